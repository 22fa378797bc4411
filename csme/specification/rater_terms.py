"""What the chances of a rated variable's true levels follow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import score_test
from csme.exceptions import InputError
from csme.measurement.raters import Rated
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.covariates import Covariates
from csme.specification.dataset import Dataset

# In standard errors: how plainly the terms must move the ratings, to stand in for a third rater.
_PLAINLY = 4.0


def with_terms(
    variable: Rated, covariates: Covariates, outcome: OutcomeModel, dataset: Dataset
) -> Rated:
    """Return the variable with its regressors: the exact terms, and the outcome if that is another.

    If it interacts with any term, the outcome's products with the exact terms are among them.
    """
    columns = outcome.conditions
    if variable.column not in dataset.formulas[0].left_columns:
        columns = columns | outcome.traits
        if any(formula.interacts({variable.column}) for formula in dataset.formulas):
            terms = list(zip(covariates.names[1:], covariates.values[1:], strict=True))
            columns |= {f"{a}:{b}": y * z for a, y in outcome.traits.items() for b, z in terms}
    on, _ = covariates.beside(columns, f"the model of the true {variable.name}")
    _check_identified(variable, on.terms[0], Sampling.of(dataset.stack))
    return replace(variable, on=on)


def _check_identified(variable: Rated, design: Array, sampling: Sampling) -> None:
    """Refuse rows with two ratings at most, unless true values or the terms make up for that."""
    counts = (variable.ratings >= 0).sum(axis=0)
    if counts.max() > 2 or (variable.gold >= 0).any():
        return
    if counts.max() == 2 and len(design) >= len(variable.levels):
        votes = ((variable.ratings == k).sum(axis=0) / counts for k in range(len(variable.levels)))
        tests = [score_test(share, design, sampling) for share in votes]
        if np.all([test is not None and abs(test.statistic) > _PLAINLY for test in tests]):
            return
    raise InputError(
        f"No row has more than two ratings of {variable.name}, and two raters who disagree do not "
        "show which of them is wrong. Add a third rater, for some rows at least; or true values "
        "for some rows, as validation=; or a term with which the true share plainly changes."
    )

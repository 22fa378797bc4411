"""What the chances of a rated variable's true levels follow.

A wrong model of them would bias the raters' rates. A constant is never wrong, and nor is a share
for each of a few groups. So only an outcome whose own model is a logit has that in the terms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.estimating.auxiliary import Regressors
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import score_test, strongest
from csme.exceptions import InputError
from csme.families import links
from csme.formula.levels import indicators_of, quantile_groups
from csme.measurement.raters import Rated
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.covariates import Covariates
from csme.specification.dataset import Dataset

# In standard errors: how plainly the terms must move the ratings, to stand in for a third rater.
_PLAINLY = 4.0
_RELATED, _MOST_GROUPS, _FEWEST_ROWS = 0.01, 12, 50


def with_terms(
    variable: Rated, covariates: Covariates, model: OutcomeModel, dataset: Dataset, is_logit: bool
) -> Rated:
    """Return the variable with its regressors and groups. The outcome's model perhaps `is_logit`.

    Groups are needed where rows have only two ratings, or gaps that may go with the truth.
    """
    is_outcome = variable.column in dataset.formulas[0].left_columns
    traits = covariates.with_columns(model.conditions | ({} if is_outcome else model.traits))
    sampling, counts = Sampling.of(dataset.stack), (variable.ratings >= 0).sum(axis=0)
    effort = np.where(variable.gold >= 0, 2 * len(variable.raters), counts)
    levels = np.arange(len(variable.levels))[:, None, None]
    votes, columns = (variable.ratings == levels).sum(axis=1) / counts, traits.values[1:]
    if effort.max() <= 2:
        _check_identified(variable, votes, columns, sampling)
    groups = None
    if np.ptp(effort):
        groups = _groups_by(1.0 * effort[None], columns, sampling, len(levels))
    if is_outcome and is_logit:
        on, _ = traits.beside({}, f"the model of the true {variable.name}")
        is_own = links.link_kind(model.family) == "logit"
        return replace(variable, on=on, groups=groups, is_own_model=is_own)
    strata = np.zeros(len(counts), int) if groups is None else groups
    if effort.max() <= 2 or (effort != len(variable.raters)).any():
        by_votes = _groups_by(votes[1:], columns, sampling, len(levels))
        if by_votes is not None:
            by_votes = quantile_groups(by_votes, max(_MOST_GROUPS // (strata.max() + 1), 2))
            strata = strata * _MOST_GROUPS + by_votes
    return replace(variable, on=_by_strata(strata), groups=groups)


def _groups_by(values: Array, columns: Array, sampling: Sampling, levels: int) -> Array | None:
    """Return a few groups by the values' prediction from the columns; None if they give none."""
    if not len(columns):
        return None
    _, test = strongest([score_test(own, columns, sampling) for own in values])
    if test is None or test.pvalue > _RELATED:
        return None
    predicted = sampling.centred(values - Adjustment(sampling, columns).residuals(values))
    leading = np.linalg.eigh(sampling.mean_products(predicted, predicted))[1][:, -1]
    # More rows show a smaller bias, and allow finer groups. Each has parameters for all levels.
    most = np.clip(sampling.observations ** (1 / 3) / 3, 2, max(_MOST_GROUPS // (levels - 1), 3))
    return quantile_groups(np.round(leading @ predicted, 9), int(most))


def _by_strata(strata: Array) -> Regressors:
    """Return a constant, and the indicator of each stratum but the first. Tiny ones join that."""
    sizes = np.bincount(strata)
    kept = np.flatnonzero(sizes >= min(len(strata) / 50, _FEWEST_ROWS))
    names = ["Intercept", *(f"group {k}" for k in range(2, len(kept) + 1))]
    columns = np.vstack([np.ones(len(strata)), indicators_of(strata, len(sizes))[kept[1:]]])
    return Regressors.of(columns, names, "the groups of the ratings")


def _check_identified(variable: Rated, votes: Array, columns: Array, sampling: Sampling) -> None:
    """Refuse two ratings a row at most, unless the columns plainly move each level's `votes`."""
    if len(columns) and (variable.ratings >= 0).sum(axis=0).max() == 2:
        tests = [score_test(share, columns, sampling) for share in votes]
        if all(test is not None and abs(test.statistic) > _PLAINLY for test in tests):
            return
    raise InputError(
        f"No row has more than two ratings of {variable.name}, and two raters who disagree do not "
        "show which of them is wrong. Add a third rater, for some rows at least; or true values "
        "for some rows, as validation=; or a term with which the true share plainly changes."
    )

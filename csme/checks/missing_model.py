"""Whether `missing_model=` leaves out something that predicts the loss of an outcome."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.checks import harm
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test, marginal_statistics


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the covariate or square that best predicts the residuals of the model of loss."""
    spec = evidence.spec
    follow_up, matrix = spec.follow_up, spec.dataset.missing_matrix
    if follow_up is None or matrix is None or (loss := evidence.fit.loss) is None:
        return
    if follow_up.size_tells_level:
        raise NotCheckableError("It needs errors whose size does not depend on the loss.")
    sampling = evidence.sampling.weighted(evidence.fit.solution.subset_weights)
    exact = ~matrix.involving([flag.column for flag in spec.dataset.flags])
    names = [
        *evidence.covariates.names,
        *(f"the square of {n}" for n in np.array(matrix.names)[exact]),
    ]
    own = matrix.as_measured()
    given = Adjustment(sampling, own if exact.all() else own[exact])
    squares = np.square(given.columns, out=own[: len(given.columns)])
    candidates = (given.standardised(columns) for columns in (evidence.covariates.values, squares))
    of_each = [marginal_statistics(loss.residuals, columns, sampling) for columns in candidates]
    statistics = np.nan_to_num(np.concatenate(of_each))
    worst, tested = int(np.argmax(abs(statistics))), int(np.count_nonzero(statistics))
    suspects = (abs(statistics) > 2.5) | (statistics == statistics[worst])
    arms = _exact_treatments(evidence)
    partners = " and ".join(dict.fromkeys(evidence.covariates.terms[k] for k in arms))
    product = f", and its product with {partners}" if arms and worst not in arms else ""

    def bias() -> Array:
        """Return the gap to the fit whose model has the suspects too, in each arm by itself."""
        columns = np.vstack([evidence.covariates.values, squares])[suspects]
        treatments = evidence.covariates.values[arms]
        columns = given.standardised(np.vstack([columns, *(arm * columns for arm in treatments)]))
        wider = replace(follow_up, on=follow_up.on.beside(columns[independent_columns(columns)]))
        return harm.gap(evidence, replace(spec, follow_up=wider))

    yield Finding(
        spec.outcome_name,
        Test.normal(statistics[worst]).among(tested) if tested else None,
        f"Having the outcome depends on {names[worst]}, which missing_model= leaves out.",
        f"Add that term to missing_model={product}.",
        bias,
    )


def _exact_treatments(evidence: Evidence) -> list[int]:
    """Return the positions of the treatments among the exact columns.

    A covariate that causes loss in one arm alone biases an effect most, so it needs their product.
    """
    spec = evidence.spec
    treatments = spec.treatments.names if spec.arguments.is_causal else []
    spellings = {term for name in treatments for term in (name, f"C({name})")}
    return [k for k, term in enumerate(evidence.covariates.terms) if term in spellings]


CHECK = Check(
    "the model of having the outcome is right",
    lambda evidence: evidence.spec.follow_up is not None,
    _examine,
    "missing_model=",
)

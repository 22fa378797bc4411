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
    spec, matrix = evidence.spec, evidence.spec.dataset.missing_matrix
    if spec.follow_up is None or matrix is None or (loss := evidence.fit.loss) is None:
        return
    if spec.follow_up.size_tells_level:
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
    groups = [given.standardised(c) for c in (evidence.covariates.values, squares)]
    statistics = np.concatenate([marginal_statistics(loss.residuals, c, sampling) for c in groups])
    statistics, candidates = np.nan_to_num(statistics), [column for c in groups for column in c]
    worst, tested = int(np.argmax(abs(statistics))), int(np.count_nonzero(statistics))
    yield Finding(
        spec.outcome_name,
        Test.normal(statistics[worst]).among(tested) if tested else None,
        f"Having the outcome depends on {names[worst]}, which missing_model= leaves out.",
        "Add that term to missing_model=.",
        lambda: _bias(
            evidence,
            np.array(candidates)[(abs(statistics) > 2.5) | (statistics == statistics[worst])],
        ),
    )


def _bias(evidence: Evidence, columns: Array) -> Array:
    """The gap to the fit whose model has these columns too."""
    follow_up = evidence.spec.follow_up
    assert follow_up is not None
    wider = replace(follow_up, on=follow_up.on.beside(columns[independent_columns(columns)]))
    return harm.gap(evidence, replace(evidence.spec, follow_up=wider))


CHECK = Check(
    "the model of having the outcome is right",
    lambda evidence: evidence.spec.follow_up is not None,
    _examine,
    "missing_model=",
)

"""Whether the rates leave every true level a share of every kind of row.

Where a label is rarer than mistakes alone would make it, the rates cannot be right.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding, if_negative
from csme.estimating.parallel import stream
from csme.estimating.score_tests import mean_test, strongest
from csme.measurement.labels import Misclassified
from csme.measurement.misclassification import mean_rates, signed_weights

# So many rows show well enough where a level is rare.
_MOST_ROWS = 10_000
_SHARES = (0.1, 0.3)


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each label, a test that no kind of row has a negative true share of a level."""
    for variable in evidence.inverted_labels:
        weights = signed_weights(_most_favourable(evidence, variable), variable.codes)
        places = list(_rarest(evidence, variable, weights))
        tests = [mean_test(weights[k, rows], evidence.sampling.take(rows)) for k, rows in places]
        which, test = strongest([if_negative(test) for test in tests])
        k, rows = places[which]
        share = evidence.sampling.shares[rows].sum()
        implied = evidence.sampling.take(rows).mean(weights[k, rows])
        yield Finding(
            variable.name,
            test,
            f"These data contradict the rates of {variable.name}: in the {share:.0%} of the rows "
            f"where the label {variable.level_names[k]!r} is rarest, they make its true share "
            f"{implied:.1%}.",
            "Assume fewer mistakes, or give rates that differ by row. sensitivity() notes the "
            "rates that the data refute.",
            effect="The correction is too strong.",
        )


def _most_favourable(evidence: Evidence, variable: Misclassified) -> Array:
    """Return the matrix of rates with about the fewest mistakes that their uncertainty allows."""
    if variable.matrix is not None:
        return variable.matrix_at([own.prior.quantile([0.999]) for own in variable.priors])
    assert variable.validated is not None
    if variable.by is not None:
        raise NotCheckableError("Its rates are estimated within the levels of by=.")
    matrix = mean_rates(variable, evidence.spec.dataset.stack)
    sampling, truth = evidence.validated_rows(variable), variable.validated.truth
    rows = [sampling.take(np.flatnonzero(truth == k)).unclustered for k in range(len(matrix))]
    sizes = np.array([own.effective_size(np.zeros(own.rows)) for own in rows])
    mistakes = np.maximum(matrix - 3 * np.sqrt(matrix * (1 - matrix) / sizes[:, None]), 0)
    np.fill_diagonal(mistakes, 0)
    return (mistakes + np.diag(1 - mistakes.sum(axis=1)))[:, :, None]


def _rarest(
    evidence: Evidence, variable: Misclassified, weights: Array
) -> Iterator[tuple[int, Array]]:
    """Yield each level with rows where it is least expected.

    Each half of the data is ranked by a regression on the other, so chance does not choose them.
    """
    spec, sampling = evidence.spec, evidence.sampling
    traits = [*evidence.covariates.values[1:], *(v.values for v in spec.measurement.exposures)]
    for other in spec.measurement.misclassified:
        traits += [] if other is variable else list(other.indicators[1:])
    if variable.column not in spec.dataset.formulas[0].left[0].columns:
        traits += list(evidence.outcome_columns)
    if not traits:
        raise NotCheckableError("It needs another variable.")
    columns, lowest = np.array(traits), np.zeros((len(_SHARES), *weights.shape), dtype=bool)
    first = stream(0).random_sample(sampling.rows) < 0.5
    # A table of counts has too few rows to split, and none of them is chance.
    for half in (first, ~first) if sampling.counts is None else (np.ones_like(first),):
        rows = np.flatnonzero(half if half.all() else ~half)
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        expected = sampling.take(rows).slopes(weights[:, rows], columns[:, rows]) @ columns
        limits = np.quantile(expected[:, rows], _SHARES, axis=1)
        lowest |= half & (expected <= limits[:, :, None])
    for masks in lowest:
        yield from ((k, np.flatnonzero(mask)) for k, mask in enumerate(masks) if mask.any())


CHECK = Check(
    "the rates are possible in every kind of row",
    lambda evidence: bool(evidence.inverted_labels),
    _examine,
    "a misclassified variable that is corrected by its rates",
)

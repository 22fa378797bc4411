"""Whether the measurements have the heaps that a limit of detection or a ceiling leaves.

An added, continuous error spreads them out, so it leaves none.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import RAKING, only_true_values, takes_likelihood
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Finding
from csme.checks.second_measurements import two_values
from csme.estimating.score_tests import Test
from csme.exceptions import show
from csme.formula.frames import is_zero
from csme.measurement.variables import Variable, known_first

_HEAP = 10
_NEIGHBOURS = 7
_TAIL = 0.4


def findings(evidence: Evidence, variable: Variable) -> Iterator[Finding]:
    """Yield whether the variable has only two values, or else its heaps at either end."""
    name, values = variable.name, known_first(variable.readings)[0]
    if two_values(values):
        yield Finding(
            name,
            Test.of_fact(1, True),
            f"{name} has only two values, and misclassification is no classical error.",
            f"Give mis({name}) its sensitivity= and specificity=, or with true values for a "
            f"subset write C(mis({name}, validation=...)). For three raters or more, write "
            f"C(mis({name}, replicates=[...])).",
            effect="This correction does not apply to it.",
        )
        return
    # Zeros may be true ones, as of those who never smoke.
    if not (by_end := at_the_ends(values, evidence.sampling.counts, with_zeros=False)):
        yield Finding(name, Test.of_fact(0, False))
    for end, heaps in by_end.items():
        share = float(evidence.sampling.mean(np.isin(values, heaps)))
        where = f"among its {end} values, at {show(heaps.round(4), 3)}"
        if np.array_equal(heaps, [values.min() if end == "least" else values.max()]):
            where = f"at its {end} value, {heaps[0]:g}"
        yield Finding(
            name,
            Test.of_fact(share, len(heaps) > 0),
            f"{share:.0%} of the measurements of {name} are heaped {where}, as at a limit of "
            "detection or a ceiling. Such an error is not classical.",
            f"{_remedy(evidence, end)} Leaving those rows out keeps the bias.",
            # Censoring that share of a normal exposure changes its slope by a like share.
            partial(harm.of_slopes, evidence, variable, share / 2),
            size_is_known=False,
            changes=[Change(), RAKING] if variable.has_true_values else [],
        )


def _remedy(evidence: Evidence, end: str) -> str:
    """Return what allows for a heap at this end."""
    if end == "least" and takes_likelihood(evidence):
        return "If those lie below a limit of detection, give the limit itself as lod= in mis()."
    return only_true_values(evidence)


def at_the_ends(values: Array, counts: Array | None, with_zeros: bool) -> dict[str, Array]:
    """Return the heaps among the "least" and the "greatest" values; nothing if few values tie."""
    distinct, rows = _tally(values, counts)
    if len(distinct) < 3 or rows.max() < _HEAP:
        return {}
    counted = with_zeros | ~is_zero(distinct)
    return {
        end: distinct[order][_in_first_tail(rows[order]) & counted[order]]
        for end, order in {"least": slice(None), "greatest": slice(None, None, -1)}.items()
    }


def _tally(values: Array, counts: Array | None) -> tuple[Array, Array]:
    """Return the distinct values in rising order, and how many rows have each."""
    if counts is None:
        return np.unique(values, return_counts=True)
    distinct, positions = np.unique(values, return_inverse=True)
    return distinct, np.bincount(positions, counts)


def _in_first_tail(rows: Array) -> Array:
    """Return a mask of the heaps in the first tail, from the rows at each distinct value."""

    def towers_over(usual: Array | float) -> Array:
        return np.asarray(rows > 4 * usual + _HEAP)

    in_tail = np.cumsum(rows) - rows < _TAIL * rows.sum()
    elsewhere = ~in_tail
    elsewhere[-1] = False  # the other end may have a heap of its own
    heaps = in_tail & towers_over(rows[elsewhere].max() if elsewhere.any() else np.inf)
    # A liking for round numbers makes peaks too, but all along the scale. A coarse scale's mode
    # is one as well.
    peaks = towers_over(ndimage.median_filter(rows, _NEIGHBOURS, mode="mirror"))
    if len(rows) > 2 * _NEIGHBOURS and not peaks[elsewhere].any():
        heaps |= in_tail & peaks
    # A limit takes most of the rows beyond it.
    if heaps.any() and 2 * rows[heaps].sum() < rows[: np.flatnonzero(heaps)[-1] + 1].sum():
        heaps[:] = False
    heaps[0] |= towers_over(rows[1])[0]
    return heaps

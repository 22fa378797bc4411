"""What the statistics of a true distribution warn of, when they are asked for by level."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from csme.checks.examined import MATERIAL, Examined
from csme.checks.predicted_readings import gap_in_shares
from csme.estimating.score_tests import score_test, strongest
from csme.exceptions import show
from csme.fitting.domain import Domain
from csme.formula.levels import Levels

_FEWEST_ROWS, _MOST_EXAMINED, _LEAST_DIFFERENCE = 15, 12, 0.05


def warnings_of_domains(domains: Sequence[Domain], levels: Levels) -> Iterator[str]:
    """Yield a warning if what the model takes as the same in all these domains is not."""
    examined = [Examined(domain) for domain in domains]
    with np.errstate(all="ignore"):
        warning = _unequal_errors(examined[0], levels) or _unequal_shapes(examined, levels)
    yield from filter(None, [warning, _small_domains(examined, levels)])


def _unequal_errors(examined: Examined, levels: Levels) -> str | None:
    """Return a warning if the error's size differs between some levels, by enough to matter."""
    if (pairs := examined.pairs) is None or len(levels.labels) < 2:
        return None
    indicators, squares = levels.indicators[:, pairs.rows], pairs.errors**2
    test, shares = score_test(squares, indicators[1:], pairs.sampling), pairs.sampling.shares
    ratios = np.sqrt((indicators @ (shares * squares)) / (indicators @ shares))
    excess = np.nanmax(ratios) / np.nanmin(ratios) - 1
    if test is None or not test.is_significant or excess < _LEAST_DIFFERENCE:
        return None
    return (
        f"The error of {examined.name} is {excess:.0%} larger in one level of {levels.name} than "
        "in another, which biases the spread within each. Give mis() those levels as by=."
    )


def _unequal_shapes(examined: Sequence[Examined], levels: Levels) -> str | None:
    """Return a warning if the model does not fit the readings within one of the levels."""
    fit, sampling = examined[0].fit, examined[0].sampling
    if fit.model.readings.is_episodic or not 1 < len(examined) <= _MOST_EXAMINED:
        return None
    gaps = [
        gap_in_shares(fit.model, fit.estimates, sampling, 0, one.whole.inside) for one in examined
    ]
    worst, test = strongest([gap.test for gap in gaps])
    gap = gaps[worst]
    if test is None or not test.is_significant or examined[worst].harm_of(gap) < MATERIAL:
        return None
    return (
        f"The model gives all levels of {levels.name} one shape, which does not fit the readings "
        f"of {levels.labels[worst]}: {gap.words}. Fit each level by itself, with subset=."
    )


def _small_domains(examined: Sequence[Examined], levels: Levels) -> str | None:
    """Return a warning if some levels have so few rows that their intervals are too narrow."""
    sampling, labels = examined[0].sampling.unclustered, levels.labels
    inside = (sampling.take(np.flatnonzero(levels.codes == k)) for k in range(len(examined)))
    few = [
        labels[k] for k, own in enumerate(inside) if own.effective_size(own.shares) < _FEWEST_ROWS
    ]
    if not few:
        return None
    return (
        f"Where {levels.name} is {show(few)}, the rows are worth fewer than {_FEWEST_ROWS} of "
        "equal weight, so those intervals are too narrow. Merge levels."
    )

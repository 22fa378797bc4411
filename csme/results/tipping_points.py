"""Where in a sensitivity analysis an estimate, or a limit of its interval, reaches no effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize

from csme.algebra import Array
from csme.exceptions import FitError
from csme.measurement.labels import NoBetterThanChanceError
from csme.results.display import NUMBERS

NumbersAt = Callable[[tuple[float, ...]], Array]
"""A function that fits the model at some sizes, and gives the `NUMBERS` of each quantity."""

_HALVINGS = 8
_ESTIMATE, _LOWER, _UPPER = (NUMBERS.index(name) for name in ("estimate", "ci_lower", "ci_upper"))


def tipping_points(
    frame: pd.DataFrame, sizes: Sequence[str], null: float, numbers_at: NumbersAt | None
) -> pd.DataFrame:
    """Return both tipping points of each term in a table, along the last of its `sizes`."""
    *held, along = sizes
    numbers_at = numbers_at and cache(numbers_at)
    terms, found = list(frame["term"].unique()), {}
    for key, rows in frame.groupby([*held, "term"], sort=False):
        *others, term = key
        rows = rows.sort_values(along, ascending=along.startswith("var("))
        if not (is_fitted := rows["converged"].to_numpy()).any():
            continue
        points, numbers = rows[along].to_numpy(), rows[NUMBERS].to_numpy() - null
        refitted = numbers_at and partial(_excess, numbers_at, others, terms.index(term), null)
        beyond = points[np.flatnonzero(is_fitted)[-1] + 1 :]
        points, numbers = points[is_fitted], numbers[is_fitted]
        if refitted and len(beyond):
            points, numbers = _towards(beyond[0], points, numbers, refitted)
        holds_at_once = numbers[0, _LOWER] <= 0 <= numbers[0, _UPPER]
        nearer = _LOWER if numbers[0, _LOWER] > 0 else _UPPER
        found[key] = (
            _first_crossing(points, numbers, _ESTIMATE, refitted),
            points[0] if holds_at_once else _first_crossing(points, numbers, nearer, refitted),
        )
    index = pd.MultiIndex.from_tuples(list(found), names=[*held, "term"])
    table = pd.DataFrame(list(found.values()), index, ["changes_sign", "holds_zero"])
    return table if held else table.set_axis(index.get_level_values("term"))


def _excess(
    numbers_at: NumbersAt, others: Sequence[float], row: int, null: float, size: float
) -> Array:
    """Return one quantity's numbers less the null value, from a fit at this size."""
    return numbers_at((*others, size))[row] - null


def _towards(
    failed: float, points: Array, numbers: Array, refitted: Callable[[float], Array]
) -> tuple[Array, Array]:
    """Return the points and their numbers, with more on the way to a size that has no fit."""
    for _ in range(_HALVINGS):
        middle = (points[-1] + failed) / 2
        try:
            numbers, points = np.vstack([numbers, refitted(middle)]), np.append(points, middle)
        except (FitError, NoBetterThanChanceError):
            failed = middle
    return points, numbers


def _first_crossing(
    points: Array, numbers: Array, column: int, refitted: Callable[[float], Array] | None
) -> float:
    """Return the first size at which a column of the numbers reaches zero; NaN if it never does."""
    values = numbers[:, column]
    if not (is_past := values * values[0] <= 0).any():
        return np.nan
    if values[after := int(np.argmax(is_past))] == 0:
        return float(points[after])
    ends = dict(zip(points[after - 1 : after + 1], values[after - 1 : after + 1], strict=True))
    (first, at_first), (second, at_second) = ends.items()
    if refitted is None:
        return float(first + (second - first) * at_first / (at_first - at_second))

    def value(size: float) -> float:
        return float(np.arctan(ends[size] if size in ends else refitted(size)[column]))

    return float(optimize.brentq(value, first, second, xtol=1e-6 * abs(second - first)))

"""The restricted cubic spline of a formula's `rcs()`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula.formulaic_adapter import stateful

CHOSEN_KNOTS = "knots at quantiles"
"""The entry of a spline's state that has the knots which it chose."""

_FEWEST_KNOTS, _MOST_KNOTS = 3, 20


@stateful
def rcs(x: ArrayLike, knots: int | ArrayLike = 4, *, _state: dict[str, Any]) -> dict[int, Array]:
    """Return x, and the curved columns of a cubic spline that is straight beyond its outer knots.

    With c_j = max(x - t_j, 0)^3 for the knots t_1 to t_k, Harrell's (2015) column j is

        (c_j - c_{k-1} (t_k - t_j) / (t_k - t_{k-1}) + c_k (t_{k-1} - t_j) / (t_k - t_{k-1}))

    over (t_k - t_1)^2. A number of `knots` puts them at his quantiles.
    """
    x = np.asarray(x, dtype=float)
    if np.ndim(knots):
        places = _checked(np.asarray(knots, dtype=float))
    elif CHOSEN_KNOTS in _state:
        places = _state[CHOSEN_KNOTS]
    else:
        places = _state[CHOSEN_KNOTS] = _at_quantiles(x, knots)
    *inner, before, last = places
    unit = (last - places[0]) ** (2 / 3)

    def cube(knot: float) -> Array:
        excess = np.maximum(x - knot, 0) * (1 / unit)
        return excess * excess * excess

    of_before, columns = cube(before), [x]
    difference = (cube(last) - of_before) * (1 / (last - before))
    columns += [cube(knot) - of_before + (before - knot) * difference for knot in inner]
    return dict(enumerate(columns))


def _at_quantiles(x: Array, count: Any) -> Array:
    """Return so many knots, evenly spaced in rank between outer quantiles that depend on that.

    If a heap, such as of zeros, would make some coincide, they are placed among the other values.
    """
    if not isinstance(count, int | np.integer) or not _FEWEST_KNOTS <= count <= _MOST_KNOTS:
        raise InputError(
            f"rcs() takes {_FEWEST_KNOTS} to {_MOST_KNOTS} as its number of knots, or a list of "
            f"them; not {count!r}."
        )
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    shares = np.linspace(outer, 1 - outer, count)
    knots = np.nanquantile(x, shares)
    if (
        len(others := x[~np.isin(x, knots[1:][np.diff(knots) == 0])])
        and (np.diff(knots) == 0).any()
    ):
        knots = np.nanquantile(others, shares)
    if not (np.diff(knots) > 0).all():
        raise InputError(
            f"Some of the {count} knots of rcs() coincide ({show(knots, 7)}), since so many rows "
            "have one value. Ask for fewer, or give a list of knots."
        )
    return knots


def _checked(knots: Array) -> Array:
    """Return a list of knots, or refuse one that is too short or out of order."""
    if knots.ndim > 1 or len(knots) < _FEWEST_KNOTS or not (np.diff(knots) > 0).all():
        raise InputError(
            f"rcs() needs at least {_FEWEST_KNOTS} knots in rising order, not {show(knots, 7)}."
        )
    return knots

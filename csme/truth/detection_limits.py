"""Reading `lod=`, and refusing a limit that cannot belong to these readings."""

from __future__ import annotations

import numpy as np

from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula.flags import Flag
from csme.formula.frames import Table

_FEWEST_DETECTED = 5
# A limit that was stored in single precision is still the limit.
_ROUNDING = 1e-6


def read_limits(flag: Flag, table: Table, taken: Array) -> Array | None:
    """Return the limit of each reading, (occasions, rows), or None if there are no limits.

    Laboratories often state the limit of a non-detect alone, so a reading without one is detected.
    """
    if not flag.options.limits:
        return None
    limits = np.empty(taken.shape)
    for own, limit in zip(limits, flag.options.limits, strict=True):
        own[:] = limit.finite_numbers(table, f"lod= of {flag.column}")
        if limit.columns and set(np.unique(own[~np.isnan(own)])) == {0, 1}:
            raise InputError(
                f"lod= of {flag.column} takes the limit itself, and {limit.label} only marks the "
                "non-detects. Give a column with the limit in those rows, and NaN in the others."
            )
    return None if np.isnan(limits[taken]).all() else limits


def below_limits(flag: Flag, readings: Array, limits: Array) -> Array:
    """Return a mask of the readings at or below their limits, or refuse limits in other units."""
    rounding = np.minimum(_ROUNDING * abs(limits), 1e-3 * np.nanstd(readings))
    below, taken = readings <= limits + rounding, ~np.isnan(readings)
    given = f"lod= of {flag.column} is {show(np.unique(limits[taken]), 3)}"
    units = f"Give the limit in the units of {flag.name}, the first argument of mis()."
    if (detected := np.sum(taken & ~below)) < min(_FEWEST_DETECTED, taken.sum()):
        raise InputError(
            f"{given}, and {f'only {detected}' if detected else 'none'} of the readings, which "
            f"reach {np.nanmax(readings):.4g}, lie above it. {units}"
        )
    values, counts = np.unique(readings[taken], return_counts=True)
    is_heaped = len(counts) > 10 and counts[0] >= max(10, 3 * counts[1:].max())
    if is_heaped and _misses_heap(values, counts, limits[taken], below[taken]):
        raise InputError(
            f"{given}, but {counts[0]:,} readings are {values[0]:.4g} and the next is "
            f"{values[1]:.4g}, as if the limit lay between those. {units}"
        )
    return below


def _misses_heap(values: Array, counts: Array, limits: Array, below: Array) -> bool:
    """Whether the limits cannot have made the heap at the least of these distinct values.

    They may lie somewhat above it, as a limit of quantification does. But not below it, nor above
    most other readings, nor where their log would have made it.
    """
    if not below.any():
        return True
    others_below = (below.sum() - counts[0]) / counts[1:].sum()
    with np.errstate(all="ignore"):
        logs = np.array([np.log(np.nanmin(limits)), np.log10(np.nanmin(limits))])
    log_fits = ((values[0] - 1e-3 <= logs) & (logs <= values[1])).any()
    return bool(others_below > 0.5 or (log_fits and others_below > 0.01))

"""The few rows that have any weight, on which alone a function need be worked out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array, take

# Beyond these, picking the rows costs more than it saves.
_LARGEST_SHARE, _LARGEST_IF_OFTEN, _FEWEST_ROWS = 0.4, 0.7, 500


class Subset(NamedTuple):
    """The positions that are `kept` among so many `rows`."""

    kept: Array
    rows: int

    @classmethod
    def with_weight(cls, weights: Array | None, often: bool = False) -> Subset | None:
        """Return the rows whose weight is not zero, or None if picking them would save nothing.

        A larger share is worth picking if the rows are to be used `often`.
        """
        if weights is None or len(weights) < _FEWEST_ROWS:
            return None
        share = _LARGEST_IF_OFTEN if often else _LARGEST_SHARE
        # A single row would pass for the same value in every row.
        if not 1 < np.count_nonzero(has_weight := weights != 0) < share * len(weights):
            return None
        return cls(np.flatnonzero(has_weight), len(weights))


def in_subset(values: Array, subset: Subset | None) -> Array:
    """Return the values on the rows of a subset, where None stands for all rows."""
    return values if subset is None else take(values, subset.kept)


def on_all_rows(values: Array, subset: Subset | None) -> Array:
    """Return the values of a subset on all rows, with zeros outside it."""
    if subset is None:
        return values
    filled = np.zeros((*values.shape[:-1], subset.rows))
    filled[..., subset.kept] = values
    return filled

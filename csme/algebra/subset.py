"""The few rows that have any weight, on which alone a function need be worked out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array, take

# Beyond these, picking the rows costs more than it saves.
_LARGEST_SHARE, _LARGEST_IF_OFTEN, _FEWEST_ROWS, _FEWEST_QUANTITIES = 0.4, 0.7, 500, 4


class Subset(NamedTuple):
    """The positions that are `kept` among so many `rows`."""

    kept: Array
    rows: int

    @classmethod
    def with_weight(cls, weights: Array | None, often: bool = False) -> Subset | None:
        """None where that saves nothing. It saves more if the rows are to be used `often`."""
        if weights is None or len(weights) < _FEWEST_ROWS:
            return None
        share = _LARGEST_IF_OFTEN if often else _LARGEST_SHARE
        # A single row would pass for the same value in every row.
        if not 1 < np.count_nonzero(has_weight := weights != 0) < share * len(weights):
            return None
        return cls(np.flatnonzero(has_weight), len(weights))

    @classmethod
    def changed(cls, first: Array, second: Array) -> Subset | None:
        """The rows in which two arrays of (quantities, rows) differ."""
        if first.shape[1] < _FEWEST_ROWS or len(first) < _FEWEST_QUANTITIES:
            return None
        if cls.with_weight(first[0] != second[0]) is None:  # this spares most a look at the rest
            return None
        return cls.with_weight((first != second).any(axis=0))


def in_subset(values: Array, subset: Subset | None) -> Array:
    return values if subset is None else take(values, subset.kept)


def on_all_rows(values: Array, subset: Subset | None) -> Array:
    """The values of a subset, with zeros in the other rows."""
    if subset is None:
        return values
    filled = np.zeros((*values.shape[:-1], subset.rows))
    filled[..., subset.kept] = values
    return filled

"""The few rows that have any weight, on which alone a function need be worked out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array

# With more than this share, or fewer rows to spare, picking them costs more than it saves.
_LARGEST_SHARE, _FEWEST_SPARED = 0.4, 500


class Subset(NamedTuple):
    """The positions that are `kept` among so many `rows`."""

    kept: Array
    rows: int

    @classmethod
    def with_weight(cls, weights: Array | None) -> Subset | None:
        """None where that saves nothing."""
        if weights is None or len(weights) < _FEWEST_SPARED or weights.all():
            return None
        kept = np.flatnonzero(weights != 0)
        # A single row would pass for the same value in every row.
        return cls(kept, len(weights)) if 1 < len(kept) < _LARGEST_SHARE * len(weights) else None


def on_all_rows(values: Array, subset: Subset | None) -> Array:
    """The values of a subset, with zeros in the other rows."""
    if subset is None:
        return values
    filled = np.zeros((*values.shape[:-1], subset.rows))
    filled[..., subset.kept] = values
    return filled

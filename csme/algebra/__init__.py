"""Array algebra that every other part shares.

Throughout csme, rows of the data run along the *last* axis: a design is (columns, rows) and a
covariance per row is (m, m, rows). A last axis of length one stands for "the same in every row".
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Small enough for a chunk's temporaries to stay in the processor's cache.
_CELLS_PER_CHUNK = 2**18
# Shorter chunks would spend their time in Python, so they are used only to bound memory.
_FEWEST_ROWS, _MOST_CELLS = 4096, 2**21


def row_chunks(rows: int, width: int) -> Iterator[slice]:
    """Yield consecutive chunks of rows, for work that needs about `width` numbers per row."""
    width = max(width, 1)
    wanted = max(_CELLS_PER_CHUNK // width, _FEWEST_ROWS)
    size = max(min(wanted, _MOST_CELLS // width), 1)
    for start in range(0, rows, size):
        yield slice(start, min(start + size, rows))


def select(values: Array, rows: slice | Array) -> Array:
    """Return some rows, by a slice or by positions, with each column still together in memory.

    Indexing by positions would interleave the columns, which slows all later work on them.
    """
    if isinstance(rows, slice):
        return values[..., rows]
    if values.ndim == 2 and values.flags.fnc:  # it is laid out so already, and `take` would copy it
        return values[:, rows]
    return values.take(rows, axis=-1)


def take(values: Array, rows: slice | Array) -> Array:
    """Return some rows of an array that may hold one value for all rows."""
    return values if values.shape[-1] == 1 else select(values, rows)


def gather(entries: Sequence[Array | float], rows: int) -> Array:
    """Return the entries as one array (entries, rows). Any may be one value for all rows."""
    stacked = np.empty((len(entries), rows))
    for row, entry in zip(stacked, entries, strict=True):
        row[:] = entry
    return stacked

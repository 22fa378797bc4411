"""The values that equations are evaluated at, and which of them they read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from csme.algebra import Array

Result = TypeVar("Result")


class At(NamedTuple):
    """Where equations are evaluated: some rows, and the values of each block on them."""

    rows: slice
    values: Sequence[Array]

    def with_values(self, position: int, values: Array) -> At:
        """With those of one block replaced."""
        return At(self.rows, _Overlaid(self.values, position, values))


class _Overlaid(list[Array]):
    """Values with one replaced, which still pass on to a `Watched` that they are read."""

    def __init__(self, values: Sequence[Array], position: int, replacement: Array) -> None:
        super().__init__(values)
        self[position], self._values = replacement, values

    def __getitem__(self, position: Any) -> Any:
        self._values.__getitem__(position)
        return super().__getitem__(position)


class Watched(list[Array]):
    """Notes which blocks' values an equation reads, so that no other derivative is taken."""

    def __init__(self, values: Sequence[Array]) -> None:
        super().__init__(values)
        self.read: set[int] = set()

    def __getitem__(self, position: Any) -> Any:
        self.read.add(position)
        return super().__getitem__(position)


def blocks_read(function: Callable[[At], object], at: At) -> set[int]:
    values = Watched(at.values)
    function(At(at.rows, values))
    return values.read


def remembered(function: Callable[[At], Result], calls: int = 1) -> Callable[[At], Result]:
    """Skip the work while the values that `function` reads are the very same arrays.

    Several equations share one view of the data, and a derivative moves one block at a time. It
    keeps the results of the last so many `calls`.
    """
    last: list[tuple[slice, list[tuple[int, Array]], Result]] = []

    def recall(at: At) -> Result:
        nonlocal last
        for rows, read, result in last:
            if rows is at.rows and all(at.values[k] is v for k, v in read):
                return result
        values = Watched(at.values)
        result = function(At(at.rows, values))
        last = [(at.rows, [(k, at.values[k]) for k in values.read], result), *last][:calls]
        return result

    return recall

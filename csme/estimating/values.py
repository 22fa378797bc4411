"""The values that equations are evaluated at, and which of them they read."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from csme.algebra import Array

Result = TypeVar("Result")


class At(NamedTuple):
    """A point at which equations are evaluated: some rows, and each block's values on them."""

    rows: slice
    values: Sequence[Array]

    def with_values(self, position: int, values: Array) -> At:
        """Return the same place with the values of one block replaced."""
        return At(self.rows, Watched(self.values, {position: values}))


class Watched(Sequence[Array]):
    """The blocks' values, which note the positions that are `read`, with some `replaced`.

    It is no list, so unpacking, slicing and NumPy all have to go through its indexing.
    """

    def __init__(
        self, values: Sequence[Array], replaced: Mapping[int, Array] | None = None
    ) -> None:
        self._values, self._replaced = values, replaced or {}
        self.read: set[int] = set()

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: Any) -> Any:
        position = range(len(self._values))[index]
        if isinstance(position, range):
            return [self[k] for k in position]
        self.read.add(position)
        return self._replaced.get(position, self._values[position])


def blocks_read(function: Callable[[At], object], at: At) -> set[int]:
    """Return the positions of the blocks whose values a function reads."""
    values = Watched(at.values)
    function(At(at.rows, values))
    return values.read


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function of an `At`, for as long as it would read the very same arrays.

    Several equations share one view of the data, and a derivative moves one block at a time. Only
    the last result is kept. Any further arguments are arrays too.
    """
    last: list[tuple[tuple[object, ...], dict[int, Array], Result]] = []

    def recall(at: At, *arguments: Array) -> Result:
        for given, read, result in last:
            is_same_call = all(map(operator.is_, given, (at.rows, *arguments)))
            if is_same_call and all(at.values[k] is values for k, values in read.items()):
                return result
        watched = Watched(at.values)
        result = function(At(at.rows, watched), *arguments)
        read = {k: at.values[k] for k in watched.read}
        last[:] = [((at.rows, *arguments), read, result)]
        return result

    return recall

"""A quantity that differs between the copies of a row, by the levels that each copy stands for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Assignment = tuple[int, ...]
"""The position of a level of each misclassified variable. The empty one is the row as labelled."""

Value = TypeVar("Value")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Variants(Generic[Value]):
    """The `values` of a quantity, of which `positions` picks one for each assignment of levels.

    The first is for the row as labelled, and serves any assignment that has no position.
    """

    values: Sequence[Value]
    positions: Mapping[Assignment, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, levels: Assignment) -> Value:
        return self.values[self.position(levels)]

    def position(self, levels: Assignment) -> int:
        return self.positions.get(levels, 0)

    def map(self, function: Callable[[Value], Other]) -> Variants[Other]:
        return Variants([function(value) for value in self.values], self.positions)

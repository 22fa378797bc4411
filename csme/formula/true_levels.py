"""The values that the misclassified columns of a model's table may truly have."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from csme.algebra.variants import Assignment, Value, Variants
from csme.formula.frames import Column


@dataclass(frozen=True)
class TrueLevels:
    """The possible levels of each misclassified column, in the order that an `Assignment` has."""

    columns: Mapping[str, Column] = field(default_factory=dict)

    def among(self, levels: Assignment, used: Collection[str]) -> dict[str, int]:
        """Return the part of an assignment of levels that concerns the `used` columns."""
        return {name: k for name, k in zip(self.columns, levels, strict=False) if name in used}

    def values(self, positions: Mapping[str, int], rows: int) -> dict[str, Column]:
        """Return columns in which every row has the level at the given position."""
        return {name: self.columns[name][np.full(rows, k)] for name, k in positions.items()}

    def tabulate(
        self, build: Callable[[Mapping[str, Column]], Value], used: Collection[str], rows: int
    ) -> Variants[Value]:
        """Return what `build` makes of the recorded labels, and of each assignment of true levels.

        `build` takes changes to the table. Assignments that agree in the `used` columns share one
        call.
        """
        values, positions = [build({})], {}
        known: dict[tuple[int, ...], int] = {(): 0}
        for levels in itertools.product(*(range(len(own)) for own in self.columns.values())):
            relevant = self.among(levels, used)
            if (key := tuple(relevant.values())) not in known:
                known[key] = len(values)
                values.append(build(self.values(relevant, rows)))
            positions[levels] = known[key]
        return Variants(values, positions)

"""Rows that have the same measurement, and so the same error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.stack import Stack


@dataclass(frozen=True)
class Units:
    """The `name` and `codes` of the column of `per=`, and each row's `occasion` in its unit."""

    name: str
    codes: Array
    occasion: Array

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def first_rows(self) -> Array:
        """The position of each unit's first row."""
        first = np.full(self.count, len(self.codes))
        np.minimum.at(first, self.codes, np.arange(len(self.codes)))
        return first

    def once_each(self, stack: Stack) -> Array:
        """Return the factors by which a unit counts once, in its first row, at its mean weight."""
        copies = np.bincount(self.codes, weigh(np.ones(stack.rows), stack.counts))
        mass, factors = stack.row_mass, np.zeros(stack.rows)
        factors[self.first_rows] = np.bincount(self.codes, mass) / copies / mass[self.first_rows]
        return factors

    def are_constant(self, columns: Array) -> Array:
        """Return whether each of some (columns, rows) is the same in all rows of a unit."""
        first = self.first_rows[self.codes]
        return np.array([np.allclose(column, column[first]) for column in columns], dtype=bool)

"""A column read as groups of rows: the levels of `by=` or `absorb=`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError
from csme.formula import frames
from csme.formula.expressions import Expression
from csme.formula.flags import labels_of
from csme.formula.frames import Column, Table


def indicators_of(codes: Array, levels: int) -> Array:
    """Return the 0/1 indicator of each level, as (levels, rows)."""
    return 1.0 * (np.arange(levels)[:, None] == codes)


def quantile_groups(values: Array, most: int) -> Array:
    """Return the codes of at most so many groups of about equal size, or of the few values."""
    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) <= most:
        return codes
    sizes = np.bincount(codes)
    middles = (np.cumsum(sizes) - sizes / 2) / len(values)
    return np.unique((most * middles).astype(int), return_inverse=True)[1][codes]


class Levels(NamedTuple):
    """A grouping of the rows, whose `codes` are each row's position in `labels`."""

    name: str
    labels: Sequence[object]
    codes: Array

    @classmethod
    def of(cls, name: str, column: Column) -> Levels:
        """Return the levels of a column without gaps, in the order that a formula gives them."""
        codes, labels = pd.factorize(column)
        found = cls(name, np.asarray(labels, dtype=object).tolist(), codes)
        return found.among(frames.in_order(found.labels))

    @property
    def indicators(self) -> Array:
        """The 0/1 indicator of each level, as (levels, rows)."""
        return indicators_of(self.codes, len(self.labels))

    def crossed(self, other: Levels) -> Levels:
        """Return the grouping by each combination of the two groupings' levels that occurs."""
        if other.name == self.name:
            return self
        pairs, codes = np.unique([self.codes, other.codes], axis=1, return_inverse=True)
        labels = [(self.labels[j], other.labels[k]) for j, k in pairs.T]
        return Levels(f"{self.name}, {other.name}", labels, codes.ravel())

    def among(self, labels: Sequence[object]) -> Levels:
        """Return the same rows coded by other `labels`, with -1 for a level not among them."""
        position = {label: code for code, label in enumerate(labels)}
        codes = np.array([position.get(label, -1) for label in self.labels])
        return Levels(self.name, labels, codes[self.codes])


def read_levels(expression: Expression, table: Table) -> Levels:
    """Return the grouping that some code gives, and refuse a row without a level."""
    column = labels_of(expression, table)
    if frames.is_missing(column).any():
        raise InputError(f"{expression.label} must give each row one level.")
    return Levels.of(expression.label, column)

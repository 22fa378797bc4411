"""The formula's columns at the true values of some nodes, and where they are not smooth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from csme.algebra import Array, select
from csme.exceptions import InputError, UnsupportedError
from csme.formula.expansion import Expansion
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.matrix import ModelMatrix

_POINTS, _ZOOMS = 2001, 3
# A break makes a second difference this many times those a few points away.
_SPIKE = 20
_MOST_BREAKS = 24


@dataclass(frozen=True)
class TrueDesign:
    """The part of an `expansion` that the errors move."""

    expansion: Expansion

    @cached_property
    def _rotation(self) -> Array:
        """The map from the mismeasured columns to moves along the directions of error."""
        expansion = self.expansion
        return expansion.directions_of_error.T @ expansion.basis.T[:, expansion.mismeasured]

    @cached_property
    def _as_measured(self) -> Array:
        """The mismeasured columns at the measured values, so rotated."""
        matrix = self.expansion.matrix
        return self._rotation @ self._columns(matrix.observed(), (matrix.table.rows,))

    def moves(self, rows: Array, true: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """Return how far some true values move these rows along each direction of error.

        The values are by column: numbers, or codes of levels. They broadcast to `shape`, which ends
        in the rows. A move is not finite where the formula is undefined.
        """
        matrix = self.expansion.matrix
        moved = matrix.using(true)
        needed = {f for column in self._mismeasured for f, _ in column.parts}
        values = matrix.observed(rows, without=set(matrix.factors) - needed | set(moved))
        for factor in moved:
            values[factor] = self._evaluate(factor, rows, true)
        moves = np.tensordot(self._rotation, self._columns(values, shape), 1)
        moves -= select(self._as_measured, rows)[:, None, None]
        return moves

    @property
    def _mismeasured(self) -> list[Any]:
        """The columns of the model matrix that an error moves."""
        columns = zip(self.expansion.matrix.columns, self.expansion.mismeasured, strict=True)
        return [column for column, is_mismeasured in columns if is_mismeasured]

    def _columns(self, values: Mapping[Factor, Any], shape: tuple[int, ...]) -> Array:
        """Return the mismeasured columns from their factors' values."""
        columns = np.empty((len(self._mismeasured), *shape))
        for own, column in zip(columns, self._mismeasured, strict=True):
            own[:] = column.product(values)
        return columns

    def _evaluate(self, factor: Factor, rows: Array, true: Mapping[str, Array]) -> list[Array]:
        """Return a factor's values at the true ones, in the shape that those need."""
        names, levels = factor.expression.columns, self.expansion.true_levels.columns
        shape = np.broadcast_shapes(rows.shape, *(true[k].shape for k in names if k in true))
        columns = {}
        for name in names:
            flat = np.broadcast_to(true.get(name, rows), shape).ravel()
            source = levels.get(name) if name in true else self.expansion.matrix.table.columns[name]
            columns[name] = flat if source is None else source[flat]
        values = _at_true_values(factor, Table(columns, int(np.prod(shape))))
        return [own.reshape(shape) for own in values]


def _at_true_values(factor: Factor, table: Table) -> list[Array]:
    """Return a factor's values, or refuse one whose levels are the numbers that were measured."""
    try:
        return factor.evaluate(table)
    except InputError as error:
        if factor.levels is None:
            raise
        raise UnsupportedError(
            f"{factor.label} has no level for true values that were not measured. To compare "
            "groups of a continuous variable, fit rcs() and use by_quantile(). For a category, "
            "describe its mistakes with matrix= or validation= in mis()."
        ) from error


def breaks_in(matrix: ModelMatrix, column: str, grid: Array) -> dict[float, bool]:
    """Return where within a `grid` of a column the formula breaks, and whether each is a jump.

    Other columns have their values in the first row. A break that moves with those is not found.
    """
    found: dict[float, bool] = {}
    points = np.interp(np.linspace(0, len(grid) - 1, _POINTS), np.arange(len(grid)), grid)
    for factor in matrix.using([column]):
        for low, high in _spikes(matrix, factor, column, points):
            for _ in range(_ZOOMS):
                finer = np.linspace(low, high, 101)
                worst = int(np.argmax(_bends(matrix, factor, column, finer)))
                low, high = finer[max(worst - 1, 0)], finer[min(worst + 3, 100)]
            near = [own for own in found if abs(own - low) < 10 * (high - low)]
            ends = np.nan_to_num(_values(matrix, factor, column, np.array([low, high, *grid])))
            is_jump = abs(ends[:, 1] - ends[:, 0]) > 1e-4 * np.ptp(ends, axis=1)
            place = near[0] if near else float(low + high) / 2
            found[place] = found.get(place, False) or bool(is_jump.any())
    return dict(sorted(found.items())) if len(found) <= _MOST_BREAKS else {}


def _values(matrix: ModelMatrix, factor: Factor, column: str, points: Array) -> Array:
    """Return a factor's columns, or its codes, at some values of one column of the table."""
    table = matrix.table.select(factor.expression.columns).take(np.zeros(len(points), int))
    return np.array(_at_true_values(factor, table.replace({column: points})), float)


def _bends(matrix: ModelMatrix, factor: Factor, column: str, points: Array) -> Array:
    """Return the changes in a factor's slope at the inner points, summed over its columns."""
    values = np.nan_to_num(_values(matrix, factor, column, points))
    values /= np.maximum(np.ptp(values, axis=1, keepdims=True), 1e-300)
    slopes = np.diff(values) / np.diff(points) * np.ptp(points)
    return np.asarray(abs(np.diff(slopes)).sum(axis=0))


def _spikes(
    matrix: ModelMatrix, factor: Factor, column: str, points: Array
) -> list[tuple[float, float]]:
    """Return the stretches of the points in which a factor's slope changes all at once."""
    bends = _bends(matrix, factor, column, points)
    padded = np.pad(bends, 3, mode="edge")
    is_spike = bends > _SPIKE * np.maximum(padded[:-6], padded[6:]) + 1e-4
    starts, stops = np.flatnonzero(np.diff(is_spike, prepend=0, append=0)).reshape(-1, 2).T
    return list(zip(points[starts], points[stops + 1], strict=True))

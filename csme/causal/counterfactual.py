"""The design that each row would have had under each of several doses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.variants import Assignment
from csme.estimating.covariances import Rows
from csme.exceptions import InputError
from csme.formula.expansion import Expansion
from csme.formula.frames import Table


@dataclass(frozen=True)
class Separable:
    """A design whose every column is a function of the dose times a function of the row.

    Those are (columns, doses) and (columns, rows), so each sum is a matrix product. Coefficients
    and sums are in the working `basis`.
    """

    by_dose: Array
    by_row: Array
    basis: Array

    def index(self, params: Array) -> Array:
        """Return the predictor as (doses, rows), for coefficients that may differ by row."""
        params = self.basis @ params
        if params.ndim == 1:
            return (self.by_dose.T * params) @ self.by_row
        return self.by_dose.T @ (self.by_row * params)

    def sum_over_rows(self, factors: Array, weights: Array) -> Array:
        """Return for each dose the weighted sum over rows of `factors` (doses, rows) times x."""
        return ((factors @ (self.by_row * weights).T) * self.by_dose.T) @ self.basis

    def sum_over_doses(self, factors: Array) -> Array:
        """Return the sum over doses of `factors` (doses, rows) times x, as (columns, rows)."""
        return self.basis.T @ ((self.by_dose @ factors) * self.by_row)

    def cross_products(self, factors: Array) -> Array:
        """Return the sum over doses and rows of `factors` times x x'."""
        designs = self.basis.T @ (self.by_dose.T[:, :, None] * self.by_row)
        return Dense(designs).cross_products(factors)


@dataclass(frozen=True)
class Dense:
    """Any design, as (doses, columns, rows) in the working basis, with the sums of `Separable`."""

    designs: Array

    def index(self, params: Array) -> Array:
        return (self.designs * params.reshape(len(params), -1)).sum(axis=1)

    def sum_over_rows(self, factors: Array, weights: Array) -> Array:
        return np.einsum("dn,dpn->dp", factors * weights, self.designs)

    def sum_over_doses(self, factors: Array) -> Array:
        return np.einsum("dn,dpn->pn", factors, self.designs)

    def cross_products(self, factors: Array) -> Array:
        return ((self.designs * factors[:, None]) @ self.designs.swapaxes(1, 2)).sum(axis=0)


class Counterfactual:
    """A model's design with some columns of its table set to each of the `doses` in turn.

    Of the other columns, `noisy` are the positions of those with a continuous error, and
    `misclassified` the names of those with wrong labels.
    """

    def __init__(self, expansion: Expansion, doses: Table) -> None:
        self.expansion, self.doses = expansion, doses
        self.matrix, self.basis = expansion.matrix, expansion.basis
        kept = self.matrix.formula.columns - set(doses.columns)
        self.noisy = [j for j, name in enumerate(expansion.variables) if name in kept]
        self.misclassified = kept.intersection(expansion.true_levels.columns)
        self.moved = self.matrix.using(doses.columns)
        for factor in self.moved:
            factor.check_rowwise()
        separable = all(set(f.expression.columns) <= set(doses.columns) for f in self.moved)
        self.by_dose = self._checked(self.matrix.on(doses, self.moved)) if separable else None
        self.same_for_all_rows = separable and len(self.moved) == len(self.matrix.factors)
        columns = len(self.basis)
        self.width = 2 * doses.rows + columns if separable else doses.rows * columns

    def on(
        self, rows: Rows, levels: Assignment = (), shift: Array | None = None
    ) -> Separable | Dense:
        """Return the design of some rows at these `levels`, with the noisy columns shifted."""
        matrix, true_levels = self.matrix, self.expansion.true_levels
        count = matrix.table.count(rows)
        changes = true_levels.values(true_levels.among(levels, self.misclassified), count)
        if shift is not None:
            names = (self.expansion.variables[j] for j in self.noisy)
            changes |= {
                v: matrix.table.columns[v][rows] + u for v, u in zip(names, shift, strict=True)
            }
        if self.by_dose is not None:
            values = matrix.values(rows, changes)
            by_row = matrix.assemble(
                {f: v for f, v in values.items() if f not in self.moved}, count
            )
            return Separable(self.by_dose, by_row, self.basis)
        dose, row = np.divmod(np.arange(self.doses.rows * count), count)
        repeated = Table(changes, count).take(row).replace(self.doses.take(dose).columns)
        positions = np.arange(*rows.indices(matrix.table.rows)) if isinstance(rows, slice) else rows
        values = matrix.values(positions[row], repeated.columns)
        designs = self._checked(matrix.assemble(values, len(row)))
        return Dense((self.basis.T @ designs).reshape(len(self.basis), -1, count).swapaxes(0, 1))

    def _checked(self, design: Array) -> Array:
        """Return the design, or refuse it if a dose makes one of its columns undefined."""
        if not np.isfinite(design).all():
            column = self.matrix.names[np.argwhere(~np.isfinite(design))[0, -2]]
            raise InputError(f"{column} is undefined at one of the doses.")
        return design

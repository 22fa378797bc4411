"""The design as a function of a few of its variables: their curve, its bends, and its scale."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array, row_chunks
from csme.causal.counterfactual import Counterfactual
from csme.exceptions import InputError, UnsupportedError
from csme.fitting.fit import Fit
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.matrix import ModelMatrix
from csme.results.true_spread import TrueSpread
from csme.specification.specification import Specification

_POINTS, _MOST_IN_A_MEAN = 200, 400


@dataclass(frozen=True)
class CurveDesign:
    """A model's design at given values of some `columns`, averaged over the rows' other values.

    For a variable that multiplies them, that is to hold it at its mean. It is that of one linear
    `predictor`, and has a column for each of the model's parameters.
    """

    spec: Specification
    columns: Collection[str]
    predictor: int = 0

    @property
    def _matrix(self) -> ModelMatrix:
        return self.spec.reported.expansion.matrix

    @cached_property
    def _partners(self) -> list[str]:
        """The other columns of the table that share a term with these."""
        terms = ({c for f in term for c in f.columns} for term in self._matrix.formula.terms)
        shared = {c for term in terms if not term.isdisjoint(self.columns) for c in term}
        return sorted(shared.difference(self.columns))

    @property
    def note(self) -> str:
        """The words that say what is held at its mean, if anything is."""
        names = self.spec.dataset.data_columns(self._partners)
        return f", with {' and '.join(names)} at the mean" if names else ""

    def at(self, table: Table) -> Array:
        """Return the design as (values, parameters), with zeros where the values move nothing."""
        return np.asarray(self.spec.reported.by_predictor(self._in_columns(table))[self.predictor])

    def _in_columns(self, table: Table) -> Array:
        """Return the design at some values, in the columns of the model matrix."""
        self._check_partners()
        expansion, stack = self.spec.reported.expansion, self.spec.dataset.stack
        counterfactual, shares = Counterfactual(expansion, table), stack.shares(None)
        if counterfactual.by_dose is not None:
            fixed = self._matrix.observed(without=counterfactual.moved)
            means = self._matrix.assemble(fixed, stack.rows) @ shares
            return (counterfactual.by_dose.T * means) * self._matrix.involving(self.columns)
        working = np.zeros((table.rows, len(expansion.basis)))
        for rows in row_chunks(stack.rows, counterfactual.width):
            ones = np.ones((table.rows, rows.stop - rows.start))
            working += counterfactual.on(rows).sum_over_rows(ones, shares[rows])
        return working @ np.linalg.inv(expansion.basis) * self._matrix.involving(self.columns)

    def mean(self, values: Array) -> Array:
        """Return the mean of the design over some rising values of the one column."""
        if self._partners and len(values) > _MOST_IN_A_MEAN:
            values = np.array([own.mean() for own in np.array_split(values, _MOST_IN_A_MEAN)])
        (column,) = self.columns
        return np.asarray(self.at(Table({column: values}, len(values))).mean(axis=0))

    def _check_partners(self) -> None:
        """Refuse to average over a mismeasured variable whose readings would give a wrong mean."""
        spec = self.spec
        for column in self._partners:
            if (flag := spec.dataset.flag(column)) is None:
                continue
            variable = spec.exposures_by_column.get(column)
            is_plain = all(factor.expression.column for factor in self._matrix.using([column]))
            if not (variable and variable.is_additive and not variable.is_predicted and is_plain):
                raise UnsupportedError(
                    f"The curve depends on the true {flag.name}, whose readings do not give its "
                    "mean here. Use relative_curve(), with a value of it in both at and versus."
                )


def bends_of(spec: Specification, column: str, name: str) -> Array:
    """Return R such that R b = 0 says that the model is a straight line in a column, or its log."""
    is_positive = spec.dataset.table.columns[column].min() > 0
    for scale in (np.asarray, np.log) if is_positive else (np.asarray,):
        if (restrictions := _bends_about(scale, spec, column)) is None:
            continue
        if not len(restrictions):
            break
        return np.vstack([*spec.reported.by_predictor(restrictions)])
    raise InputError(
        f"The formula has {'no straight line' if restrictions is None else 'no curve'} in {name}, "
        "and this test compares the two. Give it, or its log, to rcs(..., 4), which has both."
    )


def _bends_about(scale: Callable[[Array], Array], spec: Specification, column: str) -> Array | None:
    """Return the restrictions that leave a line in a column on some scale; None if there is none.

    That must hold whatever multiplies it, so each product of other factors is taken by itself.
    """
    matrix, table = spec.reported.expansion.matrix, spec.dataset.table
    grid = np.linspace(table.columns[column].min(), table.columns[column].max(), _POINTS)
    grid = np.append(grid, np.quantile(table.columns[column], np.linspace(0, 1, _POINTS)))
    rows = np.linspace(0, table.rows - 1, 7).astype(int)
    stand_in = table.take(np.repeat(rows, len(grid))).replace({column: np.tile(grid, len(rows))})
    moved = matrix.using([column])
    values = matrix.on(stand_in, moved).reshape(-1, len(rows), len(grid))
    line = np.linalg.qr(np.column_stack([np.ones(len(grid)), scale(grid) - scale(grid).mean()]))[0]
    products: dict[tuple[str, ...], list[int]] = {}
    for position in np.flatnonzero(matrix.involving([column])).tolist():
        own = matrix.columns[position]
        pairs = zip(own.part_names, own.parts, strict=True)
        products.setdefault(tuple(k for k, (f, _) in pairs if f not in moved), []).append(position)
    found, has_line = [np.empty((0, len(matrix.columns)))], False
    for positions in products.values():
        own = values[positions] - values[positions].mean(axis=2, keepdims=True)
        sizes = np.sqrt((own**2).sum(axis=(1, 2)))
        curved = (own - own @ line @ line.T).reshape(len(own), -1) / sizes[:, None]
        directions, strengths, _ = np.linalg.svd(curved, full_matrices=False)
        rank = int(np.sum(strengths > 1e-9))
        found.append(np.zeros((rank, len(matrix.columns))))
        found[-1][:, positions] = directions[:, :rank].T * sizes
        has_line |= rank < len(positions)
    return np.vstack(found) if has_line else None


def per_true_sd(fit: Fit) -> Array:
    """Return each coefficient's multiplier: the product of its mismeasured factors' true sds."""
    spec, matrix = fit.spec, fit.spec.reported.expansion.matrix
    if not (columns := [column for column in spec.exposures if matrix.using([column])]):
        raise InputError("per='sd' is for continuous mismeasured terms, and this model has none.")
    sds: dict[Factor, float] = {}
    for column in columns:
        factor, *others = matrix.using([column])
        spread, is_number = TrueSpread(fit, column), factor.levels is None
        if others or not is_number or len(factor.values) > 1 or len(factor.expression.columns) > 1:
            raise UnsupportedError(
                f"{spread.label} has no single slope, so no effect per standard deviation. To "
                "compare two of its values, use relative_curve()."
            )
        grid = np.linspace(0, 1, 5) * np.ptp(own := matrix.table.columns[column]) + own.min()
        slopes = np.diff(factor.evaluate(spread.table(grid))[0]) / np.diff(grid)
        if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
            sds[factor] = abs(slopes[0]) * spread.sd
        else:
            sds[factor] = float(np.nanstd(factor.evaluate(spread.table(spread.ranked))[0]))
    products = [np.prod([sds.get(f, 1.0) for f, _ in own.parts]) for own in matrix.columns]
    return spec.reported.by_parameter(np.array(products), 1.0)

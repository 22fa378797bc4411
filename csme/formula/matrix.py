"""The model matrix of a formula's right side, as products of factors that can be re-evaluated."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from csme import limits
from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula import formulaic_adapter
from csme.formula.expressions import Expression
from csme.formula.factors import Factor, Part, column_of_coding
from csme.formula.frames import Table
from csme.formula.parsing import Formula

Coding = list[tuple[Factor, bool]]
"""Factors whose columns are multiplied out, and whether each is of reduced rank."""

Values = Mapping[Factor, Sequence[Any]]


@dataclass(frozen=True)
class MatrixColumn:
    """One column of a model matrix: the product of one part of each of its term's factors."""

    term: str
    part_names: tuple[str, ...]
    parts: tuple[tuple[Factor, Part], ...]

    @property
    def name(self) -> str:
        return ":".join(self.part_names) or "Intercept"

    def product(self, values: Values) -> Any:
        """Return the product of the column's parts, of those factors that are in `values`."""
        pieces = [
            column_of_coding(values[factor], part)
            for factor, part in self.parts
            if factor in values
        ]
        return functools.reduce(operator.mul, pieces) if pieces else 1.0


class ModelMatrix:
    """A formula's right side, with fixed columns whose values can be worked out on any data."""

    def __init__(
        self,
        formula: Formula,
        factors: Mapping[Expression, Factor],
        table: Table,
        constant_is_absorbed: bool = False,
    ) -> None:
        self.formula, self.table = formula, table
        self.factors = [factors[expression] for expression in formula.factors]
        terms = [[factors[expression] for expression in term] for term in formula.terms]
        for term in terms:  # the design spans each term's cells, and coding too many takes long
            cells = _width([(factor, False) for factor in term])
            _check_width([term], [cells - constant_is_absorbed])
        if constant_is_absorbed:  # categories are coded as beside an intercept, which is left out
            terms = [term for term in terms if term]
            codings = _full_rank_codings([[], *terms])[1:]
            if not terms:
                raise InputError(
                    f"This model has no intercept, so the formula {formula.text!r} has no "
                    "coefficient."
                )
        else:
            codings = _full_rank_codings(terms)
        widths = [sum(_width(coding) for coding in of_term) for of_term in codings]
        _check_width(terms, widths)
        check_cells(sum(widths) * table.rows)
        self.columns = [
            column
            for term, of_term in zip(terms, codings, strict=True)
            for coding in of_term
            for column in _multiply_out(term, coding)
        ]
        self.names = [column.name for column in self.columns]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(
                f"Several columns of the design would be named {twice[0]}. Rename the variable, or "
                "give its levels one type."
            )

    def using(self, columns: Collection[str]) -> list[Factor]:
        """Return the factors in which any of these columns of the table occurs."""
        return [f for f in self.factors if not set(f.expression.columns).isdisjoint(columns)]

    def involving(self, columns: Collection[str]) -> Array:
        """Return a mask of the matrix's columns that use any of these columns of the table."""
        factors = self.using(columns)
        return np.array([any(f in factors for f, _ in column.parts) for column in self.columns])

    def coding_of(self, term: str) -> tuple[Sequence[object], Array]:
        """Return the levels of a category's main effect, and its coding as (levels, columns)."""
        categories = {f.label: f for f in self.factors if f.levels is not None or f.is_boolean}
        own = [column.term == term for column in self.columns]
        if term not in categories or not any(own):
            terms = [label for label in categories if any(c.term == label for c in self.columns)]
            raise InputError(
                f"{term!r} is no category's main effect. Those are: {show(terms, 10) or 'none'}."
            )
        factor = categories[term]
        levels = factor.levels or [False, True]
        values = self.assemble({factor: [np.arange(len(levels))]}, len(levels))
        return levels, values.T * own

    def not_using(self, columns: Collection[str]) -> list[Factor]:
        """Return the factors in which none of these columns of the table occurs."""
        return [f for f in self.factors if set(f.expression.columns).isdisjoint(columns)]

    def values(self, rows: slice | Array, changes: Mapping[str, Any]) -> Values:
        """Return every factor's values on some rows, with some of the table's columns changed."""
        values = self.observed(rows, without=(changed := self.using(changes)))
        for factor in changed:
            others = [name for name in factor.expression.columns if name not in changes]
            values[factor] = factor.evaluate(self.table.select(others).take(rows).replace(changes))
        return values

    def observed(
        self, rows: slice | Array = slice(None), without: Collection[Factor] = ()
    ) -> dict[Factor, Sequence[Any]]:
        """Return the factors' values as they were measured on some rows, `without` some factors."""
        return {f: [column[rows] for column in f.values] for f in self.factors if f not in without}

    def assemble(self, values: Values, rows: int) -> Array:
        """Multiply the factors' values into (columns, rows), behind any leading axes of theirs."""
        leading = max((np.shape(v[0])[:-1] for v in values.values()), key=len, default=())
        matrix = np.empty((*leading, len(self.columns), rows), complex if leading else float)
        for position, column in enumerate(self.columns):
            matrix[..., position, :] = column.product(values)
        return matrix

    def as_measured(self) -> Array:
        """Return the matrix at the measured values, as (columns, rows)."""
        return self.assemble(self.observed(), self.table.rows)

    def on(self, table: Table, only: Collection[Factor] | None = None) -> Array:
        """Return the matrix on new data, or the product of `only` some of its factors."""
        factors = self.factors if only is None else only
        for factor in factors:
            factor.check_rowwise()
        return self.assemble({factor: factor.evaluate(table) for factor in factors}, table.rows)


def _width(coding: Coding) -> int:
    """Return how many columns a product of coded factors has."""
    return math.prod(factor.width(reduced) for factor, reduced in coding)


def _check_width(terms: Sequence[Sequence[Factor]], widths: Sequence[int]) -> None:
    """Refuse terms whose `widths` add up to too many columns, and name the widest."""
    if (total := sum(widths)) <= limits.COLUMNS:
        return
    widest = ":".join(factor.label for factor in terms[widths.index(max(widths))])
    cause = f"{widest if len(terms) == 1 else 'The formula'} makes {total:,} columns"
    if len(terms) > 1 and max(widths) > 1:
        cause += f" ({widest} alone makes {max(widths):,})"
    raise InputError(
        f"{cause}, past the limit of {limits.COLUMNS:,}. Merge levels or drop interactions."
    )


def check_cells(cells: int) -> None:
    """Refuse a design that would hold too many numbers."""
    if cells > limits.ARRAY_CELLS:
        raise InputError(
            f"The design needs {cells:,} numbers, past the limit of {limits.ARRAY_CELLS:,}. "
            "Use fewer columns, or collapse equal rows into freq_weights=."
        )


def _multiply_out(factors: Sequence[Factor], coding: Coding) -> Iterator[MatrixColumn]:
    """Yield a column for each choice of one part from every factor of a term's coding."""
    term = ":".join(factor.label for factor in factors) or "Intercept"
    options = [[(name, f, part) for name, part in f.parts(reduced)] for f, reduced in coding]
    for backwards in itertools.product(*reversed(options)):  # the first factor varies fastest
        chosen = backwards[::-1]
        yield MatrixColumn(term, tuple(c[0] for c in chosen), tuple(c[1:] for c in chosen))


def _full_rank_codings(terms: list[list[Factor]]) -> list[list[Coding]]:
    """Return each term's codings, with categories reduced so that the matrix has full rank."""
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    spans_intercept = [factor.spans_intercept for factor in factors]
    if not any(spans_intercept):
        return [[[(factor, False) for factor in term]] for term in terms]
    numbered = [[factors.index(factor) for factor in term] for term in terms]
    return [
        [[(factors[number], reduced) for number, reduced in coding] for coding in of_term]
        for of_term in formulaic_adapter.full_rank_codings(numbered, spans_intercept)
    ]

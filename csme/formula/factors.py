"""A factor of a term: numbers in one or more columns, or a category."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError

from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula import formulaic_adapter, frames
from csme.formula.expressions import Expression, Learnt, as_column
from csme.formula.frames import Column, Table
from csme.formula.splines import CHOSEN_KNOTS
from csme.formula.tracing import NotEntireError, Traced
from csme.formula.transforms import C

# Text that mostly reads as numbers, in more levels than this, was not meant as a category.
_PLAUSIBLE_LEVELS = 20

_NUMBER_WITH_UNIT = re.compile(r"\W*\d[\d.,\s]*\D{0,6}")


class Negation:
    """The indicator of False, in a boolean column that is held as a number."""


Part = int | Array | Negation
"""One column of a factor's coding: its position, or its value for each level."""


def column_of_coding(values: Sequence[Any], part: Part) -> Any:
    """Return one column of a factor's coding, from the factor's `values`."""
    if isinstance(part, Negation):
        return 1 - values[0]
    return values[part] if isinstance(part, int) else part[values[0]]


class Factor:
    """An expression with what it learnt from `table`: its columns, or its levels.

    Its values are a list of columns; a category's is the one column of its codes, -1 if missing.
    """

    def __init__(
        self,
        expression: Expression,
        table: Table,
        value: Column | None = None,
        booleans_are_numbers: bool = False,
        splines: Learnt | None = None,
    ) -> None:
        """Evaluate the expression on the table, unless its `value` there is given.

        Its calls of `rcs` have the knots in `splines`, if that is given.
        """
        self.expression, self.label, self._table = expression, expression.label, table
        self.levels: list[Any] | None = None
        self._fields: list[Any] | None = None
        self._learnt: Learnt = dict(splines or {})
        value = expression.evaluate(table, self._learnt) if value is None else value
        marked = value if isinstance(value, C) else None
        columns = self._split(marked.data if marked else value)
        if any(len(column) != table.rows for column in columns):
            raise InputError(f"The term {self.label} does not have one value per row.")
        self.spans_intercept, self._dropped, column_names = formulaic_adapter.annotations_of(value)
        # A stored boolean is coded as a category but stays a number, which a dose may set to 0.5.
        self._comparison = not marked and not expression.column and columns[0].dtype == bool
        self.is_boolean = bool(expression.column) and len(columns) == 1 and columns[0].dtype == bool
        self._has_two_cells = self.is_boolean and not booleans_are_numbers
        self.spans_intercept |= self._has_two_cells
        if marked or self._comparison or not frames.is_number(columns[0]):
            self.spans_intercept = marked.spans_intercept if marked else True
            self.levels = self._find_levels(columns[0], marked)
            self._coding = (marked or C(None)).coding(self.levels)
        elif isinstance(value, Mapping | pd.DataFrame):
            self._fields = list(value.keys())
        elif np.ndim(value) == 2:
            self._fields = list(column_names or range(len(columns)))
        self.values = self._encode(columns)
        self._was_rowwise = expression.calls_own_function and self._is_rowwise()

    @staticmethod
    def _split(value: Any) -> list[Column]:
        """Return the columns of what the code gave: one column, a matrix or a frame."""
        value = formulaic_adapter.unwrapped(value)
        if isinstance(value, Mapping | pd.DataFrame):
            return [as_column(column) for _, column in value.items()]
        column = as_column(value)
        return list(column.T) if column.ndim == 2 else [column]

    def _find_levels(self, column: Column, marked: C | None) -> list[Any]:
        """Return a category's levels in order, refusing dates, and numbers read as text."""
        if marked and marked.levels is not None:
            return list(marked.levels)
        if self._comparison:
            return [False, True]
        if isinstance(column, pd.Categorical):
            return list(column.remove_unused_categories().categories)
        if not marked and pd.api.types.infer_dtype(column).startswith(("date", "time", "period")):
            raise InputError(f"{self.label} holds dates or times. Convert it to a number.")
        levels = frames.distinct(column)
        if not marked and len(levels) > _PLAUSIBLE_LEVELS:
            self._refuse_numbers_as_text(levels)
        return frames.in_order(levels)

    def _refuse_numbers_as_text(self, levels: Array) -> None:
        """Refuse text whose levels are mostly numbers, with or without a unit."""
        odd = frames.unreadable(levels)
        if 2 * sum(not _NUMBER_WITH_UNIT.fullmatch(str(level)) for level in odd) < len(levels):
            raise InputError(
                f"{self.label} looks numeric but holds text ({show(odd if len(odd) else levels)}), "
                f"so it would become a category of {len(levels)} levels. Convert it with "
                f"pd.to_numeric, or write C({self.label}) if a category is meant."
            )

    def _encode(self, columns: list[Column]) -> list[Array]:
        """Return the columns as floats, or a category as its codes; refuse a level that is new."""
        if self.levels is None:
            return [frames.numbers(column, self.label) for column in columns]
        codes, present = pd.factorize(columns[0])
        positions = {level: position for position, level in enumerate(self.levels)}
        if unseen := [level for level in present if level not in positions]:
            raise InputError(
                f"{self.label} has the level {show(unseen)}, which the model has not seen. "
                f"Its levels are {show(self.levels, 10)}."
            )
        return [np.array([*(positions[level] for level in present), -1])[codes]]

    def evaluate(self, table: Table) -> list[Any]:
        """Return the factor's values on other data, where mismeasured variables may be `Traced`."""
        value = self.expression.evaluate(table, self._learnt)
        if any(isinstance(table.columns[name], Traced) for name in self.expression.columns):
            traced = value if isinstance(value, list) else [value]
            if not all(isinstance(column, Traced) for column in traced):
                raise NotEntireError
            return [column.value for column in traced]
        return self._encode(self._split(value.data if isinstance(value, C) else value))

    @property
    def splines(self) -> Learnt:
        """What has been learnt by its calls of `rcs` that chose their own knots."""
        return {call: state for call, state in self._learnt.items() if CHOSEN_KNOTS in state}

    def splines_on(self, table: Table) -> Learnt:
        """Return what those calls would learn from another table."""
        learnt = {call: state for call, state in self._learnt.items() if call not in self.splines}
        self.expression.evaluate(table, learnt)
        return {call: learnt[call] for call in self.splines}

    def parts(self, reduced: bool) -> list[tuple[str, Part]]:
        """Return the coding's columns by name; `reduced` if other terms span the constant."""
        if self._has_two_cells and not reduced:
            return [(f"{self.label}[False]", Negation()), (f"{self.label}[True]", 0)]
        if self.levels is None:
            if self._fields is None:
                return [(self.label, 0)]
            kept = [(k, f) for k, f in enumerate(self._fields) if not reduced or f != self._dropped]
            return [(f"{self.label}[{field}]", position) for position, field in kept]
        try:
            columns = self._coding.columns(reduced)
        except (ValueError, PatsyError) as error:
            raise InputError(f"{self.label}: {error} They are {show(self.levels, 10)}.") from None
        form = "{name}" if self._comparison and reduced else self._coding.name_format(reduced)
        # The appended NaN is what a missing value's code of -1 picks.
        return [
            (form.format(name=self.label, field=field), np.append(column, np.nan))
            for field, column in columns.items()
        ]

    def width(self, reduced: bool) -> int:
        """Return how many columns its coding has, without building it."""
        cells = self.values if self.levels is None else self.levels
        return (2 if self._has_two_cells else len(cells)) - reduced

    def undefined(self) -> Array:
        """Return a mask of the rows in which the code gave no value, and refuse infinite values."""
        if self.levels is not None:
            return self.values[0] < 0
        undefined = np.zeros(self._table.rows, dtype=bool)
        for column in self.values:
            if not np.isfinite(column.sum()):
                frames.check_finite(column, self.label)
                undefined |= np.isnan(column)
        return undefined

    def _is_rowwise(self) -> bool:
        """Whether a few rows by themselves give the same values, unlike in `I(a - a.mean())`."""
        if self.expression.column:
            return True
        table = self._table.select(self.expression.columns)
        for rows in (slice(0, min(3, table.rows)), slice(table.rows - 1, table.rows)):
            try:
                again = self.evaluate(table.take(rows))
            except InputError:
                return False
            for part, whole in zip(again, self.values, strict=True):
                noise = 1e-12 * np.nanmax(abs(whole))
                if not np.allclose(part, whole[rows], rtol=1e-9, atol=noise, equal_nan=True):
                    return False
        return True

    def check_unchanged(self) -> None:
        """Refuse a function of the user's that no longer gives the values that were fitted."""
        if self._was_rowwise:
            self.check_rowwise()

    def check_rowwise(self) -> None:
        """Refuse code whose value in one row depends on the other rows."""
        if "qcut(" in self.label and "mis(" in self.label:
            raise InputError(
                f"{self.label} cuts at the quantiles of the readings, so it cannot be evaluated at "
                "other values. For groups of the true values, fit a smooth term such as rcs(), and "
                "use by_quantile() of the results."
            )
        if not self._is_rowwise():
            raise InputError(
                f"A row's value of {self.label} depends on the other rows, or on a variable that "
                "has changed since the fit, so it cannot be evaluated at other values. Use "
                "center(), scale() or a fixed number in it."
            )

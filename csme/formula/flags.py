"""A variable inside `mis()`, with the code of the keyword that describes its error."""

from __future__ import annotations

import ast
import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError
from csme.formula.expressions import Expression, Learnt, any_incomplete, as_column
from csme.formula.frames import Column, Frame, Table, is_missing
from csme.formula.keywords import SYNTAX, Syntax
from csme.formula.reading_options import ReadingOptions
from csme.formula.scope import Scope, column_node
from csme.formula.transforms import C


@dataclass(frozen=True)
class Flag:
    """One mismeasured variable, as the formulas describe it.

    Attributes
    ----------
    expression
        What was measured.
    column
        Its name in the model's table: `mis(a)`.
    sources
        The columns of the data that occur only inside this `mis()`.
    keyword, details
        What describes the error, and that keyword's values; "error_cov" if `mis()` has none, and
        the name of one of the `PAIRS`.
    external
        Whether the details are read in `validation_data`.
    by
        What the error's size, or the rates, depend on.
    options
        How the readings were taken.
    is_category
        Whether `validation=` or `replicates=` is of a category. That depends on the data and the
        family too.
    gold
        The true levels in some rows, beside raters.
    per
        What labels the rows that are one unit's readings, or that share its reading.
    in_rows
        In long format, the options as they were written, with one column for all occasions. The
        keyword is then "replicates", and the `details` come to be every reading.
    """

    expression: Expression
    column: str
    sources: tuple[str, ...]
    keyword: str
    details: tuple[Expression, ...]
    external: bool
    by: Expression | None = None
    options: ReadingOptions = field(default_factory=ReadingOptions)
    is_category: bool = False
    gold: Expression | None = None
    per: Expression | None = None
    in_rows: ReadingOptions | None = None

    def __post_init__(self) -> None:
        if self.per is not None:
            self._check_per(self.per)
        if self.by is not None:
            self._check_by(self.by)
        if self.is_misclassified and (keywords := self.options.beyond_additive):
            raise InputError(f"{keywords[0]}= is for a number, and {self.name} is a category.")
        if self.is_rated and (self.options.has_occasion_effects or self.by is not None):
            raise InputError(
                f"{self.name} is a category, so its replicates are raters, who each have rates of "
                "their own. They take no drift=, adjust= or by=."
            )
        if not self.syntax.takes_list and len(self.details) != 1:
            raise InputError(f"{self.what} must be one number or one column, not a list.")
        if self.syntax.names_columns and not self.is_long:
            keys = [self.name, *(detail.key for detail in self.details)]
            if len(set(keys)) < max(len(keys), 2) or not all(d.columns for d in self.details):
                raise InputError(
                    f"{self.what} must name other columns than {self.name}, each once."
                )

    def _check_per(self, per: Expression) -> None:
        """Refuse a `per=` that is no column, or readings in long format that cannot be averaged."""
        if not per.columns:
            raise InputError(f"per= of {self.column} must be a column, such as each row's person.")
        if self.is_long and self.is_category:
            raise UnsupportedError(
                f"{self.name} is a category, whose raters each have rates of their own. Give each "
                "rater a column, as with data.pivot(), and write mis(r1, replicates=[r2, r3])."
            )
        if self.is_long and self.expression.learns:
            raise UnsupportedError(
                f"In long format, {self.name} cannot learn from the rows. Compute it as a column."
            )

    def _check_by(self, by: Expression) -> None:
        """Refuse a `by=` that this description of the error cannot have, or that is a reading."""
        if self.keyword == "matrix":
            raise InputError(
                f"by= of {self.column} does not go with matrix=. Give the rows that the matrices "
                "come from as validation_data=, with validation= and by= in mis()."
            )
        if not self.syntax.takes_by:
            raise InputError(
                f"by= of {self.column} needs replicates= or validation= to estimate each level's "
                "error from. For sizes that you know, give var= or sd= a column."
            )
        others = self.details if self.syntax.names_columns else ()
        readings = {c for e in (self.expression, *others) for c in e.columns}
        if not by.columns or readings.intersection(by.columns):
            raise InputError(
                f"by= of {self.column} must be a column other than its measurements. If the error "
                f"grows with the level, use the log scale: mis(np.log({self.name}), ...)."
            )

    @property
    def name(self) -> str:
        return self.expression.key

    @property
    def syntax(self) -> Syntax:
        """The rules of its keyword."""
        return SYNTAX[self.keyword]

    @property
    def is_misclassified(self) -> bool:
        return self.is_category or self.syntax.is_of_labels

    @property
    def is_long(self) -> bool:
        """Whether its readings stand in several rows of the data."""
        return self.in_rows is not None

    @property
    def readings(self) -> tuple[Expression, ...]:
        """The code of the first reading and of each that its keyword names."""
        return self.details if self.is_long else (self.expression, *self.details)

    @property
    def is_rated(self) -> bool:
        """Whether it is a category that several raters, tests or models have labelled."""
        return self.is_category and self.keyword == "replicates"

    @property
    def what(self) -> str:
        """The keyword and its variable, as a message names them."""
        return f"{self.keyword}= of {self.column}"

    @property
    def own(self) -> list[Expression]:
        """The pieces of its code that are evaluated in the main study."""
        details = () if self.external or self.is_long else self.details
        others = filter(None, [self.by, self.gold, self.per])
        return [self.expression, *details, *others, *(self.in_rows or self.options).expressions]

    def incomplete(self, table: Table) -> Array:
        """Return a mask of the rows that lack every reading, an instrument or their `by`.

        A row is incomplete too if one of its readings lacks a covariate of `adjust=`.
        """
        readings = [self.expression, *(self.details if self.syntax.stands_in else ())]
        gaps = [reading.incomplete(table) for reading in readings]
        missing = np.all(gaps, axis=0)
        for occasion, gap in enumerate(gaps):
            missing |= ~gap & any_incomplete(
                [own[occasion] for own in self.options.covariates], table
            )
        if self.syntax.is_required:
            missing |= any_incomplete(self.details, table)
        return missing if self.by is None else missing | self.by.incomplete(table)

    def measured(self, table: Table, learnt: Learnt) -> Column:
        """Return the variable as it was measured: numbers, or labels in their own type."""
        if self.is_misclassified:
            return labels_of(self.expression, table, learnt)
        return readings_of(self.expression, table, self.column, learnt)


def bare_name(name: object) -> str:
    """Return a variable's name without its spaces, its backticks and any `mis()` around it."""
    text = "".join(str(name).split()).replace("`", "")
    return text[4:-1] if text.startswith("mis(") and text.endswith(")") else text


def _unknown(expression: Expression, table: Table, value: object) -> Array:
    """Return a mask of the rows whose `value` rests on missing data, and so is unknown.

    A comparison gives False at a gap, so any gap makes it unknown. Other code, such as a mean of
    several columns, is unknown only if all of them are missing.
    """
    gaps = [is_missing(table.columns[name]) for name in expression.columns]
    if expression.column or expression.handles_missing or not gaps:
        return np.zeros(table.rows, dtype=bool)
    is_comparison = getattr(value, "dtype", None) == np.dtype(bool)
    return np.asarray((np.any if is_comparison else np.all)(gaps, axis=0))


def readings_of(
    expression: Expression, table: Table, what: str, learnt: Learnt | None = None
) -> Array:
    """Return a continuous measurement in each row, or NaN where there is none."""
    values = expression.finite_numbers(table, what, learnt)
    if expression.column or not expression.incomplete(table).any():
        return values
    return np.where(_unknown(expression, table, expression.evaluate(table, learnt)), np.nan, values)


def labels_of(expression: Expression, table: Table, learnt: Learnt | None = None) -> Column:
    """Return each row's level of a category, or a missing value where that is unknown."""
    value = expression.evaluate(table, learnt)
    column = as_column(value.data if isinstance(value, C) else value)
    if column.shape != (table.rows,):
        raise InputError(f"{expression.label} must give each row one level.")
    if (gaps := _unknown(expression, table, column)).any():
        return as_column(pd.Series(column).mask(gaps))
    return column


def constant_value(argument: ast.expr, scope: Scope) -> Expression:
    """Return a keyword's value as a constant, even if it has as many rows as the data."""
    without_data = Scope(Frame(pd.DataFrame()), scope.caller, adopts_columns=False)
    expression = Expression(without_data.resolve(copy.deepcopy(argument)), without_data)
    for name, value in without_data.borrowed.items():
        scope.borrowed[name] = copy.deepcopy(value) if isinstance(value, dict) else value
    return expression


def keyword_values(argument: ast.expr | None, scope: Scope) -> list[Expression]:
    """Return the expressions in a keyword's value: code, a column's name in quotes, or a list."""
    if argument is None:
        return []
    if isinstance(argument, ast.List | ast.Tuple):
        return [found for element in argument.elts for found in keyword_values(element, scope)]
    expression = Expression(scope.resolve(copy.deepcopy(argument)), scope)
    if not expression.columns:
        value = expression.evaluate(Table({}, 0))
        names = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
        if all(isinstance(name, str) for name in names):
            for name in names:
                scope.frame.check_has(name)
            return [Expression(column_node(name), scope) for name in names]
    return [expression]

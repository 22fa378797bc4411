"""A variable inside `mis()`, with the code of the keyword that describes its error."""

from __future__ import annotations

import ast
import copy
from dataclasses import dataclass

import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError
from csme.formula.expressions import Expression, Learnt
from csme.formula.frames import Table
from csme.formula.scope import Scope, column_node

REFERENCES = ("validation", "biomarker")
"""The keywords that name an unbiased measurement of the truth."""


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
        What describes the error, and that keyword's values; "error_cov" if `mis()` has none.
    external
        Whether the details are read in `validation_data`.
    by
        What the error's size depends on.
    """

    expression: Expression
    column: str
    sources: tuple[str, ...]
    keyword: str
    details: tuple[Expression, ...]
    external: bool
    by: Expression | None = None

    def __post_init__(self) -> None:
        if self.by is not None:
            self._check_by(self.by)
        if self.keyword not in ("error_cov", "replicates", "biomarker") and len(self.details) != 1:
            raise InputError(f"{self.what} must be one number or one column, not a list.")
        if self.keyword in ("replicates", *REFERENCES):
            keys = [self.name, *(detail.key for detail in self.details)]
            if len(set(keys)) < max(len(keys), 2) or not all(d.columns for d in self.details):
                raise InputError(
                    f"{self.what} must name other columns than {self.name}, each once."
                )

    def _check_by(self, by: Expression) -> None:
        if self.keyword not in ("replicates", "validation"):
            raise InputError(
                f"by= of {self.column} needs replicates= or validation= to estimate each level's "
                "error from. For sizes that you know, give var= or sd= a column."
            )
        readings = {c for e in (self.expression, *self.details) for c in e.columns}
        if not by.columns or readings.intersection(by.columns):
            raise InputError(
                f"by= of {self.column} must be a column other than its measurements. If the error "
                f"grows with the level, use the log scale: mis(np.log({self.name}), ...)."
            )

    @property
    def name(self) -> str:
        return self.expression.key

    @property
    def what(self) -> str:
        """The keyword, for messages."""
        return f"{self.keyword}= of {self.column}"

    @property
    def columns(self) -> list[str]:
        """Those that it needs of the main study."""
        own = [self.expression, *(() if self.external else self.details)]
        own += [self.by] if self.by else []
        return [column for expression in own for column in expression.columns]

    def incomplete(self, table: Table) -> Array:
        """The rows without any measurement, or without their level of `by`."""
        missing = self.expression.incomplete(table)
        for replicate in self.details if self.keyword == "replicates" else ():
            missing &= replicate.incomplete(table)
        return missing if self.by is None else missing | self.by.incomplete(table)

    def measured(self, table: Table, learnt: Learnt) -> Array:
        return self.expression.finite_numbers(table, self.column, learnt)


def keyword_values(argument: ast.expr | None, scope: Scope) -> list[Expression]:
    """A keyword's value: code, a column's name in quotes, or a list of either."""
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

"""One piece of code in a formula, compiled once and evaluated on any rows."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import CsmeError, InputError
from csme.formula import formulaic_adapter, frames
from csme.formula.frames import Column, Table
from csme.formula.scope import Scope, column_node, column_of
from csme.formula.tracing import NotEntireError, NotPolynomialError, Traced
from csme.formula.transforms import C, run_stateful

# Code that calls one of these means to deal with missing values itself.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}

Learnt = dict[str, dict[str, Any]]
"""What each stateful transform of an expression keeps of the first rows that it sees."""


def rewrite(node: Any, replacement: Callable[[ast.AST], ast.AST | None]) -> Any:
    """Return a copy of a syntax tree, replacing each outermost node that has a `replacement`."""
    if isinstance(node, list):
        return [rewrite(item, replacement) for item in node]
    if not isinstance(node, ast.AST):
        return node
    if (replaced := replacement(node)) is not None:
        return replaced
    if column_of(node):
        return node
    return type(node)(**{k: rewrite(value, replacement) for k, value in ast.iter_fields(node)})


def canonical(node: ast.AST) -> str:
    """Return the code as text, with every column spelled by its bare name."""
    if column := column_of(node):
        return column
    return ast.unparse(rewrite(node, lambda n: column_node(c) if (c := column_of(n)) else None))


def columns_in(node: ast.AST) -> tuple[str, ...]:
    """Return the columns that the code refers to, each once."""
    if column := column_of(node):
        return (column,)
    return tuple(dict.fromkeys(c for part in ast.walk(node) if (c := column_of(part))))


def is_marked(node: ast.AST) -> bool:
    """Whether the code is a call of `C()`."""
    return isinstance(node, ast.Call) and bool(node.args) and getattr(node.func, "id", "") == "C"


class Expression:
    """A piece of code with resolved names. It never changes: its caller keeps what it learns."""

    def __init__(self, node: ast.expr, scope: Scope) -> None:
        self.key, self.columns, self.column = canonical(node), columns_in(node), column_of(node)
        self.label = ast.unparse(node)
        if self.column and self.label.startswith("`"):
            self.label = self.column
        parts = [node] if self.column else list(ast.walk(node))
        names = [getattr(part, "attr", getattr(part, "id", None)) for part in parts]
        self.handles_missing = not _HANDLES_MISSING.isdisjoint(names)
        self.borrows = any(name in scope.borrowed for name in names)
        calls = [part for part in parts if isinstance(part, ast.Call)]
        self.calls_own_function = any(getattr(c.func, "id", None) in scope.borrowed for c in calls)
        self.marked_as_categories = {column_of(call.args[0]) for call in calls if is_marked(call)}
        self._names: dict[str, Any] = {}
        self._stateful: list[str] = []
        if not self.column:
            tree = ast.Expression(rewrite(node, lambda part: self._bind(part, scope)))
            self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def _bind(self, node: ast.AST, scope: Scope) -> ast.AST | None:
        """Return the runnable form of a column or a call, and keep the value of any other name.

        A column becomes a look-up in the table. Each call gets a name of its own, so that two uses
        of one transform learn apart.
        """
        if column := column_of(node):
            return ast.Subscript(ast.Name("_table", ast.Load()), ast.Constant(column), ast.Load())
        if isinstance(node, ast.Name):
            self._names[node.id] = scope.value(node.id)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = scope.value(node.func.id, called=True)
            self._names[name := f"_call{len(self._names)}"] = function
            if formulaic_adapter.is_stateful(function):
                self._stateful.append(name)
            parts = rewrite([node.args, node.keywords], lambda part: self._bind(part, scope))
            return ast.Call(ast.Name(name, ast.Load()), *parts)
        return None

    @property
    def learns(self) -> bool:
        """Whether it calls a transform that keeps something of the rows that it first sees."""
        return bool(self._stateful) or any(value is C for value in self._names.values())

    def evaluate(self, table: Table, learnt: Learnt | None = None) -> Any:
        """Run the code on a table. Its transforms fill an empty `learnt`, and read a full one."""
        if self.column:
            return table.columns[self.column]
        learnt = {} if learnt is None else learnt
        transforms = {
            name: partial(run_stateful, self._names[name], learnt.setdefault(name, {}))
            for name in self._stateful
        }
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, {**self._names, **transforms, "_table": table})
        except (CsmeError, NotEntireError, NotPolynomialError):
            raise
        except Exception as error:
            if any(isinstance(table.columns[name], Traced) for name in self.columns):
                raise NotEntireError from error
            reason = f"{type(error).__name__}: {error}"
            for name in self.columns:
                if getattr(column := table.columns[name], "dtype", None) == np.dtype(object):
                    try:
                        frames.numbers(column, repr(name))
                    except InputError as not_numbers:
                        reason += f". If it is used as a number, {not_numbers}"
            raise InputError(f"Cannot evaluate {self.label}. {reason}") from error

    def finite_numbers(self, table: Table, what: str, learnt: Learnt | None = None) -> Array:
        """Return the code's value as a float per row, or as one float; refuse infinite values."""
        value = self.evaluate(table, learnt)
        if np.ndim(value) > 1:
            raise InputError(f"{what} must be one number or one column, not a table.")
        if isinstance(value, C):
            value = pd.Categorical(value.data)
        values = frames.numbers(as_column(value if np.ndim(value) else [value]), what)
        if values.ndim != 1 or (len(values) != table.rows and np.ndim(value)):
            raise InputError(
                f"{what} must be one number per row of the data, not of shape {values.shape}."
            )
        frames.check_finite(values, what)
        return values

    def incomplete(self, table: Table) -> Array:
        """Return a mask of the rows in which something that the code needs is missing."""
        missing = np.zeros(table.rows, dtype=bool)
        for name in () if self.handles_missing else self.columns:
            if name in table.columns:  # a mismeasured variable's column is added later
                missing |= frames.is_missing(table.columns[name])
        return missing


def any_incomplete(expressions: Iterable[Expression], table: Table) -> Array:
    """Return a mask of the rows that lack something which one of the expressions needs."""
    gaps = (expression.incomplete(table) for expression in expressions)
    return reduce(np.logical_or, gaps, np.zeros(table.rows, dtype=bool))


def as_column(value: Any) -> Column:
    """Return what some code gave as a column, in the types of the data's own columns."""
    value = formulaic_adapter.unwrapped(value)
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.dtype.kind in "biuf"):
        return value
    return frames.clean(pd.Series(value))

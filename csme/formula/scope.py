"""What the names in a formula refer to: a column, a value of the caller's, or a built-in."""

from __future__ import annotations

import ast
import builtins
import copy
import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from csme.exceptions import InputError, suggest
from csme.formula.frames import Frame
from csme.formula.transforms import BUILT_IN, RESERVED

_QUOTED = re.compile(
    r"""`(?P<ticked>[^`]*)`|(?<![\w.])Q\(\s*(?P<q>"[^"]*"|'[^']*')\s*\)|"[^"]*"|'[^']*'"""
)
_PLACEHOLDER = re.compile(r"_csme_([tq])([0-9a-f]*)_")


def column_node(column: str, spelling: str | None = None) -> ast.Name:
    """Return a node for a column. Its `id` is the spelling, which `ast.unparse` then prints."""
    node = ast.Name(spelling or column, ast.Load())
    node.__dict__["column"] = column
    return node


def column_of(node: ast.AST) -> str | None:
    """Return the column that a node refers to, if it is a `column_node`."""
    return node.__dict__.get("column")


def quoted(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def hide_quoted(text: str) -> str:
    """Turn `odd name` and Q("odd name") into identifiers, so that the text is valid Python."""

    def hide(match: re.Match[str]) -> str:
        if match["ticked"] is not None:
            return f"_csme_t{match['ticked'].encode().hex()}_"
        if match["q"] is not None:
            return f"_csme_q{ast.literal_eval(match['q']).encode().hex()}_"
        return match[0]

    return _QUOTED.sub(hide, text)


def parse_code(code: str) -> ast.expr:
    """Return the syntax tree of one factor's code, whose odd names may be quoted."""
    try:
        return ast.parse(hide_quoted(code).strip(), mode="eval").body
    except SyntaxError as error:
        raise InputError(
            f"Cannot read {code!r} in the formula: {error.msg}. Put odd names in backticks."
        ) from None


def callers_names(depth: int = 0) -> Mapping[str, Any]:
    """Return the variables of the first frame outside csme, or of the one `depth` above that."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("csme."):
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _from_patsy(value: object) -> bool:
    """Whether a value is patsy's, whose transforms give way to formulaic's of the same name."""
    return str(getattr(value, "__module__", "")).startswith("patsy")


def _r_spelling(function: str, arguments: list[str]) -> str | None:
    """Return what to write in csme for a function that R's formulas call, if it is one."""
    if function == "Surv" and len(arguments) in (2, 3):
        *entry, time, status = arguments
        options = "".join(f", entry={name!r}" for name in entry)
        status = repr(status) if status.isidentifier() else f"data.eval({status!r})"
        return f"csme.phreg('{time} ~ ...', data, status={status}{options})"
    if function == "strata" and arguments:
        names = repr(arguments[0]) if len(arguments) == 1 else repr(arguments)
        return f"strata={names} in csme.phreg(), or groups={names} in csme.conditional_logit()"
    if function == "offset" and arguments:
        values = repr(arguments[0]) if arguments[0].isidentifier() else "..."
        return f"offset={values} as an argument of the model; or for a time at risk, exposure="
    if function == "cluster" and arguments:
        return f"fit(cov_type='cluster', cov_kwds={{'groups': {arguments[0]!r}}})"
    return None


class Scope(ast.NodeTransformer):
    """The resolver of a formula's names, which marks the columns in its syntax trees.

    It gathers what they use of the caller's: arrays with a value per row as columns of its
    `frame`, and anything else in `borrowed`.
    """

    def __init__(
        self, frame: Frame, caller: Mapping[str, Any], adopts_columns: bool = True
    ) -> None:
        self.frame, self.caller, self._adopts_columns = frame, caller, adopts_columns
        self.borrowed: dict[str, Any] = {}
        self._bound: set[str] = set()

    def resolve(self, node: ast.expr) -> ast.expr:
        """Return the code with its columns marked, leaving alone the names that it binds itself."""
        self._bound = {
            part.arg if isinstance(part, ast.arg) else part.id
            for part in ast.walk(node)
            if isinstance(part, ast.arg)
            or (isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
        }
        resolved: ast.expr = self.visit(node)
        return resolved

    def value(self, name: str, called: bool = False) -> Any:
        """Return what a resolved name that is no column stands for, or None if it is unknown."""
        if name in self.borrowed and not (called and self._hides_built_in(name)):
            return self.borrowed[name]
        return BUILT_IN.get(name, getattr(builtins, name, None))

    def _hides_built_in(self, name: str) -> bool:
        """Whether the caller's value of this name is in the way of a built-in that a call means."""
        value = self.borrowed.get(name, self.caller.get(name))
        return name in BUILT_IN and (name in RESERVED or _from_patsy(value) or not callable(value))

    def visit_Call(self, node: ast.Call) -> ast.Call:
        """Resolve a call, borrowing the caller's function or refusing an unknown one."""
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name is None:
            node.func = self.visit(node.func)
        elif name in self.caller and name != "mis" and not self._hides_built_in(name):
            self.borrowed[name] = self.caller[name]
        elif name != "mis" and self.value(name, called=True) is None and name not in self._bound:
            if spelling := _r_spelling(name, [ast.unparse(part) for part in node.args]):
                raise InputError(f"csme has no {name}(). Write {spelling}.")
            raise InputError(
                f"No function {name!r} is in scope.{suggest(name, ['mis', *BUILT_IN])}"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Resolve a name as a column, else as a value of the caller's, else as a built-in."""
        name = node.id
        if column_of(node) or name in self._bound:
            return node
        if hidden := _PLACEHOLDER.fullmatch(name):
            name = bytes.fromhex(hidden[2]).decode()
            node.id = f"`{name}`" if hidden[1] == "t" else f"Q({name!r})"
        if column := self.frame.find(name):
            return column_node(column, node.id if hidden else None)
        if name in self.caller:
            if self._per_row(value := self.caller[name]):
                self.frame = self.frame.adopting(name, value)
                return column_node(name)
            if name not in BUILT_IN or not _from_patsy(value):
                self.borrowed[name] = copy.copy(value) if isinstance(value, Sized) else value
        elif hidden or self.value(name) is None:
            raise self.unknown(name)
        return node

    def unknown(self, name: str) -> InputError:
        return InputError(
            f"No column {name!r} in {self.frame.what}, and no such variable in scope."
            + suggest(name, self.frame.names)
        )

    def visit(self, node: ast.AST) -> Any:
        compound = isinstance(node, ast.Attribute | ast.Subscript | ast.Call)
        return (compound and self._of_caller(node)) or super().visit(node)

    def _of_caller(self, node: Any) -> ast.Name | None:
        """Resolve `Sepal.Length` or `other.x` as a column, and `other.x.var()` as a constant.

        Code that uses none of the data's columns must not change with the rows that are fitted. For
        other code, which is resolved part by part, it returns None.
        """
        spelling = ast.unparse(node)
        if not self.frame.find(spelling):
            value = self.caller[spelling] if spelling in self.caller else self._evaluate(node)
            if value is None or callable(value):
                return None
            if not self._per_row(value):
                self.borrowed[spelling] = copy.copy(value)
                return ast.Name(spelling, ast.Load())
            if isinstance(node, ast.Call) and self._runs_on_columns(node):
                return None
            self.frame = self.frame.adopting(spelling, value)
        # data.a is the column a, and must not escape a's flag.
        key = getattr(node, "attr", None) or getattr(getattr(node, "slice", None), "value", None)
        same = isinstance(key, str) and key in self.frame.names and self.frame.same(key, spelling)
        return column_node(str(key) if same else spelling, spelling)

    def _runs_on_columns(self, call: ast.Call) -> bool:
        """Whether a call works on columns, as `np.log(df.a)` does, and not on a whole frame.

        `df.groupby('g').a.shift()` has rows of its own, so it cannot be run on those that are
        fitted.
        """
        if not isinstance(call.func, ast.Attribute):
            return True
        owner = self._evaluate(call.func.value)
        if isinstance(owner, pd.DataFrame):
            return False
        is_of_pandas = type(owner).__module__.startswith("pandas")
        return self._per_row(owner) or isinstance(owner, pd.Series) or not is_of_pandas

    def _evaluate(self, node: ast.expr) -> Any:
        """Return the value of code that draws on the caller's collections alone; otherwise None."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if any(self.frame.find(name) or name in ("mis", *RESERVED) for name in names):
            return None
        values = {name: self.caller[name] for name in names if name in self.caller}
        if not any(isinstance(value, Sized) for value in values.values()):
            return None
        try:
            return eval(ast.unparse(node), {"np": np, **values})
        except Exception:  # the ordinary evaluation will report it
            return None

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Resolve both operands, and refuse a ^ that is meant as a power."""
        exponent = node.right
        while isinstance(exponent, ast.BinOp | ast.UnaryOp):  # ^ binds more loosely than + and *
            exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor) and isinstance(exponent, ast.Constant):
            code = ast.unparse(node)
            raise InputError(
                f"In Python, ^ is not a power. Write {code.replace('^', '**')} for {code}."
            )
        return node

    def _per_row(self, value: Any) -> bool:
        """Whether a value of the caller's has an entry for each row, and so counts as a column."""
        if not self._adopts_columns:
            return False
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) > len(self.frame):
            return bool(self.frame.index.isin(value.index).all())
        sized = isinstance(value, list | pd.Categorical) or hasattr(value, "__array__")
        is_array = sized and not isinstance(value, type) and np.ndim(value) > 0
        return bool(is_array and len(value) == len(self.frame))

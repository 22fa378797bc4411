"""The names of coefficients without `mis()`, by which those of different fits are matched."""

from __future__ import annotations

import ast
import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from csme.formula.expressions import rewrite

# patsy numbers the columns of these from 0, and formulaic from 1.
_BASIS = re.compile(r"(bs|cc|cr|cs|te|poly)\(")
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)
_INTERVAL = re.compile(r"Interval\((.*?), (.*?), closed='(\w+)'\)")


class TermName(NamedTuple):
    """A coefficient's `label` for a reader, and the `key` that it has under any spelling."""

    key: tuple[str, ...]
    label: str


def term_names(names: Sequence[str]) -> list[TermName]:
    """Return the names of one fit's coefficients, so that `mis(a):g[T.v]` matches `g[T.v]:a`."""
    products = [list(_factors(name)) for name in names]
    columns: dict[str, dict[str, None]] = {}
    for code, level in (factor for product in products for factor in product):
        columns.setdefault(code, {})[level] = None

    def name_of(product: Sequence[tuple[str, str]]) -> TermName:
        keys, labels = [], []
        for code, level in product:
            if _BASIS.match(code) and level:
                level = f"[{list(columns[code]).index(level) + 1}]"
            key, label = _without_mis(code)
            level = _INTERVAL.sub(_as_pandas_prints, level)
            keys.append(key + level.replace("[T.True]", ""))  # csme takes a boolean as a number
            labels.append(label + level)
        return TermName(tuple(sorted(keys)), ":".join(labels))

    found = [name_of(product) for product in products]
    counts = Counter(one.key for one in found)
    return [
        one if counts[one.key] == 1 else TermName((name, str(place)), name)
        for place, (one, name) in enumerate(zip(found, names, strict=True))
    ]


def bare(name: str) -> str:
    """Return a variable's name without `mis()`."""
    return _without_mis(name)[1]


def _as_pandas_prints(interval: re.Match[str]) -> str:
    """Return a level of `pd.cut`, of which patsy has the `repr`, as (0, 1]."""
    low, high, closed = interval.groups()
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    return f"{opening}{low}, {high}{closing}"


def _parsed(code: str) -> ast.expr | None:
    with contextlib.suppress(SyntaxError, ValueError):
        return ast.parse(code, mode="eval").body
    return None


def _factors(name: str) -> Iterator[tuple[str, str]]:
    """Yield the code of each factor in a name, and its level in brackets if it has one."""
    while name:
        ends = (found.start() for found in re.finditer(r"[\[:]", name))
        end = next((end for end in ends if _parsed(name[:end])), len(name))
        level = found[0] if (found := _LEVEL.match(name, end)) else ""
        if not level and name[end:].startswith("["):
            end = len(name)
        yield name[:end], level
        name = name[end + len(level) + 1 :]


def _is_call(node: ast.AST, *functions: str) -> bool:
    return isinstance(node, ast.Call) and bool(node.args) and ast.unparse(node.func) in functions


def _without_mis(code: str) -> tuple[str, str]:
    """Return a factor's code without `mis()`: in a standard spelling, and as a formula has it."""
    if code == "const":  # the name that `add_constant` gives
        return "Intercept", "Intercept"
    if (tree := _parsed(code)) is None:
        return code, code

    def without(node: ast.AST, *functions: str) -> ast.expr:
        def argument(part: ast.AST) -> ast.AST | None:
            if isinstance(part, ast.Call) and _is_call(part, *functions):
                return without(part.args[0], *functions)
            return None

        return rewrite(node, argument)

    key = ast.unparse(without(tree, "mis", "csme.mis", "I"))
    if "mis(" not in code:
        return key, code
    plain = without(tree, "mis", "csme.mis")
    needs_wrapping = isinstance(plain, ast.BinOp | ast.UnaryOp | ast.Compare)
    return key, f"I({ast.unparse(plain)})" if needs_wrapping else ast.unparse(plain)

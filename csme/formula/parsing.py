"""Reading formulas: lift the keywords out of `mis()`, then let formulaic expand the terms.

formulaic would take `mis(a, var=1)`, `mis(a)` and `a` for three variables. So each is first
rewritten as the one column `mis(a)`, which the model adds to its table.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from csme import limits
from csme.exceptions import InputError, OptionError, suggest
from csme.formula import formulaic_adapter
from csme.formula.expressions import Expression, Learnt, canonical, columns_in, is_marked, rewrite
from csme.formula.flags import Flag, bare_name, constant_value, keyword_values
from csme.formula.formulaic_adapter import FormulaSyntaxError, Token
from csme.formula.frames import Frame, Table
from csme.formula.keywords import GO_TOGETHER, KEYWORDS, PAIRS, SYNTAX
from csme.formula.reading_options import OPTIONS, read_options
from csme.formula.scope import Scope, column_node, column_of, hide_quoted, parse_code

_OF_CATEGORIES = {"by", "per", "replicates", "validation"}
_OF_CATEGORIES |= {keyword for keyword, syntax in KEYWORDS.items() if syntax.is_of_labels}

Term = tuple[Expression, ...]
"""A product of factors; the empty one is the intercept."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula: the expressions on its `left`, and the `terms` on its right."""

    text: str
    left: tuple[Expression, ...]
    terms: tuple[Term, ...]

    @cached_property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> set[str]:
        """The columns of the right side, with `mis(a)` for a mismeasured `a`."""
        return {column for factor in self.factors for column in factor.columns}

    @property
    def left_columns(self) -> list[str]:
        """The columns of the left side, in their order."""
        return [column for expression in self.left for column in expression.columns]

    def interacts(self, columns: set[str]) -> bool:
        """Whether a term joins one of these columns with any other."""
        of_terms = [{c for factor in term for c in factor.columns} for term in self.terms]
        return any(used & columns and used - columns for used in of_terms)


@dataclass(frozen=True)
class Parsed:
    """A model's formulas, and all that they refer to.

    The frames have the caller's arrays that the formulas use as columns; `borrowed` holds the
    caller's other values that they use. `knots` overrule those of the splines in some factors.
    """

    formulas: Sequence[Formula]
    flags: Sequence[Flag]
    frame: Frame
    validation_frame: Frame | None
    borrowed: Mapping[str, object]
    knots: Mapping[str, Learnt] = field(default_factory=dict)

    @cached_property
    def expressions(self) -> list[Expression]:
        """The expressions of all the left sides and factors, each once."""
        return list(dict.fromkeys(e for f in self.formulas for e in (*f.left, *f.factors)))

    @property
    def data_columns(self) -> list[str]:
        """The columns of `frame` that the formulas use."""
        flagged = {flag.column for flag in self.flags}
        code = [*self.expressions, *(e for flag in self.flags for e in flag.own)]
        return list(dict.fromkeys(c for e in code for c in e.columns if c not in flagged))


@dataclass
class _Mentions:
    """The keywords, still unresolved, that the calls of `mis()` on one variable have given."""

    expression: Expression
    column: str
    arguments: dict[str, ast.expr] = field(default_factory=dict)


def parse(
    texts: Sequence[str],
    caller: Mapping[str, object],
    frame: Frame,
    validation_frame: Frame | None = None,
    in_error_cov: Collection[str] = (),
) -> Parsed:
    """Parse a model's formulas together, since what one of them flags is mismeasured in all.

    `in_error_cov` are the names of the variables whose error is described outside the formula.
    """
    scope = Scope(frame, caller)
    outside = None if validation_frame is None else Scope(validation_frame, caller)
    try:
        formulas, mentioned = _formulas(texts, scope)
    except FormulaSyntaxError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {' or '.join(texts)!r}: {reason}") from None

    used = {c for f in formulas for c in (*f.columns, *f.left_columns)}
    flags = []
    for one in mentioned:
        elsewhere = used.union(*(m.expression.columns for m in mentioned if m is not one))
        if not (sources := tuple(c for c in one.expression.columns if c not in elsewhere)):
            raise InputError(
                f"{', '.join(one.expression.columns)} is mismeasured as {one.column}, but also "
                f"occurs on another scale. Write every term with it in terms of {one.column}."
            )
        if one.column in used:
            has_size = bare_name(one.expression.key) in map(bare_name, in_error_cov)
            flags.append(_flag(one, sources, scope, outside, has_size))
    if outside is None:
        return Parsed(formulas, flags, scope.frame, None, scope.borrowed)
    return Parsed(formulas, flags, scope.frame, outside.frame, scope.borrowed | outside.borrowed)


def with_right_side(text: str) -> str:
    """Return a formula as it is, or with an intercept alone if it has just a left side."""
    with contextlib.suppress(FormulaSyntaxError):  # `parse` reports that
        if not any(token.text.startswith("~") for token in _tokens(text)):
            return f"{text} ~ 1"
    return text


def _flag(
    one: _Mentions, sources: tuple[str, ...], scope: Scope, outside: Scope | None, has_size: bool
) -> Flag:
    """Return a variable's `Flag`, resolving a reference in the `outside` study if there is one.

    With `per=` alone its readings are in long format, unless it `has_size` from `error_cov=`.
    """
    keyword = next((name for name in KEYWORDS if name in one.arguments), "error_cov")
    per = _one_column(one, "per", scope)
    if is_long := per is not None and keyword == "error_cov" and not has_size:
        keyword = "replicates"
    home = outside if outside is not None and SYNTAX[keyword].is_reference else scope
    if pair := next((name for name in PAIRS if keyword in PAIRS[name]), None):
        keyword, details = pair, tuple(_rate(one, name, scope) for name in PAIRS[pair])
    elif keyword == "matrix":
        details = (constant_value(one.arguments[keyword], scope),)
    else:
        details = tuple(keyword_values(one.arguments.get(keyword), home))
    options = read_options(
        one.arguments,
        partial(keyword_values, scope=scope),
        partial(constant_value, scope=scope),
        one.column,
        readings=None if is_long else 1 + len(details) * SYNTAX[keyword].stands_in,
    )
    by = _one_column(one, "by", scope)
    gold = _one_column(one, "validation", scope) if keyword == "replicates" else None
    described = keyword, details, home is outside, by, options
    in_rows = options if is_long else None
    return Flag(
        one.expression, one.column, sources, *described, gold=gold, per=per, in_rows=in_rows
    )


def _one_column(one: _Mentions, name: str, scope: Scope) -> Expression | None:
    """Return the column that a keyword gives, if it was given, and refuse a list."""
    if len(columns := keyword_values(one.arguments.get(name), scope)) > 1:
        raise InputError(
            f"{name}= of {one.column} takes one column. Combine several into one first."
        )
    return columns[0] if columns else None


def _rate(one: _Mentions, name: str, scope: Scope) -> Expression:
    """Return the one value of a keyword such as `sensitivity=`, refusing none or a list."""
    if name not in one.arguments:
        raise InputError(
            f"{one.column} needs {name}= too. If that kind of mistake is never made, give {name}=1."
        )
    if len(values := keyword_values(one.arguments[name], scope)) != 1:
        raise InputError(
            f"{name}= of {one.column} must be one number or one column, not a list. To try several "
            "rates, use the results' sensitivity()."
        )
    if not values[0].columns and isinstance(values[0].evaluate(Table({}, 0)), Mapping):
        return constant_value(one.arguments[name], scope)
    return values[0]


def _formulas(texts: Sequence[str], scope: Scope) -> tuple[list[Formula], list[_Mentions]]:
    """Return the parsed formulas, and what their calls of `mis()` say of each variable."""
    flags: dict[str, _Mentions] = {}
    token_lists = [[_read(token, scope, flags) for token in _tokens(text)] for text in texts]
    factors: dict[str, Expression] = {}

    def number(node: ast.expr) -> int:
        """Return a factor's position among those of all the formulas, adding it if it is new."""
        node = rewrite(node, lambda part: _flagged(part, flags))
        if (key := canonical(node)) not in factors:
            factors[key] = Expression(node, scope)
        return list(factors).index(key)

    numbered = [[t if isinstance(t, str) else number(t) for t in ts] for ts in token_lists]
    known = list(factors.values())
    formulas = [_expand(t, tokens, known) for t, tokens in zip(texts, numbered, strict=True)]
    return formulas, list(flags.values())


def _tokens(text: object) -> Sequence[Token]:
    """Split a formula into tokens, with its odd names hidden; refuse anything but text."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be a string, not {type(text).__name__}.")
    return formulaic_adapter.tokens(hide_quoted(text))


def _read(token: Token, scope: Scope, flags: dict[str, _Mentions]) -> str | ast.expr:
    """Return an operator as text, or a factor as resolved code; record its `mis()` in `flags`."""
    text, kind = token
    if text == ".":
        raise InputError("A formula cannot use '.' for all other columns. Name them.")
    if text == "|":
        raise InputError(
            "A formula has no '|'. csme has no random effects: for a row at each visit use "
            "mis(a, per=person), for other dependent rows "
            "fit('cluster', cov_kwds={'groups': 'g'}), for fixed effects absorb='g', and for an "
            "instrument mis(a, instrument=z)."
        )
    if kind not in ("name", "python"):
        return "%in%" if text == "in" else text
    if kind == "name" and scope.frame.find(text):
        return column_node(text)

    def lift(node: ast.AST) -> ast.AST | None:
        """Return a call of `mis()` without its keywords, which it records; else None."""
        if not _is_mis(node):
            return None
        assert isinstance(node, ast.Call)
        coded = node.args[0] if len(node.args) == 1 else None
        for_labels = all(k.arg in _OF_CATEGORIES for k in node.keywords)
        if isinstance(coded, ast.Call) and is_marked(coded) and for_labels:
            # mis(C(g), ...) means C(mis(g, ...))
            flagged = lift(ast.Call(node.func, coded.args[:1], node.keywords))
            assert isinstance(flagged, ast.expr)
            return ast.Call(coded.func, [flagged, *coded.args[1:]], coded.keywords)
        return ast.Call(ast.Name("mis", ast.Load()), [_record(node, scope, flags)], [])

    node = scope.resolve(rewrite(parse_code(text), lift))
    if not columns_in(node):
        if isinstance(node, ast.Name):
            raise scope.unknown(node.id)
        raise InputError(f"The term {ast.unparse(node)} does not have one value per row.")
    return node


def _is_mis(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in ("mis", "csme.mis")


def _record(call: ast.Call, scope: Scope, flags: dict[str, _Mentions]) -> ast.expr:
    """Add the keywords of one call of `mis()` to `flags`, and return its resolved variable."""
    if len(call.args) != 1 or any(_is_mis(part) for part in ast.walk(call) if part is not call):
        raise InputError(
            f"{ast.unparse(call)}: mis() takes one variable and a keyword, as in mis(a, var=0.1), "
            "and no other mis()."
        )
    inner = scope.resolve(call.args[0])
    if not columns_in(inner):
        raise scope.unknown(ast.unparse(inner))
    name = canonical(inner)
    column = f"mis({ast.unparse(inner)})"
    flag = flags.setdefault(name, _Mentions(Expression(inner, scope), column))
    for keyword in call.keywords:
        if keyword.arg not in (known := (*KEYWORDS, "by", "per", *OPTIONS)):
            raise OptionError(
                f"{flag.column} has no keyword {keyword.arg!r}.{suggest(keyword.arg, known)} "
                f"The keywords are: {', '.join(known)}."
            )
        given = f"{keyword.arg}={ast.unparse(keyword.value)}"
        for earlier, value in flag.arguments.items():
            pair = {earlier, keyword.arg}
            go_together = len(pair) == 2 and (not pair <= KEYWORDS.keys() or pair in GO_TOGETHER)
            if not go_together and given != (spelled := f"{earlier}={ast.unparse(value)}"):
                raise InputError(
                    f"The error of {name} is described twice, by {spelled} and {given}. Give one."
                )
        flag.arguments[keyword.arg] = keyword.value
    return inner


def _flagged(node: ast.AST, flags: dict[str, _Mentions]) -> ast.AST | None:
    """Return the column `mis(a)` if the code is a flagged variable, with or without its `mis()`."""
    if isinstance(node, ast.Call) and _is_mis(node):
        node = node.args[0]
    flag = flags.get(column_of(node) or canonical(node)) if isinstance(node, ast.expr) else None
    return column_node(flag.column) if flag and columns_in(node) else None


def _expand(text: str, tokens: list[str | int], factors: list[Expression]) -> Formula:
    """Multiply a formula out into terms. Each number among its `tokens` is one of the `factors`."""
    _refuse_idle_powers(tokens, factors)
    spelled = " ".join(t if isinstance(t, str) else f"f{t}" for t in tokens)
    sides = formulaic_adapter.terms_by_side(spelled)
    if sides is None:
        raise InputError(f"The formula {text!r} must have the form 'left ~ right'.")

    def read(names: list[str]) -> Term:
        """Return the term whose factors formulaic knows as f0, f1 and so on."""
        if not all(name.startswith("f") for name in names):
            raise InputError(f"In {text!r}, put a product with a number inside I().")
        return tuple(factors[int(name[1:])] for name in names)

    left, terms = (tuple(map(read, side)) for side in sides)
    if not left or not terms or any(len(term) != 1 for term in left):
        raise InputError(
            f"The formula {text!r} needs variables on its left and terms on its right."
        )
    if sum(map(bool, terms)) > limits.COLUMNS:
        raise InputError(
            f"The formula has {len(terms):,} terms, past the limit of {limits.COLUMNS:,} columns. "
            "Drop variables or interactions."
        )
    return Formula(text, tuple(term[0] for term in left), terms)


def _refuse_idle_powers(tokens: list[str | int], factors: list[Expression]) -> None:
    """Refuse `a**2`, which in a formula means the interactions of `a` with itself: just `a`."""
    for position, token in enumerate(tokens[:-1]):
        if token in ("**", "^"):
            closing = 0
            while tokens[position - closing - 1] == ")":
                closing += 1
            start = position - closing - 1
            base = tokens[start]
            if isinstance(base, int) and all(t == "(" for t in tokens[start - closing : start]):
                label, exponent = factors[base].label, tokens[position + 1]
                raise InputError(
                    f"A formula reads {label}{token}{exponent} as {label} alone. "
                    f"For the power, write I({label}**{exponent})."
                )

"""All that csme takes from formulaic, some of which is not its public interface."""

from __future__ import annotations

import copy
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import formulaic
import pandas as pd
import patsy
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Operator, OrderedSet, Term
from formulaic.transforms import TRANSFORMS, contrasts

from csme import limits
from csme.algebra import Array
from csme.exceptions import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
FormulaSyntaxError = FormulaicError

# Q is resolved while parsing; lag would be misaligned by dropped rows.
FUNCTIONS: dict[str, Any] = {name: f for name, f in TRANSFORMS.items() if name not in ("Q", "lag")}
FUNCTIONS["Sum"] = patsy.Sum  # formulaic's has no omit=

# More than the columns, since a formula may subtract some terms again.
_MOST_TERMS = 10 * limits.COLUMNS


class Token(NamedTuple):
    """A piece of a formula, whose `kind` is "name", "python", or that of a sign or a number."""

    text: str
    kind: str


def tokens(text: str) -> list[Token]:
    """Split a formula into tokens, keeping a chain of method calls in one."""
    found: list[Token] = []
    for token in tokenize(text):
        if found and found[-1].kind == "python" and re.match(r"\.\D", token.token):
            # formulaic would end a.f() before .g()
            found[-1] = Token(found[-1].text + token.token, "python")
        else:
            found.append(Token(str(token.token), token.kind.value))
    return found


def _interactions(left: Iterable[Term], right: Iterable[Term]) -> OrderedSet[Term]:
    """Return the terms of `left:right`, each once, and refuse far too many."""
    keyed = ([(frozenset(f.expr for f in term.factors), term) for term in s] for s in (left, right))
    found: dict[frozenset[str], Term] = {}
    for (first_key, first), (second_key, second) in itertools.product(*keyed):
        if (key := first_key | second_key) not in found:
            found[key] = first * second
        if len(found) > _MOST_TERMS:
            raise InputError(
                f"The formula multiplies out to more than {_MOST_TERMS:,} terms, past the limit of "
                f"{limits.COLUMNS:,} columns. Drop interactions."
            )
    return OrderedSet(found.values())


def _crossed(left: OrderedSet[Term], right: OrderedSet[Term]) -> OrderedSet[Term]:
    """Return the terms of `left * right`: those of each side, and their interactions."""
    return OrderedSet([*left, *right, *_interactions(left, right)])


def _power(own: Operator, terms: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    """Return the terms of `(terms) ** exponent`: all their interactions up to that order."""
    if not exponent:
        raise FormulaSyntaxError("The right-hand argument of `**` must be a positive integer.")
    own.to_terms(OrderedSet(), exponent)  # formulaic's `own` refuses a bad exponent
    times = min(int(next(iter(exponent)).factors[0].expr), len(terms))
    return functools.reduce(_interactions, [terms] * (times - 1), terms)


class _BoundedOperators(DefaultOperatorResolver):
    """The operators of formulaic, changed to give up once there are far too many terms."""

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in (":", "*"):
                operator._to_terms = _interactions if operator.symbol == ":" else _crossed
            elif operator.symbol in ("**", "^"):
                operator._to_terms = functools.partial(_power, copy.copy(operator))
        return operators


_PARSER = DefaultFormulaParser(operator_resolver=_BoundedOperators())


# A simulation reads the same few formulas thousands of times.
@functools.lru_cache(maxsize=256)
def terms_by_side(text: str) -> list[list[list[str]]] | None:
    """Return the factors of each term on each side, or None unless there are just two sides."""
    parsed = formulaic.Formula(text, _parser=_PARSER)
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple) or isinstance(parsed.rhs, tuple):
        return None
    sides = (parsed.lhs, parsed.rhs)
    return [[[f.expr for f in term.factors if f.expr != "1"] for term in side] for side in sides]


def full_rank_codings(
    terms: Sequence[Sequence[int]], spans_intercept: Sequence[bool]
) -> list[list[list[tuple[int, bool]]]]:
    """Return the products that code each term at full rank, as lists of (factor, is reduced).

    The factors are numbered. formulaic decides, on two rows of stand-ins for them.
    """
    stand_ins = {
        f"f{factor}": pd.Categorical([0, 1]) if spans else [0.0, 1.0]
        for factor, spans in enumerate(spans_intercept)
    }
    matrix = formulaic.Formula(
        [":".join(f"f{factor}" for factor in term) or "1" for term in terms], _ordering="none"
    ).get_model_matrix(pd.DataFrame(stand_ins), output="numpy")
    return [
        [
            [(int(part.factor.expr[1:]), part.reduced) for part in scoped.factors]
            for scoped in term.scoped_terms
        ]
        for term in matrix.model_spec.structure
    ]


def is_stateful(function: object) -> bool:
    """Whether a function is a transform that learns from the first rows that it is given."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def stateful(function: Function) -> Function:
    """Mark a function that takes `_state` as such a transform."""
    vars(function)["__is_stateful_transform__"] = True
    return function


def call_stateful(function: Any, state: dict[str, Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, _state=state, **kwargs)


def unwrapped(value: Any) -> Any:
    """Return a transform's values without formulaic's annotations."""
    return getattr(value, "__wrapped__", value)


class Annotations(NamedTuple):
    """A transform's description of its columns; `dropped` is left out beside an intercept."""

    spans_intercept: bool
    dropped: object
    column_names: Sequence[object] | None


def annotations_of(value: object) -> Annotations:
    """Return what a transform says of the columns that it gave, if anything."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is None:
        return Annotations(False, None, None)
    return Annotations(bool(metadata.spans_intercept), metadata.drop_field, metadata.column_names)


class Contrasts:
    """The coding of a category's `levels`, from formulaic's contrasts, patsy's or a matrix."""

    def __init__(self, given: Any, levels: Sequence[object]) -> None:
        given = contrasts.TreatmentContrasts if given is None else given
        given = given() if inspect.isclass(given) else given
        self._levels, self._patsy = levels, given if _needs_patsy(given) else None
        self._contrasts = _as_contrasts(given if self._patsy is None else patsy.Treatment(), levels)

    def columns(self, reduced: bool) -> Mapping[object, Array]:
        """Return each column of the coding by name, as its value for each level."""
        if self._patsy is not None:
            coding = self._patsy
            code = coding.code_without_intercept if reduced else coding.code_with_intercept
            coded = code(list(self._levels))
            return dict(zip(coded.column_suffixes, coded.matrix.T, strict=True))
        matrix = self._contrasts.get_coding_matrix(self._levels, reduced_rank=reduced)
        return {field: column.to_numpy(float) for field, column in matrix.items()}

    def name_format(self, reduced: bool) -> str:
        """Return the template of a column's name, with the factor as `name` and its `field`."""
        if self._patsy is not None:
            return "{name}{field}"
        return str(self._contrasts.get_factor_format(self._levels, reduced_rank=reduced))


def _needs_patsy(given: object) -> bool:
    """Whether the contrasts are in patsy's style, and have no twin in formulaic."""
    if type(given).__module__.startswith("patsy"):
        return getattr(given, "omit", None) is not None
    return hasattr(given, "code_without_intercept")


def _as_contrasts(given: Any, levels: Sequence[object]) -> contrasts.Contrasts:
    """Return formulaic's form of contrasts that are its own, patsy's or a matrix."""
    if type(given).__module__.startswith("patsy"):
        if (name := type(given).__name__) == "ContrastMatrix":
            return contrasts.CustomContrasts(given.matrix)
        given = TRANSFORMS[name](*[value for value in vars(given).values() if value is not None])
    base = getattr(given, "base", None)
    if isinstance(base, int) and base not in levels and -len(levels) <= base < len(levels):
        return contrasts.TreatmentContrasts(levels[base])  # patsy takes it as a position
    return given if isinstance(given, contrasts.Contrasts) else contrasts.CustomContrasts(given)

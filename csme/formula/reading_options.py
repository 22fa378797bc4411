"""The keywords of `mis()` that say how the readings were taken, beside the size of their error."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from csme.exceptions import InputError, OptionError, suggest
from csme.formula.expressions import Expression
from csme.formula.frames import Table

OPTIONS = ("transform", "episodic", "lod", "drift", "adjust")
_OF_REPLICATES = ("episodic", "drift", "adjust")

Power = float | Literal["boxcox"] | None
"""The power of a transform: 0 for the log, "boxcox" if the data choose it, and None for none."""


@dataclass(frozen=True)
class ReadingOptions:
    """What `mis()` says of a variable's readings.

    Attributes
    ----------
    power
        That of the scale on which the error is additive.
    episodic
        Whether a reading is zero on some occasions.
    limits
        The limit of detection of each reading, if there is one.
    drift
        Whether each later reading has a mean of its own.
    covariates
        For each covariate of the occasions, its value at each reading.
    """

    power: Power = None
    episodic: bool = False
    limits: tuple[Expression, ...] = ()
    drift: bool = False
    covariates: tuple[tuple[Expression, ...], ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        return [*self.limits, *(one for covariate in self.covariates for one in covariate)]

    @property
    def has_occasion_effects(self) -> bool:
        return self.drift or bool(self.covariates)

    @property
    def beyond_additive(self) -> list[str]:
        """The keywords by which a reading is no longer the truth plus an error."""
        given = self.episodic, bool(self.limits), self.power is not None
        return [
            k
            for k, is_given in zip(("episodic", "lod", "transform"), given, strict=True)
            if is_given
        ]


def read_options(
    arguments: Mapping[str, ast.expr],
    values_of: Callable[[ast.expr | None], list[Expression]],
    constant: Callable[[ast.expr], Expression],
    column: str,
    readings: int | None,
) -> ReadingOptions:
    """Return the options among the `arguments` of a `mis()` that has so many `readings` a row.

    `values_of` resolves an argument to columns, and `constant` to one value. In long format
    `readings` is None, and each covariate or limit is one column.
    """

    def given(name: str, default: object) -> object:
        node = arguments.get(name)
        return default if node is None else constant(node).evaluate(Table({}, 0))

    episodic, drift = (_switch(given(name, False), name, column) for name in ("episodic", "drift"))
    power = _power(given("transform", "boxcox" if episodic else None), column)
    limits = values_of(arguments.get("lod"))
    covariates = tuple(map(tuple, _lists(arguments.get("adjust"), values_of, constant)))
    if readings is None:
        readings, covariates = 1, tuple((one,) for own in covariates for one in own)
    elif readings < 2:
        for name, is_given in zip(_OF_REPLICATES, (episodic, drift, covariates), strict=True):
            if is_given:
                raise InputError(
                    f"{name}= of {column} compares a row's readings, so it needs replicates=, or "
                    "per= alone."
                )
    if len(limits) not in (0, 1, readings):
        raise InputError(
            f"lod= of {column} has {len(limits)} limits for {readings} reading"
            f"{'s' * (readings > 1)} a row. Give one for them all, or one for each."
        )
    for covariate in covariates:
        if len(covariate) != readings or not all(one.columns for one in covariate):
            raise InputError(
                f"adjust= of {column} needs, for each covariate, a list of {readings} columns: one "
                f"for each reading, as in adjust=[[weekend1, weekend2]]. It got "
                f"[{', '.join(one.label for one in covariate)}]."
            )
    if episodic and limits:
        raise InputError(
            f"{column} cannot have both episodic= and lod=, since no reading would tell a true "
            "zero from an amount below the limit. Give the one that makes most of the zeros."
        )
    if episodic and power is None:
        power = 1.0
    each = limits * readings if len(limits) == 1 else limits
    return ReadingOptions(power, episodic, tuple(each), drift, covariates)


def _switch(value: object, name: str, column: str) -> bool:
    """Return a keyword's value as True or False, and refuse any other."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name}= of {column} must be True or False, not {value!r}.")
    return bool(value)


def _power(transform: object, column: str) -> Power:
    """Return the power that a value of `transform=` stands for."""
    if transform is None:
        return None
    if isinstance(transform, str) and transform in ("log", "boxcox"):
        return 0.0 if transform == "log" else "boxcox"
    if isinstance(transform, bool) or not isinstance(transform, Real):
        raise OptionError(
            f"transform= of {column} must be 'log', 'boxcox' or a power such as 0.5, not "
            f"{transform!r}.{suggest(transform, ('log', 'boxcox'))}"
        )
    if not 0 <= float(transform) < np.inf:
        raise OptionError(
            f"transform= of {column} must be a power of at least 0, not {transform!r}: under a "
            "negative one the readings have no long-run mean. Use 'log'."
        )
    return float(transform)


def _lists(
    argument: ast.expr | None,
    values_of: Callable[[ast.expr | None], list[Expression]],
    constant: Callable[[ast.expr], Expression],
) -> Iterator[Sequence[Expression]]:
    """Yield the columns of each covariate in `adjust=`. A single one needs no outer list."""
    if isinstance(argument, ast.Name):
        with contextlib.suppress(InputError):  # unless it is a column, it holds lists of names
            names = constant(argument).evaluate(Table({}, 0))
            if isinstance(names, list | tuple):
                argument = ast.parse(repr(names), mode="eval").body
    items = argument.elts if isinstance(argument, ast.List | ast.Tuple) else []
    found = [values_of(item) for item in items]
    if any(len(columns) != 1 for columns in found):
        yield from found
    elif columns := values_of(argument):
        yield columns

"""The descriptions that give an error's size: `var=`, `sd=`, `reliability=`, `error_cov=`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from csme.algebra import Array
from csme.estimating.priors import Prior
from csme.exceptions import InputError, UnsupportedError, show, suggest
from csme.formula.flags import Flag, bare_name
from csme.formula.frames import Table
from csme.measurement import outside
from csme.measurement.covariance import (
    Estimated,
    Known,
    PooledEntries,
    Reliability,
    Source,
    Uncertain,
)
from csme.measurement.further_readings import WithReplicates
from csme.measurement.given_priors import read_prior, remark_on_prior
from csme.measurement.outside import ErrorCovariance, ErrorCovLike
from csme.measurement.variables import Pooling, Variable


@dataclass(frozen=True)
class WithVariance(Variable):
    """An error whose `variance` is one number, one for each row, or the median of its prior."""

    variance: Array

    keyword = "var"

    def __post_init__(self) -> None:
        _check_size(self.variance, f"var= of {self.name}")

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        size, prior = _read_size(flag, table)
        if flag.keyword == "sd" and prior is None:
            _check_size(size, f"sd= of {flag.name}")
            size = size**2
        return cls(measured.name, measured.values, size, prior=prior)

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        return [
            Uncertain(v.name, v.prior) if v.prior else Known({(v.name, v.name): v.variance})
            for v in variables
        ]

    @property
    def origin(self) -> str:
        if self.prior is not None:
            return "a distribution"
        return "given" if self.row_variances is None else "given per row (mean)"

    def remarks(self, is_subset: bool) -> Iterator[str]:
        if self.prior is not None:
            yield remark_on_prior("error variance", self.name, self.prior)

    @property
    def row_variances(self) -> Array | None:
        return self.variance if len(self.variance) > 1 else None

    @property
    def is_given_as_zero(self) -> bool:
        return not self.variance.any()


@dataclass(frozen=True)
class WithReliability(Variable):
    """An error whose variance is 1 - `reliability` times that of the measured values."""

    reliability: float

    keyword = "reliability"

    def __post_init__(self) -> None:
        if not 0 < self.reliability <= 1:
            raise InputError(
                f"reliability= of {self.name} must be one number above 0 and at most 1, not "
                f"{show([self.reliability])}."
            )

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        size, prior = _read_size(flag, table)
        if len(size) > 1:
            raise InputError(
                f"reliability= of {flag.name} must be one number, since it is a share of the "
                "variance over all rows. For an error that differs by row, give var= or sd= a "
                "column."
            )
        return cls(measured.name, measured.values, size[0], prior=prior)

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        return [
            Reliability(v.name, v.values, v.prior or v.reliability, v.portion) for v in variables
        ]

    @property
    def origin(self) -> str:
        return self.keyword if self.prior is None else "a distribution"

    def remarks(self, is_subset: bool) -> Iterator[str]:
        if self.prior is not None:
            yield remark_on_prior("reliability", self.name, self.prior)
        if is_subset:
            yield (
                f"The reliability of {self.name} is applied to its variance within subset=. If it "
                "is the whole population's, give var= that population's error variance."
            )


@dataclass(frozen=True)
class WithCovariance(Variable):
    """An error that the model's `error_cov` describes, under this `key`."""

    error_cov: ErrorCovLike = field(default_factory=dict)
    key: str = ""

    keyword = "error_cov"
    is_joint = True

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        """Return the variable without its covariance, which `with_error_cov` fills in."""
        return cls(measured.name, measured.values)

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        given = variables[0].error_cov
        keys, names = [v.key for v in variables], [v.name for v in variables]
        if isinstance(given, ErrorCovariance):
            return [
                Estimated([PooledEntries(outside.pilot_sums(given, keys, names))], outside=True)
            ]
        offered, matrix = outside.as_matrix(given)
        places = [offered.index(key) for key in keys]
        entries = np.ndenumerate(matrix[places][:, places])
        return [Known({(names[j], names[k]): np.array([value]) for (j, k), value in entries})]

    @property
    def origin(self) -> str:
        given = self.error_cov
        return f"pilot, n={given.nobs}" if isinstance(given, ErrorCovariance) else "given"

    @property
    def pilot_readings(self) -> Array | None:
        given = self.error_cov
        return (
            outside.pilot_data(given)[0][self.key] if isinstance(given, ErrorCovariance) else None
        )


def _read_size(flag: Flag, table: Table) -> tuple[Array, Prior | None]:
    """Return the keyword's numbers; or the median of its distribution, and that prior."""
    (value,) = flag.details
    if prior := read_prior(value, flag.keyword, flag.what):
        return np.array([prior.median]), prior
    return value.finite_numbers(table, f"{value.label} in {flag.what}"), None


def _check_size(size: Array, what: str) -> None:
    """Refuse variances or standard deviations that are missing or negative."""
    if np.isnan(size).any():
        where = f" in {np.isnan(size).sum()} rows" if len(size) > 1 else ""
        raise InputError(f"{what} is missing{where}. Every row needs its error's size.")
    if (size < 0).any():
        raise InputError(f"{what} is negative ({show(size[size < 0])}); it must be at least 0.")


@dataclass(frozen=True)
class WithAssumedVariance(WithReplicates):
    """Replicates that cannot be averaged, with the `variance` that one is assumed to have."""

    variance: Array

    @property
    def assumed(self) -> Variable:
        return WithVariance(self.name, self.values, self.variance)


def with_size(variable: Variable, keyword: str, size: float | Array) -> Variable:
    """Return the same values with an assumed "var" or "reliability"."""
    name, values, variance = variable.name, variable.values, np.array(size, float, ndmin=1)
    kept: dict[str, Any] = {"effects": variable.effects, "is_additive": variable.is_additive}
    kept["portion"] = variable.portion
    if variable.is_replicated and not variable.is_additive:
        if keyword == WithReliability.keyword:
            raise UnsupportedError(
                f"The replicates of {name} have no mean whose reliability could be varied. Give "
                "var=, the error variance of one reading on the scale of any transform=."
            )
        return WithAssumedVariance(name, values, variable.readings, variance, **kept)
    if keyword == WithReliability.keyword:
        return WithReliability(name, values, float(size), **kept)
    return WithVariance(name, values, variance, **kept)


def names_in(error_cov: ErrorCovLike | None) -> Sequence[str]:
    """Return the names of the variables that a model's `error_cov=` describes."""
    return [] if error_cov is None else outside.as_matrix(error_cov)[0]


def with_error_cov(
    variables: Sequence[Variable], error_cov: ErrorCovLike | None, exact: Iterable[str]
) -> list[Variable]:
    """Return the variables, of which those without a keyword have their entry of `error_cov`."""
    keys = names_in(error_cov)
    offered, matched = {bare_name(key): key for key in keys}, {}
    for variable in variables:
        name, key = variable.name, offered.get(bare_name(variable.name))
        if isinstance(variable, WithCovariance):
            if key is None or error_cov is None:
                raise InputError(
                    f"The error of {name} has no size. Give mis() a keyword such as var=, or name "
                    f"{name!r} in error_cov=.{suggest(name, map(str, keys))}"
                )
            matched[name] = replace(variable, error_cov=error_cov, key=key)
        elif key is not None:
            raise InputError(
                f"The error of {name} is described both in mis() and in error_cov=. Give one."
            )
    for name in exact:
        if bare_name(name) in offered:
            raise InputError(
                f"error_cov names {name}, but the formula does not flag it: mis({name})."
            )
    if keys and not matched:
        raise InputError("error_cov names no variable that the formula flags with mis().")
    return [matched.get(variable.name, variable) for variable in variables]

"""The descriptions that name other columns: replicates, true values, biomarkers, instruments."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.exceptions import InputError
from csme.formula.expressions import Expression
from csme.formula.factors import Factor, column_of_coding
from csme.formula.flags import Flag, readings_of
from csme.formula.frames import Table
from csme.formula.levels import Levels
from csme.measurement import pooled
from csme.measurement.covariance import Estimated, PooledEntries, Source
from csme.measurement.occasions import OccasionEffects, Occasions
from csme.measurement.pooled import Pooled
from csme.measurement.variables import Pooling, Variable, mean_of_known

_FEWEST_FOR_ID, _SAMPLE = 10, 2_000


@dataclass(frozen=True)
class WithReplicates(Variable):
    """A classical error whose size shows in the spread of each row's readings on `occasions`."""

    occasions: Array

    keyword = "replicates"
    is_joint = True

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        first = [] if flag.is_long else [measured.values]
        for replicate in () if flag.is_long else flag.details:
            _check_is_no_id(flag, measured.values, replicate, table)
        occasions = np.array([*first, *_columns(flag, table)])
        return cls(measured.name, mean_of_known(occasions), occasions, by=measured.by)

    def adjusted(self, occasions: Occasions, stack: Stack) -> WithReplicates:
        """Return the variable less the effects of its occasions, under the stack's weights."""
        effects = OccasionEffects(self.name, occasions, self.occasions, stack)
        readings = effects.adjusted
        return replace(self, values=mean_of_known(readings), occasions=readings, effects=effects)

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        sums, shares = pooled.from_replicates({v.name: v.occasions for v in variables})
        parts = _parts(sums, None if pooling.single else shares, variables, variables)
        return [Estimated(parts)]

    @property
    def origin(self) -> str:
        return f"replicates, n={self.count(self.measurements > 1)}"

    @property
    def readings(self) -> Array:
        return self.occasions


@dataclass(frozen=True)
class WithReference(Variable):
    """An error of any kind, beside `unbiased` readings in some rows, (occasions, rows)."""

    unbiased: Array

    has_reference = True

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        """Read the references, which are all missing here if another study holds them."""
        unbiased = [measured.reference] if flag.external else _columns(flag, table)
        return cls(measured.name, measured.values, np.array(unbiased), by=measured.by)

    @property
    def origin(self) -> str:
        return f"{self.keyword}, n={self.count(~np.isnan(self.reference))}"

    @cached_property
    def reference(self) -> Array:
        return self.unbiased[0] if self.repeats is None else mean_of_known(self.unbiased)

    @property
    def repeats(self) -> Array | None:
        return self.unbiased if len(self.unbiased) > 1 else None


@dataclass(frozen=True)
class WithTrueValues(WithReference):
    """An error beside true values, which can also give the size of a classical error."""

    keyword = "validation"
    has_true_values = True

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        if not pooling.takes_references:
            return []
        there = [v if pooling.external is None else pooling.external[v.name] for v in variables]
        errors = {v.name: v.values - v.reference for v in there}
        sums = pooled.from_differences(errors, pooling.weights)
        parts = _parts(sums, None, variables, there)
        return [Estimated(parts, outside=pooling.external is not None)]


@dataclass(frozen=True)
class WithBiomarker(WithReference):
    """An error beside a reference with an error of its own, which serves a calibration alone."""

    keyword = "biomarker"
    has_size = False


@dataclass(frozen=True)
class WithInstruments(Variable):
    """An error of unknown size that is unrelated to some `columns`, which predict the truth."""

    columns: Mapping[str, Array]

    keyword = "instrument"
    has_size = False

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        columns = dict(pair for detail in flag.details for pair in _instrument(detail, table))
        return cls(measured.name, measured.values, columns)

    @property
    def instruments(self) -> Mapping[str, Array]:
        return self.columns


def _columns(flag: Flag, table: Table) -> list[Array]:
    """Return the readings that the flag's keyword names, with gaps as NaN."""
    return [readings_of(one, table, f"{one.label} in {flag.what}") for one in flag.details]


def _check_is_no_id(flag: Flag, first: Array, replicate: Expression, table: Table) -> None:
    """Refuse a replicate that is an id: one which repeats, and is unlike the first reading."""
    if replicate.column is None or table.rows < _FEWEST_FOR_ID:
        return
    column, readings = pd.Series(table.columns[replicate.column][:_SAMPLE]), first[:_SAMPLE]
    if column.hasnans or column.dtype.kind in "bmM":
        return
    if (numbers := pd.to_numeric(column.astype(object), errors="coerce")).notna().any():
        if (numbers % 1).any() or numbers.hasnans or numbers.nunique() < 5:
            return
        quartiles = np.nanquantile(readings, [0.25, 0.75])
        is_far = (numbers - readings).abs().median() > 3 * (quartiles[1] - quartiles[0]) > 0
        if not (is_far and abs(numbers.rank().corr(pd.Series(readings).rank())) < 0.3):
            return
    if pd.Series(table.columns[replicate.column]).nunique() < 0.9 * table.rows:
        raise InputError(
            f"{replicate.label} in {flag.what} looks like an id, and not like a measurement. If "
            f"each row is one reading, write mis({flag.name}, per={replicate.label})."
        )


def _instrument(expression: Expression, table: Table) -> list[tuple[str, Array]]:
    """Return an instrument's columns by name: of a category, each level's but the first."""
    factor = Factor(expression, table)
    if factor.undefined().any():
        raise InputError(f"The instrument {factor.label} is not a number in some rows.")
    if not 0 < factor.width(factor.levels is not None) <= limits.COLUMNS:
        raise InputError(f"The instrument {factor.label} has one level, or too many. Recode it.")
    parts = factor.parts(reduced=True)
    return [(name, column_of_coding(factor.values, part)) for name, part in parts]


def _parts(
    sums: Pooled,
    shares: Array | None,
    variables: Sequence[Variable],
    on_rows_of_sums: Sequence[Variable],
) -> list[PooledEntries]:
    """Return the entries of a pooled covariance, grouped by the levels on which they depend.

    The `variables` are on the rows of the fit, and `on_rows_of_sums` are the same ones in whichever
    study gave the `sums`.
    """
    if portions := {v.name: v.portion for v in on_rows_of_sums if v.portion is not None}:
        whole = np.ones(sums.products.shape[1])
        once = np.array([portions[a] if {a, b} <= {*portions} else whole for a, b in sums.entries])
        sums = replace(sums, products=sums.products * once, freedom=sums.freedom * once)
    alike: dict[str | None, list[int]] = {}
    for position, entry in enumerate(sums.entries):
        by = _levels_of(entry, variables)
        alike.setdefault(None if by is None else by.name, []).append(position)
    parts = []
    for positions in alike.values():
        entry = sums.entries[positions[0]]
        here, there = _levels_of(entry, variables), _levels_of(entry, on_rows_of_sums)
        there = there.among(here.labels) if here and there else None
        own = None if shares is None else shares[positions]
        parts.append(PooledEntries(sums.only(positions, there), own, here))
    return parts


def _levels_of(entry: tuple[str, str], variables: Sequence[Variable]) -> Levels | None:
    """Return the levels on which an entry of the covariance depends: those of either variance."""
    found = [v.by for v in variables if v.name in entry and v.by is not None]
    return functools.reduce(Levels.crossed, found) if found else None

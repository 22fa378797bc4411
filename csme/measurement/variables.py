"""What every description of a continuous error has in common."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.priors import Prior
from csme.formula.flags import Flag
from csme.formula.frames import Table
from csme.formula.levels import Levels
from csme.measurement.covariance import Source
from csme.measurement.occasions import OccasionEffects


class Pooling(NamedTuple):
    """The way to pool an error's size over the rows that show it.

    Attributes
    ----------
    single
        Whether the size of a single reading is wanted, and not that of a row's mean.
    takes_references
        Whether true values serve to give the size of a classical error.
    external, weights
        The variables as a validation study saw them, if there is one; and its rows' weights.
    """

    single: bool
    takes_references: bool
    external: Mapping[str, Variable] | None
    weights: Array | None


@dataclass(frozen=True)
class Variable:
    """The measured `values` of a variable. Each subclass is one description of their error.

    The error's size may differ `by` some levels, or have a `prior`. Any `effects` of the occasions
    have been taken off the values. Unless it `is_additive`, a reading is not the truth plus an
    error. Where several rows have the same measurement, it counts once by their `portion`. The
    other members here are those of a variable of which nothing more is known.
    """

    name: str
    values: Array
    by: Levels | None = field(default=None, kw_only=True)
    prior: Prior | None = field(default=None, kw_only=True)
    effects: OccasionEffects | None = field(default=None, kw_only=True)
    is_additive: bool = field(default=True, kw_only=True)
    portion: Array | None = field(default=None, kw_only=True)

    keyword: ClassVar[str]
    has_reference: ClassVar[bool] = False
    """Whether some rows have an unbiased measurement."""
    has_true_values: ClassVar[bool] = False
    """Whether that is the truth itself."""
    has_size: ClassVar[bool] = True
    """Whether the description gives the variance of a classical error."""
    is_joint: ClassVar[bool] = False
    """Whether it gives the covariances with other errors that are described alike."""

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        """Return the `measured` variable with what the flag's keyword says of it on these rows."""
        raise NotImplementedError

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        """Return what supplies the error covariance of all variables that are described so."""
        return []

    @property
    def origin(self) -> str:
        """The source of the error's size, in the words of a summary."""
        return self.keyword

    def count(self, mask: Array) -> int:
        """Return the number of measurements in some rows, of which a shared one counts once."""
        return round(np.sum(weigh(mask, self.portion)))

    def remarks(self, is_subset: bool) -> Iterator[str]:
        """Yield a summary's notes on the description. `is_subset` if some rows were left out."""
        if self.by is not None:
            yield (
                f"The error of {self.name} has a size for each level of {self.by.name}. The table "
                "shows their mean, and `nuisance` each."
            )
        if self.effects is not None:
            yield (
                f"The readings of {self.name} are adjusted for "
                f"{', '.join(self.effects.occasions.labels)}. `nuisance` has those effects."
            )

    @property
    def readings(self) -> Array:
        """The measurements of which `values` are the mean, (occasions, rows), with gaps as NaN."""
        return self.values[None]

    @property
    def pilot_readings(self) -> Array | None:
        """The readings of a pilot study, (occasions, rows), if one gives the error's size."""
        return None

    @property
    def reference(self) -> Array:
        """The unbiased measurement, NaN where there is none."""
        return np.full(len(self.values), np.nan)

    @property
    def repeats(self) -> Array | None:
        """The readings of which the reference is the mean, (occasions, rows), if it has several."""
        return None

    @property
    def instruments(self) -> Mapping[str, Array]:
        return {}

    @property
    def row_variances(self) -> Array | None:
        """The error variance of each row, if those were given."""
        return None

    @property
    def assumed(self) -> Variable | None:
        """The description whose size overrules the one that the readings show, if there is one."""
        return None

    @property
    def is_given_as_zero(self) -> bool:
        return False

    @property
    def is_the_truth(self) -> bool:
        """Whether its values are taken as true: an additive error is given as zero."""
        return self.is_additive and self.is_given_as_zero

    @property
    def is_replicated(self) -> bool:
        return len(self.readings) > 1

    @property
    def has_biomarker(self) -> bool:
        """Whether its reference has an error of its own."""
        return self.has_reference and not self.has_true_values

    @property
    def is_predicted(self) -> bool:
        """Whether other variables can predict its true value, whatever the size of its error."""
        return self.has_reference or bool(self.instruments)

    @cached_property
    def measurements(self) -> Array:
        """The number of readings in each row."""
        return np.sum(~np.isnan(self.readings), axis=0)

    @property
    def size_columns(self) -> Array:
        """The (columns, rows) that set the size of a row's error; none if it is one for all."""
        columns = [] if self.by is None else list(self.by.indicators[1:])
        if self.is_replicated:
            columns.append(1 / self.measurements)
        if self.row_variances is not None:
            columns.append(self.row_variances)
        return np.reshape([column for column in columns if np.ptp(column)], (-1, len(self.values)))


def mean_of_known(measurements: Array) -> Array:
    """Return each row's mean of (occasions, rows) without its gaps; NaN if it has no reading."""
    with np.errstate(invalid="ignore"):
        return np.nansum(measurements, axis=0) / np.sum(~np.isnan(measurements), axis=0)


def variance_within(measurements: Array) -> float:
    """Return the pooled variance of (occasions, rows) about their rows' means."""
    freedom = np.maximum(np.sum(~np.isnan(measurements), axis=0) - 1, 0).sum()
    return float(np.nansum((measurements - mean_of_known(measurements)) ** 2) / freedom)


def known_first(measurements: Array) -> Array:
    """Return (occasions, rows) with each row's readings moved up over its gaps."""
    order = np.argsort(np.isnan(measurements), axis=0, kind="stable")
    return np.take_along_axis(measurements, order, axis=0)

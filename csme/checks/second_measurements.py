"""The rows that show something of an error, in whichever study they lie."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Adjustment, Sampling
from csme.measurement.variables import Variable, known_first, mean_of_known
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification


@dataclass(frozen=True)
class ObservedRows:
    """The rows that show a variable's error, by position in the main or an `external` study."""

    variable: Variable
    rows: Array
    external: bool
    sampling: Sampling


@dataclass(frozen=True)
class Errors(ObservedRows):
    """The `readings` of a variable, as (occasions, rows), in rows that show its error.

    With a `truth` there is one occasion. `levels` are the codes of `by=`.
    """

    readings: Array
    truth: Array | None = None
    levels: Array | None = None

    @cached_property
    def level(self) -> Array:
        """The mean reading, or the truth. A normal error of one size is independent of it."""
        return mean_of_known(self.readings) if self.truth is None else self.truth

    @cached_property
    def squares(self) -> Array:
        """The sum of each row's squared deviations from its level."""
        return np.nansum((self.readings - self.level) ** 2, axis=0)

    @cached_property
    def freedom(self) -> Array:
        """The degrees of freedom of each row's squares."""
        return np.sum(~np.isnan(self.readings), axis=0) - float(self.truth is None)

    @cached_property
    def variance(self) -> Array:
        """The error variance of one reading in each row, pooled within its level of `by=`."""
        if (levels := self.levels) is None:
            pooled = self.sampling.mean(self.squares) / self.sampling.mean(self.freedom)
            return np.full(len(self.rows), pooled)
        squares, freedom = (
            np.bincount(levels, values * self.sampling.shares)[levels]
            for values in (self.squares, self.freedom)
        )
        return squares / freedom

    @cached_property
    def ratios(self) -> Array:
        """The ratio of each row's own estimate of the error variance to the pooled one."""
        return self.squares / (self.freedom * self.variance)

    @cached_property
    def contrasts(self) -> tuple[Array, Array]:
        """The differences, scaled to the variance of one error, and the place of each in `rows`."""
        if self.truth is not None:
            return self.readings[0] - self.truth, np.arange(len(self.rows))
        steps = np.diff(known_first(self.readings), axis=0) / np.sqrt(2)
        return steps[~np.isnan(steps)], np.nonzero(~np.isnan(steps))[1]


def two_values(values: Array) -> tuple[float, float] | None:
    """Return the lesser and the greater value if there are just two, and otherwise None."""
    least, greatest = values.min(), values.max()
    has_two = least < greatest and ((values == least) | (values == greatest)).all()
    return (float(least), float(greatest)) if has_two else None


def observed_errors(spec: Specification, sampling: Sampling) -> Iterator[Errors]:
    """Yield the errors of each variable with replicates, true values or a pilot study."""
    measurement = spec.measurement
    for variable in measurement.variables:
        if variable.is_replicated:
            rows = np.flatnonzero((variable.measurements > 1) & _counts(variable))
            place = variable, rows, False, sampling.take(rows)
            levels = None if variable.by is None else variable.by.codes[rows]
            yield Errors(*place, variable.readings[:, rows], None, levels)
        elif variable.has_true_values:
            validated = measurement.with_reference(variable)
            subset = _subset(spec, variable, sampling, _counts(validated))
            levels = None if validated.by is None else validated.by.codes[subset.rows]
            readings, truth = validated.values[None, subset.rows], validated.reference[subset.rows]
            yield Errors(**vars(subset), readings=readings, truth=truth, levels=levels)
        elif (pilot := variable.pilot_readings) is not None:
            rows = np.flatnonzero(np.sum(~np.isnan(pilot), axis=0) > 1)
            yield Errors(variable, rows, True, Sampling(len(rows)), pilot[:, rows])


@dataclass(frozen=True)
class References(ObservedRows):
    """The `reference` and `measured` values of a variable, and its biomarker's `repeats`.

    `covariates` leave out the intercept, and `exposures` are all the measured ones. An external
    study of the outcome may lack some of either. `curves` are a calibration's further columns.
    """

    reference: Array
    measured: Array
    repeats: Array | None
    covariates: Array
    exposures: Array
    curves: Array

    @cached_property
    def given_covariates(self) -> Adjustment:
        return Adjustment(self.sampling, self.covariates)

    @cached_property
    def given_measured(self) -> Adjustment:
        """The regression on all that a calibration conditions on."""
        return self.given_covariates.beside(self.exposures, self.curves)


def observed_references(
    spec: Specification, sampling: Sampling, covariates: Covariates
) -> Iterator[References]:
    """Yield the subset of each variable with true values or a biomarker."""
    measurement = spec.measurement
    exact = covariates.values[1:]
    if covariates.outside is not None:
        exact = covariates.outside[~np.isnan(covariates.outside[:, 0])][1:]
    exposures = [
        measurement.with_reference(variable).values
        for variable in measurement.exposures
        if measurement.validated is None or variable.name in measurement.validated
    ]
    curves = spec.curves.there.values()
    for variable in measurement.variables:
        if variable.has_reference:
            validated, subset = (
                measurement.with_reference(variable),
                _subset(spec, variable, sampling),
            )
            rows = subset.rows
            yield References(
                **vars(subset),
                reference=validated.reference[rows],
                measured=validated.values[rows],
                repeats=None if validated.repeats is None else validated.repeats[:, rows],
                covariates=exact.take(rows, axis=1),
                exposures=np.reshape([v[rows] for v in exposures], (len(exposures), len(rows))),
                curves=np.reshape([v[rows] for v in curves], (len(curves), len(rows))),
            )


def _counts(variable: Variable) -> Array | bool:
    """Return a mask with one of the rows that have the same measurement, and all other rows."""
    return True if variable.portion is None else variable.portion > 0


def _subset(
    spec: Specification, variable: Variable, sampling: Sampling, among: Array | bool = True
) -> ObservedRows:
    """Return the rows `among` some that have the reference, under any validation weights."""
    measurement, study = spec.measurement, spec.validation_study
    if study is not None:
        sampling = Sampling(study.table.rows)
    rows = np.flatnonzero(~np.isnan(measurement.with_reference(variable).reference) & among)
    sampling = sampling.weighted(measurement.validation_weights).take(rows)
    return ObservedRows(variable, rows, study is not None, sampling)

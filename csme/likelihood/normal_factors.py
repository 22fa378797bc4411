"""The normal factors of a row's density given its case: of each axis, and of the readings seen.

Their slopes need only the first two moments of the axes given all of the row (Fisher's identity).
Arrays end in (cases, rows).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import total
from csme.likelihood.unknowns import (
    TrueNumber,
    Unknowns,
    correlation_key,
    key,
    reading_slope_key,
    slope_key,
    tail_key,
    values_of,
)
from csme.truth import error_tails, shape
from csme.truth import parameters as part
from csme.truth.density import components_of
from csme.truth.parameters import Values
from csme.truth.shape import Components

Slopes = Iterator[tuple[str, Array]]
"""Parts of each row's slopes in some values, by name. Those of one name add up."""


def offset_key(owner: str, occasion: int) -> str:
    """Return the name of one reading's offset, which stands for all values that move it."""
    return key(owner, f"offset {occasion}")


class AxisMoments(NamedTuple):
    """Each case's `chance` given all of the row, and the `mean` and `cov` of the axes in it."""

    chance: Array
    mean: Array
    cov: Array


def times(matrix: Array, vector: Array) -> Array:
    """Return the products of matrices and vectors, whose further axes come last."""
    return total(matrix[:, k] * own for k, own in enumerate(vector))


class FactorSlopes(NamedTuple):
    """A factor's slopes in its offsets, its covariance and, on request, each of its loadings."""

    offsets: Array
    cov: Array
    loading: Callable[[int, int], Array]


class AxisFactor(NamedTuple):
    """The density of `offsets` - `loadings` T, which is normal with mean 0 and this `precision`.

    Its log is `log_scale` at zero. `chain` turns its slopes into those in the model's values.
    """

    offsets: Array
    loadings: Array
    precision: Array
    log_scale: Array
    chain: Callable[[FactorSlopes, AxisMoments], Slopes]

    def residuals(self, point: Array) -> Array:
        return self.offsets - times(self.loadings[..., None, None], point)

    def at(self, point: Array) -> tuple[Array, Array]:
        """Return its log at a point on the axes, and the gradient there."""
        residuals = self.residuals(point)
        pulls = times(self.precision, residuals)
        log = self.log_scale - total(pulls * residuals) / 2
        return log, times(self.loadings.T[..., None, None], pulls)

    @property
    def curvature(self) -> Array:
        """Minus the Hessian of its log, L' P L."""
        return _between(self.loadings.T[..., None, None], self.precision)

    def slopes(self, moments: AxisMoments) -> Slopes:
        chance, pulls = moments.chance, times(self.precision, self.residuals(moments.mean))
        spread = times(self.precision[:, :, None], self.loadings[..., None, None])
        of_cov = pulls[:, None] * pulls + _between(spread, moments.cov) - self.precision

        def loading(row: int, axis: int) -> Array:
            own = pulls[row] * moments.mean[axis] - total(spread[row] * moments.cov[axis])
            return np.asarray((chance * own).sum(axis=0))

        return self.chain(FactorSlopes(-chance * pulls, chance / 2 * of_cov, loading), moments)


def _between(outer: Array, inner: Array) -> Array:
    """Return the products A B A' of some `outer` matrices A and symmetric `inner` ones."""
    half = times(outer[:, :, None], inner)
    return times(half[:, :, None], outer.swapaxes(0, 1))


def by_choice(codes: Array, count: int, values: Array) -> Array:
    """Return the sums of (cases, rows) over the cases with each code of a discrete choice."""
    return np.eye(count)[:, codes] @ values


def of_truth(unknowns: Unknowns, values: Values, axis: str) -> AxisFactor:
    """Return the factor of one axis: T = mean + sd e + slopes in the earlier ones, about theirs."""
    own, axes, codes = values_of(axis, values), unknowns.axes, unknowns.cases[axis]
    components, sd = components_of(own), np.exp(own[part.SPREAD])
    log_shares, means, sds = (one[codes] for one in components)
    loadings = np.array([-values.get(slope_key(axis, one), np.zeros(1)).item() for one in axes])
    loadings[axes.index(axis)] = 1
    centres = [values[key(one, part.MEAN)] for one in axes]
    levels = {
        slope_key(axis, name): (unknowns.cases[category.name] == code)[:, None]
        for category in unknowns.categories
        for code, name in enumerate(category.indicators, 1)
        if slope_key(axis, name) in values
    }
    offset = total([sd * means, *map(np.multiply, loadings, centres)])
    offset = total([offset, *(values[name] * is_level for name, is_level in levels.items())])
    variance = (sd * sds) ** 2

    def chain(slopes: FactorSlopes, moments: AxisMoments) -> Slopes:
        of_offset, of_log_sd = slopes.offsets[0], 2 * variance * slopes.cov[0, 0]
        of_mean = of_offset.sum(axis=0)
        yield key(axis, part.SPREAD), (of_offset * sd * means + of_log_sd).sum(axis=0)
        for position, other in enumerate(axes):
            yield key(other, part.MEAN), loadings[position] * of_mean
            if (name := slope_key(axis, other)) in values:
                yield name, -(of_mean * centres[position] + slopes.loading(0, position))
        for name, is_level in levels.items():
            yield name, (of_offset * is_level).sum(axis=0)
        if part.SHAPE in own:
            each = moments.chance, sd * of_offset, of_log_sd / sds
            summed = Components(*(by_choice(codes, len(components.sds), one) for one in each))
            yield key(axis, part.SHAPE), shape.in_parameters(own[part.SHAPE], summed)

    log_scale = log_shares - np.log(2 * np.pi * variance) / 2
    return AxisFactor(offset[None], loadings[None], 1 / variance[None, None], log_scale, chain)


class OneReading(NamedTuple):
    """One `occasion` of a number, whose `offset` is `loadings` T plus an error of this `sd`.

    It counts as a normal factor in the rows in which it `is_noisy`. `log_chance` is that of the
    case's choice among the error's normals.
    """

    number: TrueNumber
    occasion: int
    offset: Array
    loadings: Array
    sd: Array
    is_noisy: Array
    log_chance: Array | float = 0.0

    @classmethod
    def every(cls, unknowns: Unknowns, values: Values, number: TrueNumber) -> list[OneReading]:
        """Return all of a number's readings, and then its references."""
        name, readings, own = number.name, number.readings, values_of(number.name, values)
        offsets = readings.scale_at(own).of_prepared(readings.prepared).copy()
        offsets[: readings.own] -= own.get(part.BIAS, 0.0)
        if part.OCCASIONS in own:
            offsets[: readings.own] -= readings.occasions.shifts(own[part.OCCASIONS])
        itself = 1.0 * (np.array(unknowns.axes) == name)
        slopes = np.array(
            [
                values.get(reading_slope_key(name, axis), default).item()
                for axis, default in zip(unknowns.axes, itself, strict=True)
            ]
        )
        is_noisy, found = readings.seen & ~number.exact_readings(values), []
        for j, offset in enumerate(offsets):
            if j >= readings.own:
                sd = own.get(part.REFERENCE_ERROR, np.zeros((1, 1)))
                found.append(cls(number, j, offset, itself, sd, is_noisy[j]))
            elif part.TAILS in own:
                codes = unknowns.cases[tail_key(name, j)]
                log_shares, _, sds = (one[codes] for one in error_tails.normals_of_error(own))
                sd = own[part.ERROR] * sds
                found.append(cls(number, j, offset, slopes, sd, is_noisy[j], log_shares))
            else:
                found.append(cls(number, j, offset, slopes, own[part.ERROR], is_noisy[j]))
        return found

    def chain(
        self,
        unknowns: Unknowns,
        values: Values,
        of_offset: Array,
        of_log_sd: Array,
        of_loading: Callable[[int], Array],
        chance: Array,
    ) -> Slopes:
        """Yield the slopes in the values, from those in its own parts; `chance` is each case's."""
        name, is_reference = self.number.name, self.occasion >= self.number.readings.own
        yield offset_key(name, self.occasion), of_offset.sum(axis=0)
        size = key(name, part.REFERENCE_ERROR if is_reference else part.ERROR)
        yield size, of_log_sd.sum(axis=0) / np.where(values[size] == 0, 1, values[size])
        if is_reference:
            return
        for position, axis in enumerate(unknowns.axes):
            if reading_slope_key(name, axis) in values:
                yield reading_slope_key(name, axis), of_loading(position)
        if (tails := key(name, part.TAILS)) in values:
            codes = unknowns.cases[tail_key(name, self.occasion)]
            sds = error_tails.normals_of_error(values_of(name, values)).sds
            of_log_shares, of_log_sds = (by_choice(codes, 2, one) for one in (chance, of_log_sd))
            yield tails, error_tails.in_tails(values[tails], of_log_shares, of_log_sds / sds)


def of_readings(
    unknowns: Unknowns, values: Values, readings: Sequence[OneReading]
) -> Iterator[AxisFactor]:
    """Yield the readings' factors. Those of one occasion share one, if their errors correlate."""
    names = [number.name for number in unknowns.numbers]
    pairs = [pair for pair in itertools.combinations(names, 2) if correlation_key(*pair) in values]
    together: dict[tuple[int, str], list[OneReading]] = {}
    for reading in readings:
        number = reading.number
        is_own = reading.occasion < number.readings.own
        if is_own or key(number.name, part.REFERENCE_ERROR) in values:
            is_joint = is_own and any(number.name in pair for pair in pairs)
            place = reading.occasion, "" if is_joint else number.name
            together.setdefault(place, []).append(reading)
    return (_of_errors(unknowns, values, own) for own in together.values())


def _of_errors(unknowns: Unknowns, values: Values, readings: Sequence[OneReading]) -> AxisFactor:
    """Return the factor of some readings whose errors are jointly normal."""
    is_noisy = np.array([reading.is_noisy for reading in readings])[:, None]
    sds = np.where(is_noisy, np.array(np.broadcast_arrays(*(own.sd for own in readings))), 1)
    correlations, names = np.eye(len(readings)), {}
    for j, k in itertools.combinations(range(len(readings)), 2):
        if (name := correlation_key(readings[j].number.name, readings[k].number.name)) in values:
            names[name], correlations[j, k] = (j, k), values[name].item()
            correlations[k, j] = correlations[j, k]
    inverse, log_determinant = _among_those_seen(correlations, is_noisy[:, 0])
    cov = correlations[..., None, None] * sds[:, None] * sds
    logs = is_noisy * np.log(2 * np.pi * sds**2)
    log_scale = sum(own.log_chance for own in readings) - (total(logs) + log_determinant) / 2

    def chain(slopes: FactorSlopes, moments: AxisMoments) -> Slopes:
        for name, (j, k) in names.items():
            yield name, 2 * (slopes.cov[j, k] * sds[j] * sds[k]).sum(axis=0)
        for j, reading in enumerate(readings):
            of_log_sd = 2 * total(slopes.cov[j] * cov[j])
            of_loading = partial(slopes.loading, j)
            yield from reading.chain(
                unknowns, values, slopes.offsets[j], of_log_sd, of_loading, moments.chance
            )

    offsets = np.array([reading.offset for reading in readings])[:, None]
    loadings = np.array([reading.loadings for reading in readings])
    precision = inverse[:, :, None] / (sds[:, None] * sds)
    return AxisFactor(offsets, loadings, precision, log_scale, chain)


def _among_those_seen(correlations: Array, is_seen: Array) -> tuple[Array, Array | float]:
    """Return each row's inverse and log determinant of the correlations among its readings."""
    if len(correlations) == 1:
        return is_seen[None], 0.0
    patterns = np.array([*itertools.product([0, 1], repeat=len(correlations))])
    masks = patterns[:, None] * patterns[:, :, None]
    matrices = np.where(masks, correlations, np.eye(len(correlations)))
    if not np.linalg.eigvalsh(correlations)[0] > 0:
        return np.full((*correlations.shape, 1), np.nan), np.nan
    codes = 2 ** np.arange(len(correlations))[::-1] @ is_seen
    inverses = np.moveaxis(np.linalg.inv(matrices) * masks, 0, -1)
    return inverses[..., codes], np.linalg.slogdet(matrices)[1][codes]

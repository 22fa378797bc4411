"""The joint density of a row's true values and its readings, at some nodes, and its slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.optional import total
from csme.families.links import expit
from csme.likelihood import normal_factors
from csme.likelihood.normal_factors import AxisMoments, OneReading, Slopes, by_choice, offset_key
from csme.likelihood.quadrature import Breaks, Nodes, place_nodes
from csme.likelihood.unknowns import (
    LABEL_CHANCES,
    TrueCategory,
    TrueNumber,
    Unknowns,
    key,
    values_of,
)
from csme.truth import parameters as part
from csme.truth.episodes import chance_of_occasion
from csme.truth.parameters import Values

# A limit without an error is blurred by this share of the truth's sd, so that it has a slope.
_BLUR = 1e-3
_ABOUT_A_LIMIT = (-4.0, 0.0, 4.0)  # in sds of the error
_NEWTON_STEPS = 6


def log_odds_key(indicator: str) -> str:
    """Return the name of the log odds of a true level against the first."""
    return key(indicator, "log odds")


class OtherFactor(NamedTuple):
    """The `log` of a factor that is not normal, and its `slopes` given the nodes' chances."""

    log: Array
    slopes: Callable[[Array], Slopes]


class RowDensity:
    """The density of some rows that are `alike`, at these values of the model."""

    def __init__(self, unknowns: Unknowns, values: Values) -> None:
        self.unknowns, self.values = unknowns, values
        self.readings = [
            reading
            for number in unknowns.numbers
            for reading in OneReading.every(unknowns, values, number)
        ]
        self.factors = [normal_factors.of_truth(unknowns, values, axis) for axis in unknowns.axes]
        self.factors += normal_factors.of_readings(unknowns, values, self.readings)

    @cached_property
    def known(self) -> dict[str, OneReading]:
        """By axis, the reading that is the truth itself, if these rows have one."""
        return {
            own.number.name: own
            for own in self.readings
            if own.number.readings.seen[own.occasion, 0] and not own.is_noisy[0]
        }

    def _normal_at(self, point: Array) -> tuple[Array, Array, Array]:
        """Return the log of all normal factors at a point, its gradient, and minus its Hessian."""
        if not self.factors:
            return np.zeros(self.unknowns.shape), point, point[None]
        logs, gradients = zip(*(factor.at(point) for factor in self.factors), strict=True)
        return total(logs), total(gradients), total(factor.curvature for factor in self.factors)

    def nodes(self, order: int, units: Values | None) -> Nodes:
        """Return nodes of this `order`. With `units` they heed the formula's breaks too."""
        axes, start = self.unknowns.axes, np.empty((len(self.unknowns.axes), *self.unknowns.shape))
        breaks: dict[int, Breaks] = {}
        for number in self.unknowns.numbers:
            for axis in number.axes:
                position = axes.index(axis)
                start[position] = self.values[key(axis, part.MEAN)]
                if axis in self.known:
                    start[position] = self.known[axis].offset
                elif axis == number.name:
                    breaks[position] = partial(self._breaks, number, units)
                else:
                    breaks[position] = lambda earlier: ()
        return place_nodes(start, *self._normal_at(start)[1:], breaks, self.unknowns.orders(order))

    def _breaks(
        self, number: TrueNumber, units: Values | None, earlier: Mapping[int, Array]
    ) -> list[Array]:
        """Return the T at which a number's formula breaks, and some about its lowest limit."""
        axes = {self.unknowns.axes[position]: own for position, own in earlier.items()}
        found = [_where_true_is(x, number, units, axes) for x in number.breaks] if units else []
        if cut_off := [own for own in self._cut_off if own.number is number]:
            slope = cut_off[0].loadings[self.unknowns.axes.index(number.name)]
            below = number.readings.below
            limits = [np.where(below[own.occasion], own.offset, np.inf) for own in cut_off]
            lowest, sd = np.min(limits, axis=0), self._blurred_sd(cut_off[0])
            found += [(lowest + distance * sd) / slope for distance in _ABOUT_A_LIMIT]
        return found

    @property
    def _cut_off(self) -> list[OneReading]:
        """The readings that lie below their limit in any of these rows."""
        return [own for own in self.readings if own.number.readings.below[own.occasion].any()]

    def _blurred_sd(self, reading: OneReading) -> Array:
        """Return the sd of a reading's error, or a trace of the readings' own if that is zero."""
        if reading.sd.all():
            return reading.sd
        return np.where(reading.sd == 0, _BLUR * reading.number.sd, reading.sd)

    def at(self, nodes: Nodes) -> AtNodes:
        """Return the density at some nodes, which may have been placed at values nearby."""
        log, gradient, curvature = self._normal_at(nodes.centre)
        others = list(self._other_factors(nodes))
        logs = nodes.log_weights + log
        for j, step in enumerate(nodes.steps):
            pull = gradient[j] - curvature[j, j] / 2 * step
            for k in range(j):
                pull -= curvature[j, k] * nodes.steps[k]
            logs += pull * step
        for other in others:
            logs += other.log
        largest = logs.max(axis=(0, 1))
        logs -= largest
        return AtNodes(self, nodes, others, np.exp(logs, out=logs), largest + self._log_jacobian)

    @property
    def _log_jacobian(self) -> Array | float:
        """The log of the slopes of the working scales at the readings that were seen."""
        found: Array | float = 0.0
        for number in self.unknowns.numbers:
            readings = number.readings
            if (scale := readings.scale_at(values_of(number.name, self.values))).power is not None:
                found = found + (readings.seen * scale.log_jacobian(readings.prepared)).sum(axis=0)
        return found

    def _other_factors(self, nodes: Nodes) -> Iterator[OtherFactor]:
        """Yield the factors of the categories, the non-detects and the episodic zeros."""
        yield from map(self._of_category, self.unknowns.categories)
        for reading in self._cut_off:
            yield self._of_non_detect(reading, nodes.points)
        for number in self.unknowns.numbers:
            if number.readings.is_episodic:
                yield self._of_episodes(number, nodes.points)

    def _of_category(self, category: TrueCategory) -> OtherFactor:
        """Return the chance of each case's level, times that of the row's label at that level."""
        codes, levels = self.unknowns.cases[category.name], len(category.levels)
        names = [name for one in category.indicators if (name := log_odds_key(one)) in self.values]
        log_odds = np.zeros((levels, len(category.known)))
        for own, name in zip(log_odds[1:], names, strict=False):
            own[:] = self.values[name]
        log_shares = special.log_softmax(log_odds, axis=0) if names else log_odds
        is_possible = (category.known < 0) | (category.known == np.arange(levels)[:, None])
        chances = self.values.get(key(category.name, LABEL_CHANCES), 1.0)
        # A mistake that was never seen has a rate of zero, which a derivative's step takes below.
        chances = np.where(category.known < 0, np.maximum(chances, 0), 1) * is_possible

        def slopes(weights: Array) -> Slopes:
            excess = by_choice(codes, levels, weights.sum(axis=0)) - np.exp(log_shares)
            return zip(names, excess[1:], strict=False)

        return OtherFactor((log_shares + np.log(chances))[codes], slopes)

    def _of_non_detect(self, reading: OneReading, points: Array) -> OtherFactor:
        """Return the chance Phi((limit - loadings T) / sd) of a reading below its limit."""
        is_below, sd = reading.number.readings.below[reading.occasion], self._blurred_sd(reading)
        scores = (reading.offset - np.tensordot(reading.loadings, points, 1)) / sd
        log = np.zeros(scores.shape)
        log[..., is_below] = special.log_ndtr(scores[..., is_below])

        def slopes(weights: Array) -> Slopes:
            hazards = weights * np.exp(-(scores**2) / 2 - log) * (is_below / np.sqrt(2 * np.pi))
            of_offset = hazards / sd
            return reading.chain(
                self.unknowns,
                self.values,
                of_offset.sum(axis=0),
                -(hazards * scores).sum(axis=0),
                lambda axis: -(of_offset * points[axis]).sum(axis=(0, 1)),
                weights.sum(axis=0),
            )

        return OtherFactor(log, slopes)

    def _of_episodes(self, number: TrueNumber, points: Array) -> OtherFactor:
        """Return the chance of the occasions on which a number was zero, and was not."""
        readings, name = number.readings, key(number.name, part.CHANCE_OCCASIONS)
        log_odds = points[self.unknowns.axes.index(number.chance)]
        if name in self.values:
            risks = [expit(log_odds + own) for own in readings.occasions.shifts(self.values[name])]
        else:
            risks = [expit(log_odds)] * readings.own
        chance = np.ones(log_odds.shape)
        for risk, is_positive, is_zero in zip(risks, readings.seen, readings.zero, strict=True):
            chance *= chance_of_occasion(risk, is_positive, is_zero)

        def slopes(weights: Array) -> Slopes:
            if name in self.values:
                expected = np.array([np.einsum("qcn,qcn->n", weights, risk) for risk in risks])
                excess = readings.occasions.taken * (readings.seen - expected)
                yield name, readings.occasions.products(excess)

        return OtherFactor(np.log(chance), slopes)


class AtNodes(NamedTuple):
    """A `density` at its `nodes`: exp(`log_scale`) times the `weights`, (nodes, cases, rows)."""

    density: RowDensity
    nodes: Nodes
    others: list[OtherFactor]
    weights: Array
    log_scale: Array

    def slopes(self, chances: Array) -> dict[str, Array]:
        """Return the slopes in the values, if the nodes have these `chances` given all of a row."""
        density, moments = self.density, _moments(self.nodes, chances)
        parts = [pair for factor in density.factors for pair in factor.slopes(moments)]
        parts += [pair for other in self.others for pair in other.slopes(chances)]
        found: dict[str, Array] = {}
        for name, slope in parts:
            found[name] = found[name] + slope if name in found else slope
        for number in density.unknowns.numbers:
            found |= self._through_offsets(number, found, moments)
        return {name: np.atleast_2d(slope) for name, slope in found.items()}

    def _through_offsets(
        self, number: TrueNumber, slopes: Values, moments: AxisMoments
    ) -> dict[str, Array]:
        """Return the slopes in the values that move a number's readings on the working scale."""
        density, name, readings = self.density, number.name, number.readings
        own, of_offsets = values_of(name, density.values), np.zeros(readings.seen.shape)
        for occasion, slope in enumerate(of_offsets):
            slope[:] = slopes.get(offset_key(name, occasion), 0.0)
        found = {key(name, part.BIAS): -of_offsets[0]}
        if part.OCCASIONS in own:
            found[key(name, part.OCCASIONS)] = -readings.occasions.products(of_offsets)
        if part.POWER in own:
            if (known := density.known.get(name)) is not None:  # the truth moves with this one
                axis = density.unknowns.axes.index(name)
                gradient = total(factor.at(moments.mean)[1][axis] for factor in density.factors)
                of_cut_off = (readings.below * of_offsets).sum(axis=0) * own.get(part.SLOPE, 1.0)
                of_offsets[known.occasion] = (moments.chance * gradient).sum(axis=0) - of_cut_off
            scale, logs = readings.scale_at(own), readings.prepared
            moves = scale.slope_in_power(logs, scale.of_prepared(logs))
            found[key(name, part.POWER)] = (readings.seen * logs + of_offsets * moves).sum(axis=0)
        return found


def _moments(nodes: Nodes, chances: Array) -> AxisMoments:
    """Return each case's chance, and the moments of the axes within it."""
    chance, weighted = chances.sum(axis=0), chances * nodes.steps
    inverse = 1 / np.maximum(chance, 1e-300)
    mean = weighted.sum(axis=1) * inverse
    cov = np.einsum("jqcn,kqcn->jkcn", weighted, nodes.steps) * inverse - mean[:, None] * mean
    return AxisMoments(chance, nodes.centre + mean, cov)


def _where_true_is(
    value: float, number: TrueNumber, units: Values, axes: Mapping[str, Array]
) -> Array:
    """Return the T at which a number has this true value, by Newton's method on its own scale."""
    scale = number.readings.scale_at(values_of(number.name, units))
    target, step = scale(np.full((1, 1, 1), value)), 1e-4 * number.sd

    def excess(t: Array) -> Array:
        true = number.true(units, {**axes, number.name: t})
        return scale.of_true(true) - target

    t = target
    for _ in range(_NEWTON_STEPS if number.has_moving_units else 0):
        here = excess(t)
        t = t - here / np.maximum((excess(t + step) - here) / step, 1e-3)
    return t

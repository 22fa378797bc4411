"""The distribution of the true values, in the variable's own units, for rows of any covariates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from csme.algebra import Array
from csme.algebra.normal import normal_nodes
from csme.truth import parameters as part
from csme.truth.density import components_of
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.working_scale import WorkingScale

USUAL_OCCASION = "usual occasion"
"""The values that hold the means of the occasions' covariates at the first readings."""

_MOST_KINDS = 8
_NODES_ALONG, _NODES_ACROSS = 20, 15


class Kinds(NamedTuple):
    """The kinds of occasion among the first readings: their centred covariates, and shares."""

    covariates: Array
    shares: Array

    @classmethod
    def of(cls, readings: Readings, values: Values, shares: Array) -> Kinds:
        """Return each kind that occurs; or, of many, a few groups that have like effects."""
        first = readings.occasions.taken[0]
        covariates, shares = readings.occasions.covariates[:, 0, first], shares[first]
        if not len(covariates):
            return cls(np.zeros((1, 0)), np.ones(1))
        effects = values[part.OCCASIONS][-len(covariates) :, 0] @ covariates
        distinct, codes = np.unique(effects, return_inverse=True)
        if len(distinct) > _MOST_KINDS:
            before = np.cumsum(own := np.bincount(codes, shares)) - own / 2
            groups = (before / shares.sum() * _MOST_KINDS).astype(int)
            codes = np.unique(groups, return_inverse=True)[1][codes]
        totals = np.bincount(codes, shares)
        sums = np.array([np.bincount(codes, shares * own) for own in covariates])
        means = sums.T / totals[:, None]
        totals = totals / totals.sum()
        return cls(means - totals @ means, totals)


@dataclass(frozen=True)
class UsualValues:
    """The map from a row's T, and its effect on any chance, to the means of its readings."""

    readings: Readings
    kinds: Kinds
    values: Values

    @cached_property
    def scale(self) -> WorkingScale:
        return self.readings.scale_at(self.values)

    def true(self, t: Array, effect: Array | float) -> Array:
        """Return the true value X: the long-run mean of a row's references or readings."""
        if not self.readings.has_reference:
            return self.reading(t, effect)
        return self.scale.moment(t, self.values.get(part.REFERENCE_ERROR, np.zeros(1)))

    def reading(self, t: Array, effect: Array | float, about: float | None = None) -> Array:
        """Return the long-run mean of a row's first readings, or their mean square `about` a value.

        An error with heavy tails counts as a normal one of its size. Its wide part often stands for
        a few very low readings, and would add very high ones to match.
        """
        values, total = self.values, np.zeros(1)
        level = values.get(part.BIAS, 0.0) + values.get(part.SLOPE, 1.0) * t
        for share, shift, of_chance in self._occasions():
            amount = self.scale.moment(level + shift, values[part.ERROR], about)
            if self.readings.is_episodic:
                chance = 1 / (1 + np.exp(-(values[part.CHANCE] + of_chance + effect)))
                amount = chance * amount + (1 - chance) * (about or 0.0) ** 2
            total = total + share * amount
        return total

    def _occasions(self) -> Iterator[tuple[float, float, float]]:
        """Yield each kind of occasion's share, and its effects on the amount and on the chance."""
        values, count = self.values, self.kinds.covariates.shape[1]
        for covariates, share in zip(*self.kinds, strict=True):
            effects = [0.0, 0.0]
            for k, name in enumerate((part.OCCASIONS, part.CHANCE_OCCASIONS)):
                if count and name in values:
                    slopes = values[name][-count:, 0]
                    effects[k] = (covariates + values[USUAL_OCCASION][:, 0]) @ slopes
            yield share, effects[0], effects[1]


class Lines(NamedTuple):
    """Lines along which T and the effect on the chance both rise with a standard normal score.

    A row's truth lies on one of them, with the chances `shares`. All else is (lines, 1, rows).
    """

    shares: Array
    t: Array
    t_per_score: Array
    effect: Array | float = 0.0
    effect_per_score: Array | float = 0.0

    @classmethod
    def of(cls, values: Values, is_episodic: bool) -> Lines:
        """Return a line for each normal, or for each node across the lines of a bivariate one."""
        log_shares, means, sds = (own[:, None] for own in components_of(values))
        shares, sd = np.exp(log_shares[:, 0, 0]), np.exp(values[part.SPREAD])
        t = values[part.MEAN] + sd * means
        if not is_episodic:
            return cls(shares, t, sd * sds)
        slope, (across, weights) = values[part.CHANCE_SLOPE], normal_nodes(_NODES_ACROSS)
        of_effect = np.hypot(slope * sds, np.exp(values[part.CHANCE_SPREAD]))
        # Two standard normals are along * s - across * d and along * s + across * d.
        correlation = slope * sds / of_effect
        along = np.sqrt((1 + correlation) / 2)
        across = across[:, None, None, None] * np.sqrt((1 - correlation) / 2)
        parts = t - sd * sds * across, sd * sds * along, slope * means + of_effect * across
        arrays = np.broadcast_arrays(*parts, of_effect * along)
        return cls(np.outer(weights, shares).ravel(), *map(np.concatenate, arrays))

    def at(self, scores: Array) -> tuple[Array, Array | float]:
        """Return T and the effect at some scores, as (lines, scores, rows)."""
        scores = scores[:, None]
        return self.t + self.t_per_score * scores, self.effect + self.effect_per_score * scores


@dataclass(frozen=True)
class TrueValues(UsualValues):
    """The distribution of X in each of some `rows`, which have these values.

    Its shares and quantiles are interpolated between so many `points` on each line.
    """

    rows: int
    points: int = 49

    @cached_property
    def _scores(self) -> Array:
        """The standard normal scores at which each line's true values are tabulated."""
        return np.linspace(-6, 6, self.points)

    @cached_property
    def _lines(self) -> Lines:
        return Lines.of(self.values, self.readings.is_episodic)

    def moments(self, origin: float, with_readings: bool = False) -> Array:
        """Return each row's means of X and X^2 about an `origin`; then of W, W^2 and X W."""
        scores, weights = normal_nodes(_NODES_ALONG)
        place = self._lines.at(scores)
        true = self.true(*place) - origin
        terms = [true, true**2]
        if with_readings:
            first = self.reading(*place) - origin if self.readings.has_reference else true
            terms += [first, self.reading(*place, origin), true * first]
        means = [self._lines.shares @ (weights @ term) for term in terms]
        return np.array([np.broadcast_to(mean, self.rows) for mean in means])

    @property
    def _straightening(self) -> WorkingScale:
        """A scale on which X is close to linear in the score, and so easily interpolated."""
        return WorkingScale(0.0) if self.readings.is_episodic else self.scale

    @cached_property
    def _grid(self) -> Array:
        """The straightened X at evenly spaced scores on each line, (lines, scores, rows)."""
        return self._straightening.of_true(self.true(*self._lines.at(self._scores)))

    def below(self, limit: float) -> Array:
        """Return each row's chance of a true value below a limit."""
        if limit <= self.scale.limits[0] or limit == np.inf:
            return np.full(self.rows, 1.0 * (limit == np.inf))
        return self._below(float(self._straightening.of_true(np.array(limit))))

    def _below(self, level: float) -> Array:
        """Return each row's chance of a straightened X below a level: Phi of the score there."""
        grid = self._grid
        last = np.clip(np.sum(grid < level, axis=1, keepdims=True) - 1, 0, self.points - 2)
        low, high = (np.take_along_axis(grid, k, axis=1) for k in (last, last + 1))
        steps = (level - low) / np.maximum(high - low, 1e-200)
        scores = self._scores[last] + steps * (self._scores[1] - self._scores[0])
        return np.broadcast_to(self._lines.shares @ special.ndtr(scores[:, 0]), self.rows)

    def quantile(self, chance: float, shares: Array) -> tuple[float, float]:
        """Return a quantile of X among rows with these shares, and the density there."""
        low, high = self._grid.min(), self._grid.max()

        def excess(level: float) -> float:
            return float(self._below(level) @ shares - chance)

        if excess(low) >= 0:  # the model has that much of its mass at zero
            return float(self._straightening.inverse(low)), np.nan
        step = 1e-4 * np.median(np.ptp(self._grid[:, abs(self._scores) <= 1], axis=1))
        level = optimize.brentq(excess, low, high, xtol=1e-6 * step, maxiter=500)
        before, value, after = self._straightening.inverse(level + step * np.array([-1, 0, 1]))
        return float(value), (excess(level + step) - excess(level - step)) / (after - before)

"""Each row's log-likelihood under the truth's model, and its slopes.

Write D for a row's T less its mean. Within one normal of the mixture, the amounts that were seen
leave D normal. Whatever else the row shows multiplies the likelihood by a `Further` chance, a
function of that normal. The slopes are the means, given all of the row, of those that a known D
would give (Fisher's identity).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.episodes import chance_of_episodes
from csme.truth.non_detects import chance_below
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.shape import Components

_ALL_BUT_WHOLLY = 0.9


class ReadingResiduals(NamedTuple):
    """The readings as `values` = `slope` D + u, with u of this `variance`: (occasions, rows)."""

    values: Array
    slope: Array
    variance: Array
    transformed: Array
    """The readings themselves, on the working scale."""

    @classmethod
    def of(cls, readings: Readings, values: Values) -> ReadingResiduals:
        own, transformed = readings.own, readings.scale_at(values).of_prepared(readings.prepared)
        slope, variance = np.ones((len(transformed), 1)), np.empty(transformed.shape)
        slope[:own] = values.get(part.SLOPE, 1.0)
        variance[:own] = values[part.ERROR] ** 2
        variance[own:] = values.get(part.REFERENCE_ERROR, 0.0) ** 2
        residuals = transformed - slope * values[part.MEAN]
        residuals[:own] -= values.get(part.BIAS, 0.0)
        if part.OCCASIONS in values:
            residuals[:own] -= readings.occasions.shifts(values[part.OCCASIONS])
        return cls(residuals, slope, variance, transformed)

    def gaps(self, given: GivenAmounts) -> Array:
        """Return the residuals about each component's mean, as (occasions, components, rows)."""
        return self.values[:, None] - self.slope[:, None] * given.mean


class Amounts(NamedTuple):
    """What the amounts that were seen say of D: one weighted mean of them, its `level`.

    Attributes
    ----------
    noise
        The variance of the level's error.
    log_within
        The log density of the amounts about their level, which is free of D.
    has_amount
        A mask of the rows that have any.
    precision, is_exact
        For each reading: one over its error variance, or zero; and whether it has no error.
    """

    level: Array
    noise: Array
    log_within: Array
    has_amount: Array
    precision: Array
    is_exact: Array

    @classmethod
    def of(cls, seen: Array, residuals: ReadingResiduals) -> Amounts:
        values, slope, variance, _ = residuals
        is_noisy = seen & (variance > 0)
        is_exact, variance = seen & ~is_noisy, np.where(is_noisy, variance, 1)
        precision, has_amount = is_noisy / variance, np.asarray(seen.any(axis=0))
        is_pooled = has_amount & ~is_exact.any(axis=0)
        noise = 1 / np.where(is_pooled, (slope**2 * precision).sum(axis=0), np.inf)
        level = ((noise * slope * precision + is_exact) * values).sum(axis=0)
        squares = (precision * (values - slope * level) ** 2 + np.log(variance)).sum(axis=0)
        squares += seen.sum(axis=0) * np.log(2 * np.pi) - np.log(np.where(is_pooled, noise, 1))
        return cls(level, noise, -squares / 2, has_amount, precision, is_exact)


class GivenAmounts(NamedTuple):
    """The normal of D in each component, given the amounts that were seen: (components, rows).

    Attributes
    ----------
    log
        The log of the component's share times the density of those amounts.
    mean, variance
        Those of D.
    of_mean, of_variance
        The slopes of `log` in the component's own mean and variance.
    kept
        The share of that variance which remains.
    """

    log: Array
    mean: Array
    variance: Array
    of_mean: Array
    of_variance: Array
    kept: Array

    @classmethod
    def of(cls, amounts: Amounts, components: Components, sd: Array) -> GivenAmounts:
        """Return the normals for a truth of this shape and sd."""
        means, variances = sd * components.means, (sd * components.sds) ** 2
        total, gap = variances + amounts.noise, amounts.level - means
        inverse = amounts.has_amount / total
        pull, kept = inverse * gap, np.where(amounts.has_amount, amounts.noise / total, 1)
        log = amounts.log_within - (amounts.has_amount * np.log(total) + pull * gap) / 2
        mean, of_variance = means + variances * pull, (pull**2 - inverse) / 2
        return cls(log + components.log_shares, mean, variances * kept, pull, of_variance, kept)


class Further(NamedTuple):
    """The `log` chance of what else a row shows, with its slopes in the mean and variance of D.

    From the components' weights, `slopes` gives those that do not pass through that normal.
    """

    log: Array | float = 0.0
    of_mean: Array | float = 0.0
    of_variance: Array | float = 0.0
    slopes: Callable[[Array], Values] = lambda weights: {}


_OFFSETS = "each reading's offset"
ERROR_BY_OCCASION = "each reading's error sd"


def _non_detects(
    readings: Readings, values: Values, residuals: ReadingResiduals, given: GivenAmounts
) -> Further:
    """Return the chance of the readings that lie below their limits."""
    slope, gaps = residuals.slope[0], residuals.gaps(given)
    found = chance_below(gaps, readings.below, slope**2 * given.variance, residuals.variance[0])
    of_level = -found.of_gaps.sum(axis=0)

    def slopes(weights: Array) -> Values:
        of_slope = of_level * (values[part.MEAN] + given.mean)
        of_slope += 2 * slope * given.variance * found.of_variance
        return {
            _OFFSETS: -(weights * found.of_gaps).sum(axis=1),
            part.ERROR: 2 * values[part.ERROR] * (weights * found.of_error_variance).sum(axis=0),
            part.SLOPE: (weights * of_slope).sum(axis=0),
        }

    return Further(found.log, slope * of_level, slope**2 * found.of_variance, slopes)


def log_odds_of(readings: Readings, values: Values) -> Array:
    """Return each occasion's log odds of a positive reading, before the row's own effect."""
    shifts = np.zeros((readings.own, 1))
    if part.CHANCE_OCCASIONS in values:
        shifts = readings.occasions.shifts(values[part.CHANCE_OCCASIONS])
    return values[part.CHANCE] + shifts


def _episodes(readings: Readings, values: Values, given: GivenAmounts, nodes: int) -> Further:
    """Return the chance of an episodic variable's zeros, whose effect is slope D / sd + v."""
    sd, own_variance = np.exp(values[part.SPREAD]), np.exp(2 * values[part.CHANCE_SPREAD])
    loading = values[part.CHANCE_SLOPE] / sd
    mean, variance = loading * given.mean, loading**2 * given.variance + own_variance
    found = chance_of_episodes(readings, log_odds_of(readings, values), mean, variance, nodes)
    of_mean = found.of_log_odds.sum(axis=0)

    def slopes(weights: Array) -> Values:
        of_log_odds = (weights * found.of_log_odds).sum(axis=1)
        of_loading = of_mean * given.mean + 2 * loading * given.variance * found.of_variance
        of_loading = (weights * of_loading).sum(axis=0)
        return {
            part.CHANCE: of_log_odds.sum(axis=0),
            part.CHANCE_OCCASIONS: readings.occasions.products(of_log_odds),
            part.CHANCE_SLOPE: of_loading / sd,
            part.CHANCE_SPREAD: 2 * own_variance * (weights * found.of_variance).sum(axis=0),
            part.SPREAD: -loading * of_loading,
        }

    return Further(found.log, loading * of_mean, loading**2 * found.of_variance, slopes)


def components_of(values: Values) -> Components:
    """Return the mixture at these values; one normal if they have no shape."""
    return Components.of(values.get(part.SHAPE, np.zeros((0, 1))))


def hidden_share(readings: Readings, values: Values) -> float:
    """Return the share of the normals that lie all but wholly below the limit of detection.

    The readings then show how many rows those have, but not how far below they lie.
    """
    below, components = readings.below, components_of(values)
    if readings.has_reference or not below.any() or len(components.sds) == 1:
        return 0.0
    limits = ReadingResiduals.of(readings, values)
    sd = np.broadcast_to(np.exp(values[part.SPREAD]), below.shape)[below]
    spread = np.sqrt((sd * components.sds) ** 2 + limits.variance[below])
    chances = special.ndtr((limits.values[below] - sd * components.means) / spread).mean(axis=1)
    return float(np.exp(components.log_shares[chances > _ALL_BUT_WHOLLY]).sum())


def log_density(readings: Readings, values: Values, nodes: int) -> tuple[Array, dict[str, Array]]:
    """Return each row's log-likelihood, and its slopes in the `values`, each as (values, rows)."""
    residuals, components = ReadingResiduals.of(readings, values), components_of(values)
    amounts, sd = Amounts.of(readings.seen, residuals), np.exp(values[part.SPREAD])
    given, further = GivenAmounts.of(amounts, components, sd), Further()
    if readings.is_episodic:
        further = _episodes(readings, values, given, nodes)
    elif readings.below.any():
        further = _non_detects(readings, values, residuals, given)
    logs = given.log + further.log
    weights = np.exp(logs - (largest := logs.max(axis=0)))
    weights /= (total := weights.sum(axis=0))

    of_means, of_variances = (weights * own for own in _of_components(given, further))
    of_shape = Components(weights, sd * of_means, 2 * sd**2 * components.sds * of_variances)
    of_sd = (of_shape.means * components.means + of_shape.sds * components.sds).sum(axis=0)
    slopes = {part.SPREAD: of_sd}
    if part.SHAPE in values:
        slopes[part.SHAPE] = shape.in_parameters(values[part.SHAPE], of_shape)
    of_amounts = _of_amounts(
        readings, values, residuals, amounts, *_moments(given, further, weights)
    )
    for name, slope in (*of_amounts.items(), *further.slopes(weights).items()):
        slopes[name] = slopes[name] + slope if name in slopes else slope
    if amounts.is_exact.any():
        # Fisher's identity is blind to a reading without error. But raising every offset by its
        # slope on T is the same as raising the mean of T.
        others = (residuals.slope * slopes[_OFFSETS]).sum(axis=0)
        slopes[_OFFSETS] += amounts.is_exact * (of_means.sum(axis=0) - others)
    slopes |= _through_offsets(readings, values, residuals, slopes[_OFFSETS])

    jacobians = readings.seen * readings.scale_at(values).log_jacobian(readings.prepared)
    log_likelihood = largest + np.log(total) + jacobians.sum(axis=0)
    return log_likelihood, {name: np.atleast_2d(slope) for name, slope in slopes.items()}


def _of_components(given: GivenAmounts, further: Further) -> tuple[Array, Array]:
    """Return the slopes of each component's log-likelihood in its own mean and variance."""
    through = given.of_mean * further.of_mean + given.kept * further.of_variance
    return given.of_mean + given.kept * further.of_mean, given.of_variance + given.kept * through


def _moments(given: GivenAmounts, further: Further, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of D given all of the row, by Stein's identity."""
    move = given.variance * further.of_mean
    mean = (weights * (given.mean + move)).sum(axis=0)
    squares = given.variance * (1 + 2 * given.variance * further.of_variance)
    squares += (given.mean - mean) * (given.mean - mean + 2 * move)
    return mean, (weights * squares).sum(axis=0)


def _of_amounts(
    readings: Readings,
    values: Values,
    residuals: ReadingResiduals,
    amounts: Amounts,
    mean: Array,
    variance: Array,
) -> dict[str, Array]:
    """Return the slopes of the amounts' normal densities, if D has this mean and variance.

    They are in each reading's offset, in the errors' sds, and in the reading's slope on T.
    """
    own, precision, slope = readings.own, amounts.precision, residuals.slope
    of_offsets = precision * (residuals.values - slope * mean)
    of_variances = (of_offsets**2 + precision * (precision * slope**2 * variance - 1)) / 2
    of_sds = 2 * values[part.ERROR] * of_variances[:own]
    slopes = {_OFFSETS: of_offsets, ERROR_BY_OCCASION: of_sds, part.ERROR: of_sds.sum(axis=0)}
    if (sd := values.get(part.REFERENCE_ERROR)) is not None:
        slopes[part.REFERENCE_ERROR] = 2 * sd * of_variances[own:].sum(axis=0)
    if part.SLOPE in values:
        level = values[part.MEAN] + mean
        slopes[part.SLOPE] = of_offsets[0] * level - precision[0] * slope[0] * variance
    return slopes


def _through_offsets(
    readings: Readings, values: Values, residuals: ReadingResiduals, of_offsets: Array
) -> dict[str, Array]:
    """Return the slopes in all values that move the readings' residuals."""
    slopes = {part.MEAN: (residuals.slope * of_offsets).sum(axis=0), part.BIAS: of_offsets[0]}
    if part.OCCASIONS in values:
        slopes[part.OCCASIONS] = readings.occasions.products(of_offsets)
    if part.POWER in values:
        logs = readings.prepared
        moves = readings.scale_at(values).slope_in_power(logs, residuals.transformed)
        slopes[part.POWER] = (readings.seen * logs - of_offsets * moves).sum(axis=0)
    return slopes

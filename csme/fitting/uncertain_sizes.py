"""The sampling distribution of each error size that a fit rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.corrections.correction import Solution
from csme.estimating.covariances import InfluenceFunction, Sandwich
from csme.estimating.error_parameters import (
    CalibrationSlope,
    ErrorParameter,
    ErrorVariance,
    LabelRate,
)
from csme.estimating.sampling import Sampling
from csme.estimating.stack import STEP, Stack
from csme.specification.specification import Specification

SCORES = np.linspace(-5, 5, 401)
"""The normal scores at which a size's distribution is taken."""
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()

# A few rows say little of their own tails, so the normal's count for this many more.
_NORMAL_ROWS = 50


class Reading(NamedTuple):
    """Quantities that are `combinations` of the parameters, with influence `besides` theirs."""

    combinations: Array
    besides: Array

    def of(self, influence: InfluenceFunction) -> InfluenceFunction:
        rows = self.combinations @ influence.rows + self.besides
        return InfluenceFunction(rows, self.combinations @ influence.outside)


@dataclass(frozen=True)
class UncertainSize:
    """The distribution of one error parameter's change from its estimate, towards its pole.

    Attributes
    ----------
    block, weights
        The block that has it, and the combination of its working parameters that it is.
    reading
        Where its influence comes from.
    variance
        That of its estimate.
    changes
        Its quantiles at the `SCORES`.
    pole, floor
        The change at which the true exposure has no variance left, and the least that is possible.
    may_cross
        Whether it may lie beyond the pole, as an instrument's slope may have either sign.
    """

    block: int
    weights: Array
    reading: Reading
    variance: float
    changes: Array
    pole: float
    floor: float
    may_cross: bool = False

    @property
    def relative_se(self) -> float:
        return float(np.sqrt(self.variance) / self.pole)

    def change_at(self, scores: Array | float) -> Array:
        return np.asarray(np.interp(scores, SCORES, self.changes))


def uncertain_sizes(
    spec: Specification, solution: Solution, covariance: Sandwich, influence: InfluenceFunction
) -> list[UncertainSize]:
    """Return the distributions of the error parameters that are uncertain enough to skew the fit.

    With one estimated variance only, the chance in the measurements' own variance is part of it.

    The estimates divide by the difference of the two, so held apart each fit near the pole would
    be a ratio itself, and no longer normal.
    """
    stack, found = solution.stack, []
    for position, block in enumerate(stack.blocks):
        for size in block.error_parameters:
            reader = _READERS.get(type(size))  # a predictive value skews nothing, and has none
            if reader and (one := reader(spec, solution, covariance, influence, position, size)):
                found.append((one, size))
    found = [(one, size) for one, size in found if one.variance > 0 and one.pole > 0]
    # The fits are as good as linear in a size this well known, and its share stays in their errors.
    skewing = [(one, size) for one, size in found if one.relative_se > 0.02]
    found = skewing or sorted(found, key=lambda pair: pair[0].relative_se)[-1:]
    match found:
        case [(one, ErrorVariance(prior=None) as size)]:
            return [_less_observed_variance(spec, solution, covariance, influence, one, size)]
    return [one for one, _ in found]


def _own(
    stack: Stack, covariance: Sandwich, influence: InfluenceFunction, position: int, weights: Array
) -> tuple[Reading, float]:
    """Return the reading of a combination of one block's parameters, and its variance."""
    own = Reading(np.zeros((1, stack.size)), np.zeros((1, stack.rows)))
    own.combinations[0, stack.spans[position]] = weights
    return own, float(covariance.matrix(stack, own.of(influence))[0, 0])


def _reported(stack: Stack, position: int, size: ErrorParameter) -> tuple[Array, float]:
    """Return an error parameter as a combination of its block's working ones, and its estimate."""
    span = stack.spans[position]
    weights = stack.basis[span, span][size.index]
    if isinstance(size, CalibrationSlope) and size.combination is not None:
        weights = size.combination
    return weights, float(weights @ stack.blocks[position].estimate)


def _of_slope(
    spec: Specification,
    solution: Solution,
    covariance: Sandwich,
    influence: InfluenceFunction,
    position: int,
    size: CalibrationSlope,
) -> UncertainSize | None:
    """Return the distribution of a calibration's slope, which is Student's t."""
    weights, estimate = _reported(solution.stack, position, size)
    weights = weights * np.sign(size.pole - estimate)
    own, variance = _own(solution.stack, covariance, influence, position, weights)
    changes = np.sqrt(variance) * special.stdtrit(size.freedom, special.ndtr(SCORES))
    pole, may_cross = abs(size.pole - estimate), size.combination is not None
    return UncertainSize(position, weights, own, variance, changes, pole, -np.inf, may_cross)


def _of_rate(
    spec: Specification,
    solution: Solution,
    covariance: Sandwich,
    influence: InfluenceFunction,
    position: int,
    size: LabelRate,
) -> UncertainSize | None:
    """Return the distribution of a rate: its prior, or else Jeffreys' beta distribution.

    That has a spread even if no mistake was seen.
    """
    weights, estimate = _reported(solution.stack, position, size)
    towards = np.sign(size.pole - estimate)
    own, variance = _own(solution.stack, covariance, influence, position, towards * weights)
    chances = special.ndtr(towards * SCORES)
    if size.prior is not None:
        quantiles = size.prior.quantile(chances)
    else:
        rows = min(
            size.freedom, estimate * (1 - estimate) / variance if variance > 1e-20 else np.inf
        )
        quantiles = special.betaincinv(rows * estimate + 0.5, rows * (1 - estimate) + 0.5, chances)
    changes, floor = towards * (quantiles - estimate), -estimate if towards > 0 else estimate - 1
    spread = float(WEIGHTS @ changes**2)
    return UncertainSize(
        position, towards * weights, own, spread, changes, abs(size.pole - estimate), floor
    )


def _of_variance(
    spec: Specification,
    solution: Solution,
    covariance: Sandwich,
    influence: InfluenceFunction,
    position: int,
    size: ErrorVariance,
) -> UncertainSize | None:
    """Return the distribution of a variance: its prior, or its sum of squares over a chi-square.

    The outcome's variance skews nothing, and has none.
    """
    exposure = spec.measurement.names.index(size.variable)
    if exposure == len(spec.exposures):
        return None
    stack = solution.stack
    weights, estimate = _reported(stack, position, size)
    mean_error, gradient = _mean_error(solution, exposure)
    slope = float(gradient[stack.spans[position]] @ weights)  # these blocks have no other basis
    towards = np.sign(slope)
    own, variance = _own(stack, covariance, influence, position, towards * weights)
    if not (slope and variance):
        return None
    if size.prior is not None:
        changes = towards * (size.prior.quantile(special.ndtr(towards * SCORES)) - estimate)
    else:
        # Heavy tails and clusters both show as a variance above the normal's, and cost freedom.
        excess = variance / (2 * estimate**2 / size.freedom)
        shrunk = (size.freedom * excess + _NORMAL_ROWS) / (size.freedom + _NORMAL_ROWS)
        freedom = size.freedom / shrunk
        changes = estimate * (freedom / special.chdtri(freedom, special.ndtr(SCORES)) - 1)
    true_variance = spec.observed_variance[exposure, exposure] - mean_error
    floor = -estimate if towards > 0 else estimate - 1  # a reliability runs the other way
    pole = true_variance / abs(slope)
    return UncertainSize(position, towards * weights, own, variance, changes, pole, floor)


_READERS: dict[type, Callable[..., UncertainSize | None]] = {
    CalibrationSlope: _of_slope,
    LabelRate: _of_rate,
    ErrorVariance: _of_variance,
}


def _row_errors(solution: Solution, exposure: int) -> tuple[Stack, Callable[[Array], Array]]:
    """Return the error's blocks, and each row's error variance as a function of them."""
    assert solution.error is not None
    stack, error = solution.error
    return stack, lambda params: error(stack.with_estimate(params).at())[exposure, exposure]


def _mean_error(solution: Solution, exposure: int) -> tuple[float, Array]:
    """Return an exposure's mean error variance, and its gradient in all the stack's parameters."""
    stack, variances = _row_errors(solution, exposure)
    gradient, centre = np.zeros(solution.stack.size), stack.estimate
    mean = float(stack.mean(variances(centre)))
    sizes = [np.full(len(block.estimate), block.scale.max()) for block in stack.blocks]
    for k, (unit, step) in enumerate(zip(np.eye(stack.size), STEP * np.hstack(sizes), strict=True)):
        gradient[k] = (stack.mean(variances(centre + step * unit)) - mean) / step
    return mean, gradient


def _less_observed_variance(
    spec: Specification,
    solution: Solution,
    covariance: Sandwich,
    influence: InfluenceFunction,
    uncertain: UncertainSize,
    size: ErrorVariance,
) -> UncertainSize:
    """Return the distribution of an error variance less the measured values' own variance.

    That difference is minus the true variance, by which the estimates divide.
    """
    exposure, stack = spec.measurement.names.index(size.variable), solution.stack
    variable = spec.measurement.exposures[exposure]
    if variable.by is not None or spec.default_groups is not None:
        return uncertain
    sampling, (sized, variances) = Sampling.of(stack), _row_errors(solution, exposure)
    squares = sampling.residuals(variable.values, spec.covariates.values[1:]) ** 2
    true_squares = squares - variances(sized.estimate)
    per_copy = sampling.shares if stack.counts is None else sampling.shares / stack.counts
    gradient = _mean_error(solution, exposure)[1]
    slope = gradient[stack.spans[uncertain.block]] @ uncertain.weights
    both = Reading(gradient[None] / slope, -per_copy * sampling.centred(true_squares)[None] / slope)
    variance = float(covariance.matrix(stack, both.of(influence))[0, 0])

    changes = uncertain.changes * np.sqrt(min(variance / uncertain.variance, 1))
    changes = _quantiles(changes, np.sqrt(max(variance - uncertain.variance, 0)))
    pole = min(uncertain.pole, float(sampling.mean(true_squares) / slope))
    return replace(uncertain, reading=both, variance=variance, changes=changes, pole=pole)


def _quantiles(changes: Array, noise: float) -> Array:
    """Return the quantiles at the `SCORES` of a size's change plus a normal `noise`."""
    if noise <= np.median(np.diff(changes)):  # finer than the grid, and negligible
        return changes
    trials = changes[::2] + noise * SCORES[::2]
    below = special.ndtr((trials[:, None] - changes) / noise) @ WEIGHTS
    return np.interp(SCORES, special.ndtri(np.clip(below, 1e-12, 1 - 1e-12)), trials)

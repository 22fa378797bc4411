"""Propensity weighting as a change of data.

The stabilised weight is the exponential of a quadratic in the exposures. Completing the square
gives weights, exposures and an error covariance under which the exposures again carry classical
error and the true treatments are independent of the covariates. Any score can then run on them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from csme.algebra.normal import tilt
from csme.causal.densities import Density, FittedFactor, LogDensity, PropensityFactor
from csme.estimating.stack import At, Stack, remembered, weigh
from csme.measurement.views import View, WorkingData


class Weighted(NamedTuple):
    stack: Stack
    view: View
    factors: Sequence[FittedFactor]


def weight_by_propensity(stack: Stack, view: View, factors: Sequence[PropensityFactor]) -> Weighted:
    """Fit the factors, and give the view of the weighted data. Without factors nothing changes."""
    fitted: list[FittedFactor] = []
    for factor in factors:
        stack, one = factor.fit(stack, view)
        fitted.append(one)

    def in_view(density: Density) -> Callable[[At], LogDensity]:
        return remembered(lambda at: density(at, view(at)))

    ratios = [(in_view(factor.numerator), in_view(factor.denominator)) for factor in fitted]

    def weighted(at: At) -> WorkingData:
        seen = view(at)
        above, below = zip(*((top(at), bottom(at)) for top, bottom in ratios), strict=True)
        log_weight, gradient, curvature = (
            sum(top[k] - bottom[k] for top, bottom in zip(above, below, strict=True))
            for k in range(3)
        )
        if not (seen.cov.any() and np.ndim(gradient)):
            return seen._replace(weight=weigh(np.exp(log_weight), seen.weight))
        tilted = tilt(seen.cov, np.asarray(gradient), np.asarray(curvature))
        shift = tilted.shift if seen.shift is None else seen.shift + tilted.shift
        weight = weigh(np.exp(log_weight + tilted.log_factor), seen.weight)
        return WorkingData(seen.outcome, tilted.cov, shift, weight)

    return Weighted(stack, weighted if fitted else view, fitted)

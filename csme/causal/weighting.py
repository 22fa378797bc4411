"""Weighting as a change of data.

A weight is a sum of exponentials of quadratics in the exposures: one for a normal density, and one
for each level of a logit model. For each, completing the square gives a copy of the row whose
exposures again carry classical error. Among the weighted copies the true treatments are independent
of the covariates, and any score can run on them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from csme.causal.densities import (
    FittedFactor,
    LogDensities,
    LogDensity,
    PropensityFactor,
    Ratio,
    fit_factors,
)
from csme.causal.follow_up import FittedFollowUp, FollowUp
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.measurement.views import View, WorkingData

WeightModel = PropensityFactor | FollowUp


class Weighted(NamedTuple):
    stack: Stack
    view: View


def weight_by(
    stack: Stack, view: View, models: Sequence[WeightModel], applied_to: View | None = None
) -> Weighted:
    """Fit the models to the `view`, and weight that or another. Without any, nothing changes."""
    fitted: list[FittedFactor | FittedFollowUp]
    stack, fitted = fit_factors(stack, view, models)
    return Weighted(stack, weighted_view(applied_to or view, [one.ratio for one in fitted]))


def weighted_view(view: View, ratios: Sequence[Ratio]) -> View:
    def of_copies(terms: LogDensities) -> Callable[[At], list[Sequence[LogDensity]]]:
        return remembered(lambda at: [terms(at, seen) for seen in view(at)])

    def as_sum(ratio: Ratio) -> LogDensities:
        return lambda at, seen: [ratio.numerator(at, seen)]

    sums = [of_copies(terms) for ratio in ratios for terms in (as_sum(ratio), ratio.inverse)]

    def weighted(at: At) -> list[WorkingData]:
        return [
            _tilted(seen, functools.reduce(LogDensity.times, product))
            for seen, *factors in zip(view(at), *(terms(at) for terms in sums), strict=True)
            for product in itertools.product(*factors)
        ]

    return weighted if ratios else view


def _tilted(seen: WorkingData, log_weight: LogDensity) -> WorkingData:
    if not (np.ndim(log_weight.gradient) and np.count_nonzero(seen.cov)):
        return seen.weighted(np.exp(log_weight.value))
    tilted = log_weight.tilt(seen.cov)
    shift = tilted.shift if seen.shift is None else seen.shift + tilted.shift
    moved = seen._replace(cov=tilted.cov, shift=shift)
    return moved.weighted(np.exp(log_weight.value + tilted.log_factor))

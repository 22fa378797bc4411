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
    LogDensities,
    LogDensity,
    PropensityFactor,
    Ratio,
)
from csme.causal.follow_up import FollowUp
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.measurement.views import View, WorkingData

WeightModel = PropensityFactor | FollowUp


class Weighted(NamedTuple):
    """A stack with the models of the weights, and the view that they weight."""

    stack: Stack
    view: View


def weight_by(
    stack: Stack, view: View, models: Sequence[WeightModel], applied_to: View | None = None
) -> Weighted:
    """Fit the models to the `view`, and weight that or another. Without any, nothing changes."""
    ratios = []
    for model in models:
        stack, fitted = model.fit(stack, view)
        ratios.append(fitted.ratio)
    return Weighted(stack, weighted_view(applied_to or view, ratios))


def weighted_view(view: View, ratios: Sequence[Ratio]) -> View:
    """Return the view weighted by the product of the ratios, with a copy for each of its terms."""

    def of_copies(terms: LogDensities) -> Callable[[At], list[Sequence[LogDensity]]]:
        return remembered(lambda at: [terms(at, copy) for copy in view(at)])

    sums = [of_copies(terms) for ratio in ratios for terms in ratio]

    def weighted(at: At) -> list[WorkingData]:
        return [
            _tilted(copy, functools.reduce(LogDensity.times, product))
            for copy, *factors in zip(view(at), *(terms(at) for terms in sums), strict=True)
            for product in itertools.product(*factors)
        ]

    return weighted if ratios else view


def _tilted(copy: WorkingData, log_weight: LogDensity) -> WorkingData:
    """Return a copy weighted by exp(log_weight), with the shift and error that this leaves it."""
    if not (np.ndim(log_weight.gradient) and np.count_nonzero(copy.cov)):
        return copy.weighted(np.exp(log_weight.value))
    tilted = log_weight.tilt(copy.cov)
    shift = tilted.shift if copy.shift is None else copy.shift + tilted.shift
    moved = copy._replace(cov=tilted.cov, shift=shift)
    return moved.weighted(np.exp(log_weight.value + tilted.log_factor))

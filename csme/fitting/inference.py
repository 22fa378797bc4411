"""A solution under one covariance: the uncertainty of its parameters and of means over rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.estimating.averages import Averaged, Averages, ResampledAverages, StackedAverages
from csme.estimating.bootstrap import Bootstrap, ExternalStudy, Resamples
from csme.estimating.covariances import Influence, Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import FitError
from csme.fitting.methods import Method, Solution

Covariance = Sandwich | Bootstrap


@dataclass(frozen=True)
class Inference:
    """`cov` is that of all the stack's parameters, in working coordinates."""

    method: Method
    solution: Solution
    covariance: Covariance
    cov: Array
    source: Influence | Resamples

    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        stack = self.solution.stack
        if isinstance(self.covariance, Bootstrap):
            assert isinstance(self.source, Resamples)
            return ResampledAverages(function, stack, weights, self.covariance, self.source)
        assert isinstance(self.source, Influence)
        return StackedAverages(function, stack, weights, self.covariance, self.source)


def infer(
    method: Method, solution: Solution, covariance: Covariance, resamples: Resamples | None = None
) -> Inference:
    """`resamples` from an earlier run spare the bootstrap its work."""
    stack = solution.stack
    source: Influence | Resamples
    if isinstance(covariance, Bootstrap):
        start = stack.blocks[-1].estimate
        source = resamples or covariance.run(stack, _Refit(method, start))
        cov = np.atleast_2d(np.cov(source.estimates, rowvar=False))
    else:
        with np.errstate(all="ignore"):
            source = solution.influence(covariance)
            cov = covariance.matrix(stack, source)
    if not np.isfinite(cov).all():
        raise FitError(
            "The covariance is not finite, because the fit lies at the edge of what the data "
            "allow. Use a smaller error or a simpler model."
        )
    return Inference(method, solution, covariance, cov, source)


@dataclass(frozen=True)
class _Refit:
    method: Method
    start: Array

    def __call__(self, stack: Stack, study: ExternalStudy) -> Array:
        return self.method.solve(stack, study, Search(self.start)).stack.estimate

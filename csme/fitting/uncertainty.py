"""The uncertainty of a solution: of its parameters, and of means over its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from csme.algebra import Array
from csme.corrections.correction import Solution, Solver
from csme.estimating.averages import Averaged, Averages, ResampledAverages, StackedAverages
from csme.estimating.bootstrap import Bootstrap, ExternalStudy, Resamples
from csme.estimating.covariances import Influence, Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import FitError

Covariance: TypeAlias = Sandwich | Bootstrap


@dataclass(frozen=True)
class Uncertainty(ABC):
    """`cov` is that of all the `stack`'s parameters, in working coordinates."""

    stack: Stack
    cov: Array
    description: str

    def __post_init__(self) -> None:
        if not np.isfinite(self.cov).all():
            raise FitError(
                "The covariance is not finite, because the fit lies at the edge of what the data "
                "allow. Use a smaller error or a simpler model."
            )

    @abstractmethod
    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        """Means over rows, whose `weights` multiply the stack's own."""

    @property
    def resamples(self) -> Resamples | None:
        return None

    def remarks(self) -> Iterator[str]:
        yield from ()

    def warnings(self) -> Iterator[str]:
        yield from ()


@dataclass(frozen=True)
class ByInfluence(Uncertainty):
    covariance: Sandwich
    influence: Influence

    @classmethod
    def of(cls, solution: Solution, covariance: Sandwich) -> ByInfluence:
        stack, own = solution.stack, solution.influence
        with np.errstate(all="ignore"):
            influence = covariance.influence(stack) if own is None else own(covariance)
            cov = covariance.matrix(stack, influence)
        return cls(stack, cov, covariance.description, covariance, influence)

    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        return StackedAverages(function, self.stack, weights, self.covariance, self.influence)


@dataclass(frozen=True)
class ByResampling(Uncertainty):
    bootstrap: Bootstrap
    drawn: Resamples

    @classmethod
    def of(cls, stack: Stack, bootstrap: Bootstrap, drawn: Resamples) -> ByResampling:
        cov = np.atleast_2d(np.cov(drawn.estimates, rowvar=False))
        return cls(stack, cov, bootstrap.description, bootstrap, drawn)

    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        return ResampledAverages(function, self.stack, weights, self.bootstrap, self.drawn)

    @property
    def resamples(self) -> Resamples:
        return self.drawn

    def remarks(self) -> Iterator[str]:
        reps, seed = self.bootstrap.reps, self.bootstrap.seed
        yield f"Percentile intervals from {reps} resamples, seed {seed}."

    def warnings(self) -> Iterator[str]:
        reps, failure = self.bootstrap.reps, self.drawn.first_failure
        if failure:
            yield (
                f"{reps - len(self.drawn.numbers)} of {reps} bootstrap resamples failed and are "
                f"left out, so the intervals may be too narrow. The first failure: {failure}"
            )


@dataclass(frozen=True)
class Refit:
    """All parameters on a resample, from the coefficients `start`."""

    solver: Solver
    start: Array

    def __call__(self, stack: Stack, study: ExternalStudy) -> Array:
        with np.errstate(all="ignore"):
            return self.solver(stack, study, Search(self.start), None).stack.estimate


def uncertainty_of(solution: Solution, solver: Solver, covariance: Covariance) -> Uncertainty:
    if isinstance(covariance, Sandwich):
        return ByInfluence.of(solution, covariance)
    stack = solution.stack
    drawn = covariance.run(stack, Refit(solver, stack.blocks[-1].estimate))
    return ByResampling.of(stack, covariance, drawn)

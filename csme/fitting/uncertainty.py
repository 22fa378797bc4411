"""The uncertainty of a solution: of its parameters, and of means over its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.corrections.correction import Solution, Solver
from csme.estimating.averages import Averaged, Averages, ResampledAverages, StackedAverages
from csme.estimating.bootstrap import Bootstrap, ExternalStudy, Resamples
from csme.estimating.covariances import InfluenceFunction, Sandwich
from csme.estimating.mixtures import NormalFits
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import FitError, show
from csme.specification.specification import Specification

# The error that a resample's estimate may keep, relative to a parameter's natural size.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Uncertainty(ABC):
    """The covariance `cov` of all the `stack`'s parameters, in working coordinates."""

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
        """Return the means of a function over rows, whose `weights` multiply the stack's own."""

    @property
    def resamples(self) -> Resamples | None:
        return None

    @property
    def normal_fits(self) -> NormalFits | None:
        """The normal fits of the coefficients' block, if its distribution is a mixture of those."""
        return None

    def remarks(self) -> Iterator[str]:
        yield from ()

    def warnings(self) -> Iterator[str]:
        yield from ()


@dataclass(frozen=True)
class ByInfluence(Uncertainty):
    """Uncertainty from each row's `influence`. It was `repaired` if the sum was indefinite."""

    covariance: Sandwich
    influence: InfluenceFunction
    repaired: bool = False

    @classmethod
    def of(
        cls,
        spec: Specification,
        solution: Solution,
        covariance: Sandwich,
        known: Array | None = None,
    ) -> ByInfluence:
        """Return a solution's uncertainty. A Jacobian that is already `known` saves work."""
        stack, own = solution.stack, solution.simulation
        with np.errstate(all="ignore"):
            influence = (
                covariance.influence(stack, known) if own is None else own.influence(covariance)
            )
            cov = covariance.matrix(stack, influence)
        span = stack.coefficients.first(len(spec.reported.names)).span
        repaired = covariance.may_be_indefinite and _repair(cov[span, span], spec)
        return cls(stack, cov, covariance.description, covariance, influence, repaired)

    def warnings(self) -> Iterator[str]:
        if self.repaired:
            yield (
                f"The {self.description} covariance is not positive definite, as happens with few "
                "clusters or many lags. Its negative part was set to zero, which enlarges the "
                "standard errors a little and makes joint tests unreliable."
            )

    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        return StackedAverages(function, self.stack, weights, self.covariance, self.influence)


def _repair(cov: Array, spec: Specification) -> bool:
    """Set a covariance's negative eigenvalues to zero, in place, and return whether it had any.

    That is done in the working basis, so the result is free of the columns' units.
    """
    if not np.isfinite(cov).all():
        return False
    basis = spec.reported.basis
    check_variances(np.diag(basis @ cov @ basis.T), spec.reported.names)
    values, vectors = np.linalg.eigh(cov)
    if values[0] >= -1e-10 * values[-1]:
        return False
    cov[:] = (vectors * np.maximum(values, 0)) @ vectors.T
    return True


def check_variances(variances: Array, names: Sequence[str], rounding: Array | float = 0.0) -> None:
    """Refuse negative variances, which a covariance that is a difference can give."""
    if (negative := variances < -rounding).any():
        raise FitError(
            f"This covariance gives {show(np.array(names)[negative])} a negative variance. "
            "Cluster one way only, by the groups that are fewer; or for HAC use Bartlett's kernel."
        )


@dataclass(frozen=True)
class ByResampling(Uncertainty):
    """Uncertainty from the estimates that were `drawn` by a `bootstrap`."""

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


def plain_uncertainty(
    stack: Stack,
    covariance: object,
    refitted: Callable[[Stack, ExternalStudy], Array],
    drawn: Resamples | None = None,
) -> Uncertainty:
    """Return the uncertainty of a stack without coefficients, under a sandwich or the bootstrap.

    `refitted` gives its parameters on a resample, unless those were `drawn` already.
    """
    if isinstance(covariance, Bootstrap):
        return ByResampling.of(stack, covariance, drawn or covariance.run(stack, refitted))
    assert isinstance(covariance, Sandwich)
    with np.errstate(all="ignore"):
        influence = covariance.influence(stack)
    cov = covariance.matrix(stack, influence)
    return ByInfluence(stack, cov, covariance.description, covariance, influence)


def refit(solver: Solver, solved: Stack, resample: Stack, study: ExternalStudy) -> Array:
    """Return all parameters on a resample, starting from the coefficients of the `solved` stack."""
    search = Search(solved.coefficients.estimate, nearby=True, negligible=_NEGLIGIBLE)
    with np.errstate(all="ignore"):
        return solver(resample, study, search, None).stack.estimate

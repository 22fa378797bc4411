"""The negative binomial model, whose overdispersion is estimated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from csme.algebra import Array
from csme.algebra.optional import add_offset
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import FitError, UnsupportedError
from csme.families import corrected
from csme.families.mass_functions import GammaPoisson
from csme.families.nodes import Draws
from csme.families.overdispersed import TwoMoments, TwoMomentsInTurn
from csme.measurement.views import View, WorkingData, view_of
from csme.outcomes.discrete import Discrete
from csme.outcomes.equations import Scores
from csme.outcomes.glm import GeneralisedLinear, RowEquations
from csme.outcomes.outcome_model import Heading

# The share of the mean by which the variance is taken to exceed it at least, for a start.
_LEAST_EXCESS = 0.05
_SEPARATION = (
    "this is separation, as when a level of a term has only counts of zero. Drop or merge it"
)


class _Counts(GeneralisedLinear):
    """The Poisson model that starts the search, whose link is not the user's to change."""

    def why_no_root(self) -> str:
        return _SEPARATION


class _PoissonFit(NamedTuple):
    """The uncorrected Poisson fit's `coefficients`, and the `alpha` that its residuals suggest.

    `power` is the slope of log(1 + alpha mu) in log(mu), on average over the information.
    """

    coefficients: Array
    alpha: float
    power: float


@dataclass(frozen=True, kw_only=True)
class Overdispersed(Discrete):
    """Counts with the mean mu = exp(x'b) and the variance mu + alpha mu^2. Alpha follows b."""

    needs_score_at_zero_error = False

    @cached_property
    def _poisson(self) -> _PoissonFit:
        """The fit that gives the start, alpha's natural size, and the corrected score's weights."""
        model, mass = _Counts(self.expansion, self.family, self.y, self.offset), self.row_mass
        view = view_of([WorkingData(self.y, np.zeros((0, 0, 1)))])
        system = model.ordinary_score().uncorrected.system(Stack(len(self.y), mass), view)
        coefficients = model.maximise(system, Search(tolerance=1e-4))
        mean = np.exp(add_offset(coefficients @ self.expansion.measured, self.offset))
        excess = mass @ ((self.y - mean) ** 2 / mean) / mass.sum() - 1
        alpha = max(excess, _LEAST_EXCESS) * mass.sum() / (mass @ mean)
        information = mass * mean / (1 + alpha * mean)
        power = np.average(alpha * mean / (1 + alpha * mean), weights=information)
        return _PoissonFit(coefficients, float(alpha), round(float(power), 2))

    @cached_property
    def mass_function(self) -> GammaPoisson:
        return GammaPoisson(self._poisson.alpha, float(np.average(self.y, weights=self.row_mass)))

    @cached_property
    def names(self) -> Sequence[str]:
        return [*self.expansion.matrix.names, "alpha"]

    @cached_property
    def basis(self) -> Array:
        return linalg.block_diag(self.expansion.basis, self.mass_function.size)

    @cached_property
    def columns(self) -> Array:
        return np.append(np.arange(len(self.expansion.basis)), -1)

    @property
    def matters(self) -> Array:
        return super().matters | (self.columns < 0)

    @property
    def heading(self) -> Heading:
        return Heading("NegativeBinomial", "Log")

    @property
    def corrects_own_score(self) -> bool:
        return False

    @property
    def how_its_score_differs(self) -> str:
        return (
            "This score takes alpha from the counts' variance, and the naive fit from their "
            "likelihood. Unless they are negative binomial, the two differ even without error. "
            "sensitivity(var=[0, 1e-9]) shows that part of the change."
        )

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        if draws is not None:
            raise UnsupportedError("This model's score is exact, and takes no draws=.")
        design = self._entire_sample(stack, measured).design
        corrected.check_under_exponential(design, self.expansion.highest)
        rate, size = -self._poisson.power, self.mass_function.size
        uncorrected, score = TwoMomentsInTurn(rate, size), TwoMoments(rate, size)
        return Scores(RowEquations(self, uncorrected), RowEquations(self, score))

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        raise UnsupportedError("A negative binomial model has no conditional score.")

    def starts(self) -> Iterator[Array]:
        yield np.append(self._poisson.coefficients, 1.0)

    def why_no_root(self) -> str:
        return _SEPARATION

    def check_estimate(self, params: Array) -> None:
        if self.further_of(params)[0] * self.mass_function.size <= self.mass_function.least:
            of_error = (
                " First check the error's size: an overstated one takes away overdispersion that "
                "is real."
            )
            raise FitError(
                f"The counts of {self.outcome} show no overdispersion: given the terms, and "
                "with any error corrected, they vary no more than Poisson counts do, so alpha is "
                "at zero. Use csme.poisson(), whose standard errors hold at any dispersion."
                + (of_error if self.expansion.has_noise else "")
            )

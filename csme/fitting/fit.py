"""One fit: a specification, the correction that solved it, and the solution's uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.balance import Loss, PropensityWeights
from csme.causal.weighting import Weighted, weight_by
from csme.corrections.advice import prepared
from csme.corrections.automatic import choose_again
from csme.corrections.correction import Correction, Solution, Solver
from csme.corrections.naive import Naive
from csme.estimating.covariances import Sandwich
from csme.estimating.mixtures import NormalFits
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import ErrorTooLargeError
from csme.fitting.covariance_types import uncertainty_of
from csme.fitting.error_bound import too_large
from csme.fitting.leverage import Leverage
from csme.fitting.settings import Settings
from csme.fitting.uncertainty import ByInfluence, Uncertainty
from csme.formula.keywords import PREDICTIVE_VALUES, RATES
from csme.measurement.views import VarianceBoundError, View
from csme.outcomes.outcome_model import NoEstimateError, OutcomeModel
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Fit:
    """A solved model. `fallback` is the outcome model that was solved, if its own had no root."""

    spec: Specification
    correction: Correction
    settings: Settings
    solver: Solver
    solution: Solution
    uncertainty: Uncertainty
    propensity_weights: PropensityWeights | None
    fallback: OutcomeModel | None = None

    @property
    def stack(self) -> Stack:
        return self.solution.stack

    @property
    def converged(self) -> bool:
        return all(block.converged for block in self.stack.blocks)

    @property
    def span(self) -> slice:
        """The place of the reported coefficients among the stack's parameters."""
        return self.stack.coefficients.first(len(self.spec.reported.names)).span

    @property
    def params(self) -> Array:
        return self.spec.reported.basis @ self.stack.estimate[self.span]

    @property
    def cov(self) -> Array:
        basis = self.spec.reported.basis
        return basis @ self.uncertainty.cov[self.span, self.span] @ basis.T

    @property
    def normal_fits(self) -> NormalFits | None:
        """The normal fits of the working coefficients, if their distribution is a mixture."""
        if (fits := self.uncertainty.normal_fits) is None:
            return None
        return fits.combined(np.eye(len(self.params), fits.estimates.shape[1]))

    @cached_property
    def leverage(self) -> Leverage:
        """The rows' leverage, in a fit under the sandwich."""
        assert isinstance(self.uncertainty, ByInfluence)
        return Leverage(self.uncertainty, self.span, self.spec.reported.basis)

    @property
    def most_influential(self) -> str:
        """The three rows that move the coefficients most under HC3, as a message names them."""
        return self.spec.dataset.rows_labelled(self.leverage.most_influential[:3])

    @cached_property
    def loss(self) -> Loss | None:
        """What `missing_model=` made of the lost outcomes, if there are any."""
        if self.spec.follow_up is None:
            return None
        view = self.solution.propensity_view
        with np.errstate(all="ignore"):
            return Loss(self.solution.upstream, view, self.spec.follow_up)

    @cached_property
    def rates(self) -> dict[str, Array]:
        """The chance of each label at each true level, on average, by misclassified variable."""
        stack, variables = self.solution.upstream, self.spec.measurement.misclassified
        return {
            variables[k].name: stack.mean(own(stack.at())) for k, own in self.solution.rates.items()
        }

    def error_cov(self, single: bool = True) -> pd.DataFrame:
        """Return the error covariance that was used: of a `single` reading, or of a row's mean."""
        if (views := self.solution.likelihood) is None:
            return self.correction.error_cov(self.spec, single)
        names = self.spec.measurement.names
        return pd.DataFrame(views.error_cov(self.stack, single), index=names, columns=names)

    def weighted(self, view: View) -> Weighted:
        """Return a view with the weights of the fit's treatments and follow-up, if it has any."""
        solution = self.solution
        before = solution.upstream if solution.subset is None else solution.subset.before_weights
        with np.errstate(all="ignore"):
            return weight_by(before, solution.view, self.spec.weighting, applied_to=view)

    def has_noise_in(self, view: View) -> bool:
        """Whether a view leaves any row a continuous error."""
        return any(copy.cov.any() for copy in view(self.stack.at()))

    def with_cov(self, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Fit:
        return self.under(self.settings.with_cov(cov_type, cov_kwds, self.spec))

    def under(self, settings: Settings) -> Fit:
        """Return the same solution under the covariance of other settings."""
        uncertainty = uncertainty_of(
            self.spec, self.solution, self.solver, settings.covariance(self.spec), self.uncertainty
        )
        return replace(self, settings=settings, uncertainty=uncertainty)

    def naive(self, settings: Settings | None = None) -> Fit:
        """Return the fit without correction, by default under the same covariance."""
        if not self.correction.corrects:
            return self
        return solve(self.spec, Naive(), settings or self._afresh)

    def assuming(self, sizes: Mapping[str, Mapping[str, float]], near: Array | None = None) -> Fit:
        """Return the fit under other variances, reliabilities or rates, by keyword and variable.

        `near` is a guess at the root of its last block.
        """
        measurement, cov = self.spec.measurement, self.error_cov()
        of_labels = (*RATES, *PREDICTIVE_VALUES)
        for keyword in sizes.keys() - of_labels:
            measurement = measurement.assuming(keyword, sizes[keyword], cov)
        for variable in measurement.misclassified:
            name = variable.name
            if rates := {k: sizes[k][name] for k in of_labels if name in sizes.get(k, ())}:
                measurement = measurement.with_labels(variable.assuming(rates, self.rates[name]))
        spec = self.spec.with_measurement(measurement)
        correction = choose_again(spec, self.spec, self.correction, bool(self.settings.choice))
        return solve(spec, correction, self._afresh, near=near)

    @property
    def _afresh(self) -> Settings:
        """The settings for another fit: without the user's start and limit on iterations."""
        return replace(self.settings, start_params=None, maxiter=None)


def solve(
    spec: Specification,
    correction: Correction,
    settings: Settings,
    solver: Solver | None = None,
    near: Array | None = None,
) -> Fit:
    """Fit a specification by a correction, whose `solver` may have been prepared.

    `near` is the root of a problem that is nearly the same.
    """
    solver, fallback = solver or prepared(spec, correction), None
    covariance = settings.covariance(spec)
    search = settings.search(spec) if near is None else Search(near, nearby=True)
    first = covariance if isinstance(covariance, Sandwich) else Sandwich()

    def run(solver: Solver) -> Solution:
        try:
            with np.errstate(all="ignore"):
                return solver(spec.dataset.stack, Stack, search, first)
        except VarianceBoundError as failure:
            raise too_large(failure, spec, correction) from None

    try:
        solution = run(solver)
    except (NoEstimateError, ErrorTooLargeError) as failure:
        if (fallback := spec.outcome.fallback(isinstance(failure, ErrorTooLargeError))) is None:
            raise
        solver = correction.prepare(replace(spec, outcome=fallback))
        solution = run(solver)
    if solution.stack.blocks[-1].converged:
        spec.reported.check_estimate(solution.stack.coefficients.estimate)
    uncertainty = uncertainty_of(spec, solution, solver, covariance)
    weights = _propensity_weights(spec, solution)
    return Fit(spec, correction, settings, solver, solution, uncertainty, weights, fallback)


def _propensity_weights(spec: Specification, solution: Solution) -> PropensityWeights | None:
    """Return the fitted propensity weights, if the model has any."""
    if not spec.propensity:
        return None
    view = solution.propensity_view
    with np.errstate(all="ignore"):
        return PropensityWeights(solution.upstream, view, spec.propensity)

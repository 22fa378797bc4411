"""What the two exact scores share: they run on the measured values, with their error."""

from __future__ import annotations

from abc import abstractmethod

from csme.causal.densities import DiscreteFactor
from csme.corrections.correction import Assumes, Correction, Solution, Solver, measured_view
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.measurement.observed_variance import check_error_is_smaller
from csme.measurement.views import VarianceBoundError, View, with_error_scaled
from csme.outcomes.augmented import check_exact
from csme.outcomes.outcome_model import OutcomeModel, Scores
from csme.outcomes.regression import Estimator
from csme.specification.specification import Specification

OF_EXACT_SCORES = Assumes(
    classical_error=True, normal_error=True, nondifferential_error=True, error_stays_whole=True
)


class ExactScore(Correction):
    @abstractmethod
    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        """Which of the outcome model's scores it is."""

    def solver(self, spec: Specification) -> Solver:
        _check_weights_are_entire(spec)
        if spec.structural is not None:
            check_exact(spec.structural, spec.outcome)
        error_model = self.error_model(spec.measurement)
        stack, error = error_model.fit(spec.dataset.stack, Stack)
        estimator = spec.estimator(self.scores(spec.outcome, stack, measured_view(spec, error)))

        def solve(
            stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
        ) -> Solution:
            stack, error = error_model.fit(stack, study)
            view = measured_view(spec, error)
            try:
                check_error_is_smaller(spec.observed_variance, stack, view)
                solved = estimator(stack, view, search)
                return Solution(solved, stack, view, error=(stack, error), estimator=estimator)
            except VarianceBoundError as failure:
                raise _tightest(failure, estimator, stack, view, search) from None

        return solve


def _tightest(
    failure: VarianceBoundError, estimator: Estimator, stack: Stack, view: View, search: Search
) -> VarianceBoundError:
    """The first bound that was met need not be the lowest: try again just inside it."""
    while not search.nearby and (inside := 0.999 * failure.fraction) > 0:
        try:
            estimator(stack, with_error_scaled(view, inside), search)
        except VarianceBoundError as lower:
            failure = VarianceBoundError(lower.fraction * inside, lower.cause)
        else:
            break
    return failure


def _check_weights_are_entire(spec: Specification) -> None:
    for factor in spec.propensity:
        if isinstance(factor, DiscreteFactor) and len(factor.on.terms) > 1:
            raise UnsupportedError(
                f"The propensity model of the discrete {factor.name} conditions on a mismeasured "
                f"variable, which has no exact correction. Put {factor.name} first in the list "
                "and let the other condition on it, or use correction='simex'."
            )

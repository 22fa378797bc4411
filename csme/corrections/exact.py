"""What the two exact scores share: they run on the measured values, with their error."""

from __future__ import annotations

from abc import abstractmethod

from csme.corrections.correction import (
    Assumes,
    Correction,
    Solution,
    Solver,
    classical_view,
    measured_view,
)
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.measurement.covariance import ErrorModel
from csme.measurement.observed_variance import check_error_is_smaller
from csme.measurement.views import VarianceBoundError, View, with_error_scaled
from csme.outcomes.augmented import check_exact
from csme.outcomes.equations import Scores
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.regression import Estimator
from csme.specification.specification import Specification

OF_EXACT_SCORES = Assumes(
    classical_error=True, normal_error=True, nondifferential_error=True, error_stays_whole=True
)


class ExactScore(Correction):
    """A correction of the estimating equations themselves, for a classical, normal error."""

    @abstractmethod
    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        """Return this kind of score of the outcome model."""

    def estimator(self, spec: Specification, error_model: ErrorModel) -> Estimator:
        """Return what solves the score: the ordinary one, if the view does all correcting."""
        if not spec.needs_exact_score:
            return spec.estimator(spec.outcome.ordinary_score().followed())
        if spec.structural is not None:
            check_exact(spec.structural, spec.outcome)
        stack, error = error_model.fit(spec.dataset.stack, Stack)
        return spec.estimator(self.scores(spec.outcome, stack, measured_view(spec, error)))

    def solver(self, spec: Specification) -> Solver:
        error_model = self.error_model(spec.measurement)
        estimator = self.estimator(spec, error_model)

        def solve(
            stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
        ) -> Solution:
            sized, error = error_model.fit(stack, study)
            stack, view, rates = classical_view(spec, sized, study, error)
            try:
                check_error_is_smaller(spec.observed_variance, stack, view)
                solved = estimator(stack, view, search)
                return Solution(
                    solved, stack, view, rates=rates, error=(sized, error), estimator=estimator
                )
            except VarianceBoundError as failure:
                raise _tightest(failure, estimator, stack, view, search) from None

        return solve


def _tightest(
    failure: VarianceBoundError, estimator: Estimator, stack: Stack, view: View, search: Search
) -> VarianceBoundError:
    """Return the lowest bound on the error, by solving again just inside each one that is met."""
    while search.is_reported and (inside := 0.999 * failure.fraction) > 0:
        try:
            estimator(stack, with_error_scaled(view, inside), search)
        except VarianceBoundError as lower:
            failure = VarianceBoundError(lower.fraction * inside, lower.cause)
        else:
            break
    return failure

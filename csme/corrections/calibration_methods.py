"""The five estimators behind `Calibration`. Each is a `Solver` for one specification."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from csme.algebra import Array
from csme.causal.densities import NormalFactor
from csme.corrections import within_units
from csme.corrections.calibrator import Calibrator
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import (
    Assumes,
    FittedSubset,
    Solution,
    beyond_calibration,
    with_steps_for,
)
from csme.corrections.exact import ExactScore
from csme.corrections.raking import influence_on, rake
from csme.corrections.size_and_outcome import uneven_sizes
from csme.corrections.subsets import ReferenceSubset
from csme.estimating.auxiliary import ratio_of_sums
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.predictors import through_predictors
from csme.estimating.roots import Search
from csme.estimating.stack import COEFFICIENTS, Place, Stack
from csme.estimating.values import At, remembered
from csme.exceptions import UnsupportedError
from csme.measurement.description import Measurement
from csme.measurement.observed_variance import check_error_is_smaller
from csme.measurement.views import View, WorkingData, each_copy
from csme.specification.specification import Specification

_STANDARD, _SUBSET = "standard", "subset"


class Standard:
    """The fit of all rows, with predicted true values in place of the measured ones."""

    by_column: ClassVar[bool] = False
    """Whether each product or curve is predicted by itself."""
    takes_absorbed_effects: ClassVar[bool] = False
    assumes: ClassVar[Assumes] = Assumes(
        size_is_covariate=True,
        nondifferential_error=True,
        error_stays_whole=True,
        random_subset=True,
        calibration_model=True,
    )

    def __init__(self, spec: Specification, repeats: Mapping[str, Array]) -> None:
        _check_supported(spec, type(self))
        self.spec, self.error_model = spec, spec.measurement.error_model(takes_references=False)
        scores = spec.outcome.ordinary_score()
        has_rates = any(not variable.has_subset for variable in spec.measurement.misclassified)
        self.of_predicted = spec.estimator(scores.followed() if has_rates else scores)
        covariates = spec.covariates.with_columns(within_units.further_predictors(spec))
        self.calibrator = Calibrator(spec, covariates, self.by_column)

    def __call__(
        self, stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
    ) -> Solution:
        stack, view, error = self._calibrated(stack, study)
        return Solution(self.of_predicted(stack, view, search), stack, view, error=error)

    def _calibrated(
        self, stack: Stack, study: ExternalStudy
    ) -> tuple[Stack, View, tuple[Stack, Callable[[At], Array]]]:
        """Return the stack and the view of the calibration, and the classical error before it."""
        sized, error = self.error_model.fit(stack, study)
        stack, view = self.calibrator.fit(sized, study, error)
        return with_steps_for(self.spec, stack), view, (sized, error)


class TwoStage(Standard):
    """The fit of all rows with each column predicted by itself, exact in a linear model."""

    by_column = True


class SubsetAlone(Standard):
    """The fit of the references, on the rows that have them."""

    assumes = Standard.assumes._replace(
        nondifferential_error=False, calibration_model=False, score_on_subset=True
    )

    def __init__(self, spec: Specification, repeats: Mapping[str, Array]) -> None:
        _check_supported(spec, type(self))
        _check_has_subset(spec.measurement, self.assumes)
        self.subset = ReferenceSubset(spec, repeats)
        super().__init__(spec, repeats)
        self.of_known = self.of_predicted
        if not all(variable.has_reference for variable in spec.measurement.exposures):
            self.of_known = _exact_score(spec).estimator(spec, self.error_model)

    def __call__(
        self, stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
    ) -> Solution:
        spec, subset = self.spec, self.subset
        stack, predicted, (sized, error) = self._calibrated(stack, study)
        # The calibration serves these estimators for precision only, so its slopes skew nothing.
        calibration = (replace(b, error_parameters=()) for b in stack.blocks[len(sized) :])
        stack = replace(stack, blocks=(*stack.blocks[: len(sized)], *calibration))
        stack, known = subset.fit(stack, error)
        stack, known, predicted, rates = subset.with_levels(stack, study, known, predicted)
        check_error_is_smaller(spec.observed_variance, stack, known)
        cohort = None
        if self._needs_cohort:
            stack, cohort = _augmented(stack, known, predicted, subset.weights)
        view = each_copy(known, lambda at, copy: copy.weighted(subset.weights[at.rows]))
        if spec.outcome.absorbs_effects:
            assert cohort is not None
            before_weights, solved, view = stack, self.of_known(stack, cohort, search), cohort
        else:
            before_weights, weights = self._weights(stack, predicted, search)
            weighted = remembered(each_copy(known, lambda at, copy: copy.weighted(weights(at))))
            solved = self._solved(before_weights, weighted, search)
        return Solution(
            solved,
            stack,
            view,
            rates,
            (sized, error),
            self.of_known,
            FittedSubset(subset.weights, before_weights, cohort),
            remarks=subset.imputed.remarks if subset.imputed else (),
            warnings=[*subset.warnings, *within_units.warnings_of_subset(spec, subset.weights)],
        )

    @property
    def _needs_cohort(self) -> bool:
        """Whether effects average over true values that the subset alone would give poorly."""
        spec = self.spec
        averaged = spec.measurement.misclassified or spec.mismeasured_confounders or spec.mediator
        return bool(averaged) or spec.outcome.is_time_to_event or spec.outcome.absorbs_effects

    def _weights(
        self, stack: Stack, predicted: View, search: Search
    ) -> tuple[Stack, Callable[[At], Array]]:
        """Return the stack with any blocks that the subset's weights need, and those weights."""
        return stack, lambda at: self.subset.weights[at.rows]

    def _solved(self, stack: Stack, weighted: View, search: Search) -> Stack:
        """Return the stack with the coefficients, fitted to the subset's `weighted` view."""
        return self.of_known(stack, weighted, search)

    def _with_standard_fit(self, stack: Stack, predicted: View, search: Search) -> Stack:
        """Return the stack with the fit of all rows' `predicted` values, under names of its own."""
        return self.of_predicted(stack, predicted, search).renamed(len(stack), _STANDARD)


class Raking(SubsetAlone):
    """The subset's fit, weighted to have the cohort's totals of the standard fit's score.

    A unit's few validated rows cannot give its absorbed effect. So there the fit is of all rows'
    predictions, plus their weighted errors on the subset.
    """

    takes_absorbed_effects = True

    def _weights(
        self, stack: Stack, predicted: View, search: Search
    ) -> tuple[Stack, Callable[[At], Array]]:
        """Return the stack with the standard fit and the raking, and the raked weights."""
        fitted = self._with_standard_fit(stack, predicted, search)
        standard = fitted.find(f"{_STANDARD} {COEFFICIENTS}")
        for position in {standard.position, *fitted.blocks[standard.position].slopes_in}:
            fitted = through_predictors(fitted, position)
        # Weights that rest on the mismeasured variables make much of a row's influence.
        first = len(stack) if self._needs_cohort else standard.position
        return rake(*influence_on(fitted, standard, first), self.subset.weights)


class Efficient(SubsetAlone):
    """The mean of the two-stage and the subset's estimates, by their inverse covariances."""

    by_column = True
    assumes = SubsetAlone.assumes._replace(nondifferential_error=True, estimates_agree=True)

    def _weights(
        self, stack: Stack, predicted: View, search: Search
    ) -> tuple[Stack, Callable[[At], Array]]:
        """Return the stack with the two-stage fit of all rows, and the subset's own weights."""
        stack = self._with_standard_fit(stack, predicted, search)
        return super()._weights(stack, predicted, search)

    def _solved(self, stack: Stack, weighted: View, search: Search) -> Stack:
        """Return the stack with the subset's fit, and the mean of both by inverse covariances."""
        stack = self.of_known(stack, weighted, search).renamed(len(stack), _SUBSET)
        one, other = pooled_fits(stack)
        cov = Sandwich().matrix(stack, Sandwich().influence(stack))
        of_one, of_other = cov[one.span, one.span], cov[other.span, other.span]
        share = of_other @ np.linalg.inv(of_one + of_other)

        def pooled(at: At) -> Array:
            second = at.values[other.position]
            return second + share @ (at.values[one.position] - second)

        block = replace(
            stack.blocks[other.position],
            name=COEFFICIENTS,
            estimate=pooled(stack.at())[:, 0],
            equations=lambda at, own: pooled(at) - own,
        )
        return stack.add(replace(block, linearise=None, slopes_in={}))


METHODS: dict[str, type[Standard]] = {
    "standard": Standard,
    "two_stage": TwoStage,
    "subset": SubsetAlone,
    "raking": Raking,
    "efficient": Efficient,
}


def pooled_fits(stack: Stack) -> list[Place]:
    """Return the places of the two sets of coefficients that `Efficient` pools."""
    return [stack.find(f"{prefix} {COEFFICIENTS}") for prefix in (_STANDARD, _SUBSET)]


def _augmented(stack: Stack, known: View, predicted: View, weights: Array) -> tuple[Stack, View]:
    """Return a view of the predictions in all rows, less their weighted error on the subset."""
    position = len(stack)
    share = ratio_of_sums(
        stack, "subset", ["mean weight"], lambda at: (weights[None, at.rows], None), abs
    )

    def cohort(at: At) -> list[WorkingData]:
        own = weights[at.rows] / at.values[position][0]
        return [
            *(c.weighted(own) for c in known(at)),
            *(c.weighted(1 - own) for c in predicted(at)),
        ]

    return stack.add(share), cohort


def _exact_score(spec: Specification) -> ExactScore:
    """Return the score for the classical errors that stay in a subset."""
    model = spec.outcome
    single = model.trials is None and spec.dataset.precision is None and not any(uneven_sizes(spec))
    return ConditionalScore() if single and model.prefers_conditional_score else CorrectedScore()


def _check_supported(spec: Specification, method: type[Standard]) -> None:
    """Refuse a model that this estimator cannot calibrate."""
    assumes, references = method.assumes, spec.measurement.referenced
    if assumes.nondifferential_error and (obstacle := beyond_calibration(spec)):
        raise UnsupportedError(f"Calibration would be biased here, since {obstacle}.")
    if spec.outcome.is_of_matched_sets:
        raise UnsupportedError("Raking would need whole sets with true values.")
    if spec.mediator and not all(variable.has_true_values for variable in references):
        raise UnsupportedError("A biomarker gives no true values, over which a mediation averages.")
    if spec.measurement.instrumented and assumes.score_on_subset:
        raise UnsupportedError("An instrument gives no subset with true values to fit.")
    can_absorb = method.takes_absorbed_effects and all(v.has_true_values for v in references)
    if spec.outcome.absorbs_effects and not (spec.measurement.instrumented or can_absorb):
        harmless = " If the outcome's error is unrelated to all else, take mis() off it."
        raise UnsupportedError(
            "Calibration would need the effects that absorb= sweeps out."
            + (harmless if spec.measurement.outcome else "")
        )
    groupings = {variable.name: variable.by for variable in references}
    groupings |= {labels.name: labels.by for labels in spec.measurement.labels_with_subset}
    for name, by in groupings.items():
        if by is not None:
            raise UnsupportedError(
                f"by= gives {name} an error size per level, which a calibration does not use. To "
                "calibrate, take it out."
            )
    for factor in spec.propensity:
        if isinstance(factor, NormalFactor) and factor.known and factor.responses.picks.any():
            raise UnsupportedError(
                "KnownNormal is the density of the true treatment, not of a calibrated one. To "
                "calibrate, give propensity= a formula with the known mean as its covariate."
            )


def _check_has_subset(measurement: Measurement, assumes: Assumes) -> None:
    """Refuse to fit a subset that lacks references, or lacks some that the estimator needs."""
    is_internal = measurement.referenced and measurement.validated is None
    if not (measurement.labels_with_subset or is_internal):
        if measurement.rated:
            raise UnsupportedError(
                "Raters cannot be raked. With true levels for a subset, leave out replicates=, and "
                "give mis() one rater, or the majority, with validation=."
            )
        raise UnsupportedError(
            "A fit of the subset needs validation= or biomarker= columns in the data itself."
        )
    needs_all = assumes.estimates_agree or any(v.has_biomarker for v in measurement.exposures)
    for variable in measurement.variables:
        if not variable.has_reference and (needs_all or variable is measurement.outcome):
            raise UnsupportedError(
                "Here a fit of the subset needs validation= or biomarker= for every mismeasured "
                f"variable, and {variable.name} has neither."
            )

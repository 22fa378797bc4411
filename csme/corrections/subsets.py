"""Estimators that fit the reference values of a validation or biomarker subset directly."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array
from csme.algebra.optional import part, weigh
from csme.corrections.calibrator import can_calibrate_columns
from csme.corrections.correction import Solution
from csme.corrections.imputed_labels import ImputedLabels
from csme.corrections.raking import influence_on, rake
from csme.corrections.references import (
    Predictors,
    ReferenceRegression,
    check_subset,
    predictors,
    true_columns,
)
from csme.estimating.auxiliary import ratio_of_sums
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.predictors import through_predictors
from csme.estimating.roots import Search
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At, remembered
from csme.exceptions import OptionError, UnsupportedError
from csme.measurement.description import Measurement
from csme.measurement.misclassification import Rates, correct_labels, with_copies
from csme.measurement.observed_variance import check_error_is_smaller
from csme.measurement.variables import known_first, mean_of_known
from csme.measurement.views import View, WorkingData, each_copy
from csme.outcomes.regression import Estimator
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification

EVENTS_PER_COEFFICIENT = 10
"""With fewer in a subset, its own fit is unsteady and its intervals too short."""


_REWEIGHTED = (
    "The validated rows have other shares of the labels than the rest, so the rates shown are "
    "reweighted to all rows."
)


def rows_with_references(measurement: Measurement) -> Array:
    """A mask of those that have every one."""
    known = [~np.isnan(v.reference) for v in measurement.referenced]
    known += [variable.truth >= 0 for variable in measurement.labels_with_subset]
    return np.asarray(np.all(known, axis=0))


def events_among(spec: Specification, rows: Array) -> float:
    """Of a binomial outcome the rarer kind. An outcome that is not counted has no such limit."""
    model = spec.outcome
    if not isinstance(model.family, families.Binomial | families.Poisson) or rows.all():
        return np.inf
    counts = weigh(weigh(1.0 * rows, model.observed), spec.dataset.stack.counts)
    events = float(counts @ model.y)
    if isinstance(model.family, families.Poisson):
        return events
    return min(events, float(weigh(counts, model.trials).sum()) - events)


class Estimators(NamedTuple):
    """For predicted values, which have no error left; and for the subset's, which may."""

    of_predicted: Estimator
    of_known: Estimator


class SubsetEstimator:
    """`repeats` are second measurements of the exposures' biomarkers, NaN where there is none.

    Variables without a reference keep their classical error or their rates on the subset.
    """

    def __init__(
        self,
        method: str,
        spec: Specification,
        repeats: Mapping[str, Array],
    ) -> None:
        measurement, outcome, covariates = spec.measurement, spec.outcome.y, spec.covariates
        self.spec, self.method, self.repeats = spec, method, dict(repeats)
        variables = measurement.referenced
        references = {
            v.name: v.reference if v.has_reference else v.values for v in measurement.variables
        }
        for variable in measurement.exposures:
            if variable.repeats is not None and variable.name not in repeats:
                readings = known_first(variable.repeats)
                references[variable.name] = readings[0]
                self.repeats[variable.name] = mean_of_known(readings[1:])
            elif variable.repeats is not None:
                raise OptionError(
                    f"The biomarker of {variable.name} has repeats in mis(). Leave out repeats=."
                )
        _check_has_subset(method, measurement)
        noisy = {v.name for v in measurement.exposures if v.has_biomarker}
        if noisy != set(self.repeats):
            raise UnsupportedError(
                f"Calibration({method!r}) needs repeats= for just those exposures that have a "
                f"biomarker, whose own error would bias it: {sorted(noisy)}. Give each a repeat "
                "of its biomarker, as in biomarker=[b1, b2], or use correction='calibration'."
            )
        inside = rows_with_references(measurement)
        self.weights = weigh(1.0 * inside, measurement.validation_weights)
        self.exposures = measurement.exposures
        self.references = {
            v.name: np.where(inside, references[v.name], v.values) for v in self.exposures
        }
        gaps = [self.references[variable.name] - variable.values for variable in self.exposures]
        self.shift = np.reshape(gaps, (len(gaps), len(outcome)))
        flagged = measurement.outcome
        self.outcome = outcome if flagged is None else np.where(inside, flagged.reference, outcome)
        self.on, _ = covariates.beside(self.references, "the subset's model")
        for variable in variables:
            known = np.where(inside, self.repeats.get(variable.name, 0.0), np.nan)
            check_subset(variable, known, self.on)
        # A shift gives back a reference only to rounding, which could carry it over a threshold.
        expansion, self.design = spec.outcome.expansion, None
        is_known = all(variable.has_true_values for variable in self.exposures)
        if is_known and not (expansion.entire or spec.structural or measurement.misclassified):
            self.design = expansion.basis.T @ np.nan_to_num(true_columns(spec))
        self.imputed = ImputedLabels(spec, self.weights) if measurement.labels_with_subset else None
        self.of_columns: list[ReferenceRegression] = []
        self.warnings: list[str] = []
        if self.repeats and not spec.is_additive:
            self._calibrate_products(spec, covariates)

    def _calibrate_products(self, spec: Specification, covariates: Covariates) -> None:
        """A calibrated biomarker would bias its products, so each column is calibrated itself."""
        expansion, matrix = spec.outcome.expansion, spec.outcome.expansion.matrix
        if not can_calibrate_columns(spec):
            self.warnings.append(
                "The calibrated biomarker is put into a curve or product, which biases its "
                "coefficients. If the biomarker's error is classical, fit the subset by itself, "
                "with mis(b1, replicates=[b2])."
            )
            return

        def columns(values: Mapping[str, Array]) -> Array:
            by_column = dict(zip(spec.exposures, values.values(), strict=True))
            return matrix.assemble(matrix.values(slice(None), by_column), matrix.table.rows)

        first, second = columns(self.references), columns(self.references | self.repeats)
        positions = np.flatnonzero(matrix.involving(spec.exposures))
        instruments = {matrix.names[k]: first[k] for k in positions} | self.references
        on, _ = predictors(covariates, instruments, None)
        for k in positions:
            name, gap = matrix.names[k], second[k] - first[k]
            labels = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
            self.of_columns.append(ReferenceRegression(*labels, gap, on, name))
        self.design, self.to_working = expansion.basis.T @ first, expansion.basis.T[:, positions]

    def fit(
        self,
        stack: Stack,
        study: ExternalStudy,
        calibrated: View,
        error: tuple[Stack, Callable[[At], Array]],
        estimators: Estimators,
        search: Search,
    ) -> Solution:
        """`stack` has the blocks of the classical `error`, and then those of the calibration."""
        spec, own = self.spec, len(error[0])
        # The calibration serves these estimators for precision only, so its sizes skew nothing.
        unsized = (replace(block, error_parameters=()) for block in stack.blocks[own:])
        stack, known = self._on_subset(
            replace(stack, blocks=(*stack.blocks[:own], *unsized)), error[1]
        )
        stack, known, predicted, rates = self._with_levels(stack, study, known, calibrated)
        check_error_is_smaller(spec.observed_variance, stack, known)
        cohort = None
        if (
            spec.measurement.misclassified
            or spec.mismeasured_confounders
            or spec.outcome.is_time_to_event
        ):
            stack, cohort = _augmented(stack, known, predicted, self.weights)
        upstream = stack
        view = weighted = each_copy(known, lambda at, seen: seen.weighted(self.weights[at.rows]))
        if self.method != "subset":
            stack = estimators.of_predicted(stack, predicted, search).renamed(
                len(upstream), "standard"
            )
        standard = len(stack)
        if self.method == "raking":
            # Weights that rest on the mismeasured variables make much of a row's influence.
            first = len(upstream) if cohort else standard - 1
            for position in {standard - 1, *stack.blocks[-1].slopes_in}:
                stack = through_predictors(stack, position)
            stack, raked = rake(
                *influence_on(stack, stack.find("standard coefficients"), first), self.weights
            )
            weighted = remembered(each_copy(known, lambda at, seen: seen.weighted(raked(at))))
        before_weights, stack = stack, estimators.of_known(stack, weighted, search)
        if self.method == "efficient":
            stack = _pool(stack.renamed(standard, "subset"), standard - 1)
        return Solution(
            stack,
            upstream,
            view,
            before_weights=before_weights,
            exposures_known=self.weights,
            cohort=cohort,
            rates=rates,
            error=error,
            estimator=estimators.of_known,
            remarks=[_REWEIGHTED] if self.imputed and self.imputed.chosen_by_labels else [],
            warnings=self.warnings,
        )

    def _with_levels(
        self, stack: Stack, study: ExternalStudy, known: View, predicted: View
    ) -> tuple[Stack, View, View, Mapping[int, Rates]]:
        """Both views with a copy at each true level."""
        given = {
            k: v for k, v in enumerate(self.spec.measurement.misclassified) if not v.has_subset
        }
        stack, parts, rates = correct_labels(given, stack, study)
        of_known, of_predicted, outcomes = list(parts), list(parts), self.spec.outcomes
        if self.imputed is not None:
            stack, true, chances, estimated = self.imputed.fit(stack)
            of_known.append(true)
            of_predicted.append(chances)
            rates |= estimated
        return (
            stack,
            with_copies(known, of_known, outcomes),
            with_copies(predicted, of_predicted, outcomes),
            rates,
        )

    def _on_subset(self, stack: Stack, error: Callable[[At], Array]) -> tuple[Stack, View]:
        """The view holds on the subset, but has no weights yet."""
        positions, size = {}, len(self.shift)
        for j, name in enumerate(self.references):
            if name in self.repeats:
                positions[j], gap = len(stack), self.repeats[name] - self.references[name]
                names = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
                known = self.weights * ~np.isnan(gap)
                divisor = None if self.of_columns else name  # it then serves slope() alone
                regression = ReferenceRegression(*names, gap, Predictors(self.on, self.on), divisor)
                stack = stack.add(regression.block(stack, known))
        first_column = len(stack)
        for regression in self.of_columns:
            known = self.weights * ~np.isnan(regression.response)
            stack = stack.add(regression.block(stack, known))

        def view(at: At) -> list[WorkingData]:
            shift = self.shift[:, at.rows].copy()
            for j, position in positions.items():
                shift[j] += at.values[position][0]
            design = part(self.design, at.rows)
            if design is not None and self.of_columns:
                gaps = [at.values[first_column + k][0] for k in range(len(self.of_columns))]
                design = design + self.to_working @ np.array(gaps)
            return [
                WorkingData(self.outcome[at.rows], error(at)[:size, :size], shift, None, design)
            ]

        return stack, view


def _check_has_subset(method: str, measurement: Measurement) -> None:
    referenced = measurement.referenced
    if not measurement.labels_with_subset and (measurement.validated is not None or not referenced):
        raise UnsupportedError(
            f"Calibration({method!r}) needs validation= or biomarker= columns in the data itself. "
            "Use correction='auto'."
        )
    noisy = any(variable.has_biomarker for variable in measurement.exposures)
    for variable in measurement.variables:
        if not variable.has_reference and (
            noisy or method == "efficient" or variable is measurement.outcome
        ):
            raise UnsupportedError(
                f"Here Calibration({method!r}) needs validation= or biomarker= for every "
                f"mismeasured variable, and {variable.name} has neither. Use "
                "correction='calibration'."
            )


def _augmented(stack: Stack, known: View, predicted: View, weights: Array) -> tuple[Stack, View]:
    """The predictions in all rows, with their weighted error on the subset taken off."""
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


def _pool(stack: Stack, first: int) -> Stack:
    """The inverse-covariance mean of block `first` and the last block."""
    second = len(stack) - 1
    cov = Sandwich().matrix(stack, Sandwich().influence(stack))
    one, other = (cov[stack.spans[k], stack.spans[k]] for k in (first, second))
    share = other @ np.linalg.inv(one + other)

    def pooled(at: At) -> Array:
        return share @ at.values[first] + (np.eye(len(share)) - share) @ at.values[second]

    def equations(at: At, own: Array) -> Array:
        return pooled(at) - own

    last = stack.blocks[-1]
    estimate = pooled(stack.at())[:, 0]
    return stack.add(
        Block("coefficients", last.labels, estimate, equations, last.scale, basis=last.basis)
    )

"""The reference values of a validation or biomarker subset, for the estimators that fit them."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import part, weigh
from csme.corrections.calibrator import can_calibrate_columns
from csme.corrections.imputed_labels import ImputedLabels
from csme.corrections.references import (
    Predictors,
    ReferenceRegression,
    check_subset,
    places_in,
    predictors,
    true_columns,
)
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import OptionError, UnsupportedError
from csme.measurement.description import Measurement
from csme.measurement.misclassification import Rates, correct_labels, with_copies
from csme.measurement.variables import known_first, mean_of_known
from csme.measurement.views import View, WorkingData
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification

EVENTS_PER_COEFFICIENT = 10
"""With fewer in a subset, its own fit is unsteady and its intervals too short."""


def rows_with_references(measurement: Measurement) -> Array:
    """Return a mask of the rows that have every reference and every true label."""
    known = [~np.isnan(v.reference) for v in measurement.referenced]
    known += [variable.truth >= 0 for variable in measurement.labels_with_subset]
    return np.asarray(np.all(known, axis=0))


def events_among(spec: Specification, rows: Array) -> float:
    """Count the events in some rows. If these are all the rows, they set no limit."""
    model = spec.outcome
    if rows.all():
        return np.inf
    return model.events(weigh(weigh(1.0 * rows, model.observed), spec.dataset.stack.counts))


class ReferenceSubset:
    """The rows that have every reference, as a view of the data.

    `repeats` are second measurements of the exposures' biomarkers, NaN where there is none.

    Variables without a reference keep their classical error or their rates on the subset.
    """

    def __init__(self, spec: Specification, repeats: Mapping[str, Array]) -> None:
        measurement, outcome, covariates = spec.measurement, spec.outcome.y, spec.covariates
        self.spec, self.repeats = spec, dict(repeats)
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
        noisy = {v.name for v in measurement.exposures if v.has_biomarker}
        if noisy != set(self.repeats):
            raise UnsupportedError(
                "A fit of the subset needs repeats= for just those exposures that have a "
                f"biomarker, whose own error would bias it: {sorted(noisy)}. Give each a repeat "
                "of its biomarker, as in biomarker=[b1, b2]."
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
        self.of_columns: dict[int, ReferenceRegression] = {}
        self.warnings: list[str] = []
        if self.repeats and not spec.is_additive:
            self._calibrate_products(spec, covariates)

    def _calibrate_products(self, spec: Specification, covariates: Covariates) -> None:
        """Set up a regression for each column, since a calibrated biomarker biases its products."""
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
        positions = np.flatnonzero(matrix.involving(spec.exposures)).tolist()
        instruments = {matrix.names[k]: first[k] for k in positions} | self.references
        on, _ = predictors(covariates, instruments, None)
        for k in positions:
            name, gap = matrix.names[k], second[k] - first[k]
            labels = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
            self.of_columns[k] = ReferenceRegression(*labels, gap, on, name)
        self.design = expansion.basis.T @ first

    def with_levels(
        self, stack: Stack, study: ExternalStudy, known: View, predicted: View
    ) -> tuple[Stack, View, View, Mapping[int, Rates]]:
        """Return the stack, both views with a copy at each true level, and the labels' rates."""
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

    def fit(self, stack: Stack, error: Callable[[At], Array]) -> tuple[Stack, View]:
        """Calibrate any biomarkers by their repeats, and return the subset's view, unweighted."""
        of_exposures, size = {}, len(self.shift)
        for j, name in enumerate(self.references):
            if name in self.repeats:
                names = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
                gap, on = self.repeats[name] - self.references[name], Predictors(self.on, self.on)
                divisor = None if self.of_columns else name  # it then serves slope() alone
                of_exposures[j] = ReferenceRegression(*names, gap, on, divisor)
        for regression in (*of_exposures.values(), *self.of_columns.values()):
            known = self.weights * ~np.isnan(regression.response)
            stack = stack.add(regression.block(stack, known))
        exposures, columns = (places_in(stack, own) for own in (of_exposures, self.of_columns))
        to_working = self.spec.outcome.expansion.basis.T[:, list(columns)]

        def view(at: At) -> list[WorkingData]:
            shift, design = self.shift[:, at.rows].copy(), part(self.design, at.rows)
            if (moves := self.spec.measurement.moves(at)) is not None:
                shift += moves[:size]
            for j, position in exposures.items():
                shift[j] += at.values[position][0]
            if columns:
                design = design + to_working @ np.array([at.values[k][0] for k in columns.values()])
            cov = error(at)[:size, :size]
            return [WorkingData(self.outcome[at.rows], cov, shift, None, design)]

        return stack, view

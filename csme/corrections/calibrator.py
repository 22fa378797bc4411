"""Predicting the true values from what was measured, as a view of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.optional import part, weigh
from csme.corrections import references
from csme.corrections.correction import measured_view
from csme.corrections.instruments import FirstStage
from csme.corrections.references import Predictors, ReferenceRegression, places_in
from csme.estimating.auxiliary import spread
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.measurement.normal_model import NormalModel, Responses
from csme.measurement.views import View, WorkingData
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification


def can_calibrate_columns(spec: Specification) -> bool:
    """Whether the references give each column of the design without bias."""
    exposures = spec.measurement.exposures
    linear = spec.outcome.expansion.design.degree <= 1
    if 0 < len(spec.measurement.instrumented) < len(exposures):
        return False
    return spec.structural is None and all(
        v.has_true_values or (v.is_predicted and linear) for v in exposures
    )


def has_external_outcome(spec: Specification) -> bool:
    """Whether the outcome's true values are in another study."""
    outcome = spec.measurement.outcome
    return bool(spec.validation_study and outcome and outcome.has_true_values)


class Calibrator:
    """The regressions that calibration needs, set up once and fitted on any weighting of rows.

    In `two_stage` calibration each column of the design is predicted, where it can be, and an
    outcome that was validated in another study is inverted.
    """

    def __init__(self, spec: Specification, covariates: Covariates, two_stage: bool) -> None:
        measurement = spec.measurement
        self.spec, exposures, flagged = spec, measurement.exposures, measurement.outcome
        self.classical = [j for j, variable in enumerate(exposures) if not variable.is_predicted]
        first_stage = FirstStage.of(spec) if measurement.instrumented else None
        covariates = covariates if first_stage is None else first_stage.covariates
        # Each replicate of the outcome counts as a row, as in Shaw, He and Shepherd's appendix.
        repeated = flagged is not None and flagged.is_replicated
        self.weight = measurement.variables[-1].measurements * 1.0 if repeated else None
        if self.classical:
            others = {v.name: v.values for v in exposures if v.has_reference}
            others |= spec.curves.here
            responses = Responses(
                [exposures[j].name for j in self.classical],
                np.array([exposures[j].values for j in self.classical]),
                np.eye(len(exposures))[:, self.classical],
            )
            on, _ = covariates.beside(others, "calibration")
            self.model = NormalModel("calibration model", responses, on)

        # A study that lacks a covariate or an exposure leaves no other way.
        self.inverts_outcome = has_external_outcome(spec) and (
            two_stage or not _study_is_complete(spec, covariates)
        )
        self.of_variables: dict[int, ReferenceRegression] = {}
        self.of_columns: dict[int, ReferenceRegression] = {}
        # Shifted, an outcome could leave its family's range; raking makes up for its bias instead.
        shifts_outcome = links.is_linear(spec.reported.family) and not self.inverts_outcome
        predicted = measurement.variables if shifts_outcome else exposures
        if referenced := [(j, v) for j, v in enumerate(predicted) if v.has_reference]:
            main_effects = self._predictors(covariates)
            self.of_variables = {
                j: references.of_error(spec, v, main_effects) for j, v in referenced
            }
        if first_stage is not None:
            self._add_first_stage(first_stage, self._predictors(covariates))
        elif two_stage and not spec.is_additive and can_calibrate_columns(spec):
            self.of_columns, instruments = references.of_columns(spec, covariates)
            if flagged is not None and len(exposures) in self.of_variables:
                self.of_variables[len(exposures)] = references.of_error(spec, flagged, instruments)
        if flagged is not None and self.inverts_outcome:
            self.of_variables[len(exposures)] = references.of_measured_outcome(
                spec, flagged, covariates
            )

    def _add_first_stage(self, stage: FirstStage, on: Predictors) -> None:
        """Add the regressions of the instrumented exposures, and of their columns, `on` these."""
        sampling = Sampling.of(self.spec.dataset.stack)
        self.of_variables |= {
            j: stage.regression(r, on, sampling) for j, r in stage.variables.items()
        }
        self.of_columns = {k: stage.regression(r, on, sampling) for k, r in stage.columns.items()}

    def _predictors(self, covariates: Covariates) -> Predictors:
        """Return the regressors of a calibration, in both studies.

        They are the covariates, the measured exposures that have no instrument, and any curves.
        """
        exposures, validated = self.spec.measurement.exposures, self.spec.measurement.validated
        names, curves = [v.name for v in exposures if not v.instruments], self.spec.curves
        here = {v.name: v.values for v in exposures if v.name in names} | dict(curves.here)
        if validated is not None:
            for variable in (exposures[j] for j in self.classical):
                if variable.is_replicated or variable.row_variances is not None:
                    raise UnsupportedError(
                        f"The error of {variable.name} differs by row, so a calibration from "
                        "validation_data= does not carry over. Give it validation= too."
                    )
            there = {name: validated[name].values for name in names} | dict(curves.there)
            return references.predictors(covariates, here, there)[0]
        (on, _), kept = references.predictors(covariates, here, None)
        if self.classical:
            # A classical exposure enters by its prediction. Its measurement would not do where
            # the error differs by row, since its slope would then differ too.
            names = [*covariates.names, *here]
            picks = np.array([[v.name == names[k] for k in kept] for v in exposures])
            picks &= np.array(kept) >= len(covariates.names)
            slopes = (picks @ on.basis)[:, :, None] * np.ones(on.terms.shape[-1])
            sizes = [spread(variable.values) for variable in exposures]
            on = replace(on, terms=np.concatenate([on.terms, slopes]), variable_scale=sizes)
        return Predictors(on, on)

    def fit(
        self, stack: Stack, study: ExternalStudy, error: Callable[[At], Array]
    ) -> tuple[Stack, View]:
        """Return the stack with the calibration's blocks, and the view at the predicted values.

        `error` is the classical covariance of all variables, the outcome's last.
        """
        size, y = len(self.spec.exposures), self.spec.outcome.y
        exact, expansion = np.zeros((size, size, 1)), self.spec.outcome.expansion
        as_measured = measured_view(self.spec, error)

        def measured(at: At) -> WorkingData:
            return as_measured(at)[0].weighted(part(self.weight, at.rows))

        if self.classical:
            stack, residuals = self.model.fit(stack, lambda at: [measured(at)])

        @remembered
        def classical_shift(at: At) -> Array:
            """Return the shifts that calibrate the classical errors, with the outcome's last."""
            moves = self.spec.measurement.moves(at)
            shift = np.zeros((size + 1, len(y[at.rows]))) if moves is None else moves
            if self.classical:
                values, _, cov = residuals(at, measured(at))
                shared = error(at)[:, self.classical]
                scaled = rowwise.solve(cov + shared[self.classical], values)
                shift[: len(shared)] -= rowwise.apply(shared, scaled)
            return shift

        stack = self._regress_references(stack, study, lambda at: classical_shift(at)[:size])
        variables, columns = places_in(stack, self.of_variables), places_in(stack, self.of_columns)
        to_working = expansion.basis.T[:, list(self.of_columns)]

        def calibrated(at: At) -> list[WorkingData]:
            shift, design = (known := classical_shift(at)).copy(), None
            for j, regression in self.of_variables.items():
                if j == size and self.inverts_outcome:
                    predicted, slope = at.values[variables[j]]
                    shift[j] = (y[at.rows] - predicted) / slope
                else:
                    predicted = regression.on.here.predict(at.values[variables[j]], known[:size])[0]
                    shift[j] = regression.gap(predicted, at.rows)
            if self.of_columns:
                pairs = self.of_columns.items()
                gaps = [one.gap(at.values[columns[k]][0], at.rows) for k, one in pairs]
                design = expansion.design.take(at.rows).at() + to_working @ np.array(gaps)
            weight = part(self.weight, at.rows)
            return [WorkingData(y[at.rows] + shift[size], exact, shift[:size], weight, design)]

        return stack, remembered(calibrated)

    def _regress_references(
        self, stack: Stack, study: ExternalStudy, shift: Callable[[At], Array]
    ) -> Stack:
        """Return the stack with a block for each regression, fitted in the study with references.

        `shift` moves the exposures that have a classical error to their predictions.
        """
        regressions = [*self.of_variables.values(), *self.of_columns.values()]
        measurement, size = self.spec.measurement, len(self.spec.exposures)
        outside = measurement.validated is not None and bool(regressions)
        host = study(len(regressions[0].response)) if outside else stack
        for regression in regressions:
            weights = 1.0 * ~np.isnan(regression.response)
            if not regression.is_first_stage:
                weights = weigh(weights, measurement.validation_weights)
            block = regression.block(host, weights, (lambda at: None) if outside else shift)
            # Where columns are calibrated, the exposures' own calibrations only serve slope().
            unused = any(regression is r for j, r in self.of_variables.items() if j < size)
            host = host.add(
                replace(block, error_parameters=()) if unused and self.of_columns else block
            )
        if outside:
            return stack.add_study(host, [regression.on.here.terms for regression in regressions])
        return host


def _study_is_complete(spec: Specification, covariates: Covariates) -> bool:
    """Whether the validation study has all of the model's exposures and covariates."""
    measurement = spec.measurement
    has_exposures = all(v.name in (measurement.validated or ()) for v in measurement.exposures)
    return (
        has_exposures and covariates.outside is not None and not np.isnan(covariates.outside).any()
    )

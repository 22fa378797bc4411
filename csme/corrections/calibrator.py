"""The regressions that predict the true values from what was measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csme.algebra import Array, rowwise
from csme.estimating.auxiliary import Regressors, least_squares, spread
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.stack import At, Stack, part, remembered, weigh
from csme.exceptions import InputError, UnsupportedError
from csme.measurement.description import Measurement
from csme.measurement.normal_model import NormalModel, Responses
from csme.measurement.variables import Variable
from csme.measurement.views import View, WorkingData
from csme.specification.covariates import Covariates


class Calibrator:
    """The regressions that calibration needs, set up once and fitted on any weighting of rows."""

    def __init__(self, measurement: Measurement, outcome: Array, covariates: Covariates) -> None:
        self.measurement, self.outcome = measurement, outcome
        exposures, variables = measurement.exposures, measurement.variables
        self.referenced = [j for j, variable in enumerate(variables) if variable.has_reference]
        self.classical = [j for j, variable in enumerate(exposures) if not variable.has_reference]
        # Each replicate of the outcome counts as a row, as in Shaw, He and Shepherd's appendix.
        repeated = measurement.outcome is not None and measurement.outcome.keyword == "replicates"
        self.weight = variables[-1].measurements * 1.0 if repeated else None
        if self.referenced:
            self.on, self.subset_on = self._regressors(covariates)
            for j in self.referenced:
                check_subset(variables[j], measurement.observed_error(variables[j]), self.on)
        if self.classical:
            others = {v.name: v.values for v in exposures if v.has_reference}
            responses = Responses(
                [exposures[j].name for j in self.classical],
                np.array([exposures[j].values for j in self.classical]),
                np.eye(len(exposures))[:, self.classical],
            )
            on, _ = covariates.beside(others, "calibration")
            self.model = NormalModel("calibration model", responses, on)

    def _regressors(self, covariates: Covariates) -> tuple[Regressors, Regressors]:
        """For the references: on these rows, and on the rows that have the references."""
        exposures, validated = self.measurement.exposures, self.measurement.validated
        on, kept = covariates.beside({v.name: v.values for v in exposures}, "calibration")
        if validated is not None and covariates.outside is not None:
            for variable in (exposures[j] for j in self.classical):
                if variable.detail.size > 1:
                    raise UnsupportedError(
                        f"The error of {variable.name} differs by row, so a calibration from "
                        "validation_data= does not carry over. Give it validation= too, or use "
                        "correction='corrected'."
                    )
            seen = [validated[variable.name].values for variable in exposures]
            design = on.basis.T @ np.vstack([covariates.outside, *seen])[kept]
            return on, replace(on, terms=design[None])
        if self.classical:
            # A classical exposure enters by its prediction. Its measurement would not do where
            # the error differs by row, since its slope would then differ too.
            picks = np.equal.outer(len(covariates.names) + np.arange(len(exposures)), kept)
            slopes = (picks @ on.basis)[:, :, None] * np.ones(len(self.outcome))
            sizes = [spread(variable.values) for variable in exposures]
            on = replace(on, terms=np.concatenate([on.terms, slopes]), variable_scale=sizes)
        return on, on

    def fit(
        self, stack: Stack, study: ExternalStudy, error: Callable[[At], Array]
    ) -> tuple[Stack, View]:
        """`error` is the classical covariance of all variables, the outcome's last."""
        size = len(self.measurement.exposures)
        exact = np.zeros((size, size, 1))

        def measured(at: At) -> WorkingData:
            cov = error(at)[:size, :size]
            return WorkingData(self.outcome[at.rows], cov, None, part(self.weight, at.rows))

        if self.classical:
            stack, residuals = self.model.fit(stack, measured)

        @remembered
        def classical_shift(at: At) -> Array:
            """For the exposures and then the outcome."""
            shift = np.zeros((size + 1, len(self.outcome[at.rows])))
            if self.classical:
                values, _, cov = residuals(at, measured(at))
                shared = error(at)[:, self.classical]
                scaled = rowwise.solve(cov + shared[self.classical], values)
                shift[: len(shared)] -= rowwise.apply(shared, scaled)
            return shift

        first = len(stack)
        stack = self._regress_references(stack, study, lambda at: classical_shift(at)[:size])

        def calibrated(at: At) -> WorkingData:
            shift = (known := classical_shift(at)).copy()
            for position, j in enumerate(self.referenced, first):
                shift[j] = self.on.predict(at.values[position], known[:size])[0]
            outcome, weight = self.outcome[at.rows] + shift[size], part(self.weight, at.rows)
            return WorkingData(outcome, exact, shift[:size], weight)

        return stack, remembered(calibrated)

    def _regress_references(
        self, stack: Stack, study: ExternalStudy, shift: Callable[[At], Array]
    ) -> Stack:
        measurement, outside = (
            self.measurement,
            self.measurement.validated is not None and bool(self.referenced),
        )
        host = study(self.subset_on.terms.shape[-1]) if outside else stack
        for variable in (measurement.variables[j] for j in self.referenced):
            gap = -measurement.observed_error(variable)
            weights = weigh(1.0 * ~np.isnan(gap), measurement.validation_weights)
            names = f"calibration of {variable.name}", f"true less measured {variable.name}"
            moved = (lambda at: None) if outside else shift
            host = host.add(least_squares(host, *names, gap, self.subset_on, weights, moved))
        return stack.add_study(host, self.on.terms) if outside else host


def check_subset(variable: Variable, values: Array, on: Regressors) -> None:
    """Refuse a regression on the rows where `values` is known, if they are too few."""
    if (rows := int(np.sum(~np.isnan(values)))) <= len(on.names):
        raise InputError(
            f"The {variable.keyword} subset of {variable.name} has {rows} rows, too few for a "
            f"calibration model of {len(on.names)} coefficients. Use fewer terms or more rows."
        )

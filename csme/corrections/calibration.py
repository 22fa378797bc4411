"""Regression calibration: replace what was measured by a prediction of the truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.basis import independent_columns
from csme.estimating.auxiliary import Regressors, least_squares, spread
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.stack import At, Stack, part, remembered, weigh
from csme.exceptions import InputError, OptionError, UnsupportedError, check_choice
from csme.measurement.description import Measurement
from csme.measurement.normal_model import NormalModel, Responses
from csme.measurement.variables import Variable
from csme.measurement.views import View, WorkingData

METHODS = ("standard", "subset", "raking", "efficient")


@dataclass(frozen=True)
class Calibration:
    r"""Regression calibration with options, for ``correction=``.

    Parameters
    ----------
    method : {"standard", "subset", "raking", "efficient"}, default "standard"
        ``"standard"`` predicts the true values in all rows. The others need an internal
        ``validation=`` or ``biomarker=`` subset. ``"subset"`` fits the reference values on that
        subset alone. ``"raking"`` does so with weights calibrated to the cohort's totals of the
        standard fit's estimating functions (Shaw, He and Shepherd 2021). ``"efficient"`` pools
        the standard and the subset estimates by their inverse covariances.
    repeats : dict, optional
        For the methods that fit the subset: by exposure, the column with a repeat of its
        biomarker. A biomarker has error of its own, which the repeat corrects.

    Notes
    -----
    With a classical error of covariance :math:`S`, and :math:`r` the residual of :math:`W` on the
    exact terms, of covariance :math:`V + S`,

    .. math:: \hat A = W - S (V + S)^{-1} r.

    With a reference, :math:`\hat A` is its regression on :math:`W` and the exact terms. An error
    in the outcome is predicted in the same way and taken off. The result is consistent for a
    linear model that is additive in the exposures, and an approximation otherwise.

    Examples
    --------
    >>> raking = csme.Calibration("raking")
    >>> csme.ols("y ~ mis(a, validation=a_true) + l", data, correction=raking)  # doctest: +SKIP
    """

    method: str = "standard"
    repeats: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        check_choice("calibration method", self.method, METHODS)
        if self.repeats is not None and (
            self.method == "standard" or not isinstance(self.repeats, Mapping)
        ):
            raise OptionError(
                "repeats= is a dict such as {'a': 'a_biomarker2'}, for the methods 'subset', "
                "'raking' and 'efficient'."
            )


@dataclass(frozen=True)
class Covariates:
    """Exact columns, the intercept first; and the same on the rows of an external study."""

    names: Sequence[str]
    values: Array
    outside: Array | None = None

    def beside(self, variables: Mapping[str, Array], where: str) -> tuple[Regressors, list[int]]:
        """As regressors with some more, less any that are redundant; and which those kept are."""
        matrix = np.vstack([self.values, *variables.values()])
        names, kept = [*self.names, *variables], independent_columns(matrix)
        return Regressors.of(matrix[kept], [names[k] for k in kept], where), kept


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

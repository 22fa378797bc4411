"""A model under one correction and one description of its errors, ready to be solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.densities import PropensityFactor
from csme.corrections import Analysis
from csme.corrections.calibration import Calibration, Calibrator
from csme.corrections.simex import Simex
from csme.corrections.subsets import SubsetEstimator
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.families import Conditional, Corrected
from csme.fitting.augmented import Augmented
from csme.fitting.inference import Covariance, Inference, infer
from csme.fitting.methods import CalibrationMethod, Method, SimexMethod
from csme.fitting.outcome import NoEstimateError, OutcomeModel
from csme.formula import frames
from csme.measurement.covariance import ErrorModel
from csme.measurement.description import Measurement
from csme.measurement.observed_variance import observed_variance
from csme.measurement.outside import check_semidefinite
from csme.measurement.views import VarianceBoundError, WorkingData
from csme.models import corrections
from csme.models.corrections import Correction
from csme.models.dataset import Dataset
from csme.models.errors import Errors, mean_error_cov, too_large


@dataclass(frozen=True)
class Plan:
    """`model` has the reported coefficients; `augmenting` is the model of `outcome=`."""

    dataset: Dataset
    errors: Errors
    measurement: Measurement
    correction: Correction
    model: OutcomeModel
    augmenting: OutcomeModel | None = None
    propensity: Sequence[PropensityFactor] = ()

    def __post_init__(self) -> None:
        corrections.check_applies(self.correction, self.measurement, self.model.family)
        corrections.check_counts(self.correction, self.dataset.stack.counts)
        if isinstance(self.correction, Calibration):
            corrections.check_densities_are_fitted(self.propensity)
        if self.uses_score:
            corrections.check_weights_are_entire(self.propensity)
            if self.augmenting is not None:
                corrections.check_augmented_is_exact(self.model, self.augmenting)
        if len(self.measurement.names) > 1:
            cov = mean_error_cov(self.error, self.dataset.stack)[:, :, None]
            check_semidefinite(cov, self.measurement.names, "the estimated error covariance")
        self.methods  # noqa: B018 - a combination that cannot work is refused before fit()

    @property
    def uses_score(self) -> bool:
        return isinstance(self.correction, Corrected | Conditional)

    @property
    def validation_is_classical(self) -> bool:
        return self.uses_score or isinstance(self.correction, Simex)

    def _error_model(self, single: bool) -> ErrorModel:
        if self.correction is None:
            return ErrorModel(self.measurement.names, [])
        return self.measurement.error_model(self.validation_is_classical, single)

    @cached_property
    def error(self) -> ErrorModel:
        return self._error_model(single=False)

    def error_cov(self, single: bool = True) -> pd.DataFrame:
        """Of a `single` measurement or of the rows' means; NaN where calibration needs none."""
        names = self.measurement.names
        cov = mean_error_cov(self._error_model(single), self.dataset.stack)
        if isinstance(self.correction, Calibration):
            unknown = [variable.has_reference for variable in self.measurement.variables]
            cov[unknown] = cov[:, unknown] = np.nan
        return pd.DataFrame(cov, index=names, columns=names)

    @cached_property
    def methods(self) -> list[Method]:
        """The method, and perhaps another to fall back on if its equations have no root."""
        fitted, stack = self.augmenting or self.model, self.dataset.stack
        size = len(self.errors.columns)
        stack, error = self.error.fit(stack, Stack) if self.uses_score else (stack, None)
        cov = np.zeros((size, size, 1)) if error is None else error(stack.at())
        measured = fitted.sample(slice(0, stack.rows), WorkingData(fitted.y, cov), stack.mass)
        weights = () if self.augmenting else self.propensity
        own = corrections.regression(fitted, self.correction, measured, weights)
        analyses: list[Analysis] = []
        for regression in filter(None, [own, corrections.steadier(own)]):
            outcome = replace(regression, name="outcome model")
            analyses.append(
                Augmented(self.model, outcome, self.propensity) if self.augmenting else regression
            )
        first = self._method(analyses[0])
        return [replace(first, analysis=analysis) for analysis in analyses]

    def _method(self, analysis: Analysis) -> Method:
        columns, correction, y = self.errors.columns, self.correction, self.model.y
        room = np.eye(len(columns))
        if self.validation_is_classical:
            matrix = (self.augmenting or self.model).expansion.matrix
            room = observed_variance(matrix, columns, self.dataset.stack.mass)
        rough = not all(m.expansion.entire for m in filter(None, [self.model, self.augmenting]))
        if isinstance(correction, Simex):
            return SimexMethod(analysis, y, self.error, room, rough, options=correction)
        if not isinstance(correction, Calibration):
            return Method(analysis, y, self.error, room)
        covariates, subset = self.errors.covariates(), None
        calibrator = Calibrator(self.measurement, y, covariates)
        if correction.method != "standard":
            repeats = {
                name: self._repeat(name, c) for name, c in (correction.repeats or {}).items()
            }
            subset = SubsetEstimator(correction.method, self.measurement, y, covariates, repeats)
        return CalibrationMethod(
            analysis, y, self.error, room, rough, calibrator=calibrator, subset=subset
        )

    def _repeat(self, name: str, column: str) -> Array:
        what = f"The repeat of the biomarker of {name}"
        values = self.dataset.frame.numbers(column, what)[self.dataset.rows]
        frames.check_finite(values, what)
        return values

    def fit(self, covariance: Covariance, search: Search) -> Inference:
        first = covariance if isinstance(covariance, Sandwich) else Sandwich()
        for method in self.methods:
            try:
                solution = method.solve(self.dataset.stack, Stack, search, first)
                break
            except NoEstimateError:
                if method is self.methods[-1]:
                    raise
            except VarianceBoundError as failure:
                cov = self.error_cov().loc[self._exposures, self._exposures]
                doubts = self.measurement.doubts(self.validation_is_classical)
                raise too_large(failure, cov, doubts) from None
        return infer(method, solution, covariance)

    @property
    def _exposures(self) -> list[str]:
        return [variable.name for variable in self.measurement.exposures]

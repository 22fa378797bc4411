"""No correction: the measured values are taken as true."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from csme.corrections.correction import Assumes, Correction, Solution, Solver, measured_view
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.measurement.covariance import ErrorModel
from csme.measurement.description import Measurement
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Naive(Correction):
    """The ordinary fit of the measured values."""

    name = "naive"
    label = "none (naive)"
    corrects = False
    assumes = Assumes()

    def error_model(self, measurement: Measurement, single: bool = False) -> ErrorModel:
        return ErrorModel(measurement.names, [], effects=measurement.effects)

    def solver(self, spec: Specification) -> Solver:
        estimator = spec.estimator(spec.outcome.ordinary_score())
        no_error = self.error_model(spec.measurement)

        def solve(
            stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
        ) -> Solution:
            stack, error = no_error.fit(stack, study)
            view = measured_view(spec, error)
            return Solution(estimator(stack, view, search), stack, view)

        return solve

    def remarks(self, spec: Specification) -> Iterator[str]:
        if not spec.measurement.is_empty:
            yield "The measurement error is not corrected."

"""Regression calibration: replace what was measured by a prediction of the truth."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.densities import NormalFactor
from csme.corrections.calibrator import Calibrator
from csme.corrections.correction import Correction, Solution, Solver, with_steps_for
from csme.corrections.subsets import SubsetEstimator
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.exceptions import OptionError, UnsupportedError, check_choice
from csme.families import links
from csme.formula import frames
from csme.inputs import Family
from csme.specification.specification import Specification

METHODS = ("standard", "subset", "raking", "efficient")


@dataclass(frozen=True)
class Calibration(Correction):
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

    name = "calibration"
    assumes_classical_error = False

    def __post_init__(self) -> None:
        check_choice("calibration method", self.method, METHODS)
        if self.repeats is not None and (
            self.method == "standard" or not isinstance(self.repeats, Mapping)
        ):
            raise OptionError(
                "repeats= is a dict such as {'a': 'a_biomarker2'}, for the methods 'subset', "
                "'raking' and 'efficient'."
            )

    @property
    def label(self) -> str:
        return "calibration" if self.method == "standard" else f"calibration ({self.method})"

    @property
    def columns(self) -> list[str]:
        return list((self.repeats or {}).values())

    def as_argument(self, family: Family) -> object:
        return self

    def solver(self, spec: Specification) -> Solver:
        _check_densities_are_fitted(spec)
        measurement, y, covariates = spec.measurement, spec.outcome.y, spec.covariates()
        estimator = spec.estimator(spec.outcome.ordinary_score())
        error_model = self.error_model(measurement)
        calibrator, subset = Calibrator(measurement, y, covariates), None
        if self.method != "standard":
            subset = SubsetEstimator(self.method, measurement, y, covariates, self._repeats(spec))

        def solve(
            stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
        ) -> Solution:
            stack, error = error_model.fit(stack, study)
            stack, view = calibrator.fit(stack, study, error)
            stack = with_steps_for(spec, stack)
            if subset is None:
                return Solution(estimator(stack, view, search), stack, view)
            return subset.fit(stack, view, estimator, search)

        return solve

    def _repeats(self, spec: Specification) -> dict[str, Array]:
        dataset, repeats = spec.dataset, {}
        for name, column in (self.repeats or {}).items():
            what = f"The repeat of the biomarker of {name}"
            repeats[name] = dataset.frame.numbers(column, what)[dataset.rows]
            frames.check_finite(repeats[name], what)
        return repeats

    def error_cov(self, spec: Specification, single: bool = True) -> pd.DataFrame:
        """NaN for a variable that is calibrated on a reference, which needs none."""
        cov = super().error_cov(spec, single)
        unknown = np.array([variable.has_reference for variable in spec.measurement.variables])
        return cov.mask(unknown | unknown[:, None])

    def remarks(self, spec: Specification) -> Iterator[str]:
        if not self._is_exact(spec):
            yield "Regression calibration is an approximation for this model."

    def _is_exact(self, spec: Specification) -> bool:
        if self.method in ("subset", "raking") and not self.repeats:
            return True
        model = spec.reported
        formula = model.expansion.matrix.formula
        additive = not any(formula.interacts({column}) for column in spec.exposures)
        linear = links.link_kind(model.family) == "identity" and model.expansion.design.degree <= 1
        return linear and additive and not spec.propensity


def _check_densities_are_fitted(spec: Specification) -> None:
    for factor in spec.propensity:
        if isinstance(factor, NormalFactor) and factor.known and factor.responses.picks.any():
            raise UnsupportedError(
                "KnownNormal is the density of the true treatment, not of a calibrated one. Give "
                "propensity= a formula with the known mean as its covariate, or use "
                "correction='corrected'."
            )

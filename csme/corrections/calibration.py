"""Regression calibration: replace what was measured by a prediction of the truth."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.corrections.calibration_methods import METHODS
from csme.corrections.calibrator import can_calibrate_columns
from csme.corrections.correction import (
    Assumes,
    Correction,
    Solver,
)
from csme.exceptions import OptionError, check_choice, show
from csme.families import links
from csme.formula import frames
from csme.inputs import Names
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Calibration(Correction):
    r"""Regression calibration with options, for ``correction=``.

    Parameters
    ----------
    method : {"standard", "two_stage", "subset", "raking", "efficient"}, default "standard"
        ``"standard"`` predicts the true values in all rows, and puts them into the formula.
        ``"two_stage"`` predicts each product or curve of them instead, which is exact in a linear
        model, and inverts the regression of a measured outcome on the true one that
        ``validation_data=`` shows. The others need an internal
        ``validation=`` or ``biomarker=`` subset. ``"subset"`` fits the reference values on that
        subset alone. ``"raking"`` does so with weights calibrated to the cohort's totals of the
        standard fit's estimating functions (Shaw, He and Shepherd 2021). ``"efficient"`` pools
        the two-stage and the subset estimates by their inverse covariances. ``"subset"`` and
        ``"raking"`` also take misclassified variables, and a mismeasured outcome in any family.
        ``correction="raking"`` is short for the latter, which works with ``absorb=`` too.
    repeats : dict, optional
        For the methods that fit the subset: by exposure, the column with a repeat of its
        biomarker. A biomarker has error of its own, which the repeat corrects. A list in
        ``biomarker=`` does the same.
    covariates : list of str, optional
        Columns or terms that help to predict the true exposures but are not in the outcome model.
        They must have no bearing on the outcome, given the truth and the model's terms. A curve of
        a measurement with a reference, such as ``"np.sqrt(a)"``, bends its calibration.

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
    >>> data = csme.simulation.biomarker_study(5000)(seed=1)
    >>> data["checked"] = data["x_true"].where(data.index < 500)
    >>> raking = csme.Calibration("raking")
    >>> model = csme.ols("y_true ~ mis(x, validation=checked) + z", data, correction=raking)
    >>> model.fit().params.round(2)
    Intercept    7.81
    mis(x)      -0.21
    z            0.01
    dtype: float64
    """

    method: str = "standard"
    repeats: Mapping[str, str] | None = None
    covariates: Names | None = None

    name = "calibration"
    has_options = True

    def __post_init__(self) -> None:
        check_choice("calibration method", self.method, METHODS)
        if self.repeats is not None and (
            not self.fits_subset or not isinstance(self.repeats, Mapping)
        ):
            raise OptionError(
                "repeats= is a dict such as {'a': 'a_biomarker2'}, for the methods 'subset', "
                "'raking' and 'efficient'."
            )
        if self.covariates is not None:
            object.__setattr__(self, "covariates", read_covariates(self.covariates))

    @property
    def assumes(self) -> Assumes:
        return METHODS[self.method].assumes

    @property
    def fits_subset(self) -> bool:
        return self.assumes.score_on_subset

    @property
    def predictors(self) -> Sequence[str]:
        return self.covariates or ()

    @property
    def label(self) -> str:
        if self.method == "standard":
            return "calibration"
        return f"calibration ({self.method.replace('_', '-')})"

    @property
    def spelling(self) -> str:
        if self.method == "standard":
            return super().spelling
        if self.method == "raking":
            return "correction='raking'"
        return f"correction=csme.Calibration({self.method!r})"

    @property
    def columns(self) -> list[str]:
        return list((self.repeats or {}).values())

    def solver(self, spec: Specification) -> Solver:
        return METHODS[self.method](spec, self._repeats(spec))

    def _repeats(self, spec: Specification) -> dict[str, Array]:
        """Return the columns that `repeats` names, on the rows that are used."""
        dataset, repeats = spec.dataset, {}
        for name, column in (self.repeats or {}).items():
            what = f"The repeat of the biomarker of {name}"
            repeats[name] = dataset.frame.numbers(column, what)[dataset.rows]
            frames.check_finite(repeats[name], what)
        return repeats

    def error_cov(self, spec: Specification, single: bool = True) -> pd.DataFrame:
        """Return the classical error covariance, with NaN for a variable that is predicted."""
        cov = super().error_cov(spec, single)
        unknown = np.array([variable.is_predicted for variable in spec.measurement.variables], bool)
        return cov.mask(unknown | unknown[:, None])

    def remarks(self, spec: Specification) -> Iterator[str]:
        if not self.is_exact(spec):
            yield "Regression calibration is an approximation for this model."
        for variable in spec.measurement.instrumented:
            yield (
                f"{variable.name} is predicted from {show(variable.instruments)} and the exact "
                "terms. F is that first stage's, robust and with any clusters."
            )
        for variable in spec.measurement.exposures:
            if variable.has_true_values and np.isin(variable.values, (0, 1)).all():
                yield (
                    f"{variable.name} has the values 0 and 1, and is taken as a number. To correct "
                    f"it as misclassified, write C(mis({variable.name}, validation=...))."
                )

    def is_exact(self, spec: Specification) -> bool:
        """Whether it is consistent whatever the distribution of the true exposures."""
        measurement = spec.measurement
        noisy = any(variable.has_biomarker for variable in measurement.exposures)
        if not measurement.exposures or not (self.assumes.nondifferential_error or noisy):
            return True
        by_column = bool(
            self.method == "two_stage" or measurement.instrumented
        ) and can_calibrate_columns(spec)
        linear = links.link_kind(spec.reported.family) == "identity"
        weighted = spec.propensity or (spec.follow_up and spec.follow_up.on.has_slopes)
        return linear and (spec.is_additive or by_column) and not weighted


def read_covariates(covariates: Names) -> tuple[str, ...]:
    """Return the terms in a correction's `covariates=`, or refuse a value of another kind."""
    terms = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(terms, list | tuple) or not all(isinstance(term, str) for term in terms):
        raise OptionError("covariates= is a list of names, such as ['season', 'C(site)'].")
    return tuple(terms)

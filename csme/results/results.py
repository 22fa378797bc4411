"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.exceptions import UnsupportedError, check_choice, warn
from csme.inputs import ColumnLike, FrameLike, SubsetLike
from csme.results import effects, plots
from csme.results.diagnostics import Diagnostics
from csme.results.effects import DoseResponse, Effects
from csme.results.error_diagnostics import ErrorDiagnostics
from csme.results.populations import read_subset
from csme.results.prediction import Prediction, predicted
from csme.results.regression_members import RegressionMembers
from csme.results.scopes import Scope
from csme.results.sensitivity import Sensitivity, Sizes, main_term, over_sizes, read_target
from csme.results.summary import Summary
from csme.results.survival_curves import SurvivalCurves, baseline_by_stratum, survival_curves
from csme.storage import files, formats
from csme.storage.files import File
from csme.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(RegressionMembers):
    """What a model's ``fit`` returns: statsmodels results for the outcome model's coefficients.

    Attributes
    ----------
    params : pandas.Series
        The coefficients.
    nobs : int
        The rows that were used.
    converged : bool
        False only if ``maxiter`` stopped the fit. Any other failure is an error.
    cov_type : str
        The covariance in use.
    """

    @cached_property
    def naive(self) -> Results:
        """The same model without correction, under the same names and covariance type."""
        return Results(self._origin.derived(self._fit.naive()))

    @property
    def error_cov(self) -> pd.DataFrame:
        """The error covariance that was used, for one measurement and averaged over rows.

        It is NaN for a variable that was calibrated on a reference, which needs none.
        """
        return self._origin.error_cov.copy()

    @property
    def nuisance(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of every other parameter in the stack, by block."""
        return self._origin.nuisance.copy()

    def with_cov(self, cov_type: str, cov_kwds: Mapping[str, Any] | None = None) -> Results:
        """The same fit under another covariance.

        Parameters
        ----------
        cov_type, cov_kwds
            As for the model's ``fit``.

        Returns
        -------
        Results
        """
        origin = self._origin.derived(self._fit.with_cov(cov_type, cov_kwds))
        for key, warning in origin.warnings.items():
            if key not in self._origin.warnings:
                warn(warning)
        return Results(origin)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Results:
        """`with_cov`, as statsmodels spells it.

        Parameters
        ----------
        cov_type : str, default "HC1"
        use_t : bool, optional
            By default as in these results.
        **cov_kwds
            Such as ``groups``.

        Returns
        -------
        Results
        """
        results = self.with_cov(cov_type, cov_kwds)
        results.use_t = self.use_t if use_t is None else use_t
        return results

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """The coefficients, the errors that were corrected, and notes on the fit.

        Parameters
        ----------
        yname, xname : optional
            Other names for the outcome and for the coefficients.
        title : str, optional
        alpha : float, default 0.05
        slim : bool, default False
            Shorten the head.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        outcome, names = self._origin.names
        xname = names if xname is None else xname
        return Summary(self, self._origin.report, yname or outcome, list(xname), title, alpha, slim)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def get_prediction(
        self,
        exog: FrameLike | None = None,
        *,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        which: str = "mean",
    ) -> Prediction:
        """The model's mean at given true values of the exposures, with its uncertainty.

        Parameters
        ----------
        exog : DataFrame, optional
            The formula's variables, without replicate, validation or variance columns. A row with
            a missing value gives NaN. By default the fitted rows, at their measured values.
        offset, exposure : float, str or array_like, optional
            By default the column that the model named, if `exog` has it, and otherwise none.
        which : {"mean", "linear"}, default "mean"

        Returns
        -------
        Prediction
        """
        given = {"offset": offset, "exposure": exposure}
        self._warn_of_the_level()
        return predicted(self._fit, exog, given, which, self._reference)[1]

    def predict(
        self,
        exog: FrameLike | None = None,
        *,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        which: str = "mean",
    ) -> pd.Series:
        """The model's mean at given true values of the exposures.

        Parameters
        ----------
        exog, offset, exposure, which
            As for `get_prediction`.

        Returns
        -------
        pandas.Series
        """
        given = {"offset": offset, "exposure": exposure}
        self._warn_of_the_level()
        index, prediction = predicted(self._fit, exog, given, which, self._reference)
        return pd.Series(prediction.predicted_mean, index=index)

    def survival_curves(
        self,
        exog: FrameLike,
        time: ArrayLike | None = None,
        *,
        strata: ColumnLike | None = None,
        offset: ColumnLike | None = None,
    ) -> SurvivalCurves:
        """A Cox model's chance of no event by each time, at given true values of the exposures.

        Parameters
        ----------
        exog : dict or DataFrame
            The formula's variables; each row gives one curve.
        time : float or list of float, optional
            By default up to 100 of the event times, with the start and the end of follow-up.
        strata : label or array_like, optional
            That of all rows or of each. By default the column of `exog` that the model named.
        offset : float, str or array_like, optional
            As for `get_prediction`.

        Returns
        -------
        SurvivalCurves
        """
        return survival_curves(self._fit, exog, time, strata, offset, self._reference)

    @property
    def baseline_cumulative_hazard(self) -> list[list[Array]]:
        """A Cox model's, corrected for the error, where every column of the design is zero.

        As in statsmodels, it has three arrays for each stratum: the event times, and the cumulative
        hazard and the survival just before each.
        """
        if not self._fit.spec.arguments.is_survival:
            raise AttributeError("Only a Cox model has a baseline hazard.")
        return baseline_by_stratum(self._fit)

    def dose_response(
        self,
        at: FrameLike | None = None,
        *,
        time: ArrayLike | None = None,
        subset: SubsetLike | None = None,
    ) -> DoseResponse:
        """E Y(a): the mean outcome had everyone received each dose.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A column for each treatment, in the data's units; each row is one dose. By default a
            grid over the middle 95% of each continuous treatment and the levels of the others.
        time : float or list of float, optional
            For a Cox model, whose mean outcome is the risk of an event by each of these times.
        subset : array_like or str, optional
            The rows to average over, such as the treated: a mask, the name of one, or labels of
            the index. By default all that were fitted.

        Returns
        -------
        DoseResponse

        Notes
        -----
        Rows keep their own covariates, offset and time at risk. The standard errors include the
        sampling of those.
        """
        treatments = self._fit.spec.treatments
        doses = treatments.grid() if at is None else treatments.read(at)
        scope = Scope.read(self._fit, subset, time)
        self._warn_of_the_level()
        return effects.dose_response(self._fit, doses, self._reference, scope)

    def contrast(
        self,
        at: FrameLike,
        versus: FrameLike,
        scale: str = "difference",
        *,
        time: ArrayLike | None = None,
        subset: SubsetLike | None = None,
    ) -> Effects:
        """Compare the mean outcomes under two doses.

        Parameters
        ----------
        at, versus : dict or DataFrame
            As for `dose_response`. `versus` holds one dose, or one for each in `at`.
        scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        time, subset : optional
            As for `dose_response`.

        Returns
        -------
        Effects
        """
        read = self._fit.spec.treatments.read
        doses, scope = (read(at), read(versus, "versus")), Scope.read(self._fit, subset, time)
        if scale == "difference" and self._estimates.link_kind != "identity":
            self._warn_of_the_level()
        return effects.contrast(self._fit, *doses, scale, self._reference, scope)

    def slope(self, scale: str = "response", *, subset: SubsetLike | None = None) -> Effects:
        """The average derivative in each treatment, over the rows at their true doses.

        Parameters
        ----------
        scale : {"response", "link"}, default "response"
        subset : array_like or str, optional
            As for `dose_response`.

        Returns
        -------
        Effects

        Notes
        -----
        For ``mis(np.log(x))`` the derivative is in ``np.log(x)``. A binary or categorical
        treatment has the average difference of each level from the first instead.
        """
        rows = read_subset(self._fit, subset, with_treatments=True)
        return effects.slope(self._fit, scale, self._reference, rows)

    def diagnostics(self) -> Diagnostics:
        """The propensity weights, their effective sample size and the balance that they achieve.

        Returns
        -------
        Diagnostics
        """
        if (weights := self._fit.propensity_weights) is None:
            raise UnsupportedError("diagnostics() is for the weights of ipw() and doubly_robust().")
        return Diagnostics(weights, self._fit.spec.dataset.index)

    def error_diagnostics(self) -> ErrorDiagnostics:
        """What the data say about each assumption on the error.

        A fit runs the checks that it relies on, and warns of what is both plain and material.
        This runs them all.

        Returns
        -------
        ErrorDiagnostics
        """
        return ErrorDiagnostics(Evidence.of(self._fit))

    def sensitivity(
        self,
        var: Sizes | None = None,
        reliability: Sizes | None = None,
        *,
        sensitivity: Sizes | None = None,
        specificity: Sizes | None = None,
        at: FrameLike | None = None,
        versus: FrameLike | None = None,
        scale: str = "difference",
        time: ArrayLike | None = None,
        subset: SubsetLike | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> Sensitivity:
        """Fit the model again over a range of error sizes, or of rates of misclassification.

        Parameters
        ----------
        var, reliability : array_like or dict
            Give one: the sizes to assume, or a dict of them by variable. Two variables make a
            grid. A size replaces the variable's own description, and with replicates is that of
            the rows' means. Correlations between errors stay as they were fitted.
        sensitivity, specificity : array_like or dict
            The rates to assume for a misclassified 0/1 variable. Both make a grid; with one, the
            other stays as it was given, or at its estimate.
        at : dict or DataFrame, optional
            Follow the dose-response at these doses instead of the coefficients.
        versus, scale : optional
            With `at`, follow this `contrast` instead.
        time, subset : optional
            With `at`, as for `dose_response`.
        alpha : float, default 0.05
        n_jobs : int, optional
            Processes, as in joblib.

        Returns
        -------
        Sensitivity
        """
        target = read_target(self._fit, at, versus, scale, time, subset, alpha, self._reference)
        sizes = {
            "var": var,
            "reliability": reliability,
            "sensitivity": sensitivity,
            "specificity": specificity,
        }
        return over_sizes(self._fit, sizes, target, n_jobs)

    def plot_extrapolation(self, term: str | None = None, ax: Axes | None = None) -> Figure:
        """Draw SIMEX's estimates of one coefficient against the added error, and their curve.

        Parameters
        ----------
        term : str, optional
            The coefficient. By default the first with a mismeasured variable.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not (curves := self._fit.solution.curves):
            raise UnsupportedError("plot_extrapolation() is for a fit with correction='simex'.")
        term = term or main_term(self.params.index)
        check_choice("term", term, self.params.index)
        figure, ax = plots.axes(ax)
        bounds = np.asarray(self.conf_int().loc[term])
        plots.extrapolation(ax, curves[self.params.index.get_loc(term)], bounds, term)
        return figure

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file, for `csme.load`.

        Parameters
        ----------
        fname : path or binary file
            The file holds the columns of the data that the model used.
        remove_data : bool, default False
            Must be False: the results cannot be whole without their data.

        Raises
        ------
        csme.exceptions.UnsupportedError
            If the file would not load again. Whatever goes wrong, a file of that name that
            exists already stays as it was.
        """
        if remove_data:
            self.remove_data()
        files.write_bytes(fname, self._state().file())

    @staticmethod
    def load(fname: File) -> Any:
        """Open saved results: the same as `csme.load`."""
        return formats.entry_point()(fname)

    def _state(self) -> formats.State:
        origin = self._origin
        recipe, resamples = origin.for_saving()
        outcome, names = origin.names
        estimates = origin.estimates._replace(names=list(names))
        report = origin.report._replace(outcome=outcome)
        record = Record(estimates, report, origin.error_cov, origin.nuisance)
        settings = replace(origin.settings, use_t=self.use_t)
        return formats.results_state(recipe, settings, resamples, record)

    def remove_data(self) -> NoReturn:
        """Not supported: to share the numbers without the data, save `summary_frame`."""
        raise UnsupportedError(
            "csme's results need their data. To keep the numbers alone, save summary_frame() and "
            "cov_params()."
        )

    def __copy__(self) -> Results:
        twin = Results(self._origin)
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Results:
        """The fit never changes, so it is shared."""
        return Results(self._origin)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._state().__reduce__()

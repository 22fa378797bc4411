"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.checks.evidence import Evidence
from csme.exceptions import UnsupportedError, check_choice, warn
from csme.inputs import FrameLike, SubsetLike
from csme.results import plots
from csme.results.curve_members import CurveMembers
from csme.results.error_diagnostics import ErrorDiagnostics
from csme.results.sensitivity import Sensitivity, Sizes, Target, main_term, over_sizes, read_target
from csme.results.summary import Summary
from csme.storage import files, formats
from csme.storage.files import File
from csme.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(CurveMembers):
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
        naive = type(self)(self._origin.derived(self._fit.naive()))
        naive.use_t = self.use_t  # which statsmodels' users may have set
        return naive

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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.with_cov("HC3").bse.round(3)
        Intercept    0.266
        mis(x)       0.345
        dtype: float64
        """
        return self._under(cov_type, cov_kwds, self.use_t)

    def _under(self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool) -> Results:
        """Return the same fit under another covariance, and give any warnings that are new."""
        fit = self._fit
        settings = replace(fit.settings, use_t=use_t).with_cov(cov_type, cov_kwds, fit.spec)
        origin = self._origin.derived(fit.under(settings))
        for key, warning in origin.warnings.items():
            if key not in self._origin.warnings:
                warn(warning)
        return type(self)(origin)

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

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.get_robustcov_results("cluster", groups=data.index // 4).bse.round(3)
        Intercept    0.280
        mis(a)       0.118
        l1           0.146
        l2           0.122
        dtype: float64
        """
        return self._under(cov_type, cov_kwds, self.use_t if use_t is None else bool(use_t))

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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> latex = result.summary(yname="outcome").as_latex()
        """
        return Summary(self._summary_parts(yname, xname, title), alpha, slim)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def error_diagnostics(self) -> ErrorDiagnostics:
        """What the data say about each assumption on the error.

        A fit runs the checks that it relies on, and warns of what is significant and material.
        This runs them all.

        Returns
        -------
        ErrorDiagnostics

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> checks = result.error_diagnostics().summary_frame()
        >>> bool((checks["status"] == "warning").any())
        False
        """
        return ErrorDiagnostics(Evidence.of(self._fit))

    def sensitivity(
        self,
        var: Sizes | None = None,
        reliability: Sizes | None = None,
        *,
        sensitivity: Sizes | None = None,
        specificity: Sizes | None = None,
        ppv: Sizes | None = None,
        npv: Sizes | None = None,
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
            other stays as it was given, or at its estimate. For raters they are the majority's.
        ppv, npv : array_like or dict
            Predictive values instead. Give both, unless the variable has them already.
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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, reliability=0.6)", data).fit()
        >>> analysis = result.sensitivity(reliability=[0.5, 0.7])
        >>> analysis.summary_frame()[["reliability(x)", "term", "estimate"]].round(2)
           reliability(x)       term  estimate
        0             0.5  Intercept      1.95
        1             0.5     mis(x)      1.03
        2             0.7  Intercept      1.93
        3             0.7     mis(x)      0.73
        """
        if not self._fit.correction.corrects:
            raise UnsupportedError("sensitivity() needs a corrected fit. Use correction='auto'.")
        target = self._followed(at, versus, scale, time, subset, alpha)
        sizes = {
            "var": var,
            "reliability": reliability,
            "sensitivity": sensitivity,
            "specificity": specificity,
            "ppv": ppv,
            "npv": npv,
        }
        return over_sizes(self._fit, sizes, target, n_jobs)

    def _followed(
        self,
        at: FrameLike | None,
        versus: FrameLike | None,
        scale: str,
        time: ArrayLike | None,
        subset: SubsetLike | None,
        alpha: float,
    ) -> Target:
        """Return the quantities that a sensitivity analysis with these arguments follows."""
        return read_target(self._fit, at, versus, scale, time, subset, alpha, self._reference)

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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, var=1)", data, correction=csme.Simex(seed=1)).fit()
        >>> figure = result.plot_extrapolation()
        """
        if (simulation := self._fit.solution.simulation) is None:
            raise UnsupportedError("plot_extrapolation() is for a fit with correction='simex'.")
        term = term or main_term(self.params.index)
        check_choice("term", term, self.params.index)
        figure, ax = plots.axes(ax)
        bounds = np.asarray(self.conf_int().loc[term])
        plots.extrapolation(ax, simulation.curves[self.params.index.get_loc(term)], bounds, term)
        return figure

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file, for `csme.load`.

        Parameters
        ----------
        fname : path or binary file
            The file holds the columns of the data that the model used. csme warns if a function
            in the formula would take more data with it.
        remove_data : bool, default False
            Must be False: the results cannot be whole without their data.

        Raises
        ------
        csme.exceptions.UnsupportedError
            If the file would not load again. Whatever goes wrong, a file of that name that
            exists already stays as it was.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.save("fit.csme")
        """
        if remove_data:
            self.remove_data()
        files.write_bytes(fname, self._state().file())

    @staticmethod
    def load(fname: File) -> Any:
        """Open saved results: the same as `csme.load`.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.save("fit.csme")
        >>> csme.Results.load("fit.csme").nobs
        400
        """
        return formats.entry_point()(fname)

    def _state(self) -> formats.State:
        """Return what a file holds of these results, under their present names and `use_t`."""
        origin = self._origin
        recipe, resamples = origin.for_saving()
        outcome, names = origin.names
        estimates = origin.estimates._replace(names=list(names))
        report = origin.report._replace(outcome=outcome)
        record = Record(estimates, report, origin.error_cov, origin.nuisance)
        settings = replace(origin.settings, use_t=self.use_t)
        return formats.results_state(recipe, settings, resamples, record)

    def remove_data(self) -> NoReturn:
        """Refuse to drop the data. To share the numbers without them, save `summary_frame`."""
        raise UnsupportedError(
            "csme's results need their data. To keep the numbers alone, save summary_frame() and "
            "cov_params()."
        )

    def __copy__(self) -> Results:
        twin = type(self)(self._origin)
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Results:
        """Return new results of the same fit, which never changes and so is shared."""
        twin = type(self)(self._origin)
        twin.use_t = self.use_t
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return self._state().__reduce__()

"""What the user is given of causal effects: a dose-response, or some contrasts or slopes."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.estimating.averages import Averages
from csme.estimating.mixtures import Mixture, Normal
from csme.estimating.spectrum import Spectrum
from csme.exceptions import FitError, InputError, warn
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.fitting.uncertainty import check_variances
from csme.limits import ARRAY_CELLS
from csme.results import plots
from csme.results.display import Tabular, beside, dose_labels
from csme.results.intervals import SCALE_WITHIN, SCALES, Reference, wald
from csme.results.prediction import mean_frame
from csme.results.ratios import check_is_ratio, exponentiated
from csme.results.risks import check_calibrated_hazard, slope_in_excess
from csme.results.scopes import EffectScope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Past this, the covariance of the means is held by its few eigenvectors.
_MANY_DOSES = 2_000


class DoseResponse(Tabular):
    """The mean outcome had everyone received each dose; what `Results.dose_response` returns.

    Attributes
    ----------
    doses : pandas.DataFrame
        The treatments' values, a dose a row.
    mean, mean_se : numpy.ndarray
        The estimate for each dose, and its standard error.
    """

    _mixture: Mixture | None = None
    _known_spectrum: Spectrum | None = None

    def __init__(
        self, fit: Fit, doses: pd.DataFrame, reference: Reference, scope: EffectScope
    ) -> None:
        def naive() -> Array:
            """Return the uncorrected means, under the cheapest covariance since none is needed."""
            return scope.means(fit.naive(Settings()), doses).estimate

        fit.spec.outcome.check_has_level("dose_response()")
        self.doses, means = scope.by_time(doses), scope.means(fit, doses)
        if scope.times is not None:
            check_calibrated_hazard(fit, slope_in_excess(means.estimate), means.variance)
        if (means.variance < 0).any():
            check_variances(means.variance, dose_labels(self.doses))
        self.mean, self.mean_se = means.estimate, np.sqrt(means.variance)
        self._means, self._limits, self._reference = means, scope.limits(fit), reference
        self._outcome, self._observed = scope.outcome_name(fit), fit.spec.treatments.observed
        self._naive = naive if fit.correction.corrects else None
        self._title = f"Mean of {self._outcome} had everyone received the dose{scope.whose}"
        self._check_means()
        # As for Wald's intervals, a risk is taken on the logit scale and a rate on the log.
        self._scale = SCALE_WITHIN[self._limits]
        if not SCALES[self._scale].holds(self.mean).all():
            self._scale = "difference"

        def transformed(normal: Normal) -> tuple[Array, Array]:
            """Return the means and their variances on the scale of the intervals."""
            values, slopes = SCALES[self._scale].of(normal.estimate)
            return values, normal.variance * slopes**2

        self._mixture = means.mixture(transformed)

    def _check_means(self) -> None:
        """Refuse means that are not finite, and warn of any outside the outcome's range."""
        if not np.isfinite(self.mean + self.mean_se).all():
            raise FitError(
                "The model's mean is not finite at some doses. Choose doses nearer the data."
            )
        if (outside := (self.mean < self._limits[0]) | (self.mean > self._limits[1])).any():
            warn(
                f"At {outside.sum()} of the doses the estimated mean lies outside the range of "
                f"{self._outcome}, so the model does not hold there; its interval is cut to that "
                "range."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Return the state with all that is worked out on request, so a pickle needs no fit."""
        spectrum = self._spectrum if self._has_many_doses else None
        cov = self._means.cov if spectrum is None else None
        return vars(self) | {
            "_means": SimpleNamespace(cov=cov, resampled=self._means.resampled),
            "_known_spectrum": spectrum,
            "_observed": self._observed().copy,
            "_naive": self._naive and self._naive().copy,
        }

    @property
    def _has_many_doses(self) -> bool:
        return len(self.mean) > _MANY_DOSES

    @property
    def _spectrum(self) -> Spectrum:
        """The eigenvectors of the means' covariance, found without forming it if doses are many."""
        if self._known_spectrum is None:
            if self._has_many_doses and isinstance(self._means, Averages):  # not from a pickle
                self._known_spectrum = Spectrum.of_many(self._means)
            else:
                self._known_spectrum = Spectrum.of_matrix(self._means.cov)
        return self._known_spectrum

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the means.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each dose.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> curve = result.dose_response({"a": [0, 0.5]})
        >>> curve.cov_params().round(5)
                 0        1
        0  0.00015  0.00003
        1  0.00003  0.00101
        """
        if len(self.mean) ** 2 > ARRAY_CELLS:
            raise InputError(
                f"The covariance of {len(self.mean):,} doses is past the limit of {ARRAY_CELLS:,} "
                "numbers. Give fewer doses, or use mean_se or contrast()."
            )
        cov = self._spectrum.cov if self._means.cov is None else self._means.cov
        return pd.DataFrame(cov, index=self.doses.index, columns=self.doses.index)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Array:
        """Intervals that stay inside the range of a risk or a rate.

        Parameters
        ----------
        alpha : float, default 0.05
        simultaneous : bool, default False
            Give a band that covers all these doses at once.

        Returns
        -------
        numpy.ndarray
            The lower and upper limit for each dose.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> curve = result.dose_response({"a": [0, 0.5]})
        >>> curve.conf_int(simultaneous=True).round(2)
        array([[0.43, 0.48],
               [0.51, 0.65]])
        """
        reference, means = self._reference, self._means
        if self._mixture is not None:
            if simultaneous:
                critical = reference.simultaneous_critical(alpha, self._spectrum)
                alpha = float(reference.pvalues(np.array(critical)))
            bounds = reference.interval(self.mean, self.mean_se, alpha, self._mixture)
            with np.errstate(over="ignore"):
                return np.clip(SCALES[self._scale].inverse(bounds), *self._limits)
        if not simultaneous:
            return reference.interval(self.mean, self.mean_se, alpha, means.resampled, self._limits)
        critical = reference.simultaneous_critical(alpha, self._spectrum)
        return wald(self.mean, critical * self.mean_se, self._limits).T

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The curve as a table.

        Parameters
        ----------
        alpha, simultaneous
            As for `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The treatments, ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> curve = result.dose_response({"a": [0, 0.5]})
        >>> curve.summary_frame().round(3)
             a   mean  mean_se  mean_ci_lower  mean_ci_upper
        0  0.0  0.453    0.012          0.429          0.477
        1  0.5  0.581    0.032          0.519          0.644
        """
        bounds = self.conf_int(alpha, simultaneous).T
        means = mean_frame(self.mean, self.mean_se, bounds, self.doses.index)
        return pd.concat([beside(self.doses, means.columns), means], axis=1)

    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        naive: bool = True,
        rug: bool = True,
    ) -> Figure:
        """Draw the curve with its band; for a grid of two continuous treatments, the surface.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha, simultaneous
            As for `conf_int`.
        naive : bool, default True
            Add the uncorrected curve.
        rug : bool, default True
            Mark the measured doses.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> figure = result.dose_response().plot()
        """
        figure, ax = plots.axes(ax)
        curve = plots.Curve(
            self.mean,
            self.conf_int(alpha, simultaneous),
            f"{1 - alpha:.0%} {'simultaneous band' if simultaneous else 'interval'}",
            self._naive() if naive and self._naive else None,
        )
        plots.dose_response(ax, self.doses, curve, self._observed() if rug else None, self._outcome)
        return figure


class Effects(Tabular):
    """Contrasts or slopes; what `Results.contrast` and `Results.slope` return.

    Attributes
    ----------
    labels : list of str
        What each effect is.
    estimate, se : numpy.ndarray
        Each effect and its standard error. A ratio's interval and test are formed on the log scale.
    """

    _largest = np.inf

    def __init__(
        self,
        title: str,
        labels: list[str],
        estimate: Array,
        variance: Array,
        distribution: Array | Mixture | None,
        reference: Reference,
        logged: bool = False,
        largest: float = np.inf,
    ) -> None:
        self._largest = largest
        self._title, self.labels, self._reference = title, labels, reference
        # Users have pickled these, so the attributes keep their names.
        self._estimate, self._se, self._resampled = estimate, np.sqrt(abs(variance)), distribution
        self._back: Callable[[Array], Array] = np.exp if logged else np.asarray
        self.estimate = self._back(estimate)
        self.se = self._se * (self.estimate if logged else 1)

    @property
    def _limits(self) -> list[tuple[float, float]]:
        """The range of each effect, which tells the scale of its interval."""
        return [SCALES["ratio" if self._back is np.exp else "difference"].limits] * len(self.labels)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        numpy.ndarray
            The lower and upper limit for each effect.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> effect = result.contrast({"a": 0.5}, versus={"a": 0})
        >>> effect.conf_int().round(2)
        array([[0.06, 0.19]])
        """
        bounds = self._reference.interval(self._estimate, self._se, alpha, self._resampled)
        # An unbounded difference of risks still ends at 1.
        bounds = np.where(np.isinf(bounds), np.copysign(self._largest, bounds), bounds)
        with np.errstate(over="ignore"):
            return self._back(bounds)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> effect = result.contrast({"a": 0.5}, versus={"a": 0})
        >>> effect.summary_frame().round(3)
                      estimate     se  ci_lower  ci_upper  pvalue
        a=0.5 vs a=0     0.128  0.033     0.063     0.193     0.0
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            pvalue = self._reference.pvalues(self._estimate / self._se, self._resampled)
        lower, upper = self.conf_int(alpha).T
        columns = {"estimate": self.estimate, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame({**columns, "pvalue": pvalue}, index=self.labels)


class LinkSlopes(Effects):
    """Average slopes on the link scale, whose exponentials are ratios under a log or logit link."""

    _ratio = ""

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The slopes as a table.

        Parameters
        ----------
        alpha : float, default 0.05
        exponentiate : bool, default False
            Give the odds, rate, risk or hazard ratio per unit.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) * l1 + l2", data).fit()
        >>> result.slope(scale="link").summary_frame(exponentiate=True).round(2)
           estimate    se  ci_lower  ci_upper  pvalue
        a      2.05  0.25      1.61       2.6     0.0
        """
        if not exponentiate:
            return super().summary_frame(alpha)
        check_is_ratio(self._ratio)
        return exponentiated(super().summary_frame(alpha))

"""The model's own ratios along one variable: against a reference, or by groups of its ranks."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.checks.distribution_warnings import words_below_limit
from csme.estimating.mixtures import Mixture
from csme.exceptions import CsmeError, InputError, check_count, warn
from csme.families import links
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.formula.frames import Frame
from csme.inputs import FrameLike
from csme.results import curve_plots, plots
from csme.results.curve_design import CurveDesign
from csme.results.curve_plots import Groups, Spread
from csme.results.display import dose_labels
from csme.results.effects import Effects
from csme.results.intervals import Reference
from csme.results.ratios import ratio_of
from csme.results.true_spread import TrueSpread, column_named
from csme.specification.treatments import Treatments
from csme.storage.record import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS, _POINTS = 20, 100


def _measure(fit: Fit, predictor: int) -> tuple[str, bool]:
    """Return what a difference in the linear predictor is called, and whether it is a log ratio."""
    model, outcome = fit.spec.reported, fit.spec.outcome_name
    if model.compared_levels:
        return f"Odds ratio of {outcome}={model.compared_levels[predictor]}", True
    if ratio := ratio_of(model):
        return ratio.capitalize(), True
    if links.link_kind(model.family) == "identity":
        return f"Difference in {outcome}", False
    return f"Difference on the {type(model.family.link).__name__.lower()} scale", False


def _distribution(estimates: Estimates, matrix: Array) -> Array | Mixture | None:
    """Return the resamples or the mixture of some combinations of the coefficients, if any."""
    if estimates.normal_fits is not None:
        return estimates.normal_fits.mixture(matrix)
    return None if estimates.resampled is None else estimates.resampled @ matrix.T


def _variances(estimates: Estimates, matrix: Array) -> Array:
    """Return the variances of some combinations of the coefficients."""
    return np.asarray(np.einsum("jk,jk->j", matrix @ estimates.cov, matrix))


class RelativeCurve(Effects):
    """Ratios or differences against a reference value; what `Results.relative_curve` returns.

    Attributes
    ----------
    doses : pandas.DataFrame
        The values that are compared with the reference, one a row.
    estimate, se : numpy.ndarray
        Each ratio or difference, and its standard error.
    """

    def __init__(
        self,
        fit: Fit,
        estimates: Estimates,
        at: FrameLike | str,
        versus: FrameLike | None,
        reference: Reference,
        predictor: int = 0,
    ) -> None:
        self.doses, self._versus, treatments = _read_doses(fit, at, versus)
        both = pd.concat([self.doses, self._versus], ignore_index=True)
        table, count = treatments.table(both), len(self.doses)
        design = CurveDesign(fit.spec, list(table.columns), predictor)
        rows = design.at(table)
        matrix = rows[:count] - rows[count:]
        self._measure, logged = _measure(fit, predictor)
        names = dose_labels(both)
        against = names[count:] * (count if len(self._versus) == 1 else 1)
        super().__init__(
            f"{self._measure} against {'the reference' if len(self._versus) > 1 else names[-1]}"
            + design.note,
            [f"{name} vs {other}" for name, other in zip(names, against, strict=False)],
            matrix @ estimates.params,
            _variances(estimates, matrix),
            _distribution(estimates, matrix),
            reference,
            logged,
        )
        self._is_ratio, self._matrix, self._fit = logged, matrix, fit
        self._along = max(self.doses, key=lambda name: self.doses[name].nunique())

    @cached_property
    def _naive(self) -> Array | None:
        """The uncorrected curve, under the cheapest covariance since none is needed."""
        if not self._fit.correction.corrects:
            return None
        return self._back(self._matrix @ self._fit.naive(Settings()).params)

    @cached_property
    def _spread(self) -> Spread | None:
        """The distribution of the variable along the curve, if these data show it."""
        with contextlib.suppress(CsmeError):
            spread = TrueSpread(self._fit, column_named(self._fit.spec, self._along))
            if spread.label == self._along:
                is_true = self._fit.correction.corrects and spread.column != self._along
                return Spread(spread.in_data_units(spread.ranked), is_true)
        return None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state with all that is worked out on request, so a pickle needs no fit."""
        return vars(self) | {"_naive": self._naive, "_spread": self._spread, "_fit": None}

    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        naive: bool = True,
        distribution: bool = True,
    ) -> Figure:
        """Draw the curve with its band, on a log axis if it is a ratio.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha : float, default 0.05
        naive : bool, default True
            Add the uncorrected curve.
        distribution : bool, default True
            Show the distribution of the true values underneath. The curve is then dotted outside
            their middle 99%.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ rcs(mis(a, var=0.09), 3) + l1 + l2", data).fit()
        >>> figure = result.relative_curve("a").plot()
        """
        figure, ax = plots.axes(ax)
        band = f"{1 - alpha:.0%} interval"
        curve = plots.Curve(
            self.estimate, self.conf_int(alpha), band, self._naive if naive else None
        )
        spread = self._spread if distribution else None
        curve_plots.relative_curve(
            ax, self.doses, self._versus, self._along, curve, spread, self._is_ratio
        )
        ax.set_ylabel(plots.literal(self._measure))
        return figure


def _read_doses(
    fit: Fit, at: FrameLike | str, versus: FrameLike | None
) -> tuple[pd.DataFrame, pd.DataFrame, Treatments]:
    """Return the values to compare and their reference, checked, and the columns that they set."""
    spec = fit.spec
    if isinstance(at, str):
        spread = TrueSpread(fit, column_named(spec, at))
        at = {spread.label: _usual_values(spread)}
    names = Frame(at, "at").names
    treatments = Treatments(spec.dataset, names, 0)
    doses = treatments.read(at)
    if versus is None:
        if len(names) > 1:
            raise InputError(f"With several variables, give versus= a value of each of {names}.")
        spread = TrueSpread(fit, column_named(spec, names[0]))
        median = spread.in_data_units(np.median(spread.ranked, keepdims=True))[0]
        digits = 2 - int(np.floor(np.log10(np.ptp(spread.in_data_units(spread.ranked)))))
        versus = {names[0]: round(median, digits)}
    others = treatments.read(versus, "versus")
    if len(others) not in (1, len(doses)):
        raise InputError("versus must hold one value, or one for each in at.")
    for name in names:
        with contextlib.suppress(CsmeError):
            limit = TrueSpread(fit, column_named(spec, name)).limit
            if (least := min(doses[name].min(), others[name].min())) < limit:
                warn(words_below_limit(least, name))
    return doses, others, treatments


def _usual_values(spread: TrueSpread) -> Array:
    """Return values across the middle 98% of the truth, closer together where it is dense.

    They keep within the readings, and above any limit of detection.
    """
    ranked = spread.in_data_units(spread.ranked)
    low, high = np.quantile(ranked, [0.01, 0.99])
    observed = spread.fit.spec.dataset.table.columns.get(spread.label, ranked)
    low, high = max(low, spread.limit, np.nanmin(observed)), min(high, np.nanmax(observed))
    inside = np.append(ranked[(low < ranked) & (ranked < high)], [low, high])
    by_rank = np.quantile(inside, np.linspace(0, 1, _POINTS))
    return np.asarray((np.linspace(low, high, _POINTS) + 2 * by_rank) / 3).clip(low, high)


class QuantileGroups(Effects):
    """Each group of the true values against the lowest; what `Results.by_quantile` returns.

    Attributes
    ----------
    estimate, se : numpy.ndarray
        Each group's ratio or difference, and its standard error.
    trend_pvalue : float
        That of the slope of the groups' estimates in their medians.
    """

    def __init__(
        self,
        fit: Fit,
        estimates: Estimates,
        name: str,
        groups: int,
        reference: Reference,
        predictor: int = 0,
    ) -> None:
        check_count("groups", groups, 2)
        if groups > _MOST_GROUPS:
            raise InputError(f"There can be up to {_MOST_GROUPS} groups. Use relative_curve().")
        spread = TrueSpread(fit, column_named(fit.spec, name))
        design, ranked = CurveDesign(fit.spec, [spread.column], predictor), spread.ranked
        quantiles = np.quantile(ranked, np.linspace(0, 1, 2 * groups + 1))
        if not (np.diff(quantiles[1::2]) > 0).all():
            raise InputError(f"{name} has too few distinct values for {groups} groups.")
        if warning := spread.warning:
            warn(warning)
        means = np.array([design.mean(own) for own in np.array_split(ranked, groups)])
        contrasts = np.eye(groups) - np.eye(groups)[0]
        matrix = contrasts @ means

        def curve(values: Array) -> Array:
            return design.at(spread.table(values)) @ estimates.params

        of_working = matrix @ fit.spec.reported.basis
        variance, changes = spread.with_doubt_of_groups(curve, groups, contrasts, of_working)
        variance = variance + _variances(estimates, matrix)
        distribution = _distribution(estimates, matrix)
        if changes is not None and isinstance(distribution, np.ndarray):
            distribution = distribution + changes
            variance = distribution.var(axis=0, ddof=1)
        trend = (quantiles[1::2] - quantiles[1::2].mean())[None] @ matrix
        statistic = trend @ estimates.params / np.sqrt(_variances(estimates, trend))
        self.trend_pvalue = float(reference.pvalues(statistic, _distribution(estimates, trend))[0])
        self._measure, self._is_ratio = _measure(fit, predictor)
        self._name, self._fit, self._reference = spread.label, fit, reference
        self._quantiles, self._predictor = spread.in_data_units(quantiles), predictor
        is_true = fit.correction.corrects and fit.spec.dataset.flag(spread.column) is not None
        self._whose = f"{'the true ' * is_true}{spread.label}"
        super().__init__(
            f"{self._measure} by group of {self._whose}{design.note}; p for trend "
            f"{self.trend_pvalue:.2g}",
            [f"Q{k}" for k in range(1, groups + 1)],
            matrix @ estimates.params,
            variance,
            distribution,
            reference,
            self._is_ratio,
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The groups as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With each group's range (``from`` and ``to``, of which the outer two are missing) and
            ``median``, and its ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.by_quantile("a", 3).summary_frame().iloc[:, :5].round(2)
            from    to  median  estimate    se
        Q1   NaN  1.52    1.19      1.00  0.00
        Q2  1.52  2.05    1.78      1.71  0.13
        Q3  2.05   NaN    2.39      3.00  0.48
        """
        frame, cuts = super().summary_frame(alpha), self._quantiles[2:-1:2]
        ranges = {"from": [np.nan, *cuts], "to": [*cuts, np.nan], "median": self._quantiles[1::2]}
        return pd.concat([pd.DataFrame(ranges, frame.index), frame], axis=1)

    @cached_property
    def _naive(self) -> Groups | None:
        """The uncorrected fit's groups, which are those of the measured values."""
        if not self._fit.correction.corrects:
            return None
        fit, count = self._fit.naive(Settings()), len(self.labels)
        with contextlib.suppress(InputError):
            naive = QuantileGroups(
                fit, Estimates.of(fit), self._name, count, self._reference, self._predictor
            )
            return Groups(naive._quantiles[1::2], naive.estimate)
        return None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state with all that is worked out on request, so a pickle needs no fit."""
        return vars(self) | {"_naive": self._naive, "_fit": None}

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, naive: bool = True) -> Figure:
        """Draw each group's estimate and interval at its median, on a log axis if it is a ratio.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha : float, default 0.05
        naive : bool, default True
            Add the uncorrected estimates, for the groups of the measured values.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> figure = result.by_quantile("a").plot()
        """
        figure, ax = plots.axes(ax)
        groups = Groups(self._quantiles[1::2], self.estimate, self.conf_int(alpha))
        curve_plots.groups(ax, groups, self._naive if naive else None, alpha, self._is_ratio)
        ax.set(xlabel=plots.literal(f"{self._name} (median of each group)"))
        ax.set(ylabel=plots.literal(self._measure))
        return figure

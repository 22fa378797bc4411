"""The results of `csme.distribution`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.algebra import Array, row_chunks
from csme.checks.distribution_warnings import warning_of_tails
from csme.checks.domain_warnings import warnings_of_domains
from csme.exceptions import InputError, OptionError, UnsupportedError, show, warn
from csme.fitting.domain import Domain, Statistics, read_domains
from csme.fitting.uncertainty import check_variances
from csme.inputs import ColumnLike, Names
from csme.results import plots
from csme.results.density_plot import draw_densities
from csme.results.distribution_origin import DistributionOrigin
from csme.results.distribution_report import limits_of, moment, overview, percent, summary_of
from csme.results.quantities import Quantities
from csme.results.summary import EscapedSummary
from csme.results.true_variable import OfTrueVariable
from csme.storage import formats
from csme.truth.posterior import NODES, posterior
from csme.truth.statistics import Quantiles, SharesBetween
from csme.truth.true_values import UsualValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DistributionResults(OfTrueVariable):
    """What the model of `csme.distribution` gives: the distribution of a true variable.

    Each statistic can be had ``by`` the levels of a column, or of a list of columns. Each level
    then has a mean and a spread of its own, for which the model is fitted again if need be.

    Attributes
    ----------
    use_t : bool
        Whether intervals use Student's t.
    cov_type : str
        The covariance in use.
    """

    _origin: DistributionOrigin

    def __init__(self, origin: DistributionOrigin) -> None:
        super().__init__(origin)
        self._by_levels: dict[tuple[str, bytes], tuple[list[Domain], list[str]]] = {}

    @property
    def components(self) -> int:
        """The number of normals in the mixture."""
        return len(self._origin.record.mixture)

    @property
    def spread(self) -> list[str]:
        """The terms that the spread of the true values follows."""
        return list(self._origin.record.spread)

    def mean(self, by: Names | ColumnLike | None = None) -> Quantities:
        """The mean of the true values.

        If some rows have those, it is raked, and so rests on no model of the readings.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Give one for each level of these columns.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.mean().summary_frame().round(2)
              estimate    se  ci_lower  ci_upper
        mean     -0.05  0.07     -0.18      0.07
        """
        return self._of_moments("mean", by)

    def sd(self, by: Names | ColumnLike | None = None) -> Quantities:
        """The standard deviation of the true values.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Give one for each level of these columns.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.sd().summary_frame().round(2)
            estimate    se  ci_lower  ci_upper
        sd      1.01  0.07      0.88      1.16
        """
        return self._of_moments("sd", by)

    def reliability(self, by: Names | ColumnLike | None = None) -> Quantities:
        """The reliability of one reading, in its own units: its squared correlation with the truth.

        Unless the error is systematic, that is the share of its variance that is true variance.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Give one for each level of these columns.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.reliability().summary_frame().round(2)
                     estimate    se  ci_lower  ci_upper
        reliability      0.55  0.06      0.43      0.66
        """
        return self._of_moments("reliability", by)

    def quantile(self, q: ArrayLike = 0.5, by: Names | ColumnLike | None = None) -> Quantities:
        """Quantiles of the true values.

        Parameters
        ----------
        q : float or list of floats, default 0.5
            Between 0 and 1.
        by : str, list of str or array_like, optional
            Give them for each level of these columns.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.quantile([0.05, 0.5, 0.95]).summary_frame().round(2)
             estimate    se  ci_lower  ci_upper
        5%      -1.78  0.18     -2.13     -1.43
        50%     -0.01  0.08     -0.17      0.15
        95%      1.54  0.15      1.25      1.83
        """
        chances = _numbers(q, "q")
        if (outside := (chances < 1e-6) | (chances > 1 - 1e-6)).any():
            raise OptionError(
                f"q must lie between 0 and 1, as 0.05 does for the 5th percentile; not "
                f"{show(chances[outside])}."
            )
        labels = [percent(chance) for chance in chances]
        found = self._quantities(
            "Percentiles", labels, lambda own: own.estimate(Quantiles(chances.tolist())), by
        )
        self._warn_of_tails(found.estimate)
        return found

    def share(
        self,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        by: Names | ColumnLike | None = None,
    ) -> Quantities:
        """The share of the true values that lie below a limit, above one, or between two.

        Parameters
        ----------
        below, above : float or list of floats, optional
            In the variable's own units. With both, the share that is above the one and below the
            other.
        by : str, list of str or array_like, optional
            Give the shares for each level of these columns.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.share(below=[-1, 0]).summary_frame().round(2)
                  estimate    se  ci_lower  ci_upper
        below -1      0.18  0.03      0.13      0.24
        below 0       0.51  0.03      0.44      0.57
        """
        pairs = _ranges(below, above)
        labels = [
            " and ".join(
                [f"above {low:g}"] * (above is not None) + [f"below {high:g}"] * (below is not None)
            )
            for low, high in pairs
        ]
        found = self._quantities(
            "Shares", labels, lambda own: own.estimate(SharesBetween(pairs)), by, (0, 1)
        )
        self._warn_of_tails(np.ravel(pairs))
        return found

    def shares(self, by: object = None) -> NoReturn:
        """Refuse to give the shares of levels, which a number does not have."""
        raise UnsupportedError(
            f"{self._origin.record.variable} is taken as a number. For the share beyond a limit, "
            "use share(); for a category that is coded as numbers, put C() around its mis()."
        )

    def _warn_of_tails(self, values: Array) -> None:
        """Warn if any of these true values lies where no reading shows the distribution."""
        if warning := warning_of_tails(self._origin.fit.model.readings, values):
            warn(warning)

    def _of_moments(self, name: str, by: Names | ColumnLike | None) -> Quantities:
        """Return the statistic that `OfMoments` knows by this name."""
        limits = limits_of(name, self._origin.domain)
        return self._quantities(name.capitalize(), [name], partial(moment, name), by, limits)

    def _quantities(
        self,
        title: str,
        labels: Sequence[str],
        statistics: Callable[[Domain], Statistics],
        by: Names | ColumnLike | None,
        limits: tuple[float, float] | None = None,
    ) -> Quantities:
        """Return some statistics of all rows or of each level, by default in X's range."""
        domains, index = [self._origin.domain], pd.Index(labels)
        if by is not None:
            domains, levels = self._domains(by)
            rows = [(*level, label) for level in levels for label in labels]
            index = pd.MultiIndex.from_tuples(rows, names=[*levels.names, None])
        found = Statistics.joined([statistics(domain) for domain in domains])
        check_variances(found.variance, [str(label) for label in index], 1e-14 * found.estimate**2)
        if np.isnan(found.variance).any():
            warn("The model puts some of these at zero, where they have no standard error.")
        name = domains[0].fit.model.readings.name
        each = [limits or limits_of("", domains[0])] * len(index)
        return Quantities(f"{title} of the true {name}", index, found, each, self._reference)

    def _domains(self, by: Names | ColumnLike) -> tuple[list[Domain], pd.MultiIndex]:
        """Return the domain of each level with its label, and warn of what biases them."""
        levels, index = read_domains(by, self._origin.fit.spec.dataset)
        if (key := (levels.name, levels.codes.tobytes())) not in self._by_levels:
            fit = self._origin.fit.knowing(levels)
            domains = [Domain(fit, levels.codes == code) for code in range(len(index))]
            self._by_levels[key] = domains, list(warnings_of_domains(domains, levels))
        domains, warnings = self._by_levels[key]
        for warning in warnings:
            warn(warning)
        return domains, index

    def predict(self) -> pd.Series:
        """Each row's expected true value, given its readings and the formula's terms.

        Returns
        -------
        pandas.Series
            They are less spread out than the true values, so their percentiles are not those of
            the truth. Use `quantile` and `share` for those.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.predict().head(2).round(2)
        0    0.08
        1    0.57
        Name: x, dtype: float64
        """
        fit = self._origin.fit
        model, expected = fit.model, np.empty(fit.stack.rows)
        for rows in row_chunks(fit.stack.rows, NODES * model.width):
            usual = UsualValues(
                model.readings.take(rows), fit.kinds, fit.values(fit.stack.at(rows))
            )
            with np.errstate(all="ignore"):
                values, chances = posterior(usual, model.nodes)
            expected[rows] = (values * chances).sum(axis=0)
        return pd.Series(expected, fit.spec.dataset.index, name=model.readings.name)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the true density beside those of one reading and of the mean of a row's readings.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> figure = csme.distribution("mis(x, replicates=[x2])", data).fit().plot()
        """
        figure, ax = plots.axes(ax)
        draw_densities(ax, self._origin.domain)
        return figure

    def summary(self, title: str | None = None, alpha: float = 0.05) -> EscapedSummary:
        """The true distribution beside that of one reading, the model, and notes on the fit.

        Parameters
        ----------
        title : str, optional
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> latex = csme.distribution("mis(x, replicates=[x2])", data).fit().summary().as_latex()
        """
        title = "Distribution of the True Values" if title is None else title
        return summary_of(self._origin.record, self._reference, alpha, title)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's mean, sd, reliability and percentiles, as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, and the same statistic of the
            first reading as ``one_reading``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.summary_frame().loc[["sd", "95%"]].round(2)
             estimate    se  ci_lower  ci_upper  one_reading
        sd       1.01  0.07      0.88      1.16         1.37
        95%      1.54  0.15      1.25      1.83         2.22
        """
        record = self._origin.record
        frame = overview(record, self._reference).summary_frame(alpha)
        return frame.assign(one_reading=record.statistics["one reading"])

    def _state(self) -> formats.State:
        """Return what a file holds of these results."""
        origin = self._origin
        settings = replace(origin.settings, use_t=self.use_t)
        return formats.distribution_state(
            origin.recipe(), settings, origin.resamples, origin.record
        )


def _numbers(given: ArrayLike, what: str) -> Array:
    """Return one number or a list of them as an array, and refuse anything else."""
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or np.isnan(values).any():
        raise OptionError(f"{what} must be a number or a list of numbers, not {given!r}.")
    return values


def _ranges(below: ArrayLike | None, above: ArrayLike | None) -> list[tuple[float, float]]:
    """Return the lower and upper end of each range that `share` was asked for."""
    if below is None and above is None:
        raise OptionError("share() needs below=, above= or both.")
    low = _numbers(-np.inf if above is None else above, "above=")
    high = _numbers(np.inf if below is None else below, "below=")
    if len(low) != len(high) and 1 not in (len(low), len(high)):
        raise InputError(
            f"above= has {len(low)} limits and below= has {len(high)}. They must pair up."
        )
    if (low >= high).any():
        raise InputError(
            "No value is both above the one limit and below the other. For the two tails, ask for "
            "each by itself."
        )
    return [(float(a), float(b)) for a, b in np.broadcast(low, high)]

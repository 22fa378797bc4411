"""The results of `csme.distribution` for a category."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from csme.checks.category_warnings import warnings_of_levels
from csme.estimating.sampling import Sampling
from csme.exceptions import UnsupportedError, show, warn
from csme.fitting.domain import Statistics, read_domains
from csme.fitting.means_fit import in_range
from csme.fitting.share_intervals import with_distribution
from csme.inputs import ColumnLike, Names
from csme.measurement.rater_model import fitted_model
from csme.results import plots
from csme.results.category_report import (
    as_shares,
    category_summary,
    remarks_on_range,
    shares_of,
)
from csme.results.distribution_origin import CategoryOrigin
from csme.results.quantities import Quantities
from csme.results.summary import EscapedSummary
from csme.results.true_variable import OfTrueVariable
from csme.storage import formats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CategoryResults(OfTrueVariable):
    """What the model of `csme.distribution` gives for a category: the shares of its true levels.

    Its intervals allow for how few rows the rates rest on, so they hold for a rare condition and a
    small validation panel. A share that comes out below zero is shown at that edge.

    Attributes
    ----------
    use_t : bool
        Whether intervals have the tails of Student's t.
    cov_type : str
        The covariance in use.
    """

    _origin: CategoryOrigin

    def shares(self, by: Names | ColumnLike | None = None) -> Quantities:
        """The share of each true level.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Give them for each level of these columns. Rates are taken to hold in each; true values
            in a subset are raked within each.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> result = csme.distribution(formula, survey, freq_weights="n").fit()
        >>> result.shares().summary_frame().round(2)
           estimate    se  ci_lower  ci_upper
        0      0.79  0.02      0.75      0.82
        1      0.21  0.02      0.18      0.25
        """
        if by is None:
            return shares_of(self._origin.record, self._reference)
        return self._by_levels("Shares", by, slice(None), self._origin.fit.levels)

    def mean(self, by: Names | ColumnLike | None = None) -> Quantities:
        """The prevalence of a 0/1 variable, which is the true share of 1.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            As for `shares`.

        Returns
        -------
        Quantities

        Examples
        --------
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> csme.distribution(formula, survey, freq_weights="n").fit().mean().estimate.round(3)
        array([0.214])
        """
        record = self._origin.record
        if (levels := record.shares.index.tolist()) != [0, 1]:
            raise UnsupportedError(
                f"{record.variable} has the levels {show(levels)}, and so no mean. Use shares()."
            )
        if by is not None:
            return self._by_levels("Mean", by, slice(1, 2), ["mean"])
        estimate, variance = record.shares[["estimate", "variance"]].to_numpy()[1:].T
        found = Statistics(estimate, variance, record.quantiles[:, 1:])
        title = f"Mean of the true {record.variable}"
        return as_shares(title, pd.Index(["mean"]), found, self._reference)

    def _by_levels(
        self, what: str, by: Names | ColumnLike, picked: slice, labels: list[object]
    ) -> Quantities:
        """Return the `picked` shares, which have these labels, in each level of `by`."""
        fit = self._origin.fit
        levels, groups = read_domains(by, fit.spec.dataset)
        fit = fit.knowing(levels)
        each = [with_distribution(fit.among(levels.codes == code)) for code in range(len(groups))]
        whole = Statistics.joined(each)
        assert whole.resampled is not None
        named = [f"{k} where {levels.name} is {g}" for g in levels.labels for k in fit.levels]
        named = named[: len(whole.estimate)]
        for warning in warnings_of_levels(fit, levels, named, whole.resampled):
            warn(warning)
        kept = np.arange(len(named)).reshape(len(each), -1)[:, picked].ravel()
        estimate = np.concatenate([in_range(own.estimate) for own in each])
        found = Statistics(estimate[kept], whole.variance[kept], whole.resampled[:, kept])
        rows = [(*group, label) for group in groups for label in labels]
        index = pd.MultiIndex.from_tuples(rows, names=[*groups.names, None])
        title = [f"{what} of the true {fit.name}", *remarks_on_range(named, whole.estimate)]
        return as_shares(". ".join(title), index, found, self._reference)

    def predict(self) -> pd.DataFrame:
        """Each row's chances of the true levels, given its labels or its score, and the terms.

        Returns
        -------
        pandas.DataFrame
            With a column for each level. A row whose true level is known has a chance of 1 there.

        Examples
        --------
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> csme.distribution(formula, survey, freq_weights="n").fit().predict().round(2)
              0     1
        0  0.31  0.69
        1  0.94  0.06
        """
        fit = self._origin.fit
        stack, values, rates = fit.corrected
        chances, labels = values(stack.at()), fit.labels
        if fit.checked is not None:
            chances = np.where(fit.checked.weights > 0, fit.checked.true, np.clip(chances, 0, 1))
        elif rated := fit.spec.measurement.rated:
            model = fitted_model(rated[0], stack)
            chances = model.at(model.fitted, slice(None)).posterior
        elif labels is not None and rates is not None and labels.is_inverted:
            of_label = (rates(stack.at()) * labels.indicators).sum(axis=1)
            terms = fit.spec.covariates
            terms = terms if labels.by is None else terms.with_levels(labels.by)
            shares = chances - Sampling.of(stack).residuals(chances, terms.values[1:])
            chances = of_label * np.maximum(shares, 1e-300)
        return pd.DataFrame((chances / chances.sum(axis=0)).T, fit.spec.dataset.index, fit.levels)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each true share with its 95% interval, beside that of the labels.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> figure = csme.distribution(formula, survey, freq_weights="n").fit().plot()
        """
        figure, ax = plots.axes(ax)
        plots.true_shares(ax, self.summary_frame(), self._origin.record.variable)
        return figure

    def summary(self, title: str | None = None, alpha: float = 0.05) -> EscapedSummary:
        """The true shares beside those of the labels, the rates, and notes on the fit.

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
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> latex = csme.distribution(formula, survey, freq_weights="n").fit().summary().as_latex()
        """
        title = "Shares of the True Levels" if title is None else title
        return category_summary(self._origin.record, self._reference, alpha, title)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's shares, as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, and each level's share of the
            labels as ``labelled``.

        Examples
        --------
        >>> survey = {"test": [1, 0], "n": [250, 750]}
        >>> formula = "mis(test, sensitivity=0.8, specificity=0.9)"
        >>> csme.distribution(formula, survey, freq_weights="n").fit().summary_frame().round(2)
           estimate    se  ci_lower  ci_upper  labelled
        0      0.79  0.02      0.75      0.82      0.75
        1      0.21  0.02      0.18      0.25      0.25
        """
        labelled = self._origin.record.shares.labelled
        return self.shares().summary_frame(alpha).assign(labelled=labelled)

    def _of_a_number(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refuse a statistic that only a number has."""
        raise UnsupportedError(
            f"The true {self._origin.record.variable} is a category. Use shares(); the summary "
            "has the accuracy of its labels."
        )

    sd = quantile = share = reliability = _of_a_number

    def _state(self) -> formats.State:
        origin = self._origin
        settings = replace(origin.settings, use_t=self.use_t)
        return formats.category_state(origin.recipe(), settings, origin.record)

"""Diagnostics of propensity weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from csme.causal.balance import PropensityWeights
from csme.exceptions import check_choice
from csme.results import plots
from csme.results.display import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnostics(Tabular):
    """The weights and what they achieve; what `Results.diagnostics` returns.

    Attributes
    ----------
    weights : pandas.Series
        Each row's stabilised propensity weight, corrected for the error, without any sampling
        weight. They should average about 1.
    effective_sample_size : float
        Kish's, of the propensity and sampling weights together.
    """

    def __init__(self, check: PropensityWeights, index: pd.Index) -> None:
        self.weights = pd.Series(check.weights, index=index, name="weight")
        self.effective_sample_size = check.effective_size
        self._treatments = check.treatments()
        effective, unweighted = check.effective_size, check.unweighted_size
        self._sizes = f"Effective sample size {effective:.0f} of {unweighted:.0f}"
        self._title = (
            f"{self._sizes}; weights from {self.weights.min():.3g} to {self.weights.max():.3g}. "
            "Correlations of treatment and covariate:"
        )

    def summary_frame(self) -> pd.DataFrame:
        """Covariate balance.

        Returns
        -------
        pandas.DataFrame
            For each treatment and each column of its propensity model, their correlation
            ``before`` and ``after`` weighting. Weighting should bring it near 0.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.doubly_robust("y ~ mis(a, var=0.02) + l1", data, "a ~ l1 + l2").fit()
        >>> result.diagnostics().summary_frame().round(2)
                             before  after
        treatment covariate
        a         l1          -0.19   0.01
                  l2           0.21  -0.03
        """
        rows = [
            (check.name, *row)
            for check in self._treatments
            for row in zip(check.covariates, check.before, check.after, strict=True)
        ]
        frame = pd.DataFrame(rows, columns=["treatment", "covariate", "before", "after"])
        return frame.set_index(["treatment", "covariate"])

    def plot(self, fig: Figure | None = None) -> Figure:
        """Draw the distribution of the weights, and the balance before and after.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.doubly_robust("y ~ mis(a, var=0.02) + l1", data, "a ~ l1 + l2").fit()
        >>> figure = result.diagnostics().plot()
        """
        figure, (left, right) = plots.panels(fig, 2)
        plots.weights(left, self.weights.to_numpy(), self._sizes)
        plots.balance(right, self.summary_frame())
        return figure

    def plot_residuals(self, treatment: str | None = None, fig: Figure | None = None) -> Figure:
        """Draw a propensity model's residuals against its fitted values, and their distribution.

        Parameters
        ----------
        treatment : str, optional
            As named in `summary_frame`. By default the first.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.doubly_robust("y ~ mis(a, var=0.02) + l1", data, "a ~ l1 + l2").fit()
        >>> figure = result.diagnostics().plot_residuals()
        """
        checks = {check.name: check for check in self._treatments}
        treatment = next(iter(checks)) if treatment is None else treatment
        check_choice("treatment", treatment, checks)
        figure, panels = plots.panels(fig, 2)
        check = checks[treatment]
        draw = plots.discrete_residuals if check.discrete else plots.normal_residuals
        draw(panels, treatment, check.values - check.residuals, check.residuals)
        return figure

"""Statistics of a true distribution, with intervals that keep to their range."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from csme.algebra import Array
from csme.fitting.domain import Statistics
from csme.results.display import NUMBERS, Tabular
from csme.results.intervals import Reference

Limits = tuple[float, float]


class Quantities(Tabular):
    """Means, percentiles or shares of the true values; what a distribution's results give.

    Attributes
    ----------
    labels : pandas.Index
        What each is; with ``by=``, after its level.
    estimate, se : numpy.ndarray
        Each estimate and its standard error. The interval of a number's share is formed on the
        logit scale, and that of a positive quantity on the log scale. That of a category's share
        allows for how few rows its rates rest on.
    """

    def __init__(
        self,
        title: str,
        labels: pd.Index,
        statistics: Statistics,
        limits: Sequence[Limits],
        reference: Reference,
        is_resampled: bool = True,
    ) -> None:
        """Keep the numbers. Any values that are not resampled are a confidence distribution's."""
        self._is_resampled = is_resampled
        self._title, self.labels, self._limits, self._reference = title, labels, limits, reference
        self.estimate, self.se = statistics.estimate, np.sqrt(statistics.variance)
        self._resampled = statistics.resampled

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals that keep to each quantity's range.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        numpy.ndarray
            The lower and upper limit for each quantity.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.share(above=1).conf_int().round(2)
        array([[0.1 , 0.21]])
        """
        bounds = []
        if not self._is_resampled:  # their tails are widened to those of any Student's t
            alpha = float(2 * special.ndtr(-self._reference.critical(alpha)))
        for k, limits in enumerate(self._limits):
            resampled = None if self._resampled is None else self._resampled[:, [k]]
            if resampled is not None:  # a resample may have no row of a level
                resampled = resampled[~np.isnan(resampled[:, 0])]
            own = self.estimate[[k]], self.se[[k]]
            bounds.append(self._reference.interval(*own, alpha, resampled, limits)[0])
        return np.array(bounds)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The quantities as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.quantile([0.1, 0.9]).summary_frame().round(2)
             estimate    se  ci_lower  ci_upper
        10%     -1.39  0.13     -1.64     -1.14
        90%      1.21  0.13      0.97      1.46
        """
        numbers = np.column_stack([self.estimate, self.se, self.conf_int(alpha)])
        return pd.DataFrame(numbers, self.labels, NUMBERS)

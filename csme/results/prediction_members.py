"""The members of the results that predict at given true values."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.inputs import ColumnLike, FrameLike
from csme.results.level_chances import predicted_levels
from csme.results.prediction import Prediction, predicted
from csme.results.regression_members import RegressionMembers
from csme.results.survival_curves import SurvivalCurves, baseline_by_stratum, survival_curves


class PredictionMembers(RegressionMembers):
    """The members of `Results` that predict."""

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
            For an outcome with levels, the mean is the chance of each. An ordered one also has
            ``"cumprob"``, the chance of each level or a lower one.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> prediction = result.get_prediction({"a": [1, 2], "l1": 0, "l2": 1})
        >>> prediction.summary_frame().round(3)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  0.223    0.019          0.187          0.263
        1  0.392    0.018          0.358          0.427
        """
        given = {"offset": offset, "exposure": exposure}
        self._warn_of_the_level()
        of_rows = predicted_levels if self._fit.spec.outcome.has_levels else predicted
        return of_rows(self._fit, exog, given, which, self._reference)

    def predict(
        self,
        exog: FrameLike | None = None,
        *,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        which: str = "mean",
    ) -> pd.Series | pd.DataFrame:
        """The model's mean at given true values of the exposures.

        Parameters
        ----------
        exog, offset, exposure, which
            As for `get_prediction`.

        Returns
        -------
        pandas.Series
            For an outcome with levels, a frame with a column for each, numbered from 0.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.predict({"a": [1, 2], "l1": 0, "l2": 1}).round(3)
        0    0.223
        1    0.392
        dtype: float64
        """
        prediction = self.get_prediction(exog, offset=offset, exposure=exposure, which=which)
        return prediction._labelled()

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

        Examples
        --------
        >>> data = sm.datasets.heart.load_pandas().data
        >>> result = csme.phreg("survival ~ mis(age, sd=2)", data, status="censors").fit()
        >>> curves = result.survival_curves({"age": [40, 55]}, time=[365])
        >>> curves.survival.round(2)
        array([[0.59],
               [0.27]])
        """
        return survival_curves(self._fit, exog, time, strata, offset, self._reference)

    @property
    def baseline_cumulative_hazard(self) -> list[list[Array]]:
        """A Cox model's corrected cumulative hazard where every column of the design is zero.

        As in statsmodels, it has three arrays for each stratum: the event times, and the cumulative
        hazard and the survival just before each.
        """
        if not self._fit.spec.outcome.is_time_to_event:
            raise AttributeError("Only a Cox model has a baseline hazard.")
        return baseline_by_stratum(self._fit)

"""The members of the results that show how the outcome changes along one variable."""

from __future__ import annotations

from typing import Any

from csme.inputs import FrameLike
from csme.results.curve_design import bends_of
from csme.results.effect_members import EffectMembers
from csme.results.relative_effects import QuantileGroups, RelativeCurve
from csme.results.true_spread import column_named


class CurveMembers(EffectMembers):
    """The members of `Results` that give curves and groups on the model's own scale."""

    def relative_curve(self, at: FrameLike | str, versus: FrameLike | None = None) -> RelativeCurve:
        """The odds, rate or hazard ratio at some true values, against a reference value.

        Under other links it is the difference in the linear predictor.

        Parameters
        ----------
        at : dict, DataFrame or str
            The values, in the data's units, such as ``{"sbp": range(100, 181)}``. A name alone
            stands for the middle 98% of that variable's true values.
        versus : dict or DataFrame, optional
            The reference: one value, or one for each in `at`. By default the true median.

        Returns
        -------
        RelativeCurve

        Notes
        -----
        The ratios are conditional on the other terms, as the coefficients are. A variable that
        interacts may be given in both `at` and `versus`; otherwise it is held at its mean.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ rcs(mis(a, var=0.09), 3) + l1 + l2", data).fit()
        >>> result.relative_curve({"a": [1, 3]}, versus={"a": 2}).estimate.round(2)
        array([0.34, 1.54])
        """
        return RelativeCurve(self._fit, self._estimates, at, versus, self._reference)

    def test_linearity(self, name: str) -> Any:
        """Wald's test that the model is a straight line in one variable.

        Parameters
        ----------
        name : str
            A variable that the formula has in a spline or a polynomial. If that is one of its
            log, so is the line.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``. It tests all curved terms, with any interactions.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ rcs(mis(a, var=0.09), 3) + l1 + l2", data).fit()
        >>> print(round(float(result.test_linearity("a").pvalue), 2))
        0.07
        """
        spec = self._fit.spec
        return self.wald_test(bends_of(spec, column_named(spec, name), name))

    def by_quantile(self, name: str, groups: int = 5) -> QuantileGroups:
        """The ratio, or the difference, of each fifth of the true values against the lowest.

        Parameters
        ----------
        name : str
        groups : int, default 5
            The number of groups of equal size.

        Returns
        -------
        QuantileGroups

        Notes
        -----
        It averages the fitted curve over each group's true values, on the scale of the link. So
        the groups can show no more than the formula allows: give the variable a spline. The
        intervals allow for the doubt of the true distribution too.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ rcs(mis(a, var=0.09), 3) + l1 + l2", data).fit()
        >>> result.by_quantile("a", 5).estimate.round(1)
        array([1. , 1.9, 2.7, 3.4, 4.3])
        """
        return QuantileGroups(self._fit, self._estimates, name, groups, self._reference)

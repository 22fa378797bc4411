"""The members of statsmodels' regression results that keep a meaning under measurement error."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from statsmodels.iolib.summary2 import Summary

from csme.exceptions import is_read_by, warn
from csme.families import links
from csme.fitting.fit import Fit
from csme.inputs import Family
from csme.results import explained_variance
from csme.results.coefficients import Coefficients
from csme.results.influence import Influence
from csme.results.margins import AtExog, Margins, marginal_effects
from csme.results.summary import SummaryParts, second_summary


class RegressionMembers(Coefficients):
    """The members of `Results` that statsmodels' regression results have too."""

    @property
    def _fit(self) -> Fit:
        return self._origin.fit

    def _warn_of_the_level(self) -> None:
        """Give the warnings that concern a mean at given true values."""
        for warning in self._origin.warnings_of_the_level:
            warn(warning)

    @property
    def family(self) -> Family:
        """The model's family."""
        return self.model.family

    @property
    def scale(self) -> float:
        """The residual variance, or Pearson's dispersion, at the true values.

        As in statsmodels, it is 1 in the Binomial, Poisson and negative binomial families.
        """
        try:
            return self._scale
        except AttributeError:
            # Multiple imputation divides the covariance by it, only to multiply it back.
            if not is_read_by("statsmodels.imputation"):
                raise
        warn(
            "The residual variance at the true values is not known here, so the scale that the "
            "imputation shows is that at the measured values. Its estimates do not depend on it."
        )
        return explained_variance.scale(self._fit.naive(), self.df_resid)

    @cached_property
    def _scale(self) -> float:
        return explained_variance.scale(self._fit, self.df_resid)

    def _check_is_linear(self, member: str) -> None:
        if not links.is_linear(self.family):
            raise AttributeError(f"Only a linear model has {member}. Use wald_test_terms().")

    @cached_property
    def rsquared(self) -> float:
        """The share of a linear model's outcome that the true values explain.

        Any absorbed effects count as terms, and an offset is taken off the outcome.
        """
        self._check_is_linear("rsquared")
        is_centred = bool(self.k_constant or self._fit.spec.outcome.absorbs_effects)
        return explained_variance.rsquared(self._fit, self.df_resid, self.scale, is_centred)

    @property
    def rsquared_adj(self) -> float:
        """The same share as `rsquared`, adjusted for the number of coefficients."""
        effects = max(self._fit.spec.outcome.absorbed_parameters() - 1, 0)  # one is the constant
        total = self.df_resid + self.df_model + effects
        return float(1 - (1 - self.rsquared) * total / self.df_resid)

    @cached_property
    def _overall_test(self) -> tuple[float, float]:
        """The F test of all but the intercept; NaN without slopes, or if they span a constant."""
        self._check_is_linear("an F test")
        slopes = np.array(self._estimates.terms) != "Intercept"
        if not slopes.any() or (self.k_constant and slopes.all()):
            return np.nan, np.nan
        test = self.wald_test(np.eye(len(slopes))[slopes], use_f=True)
        return float(test.fvalue), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """Wald's F statistic for all of a linear model's coefficients but the intercept."""
        return self._overall_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._overall_test[1]

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: AtExog | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """The derivative of the mean in each column of the design, at the true values.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            The average over the rows, or the value at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            The derivative, the elasticity, or a semi-elasticity.
        atexog : dict or array_like, optional
            True values at which to hold some columns, by name or position; or one for each.
        dummy : bool, default False
            For a 0/1 column, give the change from 0 to 1 instead.
        count : bool, default False
            Must be False.

        Returns
        -------
        Margins

        Notes
        -----
        As in statsmodels, a square or an interaction counts as a regressor of its own, and the
        covariates as fixed. `slope` follows a variable through all of its terms.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.get_margeff().margeff.round(3)
        array([ 0.117, -0.29 ,  0.029])
        """
        margins = marginal_effects(self._fit, at, method, atexog, dummy, count)
        if at != "overall" or atexog is not None:
            self._warn_of_the_level()
        return margins

    def get_influence(self) -> Influence:
        """How far each row moves the coefficients.

        Returns
        -------
        csme.results.Influence

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> print(result.get_influence().summary_frame()["cooks_d"].idxmax())
        371
        """
        return Influence(self._fit, list(self._origin.names[1]), self.df_resid)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary:
        """The summary in statsmodels' second style, whose ``tables`` are frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str, default "%.4f"

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.summary2().tables[1]["Coef."].round(2)
        Intercept    1.94
        mis(x)       0.94
        Name: Coef., dtype: float64
        """
        return second_summary(self._summary_parts(yname, xname, title), alpha, float_format)

    def _summary_parts(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None
    ) -> SummaryParts:
        """Return what a summary shows, under any other names and title that the user gave."""
        (outcome, names), report = self._origin.names, self._origin.report
        title = title or f"{report.estimator} Results with Measurement Error"
        xname = list(names if xname is None else xname)
        return SummaryParts(self, report._replace(outcome=yname or outcome), xname, title)

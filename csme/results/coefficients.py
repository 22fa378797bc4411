"""The part of the results that is statsmodels': coefficients, their covariance and tests."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from csme.algebra import Array
from csme.estimating.mixtures import Mixture
from csme.exceptions import InputError, OptionError, show
from csme.results.intervals import Reference
from csme.results.origin import Origin


def _absent(advice: str) -> property:
    """A member of statsmodels' results that has no place here."""

    def refuse(self: object) -> NoReturn:
        raise AttributeError(f"csme's results do not have this member. {advice}")

    return property(refuse)


class _MixtureTest(ContrastResults):
    """statsmodels' t test, with the p-values and intervals of a mixture."""

    def __init__(
        self, test: ContrastResults, mixture: Mixture, constants: Array, df: float | None
    ) -> None:
        self.__dict__ |= vars(test)
        self._mixture, self._df = mixture, df
        self.pvalue = np.squeeze(mixture.pvalues(constants, df))

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._mixture.interval(alpha, self._df)


class Coefficients(LikelihoodModelResults):
    """statsmodels' results with pandas labels, which statsmodels itself adds in a wrapper."""

    def __init__(self, origin: Origin) -> None:
        estimates, settings = origin.estimates, origin.settings
        self._origin, self._estimates, names = origin, estimates, pd.Index(origin.names[1])
        params = pd.Series(estimates.params, index=names, copy=True)
        super().__init__(None, params, use_t=settings.use_t)
        self.cov_type, self.cov_kwds = settings.cov_type, dict(settings.cov_kwds)
        self.cov_params_default = pd.DataFrame(estimates.cov, names, names, copy=True)
        self.converged, self.nobs = estimates.converged, estimates.nobs
        self.df_model, self.df_resid = len(names) - ("Intercept" in names), estimates.df_resid
        self.df_resid_inference = settings.design_freedom(self.df_resid)

    def initialize(self, model: None, params: pd.Series, **kwargs: object) -> None:
        """Set the coefficients. statsmodels' own would also set `model`."""
        self.params = params

    @cached_property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._origin.model

    @property
    def _reference(self) -> Reference:
        return Reference(self.df_resid_inference if self.use_t else None)

    @property
    def _on_arrays(self) -> LikelihoodModelResults:
        """The same results as statsmodels' tests need them."""
        names, found = self._origin.names[1], self._estimates
        data = SimpleNamespace(param_names=names, cov_names=names)
        model = SimpleNamespace(data=data, exog_names=names)
        results = LikelihoodModelResults(model, found.params, found.cov, use_t=self.use_t)
        results.df_resid, results.df_resid_inference = self.df_resid, self.df_resid_inference
        return results

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._estimates.se, index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values: of `tvalues` or, under "fieller", those of the intervals."""
        found = self._reference.pvalues(self.tvalues.to_numpy(), self._estimates.distribution)
        return pd.Series(found, index=self.params.index)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the coefficients; any arguments are those of statsmodels.

        Returns
        -------
        pandas.DataFrame
        """
        if args or kwargs:
            return self._on_arrays.cov_params(*args, **kwargs)
        return self.cov_params_default.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals: Wald's, Fieller's or the bootstrap's percentiles.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            The lower and the upper limit, in columns 0 and 1.
        """
        found = self._estimates
        bounds = self._reference.interval(found.params, found.se, alpha, found.distribution)
        return pd.DataFrame(bounds, index=self.params.index)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
        exponentiate : bool, default False
            Give odds ratios under the logit link, and rate or risk ratios under the log link.
            Their standard errors are by the delta method; the tests do not change.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        estimate, se, bounds = self.params, self.bse, self.conf_int(alpha)
        if exponentiate:
            if self._estimates.link_kind not in ("log", "logit"):
                raise OptionError("exponentiate=True gives ratios only under a log or logit link.")
            estimate, se, bounds = np.exp(estimate), np.exp(estimate) * se, np.exp(bounds)
        columns = {
            "estimate": estimate,
            "se": se,
            "statistic": self.tvalues,
            "pvalue": self.pvalues,
        }
        return pd.DataFrame({**columns, "ci_lower": bounds[0], "ci_upper": bounds[1]}).rename_axis(
            "term"
        )

    def _constraints(self, given: Any) -> tuple[Array, Array]:
        """R and q of the hypotheses R b = q, read as statsmodels reads them."""
        names = list(self._origin.names[1])
        try:
            found = DesignInfo(names).linear_constraint(given)
        except PatsyError as error:
            reason = f"{error.message}. The coefficients are named {show(names, 10)}."
            raise InputError(f"Cannot read the hypothesis: {reason}") from None
        return found.coefs, found.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses, such as ``"mis(a) = 1"``, as in statsmodels."""
        matrix, constants = self._constraints(r_matrix)
        test = self._on_arrays.t_test((matrix, constants), cov_p=cov_p, use_t=use_t)
        if (fits := self._estimates.normal_fits) is None or cov_p is not None:
            return test
        df = self.df_resid_inference if test.distribution == "t" else None
        return _MixtureTest(test, fits.mixture(matrix), constants.ravel(), df)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test some linear hypotheses jointly, as in statsmodels."""
        matrix, constants = self._constraints(r_matrix)
        if invcov is None:  # so that the rank that statsmodels finds is free of the data's units
            size = abs(matrix) @ self.bse.to_numpy()[:, None]
            matrix, constants = (part / np.where(size > 0, size, 1) for part in (matrix, constants))
        return self._on_arrays.wald_test(
            (matrix, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test all columns of each term jointly, as in statsmodels."""
        terms = np.array(self._estimates.terms)
        identity = np.diag(1 / self.bse.to_numpy())  # scaled, as in wald_test
        constraints = [(str(term), identity[terms == term]) for term in dict.fromkeys(terms)]
        constraints = [(term, rows) for term, rows in constraints if len(rows) > skip_single]
        constraints += [
            (part, identity[[part in t for t in terms]]) for part in combine_terms or ()
        ]
        constraints += extra_constraints or ()
        return self._on_arrays.wald_test_terms(True, constraints, scalar=scalar)

    llf = aic = bic = _absent("There is no likelihood. Compare models with wald_test().")
    fittedvalues = resid = _absent("True exposures are unknown; predict() uses the measured ones.")
    t_test_pairwise = _absent("Give t_test() the differences.")
    get_margeff = _absent("Use slope().")
    get_robustcov_results = _absent("Use with_cov().")
    summary2 = _absent("Use summary() or summary_frame().")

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
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, t_test_multi

from csme.algebra import Array
from csme.estimating.mixtures import Mixture
from csme.exceptions import InputError, OptionError, check_choice, show
from csme.results.absent import ABSENT, absent
from csme.results.curve_design import per_true_sd
from csme.results.intervals import Reference
from csme.results.origin import Origin
from csme.results.tables import TextTable

# statsmodels works out the whole covariance of the hypotheses that it is given.
_TESTS_AT_ONCE = 1_000


class _TTest(ContrastResults):
    """The t test of statsmodels, with a table that keeps the names that it is given as text."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__ |= vars(test)

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> TextTable:
        return TextTable(super().summary(xname, alpha, title))


class _MixtureTest(_TTest):
    """A t test with the p-values and intervals of a mixture."""

    def __init__(
        self, test: ContrastResults, mixture: Mixture, constants: Array, df: float | None
    ) -> None:
        super().__init__(test)
        self._mixture, self._df = mixture, df
        self.pvalue = np.squeeze(mixture.pvalues(constants, df))

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._mixture.interval(alpha, self._df)


class Coefficients(LikelihoodModelResults, ResultsWrapper):
    """The coefficients, their covariance and their tests, as statsmodels' results with labels.

    statsmodels adds labels in a wrapper, by whose class and `_results` its other tools know a fit.
    """

    def __init__(self, origin: Origin) -> None:
        estimates, settings = origin.estimates, origin.settings
        self._origin, self._estimates, names = origin, estimates, pd.Index(origin.names[1])
        self.params, self.use_t = pd.Series(estimates.params, names, copy=True), settings.use_t
        self.cov_type, self.cov_kwds = settings.cov_type, dict(settings.cov_kwds)
        self.cov_params_default = pd.DataFrame(estimates.cov, names, names, copy=True)
        self.converged, self.nobs = estimates.converged, estimates.nobs
        self.k_constant = int("Intercept" in estimates.terms or estimates.spans_constant)
        constants = self.k_constant * (len(estimates.compared_levels) or 1)
        self.df_model = len(names) - constants - list(estimates.terms).count("")
        self.df_resid = estimates.df_resid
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
        """The distribution to which tests and intervals refer, which follows `use_t`."""
        return Reference(self.df_resid_inference if self.use_t else None)

    @property
    def _results(self) -> LikelihoodModelResults:
        """The same results without labels, as statsmodels' tests need them."""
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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.cov_params().round(4)
                   Intercept  mis(x)
        Intercept     0.0696  0.0114
        mis(x)        0.0114  0.1158
        """
        if args or kwargs:
            return self._results.cov_params(*args, **kwargs)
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

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.conf_int(alpha=0.1).round(2)
                      0     1
        Intercept  1.51  2.38
        mis(x)     0.38  1.50
        """
        found = self._estimates
        bounds = self._reference.interval(found.params, found.se, alpha, found.distribution)
        return pd.DataFrame(bounds, index=self.params.index)

    def summary_frame(
        self, alpha: float = 0.05, exponentiate: bool = False, per: str | None = None
    ) -> pd.DataFrame:
        """The coefficients as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
        exponentiate : bool, default False
            Give odds ratios under the logit link, and rate or risk ratios under the log link.
            Their standard errors are by the delta method; the tests do not change. Thresholds and
            ``alpha`` stay as they are.
        per : {"sd"}, optional
            Give the mismeasured terms per standard deviation of their true values, which is taken
            as known. For a naive fit, it is that of the measured values.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.summary_frame().round(2)
                   estimate    se  statistic  pvalue  ci_lower  ci_upper
        term
        Intercept      1.94  0.26       7.37    0.00      1.43      2.46
        mis(x)         0.94  0.34       2.75    0.01      0.27      1.60
        """
        estimate, se, bounds = self.params, self.bse, self.conf_int(alpha)
        if per is not None:
            check_choice("per", per, ("sd",))
            sds = per_true_sd(self._origin.fit)
            estimate, se, bounds = estimate * sds, se * sds, bounds.mul(sds, axis=0)
        if exponentiate:
            if self._estimates.link_kind not in ("log", "logit"):
                raise OptionError("exponentiate=True gives ratios only under a log or logit link.")
            is_other = pd.Series(np.array(self._estimates.terms) == "", estimate.index)
            ratios = np.exp(estimate)
            estimate, se = estimate.where(is_other, ratios), se.where(is_other, ratios * se)
            bounds = bounds.where(is_other, np.exp(bounds), axis=0)
        frame = pd.DataFrame({"estimate": estimate, "se": se}).rename_axis("term")
        frame["statistic"], frame["pvalue"] = self.tvalues, self.pvalues
        return frame.assign(ci_lower=bounds[0], ci_upper=bounds[1])

    def _constraints(self, given: Any) -> tuple[Array, Array]:
        """Return R and q of the hypotheses R b = q, read as statsmodels reads them."""
        names = list(self._origin.names[1])
        try:
            found = DesignInfo(names).linear_constraint(given)
        except PatsyError as error:
            reason = f"{error.message}. The coefficients are named {show(names, 10)}."
            raise InputError(f"Cannot read the hypothesis: {reason}") from None
        return found.coefs, found.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses, such as ``"mis(a) = 1"``, as in statsmodels.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> print(result.t_test("mis(x) = 1").pvalue.round(2))
        0.85
        """
        matrix, constants = self._constraints(r_matrix)
        batches = (slice(k, k + _TESTS_AT_ONCE) for k in range(0, len(matrix), _TESTS_AT_ONCE))
        tests = [self._results.t_test((matrix[b], constants[b]), cov_p, use_t) for b in batches]
        test = _joined(tests)
        if (fits := self._estimates.normal_fits) is None or cov_p is not None:
            return _TTest(test)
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
        """Test some linear hypotheses jointly, as in statsmodels.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> print(round(float(result.wald_test("l1 = 0, l2 = 0").statistic), 1))
        186.7
        """
        matrix, constants = self._constraints(r_matrix)
        if invcov is None:  # so that the rank that statsmodels finds is free of the data's units
            size = abs(matrix) @ self._estimates.se[:, None]
            matrix, constants = (part / np.where(size > 0, size, 1) for part in (matrix, constants))
        return self._results.wald_test(
            (matrix, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test all columns of each term jointly, as in statsmodels.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> list(result.wald_test_terms().table.index)
        ['Intercept', 'mis(a)', 'l1', 'l2']
        """
        terms = np.array(self._estimates.terms)
        identity = np.diag(1 / self._estimates.se)  # scaled, as in wald_test
        constraints = [
            (str(term), identity[terms == term]) for term in dict.fromkeys(terms) if term
        ]
        constraints = [(term, rows) for term, rows in constraints if len(rows) > skip_single]
        for part in combine_terms or ():
            constraints.append((part, identity[[part in term for term in terms]]))
        constraints += extra_constraints or ()
        return self._results.wald_test_terms(True, constraints, scalar=scalar)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a category's levels, as in statsmodels.

        Parameters
        ----------
        term_name : str
            As `wald_test_terms` names it.
        method : str or list of str, default "hs"
            How statsmodels' ``multipletests`` is to adjust the p-values.
        alpha : float, default 0.05
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            With the table in ``result_frame``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> data["site"] = data.index % 3
        >>> result = csme.ols("y ~ mis(x, var=1) + C(site)", data).fit()
        >>> result.t_test_pairwise("C(site)").result_frame[["coef", "pvalue-hs"]].round(2)
             coef  pvalue-hs
        1-0  0.34       0.94
        2-0  0.27       0.94
        2-1 -0.07       0.94
        """
        model = self._origin.fit.spec.reported
        levels, coding = model.expansion.matrix.coding_of(term_name)
        if len(labels := levels if factor_labels is None else factor_labels) != len(levels):
            raise InputError(f"factor_labels must name each of {show(levels, 10)}.")
        first, second = (ends.tolist() for ends in np.triu_indices(len(levels), 1))
        names = [f"{labels[k]}-{labels[j]}" for j, k in zip(first, second, strict=True)]
        if model.compared_levels:
            names = [f"{level}: {name}" for level in model.compared_levels for name in names]
        contrasts = np.vstack([*model.by_predictor(coding[second] - coding[first])])
        return MultiCompResult(
            result_frame=t_test_multi(self, contrasts, method, alpha, contrast_names=names),
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding[:, coding.any(axis=0)],
        )

    # The wrapper would look every member up in `_results`.
    __getattribute__, __dir__ = object.__getattribute__, object.__dir__

    def __getattr__(self, name: str) -> Any:
        if name in ABSENT:
            raise absent(name)
        return object.__getattribute__(self, name)  # so that a property's own error shows

    @property
    def llf(self) -> NoReturn:
        """The log-likelihood, which a corrected score does not have."""
        raise absent("llf")

    @property
    def normalized_cov_params(self) -> NoReturn:
        """The covariance over `scale`, which is refused: a sandwich is no multiple of that."""
        raise absent("normalized_cov_params")


def _joined(tests: Sequence[ContrastResults]) -> ContrastResults:
    """Return several batches of t tests as one, in the first batch's object."""
    joined = tests[0]
    if len(tests) > 1:
        for name in ("effect", "sd", "statistic", "tvalue", "pvalue"):
            setattr(joined, name, np.concatenate([np.ravel(getattr(test, name)) for test in tests]))
        joined.c_names = [f"c{k}" for k in range(len(joined.effect))]
    return joined

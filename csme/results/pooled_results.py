"""What `csme.pool` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from csme.algebra import Array
from csme.exceptions import UnsupportedError
from csme.results.facts import Facts
from csme.results.intervals import SCALES, check_alpha
from csme.results.quantities import Limits
from csme.results.ratios import check_is_ratio, exponentiated
from csme.results.rubin import Combined
from csme.results.summary import EscapedSummary

UNBOUNDED = (-np.inf, np.inf)


class PooledEstimates:
    """Estimates that were pooled over imputations; what `csme.pool` returns for estimates.

    Attributes
    ----------
    estimate, se : numpy.ndarray
        Each estimate and its standard error.
    params, bse, pvalues : pandas.Series
        The same with labels, and the p-values of no effect.
    df : pandas.Series
        Barnard and Rubin's degrees of freedom.
    frac_miss_info : pandas.Series
        The fraction of missing information: the share of each variance that the imputation adds.
    """

    def __init__(
        self,
        combined: Combined,
        title: str,
        described: pd.DataFrame,
        scales: Sequence[str],
        limits: Sequence[Limits],
        has_null: bool,
        ratio: str,
    ) -> None:
        """Keep numbers that were `combined` on these `scales`, with a row `described` for each."""
        self._combined, self._title, self._described = combined, title, described
        self._scales, self._limits, self._has_null, self._ratio = scales, limits, has_null, ratio
        self._is_ancillary = np.zeros(len(described), dtype=bool)
        self.estimate = self._back(combined.estimate)
        slopes = [SCALES[name].derivative(b) for name, b in zip(scales, self.estimate, strict=True)]
        self.se = combined.se / np.array(slopes)

    def _back(self, values: Array) -> Array:
        """Return each row of values, from the scale on which it was pooled."""
        with np.errstate(over="ignore"):
            return np.array(
                [SCALES[s].inverse(v) for s, v in zip(self._scales, values, strict=True)]
            )

    def _labelled(self, values: Array) -> Any:
        return pd.Series(values, self._described.index, copy=True)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._labelled(self.estimate)

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._labelled(self.se)

    @property
    def df(self) -> Any:
        """Barnard and Rubin's degrees of freedom."""
        return self._labelled(self._combined.freedom)

    @property
    def frac_miss_info(self) -> Any:
        """The share of each variance that the imputation adds."""
        return self._labelled(self._combined.missing)

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of no effect. A mean, percentile or share has none: NaN."""
        return self._labelled(self._tests()[1])

    def _tests(self) -> tuple[Array, Array]:
        """Return the t statistics of no effect, and their p-values."""
        found = self._combined
        statistics = found.estimate / np.where(self._has_null & (found.se > 0), found.se, np.nan)
        return statistics, 2 * stats.t.sf(abs(statistics), found.freedom)

    def cov_params(self) -> pd.DataFrame:
        """Refuse: estimates come with their standard errors alone."""
        raise UnsupportedError(
            "Pooled estimates have standard errors, but no covariance. Pool the contrast that you "
            "need, or the regression's results."
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, by Student's t with each estimate's own degrees of freedom.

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
        >>> imputed = [data.assign(y=data.y.where(data.index > 9, k)) for k in range(5)]
        >>> pooled = csme.pool([csme.ols("y ~ mis(x, var=1)", one).fit() for one in imputed])
        >>> pooled.conf_int().round(2)
                      0     1
        term
        Intercept  1.46  2.50
        mis(x)     0.26  1.81
        """
        check_alpha(alpha)
        found = self._combined
        margins = np.outer(stats.t.isf(alpha / 2, found.freedom) * found.se, [-1, 1])
        lowest, highest = np.transpose(self._limits)[:, :, None]
        bounds = np.clip(self._back(found.estimate[:, None] + margins), lowest, highest)
        return pd.DataFrame(bounds, self._described.index)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The pooled numbers as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
        exponentiate : bool, default False
            Give odds, rate, risk or hazard ratios for coefficients. Thresholds and ``alpha`` stay
            as they are.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower``, ``ci_upper``, ``df``
            and ``frac_miss_info``. Means, percentiles and shares have no test.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> imputed = [data.assign(y=data.y.where(data.index > 9, k)) for k in range(5)]
        >>> pooled = csme.pool([csme.ols("y ~ mis(x, var=1)", one).fit() for one in imputed])
        >>> pooled.summary_frame()[["estimate", "se", "df"]].round(2)
                   estimate    se      df
        term
        Intercept      1.98  0.26  361.13
        mis(x)         1.04  0.40  395.94
        """
        frame = self._described.assign(estimate=self.estimate, se=self.se)
        if self._has_null:
            frame["statistic"], frame["pvalue"] = self._tests()
        frame["ci_lower"], frame["ci_upper"] = self.conf_int(alpha).to_numpy().T
        frame["df"], frame["frac_miss_info"] = self._combined.freedom, self._combined.missing
        if not exponentiate:
            return frame
        check_is_ratio(self._ratio)
        return exponentiated(frame, except_for=self._is_ancillary)

    def summary(self, alpha: float = 0.05) -> EscapedSummary:
        """The pooled numbers for printing.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> imputed = [data.assign(y=data.y.where(data.index > 9, k)) for k in range(5)]
        >>> pooled = csme.pool([csme.ols("y ~ mis(x, var=1)", one).fit() for one in imputed])
        >>> latex = pooled.summary().as_latex()
        """
        frame = self.summary_frame(alpha)
        layout = {
            "estimate": ("estimate", ".4g"),
            "se": ("std err", ".3g"),
            "pvalue": ("P>|t|", ".3f"),
            "ci_lower": (f"[{alpha / 2:g}", ".4g"),
            "ci_upper": (f"{1 - alpha / 2:g}]", ".4g"),
            "df": ("df", ".4g"),
            "frac_miss_info": ("FMI", ".2f"),
        }
        columns = {
            heading: [format(value, form) for value in frame[name]]
            for name, (heading, form) in layout.items()
            if name in frame
        }
        stubs = [": ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in frame.index]
        rows = list(zip(*columns.values(), strict=True))
        style = {**fmt_params, "colwidths": [15] + [8] * len(columns)}
        numbers = SimpleTable(rows, list(columns), stubs, txt_fmt=style)
        width = len(numbers.as_text().splitlines()[0])
        style = {**fmt_2cols, "colwidths": [18, width - 19], "data_aligns": "r", "colsep": " "}
        names, values = zip(*self._head().items(), strict=True)
        head = SimpleTable([[v] for v in values], None, names, "Pooled Results", txt_fmt=style)
        note = (
            "Rubin's rules, with Barnard and Rubin's degrees of freedom (df). FMI is the fraction "
            "of missing information."
        )
        return EscapedSummary([head, numbers], [note])

    def _head(self) -> dict[str, str]:
        """Return the lines above the summary's numbers."""
        return {"Estimates:": self._title}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class PooledResults(PooledEstimates):
    """A regression that was pooled over imputations; what `csme.pool` returns for fits.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        As in the fits. For a multinomial model they are frames, with a column for each level.
    df : pandas.Series
        Barnard and Rubin's degrees of freedom. Those of complete data are the fits' residual ones,
        or their clusters'.
    frac_miss_info : pandas.Series
        The fraction of missing information: the share of each variance that the imputation adds.
    nobs : int
        The rows of each fit.
    """

    def __init__(
        self, combined: Combined, facts: Facts, knots: Mapping[str, tuple[float, ...]]
    ) -> None:
        index = pd.Index(facts.terms, name="term")
        if facts.levels:
            index = pd.MultiIndex.from_product([facts.levels, index], names=[facts.outcome, "term"])
        super().__init__(
            combined,
            title=f"Coefficients, pooled over {facts.imputations} imputations",
            described=pd.DataFrame(index=index),
            scales=["difference"] * facts.size,
            limits=[UNBOUNDED] * facts.size,
            has_null=True,
            ratio=facts.ratio,
        )
        self._facts, self._knots, self._is_ancillary = facts, knots, facts.is_ancillary
        self.nobs = facts.rows

    def _labelled(self, values: Array) -> Any:
        terms, levels = list(self._facts.terms), self._facts.levels
        if levels:
            return pd.DataFrame(values.reshape(len(levels), -1).T, terms, copy=True)
        return pd.Series(values, terms, copy=True)

    @property
    def tvalues(self) -> Any:
        """The coefficients over their standard errors."""
        return self._labelled(self._tests()[0])

    def cov_params(self) -> pd.DataFrame:
        """The total covariance of the coefficients, within and between the imputations.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> imputed = [data.assign(y=data.y.where(data.index > 9, k)) for k in range(5)]
        >>> pooled = csme.pool([csme.ols("y ~ mis(x, var=1)", one).fit() for one in imputed])
        >>> pooled.cov_params().shape
        (2, 2)
        """
        index = self._described.index
        return pd.DataFrame(self._combined.cov, index, index, copy=True)

    def _head(self) -> dict[str, str]:
        facts = self._facts
        return {
            "Dep. Variable:": facts.outcome,
            "Model:": facts.model,
            "Correction:": facts.correction,
            "Covariance Type:": facts.covariance,
            "No. Observations:": str(facts.rows),
            "No. Imputations:": str(facts.imputations),
        }

"""The numbers and words that results show. A file holds them as they are, field by field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.estimating.mixtures import Mixture, NormalFits
from csme.estimating.sampling import Sampling
from csme.families import links
from csme.fitting.fit import Fit
from csme.specification.specification import Specification


class Estimates(NamedTuple):
    """The numbers that the coefficients' tables and tests need.

    `terms` names the term of each coefficient, and `resampled` has their values in each bootstrap
    resample. `normal_fits` give their distribution where it is a mixture. `link_kind` says
    whether their exponentials are ratios. The design `spans_constant` if a sum of its columns is
    one. A parameter that multiplies no column has an empty term. Each of any `compared_levels` of
    the outcome has all of the columns in turn.
    """

    names: Sequence[str]
    terms: Sequence[str]
    params: Array
    cov: Array
    resampled: Array | None
    nobs: int
    df_resid: float
    converged: bool
    link_kind: str
    normal_fits: NormalFits | None = None
    spans_constant: bool = False
    compared_levels: Sequence[str] = ()

    @classmethod
    def of(cls, fit: Fit) -> Estimates:
        resamples, basis = fit.uncertainty.resamples, fit.spec.reported.basis
        resampled = None if resamples is None else resamples.estimates[:, fit.span] @ basis.T
        normal_fits = fit.normal_fits and fit.normal_fits.combined(basis)
        found = cls.given(fit.spec, fit.params, fit.cov, fit.converged)
        return found._replace(resampled=resampled, normal_fits=normal_fits)

    @classmethod
    def given(cls, spec: Specification, params: Array, cov: Array, converged: bool) -> Estimates:
        """Return the estimates of a model with these coefficients, and a normal distribution."""
        model, stack = spec.reported, spec.dataset.stack
        observations = Sampling.of(stack).observations
        return cls(
            names=list(model.names),
            terms=model.terms,
            params=params,
            cov=cov,
            resampled=None,
            nobs=stack.rows,
            df_resid=observations - len(params) - model.absorbed_parameters(),
            converged=converged,
            link_kind=links.link_kind(model.family),
            compared_levels=list(model.compared_levels),
            spans_constant=spec.outcome.has_intercept and model.expansion.spans_constant,
        )

    @property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def distribution(self) -> Array | Mixture | None:
        """The resamples or mixture that give the intervals, or None if the standard errors do."""
        return self.resampled if self.normal_fits is None else self.normal_fits.mixture()


class ErrorRow(NamedTuple):
    """The summary's line on one continuous error."""

    variable: str
    source: str
    variance: float
    reliability: float


class RateRow(NamedTuple):
    """The summary's line on a misclassified 0/1 variable, or on one level against the rest."""

    variable: str
    source: str
    sensitivity: float
    specificity: float


class EffectRow(NamedTuple):
    """The summary's line on one effect of a mediation, with its 95% interval."""

    effect: str
    naive: float
    estimate: float
    se: float
    lower: float
    upper: float


class Report(NamedTuple):
    """The summary apart from the coefficients. `absorbed` counts the swept-out effects.

    `details` are further lines of its head. `ratio` names the exponentials, if it shows them.
    """

    outcome: str
    estimator: str
    family: str
    link: str
    correction: str
    covariance: str
    dropped: int
    errors: Sequence[ErrorRow]
    notes: Sequence[str]
    absorbed: int
    rates: Sequence[RateRow] = ()
    details: Sequence[tuple[str, str]] = ()
    ratio: str = ""
    effects: Sequence[EffectRow] = ()


class Record(NamedTuple):
    """The whole of what saved results show without solving."""

    estimates: Estimates
    report: Report
    error_cov: pd.DataFrame
    nuisance: pd.DataFrame


class DistributionRecord(NamedTuple):
    """The whole of what a saved distribution shows without solving.

    `statistics` has the estimate and variance of each line of its summary, and that of one reading.
    Each has its `limits`, and its `resampled` values under the bootstrap. The `mixture` has a row
    for each normal.
    """

    variable: str
    head: Sequence[tuple[str, str]]
    statistics: pd.DataFrame
    limits: Sequence[tuple[float, float]]
    resampled: Array | None
    params: pd.Series
    cov: Array
    mixture: pd.DataFrame
    spread: Sequence[str]
    nobs: int
    df_resid: float
    notes: Sequence[str]


class CategoryRecord(NamedTuple):
    """The whole of what the saved distribution of a category shows without solving.

    `shares` has each level's estimate, its variance, and its share of the labels. `quantiles` are
    those of its confidence distribution, (quantiles, levels).
    """

    variable: str
    head: Sequence[tuple[str, str]]
    shares: pd.DataFrame
    quantiles: Array
    rates: Sequence[RateRow]
    params: pd.Series
    cov: Array
    nobs: int
    df_resid: float
    notes: Sequence[str]

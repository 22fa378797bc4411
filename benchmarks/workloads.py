"""Simulated cohorts and a fit of each estimator to them, for the benchmarks of speed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import csme

BINOMIAL = sm.families.Binomial()
ERROR_SD = 0.1**0.5


def terms(covariates: int) -> str:
    return " + ".join(f"x{k}" for k in range(covariates))


def covariates_of(data: pd.DataFrame) -> str:
    return " + ".join(data.filter(regex=r"^x\d+$"))


def cohort(rows: int, covariates: int = 7) -> pd.DataFrame:
    """An exposure `a`, a misclassified `label` of its sign, and three kinds of outcome."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{k}": rng.normal(size=rows) for k in range(covariates)})
    true = rng.normal(0.3 * data.x0)
    eta = -0.5 + 0.5 * true + 0.1 * true * data.x0 + 0.1 * data.sum(axis=1)
    return data.assign(
        a=true + rng.normal(0, ERROR_SD, rows),
        y=rng.normal(eta),
        binary=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta)),
        label=1 * (rng.random(rows) < np.where(true > 0, 0.85, 0.1)),
        true=true,
    )


def study(rows: int, covariates: int = 20) -> pd.DataFrame:
    """The cohort with all that any estimator needs. A fifth is replicated and a tenth validated."""
    data, rng, row = cohort(rows, covariates), np.random.default_rng(1), np.arange(rows)
    event, lost = rng.exponential(np.exp(-data.y / 3)), rng.uniform(0, 2, rows)
    validated = row % 10 == 3

    def again() -> pd.Series:
        return data.true + rng.normal(0, ERROR_SD, rows)

    return data.assign(
        a2=again().where(row % 5 == 0),
        a_true=data.true.where(validated),
        a_bio=again().where(validated),
        a_bio2=again().where(validated),
        z=2 * again(),
        a_sd=ERROR_SD * rng.uniform(0.9, 1.1, rows),
        label_true=(1.0 * (data.true > 0)).where(validated),
        followed=data.binary.where(rng.random(rows) < expit(1.5 + 0.3 * data.x1)),
        t=np.minimum(event, lost),
        died=1 * (event < lost),
        unit=row // 4,
        wave=row % 4,
        site=rng.integers(50, size=rows),
        lab=rng.integers(3, size=rows),
    )


def with_exposures(data: pd.DataFrame, count: int) -> tuple[pd.DataFrame, str]:
    """With exposures a0, a1, ... of reliability 0.9 and an outcome `binary`; and their terms."""
    rng = np.random.default_rng(2)
    true = rng.normal(size=(count, len(data))) + 0.3 * data.x0.to_numpy()
    eta = -0.5 + 0.15 * true.sum(axis=0) + 0.1 * data.x1
    measured = {f"a{k}": one + rng.normal(0, 0.348, len(data)) for k, one in enumerate(true)}
    flagged = " + ".join(f"mis({name}, reliability=0.9)" for name in measured)
    return data.assign(**measured, binary=rng.binomial(1, expit(eta))), flagged


Estimator = Callable[..., "csme.GLM"]
"""From the data, the exposure's term in a formula, its column and any options, to a model."""


def _regression(function: Callable, outcome: str, **own: object) -> Estimator:
    def model(data: pd.DataFrame, term: str, column: str, **options: object) -> csme.GLM:
        return function(f"{outcome} ~ {term} + {covariates_of(data)}", data, **own, **options)

    return model


def _ipw(data: pd.DataFrame, term: str, column: str, **options: object) -> csme.IPW:
    propensity = f"{column} ~ {covariates_of(data)}"
    return csme.ipw(f"binary ~ {term}", data, propensity, BINOMIAL, **options)


def _augmented(data: pd.DataFrame, term: str, column: str, **options: object) -> csme.IPW:
    return _ipw(data, term, column, outcome=f"binary ~ {term} + {covariates_of(data)}", **options)


def _doubly_robust(
    data: pd.DataFrame, term: str, column: str, **options: object
) -> csme.DoublyRobust:
    exact = covariates_of(data)
    formula, propensity = f"binary ~ {term} + {exact}", f"{column} ~ {exact}"
    return csme.doubly_robust(formula, data, propensity, BINOMIAL, **options)


def _lost_outcomes(data: pd.DataFrame, term: str, column: str, **options: object) -> csme.GLM:
    model = _regression(csme.logit, "followed", missing_model=covariates_of(data))
    return model(data, term, column, **options)


ESTIMATORS: dict[str, Estimator] = {
    "linear": _regression(csme.ols, "y"),
    "fixed effects": _regression(csme.ols, "y", absorb=["unit", "wave"]),
    "logit": _regression(csme.logit, "binary"),
    "Poisson": _regression(csme.poisson, "count"),
    "lost outcomes": _lost_outcomes,
    "Cox": _regression(csme.phreg, "t", status="died"),
    "matched sets": _regression(csme.conditional_logit, "binary", groups="unit"),
    "g-formula": _regression(csme.gformula, "binary", family=BINOMIAL),
    "ipw": _ipw,
    "augmented ipw": _augmented,
    "doubly robust": _doubly_robust,
}


def plain_logit(data: pd.DataFrame, exposures: str = "a") -> object:
    """statsmodels' uncorrected fit with robust errors, and its summary."""
    formula = f"binary ~ {exposures} + {covariates_of(data)}"
    return smf.glm(formula, data, family=BINOMIAL).fit(cov_type="HC0").summary()

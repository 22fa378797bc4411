"""What the checks add to the time of a fit.

    python benchmarks/checks/cost.py

A fit is timed from the formula on. The checks and the rest each keep their best time.
"""

import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import csme
from csme.checks.remedies import refuted


def cohort(rows: int, covariates: int) -> pd.DataFrame:
    """Every assumption holds. A fifth of the rows have a replicate and the true value."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
    true, chosen = rng.normal(0.2 * data.x0), rng.random(rows) < 0.2
    eta = -0.5 + 0.3 * true + 0.1 * data.sum(axis=1)
    return data.assign(
        a=rng.normal(true, 0.5),
        a2=np.where(chosen, rng.normal(true, 0.5), np.nan),
        true=np.where(chosen, true, np.nan),
        y=rng.normal(eta),
        binary=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta)),
    )


FITS = {
    "linear, `var=`": lambda d, l: csme.ols(f"y ~ mis(a, var=0.25) + {l}", d),
    "logit, `var=`": lambda d, l: csme.logit(f"binary ~ mis(a, var=0.25) + {l}", d),
    "linear, replicates": lambda d, l: csme.ols(f"y ~ mis(a, replicates=[a2]) + {l}", d),
    "logit, replicates": lambda d, l: csme.logit(f"binary ~ mis(a, replicates=[a2]) + {l}", d),
    "Poisson, replicates": lambda d, l: csme.poisson(f"count ~ mis(a, replicates=[a2]) + {l}", d),
    "linear, validation": lambda d, l: csme.ols(f"y ~ mis(a, validation=true) + {l}", d),
    "logit, validation": lambda d, l: csme.logit(f"binary ~ mis(a, validation=true) + {l}", d),
    "`ipw`, `var=`": lambda d, l: csme.ipw("y ~ mis(a, var=0.25)", d, f"a ~ {l}"),
}
SIZES = [(2_000, 3, 40), (100_000, 20, 5), (1_000_000, 8, 5)]
"""Rows, covariates and repeats."""


def seconds(model, data: pd.DataFrame) -> tuple[float, float]:
    """Those of the checks, and of the rest."""
    marks = [time.perf_counter()]

    def timed(evidence):
        marks.append(time.perf_counter())
        found = refuted(evidence)
        marks.append(time.perf_counter())
        return found

    with mock.patch("csme.checks.remedies.refuted", timed):
        model(data, " + ".join(data.filter(regex="^x").columns)).fit()
    before, checks, after = np.diff([*marks, time.perf_counter()])
    return checks, before + after


def added(model, data: pd.DataFrame, repeats: int) -> str:
    checks, rest = np.min([seconds(model, data) for _ in range(repeats)], axis=0)
    return f"{checks / rest:.0%} of {rest:.2g} s"


def main() -> None:
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    studies = [(cohort(rows, covariates), repeats) for rows, covariates, repeats in SIZES]
    print("| fit | " + " | ".join(f"{n:,} rows, {p} covariates" for n, p, _ in SIZES) + " |")
    print("|---|" + "--:|" * len(SIZES))
    for name, model in FITS.items():
        print(
            f"| {name} | " + " | ".join(added(model, *study) for study in studies) + " |",
            flush=True,
        )


if __name__ == "__main__":
    main()

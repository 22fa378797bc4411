"""The time of a logit with a spline under the likelihood, beside statsmodels' uncorrected GLM.

    python benchmarks/likelihood_speed.py [framingham_replicates.csv]

Both include the formula and the summary. A last fit of a million rows gives the peak memory.
"""

from __future__ import annotations

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from timing import best_times, machine

import csme

TERMS = " + ".join(f"z{k}" for k in range(20))


def cohort(rows: int, is_skewed: bool) -> pd.DataFrame:
    """Return 20 covariates, and a second reading in three rows out of ten."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 20))).add_prefix("z")
    x = 0.3 * data.z0 + (rng.gamma(4, 0.5, rows) - 2 if is_skewed else rng.normal(size=rows))
    data["a"], data["a2"] = rng.normal(x, 0.7, (2, rows))
    data["y"] = rng.binomial(1, special.expit(0.3 * x + 0.15 * x**2 + 0.2 * data.z1 - 1.5))
    return data.assign(a2=data.a2.where(rng.random(rows) < 0.3))


def framingham(path: str) -> pd.DataFrame:
    data = pd.read_csv(path)
    a, a2 = (np.log((data[f"sbp{k}1"] + data[f"sbp{k}2"]) / 2 - 50) for k in (2, 3))
    return data.assign(y=data.firstchd, a=a, a2=a2)


def corrected(data: pd.DataFrame, terms: str) -> str:
    return str(csme.logit(f"y ~ rcs(mis(a, replicates=[a2]), 4) + {terms}", data).fit().summary())


def print_row(name: str, data: pd.DataFrame, terms: str, repeats: int) -> None:
    formula = f"y ~ cr(a, df=3, constraints='center') + {terms}"

    def uncorrected() -> str:
        return str(smf.glm(formula, data, family=sm.families.Binomial()).fit().summary())

    own, peer = best_times([lambda: corrected(data, terms), uncorrected], repeats)
    print(f"| {name} | {own:.2g} s | {peer:.2g} s | {own / peer:.0f} |", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    print(f"{machine()}\n\n| data | csme | statsmodels | ratio |\n|---|--:|--:|--:|")
    for path in sys.argv[1:]:
        print_row("1,615 men of Framingham", framingham(path), "cholest3 + age + smoke", 5)
    for name, is_skewed in {"normal": False, "skewed": True}.items():
        print_row(f"100,000 rows, a {name} truth", cohort(100_000, is_skewed), TERMS, 2)
    start = time.perf_counter()
    corrected(cohort(1_000_000, True), TERMS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nA million rows, skewed: {time.perf_counter() - start:.0f} s, {peak:.1f} GB in all.")


if __name__ == "__main__":
    main()

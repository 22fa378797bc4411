"""Times and peak memory beside statsmodels, as the table in docs/performance.md.

    python benchmarks/speed.py [--rows 1000000] [--largest 10000000]

Times include the formula and the covariance. The two sides of a ratio take turns, and each keeps
its best time. Memory is the peak that tracemalloc sees in a separate run, data aside.
"""

from __future__ import annotations

import argparse
import os
import platform
import time
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import csme

Work = Callable[[], object]

COVARIATES = " + ".join(f"x{k}" for k in range(7))
PLAIN, CORRECTED = f"a * x0 + {COVARIATES}", f"mis(a, var=0.1) * x0 + {COVARIATES}"


def cohort(rows: int) -> pd.DataFrame:
    """Ten columns in the design: the intercept, a, seven covariates and a:x0."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{k}": rng.normal(size=rows) for k in range(7)})
    true = rng.normal(0.3 * data.x0)
    eta = -0.5 + 0.5 * true + 0.1 * true * data.x0 + 0.1 * data.sum(axis=1)
    return data.assign(
        a=true + rng.normal(0, 0.1**0.5, rows),
        y=rng.normal(eta),
        binary=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta)),
        label=1 * (rng.random(rows) < np.where(true > 0, 0.85, 0.1)),
    )


def best_times(works: tuple[Work, Work], repeats: int) -> list[float]:
    times = [np.inf, np.inf]
    for _ in range(repeats):
        for side, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[side] = min(times[side], time.perf_counter() - start)
    return times


def peak_memory(work: Work) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(
    work: str, beside: str, target: float | str, ours: Work, theirs: Work, repeats: int = 3
) -> None:
    first, second = best_times((ours, theirs), repeats)
    memory = [peak_memory(side) for side in (ours, theirs)]
    print(
        f"| {work} | {beside} | {first:.3g} s | {second:.3g} s | **{first / second:.2f}** "
        f"| {target} | {memory[0]:,.0f} MB | {memory[1]:,.0f} MB |",
        flush=True,
    )


def large_samples(rows: int, largest: int) -> None:
    data = cohort(rows)

    def plain(outcome: str, family: object, terms: str = PLAIN) -> Work:
        return lambda: smf.glm(f"{outcome} ~ {terms}", data, family=family).fit(cov_type="HC0").bse

    def logit(cov_type: str = "sandwich", data: pd.DataFrame = data) -> csme.Results:
        return csme.logit(f"binary ~ {CORRECTED}", data).fit(cov_type)

    size, own = f"{rows:,} rows", "our logit fit"
    report(f"logit, {size}", "`smf.glm`", 0.5, logit, plain("binary", sm.families.Binomial()))
    rates = "mis(label, sensitivity=0.85, specificity=0.9)"
    report(
        f"logit with a misclassified exposure, {size}",
        "`smf.glm`",
        1,
        lambda: csme.logit(f"binary ~ {rates} * x0 + {COVARIATES}", data).fit(),
        plain("binary", sm.families.Binomial(), f"label * x0 + {COVARIATES}"),
    )
    report(
        f"Poisson, {size}",
        "`smf.glm`",
        0.5,
        lambda: csme.poisson(f"count ~ {CORRECTED}", data).fit(),
        plain("count", sm.families.Poisson()),
    )
    report(
        f"linear, {size}",
        "`smf.ols`",
        1.5,
        lambda: csme.ols(f"y ~ {CORRECTED}", data).fit(),
        lambda: smf.ols(f"y ~ {PLAIN}", data).fit(cov_type="HC0").bse,
    )
    panel = data.assign(unit=np.arange(rows) // 4, wave=np.arange(rows) % 4)
    report(
        f"linear, with {rows // 4:,} units and 4 waves absorbed",
        "our linear fit",
        "none",
        lambda: csme.ols(f"y ~ {CORRECTED}", panel, absorb=["unit", "wave"]).fit(),
        lambda: csme.ols(f"y ~ {CORRECTED}", data).fit(),
    )
    report("logit with HC3", own, 4, lambda: logit("HC3"), logit)
    report("logit with Fay-Graubard", own, 4, lambda: logit("bias_corrected"), logit)

    def curve(doses: int) -> Work:
        return lambda: logit().dose_response({"a": np.linspace(-2, 2, doses)}).summary_frame()

    report("logit and a dose-response at 100 doses", own, 3, curve(100), logit)
    report(
        "the same at 400 doses", "at 100 doses", "flat memory", curve(400), curve(100), repeats=1
    )
    if largest:
        more = cohort(largest)
        report(
            f"logit, {largest:,} rows",
            own,
            round(1.2 * largest / rows, 1),
            lambda: logit(data=more),
            logit,
        )


def small_samples() -> None:
    risk = pd.read_csv(Path(__file__).parents[1] / "tests" / "data" / "linear_risk.csv")
    binomial = sm.families.Binomial()

    def doubly_robust() -> None:
        formula = "y ~ mis(a, var=0.02) * (l1 + l2)"
        result = csme.doubly_robust(formula, risk, "a ~ l1 + l2").fit()
        for each in (result, result.with_cov("bias_corrected")):
            each.dose_response({"a": [0, 0.5]}).summary_frame()

    report(
        "doubly robust, 2,000 rows, two doses, sandwich and Fay-Graubard",
        "logistic `smf.glm`",
        4,
        doubly_robust,
        lambda: smf.glm("y ~ a * (l1 + l2)", risk, family=binomial).fit().bse,
        repeats=30,
    )
    data, simex = cohort(1615), csme.Simex(seed=1)
    report(
        "SIMEX, 1,615 rows, 5 columns, 400 refits",
        "logistic `smf.glm`",
        30,
        lambda: csme.logit("binary ~ mis(a, var=0.1) + x0 + x1 + x2", data, correction=simex).fit(),
        lambda: smf.glm("binary ~ a + x0 + x1 + x2", data, family=binomial).fit().bse,
        repeats=15,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="0 skips the large samples")
    parser.add_argument("--largest", type=int, default=10_000_000, help="0 skips the largest")
    arguments = parser.parse_args()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}\n")
    print("| work | beside | time | its time | ratio | target | memory | its memory |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    small_samples()
    if arguments.rows:
        large_samples(arguments.rows, arguments.largest)


if __name__ == "__main__":
    main()

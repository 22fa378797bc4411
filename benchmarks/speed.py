"""Times and peak memory beside statsmodels, as the tables in docs/performance.md.

    python benchmarks/speed.py [papers] [estimators] [afterwards] [small] [large] [panel] [largest]

By default it runs all these parts, of which `papers` is by far the longest. `panel` needs `pip
install pyfixest`. Times include the formula, the covariance and the checks. The two sides of a
ratio take turns, and each keeps its best time. Memory is the peak that tracemalloc sees in a
separate run, data aside.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import Work, best_times, machine, peak_memory
from workloads import BINOMIAL, ESTIMATORS, cohort, plain_logit, study, terms, with_exposures

import csme

MILLION = 1_000_000
# Ten columns in the design: the intercept, a, seven covariates and a:x0.
COVARIATES = terms(7)
PLAIN, CORRECTED = f"a * x0 + {COVARIATES}", f"mis(a, var=0.1) * x0 + {COVARIATES}"


def report(work: str, beside: str, ours: Work, theirs: Work, repeats: int = 3) -> None:
    first, second = best_times((ours, theirs), repeats)
    memory = [peak_memory(side) for side in (ours, theirs)]
    print(
        f"| {work} | {beside} | {first:.3g} s | {second:.3g} s | **{first / second:.2f}** "
        f"| {memory[0]:,.0f} MB | {memory[1]:,.0f} MB |",
        flush=True,
    )


def papers() -> None:
    """Without the SIMEX arms. Its memory is the resident peak of its largest process, on Linux."""
    import resource

    script, start = Path(__file__).parent / "papers" / "reproduce.py", time.perf_counter()
    arguments = ["--n-jobs", "2", "--simex-datasets", "0"]
    subprocess.run([sys.executable, script, *arguments], check=True, stdout=subprocess.DEVNULL)
    minutes = (time.perf_counter() - start) / 60
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    print(
        f"| the papers' reproduction on two cores | | **{minutes:.1f} min** | | "
        f"| {memory:,.0f} MB | |",
        flush=True,
    )


def estimators() -> None:
    """Each with its summary, on 100,000 rows with 20 covariates."""
    data, known = study(100_000), "mis(a, var=0.1)"

    def row(work: str, estimator: str, term: str, **options: object) -> None:
        model = partial(ESTIMATORS[estimator], data, term, "a", **options)
        theirs = partial(plain_logit, data)
        report(work, "`smf.glm`", lambda: model().fit().summary(), theirs, repeats=15)

    row("logit with replicates in a fifth of the rows", "logit", "mis(a, replicates=[a2])")
    row("doubly robust, all covariates in both models", "doubly robust", known)
    row("augmented `ipw`", "augmented ipw", known)
    raking = csme.Calibration("raking")
    row("raking, a tenth validated", "logit", "mis(a, validation=a_true)", correction=raking)
    row("Cox, one exposure", "Cox", known)
    many, flagged = with_exposures(data, 12)
    report(
        "logit with 12 exposures, each with `reliability=`",
        "`smf.glm`",
        lambda: ESTIMATORS["logit"](many, flagged, "").fit().summary(),
        partial(plain_logit, many, " + ".join(f"a{k}" for k in range(12))),
    )


def afterwards() -> None:
    """What is asked of a result, beside the fit that gave it."""

    def row(work: str, data: pd.DataFrame, term: str, ask: Callable) -> None:
        def fit() -> csme.Results:
            return ESTIMATORS["logit"](data, term, "a").fit()

        report(work, "our own fit", partial(ask, fit()), fit, repeats=5)

    row(
        "`sensitivity` at ten sizes, 100,000 rows",
        cohort(100_000, 20),
        "mis(a, var=0.1)",
        lambda result: result.sensitivity(np.linspace(0.02, 0.2, 10)),
    )
    row(
        "`slope()` with 12 exposures, 20,000 rows",
        *with_exposures(cohort(20_000, 20), 12),
        lambda result: result.slope().summary_frame(),
    )


def large() -> None:
    rows, data = MILLION, cohort(MILLION)

    def plain(outcome: str, family: object, terms: str = PLAIN) -> Work:
        return lambda: smf.glm(f"{outcome} ~ {terms}", data, family=family).fit(cov_type="HC0").bse

    def logit(cov_type: str = "sandwich") -> csme.Results:
        return csme.logit(f"binary ~ {CORRECTED}", data).fit(cov_type)

    size, own = f"{rows:,} rows", "our logit fit"
    report(f"logit, {size}", "`smf.glm`", logit, plain("binary", BINOMIAL))
    rates = "mis(label, sensitivity=0.85, specificity=0.9)"
    report(
        f"logit with a misclassified exposure, {size}",
        "`smf.glm`",
        lambda: csme.logit(f"binary ~ {rates} * x0 + {COVARIATES}", data).fit(),
        plain("binary", BINOMIAL, f"label * x0 + {COVARIATES}"),
    )
    report(
        f"Poisson, {size}",
        "`smf.glm`",
        lambda: csme.poisson(f"count ~ {CORRECTED}", data).fit(),
        plain("count", sm.families.Poisson()),
    )
    report(
        f"linear, {size}",
        "`smf.ols`",
        lambda: csme.ols(f"y ~ {CORRECTED}", data).fit(),
        lambda: smf.ols(f"y ~ {PLAIN}", data).fit(cov_type="HC0").bse,
    )
    report("logit with HC3", own, lambda: logit("HC3"), logit)
    report("logit with Fay-Graubard", own, lambda: logit("bias_corrected"), logit)

    def curve(doses: int) -> Work:
        return lambda: logit().dose_response({"a": np.linspace(-2, 2, doses)}).summary_frame()

    report("logit and a dose-response at 100 doses", own, curve(100), logit)
    report("the same at 400 doses", "at 100 doses", curve(400), curve(100), repeats=1)


def panel() -> None:
    import pyfixest

    row = np.arange(MILLION)
    data = cohort(MILLION).assign(unit=row // 4, wave=row % 4)
    report(
        "`absorb=`, 250,000 units and 4 waves",
        "pyfixest, uncorrected",
        lambda: csme.ols(f"y ~ {CORRECTED}", data, absorb=["unit", "wave"]).fit(),
        lambda: pyfixest.feols(f"y ~ {PLAIN} | unit + wave", data, vcov={"CRV1": "unit"}),
    )


def largest() -> None:
    def logit(rows: int) -> Work:
        data = cohort(rows)
        return lambda: csme.logit(f"binary ~ {CORRECTED}", data).fit()

    report("logit, 10,000,000 rows", "a tenth of them", logit(10 * MILLION), logit(MILLION))


def small() -> None:
    risk = pd.read_csv(Path(__file__).parents[1] / "tests" / "data" / "linear_risk.csv")

    def doubly_robust() -> None:
        formula = "y ~ mis(a, var=0.02) * (l1 + l2)"
        result = csme.doubly_robust(formula, risk, "a ~ l1 + l2").fit()
        for each in (result, result.with_cov("bias_corrected")):
            each.dose_response({"a": [0, 0.5]}).summary_frame()

    report(
        "doubly robust, 2,000 rows, two doses, sandwich and Fay-Graubard",
        "logistic `smf.glm`",
        doubly_robust,
        lambda: smf.glm("y ~ a * (l1 + l2)", risk, family=BINOMIAL).fit().bse,
        repeats=30,
    )
    data, simex = cohort(1615), csme.Simex(seed=1)
    report(
        "SIMEX, 1,615 rows, 5 columns, 400 refits",
        "logistic `smf.glm`",
        lambda: csme.logit("binary ~ mis(a, var=0.1) + x0 + x1 + x2", data, correction=simex).fit(),
        lambda: smf.glm("binary ~ a + x0 + x1 + x2", data, family=BINOMIAL).fit().bse,
        repeats=15,
    )
    data = cohort(2000)
    report(
        "200 bootstrap resamples, 2,000 rows, 10 columns",
        "`smf.glm`",
        lambda: csme.logit(f"binary ~ {CORRECTED}", data).fit(
            "bootstrap", {"reps": 200, "seed": 1}
        ),
        lambda: smf.glm(f"binary ~ {PLAIN}", data, family=BINOMIAL).fit(cov_type="HC0").bse,
        repeats=15,
    )


# A child's peak of memory starts at its parent's, so the papers come first.
PARTS = {
    part.__name__: part for part in (papers, estimators, afterwards, small, large, panel, largest)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    print(f"{machine()}\n")
    print("| work | beside | time | its time | ratio | memory | its memory |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()

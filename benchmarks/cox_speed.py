"""A corrected Cox fit beside the uncorrected ones of lifelines and R, as in docs/performance.md.

    python benchmarks/cox_speed.py [--rows 1000000]

It needs `pip install lifelines`, and R with its survival package. Ours includes the formula, the
sandwich and the checks. The others have their default, model-based covariance and Efron's ties, of
which these data have none. Reading the data is not timed.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import best_times, peak_memory
from workloads import study, terms

import csme

TERMS = terms(8)
R = f"""library(survival); d <- read.csv(commandArgs(TRUE)[1])
cat(min(replicate(2, system.time(coxph(Surv(t, died) ~ a * {TERMS}, d))[["elapsed"]])))"""
LIFELINES = """import sys, time, pandas, lifelines
d = pandas.read_csv(sys.argv[1]).eval("product = a * x0"); start = time.perf_counter()
lifelines.CoxPHFitter().fit(d, "t", "died"); print(time.perf_counter() - start)"""


def followed(rows):
    """Ten columns in the design: a, eight covariates and a:x0."""
    return study(rows, 8)[["t", "died", "a", *(f"x{k}" for k in range(8))]]


def ours(data, correction):
    formula = f"t ~ mis(a, var=0.1) * {TERMS}"
    return lambda: csme.phreg(formula, data, "died", correction=correction).fit()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--python", default=sys.executable, help="the one that has lifelines")
    arguments = parser.parse_args()
    data, tenth = followed(arguments.rows), followed(arguments.rows // 10)
    print("| fit | time | memory | times those of a tenth of the rows |\n|---|--:|--:|--:|")
    for correction in ("conditional", "corrected"):
        works = ours(data, correction), ours(tenth, correction)
        (time, less_time), (memory, less) = best_times(works, 3), map(peak_memory, works)
        growth = f"{time / less_time:.1f} and {memory / less:.1f}"
        print(
            f"| csme, {correction} score | {time:.3g} s | {memory:,.0f} MB | {growth} |", flush=True
        )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        commands = {
            "R's `coxph`": ["Rscript", "-e", R],
            "lifelines": [arguments.python, "-c", LIFELINES],
        }
        for name, command in commands.items():
            time = float(subprocess.run([*command, path], capture_output=True, check=True).stdout)
            print(f"| {name}, uncorrected | {time:.3g} s | | |", flush=True)


if __name__ == "__main__":
    main()

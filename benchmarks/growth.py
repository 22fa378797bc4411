"""How each estimator's time and memory grow with the rows and the columns.

    python benchmarks/growth.py [--rows 100000] [estimator ...]

Each fit includes its checks and summary. The rows grow tenfold at 10 columns, and the columns
fourfold, from 20 to 80, at half the smaller number of rows.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import pandas as pd
from timing import best_times, machine, peak_memory
from workloads import ESTIMATORS, study

import csme

KNOWN, VALIDATED = "mis(a, var=0.1)", "mis(a, validation=a_true)"
CASES = {name: (name, KNOWN, {}) for name in ESTIMATORS} | {
    "replicates": ("logit", "mis(a, replicates=[a2])", {}),
    "calibration": ("logit", VALIDATED, {}),
    "raking": ("logit", VALIDATED, {"correction": csme.Calibration("raking")}),
    "instrument": ("linear", "mis(a, instrument=z)", {}),
    "misclassification": ("logit", "mis(label, sensitivity=0.85, specificity=0.9)", {}),
    "validated labels": ("logit", "C(mis(label, validation=label_true))", {}),
    "SIMEX, 2 draws": ("logit", KNOWN, {"correction": csme.Simex(draws=2, seed=1)}),
}


def fit(name: str, data: pd.DataFrame) -> object:
    estimator, term, options = CASES[name]
    return ESTIMATORS[estimator](data, term, "a", **options).fit().summary()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("names", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    rows = arguments.rows
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    longer, wider = (
        [study(n, 8) for n in (rows, 10 * rows)],
        [study(rows // 2, k) for k in (18, 78)],
    )
    print(f"{machine()}\n")
    print(f"| estimator | at {10 * rows:,} rows | time, rows | memory, rows | time, columns |")
    print("|---|--:|--:|--:|--:|")
    for name in arguments.names:
        works = [partial(fit, name, data) for data in longer]
        (short, long), (small, large) = best_times(works, 4), map(peak_memory, works)
        narrow, wide = best_times([partial(fit, name, data) for data in wider], 2)
        growth = f"{long / short:.1f} | {large / small:.1f} | {wide / narrow:.1f}"
        print(f"| {name} | {long:.2g} s, {large:,.0f} MB | {growth} |", flush=True)


if __name__ == "__main__":
    main()

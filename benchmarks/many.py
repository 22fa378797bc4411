"""The time and memory of many doses, curves, replicates, replicated exposures and levels.

python benchmarks/many.py
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from timing import Work, best_times, machine, peak_memory

import csme


def study(rows: int, readings: int = 0) -> pd.DataFrame:
    """`a0`, `a1`, ... measure the same as `a`; `x0` and `r0`, and so on, each something else."""
    rng = np.random.default_rng(1)
    true, l = rng.normal(size=(2, rows))
    columns = {"a": rng.normal(true, 0.5), "l": l, "y": rng.normal(true + l)}
    columns |= {"t": rng.exponential(np.exp(-true / 3)), "died": rng.random(rows) < 0.7}
    for k in range(readings):
        columns[f"a{k}"] = rng.normal(true, 0.5)
        columns[f"x{k}"], columns[f"r{k}"] = rng.normal(rng.normal(size=rows), 0.3, (2, rows))
    return pd.DataFrame(columns)


def contrasts(count: int) -> Work:
    fit = csme.gformula("y ~ mis(a, sd=0.5) * l", study(1_000)).fit()
    return lambda: fit.contrast({"a": np.linspace(-1, 1, count)}, {"a": 0}).summary_frame()


def band(count: int) -> Work:
    fit = csme.gformula("y ~ mis(a, sd=0.5) * l", study(1_000)).fit()
    return lambda: fit.dose_response({"a": np.linspace(-1, 1, count)}).conf_int(simultaneous=True)


def curves(count: int) -> Work:
    fit = csme.phreg("t ~ mis(a, sd=0.5) + l", study(30_000), status="died").fit()
    rows, times = {"a": np.linspace(-1, 1, count), "l": 0}, np.linspace(0.2, 2, 10)
    return lambda: fit.survival_curves(rows, time=times).summary_frame()


def replicates(count: int, clustered: bool = False) -> Work:
    data, later = study(3_000, count), ", ".join(f"a{k}" for k in range(1, count))
    options = ("cluster", {"groups": data.index // 3}) if clustered else ()
    return lambda: csme.ols(f"y ~ mis(a0, replicates=[{later}])", data).fit(*options).summary()


def exposures(count: int) -> Work:
    data = study(3_000, count)
    terms = " + ".join(f"mis(x{k}, replicates=[r{k}])" for k in range(count))
    return lambda: csme.ols(f"y ~ {terms}", data).fit().summary()


def levels(count: int) -> Work:
    data = study(9_000).assign(g=np.arange(9_000) % count)
    return lambda: csme.ipw("y ~ C(g)", data, "C(g) ~ l").fit()


CASES: dict[str, tuple[Callable[[int], Work], int]] = {
    "doses in `contrast`, 1,000 rows": (contrasts, 10_000),
    "doses in a simultaneous band, 1,000 rows": (band, 10_000),
    "survival curves at ten times, 30,000 rows": (curves, 2_500),
    "replicates, 3,000 rows": (replicates, 50),
    "replicates, 3,000 clustered rows": (lambda count: replicates(count, clustered=True), 50),
    "exposures with replicates, 3,000 rows": (exposures, 6),
    "levels of a treatment in `ipw`, 9,000 rows": (levels, 25),
}


def main() -> None:
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    print(f"{machine()}\n")
    print("| many | number | cost | four times as many |\n|---|--:|--:|--:|")
    for name, (prepare, count) in CASES.items():
        works = [prepare(count), prepare(4 * count)]
        pairs = zip(best_times(works, 2), map(peak_memory, works), strict=True)
        costs = " | ".join(f"{seconds:.2g} s, {memory:,.0f} MB" for seconds, memory in pairs)
        print(f"| {name} | {count:,} | {costs} |", flush=True)


if __name__ == "__main__":
    main()

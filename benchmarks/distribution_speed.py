"""The time and memory of a true distribution under a survey's design, with its summary.

python benchmarks/distribution_speed.py
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from timing import Work, best_times, machine, peak_memory

import csme

OCCASIONS = "drift=True, adjust=[[weekend, weekend2]]"
CASES = {
    "a nutrient": f"mis(a, replicates=[a2], transform='boxcox', {OCCASIONS})",
    "heavy-tailed errors": f"mis(h, replicates=[h2], transform='boxcox', {OCCASIONS})",
    "an episodic food": f"mis(f, replicates=[f2], episodic=True, {OCCASIONS})",
    "a fifth below a limit": f"mis(a, replicates=[a2], transform='log', lod=13, {OCCASIONS})",
}


def survey(rows: int) -> pd.DataFrame:
    """Two recalls of each person, in 50 strata of two clusters each."""
    rng = np.random.default_rng(1)
    male, age, own = rng.integers(2, size=rows), rng.uniform(20, 80, rows), rng.normal(size=rows)
    weekend = rng.binomial(1, 3 / 7, (2, rows))
    level = 2.8 + 0.2 * male + 0.002 * age + 0.35 * own
    occasions = level + 0.15 * weekend - [[0], [0.05]]
    a, h = (
        np.exp(occasions + 0.45 * rng.normal(size=(2, rows))),
        np.exp(occasions + 0.4 * rng.standard_t(8, (2, rows))),
    )
    eats = rng.random((2, rows)) < special.expit(-0.7 + 0.4 * own + rng.normal(size=rows))
    pairs = {"a": a, "h": h, "f": a * eats, "weekend": weekend}
    columns = {
        f"{name}{suffix}": both[k]
        for name, both in pairs.items()
        for k, suffix in enumerate(["", "2"])
    }
    design = {"weight": rng.gamma(4, size=rows), "psu": np.arange(rows) % 100}
    return pd.DataFrame(
        columns | design | {"male": male, "age": age, "stratum": design["psu"] // 2}
    )


def fitting(term: str, data: pd.DataFrame) -> Work:
    design = {"groups": "psu", "strata": "stratum"}
    formula = f"{term} ~ age + male"
    return lambda: (
        csme.distribution(formula, data, sampling_weights="weight").fit("cluster", design).summary()
    )


def main() -> None:
    print(
        f"{machine()}\n\n| readings | 10,000 people | 100,000 | growth in time | in memory "
        "|\n|---|--:|--:|--:|--:|"
    )
    small, large = survey(10_000), survey(100_000)
    for name, term in CASES.items():
        works = [fitting(term, small), fitting(term, large)]
        times, sizes = best_times(works, 3), [peak_memory(work) for work in works]
        costs = " | ".join(
            f"{t:.2g} s, {size:,.0f} MB" for t, size in zip(times, sizes, strict=True)
        )
        print(
            f"| {name} | {costs} | {times[1] / times[0]:.1f} | {sizes[1] / sizes[0]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

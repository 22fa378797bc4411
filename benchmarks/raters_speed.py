"""The time of a logit with five raters on a million rows, beside statsmodels' GLM of one rater.

    python benchmarks/raters_speed.py

Both include the formula and the summary.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from timing import best_times, machine

import csme

ROWS, TERMS = 1_000_000, "z0 + z1 + z2 + z3 + z4"
RATED = "C(mis(r0, replicates=[r1, r2, r3, r4]))"


def cohort() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, 5))).add_prefix("z")
    x = rng.binomial(1, special.expit(0.5 * data.z0 - 0.8))
    for k in range(5):
        data[f"r{k}"] = rng.binomial(1, np.where(x, 0.7 + 0.05 * k, 0.05 + 0.02 * k))
    return data.assign(y=rng.binomial(1, special.expit(x + 0.3 * data.z1 - 1)))


def print_row(name: str, formula: str, data: pd.DataFrame) -> None:
    def corrected() -> str:
        return str(csme.logit(formula.format(RATED), data).fit().summary())

    def uncorrected() -> str:
        return str(
            smf.glm(formula.format("r0"), data, family=sm.families.Binomial()).fit().summary()
        )

    own, peer = best_times([corrected, uncorrected], 2)
    print(f"| {name} | {own:.2g} s | {peer:.2g} s | {own / peer:.1f} |", flush=True)


if __name__ == "__main__":
    print(f"{machine()}\n\n| five raters of | csme | statsmodels | ratio |\n|---|--:|--:|--:|")
    rows = cohort()
    print_row("the exposure", f"y ~ {{}} + {TERMS}", rows)
    print_row("the outcome", f"{{}} ~ {TERMS}", rows)

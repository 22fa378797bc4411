"""The time of ordinal, multinomial and negative binomial fits, beside statsmodels'.

    python benchmarks/discrete_speed.py

Each has 100,000 rows, ten covariates, and a second reading in three rows out of ten. Both sides
include the formula and the summary, and are timed by the processor's clock.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel
from timing import machine

import csme

ROWS, COVARIATES, REPEATS = 100_000, 10, 3
TERMS = " + ".join(f"z{k}" for k in range(COVARIATES))

# By function: the outcome, the corrections, and statsmodels' model with a search that converges.
MODELS: dict[str, tuple[str, list[str], Callable[..., Any], dict[str, Any]]] = {
    "ordinal": (
        "grade",
        ["likelihood"],
        partial(OrderedModel.from_formula, distr="logit"),
        {"method": "bfgs"},
    ),
    "mnlogit": ("choice", ["conditional", "likelihood"], smf.mnlogit, {}),
    "negativebinomial": ("visits", ["corrected", "likelihood"], smf.negativebinomial, {}),
}


def cohort() -> pd.DataFrame:
    """Return four ordered levels, three unordered ones, and a count."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, COVARIATES))).add_prefix("z")
    x = rng.normal(0.3 * data.z0)
    data["a"], data["a2"] = rng.normal(x, 0.7, (2, ROWS))
    data["grade"] = np.digitize(x + 0.3 * data.z1 + rng.logistic(size=ROWS), [-1, 0.3, 1.5])
    data["choice"] = (np.outer(x, [0, 0.4, 1]) + rng.gumbel(size=(ROWS, 3))).argmax(axis=1)
    data["visits"] = rng.poisson(np.exp(0.5 + 0.5 * x) * rng.gamma(1.25, 0.8, ROWS))
    return data.assign(a2=data.a2.where(rng.random(ROWS) < 0.3))


def best_time(model: Callable[[], Any], **options: Any) -> float:
    """Return the least time that it takes to build a model, fit it and print its summary."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        str(model().fit(disp=False, **options).summary())
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    data = cohort()
    print(f"{machine()}\n\n| model | correction | csme | statsmodels | ratio |")
    print("|---|---|--:|--:|--:|")
    for name, (outcome, corrections, uncorrected, search) in MODELS.items():
        peer = best_time(partial(uncorrected, f"{outcome} ~ a + {TERMS}", data), **search)
        formula = f"{outcome} ~ mis(a, replicates=[a2]) + {TERMS}"
        for correction in corrections:
            own = best_time(partial(getattr(csme, name), formula, data, correction=correction))
            print(f"| {name} | {correction} | {own:.2g} s | {peer:.2g} s | {own / peer:.1f} |")


if __name__ == "__main__":
    main()

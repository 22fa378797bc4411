"""What `cov_type="fieller"` costs, in fits.

    python benchmarks/intervals/cost.py

A fit is `model.fit()` with its sandwich and without the checks. Fieller's includes `conf_int()`.
"""

import timeit
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import csme

RELIABILITY = stats.beta(21, 14)
SIZES = {
    "30 replicated": "replicates=[a2]",
    "30 validated": "validation=true",
    "a distribution": "reliability=RELIABILITY",
}
MODELS = {"linear": csme.ols, "logit": csme.logit, "poisson": csme.poisson}


def cohort(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    l, true = rng.normal(size=(2, rows))
    (first, second), eta = rng.normal(true, 0.8, (2, rows)), 0.3 * (true + l)
    data = pd.DataFrame({"l": l, "a": first, "a2": second, "true": true})
    data.loc[30:, ["a2", "true"]] = np.nan
    return data.assign(
        linear=rng.normal(eta),
        logit=rng.binomial(1, special.expit(eta)),
        poisson=rng.poisson(np.exp(eta)),
    )


def fits(model) -> float:
    plain, mixed = (
        min(timeit.repeat(call, number=1, repeat=5))
        for call in (model.fit, lambda: model.fit("fieller").conf_int())
    )
    return mixed / plain


def main() -> None:
    print("| size from | rows | " + " | ".join(MODELS) + " |")
    print("|---|--:|" + "--:|" * len(MODELS))
    for name, size in SIZES.items():
        for rows in (1_500, 100_000):
            data = cohort(rows)
            models = [make(f"{y} ~ mis(a, {size}) + l", data) for y, make in MODELS.items()]
            with mock.patch("csme.checks.run.CHECKS", []):
                cells = [f"{fits(model):.1f}" for model in models]
            print(f"| {name} | {rows:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()

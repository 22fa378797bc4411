"""The time of long data beside the wide file, and of a mediation beside statsmodels' regressions.

    python benchmarks/shapes_speed.py

Each has ten covariates, and includes the formula and the summary.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import Work, best_times, machine

import csme

COVARIATES = 10
TERMS = " + ".join(f"z{k}" for k in range(COVARIATES))


def cohort(people: int) -> pd.DataFrame:
    """Return a row for each person, with a treatment, two readings and two outcomes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(people, COVARIATES))).add_prefix("z")
    data["t"] = rng.integers(0, 2, people)
    true = rng.normal(0.3 * data.z0 + 0.5 * data.t)
    data["a"], data["a2"] = rng.normal(true, 0.7, (2, people))
    return data.assign(y=rng.normal(true), d=1 * (rng.logistic(true / 2) > 1))


def long_files() -> Iterator[tuple[str, Work, Work]]:
    """Yield the fits of a million rows of 500,000 people, each beside that of the wide file."""
    wide = cohort(500_000).reset_index(names="person")
    long = pd.concat([wide, wide.assign(a=wide.a2)], ignore_index=True).drop(columns="a2")
    long = long.sort_values("person", kind="stable")
    for name, model, y in (("linear", csme.ols, "y"), ("logit", csme.logit, "d")):
        yield (
            f"a million long rows, {name} | the wide file",
            lambda m=model, y=y: m(f"{y} ~ mis(a, per=person) + {TERMS}", long).fit().summary(),
            lambda m=model, y=y: (
                m(f"{y} ~ mis(a, replicates=[a2]) + {TERMS}", wide).fit().summary()
            ),
        )


def mediations() -> Iterator[tuple[str, Work, Work]]:
    """Yield the mediations of 100,000 rows, each beside its two uncorrected regressions."""
    data, mediator = cohort(100_000), f"a ~ t + {TERMS}"
    for name, y, family in (
        ("linear", "y", sm.families.Gaussian()),
        ("logit", "d", sm.families.Binomial()),
    ):
        formula = f"{y} ~ t + mis(a, replicates=[a2]) + {TERMS}"

        def own(formula: str = formula, family: sm.families.Family = family) -> csme.Results:
            return csme.mediation(formula, data, mediator, "t", family).fit()

        def peer(y: str = y, family: sm.families.Family = family) -> object:
            outcome = smf.glm(f"{y} ~ t + a + {TERMS}", data, family=family)
            return outcome.fit().summary(), smf.ols(mediator, data).fit().summary()

        beside = "statsmodels' two regressions"
        yield f"a mediation's fit, {name} | {beside}", own, peer
        yield f"the same with its effects | {beside}", lambda own=own: own().summary(), peer


def main() -> None:
    print(f"{machine()}\n\n| work | beside | time | its time | ratio |\n|---|---|--:|--:|--:|")
    for comparisons in (long_files, mediations):
        for label, *works in comparisons():
            own, peer = best_times(works, 3)
            print(f"| {label} | {own:.2g} s | {peer:.2g} s | {own / peer:.1f} |", flush=True)


if __name__ == "__main__":
    main()

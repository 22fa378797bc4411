"""The coverage of 95% intervals in Cox models and matched sets.

    python benchmarks/intervals/survival.py [--datasets 1000] [name ...]

It prints the table in docs/validation-intervals.md.
Every study has 500 rows, and a reliability of 0.6.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import print_table
from scipy import special

import csme

ROWS, ERROR, SLOPE = 500, 2 / 3, 0.5
NOISY = f"t ~ mis(a, var={ERROR}) + l"


def cohort(rng, rows=ROWS, skewed=False):
    """The true exposure has variance 1, and about half of the rows have an event."""
    l, x = rng.uniform(-1, 1, rows), rng.binomial(1, 0.4, rows)
    spread = (rng.gamma(4, 0.5, rows) - 2) if skewed else rng.normal(size=rows)
    true = 0.3 * l + 0.97**0.5 * spread
    lost, columns = rng.uniform(0, 1.6, rows), {"l": l}
    for name, eta in {"": SLOPE * true + 0.4 * l, "_x": SLOPE * x}.items():
        event = rng.exponential(np.exp(-eta))
        columns |= {f"t{name}": np.minimum(event, lost), f"died{name}": event <= lost}
    columns["a"], columns["a2"] = rng.normal(true, ERROR**0.5, (2, rows))
    columns["x"] = 1 * (rng.random(rows) < np.where(x, 0.85, 0.1))
    inside = np.arange(rows) < 150
    return pd.DataFrame(columns).assign(
        true=np.where(inside, true, np.nan), x_true=np.where(inside, x, np.nan)
    )


def risk(dose):
    """By the time 0.5."""
    return np.mean(-np.expm1(-0.5 * np.exp(SLOPE * dose + 0.4 * np.linspace(-1, 1, 10_001))))


def case_cohort(rng):
    """About 500 rows of 2,000: the cases, and an eighth of the others."""
    d = cohort(rng, 2000)
    d["died"], d["t"] = d.died & (d.t < 0.14), np.minimum(d.t, 0.14)
    d["w"] = np.where(d.died, 1, 8 * (rng.random(2000) < 1 / 8))
    return csme.phreg(NOISY, d, "died", sampling_weights="w").fit()


def pairs(rng):
    true = rng.normal(size=(ROWS // 2, 2))
    first = rng.random(len(true)) < special.expit(SLOPE * (true[:, 0] - true[:, 1]))
    d = {"y": np.c_[first, ~first].ravel(), "a": rng.normal(true.ravel(), ERROR**0.5)}
    return csme.conditional_logit(f"y ~ mis(a, var={ERROR})", d, np.arange(ROWS) // 2).fit()


def cox(formula, status="died", skewed=False, **options):
    return lambda rng: csme.phreg(formula, cohort(rng, skewed=skewed), status, **options).fit()


def difference(model, name="a"):
    return lambda rng: model(cohort(rng)).fit().contrast({name: 1}, {name: 0}, time=0.5)


class Case(NamedTuple):
    """`fit` takes a generator, and gives results or a contrast."""

    fit: Callable
    truth: float = SLOPE


CASES = {
    "conditional score": Case(cox(NOISY)),
    "corrected score": Case(cox(NOISY, correction="corrected")),
    "a skewed exposure": Case(cox(NOISY, skewed=True)),
    "replicates": Case(cox("t ~ mis(a, replicates=[a2]) + l")),
    "raking, 150 validated": Case(
        cox("t ~ mis(a, validation=true) + l", correction=csme.Calibration("raking"))
    ),
    "misclassified, known rates": Case(
        cox("t_x ~ mis(x, sensitivity=0.85, specificity=0.9)", "died_x")
    ),
    "case-cohort": Case(case_cohort),
    "matched pairs": Case(pairs),
    "risk difference, `gformula`": Case(
        difference(lambda d: csme.gformula(NOISY, d, status="died")), risk(1) - risk(0)
    ),
    "risk difference, `ipw` with 150 validated labels": Case(
        difference(
            lambda d: csme.ipw("t_x ~ C(mis(x, validation=x_true))", d, "x ~ l", status="died_x"),
            "x",
        ),
        np.exp(-0.5) - np.exp(-0.5 * np.exp(SLOPE)),
    ),
}


def outcome(case: Case, seed: int) -> list[float]:
    """The estimate's error; whether it covers; whether it warns."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            found = case.fit(np.random.default_rng([13, seed])).summary_frame().iloc[0]
        except csme.exceptions.FitError:
            return [np.nan] * 3
    return [found.estimate - case.truth, found.ci_lower <= case.truth <= found.ci_upper, bool(told)]


def row(name: str, datasets: int) -> str:
    found = np.array([outcome(CASES[name], seed) for seed in range(datasets)], dtype=float)
    bias, covers, warns = np.nanmean(found, axis=0)
    failed = np.isnan(found[:, 0]).sum()
    cells = f"{CASES[name].truth:.3g} | {bias:+.3f} | {covers:.1%} | {warns:.1%} | {failed}"
    return f"| {name} | {cells} |"


if __name__ == "__main__":
    print_table(__doc__, "| study | truth | bias | covers | warns | no root |", CASES, row)

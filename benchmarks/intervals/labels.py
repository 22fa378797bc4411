"""The coverage of 95% intervals with misclassified variables and mismeasured confounders.

    python benchmarks/intervals/labels.py [--datasets 1000] [name ...]

It prints the table in docs/validation-intervals.md.
Every study has 1,500 rows.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import print_table
from scipy import special

import csme

ROWS, VALIDATED = 1500, 150
RATES = "sensitivity=0.85, specificity=0.9"
MATRIX = pd.DataFrame(0.07 + 0.79 * np.eye(3), list("abc"), list("abc"))


def label(rng, truth, sensitivity=0.85, specificity=0.9):
    return 1 * (rng.random(len(truth)) < np.where(truth, sensitivity, 1 - specificity))


def study(rng, rows=ROWS):
    """x, d and g are true; c is a skewed confounder of t, and w its measurement."""
    l = rng.normal(size=rows)
    c = rng.gamma(4, 0.5, rows) - 2
    x, t = (
        rng.binomial(1, special.expit(0.5 * l - 0.4)),
        rng.binomial(1, special.expit(0.5 * c + 0.3 * l)),
    )
    d = rng.binomial(1, special.expit(-0.5 + 0.7 * x + 0.5 * l))
    g = rng.integers(3, size=rows)
    recorded = (rng.random((rows, 1)) > MATRIX.to_numpy().cumsum(axis=1)[g]).sum(axis=1)
    validated = np.arange(rows) < VALIDATED
    y = rng.normal(0.5 * t + 0.6 * c + 0.4 * l)
    columns = {
        "l": l,
        "t": t,
        "d": d,
        "y": y,
        "y_lost": np.where(rng.random(rows) < special.expit(1.2 - 0.5 * c - 0.4 * t), y, np.nan),
        "y_x": rng.normal(0.5 * x + 0.5 * l),
        "count": rng.poisson(np.exp(0.4 * (g == 2) + 0.3 * l)),
        "w": rng.normal(c, 0.5),
        "x": label(rng, x),
        "recalled": label(rng, x, np.where(d, 0.95, 0.75)),
        "diagnosis": label(rng, d),
        "g": np.array(list("abc"))[recorded],
        "x_true": np.where(validated, x, np.nan),
        "d_true": np.where(validated, d, np.nan),
        "exact_x": x,
    }
    return pd.DataFrame(columns)


class Case(NamedTuple):
    """`fit` takes the data and a generator. The target is the first slope named with `term`."""

    fit: Callable
    truth: float
    term: str


def external(data, rng):
    other = study(rng, VALIDATED)
    return csme.logit("d ~ C(mis(x, validation=x_true)) + l", data, validation_data=other)


CONFOUNDED = "t ~ mis(w, var=0.25) + l"
CASES = {
    "exposure, known rates": Case(lambda d, _: csme.logit(f"d ~ mis(x, {RATES}) + l", d), 0.7, "x"),
    "outcome, known rates": Case(
        lambda d, _: csme.logit(f"mis(diagnosis, {RATES}) ~ exact_x + l", d), 0.7, "x"
    ),
    "three levels, a known matrix": Case(
        lambda d, _: csme.poisson("count ~ mis(g, matrix=m) + l", d, eval_env={"m": MATRIX}),
        0.4,
        "T.c",
    ),
    "treatment in `ipw`, known rates": Case(
        lambda d, _: csme.ipw(f"y_x ~ mis(x, {RATES})", d, "x ~ l"), 0.5, "x"
    ),
    "exposure, 150 validated": Case(
        lambda d, _: csme.logit("d ~ C(mis(x, validation=x_true)) + l", d), 0.7, "x"
    ),
    "exposure with recall bias, 150 validated": Case(
        lambda d, _: csme.logit("d ~ C(mis(recalled, validation=x_true)) + l", d), 0.7, "recalled"
    ),
    "outcome, 150 validated": Case(
        lambda d, _: csme.logit("mis(diagnosis, validation=d_true) ~ exact_x + l", d), 0.7, "x"
    ),
    "treatment in `ipw`, 150 validated": Case(
        lambda d, _: csme.ipw("y_x ~ C(mis(x, validation=x_true))", d, "x ~ l"), 0.5, "x"
    ),
    'exposure, 150 validated, `"corrected"`': Case(
        lambda d, _: csme.logit("d ~ C(mis(x, validation=x_true)) + l", d, correction="corrected"),
        0.7,
        "x",
    ),
    "exposure, an external study of 150": Case(external, 0.7, "x"),
    "confounder, `gformula`": Case(
        lambda d, _: csme.gformula("y ~ t + mis(w, var=0.25) + l", d, treatment="t"), 0.5, "t"
    ),
    "confounder, `ipw`": Case(lambda d, _: csme.ipw("y ~ t", d, CONFOUNDED), 0.5, "t"),
    "confounder, augmented `ipw`": Case(
        lambda d, _: csme.ipw("y ~ t", d, CONFOUNDED, outcome="y ~ t + w + l"), 0.5, "t"
    ),
    "confounder, `doubly_robust`": Case(
        lambda d, _: csme.doubly_robust("y ~ t + w + l", d, CONFOUNDED), 0.5, "t"
    ),
    "confounder, `ipw` with `missing_model=`": Case(
        lambda d, _: csme.ipw("y_lost ~ t", d, CONFOUNDED, missing_model="t + w"), 0.5, "t"
    ),
}


def outcome(case: Case, seed: int) -> list[float]:
    """The estimate's error and the naive one's; whether it and HC3 cover; whether it warns."""
    rng = np.random.default_rng([12, seed])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            result = case.fit(study(rng), rng).fit()
            fits, warned = [result, result.with_cov("HC3")], bool(told)
        except csme.exceptions.FitError:
            return [np.nan] * 5
    term = next(name for name in result.params.index[1:] if case.term in name)
    errors = [fit.params[term] - case.truth for fit in (result, result.naive)]
    covers = [low <= case.truth <= high for low, high in (f.conf_int().loc[term] for f in fits)]
    return [*errors, *covers, warned]


def row(name: str, datasets: int) -> str:
    found = np.array([outcome(CASES[name], seed) for seed in range(datasets)], dtype=float)
    bias, naive, covers, hc3, warns = np.nanmean(found, axis=0)
    failed = np.isnan(found[:, 0]).sum()
    cells = f"{naive:+.3f} | {bias:+.3f} | {covers:.1%} | {hc3:.1%} | {warns:.1%} | {failed}"
    return f"| {name} | {cells} |"


if __name__ == "__main__":
    print_table(
        __doc__,
        "| what is mismeasured | naive bias | bias | covers | with HC3 | warns | no root |",
        CASES,
        row,
    )

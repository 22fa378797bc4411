"""The likelihood's coverage and warnings where its model of the truth is not the true one.

python benchmarks/intervals/likelihood.py [names] [--datasets 1000]
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import print_table
from scipy import special

import csme

TWICE = "mis(a, replicates=[a2]{})"
PLAIN, LOGGED = TWICE.format(""), TWICE.format(", transform='log'")
KNOTS = np.array([-1.3, -0.4, 0.4, 1.5])
SPLINE = f"rcs({PLAIN}, {KNOTS.tolist()})"


class Study(NamedTuple):
    """`make` gives so many rows, and `ask` takes from a fit the estimates of the `truth`."""

    make: Callable[[np.random.Generator, int], pd.DataFrame]
    rows: int
    model: str
    formula: str
    ask: Callable
    truth: list[float]
    options: dict = {}  # noqa: RUF012


def coefficients(*terms):
    return lambda fit: fit.summary_frame().loc[list(terms)]


def curve(*values, versus=0):
    def ask(fit):
        frame = fit.relative_curve({"a": values}, {"a": versus}).summary_frame()
        frame = frame[["estimate", "ci_lower", "ci_upper"]]
        return frame if "Gaussian" in repr(fit.model) else np.log(frame)

    return ask


def hook(x):
    """Return a J-shaped restricted cubic spline with the `KNOTS`."""
    *inner, p, q = KNOTS
    cubes = {k: np.maximum(x - k, 0) ** 3 / np.ptp(KNOTS) ** 2 for k in KNOTS}
    first, second = (cubes[k] + (cubes[q] * (p - k) - cubes[p] * (q - k)) / (q - p) for k in inner)
    return -0.5 * x + 1.8 * first - 3 * second


def some(rng, values, share):
    return np.where(rng.random(len(values)) < share, values, np.nan)


def coin(rng, chance):
    return 1 * (rng.random(len(chance)) < chance)


def with_outcomes(rng, eta, **columns):
    """Return the columns with a continuous outcome, a 0/1 one, a count, and a time to an event."""
    event, lost = rng.weibull(1.5, len(eta)) * np.exp(-eta / 1.5) * 12, rng.uniform(0, 12, len(eta))
    outcomes = {
        "y": eta + rng.exponential(size=len(eta)),
        "case": coin(rng, special.expit(eta - 1)),
    }
    outcomes |= {"count": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(eta)))}
    return pd.DataFrame(
        columns | outcomes | {"t": np.minimum(event, lost), "d": 1 * (event < lost)}
    )


def cohort(truth, effect=hook, errors=lambda rng, x: rng.normal(0, 0.7, (2, len(x)))):
    """Return a study with a covariate l, and a second reading in half of the rows."""

    def make(rng, n):
        l = rng.normal(size=n)
        x = truth(rng, l)
        a, a2 = x + errors(rng, x)
        return with_outcomes(rng, effect(x) + 0.3 * l, l=l, a=a, a2=some(rng, a2, 0.5))

    return make


def shaped(draw):
    return lambda rng, l: 0.3 * l + draw(rng, len(l))


def line(x):
    return 0.6 * x


NORMAL = shaped(lambda rng, n: rng.normal(0, 0.95, n))
LOGNORMAL = shaped(lambda rng, n: (rng.lognormal(0, 0.6, n) - 1.2) / 0.8)
MILD = shaped(lambda rng, n: (rng.gamma(16, 1, n) - 16) / 4)
UNIFORM = shaped(lambda rng, n: rng.uniform(-1.7, 1.7, n))
STUDENT = shaped(lambda rng, n: rng.standard_t(4, n) / 1.4)
EXPONENTIAL = shaped(lambda rng, n: rng.exponential(size=n) - 1)


def by_sex(rng, n):
    """The truth is skewed upwards in men and downwards in women, and rises with l in men alone."""
    male, l = rng.binomial(1, 0.5, n), rng.normal(size=n)
    x = (2 * male - 1) * (rng.gamma(3, 0.55, n) - 1.65) + 0.6 * l * male
    a, a2 = x + rng.normal(0, 0.7, (2, n))
    return with_outcomes(rng, hook(x) + 0.3 * l, male=male, l=l, a=a, a2=some(rng, a2, 0.5))


def gamma_errors(rng, n):
    """The errors multiply, but are not lognormal."""
    l = rng.normal(size=n)
    x = rng.gamma(5, 0.2, n) * np.exp(0.15 * l)
    a, a2 = x * rng.gamma(8, 1 / 8, (2, n))
    return with_outcomes(rng, 0.8 * x + 0.3 * l - 0.8, l=l, a=a, a2=some(rng, a2, 0.5))


def pollutant(rng, n):
    """A third of the readings lie below the limit, where the truth has a hump of its own."""
    l = rng.normal(size=n)
    x = np.where(rng.random(n) < 0.25, rng.normal(-1.3, 0.4, n), rng.normal(0.4, 0.7, n)) + 0.2 * l
    a, a2 = np.maximum(x + rng.normal(0, 0.4, (2, n)), -0.5)
    return with_outcomes(rng, line(x) + 0.3 * l, l=l, a=a, a2=some(rng, a2, 0.3))


def never_eaten(rng, n):
    """A tenth never eat the food."""
    l, often = rng.normal(size=n), rng.beta(2, 2.5, n) * (rng.random(n) > 0.1)
    amount = rng.gamma(9, 1 / 6, n) * (0.7 + 0.6 * often)
    a, a2 = (rng.random((2, n)) < often) * amount * rng.gamma(6, 1 / 6, (2, n))
    return with_outcomes(rng, 0.7 * often * amount + 0.3 * l - 0.5, l=l, a=a, a2=a2)


def fat_and_energy(rng, n):
    """Both are skewed, one is curved in the other, and their errors correlate."""
    energy = (rng.gamma(8, 1, n) - 8) / 2.83
    fat = 0.6 * energy + 0.05 * energy**2 + (rng.gamma(8, 1, n) - 8) / 3.5
    of_e = rng.normal(0, 0.7, (2, n))
    (a, a2), (e, e2) = fat + 0.6 * of_e + rng.normal(0, 0.5, (2, n)), energy + of_e
    return with_outcomes(rng, 0.5 * fat + 0.15 * fat**2 - 0.3 * energy, a=a, a2=a2, e=e, e2=e2)


def late_entry(rng, n):
    """The time is age, and only those who lived to a random age enter."""
    rows = cohort(LOGNORMAL, line)(rng, 2 * n).assign(entry=lambda d: rng.uniform(0, 6, len(d)))
    return rows[rows.t > rows.entry].head(n)


def high_ones_again(rng, n):
    """Those whose first reading is high are measured again."""
    l = rng.normal(size=n)
    a, a2 = (x := MILD(rng, l)) + rng.normal(0, 0.7, (2, n))
    return with_outcomes(rng, hook(x) + 0.3 * l, l=l, a=a, a2=some(rng, a2, special.expit(2 * a)))


def ill_ones_again(rng, n):
    """Those with a high outcome are measured again."""
    rows = cohort(NORMAL, line)(rng, 2 * n).dropna().head(n)
    return rows.assign(a2=some(rng, rows.a2, special.expit(2 * (rows.y - 1.5))))


def reports(rng, n):
    """Reports level off at high true values, which a fifth of the rows have."""
    l = rng.normal(size=n)
    x = MILD(rng, l)
    a = 2.5 * np.tanh(x / 2.5) + 0.2 * l + rng.normal(0, 0.5, n)
    return with_outcomes(rng, line(x) + 0.3 * l, l=l, a=a, true=some(rng, x, 0.2))


def rounded(rng, x):
    return np.round((x + rng.normal(0, 0.7, (2, len(x)))) * 2) / 2 - x


def spline(truth, model="logit", rows=3000, **errors):
    outcome = {"logit": "case", "ols": "y", "phreg": "t"}[model]
    options = {"status": "d"} if model == "phreg" else {}
    gains = hook(np.array([-1, 1, 1.5])) - hook(np.array(0.0))
    make = truth if truth in (by_sex, high_ones_again) else cohort(truth, **errors)
    terms = " + male" * (truth is by_sex)
    formula = f"{outcome} ~ {SPLINE} + l{terms}"
    return Study(make, rows, model, formula, curve(-1, 1, 1.5), list(gains), options)


SLOPE, COX = coefficients("mis(a)"), {"status": "d"}
STUDIES = {
    "normal": spline(NORMAL),
    "skewness 0.5, linear": spline(MILD, "ols", 1000),
    "lognormal, linear": spline(LOGNORMAL, "ols"),
    "exponential": spline(EXPONENTIAL),
    "uniform, linear": spline(UNIFORM, "ols"),
    "t with 4 df, Cox": spline(STUDENT, "phreg", 2000),
    "a shape for each sex, linear": spline(by_sex, "ols"),
    "high readings repeated": spline(high_ones_again),
    "errors from t with 4 df, linear": spline(
        MILD, "ols", errors=lambda rng, x: rng.standard_t(4, (2, len(x))) / 2
    ),
    "skewed errors, linear": spline(
        NORMAL, "ols", errors=lambda rng, x: (rng.gamma(4, 1, (2, len(x))) - 4) * 0.35
    ),
    "errors that grow, linear": spline(
        MILD, "ols", errors=lambda rng, x: rng.normal(0, 0.6 * np.exp(0.2 * x), (2, len(x)))
    ),
    "rounded readings": spline(MILD, errors=rounded),
    "curved in a confounder": Study(
        cohort(lambda rng, l: 0.5 * l + 0.3 * l**2 - 0.3 + rng.normal(0, 0.8, len(l)), line),
        3000,
        "logit",
        f"case ~ {PLAIN} + l",
        coefficients("mis(a)", "l"),
        [0.6, 0.3],
    ),
    "gamma errors, `transform='log'`, Cox": Study(
        gamma_errors, 2000, "phreg", f"t ~ {LOGGED} + l", SLOPE, [0.8], COX
    ),
    "a hump below the limit, counts": Study(
        pollutant, 2000, "poisson", f"count ~ {TWICE.format(', lod=-0.5')} + l", SLOPE, [0.6]
    ),
    "a food that a tenth never eat, linear": Study(
        never_eaten, 2000, "ols", f"y ~ {TWICE.format(', episodic=True')} + l", SLOPE, [0.7]
    ),
    "fat with energy": Study(
        fat_and_energy,
        2000,
        "logit",
        f"case ~ {PLAIN} + I(a**2) + mis(e, replicates=[e2])",
        coefficients("mis(a)", "I(mis(a) ** 2)", "mis(e)"),
        [0.5, 0.15, -0.3],
    ),
    "late entry, Cox": Study(
        late_entry, 2000, "phreg", f"t ~ {PLAIN} + l", SLOPE, [0.6], COX | {"entry": "entry"}
    ),
    "reports that level off": Study(
        reports, 3000, "logit", "case ~ mis(a, validation=true) + l", SLOPE, [0.6]
    ),
    "a true threshold": Study(
        cohort(MILD, lambda x: 1.0 * (x > 0.5)),
        3000,
        "logit",
        f"case ~ I({PLAIN} > 0.5) + l",
        coefficients("I(mis(a) > 0.5)"),
        [1.0],
    ),
    "wrong: groups of a smooth effect, linear": Study(
        cohort(NORMAL, line),
        3000,
        "ols",
        f"y ~ C(np.digitize({PLAIN}, [-0.84, -0.25, 0.25, 0.84])) + l",
        lambda fit: fit.summary_frame().iloc[[1]],
        [0.5],
    ),
    "wrong: high outcomes repeated, linear": Study(
        ill_ones_again, 3000, "ols", f"y ~ {PLAIN} + l", SLOPE, [0.6]
    ),
    "wrong: 7 knots at reliability 0.4": Study(
        cohort(NORMAL, line, lambda rng, x: rng.normal(0, 1.4, (2, len(x)))),
        1000,
        "logit",
        f"case ~ rcs({PLAIN}, 7) + l",
        curve(-1, 1, 1.5),
        [-0.6, 0.6, 0.9],
    ),
}


def outcomes(study, rng):
    """Return each quantity's error in standard errors, if it was covered, and if csme spoke."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model, data = getattr(csme, study.model), study.make(rng, study.rows)
        try:
            fit = model(study.formula, data, correction="likelihood", **study.options).fit()
            estimate, low, high = study.ask(fit)[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        except csme.exceptions.CsmeError:
            return np.repeat([[np.nan], [np.nan], [1]], len(study.truth), axis=1)
    covers = (low <= study.truth) & (study.truth <= high)
    return np.array([(estimate - study.truth) / (high - low) * 3.92, covers, 0 * low + bool(said)])


def row(name, datasets):
    study = STUDIES[name]
    found = [outcomes(study, np.random.default_rng([3, k])) for k in range(datasets)]
    errors, covers, spoke = np.swapaxes(found, 0, 1)
    bias, silent = (
        abs(np.nanmean(errors, axis=0)).max(),
        ((covers == 0) & (spoke == 0)).mean(axis=0),
    )
    shares = np.nanmean(covers, axis=0).min(), spoke.mean(), silent.max()
    cells = " | ".join(f"{100 * share:.0f}" for share in shares)
    return f"| {name} | {study.rows:,} | {bias:.1f} | {cells} |"


if __name__ == "__main__":
    print_table(__doc__, "| study | rows | bias | covers | warns | silent |", STUDIES, row)

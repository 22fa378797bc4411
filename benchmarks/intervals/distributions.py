"""The coverage of a true distribution's statistics, and how often its checks warn.

python benchmarks/intervals/distributions.py [names] [--datasets 1000]
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import print_table
from scipy import special, stats

import csme

CHANCES = [0.05, 0.25, 0.5, 0.75, 0.95]
TWICE = "mis(a, replicates=[a2]{})"


class Study(NamedTuple):
    """`make` gives so many rows, with the truth as `x`. With `by`, its last level is judged."""

    make: Callable[[np.random.Generator, int], pd.DataFrame]
    rows: int
    formula: str = TWICE.format("")
    options: Callable[[np.random.Generator], dict] = lambda rng: {}
    by: str | None = None


def some(rng, values, share):
    return np.where(rng.random(len(values)) < share, values, np.nan)


def skewed(rng, rows, skewness):
    """Return a gamma variable of mean 0 and variance 1."""
    shape = (2 / skewness) ** 2
    return (rng.gamma(shape, 1, rows) - shape) / shape**0.5


def twice(rng, x, errors, share=0.5, **others):
    a, a2 = x + errors
    return pd.DataFrame({"x": x, "a": a, "a2": some(rng, a2, share), **others})


def classical(truth, sd=1.0):
    return lambda rng, n: twice(rng, truth(rng, n), rng.normal(0, sd, (2, n)))


def normal(rng, n):
    return rng.normal(size=n)


def mildly_skewed(rng, n):
    return skewed(rng, n, 0.6)


def two_humps(rng, n):
    return rng.normal(np.where(rng.random(n) < 0.3, 1.6, -0.7), 0.5)


def heavy_errors(rng, n):
    return twice(rng, normal(rng, n), 0.85 * rng.standard_t(5, (2, n)))


def skewed_errors(rng, n):
    return twice(rng, normal(rng, n), skewed(rng, (2, n), 0.8))


def spread_by_sex(ratio, of_error=1.0):
    def make(rng, n):
        male, age = rng.integers(2, size=n), rng.uniform(20, 80, n)
        x = 0.5 * male + 0.01 * age + ratio**male * skewed(rng, n, 0.4)
        errors = rng.normal(0, 0.8 * of_error**male, (2, n))
        return twice(rng, x, errors, male=male, age=age)

    return make


def square_roots(rng, n):
    """The second day is lower, and weekends higher."""
    level, weekend = 5 + 0.8 * skewed(rng, n, 0.5), rng.binomial(1, 0.35, (2, n))
    a, a2 = (level + 0.4 * weekend - [[0], [0.2]] + rng.normal(0, 0.8, (2, n))) ** 2
    x = 0.65 * level**2 + 0.35 * (level + 0.4) ** 2 + 0.64
    return pd.DataFrame(
        {"x": x, "a": a, "a2": some(rng, a2, 0.3), "v": weekend[0], "v2": weekend[1]}
    )


def multiplied(rng, n):
    x = rng.gamma(4, 1, n)
    return twice(rng, x, x * (rng.lognormal(-0.08, 0.4, (2, n)) - 1))


def limits_by_batch(rng, n):
    data, limit = multiplied(rng, n), rng.choice([1.5, 2, 2.5], n)
    hidden = {k: data[k].mask(data[k] <= limit, limit / 2) for k in ("a", "a2")}
    return data.assign(limit=limit, **hidden)


def by_income(rng, n):
    income = rng.lognormal(size=n)
    x = income**0.3 * rng.lognormal(1, 0.4, n)
    return twice(rng, x, x * (rng.lognormal(-0.125, 0.5, (2, n)) - 1), income=income)


def own_sizes(rng, n):
    x, sd = rng.standard_t(6, n), rng.uniform(0.3, 1.2, n)
    return pd.DataFrame({"x": x, "a": rng.normal(x, sd), "sd": sd})


def reports(rng, n, share=0.15, shift=0.0):
    """A report is flatter than the truth, and lower in the heavy."""
    bmi = rng.normal(size=n)
    x = 10 + shift + 0.5 * bmi + 1.5 * skewed(rng, n, 0.7)
    inside = rng.random(n) < share
    b, b2, true = np.where(inside, [*rng.normal(x, 0.9, (2, n)), x], np.nan)
    a = rng.normal(3 + 0.6 * x - 0.4 * bmi, 0.9)
    return pd.DataFrame({"x": x, "a": a, "bmi": bmi, "true": true, "b": b, "b2": b2})


def curved_reports(rng, n):
    data = reports(rng, n)
    return data.assign(a=rng.normal(np.minimum(data.x, 10.5), 0.4))


def food(days, never=0.0):
    def make(rng, n):
        e, male = skewed(rng, n, 0.5), rng.integers(2, size=n)
        chance = special.expit(-0.8 + 0.5 * male + 0.5 * e + rng.normal(size=n)) * (
            rng.random(n) > never
        )
        level = 3 + 0.2 * male + 0.45 * e
        amounts = (rng.random((days, n)) < chance) * rng.lognormal(level, 0.5, (days, n))
        data = pd.DataFrame(amounts.T).add_prefix("a")
        return data.assign(x=chance * np.exp(level + 0.125), male=male)

    return make


def pilot(rng):
    rows = classical(normal, 0.8)(rng, 120)
    return {"error_cov": csme.ErrorCovariance.from_replicates(rows, {"a": ["a", "a2"]})}


def guessed(rng):
    """The guess is as far from the true size as its distribution says."""
    return {"eval_env": {"guess": stats.lognorm(0.08, scale=0.8 * rng.lognormal(0, 0.08))}}


def one_normal(rng):
    return {"components": 1}


def other_study(rng):
    return {"validation_data": reports(rng, 400, share=1, shift=0.7)}


ADJUSTED = TWICE.format(", transform='boxcox', drift=True, adjust=[[v, v2]]")
WEEK = "mis(a0, replicates=[a1, a2, a3, a4, a5, a6], episodic=True) ~ male"
SKEWED = classical(mildly_skewed, 0.8)
STUDIES = {
    "normal": Study(classical(normal), 1500),
    "normal, `components=1`": Study(classical(normal), 1500, options=one_normal),
    "skewness 0.6": Study(classical(mildly_skewed), 1500),
    "skewness 0.6, `components=1`": Study(classical(mildly_skewed), 1500, options=one_normal),
    "skewness 0.6, few rows": Study(SKEWED, 200),
    "two humps": Study(classical(two_humps, 0.7), 2000),
    "uniform": Study(classical(lambda rng, n: rng.uniform(-1.7, 1.7, n), 0.7), 1500),
    "errors with heavy tails": Study(heavy_errors, 2000),
    "spread 1.1 times in men, `by=`": Study(
        spread_by_sex(1.1), 2000, f"{TWICE.format('')} ~ male + age", by="male"
    ),
    "spread 1.5 times in men, `by=` no term": Study(spread_by_sex(1.5), 2000, by="male"),
    "square roots, drift and weekends": Study(square_roots, 2000, ADJUSTED),
    "gamma, `transform='boxcox'`": Study(multiplied, 2000, TWICE.format(", transform='boxcox'")),
    "gamma, limits by batch": Study(
        limits_by_batch, 1500, TWICE.format(", transform='log', lod=limit")
    ),
    "t, a size for each row": Study(own_sizes, 2000, "mis(a, sd=sd)"),
    "skewed, a reliability": Study(SKEWED, 2000, f"mis(a, reliability={1 / 1.64})"),
    "skewed, a pilot of 60": Study(SKEWED, 2000, "mis(a)", pilot),
    "skewed, an uncertain size": Study(SKEWED, 2000, "mis(a, sd=guess)", guessed),
    "reports, true values": Study(reports, 2000, "mis(a, validation=true) ~ bmi"),
    "reports, a repeated biomarker": Study(reports, 2000, "mis(a, biomarker=[b, b2]) ~ bmi"),
    "reports, another study": Study(reports, 2000, "mis(a, validation=true) ~ bmi", other_study),
    "a food on two days": Study(food(2), 2000, "mis(a0, replicates=[a1], episodic=True) ~ male"),
    "a food on seven days": Study(food(7), 600, WEEK),
    "wrong: no transform": Study(multiplied, 2000),
    "wrong: no drift": Study(square_roots, 6000, TWICE.format(", transform=0.5")),
    "wrong: no limit": Study(limits_by_batch, 1500, TWICE.format(", transform='log'")),
    "wrong: skewed errors": Study(skewed_errors, 3000),
    "wrong: error 1.4 times in men, `by=`": Study(spread_by_sex(1, 1.4), 2000, by="male"),
    "wrong: reports that level off": Study(curved_reports, 2000, "mis(a, validation=true) ~ bmi"),
    "wrong: a fifth never eat it": Study(food(7, never=0.2), 2000, WEEK),
    "wrong: a line in a skewed term": Study(
        by_income, 1000, TWICE.format(", transform='log'") + " ~ income"
    ),
    "wrong: reliability 0.1": Study(classical(mildly_skewed, 3), 1500),
}


def outcomes(study, truth, rng):
    """Return whether each statistic is covered, and last whether csme warned or refused."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        data, options = study.make(rng, study.rows), study.options(rng)
        try:
            result = csme.distribution(study.formula, data, **options).fit()
        except csme.exceptions.CsmeError:
            return [False] * len(truth) + [True]
        bounds = [result.mean(study.by).conf_int()[-1], result.sd(study.by).conf_int()[-1]]
        of_fit = bool(said)  # and not that one percentile lies below a limit
        low, high = np.vstack([bounds, result.quantile(CHANCES, study.by).conf_int()[-5:]]).T
    return [*((low <= truth) & (truth <= high)), of_fit]


def row(name, datasets):
    study = STUDIES[name]
    people = study.make(np.random.default_rng(0), 2_000_000)
    x = people.x if study.by is None else people.x[people[study.by] == 1]
    truth = np.array([x.mean(), x.std(), *x.quantile(CHANCES)])
    found = np.array(
        [outcomes(study, truth, np.random.default_rng([2, k])) for k in range(datasets)]
    )
    silent = (~found[:, :-1] & ~found[:, -1:]).mean(axis=0).max()
    cells = " | ".join(f"{100 * share:.0f}" for share in (*found.mean(axis=0), silent))
    return f"| {name} | {study.rows:,} | {cells} |"


if __name__ == "__main__":
    head = "| study | rows | mean | sd | 5th | 25th | 50th | 75th | 95th | warns | silent |"
    print_table(__doc__, head, STUDIES, row)

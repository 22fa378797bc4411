"""Readings of every kind that a distribution takes, with the true values beside them."""

import numpy as np
import pandas as pd
from scipy import special, stats

import csme


def readings(n, seed=0):
    """`t` is skewed and measured by a, a2 and a3. `usual` is the mean of exp(a / 2), or `e`."""
    rng = np.random.default_rng(seed)
    male, age = rng.integers(2, size=n), rng.uniform(20, 80, n)
    shape = (rng.gamma(8, 1, n) - 8) / 8**0.5
    t = 2 + 0.4 * male + 0.01 * age + shape
    a, weekend = rng.normal(t, 0.7, (3, n)), rng.binomial(1, 0.3, (3, n))
    heavy = t + 0.55 * rng.standard_t(4, (2, n))
    gaps = np.where(rng.random((3, n)) < [[0], [0.3], [0.7]], np.nan, 1)
    chance = special.expit(0.4 * shape + rng.normal(size=n))
    inside = np.where(rng.random(n) < 0.3, 1, np.nan)
    columns = {
        "a": a * gaps,
        "e": np.exp(a / 2) * gaps,
        "d": np.exp(a / 2 + 0.3 * weekend - [[0], [0.1], [0.2]]) * gaps,
        "f": np.exp(a / 2) * gaps * (rng.random((3, n)) < chance),
        "v": weekend,
        "h": heavy,
        "b": rng.normal(t, 0.5, (2, n)) * inside,
    }
    data = {f"{k}{j + 1 if j else ''}": v for k, own in columns.items() for j, v in enumerate(own)}
    usual, sd = np.exp(t / 2 + 0.35**2 / 2), rng.uniform(0.3, 1, n)
    return pd.DataFrame(data).assign(
        male=male,
        age=age,
        t=t,
        usual=usual,
        usual_d=usual * (0.7 + 0.3 * np.exp(0.3)),
        usual_f=usual * chance,
        true=t * inside,
        report=rng.normal(1 + 0.6 * t - 0.3 * male, 0.5),
        own=rng.normal(t, sd),
        sd=sd,
        limit=rng.choice([1.5, 2.0], n),
        w=rng.integers(1, 4, n),
        psu=np.arange(n) % 40,
        stratum=np.arange(n) % 10,
    )


PILOT = readings(600, seed=1)
OTHER = {"validation_data": readings(1500, seed=2)}
NAMES = {"np": np, "GUESS": stats.lognorm(0.05, scale=0.7), "SHARE": stats.beta(177, 82)}
OCCASIONS = "drift=True, adjust=[[v, v2, v3]]"


def pilot(name):
    return {"error_cov": csme.ErrorCovariance.from_replicates(PILOT, {name: [name, f"{name}2"]})}


# By name: the mis(), the column of its true values, and the model's options.
DESCRIPTIONS = {
    "no error": ("mis(t, sd=0)", "t", {}),
    "no error, chosen power": ("mis(usual, sd=0, transform='boxcox')", "usual", {}),
    "no error, a limit": ("mis(t, sd=0, lod=limit)", "t", {}),
    "a size": ("mis(a, var=0.49)", "t", {}),
    "a size per row": ("mis(own, sd=sd)", "t", {}),
    "a size of the log": ("mis(e, sd=0.35, transform='log')", "usual", {}),
    "an uncertain size": ("mis(a, sd=GUESS)", "t", {}),
    "a reliability": ("mis(a, reliability=0.686)", "t", {}),
    "an uncertain reliability, a limit": ("mis(a, reliability=SHARE, lod=1.5)", "t", {}),
    "a reliability of the log": ("mis(e, reliability=0.686, transform='log')", "usual", {}),
    "a known covariance": ("mis(a)", "t", {"error_cov": {"a": 0.49}}),
    "a pilot": ("mis(a)", "t", pilot("a")),
    "a pilot, log": ("mis(e, transform='log')", "usual", pilot("e")),
    "replicates": ("mis(a, replicates=[a2, a3])", "t", {}),
    "replicates by level": ("mis(a, replicates=[a2], by=male)", "t", {}),
    "replicates, heavy tails": ("mis(h, replicates=[h2])", "t", {}),
    "replicates, limits": ("mis(a, replicates=[a2, a3], lod=[limit, 1.8, 1.2])", "t", {}),
    "chosen power, a limit": ("mis(e, replicates=[e2], transform='boxcox', lod=2)", "usual", {}),
    "occasions": (f"mis(d, replicates=[d2, d3], transform='log', {OCCASIONS})", "usual_d", {}),
    "episodic": (f"mis(f, replicates=[f2, f3], episodic=True, {OCCASIONS})", "usual_f", {}),
    "true values": ("mis(report, validation=true)", "t", {}),
    "true values, weighted": ("mis(report, validation=true)", "t", {"validation_weights": "w"}),
    "true values, a limit": ("mis(report, validation=true, lod=1.8)", "t", {}),
    "a biomarker": ("mis(report, biomarker=[b, b2])", "t", {}),
    "another study": ("mis(report, validation=true)", "t", OTHER),
    "a biomarker in another study": ("mis(report, biomarker=[b, b2])", "t", OTHER),
}


def model(name, data, terms="male + age", **options):
    term, _, own = DESCRIPTIONS[name]
    return csme.distribution(f"{term} ~ {terms}", data, eval_env=NAMES, **own | options)

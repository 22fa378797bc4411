"""Simulated studies with an ordered outcome, an unordered one and an overdispersed count."""

import numpy as np
import pandas as pd

import csme

GRADES = ["none", "mild", "moderate", "severe"]
# By model: its function, its outcome, and its parameters in a formula of the exposure and l.
MODELS = {
    "ordinal": (csme.ordinal, "grade", [1, 0.3, -0.5, 0, 0]),
    "mnlogit": (csme.mnlogit, "choice", [0, -0.6, 0, -0.5, 1, 0.3]),
    "negativebinomial": (csme.negativebinomial, "visits", [0.5, 0.5, 0.2, 0.5]),
}


def with_outcomes(data, true, seed=0):
    """The data with all three outcomes, which follow `MODELS` in these true values and in l."""
    rng, x, l, n = np.random.default_rng(seed), np.asarray(true), data.l.to_numpy(), len(data)
    codes = np.digitize(x + 0.3 * l + rng.logistic(size=n), [-0.5, 0.5, 1.5])
    utility = np.array([0 * x, -0.6 * x, x - 0.5 + 0.3 * l]) + rng.gumbel(size=(3, n))
    return data.assign(
        grade=pd.Categorical.from_codes(codes, GRADES, ordered=True),
        choice=utility.argmax(axis=0),
        visits=rng.poisson(np.exp(0.5 + 0.5 * x + 0.2 * l) * rng.gamma(2, 0.5, n)),
    )


def study(n, skewed=False, seed=0):
    """a and a2 are readings of x with an error variance of 0.5. The other columns are noise."""
    rng = np.random.default_rng([seed, 1])
    l = rng.normal(size=n)
    x = 0.3 * l + (rng.gamma(4, 0.5, n) - 2 if skewed else rng.normal(size=n))
    a, a2 = rng.normal(x, 0.5**0.5, (2, n))
    others = {"t": rng.binomial(1, 0.5, n), "w": rng.integers(1, 4, n), "g": np.arange(n) % 40}
    return with_outcomes(pd.DataFrame({"l": l, "x": x, "a": a, "a2": a2, **others}), x, seed)


def model(name, terms, data, **options):
    function, outcome, _ = MODELS[name]
    return function(f"{outcome} ~ {terms}", data, **options)

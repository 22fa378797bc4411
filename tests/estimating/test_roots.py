"""The root that a fit reports is the one that is joined to the naive fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit
from support import unchecked

import csme
from csme.exceptions import ErrorTooLargeError

VARIANCE = 1.5


def unreliable(seed, n):
    rng = np.random.default_rng([1, seed])
    x = rng.normal(size=n)
    t = rng.exponential(25 / np.exp(1.1 * x))
    columns = {"a": rng.normal(x, VARIANCE**0.5), "t": t.clip(max=8), "died": t < 8}
    columns |= {"case": rng.binomial(1, expit(1.5 * x)), "count": rng.poisson(np.exp(0.7 * x))}
    return pd.DataFrame(columns)


def conditional_cox(d):
    at_risk = d.t.to_numpy() >= d.t[d.died].to_numpy()[:, None]
    a, own = d.a.to_numpy(), d.a[d.died].to_numpy()

    def score(params, variance):
        (slope,) = params
        risks = at_risk * np.exp(slope * a)
        # The one who dies has a sufficient statistic that is larger by variance * slope.
        moved, before = own + variance * slope, np.exp(slope * own)
        after = np.exp(slope * moved)
        means = (risks @ a - before * own + after * moved) / (risks.sum(axis=1) - before + after)
        return [np.sum(moved - means)]

    return score


def conditional_logit(d):
    a, y = d.a.to_numpy(), d.case.to_numpy()

    def score(params, variance):
        sufficient = a + (y - 0.5) * variance * params[1]
        residuals = y - expit(params[0] + params[1] * sufficient)
        return [residuals.sum(), residuals @ (a + y * variance * params[1])]

    return score


def corrected_poisson(d):
    a, y = d.a.to_numpy(), d["count"].to_numpy()

    def score(params, variance):
        means = np.exp(params[0] + params[1] * a - variance * params[1] ** 2 / 2)
        return [np.sum(y - means), y @ a - means @ (a - variance * params[1])]

    return score


def in_small_steps(score, size):
    """The slope at the end of the path from no error, or None if the path ends before."""
    root = np.zeros(size)
    for variance in np.linspace(0, VARIANCE, 100):
        with np.errstate(all="ignore"):
            found = optimize.root(score, root, args=(variance,))
        if not found.success or (variance and abs(found.x[-1] - root[-1]) > 0.3):
            return None
        root = found.x
    return root[-1]


MODELS = {
    "cox": (lambda d, a: csme.phreg(f"t ~ {a}", d, "died"), conditional_cox, 1),
    "logit": (lambda d, a: csme.logit(f"case ~ {a}", d), conditional_logit, 2),
    "poisson": (lambda d, a: csme.poisson(f"count ~ {a}", d), corrected_poisson, 2),
}


@pytest.mark.parametrize("model, score, size", MODELS.values(), ids=MODELS)
def test_it_is_where_small_steps_from_the_naive_fit_lead(model, score, size):
    found = 0
    for seed in range(12):
        data = unreliable(seed, 250)
        expected = in_small_steps(score(data), size)
        try:
            with unchecked():
                slope = model(data, f"mis(a, var={VARIANCE})").fit().params.iloc[-1]
        except ErrorTooLargeError:
            assert expected is None
        else:
            assert slope == pytest.approx(expected, rel=1e-5)
            found += 1
    assert found >= 3

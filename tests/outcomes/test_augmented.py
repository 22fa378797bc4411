"""The augmented estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import expit, logit
from support import assert_recovers, assert_same_fit, family, ignoring_doubts, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError



def mixed(n, seed=0):
    """Treatments t (binary), g (three levels), a and b (error variance 0.1), confounded by l."""
    rng = np.random.default_rng(seed)
    l = rng.uniform(-1, 1, n)
    t = rng.binomial(1, expit(l))
    g = np.array(list("uvw"))[
        (rng.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.5], l)).argmax(axis=0)
    ]
    a = rng.normal(0.5 * l + 0.3 * t, 0.8)
    b = rng.normal(0.3 * a - 0.4 * l, 0.8)
    y = rng.normal(1 + 0.5 * t + a - 0.5 * b + 0.4 * (g == "v") + l + 0.5 * a * l, 0.5)
    errors = rng.normal(0, 0.1**0.5, (2, n))
    columns = {"y": y, "l": l, "t": t, "g": g, "a": a + errors[0], "b": b + errors[1], "exact": b}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), event=y > 1.5)


def confounded(link, n=80_000):
    """The data, and the true means at the doses 0 and 1."""
    rng = np.random.default_rng(2)
    l1, l2 = rng.binomial(1, 0.5, n), rng.uniform(-1, 1, n)
    a = rng.normal(0.5 * l1 + 0.3 * l2, 0.8)
    eta = 0.2 + 0.4 * a + 0.8 * l1 + 0.3 * l2
    y = rng.normal(eta) if link == "Identity" else rng.poisson(np.exp(eta))
    data = pd.DataFrame({"y": y, "a": a + rng.normal(0, 0.4, n), "l1": l1, "l2": l2})
    if link == "Identity":
        return data, [0.6, 1.0]
    return data, np.exp([0.2, 0.6]) * (1 + np.exp(0.8)) / 2 * np.sinh(0.3) / 0.3


def test_augmented_with_discrete_and_exact_treatments_and_a_wrong_propensity():
    data, outcome = mixed(5_000), "y ~ mis(a, var=0.1) * l + t + exact + g"
    model = csme.ipw(
        "y ~ mis(a) + t + exact + g", data, ["g ~ 1", "t ~ 1", "a + exact ~ t"], outcome=outcome
    )
    assert_recovers(model.fit(), [1, 1, 0.5, -0.5, 0.4, 0])


@pytest.mark.parametrize("correction", ["corrected", "conditional"])
@pytest.mark.parametrize("kind", [("Gaussian", "Identity"), ("Poisson", "Log")])
def test_an_outcome_model_without_the_treatment(kind, correction):
    data, truth = confounded(kind[1], 20_000)
    model = csme.ipw(
        "y ~ mis(a, var=0.16)", data, "a ~ l1 + l2", family(*kind), "y ~ l1", correction=correction
    )
    curve = model.fit().dose_response({"a": [0, 1]})
    assert z_scores(curve.mean, curve.mean_se, truth).max() < 3


@pytest.mark.parametrize("threshold", [0.15, 0.3])
def test_augmented_integral_over_a_threshold(threshold):
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"a": rng.normal(size=4000), "l": rng.normal(size=4000)})
    data["y"] = rng.normal(1.0 * (data.a > threshold), 0.1)
    result = csme.ipw(f"y ~ I(a > {threshold})", data, "a ~ l", outcome="y ~ a").fit()
    np.testing.assert_allclose(result.params, [0, 1], atol=0.03)

"""Large samples recover a known truth that the naive fit misses."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_recovers, family

import csme

N = 60_000
TRUTH = np.array([-1.6, 0.5, 0.3, -0.2])

OUTCOMES = {
    ("Gaussian", "Identity"): lambda rng, eta: rng.normal(eta, 0.5),
    ("Gaussian", "Log"): lambda rng, eta: rng.normal(np.exp(eta), 0.1),
    ("Binomial", "Logit"): lambda rng, eta: rng.binomial(1, expit(eta)),
    ("Binomial", "Log"): lambda rng, eta: rng.binomial(1, np.exp(eta)),
    ("Poisson", "Log"): lambda rng, eta: rng.poisson(np.exp(eta)),
    ("NegativeBinomial", "Log"): lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    ("Gamma", "Log"): lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    ("InverseGaussian", "Log"): lambda rng, eta: rng.wald(np.exp(eta), 2),
    ("Tweedie", "Log"): lambda rng, eta: rng.gamma(rng.poisson(4 * np.exp(eta)), 0.25),
}
CONDITIONAL = [("Gaussian", "Identity"), ("Binomial", "Logit"), ("Poisson", "Log")]


def exposures(seed):
    """A true exposure that is far from normal, which neither score minds."""
    rng = np.random.default_rng(seed)
    l = rng.binomial(1, 0.5, N)
    true = rng.uniform(-1.5, 1.5, N) + 0.5 * l
    data = pd.DataFrame({"a": true + rng.normal(0, 0.5, N), "l": l})
    return rng, data, true, TRUTH @ [np.ones(N), true, l, true * l]


@pytest.mark.parametrize(
    ("kind", "correction"),
    [*((kind, "corrected") for kind in OUTCOMES), *((kind, "conditional") for kind in CONDITIONAL)],
)
def test_each_family_and_score(kind, correction):
    rng, data, _, eta = exposures(1)
    data["y"] = OUTCOMES[kind](rng, eta)
    options = {"NegativeBinomial": {"alpha": 0.5}, "Tweedie": {"var_power": 1.5}}.get(kind[0], {})
    model = csme.glm(
        "y ~ mis(a, var=0.25) * l", data, family(*kind, **options), correction=correction
    )
    assert_recovers(model.fit(), TRUTH)


def test_linear_risk():
    rng, data, _, eta = exposures(2)
    data["y"] = rng.binomial(1, 0.9 + eta / 4)
    result = csme.glm("y ~ mis(a, var=0.25) * l", data, family("Binomial", "Identity")).fit()
    assert_recovers(result, TRUTH / 4 + [0.9, 0, 0, 0])


@pytest.mark.parametrize("correction", ["corrected", "conditional"])
def test_binomial_with_trials(correction):
    rng, data, _, eta = exposures(3)
    trials = rng.integers(1, 12, N)
    data["s"] = rng.binomial(trials, expit(eta))
    data["f"] = trials - data.s
    assert_recovers(
        csme.logit("s + f ~ mis(a, var=0.25) * l", data, correction=correction).fit(), TRUTH
    )


def test_conditional_score_with_counts_in_the_thousands():
    rng, data, _, eta = exposures(4)
    data["y"] = rng.poisson(np.exp(eta + 9))
    result = csme.poisson("y ~ mis(a, var=0.25) * l", data[:3000], correction="conditional").fit()
    assert_recovers(result, TRUTH + np.array([9, 0, 0, 0]))


def test_conditional_score_recovers_the_dispersion():
    rng, data, _, eta = exposures(5)
    data["y"] = rng.normal(eta, 0.5)
    result = csme.ols("y ~ mis(a, var=0.25) * l", data, correction="conditional").fit()
    estimate, se = result.nuisance.loc["coefficients", "dispersion"]
    assert abs(estimate - 0.25) < 3 * se < 0.01


@pytest.mark.parametrize("kind", CONDITIONAL)
def test_correlated_errors_with_a_product_and_a_square(kind):
    rng = np.random.default_rng(6)
    cov = pd.DataFrame([[0.15, 0.08], [0.08, 0.2]], index=["a", "b"], columns=["a", "b"])
    a, b = true = rng.uniform(-1.5, 1.5, (2, N))
    data = pd.DataFrame(true.T + rng.multivariate_normal([0, 0], cov, N), columns=["a", "b"])
    truth = np.array([0.1, 0.5, -0.4, -0.3, 0.3])
    data["y"] = OUTCOMES[kind](rng, truth @ [np.ones(N), a, b, a**2, a * b])
    model = csme.glm("y ~ mis(a) * mis(b) + I(a**2)", data, family(*kind), error_cov=cov)
    assert_recovers(model.fit(), truth)


@pytest.mark.parametrize("correction", ["corrected", "conditional", "calibration"])
def test_an_error_size_per_row(correction):
    rng = np.random.default_rng(7)
    true, sd = rng.normal(size=N), rng.uniform(0.1, 0.9, N)
    data = pd.DataFrame({"a": rng.normal(true, sd), "s": sd, "y": rng.normal(1 + 2 * true)})
    assert_recovers(csme.ols("y ~ mis(a, sd=s)", data, correction=correction).fit(), [1, 2])


def test_entire_terms_by_quadrature():
    rng, data, true, _ = exposures(8)
    data["y"] = rng.normal(1 + np.sin(2 * true) + 0.3 * np.exp(true / 2))
    result = csme.ols("y ~ np.sin(2 * mis(a, var=0.25)) + np.exp(a / 2)", data).fit()
    assert_recovers(result, [1, 1, 0.3])

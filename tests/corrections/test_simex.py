"""Simulation extrapolation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_recovers, assert_same_fit, cohort, family, z_scores

import csme
from csme.exceptions import CsmeError, FitError


@pytest.mark.parametrize(
    ("extrapolation", "degree"), [("linear", 1), ("quadratic", 2), ("rational", None)]
)
def test_simex_follows_the_attenuation_of_a_linear_model(extrapolation, degree):
    data = cohort(20_000)
    simex = csme.Simex(draws=10, seed=1, extrapolation=extrapolation)
    result = csme.ols("y_all ~ mis(a, var=0.5) + l", data, correction=simex).fit()
    exact = csme.ols("y_all ~ mis(a, var=0.5) + l", data).fit()
    spread, lambdas = smf.ols("a ~ l", data).fit().resid.var(ddof=0), np.arange(0, 2.1, 0.5)
    path = result.naive.params["mis(a)"] * spread / (spread + 0.5 * lambdas)
    if degree:
        assert result.params["mis(a)"] == pytest.approx(
            np.polyval(np.polyfit(lambdas, path, degree), -1), rel=0.003
        )
    else:
        assert z_scores(result.params, exact.bse, exact.params).max() < 0.5
        np.testing.assert_allclose(result.bse, exact.bse, rtol=0.1)


@pytest.mark.parametrize(
    "term", ["bs(mis(a, var=0.2), df=4)", "np.log(mis(a, var=0.2))", "I(mis(a, var=0.2) > 7)"]
)
def test_simex_lessens_the_bias_of_any_term(term):
    rng, n = np.random.default_rng(5), 8000
    true = rng.uniform(5, 9, n)
    signal = {"b": np.sin(true), "n": 5 * np.log(true), "I": 1.0 * (true > 7)}[term[0]]
    data = pd.DataFrame({"a": true + rng.normal(0, 0.2**0.5, n), "y": rng.normal(signal, 0.2)})
    result = csme.ols(f"y ~ {term}", data, correction=csme.Simex(draws=6, seed=1)).fit()
    errors = [(fit.predict({"a": true}) - signal).abs().mean() for fit in (result, result.naive)]
    assert errors[0] < 0.7 * errors[1]


def test_simex_at_zero_error_is_the_plain_fit(data):
    probit = family("Binomial", "Probit")
    result = csme.glm(
        "binary ~ mis(a, var=0) + l", data, probit, correction=csme.Simex(draws=2)
    ).fit("HC3")
    assert_same_fit(result, result.naive)


def test_simex_refits_the_propensity_model():
    data = cohort(20_000)
    simex = csme.Simex(draws=4, seed=1, extrapolation="rational")
    result = csme.ipw("y_all ~ mis(a, var=0.5)", data, "a ~ l", correction=simex).fit()
    assert z_scores(result.params, result.bse, [2, 1]).max() < 3
    variance = result.nuisance.loc[("propensity model of a", "var(a)"), "estimate"]
    assert variance == pytest.approx(1.44, abs=0.05)


def test_simex_refusals(data):
    with pytest.raises(FitError, match=r"undefined.*mis\(np.log\(a\)"):
        csme.ols("y ~ np.log(mis(cost, var=0.05))", data, correction=csme.Simex(draws=2)).fit()
    for options in (
        {"lambdas": [1]},
        {"lambdas": [-1, 1, 2]},
        {"draws": 0},
        {"extrapolation": "cubic"},
    ):
        with pytest.raises(CsmeError):
            csme.Simex(**options)


@pytest.mark.parametrize(
    "correction", ["simex", csme.families.Corrected(family("Binomial"), draws=20)]
)
def test_simulated_errors_refuse_heavily_aggregated_rows(data, correction):
    table = data.round().groupby(["a", "binary"], as_index=False).size()
    with pytest.raises(CsmeError, match="Repeat the rows"):
        csme.logit("binary ~ mis(a, var=0.1)", table, freq_weights="size", correction=correction)


def test_simex_corrects_weights_for_a_mismeasured_confounder():
    rng, n = np.random.default_rng(6), 40_000
    l = rng.normal(size=n)
    t = rng.random(n) < 1 / (1 + np.exp(-0.6 * l))
    data = pd.DataFrame({"t": t, "l": rng.normal(l, 0.5), "y": rng.normal(t + l)})
    simex = csme.Simex(draws=4, seed=1, extrapolation="rational")
    assert_recovers(csme.ipw("y ~ t", data, "t ~ mis(l, var=0.25)", correction=simex).fit(), [0, 1])

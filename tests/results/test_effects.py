"""Dose-responses, contrasts and slopes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit
from support import (
    family,
    ignoring_warnings,
    mixed,
)

import csme


@pytest.mark.parametrize(
    "kind", [("Binomial", "Logit"), ("Poisson", "Log"), ("Gaussian", "Identity")]
)
def test_slope_is_averaged_over_the_true_exposures(kind):
    """With the coefficients as fitted, the average over the true exposures is known."""
    rng, n = np.random.default_rng(5), 100_000
    true = rng.uniform(-2, 2, n)
    link, cubic = family(*kind).link, kind[0] == "Gaussian"
    mean = link.inverse(true + cubic * true**3)
    y = (
        rng.normal(mean)
        if cubic
        else rng.binomial(1, mean)
        if kind[0] == "Binomial"
        else rng.poisson(mean)
    )
    data = pd.DataFrame({"y": y, "a": true + rng.normal(0, 0.5, n)})
    result = csme.gformula(
        "y ~ mis(a, var=0.25)" + " + I(a**2) + I(a**3)" * cubic, data, family(*kind)
    ).fit()

    def average_slope(a):
        return ((result.predict({"a": a + 1e-4}) - result.predict({"a": a - 1e-4})) / 2e-4).mean()

    error = abs(result.slope().estimate[0] - average_slope(true))
    assert error < 0.1 * abs(average_slope(data.a) - average_slope(true))


def test_contrasts_and_slopes_follow_from_the_curve():
    data = mixed(800)
    result = csme.gformula(
        "event ~ mis(a, var=0.1) + l + g", data, family("Binomial"), ["a", "g"]
    ).fit()
    curve = result.dose_response({"a": [1, 0], "g": "v"})
    (high, low), cov = curve.mean, curve.cov_params().to_numpy()
    expected = {
        "difference": (high - low, [1, -1]),
        "ratio": (high / low, [1 / low, -high / low**2]),
        "odds_ratio": (
            odds := np.exp(logit(high) - logit(low)),
            odds / (curve.mean * (1 - curve.mean)) * [1, -1],
        ),
    }
    for scale, (estimate, gradient) in expected.items():
        row = result.contrast({"a": 1, "g": "v"}, {"a": 0, "g": "v"}, scale).summary_frame().iloc[0]
        assert row["estimate"] == pytest.approx(estimate)
        assert row["se"] == pytest.approx(np.sqrt(gradient @ cov @ gradient))
        assert row["ci_lower"] < estimate < row["ci_upper"]
    slopes = result.slope("link").summary_frame()
    assert list(slopes.index) == ["a", "g[v - u]", "g[w - u]"]
    np.testing.assert_allclose(slopes.estimate, result.params.iloc[[1, 3, 4]])
    np.testing.assert_allclose(slopes.se, result.bse.iloc[[1, 3, 4]])


def test_intervals_keep_to_a_risks_range_and_the_band_is_wider():
    result = csme.gformula("event ~ mis(a, var=0.1) * l", mixed(120), family("Binomial")).fit()
    curve = result.dose_response()
    pointwise, band = curve.conf_int(), curve.conf_int(simultaneous=True)
    assert (curve.mean - 1.96 * curve.mean_se).min() < 0 < band.min() <= band.max() < 1
    assert (band[:, 0] < pointwise[:, 0]).all() and (pointwise[:, 1] < band[:, 1]).all()


def test_band_of_a_straight_line_lies_below_scheffes(data):
    result = csme.ipw("y ~ mis(a, var=0.1)", data, "a ~ l").fit()
    with ignoring_warnings():
        curve = result.dose_response({"a": np.sinh(np.linspace(-6, 6, 200))})
    critical = (curve.conf_int(simultaneous=True)[:, 1] - curve.mean) / curve.mean_se
    np.testing.assert_allclose(critical, stats.chi2.ppf(0.95, 2) ** 0.5, rtol=0.005)


def test_slope_with_many_mismeasured_treatments():
    rng, names = np.random.default_rng(9), [f"a{k}" for k in range(8)]
    true = rng.normal(size=(20_000, 8))
    data = pd.DataFrame(rng.normal(true, 0.4), columns=names).assign(
        y=rng.poisson(np.exp(0.2 * true.sum(axis=1)))
    )
    formula = "y ~ " + " + ".join(f"mis({name}, var=0.16)" for name in names)
    result = csme.gformula(formula, data, family("Poisson")).fit()
    # Under the log link the average slope is the coefficient times the mean outcome.
    np.testing.assert_allclose(
        result.slope().estimate, result.params[1:] * data.y.mean(), rtol=1e-3
    )


@pytest.mark.parametrize(
    "term", ["mis(a, var=1)", "mis(a, replicates=[a2])", "mis(a, validation=true)"]
)
def test_the_default_doses_span_the_true_values(term):
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 20_000)
    data = pd.DataFrame({"y": rng.normal(x), "a": rng.normal(x), "a2": rng.normal(x)})
    data["true"] = np.where(data.index < 5000, x, np.nan)
    doses = csme.gformula(f"y ~ {term}", data).fit().dose_response().doses.a
    np.testing.assert_allclose([doses.min(), doses.max()], [5 - 1.96, 5 + 1.96], atol=0.08)


def test_the_default_doses_of_a_log_are_in_the_units_of_the_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    data = pd.DataFrame({"y": rng.normal(x), "a": np.exp(rng.normal(x))})
    result = csme.gformula("y ~ mis(np.log(a), var=1)", data).fit()
    doses, naive = (r.dose_response().doses.a.iloc[[0, -1]] for r in (result, result.naive))
    np.testing.assert_allclose(np.log(doses), [-1.96, 1.96], atol=0.08)
    np.testing.assert_allclose(naive, data.a.quantile([0.025, 0.975]))

"""Intervals for a poorly known error size, against Fieller's own and against HC3."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import cohort, family, ignoring_warnings, saved

import csme
from csme.exceptions import UnsupportedError

FEW = cohort(1200, share=0.025).assign(event=lambda d: d.y_all > 2, g=np.arange(1200) % 100)
REPLICATED = "y_all ~ mis(a, replicates=[a2]) + l"


@pytest.fixture(scope="module")
def result():
    return csme.gformula(REPLICATED + " + mis(a):l", FEW).fit("fieller")


@pytest.mark.parametrize("validated, error_sd", [(40, 1.0), (25, 1.5), (200, 1.0)])
def test_as_fiellers_interval_for_a_ratio_of_two_studies(validated, error_sd):
    rng = np.random.default_rng(1)
    x = rng.normal(size=500 + validated)
    rows = pd.DataFrame({"x": x, "a": rng.normal(x, error_sd), "y": rng.normal(0.5 * x)})
    main, study = rows[:500].drop(columns="x"), rows[500:].drop(columns="y")
    fits = smf.ols("y ~ a", main).fit("pinv", "HC3"), smf.ols("x ~ a", study).fit("pinv", "HC3")
    (top, v_top), (bottom, v_bottom) = ((fit.params.a, fit.bse.a**2) for fit in fits)
    ours = csme.ols("y ~ mis(a, validation=x)", main, validation_data=study).fit("fieller")
    limits = ours.conf_int().loc["mis(a)"].to_numpy()
    # His limits are the b at which top - b * bottom is just significant; here bottom has t errors.
    bottoms = stats.t.ppf((np.arange(20_000) + 0.5) / 20_000, validated - 2, bottom, v_bottom**0.5)
    tails = [stats.norm.cdf(b * bottoms, top, v_top**0.5).mean() for b in limits]
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=5e-4)
    if validated > 100:  # and with normal errors they are the roots of his quadratic
        z = stats.norm.isf(0.025)
        roots = np.roots([bottom**2 - z**2 * v_bottom, -2 * top * bottom, top**2 - z**2 * v_top])
        np.testing.assert_allclose(limits, np.sort(roots), rtol=0.003)


@pytest.mark.parametrize(
    "function, formula, correction",
    [
        (csme.ols, REPLICATED, "corrected"),
        (csme.ols, REPLICATED, "calibration"),
        (csme.logit, "I(y_all > 2) ~ mis(a, replicates=[a2]) + l", "conditional"),
        (csme.ols, "y_all ~ mis(a, validation=a_true) + l", "auto"),
        (csme.ols, "y_all ~ mis(a, biomarker=a_bio) + l", "auto"),
        (csme.ols, "y_all ~ mis(a, replicates=[a2]) + mis(b, validation=b_true) + l", "auto"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*replicates of a is related to b")
def test_as_hc3_when_the_subset_is_large(function, formula, correction):
    hc3 = function(formula, cohort(8000, share=0.8), correction=correction).fit("HC3")
    mixed = hc3.with_cov("fieller")
    pd.testing.assert_series_equal(mixed.bse, hc3.bse)
    gaps = (mixed.conf_int() - hc3.conf_int()).div(hc3.bse, axis=0)
    assert abs(gaps).max(axis=None) < 0.12


def test_it_is_hc3_where_nothing_is_estimated():
    model = csme.gformula("y_all ~ mis(a, var=0.5) + l", FEW)
    first, second = model.fit("fieller"), model.fit("HC3")
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame())
    pd.testing.assert_frame_equal(first.slope().summary_frame(), second.slope().summary_frame())


@given(st.floats(0.01, 0.9), st.booleans())
def test_p_values_agree_with_the_intervals(result, alpha, use_t):
    model = csme.ols(REPLICATED, FEW)
    result = model.fit("fieller", use_t=True) if use_t else result
    for limit in result.conf_int(alpha).loc["mis(a)"]:
        row = np.array([result.params.index == "mis(a)"], dtype=float)
        if np.isfinite(limit):
            np.testing.assert_allclose(result.t_test((row, [limit])).pvalue, alpha, rtol=1e-6)
    low, high = result.conf_int(alpha).T.to_numpy()
    np.testing.assert_array_equal(result.pvalues < alpha, (low > 0) | (high < 0))


def test_slopes_contrasts_and_curves_have_it_too():
    result = csme.gformula(REPLICATED, FEW).fit("fieller")
    low, high = expected = result.conf_int().loc["mis(a)"]
    assert high - result.params["mis(a)"] > 1.5 * (result.params["mis(a)"] - low)
    for effect in result.slope(), result.contrast({"a": [1]}, {"a": [0]}):
        np.testing.assert_allclose(np.ravel(effect.conf_int()), expected, rtol=1e-5)
    curve = result.dose_response({"a": [3]})
    (low, high), mean = np.ravel(curve.conf_int()), np.ravel(curve.mean)[0]
    assert high - mean > 1.5 * (mean - low)


def test_an_unbounded_interval_has_a_note_and_no_warning():
    rng = np.random.default_rng(3)
    x = rng.normal(size=1000)
    a, a2 = rng.normal(x, 1.2, (2, 1000))
    data = pd.DataFrame({"y": rng.normal(x), "a": a, "a2": a2})
    data.loc[12:, "a2"] = np.nan
    result = csme.gformula("y ~ mis(a, replicates=[a2])", data).fit("fieller")
    low, high = result.conf_int().loc["mis(a)"]
    assert 0 < low < 1 and high == np.inf
    assert "unbounded" in str(result.summary())
    assert np.ravel(result.contrast({"a": [0]}, {"a": [1]}).conf_int())[0] == -np.inf
    assert result.dose_response().plot() is not None


def test_several_sizes_depend_on_no_seed():
    formula = "y_all ~ mis(a, replicates=[a2]) + mis(b, replicates=[b2]) + l"
    with ignoring_warnings():
        first = csme.ols(formula, FEW).fit("fieller")
        second = csme.ols(formula, FEW.sample(frac=1, random_state=1)).fit("fieller")
    np.testing.assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-5)


def test_frequency_weights_are_repeated_rows():
    counts = 1 + np.arange(len(FEW)) % 2
    weighted = csme.ols(REPLICATED, FEW, freq_weights=counts).fit("fieller")
    repeated = csme.ols(REPLICATED, FEW.loc[FEW.index.repeat(counts)]).fit("fieller")
    np.testing.assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=1e-5)


@given(st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_the_units_do_not_matter(result, unit, origin):
    data = FEW.assign(a=FEW.a * unit + origin, a2=FEW.a2 * unit + origin)
    moved = csme.gformula(result.model.formula, data).fit("fieller")
    expected = result.conf_int().loc["mis(a)"] / unit
    np.testing.assert_allclose(moved.conf_int().loc["mis(a)"], expected, rtol=1e-4)


def test_with_clusters_and_fixed_effects():
    model = csme.ols(REPLICATED, FEW, absorb="g")
    mixed = model.fit("fieller")
    with ignoring_warnings():
        plain = model.fit()
    pd.testing.assert_series_equal(mixed.bse, plain.bse)
    assert (mixed.conf_int().loc["mis(a)"] > plain.conf_int().loc["mis(a)"]).all()


def test_it_is_saved(result):
    opened = csme.load(io.BytesIO(saved(result)))
    pd.testing.assert_frame_equal(opened.conf_int(0.2), result.conf_int(0.2))
    np.testing.assert_allclose(opened.slope().conf_int(), result.slope().conf_int())


def test_simex_is_refused():
    with pytest.raises(UnsupportedError, match="correction='corrected'"):
        csme.ols(REPLICATED, FEW, correction=csme.Simex((1, 2), 2, seed=1)).fit("fieller")


def uncertain(size, formula="y_all ~ mis(a, var=size) + l", **options):
    return csme.gformula(formula, FEW, **options).fit("fieller")


def test_a_size_that_is_likely_past_the_pole_keeps_the_slopes_sign():
    result = uncertain(stats.uniform(0, 3.2))
    low, high = result.conf_int().loc["mis(a)"]
    assert 0.6 < low < 0.9 and high == np.inf


@pytest.mark.parametrize("size", [stats.gamma(0.01, scale=5), stats.uniform(0.5, 1e-9)])
def test_a_distribution_that_is_nearly_a_point(size):
    low, high = uncertain(size).conf_int().loc["mis(a)"]
    expected = uncertain(size.median()).conf_int().loc["mis(a)"]
    np.testing.assert_allclose(low, expected[0], atol=0.002)
    assert expected[1] - 1e-6 < high < expected[1] + 0.15


def test_a_risk_difference_stays_possible_and_a_dose_equals_itself():
    size, logit = stats.lognorm(0.6, scale=0.6), family("Binomial")
    result = uncertain(size, "event ~ mis(a, var=size) + l", family=logit)
    contrast = result.contrast({"a": [0, 1]}, {"a": [0]})
    (same, other), pvalues = contrast.conf_int(), contrast.summary_frame()["pvalue"]
    assert (same == 0).all() and np.isnan(pvalues.iloc[0])
    assert 0 < other[0] < 0.3 and other[1] == 1

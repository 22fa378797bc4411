"""Calibration of columns, of an outcome from another study, and with more to predict from."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_recovers, assert_same_fit, cohort, ignoring_warnings, saved

import csme
from csme.exceptions import CsmeError


def skewed(n, seed=0):
    """y = x + 0.5 x^2 + x s, where x is skewed, varies more if s is 1, and is reported shrunken."""
    rng = np.random.default_rng(seed)
    s, inside = rng.binomial(1, 0.5, n), rng.random(n) < 0.4
    x = rng.gamma(4, 0.2 + 0.15 * s)
    data = pd.DataFrame({"s": s, "x": x, "a": rng.normal(0.3 + 0.8 * x, 0.4)})
    data["y"], data["line"] = rng.normal(x + 0.5 * x**2 + x * s), rng.normal(x + x * s)
    data["true"], data["bio"] = np.where(inside, [x, rng.normal(x, 0.3)], np.nan)
    return data


@pytest.mark.parametrize("external", [False, True])
def test_it_is_two_stage_least_squares_with_its_influence(external):
    data, other = skewed(300), skewed(300, seed=1)
    options = {"validation_data": other} if external else {}
    result = csme.ols("y ~ mis(a, validation=true) * s + I(a**2)", data, **options).fit()

    def columns(d, x):
        return np.c_[np.ones(300), x, d.s, x**2, x * d.s]

    there, y = other if external else data, data.y.to_numpy()
    z, true, measured = columns(there, there.a), columns(there, there.x), columns(data, data.a)
    is_known = there.true.notna().to_numpy()

    def estimate(weights):
        root = np.sqrt((weights[300:] if external else weights[:300]) * is_known)[:, None]
        predicted = measured @ np.linalg.lstsq(z * root, true * root, rcond=None)[0]
        weighted = predicted.T * weights[:300]
        return np.linalg.solve(weighted @ predicted, weighted @ y)

    np.testing.assert_allclose(result.params, estimate(np.ones(600)), rtol=1e-7)
    changes = [(estimate(1 + 1e-4 * e) - estimate(1 - 1e-4 * e)) / 2e-4 for e in np.eye(600)]
    np.testing.assert_allclose(result.bse, np.linalg.norm(changes, axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("y ~ mis(a, validation=true) * s + I(a**2)", [0, 1, 0, 0.5, 1]),
        ("line ~ mis(a, biomarker=bio) * s", [0, 1, 0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*less precise than a fit of the validated rows")
def test_products_and_curves_are_recovered(formula, truth):
    assert_recovers(csme.ols(formula, skewed(100_000)).fit(), truth)


@pytest.mark.parametrize("effect", [0.0, 5.0])
@pytest.mark.parametrize(
    "columns", [["y", "true"], ["y", "true", "arm"], ["y", "true", "arm", "l"]]
)
def test_an_outcome_from_another_study_with_any_of_the_covariates(columns, effect):
    def trial(n, effect, seed):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"arm": rng.integers(2, size=n), "l": rng.normal(size=n)})
        data["true"] = rng.normal(100 + effect * data.arm + data.l, 6)
        return data.assign(y=rng.normal(1.3 * data.true - 5 + 2 * data.arm * ("arm" in columns), 3))

    main, other = trial(20_000, 7, 0).drop(columns="true"), trial(5_000, effect, 1)[columns]
    result = csme.ols("mis(y, validation=true) ~ arm + l", main, validation_data=other).fit()
    assert_recovers(result, [100, 7, 1])
    line = smf.ols("y ~ " + " + ".join(columns[1:]), other).fit().params
    naive = result.naive.params
    np.testing.assert_allclose(
        result.params, (naive - line.reindex(naive.index).fillna(0)) / line.true
    )
    assert_same_fit(csme.load(io.BytesIO(saved(result))).model.fit(), result)


def test_a_list_of_biomarkers_is_their_mean_and_gives_the_subset_its_repeats():
    data = cohort(3_000, systematic=True)
    listed, gappy = "y_all ~ mis(a, biomarker=[a_bio, a_bio2]) + l", data.copy()
    gappy.loc[::7, "a_bio"] = np.nan
    gappy["mean"] = gappy[["a_bio", "a_bio2"]].mean(axis=1)
    by_hand = csme.ols("y_all ~ mis(a, biomarker=mean) + l", gappy).fit()
    assert_same_fit(csme.ols(listed, gappy).fit(), by_hand)
    older = csme.Calibration("subset", repeats={"a": "a_bio2"})
    assert_same_fit(
        csme.ols(listed, data, correction=csme.Calibration("subset")).fit(),
        csme.ols("y_all ~ mis(a, biomarker=a_bio) + l", data, correction=older).fit(),
    )


def test_further_covariates_predict_the_truth_and_stay_out_of_the_model():
    data = cohort(2_000).assign(**{"sun hours": lambda d: d.a_all + d.b - d.b_all})
    data.loc[1990:, "sun hours"] = np.nan
    formula, calibration = (
        "y_all ~ mis(a, validation=a_true) + l",
        csme.Calibration(covariates=["sun hours"]),
    )
    result = csme.ols(formula, data, correction=calibration).fit()
    data["a"] = smf.ols("a_true ~ a + l + Q('sun hours')", data).fit().predict(data)
    np.testing.assert_allclose(result.params, smf.ols("y_all ~ a + l", data).fit().params)
    assert result.predict({"a": 1, "l": 0}).size == 1
    for each in (result, result.naive):
        assert_same_fit(csme.load(io.BytesIO(saved(each))).with_cov("HC3"), each.with_cov("HC3"))


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["y"], "y cannot be among"),
        (["b"], r"mis\(b\) cannot"),
        (["bb"], "No column 'bb'"),
        (3, "list of names"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(CsmeError, match=message):
        correction = csme.Calibration(covariates=covariates)
        formula = "y ~ mis(a, validation=a_true) + mis(b, var=0.5)"
        csme.ols(formula, cohort(200), correction=correction)


@pytest.mark.parametrize("method", ["subset", "raking", "efficient"])
def test_a_repeated_biomarker_in_a_product(method):
    rng, n = np.random.default_rng(0), 30_000
    s = rng.integers(2, size=n)
    x = rng.normal(size=n) * (1 + 0.3 * s)
    b1, b2 = np.where(rng.random(n) < 0.3, rng.normal(x, 0.6, (2, n)), np.nan)
    data = pd.DataFrame({"s": s, "y": rng.normal(x + 0.3 * x * s), "a": rng.normal(x, 0.8)})
    data, correction = data.assign(b1=b1, b2=b2), csme.Calibration(method)
    result = csme.ols("y ~ mis(a, biomarker=[b1, b2]) * s", data, correction=correction).fit()
    truth = pd.Series({"Intercept": 0, "mis(a)": 1, "s": 0, "mis(a):s": 0.3})[result.params.index]
    assert (abs(result.params - truth) < 3 * result.bse).all() and result.bse.max() < 0.03
    with pytest.warns(csme.exceptions.CsmeWarning, match="put into a curve or product"):
        csme.ols("y ~ mis(a, biomarker=[b1, b2]) + I(a**2)", data, correction=correction).fit()


def test_a_reference_that_is_the_measurement_plus_a_constant():
    data = cohort(300).assign(t=lambda d: (d.a + 1).where(d.a_true.notna()))
    result = csme.ols("y ~ mis(a, validation=t) + l", data).fit()
    exact = csme.ols("y ~ I(a + 1) + l", data).fit()
    np.testing.assert_allclose([result.params, result.bse], [exact.params, exact.bse], rtol=1e-6)


def test_sensitivity_after_raking_was_chosen():
    data, formula = (
        cohort(1000).assign(z=lambda d: d.y_all > 2),
        "z ~ mis(a, validation=a_true) * l",
    )
    with ignoring_warnings():
        chosen, plain = (
            csme.logit(formula, data, correction=c).fit() for c in ("auto", "calibration")
        )
        frames = [r.sensitivity(reliability=[0.8]).summary_frame() for r in (chosen, plain)]
    assert "raking" in str(chosen.summary())
    pd.testing.assert_frame_equal(*frames)

"""Regression calibration, and the estimators that fit a subset."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import (
    assert_recovers,
    assert_same_fit,
    cohort,
    family,
    ignoring_warnings,
    saved,
    z_scores,
)

import csme
from csme.exceptions import CsmeError, CsmeWarning

TRUTH = [2, 1, -0.5, -1]
CASES = {
    1: "mis(y, replicates=[y2, y3]) ~ "
    "mis(a, replicates=[a2, a3]) + mis(b, replicates=[b2, b3]) + l",
    2: "mis(y, validation=y_true) ~ mis(a, validation=a_true) + mis(b, validation=b_true) + l",
    3: "mis(y, biomarker=y_bio) ~ mis(a, biomarker=a_bio) + mis(b, biomarker=b_bio) + l",
}


@pytest.mark.parametrize("case", CASES)
def test_correlated_errors_in_outcome_and_exposures(case):
    data = cohort(60_000, systematic=case > 1)
    assert_recovers(csme.ols(CASES[case], data).fit(), TRUTH)
    exposures_only = "y ~" + CASES[case].split("~")[1]
    with (
        ignoring_warnings()
        if case == 3
        else pytest.warns(CsmeWarning, match="differential|related")
    ):
        partial = csme.ols(exposures_only, data, correction="calibration").fit()
    assert z_scores(partial.params, partial.bse, TRUTH).max() > 8


def test_case_one_is_the_appendix_of_shaw_he_and_shepherd():
    """Their moments and their predictor from both replicates, on a complete reliability study."""
    data = cohort(500, share=1)
    x, y, z = data[["a", "a2"]].to_numpy().T, data[["y", "y2"]].to_numpy().T, data.l - data.l.mean()
    dx, dy, centred = x[0] - x[1], y[0] - y[1], x - x.mean()
    total, error, shared, xz = (
        (centred**2).mean(),
        (dx**2).mean() / 2,
        (dx * dy).mean() / 2,
        (centred * z.to_numpy()).mean(),
    )
    true = total - error
    solved = np.linalg.solve(
        [[total, true, xz], [true, total, xz], [xz, xz, (z**2).mean()]], [*centred, z]
    )
    by_hand = pd.DataFrame({"a": x.mean() + [true, true, xz] @ solved, "l": data.l})
    by_hand["y"] = (y - shared * solved[:2]).mean(axis=0)
    result = csme.ols("mis(y, replicates=[y2]) ~ mis(a, replicates=[a2]) + l", data).fit()
    np.testing.assert_allclose(result.params, smf.ols("y ~ a + l", by_hand).fit().params, rtol=1e-9)


@pytest.mark.parametrize("keyword", ["validation=y_true", "biomarker=y_bio"])
def test_an_error_in_the_outcome_alone(keyword):
    data = cohort(30_000, systematic=True)
    assert_recovers(csme.ols(f"mis(y, {keyword}) ~ a_all + b_all + l", data).fit(), TRUTH)


def test_a_known_covariance_of_outcome_and_exposure_errors():
    cov = pd.DataFrame(0.25 + 0.25 * np.eye(3), index=list("yab"), columns=list("yab"))
    assert_recovers(
        csme.ols("mis(y) ~ mis(a) + mis(b) + l", cohort(30_000), error_cov=cov).fit(), TRUTH
    )


@pytest.mark.parametrize("method", ["standard", "subset", "raking", "efficient"])
def test_a_subset_drawn_with_unequal_probabilities(method):
    data = cohort(60_000, share=1, systematic=True)
    chance = np.where(data.y > 2.5, 0.5, 0.05)
    chosen = np.random.default_rng(8).random(len(data)) < chance
    data.loc[~chosen, ["y_true", "a_true", "b_true"]] = np.nan
    data["inverse"] = np.where(chosen, 1 / chance, np.nan)
    correction = csme.Calibration(method)
    assert_recovers(
        csme.ols(CASES[2], data, correction=correction, validation_weights="inverse").fit(), TRUTH
    )
    if method in ("standard", "subset"):  # the other two offset part of the bias by themselves
        with pytest.warns(CsmeWarning) as told:
            unweighted = csme.ols(CASES[2], data, correction=correction).fit()
        assert "no random subset" in str(told[0].message)
        assert z_scores(unweighted.params, unweighted.bse, TRUTH).max() > 5


def test_subset_estimators():
    data = cohort(5_000, systematic=True)
    fits = {
        m: csme.ols(CASES[2], data, correction=csme.Calibration(m)).fit()
        for m in ("subset", "raking")
    }
    assert_same_fit(
        fits["subset"], smf.ols("y_true ~ a_true + b_true + l", data).fit(cov_type="HC0")
    )
    assert (fits["raking"].bse < fits["subset"].bse).all()


@pytest.mark.parametrize("correction", ["calibration", "corrected"])
def test_an_external_validation_study(correction):
    main, outside = (
        cohort(30_000).drop(columns=["a_true", "b_true"]),
        cohort(3_000, share=1, seed=5),
    )
    formula = "y_all ~ mis(a, validation=a_true) + mis(b, validation=b_true) + l"
    result = csme.ols(formula, main, validation_data=outside, correction=correction).fit()
    assert_recovers(result, TRUTH)
    smaller = csme.ols(formula, main, validation_data=outside[:300], correction=correction).fit()
    assert (smaller.bse.iloc[1:3] > 2 * result.bse.iloc[1:3]).all()


def test_calibration_with_a_known_variance_is_the_best_linear_predictor(data):
    residual = smf.ols("a ~ l", data).fit().resid
    predicted = data.assign(a=data.a - 0.1 / residual.var(ddof=0) * residual)
    probit = family("Binomial", "Probit")
    result = csme.glm("binary ~ mis(a, var=0.1) * l", data, probit, correction="calibration").fit()
    theirs = smf.glm("binary ~ a * l", predicted, family=probit).fit(tol=1e-13)
    np.testing.assert_allclose(result.params, theirs.params, rtol=1e-7)
    assert "approximation" in str(result.summary())

    linear = csme.ols("y ~ mis(a, var=0.1) + l", data, correction="calibration").fit()
    assert_same_fit(linear, csme.ols("y ~ mis(a, var=0.1) + l", data).fit(), rtol=1e-7)
    assert "approximation" not in str(linear.summary())


def test_an_external_study_of_several_variables_is_one_study():
    """With a main study this large, the uncertainty is the external study's own."""
    main, outside = cohort(200_000, share=0), cohort(200, share=1, seed=5)
    result = csme.ols(CASES[2], main, validation_data=outside, correction="calibration").fit()
    z = np.c_[np.ones(200), outside[["a", "b", "l"]]]
    naive = result.naive.params.to_numpy()

    def coefficients(weights):
        on = np.linalg.pinv(z * weights[:, None] ** 0.5) * weights**0.5
        prediction = on @ np.c_[np.ones(200), outside[["a_true", "b_true", "l"]]]
        return np.linalg.solve(prediction, naive - on @ (outside.y - outside.y_true))

    changes = [
        (coefficients(1 + 1e-6 * row) - coefficients(np.ones(200))) / 1e-6 for row in np.eye(200)
    ]
    np.testing.assert_allclose(result.bse, np.linalg.norm(changes, axis=0), rtol=0.01)
    resampled = csme.ols(
        CASES[2], main[:20_000], validation_data=outside, correction="calibration"
    ).fit("bootstrap", {"reps": 150, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.2)


def test_a_reference_beside_replicates_with_gaps():
    rng, n = np.random.default_rng(1), 60_000
    a = rng.normal(size=n)
    b = rng.normal(0.8 * a, 0.6)
    data = pd.DataFrame(rng.normal(b, size=(4, n)).T, columns=["b", "b2", "b3", "b4"])
    data.loc[rng.random(n) < 0.5, ["b2", "b3", "b4"]] = np.nan
    data = data.assign(
        a=rng.normal(a, 0.8),
        y=rng.normal(a + b, 0.3),
        true=np.where(rng.random(n) < 0.5, a, np.nan),
    )
    formula = "y ~ mis(a, validation=true) + mis(b, replicates=[b2, b3, b4])"
    assert_recovers(csme.ols(formula, data).fit(), [0, 1, 1])
    with pytest.raises(CsmeError, match="error of b differs by row"):
        csme.ols(formula, data, validation_data=data)


@pytest.mark.parametrize("method", ["subset", "raking"])
def test_the_slope_of_a_subset_fit_is_averaged_over_true_values(method):
    data = cohort(30_000)
    data["count"] = np.random.default_rng(2).poisson(np.exp(0.7 * data.a_all))
    model = csme.poisson(
        "count ~ mis(a, validation=a_true)", data, correction=csme.Calibration(method)
    )
    slope = model.fit().slope()
    assert z_scores(slope.estimate, slope.se, 0.7 * np.exp(0.7**2 * 1.53 / 2)) < 3


def reports(n, seed=0):
    """The truth goes with the root of the report, and y with the truth alone."""
    rng = np.random.default_rng(seed)
    report = rng.gamma(1.5, 1, n)
    x = rng.normal(2 * np.sqrt(report), 0.4)
    data = pd.DataFrame({"report": report, "true": x, "y": rng.normal(0.5 * x)})
    return data.assign(marker=rng.normal(x, 0.3))


CURVED = csme.Calibration("two_stage", covariates=["np.sqrt(report)"])


@pytest.mark.parametrize("keyword, reference", [("validation", "true"), ("biomarker", "marker")])
def test_a_curved_calibration_is_two_regressions(keyword, reference):
    main, study = reports(3000)[["report", "y"]], reports(400, seed=1).drop(columns="y")
    formula = f"y ~ mis(report, {keyword}={reference})"
    result = csme.ols(formula, main, validation_data=study, correction=CURVED).fit()
    calibrated = smf.ols(f"{reference} ~ report + np.sqrt(report)", study).fit().predict(main)
    by_hand = smf.ols("y ~ calibrated", main.assign(calibrated=calibrated)).fit()
    np.testing.assert_allclose(result.params, by_hand.params, atol=1e-9)
    assert z_scores(result.params, result.bse, [0, 0.5]).max() < 3
    resampled = result.with_cov("bootstrap", {"reps": 200, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.15)
    np.testing.assert_allclose(result.with_cov("fieller").conf_int(), result.conf_int(), atol=0.01)
    assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC0"), result)


@pytest.mark.parametrize("size", ["var=0.1", "replicates=[marker]", "instrument=marker"])
def test_only_a_reference_shows_the_curve_of_a_calibration(size):
    with pytest.raises(CsmeError, match="cannot be among them"):
        csme.ols(f"y ~ mis(report, {size})", reports(300), correction=CURVED).fit()

"""`missing_model=`, for outcomes that were lost."""

import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from causaldata import nhefs
from scipy.special import expit
from support import RATES, assert_recovers, assert_same_fit, labelled, saved, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning


def with_loss(data):
    y = data.noise + data.t + data.c_all + data.t * data.c_all + data.x_all
    kept = data.chance < expit(1.5 - 0.8 * data.c_all - 0.5 * data.t - 0.5 * data.x_all)
    return data.assign(y=y.where(kept), kept=1 * kept)


SMALL, LARGE = with_loss(labelled(800)), with_loss(labelled(60_000, seed=3))


def test_nhefs_gives_hernan_and_robins_section_12_6():
    terms = (
        "C(sex) + C(race) + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
        " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
    )
    data = nhefs.load_pandas().data
    for treatment in ("qsmk", "mis(qsmk, sensitivity=1, specificity=1)"):
        model = csme.ipw(
            f"wt82_71 ~ {treatment}", data, f"qsmk ~ {terms}", missing_model=f"qsmk + {terms}"
        )
        result = model.fit()
        assert result.params.iloc[1] == pytest.approx(3.4965, abs=5e-5)
    assert result.nobs == 1629 and np.isnan(model.endog).sum() == 63
    assert "63 of the rows lack the outcome" in str(result)


def test_it_is_the_weighted_fit_with_the_weights_stacked():
    result = csme.ols("y ~ t", SMALL, missing_model="t + c_all + x_all").fit()
    loss = smf.logit("kept ~ t + c_all + x_all", SMALL).fit(disp=0)
    weights = SMALL.kept / loss.predict()
    wls = smf.wls("y ~ t", SMALL, weights=weights).fit()
    np.testing.assert_allclose(result.params, wls.params, rtol=1e-7)
    design, scores = result.model.exog, loss.model.score_obs(loss.params)
    psi = design * (weights * np.nan_to_num(SMALL.y - design @ wls.params)).to_numpy()[:, None]
    through = (
        -(psi * (1 - loss.predict())[:, None]).T @ loss.model.exog @ loss.cov_params().to_numpy()
    )
    influence = (psi + scores @ through.T) @ wls.normalized_cov_params.to_numpy()
    np.testing.assert_allclose(result.bse, np.linalg.norm(influence, axis=0), rtol=1e-6)


@pytest.mark.parametrize("estimator", ["gformula", "ipw", "augmented", "doubly_robust"])
def test_loss_that_depends_on_mismeasured_variables(estimator):
    terms = f"mis(c, var=0.25) + mis(x, {RATES}) + l"
    full, propensity, options = (
        f"y ~ t * c + {terms}",
        f"t ~ {terms}",
        {"missing_model": "t + c + x"},
    )
    result = {
        "gformula": lambda: csme.gformula(full, LARGE, treatment="t", **options),
        "ipw": lambda: csme.ipw("y ~ t", LARGE, propensity, **options),
        "augmented": lambda: csme.ipw("y ~ t", LARGE, propensity, outcome="y ~ t + l", **options),
        "doubly_robust": lambda: csme.doubly_robust("y ~ t + c", LARGE, propensity, **options),
    }[estimator]().fit()
    curve, (c, x) = result.dose_response(), LARGE[["c_all", "x_all"]].mean()
    assert z_scores(curve.mean, curve.mean_se, [c + x, 1 + 2 * c + x]).max() < 3.3


def test_the_lost_rows_stay_in_the_error_and_in_the_means():
    result = csme.gformula(
        "y ~ t * mis(c, replicates=[c2]) + x_all",
        SMALL,
        treatment="t",
        missing_model="t + c + x_all",
    ).fit()
    assert result.error_cov.iloc[0, 0] == pytest.approx(((SMALL.c - SMALL.c2) ** 2).mean() / 2)
    everyone = result.predict(SMALL.assign(t=1, c=(SMALL.c + SMALL.c2) / 2)).mean()
    assert result.dose_response({"t": 1}).mean[0] == pytest.approx(everyone)
    assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC0"), result)


def test_a_transformed_outcome_learns_from_the_rows_that_have_it():
    data = SMALL.assign(z=SMALL.y - SMALL.y.mean(), high=(SMALL.y > 1).where(SMALL.kept == 1))
    for written, column in (("center(y)", "z"), ("I(y > 1)", "high")):
        fits = [
            csme.ols(f"{y} ~ t", data, missing_model="t + c_all + x_all").fit()
            for y in (written, column)
        ]
        assert_same_fit(*fits)


def test_a_group_that_nobody_left_and_a_study_that_nobody_left():
    data = SMALL.assign(y=SMALL.y.where(SMALL.t == 1, SMALL.noise))
    result = csme.ols("y ~ t", data, missing_model="t").fit()
    assert_same_fit(result, csme.ols("y ~ t", data).fit(), 1e-6)
    assert "does nothing" in " ".join(
        str(csme.ols("noise ~ t", data, missing_model="t").fit()).split()
    )


def test_weights_that_rest_on_few_rows():
    data = SMALL.assign(y=SMALL.noise.where(SMALL.chance < np.where(SMALL.t, 0.01, 0.95)))
    with pytest.warns(CsmeWarning, match="A few outcomes stand for the lost"):
        csme.ols("y ~ l", data, missing_model="t + l").fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t", {"missing_model": "kept ~ t"}, "no left side"),
        ("y ~ t", {"missing_model": ["t"]}, "takes the terms"),
        ("y ~ t", {"missing_model": "t + y"}, "y cannot be one"),
        ("y ~ t", {"missing_model": "kept"}, "no row has the outcome"),
        ("y ~ t", {"missing_model": "t", "absorb": "h"}, "absorb= does not go"),
        ("mis(y, var=1) ~ t", {"missing_model": "t"}, "mis.. on the outcome"),
        ("y ~ t", {"missing_model": "np.log(mis(c, var=0.1) + 9)"}, "must be linear"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols(formula, SMALL, **options).fit()


def test_lost_rows_that_lack_another_value_are_told():
    data = SMALL.assign(years=SMALL.kept.where(SMALL.kept == 1))
    with pytest.warns(CsmeWarning, match="lack the outcome also lack offset, so they were dropped"):
        csme.ols("y ~ t", data, offset="years", missing_model="t + l").fit()


def test_replicates_that_are_taken_at_follow_up():
    data = LARGE.assign(c2=LARGE.c2.where(LARGE.kept == 1))
    result = csme.ols("y ~ 1", data, missing_model="t + mis(c, replicates=[c2]) + x_all").fit()
    truth = (data.noise + data.t + data.c_all * (1 + data.t) + data.x_all).mean()
    assert_recovers(result, [truth])
    assert "fitted by a corrected score" in " ".join(str(result).split())

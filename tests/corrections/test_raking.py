"""Raking for validated labels, outcomes and confounders, which assumes nothing of their errors."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import (
    MATRIX,
    assert_recovers,
    assert_same_fit,
    family,
    ignoring_warnings,
    label,
    labelled,
    public,
    z_scores,
)

import csme
from csme.exceptions import CsmeWarning

SMALL, LARGE = labelled(1000), labelled(30_000, share=0.2, seed=1)
TRUTH = [-0.5, 0.8, 0.5]
RECALLED = "d_all ~ C(mis(recalled, validation=x_true)) + l"


def test_herpes_gives_maximum_likelihood():
    formula = "cancer ~ C(mis(hsv_blot, validation=hsv_gold))"
    result = csme.logit(formula, public("hsv.csv"), freq_weights="n").fit()
    assert result.params.iloc[1] == pytest.approx(0.6081, abs=5e-5)
    assert result.bse.iloc[1] == pytest.approx(0.350, abs=5e-4)
    assert result.naive.params.iloc[1] == pytest.approx(0.453, abs=5e-4)
    assert "validation, n=115" in str(result)


def test_wilms_histology_as_the_outcome():
    data = public("nwtco.csv").assign(true=lambda d: d.uh_central.where(d.subcohort == 1))
    formula = "mis(uh_local, validation=true) ~ stage34 + age_months"
    result = csme.logit(formula, data).fit()
    assert result.params["stage34"] == pytest.approx(0.534, abs=0.203 / 10)
    assert 0.9 * 0.203 < result.bse["stage34"] < 1.03 * 0.203
    with pytest.warns(CsmeWarning, match="differential.*depends on stage34"):
        csme.logit(formula, data, correction="corrected").fit()


def test_differential_labels():
    result = csme.logit(RECALLED, LARGE).fit()
    assert_recovers(result, TRUTH)
    alone = smf.logit("d_all ~ x_true + l", LARGE).fit(disp=0)
    assert (result.bse.to_numpy() < 0.85 * alone.bse.to_numpy()).all()


def test_the_summary_shows_the_validated_rows_rates():
    right = (SMALL.recalled == SMALL.x_true).groupby(SMALL.x_true).mean()
    text = " ".join(str(csme.logit(RECALLED, SMALL).fit()).split())
    assert f"recalled validation, n=300 {right[1]:.3f} {right[0]:.3f}" in text


def test_with_every_row_validated_it_is_the_fit_on_the_truth():
    formula = "mis(d, validation=d_all) ~ mis(g, validation=g_all) + mis(c, validation=c_all)"
    truth = smf.logit("d_all ~ g_all + c_all", SMALL).fit(disp=0, cov_type="HC0")
    assert_same_fit(csme.logit(formula, SMALL).fit(), truth, 1e-6)


def test_errors_in_two_labels_that_go_together():
    wrong = LARGE.chance < 0.15
    data = LARGE.assign(x=LARGE.x_all ^ wrong, d=LARGE.d_all ^ wrong)
    formula = "mis(d, validation=d_true) ~ C(mis(x, validation=x_true)) + l"
    assert_recovers(csme.logit(formula, data).fit(), TRUTH)
    with pytest.warns(CsmeWarning, match="differential"):
        csme.logit(formula, data, correction="corrected").fit()


@pytest.mark.parametrize("other", ["var=0.25", "replicates=[c2]", "validation=c_true"])
def test_beside_known_rates_and_a_continuous_error(other):
    eta = -0.5 + 0.8 * LARGE.x_all + 0.6 * LARGE.c_all - 0.5 * (LARGE.g_all == "c")
    data = LARGE.assign(y=1 * (LARGE.chance < expit(eta)))
    formula = f"y ~ C(mis(x, validation=x_true)) + mis(c, {other}) + mis(g, matrix=m)"
    result = csme.logit(formula, data, eval_env={"m": MATRIX}).fit()
    assert_recovers(result, [-0.5, 0.8, 0.6, 0, -0.5])


@pytest.mark.parametrize("kind", [("Binomial", "Probit"), ("Poisson", "Log"), ("Gamma", "Log")])
def test_a_model_made_score_as_the_outcome(kind):
    rng, mean = np.random.default_rng(0), family(*kind).link.inverse(0.2 + 0.5 * LARGE.l)
    draw = {"Binomial": lambda: rng.binomial(1, mean), "Poisson": lambda: rng.poisson(mean)}
    y = draw.get(kind[0], lambda: rng.gamma(3, mean / 3))()
    score = expit(2 * y - 1 - LARGE.l + LARGE.noise / 2)
    data = LARGE.assign(score=score, true=np.where(LARGE.index < 6000, y, np.nan))
    result = csme.glm("mis(score, validation=true) ~ l", data, family(*kind)).fit()
    assert_recovers(result, [0.2, 0.5])
    alone = smf.glm("true ~ l", data, family=family(*kind)).fit(cov_type="HC0")
    assert result.bse["l"] < 0.8 * alone.bse["l"]


def test_true_outcomes_outside_the_familys_range():
    with pytest.raises(csme.exceptions.InputError, match="true values of chance must be"):
        csme.logit("mis(chance, validation=c_true) ~ l", SMALL)


def test_a_subset_chosen_by_its_labels():
    chance = np.where(LARGE.x, 0.4, 0.05)
    data = LARGE.assign(true=LARGE.x_all.where(LARGE.chance < chance), w=1 / chance)
    formula = "d_all ~ C(mis(x, validation=true)) + l"
    for correction in ("auto", "corrected"):
        result = csme.logit(formula, data, validation_weights="w", correction=correction).fit()
        assert_recovers(result, TRUTH)
    with pytest.raises(csme.exceptions.ErrorTooLargeError, match=r"no random subset.*their labels"):
        csme.logit(formula, data, correction="corrected").fit()
    with ignoring_warnings():
        unweighted = csme.logit(formula, data).fit()
    rates = unweighted.nuisance.loc["misclassification of x"]
    assert z_scores(rates["estimate"], rates["se"], [0.85, 0.9]).max() < 3
    assert "reweighted to all rows" in " ".join(str(unweighted).split())


def test_a_prediction_that_separates_and_a_subset_with_few_mistakes():
    data = SMALL.assign(x=label(np.random.default_rng(0), SMALL.x_all, 0.98, 1))
    with pytest.warns(CsmeWarning, match="have [1-4] wrong labels of x"):
        result = csme.logit("d_all ~ C(mis(x, validation=x_true)) + l", data).fit()
    assert_recovers(result, TRUTH, naive_misses=False)


@pytest.mark.parametrize("estimator", ["gformula", "ipw", "augmented", "doubly_robust"])
def test_validated_confounders(estimator):
    """Both labels and measurements are differential, by the treatment."""
    x, c, rng = LARGE.x_all, LARGE.c_all, np.random.default_rng(9)
    t = rng.binomial(1, expit(x + 0.5 * c - 0.5))
    data = LARGE.assign(t=t, y=LARGE.noise + t + 2 * x + c + t * x, c=0.8 * LARGE.c - 0.3 * t)
    data["x"] = label(rng, x, np.where(t, 0.7, 0.9))
    terms = "C(mis(x, validation=x_true)) + mis(c, validation=c_true)"
    full, propensity = f"y ~ t * C(x) + {terms}", f"t ~ {terms}"
    result = {
        "gformula": lambda: csme.gformula(full, data, treatment="t"),
        "ipw": lambda: csme.ipw("y ~ t", data, propensity),
        "augmented": lambda: csme.ipw("y ~ t", data, propensity, outcome=full),
        "doubly_robust": lambda: csme.doubly_robust(full, data, propensity),
    }[estimator]().fit()
    curve, truth = result.dose_response(), [(2 * x + c).mean(), (1 + 3 * x + c).mean()]
    assert z_scores(curve.mean, curve.mean_se, truth).max() < 3
    effect, slope = result.contrast({"t": 1}, {"t": 0}), result.slope()
    np.testing.assert_allclose([slope.estimate, slope.se], [effect.estimate, effect.se], rtol=1e-5)
    assert abs(result.naive.slope().estimate - effect.estimate) > 5 * effect.se


def test_the_bootstrap_agrees_with_the_sandwich():
    result = csme.gformula(f"{RECALLED} + t", SMALL, family("Binomial"), treatment="t").fit()
    resampled = result.with_cov("bootstrap", {"reps": 150, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.2)
    np.testing.assert_allclose(
        resampled.dose_response().mean_se, result.dose_response().mean_se, rtol=0.2
    )


def test_the_default_for_a_validated_outcome_beside_a_product_with_a_classical_error():
    y = LARGE.noise + LARGE.c_all * (1 + 0.5 * LARGE.t)
    data = LARGE.assign(y=0.8 * y + LARGE.chance, true=y.where(LARGE.index < 6000))
    result = csme.ols("mis(y, validation=true) ~ t * mis(c, var=0.25)", data).fit()
    assert_recovers(result, [0, 0, 1, 0.5])


def test_a_rare_true_level_is_told():
    rare = 1 * (SMALL.chance < 0.04)
    data = SMALL.assign(x=label(np.random.default_rng(3), rare), true=rare.where(SMALL.index < 300))
    with pytest.warns(CsmeWarning, match="validated rows have the true level 1 of x"):
        csme.ols("noise ~ C(mis(x, validation=true))", data).fit()

"""Mismeasured confounders and misclassified treatments, in every causal estimator."""

import numpy as np
import pytest
from scipy.special import expit
from support import MATRIX, RATES, family, label, labelled, unchecked, z_scores

import csme
from csme.exceptions import CsmeWarning

DATA, SMALL = labelled(60_000, seed=2), labelled(600)
C, X, L = DATA.c_all, DATA.x_all, DATA.l
NOISY, WRONG = "mis(c, var=0.25)", f"mis(x, {RATES})"
ESTIMATORS = pytest.mark.parametrize("estimator", ["gformula", "ipw", "augmented", "doubly_robust"])


def fit(estimator, data, structural, outcome, propensity, treatment, **options):
    if estimator == "gformula":
        return csme.gformula(outcome, data, treatment=treatment, **options).fit()
    if estimator == "doubly_robust":
        return csme.doubly_robust(outcome, data, propensity, treatment=treatment, **options).fit()
    augmenting = outcome if estimator == "augmented" else None
    return csme.ipw(structural, data, propensity, outcome=augmenting, **options).fit()


def assert_means(result, at, truth, naive_misses=True):
    curve, naive = result.dose_response(at), result.naive.dose_response(at)
    assert z_scores(curve.mean, curve.mean_se, truth).max() < 3.3, (curve.mean, truth)
    assert not naive_misses or z_scores(naive.mean, naive.mean_se, truth).max() > 4.5


@ESTIMATORS
def test_a_binary_treatment(estimator):
    data = DATA.assign(y=DATA.noise + DATA.t + C + 0.5 * DATA.t * C + L)
    result = fit(estimator, data, "y ~ t", f"y ~ t * {NOISY} + l", f"t ~ {NOISY} + l", "t")
    assert_means(result, {"t": [0, 1]}, [(C + L).mean(), (1 + 1.5 * C + L).mean()])


@ESTIMATORS
def test_a_categorical_treatment(estimator):
    data = DATA.assign(y=DATA.noise + (DATA.h == "b") + C)
    result = fit(estimator, data, "y ~ h", f"y ~ h + {NOISY}", f"h ~ {NOISY}", "h")
    assert_means(result, {"h": list("abc")}, C.mean() + np.array([0, 1, 0]))


@ESTIMATORS
def test_a_mismeasured_continuous_treatment(estimator):
    data, dose = DATA.assign(y=DATA.noise + DATA.a_all + C + L), "mis(a, var=0.09)"
    result = fit(
        estimator, data, f"y ~ {dose}", f"y ~ {dose} + {NOISY} + l", f"a ~ {NOISY} + l", "a"
    )
    assert_means(result, {"a": [-1, 2]}, (C + L).mean() + np.array([-1, 2]))


@ESTIMATORS
def test_a_misclassified_treatment_with_a_noisy_confounder(estimator):
    data = DATA.assign(y=DATA.noise + X + C + L + 0.5 * X * L)
    result = fit(
        estimator, data, f"y ~ {WRONG}", f"y ~ {WRONG} * l + {NOISY}", f"x ~ {NOISY} + l", "x"
    )
    assert_means(result, {"x": [0, 1]}, [(C + L).mean(), (1 + C + 1.5 * L).mean()])
    np.testing.assert_allclose(result.slope().estimate, np.diff(result.dose_response().mean))


@ESTIMATORS
@pytest.mark.parametrize("continuous", [False, True])
def test_misclassified_confounders_and_outcome(estimator, continuous):
    rng, data = np.random.default_rng(0), DATA[:15_000]
    x, level = data.x_all, data.g_all == "c"
    t = rng.normal(0.4 * x - 0.3 * level) if continuous else rng.binomial(1, expit(1.5 * x - level))
    risk = 0.55 + 0.3 * x - 0.15 * level
    data = data.assign(t=t, y=label(rng, data.chance < risk + 0.03 * t))
    left, terms = f"mis(y, {RATES})", f"{WRONG} + mis(g, matrix=m)"
    models = f"{left} ~ t", f"{left} ~ t + {terms}", f"t ~ {terms}"
    result = fit(estimator, data, *models, "t", eval_env={"m": MATRIX})
    assert_means(result, {"t": [0, 1]}, risk.mean() + np.array([0, 0.03]))


@pytest.mark.parametrize("estimator", ["augmented", "doubly_robust"])
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
@pytest.mark.parametrize("link", ["Identity", "Log"])
def test_either_model_may_be_wrong(estimator, wrong, link):
    if link == "Identity":
        base = C + 0.3 * C**2 + L
        y, kind, truth = DATA.noise + DATA.t + base, None, base.mean() + np.array([0, 1])
    else:
        base = np.exp(0.6 * C - 0.1 * C**2 + 0.5 * L)
        y = np.random.default_rng(0).poisson(base * (1 + DATA.t))
        kind, truth = family("Poisson"), base.mean() * np.array([1, 2])
    outcome = f"y ~ t + {NOISY}" + ("" if wrong == "outcome" else " + I(c**2) + l")
    propensity = "t ~ l" if wrong == "propensity" else "t ~ c + l"
    result = fit(estimator, DATA.assign(y=y), "y ~ t", outcome, propensity, "t", family=kind)
    assert_means(result, {"t": [0, 1]}, truth)


@pytest.mark.parametrize("correction", ["auto", "corrected"])
def test_the_logit_g_formula(correction):
    def risk(t):
        return expit(-1 + 0.5 * t + 1.2 * C + 0.3 * t * C)

    data = DATA.assign(y=1 * (DATA.chance < risk(DATA.t)))
    result = csme.gformula(f"y ~ t * {NOISY}", data, family("Binomial"), "t", correction=correction)
    assert_means(result.fit(), {"t": [0, 1]}, [risk(0).mean(), risk(1).mean()])


def test_the_logit_g_formula_warns_where_its_rule_fails():
    data = DATA.assign(y=1 * (DATA.chance < expit(3 * C + DATA.t)), c=C + 0.8 * DATA.noise)
    result = csme.gformula("y ~ t + mis(c, sd=0.8)", data, family("Binomial"), "t").fit()
    with pytest.warns(CsmeWarning, match="too large for these means"):
        result.dose_response()


def test_a_discrete_treatment_that_depends_on_a_mismeasured_one():
    t = np.random.default_rng(0).binomial(1, expit(0.7 * DATA.a_all))
    data = DATA.assign(t=t, y=DATA.noise + t + DATA.a_all + C)
    result = csme.ipw("y ~ mis(a, var=0.09) + t", data, ["a ~ c_all + l", "t ~ a"]).fit()
    assert_means(result, {"a": [0, 2], "t": [1, 0]}, C.mean() + np.array([1, 2]))


def test_the_balance_is_that_of_the_true_confounders():
    t = np.random.default_rng(0).binomial(1, expit(X + 0.7 * C))
    data = DATA.assign(t=t)
    result = csme.ipw("noise ~ t", data, f"t ~ {NOISY} + {WRONG}").fit()
    frame = result.diagnostics().summary_frame()
    np.testing.assert_allclose(frame["before"], np.corrcoef([t, C, X])[0, 1:], atol=0.01)
    assert (abs(frame["after"]) < 0.015).all()
    weights = result.naive.diagnostics().weights
    assert np.cov(t, C, aweights=weights)[0, 1] > 0.02


def test_a_propensity_that_is_curved_in_the_true_confounder_is_told():
    t = np.random.default_rng(0).binomial(1, expit(0.4 * C**2 - 0.3))
    with pytest.warns(CsmeWarning, match="still related to the covariates"):
        csme.ipw("y ~ t", DATA.assign(t=t, y=DATA.noise + C**2), f"t ~ {NOISY}").fit()


@pytest.mark.parametrize(
    ("outcome", "kind"),
    [
        ("noise ~ t * mis(c, replicates=[c2]) + I(c**3)", ("Gaussian",)),
        ("d ~ t * mis(c, replicates=[c2]) + I(t * c**2 / 9)", ("Poisson",)),
        ("d ~ t * mis(c, reliability=0.8) + t * C(mis(x, validation=x_true))", ("Binomial",)),
    ],
)
def test_the_errors_of_the_means_are_the_infinitesimal_jackknife(outcome, kind):
    """The derivative of the estimate in a row's weight is that row's influence."""
    data = SMALL[:150].assign(x_true=SMALL.x_all.where(SMALL.index < 90))
    groups = data.index % 5

    def curve(weights):
        options = {"sampling_weights": weights, "correction": "corrected"}
        with unchecked():
            result = csme.gformula(outcome, data, family(*kind), "t", **options)
            return result.fit(
                "cluster", {"groups": groups, "use_correction": False}
            ).dose_response()

    steps = [1e-5 * (groups == k) for k in range(5)]
    slopes = np.array([(curve(1 + h).mean - curve(1 - h).mean) / 2e-5 for h in steps])
    np.testing.assert_allclose(
        curve(np.ones(150)).mean_se, np.linalg.norm(slopes, axis=0), rtol=1e-4
    )


@pytest.mark.parametrize("estimator", ["ipw", "augmented", "doubly_robust"])
def test_a_confounder_that_is_measured_twice_in_one_arm(estimator):
    data = DATA.assign(y=DATA.noise + DATA.t + 2 * C, c2=DATA.c2.where(DATA.t == 1))
    result = fit(estimator, data, "y ~ t", "y ~ t", "t ~ mis(c, replicates=[c2]) + l", "t")
    assert_means(result, {"t": [0, 1]}, 2 * C.mean() + np.array([0, 1]))


def test_a_confounder_that_is_validated_more_in_one_arm():
    chance = np.where(DATA.t, 0.3, 0.1)
    data = DATA.assign(y=DATA.noise + DATA.t + C, true=C.where(DATA.chance < chance))
    propensity = "t ~ mis(c, validation=true) + l"
    with pytest.warns(CsmeWarning, match="no random subset"):
        csme.ipw("y ~ t", data, propensity).fit()
    result = csme.ipw("y ~ t", data, propensity, validation_weights=1 / chance).fit()
    assert_means(result, {"t": [0, 1]}, C.mean() + np.array([0, 1]))

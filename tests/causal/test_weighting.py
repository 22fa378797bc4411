"""Propensity weighting, against statsmodels by hand and against known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import expit
from support import (
    assert_recovers,
    assert_same_fit,
    family,
    ignoring_warnings,
    mixed,
    z_scores,
)

import csme

Z, Z_WEIGHTS = hermegauss(40)
Z_WEIGHTS = Z_WEIGHTS / Z_WEIGHTS.sum()


def normal_weights(data, formula):
    def density(formula):
        residuals = smf.wls(formula, data, weights=data.w).fit().resid
        return stats.norm.pdf(residuals, 0, np.average(residuals**2, weights=data.w) ** 0.5)

    return density(formula.split("~")[0] + "~ 1") / density(formula)


@pytest.mark.parametrize("correction", ["auto", "conditional", "calibration", "naive"])
@pytest.mark.parametrize(("outcome", "name"), [("y", "Gaussian"), ("event", "Binomial")])
def test_zero_error_equals_weighting_and_standardising_by_hand(correction, outcome, name):
    data = mixed(800).assign(event=lambda d: d.event * 1)
    risk = smf.glm("t ~ l", data, family=family("Binomial"), var_weights=data.w).fit().predict()
    share = np.average(data.t, weights=data.w)
    weights = np.where(data.t, share / risk, (1 - share) / (1 - risk)) * normal_weights(
        data, "a ~ t + l"
    )
    options = {"family": family(name), "correction": correction, "sampling_weights": "w"}
    propensity, at = ["t ~ l", "a ~ t + l"], {"a": [0, 1], "t": [1, 0]}
    with ignoring_warnings():
        fits = [
            (
                "a + t",
                weights,
                csme.ipw(f"{outcome} ~ mis(a, var=0) + t", data, propensity, **options),
            ),
            (
                "a * l + t",
                1,
                csme.gformula(
                    f"{outcome} ~ mis(a, var=0) * l + t", data, treatment=["a", "t"], **options
                ),
            ),
            (
                "a * l + t",
                weights,
                csme.doubly_robust(
                    f"{outcome} ~ mis(a, var=0) * l + t", data, propensity, **options
                ),
            ),
        ]
        for terms, by_hand, model in fits:
            theirs = smf.glm(
                f"{outcome} ~ {terms}", data, family=family(name), var_weights=data.w * by_hand
            ).fit(tol=1e-13)
            ours = model.fit()
            names = [name.replace("mis(a)", "a") for name in ours.params.index]
            np.testing.assert_allclose(ours.params, theirs.params[names], rtol=1e-8)
            doses = pd.DataFrame(at).to_dict("records")
            means = [
                np.average(theirs.predict(data.assign(**dose)), weights=data.w) for dose in doses
            ]
            np.testing.assert_allclose(ours.dose_response(at).mean, means, rtol=1e-8)


def test_weights_of_a_categorical_treatment_and_of_a_known_density():
    data = mixed(800).assign(w=1.0, code=lambda d: pd.factorize(d.g, sort=True)[0])
    fitted = smf.mnlogit("code ~ l", data).fit(disp=0).predict()[np.arange(800), data.code]
    result = csme.ipw("y ~ g", data, "g ~ l").fit()
    np.testing.assert_allclose(
        result.diagnostics().weights, data.g.map(data.g.value_counts() / 800) / fitted
    )
    known = csme.KnownNormal({"a": 0.5 * data.l + 0.3 * data.t}, 0.74)
    by_hand = stats.norm.pdf(data.a, data.a.mean(), data.a.std(ddof=0)) / stats.norm.pdf(
        data.a, known.mean["a"], 0.74**0.5
    )
    np.testing.assert_allclose(csme.ipw("y ~ a", data, known).fit().diagnostics().weights, by_hand)


def test_change_of_data_equals_the_corrected_weighted_score(data):
    """Richardson et al.'s equations, with the weights at complex exposures, vanish at the fit."""
    result = csme.ipw("count ~ mis(a, var=0.1) + I(a**2)", data, "a ~ l", family("Poisson")).fit()
    first = smf.ols("a ~ l", data).fit()
    a = data.a.to_numpy() + 1j * 0.1**0.5 * Z[:, None]

    def density(mean, variance):
        return np.exp(-((a - mean) ** 2) / (2 * variance)) / np.sqrt(variance)

    weights = density(data.a.mean(), data.a.var(ddof=0) - 0.1) / density(
        first.predict(), first.resid.var(ddof=0) - 0.1
    )
    x = np.array([a**0, a, a**2])
    residual = data["count"].to_numpy() - np.exp(np.tensordot(result.params.to_numpy(), x, 1))
    np.testing.assert_allclose(
        (Z_WEIGHTS @ (weights * residual * x)).real.mean(axis=1), 0, atol=1e-11
    )


@pytest.mark.parametrize(
    ("second", "propensity", "correction"),
    [
        ("mis(b, var=0.1)", ["t ~ l", "a ~ t + l", "b ~ a + l"], "corrected"),
        ("mis(b, var=0.1)", ["t ~ l", "a + b ~ t + l"], "conditional"),
        ("exact", ["t ~ l", "a + exact ~ t + l"], "corrected"),
        ("exact", ["t ~ l", "a ~ t + l", "exact ~ a + l"], "conditional"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too strong for weighting")
def test_any_mix_of_treatments(second, propensity, correction):
    formula = f"y ~ mis(a, var=0.1) + t + {second} + g"
    model = csme.ipw(formula, mixed(60_000), ["g ~ l", *propensity], correction=correction)
    assert_recovers(model.fit(), [1, 1, 0.5, -0.5, 0.4, 0])


def test_known_propensity_and_an_unconfounded_treatment():
    rng, n = np.random.default_rng(1), 50_000
    l = rng.uniform(-1, 1, n)
    a, b = rng.normal(0.6 * l, 0.8), rng.exponential(size=n)
    cov = pd.DataFrame([[0.2, 0.1], [0.1, 0.2]], index=["a", "b"], columns=["a", "b"])
    data = pd.DataFrame(np.c_[a, b] + rng.multivariate_normal([0, 0], cov, n), columns=["a", "b"])
    data = data.assign(y=rng.normal(a - 0.3 * a**2 + b + l), m=0.6 * l)
    known = csme.KnownNormal({"a": "m"}, 0.64)
    result = csme.ipw("y ~ mis(a) + I(a**2) + mis(b)", data, known, error_cov=cov).fit()
    assert_recovers(result, [0, 1, -0.3, 1])
    slopes = result.slope()
    assert z_scores(slopes.estimate, slopes.se, [1, 1]).max() < 3


def marginally_logistic(n):
    """logit E Y(a) = -0.5 + 0.8 a, and l moves the risk about that without changing its mean."""
    rng = np.random.default_rng(3)
    l = rng.choice([-1, 1], n)
    a = rng.normal(0.3 * l, 0.8)
    risk = expit(-0.5 + 0.8 * a)
    y = rng.binomial(1, risk + 0.8 * l * risk * (1 - risk))
    return pd.DataFrame({"y": y, "a": a + rng.normal(0, 0.4, n), "l": l})


@pytest.mark.parametrize(
    "options", [{}, {"correction": "corrected"}, {"outcome": "y ~ mis(a) * l"}]
)
def test_logistic_structural_model(options):
    data = marginally_logistic(150_000)
    assert_recovers(
        csme.ipw("y ~ mis(a, var=0.16)", data, "a ~ l", family("Binomial"), **options).fit(),
        [-0.5, 0.8],
    )


@pytest.mark.parametrize(
    ("estimator", "link"),
    [("gformula", "Logit"), ("doubly_robust", "Logit"), ("doubly_robust", "Log"), ("ipw", "Log")],
)
def test_case_cohort_recovers_the_cohorts_curve(estimator, link):
    rng, n = np.random.default_rng(4), 300_000
    l = rng.uniform(-1, 1, n)
    a = rng.normal(0.4 * l, 0.7)
    mean = expit if link == "Logit" else np.exp
    y = rng.random(n) < mean(-3.5 + 0.5 * a + 0.8 * l)
    sampled = y | (rng.random(n) < 0.1)
    measured = np.where(sampled, a + rng.normal(0, 0.4, n), np.nan)
    data = pd.DataFrame({"y": y, "a": measured, "l": l, "w": np.where(y, 1, 10 * sampled)})
    options = {"family": family("Binomial", link), "sampling_weights": "w", "missing": "raise"}
    options |= {} if estimator == "gformula" else {"propensity": "a ~ l"}
    with ignoring_warnings():
        result = getattr(csme, estimator)(
            "y ~ mis(a, var=0.16)" + " + l" * (estimator != "ipw"), data, **options
        ).fit()
    doses = np.array([-1, 0, 1])
    truth = mean(-3.5 + 0.5 * doses[:, None] + 0.8 * l).mean(axis=1)
    curve, naive = (r.dose_response({"a": doses}) for r in (result, result.naive))
    assert (
        z_scores(curve.mean, curve.mean_se, truth).max()
        < 3
        < z_scores(naive.mean, naive.mean_se, truth).max()
    )


def test_rows_of_weight_zero_may_be_incomplete():
    data = mixed(600)
    holed = data.assign(w=data.w * (data.index % 3 > 0), a=data.a.where(data.index % 3 > 0))
    first, second = (
        csme.doubly_robust(
            "y ~ mis(a, var=0.1) + l", d, "a ~ l", sampling_weights="w", missing="raise"
        ).fit()
        for d in (holed, data[data.index % 3 > 0])
    )
    assert_same_fit(first, second)


@pytest.mark.parametrize("estimator", ["gformula", "ipw", "augmented", "doubly_robust"])
def test_with_trials_every_estimator_gives_the_risk_per_trial(estimator):
    rng, n = np.random.default_rng(7), 20_000
    l = rng.choice([-1, 1], n)
    a, trials = rng.normal(0.3 * l), np.where(l > 0, 9, 1)
    s = rng.binomial(trials, 0.4 + 0.03 * a + 0.2 * l)
    data = pd.DataFrame({"l": l, "a": rng.normal(a, 0.5), "s": s, "f": trials - s})
    formula, risk = "s + f ~ mis(a, var=0.25)", family("Binomial", "Identity")
    model = {
        "gformula": lambda: csme.gformula(f"{formula} + l", data, risk),
        "ipw": lambda: csme.ipw(formula, data, "a ~ l", risk),
        "augmented": lambda: csme.ipw(formula, data, "a ~ l", risk, "s + f ~ l"),
        "doubly_robust": lambda: csme.doubly_robust(f"{formula} + l", data, "a ~ l", risk),
    }[estimator]()
    curve = model.fit().dose_response({"a": 0})
    assert z_scores(curve.mean, curve.mean_se, 0.9 * 0.6 + 0.1 * 0.2) < 3

"""The likelihood against other programs and known truths, and what it refuses."""

import io

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special
from studies_of_truth import DESCRIPTIONS, NAMES, readings
from support import (
    RATES,
    assert_recovers,
    assert_same_fit,
    cohort,
    family,
    ignoring_warnings,
    labelled,
    public,
    saved,
    told,
    unchecked,
    z_scores,
)

import csme
from csme.exceptions import FitError, OptionError, UnsupportedError

NORMAL = csme.Likelihood(components=1, spread=[])


def framingham():
    data = public("framingham_replicates.csv")
    pressures = {f"w{k}": (data[f"sbp{k + 1}1"] + data[f"sbp{k + 1}2"]) / 2 for k in (1, 2)}
    return data.assign(**{name: np.log(own - 50) for name, own in pressures.items()})


@pytest.mark.parametrize(
    "correction, estimate, se, digits",
    [(NORMAL, 2.0209, 0.469, 4), (csme.Likelihood(2, []), 1.89, 0.448, 2)],
)
def test_the_framingham_men(correction, estimate, se, digits):
    formula = "firstchd ~ mis(w1, replicates=[w2]) + cholest3 + age + smoke"
    result = csme.logit(formula, framingham(), correction=correction).fit()
    assert round(result.params["mis(w1)"], digits) == estimate
    assert round(result.bse["mis(w1)"], 3) == se


def test_fibre_and_heart_disease_as_gllamm_has_it():
    formula = "chd ~ mis(fiber1, replicates=[fiber2], drift=True) + age * bus"
    with ignoring_warnings():
        result = csme.logit(formula, public("fibre.csv"), correction=NORMAL).fit()
    assert result.params["mis(fiber1)"] == pytest.approx(-0.127586, abs=2e-5)
    views, at = result._fit.solution.likelihood, result._fit.stack.at()
    terms = views.model.terms(views.model.take(at.rows), views.values(at))
    assert terms.log_likelihood.sum() == pytest.approx(-1372.35, abs=0.01)


def wilms_by_plain_search(data, terms_of_histology):
    """The same likelihood, written out, with these terms in the logit of the true histology."""
    of_histology = formulaic.model_matrix(terms_of_histology, data).to_numpy()
    exact = np.column_stack([np.ones(len(data)), data.stage34, data.age])

    def minus_log_likelihood(b):
        total = 0.0
        for true in (0, 1):
            relapse = special.expit((2 * data.rel.to_numpy() - 1) * (b[0] * true + exact @ b[1:4]))
            histology = special.expit((2 * true - 1) * (of_histology @ b[4:]))
            total = total + relapse * histology * (data.central.to_numpy() != 1 - true)
        return -np.log(total).sum()

    return optimize.minimize(minus_log_likelihood, np.zeros(4 + of_histology.shape[1])).x[0]


@pytest.mark.parametrize("subset, by_sleev", [("subcohort", 1.8913), ("phase2", 1.8410)])
def test_wilms_tumour_beside_sleev(subset, by_sleev):
    """sleev's model of the true histology has the stage alone, and this one has the age too."""
    data = public("nwtco.csv").assign(age=lambda d: d.age_months / 12)
    data["central"] = data.uh_central.where(data[subset] == 1)
    assert round(wilms_by_plain_search(data, "uh_local * stage34"), 4) == by_sleev
    formula = "rel ~ C(mis(uh_local, validation=central)) + stage34 + age"
    result = csme.logit(formula, data, correction="likelihood").fit()
    expected = wilms_by_plain_search(data, "uh_local * (stage34 + age)")
    assert result.params.iloc[1] == pytest.approx(expected, abs=2e-3)


def with_outcomes(data, eta, seed=5):
    rng = np.random.default_rng(seed)
    event, lost = rng.weibull(1.5, len(data)) * np.exp(-eta / 1.5), rng.uniform(0, 2, len(data))
    return data.assign(
        y=eta + rng.exponential(size=len(data)) - 1,
        case=rng.binomial(1, special.expit(eta)),
        probit=rng.binomial(1, special.ndtr(eta)),
        count=rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(data))),
        time=np.minimum(event, lost),
        died=event < lost,
    )


SMALL = with_outcomes(own := readings(400), 0.5 * own.t - 1.5).assign(
    entry=lambda d: d.time * np.random.default_rng(0).uniform(0, 0.5, 400)
)
MODELS = {
    "y": (csme.ols, smf.ols, {}),
    "case": (csme.logit, smf.logit, {}),
    "probit": (csme.probit, smf.probit, {}),
    "count": (csme.poisson, smf.poisson, {}),
}


@pytest.mark.parametrize("error", ["sd=0", "sd=1e-5", "sd=0, transform='log'"])
@pytest.mark.parametrize("outcome", MODELS)
def test_without_error_it_is_statsmodels(outcome, error):
    model, peer, _ = MODELS[outcome]
    data = SMALL.assign(t=SMALL.t + 2)
    result = model(f"{outcome} ~ np.log(mis(t, {error})) + male", data).fit()
    expected = peer(f"{outcome} ~ np.log(t) + male", data).fit(cov_type="HC0", disp=0)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"ties": "efron", "entry": "entry", "strata": "male"}])
def test_at_a_trace_of_error_it_is_the_partial_likelihood(options):
    data, options = (
        SMALL.assign(time=np.ceil(20 * SMALL.time) / 20),
        options | {"sampling_weights": "w"},
    )
    formula = "time ~ rcs(mis(t, sd=1e-5), [1.5, 2.5, 4]) + age"
    result = csme.phreg(formula, data, "died", **options).fit()
    assert_same_fit(result, result.naive, rtol=1e-4)


@pytest.mark.parametrize("turn, name", [*enumerate(k for k in DESCRIPTIONS if "weighted" not in k)])
def test_each_kind_of_reading_recovers_the_truth(turn, name):
    """The outcome models take turns."""
    term, true, options = DESCRIPTIONS[name]
    data, outcome = (
        readings(600 if name == "episodic" else 1500, seed=3),
        [*MODELS, "time"][turn % 5],
    )
    slope = 0.5 / data[true].std()
    data = with_outcomes(data, slope * (data[true] - data[true].mean()) + 0.3 * data.male)
    model, more = (
        (csme.phreg, {"status": "died"}) if outcome == "time" else (MODELS[outcome][0], {})
    )
    options = options | more | {"correction": "likelihood", "eval_env": NAMES}
    with ignoring_warnings():
        result = model(f"{outcome} ~ {term} + male", data, **options).fit()
    assert z_scores(result.params.iloc[-2:], result.bse.iloc[-2:], [slope, 0.3]).max() < 3.2


def test_two_variables_with_correlated_errors_in_a_product():
    data = cohort(3000, share=0.5)
    data = with_outcomes(data, 0.7 * data.a_all - 0.5 * data.b_all + 0.3 * data.a_all * data.b_all)
    formula = "probit ~ mis(a, replicates=[a2]) * mis(b, replicates=[b2]) + l"
    result = csme.probit(formula, data, correction=NORMAL).fit()
    assert_recovers(result, [0, 0.7, -0.5, 0, 0.3])
    np.testing.assert_allclose(result.error_cov, [[0.5, 0.25], [0.25, 0.5]], atol=0.06)


def test_three_variables_with_a_known_covariance():
    rng, cov = np.random.default_rng(0), 0.2 * np.eye(3) + 0.2
    true = rng.multivariate_normal(np.zeros(3), 0.7 * np.eye(3) + 0.3, 1500)
    data = pd.DataFrame(true + rng.multivariate_normal(np.zeros(3), cov, 1500), columns=[*"abc"])
    data = with_outcomes(data, true @ [1, -0.5, 0])
    known = pd.DataFrame(cov, [*"abc"], [*"abc"])
    result = csme.probit("probit ~ mis(a) + mis(b) + mis(c)", data, error_cov=known).fit()
    assert_recovers(result, [0, 1, -0.5, 0])


@pytest.mark.parametrize("term", [f"mis(x, {RATES})", "C(mis(x, validation=x_true))"])
def test_a_misclassified_variable_beside_a_spline(term):
    data = labelled(4000, share=0.3, seed=1)
    data = with_outcomes(data, data.x_all + 0.5 * data.c_all - 0.5)
    with ignoring_warnings():
        result = csme.logit(
            f"case ~ {term} + rcs(mis(c, var=0.25), 3) + l", data, correction="likelihood"
        ).fit()
    assert z_scores(result.params, result.bse, [-0.5, 1, 0.5, 0, 0]).max() < 3


def test_labels_are_more_precise_than_under_raking():
    data = labelled(4000, share=0.1, seed=1)
    data, formula = with_outcomes(data, data.x_all - 0.5), "case ~ C(mis(x, validation=x_true)) + l"
    likelihood, raked = (
        csme.logit(formula, data, correction=c).fit() for c in ("likelihood", "auto")
    )
    assert likelihood.bse.iloc[1] < 0.8 * raked.bse.iloc[1]


def test_a_misclassified_outcome():
    data = with_outcomes(own := readings(6000), own.t - 3)
    flips = np.random.default_rng(0).random(6000) < np.where(data.probit, 0.15, 0.1)
    formula = "mis(label, sensitivity=0.85, specificity=0.9) ~ mis(a, replicates=[a2])"
    assert_recovers(csme.probit(formula, data.assign(label=data.probit ^ flips)).fit(), [-3, 1])


@pytest.mark.parametrize("size", ["", ", by=case"])
def test_a_design_that_follows_the_outcome_needs_no_weights(size):
    rng = np.random.default_rng(2)
    x = rng.normal(size=5000)
    case = rng.binomial(1, special.expit(x - 1))
    a, a2 = rng.normal(x, 0.9 + 0.3 * case * bool(size), (2, 5000))
    data = {"case": case, "a": a, "a2": np.where(rng.random(5000) < 0.6 - 0.5 * case, a2, np.nan)}
    result = csme.logit(
        f"case ~ mis(a, replicates=[a2]{size})", data, correction="likelihood"
    ).fit()
    assert_recovers(result, [-1, 1])


def test_a_design_that_follows_the_outcome_stays_out_of_the_truths_mean():
    """Here it goes with the readings too, but as little as it might by chance."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    case = rng.binomial(1, special.expit(x))
    is_repeated = rng.random(3000) < 0.6 - 0.55 * case
    a, a2 = rng.normal(x + 0.25 * is_repeated, 0.9, (2, 3000))
    data = {"case": case, "a": a, "a2": np.where(is_repeated, a2, np.nan)}
    result = csme.logit("case ~ mis(a, replicates=[a2])", data, correction=NORMAL).fit()
    assert "number of readings" not in " ".join(str(result).split())
    assert result.params.iloc[1] == pytest.approx(1, abs=0.3)


def test_an_outcome_that_is_all_but_a_step_in_the_truth_has_no_estimate():
    x = (rng := np.random.default_rng(0)).normal(size=1000)
    data = {"case": rng.binomial(1, special.expit(9 * x)), "a": rng.normal(x, 0.8)}
    assert csme.logit("case ~ mis(a, sd=0.7)", data, correction=NORMAL).fit().params.iloc[1] < 6
    for sd in (0.82, 0.9):
        with pytest.raises(FitError, match=r"do not (bound|determine)"):
            csme.logit(f"case ~ mis(a, sd={sd})", data, correction=NORMAL).fit()


def test_the_truths_mean_is_bent_where_the_readings_show_that():
    rng = np.random.default_rng(0)
    l, male = rng.normal(size=5000), rng.binomial(1, 0.5, 5000)
    x = 0.4 * l**2 + 0.7 * l * male + rng.normal(size=5000)
    data = with_outcomes(pd.DataFrame({"l": l, "male": male, "a": rng.normal(x, 0.8)}), 0.6 * x)
    result = csme.probit("probit ~ mis(a, sd=0.8) + l + male", data).fit()
    assert_recovers(result, [0, 0.6, 0, 0])
    assert "l above" in (notes := " ".join(str(result).split())) and "l times male" in notes


@pytest.mark.parametrize("outcome", ["y", "case", "time"])
def test_the_sandwich_is_the_jackknifes(outcome):
    """Each row's influence is the slope of the estimate in its weight, here by groups of rows."""
    data = SMALL.head(300).assign(group=np.arange(300) % 6)
    options = {"status": "died"} if outcome == "time" else {}
    model = csme.phreg if outcome == "time" else MODELS[outcome][0]
    formula = f"{outcome} ~ np.sqrt(mis(e, replicates=[e2], transform='log')) + male"

    def fit(weights, *covariance):
        with unchecked():
            own = model(formula, data, sampling_weights=weights, correction=NORMAL, **options)
            return own.fit(*covariance)

    steps = [0.01 * (data.group == k) for k in range(6)]
    slopes = np.array([(fit(1 + step).params - fit(1 - step).params) / 0.02 for step in steps])
    result = fit(np.ones(300), "cluster", {"groups": "group", "use_correction": False})
    np.testing.assert_allclose(result.bse, np.sqrt((slopes**2).sum(axis=0)), rtol=0.02)


def test_counts_are_repeated_rows():
    formula = "case ~ rcs(mis(a, replicates=[a2]), [1.5, 2.5, 4]) + male"
    with ignoring_warnings():
        counted = csme.logit(formula, SMALL, freq_weights="w", correction=NORMAL).fit()
        repeated = csme.logit(
            formula, SMALL.loc[SMALL.index.repeat(SMALL.w)], correction=NORMAL
        ).fit()
    assert_same_fit(counted, repeated, rtol=1e-3)


def test_the_residual_variance_and_the_g_formula_are_at_the_true_values():
    data = readings(6000)
    data["y"] = np.random.default_rng(0).normal(
        data.male + np.tanh(data.t - 3) * (1 + data.male), 0.5
    )
    formula = "y ~ male * np.tanh(mis(a, replicates=[a2]) - 3)"
    result = csme.gformula(formula, data, treatment="male").fit()
    effect = result.contrast({"male": 1}, {"male": 0})
    assert z_scores(effect.estimate, effect.se, 1 + np.tanh(data.t - 3).mean()) < 3
    assert result.scale == pytest.approx(0.25, abs=0.04)


def test_survival_curves_are_those_of_the_true_exposure():
    data = with_outcomes(own := readings(4000), 0.8 * (own.t - 3))
    result = csme.gformula("time ~ rcs(mis(a, replicates=[a2]), 3)", data, status="died").fit()
    curve = result.dose_response({"a": [2, 4]}, time=0.8)
    truth = -np.expm1(-(0.8**1.5) * np.exp([-0.8, 0.8]))
    assert z_scores(curve.mean, curve.mean_se, truth).max() < 3


def test_a_sensitivity_analysis_keeps_the_form_and_passes_through_the_fit():
    formula = "probit ~ mis(e, replicates=[e2], transform='log') + male"
    with ignoring_warnings():
        result = csme.probit(formula, SMALL).fit()
        frame = result.sensitivity(var=[0, result.error_cov.iloc[0, 0]]).summary_frame()
    without, same = frame.query("term == 'mis(e)'").estimate
    assert same == pytest.approx(result.params["mis(e)"], rel=1e-3) and 0 < without < 0.85 * same
    with pytest.raises(UnsupportedError, match="Give var="):
        result.sensitivity(reliability=[0.7])


def test_it_is_saved_with_its_options_and_knots():
    correction = csme.Likelihood(2, ["male"], covariates=["age"])
    with ignoring_warnings():
        result = csme.logit(
            "case ~ rcs(mis(a, var=0.49), 3) + male", SMALL, correction=correction
        ).fit()
    opened = csme.load(io.BytesIO(saved(result)))
    assert str(opened) == str(result) and "a mixture of 2 normals" in " ".join(str(opened).split())
    np.testing.assert_allclose(opened.by_quantile("a").se, result.by_quantile("a").se)


def test_a_wasteful_score_says_so():
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    data = with_outcomes(pd.DataFrame({"a": rng.normal(x, 1), "b": rng.normal(x, 0.4)}), x)
    wasteful, fine = (
        csme.phreg(f"time ~ mis({k})", data, "died") for k in ("a, sd=1", "b, sd=0.4")
    )
    assert "far less precise" in str(wasteful.fit()) and "precise" not in str(fine.fit())
    other = csme.phreg("time ~ mis(a, sd=1)", data, "died", correction="likelihood").fit()
    assert other.bse.iloc[0] < wasteful.fit().bse.iloc[0] / 1.3


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ mis(a, var=0.4)", {"absorb": "psu"}, "each set, stratum or absorbed unit"),
        ("y ~ mis(a, instrument=h)", {}, "An instrument does not show"),
        ("y ~ mis(a, biomarker=b)", {}, "One reading of a biomarker"),
        ("I(y - a) ~ mis(a, var=0.4)", {}, "holds a mismeasured variable"),
        ("mis(y, var=0.1) ~ mis(a, var=0.4)", {}, "take mis\\(\\) off it"),
        ("y ~ mis(report, validation=true)", {"validation_weights": "w"}, "it needs none"),
        ("y ~ mis(a, sd=.1) + mis(h, sd=.1) + mis(e, sd=.1) + mis(own, sd=.1)", {}, "up to 3"),
        (
            "y ~ mis(a, replicates=[a2], lod=1) + mis(h, replicates=[h2])",
            {},
            "cannot be correlated",
        ),
    ],
)
def test_what_it_refuses(formula, options, words):
    with pytest.raises(UnsupportedError, match=words):
        csme.ols(formula, SMALL, correction="likelihood", **options)


def test_other_corrections_refuse_a_limit_and_name_the_likelihood():
    for correction in ("corrected", "calibration", "simex"):
        with pytest.raises(UnsupportedError, match=r"under lod= .* Use correction='likelihood'\.$"):
            csme.ols("y ~ mis(a, var=0.4, lod=1.5)", SMALL, correction=correction)


def test_bad_options_and_formulas():
    with pytest.raises(OptionError, match="at most 4"):
        csme.Likelihood(components=5)
    with pytest.raises(OptionError, match="no term of the formula"):
        csme.ols("y ~ mis(a, var=0.4)", SMALL, correction=csme.Likelihood(spread=["age"]))
    with pytest.raises(FitError, match=r"is undefined at .* transform='log'"):
        csme.ols("y ~ np.log(mis(e, var=2))", SMALL, correction=NORMAL).fit()
    with pytest.raises(UnsupportedError, match="Use cov_type='bootstrap'"):
        csme.probit("probit ~ mis(a, var=0.4)", SMALL).fit("fieller")
    with pytest.raises(csme.exceptions.InputError, match="by_quantile"):
        csme.ols("y ~ pd.qcut(mis(a, var=0.4), 5)", SMALL)


def test_a_threshold_that_differs_by_row_is_accurate_or_says_that_it_is_not():
    formula = "y ~ I(mis(a, var=0.49) > 2 + male) + male"
    result, _ = told(csme.ols(formula, SMALL, correction=NORMAL).fit)
    line = smf.ols("a ~ male", SMALL).fit()
    reliability = 1 - 0.49 / np.mean(line.resid**2)
    above = line.fittedvalues + reliability * line.resid - 2 - SMALL.male
    chance = special.ndtr(above / np.sqrt(0.49 * reliability))
    expected = smf.ols("y ~ chance + male", SMALL.assign(chance=chance)).fit()
    assert z_scores(result.params, result.bse, expected.params.to_numpy()).max() < 0.1
    _, said = told(csme.ols(formula, SMALL.assign(w=1000), freq_weights="w", correction=NORMAL).fit)
    assert any("is not accurate" in warning for warning in said)


def test_a_subset_chosen_by_outcome_and_measurement_is_not_called_differential():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    case = rng.binomial(1, special.expit(x - 2))
    a = rng.normal(x, 0.8)
    is_chosen = (case == 1) | (a > 1) | (rng.random(4000) < 0.05)
    data = pd.DataFrame({"case": case, "a": a, "x": np.where(is_chosen, x, np.nan)})
    formula = "case ~ mis(a, validation=x)"
    assert_recovers(csme.logit(formula, data, correction="likelihood").fit(), [-2, 1])
    _, said = told(csme.logit(formula, data.assign(a=a + 0.4 * case), correction="likelihood").fit)
    assert any("is differential" in warning for warning in said)


def test_the_inverse_link_is_taken_unless_its_pole_is_among_the_true_values():
    data = readings(3000)
    data["cost"] = np.random.default_rng(0).gamma(5, 1 / 5 / (1 + 0.3 * data.t))
    assert_recovers(csme.glm("cost ~ mis(a, var=0.49)", data, family("Gamma")).fit(), [1, 0.3])
    data["cost"] = np.exp(data.t)
    with pytest.raises(FitError, match=r"the mean is infinite .* Use the log link"):
        csme.glm("cost ~ mis(a, var=0.49)", data, family("Gamma")).fit()


def test_a_risk_ratio_and_several_trials():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    data = pd.DataFrame(
        {"a": rng.normal(x, 0.7), "k": rng.binomial(5, np.exp(0.5 * np.tanh(x) - 1))}
    )
    formula = "k + I(5 - k) ~ np.tanh(mis(a, sd=0.7))"
    assert_recovers(csme.glm(formula, data, family("Binomial", "Log")).fit(), [-1, 0.5])

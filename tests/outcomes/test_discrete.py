"""Ordinal, multinomial and negative binomial models, against statsmodels and known truths."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from discrete_studies import MODELS, model, study, with_outcomes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from support import MATRIX, RATES, labelled, unchecked, z_scores

import csme
from csme.families.mass_functions import Cumulative, GammaPoisson, Softmax

DATA = study(400)
TWICE = "mis(a, replicates=[a2])"
PEERS = {
    "logit": ("ordinal", OrderedModel.from_formula, {"distr": "logit"}),
    "probit": ("ordinal", OrderedModel.from_formula, {"distr": "probit"}),
    "mnlogit": ("mnlogit", smf.mnlogit, {}),
    "negativebinomial": ("negativebinomial", smf.negativebinomial, {}),
}
MARGINS = [{}, {"at": "mean"}, {"method": "eydx", "at": "median"}, {"dummy": True}]
MARGINS += [{"method": "eyex"}, {"at": "mean", "dummy": True}, {"method": "dyex", "atexog": {1: 1}}]


@pytest.fixture(autouse=True)
def numbers_alone():
    with unchecked():
        yield


def flat(values):
    return np.asarray(values).ravel("F")


@cache
def beside_statsmodels(peer, term):
    name, function, options = PEERS[peer]
    own = model(name, f"{term} + l + t", DATA, **options).fit()
    theirs = function(f"{MODELS[name][1]} ~ a + l + t", DATA, **options)
    start = flat(own.params) + 0.02
    return own, theirs.fit(start, method="newton", cov_type="HC0", disp=False)


@pytest.mark.parametrize("term", ["a", "mis(a, var=0)"])
@pytest.mark.parametrize("peer", PEERS)
def test_without_error_the_fit_is_statsmodels(peer, term):
    own, theirs = beside_statsmodels(peer, term)
    for member in ("params", "bse", "tvalues", "pvalues"):
        found, expected = getattr(own, member), getattr(theirs, member)
        assert type(found) is type(expected)
        assert [name.replace("mis(a)", "a") for name in found.index] == list(expected.index)
        np.testing.assert_allclose(found, expected, rtol=1e-3 if member == "pvalues" else 1e-5)
    np.testing.assert_allclose(own.conf_int(), theirs.conf_int(), atol=1e-5)
    np.testing.assert_allclose(own.cov_params(), theirs.cov_params(), atol=1e-6)
    np.testing.assert_allclose(own.predict(DATA[:9]), theirs.predict(DATA[:9]), rtol=1e-5)
    assert (own.nobs, own.df_model) == (theirs.nobs, theirs.df_model)


@pytest.mark.parametrize(
    "peer, options",
    [
        *((peer, own) for peer in ("mnlogit", "negativebinomial") for own in MARGINS[:3]),
        *(("negativebinomial", own) for own in MARGINS[3:]),  # its MNLogit fails at these
    ],
    ids=str,
)
def test_without_error_the_margins_are_statsmodels(peer, options):
    own, theirs = (r.get_margeff(**options) for r in beside_statsmodels(peer, "mis(a, var=0)"))
    np.testing.assert_allclose(own.margeff, theirs.margeff, rtol=1e-5)
    np.testing.assert_allclose(own.margeff_se, theirs.margeff_se, rtol=1e-4)
    np.testing.assert_allclose(own.conf_int(), theirs.conf_int(), atol=1e-5)
    pd.testing.assert_index_equal(own.summary_frame().columns, theirs.summary_frame().columns)


def assert_delta_method(estimate, se, function, theirs):
    """`function` takes the parameters of statsmodels' results, in one column."""
    slopes = approx_fprime(flat(theirs.params), lambda p: flat(function(p)), 1e-4, centered=True)
    variances = np.diag(slopes @ np.asarray(theirs.cov_params()) @ slopes.T)
    np.testing.assert_allclose(flat(estimate), flat(function(flat(theirs.params))), atol=1e-6)
    np.testing.assert_allclose(flat(se), np.sqrt(variances), rtol=1e-3, atol=1e-8)


def chances_of(theirs, params, exog):
    return theirs.model.predict(params.reshape(theirs.params.shape, order="F"), exog)


@pytest.mark.parametrize("options", MARGINS, ids=str)
@pytest.mark.parametrize("peer", ["logit", "probit", "mnlogit"])
def test_margins_are_the_slopes_of_statsmodels_chances(peer, options):
    own, theirs = beside_statsmodels(peer, "mis(a, var=0)")
    method, exog = options.get("method", "dydx"), theirs.model.exog.copy()
    if "at" in options:
        exog = getattr(np, options["at"])(exog, axis=0, keepdims=True)
    for column, value in options.get("atexog", {}).items():
        exog[:, column] = value
    scaled = np.log if method.startswith("ey") else np.asarray

    def effect(params, column):
        high, low, values = exog.copy(), exog.copy(), exog[:, column]
        is_dummy = options.get("dummy") and column == -1
        high[:, column], low[:, column] = (1, 0) if is_dummy else (values + 1e-4, values - 1e-4)
        change = np.subtract(*(scaled(chances_of(theirs, params, x)) for x in (high, low)))
        times = values if method.endswith("ex") else np.ones(len(values))
        return times @ change / (high - low)[:, column].sum()

    found = own.get_margeff(**options)
    assert_delta_method(
        found.margeff, found.margeff_se, lambda p: [effect(p, k) for k in (-3, -2, -1)], theirs
    )


@pytest.mark.parametrize("peer", ["logit", "probit", "mnlogit"])
def test_the_errors_of_predicted_chances(peer):
    own, theirs = beside_statsmodels(peer, "a")
    chances = partial(chances_of, theirs, exog=theirs.model.exog[:3])
    found = own.get_prediction(DATA[:3])
    assert_delta_method(found.predicted_mean, found.se_mean, chances, theirs)
    if peer != "mnlogit":
        found = own.get_prediction(DATA[:3], which="cumprob")
        summed = found.predicted_mean, found.se_mean
        assert_delta_method(*summed, lambda p: chances(p).cumsum(axis=1), theirs)


def test_offsets_are_statsmodels():
    own = model("negativebinomial", "a", DATA, exposure="w").fit()
    theirs = smf.negativebinomial("visits ~ a", DATA, exposure=DATA.w).fit(disp=False)
    np.testing.assert_allclose(own.predict(), theirs.predict(), rtol=1e-4)
    own = model("ordinal", "a", DATA, offset="l").fit()
    theirs = OrderedModel(DATA.grade, DATA[["a"]], offset=DATA.l.to_numpy(), distr="logit")
    np.testing.assert_allclose(theirs.score(own.params.to_numpy()), 0, atol=1e-3)
    np.testing.assert_allclose(own.predict(), theirs.predict(own.params.to_numpy()))


@pytest.mark.parametrize(
    "name, correction, term",
    [
        ("mnlogit", "conditional", f"{TWICE} * t"),
        ("mnlogit", "likelihood", TWICE),
        ("mnlogit", "calibration", TWICE),
        ("ordinal", "likelihood", TWICE),
        ("ordinal", "corrected", f"mis(t, {RATES})"),
    ],
)
def test_two_levels_are_a_logit(name, correction, term):
    formula = f"I(visits > 1) ~ {term} + l"
    own, logit = (
        f(formula, DATA, correction=correction).fit() for f in (MODELS[name][0], csme.logit)
    )
    params, bse = logit.params.to_numpy(), logit.bse.to_numpy()
    if name == "ordinal":
        params, bse = np.r_[params[1:], -params[0]], np.roll(bse, -1)
    np.testing.assert_allclose(flat(own.params), params, rtol=1e-5)
    np.testing.assert_allclose(flat(own.bse), bse, rtol=1e-4)
    margins = own.get_margeff(), logit.get_margeff()
    np.testing.assert_allclose(margins[0].margeff[:, 1], margins[1].margeff, rtol=1e-4)
    np.testing.assert_allclose(margins[0].margeff_se[:, 1], margins[1].margeff_se, rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_frequency_weights_are_repeated_rows(name):
    weighted = model(name, f"{TWICE} + l", DATA, freq_weights="w").fit()
    repeated = model(name, f"{TWICE} + l", DATA.loc[DATA.index.repeat(DATA.w)]).fit()
    # The likelihood's quadrature is good to a small share of a standard error, not to all digits.
    assert z_scores(flat(weighted.params), flat(weighted.bse), flat(repeated.params)).max() < 1e-3
    np.testing.assert_allclose(weighted.bse, repeated.bse, 1e-4)
    np.testing.assert_allclose(*(r.get_margeff().margeff_se for r in (weighted, repeated)), 1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_influence_is_the_slope_of_the_estimate_in_a_rows_weight(name):
    """It rests on all the analytic derivatives of the stacked equations."""
    terms, row = f"{TWICE} * t + l", 5
    result = model(name, terms, DATA).fit()
    up, down = (
        flat(model(name, terms, DATA, freq_weights=1 + step * (DATA.index == row)).fit().params)
        for step in (0.05, -0.05)
    )
    found = result.get_influence().d_params[row]
    np.testing.assert_allclose(found, (up - down) / 0.1, atol=0.03 * abs(found).max())


@pytest.mark.parametrize(
    "mass, y, values",
    [
        (Cumulative(4, True), [0, 1, 2, 3], [0.7, -0.2, 0.4]),
        (Cumulative(4, False), [0, 1, 2, 3], [0.7, -0.2, 0.4]),
        (Softmax(3), [0, 1, 2], [0.3, -0.8]),
        (GammaPoisson(0.5, 2.0), [0, 1, 7, 1500], [3.0, 1.3]),
    ],
)
def test_the_derivatives_of_a_mass_function(mass, y, values):
    y, values = np.array(y, float), np.array(values)

    def at(values):
        etas = [np.full(len(y), eta) for eta in values[: mass.predictors]]
        return mass(y, etas, values[mass.predictors :])

    def scores(values):
        return np.vstack([*at(values).slopes, at(values).further(np.asarray)])

    def slopes(function):
        steps = 1e-5 * np.eye(len(values))
        return [(function(values + step) - function(values - step)) / 2e-5 for step in steps]

    np.testing.assert_allclose(scores(values), slopes(lambda v: np.log(at(v).chance)), 1e-6, 1e-8)
    np.testing.assert_allclose(-at(values).curvature(), slopes(scores), 1e-6, 1e-8)
    if isinstance(mass, GammaPoisson):
        expected = stats.nbinom.pmf(y, 1 / 0.65, 1 / (1 + 0.65 * np.exp(3)))
        np.testing.assert_allclose(at(values).chance, expected)


def assert_recovers(result, truth):
    assert z_scores(flat(result.params), flat(result.bse), truth).max() < 3.5
    assert z_scores(flat(result.naive.params), flat(result.naive.bse), truth).max() > 4


@pytest.mark.parametrize("term, skewed", [(TWICE, False), ("mis(a, var=0.5)", True)])
@pytest.mark.parametrize("name", MODELS)
def test_a_continuous_error_is_corrected(name, term, skewed):
    data = study(4000, skewed, seed=1)
    result = model(name, f"{term} + l", data).fit()
    assert_recovers(result, MODELS[name][2])
    margins, true = result.get_margeff(), model(name, "x + l", data).fit().get_margeff()
    assert z_scores(margins.margeff, margins.margeff_se, true.margeff).max() < 2.5


@pytest.mark.parametrize(
    "term, correction",
    [
        (f"mis(x, {RATES})", "auto"),
        ("C(mis(x, validation=x_true))", "auto"),
        (f"mis(x, {RATES})", "likelihood"),
    ],
)
@pytest.mark.parametrize("name", MODELS)
def test_a_misclassified_term_is_corrected(name, term, correction):
    data = labelled(8000)
    data = with_outcomes(data, data.x_all, seed=1)
    assert_recovers(model(name, f"{term} + l", data, correction=correction).fit(), MODELS[name][2])


@pytest.mark.parametrize(
    "mistakes, term",
    [("matrix=rates", "x"), ("validation=checked", "x"), ("matrix=rates", "mis(a, var=0.5)")],
)
@pytest.mark.parametrize("name", ["ordinal", "mnlogit"])
def test_a_misclassified_outcome_is_corrected(name, mistakes, term):
    data, (function, _, truth) = study(4000, seed=2), MODELS[name]
    true = data.choice
    if name == "ordinal":
        true, truth = np.minimum(data.grade.cat.codes, 2), truth[:-1]
    rates, chance = pd.DataFrame(MATRIX.to_numpy()), np.random.default_rng(3).random((len(data), 1))
    data["y"] = (chance > rates.to_numpy().cumsum(axis=1)[true]).sum(axis=1)
    data["checked"] = true.where(data.index < 1200)
    assert_recovers(function(f"mis(y, {mistakes}) ~ {term} + l", data).fit(), truth)


@pytest.mark.parametrize("function, levels", [(csme.ordinal, 4), (csme.probit, 2)])
def test_a_mistake_that_the_validated_rows_never_show(function, levels):
    """A grade is only ever taken for the one below it, so the other rates are zero."""
    data = study(1000, seed=3)
    true = data.grade.cat.codes * levels // 4
    data["y"] = np.maximum(true - (data.index % 5 == 0), 0)
    data["checked"], data["true"] = true.where(data.index < 400), true
    found = function("mis(y, validation=checked) ~ mis(a, var=0.5)", data).fit()
    assert z_scores(found.params, found.bse, function("true ~ x", data).fit().params).max() < 2.5


def test_the_summary_says_why_alpha_differs_even_without_error():
    data = DATA.assign(visits=DATA.visits * DATA.t)  # too many zeros for a negative binomial
    result = model("negativebinomial", TWICE, data).fit()
    assert "sensitivity(var=[0, 1e-9])" in " ".join(str(result).split())
    assert "1e-9" not in str(result.naive)
    frame = result.sensitivity(var=[0, 1e-9]).summary_frame()
    by_likelihood, by_variance = frame.estimate[frame.term == "alpha"]
    assert by_likelihood == pytest.approx(result.naive.params["alpha"])
    assert abs(by_variance - by_likelihood) > 0.2


@settings(max_examples=6)
@given(st.permutations(range(3)), st.integers(0, 99))
def test_the_order_of_unordered_levels_changes_no_chance(order, seed):
    data = study(300, seed=seed)
    first = model("mnlogit", TWICE, data).fit()
    second = model("mnlogit", TWICE, data.assign(choice=pd.Categorical(data.choice, order))).fit()
    for member in ("predicted_mean", "se_mean"):
        one, other = (getattr(r.get_prediction(data[:5]), member) for r in (first, second))
        np.testing.assert_allclose(one[:, order], other, rtol=1e-5)


@settings(max_examples=4)
@given(st.sampled_from(["logit", "probit"]), st.integers(0, 99))
def test_reversed_grades_reverse_the_signs(distr, seed):
    data = study(300, seed=seed).assign(k=lambda d: d.grade.cat.codes)
    up, down = (csme.ordinal(f"{y} ~ {TWICE}", data, distr).fit() for y in ("k", "I(-k)"))
    cuts = [r.model.transform_threshold_params(r.params) for r in (up, down)]
    np.testing.assert_allclose(cuts[0], -cuts[1][::-1], atol=1e-5)
    assert up.tvalues.iloc[0] == pytest.approx(-down.tvalues.iloc[0], rel=1e-4)

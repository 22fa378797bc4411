"""Natural direct and indirect effects."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import family, ignoring_warnings, label, public, saved, told, z_scores

import csme
from csme.exceptions import InputError, OptionError, UnsupportedError

SD = {"l": 0.9, "t": 0.45, "m": 0.45}
MEANS = {"Gaussian": np.asarray, "Binomial": expit, "Poisson": np.exp}
RATES = "sensitivity=0.85, specificity=0.9"


def study(n, kind="Gaussian", seed=0, binary=False, dose=False):
    """The data, and the true direct and indirect effects of t = 1 against t = 0.

    A continuous mediator is skewed, and the treatment widens it. Names with a 0 are true values.
    """
    rng = np.random.default_rng(seed)
    l = rng.normal(size=n)
    t = rng.normal(0.5 + 0.3 * l, 0.7) if dose else rng.binomial(1, expit(0.5 * l))
    noise, chance = (rng.beta(2, 5, n) - 2 / 7) / 0.16, rng.random(n)

    def mediator(t):
        if binary:
            return 1 * (chance < expit(-0.5 + 1.2 * t + 0.4 * l))
        return 0.6 * t + 0.4 * l + np.exp(0.25 * t) * 0.8 * noise

    def mean(t, m):
        return MEANS[kind](-1 + 0.2 * t + 0.5 * m + 0.2 * t * m + 0.7 * l)

    m = mediator(t)
    draw = {"Gaussian": rng.normal, "Binomial": lambda p: rng.binomial(1, p)}.get(kind, rng.poisson)
    data = pd.DataFrame({"y": draw(mean(t, m)), "l0": l, "t0": t, "m0": m})
    for name, values, is_label in (("l", l, False), ("t", t, not dose), ("m", m, binary)):
        for column in (name, f"{name}2"):
            data[column] = label(rng, values) if is_label else rng.normal(values, SD[name])
    data["gold"], data["w"] = data.m0.where(rng.random(n) < 0.3), rng.uniform(1, 3, n)
    direct = mean(1, mediator(0)) - mean(0, mediator(0))
    return data, np.array([direct.mean(), (mean(1, mediator(1)) - mean(1, mediator(0))).mean()])


def model(data, kind="Gaussian", t="t0", m="m0", l="l0", **options):
    names = [term.removeprefix("C(").removeprefix("mis(").split(",")[0] for term in (t, m, l)]
    mediator = f"{names[1]} ~ {names[0]} + {names[2]}"
    return csme.mediation(f"y ~ {t} * {m} + {l}", data, mediator, names[0], family(kind), **options)


M, BINARY = "mis(m, replicates=[m2])", {"binary": True}


@pytest.mark.parametrize(
    "kind, design, terms",
    [
        ("Gaussian", {}, {"m": M}),
        ("Binomial", {}, {"m": M}),
        ("Poisson", {}, {"m": M}),
        ("Binomial", {}, {"m": "mis(m, validation=gold)"}),
        ("Binomial", BINARY, {"m": f"mis(m, {RATES})"}),
        ("Gaussian", BINARY, {"m": "C(mis(m, validation=gold))"}),
        ("Binomial", BINARY, {"l": "mis(l, sd=0.9)"}),
        ("Binomial", {}, {"t": f"mis(t, {RATES})"}),
        ("Gaussian", {"dose": True}, {"t": "mis(t, replicates=[t2])", "m": M}),
    ],
)
def test_the_true_effects_are_found(kind, design, terms):
    data, truth = study(40_000, kind, **design)
    result = model(data, kind, **terms).fit()
    found, naive = result.effects(), result.naive.effects()
    assert z_scores(found.estimate[:2], found.se[:2], truth).max() < 3
    assert z_scores(naive.estimate[:2], naive.se[:2], truth).max() > 3


def test_the_likelihood_takes_a_curve_in_the_mediator():
    data, truth = study(3000, "Binomial")
    options = {"family": family("Binomial"), "correction": csme.Likelihood(2, ["t0"])}
    result = csme.mediation(
        f"y ~ rcs({M}, 3) + t0 + t0:m + l0", data, "m ~ t0 + l0", "t0", **options
    )
    found = result.fit().effects()
    assert z_scores(found.estimate[:2], found.se[:2], truth).max() < 3


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0.3, 1), st.floats(-0.3, 0.2))
def test_without_error_a_linear_model_has_the_closed_form(seed, at, versus):
    data, _ = study(200, seed=seed, dose=True)
    b, g = (
        smf.ols("y ~ t0 * m0 + l0", data).fit().params,
        smf.ols("m0 ~ t0 + l0", data).fit().params,
    )
    before = g.Intercept + g.t0 * versus + g.l0 * data.l0.mean()
    direct, indirect = b.t0 + b["t0:m0"] * before, (b.m0 + b["t0:m0"] * at) * g.t0
    expected = (at - versus) * np.array([direct, indirect, direct + indirect])
    found = model(data).fit().effects(at, versus)
    np.testing.assert_allclose(found.estimate, [*expected, expected[1] / expected[2]], rtol=1e-7)


@pytest.mark.parametrize(
    "design, terms", [({}, {"m": M}), (BINARY, {"m": f"mis(m, {RATES})", "l": "mis(l, sd=0.3)"})]
)
def test_the_standard_errors_follow_from_the_slopes_in_the_weights(design, terms):
    data, _ = study(400, "Binomial", **design)
    data["g"] = data.index % 8

    def effects(weights, *covariance):
        own = model(data, "Binomial", sampling_weights=weights, **terms)
        return own.fit(*covariance).effects()

    with ignoring_warnings():
        steps = [1e-4 * (data.g == k) for k in range(8)]
        moves = [(effects(1 + s).estimate - effects(1 - s).estimate) / 2e-4 for s in steps]
        found = effects(None, "cluster", {"groups": "g", "use_correction": False})
    # The ridge of the mediator's spread is a part in the number of rows.
    np.testing.assert_allclose(found.se, np.linalg.norm(moves, axis=0), rtol=1e-3)


def test_framingham_as_lavaan():
    data = public("framingham_replicates.csv")
    for k in (1, 2):
        data[f"w{k}"] = np.log((data[f"sbp{k + 1}1"] + data[f"sbp{k + 1}2"]) / 2 - 50)
    data["decades"] = data.age / 10
    formula = "I(cholest3 / 100) ~ decades + mis(w1, replicates=[w2]) + smoke"
    with ignoring_warnings():
        result = csme.mediation(formula, data, "w1 ~ decades + smoke", "decades").fit()
    np.testing.assert_allclose(result.effects().estimate[:2], [0.008440, 0.012209], atol=1e-6)
    np.testing.assert_allclose(result.effects().se[:2], [0.012236, 0.003575], atol=1e-6)
    np.testing.assert_allclose(result.naive.effects().estimate[1], 0.010370, atol=1e-6)


def test_the_summary_and_a_saved_file_have_the_naive_effects_too():
    result = model(study(500)[0], m=M).fit()
    opened = csme.load(io.BytesIO(saved(result)))
    line = next(line for line in str(opened).splitlines() if line.startswith("indirect"))
    naive, found = result.naive.effects(), pickle.loads(pickle.dumps(opened.effects()))
    expected = [naive.estimate[1], found.estimate[1], found.se[1], *found.conf_int()[1]]
    np.testing.assert_allclose(np.array(line.split()[1:], float), expected, atol=5e-5)
    assert "proportion mediated" in opened.summary2().as_text()


def test_sensitivity_follows_the_effects():
    data, _ = study(500)
    frame = model(data, m="mis(m, var=0.1)").fit().sensitivity(var=[0.2]).summary_frame()
    expected = model(data, m="mis(m, var=0.2)").fit().effects().summary_frame()
    np.testing.assert_allclose(frame[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)


def test_the_proportion_has_fiellers_interval():
    data, _ = study(300)
    found = model(data).fit().effects()
    (_, indirect, total, _), (of_direct, of_indirect, of_total, _) = (
        found.estimate,
        found.se**2,
    )
    for p in found.conf_int()[3]:
        variance = of_indirect + p**2 * of_total - p * (of_indirect + of_total - of_direct)
        np.testing.assert_allclose(abs(indirect - p * total) / np.sqrt(variance), 1.959964)
    nothing = model(data.assign(t0=data.index % 2)).fit().effects()
    assert list(nothing.conf_int()[3]) == [-np.inf, np.inf]


def test_labels_of_the_treatment_and_of_the_mediator():
    data, _ = study(500, binary=True)
    words = data.assign(t0=data.t0.map({0: "control", 1: "drug"}), m0=data.m0.map({0: "a", 1: "b"}))
    expected, result = model(data).fit().effects().estimate, model(words).fit()
    np.testing.assert_allclose(result.effects().estimate, expected)
    np.testing.assert_allclose(result.effects("drug", "control").estimate, expected)
    with pytest.raises(InputError, match="two of the levels"):
        result.effects("drug", "placebo")
    with pytest.raises(UnsupportedError, match="no total effect"):
        result.contrast({"t0": "drug"}, {"t0": "control"})


def test_an_error_too_large_for_the_signed_rule_is_told():
    rng = np.random.default_rng(0)
    t = rng.binomial(1, 0.5, 20_000)
    m = rng.normal(t, 1.5)
    data = {"t": t, "m": rng.normal(m, 1.6), "y": rng.binomial(1, expit(2 * m - 1))}
    result = csme.mediation("y ~ t + mis(m, sd=1.6)", data, "m ~ t", "t", family("Binomial")).fit()
    assert "correction='likelihood'" in told(result.effects)[1][0]


@pytest.mark.parametrize(
    "formula, mediator, options, message",
    [
        ("y ~ t0 + l0", "m0 ~ t0", {}, "m0 is not in the outcome's formula"),
        ("y ~ t0 + l0", f"{M} ~ t0", {}, r"mis\(m\) is not in the outcome's formula"),
        ("y ~ t0 + m0", "m0 ~ l0", {}, "not in the mediator's formula"),
        ("y ~ m0", "m0 ~ t0", {}, "'t0' is missing from the model"),
        ("y ~ t0 + m0", "m0 ~ t0 + y", {}, "so y cannot be one"),
        ("y ~ t0 + m0", "m0", {}, "is a formula"),
        ("y ~ t0 + np.exp(m0)", "np.exp(m0) ~ t0", {}, "Compute it as a column"),
        ("y ~ t0 + m0 + l", "m0 + l ~ t0", {}, "one mediator"),
        ("y ~ t0 + C(g)", "g ~ t0", {}, "continuous or binary"),
        ("y ~ t0 + mis(t, validation=t2)", "t ~ t0", {}, "Put C"),
        ("y ~ t0 + m0", "m0 ~ t0", {"absorb": "g"}, "both formulas with C"),
        (f"y ~ t0 + {M}", "m ~ t0", {"correction": "calibration"}, "spread.*'likelihood'"),
    ],
)
def test_bad_input_is_named(formula, mediator, options, message):
    data = study(200)[0].assign(g=np.arange(200) % 3)
    with pytest.raises((InputError, OptionError, UnsupportedError), match=message):
        csme.mediation(formula, data, mediator, "t0", **options)


def test_a_table_has_the_effects():
    result = model(study(500)[0], m=M).fit()
    lines = csme.table([result.naive, result]).as_text().splitlines()
    (line,) = (own.split() for own in lines if own.startswith("indirect"))
    expected = [own.effects().estimate[1] for own in (result.naive, result)]
    np.testing.assert_allclose(np.array(line[1:], float), expected, atol=6e-4)

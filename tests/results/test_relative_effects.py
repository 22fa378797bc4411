"""Curves, groups, tests of linearity and effects per sd, against what they are by definition."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.interpolate import CubicSpline
from statsmodels.genmod import families
from support import unchecked, z_scores

import csme
from csme.exceptions import InputError, UnsupportedError
from csme.formula.splines import rcs


def study(n, seed=4):
    rng = np.random.default_rng(seed)
    x, l, male = rng.normal(3, 1, n), rng.normal(1, 1, n), rng.binomial(1, 0.4, n)
    a, a2 = rng.normal(x, 0.7, (2, n))
    data = pd.DataFrame(
        {"x": x, "a": a, "a2": a2, "l": l, "male": male, "e": np.exp(a), "e2": np.exp(a2)}
    )
    data = data.assign(y=rng.normal(0.5 * x, 0.3), true=np.where(rng.random(n) < 0.5, x, np.nan))
    return data.assign(
        case=rng.binomial(1, special.expit(0.3 * (x - 3) ** 2 - 1)), g=np.arange(n) % 50
    )


DATA, TWICE = study(1500), "mis(a, replicates=[a2])"
TOP_FIFTH = 2 * 0.5 * 5 * stats.norm.pdf(stats.norm.ppf(0.8))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(-20, 20), min_size=3, max_size=7, unique=True).map(sorted))
def test_a_spline_is_straight_beyond_its_knots_and_spans_the_natural_ones(knots):
    x = np.linspace(knots[0], knots[-1], 200)
    columns = np.array([1 + 0 * x, *rcs(x, knots, _state={}).values()]).T
    natural = CubicSpline(knots, np.cos(knots), bc_type="natural")(x)
    np.testing.assert_allclose(
        columns @ np.linalg.lstsq(columns, natural, rcond=None)[0], natural, atol=1e-8
    )
    for outside in (knots[0] - np.arange(3.0), knots[-1] + np.arange(3.0)):
        values = np.array([*rcs(outside, knots, _state={}).values()])
        np.testing.assert_allclose(np.diff(values, 2), 0, atol=1e-9)
        np.testing.assert_array_equal(values[0], outside)


def knots_of(model):
    return next(iter(next(iter(model._spec.dataset.knots.values())).values()))["knots at quantiles"]


def test_the_knots_are_at_the_quantiles_of_the_truth():
    chances, data = [0.05, 0.35, 0.65, 0.95], study(8000)
    np.testing.assert_allclose(knots_of(csme.ols("y ~ rcs(l, 4)", data)), data.l.quantile(chances))
    found = knots_of(csme.ols("y ~ rcs(mis(a, var=0.49), 4)", data))
    np.testing.assert_allclose(found, data.x.quantile(chances), atol=0.06)


@pytest.mark.parametrize("knots", ["2", "[1, 2]", "[3, 2, 1]", "4.5"])
def test_bad_knots(knots):
    with pytest.raises(InputError, match=r"rcs\(\) (takes|needs)"):
        csme.ols(f"y ~ rcs(l, {knots})", DATA)


def test_a_curve_is_a_contrast_of_the_coefficients():
    result = csme.logit(f"case ~ {TWICE} + I(a**2) + l", DATA).fit()
    curve, test = result.relative_curve({"a": [4, 3]}, {"a": 3}), result.t_test([0, 1, 7, 0])
    np.testing.assert_allclose(curve.estimate, [np.exp(test.effect[0]), 1])
    np.testing.assert_allclose(curve.conf_int(), [np.exp(test.conf_int()[0]), [1, 1]])
    assert str(curve).startswith("Odds ratio against a=3")


def test_a_variable_that_interacts_is_given_or_held_at_its_mean():
    result = csme.ols(f"y ~ {TWICE} * l + I(a * male)", DATA).fit()
    b = result.params
    held = result.relative_curve({"a": 4}, {"a": 3})
    slope = b["mis(a)"] + b["I(mis(a) * male)"] * DATA.male.mean()
    assert held.estimate == pytest.approx(slope + b["mis(a):l"] * DATA.l.mean())
    assert "with l and male at the mean" in str(held)
    given = result.relative_curve({"a": 4, "l": 2}, {"a": 3, "l": 2})
    assert given.estimate == pytest.approx(slope + 2 * b["mis(a):l"])


def test_the_test_of_linearity_is_of_the_curved_terms():
    result = csme.logit(f"case ~ rcs({TWICE}, 4) * male", DATA).fit()
    is_curved = result.params.index.str.contains(r"\[[12]\]")
    expected = result.wald_test(np.eye(len(is_curved))[is_curved])
    assert result.test_linearity("a").pvalue == pytest.approx(expected.pvalue)
    assert expected.pvalue < 0.01


def test_the_test_of_linearity_is_free_of_the_basis():
    fits = [
        csme.ols(f"y ~ {terms}", DATA).fit() for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    ]
    assert fits[0].test_linearity("x").pvalue == pytest.approx(fits[1].test_linearity("x").pvalue)


@pytest.mark.parametrize(
    "terms, name, words",
    [("x", "x", "no curve"), ("np.exp(x)", "x", "no straight line"), ("x", "z", "no variable")],
)
def test_what_has_no_test_of_linearity(terms, name, words):
    with pytest.raises(InputError, match=words):
        csme.ols(f"y ~ {terms}", DATA).fit().test_linearity(name)


@pytest.mark.parametrize(
    "term, correction",
    [
        (TWICE, "auto"),
        (TWICE, "likelihood"),
        (TWICE, csme.Simex(seed=1)),
        ("mis(np.log(e), replicates=[np.log(e2)])", "auto"),
        ("mis(a, validation=true)", "auto"),
        ("mis(a, validation=true)", csme.Calibration("raking")),
    ],
)
def test_the_top_fifth_and_the_slope_per_sd(term, correction):
    result = csme.ols(f"y ~ {term}", DATA, correction=correction).fit()
    groups = result.by_quantile("e" if "log" in term else "a")
    assert (
        z_scores(groups.estimate[-1], groups.se[-1], TOP_FIFTH) < 3.5 and groups.trend_pvalue < 1e-9
    )
    medians = groups.summary_frame()["median"]
    medians = np.log(medians) if "log" in term else medians
    np.testing.assert_allclose(medians, DATA.x.quantile([0.1, 0.3, 0.5, 0.7, 0.9]), atol=0.12)
    per_sd = result.summary_frame(per="sd").estimate / result.params
    np.testing.assert_allclose(per_sd, [1, DATA.x.std()], rtol=0.05)


def test_the_groups_intervals_allow_for_the_doubt_of_the_distribution():
    """With so little noise in y, that doubt is as large as the slope's own."""
    fits = (csme.ols("y ~ mis(a, var=0.49)", study(500, seed)).fit() for seed in range(40))
    with unchecked():
        estimates, ses = np.array(
            [fit.by_quantile("a").summary_frame().iloc[-1, 3:5] for fit in fits]
        ).T
    assert ses.mean() == pytest.approx(estimates.std(), rel=0.25)


@pytest.mark.parametrize(
    "covariance",
    [("HC3",), ("cluster", {"groups": "g"}), ("fieller",), ("bootstrap", {"reps": 40, "seed": 1})],
)
def test_groups_and_curves_under_other_covariances(covariance):
    result = csme.ols(f"y ~ {TWICE}", DATA.head(600)).fit()
    other = result.with_cov(*covariance)
    for ask in (
        lambda fit: fit.by_quantile("a"),
        lambda fit: fit.relative_curve({"a": 4}, {"a": 2}),
    ):
        widths = [np.ptp(ask(fit).conf_int()[-1]) for fit in (result, other)]
        assert widths[1] == pytest.approx(widths[0], rel=0.35)


def test_groups_of_an_exact_variable_are_means_of_the_fitted_curve():
    result = csme.ols("y ~ rcs(x, 4)", DATA).fit()
    means = result.predict(DATA).groupby(pd.qcut(DATA.x, 4), observed=True).mean()
    np.testing.assert_allclose(
        result.by_quantile("x", 4).estimate, means - means.iloc[0], atol=2e-3
    )


def test_what_has_no_groups_or_no_effect_per_sd():
    with pytest.raises(UnsupportedError, match=r"An instrument does not show .* relative_curve"):
        csme.ols("y ~ mis(a, instrument=a2)", DATA).fit().by_quantile("a")
    with pytest.raises(InputError, match="too few distinct values"):
        csme.ols("y ~ male", DATA).fit().by_quantile("male")
    with pytest.raises(UnsupportedError, match="no single slope"):
        csme.ols(f"y ~ {TWICE} + I(a**2)", DATA).fit().summary_frame(per="sd")


def test_the_figures_have_a_log_axis_and_survive_a_pickle():
    result = csme.logit(f"case ~ rcs({TWICE}, 3) + l", DATA).fit()
    for effects in (result.relative_curve("a"), result.by_quantile("a")):
        (ax,) = pickle.loads(pickle.dumps(effects)).plot().axes
        labels = ax.get_legend_handles_labels()[1]
        assert ax.get_yscale() == "log" and ax.get_ylabel() == "Odds ratio"
        assert {"corrected", "uncorrected", "reference"} <= set(labels)
        assert ax.get_xlabel().startswith("a")
    plt.close("all")


def test_a_curve_of_overdispersed_counts_is_of_rate_ratios():
    model = csme.glm("case ~ mis(a, var=0.1)", DATA, family=families.NegativeBinomial(alpha=1.0))
    with unchecked():
        curve = model.fit().relative_curve({"a": [4]}, {"a": 3})
    assert "Rate ratio against a=3" in str(curve)

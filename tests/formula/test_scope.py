"""What the names in a formula refer to."""

import pickle

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from support import assert_same_fit

import csme
from csme.exceptions import CsmeError, CsmeWarning


def test_mis_outside_csme_returns_the_values_and_warns(awkward):
    mis = csme.mis  # noqa: F841 - the formula finds it
    with pytest.warns(CsmeWarning, match="nothing is being corrected"):
        result = smf.ols("y ~ mis(a, var=0.1)", awkward).fit()
    assert_same_fit(result, smf.ols("y ~ a", awkward).fit())
    assert not np.allclose(csme.ols("y ~ mis(a, var=0.1)", awkward).fit().params, result.params)


@pytest.mark.parametrize(
    "name", ["systolic pressure", "tensión", "µg/m³ (mean)", "2nd", "class", "a.b", "it's"]
)
@pytest.mark.parametrize("spelling", ["`{}`", 'Q("{}")'])
def test_odd_names(clean, name, spelling):
    data, a, l = (
        clean.rename(columns={"a": name, "l": f"{name}:2"}),
        spelling.format(name),
        spelling.format(f"{name}:2"),
    )
    expected = csme.doubly_robust("y ~ mis(a, var=0.1) * l", clean, "a ~ l").fit()
    result = csme.doubly_robust(
        f"y ~ mis({a}) * {l}", data, f"`{name}` ~ {l}", error_cov={name: 0.1}
    ).fit()
    assert_same_fit(result, expected)
    assert name in result.params.index[1]
    np.testing.assert_allclose(
        result.dose_response({name: [0, 1]}).mean, expected.dose_response({"a": [0, 1]}).mean
    )
    np.testing.assert_allclose(result.predict(data), expected.predict(clean))


def test_bare_names_with_accents_and_dots(clean):
    data = clean.rename(columns={"a": "µg", "l": "Sepal.Length", "x": "año"})
    result = csme.ols("y ~ mis(µg, var=0.1) + center(Sepal.Length) + año", data).fit()
    assert_same_fit(result, csme.ols("y ~ mis(a, var=0.1) + center(l) + x", clean).fit())


def test_the_callers_names_are_in_scope_but_do_not_hide_c_and_i(clean):
    expected = csme.ols(
        "y ~ mis(a, var=0.1) + I(a**2) + C(k, Treatment(2)) + x + center(l)", clean
    ).fit()
    C, I, size, outside = 3, "text", 0.1, clean.x.to_numpy()  # noqa: F841 - the formula finds them
    Treatment, center = patsy.Treatment, patsy.builtins.center  # noqa: F841

    def power(values, exponent):
        return values**exponent

    for terms in (
        "power(a, C - 1) + C(k, Treatment(2)) + outside",
        "I(a**2) + C(k, Treatment(2)) + clean.x",
    ):
        assert_same_fit(
            csme.ols(f"y ~ mis(a, var=size) + {terms} + center(l)", clean).fit(), expected
        )
    assert_same_fit(
        csme.GLM.from_formula("y ~ mis(a, var=size)", clean).fit(),
        csme.ols("y ~ mis(a, var=0.1)", clean).fit(),
    )


def test_code_on_the_callers_frames_means_what_it_does_in_python(clean):
    pilot, part = clean[:40], clean[clean.a > 0]  # noqa: F841 - the formula finds it
    formula = (
        "y ~ mis(a, var=0.1 * clean.a.var() + np.var(pilot.a) / 99) + I(cost - clean.cost.mean())"
    )
    size, mean = 0.1 * clean.a.var() + np.var(clean.a[:40]) / 99, clean.cost.mean()
    expected = csme.ols(f"y ~ mis(a, var={size}) + I(cost - {mean})", part).fit()
    for result in (
        csme.ols(formula, part).fit(),
        csme.ols(formula, clean, subset=clean.a > 0).fit(),
    ):
        assert_same_fit(result, expected)
        assert_same_fit(pickle.loads(pickle.dumps(result)), expected)


@pytest.mark.parametrize(
    "terms", ["mis(a, var=0.1) + I(clean.a**2)", "mis(clean['a'], var=0.1) + np.square(a)"]
)
def test_a_column_taken_from_the_frame_keeps_its_flag(clean, terms):
    result = csme.ols(f"y ~ {terms}", clean).fit()
    expected = csme.ols("y ~ mis(a, var=0.1) + I(a**2)", clean).fit()
    assert_same_fit(pickle.loads(pickle.dumps(result)), expected)
    np.testing.assert_allclose(result.predict({"a": 2}), expected.predict({"a": 2}))


def test_later_changes_to_options_and_variables_do_not_pass_unnoticed(clean):
    error_cov, weights, knots, power = {"a": 0.1}, clean.w.to_numpy() * 1.0, [0.5], 2

    def bend(values):
        return values**power

    formula = "y ~ mis(a) + bend(a) + I(cost > knots[0])"
    result = csme.ols(formula, clean, error_cov=error_cov, sampling_weights=weights).fit()
    error_cov["a"], weights[:200], knots[0] = 0.2, 9, 1.0
    assert_same_fit(pickle.loads(pickle.dumps(result)), result)
    power = 3
    for later in (
        lambda: result.predict(clean),
        result.dose_response,
        lambda: pickle.dumps(result),
    ):
        with pytest.raises(CsmeError, match="changed since the fit"):
            later()

"""Units, centres, the order of rows and the spelling of a formula change no inference."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_fit, family, in_short_chunks

import csme

FAMILIES = pd.read_csv(DATA / "families.csv").iloc[:400]
FAMILIES["x"] = np.random.default_rng(0).normal(size=400)
FAMILIES["a2"] = FAMILIES.a + np.random.default_rng(1).normal(0, 0.4, 400)

ESTIMATORS = {
    "linear": lambda f, d: csme.ols(f"y ~ {f}", d),
    "linear conditional": lambda f, d: csme.ols(f"y ~ {f}", d, correction="conditional"),
    "logit": lambda f, d: csme.logit(f"binary ~ {f}", d),
    "logit corrected": lambda f, d: csme.logit(f"binary ~ {f}", d, correction="corrected"),
    "poisson conditional": lambda f, d: csme.poisson(f"count ~ {f}", d, correction="conditional"),
    "gamma": lambda f, d: csme.glm(f"cost ~ {f}", d, family("Gamma", "Log")),
    "calibration": lambda f, d: csme.logit(f"binary ~ {f}", d, correction="calibration"),
    "simex": lambda f, d: csme.ols(f"y ~ {f}", d, correction=csme.Simex(draws=2, seed=1)),
    "doubly robust": lambda f, d: csme.doubly_robust(f"y ~ {f}", d, "a ~ x + l"),
    "augmented": lambda f, d: csme.ipw("y ~ mis(a)", d, "a ~ x + l", outcome=f"y ~ {f}"),
}


@cache
def inference(estimator, error, unit, centre):
    data = FAMILIES.assign(v=0.1 * unit**2, x=(FAMILIES.x + 100 * bool(centre)) / unit)
    data[["a", "a2"]] = (data[["a", "a2"]] + centre) * unit
    result = ESTIMATORS[estimator](f"mis(a, {error}) * l + x", data).fit("HC3")
    curve, slope = result.dose_response({"a": (np.array([0, 1]) + centre) * unit}), result.slope()
    slopes = [*slope.estimate * unit, *slope.se * unit]
    return [*curve.mean, *curve.mean_se, *slopes, result.tvalues["mis(a)"]]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@settings(max_examples=4)
@example(unit=1e-6, centre=0, error="var=v")
@example(unit=1, centre=1e6, error="reliability=0.85")
@example(unit=1e6, centre=-1e6, error="replicates=[a2]")
@given(
    unit=st.floats(1e-6, 1e6),
    centre=st.floats(-1e4, 1e4),
    error=st.sampled_from(["var=v", "reliability=0.85", "replicates=[a2]"]),
)
def test_units_and_centres(estimator, unit, centre, error):
    moved, plain = inference(estimator, error, unit, centre), inference(estimator, error, 1, 0)
    np.testing.assert_allclose(moved, plain, rtol=2e-5)


@pytest.mark.parametrize("correction", ["corrected", "conditional", "calibration"])
@pytest.mark.parametrize(("unit", "centre"), [(1e-6, 0), (1e6, 0), (1, 100), (1, 1e6)])
def test_units_and_centre_of_a_linear_outcome(correction, unit, centre):
    def fit(data):
        return csme.ols("y ~ mis(a, var=0.1) * (l + x)", data, correction=correction).fit()

    moved, plain = fit(FAMILIES.assign(y=(FAMILIES.y + centre) * unit)), fit(FAMILIES)
    np.testing.assert_allclose(moved.tvalues[1:], plain.tvalues[1:], rtol=1e-6)


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if name != "simex"])
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_order_of_rows(estimator, seed):
    formula = "mis(a, replicates=[a2]) * l + x"
    shuffled = FAMILIES.sample(frac=1, random_state=seed)
    fits = [ESTIMATORS[estimator](formula, d).fit("bias_corrected") for d in (FAMILIES, shuffled)]
    assert_same_fit(*fits, rtol=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:.*only an approximation")
def test_size_of_the_blocks_of_rows(estimator, monkeypatch):
    data = pd.concat([FAMILIES] * 6).assign(g=np.arange(2400) % 13, v=np.linspace(0.05, 0.1, 2400))

    def numbers():
        first = ESTIMATORS[estimator]("mis(a, var=v) * l + x", data).fit("HC3")
        found = [*first.params]
        for own in (
            first,
            first.with_cov("bias_corrected"),
            first.with_cov("cluster", {"groups": "g"}),
        ):
            found += [*own.bse, *own.dose_response({"a": [0, 1]}).mean_se, *own.slope().se]
        return found

    whole = numbers()
    in_short_chunks(monkeypatch)
    np.testing.assert_allclose(numbers(), whole, rtol=1e-7)


def square(values):
    return values * values


@pytest.mark.parametrize(
    "terms",
    [
        "mis(a, var=0.1) + a:l + I(a**2) + l",
        "mis(a, sd=0.1**0.5) * l + np.square(mis(a))",
        "poly(mis(a, var=0.1), 2) + l * a - a",
        "poly(mis(a, var=0.1), 2, raw=True) + l + l:a",
        "center(mis(a, var=0.1)) * l + I(scale(a) ** 2)",
        "standardize(mis(a, var=0.1)) * C(l) + square(a)",
        "mis(2 * a, var=0.4) * l + I((2 * a) ** 2)",
        "mis(a, var=0.1) + l + I(l * a) + I((a - 3) * (a + l) / 2)",
    ],
)
@pytest.mark.parametrize("outcome", ["y", "count"])
def test_spellings_of_one_model(data, terms, outcome):
    fit = csme.ols if outcome == "y" else csme.poisson
    plain = fit(f"{outcome} ~ mis(a, var=0.1) * l + I(mis(a) ** 2)", data).fit("HC3")
    spelled = fit(f"{outcome} ~ {terms}", data).fit("HC3")
    pd.testing.assert_frame_equal(
        spelled.get_prediction(data[:9]).summary_frame(),
        plain.get_prediction(data[:9]).summary_frame(),
    )
    for name in ("dose_response", "get_prediction"):
        new = {"a": [0.0, 1.0]} | ({"l": [0, 1]} if name == "get_prediction" else {})
        frames = [getattr(result, name)(new).summary_frame() for result in (spelled, plain)]
        pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_joint_tests_in_any_units(unit):
    def statistics(unit):
        data = FAMILIES.assign(a=unit * FAMILIES.a)
        result = csme.ols("y ~ poly(mis(a, reliability=0.9), 2, raw=True) + l", data).fit()
        return [result.wald_test(np.eye(4)[1:]).statistic, *result.wald_test_terms().statistic]

    np.testing.assert_allclose(statistics(unit), statistics(1), rtol=1e-7)

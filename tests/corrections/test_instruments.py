"""`mis(a, instrument=)`, against two-stage least squares worked out here, and known truths."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_recovers, assert_same_fit, ignoring_warnings, public, saved, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning


def study(n, strength=1.0, seed=0):
    """z and z2 go with the true a, and zb with the true b, on scales of their own."""
    rng = np.random.default_rng(seed)
    l, unit = rng.normal(size=n), np.arange(n) // 4
    level = rng.normal(size=n)[unit]
    a, b = rng.normal(0.4 * l + 0.5 * level), rng.normal(0.3 * l, 1)
    b += 0.3 * a
    noise = rng.normal(size=(7, n))
    columns = {"l": l, "unit": unit, "wave": np.arange(n) % 4, "w": rng.uniform(0.5, 2, n)}
    columns |= {"a": a + 0.7 * noise[0], "b": b + 0.6 * noise[1], "zb": 3 - b + noise[2]}
    columns |= {"z": 5 + strength * a + noise[3], "z2": -strength * a + l + noise[4]}
    columns |= {"y": 1 + a - 0.5 * l + noise[5], "a_all": a, "b_all": b, "level": level}
    return pd.DataFrame(columns).assign(b_true=lambda d: d.b_all.where(d.index < n / 3))


SMALL, LARGE = study(400), study(40_000, seed=1)


def two_stage(y, design, instruments, weights):
    """The coefficients, and each row's influence."""
    x, z = np.asarray(design, float), np.asarray(instruments, float)
    w = np.asarray(weights)[:, None]
    fitted = z @ np.linalg.solve(z.T @ (w * z), z.T @ (w * x))
    bread = np.linalg.inv(fitted.T @ (w * x))
    params = bread @ (fitted * w).T @ y
    return params, (fitted * w * np.asarray(y - x @ params)[:, None]) @ bread.T


@pytest.mark.parametrize(
    ("terms", "columns", "instruments"),
    [
        ("mis(a, instrument=z) + l", "a l", "z l"),
        ("mis(a, instrument=z) * l", "a l a*l", "z l z*l"),
        ("mis(a, instrument=z) + mis(b, instrument=zb)", "a b", "z zb"),
        ("mis(a, instrument=[z, z2]) + l", "a l", "z z2 l"),
        ("mis(a, instrument=z > 5) + l", "a l", "z>5 l"),
    ],
)
@pytest.mark.parametrize("absorb", [None, "unit", ["unit", "wave"]])
def test_it_is_two_stage_least_squares(terms, columns, instruments, absorb):
    model = csme.ols(f"y ~ {terms}", SMALL, absorb=absorb, sampling_weights="w")
    result = model.fit("cluster", {"groups": "unit", "use_correction": False})
    effects = np.ones((400, 1)) if absorb is None else pd.get_dummies(SMALL.unit).to_numpy()
    if isinstance(absorb, list):
        effects = np.column_stack([effects, pd.get_dummies(SMALL.wave, drop_first=True)])
    x, z = (np.column_stack([effects, *map(SMALL.eval, v.split())]) for v in (columns, instruments))
    params, influence = two_stage(SMALL.y, x, z, SMALL.w)
    count = len(result.params)
    np.testing.assert_allclose(result.params, params[-count:], rtol=1e-6)
    se = np.linalg.norm(influence.reshape(100, 4, -1).sum(axis=1), axis=0)[-count:]
    # With instruments to spare, the stack also allows for their disagreement.
    np.testing.assert_allclose(result.bse, se, rtol=0.03 if "z2" in terms else 1e-5)


def test_the_twins():
    model = csme.ols("lwage ~ mis(educ, instrument=educt_t)", public("twins.csv"), absorb="pair")
    result = model.fit("cluster", {"groups": "pair", "use_correction": False})
    assert result.params.iloc[0] == pytest.approx(0.107531, abs=1e-6)
    assert result.bse.iloc[0] == pytest.approx(0.034002, abs=1e-6)


@pytest.mark.parametrize("b", ["var=0.36", "validation=b_true", "instrument=zb"])
def test_beside_another_error(b):
    data = LARGE.assign(y=LARGE.y + LARGE.b_all)
    result = csme.ols(f"y ~ mis(a, instrument=z) + mis(b, {b}) + l", data).fit()
    assert_recovers(result, [1, 1, 1, -0.5])


def test_the_causal_estimators_and_a_poisson_slope():
    own, naive = "y ~ mis(a, instrument=[z, z2])", csme.ols("y ~ a + l", LARGE).fit()
    for model in (
        csme.gformula(f"{own} * l", LARGE),
        csme.doubly_robust(f"{own} + l", LARGE, "a ~ l"),
        csme.ipw(own, LARGE, "a ~ l", outcome="y ~ a + l"),
    ):
        with ignoring_warnings():
            effect = model.fit().contrast({"a": 1}, {"a": 0})
        assert (
            z_scores(effect.estimate, effect.se, 1) < 3.3 < z_scores(naive.params.a, effect.se, 1)
        )
    counts = LARGE.assign(y=np.random.default_rng(0).poisson(np.exp(0.4 * LARGE.a_all)))
    result = csme.poisson(f"{own} + l", counts).fit()
    assert z_scores(result.params, result.bse, [0, 0.4, 0])[1:].max() < 3.3


def test_a_steep_logit_says_that_it_is_only_an_approximation():
    data = LARGE.assign(y=np.random.default_rng(0).logistic(2 * LARGE.a_all) > 0)
    with pytest.warns(CsmeWarning, match=r"only an approximation.*too low"):
        csme.logit("y ~ mis(a, instrument=z) + l", data).fit()


@pytest.mark.parametrize("instruments", ["z", "z, z2"])
def test_the_summary_has_the_first_stages_f(instruments):
    first = smf.ols(f"a ~ l + {instruments.replace(',', ' +')}", SMALL).fit(cov_type="HC1")
    result = csme.ols(f"y ~ mis(a, instrument=[{instruments}]) + l", SMALL).fit()
    assert f"instrument, F={float(first.f_test(instruments).fvalue):.1f}" in str(result.summary())
    opened = csme.load(io.BytesIO(saved(result)))
    assert_same_fit(opened.with_cov("HC0"), result)


def anderson_rubin(data, value):
    """The p-value of a slope, which holds however weak the instrument is."""
    return smf.ols(f"I(y - {value} * a) ~ z + l", data).fit(cov_type="HC3").pvalues.z


def test_fiellers_limits_are_anderson_and_rubins():
    data = study(400, 0.24, seed=2)
    model = csme.ols("y ~ mis(a, instrument=z) + l", data)
    with pytest.warns(CsmeWarning, match=r"is weak: .*fieller"):
        model.fit()
    limits = model.fit("fieller").conf_int().loc["mis(a)"]
    assert [anderson_rubin(data, limit) for limit in limits] == pytest.approx([0.05] * 2, abs=0.015)


def test_an_unrelated_instrument_bounds_nothing():
    model = csme.ols("y ~ mis(a, instrument=z) + l", study(400, 0))
    with pytest.warns(CsmeWarning, match="do not show that the instrument is related to a"):
        model.fit()
    assert model.fit("fieller").conf_int().loc["mis(a)"].tolist() == [-np.inf, np.inf]


def test_gaps_in_an_instrument_and_other_sizes():
    data = SMALL.assign(z=SMALL.z.where(SMALL.index >= 40))
    result = csme.ols("y ~ mis(a, instrument=z) + l", data, absorb="unit").fit()
    assert result.nobs == result.naive.nobs == 360
    known = csme.ols("y ~ mis(a, var=0.3) + l", data[40:], absorb="unit").fit()
    np.testing.assert_allclose(result.sensitivity([0.3]).summary_frame().estimate, known.params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ mis(a, instrument=z) + z", {}, "z is also a term"),
        ("y ~ mis(a, instrument=2 * l) + l", {}, "also a term"),
        ("y ~ mis(a, instrument=b) + mis(b, var=0.1)", {}, "also a term"),
        ("y ~ mis(a, instrument=twin) + l", {}, "can be no term"),
        ("y ~ mis(a, instrument=level)", {"absorb": "unit"}, "gives 0"),
        ("y ~ mis(a, instrument=z) + mis(b, instrument=z)", {}, "needs 2 instruments"),
        ("y ~ mis(a, instrument=y)", {}, "made from y"),
        ("y ~ mis(a, instrument=a + z)", {}, "made from a"),
        ("y ~ mis(a, instrument=3)", {}, "must name other columns"),
        ("mis(y, instrument=z) ~ l", {}, "is the outcome"),
        ("y ~ mis(a, instrument=z) + I(a**2)", {}, "not its curves"),
        ("y ~ mis(a, instrument=z) * l + mis(b, var=0.3)", {}, "every mismeasured variable"),
        ("y ~ mis(a, instrument=z)", {"correction": csme.Calibration("raking")}, "no subset"),
        ("y ~ mis(a, instrument=z)", {"correction": "corrected"}, "Use .*'two_stage'"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols(formula, SMALL.assign(twin=SMALL.l + 1), **options).fit()


def test_two_ways_of_clustering_do_not_hide_a_weak_instrument():
    rng, state = np.random.default_rng(3), np.arange(10_000) // 250
    z, shock = rng.normal(size=(2, 40))[:, state]
    true = rng.normal(0.3 * z + shock)
    data = {"z": z, "a": rng.normal(true), "y": rng.normal(true), "state": state}
    model = csme.ols("y ~ mis(a, instrument=z)", data | {"year": np.arange(10_000) % 50})
    with pytest.warns(CsmeWarning, match="first stage's F"):
        model.fit("cluster", {"groups": ["state", "year"]})

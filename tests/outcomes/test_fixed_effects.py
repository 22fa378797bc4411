"""absorb=, against dummies, the equations written out, and a known truth."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_recovers, assert_same_fit, saved

import csme
from csme.exceptions import CsmeError, CsmeWarning, UnsupportedError


def panel(n=600, units=150, seed=0):
    """Unbalanced: y = a + 0.3 a^2 + 0.5 l + 0.4 a l, with an error variance of 0.25."""
    rng = np.random.default_rng(seed)
    unit, wave, l = rng.integers(units, size=n), rng.integers(5, size=n), rng.normal(size=n)
    level = rng.normal(size=units)[unit] + 0.3 * wave
    x = rng.normal(0.5 * level)
    a, a2 = rng.normal(x, 0.5, (2, n))
    data = pd.DataFrame({"unit": unit, "wave": wave, "l": l, "a": a, "x": x, "site": unit % 7})
    data["y"] = rng.normal(x + 0.3 * x**2 + 0.5 * l + 0.4 * x * l + level, 0.5)
    data["a2"], data["w"] = np.where(rng.random(n) < 0.5, a2, np.nan), rng.uniform(0.5, 2, n)
    return data.assign(g=rng.choice(list("uvw"), n), f=rng.integers(1, 4, n), name=unit.astype(str))


DATA = panel()
CURVED = "y ~ mis(a, replicates=[a2]) * l + I(a**2)"


@pytest.mark.filterwarnings("ignore:.*do not cluster")
@pytest.mark.parametrize("absorb", [["name"], ["unit", "wave"], ["wave", "unit", "site"]])
@pytest.mark.parametrize("terms", ["a * l + g", "0 + g + a"])
@pytest.mark.parametrize("weighted", [False, True])
def test_at_zero_error_it_equals_dummies(absorb, terms, weighted):
    options = {"sampling_weights": "w", "offset": "x"} if weighted else {}
    formula = "y ~ " + terms.replace("a", "mis(a, var=0)")
    ours = csme.ols(formula, DATA, absorb=absorb, **options).fit("HC0")
    dummies = " + ".join(f"C({name})" for name in absorb if name != "site")
    left, weights = ("I(y - x)", DATA.w) if weighted else ("y", 1.0)
    model = smf.wls(f"{left} ~ 1 + {terms.removeprefix('0 +')} + {dummies}", DATA, weights=weights)
    theirs, names = model.fit(cov_type="HC0"), ours.params.index.str.replace("mis(a)", "a")
    np.testing.assert_allclose(ours.params, theirs.params[names], rtol=1e-8)
    np.testing.assert_allclose(ours.bse, theirs.bse[names], rtol=1e-8)
    assert ours.df_resid == theirs.df_resid
    keywords = {"groups": DATA.unit, "use_correction": False}
    clustered = model.fit(cov_type="cluster", cov_kwds=keywords).bse[names]
    np.testing.assert_allclose(ours.with_cov("cluster", keywords).bse, clustered, rtol=1e-8)


def by_hand(weights):
    """The corrected equations of CURVED with a dense residual maker, as a function of weights."""
    d, count = DATA, 1 + DATA.a2.notna().to_numpy()
    mean, l = d[["a", "a2"]].mean(axis=1).to_numpy(), d.l.to_numpy()
    s = np.nansum(weights * (d.a - d.a2) ** 2 / 2) / (weights @ (count - 1)) / count
    columns = np.array([mean, l, mean**2 - s, mean * l])
    dummies = pd.get_dummies(d.unit).to_numpy(float)
    maker = (
        np.eye(len(d))
        - dummies @ (dummies * weights[:, None]).T / (dummies @ (weights @ dummies))[:, None]
    )
    slopes = np.array([1 + 0 * l, 0 * l, 2 * mean, l])
    share = weights * np.diag(maker) * s
    noise = (slopes * share) @ slopes.T
    noise[2, 2] -= 2 * share @ s  # the unbiased estimate of the variance of W^2 is 4 s W^2 - 2 s^2
    return np.linalg.solve(
        columns * weights @ maker @ columns.T - noise, columns * weights @ maker @ d.y
    )


def test_estimates_and_errors_equal_the_equations_written_out():
    result = csme.ols(CURVED, DATA, absorb="unit", sampling_weights="w").fit(
        "cluster", {"use_correction": False}
    )
    weights = DATA.w.to_numpy()
    np.testing.assert_allclose(result.params, by_hand(weights), rtol=1e-9)
    units = (DATA.unit.to_numpy() == unit for unit in DATA.unit.unique())
    changes = [(by_hand(weights * (1 + 1e-6 * rows)) - result.params) / 1e-6 for rows in units]
    np.testing.assert_allclose(result.bse, np.linalg.norm(changes, axis=0), rtol=1e-4)


@pytest.mark.parametrize("absorb", ["unit", ["unit", "wave"]])
def test_a_large_panel_recovers_the_truth(absorb):
    data = panel(60_000, 25_000)
    formula = CURVED + (" + C(wave)" if absorb == "unit" else "")
    result = csme.ols(formula, data, absorb=absorb, sampling_weights="w").fit()
    truth = {"mis(a)": 1, "l": 0.5, "I(mis(a) ** 2)": 0.3, "mis(a):l": 0.4}
    truth |= {f"C(wave)[T.{wave}]": 0.3 * wave for wave in range(5)}
    assert_recovers(result, [truth[name] for name in result.params.index])


def test_the_default_clusters_on_the_first_factor_and_others_say_what_they_lack():
    model = csme.ols(CURVED, DATA, absorb=["unit", "wave"])
    result = model.fit()
    assert_same_fit(result, model.fit("cluster", {"groups": "unit"}))
    assert result.cov_type == "cluster" and "unit, wave are absorbed" in str(result.summary())
    resampled = result.with_cov("bootstrap", {"reps": 200, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.2)
    with pytest.warns(CsmeWarning, match="do not cluster are too small"):
        model.fit("HC0")
    for cov_type in ("HC3", "bias_corrected"):
        with pytest.raises(UnsupportedError, match="Use the default"):
            model.fit(cov_type)


@pytest.mark.filterwarnings("ignore::csme.exceptions.CsmeWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("mis(a, replicates=[a2]) * g + I(a**2) + l", {}),
        ("mis(a, instrument=x) * l + g", {}),
        ("mis(l > 0, sensitivity=0.95, specificity=0.9) * mis(a, var=0.1) + g", {}),
        ("mis(a, var=0.1) + np.abs(a) + l", {"correction": csme.Simex(draws=4, seed=1)}),
    ],
)
def test_an_error_moves_the_design_only_along_its_directions(terms, options, monkeypatch):
    def numbers():
        result = csme.ols(f"y ~ {terms}", DATA, absorb=["unit", "wave"], **options).fit()
        return result.params, result.bse, result.with_cov("bootstrap", {"reps": 4, "seed": 1}).bse

    quick = numbers()
    every = property(lambda expansion: np.eye(len(expansion.basis)))
    monkeypatch.setattr("csme.formula.expansion.Expansion.directions_of_error", every)
    np.testing.assert_allclose(quick, numbers(), rtol=1e-8)


def test_frequency_weights_equal_repeated_rows():
    formula = "y ~ mis(a, var=0.1) * l"
    counted = csme.ols(formula, DATA, absorb=["unit", "wave"], freq_weights="f").fit()
    repeated = csme.ols(formula, DATA.loc[DATA.index.repeat(DATA.f)], absorb=["unit", "wave"]).fit()
    assert_same_fit(counted, repeated)
    assert counted.df_resid == repeated.df_resid


def test_effects_sensitivity_simex_and_saving():
    data = DATA.assign(unit=DATA.unit.where(DATA.index > 2))
    result = csme.gformula("y ~ mis(a, var=0.25) * l", data, absorb="unit").fit()
    slope = result.params["mis(a)"] + result.params["mis(a):l"] * data.l[3:].mean()
    np.testing.assert_allclose(result.slope().estimate, slope)
    np.testing.assert_allclose(result.contrast({"a": 1}, {"a": 0}).estimate, slope)
    at_zero = result.sensitivity([0]).summary_frame()
    np.testing.assert_allclose(at_zero["estimate"], result.naive.params)
    again = csme.load(io.BytesIO(saved(result)))
    assert str(again.summary()) == str(result.summary()) and again.nobs == 597
    assert_same_fit(again.naive, result.naive)
    simex = csme.Simex(draws=100, extrapolation="rational", seed=1)
    simulated = csme.ols("y ~ mis(a, var=0.25) * l", data, absorb="unit", correction=simex).fit()
    assert (abs(simulated.params - result.params) < result.bse).all()
    for refused in (result.predict, result.dose_response):
        with pytest.raises(UnsupportedError, match="Use contrast"):
            refused()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: csme.ols("y ~ mis(a, var=0.2) * site", DATA, absorb="unit"), "swallow site:"),
        (
            lambda: csme.ols("y ~ mis(a, var=0.2) + C(site)", DATA, absorb="unit"),
            r"swallow C\(site\)",
        ),
        (lambda: csme.ols("y ~ a + I(unit + wave)", DATA, absorb=["unit", "wave"]), "swallow I"),
        (lambda: csme.ols("y ~ a + l + I(l + site)", DATA, absorb="unit"), "swallow l, I"),
        (lambda: csme.ols("y ~ a", DATA.assign(k=DATA.index), absorb="k"), "swallow a"),
        (lambda: csme.ols("y ~ 1", DATA, absorb="unit"), "no coefficient"),
        (lambda: csme.ols("y ~ a", DATA, absorb="units"), "Did you mean 'unit'"),
        (lambda: csme.ols("y ~ a", DATA, absorb=DATA.unit), "column's name"),
        (lambda: csme.poisson("f ~ a", DATA, absorb="unit"), r"Put C\(unit\)"),
        (lambda: csme.ipw("y ~ a", DATA, "a ~ l", absorb="unit"), "gformula"),
        (
            lambda: csme.ols(
                "y ~ mis(a, validation=x)", DATA, absorb="unit", correction="calibration"
            ),
            "correction='raking'",
        ),
        (lambda: csme.ols("y ~ abs(mis(a, var=0.2))", DATA, absorb="unit"), "correction='simex'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(CsmeError, match=message):
        call()

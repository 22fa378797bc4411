"""`drift=` and `adjust=` under the corrections for a classical error."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import assert_recovers, assert_same_fit, saved, unchecked

import csme
from csme.exceptions import CsmeError, CsmeWarning

TERM = "mis(a, replicates=[a2, a3], drift=True, adjust=[[v1, v2, v3]])"


def study(n, seed=0):
    """Later readings are lower, and those at weekends higher. `x` is the mean first reading."""
    rng = np.random.default_rng(seed)
    l, v = rng.normal(size=n), rng.binomial(1, [[0.3], [0.5], [0.2]], (3, n))
    level = rng.normal(0.3 * l, 1.2)
    a = level + 0.8 * v - [[0], [0.5], [0.9]] + rng.normal(0, 0.6, (3, n))
    a[1:][rng.random((2, n)) < 0.4] = np.nan
    x, b = level + 0.8 * 0.3, rng.normal(size=n)
    y = rng.normal(1 + 0.5 * x + l)
    return pd.DataFrame(
        {"l": l, "x": x, "y": y, "case": rng.binomial(1, expit(0.6 * x - 0.5))}
        | dict(zip(["a", "a2", "a3", "v1", "v2", "v3"], [*a, *v], strict=True))
        | {"y1": rng.normal(y, 0.5), "y2": rng.normal(y + 0.4, 0.5), "b": rng.normal(b, 0.5)}
        | {"b_true": np.where(np.arange(n) % 2, b, np.nan), "z": rng.binomial(1, expit(0.5 * x))}
        | {"t": rng.exponential(np.exp(-0.4 * x)), "set": np.arange(n) // 4}
        | {"quarter": np.arange(n) // 4 % 4, "died": rng.random(n) < 0.8}
    )


DATA = study(600)
LINE = f"y ~ {TERM} + l"
VALIDATED = f"{LINE} + mis(b, validation=b_true)"
MODELS = {
    "corrected": (csme.ols, f"{LINE} + I(a**2)", {}),
    "conditional": (csme.logit, f"case ~ {TERM} * l", {}),
    "naive": (csme.ols, LINE, {"correction": "naive"}),
    "calibration": (csme.logit, f"case ~ {TERM} + l", {"correction": "calibration"}),
    "beside a reference": (csme.ols, VALIDATED, {}),
    "raking": (csme.ols, VALIDATED, {"correction": csme.Calibration("raking")}),
    "simex": (csme.ols, LINE, {"correction": csme.Simex((1, 2), 2, seed=1)}),
    "cox": (csme.phreg, f"t ~ {TERM} + l", {"status": "died"}),
    "matched sets": (csme.conditional_logit, f"case ~ {TERM}", {"groups": "set"}),
    "fixed effects": (csme.ols, LINE, {"absorb": "set"}),
    "change score": (csme.ols, f"I(y - a) ~ {TERM}", {}),
    "outcome": (csme.ols, f"mis(y1, replicates=[y2], drift=True) ~ {TERM}", {}),
    "outcome alone": (csme.ols, f"{TERM} ~ l", {}),
    "ipw": (csme.ipw, f"y ~ {TERM}", {"propensity": "a ~ l"}),
    "confounder": (csme.ipw, "y ~ z", {"propensity": f"z ~ {TERM}"}),
    "augmented": (csme.ipw, f"y ~ {TERM}", {"propensity": "a ~ l", "outcome": "y ~ a + l"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_errors_are_the_estimates_slopes_in_the_weights(name):
    """So the effects of the occasions are stacked wherever the readings are used."""
    model, formula, options = MODELS[name]

    def fit(weights, *covariance):
        return model(formula, DATA, sampling_weights=weights, **options).fit(*covariance)

    with unchecked():
        result = fit(None, "cluster", {"groups": "quarter", "use_correction": False})
        steps = [1e-4 * (DATA.quarter == k) for k in range(4)]
        slopes = [(fit(1 + step).params - fit(1 - step).params) / 2e-4 for step in steps]
    # Two variables' errors covary, and that estimate does not follow the effects.
    rtol = 0.01 if name == "outcome" else 2e-4
    np.testing.assert_allclose(result.bse, np.linalg.norm(slopes, axis=0), rtol=rtol)


def test_the_truth_is_the_long_run_mean_of_first_readings():
    result = csme.ols(LINE, study(40_000)).fit()
    assert_recovers(result, [1, 0.5, 1])
    assert result.error_cov.iloc[0, 0] == pytest.approx(0.36, rel=0.02)
    assert "adjusted for drift(a2), drift(a3), v1" in " ".join(str(result.summary()).split())


def test_the_effects_are_those_of_a_regression_within_rows():
    long = pd.DataFrame(
        {
            "w": DATA[["a", "a2", "a3"]].to_numpy().ravel(),
            "v": DATA[["v1", "v2", "v3"]].to_numpy().ravel(),
            "visit": np.tile([1, 2, 3], 600),
            "row": np.repeat(range(600), 3),
        }
    )
    within = smf.ols("w ~ C(visit) + v + C(row)", long).fit().params
    effects = csme.ols(LINE, DATA).fit().nuisance.loc["occasions of a"].estimate
    np.testing.assert_allclose(effects, within[["C(visit)[T.2]", "C(visit)[T.3]", "v"]])


def test_a_drift_of_any_size_changes_nothing():
    moved = DATA.assign(a2=DATA.a2 + 50, a3=DATA.a3 - 7, v1=DATA.v1 + 9, v2=DATA.v2 + 9)
    moved["v3"] += 9
    assert_same_fit(csme.ols(LINE, moved).fit(), csme.ols(LINE, DATA).fit(), 1e-6)


@pytest.mark.parametrize(
    "written",
    ["[v1, v2, v3]", "[['v1', 'v2', 'v3']]", "NAMES", "[[d1, d2, d3]]", "[C(v1), C(v2), C(v3)]"],
)
def test_ways_to_write_adjust(written):
    days = {f"d{k}": np.where(DATA[f"v{k}"], "weekend", "weekday") for k in (1, 2, 3)}
    data = DATA.assign(**days)
    data["d2"] = data.d2.where(data.a2.notna())
    formula = LINE.replace("[[v1, v2, v3]]", written)
    result = csme.ols(formula, data, eval_env={"NAMES": [["v1", "v2", "v3"]]}).fit()
    assert_same_fit(result, csme.ols(LINE, DATA).fit(), 1e-6)


def test_it_is_resampled_saved_and_kept_in_a_sensitivity_analysis():
    result = csme.ols(f"{TERM} ~ l", DATA).fit()
    resampled = result.with_cov("bootstrap", {"reps": 300, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.12)
    np.testing.assert_allclose(resampled.nuisance.se, result.nuisance.se, rtol=0.15)
    line = csme.ols(LINE, DATA).fit()
    assert_same_fit(csme.load(io.BytesIO(saved(line))).with_cov("HC3"), line.with_cov("HC3"))
    at_zero = line.sensitivity(var=[0]).summary_frame()
    np.testing.assert_allclose(at_zero.se, line.naive.bse, rtol=1e-6)


def test_a_reading_without_its_covariate_drops_the_row():
    data = DATA.assign(v2=DATA.v2.where(DATA.index >= 50))
    assert csme.ols(LINE, data).fit().nobs == 600 - DATA.a2[:50].count()


def test_kinds_of_occasion_that_only_look_alike():
    days = {
        "d1": np.where(DATA.v1, "weekend", "weekday"),
        "d2": np.where(DATA.v2, "weekend ", "weekday"),
    }
    with pytest.warns(CsmeWarning, match="look alike"):
        csme.ols(
            "y ~ mis(a, replicates=[a2], drift=True, adjust=[d1, d2]) + l", DATA.assign(**days)
        ).fit()


def test_the_warning_of_a_drift_names_the_keywords():
    with pytest.warns(CsmeWarning, match="Add drift=True to the mis.* adjust="):
        csme.ols("y ~ mis(a, replicates=[a2, a3]) + l", study(5000)).fit()


def test_regression_to_the_mean_is_not_taken_for_a_drift():
    data = study(5000)
    data["a2"] = data.a2.where(data.a > 1)
    with pytest.warns(CsmeWarning, match="depends on its first measurement"):
        csme.ols("y ~ mis(a, replicates=[a2], drift=True, adjust=[v1, v2]) + l", data).fit()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ("sd=1, drift=True", "needs replicates="),
        ("replicates=[a2], drift=1", "True or False"),
        ("replicates=[a2], adjust=[[v1, v2, v3]]", "a list of 2 columns"),
        ("replicates=[a2], adjust=v1", "a list of 2 columns"),
        ("replicates=[a2], adjust=[[l, l]]", "does not vary within rows"),
        ("replicates=[a2], drift=True, adjust=[[0 * l, 0 * l + 1]]", "does not vary within rows"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols(f"y ~ mis(a, {keywords})", DATA).fit()

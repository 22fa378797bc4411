"""A change score, and an offset that holds the mismeasured column."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same_fit, ignoring_warnings, saved, z_scores

import csme
from csme.exceptions import UnsupportedError


def followed_up(n):
    """The true change is 0.3 times the true baseline, plus the treatment, plus 0.5 l."""
    rng = np.random.default_rng(0)
    l = rng.normal(size=n)
    x = rng.normal(0.4 * l)
    treated = rng.binomial(1, 1 / (1 + np.exp(-0.5 * l)))
    before, again, marker = rng.normal(x, 0.6, (3, n))
    some = np.arange(n) < n / 2
    return pd.DataFrame(
        {
            "l": l,
            "treated": treated,
            "before": before,
            "again": np.where(some, again, np.nan),
            "true": np.where(some, x, np.nan),
            "marker": marker,
            "after": rng.normal(1.3 * x + treated + 0.5 * l, 0.6),
            "unit": np.arange(n) // 4,
            "w": rng.uniform(0.5, 2, n),
        }
    )


DATA = followed_up(1200)
ERRORS = ["sd=0.6", "reliability=0.76", "replicates=[again]", "validation=true"]
ERRORS += ["biomarker=marker", "instrument=marker"]


def assert_less_one(change, level, rtol=1e-6):
    """The model of the later value has a slope that is larger by 1, and is otherwise the same."""
    expected = level.params - (level.params.index == "mis(before)")
    np.testing.assert_allclose(change.params, expected, rtol=rtol, atol=1e-8)
    np.testing.assert_allclose(change.bse, level.bse, rtol=100 * rtol)


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize(
    "left, options", [("I(after - before)", {}), ("after", {"offset": "before"})], ids=str
)
def test_a_change_has_the_later_values_fit_less_one(error, left, options):
    right = f"mis(before, {error}) + treated + l"
    change = csme.ols(f"{left} ~ {right}", DATA, **options).fit()
    assert_less_one(change, csme.ols(f"after ~ {right}", DATA).fit())
    assert z_scores(change.params["mis(before)"], change.bse["mis(before)"], 0.3) < 3


@pytest.mark.parametrize(
    "options, fitting",
    [
        ({"correction": "conditional"}, ()),
        ({"correction": "calibration"}, ("HC3",)),
        ({"correction": csme.Calibration("raking")}, ()),
        ({"absorb": "unit", "correction": "corrected"}, ()),
        ({"sampling_weights": "w"}, ("cluster", {"groups": "unit"})),
        ({"var_weights": "w"}, ("bias_corrected",)),
        ({}, ("bootstrap", {"reps": 5, "seed": 1})),
        ({}, ("fieller",)),
    ],
    ids=str,
)
def test_under_each_option(options, fitting):
    change, level = (
        csme.ols(f"{left} ~ mis(before, validation=true) + l", DATA, **options).fit(*fitting)
        for left in ("I(after - before)", "after")
    )
    assert_less_one(change, level)
    np.testing.assert_allclose(np.diff(change.conf_int()), np.diff(level.conf_int()), rtol=1e-3)
    assert_same_fit(csme.load(io.BytesIO(saved(change))).with_cov(*fitting or ["sandwich"]), change)


def test_the_naive_fit_is_statsmodels_and_sensitivity_passes_through_both():
    result = csme.ols("I(after - before) ~ mis(before, sd=0.6) + l", DATA).fit()
    naive = smf.ols("I(after - before) ~ before + l", DATA).fit().params.to_numpy()
    np.testing.assert_allclose(result.naive.params, naive)
    frame = result.sensitivity(var=[0, 0.36]).summary_frame()
    np.testing.assert_allclose(frame.estimate, np.r_[naive, result.params])


@pytest.mark.parametrize(
    "model",
    [
        lambda y, d: csme.gformula(
            f"{y} ~ treated * mis(before, sd=0.6) + l", d, treatment="treated"
        ),
        lambda y, d: csme.doubly_robust(
            f"{y} ~ treated + mis(before, sd=0.6)", d, "treated ~ l", treatment="treated"
        ),
    ],
    ids=["gformula", "doubly_robust"],
)
def test_the_effect_of_a_treatment_on_the_change(model):
    change, level = (
        model(left, DATA).fit().contrast({"treated": 1}, {"treated": 0})
        for left in ("I(after - before)", "after")
    )
    np.testing.assert_allclose([change.estimate, change.se], [level.estimate, level.se], rtol=1e-5)


def test_other_multiples_and_logs():
    data = DATA.assign(first=np.exp(DATA.before), last=np.exp(DATA.after))
    level = csme.ols("after ~ mis(before, sd=0.6)", data).fit().params.to_numpy()
    for left, right, expected in [
        ("I((before - after) / 2)", "before", ([0, 1] - level) / 2),
        ("I(np.log(last) - np.log(first))", "np.log(first)", level - [0, 1]),
    ]:
        found = csme.ols(f"{left} ~ mis({right}, sd=0.6)", data).fit().params
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "model, formula, options",
    [
        (csme.ols, "I(after / (before + 9)) ~ mis(before, sd=0.6)", {}),
        (csme.logit, "I(after > before) ~ mis(before, sd=0.6)", {}),
        (csme.logit, "treated ~ mis(before, sd=0.6)", {"offset": "before"}),
        (csme.poisson, "treated ~ mis(before, sd=0.6)", {"exposure": DATA.before + 9}),
        (csme.phreg, "w ~ mis(before, sd=0.6)", {"offset": 2 * DATA.before}),
    ],
)
def test_elsewhere_it_is_refused(model, formula, options):
    with pytest.raises(UnsupportedError, match=r"shares (the|that) error"), ignoring_warnings():
        model(formula, DATA, **options).fit()

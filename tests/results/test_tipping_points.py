"""Tipping points, against their algebra and against fits at those very sizes."""

import pickle

import numpy as np
import pytest
from support import RATES, family, labelled, told

import csme
from csme.exceptions import UnsupportedError


def confounded():
    """z has no effect, and all of its naive coefficient is what the error in a leaves of x."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    z = rng.binomial(1, 1 / (1 + np.exp(-1.5 * x)))
    return {"a": rng.normal(x, 0.6), "z": z, "y": rng.normal(x)}


DATA = confounded()
RESULT = csme.ols("y ~ mis(a, var=0.3) + z", DATA).fit()


def test_the_sign_changes_where_the_algebra_says_and_the_limit_is_zero_there():
    points = RESULT.sensitivity(var=[0.6, 0, 0.2]).tipping_point()
    cov = np.cov([DATA["a"], DATA["z"], DATA["y"]], ddof=0)
    assert points.changes_sign["z"] == pytest.approx(cov[0, 0] - cov[0, 1] * cov[0, 2] / cov[1, 2])
    there = csme.ols(f"y ~ mis(a, var={points.holds_zero['z']}) + z", DATA).fit()
    assert there.conf_int().loc["z", 0] == pytest.approx(0, abs=1e-6)
    assert points.loc["mis(a)"].isna().all()


def test_a_reliability_goes_down_and_an_interval_may_hold_zero_at_once():
    points = RESULT.sensitivity(reliability=[0.6, 1]).tipping_point().loc["z"]
    assert 1 > points.holds_zero > points.changes_sign > 0.6
    start = round(points.holds_zero - 0.01, 2)
    assert RESULT.sensitivity(reliability=[0.6, start]).tipping_point().holds_zero["z"] == start


def test_it_is_found_short_of_a_size_that_has_no_fit():
    analysis, _ = told(lambda: RESULT.sensitivity(var=[0, 5]))
    expected = RESULT.sensitivity(var=[0, 0.6]).tipping_point().loc["z"]
    np.testing.assert_allclose(analysis.tipping_point().loc["z"], expected, rtol=1e-4)


def test_a_grid_of_rates_and_a_ratio():
    data = labelled(3000).assign(t=lambda d: d.x_all * (d.chance < 0.7) + (d.chance > 0.9) > 0)
    result = csme.gformula(
        f"d_all ~ t + mis(x, {RATES})", data, family("Binomial"), treatment="t"
    ).fit()
    analysis = result.sensitivity(
        sensitivity=[0.85, 0.9],
        specificity=[0.85, 1],
        at={"t": True},
        versus={"t": False},
        scale="ratio",
    )
    ((sensitivity, _), (specificity, _)), _ = analysis.tipping_point().iterrows()
    frame = result.sensitivity(sensitivity=[sensitivity], specificity=[specificity]).summary_frame()
    assert sensitivity == 0.85 and abs(frame.estimate[1]) < 1e-5


def test_a_pickle_interpolates_and_says_so_and_a_curve_has_none():
    analysis = RESULT.sensitivity(var=np.linspace(0, 0.6, 13))
    found, (warning,) = told(pickle.loads(pickle.dumps(analysis)).tipping_point)
    np.testing.assert_allclose(found, analysis.tipping_point(), atol=2e-3)
    assert "interpolated" in warning
    with pytest.raises(UnsupportedError, match="versus="):
        RESULT.sensitivity(var=[0, 0.1], at={"a": [0, 1]}).tipping_point()

"""Fits over a range of error sizes."""

import numpy as np
import pytest
from support import cohort, family

import csme
from csme.exceptions import CsmeError, CsmeWarning

DATA = cohort(1500).assign(g=np.arange(1500) % 150, w=lambda d: np.where(d.y > 3, 1, 3))


def test_sensitivity_equals_fitting_each_size_and_marks_those_without_a_root(data):
    def fit(error):
        return csme.gformula(f"binary ~ mis(a, {error}) * l", data, family("Binomial")).fit("HC3")

    with pytest.warns(CsmeWarning, match="No root exists at 1 of the 3 sizes"):
        frame = fit("var=0.1").sensitivity(var=[0.05, 5, 0.2]).summary_frame()
    lost, last = frame[frame["var(a)"] == 5], frame[frame["var(a)"] == 0.2]
    assert (
        lost.estimate.isna().all() and not lost.converged.any() and "too large" in lost.note.iloc[0]
    )
    np.testing.assert_allclose(last[["estimate", "se"]], fit("var=0.2").summary_frame().iloc[:, :2])

    at, versus, again = {"a": [0.5, 1]}, {"a": 0}, fit("reliability=0.7")
    curves = fit("var=0.1").sensitivity(reliability=[0.7], at=at).summary_frame()
    np.testing.assert_allclose(curves.se, again.dose_response(at).mean_se)
    ratios = fit("var=0.1").sensitivity(reliability=[0.7], at=at, versus=versus, scale="ratio")
    np.testing.assert_allclose(
        ratios.summary_frame().estimate, again.contrast(at, versus, "ratio").estimate
    )


def test_sensitivity_over_a_grid_keeps_the_correlation():
    def fit(a, b):
        cov = {"a": {"a": a, "b": 0.5 * np.sqrt(a * b)}, "b": b}
        return csme.ols("y_all ~ mis(a) + mis(b) + l", DATA, error_cov=cov).fit()

    frame = fit(0.5, 0.5).sensitivity(var={"a": [0.1, 0.3], "b": [0.2, 0.4]}).summary_frame()
    assert len(frame) == 16
    np.testing.assert_allclose(frame.estimate[-4:], fit(0.3, 0.4).params)
    np.testing.assert_allclose(
        fit(0.5, 0.5).sensitivity({"a": 0.2}).summary_frame().estimate, fit(0.2, 0.5).params
    )
    with pytest.raises(CsmeError, match="Say which"):
        fit(0.5, 0.5).sensitivity([0.1])

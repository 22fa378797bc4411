"""Fits over a range of error sizes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import RATES, cohort, family, ignoring_warnings, labelled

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


def test_a_grid_of_rates_is_a_fit_at_each():
    data = labelled(800)
    result = csme.logit(f"d_all ~ mis(x, {RATES}) + l", data).fit()
    with pytest.warns(CsmeWarning, match="No root exists at 2 of the 4"):
        varied = result.sensitivity(sensitivity=[0.8, 0.95], specificity=[0.15, 0.97])
    frame = varied.summary_frame().query("term == 'mis(x)'")
    assert (
        "no better than chance" in frame["note"].iloc[0] and "contradict" in frame["note"].iloc[2]
    )
    direct = csme.logit("d_all ~ mis(x, sensitivity=0.8, specificity=0.97) + l", data).fit()
    row = frame.set_index(["sensitivity(x)", "specificity(x)"]).loc[0.8, 0.97]
    np.testing.assert_allclose(
        [row["estimate"], row["se"]], [direct.params.iloc[1], direct.bse.iloc[1]]
    )
    assert varied.plot().axes[0].get_xlabel() == "Sensitivity of x"


def test_one_rate_leaves_the_other_at_its_estimate():
    data = labelled(800)
    result = csme.logit("d_all ~ C(mis(x, validation=x_true)) + l", data).fit()
    specificity = result.nuisance.loc[("misclassification of x", "specificity(x)"), "estimate"]
    direct = csme.logit(f"d_all ~ mis(x, sensitivity=0.9, specificity={specificity}) + l", data)
    frame = result.sensitivity(sensitivity=[0.9]).summary_frame()
    np.testing.assert_allclose(frame["estimate"], direct.fit().params)


@pytest.mark.parametrize(
    ("formula", "sizes", "message"),
    [
        (f"d ~ mis(x, {RATES})", {"sensitivity": [80, 90]}, "percentage"),
        (f"d ~ mis(x, {RATES})", {"var": [0.1]}, "Give sensitivity= or specificity="),
        ("d ~ mis(c, var=0.1)", {"specificity": [0.9]}, "Give var= or reliability="),
        (f"mis(d, {RATES}) ~ mis(x, {RATES})", {"sensitivity": [0.9]}, "Say which"),
    ],
)
def test_bad_rates(formula, sizes, message):
    with pytest.raises(csme.exceptions.CsmeError, match=message):
        csme.logit(formula, labelled(400)).fit().sensitivity(**sizes)


@pytest.mark.parametrize("keyword", ["reliability", "var"])
def test_every_size_that_leaves_a_negative_residual_variance_is_marked(keyword):
    """Next to the pole the estimates are so wild that their own residuals prove nothing."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    data = pd.DataFrame({"a": rng.normal(x, 0.3), "l": rng.normal(x, 1.5), "y": rng.normal(x, 0.5)})
    variances = smf.ols("a ~ l", data).fit().scale - data.a.var() * np.array([1e-4, 0.01, 0.1])
    sizes = {"reliability": 1 - variances / data.a.var(), "var": variances}
    result = csme.ols("y ~ mis(a, reliability=0.9) + l", data).fit()
    with ignoring_warnings():
        frame = result.sensitivity(**{keyword: sizes[keyword]}).summary_frame()
    assert (frame.note.fillna("") != "").all()


@pytest.mark.parametrize("name", ["se", "estimate", "note", "mean"])
def test_a_dose_that_is_named_like_a_column_of_the_table(name):
    result = csme.gformula(f"y_all ~ mis({name}, var=0.5)", DATA.rename(columns={"a": name})).fit()
    at = {name: [0.0, 1.25]}
    for table in (result.sensitivity(var=[0.1], at=at), result.dose_response(at)):
        frame = table.summary_frame().reset_index()
        assert frame.columns.is_unique and frame.isin([1.25]).any(axis=None)


def test_ratios(data):
    result = csme.logit("binary ~ mis(a, var=0.1) + l", data).fit()
    analysis, numbers = result.sensitivity(var=[0, 0.1]), ["estimate", "se", "ci_lower", "ci_upper"]
    expected = result.summary_frame(exponentiate=True)[numbers]
    found = pickle.loads(pickle.dumps(analysis)).summary_frame(exponentiate=True)
    np.testing.assert_allclose(found[numbers][3:], expected, rtol=1e-6)
    slopes = result.slope("link").summary_frame(exponentiate=True)
    np.testing.assert_allclose(slopes[numbers], expected.loc[["mis(a)"]], rtol=1e-6)
    ax = analysis.plot(exponentiate=True).axes[0]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Odds ratio of mis(a)")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.estimate[1::3])
    linear = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    for no_ratios in (linear.slope("link"), result.sensitivity(var=[0.1], at={"a": 0})):
        with pytest.raises(csme.exceptions.OptionError, match="log or logit"):
            no_ratios.summary_frame(exponentiate=True)

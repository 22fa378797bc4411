"""Descriptions of misclassification that cannot be right are refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import MATRIX, RATES, assert_same_fit, ignoring_warnings, labelled

import csme
from csme.exceptions import CsmeError

DATA = labelled(400).assign(
    yes=lambda d: d.x.map({0: "no", 1: "yes"}),
    no_c=lambda d: d.g_true.where(d.g_true != "c"),
    upper=lambda d: d.g_true.str.upper(),
    gap=lambda d: d.recall.where(d.index > 2),
    many=np.arange(400) % 20,
    swapped=lambda d: 1 - d.x_true,
)
NAMES = {
    "m": MATRIX,
    "np": np,
    "stats": stats,
    "flat": pd.DataFrame([[0.5, 0.3, 0.2]] * 3, list("abc"), list("abc")),
    "wide": pd.DataFrame(np.eye(20)),
}


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("mis(x, sensitivity=85, specificity=90)", "percentage, give 0.85"),
        ("mis(x, sensitivity=0.8, specificity=-0.1)", "specificity= of x must lie from 0 to 1"),
        ("mis(x, sensitivity=0.15, specificity=0.1)", "add up to 0.25"),
        ("mis(x, sensitivity=0.5, specificity=0.5)", "no better than chance"),
        ("mis(x, sensitivity=0.9)", "needs specificity= too"),
        ("mis(x, sensitivity=gap, specificity=0.9)", "missing in 3 rows"),
        ("mis(x, sensitivity=[0.8, 0.9], specificity=0.9)", r"results' sensitivity\(\)"),
        ("mis(x, sensitivity=stats.norm(0.9, 0.1), specificity=0.9)", "outside 0 to 1"),
        (f"mis(x, {RATES}, var=0.1)", "described twice"),
        (f"mis(x, {RATES}, by=t)", "needs a rate for each of its levels"),
        (f"mis(yes, {RATES})", "which is the positive one"),
        (f"mis(g, {RATES})", "use matrix="),
        (f"mis(c, {RATES})", "for a variable of 0 and 1"),
        ("mis(g, matrix=m.to_numpy())", "must be labelled"),
        ("mis(g, matrix=m.reset_index(drop=True))", "true levels in matrix= of mis.g. are 0, 1, 2"),
        ("mis(g, matrix=m.T)", "looks transposed"),
        ("mis(g, matrix=m.to_dict())", "looks transposed"),
        ("mis(g, matrix=100 * m)", "Divide percentages"),
        ("mis(g, matrix=0.9 * m)", "must sum to 1"),
        ("mis(g, matrix=flat)", "singular"),
        ("mis(g, matrix=m.set_axis(list('bac'), axis=1))", "swap some levels"),
        ("mis(g, matrix=m.rename(columns=str.upper))", "recorded levels in matrix="),
        ("mis(g, matrix=m.iloc[:2, :2])", "same levels"),
        ("mis(g, validation=no_c)", "level 'c' of g is never validated"),
        ("mis(g, validation=upper)", "spelt and typed alike"),
        ("C(mis(many, validation=x_true))", "limit of 16"),
        ("C(mis(c, validation=c_true))", "limit of 64 copies"),
        (f"mis(many, matrix=wide) + mis(g, matrix=m) + mis(x, {RATES})", "120 copies"),
    ],
)
def test_bad_descriptions(term, message):
    with pytest.raises(CsmeError, match=message):
        csme.logit(f"d_all ~ {term}", DATA, eval_env=NAMES)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"mis(d, {RATES}) + t ~ l", {}, "one label a row"),
        (f"mis(d, {RATES}) ~ d:l", {}, "cannot be a term"),
        ("mis(yes, validation=yes2) ~ l", {}, r"I\(mis\(yes\) == 'yes'\)"),
        (f"d ~ mis(x, {RATES}) + mis(c, biomarker=c2)", {}, "x is misclassified"),
        ("d ~ C(mis(x, validation=swapped))", {"correction": "corrected"}, "coded alike"),
        (
            "d ~ mis(g, validation=g_true)",
            {"validation_data": DATA.assign(g=DATA.g.str.upper())},
            "g in validation_data has the level",
        ),
        ("d ~ mis(g, validation=no_c)", {"validation_data": DATA}, "never validated"),
        ("d ~ mis(g, validation=g_true)", {"validation_data": DATA[["g_true"]]}, "No column 'g'"),
        ("d ~ mis(g, validation=g_true)", {"validation_weights": "noise"}, "negative"),
    ],
)
def test_bad_models(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.logit(formula, DATA.assign(yes2=DATA.yes), **options).fit()


def test_a_numeric_exposure_keeps_its_calibration_with_a_note():
    result = csme.ols("noise ~ mis(x, validation=x_true) + l", DATA).fit()
    text = " ".join(str(result).split())
    assert "Correction: calibration Cov" in text and "write C(mis(x, validation=...))" in text


@pytest.mark.parametrize(
    "formula",
    [
        "mis({a}, validation={true}) ~ l",
        "noise ~ mis({a}, validation={true})",
        "noise ~ mis({a}, replicates=[{true}])",
        "noise ~ C(mis({a}, validation={true}))",
    ],
)
@pytest.mark.parametrize("code", ["{} > 0", "1 * ({} > 0)"])
def test_a_comparison_is_unknown_where_its_column_is(formula, code):
    data = DATA.assign(
        high=1 * (DATA.c > 0), true=(1.0 * (DATA.c_true > 0)).where(DATA.c_true.notna())
    )
    with ignoring_warnings():
        written = csme.ols(formula.format(a=code.format("c"), true=code.format("c_true")), data)
        assert_same_fit(written.fit(), csme.ols(formula.format(a="high", true="true"), data).fit())

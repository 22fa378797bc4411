"""Terms are read as users mean them, or refused."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same_fit, ignoring_warnings

import csme
from csme.exceptions import CsmeError


def test_a_comparison_does_not_hide_a_missing_value(clean):
    assert csme.ols("y ~ mis(a, var=0.1) + I(x > 50)", clean).fit().nobs == 399
    assert csme.ols("y ~ mis(a, var=0.1) + I(x.fillna(0))", clean).fit().nobs == 400


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ mis(lod, var=0.1)", r"mis\(lod\) must hold numbers.*'<LOD'"),
        ("y ~ mis(np.log(lod), var=0.1)", r"'lod' must hold numbers.*'<LOD'"),
        ("y ~ mis(a, replicates=[lod])", r"lod in replicates= of mis\(a\).*'<LOD'"),
        ("y ~ mis(comma, var=0.1)", r"mis\(comma\) must hold numbers.*'0,390625'"),
        (
            "y ~ mis(a, var=0.1) + text",
            r"text looks numeric but holds text \('0.390625'.*\d+ levels",
        ),
        ("y ~ mis(a, var=0.1) + lod", r"lod looks numeric but holds text \('<LOD'\)"),
        ("y ~ mis(a, var=0.1) + comma", "comma looks numeric"),
        ("answer ~ mis(a, var=0.1)", r"answer has the levels 'no', 'yes'.*I\(answer == 'yes'\)"),
        ("g ~ mis(a, var=0.1)", "outcome g must hold numbers"),
        ("y ~ mis(a, var=0.1) + day", "day holds dates"),
        ("y ~ mis(a, var=0.1) + cots", "No column 'cots'.*Did you mean 'cost'"),
        ("y ~ mis(A, var=0.1)", "Did you mean 'a'"),
        ("y ~ mis(a, var=0.1) + id", "No column 'id'"),
        ("y ~ mis(a, var=0.1) + I(a^2)", r"\^ is not a power. Write a \*\* 2"),
        ("y ~ mis(a, var=0.1) + I(k^2 + 1)", r"\^ is not a power"),
        ("y ~ mis(a, var=0.1) + mis(a)**2", r"write I\(mis\(a\)\*\*2\)"),
        ("y ~ (mis(a, var=0.1))^2", r"write I\(mis\(a\)\*\*2\)"),
        ("y ~ mis(a, var=0.1) + C(g, Treatment('z'))", "'z'.*'u', 'v', 'w'"),
    ],
)
def test_ambiguous_data_and_formulas(clean, formula, message):
    text = clean.a.astype(str)
    data = clean.assign(text=text, comma=text.str.replace(".", ","), day=pd.Timestamp(0))
    data = data.assign(
        lod=clean.a.astype(object).where(clean.a > -1, "<LOD"),
        answer=clean.binary.map({0: "no", 1: "yes"}),
    )
    with pytest.raises(CsmeError, match=message):
        csme.ols(formula, data).fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ mis(a, var=0.1) + C(row):C(other):C(third)", "past the limit of 2,000"),
        ("y ~ mis(a, var=0.1) + poly(x, 10**7)", "past the limit of 2,000"),
        ("y ~ I(mis(a, var=0.1) ** 50)", "past the limit of 10"),
        ("y ~ poly(mis(a, var=0.1), 11)", "past the limit of 10"),
        ("y ~ I((mis(a, var=0.1) + mis(cost, var=0.1) + mis(x, var=1)) ** 10)", "limit of 200"),
    ],
)
def test_limits(clean, formula, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols(formula, clean.assign(row=clean.index, other=-clean.index, third=2 * clean.index))


def test_a_score_has_a_limit_to_its_nodes(clean):
    with pytest.raises(CsmeError, match="limit of 5,000 quadrature nodes"):
        csme.ols("y ~ np.sin(99 * mis(a, var=0.1))", clean, correction="corrected")


def test_too_high_a_degree_names_no_correction_that_the_error_may_rule_out(clean):
    with pytest.raises(CsmeError, match="past the limit of 10") as refusal:
        csme.ols("y ~ I(mis(a, instrument=x) ** 50)", clean)
    assert "correction=" not in str(refusal.value)


@pytest.mark.parametrize(
    "term",
    [
        "cost.fillna(0).clip(0, 1)",
        "cost.groupby(k).transform('mean')",
        "cost.shift(1)",
        "C(g, Treatment(-1))",
        "dummies",
    ],
)
def test_more_formulas_written_for_patsy(clean, term):
    dummies = pd.get_dummies(clean.k, dtype=float).iloc[:, 1:]  # noqa: F841 - the formula finds it
    with ignoring_warnings():
        result = csme.ols(f"y ~ {term} + mis(a, var=0) + x", clean).fit()
    assert_same_fit(result, smf.ols(f"y ~ {term} + a + x", clean).fit(cov_type="HC0"))


@pytest.mark.parametrize("form", ["${:,.0f}", "{:.1f}%", "{:.1f} kg", "({:.2f})"])
def test_numbers_with_units_are_no_category(clean, form):
    with pytest.raises(CsmeError, match="income looks numeric"):
        csme.ols(
            "y ~ mis(a, var=0.1) + income", clean.assign(income=(999 * clean.cost).map(form.format))
        )


def test_dates_and_mixed_levels_are_refused(clean):
    data = clean.assign(day=pd.date_range("2020", periods=400).date, mixed=[2, "2", 1, 1] * 100)
    with pytest.raises(CsmeError, match="day holds dates"):
        csme.ols("y ~ mis(a, var=0.1) + day", data)
    with pytest.raises(CsmeError, match=r"would be named mixed\[T.2\]"):
        csme.ols("y ~ mis(a, var=0.1) + mixed", data)

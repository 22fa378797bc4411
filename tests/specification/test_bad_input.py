"""Bad input gets an error that names the variable and the cause."""

import numpy as np
import pytest
from support import assert_same_fit, family

import csme
from csme.exceptions import CsmeError, CsmeWarning, OptionError

TWO = "y ~ mis(a) + mis(x)"
SCORE = {"correction": "corrected"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ mis(a, var=-1)", {}, "var= of a is negative"),
        ("y ~ mis(a, sd=x)", {}, "sd= of a is negative"),
        ("y ~ mis(a, var=gap)", {}, "var= of a is missing in 1 rows"),
        ("y ~ mis(a, var=np.nan)", {}, "var= of a is missing"),
        ("y ~ mis(a, var=None)", {}, "var= of a is missing"),
        ("y ~ mis(a, var=np.inf)", {}, r"var= of mis\(a\) is infinite"),
        ("y ~ mis(a, var=[1, 2])", {}, "one number or one column"),
        ("y ~ mis(a, reliability=1.2)", {}, "reliability= of a must be one number above 0"),
        ("y ~ mis(a)", {}, "error of a has no size"),
        ("y ~ mis(a, 0.1)", {}, "takes one variable and a keyword"),
        ("y ~ mis(a, var=0.1, sd=0.3)", {}, "a is described twice"),
        ("y ~ mis(a, var=0.1) + mis(a, var=0.2):l", {}, "a is described twice"),
        ("y ~ mis(a, var=0.1)", {"error_cov": {"a": 0.1}}, "a is described both"),
        ("y ~ mis(a) + x", {"error_cov": {"a": 0.1, "x": 0.1}}, "error_cov names x"),
        ("y ~ mis(a)", {"error_cov": np.eye(1)}, "must name its variables"),
        (TWO, {"error_cov": {"a": {"a": 0.1, "x": 0.5}, "x": 0.1}}, "not positive semi-definite"),
        (TWO, {"error_cov": {"a": {"a": 1, "x": 0.1}, "x": {"x": 1, "a": 0}}}, "not symmetric"),
        (TWO, {"error_cov": {"a": {"a": 0.1, "x": 0}}}, "variance of x is missing"),
        (TWO, {"error_cov": {"a": 0.1, "x": -0.1}}, "variance of x is negative"),
        ("y ~ mis(g, var=0.1)", {}, r"mis\(g\) must hold numbers, but is text.*'u'"),
        ("y ~ mis(cat, var=0.1)", {}, r"mis\(cat\) must hold numbers, but is a category"),
        ("y ~ mis(C(l), var=0.1)", {}, r"mis\(C\(l\)\) must hold numbers"),
        ("y ~ mis(inf, var=0.1)", {}, r"mis\(inf\) is infinite in 1"),
        ("y ~ mis(a, var=0.1) + inf", {}, "inf is infinite in 1"),
        ("inf ~ mis(a, var=0.1)", {}, "inf is infinite in 1"),
        ("y ~ mis(a, var=0.1) + np.log(l)", {}, r"np.log\(l\) is infinite"),
        ("y ~ mis(a, var=0.1) + l + x + twice", {}, "Collinear columns.*: l, twice\\."),
        ("y ~ np.log(mis(positive, var=0.1))", SCORE, r"np.log\(mis\(positive\)\).*likelihood"),
        ("y ~ abs(mis(a, var=0.1))", SCORE, "cannot be corrected exactly"),
        ("y ~ I(mis(a, var=0.1) > 0)", SCORE, "cannot be corrected exactly"),
        ("y ~ I(1 / mis(positive, var=0.1))", SCORE, "cannot be corrected exactly"),
        ("y ~ I(mis(positive, var=0.1) ** 0.5)", SCORE, "cannot be corrected exactly"),
        ("y ~ np.tanh(mis(a, var=0.1))", SCORE, "cannot be corrected exactly"),
        ("y ~ np.real(mis(a, var=0.1))", SCORE, "cannot be corrected exactly"),
        ("y ~ np.exp(np.abs(mis(a, var=0.1)))", SCORE, "cannot be corrected exactly"),
        ("y ~ bs(mis(a, var=0.1), df=4)", SCORE, "cannot be corrected exactly"),
        ("y ~ C(mis(count, var=0.1))", {}, "no level for true values that were not measured"),
        ("y ~ I(mis(a, var=0.1) - a.mean())", {}, r"depends on the other rows.*center\(\)"),
        ("y ~ mis(np.log(positive), var=0.001) + positive", {}, "occurs on another scale"),
        (
            "y ~ I(mis(a, var=0.1) ** 3)",
            SCORE | {"family": family("Gaussian", "Log")},
            "beyond degree two",
        ),
        ("y ~ I(mis(a, var=0.1) ** 2)", {"correction": "conditional"}, r"I\(mis\(a\) \*\* 2\) is"),
        (
            "binary ~ mis(a, var=0.1)",
            SCORE | {"family": family("Binomial", "Probit")},
            "Probit.*likelihood",
        ),
        ("cost ~ mis(a, var=0.1)", SCORE | {"family": family("Gamma")}, "InversePower.*likelihood"),
        (
            "cost ~ mis(a, var=0.1)",
            {"family": family("Poisson"), "correction": "conditional"},
            "whole",
        ),
        ("count ~ mis(a, var=0.1)", {"family": family("Binomial")}, "count must be from 0 to 1"),
        ("y ~ mis(a, var=0.1)", {"family": family("Poisson")}, "y must be at least 0"),
        ("I(0 * y) ~ mis(a, var=0.1)", {}, "is -?0 in every row"),
        ("y + x ~ mis(a, var=0.1)", {}, "has 2 columns"),
        ("y ~ mis(a, var=0.1)", {"family": "poisson"}, "statsmodels family"),
        ("y ~ mis(a, variance=0.1)", {}, "no keyword 'variance'"),
        ("y ~ mis(a, var=0.1)", {"corection": "naive"}, "Did you mean 'correction'"),
        ("y ~ mis(a, var=0.1)", {"correction": "simx"}, "Did you mean 'simex'"),
        ("y ~ mis(a, var=0.1)", {"weights": "l", "var_weights": "l"}, "are the same option"),
        ("y ~ mis(a, var=0.1)", {"sampling_weights": "x"}, "sampling_weights has negative"),
        ("y ~ mis(a, var=0.1)", {"freq_weights": [1, 2]}, "has 2 values, but data has 1000"),
        ("y ~ mis(a, var=0.1)", {"exposure": "cost"}, "needs the log link"),
        ("y ~ mis(a, var=0.1) + gap", {"missing": "raise"}, "gap is missing in 1 rows"),
        ("y ~ mis(a, var=0.1)", {"subset": [False] * 1000}, "None of the data's 1000 rows"),
        ("y ~ mis(a, var=0.1) + x", {"subset": [0, 1]}, "Too few rows"),
        ("mis(a, var=0.1)", {}, "must have the form"),
        ("y ~ mis(a, var=0.1", {}, "Cannot read the formula"),
        ("y ~ mis(a, var=0.1) + sqaure(x)", {}, "No function 'sqaure'"),
    ],
)
def test_message(awkward, formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.glm(formula, awkward, **options).fit()


def test_a_misspelt_option_is_a_type_error_as_in_python(awkward):
    assert issubclass(OptionError, TypeError)
    with pytest.raises(TypeError, match="cov_typ"):
        csme.ols("y ~ mis(a, var=0.1)", awkward).fit(cov_typ="HC3")


def test_rows_lost_to_a_transform_are_reported(awkward):
    with pytest.warns(CsmeWarning, match=r"np.log\(x\) is not a number in \d+ rows"):
        result = csme.ols("y ~ center(mis(a, var=0.1)) + np.log(x)", awkward).fit()
    assert_same_fit(
        result, csme.ols("y ~ center(mis(a, var=0.1)) + np.log(x)", awkward[awkward.x > 0]).fit()
    )

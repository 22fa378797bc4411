"""Tables and tests of the coefficients."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_same_fit, family

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError, FitError, OptionError

import csv
import io
import re
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import DATA, cohort, ignoring_doubts
from csme.exceptions import CsmeError



@pytest.fixture
def data(data):
    rng, rows = np.random.default_rng(0), np.arange(len(data))
    return data.assign(
        x=rng.normal(size=len(data)),
        g=np.array(list("uvw"))[rows % 3],
        cat=pd.Categorical(rows % 3),
        gap=np.where(rows == 4, np.nan, 0.1),
        inf=np.where(rows == 4, np.inf, data.a),
        twice=2 * data.l,
        positive=data.a + 10,
    )


def test_a_hypothesis_on_an_unknown_name_shows_the_names(data):
    with pytest.raises(CsmeError, match=r"named 'Intercept', 'mis\(a\)'"):
        csme.ols("y ~ mis(a, var=0.1)", data).fit().t_test("a = 1")


def test_tidy_frame_and_ratios(data):
    result = csme.logit("binary ~ mis(a, var=0.1) + l", data).fit()
    tidy, ratios = result.summary_frame(alpha=0.1), result.summary_frame(0.1, exponentiate=True)
    assert list(tidy) == ["estimate", "se", "statistic", "pvalue", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(tidy.ci_upper, result.params + 1.6448536 * result.bse)
    np.testing.assert_allclose(
        ratios[["estimate", "ci_lower"]], np.exp(tidy[["estimate", "ci_lower"]])
    )
    with pytest.raises(CsmeError, match="log or logit"):
        csme.ols("y ~ mis(a, var=0.1)", data).fit().summary_frame(exponentiate=True)


def test_fits_stand_side_by_side(data):
    formula = "binary ~ mis(a, var=0.1) + l"
    fits = [csme.logit(formula, data, correction=c).fit() for c in ("naive", "calibration", "auto")]
    table = summary_col(
        fits, model_names=["naive", "calibrated", "corrected"], info_dict={"N": lambda r: r.nobs}
    )
    assert list(table.tables[0].loc["mis(a)"]) == [f"{fit.params['mis(a)']:.4f}" for fit in fits]

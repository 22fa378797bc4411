"""Tables and tests of the coefficients."""

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

import csme
from csme.exceptions import CsmeError


def test_a_hypothesis_on_an_unknown_name_shows_the_names(awkward):
    with pytest.raises(CsmeError, match=r"named 'Intercept', 'mis\(a\)'"):
        csme.ols("y ~ mis(a, var=0.1)", awkward).fit().t_test("a = 1")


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

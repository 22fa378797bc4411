"""A fit without a root says why."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import csme
from csme.exceptions import ErrorTooLargeError, FitError


@pytest.mark.parametrize(
    ("fit", "formula", "options"),
    [
        (csme.ols, "y ~ mis(a, var=v) + l", {}),
        (csme.ols, "y ~ mis(a, var=v) * l", {"correction": "conditional"}),
        (csme.ols, "y ~ poly(mis(a, var=v), 3)", {}),
        (csme.ols, "y ~ mis(a, var=v) + l", {"correction": "calibration"}),
        (csme.ols, "y ~ mis(a, var=v) + l", {"correction": csme.Simex(draws=2, seed=1)}),
        (csme.logit, "binary ~ mis(a, var=v) * l", {}),
        (csme.logit, "binary ~ mis(a, var=v) * l", {"correction": "corrected"}),
        (csme.poisson, "count ~ mis(a, var=v) + l", {}),
        (csme.poisson, "count ~ mis(a, var=v) + l", {"correction": "conditional"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(conditional score does not allow|size is impossible)")
def test_too_large_an_error_names_the_largest_that_fits(awkward, fit, formula, options):
    def attempt(v):
        return fit(formula, awkward, **options).fit()

    with pytest.raises(ErrorTooLargeError, match="too large") as caught:
        attempt(5.0)
    largest = float(re.search(r"about (\S+) for a", str(caught.value))[1])
    assert np.isfinite(attempt(0.99 * largest).bse).all()
    with pytest.raises(ErrorTooLargeError):
        attempt(1.03 * largest)


@pytest.mark.parametrize("v", np.arange(0.6, 0.8, 0.01))
def test_a_dispersion_of_zero_is_no_root_of_the_conditional_score(data, v):
    with pytest.raises(ErrorTooLargeError, match=r"about 0\.59 for a"):
        csme.ols("y ~ mis(a, var=v) * l", data, correction="conditional").fit()


def test_the_lowest_reliability_of_a_linear_model_is_what_the_covariates_explain(awkward):
    lowest = smf.ols("a ~ l", awkward).fit().rsquared
    with pytest.raises(ErrorTooLargeError, match=f"a reliability of {lowest:.2f} for a"):
        csme.ols("y ~ mis(a, reliability=0.001) + l", awkward).fit()


def test_the_largest_error_of_a_linear_model_is_the_residual_variance(awkward):
    largest = smf.ols("a ~ l", awkward).fit().resid.var(ddof=0)
    with pytest.raises(
        ErrorTooLargeError, match=f"about {np.floor(1000 * largest) / 1000:g} for a"
    ):
        csme.ols("y ~ mis(a, var=1) + l", awkward).fit()


@pytest.mark.parametrize(
    "correction", ["conditional", "corrected", "calibration", "simex", "naive"]
)
@pytest.mark.parametrize(("fit", "outcome"), [(csme.logit, "binary"), (csme.poisson, "count")])
def test_a_level_without_events_is_separation(awkward, fit, outcome, correction):
    awkward.loc[awkward.g == "w", outcome] = 0
    with pytest.raises(FitError, match=r"coefficients of g\[T.w\]: this is separation"):
        fit(f"{outcome} ~ mis(a, var=0.1) + g", awkward, correction=correction).fit()


def test_complete_separation(awkward):
    with pytest.raises(FitError, match=r"mis\(a\).*separation"):
        csme.logit("I(z > 0.2) ~ mis(a, var=0.1)", awkward.assign(z=awkward.a)).fit()

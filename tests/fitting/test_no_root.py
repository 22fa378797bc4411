"""A fit without a root says why."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_same_fit, family

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError, FitError, OptionError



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
def test_too_large_an_error_names_the_largest_that_fits(data, fit, formula, options):
    def attempt(v):
        return fit(formula, data, **options).fit()

    with pytest.raises(ErrorTooLargeError, match="too large") as caught:
        attempt(5.0)
    largest = float(re.search(r"about (\S+) for a", str(caught.value))[1])
    assert np.isfinite(attempt(0.99 * largest).bse).all()
    with pytest.raises(ErrorTooLargeError):
        attempt(1.03 * largest)


def test_the_largest_error_of_a_linear_model_is_the_residual_variance(data):
    largest = smf.ols("a ~ l", data).fit().resid.var(ddof=0)
    with pytest.raises(
        ErrorTooLargeError, match=f"about {np.floor(1000 * largest) / 1000:g} for a"
    ):
        csme.ols("y ~ mis(a, var=1) + l", data).fit()


@pytest.mark.parametrize(
    "correction", ["conditional", "corrected", "calibration", "simex", "naive"]
)
@pytest.mark.parametrize(("fit", "outcome"), [(csme.logit, "binary"), (csme.poisson, "count")])
def test_a_level_without_events_is_separation(data, fit, outcome, correction):
    data.loc[data.g == "w", outcome] = 0
    with pytest.raises(FitError, match=r"coefficients of g\[T.w\]: this is separation"):
        fit(f"{outcome} ~ mis(a, var=0.1) + g", data, correction=correction).fit()


def test_complete_separation(data):
    with pytest.raises(FitError, match=r"mis\(a\).*separation"):
        csme.logit("I(z > 0.2) ~ mis(a, var=0.1)", data.assign(z=data.a)).fit()

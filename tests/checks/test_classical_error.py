"""Signs that an error is not classical."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_same_fit, family

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError, FitError, OptionError
from scipy.special import expit
from support import assert_recovers, assert_same_fit, cohort, family, z_scores
from csme.exceptions import CsmeError, CsmeWarning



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


def test_a_binary_variable_has_no_classical_error(data):
    with pytest.warns(CsmeWarning, match="l has only two values"):
        csme.ols("y ~ mis(l, var=0.01)", data).fit()


def test_signs_that_an_error_is_not_classical():
    data = cohort(2_000)
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        result = csme.ols("y ~ mis(a, replicates=[a2 + 0.5])", data).fit()
    assert "different means" in str(result.summary())
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        csme.ErrorCovariance.from_replicates(data.assign(a2=data.a2 + 0.5), {"a": ["a", "a2"]})
    with pytest.warns(CsmeWarning, match="error of a has a mean or a trend"):
        csme.ols(
            "y ~ mis(a, validation=a_true)", cohort(2_000, systematic=True), correction="corrected"
        ).fit()

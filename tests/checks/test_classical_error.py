"""Signs that an error is not classical."""

import pytest
from support import cohort

import csme
from csme.exceptions import CsmeWarning


def test_a_binary_variable_has_no_classical_error(awkward):
    with pytest.warns(CsmeWarning, match="l has only two values"):
        csme.ols("y ~ mis(l, var=0.01)", awkward).fit()


def test_signs_that_an_error_is_not_classical():
    data = cohort(2_000)
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        result = csme.ols("y_all ~ mis(a, replicates=[a2 + 0.5])", data).fit()
    assert "different means" in str(result.summary())
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        csme.ErrorCovariance.from_replicates(data.assign(a2=data.a2 + 0.5), {"a": ["a", "a2"]})
    with pytest.warns(CsmeWarning, match="error of a has a (mean|trend)"):
        csme.ols(
            "y_all ~ mis(a, validation=a_true) + l",
            cohort(2_000, systematic=True),
            correction="corrected",
        ).fit()

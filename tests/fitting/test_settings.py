"""The arguments of `fit`."""

import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_same_fit

import csme
from csme.exceptions import CsmeError


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov_type": "hc3"}, "Did you mean 'HC3'"),
        ({"cov_type": "bias_corrected", "cov_kwds": {"bond": 0.5}}, "Did you mean 'bound'"),
        ({"cov_type": "bias_corrected", "cov_kwds": {"bound": 1}}, "below 1"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "gap"}}, "groups is missing in 1"),
        ({"cov_kwds": {"groups": "g"}}, "cov_type='sandwich'"),
        ({"start_params": [1]}, "2 finite numbers"),
    ],
)
def test_arguments_of_fit(awkward, arguments, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols("y ~ mis(a, var=0.1)", awkward).fit(**arguments)


def test_maxiter_warns_and_says_so_in_the_summary(awkward):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        result = csme.logit("binary ~ mis(a, var=0.1)", awkward).fit(maxiter=1)
    assert not result.converged
    assert "did not converge" in str(result.summary())


@pytest.mark.parametrize("start", [[0, 0], [3, -8], [40, 40]])
def test_the_root_does_not_depend_on_the_start(awkward, start):
    model = csme.logit("binary ~ mis(a, var=0.3)", awkward)
    assert_same_fit(model.fit(start_params=start), model.fit())

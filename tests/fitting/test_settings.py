"""The arguments of `fit`."""

import copy

import numpy as np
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


def test_use_t_is_kept_in_what_is_derived(data):
    groups = np.arange(len(data)) % 50
    result = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    with_t = result.get_robustcov_results("cluster", groups=groups, use_t=True)
    assert not result.use_t and not result.naive.use_t
    assert all(r.use_t for r in (with_t.naive, with_t.with_cov("HC3"), copy.deepcopy(with_t)))
    assert not with_t.get_robustcov_results("HC1", use_t=False).naive.use_t


def test_df_correction_is_always_on(data):
    model, groups = csme.ols("y ~ mis(a, var=0.1)", data), {"groups": np.arange(len(data)) % 50}
    asked = model.fit("cluster", groups | {"df_correction": True}, use_t=True)
    np.testing.assert_allclose(asked.pvalues, model.fit("cluster", groups, use_t=True).pvalues)
    with pytest.raises(CsmeError, match="for df_correction=False use use_t=False"):
        model.fit("cluster", groups | {"df_correction": False})

"""The multinomial logit model, with and without error in its regressors."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import labelled

import csme
from csme.corrections.correction import measured_view
from csme.estimating.stack import Stack
from csme.measurement.logit_model import LogitModel


def test_at_zero_error_it_is_statsmodels():
    data = labelled(600)
    result = csme.ipw("noise ~ h", data, "h ~ mis(c, var=0) + l").fit()
    fit = smf.mnlogit("code ~ c + l", data.assign(code=data.h.map("abc".index)))
    fit, own = fit.fit(disp=0, cov_type="HC0"), result.nuisance.loc["propensity model of h"]
    np.testing.assert_allclose(own["estimate"], np.ravel(fit.params.T), rtol=1e-7)
    np.testing.assert_allclose(own["se"], np.ravel(fit.bse.T), rtol=1e-6)


def test_it_recovers_the_coefficients_of_a_skewed_regressor():
    result = csme.ipw("noise ~ h", labelled(60_000), "h ~ mis(c, var=0.25)").fit()
    own = result.nuisance.loc["propensity model of h"]
    assert (abs(own["estimate"] - [0, 0.5, 0, -0.4]) < 3 * own["se"]).all()


@pytest.mark.parametrize("entire", [False, True])
def test_its_jacobian_is_the_numerical_one(entire):
    model = csme.ipw("noise ~ h", labelled(200), "h ~ mis(c, var=0.2) * l + mis(a, var=0.1)")
    factor = model._spec.propensity[0]
    view = measured_view(model._spec, lambda at: np.array([[0.2, 0.05], [0.05, 0.1]])[:, :, None])
    system = LogitModel("", factor.labels, factor.indicators, factor.on, entire)._system(
        Stack(200), view
    )
    point, steps = np.random.default_rng(0).normal(0, 0.4, 10), 1e-6 * np.eye(10)
    numerical = [(system(point - h)[0] - system(point + h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(system(point)[1], np.transpose(numerical), atol=1e-6)

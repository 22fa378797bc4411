"""Doses, as users give them and by default."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import expit, logit
from support import assert_recovers, assert_same_fit, family, ignoring_doubts, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError



def mixed(n, seed=0):
    """Treatments t (binary), g (three levels), a and b (error variance 0.1), confounded by l."""
    rng = np.random.default_rng(seed)
    l = rng.uniform(-1, 1, n)
    t = rng.binomial(1, expit(l))
    g = np.array(list("uvw"))[
        (rng.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.5], l)).argmax(axis=0)
    ]
    a = rng.normal(0.5 * l + 0.3 * t, 0.8)
    b = rng.normal(0.3 * a - 0.4 * l, 0.8)
    y = rng.normal(1 + 0.5 * t + a - 0.5 * b + 0.4 * (g == "v") + l + 0.5 * a * l, 0.5)
    errors = rng.normal(0, 0.1**0.5, (2, n))
    columns = {"y": y, "l": l, "t": t, "g": g, "a": a + errors[0], "b": b + errors[1], "exact": b}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), event=y > 1.5)


def test_default_grid_and_doses_in_the_datas_units():
    data = mixed(500).assign(raw=lambda d: np.exp(d.a))
    plain = csme.gformula("y ~ mis(a, var=0.1) * l + t", data, treatment=["a", "t"]).fit()
    logged = csme.gformula(
        "y ~ mis(np.log(raw), var=0.1) * l + t", data, treatment=["raw", "t"]
    ).fit()
    grid = plain.dose_response().summary_frame()
    assert list(grid) == ["a", "t", "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert len(grid) == 100
    np.testing.assert_allclose(
        logged.dose_response({"raw": np.exp(grid.a), "t": grid.t}).mean, grid["mean"]
    )
    with pytest.warns(CsmeWarning, match="a = 9.0 is outside the observed range"):
        plain.dose_response({"a": 9, "t": 1})


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"a": [0, 1]}, "treatment 'g' is missing from at"),
        ({"a": 0, "g": "u", "l": 0}, "at sets 'l'"),
        ({"a": 0, "g": "x"}, "level 'x', which the model has not seen"),
        ({"a": [0, 1, 2], "g": ["u", "v"]}, "one length"),
        ({"a": [0, np.nan], "g": "u"}, "missing values"),
    ],
)
def test_bad_doses(at, message):
    result = csme.gformula("y ~ mis(a, var=0.1) + g + l", mixed(300), treatment=["a", "g"]).fit()
    with pytest.raises(CsmeError, match=message):
        result.dose_response(at)

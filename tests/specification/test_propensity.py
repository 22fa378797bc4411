"""Causal models that cannot be fitted are refused with the cause."""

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


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (
            "ipw",
            "y ~ mis(a, var=0.1)",
            {"propensity": "b ~ l"},
            "treatment 'b' is missing from the model",
        ),
        (
            "gformula",
            "y ~ mis(a, var=0.1)",
            {"treatment": "t"},
            "treatment 't' is missing from the model",
        ),
        ("gformula", "y ~ a + l", {}, "name the treatment"),
        (
            "gformula",
            "y ~ mis(a, var=0.1) + mis(l, var=0.1)",
            {"treatment": "a"},
            "l is a mismeasured confounder",
        ),
        (
            "ipw",
            "y ~ mis(a, var=0.1)",
            {"propensity": "a ~ mis(l, var=0.1)"},
            "l is a mismeasured confounder",
        ),
        (
            "doubly_robust",
            "y ~ t + mis(l, var=0.1)",
            {"propensity": "t ~ l"},
            "l is a mismeasured confounder",
        ),
        ("ipw", "y ~ mis(a, var=0.1) + t", {"propensity": "a + t ~ l"}, "t is discrete"),
        ("ipw", "y ~ mis(a, var=0.1) + t", {"propensity": ["a ~ l", "t ~ a"]}, "Put t first"),
        ("ipw", "y ~ mis(a, var=0.1) + t", {"propensity": ["a ~ t", "t ~ l"]}, "conditions on t"),
        ("ipw", "y ~ mis(a, var=0.1)", {"propensity": ["a ~ l", "a ~ t"]}, "models a twice"),
        ("ipw", "y ~ mis(a, var=0.1)", {"propensity": "np.exp(a) ~ l"}, "scale of its error"),
        ("ipw", "y ~ mis(a, var=0.1)", {"propensity": None}, "propensity must be a formula"),
        ("ipw", "y ~ t", {"propensity": "t ~ I(t2 * 1)"}, "positivity fails"),
        (
            "ipw",
            "y ~ mis(a, var=0.1)",
            {"propensity": "a ~ l", "sampling_weights": "l"},
            "negative",
        ),
        (
            "ipw",
            "y ~ mis(a, var=0.1)",
            {"propensity": "a ~ l", "outcome": "t ~ a"},
            "same left side",
        ),
        (
            "ipw",
            "event ~ mis(a, var=0.1)",
            {
                "propensity": "a ~ l",
                "outcome": "event ~ a + l",
                "outcome_family": family("Binomial"),
            },
            "identity or log",
        ),
    ],
)
def test_bad_input(estimator, formula, options, message):
    with pytest.raises(CsmeError, match=message):
        getattr(csme, estimator)(formula, mixed(300).assign(t2=lambda d: d.t), **options).fit()


def test_a_propensity_model_that_leaves_no_variance():
    data = mixed(500).assign(a=lambda d: d.a + 5 * d.l)
    with pytest.raises(ErrorTooLargeError, match="largest that they allow"):
        csme.ipw("y ~ mis(a, var=1)", data, "a ~ l").fit()
    with pytest.raises(ErrorTooLargeError, match="propensity model of a leaves a no variance"):
        csme.ipw("y ~ mis(a, var=1)", data, "a ~ l").fit()


def test_a_known_density_does_not_go_with_calibration(data):
    with pytest.raises(CsmeError, match="not of a calibrated one"):
        csme.ipw(
            "y ~ mis(a, var=0.1)", data, csme.KnownNormal({"a": "l"}, 0.5), correction="calibration"
        )

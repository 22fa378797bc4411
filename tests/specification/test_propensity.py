"""Causal models that cannot be fitted are refused with the cause."""

import pytest
from support import family, mixed

import csme
from csme.exceptions import CsmeError, ErrorTooLargeError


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
            "y ~ t + mis(l, var=0.1) + I(l**2)",
            {"treatment": "t", "correction": "calibration"},
            "a curve or product of the mismeasured confounder l",
        ),
        (
            "ipw",
            "y ~ t",
            {"propensity": "t ~ mis(l, var=0.1)", "correction": "calibration"},
            "the weights depend on the mismeasured confounder l",
        ),
        ("ipw", "y ~ t", {"propensity": "t ~ I(mis(l, var=0.1)**2)"}, "must be linear in the mis"),
        ("ipw", "y ~ t", {"propensity": "t ~ mis(a, biomarker=b)"}, "replicates=.b2."),
        ("ipw", "y ~ mis(a, var=0.1) + t", {"propensity": "a + t ~ l"}, "t is discrete"),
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

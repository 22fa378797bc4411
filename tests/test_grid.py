"""Every combination either fits with finite errors or says what to use instead."""

import re

import numpy as np
import pytest
from support import ROOT, cohort, family, ignoring_doubts

import csme
from csme.exceptions import UnsupportedError

DATA = cohort(300, share=0.6).assign(g=np.arange(300) % 30, s=np.linspace(0.3, 0.6, 300))
DATA["lab"] = DATA.g % 2
PILOT = csme.ErrorCovariance.from_replicates(cohort(100, 1, seed=1), {"a": ["a", "a2"]})

ESTIMATORS = {
    "glm": lambda y, a, **k: csme.glm(f"{y} ~ {a} + l", DATA, **k),
    "gformula": lambda y, a, **k: csme.gformula(f"{y} ~ {a} + l", DATA, **k),
    "ipw": lambda y, a, **k: csme.ipw(f"{y} ~ {a}", DATA, "a ~ l", **k),
    "augmented": lambda y, a, **k: csme.ipw(
        f"{y} ~ {a}", DATA, "a ~ l", outcome=f"{y} ~ a + l", **k
    ),
    "doubly_robust": lambda y, a, **k: csme.doubly_robust(f"{y} ~ {a} + l", DATA, "a ~ l", **k),
}
CORRECTIONS = ["auto", "corrected", "conditional", "calibration", "simex", "naive"]
COVARIANCES = {
    "sandwich": None,
    "bias_corrected": None,
    "HC3": None,
    "cluster": {"groups": "g"},
    "bootstrap": {"reps": 4, "seed": 1},
}
# By its row in the manual: the outcome, the exposure and the model's options.
DESCRIPTIONS = {
    "`var=`, `sd=`": ("y_all", "mis(a, sd=s)", {}),
    "`reliability=`": ("y_all", "mis(a, reliability=0.8)", {}),
    "`error_cov=`, known": ("y_all", "mis(a)", {"error_cov": {"a": 0.4}}),
    "`error_cov=`, from a pilot": ("y_all", "mis(a)", {"error_cov": PILOT}),
    "`replicates=`": ("y_all", "mis(a, replicates=[a2, a3])", {}),
    "`replicates=` and `by=`": ("y_all", "mis(a, replicates=[a2, a3], by=lab)", {}),
    "`validation=`": ("y_all", "mis(a, validation=a_true)", {}),
    "`validation=`, external": (
        "y_all",
        "mis(a, validation=a_true)",
        {"validation_data": cohort(150, 1, seed=2)},
    ),
    "`biomarker=`": ("y_all", "mis(a, biomarker=a_bio)", {}),
    "`biomarker=`, a list": ("y_all", "mis(a, biomarker=[a_bio, a_bio2])", {}),
    "`mis()` on the outcome, external": (
        "mis(y, validation=y_true)",
        "mis(a, var=0.4)",
        {"validation_data": cohort(150, 1, seed=2)[["y", "y_true"]]},
    ),
    "`mis()` on the outcome": ("mis(y, replicates=[y2])", "mis(a, replicates=[a2])", {}),
}
FAMILIES = {
    "Gaussian, identity": ("y_all", family("Gaussian")),
    "Binomial, logit": ("I(y_all > 2)", family("Binomial")),
    "Poisson, log": ("np.round(np.exp(y_all / 3))", family("Poisson")),
    "Binomial, identity or log": ("I(y_all + 4 * b > 6)", family("Binomial", "Log")),
    "any other family, log": ("np.exp(y_all / 3)", family("Gamma", "Log")),
    "any other link": ("I(y_all > 2)", family("Binomial", "Probit")),
}


def documented(row, correction):
    """Whether the manual's grid says that this cell fits."""
    lines = (ROOT / "docs" / "choosing.md").read_text().splitlines()
    cells = next(line for line in lines if line.startswith(f"| {row} | ") and line.count("|") == 8)
    return cells.split("|")[2 + CORRECTIONS.index(correction)].strip() != "no"


def walk(estimator, outcome, exposure, correction, covariances, **options):
    """Whether it fits. A refusal must name a correction that does."""

    def fit(correction):
        correction = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
        return ESTIMATORS[estimator](outcome, exposure, correction=correction, **options).fit()

    with ignoring_doubts():
        try:
            result = fit(correction)
        except UnsupportedError as refusal:
            named = set(re.findall(r"correction='(\w+)'", str(refusal))) - {correction}
            assert named and all(np.isfinite(fit(other).bse).all() for other in named)
            return False
        for cov_type in covariances:
            each = result.with_cov(cov_type, COVARIANCES[cov_type])
            errors = np.r_[each.bse, each.dose_response({"a": [0, 1]}).mean_se]
            assert (np.isfinite(errors) & (errors > 0)).all()
    return True


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("row", DESCRIPTIONS)
def test_each_description_of_the_error(row, correction, estimator):
    outcome, exposure, options = DESCRIPTIONS[row]
    assert walk(estimator, outcome, exposure, correction, COVARIANCES, **options) == documented(
        row, correction
    )


@pytest.mark.parametrize("estimator", ["glm", "gformula", "ipw", "doubly_robust"])
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("row", FAMILIES)
def test_each_family(row, correction, estimator):
    outcome, kind = FAMILIES[row]
    assert walk(
        estimator, outcome, "mis(a, var=0.2)", correction, ["HC3"], family=kind
    ) == documented(row, correction)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("method", ["auto", "two_stage"])
@pytest.mark.parametrize(
    "row", ["`validation=`", "`validation=`, external", "`biomarker=`, a list"]
)
def test_curves_and_further_covariates_under_each_reference(row, method, estimator):
    outcome, exposure, options = DESCRIPTIONS[row]
    correction = "auto" if method == "auto" else csme.Calibration(method, covariates=["b"])
    assert walk(estimator, outcome, f"{exposure} + I(a**2)", correction, COVARIANCES, **options)

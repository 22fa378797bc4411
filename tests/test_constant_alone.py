"""Models with nothing but a constant: a prevalence, a mean or a rate."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import RATES, assert_same_fit, cohort, family, ignoring_warnings, labelled, saved

import csme
from csme.exceptions import CsmeError

SURVEY = pd.DataFrame({"test": np.repeat([1, 0], [250, 750])})
PANEL = pd.DataFrame(
    np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [160, 40, 20, 180], axis=0),
    columns=["truth", "test"],
)
DATA = (
    cohort(600, share=0.5).join(labelled(600, 0.5)[["d", "d_true"]]).assign(g=np.arange(600) % 60)
)


@pytest.mark.parametrize("link", ["Logit", "Probit", "Log", "Identity"])
def test_a_prevalence_is_rogan_and_gladens(link):
    formula = "mis(test, sensitivity=0.8, specificity=0.9) ~ 1"
    result = csme.glm(formula, SURVEY, family=family("Binomial", link)).fit()
    share = result.get_prediction(SURVEY[:1]).summary_frame().iloc[0]
    assert share["mean"] == pytest.approx((0.25 - 0.1) / 0.7)
    assert share["mean_se"] == pytest.approx(np.sqrt(0.25 * 0.75 / 1000) / 0.7, rel=1e-5)


def test_rates_from_a_panel_add_their_uncertainty():
    result = csme.logit("mis(test, validation=truth) ~ 1", SURVEY, validation_data=PANEL).fit()
    share = expit(result.params.iloc[0])
    variance = 0.25 * 0.75 / 1000 + (share**2 * 0.8 * 0.2 + (1 - share) ** 2 * 0.9 * 0.1) / 200
    assert share == pytest.approx((0.25 - 0.1) / 0.7)
    assert result.bse.iloc[0] * share * (1 - share) == pytest.approx(variance**0.5 / 0.7, rel=5e-3)


def test_a_checked_subset_gives_the_post_stratified_mean():
    result = csme.logit("mis(d, validation=d_true) ~ 1", DATA).fit()
    expected = DATA.groupby("d").d_true.transform("mean").mean()
    assert expit(result.params.iloc[0]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("correction", ["auto", "calibration", "corrected", "simex", "naive"])
@pytest.mark.parametrize(
    "model, outcome",
    [
        (csme.logit, f"mis(d, {RATES})"),
        (csme.logit, "mis(d, validation=d_true)"),
        (csme.ols, f"mis(d, {RATES})"),
        (csme.ols, "mis(y, var=0.5)"),
        (csme.ols, "mis(y, replicates=[y2])"),
        (csme.ols, "mis(y, validation=y_true)"),
        (csme.ols, "mis(y, biomarker=y_bio)"),
        (csme.poisson, "d"),
    ],
)
def test_each_outcome_fits_with_all_its_members_or_is_refused(model, outcome, correction):
    given = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
    with ignoring_warnings():
        try:
            result = model(f"{outcome} ~ 1", DATA, correction=given).fit()
        except CsmeError as refusal:
            assert correction not in ("auto", "naive") and "correction=" in str(refusal)
            return
        assert str(result.summary()) and str(result.error_diagnostics())
        assert np.isfinite(result.predict(DATA[:2])).all()
        for design in [
            ("HC3",),
            ("cluster", {"groups": "g"}),
            ("bootstrap", {"reps": 30, "seed": 1}),
        ]:
            assert 0.6 < result.with_cov(*design).bse.iloc[0] / result.bse.iloc[0] < 1.5
        assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC0"), result)

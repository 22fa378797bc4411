"""The bootstrap."""

import numpy as np
import pytest
from support import cohort

import csme
from csme.estimating.bootstrap import Bootstrap
from csme.estimating.stack import Stack
from csme.exceptions import CsmeWarning

DATA = cohort(1500).assign(g=np.arange(1500) % 150, w=lambda d: np.where(d.y > 3, 1, 3))
PILOT = csme.ErrorCovariance.from_replicates(cohort(150, 1, seed=1), {"a": ["a", "a2"]})
OUTSIDE = cohort(400, 1, seed=2)
BIOMARKERS = "mis(y, biomarker=y_bio) ~ mis(a, biomarker=a_bio) + l"
VALIDATED = "mis(y, validation=y_true) ~ mis(a, validation=a_true) + l"

DESIGNS = {
    "reliability": lambda: csme.logit("I(y_all > 2) ~ mis(a, reliability=0.75) + l", DATA),
    "replicates": lambda: csme.ols("y_all ~ mis(a, replicates=[a2, a3]) + l", DATA),
    "replicates of both": lambda: csme.ols(
        "mis(y, replicates=[y2]) ~ mis(a, replicates=[a2]) + l", DATA
    ),
    "validation": lambda: csme.ols(VALIDATED, DATA),
    "validation, score": lambda: csme.ols(
        "y_all ~ mis(a, validation=a_true) + l", DATA, correction="corrected"
    ),
    "biomarker": lambda: csme.ols(BIOMARKERS, DATA),
    "raking": lambda: csme.ols(
        BIOMARKERS, DATA, correction=csme.Calibration("raking", {"a": "a_bio2"})
    ),
    "efficient": lambda: csme.ols(VALIDATED, DATA, correction=csme.Calibration("efficient")),
    "external": lambda: csme.ols(
        "y_all ~ mis(a, validation=a_true) + l", DATA, validation_data=OUTSIDE
    ),
    "pilot": lambda: csme.gformula("y_all ~ mis(a) + l", DATA, error_cov=PILOT),
    "weighted": lambda: csme.doubly_robust(
        "y_all ~ mis(a, var=0.5) + l", DATA, "a ~ l", sampling_weights="w"
    ),
    "calibrated threshold": lambda: csme.ols(
        "y_all ~ np.maximum(mis(a, replicates=[a2]), 0) + l", DATA, correction="calibration"
    ),
    "simex": lambda: csme.ols(
        "y_all ~ mis(a, replicates=[a2]) + l", DATA, correction=csme.Simex((1, 2), 2, seed=1)
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.filterwarnings("ignore:.*only an approximation")
@pytest.mark.filterwarnings("ignore:Calibration leaves part")
def test_bootstrap_agrees_with_the_sandwich(design):
    """300 resamples leave a standard error 4% uncertain."""
    sandwich = DESIGNS[design]().fit()
    bootstrap = sandwich.with_cov("bootstrap", {"reps": 300, "seed": 1})
    assert bootstrap.params.equals(sandwich.params)
    np.testing.assert_allclose(bootstrap.bse, sandwich.bse, rtol=0.15)
    first, second = (r.dose_response({"a": [0, 1]}).mean_se for r in (bootstrap, sandwich))
    np.testing.assert_allclose(first, second, rtol=0.15)


def test_cluster_bootstrap_agrees_with_the_cluster_sandwich():
    data = DATA.assign(y=DATA.y_all + np.random.default_rng(0).normal(size=150)[DATA.g])
    plain = csme.ols("y ~ mis(a, var=0.5) + l", data).fit()
    clustered = plain.with_cov("cluster", {"groups": "g"})
    assert clustered.bse["Intercept"] > 1.5 * plain.bse["Intercept"]
    resampled = plain.with_cov("bootstrap", {"groups": "g", "reps": 300, "seed": 1})
    np.testing.assert_allclose(resampled.bse, clustered.bse, rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*is differential")
def test_resamples_keep_the_size_of_each_stratum_and_intervals_are_percentiles():
    result = csme.ols(VALIDATED, DATA).fit("bootstrap", {"reps": 41, "seed": 3})
    bootstrap = Bootstrap(**result.cov_kwds)
    estimates = []
    for number in range(41):
        counts = bootstrap.resample(Stack(len(DATA)), number)[0].counts
        assert counts[DATA.a_true.notna()].sum() == DATA.a_true.count()
        estimates.append(csme.ols(VALIDATED, DATA.loc[DATA.index.repeat(counts)]).fit().params)
    np.testing.assert_allclose(result.conf_int(), np.sort(estimates, axis=0)[[1, -2]].T)


def test_failed_resamples_are_counted_and_reported():
    with pytest.warns(CsmeWarning, match=r"\d+ of 100 bootstrap resamples failed.*too large"):
        result = csme.ols("y ~ mis(a, var=1.55)", DATA[:80]).fit(
            "bootstrap", {"reps": 100, "seed": 1}
        )
    assert "resamples failed" in str(result.summary())


def test_results_do_not_depend_on_the_number_of_workers():
    def run(n_jobs):
        simex = csme.Simex(draws=24, seed=4, n_jobs=n_jobs)
        simulated = csme.ols("y ~ mis(a, var=0.5) + l", DATA, correction=simex).fit()
        scored = csme.ols("y ~ mis(a, var=0.5) + l", DATA).fit(
            "bootstrap", {"reps": 45, "seed": 4, "n_jobs": n_jobs}
        )
        varied = scored.sensitivity([0.1, 0.2], n_jobs=n_jobs).summary_frame()
        return np.r_[simulated.params, simulated.bse, scored.bse, varied.se]

    np.testing.assert_allclose(run(2), run(1), rtol=1e-12)


def test_a_subset_that_differs_from_the_rest_is_no_stratum():
    data = cohort(1000, share=1)
    data["a2"] = data.a2.where(data.l > 0)
    result = csme.gformula("I(y_all - 3 * l) ~ mis(a, replicates=[a2]) + l", data).fit()
    resampled = result.with_cov("bootstrap", {"reps": 200, "seed": 1})
    np.testing.assert_allclose(
        *(r.dose_response({"a": 0}).mean_se for r in (resampled, result)), rtol=0.15
    )

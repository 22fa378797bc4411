"""An error's size that is given as a distribution."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cohort, saved

import csme
from csme.exceptions import CsmeError, CsmeWarning

pytestmark = pytest.mark.filterwarnings("ignore:The error of a is poorly known")
DATA = cohort(1000).assign(g=np.arange(1000) // 10, h=np.arange(1000) // 20)
SIZES = {
    "var": stats.gamma(25, scale=0.02),
    "sd": stats.uniform(0.6, 0.2),
    "reliability": stats.beta(60, 20),
}


def model(keyword, size, **options):
    return csme.gformula(f"y_all ~ mis(a, {keyword}=size) + l", DATA, **options)


@pytest.mark.parametrize("keyword", SIZES)
@pytest.mark.parametrize(
    "cov_type, keywords",
    [
        ("sandwich", None),
        ("HC3", None),
        ("HC1", None),
        ("HAC", {"maxlags": 2}),
        ("cluster", {"groups": "g", "strata": "h"}),
    ],
)
def test_the_fit_is_at_its_median_and_its_spread_is_added(keyword, cov_type, keywords):
    size = SIZES[keyword]
    found, fixed = (model(keyword, s).fit(cov_type, keywords) for s in (size, size.median()))
    pd.testing.assert_series_equal(found.params, fixed.params)
    above, below = (model(keyword, size.median() + step).fit().params for step in (1e-4, -1e-4))
    added = (above - below) / 2e-4 * size.std()
    np.testing.assert_allclose(found.bse**2, fixed.bse**2 + added**2, rtol=2e-3)
    np.testing.assert_allclose(found.slope().se, found.bse["mis(a)"], rtol=1e-6)


def test_the_bootstrap_draws_it():
    result = model("reliability", SIZES["reliability"]).fit()
    resampled = result.with_cov("bootstrap", {"reps": 300, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.15)


@pytest.mark.parametrize("keyword", SIZES)
def test_fieller_is_the_mixture_of_fits_at_fixed_sizes(keyword):
    size = SIZES[keyword]
    fits = [model(keyword, s).fit("HC3") for s in size.ppf((np.arange(100) + 0.5) / 100)]
    means, sds = np.transpose([(fit.params["mis(a)"], fit.bse["mis(a)"]) for fit in fits])
    limits = model(keyword, size).fit("fieller").conf_int().loc["mis(a)"]
    masses = [stats.norm.cdf(limit, means, sds).mean() for limit in limits]
    np.testing.assert_allclose(masses, [0.025, 0.975], atol=0.002)


def test_a_wide_distribution_needs_fieller():
    with pytest.warns(CsmeWarning, match="by the distribution that was given.*'fieller'"):
        model("reliability", stats.beta(21, 9)).fit()
    narrow = model("reliability", stats.beta(750, 250)).fit().error_diagnostics().summary_frame()
    assert narrow.set_index("assumption").status["the error's size is well known"] == "no sign"


def test_it_is_saved_and_sensitivity_replaces_it():
    result = model("sd", SIZES["sd"]).fit("fieller")
    opened = csme.load(io.BytesIO(saved(result)))
    pd.testing.assert_frame_equal(
        opened.with_cov("HC3").conf_int(), result.with_cov("HC3").conf_int()
    )
    with pytest.raises(CsmeError, match="distribution to mis"):
        opened.sensitivity(var=SIZES["var"])
    varied = opened.sensitivity(var=[0.4]).summary_frame()
    np.testing.assert_allclose(varied.iloc[:, 3], model("var", 0.4).fit("HC3").bse)


@pytest.mark.parametrize(
    "keyword, size, message",
    [
        ("reliability", stats.norm(0.9, 0.1), "truncnorm"),
        ("var", stats.norm(0.1, 0.1), "truncnorm"),
        ("sd", stats.uniform(-0.1, 1), "truncnorm"),
        ("var", stats.gamma, "parameters"),
        ("var", stats.uniform, "frozen"),
        ("var", stats.norm(0.4, 0), "parameters"),
        ("var", stats.gamma([2, 3]), "one frozen distribution"),
        ("var", stats.gamma(-1), "parameters"),
        ("replicates", stats.gamma(2), "replicates"),
    ],
)
def test_bad_distributions(keyword, size, message):
    with pytest.raises(CsmeError, match=message):
        model(keyword, size).fit()

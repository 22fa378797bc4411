"""Warnings about a solution and its covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import cohort, told

import csme
from csme.exceptions import CsmeWarning


def test_too_few_clusters(clean):
    with pytest.warns(CsmeWarning, match="3 clusters are too few"):
        csme.ols("y ~ mis(a, var=0.1) + l", clean).fit("cluster", {"groups": clean[["k"]]})


def test_few_clusters_need_students_t(clean):
    model, groups = csme.ols("y ~ mis(a, var=0.1)", clean), {"groups": np.arange(len(clean)) % 5}
    with pytest.warns(CsmeWarning, match="cover at best about 88%"):
        model.fit("cluster", groups)
    assert model.fit("cluster", groups, use_t=True).use_t


def test_absorbing_a_small_factor_first(clean):
    unit, wave = np.divmod(np.arange(len(clean)), 2)
    model = csme.ols("y ~ mis(a, var=0.1)", clean.assign(u=unit, t=wave), absorb=["t", "u"])
    with pytest.warns(CsmeWarning, match="put the one with most levels first"):
        model.fit(use_t=True)


def test_a_subset_with_few_events_is_not_raked_in_silence():
    data = cohort(2000, share=0.06)
    data["rare"] = np.random.default_rng(0).random(2000) < expit(-2.5 + 0.3 * data.a_all)
    formula = "rare ~ mis(a, validation=a_true) * l"
    assert "two-stage" in str(csme.logit(formula, data).fit().summary())
    with pytest.warns(CsmeWarning, match="events for 4 coefficients"):
        csme.logit(formula, data, correction=csme.Calibration("raking")).fit()


def test_a_subset_whose_few_rows_carry_a_curve():
    formula = "y_all ~ poly(mis(a, validation=a_true), 4)"
    model = csme.ols(formula, cohort(1000, share=0.04))
    with pytest.warns(CsmeWarning, match="HC3's are up to"):
        result = model.fit()
    assert (model.fit("HC3").bse / result.bse).max() > 1.25


def test_dummies_that_only_adjust_count_once_against_the_clusters():
    data = cohort(2400).assign(state=lambda d: d.index % 48, year=lambda d: d.index // 48)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
    csme.ols("y ~ mis(a, var=0.5) + C(year)", data).fit(**clustered)
    with pytest.warns(CsmeWarning, match="clusters"):
        csme.ols("y ~ mis(a, var=0.1) + mis(a):C(year)", data).fit(**clustered)


def test_a_poorly_known_error_is_told_of_where_it_is_underestimated():
    """Those are the data sets whose intervals miss, and whose error looks the most harmless."""
    silent_misses = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=2000)
        data = pd.DataFrame({"y": rng.normal(x), "a": rng.normal(x), "a2": rng.normal(x)})
        data.loc[60:, "a2"] = np.nan
        result, said = told(csme.ols("y ~ mis(a, replicates=[a2])", data).fit)
        silent_misses += result.conf_int().iloc[1, 1] < 1 and not said
    assert silent_misses <= 4

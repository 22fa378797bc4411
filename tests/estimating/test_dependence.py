"""Covariances of surveys, panels and series, against statsmodels, R's survey and sums by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from support import cohort, family, ignoring_warnings, public

import csme
from csme.exceptions import CsmeError, CsmeWarning, FitError, InputError

ROWS = np.arange(600)
DATA = cohort(600, share=0.5).assign(
    firm=ROWS // 15, year=ROWS % 23, stratum=ROWS // 30, psu=ROWS // 15 % 2, w=1 + ROWS % 7 / 3
)
DATA["event"] = 1 * (DATA.y_all > 2)
SURVEY = {"groups": "psu", "strata": "stratum"}
STACKED = "y_all ~ mis(a, replicates=[a2]) + l"


@pytest.mark.parametrize(
    "cov_type, keywords",
    [
        ("cluster", {"groups": DATA[["firm", "year"]].to_numpy()}),
        ("cluster", {"groups": DATA[["firm", "year"]].to_numpy(), "use_correction": False}),
        ("HAC", {"maxlags": 0}),
        ("HAC", {"maxlags": 7}),
        ("HAC", {"maxlags": 3, "use_correction": True}),
        ("HAC", {"maxlags": 3, "kernel": "uniform"}),
        ("HC1", None),
    ],
)
@pytest.mark.parametrize("outcome, kind", [("y_all", None), ("event", family("Binomial"))])
def test_as_statsmodels_at_zero_error(outcome, kind, cov_type, keywords):
    ours = csme.glm(f"{outcome} ~ mis(a, var=0) + l", DATA, family=kind).fit(cov_type, keywords)
    formula = f"{outcome} ~ a + l"
    model = smf.ols(formula, DATA) if kind is None else smf.glm(formula, DATA, family=kind)
    expected = model.fit(cov_type=cov_type, cov_kwds=keywords).cov_params()
    if cov_type == "HC1" and kind is not None:  # its GLM leaves the factor out
        expected = model.fit(cov_type="HC0").cov_params() * 600 / 597
    np.testing.assert_allclose(ours.cov_params(), expected, rtol=1e-6)


def test_as_r_survey_on_nhanes():
    data = public("nhanes_survey_bp.csv")
    data["sbp"] = data[["sbp1", "sbp2", "sbp3"]].mean(axis=1)
    model = csme.ols("bmi ~ mis(sbp, var=0) + age + male", data, sampling_weights="weight")
    result = model.fit("cluster", SURVEY, use_t=True)
    np.testing.assert_allclose(result.bse[["mis(sbp)", "male"]], [0.0068088, 0.156919], rtol=1e-5)
    half_width = np.diff(result.conf_int().loc["male"]) / 2
    np.testing.assert_allclose(half_width / result.bse["male"], 2.0345153)  # t on 33 degrees


def whole_stack(result):
    """The errors of coefficients, of the error's size and of a standardised mean."""
    curve = result.dose_response({"a": [1]})
    return np.r_[result.bse, result.nuisance.iloc[:, 1], curve.mean_se] ** 2


@pytest.fixture(scope="module")
def stacked():
    return csme.gformula(STACKED, DATA, sampling_weights="w").fit()


def one_way(result, groups):
    return whole_stack(result.with_cov("cluster", {"groups": groups, "use_correction": False}))


def test_two_ways_cover_the_whole_stack(stacked):
    both = stacked.with_cov("cluster", {"groups": ["firm", "year"], "use_correction": False})
    cells = DATA.firm * 100 + DATA.year
    expected = one_way(stacked, "firm") + one_way(stacked, "year") - one_way(stacked, cells)
    np.testing.assert_allclose(whole_stack(both), expected)


def test_strata_cover_the_whole_stack(stacked):
    """Of two units, 2 (u^2 + v^2) - (u + v)^2."""
    expected = 2 * one_way(stacked, "firm") - one_way(stacked, "stratum")
    np.testing.assert_allclose(whole_stack(stacked.with_cov("cluster", SURVEY)), expected)


def test_lags_cover_the_whole_stack(stacked):
    """Bartlett's kernel is the mean over the ways of cutting the rows into blocks."""
    blocks = np.mean([one_way(stacked, (ROWS + start) // 4) for start in range(4)], axis=0)
    np.testing.assert_allclose(whole_stack(stacked.with_cov("HAC", {"maxlags": 3})), blocks)
    np.testing.assert_allclose(
        whole_stack(stacked.with_cov("HC1")), whole_stack(stacked) * 600 / 597
    )


def test_strata_of_rows_are_strata_of_clusters_of_one(stacked):
    rows, ones = ({"strata": "stratum", **more} for more in ({}, {"groups": ROWS}))
    found, expected = (whole_stack(stacked.with_cov("cluster", k)) for k in (rows, ones))
    np.testing.assert_allclose(found, expected)


def test_a_subpopulation_keeps_the_units_that_it_misses():
    inside = ~DATA.firm.isin([0, 5]) & (DATA.l > -1)
    formula, weights = "y_all ~ mis(a, var=0.3)", np.where(inside, DATA.w, 1e-12)
    some = csme.ols(formula, DATA, subset=inside, sampling_weights="w").fit("cluster", SURVEY)
    with ignoring_warnings():
        everyone = csme.ols(formula, DATA, sampling_weights=weights).fit("cluster", SURVEY)
    np.testing.assert_allclose(some.bse, everyone.bse, rtol=1e-7)


def test_the_bootstrap_with_two_units_a_stratum():
    result = csme.ols("y_all ~ mis(a, var=0.2) + l", DATA).fit("cluster", SURVEY)
    resampled = result.with_cov("bootstrap", {**SURVEY, "reps": 600, "seed": 1})
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=0.08)  # not 29% too small


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap", "fieller"])
def test_a_stratum_with_one_unit(cov_type):
    data = DATA.assign(psu=DATA.psu.where(DATA.stratum != 7, 0))
    with pytest.raises(InputError, match=r"stratum 7 has one sampling unit.*Merge it"):
        csme.ols(STACKED, data).fit(cov_type, SURVEY)


@given(st.integers(0, 200))
def test_two_ways_are_positive_or_refused(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(40, 4)), columns=list("yalm"))
    model = csme.gformula("y ~ mis(a, var=0.01) + l + m", data)
    try:
        with ignoring_warnings():
            result = model.fit("cluster", {"groups": rng.integers(5, size=(40, 2))})
            assert np.linalg.eigvalsh(result.cov_params())[0] > -1e-12
            assert np.isfinite(result.dose_response({"a": [-1, 0, 1]}).conf_int()).all()
    except FitError as refusal:
        assert "negative variance. Cluster one way" in str(refusal)


def test_a_repair_is_told():
    rng = np.random.default_rng(4)
    model = csme.ols("y_all ~ mis(a, var=0.1) + l + b + C(psu) * w", DATA)
    with pytest.warns(CsmeWarning, match="not positive definite"):
        result = model.fit("cluster", {"groups": rng.integers(12, size=(600, 2))})
    assert "not positive definite" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    "cov_type, keywords, message",
    [
        ("HAC", None, "needs cov_kwds={'maxlags'"),
        ("HAC", {"maxlags": -1}, "maxlags"),
        ("HAC", {"maxlags": 2, "kernel": "bartlet"}, "bartlett"),
        ("cluster", {"groups": ["firm", "year", "psu"]}, "one or two columns"),
        ("cluster", {"groups": ["firm", "year"], "strata": "stratum"}, "must be one column"),
        ("cluster", {"groups": "psu", "strata": "a2"}, "strata is missing in 300 rows"),
        ("bootstrap", {"groups": ["firm", "year"]}, "one way only"),
        ("fieller", {"groups": ["firm", "year"]}, "one way only"),
    ],
)
def test_bad_keywords(stacked, cov_type, keywords, message):
    with pytest.raises(CsmeError) as refusal:
        stacked.with_cov(cov_type, keywords)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "cov_type, keywords",
    [
        ("cluster", {"strata": ["wave"]}),
        ("fieller", {"strata": "wave"}),
        ("bootstrap", {"groups": ROWS}),
    ],
)
def test_a_design_that_cuts_across_absorbed_units(cov_type, keywords):
    data = DATA.assign(unit=ROWS // 2, wave=ROWS % 2)
    model = csme.ols("y_all ~ mis(a, var=0.2)", data, absorb="unit")
    with pytest.raises(CsmeError, match="cut across the levels"):
        model.fit(cov_type, keywords)
    assert model.fit("cluster", {"strata": "stratum"}).bse.gt(0).all()


def test_too_many_lags(stacked):
    with pytest.warns(CsmeWarning, match="Use at most 60"):
        stacked.with_cov("HAC", {"maxlags": 1000})

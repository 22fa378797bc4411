"""Cox models."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from support import (
    DATA,
    RATES,
    assert_recovers,
    assert_same_fit,
    followed,
    ignoring_warnings,
    public,
    saved,
    unchecked,
)

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError

FOLLOW_UP = pd.read_csv(DATA / "follow_up.csv").assign(person=lambda d: d.index // 3)
COXPH = json.loads((DATA / "coxph.json").read_text())
SMALL, LARGE = followed(400), followed(30_000, skewed=True, seed=1)
TRUTH = [0.7, 0.4, 0.6]
NOISY = "t ~ mis(a, var=0.4) + l + x_all"
TIES = pytest.mark.parametrize("ties", ["breslow", "efron"])
SCORES = pytest.mark.parametrize("correction", ["conditional", "corrected"])


@TIES
@pytest.mark.parametrize("correction", ["conditional", "corrected", "calibration", "naive"])
def test_at_zero_error_it_is_r_and_statsmodels(ties, correction):
    formula, options = "years ~ mis(a, var=0) * l", {"ties": ties, "correction": correction}
    plain = csme.phreg(formula, FOLLOW_UP, "died", **options).fit()
    options |= {"offset": "b_var", "sampling_weights": "w"}
    everything = csme.phreg(formula, FOLLOW_UP, "died", "entry", "site", **options)
    everything = everything.fit("cluster", {"groups": "person", "use_correction": False})
    for name, result in {"plain": plain, "everything": everything}.items():
        np.testing.assert_allclose(result.params, COXPH[f"{name} {ties}"]["params"], rtol=1e-8)
        np.testing.assert_allclose(result.bse, COXPH[f"{name} {ties}"]["bse"], rtol=1e-7)
    design = {
        "status": FOLLOW_UP.died.to_numpy(),
        "strata": FOLLOW_UP.site.to_numpy(),
        "ties": ties,
    }
    theirs = sm.PHReg.from_formula("years ~ a + l", FOLLOW_UP, **design).fit()
    ours = csme.phreg("years ~ mis(a, var=0) + l", FOLLOW_UP, correction=correction, **design).fit()
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    if ties == "breslow":
        for own, other in zip(
            ours.baseline_cumulative_hazard, theirs.baseline_cumulative_hazard, strict=True
        ):
            np.testing.assert_allclose(own, other, rtol=1e-7)


def test_nhanes_3():
    formula = "t ~ mis(sbp1, replicates=[sbp2]) + sex + age + smoke + diabetes"
    data = public("nhanes3_survival.csv")
    with ignoring_warnings():
        first = csme.phreg(formula.replace("mis(sbp1, replicates=[sbp2])", "sbp1"), data, "d").fit()
        calibrated = csme.phreg(formula, data, "d", correction="calibration").fit()
    assert (first.params.iloc[0], first.bse.iloc[0]) == pytest.approx(
        (0.087823, 0.039106), abs=1e-6
    )
    for result in (calibrated, csme.phreg(formula, data, "d").fit()):
        assert result.params.iloc[0] == pytest.approx(0.117, abs=0.052 / 10)
        assert result.bse.iloc[0] == pytest.approx(0.052, rel=0.05)


def test_wilms_relapse():
    data = public("nwtco.csv").assign(true=lambda d: d.uh_central.where(d.phase2 == 1))
    weights = 1 / data.groupby(["rel", "uh_local"]).phase2.transform("mean")
    formula = "edrel ~ C(mis(uh_local, validation=true)) + stage34 + age_months"
    result = csme.phreg(formula, data, "rel", ties="efron", validation_weights=weights).fit()
    assert result.naive.params.iloc[0] == pytest.approx(1.359, abs=1e-3)
    assert result.params.iloc[0] == pytest.approx(1.467, abs=0.132 / 4)
    assert 0.9 * 0.132 < result.bse.iloc[0] < 1.03 * 0.132


@SCORES
def test_a_skewed_exposure_and_a_misclassified_one(correction):
    formula = f"t ~ mis(a, replicates=[a2]) + l + mis(x, {RATES})"
    assert_recovers(csme.phreg(formula, LARGE, "died", correction=correction).fit(), TRUTH)


@SCORES
def test_a_case_cohort_sample(correction):
    data = LARGE.assign(died=LARGE.died & (LARGE.t < 0.15), t=np.minimum(LARGE.t, 0.15))
    weights = np.where(data.died, 1, 8 * (data.chance < 1 / 8))
    result = csme.phreg(NOISY, data, "died", sampling_weights=weights, correction=correction).fit()
    assert_recovers(result, TRUTH)


def test_raking_allows_a_differential_error():
    data = LARGE.assign(a=0.8 * LARGE.a + 0.5 * LARGE.died)
    formula = "t ~ mis(a, validation=a_true) + l + C(mis(x, validation=x_true))"
    assert_recovers(csme.phreg(formula, data, "died").fit(), TRUTH)
    with pytest.warns(CsmeWarning, match="differential|approximation"):
        csme.phreg("t ~ mis(a, validation=a_true) + l + x_all", data, "died").fit()


def test_the_stated_bias_of_calibration_is_about_the_true_one():
    data = followed(60_000, variance=1.2, seed=2)
    data["t"] = data.t / np.exp(0.8 * data.a_all)  # a steeper hazard; censoring follows a too
    model = csme.phreg("t ~ mis(a, var=1.2) + l + x_all", data, "died", correction="calibration")
    with pytest.warns(CsmeWarning, match="only an approximation") as told:
        result = model.fit()
    stated = float(str(told[0].message).split("too low by roughly ")[1].split()[0])
    assert 0.3 < stated / (1.5 - result.params.iloc[0]) < 2


def test_simex_comes_near_the_exact_score():
    data = followed(1000, variance=0.1)
    formula, simex = "t ~ mis(a, var=0.1) + l", csme.Simex(draws=20, seed=1)
    exact, approximate = (
        csme.phreg(formula, data, "died", correction=c).fit() for c in ("auto", simex)
    )
    np.testing.assert_allclose(approximate.params, exact.params, atol=0.02)
    np.testing.assert_allclose(approximate.bse, exact.bse, rtol=0.06)


def test_the_conditional_score_holds_in_strata_of_three_and_the_corrected_one_says_so():
    options = {"status": "died", "strata": LARGE.index // 3}
    assert_recovers(csme.phreg(NOISY, LARGE, **options).fit(), TRUTH)
    with pytest.raises(ErrorTooLargeError, match=r"not consistent in small ones.*'conditional'"):
        csme.phreg(NOISY, LARGE, correction="corrected", **options).fit()
    with pytest.warns(CsmeWarning, match="not consistent in small ones"):
        csme.phreg("t ~ mis(a, var=0.05)", LARGE, correction="corrected", **options).fit()


@SCORES
def test_heavy_ties_give_the_fit_on_the_truth(correction):
    data = LARGE.assign(t=np.ceil(4 * LARGE.t))
    for ties in ("breslow", "efron"):
        truth = csme.phreg("t ~ a_all + l + x_all", data, "died", ties=ties).fit().params
        result = csme.phreg(NOISY, data, "died", ties=ties, correction=correction).fit()
        assert_recovers(result, truth.to_numpy())


@TIES
@SCORES
def test_start_stop_rows_are_the_whole_ones(ties, correction):
    data, options = SMALL.assign(t=np.ceil(20 * SMALL.t)), {"ties": ties, "correction": correction}
    early = data.assign(start=0, died=data.died & (data.t <= 5), t=np.minimum(data.t, 5))
    split = pd.concat([early, data[data.t > 5].assign(start=5)])
    model = csme.phreg(NOISY, split, "died", "start", **options)
    result = model.fit("cluster", {"groups": split.index.to_numpy(), "use_correction": False})
    assert_same_fit(result, csme.phreg(NOISY, data, "died", **options).fit())
    with pytest.warns(CsmeWarning, match="start-stop rows"):
        model.fit()
    with pytest.raises(CsmeError, match="one row a person"):
        csme.gformula(NOISY, split, status="died", entry="start")


@TIES
@SCORES
def test_counts_are_repeated_rows(ties, correction):
    data = SMALL.assign(n=1 + SMALL.index % 3, t=np.ceil(20 * SMALL.t))
    formula, options = "t ~ mis(a, replicates=[a2]) * l", {"ties": ties, "correction": correction}
    with ignoring_warnings():
        counted = csme.phreg(formula, data, "died", freq_weights="n", **options).fit("HC3")
        repeated = csme.phreg(formula, data.loc[data.index.repeat(data.n)], "died", **options)
        assert_same_fit(counted, repeated.fit("HC3"), 1e-6)


@given(st.integers(0, 10**6), st.sampled_from(["conditional", "corrected"]), st.booleans())
def test_the_order_of_rows_and_the_scales_do_not_matter(seed, correction, efron):
    rng, data = np.random.default_rng(seed), SMALL.assign(t=np.ceil(20 * SMALL.t))
    options = {"strata": "site", "ties": "efron" if efron else "breslow", "correction": correction}
    moved = data.sample(frac=1, random_state=rng).assign(t=lambda d: d.t**2, a=lambda d: d.a + 1e4)
    moved["l"] += 1e3 * rng.normal(size=3)[moved.site]
    assert_same_fit(*(csme.phreg(NOISY, d, "died", **options).fit() for d in (moved, data)), 1e-7)


@TIES
@pytest.mark.parametrize("correction", ["conditional", "corrected", "calibration"])
def test_the_errors_are_the_infinitesimal_jackknife(ties, correction):
    data = SMALL.assign(
        t=np.ceil(20 * SMALL.t), start=SMALL.index % 2 * 0.5 * np.ceil(20 * SMALL.t)
    )
    formula, groups = "t ~ mis(a, replicates=[a2]) * l + x_all", data.index % 5

    def fit(weights):
        options = {"ties": ties, "sampling_weights": weights, "correction": correction}
        with unchecked():
            model = csme.phreg(formula, data, "died", "start", "site", **options)
            result = model.fit("cluster", {"groups": groups, "use_correction": False})
            curves = result.survival_curves(
                {"a": [0, 1], "l": 1, "x_all": 0, "site": [0, 2]}, [4, 9]
            )
        return np.r_[result.params, curves.survival.ravel()], np.r_[
            result.bse, curves.survival_se.ravel()
        ]

    steps = [1e-5 * (groups == k) for k in range(5)]
    slopes = np.array([(fit(1 + h)[0] - fit(1 - h)[0]) / 2e-5 for h in steps])
    np.testing.assert_allclose(fit(np.ones(400))[1], np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_labels_among_the_last_few_at_risk():
    """A last row alone at risk has a pole, which a strong effect must pass."""
    rng = np.random.default_rng(0)
    t = rng.exponential(np.exp(-2.5 * LARGE.x_all))
    data = LARGE.assign(t=np.minimum(t, 0.6), died=t < 0.6)
    data = pd.concat([data, data[data.x == 0][:1].assign(t=9.0, died=True)])
    with pytest.warns(CsmeWarning, match="fewer than 20 rows at risk were taken as censored"):
        result = csme.phreg(f"t ~ mis(x, {RATES})", data, "died").fit()
    assert_recovers(result, [2.5])


def test_the_summary_and_saving():
    result = csme.phreg(NOISY, SMALL, "died", strata=["site"], ties="efron").fit()
    text, ratio = " ".join(str(result).split()), result.summary_frame(exponentiate=True).iloc[0]
    assert f"No. Events: {SMALL.died.sum()}" in text and "Ties: Efron" in text
    assert f"mis(a) {ratio.estimate:.3f} {ratio.ci_lower:.3f} {ratio.ci_upper:.3f}" in text
    assert "hazard ratio" in result.summary().as_latex()
    by_arrays = csme.phreg(
        NOISY, SMALL, SMALL.died, 0 * SMALL.t, SMALL.site.astype(str), "efron"
    ).fit()
    for each in (result, by_arrays):
        opened = csme.load(io.BytesIO(saved(each)))
        assert str(opened) == str(result)
        assert_same_fit(opened.with_cov("HC0"), result)
    np.testing.assert_allclose(result.predict(which="linear"), result.model.exog @ result.params)


BAD = SMALL.assign(
    r=1 + SMALL.died,
    never=False,
    word=np.where(SMALL.died, "dead", "alive"),
    date=pd.Timestamp("2020") + pd.to_timedelta(SMALL.t, "D"),
    span=pd.to_timedelta(SMALL.t, "D"),
    text=SMALL.t.astype(str),
    safe=(SMALL.chance < 0.2) & ~SMALL.died,
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(t - 0.1) ~ l", {}, "negative in"),
        ("t ~ l", {"entry": "t"}, "entry is at or after the exit t in 400 rows"),
        ("t ~ l", {"entry": "date"}, "dates or durations"),
        ("t ~ l", {"status": "r"}, "R's coding"),
        ("t ~ l", {"status": "site"}, "status must be 1 or True.*0, 1, 2"),
        ("t ~ l", {"status": "word"}, "status must hold numbers"),
        ("t ~ l", {"status": "never"}, "no events"),
        ("date ~ l", {}, "dates or durations"),
        ("span ~ l", {}, "dates or durations"),
        ("text ~ l", {}, "is text"),
        ("t + died ~ l", {}, "one column, the time"),
        ("t ~ safe", {}, "coefficients of safe: the likelihood is monotone"),
        ("t ~ safe + mis(a, var=0.1)", {}, "coefficients of safe: the likelihood is monotone"),
        ("t ~ I(-t)", {}, "monotone"),
        ("t ~ l + I(2 * l)", {"strata": "site"}, "Collinear columns"),
        ("t ~ l + site", {"strata": "site"}, "strata swallow site: it is constant within"),
        ("t ~ 1", {}, "no coefficient"),
        ("Surv(t, died) ~ l", {}, r"csme.phreg\('t ~ ...', data, status='died'\)"),
        ("Surv(s, t, died) ~ l", {}, "status='died', entry='s'"),
        ("t ~ l + strata(site)", {}, "strata='site'"),
        ("t ~ l", {"ties": "exact"}, "Unknown ties="),
        ("mis(t, var=0.1) ~ l", {}, "error in the outcome t cannot"),
        ("t ~ l", {"absorb": "site"}, "Give strata="),
        ("t ~ l", {"missing_model": "l"}, "last seen"),
        ("t ~ np.log(mis(a, var=0.1) + 9)", {"correction": "corrected"}, "='likelihood'"),
        ("t ~ mis(a, biomarker=a2)", {"strata": BAD.index // 4}, "each stratum has a level"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.phreg(formula, BAD, **{"status": "died"} | options).fit()


def test_efrons_ties_in_small_strata_are_told():
    data = followed(8000).assign(t=lambda d: np.ceil(2 * d.t), pair=np.arange(8000) // 2)
    with pytest.warns(csme.exceptions.CsmeWarning, match="ties='breslow'"):
        csme.phreg("t ~ mis(a, var=0.4) + l", data, "died", strata="pair", ties="efron").fit()


@pytest.mark.parametrize("constant", [-800, 400])
def test_a_constant_in_the_offset_changes_nothing(constant):
    def results(offset):
        result = csme.phreg(NOISY, SMALL.assign(o=offset), "died", offset="o").fit()
        curves = result.survival_curves(SMALL.assign(o=offset).head(2), time=[0.3])
        return np.concatenate([result.params, result.bse, curves.conf_int()], axis=None)

    np.testing.assert_allclose(results(SMALL.chance + constant), results(SMALL.chance), rtol=1e-8)


@pytest.mark.parametrize("year", [-3000, 3000])
def test_a_baseline_hazard_beyond_the_range_of_numbers_is_warned_of(year):
    result = csme.phreg(NOISY, SMALL.assign(l=SMALL.l + year), "died").fit()
    with pytest.warns(CsmeWarning, match="Centre the covariates"):
        _ = result.baseline_cumulative_hazard


def test_a_very_negative_offset_takes_a_row_out_of_the_risk_sets():
    is_out = ~SMALL.died & (SMALL.chance < 0.2)
    result = csme.phreg(NOISY, SMALL, "died", offset=-1e6 * is_out).fit()
    without = csme.phreg(NOISY, SMALL[~is_out], "died").fit()
    np.testing.assert_allclose([result.params, result.bse], [without.params, without.bse], 1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_column_that_overflows_is_refused():
    with pytest.raises(CsmeError, match="Rescale"):
        csme.phreg(f"{NOISY} + I((chance + 1) * 1e307)", SMALL, "died", strata="site")


MONTHS, AGES = np.ceil(6 * SMALL.t), np.random.default_rng(0).integers(480, 840, len(SMALL))


def in_years(months):
    """Worked out from two ages, so that equal months differ in the last digits."""
    return (AGES + months) / 12 - AGES / 12


@TIES
def test_times_that_differ_by_rounding_are_tied(ties):
    rounded, exact = (
        csme.phreg(NOISY, SMALL.assign(t=t), "died", ties=ties).fit()
        for t in (in_years(MONTHS), MONTHS / 12)
    )
    assert in_years(MONTHS).nunique() > MONTHS.nunique()
    assert_same_fit(rounded, exact)
    rows, times = {"a": 0, "l": 0, "x_all": 0}, np.arange(1, MONTHS.max() + 1) / 12
    with ignoring_warnings():
        curves = (r.survival_curves(rows, times).summary_frame() for r in (rounded, exact))
        pd.testing.assert_frame_equal(*curves)


def test_an_entry_ties_with_an_event_despite_rounding():
    entry = np.floor(MONTHS * SMALL.chance)
    rounded, exact = (
        csme.phreg(NOISY, SMALL.assign(t=convert(MONTHS)), "died", convert(entry)).fit()
        for convert in (in_years, np.asarray)
    )
    assert_same_fit(rounded, exact)


def test_seconds_stay_apart_on_a_calendar_scale():
    seconds = SMALL.t.rank()
    start = np.full(len(SMALL), 1.7e9)
    on_calendar = csme.phreg(NOISY, SMALL.assign(t=start + seconds), "died", start).fit()
    assert_same_fit(on_calendar, csme.phreg(NOISY, SMALL, "died").fit())


def test_from_formula_takes_the_status_by_position():
    by_position = csme.PHReg.from_formula(NOISY, SMALL, SMALL.died).fit()
    assert_same_fit(by_position, csme.phreg(NOISY, SMALL, status="died").fit())

"""Survival curves, standardised risks and marginal structural Cox models."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import DATA, RATES, family, followed, ignoring_warnings, unchecked, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning

SMALL, LARGE = followed(400), followed(30_000, seed=3)
NOISY = "t ~ mis(a, var=0.4) + l + x_all"
NEW = {"a": [0, 1], "l": 0.5, "x_all": 0}


def risk(time, a, rows=LARGE):
    return np.mean(-np.expm1(-time * np.exp(0.7 * a + 0.4 * rows.l + 0.6 * rows.x_all)))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_at_zero_error_a_curve_is_rs(ties):
    data = pd.read_csv(DATA / "follow_up.csv")
    model = csme.phreg(
        "years ~ mis(a, var=0) + l", data, "died", "entry", "site", ties, sampling_weights="w"
    )
    curve = model.fit().survival_curves({"a": 0.5, "l": -1}, [2, 5], strata=1)
    expected = json.loads((DATA / "coxph.json").read_text())[f"curve {ties}"]["survival"]
    np.testing.assert_allclose(curve.survival[0], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "correction"),
    [
        (NOISY, "conditional"),
        (NOISY, "corrected"),
        ("t ~ mis(a, validation=a_true) + l + x_all", csme.Calibration("raking")),
        ("t ~ mis(a, var=0.4) + l + C(mis(x, validation=x_true))", "auto"),
    ],
)
def test_curves_and_the_baseline_hazard_are_those_at_true_values(formula, correction):
    result = csme.phreg(formula, LARGE, "died", correction=correction).fit()
    curves, naive = (r.survival_curves(NEW | {"x": 0}, [0.3, 1]) for r in (result, result.naive))
    truth = np.exp(-np.outer(np.exp([0.2, 0.9]), [0.3, 1]))
    assert z_scores(curves.survival, curves.survival_se, truth).max() < 3.3
    assert z_scores(naive.survival, naive.survival_se, truth).max() > 5
    ((times, hazard, _),) = result.baseline_cumulative_hazard
    assert hazard[np.searchsorted(times, 0.5)] == pytest.approx(0.5, rel=0.05)


def test_calibration_says_that_its_hazard_is_too_high():
    with ignoring_warnings():
        result = csme.phreg(NOISY, LARGE, "died", correction="calibration").fit()
    with pytest.warns(CsmeWarning, match="roughly [56]% too high"):
        result.survival_curves(NEW, 0.1)


def test_a_marginal_risk_difference_by_the_g_formula():
    formula = f"t ~ mis(a, replicates=[a2]) + l + mis(x, {RATES})"
    result = csme.gformula(formula, LARGE, treatment="a", status="died").fit()
    truth = [risk(time, 1) - risk(time, -1) for time in (0.3, 1)]
    effect, naive = (r.contrast({"a": 1}, {"a": -1}, time=[0.3, 1]) for r in (result, result.naive))
    assert z_scores(effect.estimate, effect.se, truth).max() < 3.3
    assert z_scores(naive.estimate, naive.se, truth).min() > 5
    assert effect.labels == ["a=1 vs a=-1, by time 0.3", "a=1 vs a=-1, by time 1"]


@pytest.mark.parametrize("estimator", ["gformula", "ipw"])
def test_a_treatment_with_a_mismeasured_confounder(estimator):
    """Given the confounder the hazards are proportional; over it, they nearly are early on."""
    rng, c = np.random.default_rng(4), LARGE.a_all
    treated = rng.binomial(1, expit(c))
    event = rng.exponential(np.exp(-0.7 * c + 0.5 * treated))
    data = LARGE.assign(treated=treated, t=np.minimum(event, 0.3), died=event < 0.3)
    if estimator == "ipw":
        result = csme.ipw("t ~ treated", data, "treated ~ mis(a, var=0.4)", status="died").fit()
    else:
        result = csme.gformula(
            "t ~ treated + mis(a, var=0.4)", data, None, "treated", status="died"
        ).fit()
    for subset in (data.t > 0, data.treated == 1):
        truth = [np.mean(-np.expm1(-0.3 * np.exp(0.7 * c[subset] - 0.5 * dose))) for dose in (0, 1)]
        curve, naive = (r.dose_response(time=0.3, subset=subset) for r in (result, result.naive))
        assert z_scores(curve.mean, curve.mean_se, truth).max() < 3.3
        assert z_scores(naive.mean, naive.mean_se, truth).max() > 3.3


@pytest.mark.parametrize(
    "model",
    [
        lambda **k: csme.gformula("t ~ mis(a, replicates=[a2]) * l", SMALL, strata="site", **k),
        lambda **k: csme.gformula(
            f"t ~ l + mis(a, reliability=0.7) + mis(x, {RATES})", SMALL, None, "l", **k
        ),
        lambda **k: csme.ipw("t ~ mis(a, replicates=[a2])", SMALL, "a ~ l", **k),
        lambda **k: csme.ipw(
            "t ~ C(mis(x, validation=x_true))", SMALL, "x ~ l", correction="corrected", **k
        ),
    ],
    ids=["strata", "confounders", "ipw", "labels"],
)
def test_the_errors_of_risks_are_the_infinitesimal_jackknife(model):
    groups = SMALL.index % 5

    def curve(weights):
        with unchecked():
            result = model(status="died", sampling_weights=weights)
            result = result.fit("cluster", {"groups": groups, "use_correction": False})
            name = result.model._spec.treatments.names[0]
            return result.dose_response({name: [0, 1]}, time=[0.2, 0.8])

    steps = [1e-5 * (groups == k) for k in range(5)]
    slopes = np.array([(curve(1 + h).mean - curve(1 - h).mean) / 2e-5 for h in steps])
    np.testing.assert_allclose(
        curve(np.ones(400)).mean_se, np.linalg.norm(slopes, axis=0), rtol=1e-3
    )


def test_every_covariance_agrees_on_a_risk():
    result = csme.gformula(
        "t ~ mis(a, replicates=[a2, a3]) + l", followed(800), status="died"
    ).fit()
    se = result.dose_response({"a": [0, 1]}, time=0.5).mean_se
    for cov_type, keywords in (
        ("HC3", None),
        ("bias_corrected", None),
        ("fieller", None),
        ("bootstrap", {"reps": 150, "seed": 1}),
    ):
        other = result.with_cov(cov_type, keywords)
        curve = other.dose_response({"a": [0, 1]}, time=0.5)
        np.testing.assert_allclose(np.diff(curve.conf_int()).ravel(), 3.92 * se, rtol=0.25)
        low, high = (curves := other.survival_curves({"a": 1, "l": 0}, 0.5)).conf_int()[0, 0]
        assert low < curves.survival[0, 0] < high


def test_tables_plots_and_sensitivity():
    result = csme.gformula(NOISY, SMALL, status="died").fit()
    curve = result.dose_response({"a": [0, 1]}, time=np.linspace(0, 1, 11))
    frame = curve.summary_frame()
    assert list(frame.columns[:3]) == ["a", "time", "mean"] and (frame["mean"][:2] < 1e-12).all()
    assert curve.plot().axes[0].get_xlabel() == "time"
    curves = pickle.loads(pickle.dumps(result.survival_curves(NEW)))
    assert (curves.survival[:, 0] == 1).all() and (np.diff(curves.survival) <= 0).all()
    assert [line.get_label() for line in curves.plot().axes[0].lines] == ["a=0", "a=1"]
    assert len(curves.summary_frame()) == 2 * len(curves.time) == 204
    doses = {"at": {"a": 1}, "versus": {"a": 0}, "time": 0.5}
    varied = result.sensitivity([0, 0.4], **doses).summary_frame()["estimate"]
    np.testing.assert_allclose(
        varied, [r.contrast(**doses).estimate[0] for r in (result.naive, result)]
    )
    assert (
        result.sensitivity([0, 0.4], at={"a": [0, 1]}, time=0.5).plot().axes[0].get_xlabel() == "a"
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.dose_response(time=9), "time=9 is past the end of follow-up"),
        (lambda r: r.dose_response(), "give time="),
        (lambda r: r.contrast({"a": 1}, {"a": 0}, time=-1), "from 0 on"),
        (lambda r: r.dose_response(time="2020"), "from 0 on"),
        (lambda r: r.slope(), "slope.scale='link'"),
        (lambda r: r.predict(), "no mean"),
        (lambda r: r.survival_curves(NEW), "own curve"),
        (lambda r: r.survival_curves(NEW, strata=7), "the model's are 0, 1, 2"),
        (lambda r: r.survival_curves(NEW, 9, strata=0), "past the end"),
        (lambda r: csme.ols(NOISY, SMALL).fit().dose_response(time=1), "needs status="),
        (lambda r: csme.gformula(NOISY, SMALL, entry="l"), "needs status="),
        (lambda r: csme.gformula(NOISY, SMALL, family("Poisson"), status="died"), "no family="),
        (lambda r: csme.doubly_robust(NOISY, SMALL, "a ~ l", status="died"), "gformula.. or ipw"),
        (lambda r: csme.ipw(NOISY, SMALL, "a ~ l", outcome=NOISY, status="died"), "plain ipw"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(CsmeError, match=message):
        call(csme.phreg(NOISY, SMALL, "died", strata="site").fit())


def test_risks_say_when_the_hazards_up_to_their_time_are_others():
    rng, a = np.random.default_rng(5), LARGE.a_all[:6000]
    early = rng.exponential(np.exp(-0.7 * a))
    event = np.where(early < 0.4, early, 0.4 + rng.exponential(size=6000))
    data = LARGE[:6000].assign(t=np.minimum(event, 1.5), died=event < 1.5)
    result = csme.gformula("t ~ mis(a, var=0.4)", data, status="died").fit()
    for call in (result.dose_response, result.survival_curves):
        with pytest.warns(CsmeWarning, match=r"not proportional: up to time 0.4 .* about 0\.[67]"):
            call({"a": [0, 1]}, time=0.4)
    cut = data.assign(t=np.minimum(event, 0.4), died=event < 0.4)
    result = csme.gformula("t ~ mis(a, var=0.4)", cut, status="died").fit()
    curve = result.dose_response({"a": [0, 1]}, time=0.4)
    assert z_scores(curve.mean, curve.mean_se, -np.expm1(-0.4 * np.exp([0, 0.7]))).max() < 3.3


def test_what_cannot_be_standardised_is_refused():
    by_arm = csme.gformula("t ~ l + l:x_all", SMALL, None, "x_all", status="died", strata="x_all")
    with pytest.raises(CsmeError, match="x_all is constant within the strata"):
        by_arm.fit().dose_response(time=0.5)
    with pytest.raises(CsmeError, match="does not go with delayed entry"):
        csme.ipw("t ~ a_all", SMALL, "a_all ~ l", status="died", entry=SMALL.t * SMALL.chance)
    early = SMALL.assign(start=0.0, t=SMALL.t / 2, died=False)
    split = pd.concat([early, SMALL.assign(start=SMALL.t / 2)]).reset_index()
    model = csme.phreg("t ~ mis(a, reliability=0.7)", split, "died", "start")
    with pytest.warns(CsmeWarning, match="variance over start-stop rows"):
        result = model.fit("cluster", {"groups": "index"})
    with pytest.raises(CsmeError, match="one row a person"):
        result.dose_response(time=0.5)


def test_whole_years_and_rounded_readings_are_not_taken_for_start_stop_rows():
    rows = LARGE[:3000]
    entry = 50 + np.floor(6 * rows.chance)
    data = rows.assign(entry=entry, t=entry + np.ceil(2 * rows.t), a=(20 * rows.a).round() / 20)
    result = csme.gformula(NOISY, data, status="died", entry="entry").fit()
    with pytest.raises(CsmeError, match="before the first entry, which is 50"):
        result.dose_response(time=5)
    assert result.survival_curves(NEW).time[0] == 50


def test_no_event_yet_is_no_certainty():
    result = csme.gformula(NOISY, SMALL, status="died").fit()
    with pytest.warns(CsmeWarning, match="no event by time 1e-09"):
        result.survival_curves(NEW, [1e-9, 0.5])
    with pytest.raises(CsmeError, match="no event by the first"):
        result.contrast({"a": 1}, {"a": 0}, time=[0, 0.5])


def test_a_contrast_is_told_of_calibration_only_where_it_is_biased():
    """Both risks are too high, by about the same amount, so their ratio is too low."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=3000)
    time = rng.exponential(np.exp(-0.7 * a) / 0.3)
    data = pd.DataFrame({"t": time.clip(max=1), "died": time < 1, "a": rng.normal(a, 0.8)})
    data["true"] = np.where(data.index < 600, a, np.nan)
    with ignoring_warnings():
        result = csme.gformula(
            "t ~ mis(a, validation=true)", data, status="died", correction="calibration"
        ).fit()
    effect = result.contrast({"a": 1}, {"a": -1}, time=0.9)
    truth = np.exp(-0.27 * np.exp(-0.7)) - np.exp(-0.27 * np.exp(0.7))
    assert z_scores(effect.estimate, effect.se, truth) < 2
    with pytest.warns(CsmeWarning, match="too high"):
        result.contrast({"a": 1}, {"a": -1}, time=0.9, scale="ratio")
    with pytest.warns(CsmeWarning, match="too high"):
        result.dose_response({"a": [0]}, time=0.9)

"""Each check warns where its assumption fails, is quiet where it holds, and never breaks a fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS
from hypothesis import given
from hypothesis import strategies as st
from ordinary import STUDIES, outcome
from support import ROOT, cohort, ignoring_warnings

import csme
from csme.checks.run import CHECKS
from csme.exceptions import CsmeWarning, ErrorTooLargeError

EACH = pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.analysis.__name__)
TWICE = "y_all ~ mis(a, replicates=[a2]) + l"


def verdicts(result):
    return result.error_diagnostics().summary_frame().set_index("assumption")


def test_every_check_has_a_design_and_a_place_in_the_manual():
    assert {design.assumption for design in DESIGNS} == {check.assumption for check in CHECKS}
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8").lower()
    assert all(f"### {check.assumption}\n" in page for check in CHECKS)


@EACH
def test_a_check_warns_where_its_assumption_fails(design):
    with pytest.warns(CsmeWarning) as told:
        result = design.analysis(np.random.default_rng(1), True).fit()
    row = verdicts(result).loc[design.assumption]
    assert row.status == "warning" and row.relied_on and not row.bias < 1 / 3
    assert f"{row.note} {row.remedy}" in [str(warning.message) for warning in told]
    assert " ".join(row.remedy.split()[:3]) in " ".join(str(result.summary()).split())
    assert all(warning.filename.endswith("analyses.py") for warning in told)


@EACH
def test_and_is_quiet_where_it_holds(design):
    row = verdicts(design.analysis(np.random.default_rng(1), False).fit()).loc[design.assumption]
    assert row.status in ("no sign", "harmless") and row.relied_on


@pytest.mark.parametrize("name", STUDIES)
def test_an_ordinary_study_is_right_or_told(name):
    covers, told, silent = outcome(STUDIES[name], seed=5)
    assert (covers and not told) if STUDIES[name].sound else not silent


def heavy_tailed(n, curve):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a, a2 = x + rng.laplace(0, 0.5, (2, n))
    return pd.DataFrame({"y": rng.normal(x + curve * x**2), "a": a, "a2": a2})


def test_the_stated_bias_is_the_true_one(monkeypatch):
    # Trying the remedies would fit two likelihoods to all these rows.
    monkeypatch.setattr("csme.checks.remedies._best_change", lambda *_: None)
    with pytest.warns(CsmeWarning, match="not normal") as told:
        result = csme.ols("y ~ mis(a, replicates=[a2]) + I(a**2)", heavy_tailed(200_000, 0.5)).fit()
    stated = float(re.search(r"too low by roughly ([\d.]+)", str(told[0].message))[1])
    assert stated == pytest.approx(0.5 - result.params.iloc[2], rel=0.2)


def test_wild_tails_leave_the_direction_of_the_bias_open():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    a, a2 = x + rng.normal(0, np.where(rng.random((2, 20_000)) < 0.02, 3, 0.3))
    data = pd.DataFrame({"y": rng.normal(x + 0.5 * x**2), "a": a, "a2": a2})
    with pytest.warns(CsmeWarning) as told:
        csme.ols("y ~ mis(a, replicates=[a2]) + I(a**2)", data).fit()
    assert any(re.search("not normal.*too high or too low", str(w.message)) for w in told)


def test_a_significant_failure_that_does_no_harm_is_shown_but_gives_no_warning():
    data = heavy_tailed(20_000, 0)
    line = verdicts(csme.ols("y ~ mis(a, replicates=[a2])", data).fit()).loc[
        "the errors are normal"
    ]
    assert line.status == "harmless" and not line.relied_on and line.pvalue < 1e-10
    flat = csme.ols("y ~ mis(a, replicates=[a2]) + I(a**2)", data).fit()
    curve = verdicts(flat).loc["the errors are normal"]
    assert curve.status == "harmless" and curve.relied_on and curve.bias < 1 / 3


def statistics(result):
    return verdicts(result)["statistic"].to_numpy()


@pytest.mark.parametrize("formula", [TWICE, "y_all ~ mis(a, validation=a_true) + l"])
def test_counts_are_repeated_rows_and_copies_in_a_cluster_are_no_more_evidence(formula):
    data = cohort(900, share=0.5).assign(f=lambda d: 1 + d.index % 3, unit=lambda d: d.index)
    with ignoring_warnings():
        counted = csme.ols(formula, data, freq_weights="f").fit()
        repeated = csme.ols(formula, data.loc[data.index.repeat(data.f)]).fit()
    np.testing.assert_allclose(statistics(counted), statistics(repeated), rtol=0.02)
    once = verdicts(csme.ols(formula, data).fit())
    copies = csme.ols(formula, pd.concat([data] * 20)).fit("cluster", {"groups": "unit"})
    tested = once["pvalue"].notna()
    assert (abs(statistics(copies)[tested]) < 1.1 * abs(once["statistic"][tested]) + 0.3).all()


@given(st.sampled_from([1e-6, 1e-3, 1e3, 1e6]), st.sampled_from([0, 1e3]))
def test_no_verdict_depends_on_units(unit, centre):
    data = cohort(400, share=0.6)
    moved = data.assign(**{c: (data[c] + centre) * unit for c in ("a", "a2", "a_true", "l")})
    for formula in (TWICE, "I(y_all > 2) ~ mis(a, validation=a_true) + l"):
        model = csme.ols if formula == TWICE else csme.logit
        with ignoring_warnings():
            first, second = (statistics(model(formula, d).fit()) for d in (data, moved))
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(a2=d.a2.where(d.index < 3)),
        lambda d: d.assign(a2=d.a2.where(d.index < 1)),
        lambda d: d.assign(a2=d.a),
        lambda d: d.assign(l=1.0 * (d.index > 200), a2=d.a2.where(d.index < 100)),
        lambda d: d[:12],
    ],
    ids=["three repeats", "one repeat", "equal repeats", "a level without", "twelve rows"],
)
@pytest.mark.parametrize("model", [csme.ols, csme.poisson])
def test_what_cannot_be_checked_says_so(change, model):
    data = change(cohort(400, share=1)).assign(y_all=lambda d: np.round(np.exp(d.y_all / 4)))
    with ignoring_warnings():
        frame = verdicts(model("y_all ~ mis(a, replicates=[a2]) * l", data).fit())
    assert set(frame.index) == {check.assumption for check in CHECKS}
    unchecked = frame[frame["status"] == "not checked"]
    assert unchecked["statistic"].isna().all() and (unchecked["note"] != "").all()
    if data.a2.notna().sum() < 4:
        assert frame.loc["the errors are normal", "status"] == "not checked"


def test_a_mistyped_row_is_named_in_a_warning_an_error_and_a_pilot_study():
    data = cohort(600, share=0.1).set_index(pd.Index([f"id{k}" for k in range(600)]))
    for typo, told in [(9, pytest.warns(CsmeWarning)), (900, pytest.raises(ErrorTooLargeError))]:
        mistyped = data.assign(a2=data.a2.mask(data.index == "id17", data.a2 + typo))
        with told as caught:
            csme.ols(TWICE, mistyped).fit()
        assert "'id17'" in str(caught.value if typo > 9 else caught[0].message)
    with pytest.warns(CsmeWarning, match="'id17' of the pilot study"):
        csme.ErrorCovariance.from_replicates(mistyped, {"a": ["a", "a2"]})


def test_another_covariance_repeats_no_warning():
    with pytest.warns(CsmeWarning, match="different means"):
        result = csme.ols("y_all ~ mis(a, replicates=[a2 + 1])", cohort(2_000)).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "different means" in str(result.with_cov("HC3").summary())


def test_sensitivity_notes_the_sizes_that_the_data_refute():
    result = csme.ols("y_all ~ mis(a, var=0.5) + b_all + l", cohort(2_000)).fit()
    notes = result.sensitivity([0.5, 1.2]).summary_frame().groupby("var(a)")["note"].first()
    assert notes[0.5] == "" and "negative residual variance" in notes[1.2]

"""What a second measurement reveals: one warning for each cause, and a remedy that mends it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import cohort, in_units, label, told, z_scores

import csme
from csme.exceptions import CsmeWarning, ErrorTooLargeError

UNITS = in_units(1500)


def only_warning(model):
    result, warnings = told(model.fit)
    assert len(warnings) == 1, warnings
    return result, warnings[0]


def misses(result, term, truth):
    return z_scores(result.params[term], result.bse[term], truth) > 3


@pytest.mark.parametrize(
    "formula, change",
    [
        ("y ~ mis(says, validation=gold)", lambda d: d.assign(gold=2 - d.gold)),
        ("y ~ C(mis(says, validation=gold))", lambda d: d.assign(gold=1 - d.gold)),
        ("y ~ mis(a, validation=a_true)", lambda d: d.assign(a_true=10 - d.a_true)),
        ("y ~ mis(a, biomarker=a2)", lambda d: d.assign(a2=-d.a2)),
        ("mis(a, validation=a_true) ~ y", lambda d: d.assign(a_true=-d.a_true)),
    ],
)
def test_a_reference_that_runs_the_other_way(formula, change):
    _, warning = only_warning(csme.ols(formula, change(UNITS)))
    assert "falls as" in warning or "codes are swapped" in warning
    assert told(csme.ols(formula, UNITS).fit)[1] == []


def test_its_direction_may_be_meant():
    data = UNITS.assign(a_true=-UNITS.a_true)
    warned, _ = only_warning(csme.ols("y ~ mis(a, validation=a_true)", data))
    meant = csme.ols("y ~ mis(-a, validation=a_true)", data).fit()
    np.testing.assert_allclose(meant.params, warned.params)


def test_other_codes_and_reversed_repeats():
    _, warning = only_warning(csme.ols("mis(says, validation=gold + 1) ~ 1", UNITS))
    assert "says is 0 or 1, but its reference is 1 or 2" in warning
    with pytest.raises(ErrorTooLargeError, match="repeats of a fall"):
        csme.ols("y ~ mis(a, replicates=[-a2])", UNITS).fit()


@pytest.mark.parametrize("correction", ["auto", "corrected", csme.Calibration("raking")], ids=str)
def test_the_truth_copied_over_the_measurement(correction):
    data = cohort(2000).assign(a=lambda d: d.a_true.fillna(d.a))
    model = csme.ols("y_all ~ mis(a, validation=a_true) + l", data, correction=correction)
    assert "equals its reference in all 600 rows" in only_warning(model)[1]


def test_also_in_an_outcome_or_another_study_but_not_if_all_rows_have_it():
    data = cohort(2000).assign(a=lambda d: d.a_true.fillna(d.a), y=lambda d: d.y_true.fillna(d.y))
    outside = csme.ols("y_all ~ mis(a, validation=a_true)", cohort(900), validation_data=data)
    for model in (csme.ols("mis(y, validation=y_true) ~ l", data), outside):
        assert "equals its reference" in only_warning(model)[1]
    assert told(csme.ols("y_all ~ mis(a, validation=a_true)", data[:600]).fit)[1] == []


@pytest.mark.parametrize("digits", [1, 2, 8])
def test_repeats_that_were_filled_in(digits):
    data = cohort(6000).round(digits)
    formula = "y_all ~ mis(a, replicates=[a2]) + b_all + l"
    result, warning = only_warning(csme.ols(formula, data.fillna({"a2": data.a})))
    stated = float(warning.split("too low by roughly ")[1].split()[0])
    assert "filled in" in warning and stated == pytest.approx(1 - result.params["mis(a)"], rel=0.3)


def test_ties_by_rounding_or_at_zero_are_no_copies():
    data = cohort(4000, share=1)
    for change in (np.round, lambda readings: np.maximum(readings, 0)):
        rounded = data.assign(a=change(data.a), a2=change(data.a2))
        result, _ = told(csme.ols("y_all ~ mis(a, replicates=[a2])", rounded).fit)
        checks = result.error_diagnostics().summary_frame().set_index("assumption")
        assert checks.status["no measurement is a copy of another"] == "no sign"


def measured_twice(n=12_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a, a2 = rng.normal(x, 0.7, (2, n))
    data = pd.DataFrame({"x": x, "a": a, "a2": np.where(rng.random(n) < 0.4, a2, np.nan)})
    return rng, data.assign(
        y=rng.normal(0.6 * x), drug=rng.binomial(1, expit(a)), unit=data.index // 8
    )


def test_a_treatment_that_follows_the_first_reading():
    _, data = measured_twice()
    result, warning = only_warning(csme.ols("y ~ mis(a, replicates=[a2]) + drug", data))
    assert "related to drug" in warning and "biomarker=" in warning and misses(result, "drug", 0)
    assert not misses(csme.ols("y ~ mis(a, biomarker=[a2]) + drug", data).fit(), "drug", 0)


def test_and_its_remedy_where_no_calibration_applies():
    _, data = measured_twice()
    model = csme.ols("y ~ mis(a, replicates=[a2]) + drug", data, absorb="unit")
    result, warning = only_warning(model)
    size = float(warning.split("var=")[1].split()[0].rstrip("."))
    mended = csme.ols(f"y ~ mis(a2, var={size}) + drug", data, absorb="unit").fit()
    assert misses(result, "drug", 0) and not misses(mended, "drug", 0)


def test_loss_that_follows_the_first_reading():
    rng, data = measured_twice()
    data["stays"] = rng.binomial(1, expit(1 - 1.2 * data.a))
    data["y"] = data.y.where(data.stays == 1)
    formula = "y ~ mis(a, replicates=[a2])"
    _, warnings = told(csme.ols(formula, data, missing_model="a").fit)
    assert any("related to having the outcome" in text for text in warnings)
    weights = 1 / smf.logit("stays ~ a", data).fit(disp=0).predict()
    mended = csme.ols(formula, data, sampling_weights=weights).fit()
    assert not misses(mended, "mis(a)", 0.6) and not misses(mended, "Intercept", 0)


@pytest.mark.parametrize("other", ["b", "mis(b, var=0.5)", "mis(b, biomarker=b_all)"])
def test_an_error_that_another_variable_shares(other):
    data = cohort(8000)
    _, warning = only_warning(csme.ols(f"y_all ~ mis(a, replicates=[a2]) + {other} + l", data))
    assert "replicates of a is related to b" in warning and "give it replicates= instead" in warning
    both = csme.ols("y_all ~ mis(a, replicates=[a2]) + mis(b, replicates=[b2]) + l", data).fit()
    assert not misses(both, "mis(a)", 1) and not misses(both, "mis(b)", -0.5)


def test_a_validated_error_that_another_variable_shares():
    formula = "y_all ~ mis(a, validation=a_true) + mis(b, var=0.5) + l"
    _, warning = only_warning(csme.ols(formula, cohort(8000), correction="corrected"))
    assert "error of a is related to b" in warning
    formula = formula.replace("var=0.5", "validation=b_true")
    assert not misses(csme.ols(formula, cohort(8000), correction="corrected").fit(), "mis(a)", 1)


def test_a_differential_error_is_not_put_down_to_a_covariate():
    data = cohort(8000).assign(a=lambda d: d.a + 0.3 * d.y_all)
    _, warnings = told(csme.ols("y_all ~ mis(a, replicates=[a2]) + b_all + l", data).fit)
    assert any("related to the outcome" in text for text in warnings)
    assert not any("related to l" in text or "related to b_all" in text for text in warnings)


@pytest.mark.parametrize("sizes", [[20], [2, 30], [1, 1, 1, 12]])
def test_rows_that_share_a_reading(sizes):
    rng = np.random.default_rng(0)
    teacher = np.repeat(np.arange(2400), np.resize(sizes, 2400))
    x = rng.normal(size=2400)
    data = pd.DataFrame({"teacher": teacher, "school": teacher // 4, "y": rng.normal(x[teacher])})
    data["a"] = rng.normal(x, 0.7).round(2)[teacher]
    result, warning = only_warning(csme.ols("y ~ mis(a, sd=0.7)", data, absorb="school"))
    stated = float(warning.split("too high by roughly ")[1].split()[0])
    assert stated == pytest.approx(result.params.iloc[0] - 1, rel=0.4)
    averaged = csme.ols("y ~ mis(a, sd=0.7)", data.groupby("teacher").mean(), absorb="school")
    assert not misses(averaged.fit(), "mis(a)", 1)


def test_readings_that_are_equal_by_rounding_share_no_error():
    data = UNITS.assign(a=UNITS.a.round(1), whole=UNITS.a.round())
    for term in ("mis(a, sd=0.5)", "mis(whole, sd=0.58)"):
        assert told(csme.ols(f"y ~ {term}", data, absorb="id").fit)[1] == []


def test_a_batch_that_a_unit_shares_is_measured_from_few_repeats():
    rng, data = measured_twice(30_000)
    batch = rng.normal(0, 0.5, (2, len(data)))[:, data.unit]
    data["a"], repeat = rng.normal(data.x.to_numpy() + batch, 0.5)
    data["a2"] = np.where(rng.random(len(data)) < 0.1, repeat, np.nan)
    data["true"] = data.x.where(data.a2.notna())
    for error in ("replicates=[a2]", "validation=true"):
        model = csme.ols(f"y ~ mis(a, {error})", data, absorb="unit", correction="corrected")
        warning = only_warning(model)[1]
        assert float(warning.split("correlation of ")[1][:4]) == pytest.approx(0.5, abs=0.08)


def test_a_mistake_that_a_small_panel_never_shows():
    rng, truth = np.random.default_rng(0), np.repeat([1, 0], 60)
    panel = pd.DataFrame({"true": truth, "test": label(rng, truth, 0.85, 1)})
    survey = pd.DataFrame({"test": label(rng, rng.random(3000) < 0.02, 0.85, 0.985)})
    for fit, cov_type in [(csme.ols, "sandwich"), (csme.ols, "fieller"), (csme.logit, "sandwich")]:
        with pytest.warns(CsmeWarning, match="occurs in none of the 60 validated rows"):
            fit("mis(test, validation=true) ~ 1", survey, validation_data=panel).fit(cov_type)
    advised = csme.ols("I(mis(test, validation=true) == 1) ~ 1", survey, validation_data=panel)
    low, high = advised.fit("fieller").conf_int().iloc[0]
    assert low < 0.02 < high

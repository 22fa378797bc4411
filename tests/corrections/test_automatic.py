"""What "auto" takes, and that it says why."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same_fit, cohort, family, ignoring_warnings

import csme

DATA = cohort(2_000, share=0.5).assign(
    case=lambda d: 1 * (d.y_all > 2),
    control=lambda d: 1 - d.case,
    others=lambda d: 3 - d.case,
    of_cases=lambda d: d.a2.where((d.case == 1) | (d.index % 8 == 0)),
    g=lambda d: d.index % 2,
)
LOGIT, OUTSIDE = {"family": family("Binomial")}, {"validation_data": cohort(500, 1, seed=1)}


@pytest.mark.parametrize(
    ("formula", "options", "expected", "reason"),
    [
        ("case ~ mis(a, replicates=[a2]) + l", LOGIT, "conditional", None),
        ("case + control ~ mis(a, var=0.5)", LOGIT, "conditional", None),
        ("case + others ~ mis(a, var=0.5)", LOGIT, "corrected", "among a row's trials"),
        ("case ~ mis(a, replicates=[of_cases]) + l", LOGIT, "corrected", "depends on its outcome"),
        ("case ~ mis(a, replicates=[a2], by=case)", LOGIT, "corrected", "depends on its outcome"),
        ("case ~ mis(a, validation=a_true, by=g)", LOGIT, "conditional", None),
        ("case ~ mis(a, validation=a_true) + l * g", LOGIT, "standard", None),
        ("case ~ mis(a, validation=a_true) * l", LOGIT, "raking", "Raking was chosen"),
        ("case ~ mis(a, validation=a_true) * l", LOGIT | OUTSIDE, "two_stage", "Each column"),
        ("case ~ mis(a, biomarker=a_bio) * l", LOGIT, "two_stage", "Each column"),
        ("y_all ~ mis(a, validation=a_true) + I(a**2)", {}, "two_stage", "Each column"),
        ("y_all ~ bs(mis(a, validation=a_true), df=4)", {}, "raking", "Raking was chosen"),
        ("y_all ~ mis(a, biomarker=a_bio) + I(a**2)", {}, "standard", None),
        ("mis(y, validation=y_true) ~ l", {}, "standard", None),
        ("mis(y, validation=y_true) ~ l", OUTSIDE, "two_stage", "is inverted"),
    ],
)
def test_choice(formula, options, expected, reason):
    named = expected if expected in ("conditional", "corrected") else csme.Calibration(expected)
    with ignoring_warnings():
        chosen, asked = (
            csme.glm(formula, DATA, correction=c, **options).fit() for c in ("auto", named)
        )
    assert_same_fit(chosen, asked, rtol=1e-12)
    said, usual = (" ".join(str(each.summary()).split()) for each in (chosen, asked))
    assert said == usual if reason is None else reason in said and reason not in usual


@pytest.mark.parametrize("terms", ["{} * l", "I({} >= 0.3) + l"])
def test_with_every_row_validated_it_is_the_fit_on_the_truth(terms):
    data = DATA.assign(true=DATA.a_all.round(1))
    ours = csme.ols("y_all ~ " + terms.format("mis(a, validation=true)"), data).fit()
    np.testing.assert_allclose(
        ours.params, smf.ols("y_all ~ " + terms.format("true"), data).fit().params
    )


def test_an_outcomes_error_that_does_no_harm_moves_nothing():
    """In each model a calibration of the outcome would be biased, and an exact score is not."""
    rng = np.random.default_rng(1)
    x, unit = rng.exponential(3, 6000), np.arange(6000) // 3
    data = pd.DataFrame({"s": 0.1 + 0.3 * x, "unit": unit, "a": rng.normal(x, 0.5)})
    data = data.assign(old=rng.normal(x, data.s), new=rng.normal(x, data.s), y=rng.normal(x))
    for outcome, size, terms, options in [
        ("new", "sd=s", "mis(old, sd=s)", {}),
        ("y", "var=0.5", "mis(a, sd=0.5) + I(a**2)", {}),
        ("y", "var=0.5", "mis(a, sd=0.5)", {"absorb": "unit"}),
    ]:
        declared = csme.ols(f"mis({outcome}, {size}) ~ {terms}", data, **options).fit()
        with ignoring_warnings():
            left_out = csme.ols(f"{outcome} ~ {terms}", data, correction="corrected", **options)
            assert_same_fit(declared, left_out.fit())
        assert abs(declared.params.filter(like="mis(").iloc[0] - 1) < 0.08
        assert "does no harm" in " ".join(str(declared.summary()).split())


@pytest.mark.parametrize("correction", ["corrected", "conditional", "calibration"])
def test_the_scale_is_that_of_the_true_outcome(correction):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    data = pd.DataFrame({"a": rng.normal(x, 0.5), "y": rng.normal(rng.normal(x, 0.6), 0.8)})
    result = csme.ols("mis(y, sd=0.8) ~ mis(a, sd=0.5)", data, correction=correction).fit()
    assert result.scale == pytest.approx(0.36, abs=0.03)
    assert result.rsquared == pytest.approx(1 / 1.36, abs=0.02)

"""Errors described by replicates, subsets and pilot studies."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_recovers, assert_same_fit, cohort, family

import csme
from csme.exceptions import CsmeError

TRUTH = [2, 1, -0.5, -1]


@pytest.mark.parametrize("correction", ["corrected", "conditional", "calibration"])
@pytest.mark.parametrize(
    "terms",
    [
        "mis(a, replicates=[a2, a3]) + mis(b, replicates=[b2])",
        "mis(a, validation=a_true) + mis(b, validation=b_true)",
    ],
)
def test_several_exposures_with_correlated_errors_and_gaps(correction, terms):
    data = cohort(40_000)
    data.loc[data.a2.notna() & (data.index % 5 == 0) & ("replicates" in terms), "a"] = np.nan
    result = csme.ols(f"y_all ~ {terms} + l", data, correction=correction).fit()
    assert result.nobs == len(data)
    assert_recovers(result, TRUTH)
    if result.error_cov.notna().all(axis=None):
        np.testing.assert_allclose(result.error_cov, [[0.5, 0.25], [0.25, 0.5]], atol=0.02)


def test_descriptions_can_be_mixed():
    data = cohort(40_000, systematic=True)
    data["b"] = data.b_all + np.random.default_rng(9).normal(0, 0.6, len(data))
    assert_recovers(
        csme.ols("y_all ~ mis(a, biomarker=a_bio) + mis(b, var=0.36) + l", data).fit(), TRUTH
    )


def test_replicates_with_a_causal_estimator():
    rng, n = np.random.default_rng(3), 60_000
    l = rng.uniform(-1, 1, n)
    true = rng.normal(0.4 * l, 0.8)
    data = pd.DataFrame(true[:, None] + rng.normal(0, 0.5, (n, 3)), columns=["a", "a2", "a3"])
    data[["a2", "a3"]] = data[["a2", "a3"]].where(rng.random((n, 2)) < 0.3)
    data = data.assign(l=l, y=rng.normal(true + l), binary=rng.binomial(1, expit(true + l)))
    assert_recovers(csme.ipw("y ~ mis(a, replicates=[a2, a3])", data, "a ~ l").fit(), [0, 1])
    assert_recovers(csme.logit("binary ~ mis(a, replicates=[a2, a3]) + l", data).fit(), [0, 1, 1])


@pytest.mark.filterwarnings("ignore:.*poorly known")
def test_pilot_study():
    pilot, columns = cohort(15, share=1), {"a": ["a", "a2"], "b": ["b", "b2"]}
    full = csme.ErrorCovariance.from_replicates(pilot, columns)
    differences = np.array([pilot.a - pilot.a2, pilot.b - pilot.b2])
    np.testing.assert_allclose(full.cov, differences @ differences.T / 30)
    diagonal = csme.ErrorCovariance.from_replicates(pilot, columns, diagonal=True)
    np.testing.assert_allclose(diagonal.cov, np.diag(np.diag(full.cov)))

    data = cohort(3_000, seed=2)
    stacked, known = (
        csme.ols("y_all ~ mis(a) + l", data, error_cov=s).fit() for s in (full, full.cov)
    )
    np.testing.assert_allclose(stacked.params, known.params)
    assert stacked.bse["mis(a)"] > 2 * known.bse["mis(a)"]


def test_keywords_take_names_in_quotes_and_the_callers_lists():
    data, later = cohort(500), ["a2", "a3"]  # noqa: F841 - the formula finds it
    plain = csme.ols("y ~ mis(a, replicates=[a2, a3])", data).fit()
    for spelling in ("['a2', 'a3']", "later", "(a3, a2)"):
        assert_same_fit(csme.ols(f"y ~ mis(a, replicates={spelling})", data).fit(), plain)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ mis(a, replicates=[nothing])", {}, "No row has two measurements of a"),
        ("y ~ mis(a, replicates=[a])", {}, "other columns than a"),
        ("y ~ mis(a, replicates=[])", {}, "other columns than a"),
        (
            "y ~ mis(a, replicates=[a2]) + mis(b, replicates=[nothing, b2])",
            {},
            "a and b measured together",
        ),
        ("y ~ mis(a, validation=few) + l", {}, "subset of a has 3 rows, too few"),
        ("y ~ mis(a, validation=nothing)", {"correction": "corrected"}, "has 0 rows with a"),
        ("y ~ mis(a, replicates=[opposite])", {}, "error variance is too large.*largest"),
        ("y ~ mis(a, replicates=[opposite])", {"correction": "calibration"}, "too large.*largest"),
        ("y ~ mis(a, biomarker=a_bio)", {"correction": "corrected"}, "correction='calibration'"),
        ("mis(y, validation=y_true) ~ l", {"correction": "simex"}, "error in the outcome y"),
        (
            "mis(count, var=1) ~ l",
            {"family": family("Poisson")},
            "only with validation= in the data",
        ),
        ("np.exp(mis(y, var=1)) ~ l", {}, "must stand alone"),
        ("y ~ mis(a, biomarker=a_bio)", {"correction": csme.Calibration("raking")}, "repeats="),
        ("y ~ mis(a, var=0.1)", {"correction": csme.Calibration("subset")}, "needs validation="),
        ("y ~ mis(a, var=0.1)", {"validation_weights": "count"}, "needs a mis"),
        ("y ~ mis(a, validation=a_true)", {"validation_weights": "nothing"}, "positive and finite"),
        (
            "y ~ mis(a, validation=t) + l",
            {"validation_data": {"a": [1], "t": [1]}},
            "'l' in validation_data",
        ),
    ],
)
def test_bad_input(formula, options, message):
    data = cohort(400).assign(
        nothing=np.nan, count=np.arange(400) % 3, opposite=lambda d: -0.5 * d.a
    )
    data["few"] = data.a_all.where(data.index < 3)
    with pytest.raises(CsmeError, match=message):
        csme.glm(formula, data, **options).fit()

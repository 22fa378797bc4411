"""by=: an error size for each level."""

import numpy as np
import pandas as pd
import pytest
from support import assert_recovers, cohort

import csme
from csme.exceptions import CsmeError


def laboratories(n, seed=0):
    """y = a + b, and the errors' variances and their covariance differ by laboratory."""
    rng = np.random.default_rng(seed)
    lab, true = rng.choice(["north", "south", "west"], n), rng.normal(size=(2, n))
    size = pd.Series(lab).map({"north": 0.3, "south": 0.6, "west": 0.9}).to_numpy()
    shared, (own_a, own_b) = rng.normal(0, 0.4, (2, n)), rng.normal(size=(2, 2, n))
    (a, a2), (b, b2) = true[0] + size * (own_a + shared), true[1] + 0.5 * own_b + shared
    inside = rng.random(n) < 0.5
    data = pd.DataFrame({"y": rng.normal(true.sum(axis=0)), "lab": lab, "a": a, "b": b})
    second = {"a2": a2, "b2": b2, "a_true": true[0]}
    return data.assign(**{k: np.where(inside, v, np.nan) for k, v in second.items()}, b_all=true[1])


@pytest.mark.parametrize("cov_type", ["sandwich", "HC3"])
@pytest.mark.parametrize("keyword", ["replicates=[a2]", "validation=a_true"])
def test_with_every_term_by_level_it_equals_separate_fits(keyword, cov_type):
    data = laboratories(1_500)
    formula = f"y ~ 0 + lab + lab:mis(a, {keyword}, by=lab)"
    together = csme.ols(formula, data).fit(cov_type)
    for lab, rows in data.groupby("lab"):
        alone = csme.ols(f"y ~ mis(a, {keyword})", rows, correction="corrected").fit(cov_type)
        name = f"lab[{lab}]:mis(a)"
        np.testing.assert_allclose(together.params[name], alone.params["mis(a)"], rtol=1e-8)
        np.testing.assert_allclose(together.bse[name], alone.bse["mis(a)"], rtol=1e-6)
        own = together.nuisance.loc["error covariance", f"var(a)[lab={lab}]"]
        np.testing.assert_allclose(own, alone.nuisance.iloc[0], rtol=1e-6)


@pytest.mark.parametrize("correction", ["corrected", "calibration"])
def test_beside_a_variable_of_one_size(correction):
    formula = "y ~ mis(a, replicates=[a2], by=lab) + mis(b, replicates=[b2])"
    assert_recovers(csme.ols(formula, laboratories(30_000), correction=correction).fit(), [0, 1, 1])


def test_sizes_from_another_study_follow_the_labels():
    other = laboratories(9_000, seed=1).sort_values("lab", ascending=False)
    formula = "y ~ mis(a, validation=a_true, by=lab) * lab + b_all"
    result = csme.ols(formula, laboratories(30_000), validation_data=other).fit()
    assert_recovers(result, [0, 1, 0, 0, 1, 0, 0])


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("mis(a, var=0.2, by=g)", {}, "give var= or sd= a column"),
        ("mis(a, biomarker=a_bio, by=g)", {}, "needs replicates= or validation="),
        ("mis(a, replicates=[a2], by=late)", {}, "No row with late = True has a second"),
        ("mis(a, replicates=[a2], by=I(a > 0))", {}, "log scale"),
        ("mis(a, replicates=[a2], by=l)", {}, "past the limit of 250"),
        ("mis(a, replicates=[a2], by=[g, late])", {}, "one column"),
        ("mis(a, replicates=[a2], by=g) + I(mis(a, by=late) ** 2)", {}, "described twice"),
        (
            "mis(a, validation=a_true, by=g)",
            {"correction": "calibration"},
            "correction='corrected'",
        ),
    ],
)
def test_bad_input(term, options, message):
    data = cohort(300).assign(g=lambda d: d.index % 2, late=lambda d: d.index > 200)
    with pytest.raises(CsmeError, match=message):
        csme.ols(f"y ~ {term}", data, **options)

"""`items=`: the error of a questionnaire's score."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_recovers, ignoring_warnings, told

import csme
from csme.exceptions import InputError

ITEMS = [f"i{k}" for k in range(5)]
TERM = "mis(score, items=[i0, i1, i2, i3, i4])"


def questionnaire(n=600, seed=0, loadings=(0.6,) * 5):
    """The slope of y is 1 on the true score."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    answers = 2.5 + 0.3 * np.arange(5) + np.outer(x, loadings) + rng.normal(0, 0.8, (n, 5))
    data = pd.DataFrame(answers, columns=ITEMS)
    return data.assign(score=answers.sum(axis=1), y=rng.normal(15.5 + sum(loadings) * x, 2))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.sampled_from([1, 0.2, 25]), st.floats(-5, 5))
def test_the_reliability_is_cronbachs_alpha_on_any_scale(seed, multiple, constant):
    data = questionnaire(200, seed)
    alpha = 5 / 4 * (1 - data[ITEMS].var().sum() / data.score.var())
    data["score"] = constant + multiple * data.score
    with ignoring_warnings():
        result = csme.ols(f"y ~ {TERM}", data).fit()
    np.testing.assert_allclose(result.params.iloc[1], result.naive.params.iloc[1] / alpha)


def test_the_standard_error_has_alphas_own_uncertainty():
    """It is the infinitesimal jackknife's, from the closed form under other weights."""
    data = questionnaire(150)
    values = data[[*ITEMS, "y"]].to_numpy().T

    def slope(weights):
        cov = np.cov(values, aweights=weights, ddof=0)
        return cov[:5, 5].sum() / (5 / 4 * (cov[:5, :5].sum() - cov[:5, :5].trace()))

    moves = [(slope(1 + step) - slope(1 - step)) / 2e-4 for step in 1e-4 * np.eye(150)]
    result = csme.ols(f"y ~ {TERM}", data).fit()
    np.testing.assert_allclose(result.bse.iloc[1], np.linalg.norm(moves), rtol=1e-5)


def test_a_score_from_some_of_the_items_has_a_larger_error():
    data = questionnaire(20_000)
    data[ITEMS[2:]] = data[ITEMS[2:]].mask(np.random.default_rng(1).random((20_000, 3)) < 0.3)
    data["score"] = 5 * data[ITEMS].mean(axis=1)
    result = csme.ols(f"y ~ {TERM}", data).fit()
    assert_recovers(result, [0, 1])
    expected = np.mean(25 * 0.8**2 / data[ITEMS].count(axis=1))
    np.testing.assert_allclose(result.error_cov.iloc[0, 0], expected, rtol=0.03)


def test_items_of_unequal_loadings_get_omega():
    data = questionnaire(5000, loadings=(1.2, 1.0, 0.3, 0.2, 0.1))
    _, (warning,) = told(csme.ols(f"y ~ {TERM}", data).fit)
    assert "i4 does so least" in warning
    omega = warning.partition("give ")[2].partition(" in place")[0]
    mended = csme.ols(f"y ~ mis(score, {omega})", data, eval_env={"scipy": scipy})
    assert_recovers(mended.fit(), [0, 1])


def with_gaps(data):
    data = data.assign(i3=data.i3.mask(data.index < 30))
    return data.assign(score=data[ITEMS].sum(axis=1))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.assign(i2=6 - d.i2), "it has i2 reversed"),
        (lambda d: d.assign(i2=6 - d.i2, score=d.score + 6 - 2 * d.i2), "item i2 of score runs"),
        (lambda d: d.assign(score=d.score - d.i1), "it leaves out i1"),
        (lambda d: d.assign(score=d.score + 2 * d.i1), "weights them unequally"),
        (lambda d: d.assign(score=d.score + d.y), "not the sum or the mean of its items, nor"),
        (with_gaps, "In 30 rows that lack some items"),
        (lambda d: d.assign(i0=3.0), "item i0 of score is the same in every row"),
    ],
)
def test_bad_items_are_named(change, message):
    with pytest.raises(InputError, match=message):
        csme.ols(f"y ~ {TERM}", change(questionnaire()))


def test_an_item_is_reversed_in_the_formula():
    data = questionnaire()
    result = csme.ols("y ~ mis(score, items=[i0, i1, 6 - i2, i3, i4])", data.assign(i2=6 - data.i2))
    np.testing.assert_allclose(result.fit().params, csme.ols(f"y ~ {TERM}", data).fit().params)


@pytest.mark.parametrize("sds", [(0.5, 2.0), (0.5, 0.5, 1.0, 2.5), (1.5, 1.5, 0.3)])
def test_a_score_that_lacks_an_item_has_the_error_of_the_others(sds):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    items = pd.DataFrame(rng.normal(x[:, None], sds)).add_prefix("i")
    items.iloc[::2, -1] = np.nan
    data = items.assign(score=items.mean(axis=1), y=rng.normal(x))
    assert_recovers(csme.ols(f"y ~ mis(score, items=[{', '.join(items)}])", data).fit(), [0, 1])

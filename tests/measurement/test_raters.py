"""Raters without a gold standard, against poLCA, known truths and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import (
    assert_recovers,
    assert_same_fit,
    ignoring_warnings,
    label,
    public,
    told,
    unchecked,
    z_scores,
)

import csme
from csme.exceptions import InputError, OptionError

THREE = "C(mis(r0, replicates=[r1, r2]))"


def rated(n, seed=0, raters=3):
    rng = np.random.default_rng(seed)
    l = rng.normal(size=n)
    x = rng.binomial(1, special.expit(l - 0.7))
    said = {f"r{k}": label(rng, x, 0.75 + 0.05 * k, 0.92 - 0.03 * k) for k in range(raters)}
    # The outcome's spread follows the truth, so the truth is no logit in the outcome.
    data = pd.DataFrame({"x": x, "l": l, "y": rng.normal(x + 0.3 * l, 0.3 + 1.5 * x)} | said)
    return data.assign(chance=rng.random(n), case=rng.binomial(1, special.expit(x + 0.3 * l - 1)))


def three_levels(n, seed=0):
    rng, names = np.random.default_rng(seed), np.array(["low", "mid", "top"])
    x = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    said = np.where(rng.random((4, n)) < 0.7, x, rng.integers(3, size=(4, n)))
    data = pd.DataFrame({f"r{k}": names[own] for k, own in enumerate(said)})
    return data.mask(rng.random(data.shape) < 0.2).assign(y=rng.normal(x / 2), x=names[x])


def test_the_dentists_as_polca_has_them_and_a_warning():
    formula = "mis(d1, replicates=[d2, d3, d4, d5])"
    result, (warning,) = told(
        csme.distribution(formula, public("dentistry.csv"), freq_weights="n").fit
    )
    assert result.mean().estimate.round(4) == 0.1961 and "err together" in warning
    missed = result.params.filter(like="1 recorded as 0")
    np.testing.assert_allclose(1 - missed, [0.4033, 0.7129, 0.5981, 0.4888, 0.9155], atol=6e-5)


def test_cheating_and_grades_as_polca_has_them():
    formula = "mis(LIEEXAM, replicates=[LIEPAPER, FRAUD, COPYEXAM]) ~ GPA"
    with ignoring_warnings():
        result = csme.logit(formula, public("cheating.csv")).fit()
    assert result.params["GPA"] == pytest.approx(-0.842486, abs=1e-5)


GAPS = {
    "none": lambda d: d,
    "at random": lambda d: d.assign(r1=d.r1.where(d.chance < 0.6), r0=d.r0.where(d.chance > 0.2)),
    "a third for ties": lambda d: d.assign(r2=d.r2.where(d.r0 != d.r1)),
    "by the outcome": lambda d: d.assign(r2=d.r2.where(d.chance < special.expit(d.y - 1))),
}


@pytest.mark.parametrize("gaps", GAPS)
def test_it_needs_no_model_of_the_true_share_whatever_made_the_gaps(gaps):
    assert_recovers(csme.ols(f"y ~ {THREE} + l", GAPS[gaps](rated(40_000))).fit(), [0, 1, 0.3])


def test_two_raters_need_a_term_that_moves_the_share_or_true_values():
    data, two = rated(20_000), "mis(r0, replicates=[r1]{})"
    assert_recovers(csme.ols(f"y ~ C({two.format('')}) + l", data).fit(), [0, 1, 0.3])
    with pytest.raises(InputError, match=r"two raters who disagree.*third rater"):
        csme.distribution(two.format(" ") + "~ chance", data)
    checked = data.assign(true=data.x.where(data.chance < 0.05))
    share = csme.distribution(two.format(", validation=true"), checked).fit().mean()
    assert abs(share.estimate - data.x.mean()) < 3 * share.se


def test_true_values_in_every_row_give_the_fit_without_error():
    data = rated(500)
    result = csme.logit("case ~ C(mis(r0, replicates=[r1], validation=x)) + l", data)
    with ignoring_warnings():
        assert_same_fit(result.fit(), csme.logit("case ~ x + l", data).fit(), rtol=1e-6)


@pytest.mark.parametrize("correction", ["auto", "likelihood"])
def test_text_of_three_levels_with_gaps(correction):
    formula = "y ~ mis(r0, replicates=[r1, r2, r3])"
    result = csme.ols(formula, three_levels(4000), correction=correction).fit()
    assert_recovers(result, [0, 0.5, 1])
    assert "r3[top]" in str(result) and "majority[low]" in str(result)


def test_a_cox_model_and_a_rated_confounder():
    data, rng = rated(15_000), np.random.default_rng(1)
    data["z"] = rng.binomial(1, special.expit(2 * data.x - 1))
    event = rng.exponential(np.exp(-data.x))
    data = data.assign(t=np.minimum(event, 0.5), died=event < 0.5, y=data.y + data.x)
    assert_recovers(csme.phreg(f"t ~ {THREE} + z", data, "died").fit(), [1, 0])
    effect = csme.ipw("y ~ z", data, f"z ~ {THREE} + l").fit()
    assert abs(effect.tvalues["z"]) < 3 < effect.naive.tvalues["z"]


@pytest.mark.parametrize(
    "formula, data",
    [
        (f"y ~ {THREE} + l", GAPS["by the outcome"](rated(1500))),
        ("y ~ mis(r0, replicates=[r1, r2, r3])", three_levels(600)),
    ],
)
def test_the_sandwich_is_the_slope_in_the_rows_weights(formula, data):
    groups = np.arange(len(data)) % 5

    def fit(weights, *covariance):
        with unchecked():
            return csme.ols(formula, data, sampling_weights=weights).fit(*covariance)

    steps = [1e-5 * (groups == k) for k in range(5)]
    slopes = np.array([(fit(1 + step).params - fit(1 - step).params) / 2e-5 for step in steps])
    result = fit(np.ones(len(data)), "cluster", {"groups": groups, "use_correction": False})
    np.testing.assert_allclose(result.bse, np.sqrt((slopes**2).sum(axis=0)), rtol=1e-3)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.permutations(["r0", "r1", "r2", "r3"]), st.booleans())
def test_neither_the_raters_order_nor_the_levels_names_matter(order, swapped):
    data = rated(800, raters=4)
    expected = csme.distribution("mis(r0, replicates=[r1, r2, r3])", data).fit().shares()
    named = data[order].map(lambda code: "ba"[code] if swapped else "ab"[code])
    found = csme.distribution(f"mis({order[0]}, replicates={order[1:]})", named).fit().shares()
    np.testing.assert_allclose(found.estimate[:: 1 - 2 * swapped], expected.estimate, rtol=1e-6)


def test_a_rate_at_the_edge_is_held_there():
    data = rated(4000)
    data["r0"] *= data.x
    result = csme.ols(f"y ~ {THREE} + l", data).fit()
    assert result.nuisance.xs("r0: 0 recorded as 1", level=1).abs().max(axis=None) < 1e-9
    assert "is held there" in " ".join(str(result).split())
    assert_recovers(result, [0, 1, 0.3], naive_misses=False)


def test_a_rated_outcome_of_a_linear_model_needs_its_c():
    data = rated(20_000).assign(high=lambda d: 1 * (d.l > 0))
    _, (warning,) = told(csme.ols(f"{THREE[2:-1]} ~ high", data).fit)
    assert "put C() around" in warning
    truth = csme.ols("x ~ high", data).fit().params.to_numpy()
    assert_recovers(csme.ols(f"{THREE} ~ high", data).fit(), truth)


def test_groups_that_were_rated_differently_have_shares_of_their_own():
    data = rated(30_000).assign(high=lambda d: d.l > 0)
    truth, formula = data.groupby("high").x.mean().to_numpy(), THREE[:-2] + ", validation=true))"
    checked = data.assign(true=data.x.where(data.high & (data.chance < 0.5)))
    gaps = data.assign(**{k: data[k].where(~data.high | (data.chance < 0.1)) for k in ("r1", "r2")})
    for term, rows in ((formula, checked), (THREE, gaps)):
        result, said = told(csme.distribution(term, rows).fit)
        found = result.mean(by="high")
        assert z_scores(found.estimate, found.se, truth).max() < 3
    assert "add it to the formula" in said[0]
    assert csme.distribution(f"{THREE} ~ high", gaps).fit().mean().estimate == pytest.approx(
        data.x.mean(), abs=0.015
    )


def test_a_sensitivity_analysis_is_of_the_majority():
    result = csme.ols(f"y ~ {THREE}", rated(2000)).fit()
    frame = result.sensitivity(sensitivity=[1], specificity=[1]).summary_frame()
    np.testing.assert_allclose(frame.estimate, result.naive.params)


@pytest.mark.parametrize(
    "term, change, error, words",
    [
        (THREE, {"r2": lambda d: d.r2 + 1}, InputError, "different levels: only r2 has 2"),
        (THREE, {"r1": lambda d: d.r1.map("ny".__getitem__)}, InputError, "different levels"),
        (THREE, {"r1": 1}, InputError, "r1 says 1 of every row"),
        (THREE, {"r1": np.nan}, InputError, "r1 has rated no row"),
        ("C(mis(r0, replicates=[r1, r2], drift=True))", {}, InputError, "take no drift="),
        ("mis(r0, replicates=[r1, r2], validation=x)", {}, InputError, r"write C\(mis\(r0\)\)"),
        ("C(mis(r0, replicates=[r1], validation=g))", {"g": 2}, InputError, "has the level 2"),
    ],
)
def test_bad_input(term, change, error, words):
    with pytest.raises(error, match=words):
        csme.ols(f"y ~ {term}", rated(300).assign(**change))


def test_raters_take_no_validation_weights():
    with pytest.raises(OptionError, match="Raters take no validation_weights="):
        csme.ols(f"y ~ {THREE}", rated(300), validation_weights="chance")

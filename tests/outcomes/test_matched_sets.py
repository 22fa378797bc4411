"""Conditional logit models."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from support import DATA, RATES, assert_recovers, assert_same_fit, ignoring_warnings, matched, saved

import csme
from csme.algebra.inclusion import inclusion
from csme.exceptions import CsmeError, CsmeWarning

SETS, SMALL = pd.read_csv(DATA / "sets.csv"), matched(150, 4, 2)
NOISY = "y ~ mis(a, var=0.4) + l"


@given(st.integers(0, 10**6), st.floats(0.1, 8))
def test_inclusion_is_the_sum_over_every_choice_of_cases(seed, spread):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 10, 4)
    sets, cases = rng.permutation(np.repeat(range(4), sizes)), rng.integers(1, sizes)
    eta, columns = rng.normal(50, spread, len(sets)), rng.normal(size=(2, len(sets)))
    chances, shared = inclusion(eta, sets, cases, columns)
    for k in range(4):
        own = sets == k
        choices = np.array(
            [y for y in itertools.product((0, 1), repeat=sizes[k]) if sum(y) == cases[k]]
        )
        weights = special.softmax(choices @ eta[own])
        np.testing.assert_allclose(chances[own], weights @ choices, atol=1e-12)
        cov = np.cov(choices.T, aweights=weights, ddof=0)
        np.testing.assert_allclose(shared[:, own], columns[:, own] @ cov, atol=1e-11)


def test_inclusion_in_a_large_set():
    eta, sets = np.log([3.0] * 1000 + [1.0] * 2000), np.zeros(3000, dtype=int)
    chances, _ = inclusion(eta, sets, np.array([900]), eta[None])
    assert chances[:1000].sum() == pytest.approx(
        stats.nchypergeom_fisher(3000, 1000, 900, 3).mean(), rel=1e-7
    )


@pytest.mark.filterwarnings("ignore:Dropped")
def test_at_zero_error_it_is_statsmodels():
    data = SETS.assign(d=SETS.d.where(SETS.group > 4, 0))
    result = csme.conditional_logit("d ~ mis(a, var=0) * l", data, "group", offset="z").fit()
    exog = data[["a", "l"]].assign(product=data.a * data.l)
    model = ConditionalLogit(data.d, exog, groups=data.group, offset=data.z)
    np.testing.assert_allclose(model.score(result.params.to_numpy()), 0, atol=1e-9)
    np.testing.assert_allclose(result.params, model.fit(method="newton", disp=0).params, rtol=1e-6)
    scores = np.array(
        [model.score_grp(k, result.params.to_numpy()) for k in range(model._n_groups)]
    )
    influence = scores @ np.linalg.inv(model.hessian(result.params.to_numpy()))
    np.testing.assert_allclose(result.bse, np.linalg.norm(influence, axis=0), rtol=1e-5)
    dropped = (data.groupby("group").d.nunique() == 1).sum()
    assert result.nobs == model.nobs and dropped >= 5
    assert f"Sets Dropped: {dropped}" in " ".join(str(result).split())


@pytest.mark.parametrize(("sets", "size", "cases"), [(20_000, 2, 1), (3000, 8, 3), (20, 1000, 300)])
def test_sets_of_any_size(sets, size, cases):
    result = csme.conditional_logit(
        "y ~ mis(a, replicates=[a2]) + l", matched(sets, size, cases), "group"
    )
    assert_recovers(result.fit(), [0.7, -0.4])


def test_the_errors_are_the_infinitesimal_jackknife():
    clusters = SMALL.group % 6

    def fit(weights):
        model = csme.conditional_logit(
            "y ~ mis(a, replicates=[a2]) * l", SMALL, "group", sampling_weights=weights
        )
        with ignoring_warnings():
            return model.fit("cluster", {"groups": clusters, "use_correction": False})

    steps = [1e-5 * (clusters == k) for k in range(6)]
    slopes = np.array([(fit(1 + h).params - fit(1 - h).params) / 2e-5 for h in steps])
    np.testing.assert_allclose(fit(np.ones(600)).bse, np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_the_other_covariances_simex_and_saving():
    result = csme.conditional_logit("y ~ mis(a, replicates=[a2]) + l", SMALL, ["group"]).fit()
    assert_same_fit(result.with_cov("HC0"), result)
    for cov_type, keywords in (
        ("HC1", None),
        ("fieller", None),
        ("bootstrap", {"reps": 150, "seed": 1}),
    ):
        np.testing.assert_allclose(result.with_cov(cov_type, keywords).bse, result.bse, rtol=0.2)
    simex = csme.conditional_logit(
        NOISY, SMALL, SMALL.group, correction=csme.Simex(draws=10, seed=1)
    ).fit()
    assert simex.naive.params.iloc[0] + 0.05 < simex.params.iloc[0]
    for each in (result, simex):
        opened = csme.load(io.BytesIO(saved(each)))
        assert str(opened) == str(each) and "odds ratio" in str(opened)
        assert_same_fit(opened.with_cov("HC0"), each)
    assert result.slope("link").estimate[0] == pytest.approx(result.params.iloc[0])
    assert result.sensitivity([0]).summary_frame()["estimate"][0] == pytest.approx(
        result.naive.params.iloc[0]
    )


def test_errors_that_a_set_shares_are_told():
    data, rng = matched(3000), np.random.default_rng(1)
    data[["a", "a2"]] += rng.normal(0, 0.5, (3000, 2))[data.group]
    with pytest.warns(CsmeWarning, match="within the units or sets"):
        csme.conditional_logit("y ~ mis(a, replicates=[a2]) + l", data, "group").fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y + 1) ~ l", {}, "must be 1 or True for a case"),
        ("y ~ l + group", {}, "sets swallow group"),
        ("y ~ I(y + l / 99)", {}, "monotone"),
        ("y ~ l", {"groups": "y"}, "No set has both"),
        ("y ~ l", {"groups": None}, "needs groups="),
        (NOISY, {"correction": "corrected"}, "correction='conditional'"),
        (NOISY, {"correction": "calibration"}, "each set has a level"),
        ("y ~ mis(a, validation=a_all)", {"correction": csme.Calibration("raking")}, "whole sets"),
        ("y ~ I(mis(a, var=0.1)**2)", {}, "Use correction='simex'"),
        (f"y ~ mis(l > 0, {RATES})", {}, "cannot be corrected in small sets"),
        (NOISY, {"sampling_weights": 1 + SMALL.y}, "the same in all rows of a set"),
        (NOISY, {"freq_weights": 1 + SMALL.group}, "Repeat each set"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.conditional_logit(formula, SMALL, **{"groups": "group"} | options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.with_cov("HC3"), "whole sets"),
        (lambda r: r.with_cov("HAC", {"maxlags": 1}), "whole sets"),
        (lambda r: r.with_cov("cluster", {"groups": SMALL.index % 7}), "split some"),
        (lambda r: r.with_cov("bootstrap", {"strata": SMALL.index % 2}), "split some"),
        (lambda r: r.predict(), "own level of risk"),
        (lambda r: r.dose_response(), "own level of risk"),
        (lambda r: r.contrast({"a": 1}, {"a": 2}), "own level of risk"),
        (lambda r: r.slope(), "own level of risk"),
    ],
)
def test_what_needs_single_rows_or_the_sets_levels(call, message):
    with pytest.raises(CsmeError, match=message):
        call(csme.conditional_logit(NOISY, SMALL, "group").fit())


def test_the_replicates_of_people_who_recur_count_once():
    data, formula = matched(300), "y ~ mis(a, replicates=[a2]) + l"
    again = pd.concat([data, data[:200].assign(group=data.group + 1000)], ignore_index=True)
    once, twice = (csme.conditional_logit(formula, d, "group").fit() for d in (data, again))
    np.testing.assert_allclose(twice.nuisance, once.nuisance, rtol=1e-3)
    assert "counts once" in " ".join(str(twice).split())

"""Effects among some of the rows."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import RATES, labelled, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning


def with_outcome(data):
    return data.assign(
        y=data.noise + data.t + data.c_all * (1 + data.t) + data.l, treated=data.t == 1
    )


SMALL, LARGE = with_outcome(labelled(500)), with_outcome(labelled(60_000, seed=4))
FULL, PROPENSITY, DOSES = (
    "y ~ t * mis(c, var=0.25) + l",
    "t ~ mis(c, var=0.25) + l",
    ({"t": 1}, {"t": 0}),
)


def test_the_mean_over_a_subset_has_the_sampling_error_of_that_subset():
    result = csme.gformula("y ~ t * c + l", SMALL, treatment="t").fit()
    ols, inside = smf.ols("y ~ t * c + l", SMALL).fit(), SMALL.t.to_numpy() == 1
    effects = (ols.params["t"] + ols.params["t:c"] * SMALL.c).to_numpy()
    gradient = np.array([0, 1, 0, SMALL.c[inside].mean(), 0])
    influence = ols.model.exog @ ols.normalized_cov_params.to_numpy() @ gradient * ols.resid
    influence += inside * (effects - effects[inside].mean()) / inside.sum()
    masks = (
        SMALL.t == 1,
        inside,
        "treated",
        SMALL.index[inside],
        lambda d: d.t == 1,
        (SMALL.t == 1)[::-1],
    )
    for subset in masks:
        for found in (result.contrast(*DOSES, subset=subset), result.slope(subset=subset)):
            assert found.estimate[0] == pytest.approx(effects[inside].mean())
            assert found.se[0] == pytest.approx(np.linalg.norm(influence))
    assert f"among {inside.sum()} of the rows" in repr(result.dose_response(subset=inside))


@pytest.mark.parametrize(
    "model",
    [
        lambda: csme.gformula(FULL, LARGE, treatment="t"),
        lambda: csme.ipw("y ~ t", LARGE, PROPENSITY),
        lambda: csme.ipw("y ~ t", LARGE, PROPENSITY, outcome="y ~ t + l"),
        lambda: csme.ipw("y ~ t", LARGE, "t ~ l", outcome=FULL),
        lambda: csme.doubly_robust("y ~ t + l", LARGE, PROPENSITY),
        lambda: csme.doubly_robust(FULL, LARGE, "t ~ l", treatment="t"),
    ],
    ids=["g", "ipw", "augmented", "augmented, wrong weights", "robust", "robust, wrong weights"],
)
def test_the_effect_among_the_treated_and_the_untreated(model):
    result = model().fit()
    for level in (0, 1):
        effect, truth = (
            result.contrast(*DOSES, subset=LARGE.t == level),
            1 + LARGE.c_all[LARGE.t == level].mean(),
        )
        assert z_scores(effect.estimate, effect.se, truth) < 3.3
        assert z_scores(result.slope().estimate, effect.se, truth) > 5


def test_weighting_for_the_treated_is_by_the_odds():
    chance = smf.logit("t ~ c + l", SMALL).fit(disp=0).predict()
    wls = smf.wls("y ~ t", SMALL, weights=np.where(SMALL.t, 1, chance / (1 - chance))).fit()
    effect = csme.ipw("y ~ t", SMALL, "t ~ c + l").fit("HC3").contrast(*DOSES, subset="treated")
    assert effect.estimate[0] == pytest.approx(wls.params["t"])


def test_a_structural_model_serves_the_rows_that_its_own_terms_define():
    result = csme.ipw("y ~ t * l", SMALL, PROPENSITY).fit()
    expected = result.params["t"] + result.params["t:l"] * SMALL.l[SMALL.l > 0].mean()
    assert result.slope(subset=SMALL.l > 0).estimate[0] == pytest.approx(expected)
    with pytest.raises(CsmeError, match="giving subset= to the model"):
        result.slope(subset=SMALL.h == "a")


def test_subsets_that_need_a_caution():
    with pytest.warns(CsmeWarning, match="not doubly robust"):
        csme.doubly_robust(FULL, SMALL, PROPENSITY).fit().slope(subset=SMALL.l > 0)
    result = csme.gformula(f"y ~ mis(x, {RATES}) * l", SMALL).fit()
    with pytest.warns(CsmeWarning, match="recorded so, not among those that truly are"):
        result.slope(subset=SMALL.x == 1)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (SMALL.c > 0, "chosen by the measured c"),
        (SMALL.treated & SMALL.c.between(0, 1), "chosen by the measured c"),
        (SMALL.y > 0, "chosen by the outcome"),
        (SMALL.treated & (SMALL.y > 0), "chosen by the outcome"),
        (SMALL.l > 9, "has 0 of the rows"),
        ([True, False], "has 2 values"),
    ],
)
def test_bad_subsets(subset, message):
    with pytest.raises(CsmeError, match=message):
        csme.gformula(FULL, SMALL, treatment="t").fit().dose_response(subset=subset)


def test_dropped_rows_and_sensitivity():
    data = SMALL.assign(l=SMALL.l.where(SMALL.index > 4))
    result = csme.gformula(FULL, data, treatment="t").fit()
    whole, used = (
        result.contrast(*DOSES, subset=s.to_numpy()) for s in (data.treated, data.treated[5:])
    )
    varied = result.sensitivity([0.25], at=DOSES[0], versus=DOSES[1], subset="treated")
    assert whole.estimate == used.estimate == varied.summary_frame()["estimate"][0]


@pytest.mark.parametrize("column", ["c", "y"])
def test_a_model_that_does_not_hold_among_the_rows_is_told(column):
    result = csme.gformula(FULL, LARGE, treatment="t").fit()
    with pytest.warns(CsmeWarning, match="does not hold among these rows"):
        result.contrast(*DOSES, subset=(LARGE[column] > 0) & (LARGE.h == "a"))

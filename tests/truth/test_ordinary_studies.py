"""Studies in which the plain likelihood goes wrong, and sound ones that look odd."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from studies_of_truth import OTHER, readings
from support import public, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning

TWICE = "mis(a, replicates=[a2]{})"
RNG = np.random.default_rng(4)
X, (U, U2), CHANCE = RNG.normal(size=6000), RNG.normal(size=(2, 6000)), RNG.random((2, 6000))
GROUP = 1 * (CHANCE[0] < special.expit(X))
WEEKEND = 1 * (special.expit(1.5 * X) > CHANCE)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        (TWICE.format(", by=g"), {"a": X + U * (0.5 + GROUP), "a2": X + U2 * (0.5 + GROUP)}),
        ("mis(a, sd=0.5 + g)", {"a": X + U * (0.5 + GROUP)}),
        (TWICE.format(""), {"a2": np.where(GROUP, X + U2, np.nan)}),
        (TWICE.format(", drift=True"), {"a2": np.where(GROUP, X + U2 - 0.5, np.nan)}),
        (TWICE.format(""), {"a2": np.where(CHANCE[1] < special.expit(X + U), X + U2, np.nan)}),
        (TWICE.format(", adjust=[v, v2]"), {"v": WEEKEND[0], "v2": WEEKEND[1]}),
    ],
)
def test_a_design_that_goes_with_the_truth(formula, columns):
    data = {"a": X + U, "a2": X + U2, "g": GROUP} | columns
    found = csme.distribution(formula, data).fit().summary_frame().loc[["mean", "sd", "25%", "90%"]]
    assert z_scores(found.estimate, found.se, [0, 1, *special.ndtri([0.25, 0.9])]).max() < 3


def test_a_skewed_covariate_under_the_log():
    t = 1 + 0.3 * X + 0.4 * U
    data = dict(zip(["a", "a2"], np.exp(t + 0.5 * special.ndtri(CHANCE)), strict=True))
    term = TWICE.format(", transform='log'")
    with pytest.warns(CsmeWarning, match="no straight line in income.* Leave it out"):
        csme.distribution(f"{term} ~ income", data | {"income": np.exp(X)}).fit()
    found = csme.distribution(term, data).fit().sd()
    assert z_scores(found.estimate, found.se, np.exp(t + 0.125).std()) < 3


def test_a_few_very_low_readings_under_the_log_do_not_raise_the_mean():
    data = readings(1000).assign(e=lambda d: d.e.mask(d.index < 5, 0.001))
    with pytest.warns(CsmeWarning, match="transform='boxcox'|components=1|mistakes"):
        found = csme.distribution("mis(e, replicates=[e2], transform='log')", data).fit().mean()
    assert found.estimate == pytest.approx(data.usual.mean(), rel=0.15)


def test_a_scale_on_which_the_mean_is_not_the_readings():
    days = public("cchs_recalls.csv").query("sex == 2")
    wide = days.pivot(index="id", columns="recall", values="milk").set_axis(["a", "a2"], axis=1)
    wide["w"] = days.groupby("id").weight.first()
    model = csme.distribution(
        TWICE.format(", episodic=True, transform='log'"), wide, sampling_weights="w"
    )
    with pytest.warns(CsmeWarning, match=r"where they have 182.7.* transform='boxcox'"):
        model.fit()


def test_references_that_were_chosen_by_an_outcome_with_known_chances():
    chance = np.where(X + U2 > 1, 0.5, 0.1)
    data = {"a": X + U, "true": np.where(CHANCE[0] < chance, X, np.nan), "w": 1 / chance}
    found = csme.distribution("mis(a, validation=true)", data, validation_weights="w").fit().mean()
    assert z_scores(found.estimate, found.se, 0) < 3


@pytest.mark.parametrize(("mean", "sd"), [(3, 1), (7, 1.2)])
def test_whole_numbers_raise_no_alarm(mean, sd):
    data = pd.DataFrame({"a": mean + sd * X + 0.4 * U, "a2": mean + sd * X + 0.4 * U2}).round()
    found = csme.distribution(TWICE.format(""), data).fit().sd()
    assert z_scores(found.estimate, found.se, sd) < 3
    assert (
        csme.ols("y ~ " + TWICE.format(""), data.assign(y=X + special.ndtri(CHANCE[0])))
        .fit()
        .converged
    )


@pytest.mark.parametrize("term", ["mis(a, validation=true)", "mis(a, replicates=[a2], lod=limit)"])
def test_values_very_far_from_zero(term):
    data = readings(500)[["a", "a2", "true", "limit"]]
    near, far = (csme.distribution(term, data + origin).fit() for origin in (0, 1e7))
    np.testing.assert_allclose(far.quantile().conf_int() - 1e7, near.quantile().conf_int(), 1e-3)
    np.testing.assert_allclose(far.reliability().se, near.reliability().se, rtol=0.01)


def test_very_few_repeats():
    data = {"a": X + 0.5 * U, "a2": np.where(np.arange(6000) < 5, X + 0.5 * U2, np.nan)}
    with pytest.warns(CsmeWarning, match="about 5 degrees of freedom"):
        csme.distribution(TWICE.format(""), data).fit()


def test_a_limit_that_is_stated_for_the_non_detects_alone():
    data = readings(500).assign(below=lambda d: d.a <= d.limit)
    whole = csme.distribution("mis(a, sd=0.7, lod=limit)", data).fit()
    sparse = data.assign(limit=data.limit.where(data.below))
    np.testing.assert_allclose(
        csme.distribution("mis(a, sd=0.7, lod=limit)", sparse).fit().params, whole.params
    )
    with pytest.raises(CsmeError, match="only marks the non-detects"):
        csme.distribution("mis(a, sd=0.7, lod=below)", data)
    with pytest.raises(CsmeError, match=r"'ND'.* Do not make it missing"):
        csme.distribution(
            "mis(a, sd=0.7, lod=1)", data.assign(a=data.a.astype(object).mask(data.below, "ND"))
        )


def test_levels_that_would_be_biased_are_refused():
    data = readings(500)
    with pytest.raises(CsmeError, match="are ranges of the readings"):
        csme.distribution(TWICE.format(""), data).fit().mean(by=data.a > 3)
    result = csme.distribution("mis(report, validation=true)", data, **OTHER).fit()
    with pytest.raises(CsmeError, match="Add it to the formula"):
        result.mean(by="male")

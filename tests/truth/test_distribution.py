"""csme.distribution against known truths, other programs and itself."""

import copy
import io
import pickle
from contextlib import nullcontext
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from studies_of_truth import DESCRIPTIONS, model, readings
from support import ignoring_warnings, public, saved, unchecked, z_scores

import csme
from csme.exceptions import CsmeWarning

LARGE, SMALL, PEOPLE = readings(3000), readings(500), readings(400_000, seed=9)
CHANCES = [0.1, 0.25, 0.5, 0.75, 0.95]
TWICE = "mis(a, replicates=[a2])"
ZEROS = (LARGE[["f", "f2", "f3"]].dropna(thresh=2).sum(axis=1) == 0).mean()


@cache
def fitted(name):
    return model(name, LARGE).fit()


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_each_description_recovers_the_truth(name):
    result, truth = fitted(name), PEOPLE[DESCRIPTIONS[name][1]]
    chances = CHANCES[1:] if "limit" in name else CHANCES
    limit = truth.quantile(0.7)
    found = [result.mean(), result.sd(), result.quantile(chances), result.share(above=limit)]
    expected = [truth.mean(), truth.std(), *truth.quantile(chances), 0.3]
    frame = pd.concat([own.summary_frame() for own in found])
    assert z_scores(frame.estimate, frame.se, expected).max() < 3.3, frame
    assert (frame.se < 0.1 * frame.estimate).all()
    # Expected values are right on average, at high ones and at low ones.
    own = LARGE[DESCRIPTIONS[name][1]]
    line = np.polyfit(result.predict(), own, 1)
    assert line[0] == pytest.approx(1, abs=0.12) and result.predict().mean() == pytest.approx(
        own.mean(), 0.03
    )


@pytest.mark.parametrize("term", ["mis(t, sd=0)", "mis(usual, sd=0, transform='boxcox')"])
def test_without_error_they_are_the_samples_quantiles(term):
    result, values = csme.distribution(term, LARGE).fit(), LARGE[term[4:].split(",")[0]]
    found = result.quantile([0.05, *CHANCES])
    assert z_scores(found.estimate, found.se, values.quantile([0.05, *CHANCES])).max() < 2
    np.testing.assert_allclose(result.predict(), values)
    np.testing.assert_allclose(result.reliability().conf_int(), 1)


def test_one_normal_has_the_variance_components_of_a_random_intercept():
    formula = "mis(a, replicates=[a2, a3], drift=True) ~ male + age"
    with ignoring_warnings():
        result = csme.distribution(formula, SMALL, components=1, spread=[]).fit()
    long = SMALL.reset_index().melt(["index", "male", "age"], ["a", "a2", "a3"]).dropna()
    mixed = smf.mixedlm("value ~ male + age + variable", long, groups="index").fit(
        reml=False, gtol=1e-9
    )
    params = result.params
    assert np.exp(2 * params["log sd"]) == pytest.approx(mixed.cov_re.iloc[0, 0], rel=1e-5)
    assert params["error sd"] ** 2 == pytest.approx(mixed.scale, rel=1e-5)
    means = params.filter(regex="mean|drift")
    np.testing.assert_allclose(means, mixed.fe_params.iloc[[0, 3, 4, 1, 2]], rtol=1e-5)
    between = np.var(SMALL[["male", "age"]] @ means.iloc[1:3].to_numpy()) + mixed.cov_re.iloc[0, 0]
    assert result.sd().estimate ** 2 == pytest.approx(between, rel=1e-4)
    assert result.reliability().estimate == pytest.approx(between / (between + mixed.scale), 1e-4)


def test_a_size_under_a_power_is_that_of_the_plain_power():
    data = SMALL.assign(square=(SMALL.a + 9) ** 2)
    plain = csme.distribution("mis(a + 9, sd=0.7)", data).fit().quantile(CHANCES)
    squared = csme.distribution("mis(square, sd=0.7, transform=0.5)", data).fit().quantile(CHANCES)
    np.testing.assert_allclose(squared.estimate, plain.estimate**2 + 0.49, rtol=1e-5)


def test_an_episodic_distribution_is_that_of_draws_from_its_model():
    result = csme.distribution(
        "mis(f, replicates=[f2], episodic=True, transform='log')", LARGE, components=1
    ).fit()
    p, (e, v) = result.params, np.random.default_rng(0).normal(size=(2, 2_000_000))
    chance = stats.logistic.cdf(
        p["chance"] + p["chance's slope"] * e + np.exp(p["chance's log sd"]) * v
    )
    drawn = chance * np.exp(p["mean"] + np.exp(p["log sd"]) * e + p["error sd"] ** 2 / 2)
    np.testing.assert_allclose(result.quantile(CHANCES).estimate, np.quantile(drawn, CHANCES), 3e-3)
    np.testing.assert_allclose(
        result.summary_frame().estimate[:2], [drawn.mean(), drawn.std()], 3e-3
    )


def terms_for(name):
    """An episodic food's statistics are slow for each distinct age."""
    return "male" if name == "episodic" else "male + age"


@pytest.mark.parametrize(
    "name", ["occasions", "episodic", "a reliability", "true values, weighted"]
)
def test_the_errors_are_the_estimates_slopes_in_the_weights(name):
    """With every step stacked, and the covariates' own sampling."""
    quarter = SMALL.index % 4

    def statistics(weights, *covariance):
        result = model(
            name, SMALL, terms_for(name), sampling_weights=weights, components=2, spread=["male"]
        ).fit(*covariance)
        found = [result.quantile([0.1, 0.9]), result.sd("male"), result.reliability()]
        return pd.concat([own.summary_frame() for own in found])

    with unchecked():
        se = statistics(None, "cluster", {"groups": quarter, "use_correction": False}).se
        steps = [0.02 * ((quarter == k) - 0.25) for k in range(4)]
        slopes = [statistics(1 + step).estimate - statistics(1 - step).estimate for step in steps]
    np.testing.assert_allclose(se, np.linalg.norm(slopes, axis=0) / 0.04, rtol=0.03)


def test_the_bootstrap_agrees_with_the_sandwich():
    result = csme.distribution("mis(e, replicates=[e2], transform='log') ~ male", SMALL).fit()
    resampled = result.with_cov("bootstrap", {"reps": 120, "seed": 1})
    assert resampled.components == result.components
    np.testing.assert_allclose(resampled.summary_frame().se, result.summary_frame().se, rtol=0.25)
    again = csme.load(io.BytesIO(saved(resampled)))
    np.testing.assert_allclose(again.share(4).conf_int(), resampled.share(4).conf_int())


@pytest.mark.parametrize("name", ["occasions", "episodic", "replicates, limits", "a biomarker"])
def test_counts_are_repeated_rows_and_only_the_ratios_of_weights_matter(name):
    def table(data, **weights):
        with ignoring_warnings():
            return model(name, data, terms_for(name), **weights).fit().summary_frame()

    counted = table(SMALL, freq_weights="w")
    repeated = table(SMALL.loc[SMALL.index.repeat(SMALL.w)][::-1])
    small, large = (table(SMALL, sampling_weights=k * SMALL.w) for k in (1e-3, 1e4))
    np.testing.assert_allclose(counted, repeated, rtol=2e-3)
    np.testing.assert_allclose(small, large, rtol=1e-4)


@cache
def unmoved_quantiles(term):
    return csme.distribution(term, SMALL).fit().quantile(CHANCES).conf_int()


@settings(max_examples=5)
@given(st.integers(-8, 8), st.floats(-1e3, 1e3))
def test_units_and_origin_do_not_matter(exponent, origin):
    def quantiles(term, data):
        return csme.distribution(term, data).fit().quantile(CHANCES).conf_int()

    unit, chosen = 10.0**exponent, "mis(e, replicates=[e2], transform='boxcox')"
    moved = quantiles(TWICE, (SMALL[["a", "a2"]] + origin) * unit) / unit - origin
    np.testing.assert_allclose(moved, unmoved_quantiles(TWICE), rtol=1e-3)
    scaled = quantiles(chosen, SMALL[["e", "e2"]] * unit) / unit
    np.testing.assert_allclose(scaled, unmoved_quantiles(chosen), rtol=1e-3)


def test_sampling_weights_give_the_populations_distribution():
    chance = np.where(PEOPLE.t > 3, 0.03, 0.01)
    sample = PEOPLE.assign(w=1 / chance)[np.random.default_rng(0).random(len(PEOPLE)) < chance]
    found = csme.distribution(TWICE, sample, sampling_weights="w").fit().quantile(CHANCES)
    assert z_scores(found.estimate, found.se, PEOPLE.t.quantile(CHANCES)).max() < 3.3


def test_the_data_choose_the_shape_and_the_spread():
    rng = np.random.default_rng(0)
    male, age = rng.integers(2, size=4000), rng.normal(size=4000)
    x = (1 + male) * rng.normal(rng.choice([-3, 0, 3], 4000), 0.6)
    data = {"male": male, "age": age, "a": rng.normal(x, 0.5), "a2": rng.normal(x, 0.5)}
    result = csme.distribution(f"{TWICE} ~ C(male) + age", data).fit()
    assert result.components == 3 and result.spread == ["C(male)"]
    assert "3 normals" in str(result.summary()) and "C(male)" in result.summary().as_html()
    given = csme.distribution(f"{TWICE} ~ C(male) + age", data, components=3, spread=["male"])
    np.testing.assert_allclose(given.fit().params, result.params)


@pytest.mark.parametrize("terms", ["1", "age", "male + age"])
def test_a_domain_is_right_whether_or_not_the_formula_has_it(terms):
    data = LARGE.assign(sex=pd.Series(np.where(LARGE.male, "m", "f")).where(LARGE.index > 20))
    found = csme.distribution(f"{TWICE} ~ {terms}", data).fit().quantile([0.1, 0.9], by="sex")
    expected = PEOPLE.groupby("male").t.quantile([0.1, 0.9])
    assert z_scores(found.estimate, found.se, expected).max() < 3
    assert found.labels.tolist() == [("f", "10%"), ("f", "90%"), ("m", "10%"), ("m", "90%")]


def test_shares_and_quantiles_agree_and_keep_to_their_range():
    result = csme.distribution(
        "mis(e, replicates=[e2], transform=0.3) ~ male", pl.from_pandas(SMALL)
    ).fit()
    low, high = result.quantile([0.01, 0.8]).estimate
    np.testing.assert_allclose(result.share(below=[low, high]).estimate, [0.01, 0.8], rtol=1e-6)
    assert result.share(above=low, below=high).estimate == pytest.approx(0.79)
    bounds = result.share(below=0.8 * low, by=["male", SMALL.age > 50]).conf_int(1e-6)
    assert bounds.shape == (4, 2) and ((bounds > 0) & (bounds < 1)).all()
    assert result.quantile(0.01).conf_int(1e-12)[0, 0] > 0


def test_students_t_has_the_designs_degrees_of_freedom():
    result = csme.distribution(TWICE, SMALL).fit(
        "cluster", {"groups": "psu", "strata": "stratum"}, True
    )
    mean = result.mean()
    assert np.diff(mean.conf_int()).item() == pytest.approx(2 * stats.t.ppf(0.975, 30) * mean.se[0])


def test_copies_pickles_and_files_are_whole():
    data = SMALL.assign(name="A PRIVATE NAME", **{"<b>": SMALL.male})
    fitted = csme.distribution(f"{TWICE} ~ `<b>`", data)
    result = fitted.fit("cluster", {"groups": "psu"})
    assert b"PRIVATE" not in saved(result) and "<b>" not in result.summary().as_html()
    refitted = pickle.loads(pickle.dumps(fitted)).fit("cluster", {"groups": data.psu})
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result)), refitted):
        assert str(twin) == str(result)
        np.testing.assert_allclose(twin.sd("<b>").conf_int(), result.sd("<b>").conf_int())
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result.sd())).summary_frame(), result.sd().summary_frame()
    )


@pytest.mark.parametrize(
    ("name", "legend"),
    [
        ("replicates", ["true value", "one reading", "mean of 2 to 3 readings"]),
        (
            "episodic",
            [
                "usual value",
                f"one reading ({(LARGE.f == 0).mean():.0%} zero)",
                f"mean of 2 to 3 readings ({ZEROS:.0%} zero)",
            ],
        ),
        (
            "no error, a limit",
            [
                "true value",
                "limit of detection",
                f"one reading ({(LARGE.t <= LARGE.limit).mean():.0%} not detected)",
            ],
        ),
    ],
)
def test_the_plot_has_densities_in_the_original_units(name, legend):
    result = fitted(name)
    ax = result.plot().axes[0]
    x, density = ax.lines[0].get_data()
    assert [text.get_text() for text in ax.get_legend().texts] == legend
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.02)
    assert np.average(x, weights=density) == pytest.approx(result.mean().estimate[0], rel=0.05)
    plt.close("all")


def canadian_women(food):
    days = public("cchs_recalls.csv").query("sex == 2")
    days["energy"] = days.energy.where(days.energy > 0)
    wide = days.pivot(index="id", columns="recall", values=[food, "weekend"])
    wide.columns = ["a", "a2", "v", "v2"]
    return wide.assign(weight=days.groupby("id").weight.first())


def test_canadian_womens_usual_energy():
    formula = "mis(a, replicates=[a2], transform='boxcox', drift=True, adjust=[[v, v2]])"
    data, chances = canadian_women("energy"), [0.05, 0.5, 0.95]
    result = csme.distribution(formula, data, sampling_weights="weight").fit()
    assert z_scores(result.quantile(chances).estimate, [47, 44, 86], [982, 1636, 2526]).max() < 2
    # The published day has one fast, which is left out here.
    np.testing.assert_allclose(
        result.summary_frame().one_reading[["5%", "50%", "95%"]], [768, 1581, 2871], 1e-2
    )
    one = csme.distribution(formula, data, sampling_weights="weight", components=1).fit()
    np.testing.assert_allclose(one.quantile(chances).estimate, [933, 1634, 2531], rtol=5e-3)


@pytest.mark.parametrize("food", ["soft_drink", "milk", "egg"])
def test_canadian_womens_episodic_foods(food):
    formula = "mis(a, replicates=[a2], episodic=True, drift=True, adjust=[[v, v2]])"
    usual_intake = csme.distribution(formula, canadian_women(food), sampling_weights="weight")
    # One woman has most of the weight among the 27 who had soft drinks on both days.
    with pytest.warns(match="2 degrees of freedom") if food == "soft_drink" else nullcontext():
        table = usual_intake.fit().summary_frame()
    usual, day = table.estimate, table.one_reading
    assert usual["mean"] == pytest.approx(day["mean"], rel=0.05)
    assert usual["sd"] < day["sd"] and usual["5%"] > day["5%"] == 0


def test_manganese_below_two_limits():

    wells = public("manganese_lod.csv").assign(limit=lambda d: d.Manganese_ppb.where(d.Censored, 2))
    formula = "mis(Manganese_ppb, sd=0, lod=limit, transform='log')"
    result = csme.distribution(formula, wells, components=1).fit()
    logs = np.log(wells.Manganese_ppb)
    mean, sd = stats.norm.fit(stats.CensoredData(logs[~wells.Censored], left=logs[wells.Censored]))
    np.testing.assert_allclose(result.params, [mean, np.log(sd)], atol=1e-3)
    with pytest.warns(CsmeWarning, match="below the limit of detection"):
        result.quantile(0.05)

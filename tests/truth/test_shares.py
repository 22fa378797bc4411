"""The shares of a category and the mean of a score, against formulas and published values."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import MATRIX, RATES, label, labelled, public, told, z_scores

import csme
from csme.exceptions import FitError, InputError, OptionError, UnsupportedError

DATA = labelled(3000, share=0.15)
CHECKED = "mis(x, validation=x_true)"


def survey(positive, rows, rates, **options):
    counts = {"test": [1, 0], "n": [positive, rows - positive]}
    return csme.distribution(f"mis(test, {rates})", counts, freq_weights="n", **options)


@pytest.mark.parametrize(
    "study, estimate, limits, to",
    [("cole", 0.8, [0.72, 0.88], 5e-3), ("santa_clara", 0.012, [0, 0.018], 2e-3)],
)
def test_two_surveys_with_their_panels_as_counts(study, estimate, limits, to):
    table = public("prevalence_tables.csv").query("study == @study")
    model = csme.distribution(
        "mis(test, validation=truth)",
        table[table.truth.isna()],
        validation_data=table.dropna(),
        freq_weights="n",
    )
    found = model.fit().mean()
    np.testing.assert_allclose(
        [*found.estimate, *found.conf_int()[0]], [estimate, *limits], atol=to
    )


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(12, 160), st.floats(0.85, 1), st.floats(0.95, 1))
def test_known_rates_give_rogan_and_gladens_estimate_and_jeffreys_interval(positive, se, sp):
    found = survey(positive, 200, f"sensitivity={se}, specificity={sp}").fit().mean()
    labels = np.append(positive / 200, stats.beta(positive + 0.5, 200.5 - positive).interval(0.95))
    expected = np.clip((labels + sp - 1) / (se + sp - 1), 0, 1)
    np.testing.assert_allclose([*found.estimate, *found.conf_int()[0]], expected, atol=2e-3)


def test_a_panel_without_a_false_positive_does_not_claim_that_none_occur():
    panel = {"true": [1, 1, 0], "test": [1, 0, 0], "n": [85, 15, 100]}
    found = survey(60, 3000, "validation=true", validation_data=panel).fit().mean()
    assert found.conf_int()[0, 0] == 0 and found.estimate > 5 * found.se


def test_a_share_below_zero_is_shown_at_the_edge_and_warns_if_far():
    near = survey(45, 1000, "sensitivity=0.9, specificity=0.95").fit()
    assert near.mean().estimate == 0 < near.mean().conf_int()[0, 1]
    assert "shown at the edge" in " ".join(str(near).split())
    _, (warning,) = told(survey(20, 1000, "sensitivity=0.9, specificity=0.95").fit)
    assert "contradict the rates" in warning


def test_predictive_values_and_uncertain_rates_by_level():
    assert survey(300, 1000, "ppv=0.8, npv=0.95").fit().mean().estimate == pytest.approx(0.275)
    rates = {"rates": {1: stats.beta(950, 50), 0: stats.beta(70, 30)}}
    formula = "mis(recalled, sensitivity=rates, specificity=0.9, by=d_all)"
    found = csme.distribution(formula, DATA, eval_env=rates).fit().mean(by="d_all")
    assert z_scores(found.estimate, found.se, DATA.groupby("d_all").x_all.mean().values).max() < 3
    widths = np.diff(found.conf_int())[:, 0]
    assert widths[0] > 1.5 * widths[1] and np.allclose(widths, 3.92 * found.se, rtol=0.06)


def test_a_matrix_is_inverted():
    found = csme.distribution("mis(g, matrix=m)", DATA, eval_env={"m": MATRIX}).fit().shares()
    expected = np.linalg.solve(MATRIX.T, DATA.g.value_counts(normalize=True).sort_index())
    np.testing.assert_allclose(found.estimate, expected)
    np.testing.assert_allclose(np.diff(found.conf_int())[:, 0], 3.92 * found.se, rtol=0.03)


def test_checked_labels_are_post_stratified_in_each_level():
    result = csme.distribution("mis(g, validation=g_true)", DATA).fit()

    def expected(rows):
        chances = pd.crosstab(rows.g, rows.g_true, normalize="index")
        return rows.g.value_counts(normalize=True) @ chances

    np.testing.assert_allclose(result.shares().estimate, expected(DATA))
    by_t = np.concatenate([expected(rows) for _, rows in DATA.groupby("t")])
    np.testing.assert_allclose(result.shares(by="t").estimate, by_t)
    assert result.predict().idxmax(axis=1).head(450).tolist() == DATA.g_true.head(450).tolist()


def test_the_standard_error_is_that_of_raking():
    raked = csme.ols(f"{CHECKED} ~ 1", DATA, correction="raking").fit()
    found = csme.distribution(CHECKED, DATA).fit().mean()
    np.testing.assert_allclose([found.estimate, found.se], [raked.params, raked.bse], rtol=0.01)


def test_labels_may_choose_the_checked_rows_and_a_score_only_with_weights():
    chance = np.where(DATA.x == 1, 0.3, 0.05)
    data = DATA.assign(x_true=DATA.x_all.where(DATA.chance < chance), score=DATA.x + DATA.noise)
    by_label = csme.distribution(CHECKED, data).fit().mean()
    formula = "mis(score, validation=x_true)"
    by_score = csme.distribution(formula, data, validation_weights=1 / chance).fit().mean()
    for found in (by_label, by_score):
        assert z_scores(found.estimate, found.se, DATA.x_all.mean()) < 3
    assert "validation_weights=" in told(csme.distribution(formula, data).fit)[1][0]


def test_by_in_mis_allows_for_a_column_that_chose_the_checked_rows():
    data = labelled(20_000)
    data["x_true"] = data.x_all.where(data.chance < np.where(data.d_all, 0.3, 0.03))
    found = csme.distribution("mis(x, validation=x_true, by=d_all)", data).fit().mean()
    assert z_scores(found.estimate, found.se, data.x_all.mean()) < 3


def test_a_rows_chances_follow_its_terms():
    data = labelled(30_000)
    chances = csme.distribution(f"mis(x, {RATES}) ~ d_all", data).fit().predict()[1]
    means = data.assign(p=chances).groupby(["x", "d_all"])[["p", "x_all"]].mean()
    np.testing.assert_allclose(means.p, means.x_all, atol=0.015)


def test_few_clusters_are_warned_of():
    model = csme.distribution(f"mis(x, {RATES})", DATA)
    assert "use_t=True" in told(lambda: model.fit("cluster", {"groups": DATA.index % 8}))[1][0]


def test_the_mean_of_a_score_with_any_true_values_is_the_regression_estimator():
    data = DATA.assign(score=np.exp(DATA.c))
    result, _ = told(csme.distribution("mis(score, validation=c_true)", data).fit)
    line = np.polyfit(*data[["score", "c_true"]].dropna().to_numpy().T, 1)
    assert result.mean().estimate == pytest.approx(np.polyval(line, data.score.mean()))
    assert result.summary_frame().estimate["mean"] == pytest.approx(result.mean().estimate)


def test_the_interval_covers_a_rare_condition_whose_misses_are_seldom_seen():
    def covers(seed):
        rng = np.random.default_rng(seed)
        true = 1 * (rng.random(4000) < 0.04)
        data = {
            "x": label(rng, true, 0.85, 0.99),
            "x_true": np.where(np.arange(4000) < 250, true, np.nan),
        }
        found = csme.distribution(CHECKED, data).fit().mean()
        return found.conf_int()[0, 0] < 0.04 < found.conf_int()[0, 1]

    assert sum(map(covers, range(100))) >= 92


def test_the_plot_has_each_level():
    (ax,) = csme.distribution("mis(g, validation=g_true)", DATA).fit().plot().axes
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b", "c"]
    plt.close("all")


FLAGGED = DATA.assign(x_true=DATA.x_true.where(DATA.x == 1))


@pytest.mark.parametrize(
    "ask, error, words",
    [
        (lambda: csme.distribution(CHECKED, FLAGGED).fit(), FitError, r"their ppv.*give ppv=0\.90"),
        (lambda: csme.logit(f"{CHECKED} ~ l", FLAGGED).fit(), FitError, "their ppv"),
        (lambda: csme.ols(f"{CHECKED} ~ l", FLAGGED).fit(), FitError, "their ppv"),
        (
            lambda: csme.distribution("mis(c, validation=I(0 * x_true))", DATA),
            InputError,
            "level 1 of c is never validated",
        ),
        (
            lambda: csme.logit(f"d ~ C({CHECKED})", FLAGGED, correction="likelihood").fit(),
            FitError,
            "their ppv",
        ),
        (
            lambda: csme.distribution(
                "mis(g, validation=g_true)", DATA.replace({"g_true": {"c": None}})
            ),
            InputError,
            "'c' of g is never validated",
        ),
        (lambda: csme.distribution(CHECKED, DATA, components=2), OptionError, "for a number"),
        (lambda: csme.distribution(CHECKED, DATA).fit().quantile(), UnsupportedError, "shares"),
        (
            lambda: csme.distribution(CHECKED, DATA).fit().mean(by=DATA.index >= 448),
            FitError,
            "Only 2 rows of a level|No validated row",
        ),
        (
            lambda: csme.distribution("mis(g, validation=g_true)", DATA).fit().mean(),
            UnsupportedError,
            "no mean",
        ),
        (lambda: csme.distribution("mis(c, sd=0.5)", DATA).fit().shares(), UnsupportedError, "C"),
        (
            lambda: csme.distribution("mis(c, validation=x_all)", DATA, validation_data=DATA),
            UnsupportedError,
            "Cut it into a label",
        ),
        (
            lambda: csme.distribution(f"mis(x, {RATES})", DATA).fit("fieller"),
            UnsupportedError,
            "oot",
        ),
    ],
)
def test_what_it_refuses(ask, error, words):
    with pytest.raises(error, match=words):
        ask()

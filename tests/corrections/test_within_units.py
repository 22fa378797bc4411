"""Raking with absorbed effects, against known truths and the fit without error."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import assert_recovers, assert_same_fit, label, told

import csme

LABEL, SCORE = "C(mis(a, validation=true))", "mis(score, validation=true)"
GUESS = "mis(guess, validation=exact)"


def panel(n=24_000, share=0.2, seed=0):
    """Four rows a unit. Every measurement leans on the outcome, on x and on the unit's level."""
    rng, unit = np.random.default_rng(seed), np.arange(n) // 4
    level = rng.normal(size=n)[unit]
    z = rng.normal(0.5 * level)
    x = rng.binomial(1, special.expit(level + 0.5 * z))
    y, is_checked = rng.normal(level + x + 0.3 * z), rng.random(n) < share
    data = pd.DataFrame({"unit": unit, "z": z, "x": x, "y": y, "level": level})
    data["a"] = label(rng, x, special.expit(1 + 0.6 * y + level), 0.9)
    data["score"] = 100 * special.expit(rng.normal(2 * x - 1 + 0.3 * y))
    data["guess"] = rng.normal(0.6 * y + data.a)
    return data.assign(true=data.x.where(is_checked), exact=data.y.where(is_checked))


def raked(formula, data, **options):
    return csme.ols(formula, data, absorb="unit", correction="raking", **options).fit()


@pytest.mark.parametrize(
    "outcome, term", [("y", LABEL), ("y", SCORE), (GUESS, LABEL), (GUESS, SCORE), (GUESS, "x")]
)
def test_it_assumes_nothing_of_the_errors(outcome, term):
    result = raked(f"{outcome} ~ {term} + z", panel())
    assert_recovers(result, [1, 0.3])
    assert result.scale == pytest.approx(1, abs=0.1)


def test_with_every_row_checked_it_is_the_fit_without_error():
    data = panel(800, share=1)
    expected = csme.ols("y ~ x * z", data, absorb="unit").fit()
    assert_same_fit(raked(f"mis(guess, validation=exact) ~ {LABEL} * z", data), expected, rtol=1e-5)


def test_rows_that_were_chosen_by_their_labels_have_weights():
    data = panel(share=1)
    chance = np.where(data.a, 0.3, 0.1)
    data["true"] = data.x.where(np.random.default_rng(1).random(len(data)) < chance)
    assert_recovers(raked(f"y ~ {LABEL} + z", data, validation_weights=1 / chance), [1, 0.3])


def test_it_is_the_default_for_a_number_and_a_sensitivity_analysis_leaves_it():
    result = csme.ols(f"y ~ {SCORE} + z", panel(2000), absorb="unit").fit()
    assert "Raking was chosen" in str(result)
    frame = result.sensitivity(var=[0]).summary_frame()
    np.testing.assert_allclose(frame.estimate, result.naive.params)


def test_copies_of_a_row_that_were_all_validated_are_warned_of():
    _, said = told(lambda: raked(f"y ~ {LABEL}", panel(4000).assign(n=2), freq_weights="n"))
    assert "all copies of a row" in said[0]


def test_whole_units_are_warned_of_for_a_term_and_not_for_the_outcome():
    data = panel(4000, share=1)
    data.loc[800:, ["true", "exact"]] = np.nan
    assert "look like whole units" in told(lambda: raked(f"y ~ {SCORE}", data))[1][0]
    assert_recovers(raked("mis(guess, validation=exact) ~ x + z", data), [1, 0.3])

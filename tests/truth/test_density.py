"""The likelihood against plain integration, and its slopes against plain differences."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from studies_of_truth import DESCRIPTIONS, model, readings
from support import unchecked

from csme.truth import parameters as part
from csme.truth.density import components_of
from csme.truth.error_tails import normals_of_error
from csme.truth.non_detects import chance_below
from csme.truth.posterior import posterior
from csme.truth.shape import Components
from csme.truth.surface import Surface
from csme.truth.true_values import UsualValues
from csme.truth.working_scale import WorkingScale

DATA = readings(400)


@cache
def fitted(name):
    with unchecked():
        return model(name, DATA, components=2, spread=["male"]).fit()._origin.fit


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_the_scores_are_the_likelihoods_slopes_and_the_jacobian_is_theirs(name):
    fit = fitted(name)
    stack, parameters = fit.stack, fit.model.parameters
    surface = Surface(fit.model, stack, fit.values)
    moved = parameters.estimate + 0.05 * parameters.scale * np.cos(np.arange(len(parameters.scale)))
    differences = [
        (sum(surface.totals(moved + step)[:2]) - sum(surface.totals(moved - step)[:2])) / 2e-5
        for step in 1e-5 * np.diag(parameters.scale)
    ]
    free = np.array(parameters.labels) != (part.POWER if fit.model.holds_power else "")
    gradient = surface.totals(moved)[2] * parameters.scale
    np.testing.assert_allclose(gradient[free], np.array(differences)[free], atol=2e-3)

    def total(estimate):
        return stack.with_estimate(estimate).equations(slice(0, stack.rows)).sum(axis=1)

    sizes = np.concatenate([block.scale for block in stack.blocks])
    steps = 1e-5 * np.diag(sizes)
    plain = np.transpose([total(stack.estimate - s) - total(stack.estimate + s) for s in steps])
    own = stack.find(fit.model.name).span
    np.testing.assert_allclose((stack.jacobian() * sizes)[own], plain[own] / 2e-5, 1e-3, 0.02)
    assert abs(total(stack.estimate)).max() < 1e-2


def joint_density(fit, row):
    """Return a grid of T, and of any effect on the chance, with the row's density on it."""
    readings, values = fit.model.readings.take([row]), fit.values(fit.stack.at(slice(row, row + 1)))
    one = {name: own[:, 0] for name, own in values.items()}
    mean, sd, scale = one[part.MEAN], np.exp(one[part.SPREAD]), readings.scale_at(values)
    e, v = np.linspace(-9, 9, 1801)[:, None], np.linspace(-7, 7, 57)
    density = sum(
        np.exp(p) * stats.norm.pdf(e, m, s) for p, m, s in zip(*components_of(values), strict=True)
    )
    density, t, effect = density * 0.01 * stats.norm.pdf(v) * 0.25, mean + sd * e, 0 * v
    if readings.is_episodic:
        effect = one[part.CHANCE_SLOPE] * e + np.exp(one[part.CHANCE_SPREAD]) * v
    for j, w in enumerate(readings.measured[:, 0]):
        if np.isnan(w):
            continue
        level, normals = t, [(0.0, 0.0, one.get(part.REFERENCE_ERROR))]
        if j < readings.own:
            level = one.get(part.BIAS, 0) + one.get(part.SLOPE, 1) * t
            normals = [
                (p, 0, s * one[part.ERROR])
                for p, _, s in zip(*normals_of_error(values), strict=True)
            ]
        if part.OCCASIONS in one:
            level = level + readings.occasions.shifts(one[part.OCCASIONS])[j]
        if readings.is_episodic:
            shift = readings.occasions.shifts(one[part.CHANCE_OCCASIONS])[j]
            chance = special.expit(one[part.CHANCE] + shift + effect)
            density = density * (chance if w else 1 - chance)
        if readings.below[j, 0]:
            density = density * stats.norm.cdf(scale(w), level, normals[0][2])
        elif w:
            slope = (scale(w * (1 + 1e-6)) - scale(w * (1 - 1e-6))) / (2e-6 * w)
            density = (
                density
                * slope
                * sum(np.exp(p) * stats.norm.pdf(scale(w), level, s) for p, _, s in normals)
            )
    return UsualValues(readings, fit.kinds, values), t + 0 * v, effect, density


@pytest.mark.parametrize(
    "name",
    [
        *("a size per row", "replicates", "replicates, heavy tails", "replicates, limits"),
        *("chosen power, a limit", "occasions", "episodic", "a biomarker"),
    ],
)
def test_the_likelihood_and_the_expected_truth_equal_sums_over_a_grid(name):
    fit = fitted(name)
    assert (part.TAILS in fit.estimates) == ("heavy" in name)
    logs = fit.model.terms(fit.model.readings, fit.estimates).log_likelihood
    for row in [*range(6), *np.argsort(DATA.t.to_numpy())[:4]]:
        usual, t, effect, density = joint_density(fit, row)
        assert logs[row] == pytest.approx(np.log(density.sum()), abs=2e-4)
        values, chances = posterior(usual, fit.model.nodes)
        expected = (usual.true(t, effect) * density).sum() / density.sum()
        assert (values * chances).sum() == pytest.approx(expected, rel=1e-3, abs=1e-4)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=6), st.floats(-4, 2))
def test_the_chance_of_non_detects_at_any_reliability(gaps, log_sd):
    sd, gaps = np.exp(log_sd), np.array(gaps)
    found = chance_below(
        gaps[:, None, None], np.ones((len(gaps), 1), bool), np.ones((1, 1)), np.array([sd**2])
    )
    exact = integrate.quad(
        lambda d: stats.norm.pdf(d) * special.ndtr((gaps - d) / sd).prod(),
        -12,
        12,
        points=[gaps.min()],
        limit=200,
    )[0]
    assert found.log.item() == pytest.approx(np.log(exact), abs=1e-3)


@given(
    st.integers(1, 3).flatmap(lambda k: st.lists(st.floats(-2, 2), min_size=3 * k, max_size=3 * k))
)
def test_any_shape_and_its_splits_have_mean_0_and_variance_1(parameters):
    mixture = Components.of(np.array(parameters)[:, None])
    np.testing.assert_allclose(mixture.parameters, parameters, atol=1e-9)
    for log_shares, means, sds in [mixture, *mixture.splits()]:
        moments = np.exp(log_shares[:, 0]) @ np.hstack([means**0, means, means**2 + sds**2])
        np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-9)


@given(st.sampled_from([0, 1e-7, 0.03, 0.25, 0.5, 1]), st.floats(0, 1), st.floats(0.01, 0.2))
def test_the_usual_value_is_the_mean_of_the_readings(power, mean, sd):
    scale = WorkingScale(power, 20.0)
    assert scale(scale.inverse(np.array(mean))) == pytest.approx(mean, abs=1e-8)
    normal, limits = stats.norm(mean, sd), {"lb": mean - 8 * sd, "ub": mean + 8 * sd}
    for about, power in [(None, 1), (5.0, 2)]:
        exact = normal.expect(
            lambda y, a=about, k=power: (scale.inverse(y) - (a or 0)) ** k, **limits
        )
        assert scale.moment(np.array(mean), np.array(sd), about) == pytest.approx(exact, rel=1e-6)

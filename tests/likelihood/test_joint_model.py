"""The sum over the nodes, against closed forms, brute force and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from studies_of_truth import DESCRIPTIONS, NAMES, readings
from support import cohort, unchecked

import csme
from csme.estimating.stack import Stack
from csme.likelihood.quadrature import place_nodes
from csme.likelihood.true_design import breaks_in
from csme.likelihood.unknowns import correlation_key, key, slope_key
from csme.truth.surface import Surface

DATA = readings(400)
DATA["case"] = np.random.default_rng(0).binomial(1, special.expit(DATA.t - 3))
KINDS = ["no error, a limit", "a size per row", "replicates, heavy tails", "chosen power, a limit"]
KINDS += ["occasions", "episodic", "true values, a limit", "a biomarker", "another study"]


def solved(formula, data=DATA, **options):
    """Return a fit's likelihood, and its values on all rows."""
    with unchecked():
        fit = (
            csme.logit(formula, data, correction="likelihood", eval_env=NAMES, **options).fit()._fit
        )
    return fit.solution.likelihood.model, fit.solution.likelihood.values(fit.stack.at())


def start_of(name):
    """Return a variable's own model, and the surface of the joint one without the outcome."""
    term, _, options = DESCRIPTIONS[name]
    model = csme.logit(
        f"case ~ {term} + male", DATA, correction="likelihood", eval_env=NAMES, **options
    )
    with np.errstate(all="ignore"):
        problem = model._solver._problem
        stack, values, _ = problem.given(model._spec.dataset.stack, Stack)
        return problem.truths[0].surface, Surface(replace(problem.model, order=24), stack, values)


@pytest.mark.parametrize("name", KINDS)
def test_without_the_outcome_it_is_the_distributions_likelihood(name):
    own, joint = start_of(name)
    with np.errstate(all="ignore"):
        if name == "episodic":  # whose chance follows the spread's terms in one of the two
            assert joint.log_likelihood == pytest.approx(own.log_likelihood, abs=1)
        else:
            assert joint.log_likelihood == pytest.approx(own.log_likelihood, abs=0.01)


def assert_slopes_are_differences(surface):
    parameters, rng = surface.model.parameters, np.random.default_rng(0)
    estimate = parameters.estimate + 0.02 * parameters.scale * rng.normal(
        size=len(parameters.scale)
    )
    with np.errstate(all="ignore"):
        differences = [
            (sum(surface.totals(estimate + step)[:2]) - sum(surface.totals(estimate - step)[:2]))
            / 2e-5
            for step in 1e-5 * np.diag(parameters.scale)
        ]
        gradient = surface.totals(estimate)[2] * parameters.scale
    np.testing.assert_allclose(gradient, differences, atol=0.02, rtol=2e-3)


@pytest.mark.parametrize("name", KINDS)
def test_the_slopes_of_each_kind_of_reading(name):
    assert_slopes_are_differences(start_of(name)[1])


@pytest.mark.parametrize(
    "terms",
    [
        "mis(e, validation=usual_some, transform='boxcox')",
        "mis(a, replicates=[a2]) * mis(h, replicates=[h2])",
        "mis(report, validation=true) + mis(own, validation=own_true)",
        "mis(a, var=0.49) * C(mis(label, validation=male_some))",
    ],
)
def test_the_slopes_with_the_outcome_and_between_variables(terms):
    rng, is_known = np.random.default_rng(1), DATA.true.notna()
    other = DATA.t / 2 + rng.normal(size=400)
    data = DATA.assign(h=other + 0.5 * (DATA.a - DATA.t) + rng.normal(0, 0.4, 400))
    data = data.assign(h2=rng.normal(other, 0.6), own=rng.normal(other, 0.6))
    data = data.assign(usual_some=DATA.usual.where(is_known), own_true=other.where(is_known))
    data = data.assign(
        label=DATA.male ^ (rng.random(400) < 0.1), male_some=DATA.male.where(is_known)
    )
    model, values = solved(f"case ~ {terms} + age", data)
    given = {name: own for name, own in values.items() if name not in model.parameters.parts}
    model = replace(model, order=10, units=model.parameters.estimate)
    assert_slopes_are_differences(Surface(model, Stack(400), lambda at: given))


def test_two_correlated_variables_against_a_grid():
    data = cohort(200, share=0.5).assign(case=lambda d: 1 * (d.y_all > 2))
    formula = "case ~ mis(a, replicates=[a2]) * mis(b, replicates=[b2])"
    with unchecked():
        result = csme.logit(formula, data, correction=csme.Likelihood(1)).fit()
    views = result._fit.solution.likelihood
    values = {k: v.ravel()[0] for k, v in views.values(result._fit.stack.at()).items()}
    a, b = np.meshgrid(*[np.linspace(-7, 7, 141)] * 2)
    mean_a, mean_b = values[key("a", "mean")], values[key("b", "mean")]
    truth = stats.norm.pdf(a, mean_a, np.exp(values[key("a", "log sd")]))
    given_a = mean_b + values[slope_key("b", "a")] * (a - mean_a)
    truth *= stats.norm.pdf(b, given_a, np.exp(values[key("b", "log sd")]))
    sds, rho = (
        np.array([values[key(k, "error sd")] for k in "ab"]),
        values[correlation_key("a", "b")],
    )
    errors = stats.multivariate_normal(cov=np.outer(sds, sds) * [[1, rho], [rho, 1]])
    risk, expected = special.expit(np.tensordot(result.params, [1 + 0 * a, a, b, a * b], 1)), []
    for row in data.head(8).itertuples():
        density = truth * (risk if row.case else 1 - risk)
        for pair in [(row.a, row.b)] + [(row.a2, row.b2)] * bool(np.isfinite(row.a2)):
            density = density * errors.pdf(pair - np.dstack([a, b]))
        expected.append(np.log(density.sum() * 0.01))
    model, rows = replace(views.model, order=16), slice(0, 8)
    found = model.terms(model.take(rows), views.values(result._fit.stack.at(rows)))
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-5)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-5, 5), st.floats(0.01, 10), st.floats(-3, 3))
def test_a_rule_in_pieces_gives_the_normals_mass_above_a_break(mean, sd, score):
    cut, shape = mean + score * sd, (1, 1, 1)
    breaks = {0: lambda earlier: [np.full(shape, cut)]}
    gradient, curvature = np.full(shape, mean / sd**2), np.full((1, *shape), sd**-2)
    with np.errstate(divide="ignore"):
        nodes = place_nodes(np.zeros(shape), gradient, curvature, breaks, [8] * 3)
    masses = np.exp(nodes.log_weights) * stats.norm.pdf(nodes.points[0], mean, sd)
    assert masses[nodes.points[0] > cut].sum() == pytest.approx(special.ndtr(-score), abs=1e-5)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("I({} > 2.5)", {2.5: True}),
        ("np.abs({} - 3)", {3: False}),
        ("C(np.digitize({}, [2, 3.3]))", {2: True, 3.3: True}),
        ("bs({}, knots=[2, 3], degree=1)", {2: False, 3: False}),
        ("rcs({}, 5)", {}),
        ("np.tanh({})", {}),
    ],
)
def test_the_breaks_of_a_formula_are_found(term, expected):
    model = csme.ols(f"age ~ {term.format('mis(a, var=0.49)')}", DATA, correction="naive")
    found = breaks_in(model._spec.outcome.expansion.matrix, "mis(a)", np.linspace(-2, 8, 100))
    assert {round(place, 4): is_jump for place, is_jump in found.items()} == expected


@pytest.mark.parametrize(
    "term",
    [
        "I(mis(a, var=0.49) > 2.5)",
        "np.abs(mis(a, var=0.49) - 3)",
        "I(mis(e, replicates=[e2], transform='boxcox') > 4)",
        "rcs(mis(a, replicates=[a2], lod=1.8), 4)",
    ],
)
def test_twice_the_nodes_move_no_coefficient(term):
    with unchecked():
        result = csme.logit(f"case ~ {term} + male", DATA).fit()
    views, basis = result._fit.solution.likelihood, result._fit.spec.outcome.expansion.basis
    values = views.values(result._fit.stack.at())
    given = {name: own for name, own in values.items() if name not in views.model.parameters.parts}
    finer = Surface(replace(views.model, order=2 * views.model.order), Stack(400), lambda at: given)
    with np.errstate(all="ignore"):
        params = basis @ finer.converged().model.parameters.estimate[: len(basis)]
    assert (abs(params - result.params) / result.bse).max() < 0.01

"""A stack's derivatives against plain differences of its equations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import RATES, family, followed

import csme
from csme.estimating.derivatives import Linearised
from csme.estimating.stack import Block, Stack

pytestmark = pytest.mark.filterwarnings("ignore::csme.exceptions.CsmeWarning")

DATA = followed(400).assign(
    w=lambda d: 1 + d.chance, lost=lambda d: d.t.where(d.chance < 0.8), unit=lambda d: d.index // 4
)
TWICE, CHECKED = "mis(a, replicates=[a2])", "mis(a, validation=a_true)"
MODELS = {
    "corrected": lambda: csme.ols(f"t ~ {TWICE} * l + I(a**2)", DATA, sampling_weights="w"),
    "conditional": lambda: csme.ols("t ~ mis(a, reliability=0.8)", DATA, correction="conditional"),
    "by level": lambda: csme.logit("died ~ mis(a, replicates=[a2], by=site) + l", DATA),
    "change score": lambda: csme.ols(f"I(t - a) ~ {TWICE}", DATA),
    "calibration": lambda: csme.poisson(f"t ~ {TWICE} + l", DATA, correction="calibration"),
    "instrument": lambda: csme.ols("t ~ mis(a, instrument=a_all) * l", DATA),
    "labels": lambda: csme.logit(f"died ~ mis(x, {RATES}) + {TWICE}", DATA),
    "raked labels": lambda: csme.ols("t ~ C(mis(x, validation=x_true)) + l", DATA),
    "fixed effects": lambda: csme.ols(f"t ~ {TWICE} + l", DATA, absorb="unit"),
    "matched sets": lambda: csme.conditional_logit(f"died ~ {TWICE} + l", DATA, "unit"),
    "Cox": lambda: csme.phreg(f"I(t.round(1) + 0.1) ~ {TWICE} + l", DATA, "died", ties="efron"),
    "weights": lambda: csme.ipw("lost ~ x", DATA, f"x ~ {TWICE} + l", missing_model="a + l"),
    "augmented": lambda: csme.ipw(
        f"t ~ {TWICE}", DATA, "a ~ l", family("Poisson"), outcome="t ~ a + l"
    ),
    **{
        method: lambda method=method: csme.logit(
            f"died ~ {CHECKED} * l", DATA, correction=csme.Calibration(method)
        )
        for method in ("two_stage", "subset", "raking", "efficient")
    },
}


def plain_jacobian(stack, step=1e-6):
    def summed(estimate):
        return stack.with_estimate(estimate).equations(slice(0, stack.rows)).sum(axis=1)

    moves = step * np.eye(stack.size)
    changes = [summed(stack.estimate - move) - summed(stack.estimate + move) for move in moves]
    return np.transpose(changes) / (2 * step)


@pytest.mark.parametrize("name", MODELS)
def test_every_blocks_derivative_is_that_of_its_equations(name):
    stack = MODELS[name]().fit()._origin.fit.stack
    assert_allclose(stack.jacobian(), plain_jacobian(stack), atol=1e-6 * stack.rows)


def weighted_mean(values):
    """Its weights follow its own estimate, as a posterior's do. Its derivative holds them fixed."""

    def linearise(at, own):
        weights = np.exp(0.3 * at.values[0] * values[at.rows])
        return Linearised.of(weights * (values[at.rows] - own), weights[None], np.ones((1, 1, 1)))

    def equations(at, own):
        return linearise(at, own).psi

    return Block("mean", ["mean"], np.array([0.5]), equations, np.ones(1), linearise=linearise)


def test_a_view_may_read_the_block_that_is_solved_on_it():
    block = weighted_mean(DATA.a.to_numpy())
    analytic, plain = (Stack(400).add(b) for b in (block, replace(block, linearise=None)))
    assert_allclose(analytic.jacobian(), plain_jacobian(plain), rtol=1e-6)
    assert_allclose(plain.jacobian(), plain_jacobian(plain), rtol=1e-6)


@pytest.mark.parametrize(
    "read",
    [
        lambda values: values[0],
        lambda values: values[-2],
        lambda values: values[:1][0],
        lambda values: next(iter(values)),
        lambda values: [*values][0],  # noqa: RUF015
        lambda values: np.array(values)[0],
    ],
    ids=["index", "from the end", "slice", "iteration", "unpacking", "array"],
)
def test_an_earlier_block_is_differenced_however_it_is_read(read):
    first = Block("first", ["a"], np.ones(1), lambda at, own: 1 - own, np.ones(1))
    second = Block("second", ["b"], np.ones(1), lambda at, own: read(at.values) - own, np.ones(1))
    assert_allclose(Stack(5).add(first).add(second).jacobian(), [[5, 0], [-5, 5]])

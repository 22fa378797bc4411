"""The search for the maximum of the raters' likelihood, and what it gives each row."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from csme.algebra import Array
from csme.algebra.optional import total, weigh
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.formula.levels import indicators_of
from csme.measurement.logit_model import chances_at
from csme.measurement.rater_model import EDGE, RaterModel
from csme.measurement.raters import Rated

_FEW_ROWS, _MOST_STEPS = 20_000, 25
# Steps below the first keep their Jacobian, and those below the second end the search.
_NEAR, _CONVERGED = 1e-3, 1e-8
# In rows: a direction with less information than this is not determined.
_FLAT = 1e-4


class LatentClasses(NamedTuple):
    """What later blocks read of the raters' block, which is at this `position`."""

    position: int

    def label_chances(self, at: At, shares: Array | float = 1.0) -> Array:
        """Return the chances of the true levels given the ratings, if those had these `shares`."""
        chances = shares * chances_at(np.split(at.values[self.position], 2)[1])
        return np.asarray(chances / chances.sum(axis=0))

    def posterior(self, at: At) -> Array:
        """Return q, as (levels, rows)."""
        return chances_at(np.add(*np.split(at.values[self.position], 2)))


def fit_raters(variable: Rated, stack: Stack) -> tuple[Stack, LatentClasses]:
    """Return the stack with the block of a variable's raters, and what it gives each row."""
    assert variable.on is not None
    model = RaterModel(variable, variable.ratings, variable.gold, variable.on.terms[0])
    weights = effective_weights(Sampling.of(stack))
    # Where the likelihood separates, it gets one more row, spread over all rows and levels.
    for extra in (0.0, 1 / weights.sum()):
        if (estimate := _maximum(model := replace(model, extra=extra), weights)) is not None:
            return stack.add(replace(model, estimate=estimate).block()), LatentClasses(len(stack))
    raise undetermined(variable)


def effective_weights(sampling: Sampling) -> Array:
    """Return the rows' weights, which add up to their effective number."""
    weights = weigh(np.ones(sampling.rows), sampling.weights)
    mass = weigh(weights, sampling.counts)  # a resample has counts of zero
    return mass * mass.sum() / (mass @ weights)


def undetermined(variable: Rated) -> FitError:
    """Return the error for ratings that leave the raters' rates open."""
    return FitError(
        f"These ratings do not determine the rates of the raters of {variable.name}: too few "
        "rows have three ratings, a level is too rare, or the raters agree no more than by "
        "chance. Add raters or true values, or merge levels."
    )


def _maximum(model: RaterModel, weights: Array) -> Array | None:
    """Return the estimate, with the levels named by the majority; None if there is none.

    Among very many rows, the climb is first tried on a few.
    """
    votes = np.where(model.gold >= 0, model.gold, model.variable.codes)
    majority = indicators_of(votes, model.levels)
    for every in dict.fromkeys([math.ceil(len(votes) / _FEW_ROWS), 1]):
        kept = slice(None, None, every)
        few, chances = model.take(kept), majority[:, kept]
        params = climbed(few, chances, weights[kept])
        posterior = few.at(params, slice(None)).posterior
        agreement = (chances * weights[kept]) @ posterior.T
        _, order = optimize.linear_sum_assignment(agreement, maximize=True)
        if (np.diff(order) < 0).any() and (model.gold < 0).all():
            params = climbed(few, posterior[order], weights[kept])
        if (root := root_near(model, params, weights)) is not None:
            return root
    return None


def climbed(model: RaterModel, chances: Array, weights: Array) -> Array:
    """Return parameters near the maximum, from these first `chances` of the true levels.

    The search is in log odds, with steps of about a standard error.
    """
    size, counted = model.coefficients, chances * weights
    tables = 1 + np.array([counted @ indicators_of(own, model.levels).T for own in model.ratings])
    odds = np.log(tables / np.einsum("jkk->jk", tables)[:, :, None])[model.places]
    shares = 1 + counted.sum(axis=1)
    constant = np.linalg.lstsq(model.design.T, np.ones(len(weights)), rcond=None)[0]
    start = np.append(np.outer(np.log(shares[1:] / shares[0]), constant), odds)
    steps = np.append(np.repeat(shares[1:], len(constant)) / 2, tables[model.places]) ** -0.5

    def params_at(point: Array) -> Array:
        params, odds = start + steps * point, np.zeros(tables.shape)
        odds[model.places] = params[size:]
        params[size:] = special.softmax(odds, axis=2)[model.places]
        return params

    def loss(point: Array) -> tuple[float, Array]:
        params, value, gradient = params_at(point), 0.0, np.zeros(len(point))
        for rows in model.chunks():
            found = model.at(params, rows)
            value -= found.log_likelihood @ weights[rows]
            gradient -= found.scores @ weights[rows]
        return value, gradient * steps

    options = {"gtol": 1e-4, "ftol": 1e-14, "maxiter": 1000, "maxcor": 30}
    found = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return params_at(found.x)


def root_near(model: RaterModel, params: Array, weights: Array) -> Array | None:
    """Return the root of the scores by Newton's method, or None if it is no clear maximum.

    A step that takes a rate past zero leaves it there.
    """
    size, chunks = np.inf, [(rows, weights[rows]) for rows in model.chunks()]
    for _ in range(_MOST_STEPS):
        if size < _NEAR:
            scores = total(model.at(params, rows).scores @ own for rows, own in chunks)
        else:
            pieces = ((model.linearise(params, rows), own) for rows, own in chunks)
            sums = total(np.column_stack([one.psi @ own, one.jacobian(own)]) for one, own in pieces)
            scores, jacobian = sums[:, 0], sums[:, 1:]
            if not np.isfinite(sums).all() or np.linalg.eigvals(jacobian).real.min() < _FLAT:
                return None
        size = abs(step := np.linalg.solve(jacobian, scores)).max()
        rates = model.rates(params := params + step)
        rates *= rates > EDGE
        rates /= rates.sum(axis=2, keepdims=True)
        params[model.coefficients :] = rates[model.places]
        if size < _CONVERGED:
            return params
    return None

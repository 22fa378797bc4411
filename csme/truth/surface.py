"""The search for the maximum of a penalised likelihood that is a sum over rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import linalg, optimize

from csme.algebra import Array, row_chunks
from csme.estimating.derivatives import Linearised
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.truth.parameters import Parameters, Values

# In standard errors: close enough to compare two forms, and for a resample.
ROUGHLY, CLOSELY = 0.03, 1e-3
_EXACTLY, _FLAT, _MOST_STEPS, _STEPS_PER_JACOBIAN = 1e-5, 1e-9, 60, 15
_MOST_LEARNT, _FEW_ROWS = 1e3, 15_000


class RowTerms(NamedTuple):
    """Each row's `log_likelihood`, its share of the `penalty`, and the `slopes` of their sum."""

    log_likelihood: Array
    penalty: Array
    slopes: Values


class Penalised(Protocol):
    """A model whose likelihood sees its `parameters` as a few values for each row."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def effective_rows(self) -> float:
        """As many equally weighted rows as would give as precise a mean."""

    @property
    def width(self) -> int:
        """About how many numbers per row its likelihood needs."""

    @property
    def held(self) -> slice:
        """The place of any parameters that the search does not move."""

    def with_estimate(self, estimate: Array) -> Self: ...

    def take(self, rows: slice) -> Any:
        """Return the data of some rows."""

    def terms(self, data: Any, values: Values, /) -> RowTerms:
        """Return the terms of those rows at their values."""

    def linearise(self, rows: slice, values: Values) -> Linearised:
        """Return the scores of some rows, with their slopes."""

    def failure(self) -> FitError:
        """Return the error for a search that found no maximum."""


Searched = TypeVar("Searched", bound=Penalised)


@dataclass(frozen=True)
class Surface(Generic[Searched]):
    """A model's penalised log-likelihood on a `stack`'s rows, weighted to its effective rows.

    A search that led here has left its `learnt_steps`.
    """

    model: Searched
    stack: Stack
    given: Callable[[At], Values]
    learnt_steps: Array | None = None

    def of(self, model: Searched) -> Self:
        """Return the surface of another model on the same rows."""
        return replace(self, model=model, learnt_steps=None)

    def nearby(self, model: Searched) -> Self:
        """Return that of a model with the same parameters and nearly the same likelihood."""
        return replace(self, model=model)

    @property
    def thinned(self) -> Self:
        """The surface of a few of the rows, if those are many, for a quick comparison."""
        thinned = replace(self)
        vars(thinned)["_chunks"] = self._chunks[:: math.ceil(self.stack.rows / _FEW_ROWS)]
        return thinned

    @cached_property
    def _chunks(self) -> list[tuple[slice, Any, Values, Array]]:
        """The rows of each chunk, with their data, given values and weights."""
        model, weights = self.model, self.model.effective_rows * self.stack.shares(None)
        return [
            (rows, model.take(rows), self.given(self.stack.at(rows)), weights[rows])
            for rows in row_chunks(self.stack.rows, model.width)
        ]

    @property
    def values(self) -> Values:
        """The values on all rows, at the model's estimate."""
        at, parameters = self.stack.at(), self.model.parameters
        return {**self.given(at), **parameters.values(parameters.estimate, at.rows)}

    def totals(self, estimate: Array) -> tuple[float, float, Array]:
        """Return the log-likelihood, the penalty, and the gradient of their sum."""
        parameters = self.model.parameters
        log_likelihood, penalty, gradient = 0.0, 0.0, np.zeros(len(estimate))
        for rows, data, given, weights in self._chunks:
            terms = self.model.terms(data, {**given, **parameters.values(estimate, rows)})
            log_likelihood += terms.log_likelihood @ weights
            penalty += terms.penalty @ weights
            gradient += parameters.total_score(terms.slopes, rows, weights)
        return log_likelihood, penalty, gradient

    @cached_property
    def log_likelihood(self) -> float:
        return self.totals(self.model.parameters.estimate)[0]

    @cached_property
    def steps(self) -> Array:
        """Directions of about one standard error each, from the products of the rows' scores."""
        if self.learnt_steps is not None:
            return self.learnt_steps
        parameters = self.model.parameters
        information = np.eye(len(parameters.scale))
        for rows, data, given, weights in self._chunks:
            values = {**given, **parameters.values(parameters.estimate, rows)}
            scores = parameters.scores(self.model.terms(data, values).slopes, rows)
            scores *= parameters.scale[:, None]
            information += (scores * weights) @ scores.T
        if not np.isfinite(information).all():
            raise self.model.failure()
        free = np.ones(len(information), bool)
        free[self.model.held] = False
        root = linalg.cholesky(information[free][:, free])
        return np.diag(parameters.scale)[:, free] @ np.linalg.inv(root)

    def climbed(self, tolerance: float) -> Self:
        """Return the surface of the model at its maximum, by the quasi-Newton method BFGS."""
        start, steps = self.model.parameters.estimate, self.steps

        def loss(point: Array) -> tuple[float, Array]:
            log_likelihood, penalty, gradient = self.totals(start + steps @ point)
            if not np.isfinite(log_likelihood + penalty + gradient.sum()):
                return 1e30, 0 * point
            return -(log_likelihood + penalty), -gradient @ steps

        options = {"gtol": tolerance, "maxiter": 500}
        found = optimize.minimize(loss, 0 * steps[0], jac=True, method="BFGS", options=options)
        # Quadrature may blur the last digits of the likelihood, so being near is enough.
        if not (found.fun < 1e30 and abs(found.jac).max() <= max(tolerance, 10 * ROUGHLY)):
            raise self.model.failure()
        values, vectors = np.linalg.eigh(found.hess_inv)
        learnt = steps @ vectors * np.sqrt(np.clip(values, 1 / _MOST_LEARNT, _MOST_LEARNT))
        model = self.model.with_estimate(start + steps @ found.x)
        return replace(self, model=model, learnt_steps=learnt)

    def converged(self) -> Self:
        """Return the surface at the root of the scores, from nearby.

        It takes Broyden's steps. The Jacobian, which costs as much as many of those, is worked out
        only if they are slow to end.
        """
        estimate, steps = self.model.parameters.estimate, self.steps
        gradient, inverse = self.totals(estimate)[2] @ steps, np.eye(steps.shape[1])
        is_maximum, least = True, np.inf
        for count in range(1, _MOST_STEPS):
            size = abs(step := inverse @ gradient).max()
            estimate, least = estimate + steps @ (step := step / max(size, 1)), min(size, least)
            if size < _EXACTLY and is_maximum:
                return self.nearby(self.model.with_estimate(estimate))
            before, gradient = gradient, self.totals(estimate)[2] @ steps
            expected = inverse @ (before - gradient)
            inverse = inverse + np.outer(step - expected, step @ inverse) / (step @ expected)
            is_astray = not (is_maximum and abs(inverse @ gradient).max() < 5 * least)
            if is_astray or count % _STEPS_PER_JACOBIAN == 0:
                (gradient, inverse, is_maximum), least = self._linearised(estimate), np.inf
        raise self.model.failure()

    def _linearised(self, estimate: Array) -> tuple[Array, Array, bool]:
        """Return the gradient along the `steps`, and minus its inverse Jacobian.

        The third result says whether the surface is concave there. If not, the inverse is one that
        still leads uphill.
        """
        model, steps = self.model, self.steps
        gradient, jacobian = np.zeros(len(estimate)), np.zeros((len(estimate), len(estimate)))
        for rows, _, given, weights in self._chunks:
            piece = model.linearise(rows, {**given, **model.parameters.values(estimate, rows)})
            gradient += piece.psi @ weights
            jacobian += piece.jacobian(weights)
        gradient, jacobian = gradient @ steps, steps.T @ jacobian @ steps
        if not np.isfinite(jacobian.sum() + gradient.sum()):
            raise model.failure()
        if np.linalg.eigvals(jacobian).real.min() > _FLAT:
            return gradient, np.linalg.inv(jacobian), True
        values, vectors = np.linalg.eigh(jacobian + jacobian.T)
        return gradient, 2 * vectors / np.maximum(abs(values), _FLAT) @ vectors.T, False

"""The truth's model as a block: its penalised likelihood, and the search for the maximum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from csme.algebra import Array, row_chunks
from csme.estimating import roots
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.derivatives import Linearised, OuterProducts
from csme.estimating.roots import NoRootError, Search
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.density import components_of, log_density
from csme.truth.error_tails import log_density_with_tails, penalty_of_tails
from csme.truth.parameters import Parameters, Values
from csme.truth.readings import Readings

Given = Callable[[Stack, ExternalStudy], tuple[Stack, Callable[[At], Values]]]
"""A function that adds some blocks to a stack, and returns the values that those supply."""

# A forward difference of the analytic slopes, relative to a value's natural size.
_STEP = 1e-6
# In standard errors: close enough to compare two forms, and for a resample.
ROUGHLY, CLOSELY = 0.03, 1e-3


class RowTerms(NamedTuple):
    """Each row's `log_likelihood`, its share of the `penalty`, and the `slopes` of their sum."""

    log_likelihood: Array
    penalty: Array
    slopes: Values


@dataclass(frozen=True)
class TruthModel:
    """The model of some `readings`, with its `parameters` at their present estimate.

    Attributes
    ----------
    given
        What supplies the values that it does not estimate, such as an error of known size.
    effective_rows
        As many equally weighted rows as would give as precise a mean. The penalty is against those.
    spread
        The terms that the truth's sd follows.
    nodes
        Those of the quadrature over an episodic variable's chance.
    holds_power
        Whether the power is held at zero, the edge of its range.
    """

    readings: Readings
    parameters: Parameters
    given: Given
    effective_rows: float
    spread: Sequence[str] = ()
    nodes: int = 10
    holds_power: bool = False

    @property
    def name(self) -> str:
        return f"distribution of {self.readings.name}"

    @property
    def components(self) -> int:
        mixture = self.parameters.parts.get(part.SHAPE)
        return 1 if mixture is None else 1 + len(mixture.estimate) // 3

    @property
    def width(self) -> int:
        """About how many numbers per row its likelihood needs."""
        nodes = self.nodes if self.readings.is_episodic else 4
        return 2 * nodes * self.components * len(self.readings.seen)

    def with_estimate(self, estimate: Array) -> TruthModel:
        return replace(self, parameters=self.parameters.with_estimate(estimate))

    def terms(self, readings: Readings, values: Values) -> RowTerms:
        """Return the terms of some of its readings, at the `values` of those rows."""
        log_likelihood, slopes = log_density_with_tails(readings, values, self.nodes)
        if (weights := readings.reference_weights) is not None:
            # They weight what the references add to the rest of the row.
            rest, of_rest = log_density(readings.without_references(), values, self.nodes)
            log_likelihood = rest + weights * (log_likelihood - rest)
            slopes = {k: of_rest[k] + weights * (slopes[k] - of_rest[k]) for k in slopes}
        penalty = np.zeros(len(log_likelihood))
        for name, (own, slope) in self._penalties(values).items():
            penalty += own / self.effective_rows
            slopes[name] = slopes[name] + slope / self.effective_rows
        if self.holds_power:
            slopes[part.POWER] = np.full((1, len(penalty)), -values[part.POWER])
        return RowTerms(log_likelihood, penalty, slopes)

    def _penalties(self, values: Values) -> dict[str, tuple[Array | float, Array]]:
        """Return the log prior of each part that has one, and its slope in that part's values."""
        found: dict[str, tuple[Array | float, Array]] = {}
        for name, own in self.parameters.parts.items():
            if own.ridge is not None:
                mean, sd = own.ridge
                gaps, columns = values[name] - mean, 1 if own.design is None else len(own.design)
                precision = columns / np.reshape(sd, (-1, 1)) ** 2
                found[name] = -(precision * gaps**2).sum(axis=0) / 2, -precision * gaps
        if part.SHAPE in values:
            penalty, slopes = components_of(values).penalty
            found[part.SHAPE] = penalty, shape.in_parameters(values[part.SHAPE], slopes)
        if part.TAILS in values:
            found[part.TAILS] = penalty_of_tails(values)
        return found

    def linearise(self, rows: slice, values: Values) -> Linearised:
        """Return the scores of some rows, with their slopes by a difference in each value."""
        readings, parameters = self.readings.take(rows), self.parameters
        psi, slopes = parameters.scores(self.terms(readings, values).slopes, rows), []
        for moved, direction in parameters.steps(values, rows, _STEP):
            change = psi - parameters.scores(self.terms(readings, moved).slopes, rows)
            slopes.append(OuterProducts(change[None], direction[None]))
        return Linearised(psi, slopes)

    def add_to(
        self, stack: Stack, given: Callable[[At], Values]
    ) -> tuple[Stack, Callable[[At], Values]]:
        """Return the stack with its block after those that are `given`, and all of its values."""
        parameters, position = self.parameters, len(stack)

        def values(at: At, own: Array) -> Values:
            return {**given(at), **parameters.values(own[:, 0], at.rows)}

        def equations(at: At, own: Array) -> Array:
            slopes = self.terms(self.readings.take(at.rows), values(at, own)).slopes
            return parameters.scores(slopes, at.rows)

        block = Block(
            self.name,
            parameters.labels,
            parameters.estimate,
            equations,
            parameters.scale,
            basis=parameters.basis,
            linearise=lambda at, own: self.linearise(at.rows, values(at, own)),
            width=max(self.width, len(parameters.estimate) * 16),
        )
        return stack.add(block), lambda at: values(at, at.values[position])

    def refit(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Values]]:
        """Fit the same form to an empty stack, such as a resample's. It is a `Given` itself."""
        stack, given = self.given(stack, study)
        return Surface(self, stack, given).climbed(CLOSELY).in_range().model.add_to(stack, given)


@dataclass(frozen=True)
class Surface:
    """A model's penalised log-likelihood on a `stack`'s rows, weighted to its effective rows."""

    model: TruthModel
    stack: Stack
    given: Callable[[At], Values]

    def of(self, model: TruthModel) -> Surface:
        return replace(self, model=model)

    @cached_property
    def _chunks(self) -> list[tuple[slice, Readings, Values, Array]]:
        """The rows of each chunk, with their readings, given values and weights."""
        model, weights = self.model, self.model.effective_rows * self.stack.shares(None)
        return [
            (rows, model.readings.take(rows), self.given(self.stack.at(rows)), weights[rows])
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
        for rows, readings, given, weights in self._chunks:
            terms = self.model.terms(readings, {**given, **parameters.values(estimate, rows)})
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
        parameters = self.model.parameters
        information = np.eye(len(parameters.scale))
        for rows, readings, given, weights in self._chunks:
            values = {**given, **parameters.values(parameters.estimate, rows)}
            scores = parameters.scores(self.model.terms(readings, values).slopes, rows)
            scores *= parameters.scale[:, None]
            information += (scores * weights) @ scores.T
        if not np.isfinite(information).all():
            raise self._failure()
        free = np.ones(len(information), bool)
        if self.model.holds_power:
            free[parameters.spans[part.POWER]] = False
        root = linalg.cholesky(information[free][:, free])
        return np.diag(parameters.scale)[:, free] @ np.linalg.inv(root)

    def climbed(self, tolerance: float) -> Surface:
        """Return the surface of the model at its maximum, by the method of Broyden and others."""
        start, steps = self.model.parameters.estimate, self.steps

        def loss(point: Array) -> tuple[float, Array]:
            log_likelihood, penalty, gradient = self.totals(start + steps @ point)
            if not np.isfinite(log_likelihood + penalty + gradient.sum()):
                return 1e30, 0 * point
            return -(log_likelihood + penalty), -gradient @ steps

        options = {"gtol": tolerance, "maxiter": 500}
        found = optimize.minimize(loss, 0 * steps[0], jac=True, method="BFGS", options=options)
        # Quadrature may blur the last digits of the likelihood, so being near is enough.
        if not (found.fun < 1e30 and abs(found.jac).max() < 10 * ROUGHLY):
            raise self._failure()
        return self.of(self.model.with_estimate(start + steps @ found.x))

    def in_range(self) -> Surface:
        """Return the maximum among powers of at least zero, the only ones with a usual value."""
        model, power = self.model, self.model.parameters.parts.get(part.POWER)
        if power is None or power.estimate[0] >= 0:
            return self
        parameters = model.parameters.with_part(part.POWER, replace(power, estimate=np.zeros(1)))
        return self.of(replace(model, parameters=parameters, holds_power=True)).climbed(CLOSELY)

    def converged(self) -> Surface:
        """Return the surface at the root of the scores, by Newton's method from nearby."""
        model, steps = self.model, self.steps
        start = model.parameters.estimate

        def system(point: Array) -> tuple[Array, Array]:
            gradient, curvature = np.zeros(len(start)), np.zeros((len(start), len(start)))
            for rows, _, given, weights in self._chunks:
                values = {**given, **model.parameters.values(start + steps @ point, rows)}
                piece = model.linearise(rows, values)
                gradient += piece.psi @ weights
                curvature += piece.jacobian(weights)
            return gradient @ steps, steps.T @ (curvature + curvature.T) @ steps / 2

        try:
            root = roots.maximise(system, 0 * steps[0], 1.0, Search(tolerance=CLOSELY))
        except NoRootError:
            raise self._failure() from None
        return self.of(model.with_estimate(start + steps @ root))

    def _failure(self) -> FitError:
        """Return the error for a search that found no maximum."""
        model, simpler = self.model, []
        if model.components > 1:
            simpler.append("fewer components=")
        if model.spread:
            simpler.append("spread=[]")
        if part.POWER in model.parameters.parts:
            simpler.append("transform='log'")
        return FitError(
            f"These data do not determine the {model.name}: its likelihood has no maximum. Look "
            f"for mistakes among the readings, or use {', '.join([*simpler, 'fewer terms'])}."
        )

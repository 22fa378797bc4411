"""The factors of a propensity density, each with its stabilising numerator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import log_softmax

from csme.algebra import Array, rowwise
from csme.algebra.normal import symmetric
from csme.estimating.auxiliary import Regressors, outer_rows
from csme.estimating.roots import NoRootError, Search, maximise
from csme.estimating.stack import At, Stack, multiply, weigh
from csme.exceptions import FitError
from csme.measurement.normal_model import NormalModel, Residuals, Responses
from csme.measurement.views import View, WorkingData


class LogDensity(NamedTuple):
    """With the exposures moved by u, it is value + gradient u - u curvature u / 2."""

    value: Array
    gradient: Array | float = 0.0
    curvature: Array | float = 0.0


Density = Callable[[At, WorkingData], LogDensity]


class Rule(NamedTuple):
    """Quadrature over a numerator: nodes by column, and weights (nodes, 1) that follow it."""

    nodes: Mapping[str, Any]
    weights: Callable[[At], Array]


StandardRule = Callable[[int], tuple[Array, Array]]


class FittedFactor(NamedTuple):
    """`rule` takes one for a standard normal vector, by its dimension.

    `second_moment` is that of the factor's weight, given each row's covariates.
    """

    denominator: Density
    numerator: Density
    rule: Callable[[StandardRule], Rule]
    residuals: Callable[[At, WorkingData], Array]
    second_moment: Callable[[At, WorkingData], Array]


@dataclass(frozen=True)
class NormalFactor:
    """Jointly normal treatments: regressed `on` covariates, or of `known` mean and covariance.

    `columns` name the treatments in the model's table, where they are plain columns of it.
    """

    responses: Responses
    columns: Sequence[str | None]
    on: Regressors | None = None
    known: tuple[Array, Array] | None = None

    def fit(self, stack: Stack, view: View) -> tuple[Stack, FittedFactor]:
        names = ", ".join(self.responses.names)
        given_covariates: Callable[[At, WorkingData], Residuals] = self._known_residuals
        if self.on is not None:
            model = NormalModel(f"propensity model of {names}", self.responses, self.on)
            stack, given_covariates = model.fit(stack, view)
        position = len(stack)
        model = NormalModel(
            f"numerator of {names}", self.responses, Regressors.intercept(stack.rows)
        )
        stack, marginal = model.fit(stack, view)
        return stack, FittedFactor(
            lambda at, seen: _log_normal(given_covariates(at, seen)),
            lambda at, seen: _log_normal(marginal(at, seen)),
            lambda standard: self._rule(stack, position, standard),
            lambda at, seen: given_covariates(at, seen).values,
            lambda at, seen: _second_moment(marginal(at, seen), given_covariates(at, seen)),
        )

    def _known_residuals(self, at: At, seen: WorkingData) -> Residuals:
        assert self.known is not None
        mean, cov = self.known
        values = self.responses.at(at.rows, seen) - mean[:, at.rows]
        return Residuals(values, self.responses.picks[:, :, None], cov)

    def _rule(self, stack: Stack, position: int, standard_rule: StandardRule) -> Rule:
        """The nodes stay where they are; the weights follow the density as its parameters move."""
        size = len(self.columns)
        standard, weights = standard_rule(size)
        mean, cov = (block.estimate[:, None] for block in stack.blocks[position : position + 2])
        spread = rowwise.square_root(symmetric(cov, size))[:, :, 0] @ standard.T

        def log_density(moved: Array, cov: Array) -> Array:
            return _normal_kernel(spread - moved, symmetric(cov, size))[0]

        base = log_density(np.zeros((size, 1)), cov)

        def follow(at: At) -> Array:
            moved = at.values[position][:, :1] - mean
            ratio = log_density(moved, at.values[position + 1]) - base
            return (weights * np.exp(ratio))[:, None]

        return Rule(dict(zip(map(str, self.columns), mean + spread, strict=True)), follow)


def _normal_kernel(residuals: Array, cov: Array) -> tuple[Array, Array, Array]:
    """The log density up to a constant, the precision, and the precision times the residuals."""
    precision = rowwise.inverse(cov)
    scaled = rowwise.apply(precision, residuals)
    log_determinant = np.linalg.slogdet(cov[:, :, 0])[1]
    return -(rowwise.dot(residuals, scaled) + log_determinant) / 2, precision, scaled


def _second_moment(numerator: Residuals, denominator: Residuals) -> Array:
    """The integral of f^2 / g for normal densities, which diverges unless 2 V - T is positive."""
    marginal, conditional = numerator.cov[:, :, 0], denominator.cov[:, :, 0]
    distance, spare = numerator.values - denominator.values, 2 * conditional - marginal
    if linalg.eigvalsh(spare, conditional)[0] <= 0:
        return np.full(distance.shape[1], np.inf)
    logs = [np.linalg.slogdet(matrix)[1] for matrix in (conditional, marginal, spare)]
    exponent = rowwise.dot(distance, np.linalg.solve(spare, distance))
    return np.exp(exponent + logs[0] - (logs[1] + logs[2]) / 2)


def _log_normal(residuals: Residuals) -> LogDensity:
    values, slopes, cov = residuals
    log_density, precision, scaled = _normal_kernel(values, cov)
    curvature = rowwise.product(rowwise.product(slopes, precision), rowwise.transpose(slopes))
    return LogDensity(log_density, -rowwise.apply(slopes, scaled), curvature)


@dataclass(frozen=True)
class DiscreteFactor:
    """A binary or categorical treatment under a multinomial logit model.

    `indicators` is (levels, rows); `levels` are values of the table's `column`, if it has one.
    """

    name: str
    labels: Sequence[str]
    indicators: Array
    on: Regressors
    column: str | None
    levels: Any

    def fit(self, stack: Stack, view: View) -> tuple[Stack, FittedFactor]:
        stack, given = self._fit(stack, view, f"propensity model of {self.name}", self.on)
        intercept = Regressors.intercept(stack.rows)
        stack, marginal = self._fit(stack, view, f"numerator of {self.name}", intercept)

        def density(log_probabilities: Callable[[At, Array | None], Array]) -> Density:
            return lambda at, seen: LogDensity(
                rowwise.dot(self.indicators[:, at.rows], log_probabilities(at, seen.shift))
            )

        return stack, FittedFactor(
            density(given),
            density(marginal),
            lambda _: Rule(
                {str(self.column): self.levels}, lambda at: np.exp(marginal(at, None)[:, :1])
            ),
            lambda at, seen: (self.indicators[:, at.rows] - np.exp(given(at, seen.shift)))[1:],
            lambda at, seen: np.exp(2 * marginal(at, None) - given(at, seen.shift)).sum(axis=0),
        )

    def _fit(
        self, stack: Stack, view: View, name: str, on: Regressors
    ) -> tuple[Stack, Callable[[At, Array | None], Array]]:
        position, others = len(stack), len(self.indicators) - 1

        def log_probabilities(at: At, shift: Array | None) -> Array:
            return _log_softmax(on.predict(at.values[position], shift))

        def equations(at: At) -> Array:
            seen = view(at)
            residuals = self.indicators[:, at.rows] - np.exp(log_probabilities(at, seen.shift))
            return outer_rows(weigh(residuals[1:], seen.weight), on.at(at.rows, seen.shift))

        seen = view(stack.at())
        root = self._solve(on.at(slice(None), seen.shift), multiply(stack.mass, seen.weight))
        block = on.block(name, self.labels[1:], root, equations, np.tile(on.term_scale, others))
        return stack.add(block), log_probabilities

    def _solve(self, design: Array, weights: Array | None) -> Array:
        others, weighted = len(self.indicators) - 1, weigh(design, weights)

        def system(params: Array) -> tuple[Array, Array]:
            risks = np.exp(_log_softmax(params.reshape(others, -1) @ design))[1:]
            information = [
                [(weighted * (risks[j] * ((j == k) - risks[k]))) @ design.T for k in range(others)]
                for j in range(others)
            ]
            return ((self.indicators[1:] - risks) @ weighted.T).ravel(), np.block(information)

        try:
            return maximise(system, np.zeros(others * len(design)), 1.0, Search())
        except NoRootError:
            raise FitError(
                f"The propensity model of {self.name} shows separation: some covariate values "
                "never occur with one of its levels, so positivity fails. Drop or merge a "
                "covariate's levels, or restrict the data with subset=."
            ) from None


def _log_softmax(index: Array) -> Array:
    """Log probabilities of all levels, the first being the reference."""
    return np.asarray(log_softmax(np.vstack([np.zeros_like(index[:1]), index]), axis=0))


PropensityFactor = NormalFactor | DiscreteFactor

"""The factors of a propensity density, each with its stabilising numerator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from csme.algebra import Array, rowwise
from csme.algebra.normal import Tilt, symmetric, tilt
from csme.algebra.optional import total
from csme.algebra.variants import Variants
from csme.estimating.auxiliary import Regressors
from csme.estimating.roots import NoRootError
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.measurement.logit_model import LogitModel, log_chances
from csme.measurement.normal_model import NormalModel, Residuals, Responses
from csme.measurement.views import View, WorkingData


class LogDensity(NamedTuple):
    """A log density at exposures moved by u: value + gradient u - u curvature u / 2."""

    value: Array
    gradient: Array | float = 0.0
    curvature: Array | float = 0.0

    def times(self, other: LogDensity) -> LogDensity:
        """Return the log of the product of two densities."""
        return LogDensity(
            self.value + other.value,
            self.gradient + other.gradient,
            self.curvature + other.curvature,
        )

    def tilt(self, cov: Array) -> Tilt:
        """Return the change of the error `cov` that absorbs this density's dependence on u."""
        curvature = np.asarray(self.curvature) if np.ndim(self.curvature) else None
        return tilt(cov, np.asarray(self.gradient), curvature)

    def corrected(self, cov: Array) -> Array:
        """Return the density itself, corrected for an error of covariance `cov`."""
        noisy = np.ndim(self.gradient) and cov.any()
        return np.exp(self.value + self.tilt(cov).log_factor if noisy else self.value)


LogDensities = Callable[[At, WorkingData], Sequence[LogDensity]]
"""A function of one copy that is a sum, given as the logs of its terms."""


class Ratio(NamedTuple):
    """A weight: the `numerator`, times the `inverse` of a density."""

    numerator: LogDensities
    inverse: LogDensities


class Rule(NamedTuple):
    """A quadrature over a numerator: nodes by column, and weights (nodes, 1) that follow it."""

    nodes: Mapping[str, Any]
    weights: Callable[[At], Array]


StandardRule = Callable[[int], tuple[Array, Array]]


class FittedFactor(NamedTuple):
    """A fitted factor of the density, with the `ratio` that is its stabilised weight.

    `rule` turns a quadrature over a standard normal vector into one over the numerator.
    `second_moment` is that of the weight, given each row's covariates.
    """

    ratio: Ratio
    rule: Callable[[StandardRule], Rule]
    residuals: Callable[[At, WorkingData], Array]
    second_moment: Callable[[At, WorkingData], Array]


@dataclass(frozen=True)
class NormalFactor:
    """Jointly normal treatments: regressed `on` covariates, or of `known` mean and covariance.

    `columns` name the treatments in the model's table, where they are simply columns of it.
    """

    responses: Responses
    columns: Sequence[str | None]
    on: Regressors | None = None
    known: tuple[Array, Array] | None = None

    def fit(self, stack: Stack, view: View) -> tuple[Stack, FittedFactor]:
        """Add the blocks of any model given the covariates, and then those of the numerator."""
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

        def inverse(at: At, copy: WorkingData) -> list[LogDensity]:
            value, gradient, curvature = _log_normal(given_covariates(at, copy), copy.cov)
            return [LogDensity(-value, -gradient, -curvature)]

        return stack, FittedFactor(
            Ratio(lambda at, copy: [_log_normal(marginal(at, copy), copy.cov)], inverse),
            lambda standard: self._rule(stack, position, standard),
            lambda at, copy: given_covariates(at, copy).values,
            lambda at, copy: _second_moment(
                marginal(at, copy), given_covariates(at, copy), copy.cov
            ),
        )

    def _known_residuals(self, at: At, copy: WorkingData) -> Residuals:
        """Return one copy's treatments less their known means, with the known covariance."""
        assert self.known is not None
        mean, cov = self.known
        values = self.responses.at(at.rows, copy) - mean[:, at.rows]
        return Residuals(values, self.responses.picks[:, :, None], cov)

    def _rule(self, stack: Stack, position: int, standard_rule: StandardRule) -> Rule:
        """Return the quadrature over the numerator, whose mean's block is at `position`.

        The nodes stay where they are, and the weights follow the density as its parameters move.
        """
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
    """Return the normal log density up to a constant, inv(cov), and inv(cov) residuals."""
    precision = rowwise.inverse(cov)
    scaled = rowwise.apply(precision, residuals)
    return (rowwise.dot(residuals, scaled) + rowwise.log_determinant(cov)) / -2, precision, scaled


def _second_moment(numerator: Residuals, denominator: Residuals, error: Array) -> Array:
    """Return each row's integral of f^2 / g, for the normal `numerator` f and `denominator` g.

    It is corrected for the `error`. With their covariances T and V, it is infinite unless 2 V - T
    is positive definite.
    """
    marginal, conditional = numerator.cov[:, :, 0], denominator.cov[:, :, 0]
    distance, spare = numerator.values - denominator.values, 2 * conditional - marginal
    if linalg.eigvalsh(spare, conditional)[0] <= 0:
        return np.full(distance.shape[1], np.inf)
    logs = [np.linalg.slogdet(matrix)[1] for matrix in (conditional, marginal, spare)]
    scaled, slopes = np.linalg.solve(spare, distance), numerator.slopes - denominator.slopes
    weighted = rowwise.product(slopes, np.linalg.inv(spare)[:, :, None])
    return LogDensity(
        rowwise.dot(distance, scaled) + logs[0] - (logs[1] + logs[2]) / 2,
        2 * rowwise.apply(slopes, scaled),
        -2 * rowwise.product(weighted, rowwise.transpose(slopes)),
    ).corrected(error)


def _log_normal(residuals: Residuals, error: Array) -> LogDensity:
    """Return the normal log density of residuals; with any `error`, also its dependence on u."""
    values, slopes, cov = residuals
    log_density, precision, scaled = _normal_kernel(values, cov)
    if not np.count_nonzero(error):
        return LogDensity(log_density)
    curvature = rowwise.product(rowwise.product(slopes, precision), rowwise.transpose(slopes))
    return LogDensity(log_density, rowwise.apply(-slopes, scaled), curvature)


@dataclass(frozen=True)
class DiscreteFactor:
    """A binary or categorical treatment under a multinomial logit model.

    `indicators` are (levels, rows); `levels` are values of the table's `column`, if it has one.
    The weights make the rows like those with the `target` levels, and by default like all.
    """

    name: str
    labels: Sequence[str]
    indicators: Variants[Array]
    on: Regressors
    column: str | None
    levels: Any
    size_tells_level: bool = False
    target: Sequence[int] | None = None

    def fit(self, stack: Stack, view: View) -> tuple[Stack, FittedFactor]:
        """Add the blocks of the model given the covariates, and then of the levels' shares."""
        name = f"propensity model of {self.name}"
        given = LogitModel(name, self.labels, self.indicators, self.on, self.size_tells_level)
        intercept = Regressors.intercept(stack.rows)
        marginal = LogitModel(f"numerator of {self.name}", self.labels, self.indicators, intercept)
        position = len(stack)
        try:
            stack = marginal.fit(given.fit(stack, view), view)
        except NoRootError:
            raise FitError(
                f"The propensity model of {self.name} shows separation: some covariate values "
                "never occur with one of its levels, so positivity fails. Drop or merge a "
                "covariate's levels, or restrict the data with subset=."
            ) from None

        def log_shares(at: At) -> Array:
            return log_chances(at.values[position + 1][:, :1])

        def numerator(at: At, copy: WorkingData) -> list[LogDensity]:
            own = self.indicators[copy.levels][:, at.rows]
            return [LogDensity(rowwise.dot(own, log_shares(at)))]

        def inverse(at: At, copy: WorkingData) -> list[LogDensity]:
            own = self.indicators[copy.levels][:, at.rows]
            return inverse_chance(given, at.values[position], copy, own, self.target)

        def second_moment(at: At, copy: WorkingData) -> Array:
            values, each = at.values[position], np.eye(len(self.labels))[:, :, None]
            return total(
                np.exp(2 * log_share) * term.corrected(copy.cov)
                for own, log_share in zip(each, log_shares(at), strict=True)
                for term in inverse_chance(given, values, copy, own)
            )

        return stack, FittedFactor(
            Ratio(numerator, inverse),
            lambda _: Rule({str(self.column): self.levels}, lambda at: np.exp(log_shares(at))),
            lambda at, copy: given.residuals(at.values[position], at.rows, copy),
            second_moment,
        )


def inverse_chance(
    model: LogitModel,
    values: Array,
    copy: WorkingData,
    own: Array,
    target: Sequence[int] | None = None,
) -> list[LogDensity]:
    """Return the chance of the `target` levels over that of the `own`, as the logs of its terms.

    It is the sum over those levels of exp(eta_k - eta_own), which is entire.
    """
    ratios, slopes = model.ratios(values, copy, own)
    levels = list(range(len(ratios)) if target is None else target)
    if not model.has_noise(copy):
        return [LogDensity(rowwise.log_sum_exp(ratios[levels]))]
    return [LogDensity(ratios[k], slopes[k]) for k in levels]


PropensityFactor = NormalFactor | DiscreteFactor


def fit_factors(
    stack: Stack, view: View, factors: Sequence[PropensityFactor]
) -> tuple[Stack, list[FittedFactor]]:
    """Return the stack with each factor's blocks added in turn, and the fitted factors."""
    fitted = []
    for factor in factors:
        stack, one = factor.fit(stack, view)
        fitted.append(one)
    return stack, fitted

"""The correction of a model's mean for the error in the confounders that it is averaged over.

The mean is a function of the predictor at a few `nodes`, which are in units of the error.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from csme.algebra import Array, gather, rowwise
from csme.algebra.normal import Moments, deconvolution_rule, tilt
from csme.algebra.optional import add_offset, part
from csme.algebra.polynomials import Monomial, hessian, linear_monomials, times
from csme.causal.counterfactual import Counterfactual, Dense, Separable
from csme.estimating.covariances import Rows
from csme.families import links
from csme.inputs import Family
from csme.measurement.views import WorkingData


@dataclass(frozen=True)
class Response:
    """The map from the linear predictor to the scale of an effect."""

    mean: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    """The derivative of the mean, from the predictor and the mean."""
    offset: Array | None = None

    @classmethod
    def of(cls, family: Family, offset: Array | None) -> Response:
        return cls(partial(links.mean, family), partial(links.mean_slope, family), offset)

    def index(self, predictor: Array, rows: Rows) -> Array:
        """Return the linear predictor of some rows with their offset added."""
        return add_offset(predictor, part(self.offset, rows))


class MeanRule(Protocol):
    """A rule that takes the error out of a mean, given the predictor at a few nodes."""

    @property
    def nodes(self) -> Array:
        """The shifts at which the predictor is needed, (nodes, variables)."""

    def __call__(self, etas: Array, response: Response) -> tuple[Array, Array]:
        """Return the mean, and its derivative in each of the predictors (nodes, doses, rows)."""


class SignedNodes(NamedTuple):
    """A `MeanRule` that is exact for polynomials of low degree, and close for smooth functions."""

    nodes: Array
    weights: Array

    def __call__(self, etas: Array, response: Response) -> tuple[Array, Array]:
        means = response.mean(etas)
        slopes = self.weights[:, None, None] * response.slope(etas, means)
        return np.tensordot(self.weights, means, 1), slopes


class Exponential:
    """The exact `MeanRule` of the log link. Its nodes determine a predictor of degree up to two."""

    def __init__(self, variables: int, degree: int) -> None:
        self._monomials: list[Monomial] = linear_monomials(variables)
        if degree > 1:
            pairs = itertools.combinations_with_replacement(self._monomials[1:], 2)
            self._monomials += [times(*pair) for pair in pairs]
        self.nodes = np.array(self._monomials, dtype=float)
        self._to_coefficients = np.linalg.inv((self.nodes[:, None] ** self.nodes).prod(axis=2))

    def __call__(self, etas: Array, response: Response) -> tuple[Array, Array]:
        eta, variables = self._to_coefficients @ etas.reshape(len(etas), -1), self.nodes.shape[1]
        curvature = hessian(-eta, self._monomials)
        tilted = tilt(rowwise.identity(variables), eta[1 : variables + 1], curvature)
        mean, moments = np.exp(eta[0] + tilted.log_factor), Moments(tilted.cov, tilted.shift)
        slopes = mean * gather([moments[k] for k in self._monomials], len(mean))
        return mean.reshape(etas.shape[1:]), (self._to_coefficients.T @ slopes).reshape(etas.shape)


def exact_rule(counterfactual: Counterfactual, family: Family) -> MeanRule | None:
    """Return a rule that corrects this model's mean exactly, if there is one."""
    variables, kind = len(counterfactual.noisy), links.link_kind(family)
    degree = counterfactual.expansion.design.degree_in(counterfactual.noisy)
    if not variables or (kind == "identity" and degree < np.inf):
        return SignedNodes(*deconvolution_rule(int(degree) // 2, variables))
    return Exponential(variables, int(degree)) if kind == "log" and degree <= 2 else None


class CorrectedMean(NamedTuple):
    """A `mean`, (doses, rows), with each node's design and the mean's slope in its predictor."""

    mean: Array
    parts: list[tuple[Separable | Dense, Array]]


def corrected_mean(
    counterfactual: Counterfactual,
    response: Response,
    rule: MeanRule,
    params: Array,
    rows: Rows,
    copy: WorkingData,
) -> CorrectedMean:
    """Return one copy's mean under each dose, corrected for the error in its confounders."""
    noisy = counterfactual.noisy
    shifts = copy.shifts_at(rule.nodes, noisy) if noisy else [None] * len(rule.nodes)
    designs = [counterfactual.on(rows, copy.levels, shift) for shift in shifts]
    etas = np.array([response.index(design.index(params), rows) for design in designs])
    mean, slopes = rule(etas, response)
    return CorrectedMean(mean, list(zip(designs, slopes, strict=True)))

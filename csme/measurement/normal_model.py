"""A normal linear model for true values, fitted to measured ones with their error taken off."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from csme.algebra import Array, rowwise
from csme.algebra.design_matrices import combine
from csme.algebra.normal import pairs, symmetric
from csme.estimating.auxiliary import (
    Regressors,
    outer_rows,
    ratio_of_sums,
    solve_normal_equations,
    spread,
)
from csme.estimating.stack import At, Stack, multiply, weigh
from csme.exceptions import InputError
from csme.measurement.pooled import entry_label
from csme.measurement.views import VarianceBoundError, View, WorkingData


class Residuals(NamedTuple):
    """With the exposures moved by u, the residuals are `values` + u `slopes`, of variance `cov`."""

    values: Array
    slopes: Array
    cov: Array


@dataclass(frozen=True)
class Responses:
    """`values` is (responses, rows); `picks[j, k]` is 1 where response k is exposure j."""

    names: Sequence[str]
    values: Array
    picks: Array

    def at(self, rows: slice, seen: WorkingData) -> Array:
        values = self.values[:, rows]
        return values if seen.shift is None else values + self.picks.T @ seen.shift


@dataclass(frozen=True)
class NormalModel:
    """The responses are jointly normal given regressors that are at most linear in exposures."""

    name: str
    responses: Responses
    on: Regressors

    def fit(self, stack: Stack, view: View) -> tuple[Stack, Callable[[At, WorkingData], Residuals]]:
        means, covariances = len(stack), len(stack) + 1
        names, size = self.responses.names, len(self.responses.names)
        upper = tuple(np.transpose(pairs(size)))

        def residuals(at: At, seen: WorkingData) -> tuple[Array, Array]:
            fitted = at.values[means].reshape(size, len(self.on.terms), -1)
            slopes = self.responses.picks[:, :, None]
            if len(self.on.terms) > 1:
                slopes = slopes - rowwise.transpose(fitted[:, 1:])
            values = self.responses.values[:, at.rows] - fitted[:, 0]
            if seen.shift is not None:
                values = values + rowwise.apply(rowwise.transpose(slopes), seen.shift)
            return values, slopes

        def mean_equations(at: At) -> Array:
            seen = view(at)
            values, slopes = residuals(at, seen)
            psi = outer_rows(values, self.on.at(at.rows, seen.shift))
            if len(self.on.terms) > 1:
                shared = rowwise.product(rowwise.transpose(slopes), seen.cov)
                psi -= combine(shared, self.on.terms[1:, :, at.rows]).reshape(psi.shape)
            return weigh(psi, seen.weight)

        def moments(at: At) -> tuple[Array, Array, Array | None]:
            seen = view(at)
            values, slopes = residuals(at, seen)
            error = rowwise.product(rowwise.transpose(slopes), rowwise.product(seen.cov, slopes))
            return values[:, None] * values, error, seen.weight

        def products(at: At) -> tuple[Array, Array | None]:
            observed, error, weight = moments(at)
            return weigh((observed - error)[upper], weight), weight

        def sizes(estimate: Array) -> Array:
            sd = np.sqrt(abs(np.diag(symmetric(estimate[:, None], size)[:, :, 0])))
            return np.outer(sd, sd)[upper]

        coefficients = self._coefficients(stack, view(stack.at()))
        stack = stack.add(
            self.on.block(self.name, names, coefficients, mean_equations, self._scale)
        )
        observed, error, weight = moments(stack.at())
        self._check_variance_left(stack.mean(observed, weight), stack.mean(error, weight))
        labels = [entry_label(names[j], names[k]) for j, k in pairs(size)]
        stack = stack.add(ratio_of_sums(stack, self.name, labels, products, sizes))
        return stack, lambda at, seen: Residuals(
            *residuals(at, seen), symmetric(at.values[covariances], size)
        )

    def _coefficients(self, stack: Stack, seen: WorkingData) -> Array:
        rows, weights = slice(None), multiply(stack.mass, seen.weight)
        design = self.on.at(rows, seen.shift)
        weighted = weigh(design, weights)
        gram, moments = weighted @ design.T, weighted @ self.responses.at(rows, seen).T
        if len(slopes := self.on.terms[1:]):
            shared = weigh(combine(seen.cov, slopes), weights)
            error = (shared @ slopes.swapaxes(1, 2)).sum(axis=0)
            solve_normal_equations(gram, moments, self.name)
            if (fraction := largest_fraction(gram, error)) <= 1:
                raise VarianceBoundError(
                    fraction, f"the {self.name} has collinear regressors without it"
                )
            gram, moments = gram - error, moments - shared.sum(axis=2).T @ self.responses.picks
        return solve_normal_equations(gram, moments, self.name).T

    @property
    def _scale(self) -> Array:
        sizes = np.array([spread(values) for values in self.responses.values])
        return np.outer(sizes, self.on.term_scale).ravel()

    def _check_variance_left(self, observed: Array, error: Array) -> None:
        names = ", ".join(self.responses.names)
        total = self.responses.values.var(axis=1)
        if (
            not total.all()
            or linalg.eigvalsh(observed / np.sqrt(np.outer(total, total)))[0] < 1e-14
        ):
            raise InputError(f"The {self.name} determines {names} exactly: no variance is left.")
        if (fraction := largest_fraction(observed, error)) <= 1:
            raise VarianceBoundError(
                fraction, f"the {self.name} leaves {names} no variance once the error is taken off"
            )


def largest_fraction(observed: Array, error: Array) -> float:
    """The multiple of `error` at which `observed` less it stops being positive definite."""
    if not error.any():
        return np.inf
    size = np.sqrt(np.diag(observed) + np.diag(error))
    observed, error = observed / np.outer(size, size), error / np.outer(size, size)
    share = linalg.eigh(error, observed + error + 1e-15 * np.eye(len(size)), eigvals_only=True)[-1]
    return max(1 / share - 1, 0.0)

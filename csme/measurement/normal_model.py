"""A normal linear model for true values, fitted to measured ones with their error taken off."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.design_matrices import combine
from csme.algebra.normal import pairs, symmetric
from csme.algebra.optional import multiply, total, weigh
from csme.estimating.auxiliary import (
    Regressors,
    outer_rows,
    ratio_of_sums,
    solve_normal_equations,
    spread,
)
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError
from csme.measurement.pooled import entry_label
from csme.measurement.views import (
    VarianceBoundError,
    View,
    WorkingData,
    summed,
    total_weight,
    with_error_scaled,
)


class Residuals(NamedTuple):
    """A model's residuals, of variance `cov`: `values` + u `slopes` at exposures moved by u."""

    values: Array
    slopes: Array
    cov: Array


@dataclass(frozen=True)
class Responses:
    """A model's responses, (responses, rows). `picks[j, k]` is 1 if response k is exposure j."""

    names: Sequence[str]
    values: Array
    picks: Array

    def at(self, rows: slice, copy: WorkingData) -> Array:
        """Return the responses of one copy of some rows, with its shift of the exposures."""
        values = self.values[:, rows]
        return values if copy.shift is None else values + self.picks.T @ copy.shift


@dataclass(frozen=True)
class NormalModel:
    """A model of jointly normal responses, given regressors at most linear in the exposures."""

    name: str
    responses: Responses
    on: Regressors

    def fit(self, stack: Stack, view: View) -> tuple[Stack, Callable[[At, WorkingData], Residuals]]:
        """Add the blocks of the coefficients and covariance, and return what gives residuals."""
        means, covariances = len(stack), len(stack) + 1
        names, size = self.responses.names, len(self.responses.names)
        upper = tuple(np.transpose(pairs(size)))

        def residuals(at: At, copy: WorkingData, predictors: Array) -> tuple[Array, Array]:
            fitted = self.on.predictors(predictors, copy.levels)
            slopes = self.responses.picks[:, :, None]
            if self.on.has_slopes:
                slopes = slopes - rowwise.transpose(fitted[:, 1:])
            values = self.responses.values[:, at.rows] - fitted[:, 0]
            if copy.shift is not None:
                values = values + rowwise.apply(rowwise.transpose(slopes), copy.shift)
            return values, slopes

        def mean_equations(at: At, own: Array) -> Array:
            def of_copy(copy: WorkingData) -> Array:
                values, slopes = residuals(at, copy, own)
                psi = outer_rows(values, self.on.at(at.rows, copy.shift, copy.levels))
                if self.on.has_slopes:
                    shared = rowwise.product(rowwise.transpose(slopes), copy.cov)
                    terms = self.on.variants[copy.levels][1:, :, at.rows]
                    psi -= combine(shared, terms).reshape(psi.shape)
                return psi

            return summed(view(at), of_copy)

        def moments(at: At) -> tuple[Array, Array, Array | None]:
            """Return the residuals' weighted products, the error's part in them, and the weight."""
            copies, observed, error = view(at), [], []
            for copy in copies:
                values, slopes = residuals(at, copy, at.values[means])
                noise = rowwise.product(
                    rowwise.transpose(slopes), rowwise.product(copy.cov, slopes)
                )
                observed.append(weigh(values[:, None] * values, copy.weight))
                error.append(weigh(noise, copy.weight))
            return total(observed), total(error), total_weight(copies)

        def products(at: At) -> tuple[Array, Array | None]:
            observed, error, weight = moments(at)
            return (observed - error)[upper], weight

        def sizes(estimate: Array) -> Array:
            sd = np.sqrt(abs(estimate[upper[0] == upper[1]]))
            return sd[upper[0]] * sd[upper[1]]

        coefficients = self._coefficients(stack, view)
        scale = np.outer([spread(own) for own in self.responses.values], self.on.term_scale).ravel()
        stack = stack.add(self.on.block(self.name, names, coefficients, mean_equations, scale))
        observed, error, weight = moments(stack.at())
        per_row = 1.0 if weight is None else stack.mean(weight)
        self._check_variance_left(stack.mean(observed) / per_row, stack.mean(error) / per_row)
        labels = [entry_label(names[j], names[k]) for j, k in pairs(size)]
        stack = stack.add(ratio_of_sums(stack, self.name, labels, products, sizes))
        return stack, lambda at, copy: Residuals(
            *residuals(at, copy, at.values[means]), symmetric(at.values[covariances], size)
        )

    def _coefficients(self, stack: Stack, view: View) -> Array:
        """Return the corrected least-squares coefficients, refusing an error that is too large."""
        gram, moments = self._normal_equations(stack, view)
        if self.on.has_slopes or self.on.by_levels:
            naive = self._normal_equations(stack, with_error_scaled(view, 0))
            solve_normal_equations(*naive, self.name)
            if (fraction := largest_fraction(naive[0], naive[0] - gram)) <= 1:
                raise VarianceBoundError(
                    fraction, f"the {self.name} has collinear regressors without it"
                )
        return solve_normal_equations(gram, moments, self.name).T

    def _normal_equations(self, stack: Stack, view: View) -> tuple[Array, Array]:
        """Return the sums of x x' and of x y', each less the error's part in it."""
        rows, grams, moments = slice(None), [], []
        for copy in view(stack.at()):
            weights = multiply(stack.mass, copy.weight)
            design = self.on.at(rows, copy.shift, copy.levels)
            weighted = weigh(design, weights)
            grams.append(weighted @ design.T)
            moments.append(weighted @ self.responses.at(rows, copy).T)
            if self.on.has_slopes and copy.cov.any():
                slopes = self.on.variants[copy.levels][1:]
                shared = weigh(combine(copy.cov, slopes), weights)
                grams.append(-(shared @ slopes.swapaxes(1, 2)).sum(axis=0))
                moments.append(-shared.sum(axis=2).T @ self.responses.picks)
        return total(grams), total(moments)

    def _check_variance_left(self, observed: Array, error: Array) -> None:
        """Refuse residuals whose `observed` covariance is singular, or is less than the `error`."""
        names = ", ".join(self.responses.names)
        whole = self.responses.values.var(axis=1)
        units = np.sqrt(np.outer(whole, whole))
        if not whole.all() or np.linalg.eigvalsh(observed / units)[0] < 1e-14:
            raise InputError(f"The {self.name} determines {names} exactly: no variance is left.")
        if (fraction := largest_fraction(observed, error)) <= 1:
            raise VarianceBoundError(
                fraction, f"the {self.name} leaves {names} no variance once the error is taken off"
            )


def largest_fraction(observed: Array, error: Array) -> float:
    """Return the multiple of `error` at which `observed` less it stops being positive definite."""
    if not error.any():
        return np.inf
    size = np.sqrt(abs(observed.diagonal()) + abs(error.diagonal()))
    values, vectors = np.linalg.eigh(observed / size / size[:, None])
    if values[0] <= 1e-15:
        return 0.0
    whiten = vectors / np.sqrt(values) / size[:, None]
    largest = np.linalg.eigvalsh(whiten.T @ error @ whiten)[-1]
    return 1 / largest if largest > 0 else np.inf

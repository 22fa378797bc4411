"""Small auxiliary estimators, as blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from csme.algebra import Array, select
from csme.algebra.basis import orthonormal_basis
from csme.algebra.design_matrices import combine
from csme.algebra.optional import weigh
from csme.algebra.variants import Assignment, Variants
from csme.estimating.derivatives import Diagonal, Linearised
from csme.estimating.stack import Block, BlockEquations, Stack
from csme.estimating.values import At
from csme.exceptions import FitError


@dataclass(frozen=True)
class Regressors:
    """The design of an auxiliary regression, as (terms, columns, rows) in a working basis.

    Terms after the first are derivatives in variables that may be shifted, whose natural sizes
    are `variable_scale`. `by_levels` has the terms of each copy of a row, if they differ.
    """

    terms: Array
    names: Sequence[str]
    basis: Array
    variable_scale: Sequence[float] = ()
    by_levels: Variants[Array] | None = None

    @classmethod
    def of(
        cls, matrix: Array, names: Sequence[str], where: str, factor: Array | None = None
    ) -> Regressors:
        """Return the regressors of an exact (columns, rows) matrix, in an orthonormal basis."""
        basis = orthonormal_basis(matrix, names, where, factor)
        return cls((basis.T @ matrix)[None], names, basis)

    @classmethod
    def intercept(cls, rows: int) -> Regressors:
        return cls(np.ones((1, 1, rows)), ["Intercept"], np.eye(1))

    def beside(self, columns: Array) -> Regressors:
        """Return these with more exact columns, which must be new and of about unit size."""

        def wider(terms: Array) -> Array:
            more = np.zeros((len(terms), *columns.shape))
            more[0] = columns
            return np.concatenate([terms, more], axis=1)

        names = [*self.names, *(f"column {k}" for k in range(len(columns)))]
        basis, by_levels = linalg.block_diag(self.basis, np.eye(len(columns))), self.by_levels
        return Regressors(
            wider(self.terms), names, basis, self.variable_scale, by_levels and by_levels.map(wider)
        )

    @cached_property
    def variants(self) -> Variants[Array]:
        return self.by_levels or Variants([self.terms])

    @property
    def has_slopes(self) -> bool:
        """Whether a shift of the exposures moves any column."""
        return len(self.terms) > 1

    @property
    def term_scale(self) -> Array:
        """The natural size of each of a response's linear predictors, relative to the first's."""
        sizes = np.array([1.0, *self.variable_scale][: len(self.terms)])
        return np.tile(1 / sizes, len(self.variants))

    def at(self, rows: slice | Array, shift: Array | None, levels: Assignment = ()) -> Array:
        """Return the design of some rows at these levels, with the exposures moved by `shift`."""
        terms = self.variants[levels]
        if shift is None or not self.has_slopes:
            return select(terms[0], rows)
        return select(terms[0], rows) + combine(shift, select(terms[1:], rows))

    def predictors(self, values: Array, levels: Assignment = ()) -> Array:
        """Return each term's predictor, (responses, terms, rows), from a block's values."""
        every = values.reshape(-1, len(self.variants), len(self.terms), values.shape[-1])
        return every[:, self.variants.position(levels)]

    def predict(self, values: Array, shift: Array | None, levels: Assignment = ()) -> Array:
        """Return the linear predictors at a shift, (responses, rows), from a block's values."""
        index = self.predictors(values, levels)
        if shift is None or not self.has_slopes:
            return index[:, 0]
        return index[:, 0] + (index[:, 1:] * shift).sum(axis=1)

    def block(
        self,
        name: str,
        responses: Sequence[str],
        coefficients: Array,
        equations: BlockEquations,
        scale: Array,
    ) -> Block:
        """Return the block of a regression with these `coefficients`, (responses, columns)."""
        labels = [f"{response} ~ {column}" for response in responses for column in self.names]
        basis = self.basis if len(responses) == 1 else np.kron(np.eye(len(responses)), self.basis)
        design = self.terms if self.by_levels is None else np.concatenate(self.by_levels.values)
        return Block(name, labels, coefficients.ravel(), equations, scale, design, basis)


def outer_rows(residuals: Array, design: Array) -> Array:
    """Return each response's residual times each column, as (responses * columns, rows)."""
    return (residuals[:, None] * design).reshape(-1, design.shape[-1])


def solve_normal_equations(gram: Array, moments: Array, name: str) -> Array:
    """Return inv(gram) moments, or refuse the model of this `name` if its columns are collinear."""
    values = np.linalg.eigvalsh(gram)
    if not values[0] > 1e-11 * values[-1]:
        raise FitError(
            f"The rows that count do not determine the {name}: its columns are collinear there. "
            "Drop a term or merge levels."
        )
    return np.linalg.solve(gram, moments)


def least_squares(
    stack: Stack,
    name: str,
    label: str,
    response: Array,
    on: Regressors,
    weights: Array,
    shift: Callable[[At], Array | None] = lambda at: None,
) -> Block:
    """Return the block of the regression of `response`, which may be NaN where it has no weight."""
    response = np.nan_to_num(response)
    design = on.at(slice(None), shift(stack.at()))
    weighted = weigh(design * weights, stack.mass)
    coefficients = solve_normal_equations(weighted @ design.T, weighted @ response, name)

    def equations(at: At, own: Array) -> Array:
        moved = shift(at)
        residual = response[at.rows] - on.predict(own, moved)[0]
        return weights[at.rows] * residual * on.at(at.rows, moved)

    scale = spread(response[weights > 0]) * on.term_scale
    return on.block(name, [label], coefficients, equations, scale)


def ratio_of_sums(
    stack: Stack,
    name: str,
    labels: Sequence[str],
    terms: Callable[[At], tuple[Array, Array | None]],
    scale: Callable[[Array], Array],
) -> Block:
    """Return the block of ratios t with the equations numerator - t denominator.

    `terms` gives both by row, with None for a denominator of 1. `scale` gives the ratios' natural
    sizes from their estimates.
    """
    numerator, denominator = terms(stack.at())
    below = 1.0 if denominator is None else stack.mean(denominator)
    if np.any(below == 0):
        raise FitError(f"No row that counts says anything of the {name}.")
    estimate = stack.mean(numerator) / below

    def linearise(at: At, own: Array) -> Linearised:
        numerator, denominator = terms(at)
        slopes = Diagonal(weigh(np.ones((len(estimate), 1)), denominator))
        return Linearised(numerator - weigh(own, denominator), [slopes])

    def equations(at: At, own: Array) -> Array:
        return linearise(at, own).psi

    sizes = scale(estimate)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return Block(name, labels, estimate, equations, sizes, linearise=linearise)


def spread(values: Array) -> float:
    """Return a natural size for changes in `values`, which is never zero or mere rounding."""
    size, sd = float(abs(values.mean())), float(values.std())
    return sd if sd > 1e-13 * size else size or 1.0

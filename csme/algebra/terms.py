"""The terms x_0, x_1, ... of a polynomial design, without the zeros that most of them are.

The first is the design as measured. Each other one moves only the few columns that have its
monomial, so it is held as a few `features` of the rows, times fixed `loadings`. A sum over terms
then costs little more than the first alone, however many variables are mismeasured.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, rowwise, select
from csme.algebra.basis import triangular_factor, unit_columns


class Loadings:
    """The fixed `matrix` (columns, features) that turns features into the columns of terms.

    `owners` has the term to which each feature belongs, in rising order, among so many `terms`.
    """

    def __init__(self, matrix: Array, owners: Array, terms: int) -> None:
        self.matrix, self.owners, self.terms = matrix, owners, terms

    def times(self, features: Array) -> Array:
        return self.matrix * features if len(self.owners) == 1 else self.matrix @ features

    @cached_property
    def picks(self) -> slice | Array:
        """The index that takes, from values by term, that of each feature; a slice if possible."""
        one_each = np.array_equal(self.owners, np.arange(1, self.terms))
        return slice(1, None) if one_each or self.terms == 2 else self.owners

    @cached_property
    def membership(self) -> Array:
        """The indicators of each feature's term, (terms after the first, features)."""
        return 1.0 * (np.arange(1, self.terms)[:, None] == self.owners)

    @cached_property
    def spans(self) -> list[slice]:
        """The positions of the features of each term after the first."""
        ends = np.searchsorted(self.owners, np.arange(self.terms), side="right").tolist()
        return list(map(slice, ends, ends[1:]))


class Terms(NamedTuple):
    """A design's terms: the `first`, (columns, rows), and the others as `features` by row."""

    first: Array
    features: Array
    loadings: Loadings

    @classmethod
    def single(cls, design: Array) -> Terms:
        """Return the terms of a design that no error moves."""
        return cls(design, design[:0], Loadings(design[:, :0], np.empty(0, dtype=int), 1))

    @classmethod
    def of(cls, first: Array, others: Sequence[tuple[Array, Array]]) -> Terms:
        """Return the terms, given each of the `others` as its loadings and its features."""
        if not others:
            return cls.single(first)
        matrices, features = zip(*others, strict=True)
        owners = np.repeat(np.arange(1, len(others) + 1), [len(own) for own in features])
        return cls(
            first, np.vstack(features), Loadings(np.hstack(matrices), owners, len(others) + 1)
        )

    @property
    def size(self) -> int:
        """The number of terms."""
        return self.loadings.terms

    @property
    def others(self) -> list[tuple[Array, Array]]:
        """The terms after the first, each as its loadings and its features."""
        return [(self.loadings.matrix[:, own], self.features[own]) for own in self.loadings.spans]

    def take(self, rows: slice | Array) -> Terms:
        return Terms(select(self.first, rows), select(self.features, rows), self.loadings)

    def with_first(self, first: Array) -> Terms:
        return Terms(first, self.features, self.loadings)

    def widened(self, copies: int, further: int) -> Terms:
        """Return these terms for each of several sets of coefficients in turn.

        Each of some `further` parameters follows with a term that is 1 in a column of its own.
        """
        columns, rows = self.first.shape
        identity, others = np.eye(copies * columns + further), []
        for start in range(0, copies * columns, columns):
            place = identity[:, start : start + columns]
            others += [(place, self.first)] if start else []
            others += [(place @ matrix, features) for matrix, features in self.others]
        others += [(own[:, None], np.ones((1, rows))) for own in identity[copies * columns :]]
        return Terms.of(np.pad(self.first, [(0, len(identity) - columns), (0, 0)]), others)

    def dense(self) -> Array:
        """Return all terms with their zeros, as (terms, columns, rows)."""
        if self.size == 1:
            return self.first[None]
        return np.array([self.first, *(matrix @ features for matrix, features in self.others)])

    def predictors(self, params: Array) -> Array:
        """Return each term times the coefficients, as (terms, rows)."""
        eta = np.empty((self.size, self.first.shape[1]))
        np.matmul(params, self.first, out=eta[0])
        if self.size > 1:
            loadings = self.loadings
            np.dot(loadings.membership * (params @ loadings.matrix), self.features, out=eta[1:])
        return eta

    def combine(self, coefficients: Array) -> Array:
        """Return each row's sum over k of coefficients[..., k, :] times term k."""
        combined = coefficients[..., :1, :] * self.first
        if self.size > 1:
            combined += self.of_features(coefficients[..., self.loadings.picks, :])
        return combined

    def of_features(self, factors: Array) -> Array:
        """Return each row's sum over the features of factor times feature times loadings."""
        return self.loadings.times(factors * self.features)

    def total(self, coefficients: Array) -> Array:
        """Return the sum over rows and k of coefficients[k] x_k."""
        summed = self.first @ coefficients[0]
        if self.size > 1:
            products = (coefficients[1:] @ self.features.T) * self.loadings.membership
            summed += self.loadings.matrix @ products.sum(axis=0)
        return summed

    def cross_products(self, weights: Array) -> Array:
        """Return the sum over rows, k and l of weights[k, l] x_k x_l'."""
        first, features, loadings = self
        if self.size == 1:
            return (first * weights[0, 0]) @ first.T
        matrix, picks, columns = loadings.matrix, loadings.picks, len(first)
        # All that meets the first term, so that one product reads it.
        middle = columns + len(features)
        partners = np.empty_like(first, shape=(middle + len(features), first.shape[1]))
        np.multiply(first, weights[0, 0], out=partners[:columns])
        np.multiply(features, weights[0, picks], out=partners[columns:middle])
        np.multiply(features, weights[picks, 0], out=partners[middle:])
        products, among = partners @ first.T, np.empty((len(features), len(features)))
        for term, own in enumerate(loadings.spans, 1):
            among[own] = features[own] @ (weights[term, picks] * features).T
        right, left = products[columns:middle], products[middle:]
        return products[:columns] + (right.T + matrix @ among) @ matrix.T + matrix @ left

    def traces(self, weights: Array, matrix: Array) -> Array:
        """Return each row's trace of `matrix` times its sum of weights[k, l] x_k x_l'."""
        first, features, loadings = self
        moved = matrix @ first
        traces = weights[0, 0] * rowwise.dot(first, moved)
        through, picks = matrix @ loadings.matrix, loadings.picks
        partners = weights[0, picks] * (loadings.matrix.T @ moved)
        partners += weights[picks, 0] * (through.T @ first)
        among = loadings.matrix.T @ through
        for term, own in enumerate(loadings.spans, 1):
            partners += weights[term, picks] * np.dot(among[:, own], features[own])
        return traces + rowwise.dot(features, partners)


def orthogonal(loadings: Array, features: Array) -> tuple[Array, Array]:
    """Return loadings and features with the same product, but with orthogonal features.

    Otherwise the cross-products of the powers of a variable far from zero would lose every digit.
    """
    if len(features) < 2:
        return loadings, features
    factor, size = unit_columns(triangular_factor(features))
    rotation = np.linalg.svd(factor)[2]
    return (loadings * size) @ rotation.T, (rotation / size) @ features

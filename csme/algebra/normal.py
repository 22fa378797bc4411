"""Expectations over the imaginary error u = iZ, where Z ~ N(0, S).

For an entire function f, E f(W + u) is unbiased for f(A) when W = A + N(0, S). Formally u is
normal with covariance -S, so the usual Gaussian identities hold with the sign of S turned.
"""

from __future__ import annotations

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from csme.algebra import Array, rowwise
from csme.algebra.polynomials import Monomial, lower


class Tilt(NamedTuple):
    """The normal error that remains once an exponential is absorbed by completing the square.

    E[exp(g u - u Q u / 2) h(u)] = exp(log_factor) E h(shift + u'), where u' has the error `cov`.
    """

    log_factor: Array
    shift: Array
    cov: Array


def tilt(cov: Array, gradient: Array, curvature: Array | None = None) -> Tilt:
    """Complete the square for g = `gradient` and Q = `curvature`; NaN where the mean diverges."""
    log_factor: Array | float = 0.0
    if curvature is not None:
        cov, log_factor = (_tilted_cov if len(cov) > 2 else _tilted_small_cov)(cov, curvature)
    shift = -rowwise.apply(cov, gradient)
    return Tilt(log_factor + rowwise.dot(gradient, shift) / 2, shift, cov)


def _tilted_cov(cov: Array, curvature: Array) -> tuple[Array, Array]:
    """Return inv(I - S Q) S and -log det(I - S Q) / 2, for S = `cov` and Q = `curvature`.

    Working through a root of S keeps the variables' units apart. The log is NaN unless all
    eigenvalues of I - S Q are positive.
    """
    root = rowwise.square_root(cov)
    inner = rowwise.product(rowwise.product(rowwise.transpose(root), curvature), root)
    remainder = rowwise.identity(len(cov)) - inner
    values = rowwise.eigenvalues(remainder)
    tilted = rowwise.product(
        rowwise.product(root, rowwise.inverse(remainder)), rowwise.transpose(root)
    )
    return tilted, -np.log(np.where(values > 0, values, np.nan)).sum(axis=0) / 2


def _tilted_small_cov(cov: Array, curvature: Array) -> tuple[Array, Array]:
    """Return what `_tilted_cov` does, in closed form for one variable or two."""
    pull = rowwise.product(cov, curvature)
    if len(cov) == 1:
        trace = determinant = 1 - pull[0, 0]
        adjusted = cov
    else:
        (a, b), (c, d) = pull
        trace, determinant = 2 - a - d, (1 - a) * (1 - d) - b * c
        adjusted = (trace - 1) * cov + rowwise.product(pull, cov)
    logs = np.log(np.where(np.minimum(trace, determinant) > 0, determinant, np.nan))
    return adjusted / determinant, -logs / 2


class Moments(dict[Monomial, Array | float]):
    """The moments E (shift + u)^monomial: Hermite polynomials, computed when first asked for."""

    def __init__(self, cov: Array, shift: Array | None = None) -> None:
        super().__init__({(0,) * len(cov): 1.0})
        self.cov, self.shift = cov, shift

    def __missing__(self, monomial: Monomial) -> Array | float:
        # Stein's identity, on the first variable that occurs.
        first = next(j for j, power in enumerate(monomial) if power)
        rest = lower(monomial, first)
        moment = 0.0 if self.shift is None else self.shift[first] * self[rest]
        for j, power in enumerate(rest):
            if power:
                moment = moment - power * self.cov[first, j] * self[lower(rest, j)]
        self[monomial] = moment
        return moment


def gauss_hermite(points: int, dimensions: int) -> tuple[Array, Array]:
    """Return nodes (nodes, dimensions) and weights for the mean over a standard normal vector."""
    nodes, weights = hermegauss(points)
    return _tensor_rule(nodes, weights / weights.sum(), dimensions)


@cache
def normal_nodes(points: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss and Hermite's rule for one standard normal variable."""
    nodes, weights = gauss_hermite(points, 1)
    return nodes[:, 0], weights


def even_grid(points: int, dimensions: int) -> tuple[Array, Array]:
    """Return evenly spaced nodes and weights for the normal mean of a function that has jumps."""
    nodes = np.linspace(-5, 5, points)
    weights = np.exp(-(nodes**2) / 2)
    return _tensor_rule(nodes, weights / weights.sum(), dimensions)


def deconvolution_rule(order: int, dimensions: int) -> tuple[Array, Array]:
    """Return real nodes and signed weights with the moments of iZ up to degree 2 `order` + 1.

    It undoes standard normal error in a smooth function that cannot take complex arguments.
    """
    if order == 1:  # no mixed moment is needed yet, so the axes suffice
        axes = np.vstack([np.zeros(dimensions), np.eye(dimensions), -np.eye(dimensions)])
        return axes, np.array([1.0 + dimensions, *[-0.5] * 2 * dimensions])
    nodes = np.arange(-order, order + 1) / np.sqrt(max(order, 1))
    moments = Moments(np.ones((1, 1, 1)))
    wanted = [np.ravel(moments[(degree,)])[0] for degree in range(len(nodes))]
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, wanted)
    return _tensor_rule(nodes, weights, dimensions)


def smooth_order(variables: int) -> int:
    """Return the order of `deconvolution_rule` for a smooth function of so many variables."""
    return {1: 4, 2: 3, 3: 2}.get(variables, 1)


def _tensor_rule(nodes: Array, weights: Array, dimensions: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a one-dimensional rule's product over several dimensions."""
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)), dtype=int)
    return nodes[picks], weights[picks].prod(axis=1)


def pairs(size: int) -> list[tuple[int, int]]:
    """Return the positions (j, k), j <= k, of the distinct entries of a symmetric matrix."""
    return list(itertools.combinations_with_replacement(range(size), 2))


def symmetric(entries: Array, size: int) -> Array:
    """Return the matrices (size, size, rows) that have these entries, in the order of `pairs`."""
    return entries.take(_places(size), axis=0)


@cache
def _places(size: int) -> Array:
    """Return, for each entry of a symmetric matrix, its position in `pairs`."""
    places = np.empty((size, size), dtype=np.intp)
    for place, (j, k) in enumerate(pairs(size)):
        places[j, k] = places[k, j] = place
    return places

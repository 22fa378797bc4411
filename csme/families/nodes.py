"""The corrected score as a weighted sum over imaginary errors: quadrature and Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csme import limits
from csme.algebra import Array, row_chunks, rowwise, take
from csme.algebra.normal import gauss_hermite
from csme.algebra.optional import add_offset, weigh
from csme.estimating.derivatives import Linearised
from csme.estimating.parallel import stream
from csme.exceptions import UnsupportedError
from csme.families import residuals
from csme.families.residuals import Residual
from csme.families.score import Sample, Score


class Draws(NamedTuple):
    """The `number` of errors to simulate for each row, and their `seed`."""

    number: int
    seed: int


@dataclass(frozen=True)
class NodeScore(Score):
    """The corrected score as the weighted mean of Re[r x] at W + i sqrt(S) z, over points z.

    The `points` are standard normal, (nodes, variables, rows), and the `weights` sum to one.
    """

    residual: Residual
    points: Array
    weights: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", 4 * len(self.weights))

    def linearise(self, sample: Sample, params: Array) -> Linearised:
        design = self.design(sample)
        r, h = self.residual(sample, add_offset(params @ design, sample.offset))
        weights = weigh(self.weights[:, None], sample.weights)
        left = (weights * h)[:, None] * design
        # Re(a b') = Re(a) Re(b)' - Im(a) Im(b)'
        return Linearised.of(
            np.einsum("kn,kpn->pn", weights * r, design).real,
            np.concatenate([left.real, -left.imag]),
            np.concatenate([design.real, design.imag]),
        )

    def design(self, sample: Sample) -> Array:
        """Return the complex design at each node, (nodes, columns, rows)."""
        root = rowwise.square_root(sample.cov)
        errors = np.einsum("ij...,kj...->ki...", root, take(self.points, sample.rows))
        return sample.design.at(1j * errors)

    def equations(self, sample: Sample, params: Array) -> Array:
        return self.linearise(sample, params).psi

    def totals(self, sample: Sample, params: Array) -> tuple[Array, Array]:
        piece = self.linearise(sample, params)
        return piece.psi.sum(axis=1), piece.jacobian()


def monte_carlo(residual: Residual, sample: Sample, draws: int, seed: int) -> NodeScore:
    """Return the score that averages over so many simulated errors for each row."""
    shape = (draws, len(sample.cov), len(sample.y))
    if np.prod(shape, dtype=float) > limits.ARRAY_CELLS:
        raise UnsupportedError(
            f"draws={draws} needs more than the limit of {limits.ARRAY_CELLS:,} numbers on these "
            "rows. Use fewer, or leave draws= out for the exact score."
        )
    return NodeScore(residual, stream(seed).standard_normal(shape), np.full(draws, 1 / draws))


def gauss_hermite_score(residual: Residual, points: int, variables: int) -> NodeScore:
    """Return the score on a Gauss-Hermite rule with an even number of `points` per variable.

    Opposite nodes give conjugate values, so half of them suffice.
    """
    nodes, weights = gauss_hermite(points, variables)
    half = nodes[:, 0] > 0
    return NodeScore(residual, nodes[half, :, None], 2 * weights[half])


def quadrature(sample: Sample, highest: str) -> NodeScore:
    """Return the least-squares score on the smallest rule whose Jacobian a larger one confirms."""
    variables, previous = len(sample.cov), None
    for points in (4, 6, 8, 12, 16, 24, 32, 48, 64):
        if points**variables > limits.QUADRATURE_NODES:
            break
        score = gauss_hermite_score(residuals.linear, points, variables)
        with np.errstate(all="ignore"):
            products = _cross_products(score, sample)
            if previous and abs(products - previous[1]).max() < 1e-10 * abs(products).max():
                return previous[0]
        previous = score, products
    raise UnsupportedError(
        f"The correction of {highest} does not settle within the limit of "
        f"{limits.QUADRATURE_NODES:,} quadrature nodes: the term varies too fast for this error, "
        "or there are too many mismeasured variables."
    )


def _cross_products(score: NodeScore, sample: Sample) -> Array:
    """Return the sum over rows of the corrected x x', by the rule of a least-squares `score`."""
    columns = len(sample.design.take(slice(0, 1)).at())
    total = np.zeros((columns, columns))
    for rows in row_chunks(len(sample.y), score.nodes * columns):
        chunk = Sample(rows, sample.y[rows], sample.design.take(rows), take(sample.cov, rows))
        total += score.totals(chunk, np.zeros(columns))[1]
    return total

"""Moments of every two columns on the rows that have both, from a few matrix products."""

from __future__ import annotations

import itertools
from functools import cached_property
from math import comb

import numpy as np

from csme.algebra import Array, row_chunks
from csme.algebra.optional import part, total, weigh


class Pairwise:
    """The weighted moments of each pair of columns, over the rows that have both.

    `values` are (columns, rows), with NaN for gaps. Each result is (first column, second column).
    """

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        self._values, self._weights = values, weights
        # Taking these off first keeps the digits of values that lie far from zero.
        self._centres = np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)
        self._known_sums: dict[tuple[int, int], Array] = {}

    @property
    def mass(self) -> Array:
        """The sum of the weights of the rows that have both columns."""
        return self._sums(0, 0)

    @property
    def mean_change(self) -> Array:
        """The mean of the second column less that of the first, on the rows that have both."""
        return self._means.T - self._means + (self._centres - self._centres[:, None])

    def moment(self, first: int, second: int, about: Pairwise | None = None) -> Array:
        """Return the sum of the two columns' deviations to these powers, multiplied together.

        The deviations are from the pair's own means, or from those that it has in `about`.
        """
        means = (about or self)._means
        return total(
            comb(first, a) * comb(second, b) * self._sums(a, b)
            * (-means) ** (first - a) * (-means.T) ** (second - b)
            for a, b in itertools.product(range(first + 1), range(second + 1))
        )  # fmt: skip

    def squares(self, sign: int, about: Pairwise | None = None) -> Array:
        """Return the sum of squares of the second's deviation plus `sign` times the first's."""
        own = self.moment(2, 0, about)
        return own + own.T + 2 * sign * self.moment(1, 1, about)

    @cached_property
    def _means(self) -> Array:
        """The mean of the first column less its centre, on the rows that have the second too."""
        return self._sums(1, 0) / np.where(self.mass > 0, self.mass, 1)

    def _sums(self, first: int, second: int) -> Array:
        """Return the weighted sum of u^first v^second, for each pair of centred columns u and v."""
        if first < second:
            return self._sums(second, first).T
        if (first, second) not in self._known_sums:
            self._known_sums[first, second] = total(
                weigh(self._power(first, rows), part(self._weights, rows))
                @ self._power(second, rows).T
                for rows in row_chunks(self._values.shape[1], len(self._values))
            )
        return self._known_sums[first, second]

    def _power(self, exponent: int, rows: slice) -> Array:
        """Return a power of the centred values on some rows, with zero in the gaps."""
        values = self._values[:, rows] - self._centres[:, None]
        power = np.ones_like(values)
        for _ in range(exponent):  # several times quicker than a power
            power *= values
        return np.where(np.isnan(values), 0, power)

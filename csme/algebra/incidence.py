"""Sums over the rows that belong to each of many places, such as the times of events."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from csme.algebra import Array, row_chunks
from csme.algebra.terms import Terms


class Incidence:
    """A sparse `matrix` of (places, rows), which has each row's factor in each place's sum."""

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        self._matrix = matrix

    @property
    def places(self) -> int:
        return int(self._matrix.shape[0])

    def sums(self, values: Array) -> Array:
        """Return the sums of (quantities, rows) at each place, as (quantities, places)."""
        sums = np.empty((len(values), self.places))
        for own, quantity in zip(sums, values, strict=True):
            own[:] = self._matrix @ quantity
        return sums

    def add_combined(self, sums: Array, terms: Terms, coefficients: Array) -> None:
        """Add to `sums` each place's sum of `terms.combine(coefficients)`, without forming that.

        It is quick if each row of the data lies together in the memory of the first term.
        """
        by_row, by_place = np.ascontiguousarray(terms.first.T), self._by_place
        features = coefficients[terms.loadings.picks] * terms.features
        of_features = self.sums(features) if features.any() else None
        # A chunk's product, the rows that go into it and its part of the sums share the cache.
        for places in row_chunks(self.places, 4 * len(sums)):
            starts = by_place.indptr[places.start : places.stop + 1]
            rows, factors = (a[starts[0] : starts[-1]] for a in (by_place.indices, by_place.data))
            weighted = sparse.csr_matrix(
                (factors * coefficients[0].take(rows), rows, starts - starts[0]),
                (len(starts) - 1, len(by_row)),
            )
            sums[:, places] += (weighted @ by_row).T
            if of_features is not None:
                sums[:, places] += terms.loadings.times(of_features[:, places])

    @cached_property
    def _by_place(self) -> sparse.csr_matrix:
        return self._matrix.tocsr()

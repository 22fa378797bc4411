"""A covariance by the eigenvectors of its correlations, of which a smooth curve needs only few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.estimating.averages import Averages
from csme.estimating.parallel import stream

_FIRST_PROBES = 64
# An eigenvalue below this share of the largest is little more than rounding.
_NEGLIGIBLE = 1e-12


class Spectrum(NamedTuple):
    """Standard errors, and the correlations' rising eigen-`values` with their `vectors`.

    A pickled dose-response may hold one, so the class keeps its module and its fields.
    """

    se: Array
    values: Array
    vectors: Array

    @classmethod
    def of_matrix(cls, cov: Array) -> Spectrum:
        se = _standard_errors(np.diag(cov))
        return cls(se, *np.linalg.eigh(cov / np.outer(se, se)))

    @classmethod
    def of_many(cls, means: Averages) -> Spectrum:
        """Return the spectrum of many means, without forming their covariance matrix.

        Its products with enough random vectors span its range.
        """
        se, random, probes = _standard_errors(means.variance), stream(0), _FIRST_PROBES

        def correlations_times(columns: Array) -> Array:
            return means.cov_against(lambda each: (columns.T / se) @ each) / se[:, None]

        while True:
            trials = random.standard_normal((len(se), min(probes, len(se))))
            basis = np.linalg.qr(correlations_times(trials))[0]
            values, vectors = np.linalg.eigh(basis.T @ correlations_times(basis))
            kept = abs(values) >= _NEGLIGIBLE * abs(values).max()
            if kept.mean() <= 0.75 or not values.any() or probes >= len(se):
                return cls(se, values[kept], basis @ vectors[:, kept])
            probes *= 4

    @property
    def cov(self) -> Array:
        scaled = self.vectors * self.se[:, None]
        return (scaled * self.values) @ scaled.T

    @property
    def loadings(self) -> Array:
        """The matrix that turns independent normal variables into the standardised quantities."""
        return (self.vectors * np.sqrt(abs(self.values)))[:, self.values > 1e-8 * self.values[-1]]


def _standard_errors(variances: Array) -> Array:
    """Return the roots of the variances, with 1 where there is none, so that they can divide."""
    return np.sqrt(np.where(variances > 0, variances, 1))

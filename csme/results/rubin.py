"""Rubin's rules, on arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array


class Combined(NamedTuple):
    """The mean `estimate` over m imputations, and its total covariance T = W + (1 + 1/m) B.

    W is the mean of the covariances, and B the covariance of the estimates (Rubin 1987). The
    fraction of `missing` information is g = (1 + 1/m) B / T. With v degrees of freedom in complete
    data, Barnard and Rubin's (1999) are given by

        1 / freedom = g^2 / (m - 1) + (v + 3) / ((v + 1) v (1 - g)).
    """

    estimate: Array
    cov: Array
    missing: Array
    freedom: Array

    @property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.cov))


def combine(estimates: Array, within: Array, freedom: float) -> Combined:
    """Combine (imputations, quantities) estimates, whose mean covariance is `within`."""
    count = len(estimates)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates, rowvar=False))
    total = np.diag(within + between)
    missing = np.diag(between) / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        of_data = (1 + 2 / (freedom + 1)) / (freedom * (1 - missing)) if freedom < np.inf else 0
        pooled_freedom = 1 / (missing**2 / (count - 1) + of_data)
    return Combined(estimates.mean(axis=0), within + between, missing, pooled_freedom)

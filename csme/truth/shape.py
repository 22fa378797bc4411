"""The shape of the truth: a mixture of normals with mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csme.algebra import Array

MOST_COMPONENTS = 4

# The penalty is a weak prior: each component has one row more, and a log-normal sd.
_USUAL_SD, _SD_OF_LOG_SD = 0.7, 0.6
# A component splits into two with these shares of it, distances apart and ratios of their sds.
_SPLITS = [(0.5, 2.0, 1.0), (0.3, 1.5, 1.5), (0.3, -1.5, 1.5), (0.05, 3.0, 2.0), (0.05, -3.0, 2.0)]
_SPLITS += [(0.2, 0.0, 2.0)]


class Components(NamedTuple):
    """The log share, mean and sd of each normal, as (components, 1).

    Its parameters are the same three for each normal but the first, relative to the first.
    """

    log_shares: Array
    means: Array
    sds: Array

    @classmethod
    def of(cls, parameters: Array) -> Components:
        """Return the mixture for each column of parameters, which may be complex."""
        relative = parameters.reshape(3, -1, parameters.shape[-1])
        first = np.zeros((3, 1, parameters.shape[-1]))
        log_odds, means, log_sds = np.concatenate([first, relative], axis=1)
        log_shares = log_odds - np.log(np.exp(log_odds).sum(axis=0))
        shares, sds = np.exp(log_shares), np.exp(log_sds)
        means = means - (shares * means).sum(axis=0)
        sd = np.sqrt((shares * (means**2 + sds**2)).sum(axis=0))
        return cls(log_shares, means / sd, sds / sd)

    @property
    def parameters(self) -> Array:
        log_shares, means, sds = (own[:, 0] for own in self)
        relative = log_shares - log_shares[0], (means - means[0]) / sds[0], np.log(sds / sds[0])
        return np.concatenate([own[1:] for own in relative])

    @property
    def cumulants(self) -> tuple[float, float]:
        """The skewness and the excess kurtosis."""
        shares, means, variances = np.exp(self.log_shares), self.means, self.sds**2
        third = shares * means * (means**2 + 3 * variances)
        fourth = shares * (means**4 + 6 * means**2 * variances + 3 * variances**2)
        return float(third.sum()), float(fourth.sum() - 3)

    @property
    def penalty(self) -> tuple[float, Components]:
        """The penalty that keeps shares and variances from zero, and its slope in each."""
        excess = np.log(self.sds / _USUAL_SD) / _SD_OF_LOG_SD
        slopes = Components(1 + 0 * excess, 0 * excess, -excess / (_SD_OF_LOG_SD * self.sds))
        return float(np.sum(self.log_shares - excess**2 / 2)), slopes

    def splits(self) -> Iterator[Components]:
        """Yield mixtures of one more normal, in which two have the mean and variance of one."""
        for share, distance, ratio in _SPLITS:
            pair = Components.of(
                np.array([[np.log(share / (1 - share))], [distance], [np.log(ratio)]])
            )
            for k, (log_share, mean, sd) in enumerate(zip(*self, strict=True)):
                halves = log_share + pair.log_shares, mean + sd * pair.means, sd * pair.sds
                others = (np.delete(own, k, axis=0) for own in self)
                yield Components(*map(np.vstack, zip(halves, others, strict=True)))


def in_parameters(parameters: Array, slopes: Components) -> Array:
    """Return slopes in a mixture's parameters, from those in its log shares, means and sds."""
    steps = Components.of(parameters + 1e-20j * np.eye(len(parameters)))
    return np.vstack(steps).imag.T @ np.vstack(slopes) * 1e20


def prior(parameters: Array) -> tuple[float, Array]:
    """Return the penalty of a mixture, and its slope in the parameters."""
    penalty, slopes = Components.of(parameters).penalty
    return penalty, in_parameters(parameters, slopes)


def components_in(parameters: Array) -> int:
    """Return the number of normals in a mixture that has these parameters."""
    return 1 + len(parameters) // 3


def labels(components: int) -> list[str]:
    """Return the names of the parameters of a mixture of so many normals."""
    kinds = ("log odds", "distance", "log sd ratio")
    return [f"{kind}[{k}]" for kind in kinds for k in range(2, components + 1)]

"""The chance that a row's non-detects all lie below their limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array

# Where the pieces of a quadrature end: in sds of the truth given one non-detect, whose tail is
# long below, and in sds of the error about the lowest limit, where the integrand may drop sharply.
_ENDS_IN_TRUTH = np.array([-10.0, -4.0, -1.3, 1.5, 5.5])
_ENDS_IN_ERROR = np.array([-3.5, -0.5, 2.5])
_NODES, _WEIGHTS = special.roots_legendre(6)


class Censored(NamedTuple):
    """The `log` of that chance, (components, rows), and its slopes.

    They are in the variance of the truth, in that of the error, and in each occasion's gap.
    """

    log: Array
    of_variance: Array
    of_error_variance: Array
    of_gaps: Array


def chance_below(gaps: Array, below: Array, variance: Array, error_variance: Array) -> Censored:
    """Return the chance that d + u_j < gap_j on each occasion j that is `below` its limit.

    d and the u_j are independent and normal, with mean zero and these variances. The `gaps` are
    (occasions, components, rows).
    """
    found = Censored(*(np.zeros(own.shape) for own in (variance, variance, variance, gaps)))
    counts = below.sum(axis=0)
    for chance, rows in ((_of_one, counts == 1), (_of_several, counts > 1)):
        if rows.any():
            own = chance(gaps[..., rows], below[:, rows], variance[:, rows], error_variance[rows])
            for whole, values in zip(found, own, strict=True):
                whole[..., rows] = values
    return found


def _hazard(z: Array, log_chance: Array) -> Array:
    """Return phi(z) / Phi(z), the slope of log Phi."""
    return np.exp(-(z**2) / 2 - log_chance) / np.sqrt(2 * np.pi)


def _of_one(gaps: Array, below: Array, variance: Array, error_variance: Array) -> Censored:
    """Return the chance of a single non-detect, which is Phi(gap / sd of d + u)."""
    sd = np.sqrt(variance + error_variance)
    z = (gaps * below[:, None]).sum(axis=0) / sd
    log = special.log_ndtr(z)
    of_gap = _hazard(z, log) / sd
    of_variance = -of_gap * z / (2 * sd)
    return Censored(log, of_variance, of_variance, of_gap * below[:, None])


def _of_several(gaps: Array, below: Array, variance: Array, error_variance: Array) -> Censored:
    """Return the chance of several non-detects, the mean over d of a product of Phi."""
    nodes, log_weights, log_chances = nodes_given(gaps, below, variance, error_variance)
    log = special.logsumexp(log_weights, axis=0)
    weights, sd = np.exp(log_weights - log), np.sqrt(error_variance)
    of_gaps, of_error = np.zeros(gaps.shape), np.zeros(log.shape)
    for gap, is_below, log_chance, slope in zip(gaps, below, log_chances, of_gaps, strict=True):
        z = (gap - nodes) / sd
        hazards = np.where(is_below, weights * _hazard(z, log_chance), 0)
        slope[:] = hazards.sum(axis=0) / sd
        of_error -= (hazards * z).sum(axis=0) / (2 * error_variance)
    # The chance is the same in any units, which gives the last slope from the others.
    of_variance = -((of_gaps * gaps).sum(axis=0) / 2 + error_variance * of_error) / variance
    return Censored(log, of_variance, of_error, of_gaps)


def nodes_given(
    gaps: Array, below: Array, variance: Array, error_variance: Array
) -> tuple[Array, Array, list[Array]]:
    """Return nodes of d in rows with non-detects, and log weights that sum to their chance.

    Both are (nodes, components, rows), as is each occasion's log chance given d, which comes third.
    The rule is Gauss and Legendre's, in pieces.
    """
    lowest = np.where(below[:, None], gaps, np.inf).min(axis=0)
    sd, total = np.sqrt(error_variance), np.sqrt(variance + error_variance)
    z = lowest / total
    hazard, loading = _hazard(z, special.log_ndtr(z)), variance / total
    spread = np.sqrt(np.maximum(variance - loading**2 * hazard * (hazard + z), 1e-12 * variance))
    ends = np.multiply.outer(_ENDS_IN_TRUTH, spread) - loading * hazard
    near_limit = np.clip(lowest + _ENDS_IN_ERROR[:, None, None] * sd, ends[0], ends[-1])
    ends = np.sort(np.concatenate([ends, near_limit]), axis=0)
    halves = np.diff(ends, axis=0) / 2
    nodes = np.concatenate(ends[:-1] + np.multiply.outer(1 + _NODES, halves))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.log(np.concatenate(np.multiply.outer(_WEIGHTS, halves)))
        log_weights -= (nodes**2 / variance + np.log(2 * np.pi * variance)) / 2
    log_chances = [np.zeros(nodes.shape) for _ in gaps]
    for gap, rows, log_chance in zip(gaps, below, log_chances, strict=True):
        z = (gap - nodes) / np.maximum(sd, 1e-9 * total)
        log_chance[..., rows] = special.log_ndtr(z[..., rows])
    return nodes, sum(log_chances, log_weights), log_chances

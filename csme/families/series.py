"""Moments of a Poisson or binomial mass function that is multiplied by exp(-k^2 q / 2)."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from csme.algebra import Array, row_chunks

# Past this, consecutive counts are no longer distinct floats.
_LARGEST_LOG_COUNT = 34.0


def tilted_count_moments(eta: Array, q: Array, trials: Array | None) -> tuple[Array, Array, Array]:
    """Return the mean, variance and third central moment of the mass exp(k eta - k^2 q / 2) / k!.

    With `trials`, the mass is also divided by (trials - k)!. The sum runs over nine standard
    deviations about the mode. A wide, smooth mass needs only every few terms (the trapezoidal
    rule converges exponentially), so a count in the millions costs no more than one of forty.
    """
    mode = _mode(eta, q, trials)
    if not np.isfinite(mode).all():
        return (np.full_like(eta, np.nan),) * 3
    precision = q + 1 / (mode + 0.5) + (0 if trials is None else 1 / (trials - mode + 0.5))
    sd = precision**-0.5
    stride = np.maximum(np.floor(sd / 3), 1)
    reach = np.ceil((9 * sd + 8) / stride)
    below = np.minimum(reach, np.floor(mode / stride))
    above = reach if trials is None else np.minimum(reach, np.floor((trials - mode) / stride))

    moments = np.empty((3, len(eta)))
    for rows in row_chunks(len(eta), 128):
        steps = np.arange((below + above)[rows].max() + 1)[:, None] - below[rows]
        inside = steps <= above[rows]
        gap = np.where(inside, steps, 0) * stride[rows]
        log_mass = gap * (eta[rows] - q[rows] * (mode[rows] + gap / 2))
        log_mass -= _log_factorial_ratio(mode[rows], gap)
        if trials is not None:
            log_mass -= _log_factorial_ratio((trials - mode)[rows], -gap)
        mass = np.exp(log_mass - log_mass.max(axis=0)) * inside
        mass /= mass.sum(axis=0)
        offset = (mass * gap).sum(axis=0)
        gap -= offset
        mass *= gap * gap
        moments[:, rows] = mode[rows] + offset, mass.sum(axis=0), (mass * gap).sum(axis=0)
    return moments[0], moments[1], moments[2]


def _log_factorial_ratio(count: Array, gap: Array) -> Array:
    """Return log((count + gap)! / count!), from a table if the counts are small."""
    counts = count + gap
    if (largest := counts.max()) < counts.size:
        return gammaln(np.arange(largest + 1) + 1)[counts.astype(int)] - gammaln(count + 1)
    return gammaln(counts + 1) - gammaln(count + 1)


def _mode(eta: Array, q: Array, trials: Array | None) -> Array:
    """Return the count at which the mass of `tilted_count_moments` about peaks; NaN if too large.

    Without trials, Newton's method solves t + q exp(t) = eta for its log t. With them, bisection
    finds where the mass stops rising.
    """
    if trials is None:
        # Starting above the root, Newton's steps on this convex function cannot overshoot.
        with np.errstate(divide="ignore"):
            t = np.minimum(eta, np.log(np.maximum(np.maximum(eta, 1e-300) / q, 1)))
        for _ in range(100):
            pull = q * np.exp(t)
            step = (t + pull - eta) / (1 + pull)
            t = t - step
            if not abs(step).max() > 1e-9:
                break
        return np.floor(np.exp(np.where(t < _LARGEST_LOG_COUNT, t, np.nan)))
    low, high = np.zeros_like(eta), trials + 0.0
    while (high - low).max() > 0.5:
        k = (low + high) / 2
        rising = eta - q * k > np.log((k + 0.5) / (trials - k + 0.5))
        low, high = np.where(rising, k, low), np.where(rising, high, k)
    return np.round((low + high) / 2)

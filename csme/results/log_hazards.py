"""The log cumulative hazards of many curves, at the cost in rows of one curve for each stratum.

Within a stratum, a curve is the first one shifted by a combination of the coefficients. So only
the first curves and the coefficients need each row's influence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import add_offset
from csme.estimating.averages import Averages
from csme.estimating.mixtures import Mixture, Normal
from csme.estimating.stack import Stack
from csme.fitting.fit import Fit
from csme.fitting.fitted_hazard import hazard_of
from csme.outcomes.baseline import Linear, OfBaseline


class LogHazards(NamedTuple):
    """The log cumulative hazards by curve and then by time, with any `distribution` of theirs."""

    estimate: Array
    variance: Array
    distribution: Array | Mixture | None


def log_hazards(
    fit: Fit, design: Array, offsets: Array | None, strata: Array, times: Array
) -> LogHazards:
    """Return the log cumulative hazards of curves, each with its design, offset and stratum."""
    used, firsts, group = np.unique(strata, return_index=True, return_inverse=True)
    known = _first_curves_and_coefficients(fit, design[:, firsts], used, times)
    count, shifts = len(used) * len(times), design - design[:, firsts[group]]
    places = group[:, None] * len(times) + np.arange(len(times))

    def shifted(values: Array) -> Array:
        """Return all the curves, from the first of each stratum followed by the coefficients."""
        eta = add_offset(values[..., count:] @ shifts, offsets)
        return (values[..., places] + eta[..., None]).reshape(*values.shape[:-1], -1)

    def moments(normal: Normal) -> tuple[Array, Array]:
        """Return all the curves and their variances, from the first curves and the coefficients."""
        cov = normal.cov_against(lambda each: each[count:])
        of_shifts = np.einsum("pc,pc->c", cov[count:] @ shifts, shifts)
        shared = np.array([np.einsum("cp,pc->c", cov[own], shifts) for own in places.T]).T
        variance = normal.variance[places] + 2 * shared + of_shifts[:, None]
        return shifted(normal.estimate), variance.ravel()

    resampled = None if known.resampled is None else shifted(known.resampled)
    return LogHazards(*moments(known), known.mixture(moments) or resampled)


def _first_curves_and_coefficients(
    fit: Fit, design: Array, strata: Array, times: Array
) -> Averages:
    """Return one log hazard curve for each stratum and then the coefficients, estimated jointly."""
    curve, time = np.divmod(np.arange(len(strata) * len(times)), len(times))
    count = len(curve) + len(design)

    def linear(stack: Stack, baseline: Array) -> Linear:
        """Return log H0(t) + x'b and b, with their slopes in log H0 and in the parameters."""
        params = stack.estimate[fit.span]
        estimate = np.append(baseline[time, strata[curve]] + (params @ design)[curve], params)
        gradient, slopes = np.zeros((count, stack.size)), np.zeros((count, baseline.shape[1]))
        gradient[:, fit.span] = np.vstack([design.T[curve], np.eye(len(design))])
        slopes[np.arange(len(curve)), strata[curve]] = 1
        return Linear(estimate, np.pad(time, (0, len(design))), slopes, gradient)

    return fit.uncertainty.averages(OfBaseline(*hazard_of(fit), times, linear, count), None)

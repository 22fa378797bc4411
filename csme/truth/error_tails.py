"""An error with heavy tails: each reading's comes from one of two normals, with the same mean."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.optional import total
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.density import ERROR_BY_OCCASION, log_density
from csme.truth.parameters import Part, Values
from csme.truth.readings import Readings
from csme.truth.shape import Components

MOST_OCCASIONS = 3
"""The work doubles with each occasion, and a mean of more readings is nearly normal anyway."""

_FREE = [0, 2]  # of a mixture's three parameters, all but the distance


def _as_mixture(tails: Array) -> Array:
    """Return the parameters of the error's shape as those of any mixture of two normals."""
    log_odds, log_ratio = tails
    return np.array([log_odds, [0.0], log_ratio])


def normals_of_error(values: Values) -> Components:
    """Return the shape of the error; one normal if it has no heavy tails."""
    has_tails = part.TAILS in values
    return Components.of(_as_mixture(values[part.TAILS]) if has_tails else np.zeros((0, 1)))


def in_tails(tails: Array, of_log_shares: Array, of_sds: Array) -> Array:
    """Return slopes in the two parameters, from those in the normals' log shares and sds."""
    of_normals = Components(of_log_shares, 0 * of_sds, of_sds)
    return shape.in_parameters(_as_mixture(tails), of_normals)[_FREE]


def _prior(tails: Array) -> tuple[float, Array]:
    """Return the penalty of the error's mixture, and its slope in the two parameters."""
    penalty, slopes = shape.prior(_as_mixture(tails))
    return penalty, slopes[_FREE]


START = Part(["log odds", "log sd ratio"], np.array([-1.5, 0.6]), prior=_prior)


def patterns(occasions: int, values: Values) -> Iterator[tuple[list[int], float, Values]]:
    """Yield each choice of a normal for every occasion, its log chance, and the values under it."""
    normals = normals_of_error(values)
    for pattern in map(list, itertools.product(range(len(normals.sds)), repeat=occasions)):
        sds = values[part.ERROR] * normals.sds[pattern]
        yield pattern, normals.log_shares[pattern].sum(), {**values, part.ERROR: sds}


def log_density_with_tails(
    readings: Readings, values: Values, nodes: int
) -> tuple[Array, dict[str, Array]]:
    """Return the log-likelihood and its slopes, as `log_density` does, summed over the patterns."""
    if part.TAILS not in values:
        return log_density(readings, values, nodes)
    every = list(patterns(readings.own, values))
    found = [log_density(readings, own, nodes) for _, _, own in every]
    logs = np.array([log + own[0] for (_, log, _), own in zip(every, found, strict=True)])
    weights = special.softmax(logs, axis=0)
    pairs = [(weight, own[1]) for weight, own in zip(weights, found, strict=True)]
    slopes = {k: total(w * own[k] for w, own in pairs) for k in values if k in found[0][1]}

    of_log_shares, of_sds = np.zeros((2, 2, logs.shape[1]))
    for (pattern, _, _), (weight, own) in zip(every, pairs, strict=True):
        for normal, of_error in zip(pattern, own[ERROR_BY_OCCASION], strict=True):
            of_log_shares[normal] += weight
            of_sds[normal] += weight * of_error
    slopes[part.ERROR] = (normals_of_error(values).sds * of_sds).sum(axis=0, keepdims=True)
    slopes[part.TAILS] = in_tails(values[part.TAILS], of_log_shares, values[part.ERROR] * of_sds)
    return logs.max(axis=0) - np.log(weights.max(axis=0)), slopes

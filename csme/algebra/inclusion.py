"""Each row's chance of being a case, given how many cases its set has.

Independent rows with the log odds eta have a count whose distribution is a product in Fourier
space. Once a constant is added to a set's log odds so that its own count is the typical one, a few
frequencies give that count's chance to rounding. So the cost is nearly linear in any set's size.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from csme.algebra import Array

_BISECTIONS = 60


def inclusion(eta: Array, sets: Array, cases: Array, columns: Array) -> tuple[Array, Array]:
    """The chances; and the covariance of a row's being a case with its set's sum over the cases.

    `sets` are codes, and `cases` their counts. `columns`, like the covariances, are (columns,
    rows).
    """

    def by_set(values: Array) -> Array:
        total = np.bincount(sets, values.real)
        return total + 1j * np.bincount(sets, values.imag) if np.iscomplexobj(values) else total

    def through_sets(left: Array, right: Array) -> Array:
        """The sum over k of left[k] times the set's sum of right[k] times the columns."""
        return np.asarray(_by_set(left, sets).T @ (_by_set(right, sets) @ by_row))

    sizes, by_row = np.bincount(sets), np.ascontiguousarray(columns.T)
    typical = _typical(eta, sets, cases, sizes)
    reach = 10 * np.sqrt(np.max(cases * (1 - cases / sizes))) + 20
    count = int(min(sizes.max() + 1, reach)) // 2 * 2 + 1  # odd, so that no factor is zero
    whole, products = np.zeros(len(sizes)), np.zeros(by_row.shape)
    chances, with_itself = np.zeros((2, len(eta)))
    for step in range(count // 2 + 1):  # the other half are their conjugates
        angle = 2j * np.pi * step / count if step else 0.0  # the first needs no complex numbers
        factors = 1 + typical * np.expm1(angle)
        weights = (2 if step else 1) * np.exp(by_set(np.log(factors)) - angle * cases)
        own = typical * np.exp(angle) / factors
        weighted = weights[sets] * own
        whole += weights.real
        chances += weighted.real
        with_itself += (weighted * own).real
        parts = 2 if step else 1
        left, right = np.array([[weighted.real, -weighted.imag], [own.real, own.imag]])[:, :parts]
        products += through_sets(left, right)
    total = whole[sets]
    chances /= total
    shared = products / total[:, None] - through_sets(chances[None], chances[None])
    return chances, shared.T + (chances - with_itself / total) * columns


def _by_set(factors: Array, sets: Array) -> sparse.csc_matrix:
    """It takes each set's sum with each of the (factors, rows)."""
    places = sets[:, None] * len(factors) + np.arange(len(factors))
    starts = np.arange(0, factors.size + 1, len(factors))
    return sparse.csc_matrix((factors.T.ravel(), places.ravel(), starts))


def _typical(eta: Array, sets: Array, cases: Array, sizes: Array) -> Array:
    """Chances with these log odds plus a constant for each set, which about add up to its cases."""
    eta = eta - (np.bincount(sets, eta) / sizes)[sets]
    reach = np.sqrt(np.bincount(sets, eta**2))
    low, high = special.logit(cases / sizes) + np.array([-reach, reach])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        chances = special.expit(eta + middle[sets])
        excess = np.bincount(sets, chances) - cases
        if not (abs(excess) > 0.4).any():
            break
        low, high = np.where(excess < -0.4, middle, low), np.where(excess > 0.4, middle, high)
    return np.asarray(chances)

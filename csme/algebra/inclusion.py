"""Each row's chance of being a case, given how many cases its set has.

Independent rows with the log odds eta have a count whose distribution is a product in Fourier
space. Once a constant is added to a set's log odds so that its own count is the typical one, a few
frequencies give that count's chance to rounding. So the cost is nearly linear in any set's size.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from csme.algebra import Array

_BISECTIONS = 60


def inclusion(eta: Array, sets: Array, cases: Array, columns: Array) -> tuple[Array, Array]:
    """Return each row's chance of being a case, and the covariances that are its derivatives.

    Those are between the row's being a case and the sum of each of the `columns` over the cases of
    its set. Both are (columns, rows). `sets` are codes, and `cases` each set's count.
    """

    def by_set(values: Array) -> Array:
        total = np.bincount(sets, values.real)
        return total + 1j * np.bincount(sets, values.imag) if np.iscomplexobj(values) else total

    sizes = np.bincount(sets)
    typical = _typical(eta, sets, cases, sizes)
    reach = 10 * np.sqrt(np.max(cases * (1 - cases / sizes))) + 20
    count = int(min(sizes.max() + 1, reach)) // 2 * 2 + 1  # odd, so that no factor is zero
    whole, chances, products = np.zeros(len(sizes)), np.zeros(len(eta)), np.zeros(columns.shape)
    for step in range(count // 2 + 1):  # the other half are their conjugates
        angle = 2j * np.pi * step / count if step else 0.0  # the first needs no complex numbers
        factors = 1 + typical * np.expm1(angle)
        # NumPy's complex logarithm is several times slower.
        logs = np.log(abs(factors)) + (1j * np.angle(factors) if step else 0)
        weights = (2 if step else 1) * np.exp(by_set(logs) - angle * cases)
        own = typical * np.exp(angle) / factors
        weighted = weights[sets] * own
        whole += weights.real
        chances += weighted.real
        for product, column in zip(products, columns, strict=True):
            terms = own * column
            product += (weighted * (by_set(terms)[sets] - terms)).real
    chances /= whole[sets]
    means = np.array([by_set(chances * column)[sets] for column in columns])
    return chances, products / whole[sets] + chances * (columns - means)


def _typical(eta: Array, sets: Array, cases: Array, sizes: Array) -> Array:
    """Return the chances expit(eta + c), with each set's c such that they add up to its cases.

    The constants are found by bisection, until every sum is within 0.4 of its count.
    """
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

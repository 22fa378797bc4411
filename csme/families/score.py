"""What a score is: a function of the coefficients and of a block of data, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.design_matrices import Design, TaylorDesign, combine
from csme.estimating.stack import Linearised, weigh


@dataclass(frozen=True)
class Sample:
    """A block of rows. `y` counts successes where there are `trials`; `cov` is the error's."""

    rows: slice | Array
    y: Array
    design: Design
    cov: Array
    offset: Array | None = None
    trials: Array | None = None
    weights: Array | None = None

    @property
    def taylor(self) -> TaylorDesign:
        assert isinstance(self.design, TaylorDesign)
        return self.design


class Score:
    """Estimating functions for the coefficients of an outcome model.

    The design is a sum of terms x_k, one for each monomial in the error, and a row's score depends
    on the coefficients b through the few numbers eta_k = x_k b alone. A subclass therefore gives
    just r_k and h_kl = -d r_k / d eta_l; the score is the sum of r_k x_k.
    """

    extra_parameters: tuple[str, ...] = ()
    """Parameters that follow the coefficients, such as a dispersion."""

    nodes = 1
    """How many copies of the design a row needs, beyond its Taylor terms."""

    def residuals(self, sample: Sample, eta: Array) -> tuple[Array, Array]:
        """r as (terms, rows) and h as (terms, terms, rows)."""
        raise NotImplementedError

    def terms(self, sample: Sample) -> Array:
        return sample.taylor.terms

    def extend(self, params: Array, samples: list[Sample]) -> Array:
        """The root at zero error with the extra parameters appended."""
        return params

    def equations(self, sample: Sample, params: Array) -> Array:
        """The score, (parameters, rows)."""
        terms, r, _ = self._evaluate(sample, params)
        return combine(r, terms)

    def linearise(self, sample: Sample, params: Array) -> Linearised:
        terms, r, h = self._evaluate(sample, params)
        return Linearised(combine(r, terms), combine(h.swapaxes(0, 1), terms), terms)

    def totals(self, sample: Sample, params: Array) -> tuple[Array, Array]:
        """The summed score and minus its Jacobian."""
        terms, r, h = self._evaluate(sample, params)
        if len(terms) == 1:
            return terms[0] @ r[0], (terms[0] * h[0, 0]) @ terms[0].T
        jacobian = (terms @ combine(h, terms).swapaxes(1, 2)).sum(axis=0)
        return (terms @ r[:, :, None]).sum(axis=0)[:, 0], jacobian

    def _evaluate(self, sample: Sample, params: Array) -> tuple[Array, Array, Array]:
        terms = self.terms(sample)
        eta = params @ terms
        if sample.offset is not None:
            eta[0] += sample.offset
        r, h = self.residuals(sample, eta)
        return terms, weigh(r, sample.weights), weigh(h, sample.weights)


def gather(entries: list[Array | float], rows: int) -> Array:
    """Stack values of which some are the same in every row."""
    stacked = np.empty((len(entries), rows))
    for row, entry in zip(stacked, entries, strict=True):
        row[:] = entry
    return stacked

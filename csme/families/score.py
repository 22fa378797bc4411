"""What a score is: a function of the coefficients and of a chunk of data, on arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from csme.algebra import Array
from csme.algebra.design_matrices import Design, TaylorDesign
from csme.algebra.optional import weigh
from csme.algebra.terms import Terms
from csme.estimating.derivatives import Linearised, ThroughTerms


@dataclass(frozen=True)
class Sample:
    """The data of some rows. `y` counts successes if there are `trials`; `cov` is the error's.

    Any `nodes` are a row's possible true values: their chances, and then their factors of each term
    of the design but the first.
    """

    rows: slice | Array
    y: Array
    design: Design
    cov: Array
    offset: Array | None = None
    trials: Array | None = None
    weights: Array | None = None
    nodes: Array | None = None

    @property
    def taylor(self) -> TaylorDesign:
        """The design, where the caller knows it to be a polynomial."""
        assert isinstance(self.design, TaylorDesign)
        return self.design


Residuals = tuple[Array, Callable[[], Array]]
"""The array r, (terms, rows), and what gives h, (terms, terms, rows), which is often not needed."""


class Score:
    """Estimating functions for the coefficients of an outcome model.

    The design is a sum of terms x_k, one for each monomial in the error, and a row's score depends
    on the coefficients b through the few numbers eta_k = x_k b alone. A subclass therefore gives
    just r_k and h_kl = -d r_k / d eta_l; the score is the sum of r_k x_k.
    """

    extra_parameters: tuple[str, ...] = ()
    """Parameters that follow the coefficients, such as a dispersion."""

    nodes = 1
    """The number of copies of the design that a row needs, beyond its Taylor terms."""

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        """Return r, and a function that gives h, from the terms' predictors eta."""
        raise NotImplementedError

    def terms(self, sample: Sample) -> Terms:
        """Return the terms x_k of which the score is a sum."""
        return sample.taylor.terms

    def extend(self, params: Array, samples: list[Sample]) -> Array:
        """Return the root at zero error with the extra parameters appended."""
        return params

    def for_search(self, equations: Array, jacobian: Array, params: Array) -> tuple[Array, Array]:
        """Return the totals in the form that Newton's method is given. It may overwrite them."""
        return equations, jacobian

    def equations(self, sample: Sample, params: Array) -> Array:
        """Return the score, (parameters, rows)."""
        terms, r, _ = self._evaluate(sample, params)
        return terms.combine(r)

    def linearise(self, sample: Sample, params: Array) -> Linearised:
        """Return each row's score with its derivative in the parameters."""
        terms, r, h = self._evaluate(sample, params)
        return Linearised(terms.combine(r), [ThroughTerms(h(), terms)])

    def totals(self, sample: Sample, params: Array) -> tuple[Array, Array]:
        """Return the summed score and minus its Jacobian."""
        terms, r, h = self._evaluate(sample, params)
        return terms.total(r), terms.cross_products(h())

    def _evaluate(self, sample: Sample, params: Array) -> tuple[Terms, Array, Callable[[], Array]]:
        """Return the terms, the weighted r, and a function that gives the weighted h."""
        terms = self.terms(sample)
        eta = terms.predictors(params)
        if sample.offset is not None:
            eta[0] += sample.offset
        r, h = self.residuals(sample, eta)
        return terms, weigh(r, sample.weights), lambda: weigh(h(), sample.weights)

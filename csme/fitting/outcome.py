"""An outcome model: its data as the scores take them, and its uncorrected root."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.algebra.design_matrices import TaylorDesign
from csme.estimating import roots
from csme.estimating.auxiliary import spread
from csme.estimating.roots import NoRootError, Search, System
from csme.estimating.stack import At, Block, multiply, part
from csme.exceptions import FitError
from csme.families import links
from csme.families.links import Family
from csme.families.score import Sample, Score
from csme.formula.expansion import Expansion
from csme.measurement.views import WorkingData


class NoEstimateError(FitError):
    """Even the uncorrected equations have no root."""


@dataclass(frozen=True)
class OutcomeModel:
    """A design and a family for `y`, which counts successes where there are `trials`."""

    expansion: Expansion
    family: Family
    y: Array
    offset: Array | None = None
    trials: Array | None = None

    @property
    def names(self) -> Sequence[str]:
        return self.expansion.matrix.names

    def sample(self, rows: slice, seen: WorkingData, mass: Array | None = None) -> Sample:
        return Sample(
            rows,
            seen.outcome,
            self.expansion.design.take(rows).shifted(seen.shift),
            seen.cov,
            part(self.offset, rows),
            part(self.trials, rows),
            multiply(seen.weight, part(mass, rows)),
        )

    def width(self, score: Score) -> int:
        design = self.expansion.design
        terms = len(design.terms) if isinstance(design, TaylorDesign) else 1
        # Wide designs are bound by matrix products, which want long blocks.
        return min(max(len(self.names), terms), 64) * max(terms, score.nodes)

    @cached_property
    def _proportion(self) -> Array:
        return self.y if self.trials is None else self.y / np.maximum(self.trials, 1)

    @cached_property
    def unit(self) -> float:
        """The natural size of a change in the linear predictor."""
        kind = links.link_kind(self.family)
        if kind in ("log", "logit"):
            return 1.0
        slope = 1.0 if kind == "identity" else self.family.link.deriv(self._proportion.mean())
        return float(abs(slope)) * spread(self._proportion)

    def _starts(self, given: Array | None) -> Iterator[Array]:
        """After the one given: coefficients that give every row the mean outcome, or its own."""
        if given is not None:
            yield given[: len(self.names)]
        rows, design = len(self.y), self.expansion.design.at()
        for guess in (lambda y: y.mean(keepdims=True), self.family.starting_mu):
            eta = self.family.link(guess(self._proportion))
            eta = eta * np.ones(rows) if self.offset is None else eta - self.offset
            yield design @ eta / rows

    def maximise(self, system: System, search: Search) -> Array:
        """The root of an uncorrected system, from the first start that leads to one."""
        direction = None
        for start in self._starts(search.start):
            try:
                return roots.maximise(system, start, self.unit, search)
            except NoRootError as error:
                direction = direction if error.direction is None else error.direction
        raise self._no_estimate(direction)

    def _no_estimate(self, direction: Array | None) -> NoEstimateError:
        culprits = "some coefficients"
        if direction is not None:
            basis = self.expansion.basis
            effects = abs(basis @ direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
            names = [
                n for n, e in zip(self.names, effects, strict=True) if e > 1e-3 * effects.max()
            ]
            culprits = "the coefficients of " + ", ".join(names)
        if links.link_kind(self.family) == "identity" and links.mean_range(self.family)[0] < 0:
            cause = "the rows that count leave its columns collinear. Drop a term"
        else:
            cause = (
                "this is separation (terms that predict the outcome perfectly, such as a level "
                "without events), or fitted means at the edge of the family's range. Drop or "
                "merge such terms, or choose another link"
            )
        return NoEstimateError(f"The fit does not converge in {culprits}: {cause}.")

    def block(
        self, name: str, root: Array, equations: Callable[[At], Array], extra: Sequence[str] = ()
    ) -> Block:
        basis = self.expansion.basis
        if extra:
            basis = np.diag(np.full(len(root), self.unit))
            basis[: len(self.names), : len(self.names)] = self.expansion.basis
        scale = np.full(len(root), self.unit)
        return Block(name, [*self.names, *extra], root, equations, scale, basis=basis)

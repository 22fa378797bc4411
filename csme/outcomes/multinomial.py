"""The multinomial logit model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.families import conditional
from csme.families.conditional_levels import LevelScore
from csme.families.mass_functions import Softmax
from csme.families.nodes import Draws
from csme.measurement.views import View
from csme.outcomes.discrete import OfLevels
from csme.outcomes.equations import Scores
from csme.outcomes.glm import RowEquations
from csme.outcomes.outcome_model import Heading


@dataclass(frozen=True, kw_only=True)
class Multinomial(OfLevels):
    """The model log(P(y = k) / P(y = 0)) = x'b_k, whose parameters are each b_k in turn."""

    @cached_property
    def mass_function(self) -> Softmax:
        return Softmax(len(self.levels))

    @property
    def compared_levels(self) -> Sequence[str]:
        return self.levels[1:]

    @cached_property
    def names(self) -> Sequence[str]:
        columns = self.expansion.matrix.names
        return [f"{self.outcome}={level}: {name}" for level in self.levels[1:] for name in columns]

    @cached_property
    def basis(self) -> Array:
        return np.kron(np.eye(self.predictors), self.expansion.basis)

    @cached_property
    def columns(self) -> Array:
        return np.tile(np.arange(len(self.expansion.basis)), self.predictors)

    @property
    def heading(self) -> Heading:
        note = f"Each level is compared with {self.outcome}={self.levels[0]}."
        return Heading("Multinomial", "Logit", [("No. Levels", str(len(self.levels)))], note=note)

    @cached_property
    def contrasts(self) -> dict[str, Array]:
        """The indicator of each level, since their codes have no order. Of two, one is enough."""
        codes = [1] if len(self.levels) == 2 else self._codes
        return {f"={self.levels[k]}": self._filled(1.0 * (self.y == k)) for k in codes}

    @property
    def traits(self) -> dict[str, Array]:
        indicators = list(self.contrasts.items())[-self.predictors :]
        return {f"outcome{level}": indicator for level, indicator in indicators}

    def events(self, counts: Array) -> float:
        """Return the count of the rarest level, once for each level's set of coefficients."""
        by_level = np.bincount(self.y.astype(int), counts, len(self.levels))
        return float(by_level.min() * self.predictors)

    @property
    def has_corrected_score(self) -> bool:
        return False

    @property
    def prefers_conditional_score(self) -> bool:
        return self.is_linear_in_noise

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        raise UnsupportedError("A multinomial logit model has no corrected score.")

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        conditional.check_linear(self._entire_sample(stack, measured), self.expansion.highest)
        score = LevelScore(self.mass_function)
        return self.ordinary_score()._replace(corrected=RowEquations(self, score))

    def why_no_root(self) -> str:
        return (
            "this is separation, as when a level of a term has no row with some level of "
            f"{self.outcome}. Drop such terms, or merge levels"
        )

    def width(self, nodes: int = 1) -> int:
        return super().width(nodes) + (self.predictors * len(self.expansion.variables)) ** 2

    def starts(self) -> Iterator[Array]:
        """Yield the coefficients that give every row the levels' shares."""
        yield np.outer(np.log(self.shares[1:] / self.shares[0]), self._constant(1.0)).ravel()

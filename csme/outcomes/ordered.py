"""The ordered logit and probit models."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.families.mass_functions import Cumulative
from csme.families.nodes import Draws
from csme.measurement.views import View
from csme.outcomes.discrete import OfLevels
from csme.outcomes.equations import Scores
from csme.outcomes.outcome_model import Heading


@dataclass(frozen=True, kw_only=True)
class OrderedLevels(OfLevels):
    """The model P(y <= k) = F(c_k - x'b), with the parameters of statsmodels' `OrderedModel`.

    They are b, the first cut, and the logs of the gaps to the later ones. The design opens with an
    intercept, which is minus that first cut.
    """

    has_intercept = False

    @cached_property
    def mass_function(self) -> Cumulative:
        return Cumulative(len(self.levels), links.link_kind(self.family) == "logit")

    @cached_property
    def names(self) -> Sequence[str]:
        cuts = (f"{low}/{high}" for low, high in itertools.pairwise(self.levels))
        return [*self.expansion.matrix.names[1:], *cuts]

    @cached_property
    def basis(self) -> Array:
        intercept, *slopes = self.expansion.basis
        return linalg.block_diag([*slopes, -intercept], np.eye(self.mass_function.further))

    @cached_property
    def columns(self) -> Array:
        return np.append(np.arange(1, len(self.expansion.basis)), [-1] * (len(self.levels) - 1))

    @property
    def heading(self) -> Heading:
        link = type(self.family.link).__name__
        note = (
            "As in statsmodels, each threshold after the first is the log of its distance from the "
            "one before. model.transform_threshold_params(params) gives them all."
        )
        details = [("No. Levels", str(len(self.levels)))]
        return Heading("Ordered", link, details, note=note if len(self.levels) > 2 else "")

    @property
    def has_corrected_score(self) -> bool:
        return False

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        return self.conditional_score(stack, measured)

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        raise UnsupportedError("An ordered outcome has no exact score for a continuous error.")

    def why_no_root(self) -> str:
        return (
            "this is separation, as when all rows in a level of a term have the lowest "
            f"{self.outcome}, or all the highest. Drop such terms, or merge their levels"
        )

    def starts(self) -> Iterator[Array]:
        """Yield the parameters that give every row the levels' shares."""
        cuts = self.family.link(self.shares.cumsum()[:-1])
        yield np.append(self._constant(-cuts[0]), np.log(np.diff(cuts)))

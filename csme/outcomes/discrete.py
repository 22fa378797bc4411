"""What the models that state a discrete outcome's whole distribution share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.terms import Terms
from csme.exceptions import UnsupportedError
from csme.families.mass_functions import MassFunction, MaximumLikelihood
from csme.families.score import Sample
from csme.outcomes.equations import Scores
from csme.outcomes.glm import RowEquations
from csme.outcomes.outcome_model import OutcomeModel


@dataclass(frozen=True, kw_only=True)
class Discrete(OutcomeModel):
    """A model with a mass function. Its `family` supplies the link alone.

    Its working parameters are the coefficients of each predictor in turn, and then any further
    ones. Its `outcome` has that name, and its rows have this `row_mass`.
    """

    outcome: str
    row_mass: Array

    is_calibrated_by_default = False

    @property
    @abstractmethod
    def mass_function(self) -> MassFunction: ...

    @property
    def unit(self) -> float:
        return 1.0

    def ordinary_score(self) -> Scores:
        return Scores(RowEquations(self, MaximumLikelihood(self.mass_function)))

    def width(self, nodes: int = 1) -> int:
        values = self.mass_function.predictors + self.mass_function.further
        return super().width(nodes) + values**2

    def _constant(self, predictor: float) -> Array:
        """Return the working coefficients that come nearest to one predictor in every row."""
        wanted = np.full(len(self.y), predictor) - (0 if self.offset is None else self.offset)
        return np.asarray(self.expansion.measured @ wanted / len(self.y))


@dataclass(frozen=True, kw_only=True)
class OfLevels(Discrete):
    """A model of the chances of some `levels`, whose positions are the `y`.

    `positions` gives them for the values that the formula's left side takes.
    """

    levels: Sequence[str]
    positions: Mapping[float, int]

    has_levels = True

    def coded(self, values: Array) -> Array:
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([float(self.positions[value]) for value in distinct])[inverse]

    @cached_property
    def shares(self) -> Array:
        """Each level's share of the rows."""
        return np.bincount(self.y.astype(int), self.row_mass) / self.row_mass.sum()

    def events(self, counts: Array) -> float:
        """Return how many of the rows that have these counts lie outside the commonest level."""
        return float(counts.sum() - np.bincount(self.y.astype(int), counts).max())

    @property
    def rows_to_thin(self) -> float:
        return min(len(self.y), 3 * int(np.bincount(self.y.astype(int)).min()))

    def check_has_mean(self, what: str) -> None:
        self.check_has_level(what)

    def check_has_level(self, what: str) -> None:
        raise UnsupportedError(
            f"{what} needs a mean, and the levels of {self.outcome} have none. For their chances "
            "use predict() or get_margeff(). For one level's risk under an intervention, fit "
            "gformula() to a 0/1 column that marks it, with the Binomial family."
        )

    def chances(self, params: Array, eta: Array) -> tuple[Array, Array]:
        """Return each level's chance at these predictors, and the slopes of its log in them.

        They are (levels, rows) and (levels, predictors, rows).
        """
        mass, further = self.mass_function, self.further_of(params)
        found = [mass(np.full(eta.shape[1], k), list(eta), further) for k in self._codes]
        return np.array([own.chance for own in found]), np.array([own.slopes for own in found])

    def scores_at(self, level: int, params: Array, design: Array, offset: Array | None) -> Array:
        """Return the gradient of the log of one level's chance, as (parameters, rows)."""
        return MaximumLikelihood(self.mass_function).equations(
            with_level(level, design, offset), params
        )

    @property
    def _codes(self) -> range:
        return range(len(self.levels))


def with_level(
    level: int, design: Array, offset: Array | None, weights: Array | None = None
) -> Sample:
    """Return the sample of rows that have this design without error, and all have one level."""
    rows, exact = design.shape[1], TaylorDesign(Terms.single(design), ((),))
    y, no_error = np.full(rows, float(level)), np.zeros((0, 0, 1))
    return Sample(slice(0, rows), y, exact, no_error, offset, weights=weights)

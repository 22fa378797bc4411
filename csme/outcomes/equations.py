"""The estimating equations of an outcome model, at zero error and corrected."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from csme.algebra import Array
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.measurement.views import View


class Equations(ABC):
    """One score of an outcome model. Each method sees all rows, so it may pass over them first."""

    @abstractmethod
    def system(self, stack: Stack, view: View) -> System:
        """Return the summed score and minus its Jacobian, as a function of the parameters."""

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        """Return the root at zero error, with any further parameter that this score has."""
        return coefficients

    @abstractmethod
    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        """Return each row's share of the score, as the next block of `stack`."""


class Scores(NamedTuple):
    """The equations at zero error, and their correction. Without one, a view must be exact.

    If they `are_linear` in the coefficients, they have one root at most.
    """

    uncorrected: Equations
    corrected: Equations | None = None
    are_linear: bool = False

    def followed(self) -> Scores:
        """Return the scores for a view whose copies do all the correcting, along the same path."""
        return self._replace(corrected=self.uncorrected)

    @property
    def removes_noise(self) -> bool:
        """Whether the score itself corrects a continuous error."""
        return self.corrected is not None and self.corrected is not self.uncorrected

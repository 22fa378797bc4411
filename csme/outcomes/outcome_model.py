"""What a correction may ask of an outcome model: its equations, with the error and without."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from csme.algebra import Array
from csme.estimating import roots
from csme.estimating.roots import NoRootError, Search, System
from csme.estimating.stack import At, Block, Stack
from csme.exceptions import FitError
from csme.families import links
from csme.families.nodes import Draws
from csme.formula.expansion import Expansion
from csme.inputs import Family
from csme.measurement.observed_variance import observed_variance
from csme.measurement.views import View


class NoEstimateError(FitError):
    """Even the uncorrected equations have no root."""


class Equations(Protocol):
    """One score of an outcome model. Each method sees all rows, so it may pass over them first."""

    def system(self, stack: Stack, view: View) -> System:
        """The summed score and its Jacobian, as a function of the parameters."""

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        """The root at zero error, with any further parameter that this score has."""

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        """Each row's share of the score, as the next block of `stack`."""


class Scores(NamedTuple):
    """The equations at zero error, and their correction. Without one, a view must be exact."""

    uncorrected: Equations
    corrected: Equations | None = None

    def followed(self) -> Scores:
        """For a view whose copies do all the correcting. The root is still followed to them."""
        return Scores(self.uncorrected, self.uncorrected)

    @property
    def removes_noise(self) -> bool:
        return self.corrected is not None and self.corrected is not self.uncorrected


@dataclass(frozen=True)
class OutcomeModel(ABC):
    """A design and a family for `y`, which counts successes where there are `trials`.

    Where outcomes were lost, `observed` is a mask of the others, and `y` has a stand-in.
    Its methods for a score raise `UnsupportedError`, with the way out, where it has none.
    """

    expansion: Expansion
    family: Family
    y: Array
    offset: Array | None = None
    trials: Array | None = None
    observed: Array | None = None

    @property
    def names(self) -> Sequence[str]:
        return self.expansion.matrix.names

    @cached_property
    def proportion(self) -> Array:
        """The outcome per trial."""
        return self.y if self.trials is None else self.y / np.maximum(self.trials, 1)

    @property
    def rate(self) -> Array:
        """The outcome per trial, less any offset where that is simple. A lost one is the mean."""
        rate, kind = self.proportion, links.link_kind(self.family)
        if self.offset is not None and kind in ("identity", "log"):
            rate = rate - self.offset if kind == "identity" else rate / np.exp(self.offset)
        if self.observed is None:
            return rate
        return np.where(self.observed, rate, rate[self.observed].mean())

    @property
    @abstractmethod
    def unit(self) -> float:
        """The natural size of a change in the linear predictor."""

    @abstractmethod
    def ordinary_score(self) -> Scores:
        """For data without error."""

    @abstractmethod
    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        """For the `measured` values with their error; by Monte Carlo if there are `draws`."""

    @abstractmethod
    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        """For the `measured` values with their error."""

    @abstractmethod
    def starts(self) -> Iterator[Array]:
        """Where to look for the uncorrected root."""

    @abstractmethod
    def why_no_root(self) -> str:
        """The usual cause, and the way out."""

    def squared_residuals(
        self, params: Array, stack: Stack, view: View
    ) -> Callable[[At], Array] | None:
        """Each row's estimate of its squared residual at the true exposures, in a linear model."""
        return None

    def observed_variance(self, exposures: Sequence[str], mass: Array | None) -> Array:
        """The covariance of the measured exposures given all that is exact."""
        return observed_variance(self.expansion.matrix, exposures, mass)

    @property
    def default_groups(self) -> Array | None:
        """The clusters that the model itself implies, as codes."""
        return None

    def absorbed_parameters(self, groups: Array | None = None) -> int:
        """How many it estimates besides the coefficients, as they count beside these clusters."""
        return 0

    def fallback(self) -> Self | None:
        """The same model with another ordinary score, to try if its own has no root."""
        return None

    def maximise(self, system: System, search: Search) -> Array:
        """The root of an uncorrected system, from the first start that leads to one."""
        given = [] if search.start is None else [search.start[: len(self.names)]]
        direction = None
        for start in itertools.chain(given, self.starts()):
            try:
                return roots.maximise(system, start, self.unit, search)
            except NoRootError as error:
                direction = direction if error.direction is None else error.direction
        culprits = self._running_off(direction)
        raise NoEstimateError(f"The fit does not converge in {culprits}: {self.why_no_root()}.")

    def _running_off(self, direction: Array | None) -> str:
        if direction is None:
            return "some coefficients"
        basis = self.expansion.basis
        effects = abs(basis @ direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
        names = [n for n, e in zip(self.names, effects, strict=True) if e > 1e-3 * effects.max()]
        return "the coefficients of " + ", ".join(names)

    def block(
        self, name: str, root: Array, equations: Callable[[At], Array], extra: Sequence[str] = ()
    ) -> Block:
        basis = self.expansion.basis
        if extra:
            basis = np.diag(np.full(len(root), self.unit))
            basis[: len(self.names), : len(self.names)] = self.expansion.basis
        scale = np.full(len(root), self.unit)
        return Block(name, [*self.names, *extra], root, equations, scale, basis=basis)

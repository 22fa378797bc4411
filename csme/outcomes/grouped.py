"""What Cox models and matched sets share: each group of rows has a level that drops out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.sweeping import Sweep
from csme.estimating.roots import Search, System
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.strata import variance_within

# Information below this share of what there is at zero means a likelihood without a maximum.
_FLAT = 1e-9


@dataclass(frozen=True, kw_only=True)
class Grouped(OutcomeModel):
    """A model in which each of the `groups`, given as codes, has a level that drops out.

    `within` is the design less its means in them, under `sweep`.
    """

    groups: Array
    sweep: Sweep
    within: Array

    has_intercept = False

    @property
    def unit(self) -> float:
        return 1.0

    def observed_variance(self, exposures: Sequence[str], mass: Array | None) -> Array:
        return variance_within(self.expansion, self.sweep, exposures, self.within)

    def maximise(self, system: System, search: Search) -> Array:
        """Return the root, unless it is just where a rising likelihood is flat to rounding."""
        informations = []

        def watched(params: Array) -> tuple[Array, Array]:
            equations, information = system(params)
            informations.append(information)
            return equations, information

        root = super().maximise(watched, search)
        values, vectors = np.linalg.eigh(informations[-1])
        if values[0] < _FLAT * np.nanmax([np.trace(own) for own in informations]):
            raise self.no_estimate(vectors[:, 0])
        return root

"""Outcomes that were lost: the rows that have one are weighted by the inverse of that chance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.variants import Variants
from csme.causal.densities import LogDensity, Ratio, inverse_chance
from csme.estimating.auxiliary import Regressors
from csme.estimating.roots import NoRootError
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.measurement.logit_model import LogitModel
from csme.measurement.views import View, WorkingData

# Where nobody is lost the weight is just 1. This much loss in every row keeps the fit finite there.
_LEAST_LOSS = 1e-9


class FittedFollowUp(NamedTuple):
    """The weight of the rows that have the outcome, and the `residuals` of being lost."""

    ratio: Ratio
    residuals: Callable[[At, WorkingData], Array]


@dataclass(frozen=True)
class FollowUp:
    """A logit model of loss to follow-up. `observed` is a mask of the rows with the outcome."""

    observed: Array
    on: Regressors
    size_tells_level: bool = False

    def fit(self, stack: Stack, view: View) -> tuple[Stack, FittedFollowUp]:
        position, lost = len(stack), np.where(self.observed, _LEAST_LOSS, 1.0)
        indicators = Variants([np.array([1 - lost, lost])])
        model = LogitModel(
            "missing model", ["observed", "missing"], indicators, self.on, self.size_tells_level
        )
        try:
            stack = model.fit(stack, view)
        except NoRootError:
            raise FitError(
                "missing_model= shows separation: at some values of its terms no row has the "
                "outcome, so no weights can stand in for those rows. Drop or merge a term's "
                "levels, or restrict the data with subset=."
            ) from None
        log_observed, first_level = np.where(self.observed, 0, -np.inf), np.array([[1.0], [0.0]])
        ratio = Ratio(
            lambda at, copy: [LogDensity(log_observed[at.rows])],
            lambda at, copy: inverse_chance(model, at.values[position], copy, first_level),
        )
        return stack, FittedFollowUp(
            ratio, lambda at, copy: model.residuals(at.values[position], at.rows, copy)[0]
        )

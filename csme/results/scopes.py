"""Whose mean outcome an effect is about, and by when."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.estimating.averages import Averages
from csme.exceptions import InputError, OptionError
from csme.families import links
from csme.fitting.fit import Fit
from csme.inputs import SubsetLike
from csme.outcomes.cox import Cox
from csme.results import averaging, risks
from csme.results.populations import among, read_subset


class EffectScope(NamedTuple):
    """The `rows` that an effect averages over, or None for all, and for a risk its `times`."""

    rows: Array | None = None
    times: Array | None = None

    @classmethod
    def read(cls, fit: Fit, subset: SubsetLike | None, time: ArrayLike | None) -> EffectScope:
        """Return the scope that `subset=` and `time=` ask for, checked against the fit."""
        rows, model = read_subset(fit, subset), fit.spec.outcome
        if not isinstance(model, Cox):
            if time is not None:
                raise OptionError("time= is for a Cox model, which needs status=.")
            return cls(rows)
        if time is None:
            raise OptionError("For a Cox model the effect is on the risk by some time: give time=.")
        strata = model.groups if rows is None else model.groups[rows]
        times = risks.read_times(model, time, strata, fit.spec.outcome_name)
        risks.check_can_standardise(model, fit.spec)
        return cls(rows, times)

    @property
    def whose(self) -> str:
        """The end of a title, which counts the rows unless they are all."""
        return "" if self.rows is None else f", among {self.rows.sum():,} of the rows"

    def means(self, fit: Fit, doses: pd.DataFrame) -> Averages:
        """Return the mean outcome of these rows under each dose, or their risks by each time."""
        if self.times is None:
            return averaging.means(among(fit, self.rows), doses)
        with np.errstate(all="ignore"):
            found = averaging.means(among(fit, self.rows), doses, self.times)
            if fit.correction.corrects or fit.spec.measurement.is_empty:
                hazard = -np.log1p(-np.clip(found.estimate, 0, 1))
                log_hazard = np.log(hazard).reshape(len(self.times), -1).T
                risks.check_hazard(fit, log_hazard, self.times, fit.spec.treatments.columns)
        return found

    def by_time(self, doses: pd.DataFrame) -> pd.DataFrame:
        """Return the doses repeated for each time, so that there is a row for each of the means."""
        if self.times is None:
            return doses
        if "time" in doses:
            raise InputError("A treatment named 'time' would clash with time=. Rename it.")
        return pd.concat([doses.assign(time=time) for time in self.times], ignore_index=True)

    def outcome_name(self, fit: Fit) -> str:
        return fit.spec.outcome_name if self.times is None else "risk"

    def limits(self, fit: Fit) -> tuple[float, float]:
        """Return the range in which the means must lie."""
        return links.mean_range(fit.spec.reported.family) if self.times is None else (0.0, 1.0)

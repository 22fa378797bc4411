"""Cox's proportional hazards model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.families import conditional, corrected, hazards
from csme.families.hazards import HazardScore
from csme.families.nodes import Draws
from csme.measurement.views import View
from csme.outcomes.equations import Scores
from csme.outcomes.grouped import Grouped
from csme.outcomes.outcome_model import Heading
from csme.outcomes.partial_score import PartialScore
from csme.outcomes.risk_sets import RiskSets

SMALL_RISK_SET = 20


@dataclass(frozen=True, kw_only=True)
class Cox(Grouped):
    """A Cox model, whose `y` is the status and whose `groups` are strata.

    `counts` are how often each row occurs.
    """

    sets: RiskSets
    efron: bool
    counts: Array | None

    is_time_to_event = True

    def check_has_mean(self, what: str) -> None:
        raise UnsupportedError(
            f"{what} needs a mean, and a Cox model has no mean. For risks use survival_curves() or "
            "contrast(..., time=); for log hazard ratios, predict(which='linear') or "
            "slope(scale='link')."
        )

    @property
    def strata(self) -> int:
        return int(self.groups.max()) + 1

    def has_rows_in_sequence(self, readings: Sequence[Array]) -> bool:
        """Whether most rows that enter late seem to continue another.

        A row does if it enters at the censored exit of the row above, or of one with its reading.
        """
        sets = self.sets
        if sets.entry is None or (late := sets.entry > sets.entry.min()).sum() < 10:
            return False
        follows = np.append(False, (sets.entry[1:] == sets.time[:-1]) & ~sets.status[:-1])
        for values in readings:
            # Rounded readings match by chance too, but then mostly not one to one.
            entries, exits = pd.Index(sets.entry + 1j * values), pd.Index(sets.time + 1j * values)
            exits = exits[~sets.status].drop_duplicates(keep=False)
            follows |= entries.isin(exits) & ~entries.duplicated(keep=False)
        return bool(follows[late].mean() > 0.5)

    def ordinary_score(self) -> Scores:
        return Scores(self.equations(hazards.ordinary))

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        if draws is not None:
            raise UnsupportedError("A Cox model's score is exact, and takes no draws=.")
        corrected.check_under_exponential(
            self._entire_sample(stack, measured).design, self.expansion.highest
        )
        return self.ordinary_score()._replace(corrected=self.equations(hazards.corrected))

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        conditional.check_linear(self._entire_sample(stack, measured), self.expansion.highest)
        return self.ordinary_score()._replace(corrected=self.equations(hazards.conditional))

    def equations(self, score: HazardScore) -> PartialScore:
        """Return the partial score whose rows have these parts."""
        return PartialScore(self, self.sets, self.efron, self.centres, score)

    @cached_property
    def centres(self) -> Array:
        """The design's means, (columns, strata). About them the hazards stay in range."""
        first_rows = self.sets.order[np.diff(self.sets.in_order.strata, prepend=-1) > 0]
        return self.expansion.design.take(first_rows).at() - self.within[:, first_rows]

    @property
    def prefers_conditional_score(self) -> bool:
        return self.is_linear_in_noise

    @cached_property
    def rate(self) -> Array:
        """The status less the events that were to be expected, whatever the covariates."""
        return self.y - self._expected

    @property
    def traits(self) -> dict[str, Array]:
        """The status and the cumulative hazard, from which White and Royston (2009) impute."""
        return {"status": self.y, "cumulative hazard": self._expected}

    @property
    def conditions(self) -> dict[str, Array]:
        """Any offset, and the hazard that a row which enters late has survived."""
        sets = self.sets
        if sets.entry is None or not np.ptp(sets.entry):
            return super().conditions
        survived = sets.hazard_before_entry(self.sweep.mass)
        return super().conditions | {"hazard before entry": survived}

    @cached_property
    def _expected(self) -> Array:
        """The events that each row would expect over its time at risk, without covariates."""
        return self.sets.expected_events(self.sweep.mass)

    @cached_property
    def risk_set_sizes(self) -> Array:
        """The number at risk at each row's event; zero for a row without one."""
        rows = weigh(np.ones((1, len(self.y))), self.counts)
        return self.sets.at_own_event(self.sets.at_risk(rows), slice(None))[0]

    @property
    def endog(self) -> Array:
        return self.sets.time

    @property
    def heading(self) -> Heading:
        details = [("No. Events", f"{weigh(self.y, self.counts).sum():.10g}")]
        details.append(("Ties", "Efron" if self.efron else "Breslow"))
        if self.strata > 1:
            details.append(("No. Strata", str(self.strata)))
        return Heading("Cox", "Log", details, "hazard ratio")

    def why_no_root(self) -> str:
        return (
            "the likelihood is monotone, as when a level has no events or a term puts the events "
            "in perfect order; or a term is the same for all who are at risk together. Drop or "
            "merge such terms"
        )

    def fallback(self, error_is_too_large: bool) -> Self | None:
        """Return the model with the events of small risk sets censored, if that may give a root.

        The signed weights of corrected labels can leave the last few rows no risk.
        """
        small = self.sets.status & (self.risk_set_sizes < SMALL_RISK_SET)
        share = weigh(small, self.counts).sum() / weigh(self.y, self.counts).sum()
        if not (error_is_too_large and len(self.expansion.designs) > 1 and 0 < share < 0.2):
            return None
        status = self.sets.status & ~small
        return replace(self, y=1.0 * status, sets=self.sets.with_status(status))

    @property
    def why_it_fell_back(self) -> str:
        return (
            f"Events with fewer than {SMALL_RISK_SET} rows at risk were taken as censored, since "
            "labels cannot be corrected among so few. The fit estimates the same coefficients."
        )

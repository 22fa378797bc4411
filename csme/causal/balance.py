"""What propensity weights did to the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.causal.densities import DiscreteFactor, PropensityFactor
from csme.causal.weighting import weight_by_propensity
from csme.estimating.stack import Stack, weigh
from csme.measurement.views import View, WorkingData


@dataclass(frozen=True)
class TreatmentCheck:
    """One treatment, or one level of it: its values and residuals, and its correlations."""

    name: str
    discrete: bool
    values: Array
    residuals: Array
    covariates: Sequence[str]
    before: Array
    after: Array


class PropensityWeights:
    """The stabilised `weights`, and how far they concentrate a fit on few rows."""

    def __init__(self, stack: Stack, view: View, factors: Sequence[PropensityFactor]) -> None:
        self._factors = factors
        stack, weighted, self._fitted = weight_by_propensity(stack, view, factors)
        self._at = stack.at()
        self._before, self._after = view(self._at), weighted(self._at)
        self._counts = np.ones(stack.rows) if stack.counts is None else stack.counts
        design = weigh(weigh(np.ones(stack.rows), stack.weights), self._before.weight)
        assert self._after.weight is not None
        total = weigh(self._after.weight, stack.weights)
        self._masses = design * self._counts, total * self._counts
        self.weights = np.divide(total, design, out=np.zeros(stack.rows), where=design > 0)
        self.unweighted_size, self.effective_size = (
            float((w @ self._counts) ** 2 / (w**2 @ self._counts)) for w in (design, total)
        )
        self.largest_share = float(total.max() / (total @ self._counts))

    @property
    def weighted_data(self) -> WorkingData:
        return self._after

    def residuals(self) -> list[Array]:
        """For each factor of the density, (treatments or levels but the first, rows)."""
        return [fitted.residuals(self._at, self._before) for fitted in self._fitted]

    def _covariates(
        self, factor: PropensityFactor, weighted: bool = False
    ) -> tuple[list[str], Array]:
        """The columns that a factor conditions on, less the constant."""
        if factor.on is not None:
            shift, labels = (self._after if weighted else self._before).shift, factor.on.names
            values = np.linalg.inv(factor.on.basis.T) @ factor.on.at(self._at.rows, shift)
        else:
            assert not isinstance(factor, DiscreteFactor) and factor.known is not None
            labels = [f"known mean of {name}" for name in factor.responses.names]
            values = factor.known[0]
        varies = np.ptp(values, axis=1) > 1e-9 * abs(values).max(axis=1)
        varies &= np.array(labels) != "Intercept"
        return [label for label, v in zip(labels, varies, strict=True) if v], values[varies]

    def expected_squares(self) -> list[float]:
        """Each factor's weights' mean square under the fitted model, at the rows' covariates."""
        per_row = (fitted.second_moment(self._at, self._before) for fitted in self._fitted)
        return [float(np.average(moments, weights=self._masses[0])) for moments in per_row]

    def treatments(self) -> list[TreatmentCheck]:
        checks = []
        for factor, fitted in zip(self._factors, self._fitted, strict=True):
            discrete = isinstance(factor, DiscreteFactor)
            names, covariates, values, before = self._correlations(factor, self._before, 0)
            after = self._correlations(factor, self._after, 1)[3]
            residuals = fitted.residuals(self._at, self._before)
            checks += [
                TreatmentCheck(
                    name, discrete, values[k], residuals[k], covariates, before[k], after[k]
                )
                for k, name in enumerate(names)
            ]
        return checks

    def _correlations(
        self, factor: PropensityFactor, seen: WorkingData, stage: int
    ) -> tuple[Sequence[str], Sequence[str], Array, Array]:
        rows = self._at.rows
        if isinstance(factor, DiscreteFactor):
            names, values = factor.labels[1:], factor.indicators[1:]
        else:
            names, values = factor.responses.names, factor.responses.at(rows, seen)
        labels, covariates = self._covariates(factor, weighted=bool(stage))
        cov = np.atleast_2d(np.cov(np.vstack([values, covariates]), aweights=self._masses[stage]))
        sd = np.sqrt(np.diag(cov))
        return names, labels, values, (cov / np.outer(sd, sd))[: len(names), len(names) :]

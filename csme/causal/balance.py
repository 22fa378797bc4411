"""What inverse probability weights did to the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.optional import weigh
from csme.causal.densities import DiscreteFactor, PropensityFactor, fit_factors
from csme.causal.follow_up import FollowUp
from csme.causal.weighting import weighted_view
from csme.estimating.stack import Stack
from csme.measurement.views import View, WorkingData, averaged, summed, total_weight


@dataclass(frozen=True)
class TreatmentCheck:
    """The values and residuals of a treatment or level, and its correlations with covariates.

    Those are `before` and `after` weighting.
    """

    name: str
    discrete: bool
    values: Array
    residuals: Array
    covariates: Sequence[str]
    before: Array
    after: Array


class Columns(NamedTuple):
    """The (columns, rows) of one copy, and their `slopes`, (exposures, columns, rows)."""

    values: Array
    slopes: Array

    def noise(self, cov: Array) -> Array:
        """Return the error variance of each column, given that of the exposures."""
        return rowwise.dot(self.slopes, rowwise.product(cov, self.slopes))


def treatments_of(factor: PropensityFactor, copy: WorkingData) -> Columns:
    """Return a factor's treatments in one copy; if discrete, each level but the first."""
    if isinstance(factor, DiscreteFactor):
        values = factor.indicators[copy.levels][1:]
        return Columns(values, np.zeros((len(copy.cov), len(values), 1)))
    return Columns(factor.responses.at(slice(None), copy), factor.responses.picks[:, :, None])


def covariates_of(factor: PropensityFactor, copy: WorkingData) -> Columns:
    """Return the columns that a factor conditions on, in one copy; or else its known means."""
    if (on := factor.on) is None:
        assert not isinstance(factor, DiscreteFactor) and factor.known is not None
        values = factor.known[0]
    else:
        to_reported = np.linalg.inv(on.basis.T)
        values = to_reported @ on.at(slice(None), copy.shift, copy.levels)
        if on.has_slopes:
            return Columns(values, to_reported @ on.variants[copy.levels][1:])
    return Columns(values, np.zeros((len(copy.cov), len(values), 1)))


def noise_between(first: Columns, second: Columns, cov: Array) -> Array:
    """Return the error covariance of each of two sets of columns, as (first, second, rows)."""
    return rowwise.product(rowwise.transpose(first.slopes), rowwise.product(cov, second.slopes))


def treatment_names(factor: PropensityFactor) -> Sequence[str]:
    return factor.labels[1:] if isinstance(factor, DiscreteFactor) else factor.responses.names


def covariate_names(factor: PropensityFactor) -> Sequence[str]:
    if factor.on is None:
        return [f"known mean of {name}" for name in treatment_names(factor)]
    return factor.on.names


class WeightSpread:
    """The `weights` of the rows, and how far they concentrate a fit on a few.

    `before` and `after` are the copies of all rows.
    """

    def __init__(
        self, stack: Stack, before: Sequence[WorkingData], after: Sequence[WorkingData]
    ) -> None:
        self.before, self.after, ones = before, after, np.ones(stack.rows)
        counts = weigh(ones, stack.counts)
        design, whole = (
            weigh(weigh(ones, stack.weights), total_weight(c)) for c in (before, after)
        )
        self.weights = np.divide(whole, design, out=np.zeros(stack.rows), where=design > 0)
        self.unweighted_size, self.effective_size = (
            float((w @ counts) ** 2 / (w**2 @ counts)) for w in (design, whole)
        )
        self.heaviest_row = np.argmax(whole, keepdims=True)
        self.largest_share = float(whole.max() / (whole @ counts))

    @property
    def rest_on_few_rows(self) -> bool:
        """Whether the weights cost three quarters of the effective size, or one row dominates."""
        lost_most = self.effective_size < self.unweighted_size / 4
        return lost_most or self.largest_share > max(0.05, 20 / self.unweighted_size)


class PropensityWeights(WeightSpread):
    """The stabilised weights, and the balance that they achieve."""

    def __init__(self, stack: Stack, view: View, factors: Sequence[PropensityFactor]) -> None:
        self._stack, self._fitted = fit_factors(stack, view, factors)
        self._factors, self._at = factors, self._stack.at()
        weighted = weighted_view(view, [fitted.ratio for fitted in self._fitted])
        super().__init__(stack, view(self._at), weighted(self._at))

    def residuals(self) -> list[Array]:
        """Return each factor's residuals, as (treatments or levels but the first, rows)."""
        return [averaged(self.before, partial(f.residuals, self._at)) for f in self._fitted]

    def expected_squares(self) -> list[float]:
        """Return the mean square of each factor's weight under the fitted model, over all rows."""
        means = (self.mean(self.before, partial(f.second_moment, self._at)) for f in self._fitted)
        return [float(mean) if np.isfinite(mean) else np.inf for mean in means]

    def row_squares(self, factor: PropensityFactor) -> Array:
        """Return the mean square of one factor's weight under the fitted model, in each row."""
        fitted = self._fitted[[own is factor for own in self._factors].index(True)]
        return averaged(self.before, partial(fitted.second_moment, self._at))

    def mean(
        self, copies: Sequence[WorkingData], function: Callable[[WorkingData], Array]
    ) -> Array:
        """Return the weighted mean of a function over all rows and their copies."""
        weight = total_weight(copies)
        whole = self._stack.mean(summed(copies, function))
        return whole if weight is None else whole / self._stack.mean(weight)

    def treatments(self) -> list[TreatmentCheck]:
        """Return the balance of each treatment, or level, on the covariates that vary."""
        checks = []
        for factor, residuals in zip(self._factors, self.residuals(), strict=True):
            discrete, names = isinstance(factor, DiscreteFactor), np.array(covariate_names(factor))
            measured = covariates_of(factor, self.before[0]._replace(levels=())).values
            varies = np.ptp(measured, axis=1) > 1e-9 * abs(measured).max(axis=1)
            varies &= names != "Intercept"
            balance = np.array(
                [self._correlations(factor, c, varies) for c in (self.before, self.after)]
            )
            values = averaged(self.before, partial(_treatment_values, factor))
            covariates = names[varies].tolist()
            checks += [
                TreatmentCheck(name, discrete, values[k], residuals[k], covariates, *balance[:, k])
                for k, name in enumerate(treatment_names(factor))
            ]
        return checks

    def _correlations(
        self, factor: PropensityFactor, copies: Sequence[WorkingData], wanted: Array
    ) -> Array:
        """Return each treatment's correlation with the true value of each `wanted` covariate."""
        centre = self.mean(copies, partial(_treatment_values, factor))[:, None]
        origin = self.mean(copies, lambda copy: covariates_of(factor, copy).values)[:, None]

        def products(copy: WorkingData) -> Array:
            treatments, covariates = treatments_of(factor, copy), covariates_of(factor, copy)
            own, other = treatments.values - centre, covariates.values - origin
            shared = own[:, None] * other - noise_between(treatments, covariates, copy.cov)
            noise = covariates.noise(copy.cov)
            return np.array(np.broadcast_arrays(shared, own[:, None] ** 2, other**2 - noise))

        shared, of_treatments, of_covariates = self.mean(copies, products)[:, :, wanted]
        variances = of_treatments * of_covariates
        return shared / np.sqrt(np.where(variances > 0, variances, np.nan))


def _treatment_values(factor: PropensityFactor, copy: WorkingData) -> Array:
    return treatments_of(factor, copy).values


class Loss(WeightSpread):
    """The weights of the rows that have the outcome, and the `residuals` of their model."""

    def __init__(self, stack: Stack, view: View, follow_up: FollowUp) -> None:
        stack, fitted = follow_up.fit(stack, view)
        at = stack.at()
        before = [copy.weighted(1.0 * follow_up.observed) for copy in view(at)]
        super().__init__(stack, before, weighted_view(view, [fitted.ratio])(at))
        self.residuals = averaged(view(at), partial(fitted.residuals, at))

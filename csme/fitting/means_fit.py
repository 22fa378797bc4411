"""The true shares of a category, or the true mean of a score, as means of corrected values.

Rates, predictive values and raters give each row a weight for each true level. With true values in
a subset, a row has its prediction from that subset's regression: the estimator of a linear raking.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.algebra.optional import weigh
from csme.estimating.auxiliary import Regressors, least_squares, ratio_of_sums
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Rows
from csme.estimating.stack import Stack
from csme.estimating.values import At, blocks_read
from csme.exceptions import FitError, InputError, UnsupportedError
from csme.fitting.distribution_fit import settings_with_cov
from csme.fitting.domain import Statistics
from csme.fitting.settings import Settings
from csme.fitting.uncertainty import Uncertainty, check_variances, plain_uncertainty
from csme.formula.levels import Levels, indicators_of
from csme.measurement.labels import Misclassified
from csme.measurement.misclassification import Rates, level_weights
from csme.measurement.raters import Rated
from csme.specification.specification import Specification

_ROWS_PER_TERM, _FEWEST_CHECKED = 10, 5


def has_checked_subset(spec: Specification) -> bool:
    """Whether some rows of the data itself have the true values of a distribution's variable."""
    measurement = spec.measurement
    if measurement.misclassified:
        return measurement.misclassified[0].has_subset
    is_cut_off = bool(spec.dataset.flags[0].options.limits)
    return measurement.variables[0].has_true_values and not (measurement.validated or is_cut_off)


def is_of_a_category(spec: Specification) -> bool:
    """Whether a distribution's truth is a category: that of labels, or of a score for 0 and 1."""
    measurement = spec.measurement
    if measurement.misclassified:
        return True
    if not (variable := measurement.variables[0]).has_reference:
        return False
    true = measurement.with_reference(variable).reference
    if not np.isin(true[~np.isnan(true)], (0, 1)).all():
        return False
    if np.nanmin(true) == np.nanmax(true):
        raise InputError(
            f"The level {1 - np.nanmax(true):g} of {variable.name} is never validated: every true "
            f"value is {np.nanmax(true):g}. Validate more rows."
        )
    if not has_checked_subset(spec):
        raise UnsupportedError(
            f"{variable.name} is a score for 0 and 1, and how well a score tells those apart is "
            "modelled only with validation= in the data itself. Cut it into a label, as in "
            f"mis({variable.name} > 0.5, validation=...)."
        )
    return True


class CheckedRows(NamedTuple):
    """The `true` values, (quantities, rows), and the `weights` of the rows that have them.

    They are predicted by a regression `on` some columns, added to the `labelled` values.
    """

    true: Array
    weights: Array
    labelled: Array
    on: Regressors

    @classmethod
    def of(cls, spec: Specification, inside: Array | None) -> CheckedRows:
        """Return those of a distribution's variable, within a mask of the rows."""
        measurement, stack, covariates = spec.measurement, spec.dataset.stack, spec.covariates
        if measurement.misclassified:
            labels = measurement.misclassified[0]
            groups = np.ones((1, stack.rows)) if labels.by is None else labels.by.indicators
            for group in groups:
                labels.check_every_label_is_audited(stack, weigh(group, inside))
            true, is_known = indicators_of(labels.truth, len(labels.levels)), labels.truth >= 0
            labelled = labels.indicators
            columns = {
                f"label {level}{labels.where(k)}": group * own
                for k, group in enumerate(groups)
                for level, own in zip(labels.level_names, labelled, strict=True)
            }
        else:
            score = measurement.variables[0]
            true, is_known = np.nan_to_num(score.reference)[None], ~np.isnan(score.reference)
            true = np.vstack([1 - true, true]) if is_of_a_category(spec) else true
            labelled, columns = 0 * true, {"Intercept": covariates.values[0], "score": score.values}
        weights = weigh(weigh(1.0 * is_known, measurement.validation_weights), inside)
        if (count := weigh(1.0 * (weights > 0), stack.counts).sum()) < _FEWEST_CHECKED:
            raise FitError(
                f"Only {count:g} rows {'' if inside is None else 'of a level '}have a true value, "
                "too few to show the error there. Check more rows, or merge levels."
            )
        terms = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
        if count >= _ROWS_PER_TERM * (len(columns) + len(terms)):
            columns |= {name: own - stack.mean(own, weights) for name, own in terms.items()}
        matrix, names = np.array([*columns.values()]), [*columns]
        kept = independent_columns(matrix[:, weights > 0])
        on = Regressors.of(matrix[kept], [names[k] for k in kept], "the prediction of the truth")
        return cls(true, weights, labelled, on)


class CorrectedRows(NamedTuple):
    """A `stack`, the `values` that it gives each row for the true ones, and any `rates`."""

    stack: Stack
    values: Callable[[At], Array]
    rates: Rates | None = None


@dataclass(frozen=True)
class MeansFit:
    """The true means of a specification's one variable, among the rows `inside` a mask or all."""

    spec: Specification
    settings: Settings
    inside: Array | None = None

    @property
    def labels(self) -> Misclassified | None:
        """The variable, unless it is a score."""
        return next(iter(self.spec.measurement.misclassified), None)

    @property
    def name(self) -> str:
        return self.spec.dataset.flags[0].name

    @property
    def levels(self) -> list[Any]:
        return [0, 1] if self.labels is None else self.labels.level_names

    @cached_property
    def checked(self) -> CheckedRows | None:
        return CheckedRows.of(self.spec, self.inside) if has_checked_subset(self.spec) else None

    @cached_property
    def corrected(self) -> CorrectedRows:
        with np.errstate(all="ignore"):
            return self._solve(self.spec.dataset.stack, Stack)

    def _solve(self, stack: Stack, study: ExternalStudy) -> CorrectedRows:
        """Return an empty stack with the blocks that correct its rows."""
        if (checked := self.checked) is None:
            labels = self.labels
            assert labels is not None
            # Known rates have no parameters, and a stack needs some.
            names, later = [str(level) for level in self.levels[1:]], labels.indicators[1:]
            block = ratio_of_sums(
                stack, "share of the label", names, lambda at: (later[:, at.rows], None), abs
            )
            stack = stack.add(block)
            return CorrectedRows(*level_weights(labels, stack, study))
        names = self.levels if len(checked.true) > 1 else [self.name]
        for name, gap in zip(names, checked.true - checked.labelled, strict=True):
            own = f"prediction of {name}", "true value", gap, checked.on, checked.weights
            stack = stack.add(least_squares(stack, *own))
        return CorrectedRows(
            stack, lambda at: checked.labelled[:, at.rows] + np.vstack([*at.values])
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        def refitted(resample: Stack, study: ExternalStudy) -> Array:
            with np.errstate(all="ignore"):
                return self._solve(resample, study).stack.estimate

        covariance = self.settings.covariance(self.spec)
        return plain_uncertainty(self.corrected.stack, covariance, refitted)

    def knowing(self, levels: Levels) -> MeansFit:
        """Return a fit whose raters' model has a share for each of these levels, if gaps need that.

        The levels may have been rated more or less often.
        """
        rated = self.labels
        if not isinstance(rated, Rated) or (rated.ratings.min() >= 0 and rated.gold.max() < 0):
            return self
        on, _ = self.spec.covariates.with_levels(levels).beside({}, f"the model of {self.name}")
        measurement = self.spec.measurement.with_labels(replace(rated, on=on, is_own_model=True))
        return replace(self, spec=self.spec.with_measurement(measurement))

    def among(self, inside: Array) -> MeansFit:
        """Return the fit among other rows. Only a subset's regression is fitted again for that."""
        other = replace(self, inside=inside)
        if self.checked is None:
            vars(other).update(corrected=self.corrected, uncertainty=self.uncertainty)
        return other

    def with_cov(self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool) -> MeansFit:
        settings = replace(self.settings, use_t=use_t)
        return replace(self, settings=settings_with_cov(settings, cov_type, cov_kwds, self.spec))

    def statistics(self, values: Callable[[At], Array] | None = None) -> Statistics:
        """Return the means of the corrected values, or of some others, with their variances."""
        function = _OfValues(values or self.corrected.values, len(self.levels))
        averages = self.uncertainty.averages(function, self.inside)
        variance = averages.variance
        if (resampled := averages.resampled) is not None:  # some may have no row of a level
            variance = np.nanvar(resampled, axis=0, ddof=1)
        check_variances(variance, [self.name] * len(variance), 1e-16)
        return Statistics(averages.estimate, abs(variance))


def in_range(shares: Array) -> Array:
    """Return corrected shares with any negative one at zero, and the others summing to 1."""
    kept = np.maximum(shares, 0)
    return np.asarray(kept / kept.sum())


@dataclass(frozen=True)
class _OfValues:
    """A `function` of the blocks' values that is to be `Averaged`, by its differences."""

    function: Callable[[At], Array]
    width: int

    def values(self, stack: Stack, rows: Rows) -> Array:
        return np.array(self.function(stack.at(rows)))

    def _slopes(self, stack: Stack, rows: Rows) -> list[tuple[Array, slice, Array]]:
        """Return its derivative in each value that it reads, with that value's reach."""
        at = stack.at(rows)
        return list(stack.derivatives(self.function, at, sorted(blocks_read(self.function, at))))

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        values = self.values(stack, rows)
        gradient = np.zeros((len(values), stack.size))
        for change, span, slope in self._slopes(stack, rows):
            by_row = np.broadcast_to(slope.T, (len(weights), len(slope)))
            gradient[:, span] += (change * weights) @ by_row
        return values @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        parts = (
            c * (slope * direction[span]).sum(axis=0)
            for c, span, slope in self._slopes(stack, rows)
        )
        return sum(parts, np.zeros((1, 1)))

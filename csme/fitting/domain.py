"""The true distribution among some of a fit's rows, and the sampling error of its statistics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.estimating.averages import Averages
from csme.estimating.covariances import Rows
from csme.estimating.stack import Stack
from csme.exceptions import InputError, warn
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.uncertainty import ByResampling
from csme.formula.levels import Levels
from csme.formula.lookalikes import warnings_of_labels
from csme.inputs import ColumnLike, Names
from csme.specification.dataset import Dataset
from csme.truth import parameters as part
from csme.truth.statistics import RowFunctions, Statistic
from csme.truth.true_values import TrueValues

# The widths of a cell that are tried, in sds of the truth. The last loses 0.1% of its sd.
_WIDTHS, _FEW_CELLS = (0.01, 0.04, 0.08, 0.16), 300
_STEP = 1e-5


class Statistics(NamedTuple):
    """Some statistics' `estimate` and `variance`, and their values in any bootstrap's resamples."""

    estimate: Array
    variance: Array
    resampled: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence[Statistics]) -> Statistics:
        """Return the statistics of several parts, one after the other."""
        estimates, variances, resampled = zip(*parts, strict=True)
        drawn = None if resampled[0] is None else np.hstack(resampled)
        return cls(np.concatenate(estimates), np.concatenate(variances), drawn)


@dataclass(frozen=True)
class Domain:
    """The rows of a `fit` that a mask picks as `inside`, or else all of them.

    Rows to which the model gives nearly the same distribution share a cell, which stands for them
    at their mean values. So the cost of a statistic hardly grows with the rows.
    """

    fit: DistributionFit
    inside: Array | None = None

    @cached_property
    def _shares(self) -> Array:
        """Each row's share in the domain, which is zero outside it."""
        return self.fit.stack.shares(self.inside)

    @cached_property
    def _cells(self) -> Array:
        """The code of each row's cell; that of a row outside the domain means nothing."""
        values, rows = self.fit.estimates, self._shares > 0
        sd = float(np.exp(np.quantile(values[part.SPREAD], 0.1)))
        units = {part.MEAN: sd, part.SPREAD: 0.5, part.CHANCE: 1.0}
        units[part.ERROR] = np.hypot(values[part.ERROR].mean(), sd) / 2
        units[part.BIAS] = units[part.ERROR]
        varying = [
            values[k][0, rows] / u for k, u in units.items() if k in values and values[k].size > 1
        ]
        cells = np.zeros(len(rows), int)
        for width in _WIDTHS:
            codes = np.zeros(rows.sum(), int)
            for own in varying:
                steps = ((own - own.min()) / width).astype(int)
                codes = pd.factorize(codes * (steps.max() + 1) + steps)[0]
            if codes.max() < _FEW_CELLS:
                break
        cells[rows] = codes
        return cells

    def _totals(self, weights: Array) -> Array:
        """Return the sum of the rows' weights in each cell."""
        return np.bincount(self._cells, weights)

    @cached_property
    def shares(self) -> Array:
        """The share of each cell in the domain."""
        return self._totals(self._shares)

    def _by_cell(self, stack: Stack) -> dict[str, Array]:
        """Return the model's values at a stack's estimate, as their mean in each cell."""
        return {
            name: own
            if own.shape[1] == 1
            else self._totals(own[0] * self._shares)[None] / self.shares
            for name, own in self.fit.values(stack.at()).items()
        }

    def _truth_at(self, values: dict[str, Array]) -> TrueValues:
        """Return the distribution in each cell, at these values of the model."""
        return TrueValues(self.fit.model.readings, self.fit.kinds, values, len(self.shares))

    @cached_property
    def truth(self) -> TrueValues:
        """The distribution in each cell, at the estimate."""
        return self._truth_at(self._by_cell(self.fit.stack))

    @cached_property
    def origin(self) -> float:
        """A value amid the true ones, about which moments keep their digits."""
        return float(self.truth.moments(0.0)[0] @ self.shares)

    @cached_property
    def _steps(self) -> list[tuple[TrueValues, Array]]:
        """The truth after a step in each value, and that value's slope in all parameters per step.

        The slopes are (parameters, cells).
        """
        stack, values = self.fit.stack, dict(self.truth.values)
        sizes = _STEP * np.concatenate([block.scale for block in stack.blocks])
        moved = [
            self._by_cell(stack.with_estimate(stack.estimate + step)) for step in np.diag(sizes)
        ]
        found = []
        for name, own in values.items():
            changes = np.array([after[name] - own for after in moved])
            for k, unit in enumerate(np.eye(len(own))):
                if step := abs(changes[:, k]).max():
                    truth = self._truth_at(values | {name: own + step * unit[:, None]})
                    found.append((truth, changes[:, k] / (sizes[:, None] * step)))
        return found

    def point(self, statistic: Statistic) -> Array:
        """Return the estimates of some statistics, without their errors."""
        with np.errstate(all="ignore"):
            return statistic(self.truth, self.shares)[0]

    def estimate(self, statistic: Statistic) -> Statistics:
        """Return the estimates of some statistics, under the fit's covariance."""
        uncertainty = self.fit.uncertainty
        with np.errstate(all="ignore"):
            estimate, functions = statistic(self.truth, self.shares)
            if isinstance(uncertainty, ByResampling):
                resampled = np.array(
                    [
                        statistic(truth, shares)[0] if shares.sum() > 0 else np.nan * estimate
                        for truth, shares in self._resamples(uncertainty)
                    ]
                )
                return Statistics(estimate, np.nanvar(resampled, axis=0, ddof=1), resampled)
            return Statistics(estimate, self.averages(functions).variance)

    def averages(self, functions: RowFunctions) -> Averages:
        """Return the means over its rows of some functions of their distributions."""
        return self.fit.uncertainty.averages(self._linearised(functions), self.inside)

    def _resamples(self, uncertainty: ByResampling) -> Iterator[tuple[TrueValues, Array]]:
        """Yield the truth and the cells' shares in each resample; NaN if it has no row here."""
        stack, drawn = self.fit.stack, uncertainty.drawn
        for number, estimate in zip(drawn.numbers, drawn.estimates, strict=True):
            shares = uncertainty.bootstrap.resample(stack, int(number))[0].shares(self.inside)
            yield self._truth_at(self._by_cell(stack.with_estimate(estimate))), self._totals(shares)

    def _linearised(self, functions: RowFunctions) -> _ByCell:
        """Return some functions of each cell's distribution, with their gradient there."""
        values = functions(self.truth)
        gradient = sum((functions(truth) - values)[:, None] * slope for truth, slope in self._steps)
        return _ByCell(self._cells, values, np.asarray(gradient))


def read_domains(by: Names | ColumnLike, dataset: Dataset) -> tuple[Levels, pd.MultiIndex]:
    """Return the levels of `by=` on the used rows, and their labels.

    Rows with a gap belong to no domain. They have a last level, which has no label.
    """
    given: list[Any] = [by]
    if isinstance(by, pd.DataFrame):
        given = [column for _, column in by.items()]
    elif isinstance(by, list | tuple) and len(by) < len(dataset.frame):
        given = list(by)
    if not given:
        raise InputError("by= must name a column.")
    names = [
        one if isinstance(one, str) else str(getattr(one, "name", None) or "by") for one in given
    ]
    columns = [dataset.frame.vector(one, "by=")[dataset.rows] for one in given]
    for name, column in zip(names, columns, strict=True):
        for warning in warnings_of_labels(name, column):
            warn(warning)
    frame = pd.DataFrame(dict(enumerate(columns)))
    groups = frame.groupby(list(frame), observed=True)
    if not 0 < groups.ngroups <= limits.DOMAINS:
        raise InputError(
            f"by= has {groups.ngroups:,} levels, and must have 1 to {limits.DOMAINS}. For a "
            "number, make groups with pd.cut."
        )
    index = pd.MultiIndex.from_frame(groups.size().index.to_frame(), names=names)
    codes = groups.ngroup().fillna(len(index)).to_numpy(int)
    labels = [", ".join(map(str, level)) for level in index]
    if codes.max() == len(index):
        labels.append("missing")
    return Levels(", ".join(names), labels, codes), index


@dataclass(frozen=True)
class _ByCell:
    """Functions to be `Averaged` that are the same within `cells`, with the last axis by cell."""

    cells: Array
    of_cells: Array
    gradient: Array

    @property
    def width(self) -> int:
        return self.gradient.shape[0] * self.gradient.shape[1]

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self.of_cells[:, self.cells[rows]]

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        by_cell = np.bincount(self.cells[rows], weights, self.of_cells.shape[1])
        return self.of_cells @ by_cell, self.gradient @ by_cell

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        return np.einsum("fpn,pn->fn", self.gradient[:, :, self.cells[rows]], direction)

"""The distribution of one of a regression's variables, whatever the correction was."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.checks.shape_of_truth import on_a_better_scale, warning_of_groups
from csme.corrections.likelihood import Likelihood
from csme.corrections.single_truths import SingleTruth
from csme.estimating.averages import StackedAverages
from csme.estimating.covariances import InfluenceFunction
from csme.exceptions import CsmeError, InputError, UnsupportedError, show, suggest
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.domain import Domain
from csme.fitting.fit import Fit
from csme.fitting.uncertainty import ByInfluence
from csme.formula import frames
from csme.formula.frames import Table
from csme.measurement.variables import Variable
from csme.results.true_range import in_data_units
from csme.specification.specification import Specification
from csme.truth.statistics import RowFunctions
from csme.truth.true_values import TrueValues

_RANKS, _POINTS = 12_600, 101
_CHANCES = (np.arange(_RANKS) + 0.5) / _RANKS


def column_named(spec: Specification, name: str) -> str:
    """Return the numeric column of the model's table that a user means by a name."""
    dataset, used = spec.dataset, spec.dataset.formulas[0].columns
    columns = {column: column for column in sorted(used) if dataset.flag(column) is None}
    for flag in (flag for flag in dataset.flags if flag.column in used):
        sources = flag.expression.columns if len(flag.expression.columns) == 1 else ()
        columns |= dict.fromkeys((*sources, flag.name, flag.column), flag.column)
    if not isinstance(name, str) or name not in columns:
        offered = dataset.data_columns(sorted(used))
        raise InputError(
            f"{name!r} is no variable of the formula's terms, which have {show(offered, 10)}."
            + suggest(str(name), offered)
        )
    column = columns[name]
    if column in dataset.true_levels.columns or not frames.is_number(dataset.table.columns[column]):
        raise InputError(f"{name} is a category. Its coefficients compare its levels.")
    return column


@dataclass(frozen=True)
class TrueSpread:
    """The true values of one `column` of a `fit`; the measured ones if those were taken as true."""

    fit: Fit
    column: str

    @cached_property
    def _variable(self) -> Variable | None:
        """The variable, if it has an error that the fit corrects."""
        variable = self.fit.spec.exposures_by_column.get(self.column)
        if variable is None or variable.is_the_truth:
            return None
        return variable if self.fit.correction.corrects else None

    @cached_property
    def _truth(self) -> SingleTruth | None:
        """The model of the true values, unless the rows or a subset of them have those."""
        variable, correction = self._variable, self.fit.correction
        if variable is None or (variable.has_true_values and self.fit.solution.subset is not None):
            return None
        try:
            if isinstance(correction, Likelihood):
                return correction.truth_of(self.fit.spec, variable)
            return on_a_better_scale(self.fit.spec, Likelihood().truth_of(self.fit.spec, variable))
        except CsmeError as error:
            raise UnsupportedError(
                f"That needs the distribution of the true {variable.name}. {error} To compare "
                "values of your choice, use relative_curve()."
            ) from None

    @property
    def warning(self) -> str | None:
        """The warning, if any, that the model does not show the quantiles of the true values."""
        return None if self._truth is None else warning_of_groups(self.fit.spec, self._truth)

    @cached_property
    def _domain(self) -> Domain:
        """The distribution under that model, with the fit's own clusters or resamples."""
        assert self._truth is not None
        fit, (problem, surface) = self.fit, self._truth
        settings = fit.settings
        if settings.cov_type in ("HC3", "bias_corrected"):  # a mixture's own may run off
            settings = replace(settings, cov_type="sandwich", cov_kwds={})
        return Domain(DistributionFit.at(fit.spec, problem, settings, surface))

    @cached_property
    def ranked(self) -> Array:
        """The values at many evenly spaced ranks."""
        if self._truth is not None:
            grid, domain = self._grid, self._domain
            scores = special.ndtri([domain.truth.below(x) @ domain.shares for x in grid])
            return np.interp(special.ndtri(_CHANCES), np.clip(scores, -8, 8), grid)
        values, weights = self.fit.spec.dataset.table.columns[self.column], None
        if self._variable is not None:
            values, weights = self._variable.reference, self.fit.solution.subset_weights
        known = np.flatnonzero(~np.isnan(values))
        order = known[np.argsort(values[known])]
        cumulated = np.cumsum(self.fit.stack.shares(weights)[order])
        return np.asarray(
            values[order[np.searchsorted(cumulated, _CHANCES * cumulated[-1])]], float
        )

    @cached_property
    def _grid(self) -> Array:
        """Some true values at about evenly spaced normal scores."""
        assert self._truth is not None
        sample, chances = self._truth.sample()[0], special.ndtr(np.linspace(-3.5, 3.5, _POINTS))
        return np.unique(np.quantile(sample, [0, *chances, 1]))

    @property
    def label(self) -> str:
        """The name of the data's column that is behind it, or else its own."""
        flag = self.fit.spec.dataset.flag(self.column)
        if flag is None:
            return self.column
        return flag.expression.columns[0] if len(flag.expression.columns) == 1 else flag.name

    def in_data_units(self, values: Array) -> Array:
        """Return some rising values in the units of the column of that name."""
        dataset = self.fit.spec.dataset
        flag = dataset.flag(self.column)
        if flag is None or flag.expression.column or len(flag.expression.columns) > 1:
            return values
        measured = np.asarray(dataset.measured(flag, dataset.table))
        return in_data_units(values, measured, dataset.table.columns[self.label])

    @property
    def limit(self) -> float:
        """The least limit of detection that a reading is below, in the data's units; or -inf."""
        flag = self.fit.spec.dataset.flag(self.column)
        if flag is None or not flag.options.limits or self._truth is None:
            return -np.inf
        readings = self._truth.problem.readings
        limits = readings.measured[readings.below]
        return float(self.in_data_units(limits.min(keepdims=True))[0]) if len(limits) else -np.inf

    def table(self, values: Array) -> Table:
        return Table({self.column: values}, len(values))

    @property
    def sd(self) -> float:
        """The standard deviation. Under a classical error, a score needs no model for it."""
        variable, fit = self._variable, self.fit
        if variable is not None and (variable.is_predicted or fit.solution.likelihood is not None):
            return float(self.ranked.std())
        stack, values = fit.stack, np.asarray(fit.spec.dataset.table.columns[self.column], float)
        variance = stack.mean((values - stack.mean(values)) ** 2)
        if variable is not None:
            variance -= fit.error_cov(single=False).loc[variable.name, variable.name]
        return float(np.sqrt(variance))

    def with_doubt_of_groups(
        self, curve: Callable[[Array], Array], groups: int, contrasts: Array, of_params: Array
    ) -> tuple[Array, Array | None]:
        """Return what the doubt of this distribution adds to some `contrasts` of group means.

        They are those of a `curve`, whose slopes in the coefficients are `of_params`. The first
        result adds to their variances, and the second to their values in any resamples.
        """
        fit, nothing = self.fit, np.zeros(len(contrasts))
        if self._truth is None or fit.settings.cov_type == "fieller":
            return nothing, None
        edges = np.quantile(self.ranked, np.linspace(0, 1, groups + 1))
        grid = np.unique(np.append(self._grid, edges))
        middles = (grid[1:] + grid[:-1]) / 2
        # A group's mean of f moves by minus the integral of f' dF over it, over the group's share.
        inside = np.searchsorted(edges[1:-1], middles) == np.arange(groups)[:, None]
        weights = contrasts @ inside * np.diff(curve(grid)) * -groups

        def terms(truth: TrueValues) -> Array:
            return weights @ np.array([truth.below(x) for x in middles])

        def statistic(truth: TrueValues, shares: Array) -> tuple[Array, RowFunctions]:
            return terms(truth) @ shares, terms

        domain, own = self._domain, fit.uncertainty
        if isinstance(own, ByInfluence):
            averages = domain.averages(terms)
            assert isinstance(averages, StackedAverages)
            rows = of_params @ own.influence.rows[fit.span]
            outside = of_params @ own.influence.outside[fit.span]
            shared = averages.influence.outside.shape[1]
            if outside.shape[1] != shared or len(fit.spec.exposures) > 1:
                outside = np.zeros((len(rows), shared))
            cov = averages.cov_with(InfluenceFunction(rows, outside))
            return averages.variance + 2 * np.diag(cov), None
        estimate, _, resampled = domain.estimate(statistic)
        here, there = own.resamples, domain.fit.uncertainty.resamples
        assert resampled is not None and here is not None and there is not None
        changes = np.zeros((max(here.numbers.max(), there.numbers.max()) + 1, len(contrasts)))
        changes[there.numbers] = resampled - estimate
        return nothing, changes[here.numbers]

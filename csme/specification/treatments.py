"""The columns to intervene on: which they are, and doses of them as the model's table has them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.causal.slopes import Derivative, Difference
from csme.estimating.auxiliary import spread
from csme.exceptions import InputError, UnsupportedError, show, suggest, warn
from csme.formula import frames
from csme.formula.flags import Flag
from csme.formula.frames import Column, Frame, Table
from csme.inputs import FrameLike, Names
from csme.specification.dataset import Dataset

# Points of the default grid per continuous treatment, by their number.
_GRID_POINTS = {1: 50, 2: 20}


def discrete_levels(dataset: Dataset, column: str) -> Column | None:
    """Return the levels of a misclassified, text, binary or categorical column; else None."""
    values = dataset.table.columns[column]
    for flag in dataset.flags:
        if flag.is_misclassified and column in (flag.column, flag.expression.column):
            return dataset.true_levels.columns[flag.column]
    if any(column in (flag.column, *flag.sources) for flag in dataset.continuous_flags):
        return None
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories().unique().sort_values()
    levels = pd.unique(values)
    coded = [f.levels for f in dataset.factors.values() if f.expression.columns == (column,)]
    most = max([2, *(len(found) for found in coded if found is not None)])
    if frames.is_number(values) and len(levels) > most:
        return None
    return np.array(frames.in_order(levels), dtype=values.dtype)


class Treatments:
    """The columns of the data that a dose sets, by their `names`, in the model's first formula."""

    def __init__(self, dataset: Dataset, given: Names | None, propensity_models: int) -> None:
        propensity = dataset.formulas[len(dataset.formulas) - propensity_models :]
        self._dataset, formula = dataset, dataset.formulas[0]
        modelled = [c for model in propensity for c in model.left_columns]
        confounders = {c for model in propensity for c in model.columns} - set(modelled)
        flagged = [flag.column for flag in dataset.flags if flag.column in formula.columns]
        if given is None:
            names = dataset.data_columns([*modelled, *(c for c in flagged if c not in confounders)])
        else:
            names = [given] if isinstance(given, str) else list(given)
        variables = {flag.name: flag.column for flag in dataset.flags}
        self.names = dataset.data_columns(variables.get(name, name) for name in names)
        if not self.names:
            raise InputError(
                "The formula flags no term with mis(), so name the treatment=, as gformula() lets "
                "you."
            )
        available = dataset.data_columns(formula.columns)
        for name in self.names:
            if name not in available:
                raise InputError(
                    f"The treatment {name!r} is missing from the model {formula.text!r}."
                    + suggest(name, available)
                )

    @property
    def columns(self) -> set[str]:
        """The columns of the model's table that setting the treatments sets."""
        flags = [f for f in self._dataset.flags if set(f.expression.columns) <= set(self.names)]
        return {*self.names, *(flag.column for flag in flags)}

    @property
    def averaged_over(self) -> list[Flag]:
        """The mismeasured variables of the standardised model that no dose sets."""
        kept = self._dataset.formulas[0].columns - self.columns
        return [flag for flag in self._dataset.flags if flag.column in kept]

    def observed(self) -> pd.DataFrame:
        """Return the treatments as they were measured, a column each."""
        return pd.DataFrame({name: self._dataset.table.columns[name] for name in self.names})

    def grid(self, spans: Mapping[str, Array]) -> pd.DataFrame:
        """Return the default doses: all combinations of some values of each treatment.

        A discrete one takes every level. A continuous one runs over its span, if `spans` has it, or
        else over the middle 95% of its measured values.
        """
        axes: dict[str, Column] = {n: discrete_levels(self._dataset, n) for n in self.names}
        continuous = [name for name, levels in axes.items() if levels is None]
        for name in continuous:
            observed = self._dataset.table.columns[name]
            low, high = spans[name] if name in spans else np.nanquantile(observed, [0.025, 0.975])
            axes[name] = np.linspace(low, high, _GRID_POINTS.get(len(continuous), 5))
        _check_size(math.prod(map(len, axes.values())))
        return pd.DataFrame(itertools.product(*axes.values()), columns=self.names)

    def read(self, at: FrameLike, what: str = "at") -> pd.DataFrame:
        """Return the user's doses, checked, one a row."""
        frame = Frame(at, what)
        for name in self.names:
            if name not in frame.names:
                raise InputError(
                    f"The treatment {name!r} is missing from {what}, which needs a value for each "
                    f"of {self.names}.{suggest(name, frame.names)}"
                )
        if extra := [name for name in frame.names if name not in self.names]:
            raise InputError(f"{what} sets {show(extra)}, but the treatments are {self.names}.")
        _check_size(len(frame))
        doses = {name: frame.column(name) for name in self.names}
        if not len(frame) or any(frames.is_missing(column).any() for column in doses.values()):
            raise InputError(f"{what} is empty or has missing values.")
        for name in self.names:
            if frames.is_number(observed := self._dataset.table.columns[name]):
                self._check_range(name, frames.numbers(doses[name], f"{name} in {what}"), observed)
        return pd.DataFrame(doses)

    @staticmethod
    def _check_range(name: str, doses: Column, observed: Column) -> None:
        """Refuse infinite doses, and warn of any outside the observed range."""
        frames.check_finite(doses, f"The dose of {name}")
        low, high = np.nanmin(observed), np.nanmax(observed)
        if (outside := (doses < low) | (doses > high)).any():
            warn(
                f"{name} = {show(np.unique(doses[outside]))} is outside the observed range, "
                f"{low:.4g} to {high:.4g}. The estimate there is an extrapolation of the model."
            )

    def table(self, doses: pd.DataFrame) -> Table:
        """Return the doses as the formula's columns, such as `mis(a)` for a dose of `a`."""
        table = self._dataset.with_measured(Frame(doses).table(self.names))
        return table.select(set(table.columns) & self._dataset.formulas[0].columns)

    def comparisons(self) -> dict[str, Derivative | Difference]:
        """Return by label what each slope is: a derivative, or a difference of two levels."""
        dataset, matrix = self._dataset, self._dataset.matrices[0]
        found: dict[str, Derivative | Difference] = {}
        for name in self.names:
            flags = [flag for flag in dataset.flags if name in flag.sources]
            label, column = (flags[0].name, flags[0].column) if flags else (name, name)
            if (levels := discrete_levels(dataset, column)) is not None:
                for k in range(1, len(levels)):
                    found[f"{label}[{levels[k]} - {levels[0]}]"] = Difference(column, levels, k)
                continue
            for factor in matrix.using([column]):
                factor.check_rowwise()
                if factor.levels is not None:
                    raise UnsupportedError(f"{factor.label} has no derivative. Use contrast().")
            found[label] = Derivative(column, spread(dataset.table.columns[column]))
        return found


def _check_size(doses: int) -> None:
    if doses > limits.DOSES:
        raise InputError(
            f"{doses:,} doses are past the limit of {limits.DOSES:,}. Give fewer in at=."
        )

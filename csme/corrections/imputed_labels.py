"""The true levels of validated variables: known on the subset, and predicted in all rows.

The prediction is by a multinomial model of all of them together. It buys precision only.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from csme import limits
from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.algebra.optional import weigh
from csme.algebra.variants import Variants
from csme.corrections.within_units import further_predictors
from csme.estimating.auxiliary import Regressors
from csme.estimating.roots import NoRootError
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import strongest_marginal
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.exceptions import FitError, UnsupportedError
from csme.formula.levels import indicators_of
from csme.measurement.labels import Misclassified
from csme.measurement.logit_model import LogitModel, chances_at
from csme.measurement.misclassification import LevelWeights, Rates, rates_block, rates_in_block
from csme.measurement.views import View, WorkingData
from csme.specification.specification import Specification

# A model with fewer validated rows for each coefficient would fit their noise.
_ROWS_PER_COEFFICIENT = 10


class Imputation(NamedTuple):
    """A `stack` with the labels' model, the true levels' weights, and each variable's rates."""

    stack: Stack
    known: LevelWeights
    predicted: LevelWeights
    rates: dict[int, Rates]


class ImputedLabels:
    """The model of the true levels, fitted with `weights` that are zero outside the subset."""

    def __init__(self, spec: Specification, weights: Array) -> None:
        self.variables = {
            k: v for k, v in enumerate(spec.measurement.misclassified) if v.has_subset
        }
        variables, inside = list(self.variables.values()), weights > 0
        self.names = ", ".join(variable.name for variable in variables)
        self.sizes = [len(variable.levels) for variable in variables]
        if (levels := math.prod(self.sizes)) > limits.VALIDATED_LEVELS:
            raise UnsupportedError(
                f"{self.names} have {levels} combinations of levels, past raking's limit of "
                f"{limits.VALIDATED_LEVELS}. To rake, merge levels."
            )
        for variable in variables:
            if np.unique(variable.truth[inside]).size < len(variable.levels):
                raise UnsupportedError(
                    f"Raking fits the rows that have every true value, and those {inside.sum()} "
                    f"lack a level of {variable.name}."
                )
        codes = np.ravel_multi_index([np.maximum(v.truth, 0) for v in variables], self.sizes)
        self.known = indicators_of(codes, levels)
        self.weights = weights / weights[inside].mean()
        sampling = Sampling.of(spec.dataset.stack)
        labels = sampling.centred(np.vstack([variable.indicators[1:] for variable in variables]))
        test = strongest_marginal(self.weights, labels, sampling)
        self.chosen_by_labels = test is not None and test.is_significant
        rows = weigh(1.0 * inside, spec.dataset.stack.counts).sum()
        self.on = _regressors(spec, rows / (levels - 1) / _ROWS_PER_COEFFICIENT)

    @property
    def remarks(self) -> list[str]:
        reweighted = (
            "The validated rows have other shares of the labels than the rest, so the rates shown "
            "are reweighted to all rows."
        )
        return [reweighted] if self.chosen_by_labels else []

    def fit(self, stack: Stack) -> Imputation:
        for variable in self.variables.values():
            variable.check_every_label_is_audited(stack)
        position, positions = len(stack), list(self.variables)
        stack, rates = self._with_model(stack), {}

        @remembered
        def chances(at: At) -> Array:
            return chances_at(at.values[position])

        def known(at: At) -> Array:
            return self.known[:, at.rows]

        # Rates from the validated rows alone are biased if the labels chose those rows.
        truth = chances if self.chosen_by_labels else lambda at: known(at) * self.weights[at.rows]
        for axis, (k, variable) in enumerate(self.variables.items()):
            rates[k] = rates_in_block(variable, len(stack))
            table = partial(self._table, truth, axis, variable)
            stack = stack.add(rates_block(variable, stack, table))
        of_known, predicted = (LevelWeights(positions, self.sizes, f) for f in (known, chances))
        return Imputation(stack, of_known, predicted, rates)

    def _table(
        self, truth: Callable[[At], Array], axis: int, variable: Misclassified, at: At
    ) -> tuple[Array, Array]:
        """Return one variable's margin of the weights of the joint true levels, and its labels."""
        joint = np.moveaxis(truth(at).reshape(*self.sizes, -1), axis, -2)
        return joint.sum(axis=tuple(range(joint.ndim - 2))), variable.codes[at.rows]

    def _with_model(self, stack: Stack) -> Stack:
        """Return the stack with the multinomial model of the true levels.

        Where its likelihood separates, it gets one more row, spread over all rows and levels.
        """
        for extra in (0.0, 1 / Sampling.of(stack).observations):
            weights = self.weights + extra
            shares = (self.weights * self.known + extra / len(self.known)) / np.where(
                weights, weights, 1
            )
            labels = [f"level {k}" for k in range(len(shares))]
            model = LogitModel(f"prediction of {self.names}", labels, Variants([shares]), self.on)
            try:
                return model.fit(stack, _weighted_rows(weights))
            except NoRootError:
                continue
        raise FitError(f"The validated rows do not determine a prediction of {self.names}.")


def _weighted_rows(weights: Array) -> View:
    """Return a view that has nothing but these weights, for a model without exposures."""
    exact = np.zeros((0, 0, 1))
    return lambda at: [WorkingData(weights[at.rows], exact, weight=weights[at.rows])]


def _regressors(spec: Specification, most: float) -> Regressors:
    """Return the predictors of the true levels.

    They are the labels and the outcome, and each further group that keeps within `most` columns.
    """
    measurement, covariates = spec.measurement, spec.covariates
    labels = {
        f"{variable.name}[{level}]": indicator
        for variable in measurement.misclassified
        for level, indicator in zip(variable.level_names[1:], variable.indicators[1:], strict=True)
    }
    outcome = spec.outcome.traits
    others = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
    others |= {variable.name: variable.values for variable in measurement.exposures}
    groups = [further_predictors(spec), _products(labels, outcome), others]
    if len(spec.outcomes) > 1:
        groups.append(_products(outcome, others))
    columns = {"Intercept": covariates.values[0]} | labels | outcome
    for group in groups:
        wider = columns | group
        if len(wider) <= most or len(_independent(wider)) <= max(most, 4):
            columns = wider
    columns = _independent(columns)
    return Regressors.of(
        np.array(list(columns.values())), list(columns), "the prediction of the true levels"
    )


def _products(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    """Return the product of each column of the first with each of the second, by name."""
    return {f"{a}:{b}": one * other for a, one in first.items() for b, other in second.items()}


def _independent(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns that are no linear combination of those before them."""
    names = list(columns)
    return {
        names[k]: columns[names[k]] for k in independent_columns(np.array(list(columns.values())))
    }

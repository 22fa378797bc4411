"""The values of the truth's model that come from outside it: given sizes, and other studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.error_parameters import ErrorVariance
from csme.estimating.priors import Prior
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.measurement.covariance import ErrorModel, with_prior
from csme.truth import parameters as part
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.true_values import USUAL_OCCASION
from csme.truth.truth_model import TruthModel

Supplied = tuple[Stack, Callable[[At], Values]]


def nothing(stack: Stack, study: ExternalStudy) -> Supplied:
    """Supply no value, to a model that estimates its own error."""
    return stack, lambda at: {}


def no_error(stack: Stack, study: ExternalStudy) -> Supplied:
    """Supply an error of size zero."""
    return stack, lambda at: {part.ERROR: np.zeros((1, 1))}


def with_usual_occasion(
    readings: Readings, stack: Stack, values: Callable[[At], Values]
) -> Supplied:
    """Return the stack and the values with the means of any covariates of the occasions."""
    occasions, position = readings.occasions, len(stack)
    if not len(occasions.covariates):
        return stack, values
    stack = stack.add(occasions.usual_block(stack, readings.name))
    return stack, lambda at: {**values(at), USUAL_OCCASION: at.values[position]}


@dataclass(frozen=True)
class KnownSize:
    """The error's sd from the `model` of its variance, times a `factor` into the working scale."""

    model: ErrorModel
    factor: float = 1.0

    def __call__(self, stack: Stack, study: ExternalStudy) -> Supplied:
        stack, cov = self.model.fit(stack, study)
        return stack, lambda at: {part.ERROR: self.factor * np.sqrt(cov(at)[0])}


@dataclass(frozen=True)
class ShareOfReadings:
    """An error with 1 - `reliability` of the variance that a model `of_readings` alone has.

    That model also gives any power, and sees past a limit of detection.
    """

    of_readings: TruthModel
    reliability: float | Prior

    def __call__(self, stack: Stack, study: ExternalStudy) -> Supplied:
        reliability, first = self.reliability, len(stack)
        stack, observed = self.of_readings.refit(stack, study)
        stack, position = stack.renamed(first, "observed"), len(stack)
        if isinstance(reliability, Prior):
            parameter = ErrorVariance(0, self.of_readings.readings.name, prior=reliability)
            stack = with_prior(stack, "reliability", parameter)

        def values(at: At) -> Values:
            own = at.values[position] if isinstance(reliability, Prior) else reliability
            found = observed(at)
            sd = np.sqrt(np.maximum(1 - own, 0)) * np.exp(found[part.SPREAD])
            return {name: found[name] for name in found if name == part.POWER} | {part.ERROR: sd}

        return stack, values


@dataclass(frozen=True)
class FromStudy:
    """The relation of reading and truth that the model `of_study` finds, under its `weights`.

    The truth's own distribution is not carried over. `design` is that of the bias on these rows.
    """

    of_study: TruthModel
    weights: Array | None
    design: Array | None

    def __call__(self, stack: Stack, study: ExternalStudy) -> Supplied:
        parameters, position = self.of_study.parameters, len(stack)
        rows = study(self.of_study.readings.seen.shape[1])
        host, _ = self.of_study.refit(replace(rows, weights=self.weights), study)
        parts = {k: p for k, p in parameters.parts.items() if k in _CARRIED}
        parts[part.BIAS] = replace(parts[part.BIAS], design=self.design)

        def values(at: At) -> Values:
            estimate = at.values[position][:, 0]
            return {k: p.values(estimate[parameters.spans[k]], at.rows) for k, p in parts.items()}

        return stack.add_study(host.renamed(0, "validation study's"), [None]), values


_CARRIED = (part.POWER, part.BIAS, part.SLOPE, part.ERROR, part.REFERENCE_ERROR)

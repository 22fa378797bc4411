"""Whether the errors are normal, as every score needs but that of a straight line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks.changes import RAKING, on_log_scale, only_true_values, with_transform
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.corrections.likelihood import Likelihood
from csme.estimating.roots import Search
from csme.estimating.score_tests import (
    Shape,
    Test,
    mean_test,
    shape_tests,
    strongest,
)
from csme.estimating.stack import Block
from csme.estimating.values import At
from csme.measurement.variables import Variable
from csme.measurement.views import WorkingData, each_copy
from csme.truth import error_tails

# In standard deviations of the error.
_STEP = 0.5
_STEPS = _STEP * np.arange(-2, 3)
_THIRD_DIFFERENCE = np.array([-0.5, 1, 0, -1, 0.5]) / _STEP**3
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / _STEP**4
# Past this excess kurtosis the expansion's later terms can reverse its sign.
_WILD = 10


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test of the skewness and kurtosis of each exposure's errors."""
    for errors in evidence.exposure_errors:
        variable, (shape, test) = errors.variable, _shape(errors)
        moments = f"excess kurtosis {shape.kurtosis:.2g}"
        moments = f"skewness {shape.skewness:.2g} and {moments}" if shape.skewness else moments
        yield Finding(
            variable.name,
            test,
            f"The errors of {variable.name} are not normal: they have {moments}.",
            _remedy(evidence, errors) if test and test.is_significant else "",
            partial(_bias, evidence, variable, shape),
            direction_is_known=shape.kurtosis < _WILD,
            relied_on=evidence.is_classical(variable),
            changes=[RAKING, *with_transform(evidence, variable), *_with_tails(errors, shape)],
        )


def _with_tails(errors: Errors, shape: Shape) -> list[Change]:
    """Return the change to the likelihood, if it would give this error its heavy tails."""
    is_repeated = 1 < len(errors.variable.readings) <= error_tails.MOST_OCCASIONS
    if not (is_repeated and 0 < shape.kurtosis < _WILD):
        return []
    return [Change(Likelihood(), why=", which gives the error heavy tails")]


def _remedy(evidence: Evidence, errors: Errors) -> str:
    """Return the advice, with the log scale only if the errors look normal there."""
    if (logs := on_log_scale(errors)) and (test := _shape(logs)[1]) and not test.is_significant:
        return (
            f"The errors of its log look normal, so fit mis(np.log({errors.variable.name}), ...)."
        )
    return f"Look for mistyped values. {only_true_values(evidence)}"


def _shape(errors: Errors) -> tuple[Shape, Test | None]:
    """Return the skewness and excess kurtosis of a single error, and a test of them."""
    values, rows = errors.contrasts
    sampling = errors.sampling.take(rows)
    if len(rows) > len(errors.rows) and sampling.groups is None:  # a row's contrasts are dependent
        sampling = replace(sampling, groups=rows) if sampling.counts is None else sampling
    sd = np.sqrt(np.where(errors.variance > 0, errors.variance, 1))
    shape, of_skewness, of_kurtosis = shape_tests(values / sd[rows], sampling)
    if errors.truth is not None:
        return shape, strongest([of_skewness, of_kurtosis])[1]

    # A difference of two errors is symmetric and has half their kurtosis. Three show skewness.
    rows, skewness = np.flatnonzero(errors.freedom > 1), 0.0
    count, deviations = errors.freedom[rows] + 1, ((errors.readings - errors.level) / sd)[:, rows]
    cubes = np.nansum(deviations**3, axis=0) * count / ((count - 1) * (count - 2))
    of_skewness = mean_test(cubes, errors.sampling.take(rows))
    if of_skewness is not None:
        skewness = float(errors.sampling.take(rows).mean(cubes))
    return Shape(skewness, 2 * shape.kurtosis), strongest([of_skewness, of_kurtosis])[1]


def _bias(evidence: Evidence, variable: Variable, shape: Shape) -> Array:
    """Return the bias by Edgeworth's expansion of every equation psi in the measurement.

    Its mean is off by skewness psi''' / 6 + kurtosis psi'''' / 24, with the derivatives taken in
    standard deviations of the error.
    """
    fit = evidence.fit
    upstream, view, estimator = fit.solution.upstream, fit.solution.view, fit.solution.estimator
    if estimator is None:
        raise NotCheckableError("It needs an exact score.")
    probe, exposure = len(upstream), evidence.position(variable)

    def probed(at: At, copy: WorkingData) -> WorkingData:
        """Return the copy with the exposure moved by the probe's number of error deviations."""
        shift = np.zeros((len(copy.cov), len(copy.outcome)))
        shift[exposure] = at.values[probe][0] * np.sqrt(copy.cov[exposure, exposure])
        return copy._replace(shift=shift if copy.shift is None else copy.shift + shift)

    stack = upstream.add(Block("probe", ["shift"], np.zeros(1), lambda at, own: -own, np.ones(1)))
    stack = estimator(stack, each_copy(view, probed), Search(evidence.working_params))
    # The mean of k readings has 1 / sqrt(k) of one error's skewness, and 1 / k of its kurtosis.
    skewness = shape.skewness / variable.measurements**0.5
    kurtosis = shape.kurtosis / variable.measurements
    bias = np.zeros((stack.size, stack.rows))
    direction = np.eye(stack.size)[stack.spans[probe].start]
    for step, third, fourth in zip(_STEPS, _THIRD_DIFFERENCE, _FOURTH_DIFFERENCE, strict=True):
        weight = third * skewness / 6 + fourth * kurtosis / 24
        at = stack.with_estimate(stack.estimate + step * direction).at()
        for position in range(probe + 1, len(stack)):
            bias[stack.spans[position]] += weight * stack.psi(position, at)
    shift = stack.shift_of_root(bias)[stack.coefficients.first(len(fit.params)).span]
    return fit.spec.reported.basis @ shift


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit is a score that needs more of the error than its variance."""
    by_score = evidence.assumes.normal_error or evidence.assumes.score_on_subset
    return by_score and bool(evidence.classical_exposures) and not evidence.is_least_squares


CHECK = Check(
    "the errors are normal",
    _relied_on,
    _examine,
    "replicates, true values or a pilot study of an exposure",
)

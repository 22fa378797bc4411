"""Whether a row's error size was worked out from its own reading, as from a stated percentage.

The size then goes with the error itself, and is not that of a classical error around the truth.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import can_take_logs, only_true_values, takes_likelihood
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding, if_negative
from csme.estimating.score_tests import Test, mean_test
from csme.measurement.given_sizes import WithVariance

_MANY_SIZES = 8
_SMOOTH = 0.01


def _sized_by_row(evidence: Evidence) -> list[WithVariance]:
    """Return the exposures whose given error variance differs between rows."""
    given = (v for v in evidence.classical_exposures if isinstance(v, WithVariance))
    return [variable for variable in given if np.ptp(variable.variance)]


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each such exposure, whether its sizes follow its readings."""
    for variable in _sized_by_row(evidence):
        name, test = variable.name, _follows_closer_than_the_truth(evidence, variable)
        if _is_function_of(variable.variance, variable.values):
            test = Test.of_fact(1, True)
        yield Finding(
            name,
            test,
            f"The size of the error of {name} follows from each row's own measurement, so it goes "
            "with the error itself.",
            _remedy(evidence, variable),
            partial(_bias, evidence, variable),
            size_is_known=False,
        )


def _remedy(evidence: Evidence, variable: WithVariance) -> str:
    """Return what works on this scale, and the log if the sizes are a share of the readings."""
    remedy = only_true_values(evidence)
    if evidence.is_least_squares and evidence.spec.is_additive:
        remedy = f"Give one size for all rows, var={_mean_variance(evidence, variable):.3g}."
    if can_take_logs(variable, variable.values):
        shares = np.sqrt(variable.variance) / variable.values
        if np.std(shares) < (share := float(evidence.sampling.mean(shares))) / 4:
            sd = f"sd={np.sqrt(np.log1p(share**2)):.3g}"
            if takes_likelihood(evidence):
                remedy += (
                    f" Or, if the error is lognormal, write mis({variable.name}, {sd}, "
                    "transform='log')."
                )
            remedy += (
                " Or, if the error is lognormal and you want the coefficient of the log, fit "
                f"mis(np.log({variable.name}), sd={share:.2g})."
            )
    return remedy


def _is_function_of(sizes: Array, values: Array) -> bool:
    """Whether the sizes' ranks hardly change between neighbouring values."""
    distinct, ranks = np.unique(sizes, return_inverse=True)
    steps = np.diff(ranks[np.argsort(values)])
    return len(distinct) >= _MANY_SIZES and bool(np.mean(steps**2.0) < _SMOOTH * 2 * ranks.var())


def _follows_closer_than_the_truth(evidence: Evidence, variable: WithVariance) -> Test | None:
    """Return a test that the sizes predict the readings better than the truth could.

    A size that knew only the truth would leave at least the error's variance unexplained.
    """
    sampling = evidence.sampling
    left = sampling.residuals(variable.values, np.sqrt(variable.variance)[None])
    return if_negative(mean_test(left**2 - variable.variance, sampling))


def _mean_variance(evidence: Evidence, variable: WithVariance) -> float:
    """Return the mean of the error variance at the true values.

    If v is a quadratic with leading coefficient c, its mean at the readings is 1 + c times that.
    """
    sampling = evidence.sampling
    centred = sampling.centred(variable.values)
    curvature = sampling.slopes(variable.variance, np.array([centred, centred**2]))[1]
    return float(sampling.mean(variable.variance) / (1 + max(curvature, 0)))


def _bias(evidence: Evidence, variable: WithVariance) -> Array:
    """Return the gap to the fit with one error variance for all rows."""
    one_size = {variable.name: _mean_variance(evidence, variable)}
    return harm.gap(evidence, harm.with_variances(evidence, one_size))


CHECK = Check(
    "the error's size does not come from the measurement",
    lambda evidence: bool(_sized_by_row(evidence)),
    _examine,
    "var= or sd= as a column",
)

"""Whether replicates are alike: of one mean and variance, and taken whatever the first one read."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import Errors
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import mean_test, score_test, strongest
from csme.measurement.variables import Variable, known_first


def _examine(evidence: Evidence) -> Iterator[Finding]:
    for errors in evidence.errors:
        variable, name = errors.variable, errors.variable.name
        if variable.keyword != "replicates":
            continue
        pairs = list(_pairs(errors))
        which, of_means = strongest([mean_test(p.second - p.first, p.sampling) for p in pairs])
        _, of_variances = strongest(
            [score_test(p.second - p.first, p.second + p.first, p.sampling) for p in pairs]
        )
        unequal = strongest([of_means, of_variances])[1]
        if unequal is not None and unequal.is_plain and _chosen_by_first(evidence, variable):
            yield Finding(
                name,
                unequal,
                f"Whether {name} was measured again depends on its first measurement, so the "
                "repeats regress to the mean and the rows' means have no classical error.",
                f"Give the later measurements as mis({name}, biomarker=[...]), which allows that.",
                partial(_bias_of_choosing, evidence, errors),
            )
        (j, k), first, second, sampling = pairs[which]
        yield Finding(
            name,
            of_means,
            f"The replicates of {name} have different means: measurement {k + 1} less measurement "
            f"{j + 1} averages {sampling.mean(second - first):.3g}, so the error is not classical.",
            "Put them on the same scale, and take off any drift.",
            partial(_bias, evidence, errors, own_variances=False),
            "That overstates the error, and so the correction.",
        )
        yield Finding(
            name,
            of_variances,
            f"The replicates of {name} have different variances, but one is used for them all.",
            f"If the later ones are unbiased, give them as mis({name}, biomarker=[...]).",
            partial(_bias, evidence, errors, own_variances=True),
        )


class _Pair(NamedTuple):
    occasions: tuple[int, int]
    first: Array
    second: Array
    sampling: Sampling


def _pairs(errors: Errors) -> Iterator[_Pair]:
    """Each two occasions, on the rows that have both."""
    for j, k in itertools.combinations(range(len(errors.readings)), 2):
        if len(rows := np.flatnonzero(~np.isnan(errors.readings[j] + errors.readings[k]))):
            first, second = errors.readings[j, rows], errors.readings[k, rows]
            yield _Pair((j, k), first, second, errors.sampling.take(rows))


def _chosen_by_first(evidence: Evidence, variable: Variable) -> bool:
    rows = np.flatnonzero(~np.isnan(variable.detail[0]))
    sampling = evidence.sampling.take(rows)
    first = sampling.centred(variable.detail[0, rows])
    given = np.vstack([evidence.covariates.values[1:], evidence.outcome])[:, rows]
    test = score_test(
        1.0 * variable.measurements[rows], np.array([first, first**2]), sampling, given
    )
    return test is not None and test.is_plain


def _bias_of_choosing(evidence: Evidence, errors: Errors) -> Array:
    """From the slope of a later measurement on the first, which the choice does not disturb."""
    variable, sampling, exact = errors.variable, evidence.sampling, evidence.covariates.values[1:]
    if variable is evidence.spec.measurement.outcome:
        raise NotCheckableError("It needs an exposure.")
    readings = known_first(variable.detail)
    given = np.vstack([readings[0], exact])[:, errors.rows]
    reliability = errors.sampling.slopes(readings[1, errors.rows], given)[0]
    y, first, mean = sampling.residuals(
        np.array([evidence.outcome, readings[0], variable.values]), exact
    )
    right = sampling.mean(y * first) / (reliability * sampling.mean(first**2))
    fitted = sampling.mean(y * mean) / (sampling.mean(mean**2) - evidence.error_variance(variable))
    return harm.of_slopes(evidence, variable, float(1 - right / fitted))


def _bias(evidence: Evidence, errors: Errors, own_variances: bool) -> Array:
    """The gap to the fit in which each occasion has its own mean, and perhaps its own variance."""
    variable, occasions = errors.variable, len(errors.readings)
    steps, drifts, (totals, rows) = [], [], np.zeros((2, occasions))
    for (j, k), first, second, sampling in _pairs(errors):
        steps.append(np.eye(occasions)[k] - np.eye(occasions)[j])
        drifts.append(sampling.mean(second - first))
        change = sampling.centred(second - first)
        for occasion, part in ((j, -first), (k, second)):
            own = sampling.mean(change * (part if own_variances else change / 2))
            totals[occasion] += np.maximum(own, 0) * sampling.rows
            rows[occasion] += sampling.rows
    means = np.linalg.lstsq(np.array(steps), np.array(drifts), rcond=None)[0]
    sizes = np.where(rows > 0, totals / rows, totals.sum() / rows.sum())
    shares = ~np.isnan(variable.detail) / variable.measurements
    per_row = sizes @ shares**2 + evidence.sampling.centred(means @ shares) ** 2
    if variable.by is not None:  # keep the levels' proportions
        fitted = evidence.row_variances(variable) * variable.measurements
        per_row *= fitted / errors.sampling.mean(errors.variance)
    return harm.gap(evidence, harm.with_variances(evidence, {variable.name: per_row}))


CHECK = Check(
    "the replicates are interchangeable",
    lambda evidence: (
        evidence.correction.corrects and bool(evidence.spec.measurement.described_by("replicates"))
    ),
    _examine,
    "replicates",
)

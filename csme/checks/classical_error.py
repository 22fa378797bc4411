"""Whether an error that is taken as classical is: added to a continuous truth, and of mean zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import Errors
from csme.corrections.automatic import choose
from csme.estimating.score_tests import (
    Test,
    mean_test,
    score_test,
    strongest,
)
from csme.measurement.variables import Variable, known_first

_HEAP = 10


def _examine(evidence: Evidence) -> Iterator[Finding]:
    for variable in evidence.classical_exposures:
        yield from _at_the_ends(evidence, variable)
    for errors in evidence.errors:
        tested = evidence.assumes.classical_error or not evidence.classical_exposures
        if (
            tested
            and errors.truth is not None
            and errors.variable is not evidence.spec.measurement.outcome
        ):
            yield _against_the_truth(evidence, errors, errors.truth)


def _at_the_ends(evidence: Evidence, variable: Variable) -> Iterator[Finding]:
    """An added, continuous error leaves no heap of rows at the least or the greatest value."""
    name = variable.name
    values = (
        known_first(variable.detail)[0] if variable.keyword == "replicates" else variable.values
    )
    ends = {"least": values == values.min(), "greatest": values == values.max()}
    if sum(map(np.count_nonzero, ends.values())) >= len(values):
        yield Finding(
            name,
            Test.of_fact(1, True),
            f"{name} has only two values, and misclassification is no classical error.",
            f"Give mis({name}) its sensitivity= and specificity=, or with true values for a "
            f"subset write C(mis({name}, validation=...)).",
            effect="This correction does not apply to it.",
        )
    for end, heap in ends.items():
        # Zeros may be true ones, as of those who never smoke.
        if np.count_nonzero(heap) < _HEAP or (value := values[heap][0]) == 0 or heap.all():
            continue
        distances = abs(values[~heap] - value)
        share = float(evidence.sampling.mean(heap))
        yield Finding(
            name,
            Test.of_fact(share, heap.sum() > 4 * np.sum(distances == distances.min()) + _HEAP),
            f"{share:.0%} of the measurements of {name} are at its {end} value, {value:g}, as at a "
            "limit of detection or a ceiling. Such an error is not classical.",
            "Use validation= or biomarker= if you have either, or leave those rows out with "
            "subset=.",
            # Censoring that share of a normal exposure changes its slope by about half as much.
            partial(harm.of_slopes, evidence, variable, share / 2),
            direction_is_known=False,
        )


def _against_the_truth(evidence: Evidence, errors: Errors, truth: Array) -> Finding:
    name, sampling, error = errors.variable.name, errors.sampling, errors.contrasts[0]
    covariates = next(s.covariates for s in evidence.references if s.variable is errors.variable)
    tests = {
        "a mean": mean_test(error, sampling),
        "a trend in the true value": score_test(error, truth, sampling),
        "a trend in the covariates": score_test(error, covariates, sampling, truth[None]),
    }
    which, test = strongest(list(tests.values()))
    measurement = evidence.spec.measurement
    exposures = [replace(variable, by=None) for variable in measurement.exposures]
    spec = replace(evidence.spec, measurement=replace(measurement, exposures=exposures))
    return Finding(
        name,
        test,
        f"In the validation data the error of {name} has {list(tests)[which]}, so it is not "
        "classical.",
        "Use correction='auto' without by=, which calibrates.",
        lambda: harm.gap(evidence, spec, choose(spec, None).correction),
    )


CHECK = Check(
    "the error is classical",
    lambda evidence: bool(evidence.classical_exposures),
    _examine,
    "the true values of an exposure",
)

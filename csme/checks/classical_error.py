"""Whether an error that is taken as classical is: added to a continuous truth, and of mean zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from csme.algebra import Array
from csme.checks import harm, heaps
from csme.checks.changes import RAKING
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.corrections.automatic import choose
from csme.estimating.score_tests import (
    mean_test,
    score_test,
    strongest,
)
from csme.measurement.variables import Variable


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield any heaps in the measurements, and a test of each validated exposure's error."""
    for variable in _taken_as_classical(evidence):
        yield from heaps.findings(evidence, variable)
    if evidence.assumes.classical_error or not evidence.classical_exposures:
        for errors in evidence.exposure_errors:
            if errors.truth is not None:
                yield _against_the_truth(evidence, errors, errors.truth)


def _taken_as_classical(evidence: Evidence) -> list[Variable]:
    """Return the exposures whose error the fit takes to be unrelated to their true value.

    An instrument allows an error of any size, but not one that goes with the truth.
    """
    instrumented = evidence.spec.measurement.instrumented if evidence.correction.corrects else []
    return [*evidence.classical_exposures, *instrumented]


def _against_the_truth(evidence: Evidence, errors: Errors, truth: Array) -> Finding:
    """Return a test that the error has mean zero, whatever the truth and the covariates."""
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
    without_by = Change(None, [replace(evidence.flag_of(errors.variable), by=None)], "Take by= out")
    return Finding(
        name,
        test,
        f"In the validation data the error of {name} has {list(tests)[which]}, so it is not "
        "classical.",
        bias=lambda: harm.gap(evidence, spec, choose(spec, None).correction),
        changes=[without_by] if errors.variable.by else [Change(), RAKING],
    )


CHECK = Check(
    "the error is classical",
    lambda evidence: bool(_taken_as_classical(evidence)),
    _examine,
    "the true values of an exposure",
)

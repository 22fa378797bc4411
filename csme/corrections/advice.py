"""Which corrections a message may propose: those that have no obstacle in this very model."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from csme.corrections.automatic import choose
from csme.corrections.calibration import Calibration
from csme.corrections.calibrator import can_calibrate_columns
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction, Solver
from csme.corrections.likelihood import Likelihood
from csme.corrections.simex import Simex
from csme.exceptions import UnsupportedError
from csme.specification.specification import Specification

_MOST_PROPOSED = 2


def prepared(spec: Specification, correction: Correction) -> Solver:
    """Return the correction's solver, or refuse with the corrections that would do instead."""
    try:
        return correction.prepare(spec)
    except UnsupportedError as refusal:
        advice = instead(spec, correction) or "No correction takes this model as it stands."
        raise UnsupportedError(f"{refusal} {advice}") from None


def alternatives(spec: Specification, other_than: Correction) -> Iterator[Correction]:
    """Yield the other corrections that take this model, from the default on."""
    default = choose(spec, None).correction
    by_column = not spec.is_additive and can_calibrate_columns(spec)
    of_all_rows: Correction = Calibration("two_stage") if by_column else Calibration()
    if default.assumes.calibration_model:
        of_all_rows = default
    usual = [
        CorrectedScore(),
        Calibration("raking"),
        Likelihood(),
        of_all_rows,
        ConditionalScore(),
        Simex(seed=0),
    ]
    for spelling, correction in {one.spelling: one for one in (default, *usual)}.items():
        if spelling != other_than.spelling and correction.obstacle(spec) is None:
            yield correction


def instead(
    spec: Specification,
    other_than: Correction,
    serves: Callable[[Correction], bool] = lambda correction: True,
) -> str:
    """Return a sentence that proposes corrections that serve, or nothing if there are none.

    It names an approximation only where none is exact.
    """
    found = list(filter(serves, alternatives(spec, other_than)))
    proposed = ([one for one in found if one.is_exact(spec)] or found)[:_MOST_PROPOSED]
    return f"Use {', or '.join(with_caveat(spec, one) for one in proposed)}." if found else ""


def exact_instead(spec: Specification, other_than: Correction) -> str:
    """Return a sentence that proposes an exact correction, or says that there is none."""
    proposal = instead(spec, other_than, lambda correction: correction.is_exact(spec))
    return proposal or "No exact correction takes this model."


def with_caveat(spec: Specification, correction: Correction) -> str:
    """Return the correction's spelling, with what the user must know before taking it."""
    measurement, assumes, caveats = spec.measurement, correction.assumes, []
    if not correction.is_exact(spec):
        caveats.append("an approximation")
    if assumes.classical_error and measurement.referenced:
        caveats.append("if the error is classical")
    elif assumes.nondifferential_error and measurement.labels_with_subset:
        caveats.append("if the error is not differential")
    return correction.spelling + (f" ({', '.join(caveats)})" if caveats else "")

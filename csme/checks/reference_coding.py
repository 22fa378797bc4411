"""Whether a second measurement is coded like the first: in its direction, and with its codes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding, if_negative
from csme.checks.second_measurements import References, two_values
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, score_test, strongest
from csme.measurement.variables import known_first

_REVERSED = "The coefficients are those of the reference, so their signs may be the wrong ones."


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each second measurement, tests that it runs against the first."""
    for subset in evidence.references:
        name = subset.variable.name
        yield Finding(
            name,
            _falls(subset.reference, subset.measured, subset.sampling),
            f"The reference of {name} falls as {name} rises, as when yes and no are 1 and 0 in "
            "one column, and 1 and 2 in the other.",
            f"Code them alike. If the reference's direction is meant, write mis(-{name}, ...).",
            effect=_REVERSED,
        )
        yield from _other_codes(subset)
    for errors in evidence.errors:
        if errors.truth is None:
            name, (first, second) = errors.variable.name, known_first(errors.readings)[:2]
            yield Finding(
                name,
                _falls(second, first, errors.sampling),
                f"The repeats of {name} fall as its first measurement rises.",
                "Code them alike, with the same direction and scale.",
                effect="That overstates the error.",
            )
    for labels in evidence.spec.measurement.misclassified:
        if (validated := labels.validated) is not None:
            sampling, levels = evidence.validated_rows(labels), range(len(labels.levels))
            which, test = strongest(
                [_falls(validated.truth == k, validated.labels == k, sampling) for k in levels]
            )
            yield Finding(
                labels.name,
                test,
                f"The true level {labels.level_names[which]!r} of {labels.name} is rarer among "
                "the rows with that label than among the others, as when two codes are swapped.",
                "Code the labels and the true values alike.",
                effect=_REVERSED,
            )


def _falls(second: Array, first: Array, sampling: Sampling) -> Test | None:
    """Return a one-sided test that the second measurement falls as the first rises."""
    return if_negative(score_test(1.0 * second, 1.0 * first, sampling))


def _other_codes(subset: References) -> Iterator[Finding]:
    """Yield a finding if the measurement and its reference have different pairs of values."""
    own, of_reference = two_values(subset.measured), two_values(subset.reference)
    if own and of_reference and not np.allclose(own, of_reference):
        name = subset.variable.name
        yield Finding(
            name,
            Test.of_fact(1, True),
            f"{name} is {own[0]:g} or {own[1]:g}, but its reference is {of_reference[0]:g} or "
            f"{of_reference[1]:g}.",
            "Code them alike.",
            effect="The estimates are on the scale of the reference.",
        )


CHECK = Check(
    "the second measurement is coded like the first",
    lambda evidence: evidence.correction.corrects and evidence.has_second_measurements,
    _examine,
    "replicates, true values or a biomarker",
)

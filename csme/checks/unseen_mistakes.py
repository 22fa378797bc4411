"""Whether the validated rows show each kind of mistake, since one that they lack counts as none."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from csme.checks import harm
from csme.checks.changes import with_fieller
from csme.checks.evidence import Evidence, Mismeasured
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import References, two_values
from csme.estimating.score_tests import Test
from csme.measurement.labels import Misclassified
from csme.measurement.variables import Variable

# At a rate of this many in the validated rows, they would show none as often as not.
_MEDIAN = 0.7


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each kind of mistake, whether no validated row shows it."""
    for variable, rows, is_unseen, distance in _kinds_of_mistake(evidence):
        remedy = with_fieller(evidence)
        if isinstance(variable, Variable):
            label = f"I(mis({variable.name}, validation=...) == {variable.values.max():g})"
            remedy = f"Write the outcome as {label}. {remedy}"
        yield Finding(
            variable.name,
            Test.of_fact(rows, is_unseen),
            f"One kind of mistake in {variable.name} occurs in none of the {rows:.0f} validated "
            "rows that could show it, so the intervals take it never to occur.",
            remedy,
            partial(harm.of_slopes, evidence, variable, _MEDIAN / rows / distance),
            "They are then too short.",
            size_is_known=False,
        )


def _kinds_of_mistake(evidence: Evidence) -> Iterator[tuple[Mismeasured, float, bool, float]]:
    """Yield each kind's variable, its validated rows, whether none shows it, and a distance.

    The estimates divide by that distance, which is from the rate to the pole of the correction.
    """
    for labels in _by_their_rates(evidence):
        for size, rate, _ in evidence.uncertain_rates(labels):
            if size.prior is None:
                yield labels, size.freedom, rate in (0, 1), abs(size.pole - rate)
    for subset, values in _as_numbers(evidence):
        for value in values:
            measured = subset.measured[subset.reference == value]
            distance = float(evidence.sampling.mean(subset.variable.values != value))
            yield subset.variable, len(measured), bool((measured == value).all()), distance


def _by_their_rates(evidence: Evidence) -> list[Misclassified]:
    """Return the labels with estimated rates, unless the intervals allow for a rate of zero."""
    if evidence.settings.cov_type == "fieller":
        return []
    return [variable for variable in evidence.inverted_labels if variable.validated]


def _as_numbers(evidence: Evidence) -> Iterator[tuple[References, tuple[float, float]]]:
    """Yield the subset and the two values of an outcome whose external calibration is inverted."""
    for subset in evidence.references if evidence.correction.corrects else ():
        is_inverted = subset.external and subset.variable is evidence.spec.measurement.outcome
        values = two_values(subset.variable.values) if is_inverted else None
        if values and values == two_values(subset.reference):
            yield subset, values


CHECK = Check(
    "the validated rows show each kind of mistake",
    lambda evidence: bool(_by_their_rates(evidence) or any(_as_numbers(evidence))),
    _examine,
    "rates of misclassification that are estimated",
)

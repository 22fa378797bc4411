"""Whether the validated rows show each kind of mistake, since one that they lack counts as none."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from csme.checks import harm
from csme.checks.changes import with_fieller
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import References, two_values
from csme.estimating.score_tests import Test
from csme.measurement.labels import Misclassified
from csme.measurement.variables import Variable

# At a rate of this many in the validated rows, they would show none as often as not.
_MEDIAN = 0.7


def _examine(evidence: Evidence) -> Iterator[Finding]:
    for variable in _by_their_rates(evidence):
        for size, rate, _ in evidence.uncertain_rates(variable):
            if size.prior is None:
                share = _MEDIAN / size.freedom / abs(size.pole - rate)
                yield _finding(
                    evidence, variable, size.freedom, rate in (0, 1), share, with_fieller(evidence)
                )
    for subset, values in _as_numbers(evidence):
        outcome = subset.variable
        remedy = (
            f"Write the outcome as I(mis({outcome.name}, validation=...) == {values[1]:g}). "
            + with_fieller(evidence)
        )
        for value in values:
            own = subset.reference == value
            rows, is_unseen = float(own.sum()), (subset.measured[own] == value).all()
            share = _MEDIAN / rows / float(evidence.sampling.mean(outcome.values != value))
            yield _finding(evidence, outcome, rows, is_unseen, share, remedy)


def _by_their_rates(evidence: Evidence) -> list[Misclassified]:
    if evidence.settings.cov_type == "fieller":
        return []
    return [variable for variable in evidence.inverted_labels if variable.validated]


def _as_numbers(evidence: Evidence) -> Iterator[tuple[References, tuple[float, float]]]:
    """An outcome of two values whose regression on the truth, in another study, is inverted."""
    for subset in evidence.references if evidence.correction.corrects else ():
        is_inverted = subset.external and subset.variable is evidence.spec.measurement.outcome
        values = two_values(subset.variable.values) if is_inverted else None
        if values and values == two_values(subset.reference):
            yield subset, values


def _finding(
    evidence: Evidence,
    variable: Variable | Misclassified,
    rows: float,
    is_unseen: bool,
    share: float,
    remedy: str,
) -> Finding:
    """`share` is how far the rate goes to its pole, if the `rows` lack the mistake by chance."""
    return Finding(
        variable.name,
        Test.of_fact(rows, is_unseen),
        f"One kind of mistake in {variable.name} occurs in none of the {rows:.0f} validated rows "
        "that could show it, so the intervals take it never to occur.",
        remedy,
        partial(harm.of_slopes, evidence, variable, share),
        "They are then too short.",
        size_is_known=False,
    )


CHECK = Check(
    "the validated rows show each kind of mistake",
    lambda evidence: bool(_by_their_rates(evidence) or any(_as_numbers(evidence))),
    _examine,
    "rates of misclassification that are estimated",
)

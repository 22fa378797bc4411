"""From the failed checks to warnings. A change to the call is tried before it is proposed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from csme.checks import precision_of_size, unseen_mistakes
from csme.checks.changes import NOTHING, changed_fit
from csme.checks.evidence import CANNOT_COMPUTE, Evidence
from csme.checks.finding import Change, Verdict, verdicts
from csme.checks.run import CHECKS, MISHAPS, failures
from csme.corrections.correction import Correction
from csme.exceptions import collecting_warnings
from csme.fitting.fit import Fit

_AFTER_THE_FIRST = "Follow the earlier warning first, and see whether this one stays."

# A remedy may bring these with it, since another covariance mends them in turn.
_OF_INTERVALS = {precision_of_size.CHECK.assumption, unseen_mistakes.CHECK.assumption}


class _Tried(NamedTuple):
    """The `words` that propose a change which works, and the assumptions that `still_fail`."""

    words: str
    still_fail: set[str]


def warnings_of(fit: Fit) -> dict[str, str]:
    """Return all warnings of a fit, by keys that stay the same when only their numbers change."""
    failed = refuted(Evidence.of(fit))
    mishaps = (warning for mishap in MISHAPS for warning in mishap(fit))
    # A mishap's first sentence is what it shows, which a check may have told with its cause.
    told = " ".join(failed.values())
    return {warning: warning for warning in mishaps if warning.split(". ")[0] not in told} | failed


def refuted(evidence: Evidence) -> dict[str, str]:
    """Return the warnings of the assumptions that the data refute."""
    return {f"{v.assumption}: {v.variable}": f"{v.note} {v.remedy}" for v in _advised(evidence)}


def all_verdicts(evidence: Evidence) -> list[Verdict]:
    """Return the verdicts of every check, with the remedies that the warnings propose."""
    advised = {(verdict.assumption, verdict.variable): verdict for verdict in _advised(evidence)}
    found = (verdict for check in CHECKS for verdict in verdicts(check, evidence))
    return [advised.get((verdict.assumption, verdict.variable), verdict) for verdict in found]


def _advised(evidence: Evidence) -> Iterator[Verdict]:
    """Yield the failures with their remedies, so that no two of them contradict each other.

    Only the first states a bias, since each bias is worked out as if all else held. Only one
    proposes a change, and the failures that it mends too have the same cause, and are left out.
    """
    failed, proposed = failures(evidence), None
    for position, verdict in enumerate(failed):
        finding, remedy = verdict.finding, verdict.remedy or NOTHING
        if proposed is None:
            proposed = _best_change(evidence, verdict, failed)
            remedy = remedy if proposed is None else proposed.words
        elif verdict.assumption not in proposed.still_fail:
            continue
        elif finding.changes:
            remedy = _AFTER_THE_FIRST
        note = f"{finding.sign} {finding.effect}" if position else verdict.note
        yield verdict._replace(note=note, remedy=remedy)


def _best_change(evidence: Evidence, verdict: Verdict, failed: Sequence[Verdict]) -> _Tried | None:
    """Return the change that mends a failure, adds none, and leaves the fewest others."""
    tolerated, works = {other.assumption for other in failed} | _OF_INTERVALS, []
    for change in verdict.finding.changes:
        with contextlib.suppress(*CANNOT_COMPUTE), collecting_warnings():
            fit = changed_fit(evidence, change)
            left = failures(Evidence.of(fit))
            assumptions = {other.assumption for other in left}
            is_mended = verdict[:2] not in [other[:2] for other in left]
            if fit.converged and is_mended and assumptions <= tolerated:
                words = _proposal(change, fit.correction, evidence.correction)
                works.append(_Tried(words, assumptions))
                if assumptions <= _OF_INTERVALS:
                    break
    return min(works, key=lambda one: len(one.still_fail - _OF_INTERVALS), default=None)


def _proposal(change: Change, correction: Correction, before: Correction) -> str:
    """Return the sentence that proposes a change, with its correction if that is another."""
    if not change.words:
        return f"Use {correction.spelling}{change.why}."
    also = "" if correction == before else f", with {correction.spelling}"
    return f"{change.words}{also}{change.why}."

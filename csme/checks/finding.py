"""What a check is, what it finds, and the verdict on that."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import CANNOT_COMPUTE, Evidence
from csme.corrections.correction import Correction
from csme.estimating.score_tests import Test
from csme.formula.flags import Flag

MATERIAL = 1 / 3
"""A bias of this many standard errors takes a 95% interval's coverage below 94%."""

# The most that a check's own, laxer bar may come to over all of an outcome's levels.
_SUSPECT = 0.01
_SLIGHT = "That moves the coefficients little."


def at_level(test: Test | None, level: float) -> Test | None:
    """Return the test, significant already below this p-value."""
    return test and test._replace(past_limit=test.pvalue < level)


def if_negative(test: Test | None) -> Test | None:
    """Return the test with only a negative statistic counted as evidence."""
    return test and Test.normal(min(test.statistic, 0.0))


class Change(NamedTuple):
    """The other call that may mend a failed assumption, and is proposed only if it does.

    It has another `correction`, or else the default one; and perhaps other `flags`, which are the
    variables' `mis()`. The `words` tell the user what to write, and `why` follows them.
    """

    correction: Correction | None = None
    flags: Sequence[Flag] = ()
    words: str = ""
    why: str = ""


@dataclass(frozen=True)
class Finding:
    """The result of testing one assumption on one variable.

    Attributes
    ----------
    test
        The evidence against the assumption; None if the data cannot give any.
    sign
        A sentence on what the data show.
    remedy
        What the user can do to the data or the study, if none of the `changes` works.
    bias
        A function that gives each coefficient's bias. It is called only if the test is significant.
    effect
        Which way the failure matters, for when its bias is not known.
    direction_is_known
        False if the data cannot say which way the bias goes, as when two measurements conflict.
    size_is_known
        False if `bias` is good enough to tell whether it matters, but not to be stated.
    relied_on
        False if the fit relies on the assumption for other variables only.
    changes
        Other calls that may mend it, the best first.
    """

    variable: str
    test: Test | None
    sign: str = ""
    remedy: str = ""
    bias: Callable[[], Array] | None = None
    effect: str = "That can bias the coefficients either way."
    direction_is_known: bool = True
    size_is_known: bool = True
    relied_on: bool = True
    changes: Sequence[Change] = ()


class Check(NamedTuple):
    """The test of an `assumption`: whether a fit has `relied_on` it, and how to `examine` it.

    `examine` finds nothing where the study lacks what it `needs`.
    """

    assumption: str
    relied_on: Callable[[Evidence], bool]
    examine: Callable[[Evidence], Iterable[Finding]]
    needs: str


def for_each_contrast(
    examine: Callable[[Evidence], Iterable[Finding]],
) -> Callable[[Evidence], Iterator[Finding]]:
    """Return an examination that takes each of an outcome's unordered levels in turn."""

    def of_each(evidence: Evidence) -> Iterator[Finding]:
        count = len(evidence.contrasts)
        for finding in (found for one in evidence.by_contrast() for found in examine(one)):
            if (test := finding.test) is not None and count > 1:
                test = test.among(count)
                test = test._replace(past_limit=test.past_limit and not test.pvalue > _SUSPECT)
            yield replace(finding, test=test)

    return of_each


class Verdict(NamedTuple):
    """The judgement on a finding, which is a row of `error_diagnostics()`.

    `bias` is the largest, in standard errors. `note` and `remedy` make up the warning, if it is
    one.
    """

    assumption: str
    variable: str
    statistic: float
    pvalue: float
    relied_on: bool
    bias: float
    status: str
    note: str
    remedy: str
    finding: Finding


def verdicts(check: Check, evidence: Evidence) -> list[Verdict]:
    """Return the gravest verdict on each variable, or one that says why there is none."""
    relied_on, reason = check.relied_on(evidence), f"It needs {check.needs}."
    by_variable: dict[str, Verdict] = {}
    try:
        with np.errstate(all="ignore"):
            for finding in check.examine(evidence):
                earlier = by_variable.get(finding.variable)
                if earlier and earlier.status == "warning":
                    continue  # it would not be shown, and its harm may cost a fit
                verdict = _judge(check, finding, relied_on and finding.relied_on, evidence)
                if earlier is None or _ORDER[verdict.status] > _ORDER[earlier.status]:
                    by_variable[finding.variable] = verdict
    except CANNOT_COMPUTE as error:
        reason = str(error)
    unchecked = _judge(check, Finding("", None), relied_on, evidence)._replace(note=reason)
    return list(by_variable.values()) or [unchecked]


_ORDER = {"not checked": 0, "no sign": 1, "harmless": 2, "warning": 3}


def _judge(check: Check, finding: Finding, relied_on: bool, evidence: Evidence) -> Verdict:
    """Return the verdict, a warning if the finding is significant, relied on and material."""
    test, size = finding.test, np.nan
    if test is None or np.isnan(test.statistic):
        test, status, note = Test(np.nan, np.nan), "not checked", "Too few rows, or nothing varies."
    elif not test.is_significant:
        status, note = "no sign", ""
    elif not relied_on:
        status, note = "harmless", f"{finding.sign} This fit does not rely on that."
    else:
        size, effect = _harm(finding, evidence)
        status, note = "harmless" if size < MATERIAL else "warning", f"{finding.sign} {effect}"
    return Verdict(
        check.assumption,
        finding.variable,
        *test[:2],
        relied_on,
        size,
        status,
        note,
        finding.remedy,
        finding,
    )


def _harm(finding: Finding, evidence: Evidence) -> tuple[float, str]:
    """Return the largest bias in standard errors, NaN if it is unknown, and a sentence on it."""
    sizes = bias = np.array(np.nan)
    with contextlib.suppress(*CANNOT_COMPUTE):
        if finding.bias is not None:
            se, bias = evidence.se, finding.bias()
            sizes = np.where(evidence.matters, abs(bias) / se, 0)
    if not np.isfinite(sizes).all():
        return np.nan, finding.effect
    # The variable's own coefficients are what a reader wants to hear of first.
    own = [flag.column for flag in evidence.spec.dataset.flags if flag.name == finding.variable]
    of_own = np.where(evidence.involves(own or evidence.spec.exposures), sizes, 0)
    worst = int(np.argmax(of_own if of_own.max() >= MATERIAL else sizes))
    if not finding.size_is_known:
        return (np.nan, finding.effect) if sizes[worst] >= MATERIAL else (sizes[worst], _SLIGHT)
    name, estimate = evidence.spec.reported.names[worst], evidence.fit.params[worst]
    direction = "too high" if bias[worst] > 0 else "too low"
    return sizes[worst], (
        f"That makes the coefficient of {name}, {estimate:.3g}, "
        f"{direction if finding.direction_is_known else 'too high or too low'} by roughly "
        f"{abs(bias[worst]):.2g} ({sizes[worst]:.1f} standard errors)."
    )

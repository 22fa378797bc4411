"""Whether a correction is more precise than the fit of the validated rows alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.checks.changes import RAKING, changed_fit
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding, verdicts
from csme.corrections.calibration import Calibration
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test

# Below this share of the truth's variance, an error leaves all rows plainly the more precise.
_NOISY = 0.5
# The ratio of standard errors that is worth a warning. A calibrated exposure is often a little less
# precise than a large subset, and has only a note in the summary up to the second.
_LESS_PRECISE, _OF_AN_EXPOSURE = 1.05, 1.5


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the largest ratio of a standard error to that of the validated rows' own fit."""
    ratios = dict(_noise_ratios(evidence))
    if not ratios:
        return
    name, ratio, worst = max(ratios, key=ratios.__getitem__), 0.0, 0
    if ratios[name] > _NOISY:
        alone = changed_fit(evidence, Change(Calibration("subset")))
        each = evidence.matters * evidence.se / np.sqrt(np.diag(alone.cov))
        ratio, worst = each.max(), int(each.argmax())
    is_exposure = name in [variable.name for variable in evidence.spec.measurement.exposures]
    yield Finding(
        name,
        Test.of_fact(ratio, ratio > (_OF_AN_EXPOSURE if is_exposure else _LESS_PRECISE)),
        f"The correction of {name} is less precise than a fit of the validated rows alone.",
        "Fit the true values of those rows.",
        effect=f"The standard error of {evidence.spec.reported.names[worst]} is {ratio:.2g} times "
        "theirs.",
        changes=[RAKING._replace(why=", which gains from the other rows whatever their error")],
    )


def remark_on_gold_rows(evidence: Evidence) -> Iterator[str]:
    """Yield a note if the validated rows alone are more precise, but by too little to warn of."""
    for verdict in verdicts(CHECK, evidence) if _relied_on(evidence) else ():
        if verdict.status == "no sign" and verdict.statistic > _LESS_PRECISE:
            yield f"{verdict.finding.sign} {verdict.finding.effect} Try correction='raking'."


def _noise_ratios(evidence: Evidence) -> Iterator[tuple[str, float]]:
    """Yield each variable with true values in the data, and its error's variance over theirs."""

    def ratio(measured: Array, true: Array, rows: Array, sampling: Sampling) -> float:
        given = evidence.covariates.values[1:, rows]
        noise, signal = (sampling.residuals(own, given) for own in (measured - true, true))
        return float(np.max(sampling.mean(noise**2) / sampling.mean(signal**2)))

    for subset in evidence.references:
        if subset.variable.has_true_values and not subset.external:
            own = subset.measured, subset.reference, subset.rows, subset.sampling
            yield subset.variable.name, ratio(*own)
    for labels in evidence.spec.measurement.labels_with_subset:
        rows = np.flatnonzero(labels.truth >= 0)
        true = 1.0 * (labels.truth[rows] == np.arange(len(labels.levels))[:, None])
        sampling = evidence.validated_rows(labels)
        yield labels.name, ratio(labels.indicators[:, rows], true, rows, sampling)


def _relied_on(evidence: Evidence) -> bool:
    """Whether the data have true values, and the correction is no fit of just those rows."""
    measurement, assumes = evidence.spec.measurement, evidence.assumes
    inside = measurement.validated is None and any(v.has_true_values for v in measurement.variables)
    is_other = evidence.correction.corrects and not (
        assumes.score_on_subset or assumes.model_of_truth
    )
    return is_other and (inside or bool(measurement.labels_with_subset))


CHECK = Check(
    "the other rows add to the validated ones",
    _relied_on,
    _examine,
    "true values for a subset of the data",
)

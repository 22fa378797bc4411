"""The changes to a call that several checks propose, and the fit that a change leads to."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Change
from csme.checks.second_measurements import Errors
from csme.corrections.advice import instead
from csme.corrections.automatic import choose
from csme.corrections.calibration import Calibration
from csme.corrections.likelihood import Likelihood
from csme.estimating.covariances import Sandwich
from csme.fitting.fit import Fit, solve
from csme.fitting.settings import Settings
from csme.formula.flags import Flag
from csme.formula.reading_options import Power, ReadingOptions
from csme.measurement.variables import Variable
from csme.specification.specification import specify

NOTHING = "No correction mends that in this model, so report it as a limit of the analysis."
_TRANSFORMS: dict[str, Power] = {"log": 0.0, "boxcox": "boxcox"}
RAKING = Change(Calibration("raking"), why=", which assumes nothing about the error")


def changed_fit(evidence: Evidence, change: Change) -> Fit:
    """Return the fit after a change, under a covariance that needs no further fits."""
    spec, settings = evidence.spec, replace(evidence.settings, start_params=None, maxiter=None)
    if any(flag.is_long and flag.keyword != "replicates" for flag in change.flags):
        raise NotCheckableError("Readings in long format are all alike.")
    if change.flags:
        predictors = spec.predictors if evidence.assumes.model_of_truth else ()
        spec = specify(spec.arguments, (), predictors, change.flags, spec.dataset.knots)
    # A fit that asked for the likelihood keeps it, with its options.
    kept = evidence.correction if change.flags and evidence.assumes.model_of_truth else None
    correction = choose(spec, change.correction or kept).correction
    if not change.flags and correction == evidence.correction:
        raise NotCheckableError("It changes nothing.")
    is_one_fit = isinstance(settings.covariance(spec), Sandwich)
    return solve(spec, correction, settings if is_one_fit else Settings(), correction.prepare(spec))


def as_biomarkers(evidence: Evidence, condition: str = "") -> Change:
    """Return the change that takes the later replicates as biomarkers.

    It takes those of all variables, since one alone would lose its error's covariance with theirs.
    """
    replicated = map(evidence.flag_of, evidence.spec.measurement.replicated)
    flags = [
        replace(flag, keyword="biomarker", by=None, options=ReadingOptions()) for flag in replicated
    ]
    written = " and ".join(
        f"mis({flag.name}, biomarker=[{', '.join(one.label for one in flag.details)}])"
        for flag in flags
    )
    if lost := lack_a_first_reading(evidence).sum():
        written += f" (which drops the {lost:,} rows that lack a first reading)"
    return Change(None, flags, f"{condition}, write {written}" if condition else f"Write {written}")


def lack_a_first_reading(evidence: Evidence) -> Array:
    """Return a mask of the rows that have only later readings of some variable."""
    firsts = [variable.readings[0] for variable in evidence.spec.measurement.replicated]
    return np.asarray(np.isnan(firsts).any(axis=0))


def with_drift(flag: Flag) -> Change:
    """Return the change that gives each later reading of a variable a mean of its own."""
    return Change(
        None,
        [replace(flag, options=replace(flag.options, drift=True))],
        f"Add drift=True to the mis() of {flag.name}",
        ", which takes the first reading as the unbiased one. For what is known of each occasion, "
        "such as its weekday, there is adjust=",
    )


def with_transform(evidence: Evidence, variable: Variable) -> list[Change]:
    """Return the changes that put a positive variable's error on another scale, if there are any.

    A size that was given belongs to the scale that it was given on.
    """
    flag, shows_error = evidence.flag_of(variable), variable.is_replicated or variable.has_reference
    if flag.options.power is not None or not (
        shows_error and can_take_logs(variable, variable.readings)
    ):
        return []
    return [
        Change(
            None,
            [replace(flag, options=replace(flag.options, power=power))],
            f"Add transform={name!r} to the mis() of {flag.name}",
            ". The terms are then in its usual value, in its own units",
        )
        for name, power in _TRANSFORMS.items()
    ]


def log_outside(evidence: Evidence, variable: Variable) -> str:
    """Return the advice to choose the error's scale, if the readings are logs with replicates."""
    if not (
        is_named_as_log(variable.name) and variable.is_replicated and takes_likelihood(evidence)
    ):
        return ""
    return (
        "Let the data choose the error's scale: give mis() the plain readings with "
        "transform='boxcox', and take the log outside it. That is the log of the usual value."
    )


def takes_likelihood(evidence: Evidence) -> bool:
    """Whether the likelihood could correct this model."""
    return Likelihood().obstacle(evidence.spec) is None


def only_true_values(evidence: Evidence) -> str:
    """Return the sentence that proposes a validation subset, or NOTHING if raking is refused."""
    if evidence.spec.outcome.default_groups is not None:
        return NOTHING
    return (
        "Only true values for a subset of these rows allow for that, with validation= and "
        "correction='raking'."
    )


def on_log_scale(errors: Errors) -> Errors | None:
    """Return the same readings as logs, if they are positive and no logs already."""
    truth = errors.truth
    if not can_take_logs(errors.variable, errors.readings, errors.level):
        return None
    logs = np.log(errors.readings)
    return replace(errors, readings=logs, truth=None if truth is None else np.log(truth))


def can_take_logs(variable: Variable, *values: Array) -> bool:
    """Whether the log of a variable with these values is defined, and is not that of a log."""
    return not is_named_as_log(variable.name) and all(np.nanmin(own) > 0 for own in values)


def is_named_as_log(name: str) -> bool:
    """Whether a word of a name starts or ends with "log": `np.log(a)` does, `serology` not."""
    return re.search("(?<![a-z])log|log(?![a-z])", name) is not None


def with_fieller(evidence: Evidence) -> str:
    """Return the sentence that proposes Fieller's intervals, with whatever they need here."""
    keywords, advice = evidence.settings.cov_kwds, "Use fit(cov_type='fieller')"
    if np.ndim(keywords.get("groups", 0)) > 1 or "maxlags" in keywords:
        return "No interval allows for that under this covariance; measure more rows again."
    if evidence.assumes.model_of_truth:
        return "No interval of the likelihood allows for that; measure more rows again."
    if evidence.settings.clusters or evidence.settings.strata:
        advice += " with the same clusters and strata"
    if evidence.has_fit and evidence.fit.solution.simulation is not None:
        other = instead(evidence.spec, evidence.correction)
        return f"Fieller's intervals allow for that, but not under SIMEX. {other}".strip()
    return f"{advice}, whose intervals allow for that."

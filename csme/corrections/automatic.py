"""What `correction="auto"` takes.

It leaves the usual method of a design only for one that assumes less, and then says why.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.corrections import size_and_outcome
from csme.corrections.calibration import Calibration
from csme.corrections.calibrator import can_calibrate_columns, has_external_outcome
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction, beyond_calibration
from csme.corrections.likelihood import Likelihood
from csme.corrections.naive import Naive
from csme.corrections.subsets import EVENTS_PER_COEFFICIENT, events_among, rows_with_references
from csme.estimating.roots import Search
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import score_test, strongest
from csme.estimating.stack import Stack
from csme.exceptions import FitError
from csme.families import links
from csme.specification.specification import Specification


class Choice(NamedTuple):
    """A `correction`, and the `reason` for the summary if it is not the usual one."""

    correction: Correction
    reason: str = ""


_RAKED = Choice(
    Calibration("raking"),
    "Raking was chosen: it assumes nothing about the errors that were validated.",
)


def choose(spec: Specification, asked: Correction | None) -> Choice:
    """Return the correction that was `asked` for or, if that is None, the one that "auto" takes."""
    if spec.measurement.is_empty:
        return Choice(Naive())
    if asked is not None:
        return Choice(asked)
    for flag in spec.beyond_additive:
        keyword = flag.options.beyond_additive[0]
        return Choice(Likelihood(), f"The likelihood was chosen for the {keyword}= of {flag.name}.")
    usual = usual_choice(spec)
    is_refused = _may_lack_a_score(spec) and usual.correction.obstacle(spec) is not None
    if is_refused and Likelihood().obstacle(spec) is None:
        return Choice(Likelihood(), "The likelihood was chosen: this model has no exact score.")
    if not (spec.outcome.is_calibrated_by_default or usual.correction.is_exact(spec)):
        return _instead_of_calibration(spec) or usual
    return usual


def _instead_of_calibration(spec: Specification) -> Choice | None:
    """Return the likelihood if it applies, or else raking with true values, or else None."""
    if Likelihood().obstacle(spec) is None:
        reason = "The likelihood was chosen: calibration is only an approximation in this model."
        return Choice(Likelihood(), reason)
    return _RAKED if _raking_is_better(spec) else None


def _may_lack_a_score(spec: Specification) -> bool:
    """Whether the model has a curve in an exposure, a link without a score, or a biomarker."""
    model, exposures = spec.outcome, spec.measurement.exposures
    is_curved = model.expansion.design.degree > 1 or not model.has_corrected_score
    return spec.has_noise and (is_curved or any(variable.has_biomarker for variable in exposures))


def usual_choice(spec: Specification) -> Choice:
    """Choose among the scores and the calibrations."""
    measurement = spec.measurement
    if measurement.instrumented:
        return Choice(Calibration("two_stage"))
    # With by=, a validation subset is there to give the sizes of a classical error.
    referenced = [v for v in measurement.variables if v.has_reference and v.by is None]
    if (obstacle := beyond_calibration(spec)) is None:
        if not referenced and (flaw := _flaw_of_calibrating_the_outcome(spec)):
            return Choice(
                CorrectedScore(),
                f"The corrected score was chosen, since {flaw}, which biases a calibration. The "
                "outcome's own error does no harm.",
            )
        if referenced and spec.outcome.absorbs_effects and not _RAKED.correction.obstacle(spec):
            return _RAKED
        return _calibration(spec) if referenced or measurement.outcome else _score(spec)
    labels = [variable for variable in measurement.labels_with_subset if variable.by is None]
    has_subset = labels or (referenced and measurement.validated is None)
    if has_subset and spec.outcome.default_groups is None:
        return _RAKED
    choice = _score(spec)
    if referenced and not choice.reason:
        reason = f"The error of {referenced[0].name} is taken as classical, since {obstacle}."
        return choice._replace(reason=reason)
    return choice


def choose_again(
    spec: Specification, before: Specification, earlier: Correction, was_chosen: bool
) -> Correction:
    """Return the correction for a model whose errors were given other sizes or rates.

    The `earlier` one stays, unless it needs the instruments or references that were there `before`.
    """
    if before.measurement.instrumented and not spec.measurement.instrumented:
        return choose(spec, None).correction
    if not (isinstance(earlier, Calibration) and earlier.fits_subset):
        return earlier
    if beyond_calibration(spec) or spec.outcome.absorbs_effects:
        return choose(spec, None).correction
    return Calibration() if was_chosen else earlier


def _flaw_of_calibrating_the_outcome(spec: Specification) -> str | None:
    """Return why a calibration would be biased, if a score can ignore the outcome's error."""
    expansion = spec.outcome.expansion
    if not (spec.measurement.outcome_error_is_harmless and expansion.entire):
        return None
    if spec.outcome.absorbs_effects:
        return "each unit has a level of the exposure of its own"
    if expansion.design.degree > 1 and not spec.errors_are_zero:
        return "the model is curved in an exposure"
    sampling = Sampling.of(spec.dataset.stack)
    for variable, sizes in size_and_outcome.uneven_sizes(spec):
        given = Adjustment(sampling, spec.covariates.values[1:])
        tests = [
            score_test(own, sizes, sampling, given) for own in (variable.values, spec.outcome.y)
        ]
        if (test := strongest(tests)[1]) is not None and test.is_significant:
            return (
                f"the size of a row's error in {variable.name} goes with its level or its outcome"
            )
    return None


def _calibration(spec: Specification) -> Choice:
    """Choose among the calibrations, for a model with references or a mismeasured outcome."""
    if has_external_outcome(spec):
        return Choice(
            Calibration("two_stage"),
            "The outcome was validated in another study, so the regression of its measured on its "
            "true value is inverted: unlike the error's mean, that carries over between studies.",
        )
    if spec.is_additive:
        return Choice(Calibration())
    why = "since a calibrated exposure biases the products or curves that it is put into."
    if _raking_is_better(spec):
        return Choice(Calibration("raking"), f"Raking was chosen, {why}")
    if can_calibrate_columns(spec):
        return Choice(Calibration("two_stage"), f"Each column is calibrated by itself, {why}")
    return Choice(Calibration())


def _raking_is_better(spec: Specification) -> bool:
    """Whether raking beats two stages, which are inexact under a link and weak in curves."""
    variables = spec.measurement.variables
    referenced = [variable for variable in variables if variable.has_reference]
    if spec.validation_study or {v.has_true_values for v in referenced} != {True}:
        return False
    linear = links.is_linear(spec.outcome.family) and not spec.propensity
    inside = rows_with_references(spec.measurement)
    enough = events_among(spec, inside) >= EVENTS_PER_COEFFICIENT * len(spec.reported.names)
    if len(referenced) < len(variables):  # there are no two stages, and perhaps no score either
        return enough and Calibration("raking").obstacle(spec) is None
    two_stages_are_weak = not linear or spec.outcome.expansion.design.degree > 2
    return bool(inside.all()) or (enough and two_stages_are_weak)


def _score(spec: Specification) -> Choice:
    """Choose between the two exact scores: the conditional one where it is steadier, and safe."""
    model = spec.outcome
    if model.is_of_matched_sets:
        return Choice(ConditionalScore())
    if not model.prefers_conditional_score:
        return Choice(CorrectedScore())
    if spec.dataset.precision is not None and not spec.errors_are_zero:
        return Choice(CorrectedScore())
    if model.trials is not None and model.trials.max() > 1 and not spec.errors_are_zero:
        return Choice(
            CorrectedScore(),
            "The corrected score was chosen, since the conditional score is biased by any "
            "correlation among a row's trials.",
        )
    if name := _size_depends_on_outcome(spec):
        return Choice(
            CorrectedScore(),
            f"The corrected score was chosen, since the size of a row's error in {name} depends on "
            "its outcome, which biases the conditional score.",
        )
    return Choice(ConditionalScore())


def _size_depends_on_outcome(spec: Specification) -> str | None:
    """Return the first exposure whose error's size depends significantly on the outcome."""
    stack = spec.dataset.stack
    sampling = Sampling.of(stack)
    for variable, sizes in size_and_outcome.uneven_sizes(spec):
        if size_and_outcome.quick_test(spec, sizes, sampling) is not None:
            continue
        test = size_and_outcome.dependence(spec, sizes, sampling)
        if test is not None and test.is_significant:
            try:
                with np.errstate(all="ignore"):
                    solution = ConditionalScore().prepare(spec)(stack, Stack, Search(), None)
            except FitError:
                return variable.name
            test = size_and_outcome.dependence_given_truth(spec, solution, sizes, sampling)
            # The size may only follow the truth, which is harmless. Doubt favours the safer score.
            if test is None or test.pvalue < 0.01:
                return variable.name
    return None

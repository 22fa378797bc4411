"""The truth's model where only its shape is wanted, as for the groups of `by_quantile`.

A score's slope does not need that shape, so the fit's own checks may have let a wrong one pass.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

from csme.checks import misfits
from csme.checks.evidence import CANNOT_COMPUTE
from csme.checks.examined import MATERIAL, Examined, Misfit
from csme.corrections.single_truths import SingleTruth
from csme.fitting.settings import Settings
from csme.specification.specification import Specification
from csme.truth.readings import Readings
from csme.truth.selection import Form

# A share of the truth that is off by less than this moves few rows into another group.
_LEAST_SHARE = 0.02
_LEAST_GAIN = 5  # in the log-likelihood


def on_a_better_scale(spec: Specification, truth: SingleTruth) -> SingleTruth:
    """Return the model on a Box-Cox scale, if the replicates' error is more nearly normal there.

    The true value is the long-run mean of the readings on either. The specification keeps the
    choice, since one curve asks for it several times.
    """
    variable = truth.problem.variable
    if not variable.is_replicated:
        return truth
    key = variable.name, "for its shape"
    if spec.truths.get(key, (None,))[0] is not variable:
        spec.truths[key] = variable, _best_of_two_scales(spec, truth)
    return SingleTruth(*spec.truths[key][1])


def _best_of_two_scales(spec: Specification, truth: SingleTruth) -> SingleTruth:
    """Return the truth's model as it is, or on a Box-Cox scale if that fits plainly better."""
    with contextlib.suppress(*CANNOT_COMPUTE):
        examined, problem = Examined.in_regression(spec, truth, Settings()), truth.problem
        if examined.pairs and not _misfits(examined):
            return truth
        for remedy in examined.other_scale:
            assert remedy.options is not None
            flag = replace(problem.flag, options=remedy.options)
            readings = Readings.read(flag, problem.variable, spec.dataset.table)
            problem = replace(problem, flag=flag, readings=readings)
            surface = problem.fit(Form(is_for_regression=True))
            if surface.log_likelihood > truth.surface.log_likelihood + _LEAST_GAIN:
                return SingleTruth(problem, surface)
    return truth


def warning_of_groups(spec: Specification, truth: SingleTruth) -> str | None:
    """Return a warning if the error's shape misleads the model by enough to move the groups."""
    with contextlib.suppress(*CANNOT_COMPUTE):
        examined = Examined.in_regression(spec, truth, Settings())
        for misfit in _misfits(examined):
            assert misfit.harm is not None
            if misfit.harm() > max(MATERIAL, _LEAST_SHARE / examined.se_of_shares.max()):
                return (
                    f"{misfit.sign} So the groups of the true values are not well known. Compare "
                    "values of your choice with relative_curve()."
                )
    return None


def _misfits(examined: Examined) -> list[Misfit]:
    """Return the significant signs of an error whose shape would pass for the truth's."""
    found = [*misfits.items_follow_the_level(examined), *misfits.error_is_not_normal(examined)]
    return [own for own in found if own.test is not None and own.test.is_significant]

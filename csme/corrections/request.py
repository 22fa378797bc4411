"""From `correction=` and `family=` to a correction."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from statsmodels.genmod import families

from csme.corrections.calibration import Calibration
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction
from csme.corrections.likelihood import Likelihood
from csme.corrections.naive import Naive
from csme.corrections.simex import Simex
from csme.corrections.single_truths import keep_truths, true_knots
from csme.exceptions import OptionError, check_choice
from csme.families import Conditional, Corrected, links
from csme.families.nodes import Draws
from csme.inputs import Family
from csme.specification.arguments import Arguments
from csme.specification.specification import Specification, specify

FamilyLike: TypeAlias = Family | Corrected | Conditional
CorrectionLike: TypeAlias = str | Calibration | Likelihood | Simex | Corrected | Conditional

BY_NAME: dict[str, Callable[[], Correction]] = {
    kind.name: kind
    for kind in (CorrectedScore, ConditionalScore, Likelihood, Calibration, Simex, Naive)
}
BY_NAME["raking"] = partial(Calibration, "raking")


def read_request(
    family: FamilyLike | None, correction: CorrectionLike | None
) -> tuple[Family, Correction | None]:
    """Return the statsmodels family, and the correction that was asked for, or None for auto."""
    correction = "auto" if correction is None else correction
    if not isinstance(correction, Correction | Corrected | Conditional):
        check_choice("correction", correction, ("auto", *BY_NAME))
    if isinstance(family, Corrected | Conditional):
        score = _score_of(family)
        if correction not in ("auto", score.name):
            raise OptionError(f"family={family!r} and correction={correction!r} disagree.")
        return family.family, score
    if isinstance(correction, Corrected | Conditional):
        own = correction.family
        if family is not None and links.describe(links.as_family(family)) != links.describe(own):
            raise OptionError(f"correction={correction!r} is for another family than the model's.")
        return own, _score_of(correction)
    family = links.as_family(families.Gaussian if family is None else family)
    if isinstance(correction, Correction):
        return family, correction
    return family, None if correction == "auto" else BY_NAME[correction]()


def _score_of(family: Corrected | Conditional) -> Correction:
    """Return the correction that a `Corrected` or `Conditional` family stands for."""
    if isinstance(family, Conditional):
        return ConditionalScore()
    if family.draws is None or family.seed is None:
        return CorrectedScore()
    return CorrectedScore(Draws(family.draws, family.seed))


def specify_for(arguments: Arguments, asked: Correction | None) -> Specification:
    """Return the specification, with whatever more of the data the correction needs."""
    also, predictors = ((), ()) if asked is None else (asked.columns, asked.predictors)
    spec = specify(arguments, also, predictors)
    if arguments.is_distribution or not (knots := true_knots(spec)):
        return spec
    keep_truths(spec, again := specify(arguments, also, predictors, knots=knots))
    return again

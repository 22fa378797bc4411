"""Whether instruments are strong enough, and whether several of them give one answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra.optional import add_offset, multiply
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding
from csme.estimating.score_tests import Test, score_test
from csme.families import links

# Staiger and Stock's (1997) rule.
_WEAK = 10


def _examine_strength(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each instrumented variable, whether its first stage's F is too small."""
    if not _relied_on(evidence):
        return
    for name, strength in evidence.instrument_strengths.items():
        sign = f"The instrument of {name} is weak"
        if strength.pvalue > 0.05:
            sign = f"These data do not show that the instrument is related to {name} at all"
        remedy = "Use fit(cov_type='fieller'), whose intervals hold however weak it is."
        if several := strength.instruments > 1:
            remedy = (
                "Several weak ones also pull it towards the naive fit. Give one, such as their "
                "sum, and use fit(cov_type='fieller')."
            )
        yield Finding(
            name,
            Test.of_fact(strength.statistic, strength.statistic < _WEAK),
            f"{sign}: the first stage's F is {strength.statistic:.3g}.",
            remedy,
            effect="The estimate is then erratic, and its standard error no guide.",
            relied_on=several or evidence.settings.cov_type != "fieller",
        )


def _examine_agreement(evidence: Evidence) -> Iterator[Finding]:
    """Yield Hansen's test, on the residuals at the measured values as the link linearises them."""
    if not _relied_on(evidence):
        return
    stage, fit, model = evidence.first_stage, evidence.fit, evidence.spec.reported
    if len(stage.instruments) == len(stage.responses) or evidence.spec.outcome.is_time_to_event:
        raise NotCheckableError("It needs more instruments than columns, outside a Cox model.")
    if model.has_levels:
        raise NotCheckableError("It needs an outcome with a mean.")
    (copy,), (params,) = (
        fit.solution.view(fit.stack.at()),
        model.coefficients_of(evidence.working_params),
    )
    calibrated, measured = model.sample(slice(None), copy).design.at(), model.expansion.design.at()
    eta = add_offset(params @ calibrated, model.offset)
    mean = links.mean(model.family, eta)
    slope = links.mean_slope(model.family, eta, mean)
    values = np.vstack(
        [(model.proportion - mean) / slope - params @ (measured - calibrated), calibrated]
    )
    values = model.without_effects(values)
    weights = multiply(slope**2 / model.family.variance(mean), model.trials, model.observed)
    given = np.vstack([values[1:], stage.given])
    names = ", ".join(response.name for response in stage.variables.values())
    yield Finding(
        names,
        score_test(values[0], stage.instruments, evidence.sampling.weighted(weights), given),
        f"The instruments of {names} give different answers, so one of them shares its error, or "
        "bears on the outcome by another path.",
        "Fit each alone, and keep those that your design vouches for.",
    )


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit corrects a variable by an instrument."""
    return evidence.correction.corrects and bool(evidence.spec.measurement.instrumented)


STRENGTH = Check("the instruments are strong", _relied_on, _examine_strength, "instrument=")
AGREEMENT = Check("the instruments agree", _relied_on, _examine_agreement, "instrument=")

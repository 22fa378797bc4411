"""Whether a risk by some time can rest on hazard ratios that were fitted to all of the follow-up.

It cannot if the events up to that time give other ratios. They are one Newton step from the fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.finding import MATERIAL
from csme.corrections.conditional_score import ConditionalScore
from csme.estimating.score_tests import Test
from csme.families import hazards
from csme.fitting.fitted_hazard import hazard_of
from csme.outcomes.cox import Cox

# On either side of a time, for the two to be compared.
_FEWEST_EVENTS = 30


def warnings(evidence: Evidence, times: Array, tested: Array) -> Iterator[str]:
    """Yield a warning if the events up to one of the times give other hazard ratios.

    `tested` is a mask of the coefficients that the risks depend on.
    """
    fit, model = evidence.fit, evidence.spec.outcome
    assert isinstance(model, Cox)
    if not len(cuts := _cuts(model, times)):
        return
    whole, view = hazard_of(fit)
    if isinstance(fit.correction, ConditionalScore) and whole.score is hazards.corrected:
        whole = replace(whole, score=hazards.conditional)
    params, sets = evidence.working_params, model.sets

    def influence(status: Array) -> Array:
        """Return each row's influence on the coefficients, if only these events count."""
        score = replace(whole, sets=sets.with_status(status))
        psi, jacobian = score.shares(fit.stack, view, params)
        total_mass = fit.stack.row_mass.sum()
        return total_mass * model.expansion.basis @ np.linalg.pinv(np.nan_to_num(jacobian)) @ psi

    of_all = influence(sets.status)
    for cut in cuts:
        changes = influence(sets.status & (sets.time <= cut)) - of_all
        change = evidence.sampling.mean(changes)
        se = np.sqrt(np.diag(evidence.sampling.cov_of_mean(changes - change[:, None])))
        statistics = np.nan_to_num(np.where(tested, change / se, 0))
        worst = int(np.argmax(abs(statistics)))
        test = Test.normal(statistics[worst]).among(len(cuts) * int(tested.sum()))
        if test.is_significant and abs(change[worst]) > MATERIAL * evidence.se[worst]:
            yield (
                f"The hazards are not proportional: up to time {cut:g} the coefficient of "
                f"{model.names[worst]} is about {fit.params[worst] + change[worst]:.3g}, and over "
                f"all follow-up {fit.params[worst]:.3g}. That biases the risks by that time. "
                "Censor the rows at the time that you ask about, and fit again."
            )
            return


def _cuts(model: Cox, times: Array) -> Array:
    """Return up to three of the times, those nearest to the quartiles of the events."""
    events = np.sort(model.sets.time[model.sets.status])
    before = np.searchsorted(events, times, side="right")
    usable = np.minimum(before, len(events) - before) >= _FEWEST_EVENTS
    if not usable.any():
        return times[usable]
    distances = abs(before[usable] / len(events) - np.array([[0.25], [0.5], [0.75]]))
    return np.unique(times[usable][distances.argmin(axis=1)])

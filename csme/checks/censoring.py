"""Whether censoring follows the confounders, which a marginal structural Cox model leaves out.

Those who remain then differ from those who entered, and the weights do not mend that.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.causal.balance import covariates_of
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import MATERIAL, Check, Finding
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test, score_test
from csme.outcomes.cox import Cox
from csme.outcomes.risk_sets import RiskSets


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test that censoring is unrelated to the risk that the confounders predict."""
    spec, model, sampling = evidence.spec, evidence.spec.outcome, evidence.sampling
    if not isinstance(model, Cox) or (weights := evidence.fit.propensity_weights) is None:
        return
    sets, given = model.sets, Adjustment(sampling, model.expansion.design.at())
    if sets.status.all():
        raise NotCheckableError("No row is censored.")
    measured = weights.before[0]._replace(levels=())
    confounders = given.standardised(
        np.vstack([covariates_of(factor, measured).values for factor in spec.propensity])
    )
    # A row whose event ties with a censoring was no longer there to be censored.
    exits = np.where(sets.status, np.nextafter(sets.time, -np.inf), sets.time)
    hazard = RiskSets(exits, ~sets.status, sets.entry, sets.strata).expected_events(sampling.shares)
    censored, events = 1.0 * ~sets.status - hazard, sampling.mean(model.y)
    prognosis = sampling.slopes(model.rate / events, confounders) @ confounders
    if (test := score_test(censored, prognosis[None], sampling, given)) is not None:
        # The mean log hazard of those at risk drifts by this for each unit of censoring hazard.
        drift = -sampling.mean(censored * prognosis) / sampling.mean(censored**2)
        bias = drift * sampling.mean(model.y * hazard) / events
        is_material = abs(bias) * np.sqrt(events * sampling.observations) > MATERIAL
        yield Finding(
            spec.outcome_name,
            Test.of_fact(test.statistic, test.is_significant and bool(is_material)),
            "Censoring depends on confounders that also predict the event, and ipw() does not "
            "weight for it.",
            "Use gformula(), whose model has them.",
            effect=f"That makes the hazard roughly {abs(bias):.0%} too "
            f"{'high' if bias > 0 else 'low'}.",
        )


CHECK = Check(
    "censoring does not follow the confounders",
    lambda evidence: evidence.spec.outcome.is_time_to_event and bool(evidence.spec.propensity),
    _examine,
    "ipw() with status=",
)

"""From a Cox model's fit, under any correction, to the risk of each of its rows."""

from __future__ import annotations

from csme.corrections.advice import instead
from csme.exceptions import UnsupportedError
from csme.families import hazards
from csme.fitting.fit import Fit
from csme.measurement.views import View
from csme.outcomes.cox import Cox
from csme.outcomes.partial_score import PartialScore


def hazard_of(fit: Fit) -> tuple[PartialScore, View]:
    """Return the score that gives each row's corrected risk, and the fit's weighted view."""
    model, solution = fit.spec.outcome, fit.solution
    assert isinstance(model, Cox)
    if solution.likelihood is not None:
        return model.equations(hazards.over_nodes), solution.likelihood.nodes
    view, score = solution.cohort or solution.view, hazards.ordinary
    if model.expansion.has_noise and fit.has_noise_in(view):
        if model.expansion.design.degree > 2:
            raise UnsupportedError(
                f"The baseline hazard has no correction for {model.expansion.highest}, which is no "
                "polynomial of degree two. Use such a polynomial. "
                + instead(fit.spec, fit.correction, lambda one: not one.assumes.classical_error)
            )
        score = hazards.corrected
    return model.equations(score), fit.weighted(view).view

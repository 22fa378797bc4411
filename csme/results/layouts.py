"""Which class of results a fit gets."""

from __future__ import annotations

from csme.results.mediation_results import MediationResults
from csme.results.multinomial_results import MultinomialResults
from csme.results.origin import Origin
from csme.results.results import Results


def results_of(origin: Origin) -> Results:
    """Return the results of a fit, in the layout of its model."""
    if origin.is_mediation:
        return MediationResults(origin)
    return (MultinomialResults if origin.estimates.compared_levels else Results)(origin)

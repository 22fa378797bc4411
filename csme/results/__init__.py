"""What a fit returns: results, effects, diagnostics and sensitivity analyses."""

from csme.results.category_results import CategoryResults
from csme.results.diagnostics import Diagnostics
from csme.results.distribution_results import DistributionResults
from csme.results.effects import DoseResponse, Effects
from csme.results.error_diagnostics import ErrorDiagnostics
from csme.results.influence import Influence
from csme.results.margins import Margins
from csme.results.mediation_results import MediationResults
from csme.results.multinomial_results import MultinomialResults
from csme.results.natural_effects import NaturalEffects
from csme.results.pooled_results import PooledEstimates, PooledResults
from csme.results.prediction import Prediction
from csme.results.quantities import Quantities
from csme.results.relative_effects import QuantileGroups, RelativeCurve
from csme.results.results import Results
from csme.results.sensitivity import Sensitivity
from csme.results.side_by_side import SideBySide
from csme.results.survival_curves import SurvivalCurves

__all__ = [
    "CategoryResults",
    "Diagnostics",
    "DistributionResults",
    "DoseResponse",
    "Effects",
    "ErrorDiagnostics",
    "Influence",
    "Margins",
    "MediationResults",
    "MultinomialResults",
    "NaturalEffects",
    "PooledEstimates",
    "PooledResults",
    "Prediction",
    "QuantileGroups",
    "Quantities",
    "RelativeCurve",
    "Results",
    "Sensitivity",
    "SideBySide",
    "SurvivalCurves",
]

"""Regression and causal inference when variables are measured with error."""

from csme import exceptions, families, results, simulation
from csme.causal.known import KnownNormal
from csme.corrections.calibration import Calibration
from csme.corrections.likelihood import Likelihood
from csme.corrections.simex import Simex
from csme.formula.mis import mis
from csme.measurement.outside import ErrorCovariance
from csme.models.classes import GLM, IPW, ConditionalLogit, DoublyRobust, GFormula, PHReg
from csme.models.discrete_models import (
    MNLogit,
    NegativeBinomial,
    OrderedModel,
    mnlogit,
    negativebinomial,
    ordinal,
)
from csme.models.distribution import Distribution, distribution
from csme.models.functions import (
    conditional_logit,
    doubly_robust,
    gformula,
    glm,
    ipw,
    logit,
    ols,
    phreg,
    poisson,
    probit,
    wls,
)
from csme.models.habits import MODELS as _ABSENT
from csme.models.loading import load
from csme.models.mediation_model import Mediation, mediation
from csme.results import Results
from csme.results.pooling import pool
from csme.results.side_by_side import table
from csme.version import __version__ as __version__

__all__ = [
    "GLM",
    "IPW",
    "Calibration",
    "ConditionalLogit",
    "Distribution",
    "DoublyRobust",
    "ErrorCovariance",
    "GFormula",
    "KnownNormal",
    "Likelihood",
    "MNLogit",
    "Mediation",
    "NegativeBinomial",
    "OrderedModel",
    "PHReg",
    "Results",
    "Simex",
    "conditional_logit",
    "distribution",
    "doubly_robust",
    "exceptions",
    "families",
    "gformula",
    "glm",
    "ipw",
    "load",
    "logit",
    "mediation",
    "mis",
    "mnlogit",
    "negativebinomial",
    "ols",
    "ordinal",
    "phreg",
    "poisson",
    "pool",
    "probit",
    "results",
    "simulation",
    "table",
    "wls",
]


def __getattr__(name: str) -> None:
    advice = f" {_ABSENT[name]}" if name in _ABSENT else ""
    raise AttributeError(f"module 'csme' has no attribute {name!r}.{advice}")

"""Whether `doubly_robust` has the property, which needs weighted residuals that sum to zero."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.families import links, residuals
from csme.families.residuals import Exponentials
from csme.fitting.fit import Fit
from csme.outcomes.glm import GeneralisedLinear


def not_doubly_robust(fit: Fit) -> Iterator[str]:
    """Yield a warning if a fit of `doubly_robust` lacks the property."""
    if fit.spec.arguments.estimator == "DoublyRobust" and (reason := _reason(fit)):
        yield (
            f"This fit is not doubly robust, because {reason}: it needs a correct outcome model. "
            "The augmented ipw(..., outcome=) has the property."
        )


def _reason(fit: Fit) -> str | None:
    """Return why the weighted residuals need not sum to zero, or None if they do."""
    model = fit.fallback or fit.spec.outcome
    assert isinstance(model, GeneralisedLinear)
    kind = links.link_kind(model.family)
    mixed = model.expansion.matrix.formula.interacts(fit.spec.treatments.columns)
    if kind not in ("identity", "log"):
        return f"the {type(model.family.link).__name__} link is neither identity nor log"
    if np.linalg.norm(model.expansion.design.at().mean(axis=1)) < 1 - 1e-6:
        return "the model has no intercept"  # or its orthonormal columns would span the constant
    if kind == "log" and mixed:
        return "under the log link the treatment interacts with covariates"
    if fit.correction.residual(model) not in (residuals.linear, Exponentials(0.0)):
        better = "Gaussian" if kind == "identity" else "Poisson"
        return f"this family's score weights the residuals (that of the {better} family does not)"
    if (
        fit.correction.assumes.outcome_distribution
        and fit.spec.has_noise
        and (mixed or kind == "log")
    ):
        return "the conditional score weights the residuals (correction='corrected' does not)"
    return None

"""What a reader of a fit should be told: how it was made, and any reason to doubt it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from statsmodels.genmod import families

from csme.causal.balance import PropensityWeights
from csme.corrections.calibration import Calibration
from csme.corrections.simex import Simex
from csme.estimating.bootstrap import Bootstrap, Resamples
from csme.estimating.covariances import HC3, Sandwich
from csme.exceptions import FitError
from csme.families import Conditional, Corrected, links, residuals
from csme.families.residuals import Exponentials, Uncorrected
from csme.fitting.inference import Inference
from csme.fitting.regression import Regression
from csme.formula.matrix import ModelMatrix
from csme.measurement.outside import ErrorCovariance
from csme.models.plan import Plan
from csme.results.report import ErrorRow

# At this gap the sandwich's 95% interval would cover about 92%.
_MISLEADING_RATIO = 1.1

_SOURCES = {"var": "given", "error_cov": "given"}


def correction_label(plan: Plan) -> str:
    correction = plan.correction
    if isinstance(correction, Calibration):
        return "calibration" + f" ({correction.method})" * (correction.method != "standard")
    if isinstance(correction, Simex):
        return "SIMEX"
    return "none (naive)" if correction is None else f"{type(correction).__name__.lower()} score"


def error_rows(plan: Plan) -> Iterator[ErrorRow]:
    measurement, stack = plan.measurement, plan.dataset.stack
    single, of_means = plan.error_cov(), plan.error_cov(single=False)
    for variable in measurement.variables if plan.correction else ():
        name, source = variable.name, _SOURCES.get(variable.keyword, variable.keyword)
        variance = single.loc[name, name]
        total = stack.mean((variable.values - stack.mean(variable.values)) ** 2)
        reliability = 1 - of_means.loc[name, name] / total
        if variable.keyword == "var" and len(variable.detail) > 1:
            source = "given per row (mean)"
        elif variable.keyword == "error_cov" and isinstance(measurement.error_cov, ErrorCovariance):
            source = f"pilot, n={measurement.error_cov.nobs}"
        elif variable.keyword == "replicates":
            source += f", n={np.sum(variable.measurements > 1)}"
        elif variable.has_reference:
            seen = measurement.with_reference(variable)
            known = ~np.isnan(seen.detail)
            source += f", n={known.sum()}"
            if variable.keyword == "validation" and np.isnan(variance):
                weights = measurement.validation_weights
                pair = [seen.values[known], seen.detail[known]]
                (own, shared), (_, true) = np.cov(
                    pair, ddof=0, aweights=None if weights is None else weights[known]
                )
                variance, reliability = own + true - 2 * shared, shared**2 / (own * true)
        yield ErrorRow(name, source, float(variance), float(reliability))


def remarks(plan: Plan, inference: Inference) -> Iterator[str]:
    """Facts about the method that the summary's header has no room for."""
    correction, simex = plan.correction, inference.solution.simex
    if correction is None and plan.measurement.variables:
        yield "The measurement error is not corrected."
    if plan.correction and plan.measurement.described_by("replicates"):
        yield "With replicates, the variance is one measurement's and the reliability the means'."
    if isinstance(correction, Corrected) and correction.draws:
        exact = residuals.entire_residual(correction.family) is not None
        yield (
            f"Monte Carlo corrected score: {correction.draws} draws, seed {correction.seed}."
            + " This link has no entire score, so the correction may be approximate." * (not exact)
        )
    if isinstance(correction, Calibration) and not _calibration_is_exact(plan, correction):
        yield "Regression calibration is an approximation for this model."
    if isinstance(correction, Simex) and simex is not None:
        yield (
            f"SIMEX is an approximation: {correction.extrapolation} extrapolation from lambda = "
            f"{', '.join(f'{x:g}' for x in correction.lambdas)}; {correction.draws} draws, seed "
            f"{correction.seed}."
        )
        pairs = zip(plan.model.names, simex.curves, strict=True)
        if correction.extrapolation == "rational" and (
            names := [name for name, curve in pairs if curve.kind == "quadratic"]
        ):
            yield f"No rational curve without a pole fits {', '.join(names)}; a quadratic was used."
    if plan.augmenting is not None:
        formula = plan.augmenting.expansion.matrix.formula.text
        yield f"Outcome model: {formula}, {links.describe(plan.augmenting.family)}."
    if (clusters := _clusters(inference)) is not None:
        yield f"{clusters} clusters." + " With so few, intervals are too narrow." * (clusters < 20)
    if isinstance(bootstrap := inference.covariance, Bootstrap):
        yield f"Percentile intervals from {bootstrap.reps} resamples, seed {bootstrap.seed}."


def doubts(plan: Plan, inference: Inference, weights: PropensityWeights | None) -> Iterator[str]:
    """Reasons for a warning, which the summary repeats."""
    yield from plan.dataset.doubts
    if plan.correction is not None:
        yield from plan.measurement.doubts(plan.validation_is_classical)
    if inference.method is not plan.methods[0]:
        score = "Poisson" if links.link_kind(plan.model.family) == "log" else "least-squares"
        yield (
            "The binomial likelihood has its maximum where a fitted risk reaches 0 or 1, so the "
            f"{score} score was solved instead. It estimates the same coefficients."
        )
    if isinstance(resamples := inference.source, Resamples) and resamples.first_failure:
        assert isinstance(inference.covariance, Bootstrap)
        reps = inference.covariance.reps
        yield (
            f"{reps - len(resamples.numbers)} of {reps} bootstrap resamples failed and are left "
            f"out, so the intervals may be too narrow. The first failure: {resamples.first_failure}"
        )
    if (clusters := _clusters(inference)) is not None and clusters <= len(plan.model.names):
        yield (
            f"{clusters} clusters are too few for the covariance of {len(plan.model.names)} "
            "coefficients. If the labels repeat across strata, combine the two."
        )
    if (simex := inference.solution.simex) is not None and simex.failed:
        yield f"{simex.failed} SIMEX draws failed and are left out. {simex.first_failure}"
    if weights is not None and weights.few_rows_carry_the_fit:
        yield (
            f"A few rows carry the fit: the weights leave an effective sample size of "
            f"{weights.effective_size:.0f} out of {weights.unweighted_size:.0f}, and the largest "
            f"is {weights.largest_share:.0%} of their total. Positivity may be nearly violated; "
            "see diagnostics(), and consider gformula()."
        )
    counted = isinstance(plan.model.family, families.Poisson) or plan.model.trials is not None
    if (
        isinstance(plan.correction, Conditional)
        and plan.propensity
        and counted
        and not plan.augmenting
    ):
        yield (
            "The conditional score relies on the counts' distribution, and covariates that the "
            "weighted model leaves out overdisperse them. Prefer correction='corrected'."
        )


def _clusters(inference: Inference) -> int | None:
    groups = getattr(inference.covariance, "groups", None)
    return None if groups is None else int(groups.max()) + 1


def leverage_remarks(plan: Plan, inference: Inference) -> Iterator[str]:
    """Compare the sandwich with HC3, which differ just where single rows have much leverage."""
    if type(inference.covariance) is not Sandwich or inference.solution.simex is not None:
        return
    stack, size = inference.solution.stack, len(plan.model.names)
    reported = stack.basis[stack.spans[-1]][:size]
    try:
        with np.errstate(all="ignore"):
            jackknife = HC3().matrix(stack, HC3().influence(stack))
    except FitError as undefined:
        yield f"High leverage, so some standard errors are too small. {undefined}"
        return
    variances = [np.diag(reported @ cov @ reported.T) for cov in (jackknife, inference.cov)]
    if (variances[0] > _MISLEADING_RATIO**2 * variances[1]).any():
        ratio = np.sqrt(np.max(variances[0] / variances[1]))
        yield (
            f"High leverage: HC3 standard errors are up to {ratio - 1:.0%} larger, and the "
            "sandwich's intervals may be too narrow. Use with_cov('HC3')."
        )


def interacts(matrix: ModelMatrix, columns: set[str]) -> bool:
    """Whether a term joins one of these columns with any other."""
    of_terms = [{c for factor in term for c in factor.columns} for term in matrix.formula.terms]
    return any(used & columns and used - columns for used in of_terms)


def _calibration_is_exact(plan: Plan, correction: Calibration) -> bool:
    expansion = plan.model.expansion
    if correction.method in ("subset", "raking") and not correction.repeats:
        return True
    additive = not any(interacts(expansion.matrix, {column}) for column in plan.errors.columns)
    linear = links.link_kind(plan.model.family) == "identity" and expansion.design.degree <= 1
    return linear and additive and not plan.propensity


def double_robustness_doubt(plan: Plan, inference: Inference, treatments: set[str]) -> str | None:
    """The property needs equations that make the weighted residuals y - mu sum to zero."""
    analysis = inference.method.analysis
    assert isinstance(analysis, Regression) and isinstance(analysis.plain, Uncorrected)
    residual, kind = analysis.plain.residual, links.link_kind(plan.model.family)
    mixed = interacts(plan.model.expansion.matrix, treatments)
    if kind not in ("identity", "log"):
        reason = f"the {type(plan.model.family.link).__name__} link is neither identity nor log"
    elif np.linalg.norm(plan.model.expansion.design.at().mean(axis=1)) < 1 - 1e-6:
        reason = "the model has no intercept"  # or its orthonormal columns would span the constant
    elif kind == "log" and mixed:
        reason = "under the log link the treatment interacts with covariates"
    elif residual not in (residuals.linear, Exponentials(0.0)):
        better = "Gaussian" if kind == "identity" else "Poisson"
        reason = f"this family's score weights the residuals (that of the {better} family does not)"
    elif isinstance(plan.correction, Conditional) and (mixed or kind == "log"):
        reason = "the conditional score weights the residuals (correction='corrected' does not)"
    else:
        return None
    return (
        f"This fit is not doubly robust, because {reason}: it needs a correct outcome model. "
        "The augmented ipw(..., outcome=) has the property."
    )

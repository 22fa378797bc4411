"""What a reader of a fit is told besides its coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from csme.checks.evidence import Evidence
from csme.checks.gold_rows import remark_on_gold_rows
from csme.exceptions import FitError
from csme.families import links
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.measurement.description import Measurement
from csme.measurement.variables import Variable
from csme.results import likelihood_report
from csme.results.natural_effects import effect_rows
from csme.results.rate_report import rate_rows, remarks_on_edges
from csme.specification.arguments import ESTIMATORS
from csme.specification.specification import Specification
from csme.storage.record import ErrorRow, Report

# At this gap the sandwich's 95% interval would cover about 92%.
_MISLEADING_RATIO = 1.1
_MANY_ROWS = 10_000


def report_of(fit: Fit, warnings: Sequence[str]) -> Report:
    """Return all that a fit's summary says besides the coefficients, with these `warnings`."""
    spec, heading = fit.spec, fit.spec.reported.heading
    stopped = [] if fit.converged else ["The fit did not converge: do not use these numbers."]
    title = ESTIMATORS[spec.arguments.estimator].title
    effects, on_effects = effect_rows(fit) if spec.mediator else ([], [])
    return Report(
        outcome=spec.outcome_name,
        estimator="Augmented IPW" if spec.structural else title,
        family=heading.family,
        link=heading.link,
        correction=fit.correction.label,
        covariance=fit.uncertainty.description,
        dropped=spec.dataset.dropped,
        errors=list(_error_rows(fit)) if fit.correction.corrects else [],
        notes=[*stopped, *warnings, *on_effects, *_remarks(fit), *_leverage_remarks(fit)],
        absorbed=spec.outcome.absorbed_parameters(),
        rates=list(rate_rows(spec.measurement.misclassified, fit.stack, fit.rates))
        if fit.correction.corrects
        else [],
        details=list(heading.details),
        ratio=heading.ratio,
        effects=effects,
    )


def nuisance_of(fit: Fit) -> pd.DataFrame:
    """Return the estimate and standard error of every parameter but the coefficients, by block."""
    stack = fit.stack
    variances = np.einsum("jk,jk->j", stack.basis @ fit.uncertainty.cov, stack.basis)
    frame = pd.DataFrame(
        {"estimate": stack.basis @ stack.estimate, "se": np.sqrt(abs(variances))},
        pd.MultiIndex.from_tuples(stack.labels, names=["block", "parameter"]),
    )
    return frame.iloc[np.delete(np.arange(len(frame)), fit.span)]


def _error_rows(fit: Fit) -> Iterator[ErrorRow]:
    """Yield the summary's line on each continuous error: its source, variance and reliability."""
    spec, correction = fit.spec, fit.correction
    measurement, stack = spec.measurement, spec.dataset.stack
    if fit.solution.likelihood is not None:
        yield from (
            likelihood_report.error_row(fit, variable) for variable in measurement.variables
        )
        return
    single, of_means = correction.error_cov(spec), correction.error_cov(spec, single=False)
    for variable in measurement.variables:
        name = variable.name
        variance = single.loc[name, name]
        total = stack.mean((variable.values - stack.mean(variable.values)) ** 2)
        reliability = 1 - of_means.loc[name, name] / total
        if variable.has_true_values and np.isnan(variance):
            variance, reliability = _against_the_truth(measurement, variable)
        source = measurement.origin_of(variable)
        if variable.instruments:
            statistic = Evidence.of(fit).instrument_strengths[name].statistic
            source += f", F={statistic:.{1 if statistic < 1e4 else 0}f}"
        yield ErrorRow(name, source, float(variance), float(reliability))


def _against_the_truth(measurement: Measurement, variable: Variable) -> tuple[float, float]:
    """Return a validated variable's error variance, and its squared correlation with the truth."""
    validated, weights = measurement.with_reference(variable), measurement.validation_weights
    known = ~np.isnan(validated.reference)
    (own, shared), (_, true) = np.cov(
        [validated.values[known], validated.reference[known]],
        ddof=0,
        aweights=None if weights is None else weights[known],
    )
    return own + true - 2 * shared, shared**2 / (own * true)


def _error_remarks(spec: Specification) -> Iterator[str]:
    """Yield the summary's notes on how the errors were described."""
    measurement, subset = spec.measurement, spec.arguments.subset
    for variable in measurement.variables:
        yield from variable.remarks(subset is not None and not subset.all())
    if measurement.replicated:
        yield "With replicates, the variance is one measurement's and the reliability the means'."
    if measurement.people is not None:
        yield "Rows with the very same readings are one person's, who counts once in the error."
    for labels in measurement.misclassified:
        yield from labels.remarks()


def _follow_up_remarks(spec: Specification) -> Iterator[str]:
    """Yield the summary's note on what `missing_model=` did, if it was given."""
    if spec.follow_up is not None:
        yield (
            f"{np.sum(~spec.follow_up.observed):,} of the rows lack the outcome. The others are "
            f"weighted by a logit model of having it, on {spec.arguments.missing_model}."
        )
    elif spec.arguments.missing_model is not None:
        yield "No otherwise complete row lacks the outcome, so missing_model= does nothing."


def _remarks(fit: Fit) -> Iterator[str]:
    """Yield the summary's notes on the method, which its head leaves out."""
    spec = fit.spec
    if note := spec.reported.heading.note:
        yield note
    if fit.correction.corrects and fit.settings.choice:
        yield fit.settings.choice
    if spec.outcome.absorbs_effects:
        absorbed, effects = spec.arguments.absorbed, spec.outcome.absorbed_parameters()
        yield f"Fixed effects of {', '.join(absorbed)} are absorbed ({effects:,} parameters)."
    yield from spec.dataset.remarks
    if fit.correction.corrects:
        yield from _error_remarks(spec)
        yield from remarks_on_edges(spec.measurement.rated, fit.stack)
    yield from _follow_up_remarks(spec)
    if any(getattr(model, "size_tells_level", False) for model in spec.weighting):
        yield (
            "The size of a row's error depends on its treatment or on its loss, so the logit model "
            "of the weights was fitted by a corrected score, which allows that."
        )
    yield from fit.correction.remarks(spec)
    yield from fit.solution.remarks
    yield from likelihood_report.likelihood_remarks(fit)
    yield from likelihood_report.knot_remarks(spec)
    yield from likelihood_report.remark_on_precision(fit)
    yield from remark_on_gold_rows(Evidence.of(fit))
    if spec.structural is not None:
        yield f"Outcome model: {spec.arguments.outcome}, {links.describe(spec.outcome.family)}."
    yield from design_remarks(fit.settings)
    yield from fit.uncertainty.remarks()
    if (fits := fit.normal_fits) is None:
        if fit.settings.cov_type == "fieller":
            yield "No uncertain error size skews these estimates, so the intervals are symmetric."
    elif np.isinf(fits.mixture(spec.reported.basis).interval(0.05)).any():
        yield (
            f"A 95% interval is unbounded: with a chance of {fits.layout.rootless.sum():.0%} the "
            "error is so large that these data give no estimate."
        )


def design_remarks(settings: Settings) -> Iterator[str]:
    """Yield the summary's notes on the covariance's clusters, strata and lags."""
    groups, freedom = settings.cov_kwds.get("groups"), settings.design_freedom(np.inf)
    caution = " With so few, intervals are too narrow." if freedom < 19 else ""
    if groups is not None and settings.strata:
        design = f"{settings.clusters} clusters in {settings.strata} strata"
        yield f"{design}: {freedom} degrees of freedom.{caution}"
    elif groups is not None:
        counts = np.atleast_1d(groups.max(axis=0)) + 1
        yield f"{' and '.join(map(str, counts))} clusters.{caution}"
    elif settings.strata:
        yield f"{settings.strata} strata."
    if (lags := settings.cov_kwds.get("maxlags")) is not None:
        yield f"Rows up to {lags} apart may be correlated."


def _leverage_remarks(fit: Fit) -> Iterator[str]:
    """Yield a note of high leverage if HC3's standard errors exceed the sandwich's by much."""
    if fit.settings.cov_type not in ("sandwich", "HC0") or fit.solution.simulation is not None:
        return
    if fit.spec.default_groups is not None:
        return
    if any(len(variable.levels) > 2 for variable in fit.spec.measurement.rated):
        return  # their many rates would make it slow
    # It would cost a likelihood much, and matters there only where a mean has no bound.
    if (views := fit.solution.likelihood) and (views.model.outcome or fit.stack.rows > _MANY_ROWS):
        return
    try:
        ratio = fit.leverage.hc3_ratio_above(_MISLEADING_RATIO)
    except FitError as undefined:
        if views is None:  # a mixture's small component may rest on one row, and do no harm
            yield f"High leverage, so some standard errors are too small. {undefined}"
        return
    if ratio is not None:
        yield (
            f"High leverage: HC3 standard errors are up to {ratio - 1:.0%} larger, and the "
            "sandwich's intervals may be too narrow. Use with_cov('HC3'), and check "
            f"{fit.most_influential} for mistakes."
        )

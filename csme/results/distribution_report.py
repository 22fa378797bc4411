"""All that the summary of a true distribution shows, and its tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from csme.estimating.sampling import Sampling
from csme.fitting.domain import Domain, Statistics
from csme.fitting.means_fit import MeansFit, has_checked_subset
from csme.fitting.uncertainty import Uncertainty
from csme.results.intervals import Reference
from csme.results.observed import observed_in
from csme.results.quantities import Limits, Quantities
from csme.results.report import design_remarks
from csme.results.summary import EscapedSummary
from csme.specification.specification import Specification
from csme.storage.record import DistributionRecord
from csme.truth import parameters as part
from csme.truth.density import components_of
from csme.truth.error_parts import FromStudy
from csme.truth.error_tails import normals_of_error
from csme.truth.statistics import OfMoments, Quantiles

_CHANCES = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_WIDTH = 78


def limits_of(statistic: str, domain: Domain) -> Limits:
    """Return the range of the "sd", of the "reliability", or else of the true values."""
    own = {"sd": (0, np.inf), "reliability": (0, 1)}
    return own.get(statistic, domain.fit.model.readings.scale.limits)


def moment(name: str, domain: Domain) -> Statistics:
    """Return the statistic that `OfMoments` has by this name. True values give a raked mean."""
    fit = domain.fit
    if name != "mean" or not has_checked_subset(fit.spec):
        return domain.estimate(OfMoments([name], domain.origin))
    raked = MeansFit(fit.spec, fit.settings, domain.inside).statistics()
    if (drawn := fit.uncertainty.resamples) is None:
        return raked
    # The two fits need not succeed in the same resamples, so these stand for the raked one's.
    scores = special.ndtri((np.arange(len(drawn.numbers)) + 0.5) / len(drawn.numbers))
    return raked._replace(resampled=raked.estimate + np.outer(scores, np.sqrt(raked.variance)))


def percent(chance: float) -> str:
    return f"{100 * chance:.6g}%"


def record_of(domain: Domain, warnings: Sequence[str]) -> DistributionRecord:
    """Return what a summary and a file hold of the distribution among all of a fit's rows."""
    fit, names = domain.fit, ["mean", "sd", "reliability"]
    stack, readings = fit.stack, fit.model.readings
    if has_checked_subset(fit.spec):  # the mean is then raked, and none of the model's
        parts = [moment("mean", domain), domain.estimate(OfMoments(names[1:], domain.origin))]
    else:
        parts = [domain.estimate(OfMoments(names, domain.origin))]
    parts.append(domain.estimate(Quantiles(_CHANCES.tolist())))
    names += map(percent, _CHANCES)
    first = observed_in(readings, stack.shares(None))[0]
    observed = np.array([first.mean, first.sd, np.nan, *first.quantiles(_CHANCES)])
    if readings.below[0].any():  # what lies below a limit is not known
        observed[:2] = np.nan
        observed[3:][observed[3:] <= readings.measured[readings.below].max()] = np.nan
    statistics = Statistics.joined(parts)
    table = {
        "estimate": statistics.estimate,
        "variance": statistics.variance,
        "one reading": observed,
    }
    labels = [
        label if block == fit.model.name else f"{block}: {label}" for block, label in stack.labels
    ]
    log_shares, means, sds = (own[:, 0] for own in components_of(fit.estimates))
    mixture = pd.DataFrame({"share": np.exp(log_shares), "mean": means, "sd": sds})
    return DistributionRecord(
        variable=readings.name,
        head=list(_head(domain)),
        statistics=pd.DataFrame(table, names),
        limits=[limits_of(name, domain) for name in names],
        resampled=statistics.resampled,
        params=pd.Series(stack.basis @ stack.estimate, labels),
        cov=stack.basis @ fit.uncertainty.cov @ stack.basis.T,
        mixture=mixture.sort_values("mean", ignore_index=True),
        spread=list(fit.model.spread),
        nobs=stack.rows,
        df_resid=Sampling.of(stack).observations - len(fit.spec.reported.names),
        notes=[
            *warnings,
            *fit.spec.dataset.remarks,
            *_remarks(domain),
            *design_remarks(fit.settings),
            *fit.uncertainty.remarks(),
        ],
    )


def _head(domain: Domain) -> Iterator[tuple[str, str]]:
    """Yield the lines of the summary's head, as (name, value)."""
    fit, scale = domain.fit, domain.truth.scale
    measurement, components = fit.spec.measurement, fit.model.components
    variable = measurement.variables[0]
    transform = "none"
    if scale.power is not None:
        transform = f"power {scale.power:.2f}" if scale.power else "log"
    yield "Variable", variable.name
    yield "Error From", measurement.origin_of(variable)
    yield "Transform", transform + " (chosen)" * (part.POWER in fit.estimates)
    yield "Shape", "1 normal" if components == 1 else f"{components} normals"
    yield from lines_on_rows(fit.spec, fit.uncertainty)
    yield "Spread Follows", ", ".join(fit.model.spread) or "nothing"


def lines_on_rows(spec: Specification, uncertainty: Uncertainty) -> Iterator[tuple[str, str]]:
    """Yield the lines of a head on the rows and on the covariance."""
    stack = spec.dataset.stack
    total = "" if stack.counts is None else f" (sum {stack.counts.sum():.10g})"
    yield "No. Observations", f"{stack.rows}{total}"
    yield "Rows Dropped", str(spec.dataset.dropped)
    yield "Covariance Type", uncertainty.description


def _remarks(domain: Domain) -> Iterator[str]:
    """Yield the summary's notes on the model."""
    fit, scale = domain.fit, domain.truth.scale
    readings, subset = fit.model.readings, fit.spec.arguments.subset
    name, taken = readings.name, readings.occasions.taken
    if has_checked_subset(fit.spec):
        yield "The mean is raked to the true values, and rests on no model of the readings."
    if scale.power is not None:
        what = "reference" if readings.has_reference else "reading"
        yield (
            f"The parameters are on the scale {str(scale).format(name)}. The true value is the "
            f"long-run mean of a row's {what}s, in their own units."
        )
    elif scale.origin:
        yield f"The parameters are those of {str(scale).format(name)}."
    if fit.model.holds_power:
        yield "The power is held at the log, since below zero the readings would have no mean."
    if part.TAILS in fit.estimates:
        log_shares, _, sds = (own[:, 0] for own in normals_of_error(fit.estimates))
        yield (
            f"The error has heavy tails: in {np.exp(log_shares[np.argmax(sds)]):.0%} of the "
            f"readings its sd is {sds.max() / sds.min():.2g} times that in the others."
        )
    if readings.is_episodic:
        yield (
            f"{readings.zero.sum() / taken.sum():.0%} of the readings are zero, and "
            f"{np.sum(readings.seen.sum(axis=0) > 1):,} rows have two that are not. The model "
            "takes every row to have some, however seldom. The lowest "
            f"{fit.stack.mean(1.0 * (readings.seen.sum(axis=0) == 0)):.0%} of the distribution, as "
            "many as had none, rest on that."
        )
    if readings.limits is not None:
        yield (
            f"{readings.below.sum() / taken.sum():.0%} of the readings are at or below their "
            "limit. Any percentile there rests on the model's shape, and so in part do the mean "
            "and the sd."
        )
    if isinstance(fit.model.given, FromStudy):
        yield (
            "A reading is taken to depend on the truth here as it does in validation_data, and on "
            "no term that is lacking or constant there."
        )
    variable = fit.spec.measurement.variables[0]
    if not variable.is_replicated and variable.by is None:
        yield from variable.remarks(subset is not None and not subset.all())


def overview(record: DistributionRecord, reference: Reference) -> Quantities:
    """Return the mean, sd, reliability and percentiles that a record holds."""
    table = record.statistics
    statistics = Statistics(table.estimate.to_numpy(), table.variance.to_numpy(), record.resampled)
    return Quantities(
        f"The true {record.variable}", table.index, statistics, record.limits, reference
    )


def summary_of(
    record: DistributionRecord, reference: Reference, alpha: float, title: str
) -> EscapedSummary:
    """Return the summary: its head, the true distribution, the parameters, and any mixture."""
    tables = [head_table(record.head, title)]
    true = overview(record, reference).summary_frame(alpha)
    true.columns = pd.Index(["true", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])
    tables.append(number_table(true.join(record.statistics["one reading"])))
    parameters = pd.DataFrame({"coef": record.params, "std err": np.sqrt(abs(np.diag(record.cov)))})
    is_mixture = parameters.index.str.contains(f"{part.SHAPE}: |{part.TAILS}: ")
    tables.append(number_table(parameters[~is_mixture]))
    notes = list(record.notes)
    if len(record.mixture) > 1:
        tables.append(number_table(record.mixture.rename(lambda k: f"normal {k + 1}")))
        notes.append("The normals are in units of the truth's sd, about its mean given the terms.")
    return EscapedSummary(tables, notes)


def head_table(head: Sequence[tuple[str, str]], title: str) -> SimpleTable:
    """Return the lines of a summary's head in two columns."""
    half = len(head) // 2
    lines = zip(head[:half], head[half:], strict=True)
    rows = [[f"{a}:", b, f"  {c}:", d] for (a, b), (c, d) in lines]
    style = {"colwidths": [12, 26, 20, 17], "data_aligns": "lrlr", "data_fmts": ["%s"]}
    return SimpleTable(rows, title=title, txt_fmt=fmt_2cols | style)


def number_table(frame: pd.DataFrame) -> SimpleTable:
    """Return a frame as a table of the summary's width, with gaps as blanks."""

    def shown(value: float) -> str:
        if np.isnan(value):
            return ""
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"

    rows = [[shown(value) for value in row] for row in frame.to_numpy()]
    widths = [_WIDTH - 12 * frame.shape[1], *[11] * frame.shape[1]]
    return SimpleTable(
        rows, list(frame), list(frame.index), txt_fmt=fmt_params | {"colwidths": widths}
    )

"""All that the summary of a category's distribution shows, and its tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.checks.category_warnings import contradicted
from csme.estimating.sampling import Sampling
from csme.exceptions import show
from csme.fitting.domain import Statistics
from csme.fitting.means_fit import MeansFit, in_range
from csme.fitting.share_intervals import with_distribution
from csme.results.distribution_report import head_table, lines_on_rows, number_table
from csme.results.intervals import Reference
from csme.results.quantities import Quantities
from csme.results.rate_report import rate_rows, remarks_on_edges
from csme.results.report import design_remarks
from csme.results.summary import EscapedSummary, rate_table
from csme.storage.record import CategoryRecord


def category_record(fit: MeansFit, warnings: Sequence[str]) -> CategoryRecord:
    """Return what a summary and a file hold of the shares among all of a fit's rows."""
    stack, found = fit.corrected.stack, with_distribution(fit)
    assert found.resampled is not None
    shares = {"estimate": in_range(found.estimate), "variance": found.variance}
    labels = [f"{block}: {label}" for block, label in stack.labels]
    rates = {fit.name: mean_rates(fit)} if fit.labels else {}
    return CategoryRecord(
        variable=fit.name,
        head=[*_head(fit), *lines_on_rows(fit.spec, fit.uncertainty)],
        shares=pd.DataFrame(shares | {"labelled": _labelled(fit)}, fit.levels),
        quantiles=found.resampled,
        rates=list(rate_rows(fit.spec.measurement.misclassified, stack, rates)),
        params=pd.Series(stack.basis @ stack.estimate, labels),
        cov=stack.basis @ fit.uncertainty.cov @ stack.basis.T,
        nobs=stack.rows,
        df_resid=Sampling.of(stack).observations - 1,
        notes=[
            *warnings,
            *remarks_on_range(fit.levels, found.estimate),
            *fit.spec.dataset.remarks,
            *_remarks(fit),
            *design_remarks(fit.settings),
        ],
    )


def mean_rates(fit: MeansFit) -> Array:
    """Return the chance of each label at each true level, on average over the rows."""
    stack, values, rates = fit.corrected
    assert fit.labels is not None
    if rates is not None:
        return stack.mean(rates(stack.at()))
    table = weigh(values(stack.at()), stack.mass) @ fit.labels.indicators.T
    return np.asarray(table / table.sum(axis=1, keepdims=True))


def _labelled(fit: MeansFit) -> Array:
    """Return the shares of the labels. Those of a score are its mean, if it is a probability."""
    stack = fit.corrected.stack
    if fit.labels is not None:
        return stack.mean(fit.labels.indicators)
    score = fit.spec.measurement.variables[0].values
    mean = stack.mean(score) if score.min() >= 0 and score.max() <= 1 else np.nan
    return np.array([1 - mean, mean])


def _head(fit: MeansFit) -> Iterator[tuple[str, str]]:
    """Yield the lines of the head on the variable and its correction."""
    labels, variables = fit.labels, fit.spec.measurement.variables
    yield "Variable", fit.name
    yield "Error From", labels.origin(fit.corrected.stack.counts) if labels else variables[0].origin
    method = "latent classes" if fit.spec.measurement.rated else "by the rates"
    yield "Correction", method if fit.checked is None else "raking"


def remarks_on_range(labels: Sequence[object], estimates: Array) -> Iterator[str]:
    """Yield a note of the shares that came out negative, and so are shown as zero."""
    if (is_negative := estimates < -1e-12).any():
        which = [label for label, own in zip(labels, is_negative, strict=True) if own]
        yield (
            f"The corrected share of {show(which)} is {show(estimates[is_negative].round(4))}, "
            "and is shown at the edge."
        )


def _remarks(fit: MeansFit) -> Iterator[str]:
    """Yield the summary's notes on the method."""
    rated = fit.spec.measurement.rated
    if fit.checked is not None:
        yield "Raking assumes nothing about the errors, if the checked rows stand for the others."
    elif fit.labels is not None:
        yield from fit.labels.remarks()
        yield from remarks_on_edges(rated, fit.corrected.stack)
        if len(fit.spec.covariates.names) > 1 and not rated:
            yield "Only predict() uses the terms. For shares in groups, give shares() a by=."


def shares_of(record: CategoryRecord, reference: Reference) -> Quantities:
    """Return the shares that a record holds."""
    table = record.shares
    found = Statistics(table.estimate.to_numpy(), table.variance.to_numpy(), record.quantiles)
    return as_shares(f"Shares of the true {record.variable}", table.index, found, reference)


def as_shares(title: str, index: pd.Index, found: Statistics, reference: Reference) -> Quantities:
    """Return shares whose resamples are the quantiles of their confidence distributions."""
    return Quantities(title, index, found, [(0, 1)] * len(index), reference, is_resampled=False)


def category_summary(
    record: CategoryRecord, reference: Reference, alpha: float, title: str
) -> EscapedSummary:
    """Return the summary: its head, the true shares beside the labels', and the rates."""
    true = shares_of(record, reference).summary_frame(alpha)
    true.columns = pd.Index(["true", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])
    shares = true.assign(labelled=record.shares.labelled).rename(lambda level: f"share of {level}")
    tables = [head_table(record.head, title), number_table(shares)]
    tables += [rate_table(record.rates)] if record.rates else []
    refuted = contradicted(record.variable, list(record.shares.index), record.quantiles)
    return EscapedSummary(tables, [*refuted, *record.notes])

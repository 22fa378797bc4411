"""Whether one error variance serves all rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import RAKING, log_outside, on_log_scale, with_transform
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.estimating.score_tests import (
    Test,
    score_test,
    strongest,
)
from csme.measurement.variables import Variable

# More causes than this would each cost a refit, and add nothing to the warning.
_MOST_CAUSES = 3
_SUSPECT = 0.02
_FEW_LEVELS = 10


_LEVEL, _OUTCOME = "its level", "the outcome"


class _Cause(NamedTuple):
    """The (columns, rows) that the variance may depend on: where errors show, and everywhere."""

    name: str
    in_subset: Array
    everywhere: Array


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the significant causes of an uneven variance, or else the strongest test."""
    for errors in evidence.exposure_errors:
        name, sampling = errors.variable.name, errors.sampling.weighted(errors.freedom)
        causes, tested = list(_causes(evidence, errors)), []
        for cause in causes:
            if (test := score_test(errors.ratios, cause.in_subset, sampling)) is None:
                continue
            test = test.among(len(causes))
            # Carrying a size to other levels is an extrapolation, so less evidence is asked for.
            if errors.external and cause.name == _LEVEL and not _is_alike(evidence, errors, cause):
                test = test._replace(past_limit=test.pvalue < _SUSPECT)
            tested.append((test, cause))
        tested.sort(key=lambda pair: -abs(pair[0].statistic))
        if not (significant := [pair for pair in tested if pair[0].is_significant]):
            yield Finding(name, tested[0][0] if tested else None)
        for test, cause in significant[:_MOST_CAUSES]:
            direction = "rises" if test.statistic > 0 else "falls"
            direction = "differs" if len(cause.in_subset) > 1 else direction
            yield Finding(
                name,
                test,
                f"The error variance of {name} {direction} with {cause.name}, but one size is used "
                "for all rows.",
                _remedy(evidence, errors, cause.name),
                partial(_bias, evidence, errors, cause),
                "Rows with the larger error are corrected too little, and the others too much.",
                size_is_known=not evidence.assumes.model_of_truth,
                changes=[*_by_its_cause(evidence, errors.variable, cause.name), RAKING],
            )


def _causes(evidence: Evidence, errors: Errors) -> Iterator[_Cause]:
    """Yield the exposure's level, each exact term, and an outcome that is binary or has levels."""
    yield _Cause(_LEVEL, errors.level[None], errors.variable.values[None])
    covariates, model = evidence.covariates, evidence.spec.outcome
    there = covariates.outside if errors.external else covariates.values
    if there is not None and not (errors.external and errors.truth is None):
        for term in dict.fromkeys(covariates.terms[1:]):
            own = np.flatnonzero(np.array(covariates.terms) == term)
            yield _Cause(term, there[np.ix_(own, errors.rows)], covariates.values[own])
    if isinstance(model.family, families.Binomial) and model.trials is None and not errors.external:
        columns = evidence.outcome_columns if model.has_levels else model.y[None]
        yield _Cause(_OUTCOME, columns[:, errors.rows], columns)


def _by_its_cause(evidence: Evidence, variable: Variable, cause: str) -> Iterator[Change]:
    """Yield the changes that let the size follow its cause: by a transform, or by its levels."""
    if cause == _LEVEL:
        yield from with_transform(evidence, variable)
    dataset, flag = evidence.spec.dataset, evidence.flag_of(variable)
    label = dataset.formulas[0].left[0].label if cause == _OUTCOME else cause
    for by, factor in dataset.factors.items() if flag.syntax.takes_by and not flag.by else ():
        if by.label == label and (factor.levels or len(np.unique(factor.values[0])) <= _FEW_LEVELS):
            yield Change(None, [replace(flag, by=by)], f"Add by={label} to mis({flag.name}, ...)")


def _remedy(evidence: Evidence, errors: Errors, cause: str) -> str:
    """Return the advice for an uneven variance, with the log scale only if it is even there."""
    name, flag = errors.variable.name, evidence.flag_of(errors.variable)
    if cause == _LEVEL and (logs := on_log_scale(errors)):
        test = score_test(logs.squares / logs.freedom, logs.level, logs.sampling)
        if test and not test.is_significant:
            return f"On the log scale it is even, so fit mis(np.log({name}), ...)."
    if cause == _LEVEL:
        return log_outside(evidence, errors.variable)
    if cause == _OUTCOME or not flag.syntax.takes_by:
        return ""
    return f"Group {cause} into a few levels, and give those as by= in mis({name}, ...)."


def _bias(evidence: Evidence, errors: Errors, cause: _Cause) -> Array:
    """Return the gap to the fit in which the error variance is a line in its cause."""
    variable, sampling = errors.variable, errors.sampling.weighted(errors.freedom)
    if evidence.assumes.model_of_truth and cause.name == _LEVEL:
        for change in with_transform(evidence, variable)[::-1]:
            return harm.on_the_curve(evidence, harm.gap_after(evidence, change))
    if (
        evidence.is_least_squares
        and evidence.spec.is_additive
        and _is_alike(evidence, errors, cause)
    ):
        return np.zeros(len(evidence.fit.params))  # only the mean variance counts
    slopes = sampling.slopes(errors.ratios, cause.in_subset)
    centre = sampling.mean(cause.in_subset)[:, None]
    in_subset, everywhere = (np.maximum(1 + slopes @ (c - centre), 0) for c in cause[1:])
    variances = evidence.row_variances(variable) * everywhere / sampling.mean(in_subset)
    spec = harm.with_variances(evidence, {variable.name: variances})
    if cause.name == _OUTCOME and evidence.assumes.size_is_covariate:
        return harm.gap_to_corrected_score(evidence, spec)
    gap = harm.gap(evidence, spec)
    return harm.on_the_curve(evidence, gap) if evidence.assumes.model_of_truth else gap


def _is_alike(evidence: Evidence, errors: Errors, cause: _Cause) -> bool:
    """Whether the rows that set the variance are like the rest in the cause's columns."""
    _, in_subset, everywhere = cause
    if errors.external:
        samples = (errors.sampling, in_subset), (evidence.sampling, everywhere)
        variances = sum(np.diag(s.cov_of_mean(s.centred(values))) for s, values in samples)
        gaps = errors.sampling.mean(in_subset) - evidence.sampling.mean(everywhere)
        test = strongest([Test.normal(z) for z in gaps / np.sqrt(variances)])[1]
    else:
        weights = evidence.membership(errors)
        weights[errors.rows] *= errors.freedom
        test = score_test(weights, everywhere, evidence.sampling)
    return test is None or test.pvalue > 0.01


CHECK = Check(
    "one error variance serves all rows",
    lambda evidence: any(evidence.is_classical(errors.variable) for errors in evidence.errors),
    _examine,
    "replicates, true values or a pilot study of an exposure",
)

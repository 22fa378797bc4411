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
from csme.checks.changes import RAKING, on_log_scale
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.estimating.score_tests import (
    Test,
    marginal_statistics,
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
    """What the variance depends on: (columns, rows) where errors are `seen`, and in `all` rows."""

    name: str
    seen: Array
    all: Array


def _examine(evidence: Evidence) -> Iterator[Finding]:
    for errors in evidence.errors:
        if errors.variable is evidence.spec.measurement.outcome:
            continue
        name, ratios = errors.variable.name, errors.squares / (errors.freedom * errors.variance)
        names, seen, everywhere = _candidates(evidence, errors)
        sampling = errors.sampling.weighted(errors.freedom)
        centred = sampling.centred(seen)
        statistics, tests = marginal_statistics(ratios, centred, sampling), {}
        causes = {cause: [k for k, n in enumerate(names) if n == cause] for cause in names}
        for cause, columns in causes.items():
            if len(columns) > 1:
                test = score_test(ratios, centred[columns], sampling)
            else:
                test = Test.normal(statistics[columns[0]])
            if test is not None and not np.isnan(test.statistic):
                tests[cause] = test.among(len(causes))
        if (
            errors.external
            and _LEVEL in tests
            and not _represent_all(evidence, errors, seen[:1], everywhere[0][None])
        ):
            # Carrying a size to other levels is an extrapolation, so less evidence is asked for.
            tests[_LEVEL] = tests[_LEVEL]._replace(past_limit=tests[_LEVEL].pvalue < _SUSPECT)
        ranked = sorted(tests, key=lambda cause: -abs(tests[cause].statistic))
        if not (plain := [cause for cause in ranked if tests[cause].is_significant]):
            yield Finding(name, tests[ranked[0]] if ranked else None)
        for cause in plain[:_MOST_CAUSES]:
            columns, direction = causes[cause], "differs"
            if len(columns) == 1:
                direction = "rises" if tests[cause].statistic > 0 else "falls"
            all_rows = np.array([everywhere[k] for k in columns])
            yield Finding(
                name,
                tests[cause],
                f"The error variance of {name} {direction} with {cause}, but one size is used for "
                "all rows.",
                _remedy(evidence, errors, cause),
                partial(_bias, evidence, errors, _Cause(cause, seen[columns], all_rows)),
                "Rows with the larger error are corrected too little, and the others too much.",
                changes=[*_by_its_cause(evidence, errors.variable, cause), RAKING],
            )


def _candidates(evidence: Evidence, errors: Errors) -> tuple[list[str], Array, list[Array]]:
    """By column: its cause, and its values where the errors are seen and in all rows."""
    names, seen, everywhere = [_LEVEL], [errors.level], [errors.variable.values]
    covariates, model = evidence.covariates, evidence.spec.outcome
    there = covariates.outside if errors.external else covariates.values
    if there is not None and not (errors.external and errors.truth is None):
        names += covariates.terms[1:]
        seen.append(there[1:].take(errors.rows, axis=1))
        everywhere += list(covariates.values[1:])
    binomial = isinstance(model.family, families.Binomial) and model.trials is None
    if binomial and not errors.external:
        names.append(_OUTCOME)
        seen.append(model.y[errors.rows])
        everywhere.append(model.y)
    return names, np.vstack(seen), everywhere


def _by_its_cause(evidence: Evidence, variable: Variable, cause: str) -> Iterator[Change]:
    """Yield the change that gives each level of the cause its own size, if it has levels."""
    dataset, flag = evidence.spec.dataset, evidence.flag_of(variable)
    label = dataset.formulas[0].left[0].label if cause == _OUTCOME else cause
    for by, factor in dataset.factors.items() if flag.syntax.takes_by and not flag.by else ():
        if by.label == label and (factor.levels or len(np.unique(factor.values[0])) <= _FEW_LEVELS):
            yield Change(None, [replace(flag, by=by)], f"Add by={label} to mis({flag.name}, ...)")


def _remedy(evidence: Evidence, errors: Errors, cause: str) -> str:
    """Propose the log scale only if the variance is even there."""
    name, flag = errors.variable.name, evidence.flag_of(errors.variable)
    if cause == _LEVEL and (logs := on_log_scale(errors)):
        test = score_test(logs.squares / logs.freedom, logs.level, logs.sampling)
        if test and not test.is_significant:
            return f"On the log scale it is even, so fit mis(np.log({name}), ...)."
    if cause in (_LEVEL, _OUTCOME) or not flag.syntax.takes_by:
        return ""
    return f"Group {cause} into a few levels, and give those as by= in mis({name}, ...)."


def _bias(evidence: Evidence, errors: Errors, cause: _Cause) -> Array:
    """The gap to the fit in which the variance follows its cause."""
    variable, sampling = errors.variable, errors.sampling.weighted(errors.freedom)
    if (
        evidence.is_least_squares
        and evidence.spec.is_additive
        and _represent_all(evidence, errors, cause.seen, cause.all)
    ):
        return np.zeros(len(evidence.fit.params))  # only the mean variance counts
    ratios = errors.squares / (errors.freedom * errors.variance)
    slopes, centre = sampling.slopes(ratios, cause.seen), sampling.mean(cause.seen)[:, None]
    seen, everywhere = (np.maximum(1 + slopes @ (c - centre), 0) for c in (cause.seen, cause.all))
    variances = evidence.row_variances(variable) * everywhere / sampling.mean(seen)
    spec = harm.with_variances(evidence, {variable.name: variances})
    if cause.name == _OUTCOME and evidence.assumes.size_is_covariate:
        return harm.gap_to_corrected_score(evidence, spec)
    return harm.gap(evidence, spec)


def _represent_all(evidence: Evidence, errors: Errors, seen: Array, everywhere: Array) -> bool:
    """Whether the rows that set the variance are like the rest in these columns."""
    if errors.external:
        samples = (errors.sampling, seen), (evidence.sampling, everywhere)
        variances = sum(np.diag(s.cov_of_mean(s.centred(values))) for s, values in samples)
        gaps = errors.sampling.mean(seen) - evidence.sampling.mean(everywhere)
        test = strongest([Test.normal(z) for z in gaps / np.sqrt(variances)])[1]
    else:
        say = np.zeros(evidence.sampling.rows)
        say[errors.rows] = (
            errors.freedom * errors.sampling.shares / evidence.sampling.shares[errors.rows]
        )
        test = score_test(say, everywhere, evidence.sampling)
    return test is None or test.pvalue > 0.01


CHECK = Check(
    "one error variance serves all rows",
    lambda evidence: any(evidence.is_classical(errors.variable) for errors in evidence.errors),
    _examine,
    "replicates, true values or a pilot study of an exposure",
)

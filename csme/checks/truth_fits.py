"""Whether a likelihood's model of the truth holds: by the readings, the design, and a score."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array, row_chunks
from csme.checks import harm, misfits
from csme.checks.changes import NOTHING, RAKING, log_outside, with_transform
from csme.checks.distribution_warnings import freedom_of_error
from csme.checks.evidence import Evidence
from csme.checks.examined import MATERIAL, NO_REMEDY, Examined, Misfit
from csme.checks.finding import Change, Check, Finding
from csme.corrections.automatic import usual_choice
from csme.corrections.correction import Correction
from csme.corrections.likelihood import Likelihood
from csme.corrections.likelihood_solver import gives_whole_distribution
from csme.estimating.score_tests import Test, efficient_tests, score_test, strongest
from csme.fitting.settings import Settings
from csme.measurement.variables import Variable, known_first

_FEWEST_REPEATS = 30
_WORTH_CONFIRMING = 0.05
_OF_ANY_READINGS = [
    misfits.items_follow_the_level,
    misfits.error_is_not_normal,
    misfits.readings_are_not_as_predicted,
]
# For additive readings, the regression's own checks look for these already.
_BEYOND_ADDITIVE = [
    misfits.unseen_non_detects,
    misfits.lump_below_the_limit,
    misfits.heaps_at_the_ends,
    misfits.outlying_row,
    misfits.drift,
]


def has_likelihood(evidence: Evidence) -> bool:
    """Whether the fit sums over a model of the true values."""
    if not evidence.assumes.model_of_truth:
        return False
    return not evidence.has_fit or evidence.fit.solution.likelihood is not None


def _has_only_a_mean(evidence: Evidence) -> bool:
    """Whether it does so without the outcome, of which its model gives only the mean."""
    return has_likelihood(evidence) and not gives_whole_distribution(evidence.spec.outcome)


def confirmed(evidence: Evidence, test: Test | None, measured: Array) -> Test | None:
    """Return a subset's test of differential error, or the likelihood's own if that is weaker.

    A subset that was chosen by the outcome and the measurement together shows a false dependence.
    The score test of the `measured` columns in the outcome's model holds under any such design.
    """
    views = evidence.fit.solution.likelihood if evidence.has_fit else None
    if test is None or test.pvalue > _WORTH_CONFIRMING or not (views and views.model.outcome):
        return test
    model, stack, scores, residuals = views.model, evidence.fit.stack, [], []
    for rows in row_chunks(stack.rows, model.width):
        slopes = model.terms(model.take(rows), views.values(stack.at(rows))).slopes
        scores.append(model.parameters.scores(slopes, rows))
        residuals.append([slopes[name][0] for name in model.predictors])
    measured = evidence.sampling.centred(np.atleast_2d(measured))
    moments = np.vstack([own * measured for own in np.hstack(residuals)])
    _, own = strongest(efficient_tests(moments, np.hstack(scores), evidence.sampling))
    return own if own is not None and own.pvalue > _WORTH_CONFIRMING else test


def _examine_readings(evidence: Evidence) -> Iterator[Finding]:
    """Yield the ways in which each true exposure's own model misses its readings."""
    correction, spec = evidence.correction, evidence.spec
    if not (has_likelihood(evidence) and isinstance(correction, Likelihood)):
        return
    settings = evidence.settings if evidence.settings.cov_type == "cluster" else Settings()
    for variable in spec.measurement.exposures:
        examined = Examined.in_regression(spec, correction.truth_of(spec, variable), settings)
        checks = _OF_ANY_READINGS if variable.is_additive else _BEYOND_ADDITIVE + _OF_ANY_READINGS
        for check in checks:
            for misfit in check(examined):
                yield _as_finding(evidence, correction, examined, misfit)
        if not variable.is_additive:
            yield from _of_pairs(evidence, examined)


def _as_finding(
    evidence: Evidence, correction: Likelihood, examined: Examined, misfit: Misfit
) -> Finding:
    """Return a misfit of the truth's distribution as a finding on the coefficients."""
    variable, flag = examined.fit.problem.variable, examined.fit.problem.flag
    changes: list[Change] = []
    for remedy in misfit.remedies:
        if remedy.options is not None and remedy.options.power != flag.options.power:
            changes += with_transform(evidence, variable)[::-1] or [
                Change(None, [replace(flag, options=remedy.options)], remedy.words.rstrip("."))
            ]
        elif remedy.options is not None:
            words = remedy.words.rstrip(".")
            changes.append(Change(None, [replace(flag, options=remedy.options)], words))
        elif remedy.form is not None and remedy.form.components != 1:
            changes.append(Change(replace(correction, components=remedy.form.components)))
    score = _exact_score(evidence)
    if score is not None and evidence.is_least_squares:
        changes.append(Change(score, why=", which needs no model of the true values"))

    def bias() -> Array:
        """Return the gap to a better fit, or to one normal, which shows how much shape counts."""
        if misfit.harm is not None and misfit.harm() < MATERIAL:
            return np.zeros(len(evidence.se))
        others = changes[:1]
        if misfit.harm is not None and examined.fit.model.components > 1:
            others.append(Change(replace(correction, components=1)))
        gaps = [harm.on_the_curve(evidence, harm.gap_after(evidence, own)) for own in others]
        return np.max(np.abs(gaps), axis=0) if gaps else np.array(np.nan)

    is_about_shape = "percentiles" in misfit.otherwise or misfit.otherwise == NO_REMEDY
    remedy_text = misfit.otherwise
    if is_about_shape:
        remedy_text = log_outside(evidence, variable) or NOTHING
    if variable.has_reference and misfit.harm is not None:
        remedy_text = "If the error's size differs between groups, give those as by= in mis()."
    if variable.has_reference:
        changes.append(RAKING)
    return Finding(
        variable.name,
        misfit.test,
        misfit.sign,
        remedy_text,
        bias,
        size_is_known=False,
        changes=changes,
    )


def _of_pairs(evidence: Evidence, examined: Examined) -> Iterator[Finding]:
    """Yield what the differences of readings that are not additive show of their error."""
    variable, name = examined.fit.problem.variable, examined.name
    freedom = freedom_of_error(examined)
    yield Finding(
        name,
        Test.of_fact(freedom, freedom < _FEWEST_REPEATS and variable.assumed is None),
        f"The error of {name} is poorly known, on about {freedom:.0f} degrees of freedom.",
        "Measure more rows again.",
        effect="The intervals are too short on the side away from zero.",
    )
    if (pairs := examined.pairs) is None:
        return
    columns = np.vstack([*evidence.contrasts.values(), evidence.covariates.values[1:]])
    columns = columns[:, pairs.rows]
    names = [*evidence.contrasts, *evidence.covariates.names[1:]]
    which, test = strongest(
        [score_test(pairs.errors, own[None], pairs.sampling) for own in columns]
    )
    sign = (
        f"The difference between the replicates of {name} is related to {names[which]}, so the "
        "error is not classical."
    )
    if which < len(evidence.contrasts):
        yield Finding(name, test, sign, "Leave out the readings that the outcome may have changed.")
        return
    # As for additive readings, the bias is about that of the slope times this share.
    other, later = pairs.sampling.centred(columns[which]), ["v"] * (len(variable.readings) - 1)
    scale = np.sqrt(pairs.sampling.mean(other**2) * pairs.sampling.mean(pairs.truth_sd**2))
    share = float(pairs.sampling.mean((pairs.second - pairs.first) * other) / (2 * scale))
    yield Finding(
        name,
        test,
        sign,
        "If the first reading is free of that, put it into a column v, and add "
        f"adjust=[[0 * v, {', '.join(later)}]] to this mis().",
        partial(harm.of_slopes, evidence, variable, share),
        size_is_known=False,
    )


def _examine_design(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test that how well a row was measured is unrelated to its outcome."""
    spec = evidence.spec
    if not _has_only_a_mean(evidence):
        return
    measurement = spec.measurement
    designs = {own.name: _design_of(own) for own in measurement.exposures}
    designs |= {own.name: 1.0 * (own.truth >= 0)[None] for own in measurement.labels_with_subset}
    readings = [known_first(own.readings)[0] for own in measurement.exposures]
    readings += [own.values for own in measurement.exposures]
    given = evidence.given_covariates.beside(
        np.empty((0, evidence.sampling.rows)),
        *readings,
        *(own.indicators[1:] for own in measurement.misclassified),
    )
    for name, columns in designs.items():
        if len(columns):
            other = usual_choice(spec).correction
            yield Finding(
                name,
                score_test(evidence.outcome, columns, evidence.sampling, given),
                f"How often or how well {name} was measured depends on {spec.outcome_name}, of "
                "which this likelihood assumes only the mean.",
                "Use the first reading alone, with the error's size as var=.",
                partial(harm.gap, evidence, correction=other),
                size_is_known=False,
                changes=[Change(other)],
            )


def _design_of(variable: Variable) -> Array:
    """Return the (columns, rows) that say how a row was measured; none if all were alike."""
    columns, has_reference = variable.size_columns, 1.0 * ~np.isnan(variable.reference)
    return np.vstack([columns, has_reference]) if np.ptp(has_reference) else columns


def _exact_score(evidence: Evidence) -> Correction | None:
    """Return the score that this model has beside the likelihood, if it has one."""
    spec = evidence.spec
    if spec.beyond_additive or spec.measurement.referenced or not spec.outcome.expansion.entire:
        return None
    score = usual_choice(spec).correction
    return score if score.assumes.classical_error and score.obstacle(spec) is None else None


def _examine_score(evidence: Evidence) -> Iterator[Finding]:
    """Yield Hausman's test of the gap to an exact score, which has no model of the truth."""
    if not (has_likelihood(evidence) and evidence.spec.exposures):
        return
    if (score := _exact_score(evidence)) is not None:
        test, gap = harm.hausman(evidence, correction=score)
        yield Finding(
            evidence.spec.measurement.exposures[0].name,
            test,
            f"The likelihood differs from the {score.label}, which has no model of the true "
            "values. Either that model or the outcome's does not hold.",
            bias=partial(np.asarray, gap),
            direction_is_known=False,
            changes=[Change(score)],
        )


READINGS = Check(
    "the truth's model fits the readings",
    has_likelihood,
    _examine_readings,
    "the likelihood, with a continuous exposure",
)
DESIGN = Check(
    "the outcome did not decide how a row was measured",
    _has_only_a_mean,
    _examine_design,
    "the likelihood of a mean, with rows that were measured differently",
)
SCORE = Check(
    "the likelihood agrees with an exact score",
    has_likelihood,
    _examine_score,
    "the likelihood, in a model that has an exact score",
)

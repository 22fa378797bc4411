"""What went wrong on the way to a solution and its covariance. None of it needs a test."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special
from statsmodels.genmod import families

from csme.algebra.optional import weigh
from csme.causal.balance import WeightSpread
from csme.checks.predictive_values import shares_differ
from csme.checks.second_measurements import two_values
from csme.corrections.advice import instead, with_caveat
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction
from csme.corrections.subsets import EVENTS_PER_COEFFICIENT, events_among
from csme.estimating.sampling import Sampling
from csme.exceptions import FitError
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.formula.levels import indicators_of
from csme.measurement.given_sizes import WithReliability
from csme.outcomes.multinomial import Multinomial
from csme.specification.specification import Specification

_FEW_CLUSTERS, _FEW_MISTAKES, _FEW_OF_A_LEVEL, _FEW_OF_AN_OUTCOME = 10, 10, 20, 10


def fell_back(fit: Fit) -> Iterator[str]:
    """Yield a warning if other equations were solved than those that were asked for."""
    if fit.fallback is not None:
        yield fit.fallback.why_it_fell_back


def too_few_clusters(fit: Fit) -> Iterator[str]:
    """Yield a warning if the clusters are too few for the covariance or for normal intervals."""
    clusters, strata = fit.settings.clusters, fit.settings.strata
    if clusters is None:
        return
    coefficients = _coefficients_that_are_read(fit)
    freedom, where = clusters - (strata or 1), f" in {strata} strata" if strata else ""
    if (
        fit.spec.outcome.absorbs_effects
        and fit.spec.dataset.units is None
        and freedom < _FEW_CLUSTERS
    ):
        yield (
            f"{clusters} clusters are too few for standard errors. absorb= clusters on its first "
            "column, so put the one with most levels first; or, if the rows are independent and "
            "each level has many, use cov_type='HC1'."
        )
    elif freedom < coefficients:
        advice = (
            "Use fewer terms, or more of the survey."
            if strata
            else "If the labels repeat across strata, give those too."
        )
        yield (
            f"{clusters} clusters{where} are too few for the covariance of {coefficients} "
            f"coefficients. {advice}"
        )
    else:
        yield from too_few_for_normal_intervals(fit.settings)


def too_few_for_normal_intervals(settings: Settings) -> Iterator[str]:
    """Yield a warning if the clusters are so few that intervals need Student's t."""
    clusters, strata = settings.clusters, settings.strata
    if clusters and (freedom := clusters - (strata or 1)) < _FEW_CLUSTERS and not settings.use_t:
        yield (
            f"With {clusters} clusters{f' in {strata} strata' if strata else ''}, 95% intervals "
            f"cover at best about {2 * special.stdtr(freedom, 1.96) - 1:.0%}. Use fit(use_t=True)."
        )


def _coefficients_that_are_read(fit: Fit) -> int:
    """Return the number of coefficients, with the dummies of an exact category as one.

    Such dummies, as for the year, only adjust.
    """
    spec, matrix = fit.spec, fit.spec.reported.expansion.matrix
    of_interest = {flag.column for flag in spec.dataset.flags}
    if spec.arguments.is_causal:
        of_interest |= spec.treatments.columns
    dummies = [
        column.term
        for column, is_read in zip(matrix.columns, matrix.involving(of_interest), strict=True)
        if not is_read and any(factor.levels is not None for factor, _ in column.parts)
    ]
    return len(fit.params) - spec.reported.predictors * (len(dummies) - len(set(dummies)))


def small_subset(fit: Fit) -> Iterator[str]:
    """Yield a warning if the model is fitted on a subset that is too small for it."""
    if (weights := fit.solution.subset_weights) is None:
        return
    coefficients, events = len(fit.params), events_among(fit.spec, weights > 0)
    if events < EVENTS_PER_COEFFICIENT * coefficients:
        others = instead(fit.spec, fit.correction, partial(_fits_all_rows_exactly, fit.spec))
        if len(fit.spec.outcomes) > 1:  # a misclassified outcome's rates rest on the same rows
            others = "Or validate more rows."
        yield (
            f"The subset with references has {events:.0f} events for {coefficients} coefficients, "
            f"too few for the intervals of this method, which are then too short. Use fewer "
            f"terms. {others}".strip()
        )
    elif np.count_nonzero(weights) < 50 * coefficients and fit.settings.cov_type == "sandwich":
        with contextlib.suppress(FitError):
            if (ratio := fit.leverage.hc3_ratio_above(1.25)) is not None:
                yield (
                    "A few rows of the subset with references carry this fit, above all "
                    f"{fit.most_influential}. So its standard errors are too small: HC3's are up "
                    f"to {ratio - 1:.0%} larger. Use fit(cov_type='HC3')."
                )


def _fits_all_rows_exactly(spec: Specification, correction: Correction) -> bool:
    """Whether the correction is consistent, and fits all rows and not just a subset."""
    return correction.is_exact(spec) and not correction.assumes.score_on_subset


def few_mistakes(fit: Fit) -> Iterator[str]:
    """Yield a warning if the subset has too few wrong labels to show raking's uncertainty."""
    if (weights := fit.solution.subset_weights) is None:
        return
    validated = weigh(1.0 * (weights > 0), fit.stack.counts)
    if 2 * validated.sum() > Sampling.of(fit.stack).observations:
        return
    allows_for_few = fit.settings.cov_type in ("HC3", "fieller")
    has_hc3 = fit.spec.default_groups is None
    for variable in fit.spec.measurement.labels_with_subset:
        if variable.portion is not None:
            validated = 1.0 * (weights * variable.portion > 0)
        mistakes = validated @ (variable.codes != variable.truth)
        rarest = validated @ indicators_of(variable.truth, len(variable.levels)).T
        if rarest.min() < _FEW_OF_A_LEVEL / (2 if allows_for_few else 1):
            yield (
                f"Only {rarest.min():.0f} validated rows have the true level "
                f"{variable.level_names[np.argmin(rarest)]!r} of {variable.name}, so the "
                "intervals are too short. "
                + ("Use fit(cov_type='HC3'), and validate" if has_hc3 else "Validate")
                + " more rows of that level."
            )
        elif mistakes < (_FEW_MISTAKES / 2 if allows_for_few else _FEW_MISTAKES):
            remedy = "Use fit(cov_type='HC3')."
            if mistakes < _FEW_MISTAKES / 2 or not has_hc3:
                remedy = "Validate more rows."
                if CorrectedScore().obstacle(fit.spec) is None:
                    remedy = f"Use {with_caveat(fit.spec, CorrectedScore())} and fit('fieller')."
            yield (
                f"The {validated.sum():.0f} validated rows have {mistakes:.0f} wrong labels of "
                f"{variable.name}, too few to show how much such mistakes vary, so the intervals "
                f"are too short. {remedy}"
            )


def rare_outcome(fit: Fit) -> Iterator[str]:
    """Yield a warning if a level of the outcome has coefficients of its own, and very few rows.

    The sandwich takes their variance from those rows, and with one row finds almost none.
    """
    model = fit.spec.outcome
    if not isinstance(model, Multinomial):
        return
    rows = weigh(weigh(1.0 * (fit.stack.row_mass > 0), model.observed), fit.stack.counts)
    counts = np.bincount(model.y.astype(int), rows, len(model.levels))
    if counts.min() < _FEW_OF_AN_OUTCOME:
        yield (
            f"The level {model.levels[int(counts.argmin())]!r} of {model.outcome} is too rare, at "
            f"{counts.min():.0f} of the rows, so the intervals of any comparison with it are too "
            "short. Merge it with another level, or leave out its rows."
        )


def ratings_as_numbers(fit: Fit) -> Iterator[str]:
    """Yield a warning if the replicates of an outcome are 0/1 ratings, which were averaged."""
    outcome = fit.spec.measurement.outcome
    if not (fit.correction.corrects and outcome and outcome.is_replicated):
        return
    if two_values(outcome.readings[~np.isnan(outcome.readings)]):
        yield (
            f"The readings of {outcome.name} have only two values, and were averaged as numbers, "
            "which leaves their misclassification as it is. For raters, put C() around the mis()."
        )


def same_predictive_values(fit: Fit) -> Iterator[str]:
    """Yield a warning if the same predictive values serve rows whose true shares differ."""
    spec, covariates = fit.spec, fit.spec.covariates
    terms = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
    terms |= {variable.name: variable.values for variable in spec.measurement.exposures}
    for variable in spec.measurement.misclassified if fit.correction.corrects else ():
        is_outcome = variable.column in spec.dataset.formulas[0].left_columns
        outcomes = {spec.outcome_name + k: own for k, own in spec.outcome.contrasts.items()}
        traits = terms if is_outcome else outcomes | terms
        yield from shares_differ(variable, traits, Sampling.of(fit.stack))


def too_many_lags(fit: Fit) -> Iterator[str]:
    """Yield a warning if HAC's lags span over a tenth of the rows."""
    lags, rows = fit.settings.cov_kwds.get("maxlags"), fit.stack.rows
    if lags is not None and lags * _FEW_CLUSTERS > rows:
        yield (
            f"maxlags={lags} spans too much of {rows} rows, which makes the standard errors too "
            f"small. Use at most {rows // _FEW_CLUSTERS}."
        )


def unclustered_panel(fit: Fit) -> Iterator[str]:
    """Yield a warning if the standard errors ignore many absorbed effects."""
    share = fit.spec.outcome.absorbed_parameters() / Sampling.of(fit.stack).observations
    if fit.settings.cov_type in ("HC0", "HAC") and share > 0.1:
        yield (
            f"The absorbed effects take up {share:.0%} of the rows, so standard errors that do not "
            "cluster are too small. Use the default cov_type."
        )


def unclustered_intervals(fit: Fit) -> Iterator[str]:
    """Yield a warning if start-stop rows are taken as independent."""
    if fit.settings.clusters is None and fit.spec.has_rows_in_sequence:
        yield (
            "Many rows enter just when another is censored, as start-stop rows do, but the "
            "standard errors take them as independent. Use fit('cluster', cov_kwds={'groups': "
            "...}) with each row's person."
        )


def reliability_of_intervals(fit: Fit) -> Iterator[str]:
    """Yield a warning if a reliability is applied to the variance over start-stop rows."""
    spec = fit.spec
    variables = [v for v in spec.measurement.variables if isinstance(v, WithReliability)]
    if fit.correction.corrects and variables and spec.has_rows_in_sequence:
        yield (
            f"reliability= of {variables[0].name} is applied to its variance over start-stop rows, "
            "in which those who last count most. Give var=, from its variance over people."
        )


def _spread(fit: Fit, weights: WeightSpread) -> str:
    """Return words on some uneven weights for a warning, with the row that has the largest."""
    heaviest = fit.spec.dataset.rows_labelled(weights.heaviest_row)
    return (
        f"leave an effective sample size of {weights.effective_size:.0f} out of "
        f"{weights.unweighted_size:.0f}, and {heaviest} has {weights.largest_share:.0%} of them"
    )


def few_rows_carry_the_fit(fit: Fit) -> Iterator[str]:
    """Yield a warning if a few rows have most of the propensity weights."""
    if (weights := fit.propensity_weights) is not None and weights.rest_on_few_rows:
        yield (
            f"A few rows carry the fit: the weights {_spread(fit, weights)}. Positivity may be "
            "nearly violated; see diagnostics(), and consider gformula()."
        )


def few_outcomes_stand_for_the_lost(fit: Fit) -> Iterator[str]:
    """Yield a warning if a few rows have most of the weights for lost outcomes."""
    if (weights := fit.loss) is not None and weights.rest_on_few_rows:
        yield (
            "A few outcomes stand for the lost ones: the weights of missing_model= "
            f"{_spread(fit, weights)}. Some kinds of row are hardly ever followed up; restrict the "
            "data with subset=, or use fewer terms."
        )


def weighted_counts(fit: Fit) -> Iterator[str]:
    """Yield a warning if the conditional score takes counts that weighting overdisperses."""
    spec, model = fit.spec, fit.spec.outcome
    counted = isinstance(model.family, families.Poisson) or (
        model.trials is not None and model.trials.max() > 1
    )
    weighted = spec.has_noise and (spec.follow_up or (spec.propensity and spec.structural is None))
    counted &= not spec.outcome.is_time_to_event
    if fit.correction.assumes.outcome_distribution and counted and weighted:
        yield (
            "The conditional score relies on the counts' distribution, and covariates that the "
            "weighted model leaves out overdisperse them. Prefer correction='corrected'."
        )


def counts_that_are_weights(fit: Fit) -> Iterator[str]:
    """Yield a warning if `freq_weights=` looks like another kind of weight."""
    model, counts = fit.spec.outcome, fit.stack.counts
    if counts is None:
        return
    binomial = isinstance(model.family, families.Binomial) and model.trials is None
    if (
        binomial
        and not model.has_levels
        and counts.max() > 1
        and not np.isin(model.y, (0, 1)).all()
    ):
        yield (
            "freq_weights= takes each proportion as so many rows that all have that very value, "
            "which makes the standard errors far too small if they are its trials. For trials, "
            "use var_weights=."
        )
    elif not np.allclose(counts, np.round(counts)):
        yield (
            "freq_weights= has fractions, but counts repeated rows, and the standard errors follow "
            "their total. For precision use var_weights=, and for chances of being sampled "
            "sampling_weights=."
        )

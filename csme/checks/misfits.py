"""The ways in which the model of a true distribution can fail to fit the readings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from csme.checks import changing_truth, copied_values, heaps, missing_codes, reference_coding, waves
from csme.checks.evidence import Evidence
from csme.checks.examined import NO_REMEDY, Examined, Misfit, Remedy
from csme.checks.predicted_readings import CHANCES, Gap, gap_in_shares, gap_in_zeros
from csme.checks.second_measurements import two_values
from csme.corrections.naive import Naive
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import Test, largest_share, mean_test, score_test, strongest
from csme.fitting.domain import Domain
from csme.fitting.settings import Settings
from csme.formula.frames import is_zero
from csme.measurement.items import WithItems
from csme.measurement.variables import mean_of_known
from csme.specification.specification import Specification
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.density import ReadingResiduals, hidden_share
from csme.truth.error_parts import FromStudy
from csme.truth.selection import Form

_NO_SIGN = 0.05
# The mean of fewer skewed readings often falls far short of what a right model gives them.
_FEWEST_FOR_A_MEAN = 100


def mistakes_in(spec: Specification, settings: Settings) -> Iterator[Misfit]:
    """Yield the signs of codes for missing values, and of reversed or copied second readings."""
    evidence, checks = Evidence(spec, Naive(), settings), [missing_codes.CHECK]
    options = spec.dataset.flags[0].options
    if not (options.episodic or options.limits):  # whose ties are no copies
        checks += [reference_coding.CHECK, copied_values.CHECK]
    for check in checks:
        for finding in check.examine(evidence):
            yield Misfit(finding.test, finding.sign, finding.remedy)


def heaps_at_the_ends(examined: Examined) -> Iterator[Misfit]:
    """Yield the signs of zeros, limits of detection and ceilings that `mis()` was not told of."""
    readings, name, options = examined.fit.model.readings, examined.name, examined.options
    amounts = np.where(readings.seen, readings.measured, np.nan)[: readings.own]
    rows = np.flatnonzero(~np.isnan(amounts[0]))
    sampling, values = examined.sampling.take(rows), amounts[0, rows]
    for end, heaped in heaps.at_the_ends(values, sampling.counts, with_zeros=True).items():
        if not len(heaped):
            continue
        share, edge = float(sampling.mean(np.isin(values, heaped))), heaped[0]
        remedy = "No model here allows for a ceiling: trust only the percentiles well below it."
        if end == "least":
            remedy = "If those lie below a limit of detection, give the limit as lod= in mis()."
            if is_zero(edge) and readings.own > 1 and not options.limits:
                remedy = f"If there is none on some days, give mis() episodic=True. {remedy}"
        yield Misfit(
            Test.of_fact(share, share > 0.01),
            f"{share:.0%} of the readings of {name} are heaped at or near their {end} value, "
            f"{edge:.4g}, which no continuous error leaves.",
            remedy,
        )


def unseen_non_detects(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of non-detects that were written as missing values."""
    fit, readings = examined.fit, examined.fit.model.readings
    if readings.limits is None or readings.below.any() or not fit.spec.dataset.dropped:
        return
    yield Misfit(
        Test.of_fact(1, True),
        f"No reading of {examined.name} is at or below its limit, but {fit.spec.dataset.dropped:,} "
        "rows were dropped for a gap.",
        "If non-detects are written as missing, fill them in with their limit.",
    )


def lump_below_the_limit(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of a normal below the limit, if its place there can matter.

    Under a transform it lies between zero and the limit, where only a log or its like varies much.
    """
    fit, name = examined.fit, examined.name
    readings, is_distribution = fit.model.readings, fit.spec.arguments.is_distribution
    if not (share := hidden_share(readings, fit.estimates)):
        return
    if readings.scale.power is None or not (is_distribution or fit.spec.outcome.expansion.entire):
        limit = f"{readings.measured[readings.below].max():.4g}"
        way_out = (
            f"Give those a term of their own: put np.maximum(mis({name}, ...), {limit}) in place "
            f"of its mis(), and add I({name} <= {limit}) to the formula."
        )
        yield Misfit(
            Test.of_fact(share, True),
            f"{share:.0%} of the true values of {name} lie in a lump below its limit, and the data "
            "do not show how far below.",
            "Use only the shares and percentiles above the limit." if is_distribution else way_out,
            harm=lambda: np.nan,
        )


def outlying_row(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of one row whose readings make much of the error's variance."""
    if (pairs := examined.pairs) is None:
        return
    worst, test = largest_share(pairs.errors**2, np.ones(len(pairs.rows)), pairs.sampling.counts)
    row = examined.fit.spec.dataset.rows_labelled(pairs.rows[[worst]])
    yield Misfit(
        test,
        f"The readings of {examined.name} in {row} alone make much of the error's variance.",
        "Check them, and mend them or make them missing.",
        examined.other_scale,
        lambda: np.nan,
    )


def waves_out_of_order(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of long readings that differ between waves which the rows' order hides."""
    fit = examined.fit
    for effect in waves.wave_effects(fit.spec.dataset, fit.problem.flag, fit.problem.variable):
        noise = examined.amounts.noise[examined.amounts.has_amount].mean()
        se = (examined.true_variances.mean() + noise) * np.sqrt(2 / examined.sampling.observations)
        harm = partial(float, effect.share * noise / se)
        yield Misfit(effect.test, effect.sign, effect.remedy, harm=harm)


def drift(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of later readings that have another mean, or another chance of being zero."""
    readings, options = examined.fit.model.readings, examined.options
    if options.drift or examined.pairs is None:
        return
    tests, residuals = [], ReadingResiduals.of(readings, examined.fit.estimates).values
    compared = [(residuals, readings.seen)]
    if readings.is_episodic and not options.covariates:
        compared.append((1.0 * readings.seen, readings.occasions.taken))
    for values, known in compared:
        for later in range(1, readings.own):
            rows = np.flatnonzero(known[0] & known[later])
            tests.append(
                mean_test(values[later, rows] - values[0, rows], examined.sampling.take(rows))
            )
    words = (
        "Give mis() drift=True, which takes the first reading as the unbiased one. For what is "
        "known of each occasion, such as its weekday, there is adjust=."
    )
    yield Misfit(
        strongest(tests)[1],
        f"The later readings of {examined.name} differ in mean from the first.",
        words,
        [Remedy(words, replace(options, drift=True), mends_for_certain=True)],
    )


def truth_that_changes(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of readings that differ more as they lie further apart."""
    readings = examined.fit.model.readings
    if readings.own < 3:
        return
    residuals = ReadingResiduals.of(readings, examined.fit.estimates).values
    values = np.where(readings.seen, residuals, np.nan)[: readings.own]

    def harm() -> float:
        """Return the variance that is wrongly taken as true, in standard errors of a variance."""
        se = np.nanvar(mean_of_known(values)) * np.sqrt(2 / examined.sampling.observations)
        return changing_truth.missed_variance(values) / float(se)

    yield Misfit(
        changing_truth.widening_with_lag(values, examined.sampling),
        changing_truth.words_on_lags(examined.name),
        changing_truth.WAY_OUT,
        harm=harm,
    )


def curved_terms(examined: Examined) -> Iterator[Misfit]:
    """Yield the signs of numeric terms in which the truth's mean is no straight line."""
    fit = examined.fit
    scores = fit.model.terms(fit.model.readings, fit.estimates).slopes[part.MEAN][0]
    given = Adjustment(examined.sampling, fit.problem.covariates.values[1:])
    numeric = {}
    for term, columns in fit.problem.terms.items():
        values, *others = columns.values()
        if term in fit.spec.covariates.terms and not (others or two_values(values)):
            numeric[term] = values
    for term, values in numeric.items():
        bends = np.maximum(values - np.quantile(values, [0.2, 0.5, 0.8])[:, None], 0)
        test = score_test(scores, bends, examined.sampling, given)
        words = (
            "Leave it out, since the distribution does not need it; or give its log or its groups."
        )
        yield Misfit(
            test and test.among(len(numeric)),
            f"The true {examined.name} is no straight line in {term}.",
            words,
            [Remedy(words, without=term)],
        )


def mean_is_not_the_readings(examined: Examined) -> Iterator[Misfit]:
    """Yield the gap between the mean of the first readings and the model's, in their own units.

    Under a classical error that is the true mean too, so it guards against every kind of misfit.
    """
    fit, readings = examined.fit, examined.fit.model.readings
    rows = np.flatnonzero(readings.occasions.taken[0])
    if readings.below.any() or len(rows) < _FEWEST_FOR_A_MEAN:
        return
    first = readings.measured[0, rows]
    is_all = len(rows) == fit.stack.rows
    domain = examined.domain if is_all else Domain(fit, readings.occasions.taken[0])
    predicted = float(domain.truth.moments(0.0, with_readings=True)[2] @ domain.shares)
    sampling = examined.sampling.take(rows)
    observed = float(sampling.mean(first))
    se = np.sqrt(sampling.cov_of_mean(first[None] - observed).item())
    remedies = examined.other_scale
    if fit.model.components > 1:
        remedies.append(Remedy("Use components=1.", form=Form(1)))
    ends = fit.spec.dataset.rows_labelled(rows[[first.argmin(), first.argmax()]])
    yield Misfit(
        Test.normal((predicted - observed) / se),
        f"The model gives the first readings of {examined.name} a mean of {predicted:.4g}, where "
        f"they have {observed:.4g}.",
        f"Look for mistakes among the extreme readings, as in {ends}. If there are none, do not "
        "use this fit.",
        remedies,
        lambda: abs(predicted - observed) / se,
    )


def error_is_not_normal(examined: Examined) -> Iterator[Misfit]:
    """Yield the signs of an error whose shape a mixture would take for the truth's."""
    fit, name = examined.fit, examined.name
    if (pairs := examined.pairs) is None:
        return
    remedies, of_truth = examined.other_scale, pairs.against_shape()
    if fit.model.components > 1 and of_truth is not None and of_truth.pvalue > _NO_SIGN:
        words = (
            "The pairs of readings do not show that the truth has any but the normal's shape. If "
            "you can assume that it has, use components=1, which the error's shape does not move."
        )
        remedies.append(Remedy(words, form=Form(1, fit.model.spread)))
    (of_skew, third), (of_tails, fourth) = pairs.skew, pairs.tails
    # One normal has no shape to be misled in, but then the error's size can still follow the truth.
    if fit.model.components > 1 or remedies:
        yield Misfit(
            of_skew,
            f"The readings of {name} differ {'more' if third > 0 else 'less'} where they are high, "
            "so on this scale the error is skewed or follows the level.",
            NO_REMEDY,
            remedies,
            lambda: _harm_of_cumulant(examined, 3, third),
        )
    if fit.model.components > 1 and part.TAILS not in fit.estimates:
        yield Misfit(
            of_tails,
            f"The errors of {name} have {'heavier' if fourth > 0 else 'lighter'} tails than the "
            "normal, and the model takes those for the truth's.",
            NO_REMEDY,
            remedies,
            lambda: _harm_of_cumulant(examined, 4, fourth),
        )


def items_follow_the_level(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of a score's items that disagree more at one end of the scale."""
    variable = examined.fit.problem.variable
    if not isinstance(variable, WithItems):
        return
    rows = np.flatnonzero(variable.is_complete)
    sampling = examined.sampling.take(rows)
    items = sampling.centred(variable.items[:, rows])
    level = sampling.centred(variable.values[rows])
    variances = variable.multiple**2 * items.var(axis=0, ddof=1) / len(items)
    third = 3 * float(sampling.mean(variances * level))
    yield Misfit(
        score_test(variances, level, sampling),
        f"The items of {examined.name} disagree {'more' if third > 0 else 'less'} where the score "
        "is high, as they do near an end of the scale, so its error has no one size.",
        "No model here allows for that. Trust the mean, the sd and straight lines under the "
        "default correction, but no percentile or curve.",
        harm=lambda: _harm_of_cumulant(examined, 3, third),
    )


def _harm_of_cumulant(examined: Examined, order: int, of_error: float) -> float:
    """Return the worst bias, in standard errors, if the error's cumulant is taken as the truth's.

    A mean of k readings has k^(1 - order) of it. Edgeworth's series turns that into shares.
    """
    amounts, variances, sampling = examined.amounts, examined.true_variances, examined.sampling
    weights = amounts.has_amount / (variances + amounts.noise) ** order
    counts = np.maximum(examined.fit.model.readings.seen.sum(axis=0), 1)
    cumulant = of_error * sampling.mean(weights / counts ** (order - 1)) / sampling.mean(weights)
    means = np.broadcast_to(examined.fit.estimates[part.MEAN][0], sampling.rows)
    total = sampling.mean(variances + sampling.centred(means) ** 2)
    z = special.ndtri(CHANCES)
    shares = stats.norm.pdf(z) * special.eval_hermitenorm(order - 1, z) / special.factorial(order)
    return float(np.max(abs(shares * cumulant) / total ** (order / 2) / examined.se_of_shares))


def readings_are_not_as_predicted(examined: Examined) -> Iterator[Misfit]:
    """Yield the gaps between the shares of the readings, or of the references, and the model's."""
    fit, name, sampling = examined.fit, examined.name, examined.sampling
    model, values = fit.model, fit.estimates
    remedies = examined.other_scale
    if model.components < shape.MOST_COMPONENTS and not model.readings.is_episodic:
        is_asked, more = fit.spec.arguments.components is not None, model.components + 1
        words = "Leave out components=." if is_asked else f"Use components={more}."
        remedies.insert(0, Remedy(words, form=Form(None if is_asked else more, model.spread)))

    def misfit(gap: Gap, whose: str, otherwise: str) -> Misfit:
        """Return the misfit of a gap in the shares of these readings."""
        sign = f"The model does not fit {whose}: {gap.words}."
        return Misfit(gap.test, sign, otherwise, remedies, lambda: examined.harm_of(gap))

    if model.readings.is_episodic:
        if model.readings.own > 2:  # two occasions fit any share of rows that never have any
            yield misfit(
                gap_in_zeros(model, values, sampling),
                f"the rows' totals of {name}",
                "It has no rows that never have any. If a question tells who they are, fit the "
                "others, with subset=; or else trust only the upper percentiles.",
            )
        return
    unrelated = "The reading is no straight line in the truth with a normal error of one size"
    if isinstance(study := model.given, FromStudy):
        there, rows = study.of_study, study.of_study.readings.seen.shape[1]
        of_study = there.parameters.values(there.parameters.estimate, slice(None))
        gap = gap_in_shares(there, of_study, Sampling(rows, study.weights), 1)
        yield misfit(
            gap, "the references in validation_data", f"{unrelated}. Nothing here mends that."
        )
    elif model.readings.has_reference:
        yield misfit(
            gap_in_shares(model, values, sampling, 1),
            f"the references of {name}",
            f"{unrelated}. If that size differs between groups, give those as by= in mis(). Or, if "
            "the rows with a reference are a random sample, fit the references alone.",
        )
    if not _shape_is_the_errors(examined):
        size_is_given = not (model.readings.own > 1 or model.readings.has_reference)
        otherwise = NO_REMEDY
        if size_is_given:
            otherwise = f"Check the error's size and its scale. {NO_REMEDY}"
        yield misfit(
            gap_in_shares(model, values, sampling, 0), f"the readings of {name}", otherwise
        )


def _shape_is_the_errors(examined: Examined) -> bool:
    """Whether one normal misfits the readings only by the error's shape, which does it no harm."""
    if (pairs := examined.pairs) is None or examined.fit.model.components > 1:
        return False
    of_error, of_truth = strongest([pairs.skew[0], pairs.tails[0]])[1], pairs.against_shape()
    return bool(of_error and of_truth and of_error.is_significant and of_truth.pvalue > _NO_SIGN)


MISFITS: list[Callable[[Examined], Iterator[Misfit]]] = [
    lambda examined: mistakes_in(examined.fit.spec, examined.fit.settings),
    unseen_non_detects,
    lump_below_the_limit,
    heaps_at_the_ends,
    outlying_row,
    waves_out_of_order,
    drift,
    truth_that_changes,
    curved_terms,
    mean_is_not_the_readings,
    items_follow_the_level,
    error_is_not_normal,
    readings_are_not_as_predicted,
]
"""The checks, in an order in which each failure may explain all later ones."""

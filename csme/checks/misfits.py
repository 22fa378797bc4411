"""The ways in which the model of a true distribution can fail to fit the readings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from csme.algebra import Array
from csme.checks import copied_values, heaps, missing_codes, reference_coding
from csme.checks.evidence import Evidence
from csme.checks.predicted_readings import CHANCES, Gap, gap_in_shares, gap_in_zeros
from csme.corrections.naive import Naive
from csme.estimating.bootstrap import Bootstrap
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, largest_share, mean_test, strongest
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.domain import Domain, Statistics
from csme.fitting.settings import Settings
from csme.formula.frames import is_zero
from csme.formula.reading_options import ReadingOptions
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.density import Amounts, Residuals
from csme.truth.error_parts import FromStudy
from csme.truth.pairs import ReadingPairs
from csme.truth.selection import Form
from csme.truth.statistics import Quantiles, SharesBetween


class Remedy(NamedTuple):
    """The `words` that propose other `options` of mis(), or another `form`, if they work.

    One that `mends_for_certain` is proposed even if another misfit is left after it.
    """

    words: str
    options: ReadingOptions | None = None
    form: Form | None = None
    mends_for_certain: bool = False


class Misfit(NamedTuple):
    """A `test` against the model, with a sentence on its `sign`.

    `harm` gives the largest bias of a percentile in standard errors; without it, that is the gap to
    the fit after the first remedy. `otherwise` is said if none of the `remedies` works.
    """

    test: Test | None
    sign: str
    otherwise: str
    remedies: Sequence[Remedy] = ()
    harm: Callable[[], float] | None = None


@dataclass(frozen=True)
class Examined:
    """The distribution in a `whole` domain, with what several checks need of it."""

    whole: Domain

    @property
    def fit(self) -> DistributionFit:
        return self.whole.fit

    @property
    def name(self) -> str:
        return self.fit.model.readings.name

    @property
    def options(self) -> ReadingOptions:
        return self.fit.problem.flag.options

    @cached_property
    def sampling(self) -> Sampling:
        stack = self.fit.stack
        return Sampling.of(stack, self.fit.settings.dependent_rows(stack.rows))

    @cached_property
    def pairs(self) -> ReadingPairs | None:
        return ReadingPairs.of(self.fit.model.readings, self.fit.estimates, self.sampling)

    @cached_property
    def domain(self) -> Domain:
        """The same rows, under a covariance that needs no further fits."""
        fit = self.fit
        is_resampled = isinstance(fit.settings.covariance(fit.spec), Bootstrap)
        return Domain(fit.under(Settings()), self.whole.inside) if is_resampled else self.whole

    @cached_property
    def percentiles(self) -> Statistics:
        return self.domain.estimate(Quantiles(CHANCES))

    @cached_property
    def se_of_shares(self) -> Array:
        """The standard error of the share below each of those percentiles."""
        limits = [(-np.inf, value) for value in self.percentiles.estimate]
        return np.sqrt(self.domain.estimate(SharesBetween(limits)).variance)

    def harm_of(self, gap: Gap) -> float:
        """Return a gap in a share of the readings, in standard errors of that share of the truth."""
        return float(abs(gap.size) / self.se_of_shares[CHANCES.index(gap.chance)])

    @property
    def other_scale(self) -> list[Remedy]:
        """The remedy of a transform, if the readings are amounts and the data did not choose one."""
        readings, flag = self.fit.model.readings, self.fit.problem.flag
        variable = self.fit.spec.measurement.variables[0]
        has_own_scale = not (
            variable.is_replicated or variable.has_reference or variable.is_given_as_zero
        )
        if has_own_scale or "log" in self.name or flag.options.power == "boxcox":
            return []
        if not np.nanmin(readings.measured[readings.seen | readings.below]) > 0:
            return []
        words = f"Give the mis() of {self.name} transform='boxcox'."
        return [Remedy(words, replace(flag.options, power="boxcox"))]


def mistakes(examined: Examined) -> Iterator[Misfit]:
    """Yield the signs of codes for missing values, and of second readings that are reversed or copied."""
    fit = examined.fit
    evidence, checks = Evidence(fit.spec, Naive(), fit.settings), [missing_codes.CHECK]
    if not (examined.options.episodic or examined.options.limits):  # whose ties are no copies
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


def drift(examined: Examined) -> Iterator[Misfit]:
    """Yield the sign of later readings that have another mean, or another chance of being zero."""
    readings, options = examined.fit.model.readings, examined.options
    if options.drift or examined.pairs is None:
        return
    tests, residuals = [], Residuals.of(readings, examined.fit.estimates).values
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


def error_is_not_normal(examined: Examined) -> Iterator[Misfit]:
    """Yield the signs of an error whose shape a mixture would take for the truth's."""
    fit, name = examined.fit, examined.name
    if (pairs := examined.pairs) is None:
        return
    remedies, of_truth = examined.other_scale, pairs.shape_of_truth
    otherwise = "No other scale mends that. Trust mean() and sd(), and the percentiles less."
    if fit.model.components > 1 and of_truth is not None and of_truth.pvalue > 0.05:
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
            otherwise,
            remedies,
            lambda: _harm_of_cumulant(examined, 3, third),
        )
    if fit.model.components > 1 and part.TAILS not in fit.estimates:
        yield Misfit(
            of_tails,
            f"The errors of {name} have {'heavier' if fourth > 0 else 'lighter'} tails than the "
            "normal, and the model takes those for the truth's.",
            otherwise,
            remedies,
            lambda: _harm_of_cumulant(examined, 4, fourth),
        )


def _harm_of_cumulant(examined: Examined, order: int, of_error: float) -> float:
    """Return the largest bias, in standard errors, from taking a cumulant of the error for the truth's.

    A mean of k readings has k^(1 - order) of it. Edgeworth's series turns that into shares.
    """
    readings, values, sampling = (
        examined.fit.model.readings,
        examined.fit.estimates,
        examined.sampling,
    )
    amounts = Amounts.of(readings.seen, Residuals.of(readings, values))
    variance = np.exp(2 * values[part.SPREAD][0])
    weights = amounts.has_amount / (variance + amounts.noise) ** order
    counts = np.maximum(readings.seen.sum(axis=0), 1)
    cumulant = of_error * sampling.mean(weights / counts ** (order - 1)) / sampling.mean(weights)
    ones = np.ones(sampling.rows)
    total = sampling.mean(variance * ones + sampling.centred(values[part.MEAN][0] * ones) ** 2)
    z = special.ndtri(CHANCES)
    shares = stats.norm.pdf(z) * special.eval_hermitenorm(order - 1, z) / special.factorial(order)
    return float(np.max(abs(shares * cumulant) / total ** (order / 2) / examined.se_of_shares))


def readings_are_not_as_predicted(examined: Examined) -> Iterator[Misfit]:
    """Yield the gaps between the shares of the readings, or of the references, and the model's."""
    fit, name, sampling = examined.fit, examined.name, examined.sampling
    model, values = fit.model, fit.estimates
    remedies = examined.other_scale
    if (asked := fit.spec.arguments.components) is not None and asked < shape.MOST_COMPONENTS:
        remedies.insert(0, Remedy("Leave out components=.", form=Form(None, model.spread)))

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
            f"{unrelated}. If the rows with a reference are a random sample, fit the distribution "
            "of the references alone.",
        )
    yield misfit(
        gap_in_shares(model, values, sampling, 0),
        f"the readings of {name}",
        "Trust mean() and sd(), and the percentiles less. If the error's size was given, check it "
        "and its scale.",
    )


MISFITS: list[Callable[[Examined], Iterator[Misfit]]] = [
    mistakes,
    unseen_non_detects,
    heaps_at_the_ends,
    outlying_row,
    drift,
    error_is_not_normal,
    readings_are_not_as_predicted,
]
"""The checks, in an order in which each failure may explain all later ones."""

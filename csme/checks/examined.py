"""What a check of a true distribution looks at, and what it finds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.checks.changes import is_named_as_log
from csme.checks.predicted_readings import CHANCES, Gap
from csme.corrections.single_truths import SingleTruth
from csme.corrections.truth_fitting import TruthProblem
from csme.estimating.bootstrap import Bootstrap
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.domain import Domain, Statistics
from csme.fitting.settings import Settings
from csme.formula.reading_options import ReadingOptions
from csme.specification.specification import Specification, specify
from csme.truth import parameters as part
from csme.truth.density import Amounts, ReadingResiduals
from csme.truth.pairs import ReadingPairs
from csme.truth.selection import Form
from csme.truth.statistics import OfMoments, Quantiles, SharesBetween

MATERIAL = 2 / 3
"""A bias of this many standard errors takes a 95% interval's coverage to 90%.

It is laxer than a regression's bar, since the worst of several statistics is judged.
"""

NO_REMEDY = "No other transform or form mends that, so report it as a limit of the analysis."


class Remedy(NamedTuple):
    """The `words` that propose other `options` of mis(), another `form`, or to do `without` a term.

    They are said only if the model then fits. One that `mends_for_certain` is proposed even if a
    misfit of another kind is left.
    """

    words: str
    options: ReadingOptions | None = None
    form: Form | None = None
    without: str | None = None
    mends_for_certain: bool = False

    def applied_to(self, fit: DistributionFit) -> Examined:
        spec, problem, form = fit.spec, fit.problem, self.form
        if self.options is not None:
            spec = specify(
                spec.arguments, redescribed=[replace(problem.flag, options=self.options)]
            )
            problem = TruthProblem.of(spec, spec.measurement.variables[0])
        if self.without is not None:
            problem = replace(problem, covariates=problem.covariates.without(self.without))
            form = Form(spec.arguments.components)
        return Examined(Domain(DistributionFit.of(spec, problem, fit.settings, form)))


class Misfit(NamedTuple):
    """A `test` against the model, with a sentence on its `sign`.

    `harm` gives the largest bias in standard errors; without it, that is the gap to the fit after
    the first remedy. `otherwise` is said if none of the `remedies` works.
    """

    test: Test | None
    sign: str
    otherwise: str = NO_REMEDY
    remedies: Sequence[Remedy] = ()
    harm: Callable[[], float] | None = None


@dataclass(frozen=True)
class Examined:
    """The distribution in a `whole` domain, with what several checks need of it."""

    whole: Domain

    @classmethod
    def in_regression(cls, spec: Specification, truth: SingleTruth, settings: Settings) -> Examined:
        """Return the distribution that a regression has fitted to one of its exposures."""
        return cls(Domain(DistributionFit.at(spec, truth.problem, settings, truth.surface)))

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
    def amounts(self) -> Amounts:
        readings = self.fit.model.readings
        return Amounts.of(readings.seen, ReadingResiduals.of(readings, self.fit.estimates))

    @cached_property
    def true_variances(self) -> Array:
        """Each row's variance of the truth on the working scale, given the formula's terms."""
        return np.exp(2 * self.fit.estimates[part.SPREAD][0]) * np.ones(self.fit.stack.rows)

    @cached_property
    def domain(self) -> Domain:
        """The same rows, under a covariance that needs no further fits."""
        fit = self.fit
        is_resampled = isinstance(fit.settings.covariance(fit.spec), Bootstrap)
        return Domain(fit.under(Settings()), self.whole.inside) if is_resampled else self.whole

    @cached_property
    def judged(self) -> Statistics:
        """The statistics whose bias counts: some percentiles, the mean and the sd."""
        moments = OfMoments(["mean", "sd"], self.domain.origin)
        return Statistics.joined(
            [self.domain.estimate(own) for own in (Quantiles(CHANCES), moments)]
        )

    def distance_to(self, other: Examined) -> float:
        """Return the largest gap to the statistics of a better fit, in its standard errors."""
        estimate, variance, _ = other.judged
        return float(np.nanmax(abs(self.judged.estimate - estimate) / np.sqrt(variance)))

    @cached_property
    def se_of_shares(self) -> Array:
        """The standard error of the share below each of the percentiles that are judged."""
        limits = [(-np.inf, value) for value in self.domain.point(Quantiles(CHANCES))]
        return np.sqrt(self.domain.estimate(SharesBetween(limits)).variance)

    def harm_of(self, gap: Gap) -> float:
        """Return the part of a gap that is beyond chance, in standard errors of a true share."""
        beyond_chance = 0.0 if gap.test is None else 1 - 2 / abs(gap.test.statistic)
        return float(beyond_chance * abs(gap.size) / self.se_of_shares[CHANCES.index(gap.chance)])

    @property
    def other_scale(self) -> list[Remedy]:
        """The remedy of a transform, for positive readings whose scale was not yet chosen."""
        readings, variable = self.fit.model.readings, self.fit.problem.variable
        is_free = variable.is_replicated or variable.has_reference or variable.is_given_as_zero
        if not is_free or is_named_as_log(self.name) or self.options.power == "boxcox":
            return []
        if not np.nanmin(readings.measured[readings.seen | readings.below]) > 0:
            return []
        words = f"Give the mis() of {self.name} transform='boxcox'."
        return [Remedy(words, replace(self.options, power="boxcox"))]

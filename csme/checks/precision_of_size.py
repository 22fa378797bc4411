"""Whether the error is known well enough for symmetric intervals.

A slope is a ratio with the error's size in its denominator, so an uncertain size skews it, and
Wald's interval falls short on the side away from zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.checks.changes import with_fieller
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import Errors, References
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test
from csme.measurement.given_sizes import WithReliability
from csme.measurement.labels import Misclassified
from csme.measurement.variables import Variable

_Z = 1.96
_CONFIDENCE = 0.9


class _Denominator(NamedTuple):
    """The quantity that a variable's slopes divide by, with its relative standard error.

    That error has so many degrees of `freedom`, and is chi-square if it is that of a variance.
    """

    variable: Variable | Misclassified
    relative_se: float
    freedom: float
    is_variance: bool = False

    def at_its_bound(self) -> _Denominator:
        """Return the denominator, as uncertain as it would be at its lower confidence bound.

        Its estimate would pass just the data sets that understate the error, whose intervals miss.
        """
        if np.isinf(self.freedom):
            return self
        growth, fall = 1.0, self.relative_se * special.stdtrit(self.freedom, _CONFIDENCE)
        if self.is_variance:
            growth = self.freedom / special.chdtri(self.freedom, _CONFIDENCE)
            fall = (growth - 1) * self.relative_se / np.sqrt(2 / self.freedom)
        return self._replace(relative_se=growth * self.relative_se / max(1 - fall, 1e-9))

    def reaches(self, fall: float) -> float:
        """Return the normal deviate whose tail is the chance that it is smaller by this share."""
        if not self.is_variance:
            return float(-special.ndtri(special.stdtr(self.freedom, -fall / self.relative_se)))
        growth = 1 + fall / self.relative_se * np.sqrt(2 / self.freedom)
        return float(-special.ndtri(special.chdtr(self.freedom, self.freedom / growth)))


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each uncertain error, the chance that the truth is past Wald's outer limit."""
    statistics = abs(evidence.fit.params) / evidence.se
    for denominator in _denominators(evidence):
        variable = denominator.variable
        scaled = evidence.scaled_by(variable) & evidence.matters
        if not (scaled.any() and denominator.relative_se > 0):
            continue
        missed = _chance_beyond_limit(denominator.at_its_bound(), float(statistics[scaled].max()))
        # On few degrees of freedom the standard error is unsteady too, so less is tolerated.
        given = np.isinf(denominator.freedom)
        unsteady = denominator.freedom < (100 if isinstance(variable, Variable) else 30)
        tolerated = 0.05 if unsteady or given else 0.1
        how = f"on about {denominator.freedom:.0f} degrees of freedom"
        yield Finding(
            variable.name,
            Test.of_fact(missed, missed > tolerated),
            f"The error of {variable.name} is poorly known, "
            f"{'by the distribution that was given' if given else how}.",
            with_fieller(evidence) if missed > tolerated else "",
            effect=f"The intervals are too short on the side away from zero: the truth lies beyond "
            f"that limit with a chance of up to {missed:.0%}, not 2.5%.",
        )


def _chance_beyond_limit(denominator: _Denominator, statistic: float) -> float:
    """Return the chance that a coefficient of this |z| is truly past its outer 95% limit."""
    fall = _Z / (statistic + _Z)
    if statistic * denominator.relative_se > 1:  # the coefficient does not rest on it alone
        denominator = denominator._replace(relative_se=1 / statistic)
    of_numerator = max(1 - (statistic * denominator.relative_se) ** 2, 0) / (statistic + _Z) ** 2
    reached = denominator.reaches(fall)
    if reached <= 0:
        return 0.5
    return float(special.ndtr(-fall / np.sqrt((fall / reached) ** 2 + of_numerator)))


def _denominators(evidence: Evidence) -> Iterator[_Denominator]:
    """Yield each estimated true variance, distance of rates or calibration slope."""
    measurement, sampling = evidence.spec.measurement, evidence.sampling
    for errors in evidence.exposure_errors:
        if evidence.is_classical(variable := errors.variable):
            freedom = _freedom(errors, by_level=not evidence.spec.is_additive)
            true_variance = evidence.true_variances[evidence.position(variable)]
            relative = evidence.error_variance(variable) * np.sqrt(2 / freedom) / true_variance
            yield _Denominator(variable, relative, freedom, is_variance=True)
    for variable in measurement.exposures:
        # The bootstrap draws from a distribution, so its percentiles have the skew already.
        if variable.prior is not None and evidence.settings.cov_type != "bootstrap":
            spread = variable.prior.spread
            if isinstance(variable, WithReliability):
                spread *= float(sampling.mean(sampling.centred(variable.values) ** 2))
            relative = spread / evidence.true_variances[evidence.position(variable)]
            yield _Denominator(variable, relative, np.inf)
    for labels in evidence.inverted_labels:
        yield from _of_rates(evidence, labels)
    for subset in evidence.references if evidence.assumes.calibration_model else ():
        if subset.variable is not measurement.outcome:
            others = np.delete(subset.exposures, evidence.position(subset.variable), axis=0)
            given = subset.given_covariates.beside(others)
            yield _slope(subset, subset.reference, subset.measured, given)
        elif subset.external and subset.variable.has_true_values:
            yield _slope(subset, subset.measured, subset.reference, subset.given_measured)


def _of_rates(evidence: Evidence, variable: Misclassified) -> Iterator[_Denominator]:
    """Yield the denominator of a label's estimates, which is its rates' distance from the pole."""
    found = [
        (variance / (size.pole - rate) ** 2, size)
        for size, rate, variance in evidence.uncertain_rates(variable)
    ]
    if found and not (variable.priors and evidence.settings.cov_type == "bootstrap"):
        freedom = max(found, key=lambda pair: pair[0])[1].freedom
        yield _Denominator(variable, np.sqrt(sum(part for part, _ in found)), freedom)


def _freedom(errors: Errors, by_level: bool) -> float:
    """Return Satterthwaite's degrees of freedom, of the pooled variance or the worst level's."""
    parts = [np.arange(len(errors.rows))]
    if by_level and errors.levels is not None:
        parts = [np.flatnonzero(errors.levels == level) for level in np.unique(errors.levels)]
    found = []
    for rows in parts:
        sampling = errors.sampling.take(rows)
        excess = (errors.squares / errors.variance - errors.freedom)[rows]
        per_row = sampling.mean(errors.freedom[rows])
        found.append(per_row * sampling.effective_size(excess))
        found.append(2 * per_row**2 / sampling.cov_of_mean(excess[None])[0, 0])
    return max(float(np.fmin.reduce(found)), 1.0)


def _slope(
    subset: References, response: Array, regressor: Array, given: Adjustment
) -> _Denominator:
    """Return the slope of the response in the regressor as a denominator, with a robust error."""
    sampling = subset.sampling
    response, regressor = given.residuals(np.array([response, regressor]))
    products = sampling.mean(response * regressor)
    scores = regressor * (response - regressor * products / sampling.mean(regressor**2))
    freedom = max(sampling.effective_size(scores) - given.size - 1, 1.0)
    se = np.sqrt(sampling.cov_of_mean(scores[None])[0, 0] * (1 + (given.size + 1) / freedom))
    return _Denominator(subset.variable, float(se / abs(products)), freedom)


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit has symmetric intervals and an error whose size is uncertain."""
    priors = any(variable.prior for variable in evidence.spec.measurement.exposures)
    rates = any(v.priors or v.validated for v in evidence.inverted_labels)
    uncertain = priors or rates or bool(evidence.errors or evidence.references)
    return evidence.correction.corrects and uncertain and evidence.settings.cov_type != "fieller"


CHECK = Check(
    "the error's size is well known",
    _relied_on,
    _examine,
    "an error that is estimated, or a distribution of its size",
)

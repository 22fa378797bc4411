"""What a true distribution warns of: a model that does not fit, and what the data cannot tell."""

from __future__ import annotations

import contextlib

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import CANNOT_COMPUTE
from csme.checks.examined import MATERIAL, Examined, Misfit
from csme.checks.misfits import MISFITS, mistakes_in
from csme.exceptions import collecting_warnings
from csme.fitting.domain import Domain
from csme.fitting.settings import Settings
from csme.specification.specification import Specification
from csme.truth.readings import Readings
from csme.truth.statistics import OfMoments

_FEWEST_EXACT_ROWS, _FEWEST_CLUSTERS, _FEWEST_REPEATS = 12, 8, 12


def warnings_of_distribution(whole: Domain) -> list[str]:
    """Return the warnings of a fit, with at most one on its model and one on its precision."""
    fit = whole.fit
    examined, found = Examined(whole), [*fit.spec.dataset.warnings, *fit.uncertainty.warnings()]
    with np.errstate(all="ignore"):
        if failure := _first_misfit(examined):
            misfit, harm = failure
            size = f" That moves some results by roughly {harm:.1f} standard errors."
            found.append(f"{misfit.sign}{size * bool(harm > 0)} {_advice(examined, misfit)}")
        else:
            found += filter(None, [_unsteady_hc3(examined) or _too_little_known(examined)])
    if (freedom := fit.settings.design_freedom(np.inf)) < _FEWEST_CLUSTERS:
        found.append(
            f"The clusters leave {freedom} degrees of freedom, too few for reliable standard "
            "errors. "
            + ("" if fit.settings.use_t else "Use fit(..., use_t=True). ")
            + "Expect the intervals to be too narrow."
        )
    return found


def causes_of_failure(spec: Specification, settings: Settings) -> list[str]:
    """Return the words on any mistake in the data that may be why there is no fit."""
    with np.errstate(all="ignore"), contextlib.suppress(*CANNOT_COMPUTE):
        for misfit in mistakes_in(spec, settings):
            if misfit.test is not None and misfit.test.is_significant:
                return [misfit.sign, misfit.otherwise]
    return []


def _first_misfit(examined: Examined) -> tuple[Misfit, float] | None:
    """Return the first misfit that is significant and material, with its harm; NaN if unknown."""
    for check in MISFITS:
        with contextlib.suppress(*CANNOT_COMPUTE):
            for misfit in check(examined):
                is_significant = misfit.test is not None and misfit.test.is_significant
                if is_significant and not (harm := _harm(examined, misfit)) < MATERIAL:
                    return misfit, harm
    return None


def _harm(examined: Examined, misfit: Misfit) -> float:
    """Return the largest bias of a statistic, in standard errors; NaN if it is unknown."""
    with contextlib.suppress(*CANNOT_COMPUTE):
        if misfit.harm is not None:
            return misfit.harm()
        for remedy in misfit.remedies[:1]:
            return examined.distance_to(remedy.applied_to(examined.fit))
    return np.nan


def _advice(examined: Examined, misfit: Misfit) -> str:
    """Return the words of the first remedy after which the model fits, or else what can be said."""
    for remedy in misfit.remedies:
        with contextlib.suppress(*CANNOT_COMPUTE), collecting_warnings():
            left = _first_misfit(remedy.applied_to(examined.fit))
            if left is None or (remedy.mends_for_certain and left[0].sign != misfit.sign):
                return remedy.words
    return misfit.otherwise


def _unsteady_hc3(examined: Examined) -> str | None:
    """Return a warning if HC3's one step towards the fit without some row has run off."""
    if (fit := examined.fit).settings.cov_type != "HC3":
        return None
    plain = Examined(Domain(fit.under(Settings())))
    if (ratio := np.sqrt(np.nanmax(examined.judged.variance / plain.judged.variance))) < 1.5:
        return None
    return (
        f"HC3's standard errors are up to {ratio:.3g} times the sandwich's, since a few rows all "
        "but decide a part of this model. They are no guide then: use cov_type='bootstrap'."
    )


def _too_little_known(examined: Examined) -> str | None:
    """Return a warning if the readings hardly show the spread or the shape of the truth."""
    name, domain = examined.name, examined.domain
    reliability, variance, _ = domain.estimate(OfMoments(["reliability"], domain.origin))
    if (freedom := freedom_of_error(examined)) < _FEWEST_REPEATS and reliability[0] < 0.98:
        return (
            f"The size of the error in {name} rests on about {freedom:.0f} degrees of freedom, so "
            "the intervals are too narrow. Measure more rows again."
        )
    if reliability[0] < 2 * (se := np.sqrt(variance[0])):
        return (
            f"These data hardly show how much the true {name} varies: the reliability is "
            f"{reliability[0]:.2g}, with a standard error of {se:.2g}. So its tails are poorly "
            "known, and their intervals may be too narrow. Only more rows, or more readings of "
            "each, can mend that."
        )
    return None if examined.fit.model.readings.is_episodic else _unknown_shape(examined)


def freedom_of_error(examined: Examined) -> float:
    """Return the degrees of freedom that replicates, here or in a pilot, give the error's size."""
    readings = examined.fit.model.readings
    pilot = examined.fit.problem.variable.pilot_readings
    if pilot is not None:
        return float(np.maximum(np.sum(~np.isnan(pilot), axis=0) - 1, 0).sum())
    repeats = np.maximum((readings.seen | readings.below)[: readings.own].sum(axis=0) - 1, 0)
    if not len(rows := np.flatnonzero(repeats)):
        return np.inf
    sampling = examined.sampling.unclustered.take(rows)
    return float(sampling.effective_size(repeats[rows]) * sampling.mean(repeats[rows]))


def _unknown_shape(examined: Examined) -> str | None:
    """Return a warning if the readings are too unreliable to show the shape of the truth.

    A row of reliability r tells as much of the skewness as r^3 rows without error.
    """
    amounts, sampling = examined.amounts, examined.sampling
    reliabilities = amounts.has_amount / (1 + amounts.noise / examined.true_variances)
    rows = examined.fit.model.effective_rows * sampling.mean(reliabilities**3)
    if rows >= _FEWEST_EXACT_ROWS:
        return None
    return (
        f"These data cannot tell the tails of the true {examined.name}: at a reliability of "
        f"{sampling.mean(reliabilities):.2g}, they say as much of its shape as {rows:.2g} readings "
        "without error would. Its outer percentiles rest on the model. Only more rows, or more "
        "readings of each, can mend that."
    )


def words_below_limit(value: float, name: str) -> str:
    """Return the warning on a result at a true value below the limit of detection."""
    return (
        f"{value:.4g} lies below the limit of detection of {name}, where the data show no shape. "
        "That result rests on the model alone, and its interval does not allow for that."
    )


def warning_of_tails(readings: Readings, values: Array) -> str | None:
    """Return a warning if some of these true values lie where there is no reading to show them."""
    asked, name = values[np.isfinite(values)], readings.name
    limit = readings.measured[readings.below].min(initial=np.inf)
    if readings.below.any() and (unseen := asked[asked < limit]).size:
        return words_below_limit(unseen[0], name)
    if readings.has_reference:  # the readings may be in other units, and the references few
        return None
    least, greatest = np.nanmin(readings.measured), np.nanmax(readings.measured)
    if (beyond := asked[(asked < least) | (asked > greatest)]).size:
        return (
            f"{beyond[0]:.4g} lies beyond all readings of {name}, which run from {least:.4g} to "
            f"{greatest:.4g}. That result rests on the model alone."
        )
    return None

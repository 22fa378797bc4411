"""What a true distribution warns of: a model that does not fit, and what the data cannot tell."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import CANNOT_COMPUTE
from csme.checks.misfits import MISFITS, Examined, Misfit, Remedy
from csme.checks.predicted_readings import CHANCES, gap_in_shares
from csme.estimating.score_tests import score_test, strongest
from csme.exceptions import collecting_warnings, show
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.domain import Domain
from csme.fitting.truth_fitting import TruthProblem
from csme.formula.levels import Levels
from csme.specification.specification import specify
from csme.truth import parameters as part
from csme.truth.density import Amounts, Residuals
from csme.truth.readings import Readings
from csme.truth.statistics import OfMoments, Quantiles

# A bias of this many standard errors takes a 95% interval's coverage to 90%. It is laxer than a
# regression's bar, since the worst of five percentiles is judged.
_MATERIAL = 2 / 3
_FEWEST_EXACT_ROWS, _FEWEST_CLUSTERS = 12, 8
_FEWEST_ROWS, _MOST_EXAMINED, _LEAST_DIFFERENCE = 15, 12, 0.05


def warnings_of_distribution(whole: Domain) -> list[str]:
    """Return the warnings of a fit, with at most one on its model and one on its precision."""
    fit = whole.fit
    examined, found = Examined(whole), [*fit.spec.dataset.warnings, *fit.uncertainty.warnings()]
    with np.errstate(all="ignore"):
        if failure := _first_misfit(examined):
            misfit, harm = failure
            size = f" That moves some percentiles by roughly {harm:.1f} standard errors."
            found.append(f"{misfit.sign}{size * bool(harm > 0)} {_advice(examined, misfit)}")
        else:
            found += filter(None, [_too_little_known(examined)])
    if (freedom := fit.settings.design_freedom(np.inf)) < _FEWEST_CLUSTERS:
        found.append(
            f"The clusters leave {freedom} degrees of freedom, too few for reliable standard errors. "
            "Use fit(..., use_t=True), and expect intervals that are still too narrow."
        )
    return found


def _first_misfit(examined: Examined) -> tuple[Misfit, float] | None:
    """Return the first misfit that is significant and material, with its harm; NaN if unknown."""
    for check in MISFITS:
        with contextlib.suppress(*CANNOT_COMPUTE):
            for misfit in check(examined):
                is_significant = misfit.test is not None and misfit.test.is_significant
                if is_significant and not (harm := _harm(examined, misfit)) < _MATERIAL:
                    return misfit, harm
    return None


def _harm(examined: Examined, misfit: Misfit) -> float:
    """Return the largest bias of a percentile, in standard errors; NaN if it is unknown."""
    with contextlib.suppress(*CANNOT_COMPUTE):
        if misfit.harm is not None:
            return misfit.harm()
        for remedy in misfit.remedies[:1]:
            estimate, variance, _ = examined.percentiles
            gaps = Domain(_after(examined.fit, remedy)).point(Quantiles(CHANCES)) - estimate
            return float(np.max(abs(gaps) / np.sqrt(variance)))
    return np.nan


def _after(fit: DistributionFit, remedy: Remedy) -> DistributionFit:
    """Return the fit that a remedy leads to."""
    spec, problem = fit.spec, fit.problem
    if remedy.options is not None:
        spec = specify(spec.arguments, redescribed=[replace(problem.flag, options=remedy.options)])
        problem = TruthProblem.of(spec, spec.measurement.variables[0])
    return DistributionFit.of(spec, problem, fit.settings, remedy.form)


def _advice(examined: Examined, misfit: Misfit) -> str:
    """Return the words of the first remedy after which the model fits, or else what can be said."""
    for remedy in misfit.remedies:
        with contextlib.suppress(*CANNOT_COMPUTE), collecting_warnings():
            left = _first_misfit(Examined(Domain(_after(examined.fit, remedy))))
            if left is None or (remedy.mends_for_certain and left[0].otherwise != misfit.otherwise):
                return remedy.words
    return misfit.otherwise


def _too_little_known(examined: Examined) -> str | None:
    """Return a warning if the readings hardly show the spread or the shape of the truth."""
    name, domain = examined.name, examined.domain
    reliability, variance, _ = domain.estimate(OfMoments(["reliability"], domain.origin))
    if reliability[0] < 2 * (se := np.sqrt(variance[0])):
        return (
            f"These data hardly show how much the true {name} varies: the reliability is "
            f"{reliability[0]:.2g}, with a standard error of {se:.2g}. So its tails are poorly "
            "known, and their intervals may be too narrow. Only more rows, or more readings of "
            "each, can mend that."
        )
    return None if examined.fit.model.readings.is_episodic else _unknown_shape(examined)


def _unknown_shape(examined: Examined) -> str | None:
    """Return a warning if the readings are too unreliable to show the shape of the truth.

    A row of reliability r tells as much of the skewness as r^3 rows without error.
    """
    readings, values, sampling = (
        examined.fit.model.readings,
        examined.fit.estimates,
        examined.sampling,
    )
    amounts = Amounts.of(readings.seen, Residuals.of(readings, values))
    reliabilities = amounts.has_amount / (1 + amounts.noise / np.exp(2 * values[part.SPREAD][0]))
    rows = examined.fit.model.effective_rows * sampling.mean(reliabilities**3)
    if rows >= _FEWEST_EXACT_ROWS:
        return None
    return (
        f"These data cannot tell the tails of the true {examined.name}: at a reliability of "
        f"{sampling.mean(reliabilities):.2g}, they say as much of its shape as {rows:.2g} readings "
        "without error would. Its outer percentiles rest on the model. Only more rows, or more "
        "readings of each, can mend that."
    )


def warnings_of_domains(domains: Sequence[Domain], levels: Levels) -> Iterator[str]:
    """Yield a warning if what the model takes as the same in all these domains is not."""
    examined = [Examined(domain) for domain in domains]
    with np.errstate(all="ignore"):
        warning = _unequal_errors(examined[0], levels) or _unequal_shapes(examined, levels)
    yield from filter(None, [warning, _small_domains(examined, levels)])


def _unequal_errors(examined: Examined, levels: Levels) -> str | None:
    """Return a warning if the error's size differs between some levels, by enough to matter."""
    if (pairs := examined.pairs) is None or len(levels.labels) < 2:
        return None
    indicators, squares = levels.indicators[:, pairs.rows], pairs.errors**2
    test, shares = score_test(squares, indicators[1:], pairs.sampling), pairs.sampling.shares
    ratios = np.sqrt((indicators @ (shares * squares)) / (indicators @ shares))
    excess = np.nanmax(ratios) / np.nanmin(ratios) - 1
    if test is None or not test.is_significant or excess < _LEAST_DIFFERENCE:
        return None
    return (
        f"The error of {examined.name} is {excess:.0%} larger in one level of {levels.name} than in "
        "another, which biases the spread within each. Give mis() those levels as by=."
    )


def _unequal_shapes(examined: Sequence[Examined], levels: Levels) -> str | None:
    """Return a warning if the model does not fit the readings within one of the levels."""
    fit, sampling = examined[0].fit, examined[0].sampling
    if fit.model.readings.is_episodic or not 1 < len(examined) <= _MOST_EXAMINED:
        return None
    gaps = [
        gap_in_shares(fit.model, fit.estimates, sampling, 0, one.whole.inside) for one in examined
    ]
    worst, test = strongest([gap.test for gap in gaps])
    gap = gaps[worst]
    if test is None or not test.is_significant or examined[worst].harm_of(gap) < _MATERIAL:
        return None
    return (
        f"The model gives all levels of {levels.name} one shape, which does not fit the readings of "
        f"{levels.labels[worst]}: {gap.words}. Fit each level by itself, with subset=."
    )


def _small_domains(examined: Sequence[Examined], levels: Levels) -> str | None:
    """Return a warning if some levels have so few rows that their intervals are too narrow."""
    sampling, labels = examined[0].sampling.unclustered, levels.labels
    inside = (sampling.take(np.flatnonzero(levels.codes == k)) for k in range(len(examined)))
    few = [
        labels[k] for k, own in enumerate(inside) if own.effective_size(own.shares) < _FEWEST_ROWS
    ]
    if not few:
        return None
    return (
        f"Where {levels.name} is {show(few)}, the rows are worth fewer than {_FEWEST_ROWS} of equal "
        "weight, so those intervals are too narrow. Merge levels."
    )


def warning_of_tails(readings: Readings, values: Array) -> str | None:
    """Return a warning if some of these true values lie where there is no reading to show them."""
    asked, name = values[np.isfinite(values)], readings.name
    limit = readings.measured[readings.below].min(initial=np.inf)
    if readings.below.any() and (unseen := asked[asked < limit]).size:
        return (
            f"{unseen[0]:.4g} lies below the limit of detection of {name}, where the data show no "
            "shape. That result rests on the model alone, and its interval does not allow for that."
        )
    if readings.has_reference:  # the readings may be in other units, and the references few
        return None
    least, greatest = np.nanmin(readings.measured), np.nanmax(readings.measured)
    if (beyond := asked[(asked < least) | (asked > greatest)]).size:
        return (
            f"{beyond[0]:.4g} lies beyond all readings of {name}, which run from {least:.4g} to "
            f"{greatest:.4g}. That result rests on the model alone."
        )
    return None

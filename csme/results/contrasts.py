"""Working out contrasts of the dose-response, and average slopes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.estimating.mixtures import Mixture, Normal
from csme.exceptions import InputError, check_choice
from csme.fitting.fit import Fit
from csme.fitting.uncertainty import check_variances
from csme.results import averaging
from csme.results.display import dose_labels
from csme.results.effects import Effects, LinkSlopes
from csme.results.intervals import SCALES, Reference
from csme.results.populations import among
from csme.results.ratios import ratio_of
from csme.results.risks import NO_RISK, check_calibrated_hazard, slope_in_excess
from csme.results.scopes import EffectScope


def slope(fit: Fit, scale: str, reference: Reference, rows: Array | None) -> Effects:
    """Return each treatment's average slope among some `rows`, or among all if that is None."""
    check_choice("scale", scale, ("response", "link"))
    if scale == "response":
        fit.spec.outcome.check_has_mean("slope(scale='response')")
    comparisons = fit.spec.treatments.comparisons()
    slopes = averaging.slopes(among(fit, rows), list(comparisons.values()), scale)
    title = f"Average slope on the {scale} scale{EffectScope(rows).whose}"
    labels = list(comparisons)
    check_variances(slopes.variance, labels, 1e-12 * slopes.estimate**2)
    numbers = slopes.estimate, slopes.variance, slopes.distribution
    if scale == "response":
        return Effects(title, labels, *numbers, reference)
    found = LinkSlopes(title, labels, *numbers, reference)
    found._ratio = ratio_of(fit.spec.reported)
    return found


def contrast(
    fit: Fit,
    at: pd.DataFrame,
    versus: pd.DataFrame,
    scale: str,
    reference: Reference,
    scope: EffectScope,
) -> Effects:
    """Return the contrast of the mean under each dose `at` with that under its dose `versus`."""
    check_choice("scale", scale, SCALES)
    if scope.times is None:
        fit.spec.outcome.check_has_mean(f"scale={scale!r}")
    if scale != "difference":
        fit.spec.outcome.check_has_level(f"scale={scale!r}")
    if 1 not in (len(at), len(versus)) and len(at) != len(versus):
        raise InputError("versus must hold one dose, or one for each dose in at.")
    doses = pd.concat([at, versus], ignore_index=True)
    first, second = np.broadcast_arrays(np.arange(len(at)), len(at) + np.arange(len(versus)))
    means = scope.means(fit, doses)
    names, chosen = dose_labels(doses), SCALES[scale]
    labels = [f"{names[j]} vs {names[k]}" for j, k in zip(first, second, strict=True)]
    # A dose against itself would leave only rounding.
    differs = (doses.to_numpy()[first] != doses.to_numpy()[second]).any(axis=1)

    if scope.times is not None:
        if (abs(means.estimate) < NO_RISK).any():
            raise InputError("There is no event by the first of these times. Use later ones.")
        labels = [f"{label}, by time {time:g}" for time in scope.times for label in labels]
        starts = len(doses) * np.arange(len(scope.times))
        differs = np.tile(differs, len(scope.times))
        first, second = (np.add.outer(starts, own).ravel() for own in (first, second))

    def difference(values: Array) -> Array:
        """Return g(first mean) - g(second mean) for each pair, with g the scale's transform."""
        if not chosen.holds(values).all():
            raise InputError(
                f"scale={scale!r} needs means between {chosen.limits[0]} and {chosen.limits[1]}, "
                f"but they run from {values.min():.3g} to {values.max():.3g}. Use "
                "scale='difference'."
            )
        transformed = chosen.transform(values)
        return differs * (transformed[..., first] - transformed[..., second])

    def by_delta_method(normal: Normal) -> tuple[Array, Array]:
        """Return the contrasts and their variances, for means with this normal distribution."""
        values, slopes = chosen.of(normal.estimate)
        up, down = slopes[first, None], slopes[second, None]
        variances = normal.variance_of(lambda each: up * each[first] - down * each[second])
        return differs * (values[first] - values[second]), differs * variances

    estimate = difference(means.estimate)
    distribution: Array | Mixture | None
    if means.resampled is None:
        distribution, variance = means.mixture(by_delta_method), by_delta_method(means)[1]
        rounding = 1e-9 * np.max(abs(means.variance) * chosen.derivative(means.estimate) ** 2)
        check_variances(variance, labels, rounding)
    else:
        distribution = difference(means.resampled)
        variance = distribution.var(axis=0, ddof=1)
    if scope.times is not None:
        rises = chosen.derivative(means.estimate) * slope_in_excess(means.estimate)
        check_calibrated_hazard(fit, rises[first] - rises[second], variance)
    what = "mean outcomes" if scope.times is None else "risks"
    title = f"{scale.replace('_', ' ').capitalize()} of {what}{scope.whose}"
    logged = scale != "difference"
    largest = np.inf if logged else float(np.ptp(scope.limits(fit)))
    return Effects(title, labels, estimate, variance, distribution, reference, logged, largest)

"""Telling the user how large an error the data allow."""

from __future__ import annotations

import math

from csme.corrections.correction import Correction
from csme.exceptions import ErrorTooLargeError
from csme.measurement.given_sizes import WithReliability
from csme.measurement.misclassification import describe, mean_rates, scaled
from csme.measurement.views import VarianceBoundError
from csme.specification.specification import Specification


def too_large(
    failure: VarianceBoundError, spec: Specification, correction: Correction
) -> ErrorTooLargeError:
    """Return the failure as an error that gives the bound in the user's variances and rates."""
    cov = correction.error_cov(spec)
    variances = {v.name: cov.loc[v.name, v.name] for v in spec.measurement.exposures}
    sizes = [
        f"{_rounded_down(failure.fraction * variance):g} for {name} (not {variance:.4g})"
        for name, variance in variances.items()
        if variance > 0
    ]
    rates = [
        f"{describe(v, scaled(mean_rates(v, spec.dataset.stack), failure.fraction))} for {v.name}"
        for v in spec.measurement.misclassified
        if v.is_inverted and (correction.assumes.nondifferential_error or not v.has_subset)
    ]
    if not (sizes or rates):
        names = " and ".join(variable.name for variable in spec.measurement.misclassified)
        return ErrorTooLargeError(
            f"The labels of {names} cannot be corrected in this model: {failure.cause}. A true "
            "level may be all but absent from some kind of row. Use fewer terms, or merge levels."
        )
    together = "With all errors scaled together, the" if len(sizes + rates) > 1 else "The"
    if not rates:
        lowest = "".join(
            f" That is a reliability of {1 - failure.fraction * (1 - v.reliability):.2f} "
            f"for {v.name}."
            for v in spec.measurement.variables
            if isinstance(v, WithReliability)
        )
        return ErrorTooLargeError(
            f"The error variance is too large for these data: {failure.cause}. {together} largest "
            f"that they allow is about {', '.join(sizes)}.{lowest} Check the error's size and "
            "units, or use a simpler model."
        )
    allowed = ", and ".join([*rates, *(f"an error variance of {size}" for size in sizes)])
    return ErrorTooLargeError(
        f"These data contradict the rates of misclassification: {failure.cause}. {together} worst "
        f"that they allow is about {allowed}. Check that the rates are for a population like this "
        "one, or use a simpler model."
    )


def _rounded_down(value: float) -> float:
    """Round down to three significant digits, so that a bound that is shown still holds."""
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit) * unit

"""Signs in the data that an error which is taken as classical is not. They need no fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.corrections.correction import Correction
from csme.measurement import pooled
from csme.specification.specification import Specification


def signs_against(spec: Specification, correction: Correction) -> Iterator[str]:
    if not correction.corrects:
        return
    measurement, classical = spec.measurement, correction.assumes_classical_error
    for variable in measurement.exposures:
        values = variable.values
        two_valued = ((values == values.min()) | (values == values.max())).all()
        if two_valued and (classical or not variable.has_reference):
            yield (
                f"{variable.name} has only two values. Misclassification is no classical "
                "error, so this correction does not apply to it."
            )
    for variable in measurement.described_by("replicates"):
        if drift := pooled.drift(variable.name, variable.detail):
            yield drift
    for variable in measurement.described_by("validation") if classical else ():
        error = measurement.observed_error(variable)
        truth, known = measurement.with_reference(variable).detail, ~np.isnan(error)
        trend = (error - error[known].mean()) * (truth - truth[known].mean())
        weights = measurement.validation_weights
        if any(pooled.mean_plainly_differs(values, weights) for values in (error, trend)):
            yield (
                f"In the validation data the error of {variable.name} has a mean or a trend in "
                "the true value, so it is not classical. Use correction='calibration'."
            )

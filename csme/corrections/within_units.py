"""What raking needs besides, where each unit has an absorbed effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import mean_test
from csme.specification.specification import Specification


def further_predictors(spec: Specification) -> dict[str, Array]:
    """Return the measured outcome, and the units' part of that and of each measurement, by name.

    They only make the predictions of the true values better. Without `absorb=` there are none.
    """
    model, measurement = spec.outcome, spec.measurement
    if not model.absorbs_effects or measurement.instrumented:
        return {}
    measured = {variable.name: variable.values for variable in measurement.exposures}
    for labels in measurement.labels_with_subset:
        indicators = zip(labels.level_names[1:], labels.indicators[1:], strict=True)
        measured |= {f"{labels.name}[{level}]": own for level, own in indicators}
    measured |= model.traits
    values = np.array([*measured.values()])
    of_units = values - model.without_effects(values)
    return model.traits | {f"unit's {k}": own for k, own in zip(measured, of_units, strict=True)}


def warnings_of_subset(spec: Specification, weights: Array) -> Iterator[str]:
    """Yield a warning if a term was validated in rows that were not drawn one by one.

    The errors of a unit's corrected rows then correlate, and the sweep takes out a wrong share.
    """
    model = spec.outcome
    if not (model.absorbs_effects and model.expansion.mismeasured.any()) or weights.all():
        return
    units = model.default_groups
    assert units is not None
    counts = spec.dataset.stack.counts
    if (shared := spec.dataset.units) is not None:  # their rows are validated together
        units, weights, counts = units[shared.first_rows], weights[shared.first_rows], None
    sampling = Sampling(len(units), counts=counts, groups=units)
    excess = sampling.centred(weights)
    of_others = np.bincount(units, weigh(excess, sampling.counts))[units] - excess
    test = mean_test(excess * of_others, sampling)
    if test is not None and test.is_significant:
        design, way_out = "the same number in each unit", "Draw each row with a chance of its own."
        if test.statistic > 0:
            design = "whole units" + ", or all copies of a row" * (sampling.counts is not None)
            way_out = "If so, fit the true values of those units alone, without mis()."
        yield (
            f"The validated rows look like {design}, and not like rows that were drawn one by one. "
            f"With absorb= that can bias a validated term badly. {way_out}"
        )

"""What the design of a study says of a row's truth, beyond the formula's terms.

The likelihood weights a row by its precision, and compares occasions between rows. Both mislead
unless the truth's mean may follow whatever of that design is related to it.
"""

from __future__ import annotations

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import efficient_tests
from csme.truth import parameters as part
from csme.truth.density import ReadingResiduals
from csme.truth.pairs import what_chose_the_repeats
from csme.truth.truth_model import Surface

_RELATED = 0.01


def related_to_truth(one: Surface) -> dict[str, Array]:
    """Return, by name, the columns of the design that the rows' truths plainly go with.

    They may be a row's number of readings, and the means of its occasions' covariates.
    """
    model, values, sampling = one.model, one.values, Sampling.of(one.stack)
    readings, found = model.readings, {}
    occasions, counts = readings.occasions, readings.occasions.taken.sum(axis=0)
    if readings.own < 2:
        return {}
    if what_chose_the_repeats(readings, ReadingResiduals.of(readings, values), sampling) == "truth":
        found["1 / number of readings"] = 1 / counts
    slopes = model.terms(readings, values).slopes
    scores = model.parameters.scores(slopes, slice(None))
    of_means = np.vstack([slopes[name] for name in (part.MEAN, part.CHANCE) if name in values])
    labels = occasions.labels[len(occasions.drifting) :]
    for label, covariate in zip(labels, occasions.covariates, strict=True):
        means = covariate.sum(axis=0) / counts
        tests = efficient_tests(of_means * sampling.centred(means), scores, sampling)
        if any(test is not None and test.pvalue < _RELATED for test in tests):
            found[f"row's mean of {label}"] = means
    return found

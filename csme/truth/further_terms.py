"""What the design of a study says of a row's truth, beyond the formula's terms.

The likelihood weights a row by its precision, and compares occasions between rows. Both mislead
unless the truth's mean may follow whatever of that design is related to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import efficient_tests, score_test
from csme.truth import parameters as part
from csme.truth.density import ReadingResiduals
from csme.truth.pairs import what_chose_the_repeats
from csme.truth.truth_model import TruthSurface

_RELATED = 0.01
_KNOTS, _MOST_PRODUCTS = (0.1, 0.35, 0.65, 0.9), 10


def related_to_truth(one: TruthSurface) -> dict[str, Array]:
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


def curves_of_truth(one: TruthSurface, columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return, by name, the bends and products of these `columns` that the truth plainly follows.

    In a regression, what the truth's mean lacks would be put down to the covariates' own effects.
    """
    model, sampling = one.model, Sampling.of(one.stack)
    slopes = model.terms(model.readings, one.values).slopes
    given, found = Adjustment(sampling, np.array([*columns.values()])), dict[str, Array]()
    for scores in (slopes[name][0] for name in (part.MEAN, part.CHANCE) if name in slopes):
        found |= _bends(scores, columns, given)
        found |= _products(scores, columns, given.beside(*found.values()) if found else given)
    return found


def _bends(
    scores: Array, columns: Mapping[str, Array], given: Adjustment
) -> Iterator[tuple[str, Array]]:
    """Yield the pieces of a broken line in each column whose bends the `scores` follow."""
    sampling, every = given.sampling, max(len(scores) // 5_000, 1)
    residuals = given.residuals(scores)
    for name, values in columns.items():
        knots = np.unique(np.quantile(values[::every], _KNOTS, method="nearest"))
        if not len(knots := knots[(values.min() < knots) & (knots < values.max())]):
            continue
        bends = np.maximum(values - knots[:, None], 0)
        test = score_test(residuals, bends, sampling, values[None])
        if test is not None and test.among(len(columns)).pvalue < _RELATED:
            yield from zip((f"{name} above {knot:.3g}" for knot in knots), bends, strict=True)


def _products(
    scores: Array, columns: Mapping[str, Array], given: Adjustment
) -> Iterator[tuple[str, Array]]:
    """Yield the products of two columns that the `scores` follow, the plainest first."""
    sampling, names = given.sampling, [*columns]
    centred = sampling.centred(np.array([*columns.values()]))
    terms, squares = sampling.shares * given.residuals(scores), centred**2
    per_copy = 1 if sampling.counts is None else sampling.counts
    statistics = ((centred * terms) @ centred.T) ** 2 / (
        (squares * terms**2 / per_copy) @ squares.T
    )
    first, second = np.triu_indices(len(names), 1)
    statistics = np.nan_to_num(statistics[first, second])
    for pair in np.argsort(-statistics)[:_MOST_PRODUCTS]:
        if special.chdtrc(1, statistics[pair]) * len(statistics) < _RELATED:
            product = centred[first[pair]] * centred[second[pair]]
            yield f"{names[first[pair]]} times {names[second[pair]]}", product

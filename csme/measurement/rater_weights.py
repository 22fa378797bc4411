"""Signed weights from ratings, by the method of Bolck, Croon and Hagenaars (2004).

The chances s of the true levels, given a row's ratings alone, are a soft label. With M[k, l] the
mean of s_l at the true level k, the weights s inv(M) have the mean 1 at the true level and 0 at
the others, whatever the row's outcome and terms.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from csme.algebra import Array, rowwise
from csme.estimating.auxiliary import ratio_of_sums
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.formula.levels import indicators_of
from csme.measurement.labels import tells_levels_apart
from csme.measurement.rater_fit import LatentClasses, undetermined
from csme.measurement.raters import Rated


def weights_of_raters(
    variable: Rated, stack: Stack, classes: LatentClasses
) -> tuple[Stack, Callable[[At], Array]]:
    """Return the stack with a block of M for each of the variable's groups, and the weights.

    An outcome that follows the raters' own logit has its chances instead, as in the likelihood.
    """
    if variable.is_own_model:
        return stack, classes.posterior
    size, position, groups = len(variable.levels), len(stack), variable.groups
    count = 1 if groups is None else groups.max() + 1
    # Any shares would do in the soft label, and those near the true ones make it precise.
    shares = np.bincount(variable.codes, stack.counts, size) + 0.5
    true, label = np.nonzero(~np.eye(size, dtype=bool))

    @remembered
    def soft_labels(at: At) -> Array:
        return classes.label_chances(at, shares[:, None])

    def terms(at: At) -> tuple[Array, Array]:
        chances = classes.posterior(at)[None, true]
        if groups is not None:
            chances = chances * indicators_of(groups[at.rows], count)[:, None]
        return np.concatenate(chances * soft_labels(at)[label]), np.concatenate(chances)

    def matrices(values: Array) -> Array:
        """Return M as (true level, soft label, groups)."""
        found = np.zeros((size, size, count))
        found[true, label] = values.reshape(count, -1).T
        return found + np.eye(size)[:, :, None] * (1 - found.sum(axis=1, keepdims=True))

    def weights(at: At) -> Array:
        inverses = rowwise.inverse(matrices(at.values[position]))
        if groups is None:
            return np.asarray(inverses[:, :, 0].T @ soft_labels(at))
        return np.einsum("lkn,ln->kn", inverses[:, :, groups[at.rows]], soft_labels(at))

    levels = variable.level_names
    where = [""] if groups is None else [f" in group {group + 1}" for group in range(count)]
    labels = [
        f"{levels[k]} taken for {levels[j]}{g}"
        for g in where
        for k, j in zip(true, label, strict=True)
    ]
    block = ratio_of_sums(stack, f"joint rating of {variable.name}", labels, terms, np.ones_like)
    if not tells_levels_apart(matrices(block.estimate)):
        raise undetermined(variable)
    return stack.add(block), weights

"""The correction of labels: a row stands for a copy at each true level, with signed weights.

With P[k, j] the chance of the label j at the true level k, a row labelled j gives level k the
weight inv(P)[j, k]. Its mean given the truth is 1 at the true level and 0 at the others.
Raters give weights of the same kind. Predictive values are such weights themselves.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, rowwise, select
from csme.algebra.optional import multiply, weigh
from csme.algebra.variants import Variants
from csme.estimating.auxiliary import ratio_of_sums
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.error_parameters import ErrorParameter, LabelRate
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At, remembered
from csme.exceptions import ErrorTooLargeError, FitError
from csme.formula.levels import indicators_of
from csme.measurement.covariance import with_prior
from csme.measurement.labels import Misclassified, Validated, tells_levels_apart
from csme.measurement.rater_fit import fit_raters
from csme.measurement.rater_weights import weights_of_raters
from csme.measurement.raters import Rated
from csme.measurement.views import View, WorkingData

Rates = Callable[[At], Array]
"""A function that gives P, as (true level, label, one or every row)."""


class LevelWeights(NamedTuple):
    """The weight of each joint level of the misclassified `variables` at these positions.

    Both functions give (levels, rows), with the last variable's level varying fastest. `naive` is
    for weights that correct the labels, and gives the labels' own indicators.
    """

    variables: Sequence[int]
    sizes: Sequence[int]
    weights: Callable[[At], Array]
    naive: Callable[[At], Array] | None = None


def with_copies(view: View, parts: Sequence[LevelWeights], outcomes: Variants[Array]) -> View:
    """Return a view with a copy for each assignment of levels, weighted by the parts' product."""
    if not parts:
        return view
    # Both products run in the same order, with the last variable's level varying fastest.
    order = np.argsort([variable for one in parts for variable in one.variables])
    joint = itertools.product(*(range(size) for one in parts for size in one.sizes))
    by_part = itertools.product(*(range(math.prod(one.sizes)) for one in parts))
    assignments = dict(
        zip((tuple(levels[k] for k in order) for levels in joint), by_part, strict=True)
    )
    corrects = any(one.naive for one in parts)

    def copies(at: At) -> list[WorkingData]:
        (copy,) = view(at)
        weights = [one.weights(at) for one in parts]
        naive = [
            one.naive(at) if one.naive else own for one, own in zip(parts, weights, strict=True)
        ]

        def product(factors: Sequence[Array], picks: Sequence[int]) -> Array | None:
            return multiply(copy.weight, *(f[k] for f, k in zip(factors, picks, strict=True)))

        return [
            copy._replace(
                outcome=outcomes[levels][at.rows] if len(outcomes) > 1 else copy.outcome,
                weight=product(weights, picks),
                levels=levels,
                naive_weight=product(naive, picks) if corrects else None,
            )
            for levels, picks in assignments.items()
        ]

    return remembered(copies)


class CorrectedLabels(NamedTuple):
    """A `stack` with the blocks of the rates, and each variable's level weights and `rates`."""

    stack: Stack
    parts: list[LevelWeights]
    rates: dict[int, Rates]


def correct_labels(
    variables: Mapping[int, Misclassified], stack: Stack, study: ExternalStudy
) -> CorrectedLabels:
    """Fit and check the rates of the `variables`, which are by their position in an assignment."""
    parts, rates = [], {}
    for position, variable in variables.items():
        stack, weights, rates[position] = level_weights(variable, stack, study)
        if variable.is_inverted:
            _check_rates_are_possible(variable, stack, rates[position])
        size = len(variable.levels)
        parts.append(LevelWeights([position], [size], weights, partial(_as_labelled, variable)))
    return CorrectedLabels(stack, parts, rates)


def _as_labelled(variable: Misclassified, at: At) -> Array:
    """Return the indicators of some rows' labels."""
    return indicators_of(variable.codes[at.rows], len(variable.levels))


def level_weights(
    variable: Misclassified, stack: Stack, study: ExternalStudy
) -> tuple[Stack, Callable[[At], Array], Rates]:
    """Return the stack with a variable's blocks, the weights of its true levels, and its rates."""
    if isinstance(variable, Rated):
        stack, classes = fit_raters(variable, stack)
        rates = _implied_rates(variable, stack, classes.posterior)
        return *weights_of_raters(variable, stack, classes), rates
    stack, matrix = fit_rates(variable, stack, study)
    if variable.is_predictive:

        def chances(at: At) -> Array:
            return np.einsum("lkn,ln->kn", matrix(at), _as_labelled(variable, at))

        return stack, chances, _implied_rates(variable, stack, chances)
    if variable.validated is not None and not tells_levels_apart(
        matrix(stack.at(_one_row_of_each(variable)))
    ):
        raise FitError(_why_no_rates(variable, variable.validated))
    return stack, lambda at: signed_weights(matrix(at), variable.codes[at.rows]), matrix


def _one_row_of_each(variable: Misclassified) -> Array:
    """Return the position of a row in each level of the variable's `by`, or else of any row."""
    codes = np.zeros(1) if variable.by is None else variable.by.codes
    return np.unique(codes, return_index=True)[1]


def _implied_rates(variable: Misclassified, stack: Stack, chances: Callable[[At], Array]) -> Rates:
    """Return the rates of the labels, if the rows have these `chances` of each true level."""

    @cache
    def matrix() -> Array:
        table = weigh(chances(stack.at()), stack.mass) @ variable.indicators.T
        return (table / table.sum(axis=1, keepdims=True))[:, :, None]

    return lambda at: matrix()


def signed_weights(matrix: Array, codes: Array) -> Array:
    """Return inv(P)[label, k] for each true level k and each row's label, as (levels, rows)."""
    if matrix.shape[2] == 1:
        return select(rowwise.inverse(matrix)[:, :, 0].T, codes)
    if len(matrix) > 2:
        return np.einsum("lkn,ln->kn", rowwise.inverse(matrix), indicators_of(codes, len(matrix)))
    positive = (codes - matrix[0, 1]) / (matrix[1, 1] - matrix[0, 1])
    return np.array([1 - positive, positive])


def fit_rates(variable: Misclassified, stack: Stack, study: ExternalStudy) -> tuple[Stack, Rates]:
    """Return the stack with any blocks of estimated or uncertain rates, and what gives P."""
    if (validated := variable.validated) is not None:
        return _fit_to_validated(variable, validated, stack, study)
    positions = range(len(stack), len(stack) + len(variable.priors))
    for keyword, prior, level in variable.priors:
        if variable.is_predictive:  # by which nothing is divided
            rate = ErrorParameter(0, variable.name, prior=prior)
        else:
            pole = _label_shares(variable, stack, level)[int(keyword == "sensitivity")]
            rate = LabelRate(0, variable.name, prior=prior, pole=pole)
        stack = with_prior(stack, keyword, rate, variable.where(level))

    def rates(at: At) -> Array:
        return variable.matrix_at([at.values[k][0] for k in positions], at.rows)

    if positions and (np.einsum("kkn->n", rates(stack.at())) <= 1).any():
        raise FitError(f"These rates make the labels of {variable.name} no better than chance.")
    return stack, rates


def _label_shares(variable: Misclassified, stack: Stack, level: int | None) -> Array:
    """Return the share of each label, in all rows or in one level of the variable's `by`."""
    inside = None if level is None or variable.by is None else variable.by.codes == level
    return np.bincount(variable.codes, stack.shares(inside), len(variable.levels))


def _fit_to_validated(
    variable: Misclassified, validated: Validated, stack: Stack, study: ExternalStudy
) -> tuple[Stack, Rates]:
    """Return the stack with a block of rates, or one for each level of `by`, and what gives P."""
    by, first = variable.by, len(stack)
    host = study(len(validated.rows)) if validated.external else stack
    rows = np.arange(host.rows) if validated.external else validated.rows
    levels = [None] if by is None else range(len(by.labels))
    for level in levels:
        shares = _label_shares(variable, stack, level)
        host = host.add(_estimated(variable, validated, rows, host, shares, level))
    stack = stack.add_study(host, [None] * len(levels)) if validated.external else host
    each = [rates_in_block(variable, position) for position in range(first, len(stack))]
    if by is None:
        return stack, each[0]
    return stack, lambda at: np.concatenate([own(at) for own in each], 2)[:, :, by.codes[at.rows]]


def free_entries(variable: Misclassified) -> Mapping[str, tuple[int, int]]:
    """Return by name the entries of P that are parameters. The rest make its rows sum to 1."""
    name, levels = variable.name, variable.level_names
    if variable.is_binary:
        return {f"sensitivity({name})": (1, 1), f"specificity({name})": (0, 0)}
    return {
        f"{name}: {levels[k]} recorded as {levels[j]}": (k, j)
        for k, j in itertools.permutations(range(len(levels)), 2)
    }


def rates_in_block(variable: Misclassified, position: int) -> Rates:
    """Return the function that gives P from the block of its free entries at `position`."""
    free = free_entries(variable)
    return lambda at: _completed(at.values[position], free)


def rates_block(
    variable: Misclassified,
    stack: Stack,
    table: Callable[[At], tuple[Array, Array]],
    level: int | None = None,
) -> Block:
    """Return the block of P's free entries: the share of each label at each true level.

    `table` gives each row's weight for each true level, (levels, rows), and its label's code.
    """
    free = free_entries(variable)
    true, labels = np.transpose(list(free.values()))

    def terms(at: At) -> tuple[Array, Array]:
        weights, codes = table(at)
        return weights[true] * (labels[:, None] == codes), weights[true]

    name = f"misclassification of {variable.name}{variable.where(level)}"
    return ratio_of_sums(stack, name, list(free), terms, np.ones_like)


def _completed(values: Array, free: Mapping[str, tuple[int, int]]) -> Array:
    """Return P from the values of its `free` entries, with each row completed to sum to 1."""
    true, labels = np.transpose(list(free.values()))
    matrix, is_free = np.zeros((2, true.max() + 1, true.max() + 1))
    matrix[true, labels], is_free[true, labels] = values[:, 0], 1
    return (matrix + (1 - is_free) * (1 - matrix.sum(axis=1, keepdims=True)))[:, :, None]


def _estimated(
    variable: Misclassified,
    validated: Validated,
    rows: Array,
    stack: Stack,
    shares: Array,
    level: int | None,
) -> Block:
    """Return the block of the rates, from the validated `rows` of `stack`, or of a `level` of them.

    `shares` are those of the labels in the main study, which place the poles of a binary
    correction.
    """
    free = free_entries(variable)
    true, labels = np.transpose(list(free.values()))
    among, codes = np.zeros((len(variable.levels), stack.rows)), np.zeros(stack.rows, dtype=int)
    among[:, rows] = weigh(indicators_of(validated.truth, len(among)), validated.weights)
    among[:, rows] *= level is None or validated.groups == level
    among = weigh(among, None if validated.external else variable.portion)
    codes[rows] = validated.labels
    block = rates_block(variable, stack, lambda at: (among[:, at.rows], codes[at.rows]), level)
    matrix, counted = _completed(block.estimate[:, None], free)[:, :, 0], weigh(among, stack.mass)
    sizes = (counted.sum(axis=1) ** 2 / weigh(counted * among, stack.weights).sum(axis=1))[true]
    # A binary rate ends where it leaves a level no share, and any other where it has taken all.
    poles = shares[labels] if len(matrix) == 2 else matrix[true, labels] + matrix[true, true]
    rates = [LabelRate(k, variable.name, sizes[k], pole=poles[k]) for k in range(len(free))]
    return replace(block, error_parameters=rates)


def mean_rates(variable: Misclassified, stack: Stack) -> Array:
    """Return P as the rows of an empty stack estimate it, averaged over them."""
    stack, rates = fit_rates(variable, stack, Stack)
    return stack.mean(rates(stack.at()))


def _check_rates_are_possible(variable: Misclassified, stack: Stack, rates: Rates) -> None:
    """Refuse rates under which a true level would have no share of the rows."""
    matrix = rates(stack.at())
    shares = stack.mean(signed_weights(matrix, variable.codes))
    if shares.min() > 0:
        return
    matrix, labelled, level = stack.mean(matrix), stack.mean(variable.indicators), np.argmin(shares)
    if variable.is_binary and rates(stack.at()).shape[2] == 1:
        rate, least = "specificity" if level else "sensitivity", 1 - labelled[level]
        allowed = f"only a {rate} above {least:.3f}, not {matrix[1 - level, 1 - level]:.3f}"
    else:
        fraction = labelled[level] / (labelled[level] - shares[level])
        allowed = f"at worst about {describe(variable, scaled(matrix, fraction))}"
    raise ErrorTooLargeError(
        f"These data contradict the rates of {variable.name}: {labelled[level]:.1%} of the rows "
        f"are labelled {variable.level_names[level]!r}, fewer than mistakes alone would give, so "
        f"the true share would be {shares[level]:.1%}. They allow {allowed}. Check that the rates "
        "are for a population like this one."
    )


def _why_no_rates(variable: Misclassified, validated: Validated) -> str:
    """Return the likely cause of estimated rates that cannot be inverted, and the way out."""
    if unchecked := set(range(len(variable.levels))).difference(validated.labels):
        return variable.why_no_audit(min(unchecked))
    cause = "Check that both columns are coded alike."
    cells = len(variable.levels) ** 2 * (1 if variable.by is None else len(variable.by.labels))
    if validated.external and len(validated.rows) <= cells:
        cause = "If validation_data is a table of counts, name their column as freq_weights=."
    return (
        f"In the validated rows the labels of {variable.name} are no better than chance, so their "
        f"rates cannot be inverted. {cause}"
    )


def scaled(matrix: Array, fraction: float) -> Array:
    """Return the rates whose weights are this `fraction` of the way from the labels' to these."""
    identity = np.eye(len(matrix))
    return np.linalg.inv(identity + fraction * (np.linalg.inv(matrix) - identity))


def describe(variable: Misclassified, matrix: Array) -> str:
    """Return the chances of a right label in the words of a message, rounded up."""
    right = np.minimum(np.ceil(1000 * np.diag(matrix) - 1e-6) / 1000, 1)
    if variable.is_binary:
        return f"sensitivity {right[1]:g} and specificity {right[0]:g}"
    pairs = zip(right, variable.level_names, strict=True)
    return "chances of a right label of " + ", ".join(f"{p:g} for {level!r}" for p, level in pairs)

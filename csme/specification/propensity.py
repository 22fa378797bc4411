"""From `propensity=` to the factors of a density."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csme import limits
from csme.algebra import Array
from csme.algebra.design_matrices import Design, TaylorDesign
from csme.algebra.variants import Variants
from csme.causal.densities import DiscreteFactor, NormalFactor, PropensityFactor
from csme.causal.known import KnownNormal, as_matrices
from csme.estimating.auxiliary import Regressors, spread
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import score_test
from csme.exceptions import InputError, UnsupportedError
from csme.formula.expansion import expand
from csme.formula.expressions import Expression
from csme.formula.matrix import ModelMatrix
from csme.formula.scope import quoted
from csme.inputs import ColumnLike
from csme.measurement.normal_model import Responses
from csme.specification.arguments import known_mean_label
from csme.specification.dataset import Dataset
from csme.specification.treatments import discrete_levels


def propensity_formulas(models: Sequence[str | KnownNormal]) -> list[str]:
    """Return each propensity model's formula; that of a known density only names its treatments."""
    return [
        model if isinstance(model, str) else " + ".join(map(_spelled, model.mean)) + " ~ 1"
        for model in models
    ]


def known_means(models: Sequence[str | KnownNormal]) -> dict[str, ColumnLike]:
    """Return the known means of treatments that differ by row, by a name for messages."""
    means = {k: v for m in models if isinstance(m, KnownNormal) for k, v in m.mean.items()}
    return {known_mean_label(name): mean for name, mean in means.items() if not _scalar(mean)}


def propensity_factors(
    models: Sequence[str | KnownNormal], dataset: Dataset, variables: Sequence[str]
) -> list[PropensityFactor]:
    """Return the factors of the treatments' density, whose formulas are the data set's last."""
    matrices = dataset.matrices[len(dataset.matrices) - len(models) :]
    _check_order(dataset, matrices)
    pairs = zip(models, matrices, strict=True)
    return [_factor(model, dataset, matrix, variables) for model, matrix in pairs]


def regressors(
    dataset: Dataset, matrix: ModelMatrix, variables: Sequence[str], what: str, way_out: str = ""
) -> Regressors:
    """Return the regressors of a model of weights, which must be linear in the noisy variables.

    `what` names the model in a refusal, and `way_out` ends the advice.
    """
    expansion = expand(matrix, variables, dataset.true_levels)

    def terms(design: Design) -> Array:
        """Return the design at the measured values, and then its slope in each noisy variable."""
        if not isinstance(design, TaylorDesign) or design.degree > 1:
            raise UnsupportedError(
                f"{what} must be linear in the mismeasured variables, and {expansion.highest} is "
                f"not. Drop that term{way_out}."
            )
        return design.terms.dense() if expansion.has_noise else design.at()[None]

    sizes = [spread(dataset.table.columns[name]) for name in variables]
    by_levels = expansion.designs.map(terms)
    if_several = by_levels if len(by_levels) > 1 else None
    return Regressors(by_levels[()], matrix.names, expansion.basis, sizes, if_several)


def _scalar(mean: ColumnLike) -> bool:
    """Whether a known mean is one number for all rows."""
    return np.ndim(mean) == 0 and not isinstance(mean, str)


def _spelled(name: str) -> str:
    """Return a treatment as a formula must spell it: code as it is, and an odd name quoted."""
    return name if name.endswith(")") else quoted(name)


def _check_order(dataset: Dataset, matrices: Sequence[ModelMatrix]) -> None:
    """Refuse a treatment that is modelled twice, or that is conditioned on before its own model.

    Conditional densities multiply to a joint one only in such an order.
    """
    later: set[str] = set()
    for matrix in reversed(matrices):
        own = set(matrix.formula.left_columns)
        if twice := own & later:
            raise InputError(f"propensity= models {', '.join(dataset.data_columns(twice))} twice.")
        later |= own
        if ahead := later & matrix.formula.columns:
            raise InputError(
                f"The propensity model {matrix.formula.text!r} conditions on "
                f"{', '.join(dataset.data_columns(ahead))}. A model may condition only on "
                "covariates and on the treatments of earlier models in the list."
            )


def _factor(
    item: str | KnownNormal, dataset: Dataset, matrix: ModelMatrix, variables: Sequence[str]
) -> PropensityFactor:
    """Return one factor of the treatments' density: a known or fitted normal, or a logit model."""
    left = matrix.formula.left
    columns = [expression.column for expression in left]
    if isinstance(item, KnownNormal):
        means = [
            np.full(dataset.table.rows, mean, dtype=float)
            if _scalar(mean)
            else dataset.vectors[known_mean_label(name)]
            for name, mean in item.mean.items()
        ]
        responses = _responses(dataset, left, variables)
        return NormalFactor(responses, columns, known=(np.array(means), as_matrices(item.cov)))

    on = regressors(dataset, matrix, variables, "A propensity model", ", or use gformula()")
    discrete = [expression for expression in left if _is_discrete(dataset, expression)]
    if not discrete:
        return NormalFactor(_responses(dataset, left, variables), columns, on)
    if len(left) > 1:
        raise InputError(
            f"{discrete[0].label} is discrete, so it cannot be jointly normal with other "
            "treatments. Give propensity= a list, with a formula of its own for it."
        )
    factor = _discrete_factor(dataset, left[0], on)
    tells = size_tells_level(dataset, matrix, factor.indicators[()])
    return replace(factor, size_tells_level=tells)


def size_tells_level(dataset: Dataset, matrix: ModelMatrix, indicators: Array) -> bool:
    """Whether the size of the error in a logit model's terms goes with its levels.

    The test is lenient, since the score that allows for this is valid without it too.
    """
    sampling, terms = Sampling.of(dataset.stack), matrix.formula.columns
    sizes = [variable.size_columns for flag, variable in dataset.continuous if flag.column in terms]
    tests = [
        score_test(level, own, sampling) for own in sizes if len(own) for level in indicators[1:]
    ]
    return any(test is not None and test.pvalue < 0.01 for test in tests)


def _is_discrete(dataset: Dataset, expression: Expression) -> bool:
    """Whether a treatment is misclassified, a category or two-valued, and so gets a logit model."""
    factor = dataset.factors[expression]
    if set(expression.columns) <= set(dataset.true_levels.columns):
        return True
    if any(map(dataset.flag, expression.columns)):
        return False
    if expression.column:
        return discrete_levels(dataset, expression.column) is not None
    return factor.levels is not None or len(np.unique(factor.values[0])) <= 2


def _discrete_factor(dataset: Dataset, expression: Expression, on: Regressors) -> DiscreteFactor:
    """Return the multinomial logit model of a discrete treatment `on` some regressors."""
    factor = dataset.factors[expression]
    values, first = np.unique(factor.values[0], return_index=True)
    if len(values) < 2:
        raise InputError(f"The treatment {factor.label} has one value only.")
    if len(values) > limits.TREATMENT_LEVELS:
        raise InputError(
            f"The treatment {factor.label} has {len(values):,} levels, past the limit of "
            f"{limits.TREATMENT_LEVELS} for a propensity model. Merge levels, model it as a "
            "number, or use gformula()."
        )
    shown = [f"{v:g}" if factor.levels is None else factor.levels[v] for v in values]
    # Levels stand for values of a column only if they map to it one to one.
    (column, *others), levels = expression.columns, None
    own = None if others else discrete_levels(dataset, column)
    if own is not None and len(own) == len(values):
        levels = dataset.table.columns[column][first]
    return DiscreteFactor(
        factor.label,
        [f"{factor.label}[{level}]" for level in shown],
        _indicators(dataset, expression, values),
        on,
        None if levels is None else column,
        levels,
    )


def _indicators(dataset: Dataset, expression: Expression, values: Array) -> Variants[Array]:
    """Return the indicators of a treatment's `values`, at each assignment of true levels."""
    indicators = dataset.at_true_levels(expression).map(lambda own: 1.0 * (values[:, None] == own))
    if not all(own.any(axis=0).all() for own in indicators.values):
        raise InputError(f"No row has one of the values that {expression.label} may truly take.")
    return indicators


def _responses(dataset: Dataset, left: Sequence[Expression], variables: Sequence[str]) -> Responses:
    """Return the treatments of a normal density, marking which mismeasured variable each is."""
    names, values = [], []
    for expression in left:
        factor, flag = dataset.factors[expression], dataset.flag(expression.column)
        if labels := set(dataset.true_levels.columns).intersection(expression.columns):
            raise UnsupportedError(
                f"{labels.pop()} is misclassified, so it has no normal density. Put it alone on "
                "the left of a formula in propensity=."
            )
        if not flag and (flagged := set(variables).intersection(expression.columns)):
            raise UnsupportedError(
                f"A mismeasured treatment is modelled on the scale of its error: put "
                f"{flagged.pop()} itself on the left of propensity=, not {factor.label}."
            )
        if factor.levels is not None or len(factor.values) != 1:
            raise InputError(f"A normal treatment must be one column of numbers: {factor.label}.")
        names.append(flag.name if flag else factor.label)
        values.append(factor.values[0])
    picks = [[float(expression.column == name) for expression in left] for name in variables]
    return Responses(names, np.array(values), np.reshape(picks, (len(variables), len(left))))

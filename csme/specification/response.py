"""From a data set and a family to an outcome model, with the checks that the family implies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError, show
from csme.families import links
from csme.formula.expansion import expand
from csme.formula.scope import quoted
from csme.inputs import Family
from csme.outcomes.fixed_effects import FixedEffects
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset


def outcome_model(arguments: Arguments, dataset: Dataset, variables: Sequence[str]) -> OutcomeModel:
    """Return the GLM of the data set's first formula, with any absorbed effects."""
    family = arguments.family
    if arguments.absorbed:
        _check_can_absorb(arguments)
    if arguments.is_distribution and dataset.misclassified:
        y, trials = 1.0 * dataset.misclassified[0].codes, None
    else:
        y, trials = _response(dataset, family)
    offset = total_offset(dataset.vectors, family)
    _check_outcome_labels(dataset, trials)
    if trials is not None and arguments.missing_model is not None:
        raise UnsupportedError(
            "missing_model= needs one outcome a row, since a lost row's number of trials is not "
            "known. Write a row for the successes and one for the failures, with freq_weights=."
        )
    matrix, true_levels = dataset.matrices[0], dataset.true_levels
    if not arguments.absorbed:
        expansion = expand(matrix, variables, true_levels)
        return GeneralisedLinear(expansion, family, y, offset, trials, dataset.observed)
    columns = {name: dataset.frame.column(name)[dataset.rows] for name in arguments.absorbed}
    factors = {name: pd.factorize(column)[0] for name, column in columns.items()}
    return FixedEffects.of(
        matrix, variables, true_levels, family, y, offset, factors, dataset.stack
    )


def _check_outcome_labels(dataset: Dataset, trials: Array | None) -> None:
    """Refuse a misclassified outcome that is a count of trials, or also a term."""
    for column in dataset.true_levels.columns.keys() & dataset.formulas[0].left_columns:
        if trials is not None:
            raise InputError(
                f"The misclassified outcome {column} must be one label a row. For counts, write a "
                "row for each label, with freq_weights=."
            )
        if any(column in formula.columns for formula in dataset.formulas):
            raise InputError(f"The misclassified outcome {column} cannot be a term as well.")


def _check_can_absorb(arguments: Arguments) -> None:
    """Refuse `absorb=` in a model that is not linear, or that has estimated weights."""
    if not links.is_linear(arguments.family):
        raise UnsupportedError(
            f"absorb= is for linear models, not the {links.describe(arguments.family)}. Put "
            f"C({quoted(arguments.absorbed[0])}) in the formula, which is right if each level has "
            "many rows and warns if not; or use ols(..., absorb=) for effects on the outcome's own "
            "scale, such as risk differences."
        )
    if arguments.missing_model is not None:
        raise UnsupportedError(
            "absorb= does not go with the weights of missing_model=. Leave that out: the effects "
            "allow for any loss that depends on the unit or on the model's terms. Or put "
            f"C({quoted(arguments.absorbed[0])}) in the formula."
        )
    if arguments.propensity_models:
        raise UnsupportedError(
            "absorb= does not go with propensity weights. Use ols() or gformula() with absorb=, "
            f"or put C({quoted(arguments.absorbed[0])}) in the formulas."
        )


def outcome_name(dataset: Dataset) -> str:
    """Return the first formula's left side as text, without any `mis()`."""
    left = dataset.formulas[0].left
    return " + ".join(flag.name if (flag := dataset.flag(e.column)) else e.label for e in left)


def total_offset(vectors: Mapping[str, Array], family: Family) -> Array | None:
    """Return offset + log(exposure), or None if there is neither."""
    offset, exposure = vectors.get("offset"), vectors.get("exposure")
    if exposure is None:
        return offset
    if links.link_kind(family) != "log":
        raise UnsupportedError("exposure= is time at risk, and needs the log link. Use offset=.")
    if (exposure <= 0).any():
        raise InputError(f"exposure must be positive, but has {show(exposure[exposure <= 0])}.")
    return np.log(exposure) if offset is None else offset + np.log(exposure)


def _response(dataset: Dataset, family: Family) -> tuple[Array, Array | None]:
    """Return the outcome and any numbers of trials, refusing values that the family cannot have."""
    name, binomial = outcome_name(dataset), isinstance(family, families.Binomial)
    columns: list[Array] = []
    for expression in dataset.formulas[0].left:
        factor = dataset.factors[expression]
        is_label = not dataset.true_levels.columns.keys().isdisjoint(expression.columns)
        levels = None if factor.levels is None else list(factor.levels)
        if levels is not None and not (levels == [0, 1] and (is_label or levels[1] is True)):
            raise InputError(f"The outcome {name} must be numbers, not {show(levels)}.")
        columns += [np.asarray(column, dtype=float) for column in factor.values]
    if len(columns) > 1 + binomial:
        raise InputError(
            f"The outcome {name} has {len(columns)} columns. Only the Binomial family takes two: "
            "'successes + failures ~ ...'."
        )

    low, high = links.mean_range(family)
    trials = columns[0] + columns[1] if len(columns) == 2 else None
    positive = isinstance(family, families.Gamma | families.InverseGaussian)
    checked = [(f"the outcome {name}", values) for values in columns]
    checked += [
        (f"the true values of {name}", variable.reference)
        for variable in dataset.variables
        if variable.name == name and variable.has_true_values
    ]
    for what, values in checked:
        wrong = (values <= low) if positive else (values < low)
        wrong |= (values > high) & (trials is None)
        if wrong.any():
            allowed = "positive" if positive else "at least 0"
            if binomial and trials is None:
                allowed = "from 0 to 1 (for counts, write 'successes + failures ~ ...')"
            raise InputError(
                f"Under the {type(family).__name__} family {what} must be {allowed}, "
                f"but has {show(np.unique(values[wrong]))}."
            )
    y = columns[0]
    if low == 0 and (not y.any() or (y == (high if trials is None else trials)).all()):
        raise InputError(
            f"The outcome {name} has no events or only events, which is complete separation."
        )
    if trials is None and not np.ptp(y) and not {"offset", "exposure"} & set(dataset.vectors):
        raise InputError(f"The outcome {name} is {y[0]:g} in every row.")
    return y, trials

"""Reading `mediator=`, and refusing formulas that do not make a mediation."""

from __future__ import annotations

from collections.abc import Sequence

from csme.algebra.design_matrices import TaylorDesign
from csme.causal.mediator import Mediator
from csme.exceptions import InputError, OptionError, UnsupportedError, show
from csme.families import links
from csme.formula import frames
from csme.formula.expansion import expand
from csme.formula.frames import Column
from csme.formula.parsing import Parsed
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset
from csme.specification.treatments import Treatments, discrete_levels

_NOT_TAKEN = {
    "absorb": "Put the absorbed column into both formulas with C().",
    "missing_model": "Give the inverse of the chance of having the outcome as sampling_weights=.",
}


def check_formulas(arguments: Arguments, parsed: Parsed) -> None:
    """Refuse options that a mediation lacks, and a mediator that is no term of the outcome's."""
    for option, way_out in _NOT_TAKEN.items():
        if getattr(arguments, option) is not None:
            raise UnsupportedError(f"{option}= does not go with a mediation. {way_out}")
    if not isinstance(arguments.treatment, str):
        raise OptionError(f"treatment= is one column's name, not {arguments.treatment!r}.")
    outcome, formula = parsed.formulas[0], parsed.formulas[-1]
    (left, *others), names = formula.left, set(formula.left_columns)
    if others:
        raise UnsupportedError("mediator= takes one mediator. Fit a mediation for each.")
    if left.column is None and left.marked_as_categories != names:
        raise InputError(
            f"The left side of mediator= must be a plain column or a mis(), not {left.label}. "
            "Compute it as a column, and use that in both formulas."
        )
    if not names <= outcome.columns:
        raise InputError(
            f"The mediator {left.label} is not in the outcome's formula {outcome.text!r}, so no "
            "effect could pass through it. Add it there."
        )
    if wrong := formula.columns & {*names, *outcome.left_columns}:
        raise InputError(
            f"The terms of mediator= must come before the mediator, so {wrong.pop()} cannot be one."
        )


def read_mediator(
    arguments: Arguments, dataset: Dataset, outcome: OutcomeModel, exposures: Sequence[str]
) -> Mediator:
    """Return the mediator's model, whose formula is the last."""
    matrix = dataset.matrices[-1]
    (column,) = set(matrix.formula.left_columns)
    treatments = Treatments(dataset, arguments.treatment, 0)
    if column in treatments.columns:
        raise InputError(f"{column} cannot be both the treatment and the mediator.")
    if treatments.columns.isdisjoint(matrix.formula.columns):
        raise InputError(
            f"The treatment {arguments.treatment} is not in the mediator's formula "
            f"{matrix.formula.text!r}, so it could not act through it. Add it there."
        )
    if outcome.tied is not None:
        raise UnsupportedError(
            "In a mediation, neither the outcome nor an offset can hold a mismeasured variable. "
            "Take the later value as the outcome, with the earlier one as a term."
        )
    levels = _levels(dataset, column)
    has_spread = levels is None and not _is_linear_in(outcome, dataset, column)
    return Mediator(column, expand(matrix, exposures, dataset.true_levels), levels, has_spread)


def _levels(dataset: Dataset, column: str) -> Column | None:
    """Return the two levels of a binary mediator, or None for a continuous one; refuse others."""
    levels, values = discrete_levels(dataset, column), dataset.table.columns[column]
    if levels is not None and len(levels) != 2:
        raise UnsupportedError(
            f"A mediator is continuous or binary, and {column} has the levels "
            f"{show(list(levels))}. Merge them into two, or take it as a number."
        )
    if levels is None and len(frames.distinct(values)) == 2:
        raise InputError(
            f"The mediator {column} has two values, and is taken as a number. Put C() around its "
            "mis(), with validation=; or give its sensitivity= and specificity=."
        )
    return levels


def _is_linear_in(outcome: OutcomeModel, dataset: Dataset, column: str) -> bool:
    """Whether the outcome's mean is a straight line in a column, whose spread cannot matter."""
    if links.link_kind(outcome.family) != "identity":
        return False
    matrix = outcome.expansion.matrix
    design = expand(matrix, [column], dataset.true_levels).design
    return isinstance(design, TaylorDesign) and design.degree <= 1

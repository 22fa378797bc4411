"""Reading the models that compare rows within groups: Cox's, and that of matched sets."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.algebra.sweeping import Sweep
from csme.exceptions import InputError, UnsupportedError, show
from csme.formula import frames
from csme.formula.frames import Column
from csme.formula.levels import Levels
from csme.formula.lookalikes import is_code_for_missing
from csme.formula.parsing import Parsed
from csme.outcomes.cox import Cox
from csme.outcomes.matched_sets import MatchedSets
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.risk_sets import RiskSets, with_ties_restored
from csme.outcomes.strata import within_groups
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset, read_dataset
from csme.specification.response import outcome_name

_NOT_IN_COX = {
    "absorb": "Give strata= for a baseline hazard of each level.",
    "exposure": "The time at risk is the formula's left side.",
    "missing_model": "Give a lost row the time at which it was last seen, and the status 0.",
    "var_weights": "For chances of being sampled, use sampling_weights=.",
    "outcome": "The augmented estimator does not extend to it: use gformula() or plain ipw().",
}
_NOT_IN_SETS = {
    "absorb": "The sets are given by groups=.",
    "exposure": "Use offset=.",
    "missing_model": "Loss that depends on the set or on the model's terms does no harm.",
    "var_weights": "For chances of being sampled, use sampling_weights=.",
    "freq_weights": "Repeat each set under a label of its own.",
}


def check_options(arguments: Arguments, parsed: Parsed) -> None:
    """Refuse the options and errors that a Cox model, or one of matched sets, does not take."""
    kind = "a Cox model" if arguments.is_survival else "matched sets"
    refused = _NOT_IN_COX if arguments.is_survival else _NOT_IN_SETS
    for option, way_out in refused.items():
        if getattr(arguments, option) is not None:
            raise UnsupportedError(f"{option}= does not go with {kind}. {way_out}")
    for flag in parsed.flags:
        if flag.column in parsed.formulas[0].left_columns:
            raise UnsupportedError(
                f"With {kind}, an error in the outcome {flag.name} cannot be corrected. Take mis() "
                "off it; or for an event by a fixed time, use logit()."
            )
        if flag.is_misclassified and not arguments.is_survival:
            raise UnsupportedError(
                f"The misclassification of {flag.name} cannot be corrected in small sets. Use "
                "logit() with the matching variables as terms, or ols() with absorb=."
            )


def group_levels(columns: Sequence[Column], rows: Array, name: str) -> Levels:
    """Return the grouping of some rows by each combination of the columns' labels."""
    found = []
    for position, column in enumerate(columns):
        if column.ndim > 1:
            raise InputError(f"{name} must be one label per row, or the names of columns.")
        if frames.is_missing(own := column[rows]).any():
            raise InputError(f"{name} has missing values.")
        found.append(Levels.of(f"{name} {position}", own))
    return functools.reduce(Levels.crossed, found)._replace(name=name)


def strata_of(arguments: Arguments, dataset: Dataset) -> Levels:
    """Return a Cox model's strata on the used rows; without `strata=`, they are all one."""
    if (columns := arguments.labels.get("strata")) is None:
        return Levels("strata", [None], np.zeros(dataset.table.rows, dtype=int))
    return group_levels(columns, dataset.rows, "strata")


def cox_model(arguments: Arguments, dataset: Dataset, variables: Sequence[str]) -> Cox:
    """Return the Cox model of the first formula, after checking its times and events."""
    time, entry, stack = _one_column(dataset, "time"), dataset.vectors.get("entry"), dataset.stack
    _check_times(time, entry, outcome_name(dataset))
    time, entry = with_ties_restored(time, entry)
    status = dataset.vectors.get("status", np.ones(len(time)))
    _check_is_zero_or_one(status, "status", "an event")
    if not status.any():
        raise InputError("There are no events: status is 0 in every row that is fitted.")
    efron, strata = arguments.ties == "efron", strata_of(arguments, dataset).codes
    if efron and weigh(status, stack.counts).sum() > limits.ARRAY_CELLS / 20:
        raise UnsupportedError(
            "These counts are too many events for Efron's rule. Use ties='breslow'."
        )
    subject = "The strata" if strata.any() else "The levels of the baseline hazard"
    fields = _grouped_fields(dataset, variables, strata, subject)
    sets = RiskSets(time, status == 1, entry, strata)
    model = Cox(
        family=arguments.family, y=status, sets=sets, efron=efron, counts=stack.counts, **fields
    )
    if arguments.is_causal:
        check_one_row_a_person(model, dataset)
    if arguments.propensity_models and entry is not None and np.ptp(entry):
        raise UnsupportedError(
            "ipw() does not go with delayed entry: its weights balance those who lasted until they "
            "entered, not those at risk at each time. Use gformula(), or count time from entry."
        )
    return model


def _grouped_fields(
    dataset: Dataset, variables: Sequence[str], groups: Array, subject: str
) -> dict[str, Any]:
    """Return the fields that every `Grouped` model has. `subject` names the groups in a message."""
    matrix, stack = dataset.matrices[0], dataset.stack
    sweep = Sweep([groups], stack.row_mass, stack.counts)
    expansion, within = within_groups(matrix, variables, dataset.true_levels, sweep, subject)
    fields = {"expansion": expansion, "groups": groups, "sweep": sweep, "within": within}
    return fields | {"offset": dataset.vectors.get("offset")}


def check_one_row_a_person(model: OutcomeModel, dataset: Dataset) -> None:
    """Refuse start-stop rows, over which no causal effect can be averaged."""
    if model.has_rows_in_sequence([variable.values for variable in dataset.variables]):
        raise UnsupportedError(
            "Many rows enter just when another is censored, as start-stop rows do. Causal effects "
            "need one row a person, with covariates from before the treatment. For covariates "
            "that vary over time, use the hazard ratios of phreg()."
        )


def recurring_people(dataset: Dataset) -> Array | None:
    """Return each row's person as a code, if identical readings show some in several sets."""
    for variable in dataset.variables:
        if variable.is_replicated or variable.has_true_values:
            further = variable.readings if variable.is_replicated else variable.reference
            readings = pd.DataFrame(np.vstack([variable.values, further]).T)
            codes = readings.groupby(list(readings), dropna=False).ngroup().to_numpy()
            distinct = readings[readings.count(axis=1) > readings.count(axis=1).min()]
            distinct = (distinct if len(distinct) else readings).drop_duplicates()
            # On a coarse scale, readings would agree by chance.
            is_fine = distinct[1].nunique() > 0.8 * len(distinct)
            if is_fine and codes.max() + 1 < 0.98 * len(codes):
                return np.asarray(codes)
    return None


def _one_column(dataset: Dataset, what: str) -> Array:
    """Return the formula's left side, and refuse it unless it is one column of numbers."""
    factors = [dataset.factors[expression] for expression in dataset.formulas[0].left]
    if len(factors) > 1 or len(factors[0].values) > 1:
        raise InputError(
            f"The left side must be one column, the {what}; not {outcome_name(dataset)}."
        )
    if factors[0].levels not in (None, [False, True]):
        raise InputError(f"The {what} {outcome_name(dataset)} must be numbers, not a category.")
    return np.asarray(factors[0].values[0], dtype=float)


def _check_times(time: Array, entry: Array | None, name: str) -> None:
    """Refuse negative times, and an entry that is not before its exit."""
    for what, values in ((f"The time {name}", time), ("entry", entry)):
        if values is not None and (negative := values < 0).any():
            raise InputError(
                f"{what} is negative in {negative.sum()} rows ({show(values[negative])}). Count "
                "time from the start of follow-up, and mend any codes for a missing value."
            )
    if entry is not None and (empty := entry >= time).any():
        raise InputError(
            f"entry is at or after the exit {name} in {empty.sum()} rows, which are then never at "
            "risk. Both are on one scale of time; mend those rows, or leave them out with subset=."
        )


def _check_is_zero_or_one(values: Array, what: str, one: str) -> None:
    """Refuse values other than 0 and 1, with a guess at their coding. `one` says what 1 means."""
    if np.isin(values, (0, 1)).all():
        return
    levels = np.unique(values)
    codes = [level for level in levels if is_code_for_missing(level)]
    hint = f"Say which value it is, as in data[column] == {levels[-1]:g}."
    if codes and len(levels) > 2:
        hint = f"If {codes[-1]:g} stands for a missing value, replace it with np.nan."
    elif set(levels) <= {1, 2}:
        hint = "If that is R's coding, in which 2 is the event, subtract 1."
    shown = ", ".join(f"{level:g}" for level in levels[:5])
    raise InputError(f"{what} must be 1 or True for {one} and otherwise 0, but has {shown}. {hint}")


def without_constant_sets(
    arguments: Arguments, parsed: Parsed, dataset: Dataset
) -> tuple[Dataset, int]:
    """Return the data set without the sets whose outcome does not vary, and the number of those."""
    y = _one_column(dataset, "outcome")
    _check_is_zero_or_one(y, f"The outcome {outcome_name(dataset)}", "a case")
    sets = group_levels(arguments.labels["groups"], dataset.rows, "groups").codes
    cases = np.bincount(sets, y)
    if not (varies := (cases > 0) & (cases < np.bincount(sets))).any():
        raise InputError("No set has both a case and a control. Check groups=.")
    if varies.all():
        return dataset, 0
    kept = dataset.rows.copy()
    kept[kept] = varies[sets]
    narrower, left_out = read_dataset(arguments, parsed, {}, kept), int(np.sum(~varies))
    return replace(narrower, dropped=dataset.dropped, warnings=dataset.warnings), left_out


def matched_sets(
    arguments: Arguments, dataset: Dataset, variables: Sequence[str], dropped: int
) -> MatchedSets:
    """Return the conditional logit model of the first formula, which has `dropped` some sets."""
    sets = group_levels(arguments.labels["groups"], dataset.rows, "groups").codes
    mass = dataset.stack.row_mass
    mean_of_set = np.bincount(sets, mass) / np.bincount(sets)
    if not np.allclose(mass, mean_of_set[sets], rtol=1e-9, atol=0):
        raise UnsupportedError(
            "sampling_weights must be the same in all rows of a set. Sampling controls within sets "
            "needs no weights; for counter-matching, give the log of the weight as offset=."
        )
    fields = _grouped_fields(dataset, variables, sets, "The sets")
    y = _one_column(dataset, "outcome")
    return MatchedSets(family=arguments.family, y=y, dropped=dropped, **fields)

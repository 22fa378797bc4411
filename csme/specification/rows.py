"""Dropping the rows that lack a value, and evaluating the formulas' code on the rest."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from csme.algebra import Array
from csme.algebra.optional import multiply
from csme.estimating.score_tests import SIGNIFICANT
from csme.estimating.stack import Stack
from csme.exceptions import InputError, show
from csme.formula import frames
from csme.formula.alignment import check_alignment
from csme.formula.expressions import Expression, Learnt, any_incomplete, as_column
from csme.formula.factors import Factor
from csme.formula.flags import Flag
from csme.formula.frames import Column, Table
from csme.formula.parsing import Parsed
from csme.formula.scope import quoted
from csme.measurement.description import read_variable, without_occasion_effects
from csme.measurement.given_rates import read_misclassified
from csme.measurement.labels import Misclassified
from csme.measurement.raters import read_rated
from csme.measurement.units import Units
from csme.measurement.variables import Variable
from csme.specification.arguments import WEIGHTS, Arguments
from csme.specification.long_format import LongData

Gaps = Mapping[str, Array]
"""By the name of what is missing, a mask of the rows that lack it."""


@dataclass(frozen=True)
class Evaluated:
    """The formulas' code, evaluated on some rows.

    Attributes
    ----------
    table
        The used columns on those rows, and one such as `mis(a)` for each mismeasured variable.
    variables, misclassified
        The values of the continuous mismeasured variables, and of the others.
    learnt
        By such a variable's column, what its code has learnt from these rows.
    factors
        The value of each piece of code.
    flags
        The code of each mismeasured variable.
    units
        The rows that have the same measurement, if `per=` names any.
    """

    table: Table
    variables: Sequence[Variable]
    misclassified: Sequence[Misclassified]
    learnt: Mapping[str, Learnt]
    factors: Mapping[Expression, Factor]
    flags: Sequence[Flag]
    units: Units | None


class CompleteRows(NamedTuple):
    """The `mask` of the rows to fit, the number `dropped` for a gap, and the code's values.

    Under `per=` it has all rows of the data too, as `long`.
    """

    mask: Array
    dropped: int
    warnings: Sequence[str]
    remarks: Sequence[str]
    evaluated: Evaluated
    long: LongData | None


def complete_rows(
    arguments: Arguments, parsed: Parsed, vectors: Mapping[str, Array], only: Array | None
) -> CompleteRows:
    """Drop the rows that lack a value, and evaluate the formulas' code on the rest.

    `vectors` are numbers for all rows of the data, which a row needs as well.
    """
    frame, strict = arguments.data, arguments.missing != "drop"
    subset = np.ones(len(frame), dtype=bool) if arguments.subset is None else arguments.subset
    chosen = (subset if only is None else only).copy()
    for name in set(WEIGHTS).intersection(vectors):
        check_weights(vectors[name][subset], name)
        chosen &= vectors[name] != 0

    whole = frame.table(parsed.data_columns)
    for expression in (*parsed.expressions, *(e for flag in parsed.flags for e in flag.own)):
        check_alignment(expression, whole, frame.index)
    may_be_lost = () if arguments.missing_model is None else parsed.formulas[0].left
    gaps = {e.label: e.incomplete(whole) for e in parsed.expressions if e not in may_be_lost}
    long = LongData.read(arguments, parsed, whole)
    for flag in parsed.flags:
        gaps[flag.column] = long.incomplete(flag) if long and flag.per else flag.incomplete(whole)
    gaps |= {name: np.isnan(values) for name, values in vectors.items()}
    gaps |= {name: frames.is_missing(frame.column(name)) for name in arguments.absorbed}
    for name, columns in arguments.labels.items():
        gaps[name] = np.any([frames.is_missing(column) for column in columns], axis=0)
    mask = chosen & ~_union({label: gap & chosen for label, gap in gaps.items()}, strict)
    if long is not None and mask.any():
        mask = long.rows_to_fit(arguments, parsed, vectors, mask)
    early = _before_dropping(parsed, whole.take(subset))
    warnings = list(_lost_and_dropped(may_be_lost, whole, gaps, chosen))
    # Transforms must learn from the rows that stay, so dropping any means evaluating again.
    for _ in range(3):
        if not mask.any():
            raise _nothing_left(len(frame), gaps)
        ready = {expression: column[mask[subset]] for expression, column in early.items()}
        table = frame.narrowed(whole.take(mask))
        ready |= {e: _with_stand_ins(e, table, ready.get(e)) for e in may_be_lost}
        stack = empty_stack(table.rows, {name: own[mask] for name, own in vectors.items()})
        units = None
        if long is not None:
            flags, table = long.widened(parsed.flags, table, mask)
            parsed, units = replace(parsed, flags=flags), long.units(mask)
        evaluated, gaps = _evaluate(parsed, table, stack, ready, arguments, units)
        if not (undefined := _union(gaps, strict)).any():
            dropped = long.lost(chosen, mask) if long else int(chosen.sum() - mask.sum())
            remarks = list(long.remarks(parsed.flags, mask)) if long else []
            return CompleteRows(mask, dropped, warnings, remarks, evaluated, long)
        warnings += [
            f"{label} is not a number in {gap.sum()} rows whose data are complete, labelled "
            f"{show(frame.index[mask][gap], 3)}. They were dropped as missing; to choose the rows "
            "yourself, use subset=."
            for label, gap in gaps.items()
            if gap.any()
        ]
        mask[np.flatnonzero(mask)[undefined]] = False
    labels = ", ".join(label for label, gap in gaps.items() if gap.any())
    raise InputError(f"{labels} keeps making missing values. Compute it as a column first.")


def empty_stack(rows: int, vectors: Mapping[str, Array]) -> Stack:
    """Return a stack with the weights and counts among these vectors, and no equations yet."""
    weights = multiply(vectors.get("sampling_weights"), vectors.get("var_weights"))
    return Stack(rows, weights, vectors.get("freq_weights"))


def _evaluate(
    parsed: Parsed,
    table: Table,
    stack: Stack,
    ready: Mapping[Expression, Column],
    arguments: Arguments,
    units: Units | None,
) -> tuple[Evaluated, dict[str, Array]]:
    """Return the variables and factors on a table, and where each came out missing.

    The values that are `ready` are not worked out again. If a variable has gaps, no factor is.
    """
    learnt: dict[str, Learnt] = {flag.column: {} for flag in parsed.flags}
    continuous = [flag for flag in parsed.flags if not flag.is_misclassified]
    labelled = [flag for flag in parsed.flags if flag.is_misclassified]
    variables = [read_variable(flag, table, learnt[flag.column]) for flag in continuous]
    if not any(np.isnan(variable.values).any() for variable in variables):
        pairs = zip(variables, continuous, strict=True)
        variables = [without_occasion_effects(v, flag, table, stack) for v, flag in pairs]
    measured = {flag.column: v.values for flag, v in zip(continuous, variables, strict=True)}
    measured |= {flag.column: flag.measured(table, learnt[flag.column]) for flag in labelled}
    rated = {flag.column: read_rated(flag, table) for flag in labelled if flag.is_rated}
    measured |= {column: variable.labels for column, variable in rated.items()}
    table = table.replace(measured)
    gaps = {column: frames.is_missing(values) for column, values in measured.items()}
    if any(gap.any() for gap in gaps.values()):
        return Evaluated(table, variables, [], learnt, {}, parsed.flags, units), gaps
    misclassified = [
        rated.get(flag.column) or read_misclassified(flag, measured[flag.column], table)
        for flag in labelled
    ]
    if units is not None:
        once = {flag.name: units.once_each(stack) for flag in parsed.flags if flag.per}
        variables = [replace(v, portion=once.get(v.name)) for v in variables]
        misclassified = [replace(v, portion=once.get(v.name)) for v in misclassified]
    has_levels = arguments.has_levels or (arguments.is_distribution and labelled)
    for outcome in () if has_levels else parsed.formulas[0].left:
        _check_outcome_is_numeric(outcome, table)
    booleans_are_numbers = bool(arguments._booleans_are_numbers)
    factors = {
        e: Factor(e, table, ready.get(e), booleans_are_numbers, parsed.knots.get(e.key))
        for e in parsed.expressions
    }
    gaps = {factor.label: factor.undefined() for factor in factors.values()}
    return Evaluated(table, variables, misclassified, learnt, factors, parsed.flags, units), gaps


def _lost_and_dropped(
    outcome: Sequence[Expression], table: Table, gaps: Gaps, chosen: Array
) -> Iterator[str]:
    """Yield a warning if rows that lack the outcome are significantly more often dropped for a gap.

    Such rows can be weighted for only if they are otherwise complete.
    """
    if not outcome:
        return
    lost = any_incomplete(outcome, table)[chosen]
    for label, gap in gaps.items():
        table_of = np.bincount(2 * lost + gap[chosen], minlength=4).reshape(2, 2)
        if table_of[1, 1] and stats.fisher_exact(table_of, "greater")[1] < SIGNIFICANT:
            yield (
                f"{table_of[1, 1]:,} of the {lost.sum():,} rows that lack the outcome also lack "
                f"{label}, so they were dropped and missing_model= cannot make up for them. Fill "
                "it in, a time at risk with the planned one; or leave it out of the models."
            )
            return


def _with_stand_ins(outcome: Expression, table: Table, ready: Column | None) -> Column:
    """Return the outcome with another row's value where it was lost, to keep every score finite."""
    if (lost := outcome.incomplete(table)).all():
        raise InputError(f"The outcome {outcome.label} is missing in every row.")
    known = as_column(outcome.evaluate(table.take(~lost))) if ready is None else ready[~lost]
    positions = np.full(table.rows, np.argmin(frames.is_missing(known)))
    positions[~lost] = np.arange(len(known))
    return known[positions]


def _union(gaps: Gaps, strict: bool) -> Array:
    """Return a mask of the rows with any of the gaps; if `strict`, refuse any."""
    missing = [label for label, gap in gaps.items() if gap.any()]
    if strict and missing:
        raise InputError(
            f"{missing[0]} is missing in {gaps[missing[0]].sum()} rows. Use missing='drop' to "
            "leave them out."
        )
    return np.any(list(gaps.values()), axis=0)


def _nothing_left(rows: int, gaps: Gaps) -> InputError:
    """Return the error for data without a complete row, which names the commonest gap."""
    worst = max(gaps, key=lambda label: gaps[label].sum())
    cause = f": {worst} is missing in {gaps[worst].sum()}" if gaps[worst].any() else ""
    return InputError(f"None of the data's {rows} rows is left to fit{cause}.")


def _before_dropping(parsed: Parsed, table: Table) -> dict[Expression, Column]:
    """Evaluate the code that learns nothing before incomplete rows are dropped.

    As in patsy, a lag or a group's mean then also reads the rows that other gaps will drop.
    """
    flagged, ready = {flag.column for flag in parsed.flags}, {}
    for expression in parsed.expressions:
        if expression.column or expression.learns or flagged.intersection(expression.columns):
            continue
        with contextlib.suppress(InputError):  # perhaps it cannot take the gaps
            value = expression.evaluate(table)
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (table.rows,):
                ready[expression] = as_column(value)
    return ready


def check_weights(weights: Array, what: str) -> None:
    if (weights < 0).any():
        raise InputError(f"{what} has negative values ({show(weights[weights < 0])}).")


def _check_outcome_is_numeric(outcome: Expression, table: Table) -> None:
    """Refuse an outcome that is no number; if it has two levels, show how to name the event."""
    column = table.columns[outcome.column] if outcome.column else None
    if column is None or frames.is_number(column):
        return
    levels = sorted(frames.distinct(column), key=str)
    if column.dtype.kind not in "mM" and len(levels) == 2:
        name = outcome.label if outcome.label.startswith("mis(") else quoted(outcome.label)
        raise InputError(
            f"The outcome {outcome.label} has the levels {show(levels)}, and it is not clear "
            f"which is the event. Say so, as in I({name} == {show(levels[1:])}) ~ ..."
        )
    frames.numbers(column, f"The outcome {outcome.label}")

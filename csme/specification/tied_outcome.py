"""An outcome or an offset that holds a mismeasured exposure, as a change from baseline does.

It shares the exposure's error. Where the part that it holds is a sum k'x of the design's columns,
the model is that of the exact rest on the true x, with the coefficients b + k.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import add_offset
from csme.estimating.parallel import stream
from csme.estimating.sampling import Adjustment, Sampling
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.formula.flags import Flag
from csme.measurement.variables import mean_of_known
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset

# So many rows show whether an offset is a function of a reading.
_ROWS = 2_000
# Of a variance. A file in single precision leaves about a hundredth of it.
_ROUNDING = 1e-10
_FEWEST_VALUES = 20


class _InOffset(NamedTuple):
    """The `slope` of the offset in one `reading` of a variable; NaN if it is a curve of it."""

    flag: Flag
    reading: Array
    slope: float


def allowed_for(
    model: OutcomeModel, arguments: Arguments, dataset: Dataset, exposures: Sequence[str]
) -> tuple[OutcomeModel, str | None]:
    """Return the model with any tie of its outcome or offset to an exposure, and any refusal.

    A tied outcome that cannot be corrected is refused here. For such an offset the reason is
    returned instead, since the naive fit is still possible.
    """
    left = dataset.formulas[0].left
    held = [column for column in exposures if column in dataset.formulas[0].left_columns]
    offset = _in_offset(dataset, model.offset, exposures)
    if not held and offset is None:
        return model, None
    if not links.is_linear(model.family):
        obstacle = "only a linear model can correct that"
    elif arguments.outcome is not None:
        obstacle = "outcome= does not go with that"
    elif (tied := _with_tie(model, dataset, exposures, offset)) is not None:
        return tied, None
    else:
        obstacle = "what it holds is no sum of the formula's continuous terms"
    if held:
        raise UnsupportedError(
            f"The outcome {left[0].label} shares the error of {held[0]}, and {obstacle}. Put the "
            f"later measurement alone on the left. For a ratio in a linear model, use logs: "
            "I(np.log(after) - np.log(before)) ~ mis(np.log(before), ...)."
        )
    assert offset is not None
    option = "exposure" if "exposure" in dataset.vectors else "offset"
    return model, (
        f"{option}= is made from the measured {offset.flag.name}, so it shares that error, and "
        f"{obstacle}. Leave it out, and let the formula's terms in {offset.flag.column} take its "
        "place. If it was one of those terms, subtract 1 from that coefficient."
    )


def _in_offset(
    dataset: Dataset, offset: Array | None, exposures: Sequence[str]
) -> _InOffset | None:
    """Return the reading that the offset is a function of, if any.

    It goes by the values, since an offset may be given as an array.
    """
    if offset is None:
        return None
    matrix = dataset.matrices[0]
    mismeasured = [*exposures, *dataset.true_levels.columns]
    for flag, reading in _readings(dataset, mismeasured):
        rows = np.flatnonzero(~np.isnan(reading))
        rows = rows[:: 1 + len(rows) // _ROWS]
        exact = matrix.assemble(matrix.observed(rows), len(rows))[~matrix.involving(mismeasured)]
        if len(rows) < len(exact) + 10:
            continue
        given = Adjustment(Sampling(len(rows)), exact)
        own, of_reading = given.residuals(np.array([offset[rows], reading[rows]]))
        if own @ own <= _ROUNDING * len(rows) * np.var(offset[rows]) or not np.ptp(offset[rows]):
            return None
        slope = own @ of_reading / max(of_reading @ of_reading, 1e-300)
        if np.sum((own - slope * of_reading) ** 2) <= _ROUNDING * own @ own:
            return _InOffset(flag, reading, float(slope))
        if _is_monotone(offset[rows], reading[rows]):
            return _InOffset(flag, reading, np.nan)
    return None


def _readings(dataset: Dataset, columns: Sequence[str]) -> Iterator[tuple[Flag, Array]]:
    """Yield each reading of these continuous variables, and each misclassified term's codes."""
    for flag, variable in dataset.continuous:
        if flag.column in columns:
            readings = [variable.values, *(variable.readings if variable.is_replicated else ())]
            if (effects := variable.effects) is not None:
                readings += [mean_of_known(effects.measured), *effects.measured]
            yield from ((flag, reading) for reading in readings)
    left = dataset.formulas[0].left_columns
    for labels in dataset.misclassified:
        if labels.column not in left and (own := dataset.flag(labels.column)):
            yield own, 1.0 * labels.codes


def _is_monotone(values: Array, reading: Array) -> bool:
    """Whether the values are a monotone function of the reading, in too many steps for chance."""
    order = np.argsort(reading)
    steps, ties = np.diff(values[order]), np.diff(reading[order]) == 0
    if steps[ties].any() or np.count_nonzero(steps) < _FEWEST_VALUES:
        return False
    return bool((steps >= 0).all() or (steps <= 0).all())


def _with_tie(
    model: OutcomeModel, dataset: Dataset, exposures: Sequence[str], offset: _InOffset | None
) -> OutcomeModel | None:
    """Return the model with the k for which the offset less the outcome is k'x + an exact part.

    k is found by regressing changes on changes as the exposures are shuffled. If there is none, the
    result is None.
    """
    matrix, table = model.expansion.matrix, dataset.table
    left, moving = dataset.factors[dataset.formulas[0].left[0]], matrix.involving(exposures)
    if not moving.any() or (offset is not None and offset.flag.is_misclassified):
        return None
    if in_outcome := not set(exposures).isdisjoint(dataset.formulas[0].left_columns):
        left.check_rowwise()

    def at(values: Mapping[str, Array]) -> Array:
        """Return the columns that move with the exposures, then the offset less the outcome."""
        held = -1.0 * (left.evaluate(table.replace(values))[0] if in_outcome else model.y)
        if offset is not None:
            held += offset.slope * values[offset.flag.column]
        design = matrix.assemble(matrix.values(slice(None), values), table.rows)
        return np.vstack([design[moving], held])

    # Other rows' values are ones at which the terms are defined.
    measured, random = {column: table.columns[column] for column in exposures}, stream(0)
    shuffled = [{c: random.permutation(v) for c, v in measured.items()} for _ in range(2)]
    with np.errstate(all="ignore"):
        changes = np.hstack([at(values) - at(measured) for values in shuffled])
    if not np.isfinite(changes).all():
        return None
    columns, held, tied = changes[:-1], changes[-1], np.zeros(len(moving))
    scale = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
    tied[moving] = np.linalg.lstsq(columns.T / scale, held, rcond=None)[0] / scale
    if np.sum((held - tied[moving] @ columns) ** 2) > _ROUNDING * held @ held:
        return None
    if offset is not None:  # a row's value is the mean of its replicates, in the offset too
        to_mean = offset.slope * (measured[offset.flag.column] - offset.reading)
        model = model.with_offset(add_offset(to_mean, model.offset))
    return replace(model, tied=np.linalg.solve(model.expansion.basis, tied))

"""The rows that a model uses, with everything that was read from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.variants import Variants
from csme.estimating.stack import Stack
from csme.exceptions import show
from csme.formula import frames
from csme.formula.expressions import Expression, Learnt, any_incomplete
from csme.formula.factors import Factor
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Column, Frame, Table
from csme.formula.lookalikes import warnings_of_labels
from csme.formula.matrix import ModelMatrix
from csme.formula.parsing import Formula, Parsed
from csme.formula.true_levels import TrueLevels
from csme.inputs import ColumnLike
from csme.measurement.variables import Variable
from csme.specification.arguments import Arguments
from csme.specification.long_format import LongData
from csme.specification.rows import Evaluated, complete_rows, empty_stack


@dataclass(frozen=True)
class Dataset(Evaluated):
    """A model's formulas, evaluated on the same complete rows.

    Attributes
    ----------
    frame, rows
        The data, and a mask of the rows that are used.
    dropped, warnings, remarks
        How many rows were left out for a missing value, and what is to be said about the data.
    matrices
        The design of each formula.
    missing_matrix
        The design of `missing_model`, whose terms are no covariates of the other models.
    vectors
        Weights, offsets and other numbers per row, by name.
    long
        Under `per=`, all rows of the data with their units.
    """

    frame: Frame
    rows: Array
    dropped: int
    warnings: Sequence[str]
    remarks: Sequence[str]
    matrices: Sequence[ModelMatrix]
    missing_matrix: ModelMatrix | None
    vectors: Mapping[str, Array]
    long: LongData | None

    @property
    def formulas(self) -> list[Formula]:
        return [matrix.formula for matrix in self.matrices]

    @property
    def knots(self) -> dict[str, Learnt]:
        """By the key of each factor that has them, the splines that chose their own knots."""
        return {e.key: factor.splines for e, factor in self.factors.items() if factor.splines}

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are used."""
        return self.frame.index[self.rows]

    def rows_labelled(self, positions: Array) -> str:
        """Name some of the used rows for a message, by the first few of their labels."""
        return f"the row{'s' * (len(positions) > 1)} labelled {show(self.index[positions])}"

    @property
    def stack(self) -> Stack:
        """A stack with the rows' weights and counts, and no equations yet."""
        return empty_stack(self.table.rows, self.vectors)

    @property
    def precision(self) -> Array | None:
        """The precision weights, which say nothing of how many people a row stands for."""
        return self.vectors.get("var_weights")

    @property
    def continuous_flags(self) -> list[Flag]:
        """The flags of the variables with a continuous error, in the order of `variables`."""
        return [flag for flag in self.flags if not flag.is_misclassified]

    @property
    def continuous(self) -> list[tuple[Flag, Variable]]:
        """The variables with a continuous error, each after its flag."""
        return list(zip(self.continuous_flags, self.variables, strict=True))

    @property
    def true_levels(self) -> TrueLevels:
        return TrueLevels({variable.column: variable.levels for variable in self.misclassified})

    @property
    def observed(self) -> Array | None:
        """The mask of the rows that have the outcome, or None if all do."""
        if self.missing_matrix is None:
            return None
        lost = any_incomplete(self.formulas[0].left, self.table)
        return ~lost if lost.any() else None

    def at_true_levels(self, expression: Expression) -> Variants[Array]:
        """Return the first column of an expression's factor, at each assignment of true levels."""
        factor = self.factors[expression]

        def evaluated(labels: Mapping[str, Column]) -> Array:
            if not labels:
                return factor.values[0]
            factor.check_rowwise()
            return np.asarray(factor.evaluate(self.table.replace(labels))[0])

        return self.true_levels.tabulate(evaluated, expression.columns, self.table.rows)

    def flag(self, column: str | None) -> Flag | None:
        """Return the flag of a column such as `mis(a)`, or None for an exact column."""
        return next((flag for flag in self.flags if flag.column == column), None)

    def data_columns(self, columns: Iterable[str]) -> list[str]:
        """Return the data's own columns behind some of the table's, as `a` is behind `mis(a)`."""
        behind = (flag.expression.columns if (flag := self.flag(c)) else [c] for c in columns)
        return list(dict.fromkeys(name for names in behind for name in names))

    def measured(self, flag: Flag, table: Table) -> Column:
        """Return a mismeasured variable in other data, by what its code has learnt from these."""
        return flag.measured(table, self.learnt[flag.column])

    def with_measured(self, table: Table) -> Table:
        """Return new data with the column of each mismeasured variable that they can give."""
        measured = {}
        for flag in self.flags:
            if set(flag.expression.columns) <= set(table.columns):
                if not flag.expression.column:
                    Factor(flag.expression, self.table).check_rowwise()
                measured[flag.column] = self.measured(flag, table)
        return table.replace(measured)


def read_dataset(
    arguments: Arguments, parsed: Parsed, extra: Mapping[str, ColumnLike], only: Array | None = None
) -> Dataset:
    """Keep the complete rows, and build each formula's design on them.

    `extra` are numbers per row besides the weights and offsets, by a name for messages. With a mask
    of the `only` rows to keep, code such as a lag still reads the others.
    """
    frame = arguments.data
    vectors = {k: frame.numbers(v, k) for k, v in {**arguments.vectors, **extra}.items()}
    complete = complete_rows(arguments, parsed, vectors, only)
    mask, dropped, warnings, remarks, evaluated, long = complete
    vectors = {name: values[mask] for name, values in vectors.items()}
    for name, values in vectors.items():
        frames.check_finite(values, name)
    (first, *others), factors, table = parsed.formulas, evaluated.factors, evaluated.table
    matrices = [ModelMatrix(first, factors, table, not arguments.has_intercept)]
    matrices += [ModelMatrix(formula, factors, table) for formula in others]
    missing_matrix = None if arguments.missing_model is None else matrices.pop()
    return Dataset(
        **vars(evaluated),
        frame=frame,
        rows=mask,
        dropped=dropped,
        warnings=[
            *warnings,
            *_label_warnings(arguments, parsed, mask, evaluated),
        ],
        remarks=remarks,
        matrices=matrices,
        missing_matrix=missing_matrix,
        vectors=vectors,
        long=long,
    )


def _label_warnings(
    arguments: Arguments, parsed: Parsed, rows: Array, evaluated: Evaluated
) -> Iterator[str]:
    """Yield warnings of labels that look alike, in each column that is read as groups or levels."""
    columns = {name: arguments.data.column(name)[rows] for name in arguments.absorbed}
    for option, of_option in arguments.labels.items():
        names = arguments.label_names(option) or [option]
        columns |= {name: column[rows] for name, column in zip(names, of_option, strict=True)}
    ids = {flag.per.column for flag in parsed.flags if flag.per and flag.per.column}
    columns |= {name: arguments.data.column(name) for name in ids}
    levels = {f.expression.key: f.levels for f in evaluated.factors.values() if f.levels}
    levels |= {v.by.name: list(v.by.labels) for v in evaluated.variables if v.by}
    levels |= {variable.column: variable.level_names for variable in evaluated.misclassified}
    for covariate in (own for flag in evaluated.flags for own in flag.options.covariates):
        of_occasions = [labels_of(expression, evaluated.table) for expression in covariate]
        if not all(map(frames.is_number, of_occasions)):
            levels[covariate[0].label] = [v for own in of_occasions for v in frames.distinct(own)]
    columns |= {name: frames.clean(pd.Series(own, dtype=object)) for name, own in levels.items()}
    by_labels: dict[str, str] = {}  # the same column may stand under several names
    for name, column in columns.items():
        for warning in warnings_of_labels(name, column):
            by_labels.setdefault(warning.replace(name, "", 1), warning)
    yield from by_labels.values()

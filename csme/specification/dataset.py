"""The rows that a model uses, with everything that was read from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.formula import frames
from csme.formula.expressions import Expression, Learnt
from csme.formula.factors import Factor
from csme.formula.flags import Flag
from csme.formula.frames import Frame, Table
from csme.formula.matrix import ModelMatrix
from csme.formula.parsing import Formula, Parsed
from csme.inputs import ColumnLike
from csme.measurement.variables import Variable
from csme.specification.arguments import WEIGHTS, Arguments
from csme.specification.rows import complete_rows


@dataclass(frozen=True)
class Dataset:
    """Several formulas on the same complete rows.

    Attributes
    ----------
    frame, rows
        The data, and a mask of the rows that are used.
    dropped, warnings
        How many rows were left out for a missing value, and why if that is not plain to see.
    table
        The used columns on those rows, and one such as `mis(a)` for each mismeasured variable.
    flags, variables, learnt
        Each mismeasured variable's code, its values, and by column what that code has learnt.
    factors, matrices
        The value of each piece of code, and the design of each formula.
    vectors
        Weights, offsets and other numbers per row, by name.
    """

    frame: Frame
    rows: Array
    dropped: int
    warnings: Sequence[str]
    table: Table
    flags: Sequence[Flag]
    variables: Sequence[Variable]
    learnt: Mapping[str, Learnt]
    factors: Mapping[Expression, Factor]
    matrices: Sequence[ModelMatrix]
    vectors: Mapping[str, Array]

    @property
    def formulas(self) -> list[Formula]:
        return [matrix.formula for matrix in self.matrices]

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are used."""
        return self.frame.index[self.rows]

    @property
    def stack(self) -> Stack:
        """A stack without equations."""
        weights, counts = map(self.vectors.get, WEIGHTS)
        return Stack(self.table.rows, weights, counts)

    def flag(self, column: str | None) -> Flag | None:
        return next((flag for flag in self.flags if flag.column == column), None)

    def data_columns(self, columns: Iterable[str]) -> list[str]:
        """The data's own columns behind some columns of the table."""
        behind = (flag.expression.columns if (flag := self.flag(c)) else [c] for c in columns)
        return list(dict.fromkeys(name for names in behind for name in names))

    def measured(self, flag: Flag, table: Table) -> Array:
        """A mismeasured variable in other data."""
        return flag.measured(table, self.learnt[flag.column])

    def with_measured(self, table: Table) -> Table:
        """New data with the column of each mismeasured variable that can be computed from them."""
        measured = {}
        for flag in self.flags:
            if set(flag.expression.columns) <= set(table.columns):
                if not flag.expression.column:
                    Factor(flag.expression, self.table).check_rowwise()
                measured[flag.column] = self.measured(flag, table)
        return table.replace(measured)


def read_dataset(arguments: Arguments, parsed: Parsed, extra: Mapping[str, ColumnLike]) -> Dataset:
    """`extra` are numbers per row besides the weights and offsets, by a name for messages."""
    frame = arguments.data
    vectors = {k: frame.numbers(v, k) for k, v in {**arguments.vectors, **extra}.items()}
    mask, dropped, warnings, evaluated = complete_rows(arguments, parsed, vectors)
    vectors = {name: values[mask] for name, values in vectors.items()}
    for name, values in vectors.items():
        frames.check_finite(values, name)
    table, variables, learnt, factors = evaluated
    first, *others = parsed.formulas
    matrices = [ModelMatrix(first, factors, table, constant_is_absorbed=bool(arguments.absorbed))]
    matrices += [ModelMatrix(formula, factors, table) for formula in others]
    return Dataset(
        frame=frame,
        rows=mask,
        dropped=dropped,
        warnings=warnings,
        table=table,
        flags=parsed.flags,
        variables=variables,
        learnt=learnt,
        factors=factors,
        matrices=matrices,
        vectors=vectors,
    )

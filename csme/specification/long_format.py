"""`per=`: rows that are the readings of one unit, or that share its one reading.

Readings in long format are laid side by side as replicates. From then on the two meanings are one:
a unit's rows have the same measured value, and so the same error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError, show
from csme.formula import frames
from csme.formula.expressions import Expression, any_incomplete
from csme.formula.flags import Flag, labels_of, readings_of
from csme.formula.frames import Column, Frame, Table
from csme.formula.parsing import Parsed
from csme.formula.scope import Scope, column_node
from csme.measurement.units import Units
from csme.specification.arguments import Arguments

# So many of a unit's readings are used, however many rows there are.
_ALWAYS_USED = 10


@dataclass(frozen=True)
class LongData:
    """A `table` of all the data's rows, with the `labels` of `per=` and their `codes`.

    A row outside `subset=`, or without a label, has the code -1.
    """

    per: Expression
    table: Table
    labels: Column
    codes: Array

    @classmethod
    def read(cls, arguments: Arguments, parsed: Parsed, table: Table) -> LongData | None:
        """Return the data with their units, or None if no `mis()` has `per=`."""
        if not (given := {flag.per.key: flag.per for flag in parsed.flags if flag.per}):
            return None
        if len(given) > 1:
            raise UnsupportedError(
                f"A model takes one column as per=, not {' and '.join(given)}. For the smaller "
                "units, put the readings side by side and give replicates=."
            )
        if arguments.freq_weights is not None and any(flag.is_long for flag in parsed.flags):
            raise UnsupportedError(
                "With readings in long format, freq_weights= could count either readings or "
                "units. Repeat the rows, each further unit under a label of its own."
            )
        (per,) = given.values()
        labels = labels_of(per, table)
        inside = slice(None) if arguments.subset is None else arguments.subset
        codes = np.full(table.rows, -1)
        codes[inside] = pd.factorize(labels[inside])[0]
        return cls(per, table, labels, codes)

    @cached_property
    def _occasion(self) -> Array:
        """The place of each row among those of its unit, from 0, in the order of the data."""
        order = np.argsort(self.codes, kind="stable")
        sizes = np.bincount(self.codes + 1)
        occasion = np.empty_like(order)
        occasion[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return occasion

    def _readings(self, flag: Flag) -> Array:
        """Return each row's own reading; NaN if it lacks that, or a covariate of `adjust=`."""
        assert flag.in_rows is not None
        inside = self.codes >= 0
        readings, table = np.full(self.table.rows, np.nan), self.table.take(inside)
        own = readings_of(flag.expression, table, flag.column)
        covariates = [covariate for (covariate,) in flag.in_rows.covariates]
        readings[inside] = np.where(any_incomplete(covariates, table), np.nan, own)
        return readings

    def incomplete(self, flag: Flag) -> Array:
        """Return a mask of the rows that lack their unit, or all that the flag needs."""
        if not flag.is_long:
            return flag.incomplete(self.table) | (self.codes < 0)
        counts = np.bincount(self.codes + 1, ~np.isnan(self._readings(flag)))
        if counts.max() < 2:
            raise InputError(
                f"No {self.per.label} has two rows with a reading of {flag.name}, so its error "
                "cannot be estimated. per= names the column whose value the rows of one person "
                "share. For readings that stand side by side, give replicates=."
            )
        lacks_level = any_incomplete(filter(None, [flag.by]), self.table)
        return np.asarray((counts[self.codes + 1] == 0) | lacks_level)

    def rows_to_fit(
        self, arguments: Arguments, parsed: Parsed, vectors: Mapping[str, Array], complete: Array
    ) -> Array:
        """Return the mask of the `complete` rows, or of one row a unit if units are the subjects.

        Units are the subjects of a distribution, and of a long file that just repeats each unit's
        outcome in all of its rows.
        """
        rows = np.flatnonzero(complete)
        first = self._first_rows(rows)
        for flag in filter(lambda flag: flag.per, parsed.flags):
            self._check_is_shared(flag, rows, first)
        if not arguments.is_distribution:
            if not any(flag.is_long for flag in parsed.flags):
                return complete
            outcome = self._columns(parsed, parsed.formulas[0].left_columns)
            if any(self._varying(outcome, rows, first)):
                return complete
        others = self._columns(parsed, (c for e in parsed.expressions for c in e.columns))
        others |= {name: arguments.data.column(name) for name in arguments.absorbed}
        others |= {f"{option}=": values for option, values in vectors.items()}
        for option, columns in arguments.labels.items():  # the spaces keep two columns' keys apart
            others |= {f"{option}=" + " " * k: column for k, column in enumerate(columns)}
        for name, row in self._varying(others, rows, first):
            subject = "distribution" if arguments.is_distribution else "outcome"
            raise InputError(
                f"The {subject} is one of each {self.per.label}, who should count once, but "
                f"{name.strip()} varies within {self._unit_of(row)}. Give each one value, as with "
                f"data.groupby({self.per.label!r})[column].transform('first'). What describes the "
                "occasion of a reading belongs in adjust= of mis()."
            )
        once = np.zeros(len(complete), dtype=bool)
        once[first] = True
        return once

    def _first_rows(self, rows: Array) -> Array:
        """Return, for each of these rows, the first of them that belongs to its unit."""
        first = np.full(self.codes.max() + 1, self.table.rows)
        np.minimum.at(first, self.codes[rows], rows)
        return first[self.codes[rows]]

    def _columns(self, parsed: Parsed, names: Iterable[str]) -> dict[str, Column]:
        """Return the data behind some columns of the model, less those that `per=` describes."""
        flags, found = {flag.column: flag for flag in parsed.flags}, dict[str, Column]()
        for name in names:
            behind = [name]
            if (flag := flags.get(name)) is not None:
                behind = [] if flag.per else [c for own in flag.own for c in own.columns]
            found |= {column: self.table.columns[column] for column in behind}
        return found

    def _varying(
        self, columns: Mapping[str, Column], rows: Array, first: Array
    ) -> Iterator[tuple[str, int]]:
        """Yield the name of each column that varies within a unit, and a row that shows it."""
        for name, column in columns.items():
            if frames.is_number(column) and column.dtype != object:
                differs = column[rows] != column[first]
                if differs.any() and column.dtype.kind == "f":
                    differs = ~np.isclose(column[rows], column[first], 1e-12, 0, equal_nan=True)
            else:
                codes = pd.factorize(column)[0]
                differs = codes[rows] != codes[first]
            if differs.any():
                yield name, int(rows[np.nonzero(differs)[0][0]])

    def _unit_of(self, row: int) -> str:
        return f"{self.per.label} = {show([self.labels[row]])}"

    def _check_is_shared(self, flag: Flag, rows: Array, first: Array) -> None:
        """Refuse a reading, or a part of its description, that varies within a unit."""
        shared = filter(None, [flag.by]) if flag.is_long else flag.own
        columns = {name: self.table.columns[name] for own in shared for name in own.columns}
        for name, row in self._varying(columns, rows, first):
            way_out = "Give it the same value in all of those rows."
            if name in flag.expression.columns and not flag.is_misclassified:
                way_out = (
                    "If each row is a reading of its own, and they have one true value, write just "
                    f"mis({flag.name}, per={self.per.label}). If each has a true value of its own, "
                    "leave out per=."
                )
            raise InputError(
                f"per= of {flag.column} says that the rows of one {self.per.label} share a "
                f"measurement, but {name} varies within {self._unit_of(row)}. {way_out}"
            )

    def units(self, mask: Array) -> Units | None:
        """Return the units of some rows, or None if each row is one."""
        codes = self.codes[mask]
        present = np.bincount(codes) > 0
        if present.sum() == len(codes):
            return None
        return Units(self.per.label, (np.cumsum(present) - 1)[codes], self._occasion[mask])

    def lost(self, chosen: Array, mask: Array) -> int:
        """Return how many `chosen` rows were dropped, or how many units if each has one row."""
        if self.units(mask) is not None:
            return int(chosen.sum() - mask.sum())
        rows = np.bincount(self.codes[chosen] + 1)
        return int(rows[0] + np.count_nonzero(rows[1:]) - mask.sum())

    def widened(self, flags: Sequence[Flag], table: Table, mask: Array) -> tuple[list[Flag], Table]:
        """Return the flags and the `table` of some rows, with long readings as columns."""
        if not any(flag.is_long for flag in flags):
            return list(flags), table
        sources, added = self.source_rows(mask), dict[str, Column]()
        scope = Scope(Frame(pd.DataFrame()), {})

        def by_occasion(name: str, values: Column, label: str = "") -> tuple[Expression, ...]:
            """Add a column for each occasion of the rows' units, and return the code of each."""
            columns = {
                f"{name} [row {number}]": pd.api.extensions.take(values, own, allow_fill=True)
                for number, own in enumerate(sources, 1)
            }
            added.update(columns)
            return tuple(Expression(column_node(column, label), scope) for column in columns)

        def of_each_reading(code: Expression) -> tuple[Expression, ...]:
            if not code.columns:
                return (code,) * len(sources)
            values = labels_of(code, self.table)
            values = pd.Categorical(values) if code.marked_as_categories else values
            return by_occasion(f"{code.key} of the occasion", values, code.label)

        def side_by_side(flag: Flag) -> Flag:
            assert flag.in_rows is not None
            options = replace(
                flag.options,
                limits=tuple(one for own in flag.in_rows.limits for one in of_each_reading(own)),
                covariates=tuple(of_each_reading(own) for (own,) in flag.in_rows.covariates),
            )
            readings = by_occasion(flag.name, self._readings(flag))
            return replace(flag, details=readings, options=options)

        wide = [side_by_side(flag) if flag.is_long else flag for flag in flags]
        return wide, table.replace(added)

    def _most_readings(self, mask: Array) -> int:
        """Return how many of a unit's readings can stand beside each of these rows."""
        return int(min(max(limits.READING_CELLS // mask.sum(), _ALWAYS_USED), limits.READINGS))

    def source_rows(self, mask: Array) -> Array:
        """Return the rows that hold each occasion of some rows' units, (occasions, rows); or -1."""
        rows = np.flatnonzero((self.codes >= 0) & (self._occasion < self._most_readings(mask)))
        sources = np.full((self._occasion[rows].max() + 1, self.codes.max() + 1), -1)
        sources[self._occasion[rows], self.codes[rows]] = rows
        sources = sources.take(self.codes[mask], axis=1)
        return sources[: max(np.count_nonzero(sources.max(axis=1) >= 0), 2)]

    def remarks(self, flags: Sequence[Flag], mask: Array) -> Iterator[str]:
        """Yield the summary's notes on how the rows were read."""
        unit, units = self.per.label, self.units(mask)
        count = int(mask.sum()) if units is None else units.count
        for flag in filter(lambda flag: flag.per, flags):
            how = "are readings of one true" if flag.is_long else "share one measurement of"
            yield f"The rows of one {unit} {how} {flag.name}. There are {count:,} of those."
        if units is None and mask.sum() < np.count_nonzero(self.codes >= 0):
            yield f"Each {unit} counts once, as one observation."
        most = self._most_readings(mask)
        beyond = np.count_nonzero(self._occasion[self.codes >= 0] == most)
        if beyond and any(flag.is_long for flag in flags):
            yield f"{beyond:,} of them have over {most} rows, whose first {most} readings are used."

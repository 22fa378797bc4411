"""Reading the user's data: any kind of frame in, plain NumPy columns out."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from csme.algebra import Array
from csme.exceptions import InputError, show, suggest
from csme.inputs import ColumnLike, FrameLike

Column: TypeAlias = Array | pd.Categorical
"""A NumPy array (float64, int64, bool or object) or a pandas Categorical."""

EXACT_IN_FLOAT = 2**53
"""From here on a float cannot tell neighbouring whole numbers apart."""

_NON_DETECT = re.compile(r"[<≤]|(n\.?d\.?|b[dlq][dlq]|lo[dq]|no[nt].?detect\w*)$", re.IGNORECASE)
_WHOLE = {"integer": np.int64, "boolean": bool}
_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


class Frame:
    """A read-only view of a pandas, polars or pyarrow frame, which converts columns on demand.

    `held` are the columns that were copied out of it, which later changes to the data do not reach.
    """

    def __init__(self, data: FrameLike, what: str = "data") -> None:
        self.what = what
        if isinstance(data, Mapping):
            scalars = all(np.ndim(value) == 0 for value in data.values())
            if len({np.shape(value)[0] for value in data.values() if np.ndim(value)}) > 1:
                raise InputError(
                    f"The lists in {what} must have one length, since they pair up as rows. For "
                    "every combination, use pd.MultiIndex.from_product(...).to_frame(index=False)."
                )
            data = pd.DataFrame(dict(data), index=[0] if scalars else None)
        if isinstance(data, pd.DataFrame):
            self._data, self.index = data.copy(deep=False), data.index
        else:
            self._data = _from_other_library(data, what)
            self.index = pd.RangeIndex(len(self._data))
        self.names = [name for name in self._data.columns if isinstance(name, str)]
        self._widened: Mapping[str, type] = {}
        self.held: Mapping[str, Column] = {}

    def __len__(self) -> int:
        return len(self.index)

    def find(self, name: str) -> str | None:
        """Return the name of the column so spelled, if any, allowing that Python folds accents."""
        if name in self.held or name in self.names:
            return name
        return next((n for n in self.names if unicodedata.normalize("NFKC", n) == name), None)

    def check_has(self, name: str) -> None:
        """Refuse a name that belongs to no column, or to several."""
        if name not in self.held and name not in self.names:
            raise InputError(f"No column {name!r} in {self.what}.{suggest(name, self.names)}")
        if name not in self.held and self.names.count(name) > 1:
            raise InputError(f"{self.what} has several columns named {name!r}. Rename them.")

    def column(self, name: str) -> Column:
        self.check_has(name)
        return self.held[name] if name in self.held else clean(self._series(name))

    def sample(self, name: str, rows: Array) -> pd.Series:
        """Return a column at some positions, as the user's data have it."""
        return self._series(name).iloc[rows]

    def holding(self, names: Iterable[str]) -> Frame:
        """Return the same frame, with copies of these columns held too."""
        held, widened = dict(self.held), dict(self._widened)
        for name in (name for name in names if name not in held):
            self.check_has(name)
            held[name] = clean(series := self._series(name))
            became_float = held[name].dtype == float and series.dtype.kind != "f"
            if became_float and (whole := _WHOLE.get(pd.api.types.infer_dtype(series.dropna()))):
                widened[name] = whole
        return self._with(held, widened)

    def adopting(self, name: str, values: ColumnLike) -> Frame:
        """Return the same frame, with one of the caller's arrays held as a column."""
        return self._with({**self.held, name: self.vector(values, name)}, self._widened)

    def repeated(self, rows: Array, without: str) -> Frame:
        """Return a frame of the rows at these positions, which lacks one column."""
        names = [name for name in self.names if name != without and self.names.count(name) == 1]
        columns = {name: self._series(name).iloc[rows].reset_index(drop=True) for name in names}
        return Frame(pd.DataFrame(columns).set_axis(self.index[rows]), self.what)

    def _with(self, held: Mapping[str, Column], widened: Mapping[str, type]) -> Frame:
        """Return a copy that holds these columns; `widened` has the types that gaps hid."""
        frame = copy.copy(self)
        frame.held, frame._widened = held, widened
        return frame

    def _series(self, name: Any) -> pd.Series:
        """Return a column of the user's data as a pandas Series, whatever their library."""
        series = self._data[name]
        return series if isinstance(series, pd.Series) else _to_pandas(series)

    def same(self, first: str, second: str) -> bool:
        """Whether two columns have equal values."""
        return bool(pd.Series(self.column(first)).equals(pd.Series(self.column(second))))

    def narrowed(self, table: Table) -> Table:
        """Return the table with integers and booleans in their own types, where gaps are gone."""
        columns = {name: table.columns[name] for name in self._widened if name in table.columns}
        long = {k: v for k, v in table.columns.items() if v.dtype == object and is_number(v)}
        return table.replace(
            {k: v.astype(self._widened[k]) for k, v in columns.items() if not np.isnan(v).any()}
            | {name: clean(pd.Series(values)) for name, values in long.items()}
        )

    def held_frame(self) -> pd.DataFrame:
        """Return the held columns as a pandas frame, which gives the same when it is read again."""
        columns = {name: column for name, column in self.held.items() if column.ndim == 1}
        for name, whole in self._widened.items():
            known = ~np.isnan(values := columns[name])
            columns[name] = np.full(len(self), None)
            columns[name][known] = values[known].astype(whole)
        return pd.DataFrame(columns, self.index)

    def table(self, names: Iterable[str]) -> Table:
        return Table({name: self.column(name) for name in names}, len(self))

    def vector(self, value: ColumnLike, what: str) -> Column:
        """Return a value per row, from a column's name, a Series (matched by label) or an array."""
        if isinstance(value, str):
            return self.column(value)
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(self.index):
            value = self._aligned(value, what)
        value = _as_pandas(value, what)
        if np.ndim(value) == 0 or len(value) != len(self):
            given = "is a single value" if np.ndim(value) == 0 else f"has {len(value)} values"
            raise InputError(f"{what} {given}, but {self.what} has {len(self)} rows.")
        if np.ndim(value) == 1:
            return clean(pd.Series(value))
        columns = [numbers(clean(column), what) for _, column in pd.DataFrame(value).items()]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    def _aligned(self, value: Any, what: str) -> Any:
        """Return a Series or frame in the order of the data's rows, or refuse if that is unclear.

        It is matched by label or, if it has just the default labels, by position.
        """
        by_label = value.index.is_unique and self.index.isin(value.index).all()
        by_position = value.index.equals(pd.RangeIndex(len(self)))
        if by_label and by_position and self.index.is_unique:
            # The data were reordered, and the values may have been taken before or after.
            name = getattr(value, "name", None)
            own = self._series(name).to_numpy() if name in self.names else None
            for candidate in (value.reindex(self.index), value) if own is not None else ():
                if pd.Series(candidate.to_numpy()).equals(pd.Series(own)):
                    return candidate
        elif by_position or by_label:
            return value if by_position else value.reindex(self.index)
        raise InputError(
            f"The index of {what} differs from that of {self.what}, so it is not clear which value "
            "belongs to which row. Make it a column, or give an array in the order of the rows."
        )

    def numbers(self, value: ColumnLike, what: str) -> Array:
        """Return one float per row, from anything that `vector` takes."""
        values = numbers(self.vector(value, what), what)
        if values.ndim != 1:
            raise InputError(f"{what} must be one number per row.")
        return values

    def subset(self, subset: Any) -> Array:
        """Return a mask of the rows that are picked by a mask, its name, or labels of the index."""
        _refuse_query(subset, "subset")
        subset = _as_pandas(subset(self._data) if callable(subset) else subset, "subset")
        if isinstance(subset, slice):
            mask = np.zeros(len(self), dtype=bool)
            mask[self.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
            return mask
        if isinstance(subset, tuple) or not (isinstance(subset, str) or np.ndim(subset) == 1):
            raise InputError("subset must be a mask of True and False, or labels of the index.")
        if isinstance(subset, str) or is_mask(subset, len(self)):
            mask = np.nan_to_num(self.numbers(subset, "subset"))
            if not np.isin(mask, (0, 1)).all():
                raise InputError(f"subset={subset!r} must be a column of True and False.")
            return mask == 1
        return self._labelled(pd.Index(subset))

    def _labelled(self, labels: pd.Index) -> Array:
        """Return a mask of the rows with these labels, which may repeat only as the index does."""
        mask = np.asarray(self.index.isin(labels))
        is_whole = not labels.has_duplicates or (
            labels.value_counts().to_dict() == self.index[mask].value_counts().to_dict()
        )
        if not (labels.isin(self.index).all() and is_whole):
            cause = "" if self.index.is_unique else " That repeats its labels, so give a mask."
            raise InputError(
                "subset must be a mask of True and False, or distinct labels of the data's "
                f"index.{cause}"
            )
        return mask


def is_mask(values: Any, rows: int) -> bool:
    """Whether the values are booleans, or else a 0 or a 1 for each of so many rows."""
    if pd.api.types.infer_dtype(values) == "boolean":
        return True
    if len(values) != rows or rows < 3 or isinstance(values, pd.Index):
        return False
    return set(distinct(clean(pd.Series(values)))) <= {0, 1}


def as_frame(data: FrameLike | Frame, what: str = "data") -> Frame:
    return data if isinstance(data, Frame) else Frame(data, what)


def _from_other_library(data: Any, what: str) -> Any:
    """Return a frame of polars, pyarrow or their like as one of narwhals; refuse anything else."""
    try:
        frame = narwhals.from_native(data)
    except TypeError:
        frame = None
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"{what} must be a pandas, polars or pyarrow frame, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return frame


def _refuse_query(value: object, what: str) -> None:
    """Refuse an expression such as pl.col("a") > 0, which only its own library can run."""
    if type(value).__name__ in ("Expr", "Expression"):
        library = type(value).__module__.partition(".")[0]
        raise InputError(
            f"{what} is an expression of {library}, which csme cannot run. Add it to the data as a "
            "column, and give that column's name."
        )


def _as_pandas(value: Any, what: str) -> Any:
    """Return another library's column as a pandas array, and anything else as it is."""
    _refuse_query(value, what)
    if isinstance(value, pd.MultiIndex):
        return value.to_flat_index()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value
    if narwhals.dependencies.is_into_series(value):
        return _to_pandas(narwhals.from_native(value, series_only=True)).array
    return value.to_pandas().array if hasattr(value, "null_count") else value


def _to_pandas(series: Any) -> pd.Series:
    """Convert a Series of narwhals to pandas, keeping integers exact and not needing pyarrow."""
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas(integer_object_nulls=True)
    if series.dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories))
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype=object)
    return pd.Series(series.to_numpy())


def clean(series: pd.Series) -> Column:
    """Return a copy of a column in a simple type of full precision, with missing numbers as NaN."""
    dtype = series.dtype
    if dtype == np.float64:  # the usual case, which needs no search for gaps
        return np.array(series.to_numpy())
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return clean(series.array.__arrow_array__().to_pandas())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(clean(pd.Series(dtype.categories)))
        return pd.Categorical.from_codes(series.cat.codes.to_numpy().copy(), levels, dtype.ordered)
    if dtype.kind in "mM":
        return series.array.copy()
    if dtype.kind not in "biuf" or (dtype.kind in "iu" and _would_be_rounded(series)):
        return _clean_objects(series)
    if dtype.kind == "f" or series.hasnans:
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return series.to_numpy(dtype=bool if dtype.kind == "b" else np.int64, copy=True)


def _would_be_rounded(integers: pd.Series) -> bool:
    """Whether some integers are too long for int64 or, if there are gaps, for a float."""
    known, limit = integers.dropna(), EXACT_IN_FLOAT if integers.hasnans else 2**63
    return bool(len(known)) and max(int(known.max()), -int(known.min())) >= limit


def _clean_objects(series: pd.Series) -> Column:
    """Return a column of objects as numbers if they are, keeping long ones such as ids exact."""
    values = series.astype(object).to_numpy(copy=True)
    missing = pd.isna(values)
    if (kind := pd.api.types.infer_dtype(values[~missing])).startswith("mixed"):
        missing |= np.array([isinstance(value, StataMissingValue) for value in values])
        if odd := {type(v).__name__ for v in values[~missing] if not isinstance(v, Hashable)}:
            raise InputError(
                f"{series.name or 'A column'} has a {odd.pop()} in a cell. Give each row one "
                "number or one label, and each replicate a column of its own."
            )
        kind = pd.api.types.infer_dtype(values[~missing])
    values[missing] = None
    known = values[~missing]
    if kind not in _NUMBERS and not (kind.startswith("mixed") and _all_real(known)):
        return values
    floats = values.astype(float)
    is_long = kind != "floating" and (abs(floats) >= EXACT_IN_FLOAT).any()
    if is_long and all(np.isfinite(float(v)) and v == int(v) for v in known):
        values[~missing] = [int(value) for value in known]
        fits = not missing.any() and max(map(abs, values)) < 2**63
        return values.astype(np.int64) if fits else values
    return floats if missing.any() else values.astype(_WHOLE.get(kind, float))


def _all_real(values: Array) -> bool:
    """Whether every value is a number of some type, and none is text."""
    return all(hasattr(v, "__float__") and not isinstance(v, str) for v in values)


def is_number(column: Column) -> bool:
    """Whether a column holds numbers, be they integers too long for any type but object."""
    if not isinstance(column, np.ndarray):
        return False
    if column.dtype != object:
        return column.dtype.kind in "biuf"
    return pd.api.types.infer_dtype(column, skipna=True) == "integer"


def is_missing(column: Column) -> Array:
    """Return a mask of the rows with a missing value."""
    missing = np.asarray(pd.isna(column))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing


def is_zero(values: Array) -> Array:
    """Return a mask of the zeros, which pandas reads from a SAS transport file as 5.4e-79."""
    return np.asarray(abs(values) < 1e-70)


def distinct(column: Column) -> Array:
    """Return the values that occur in a column, other than missing ones."""
    return np.asarray(pd.unique(np.asarray(column, dtype=object)[~is_missing(column)]))


def in_order(levels: Iterable[Any]) -> list[Any]:
    """Sort levels with numbers before text, so that a mix of the two has an order."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def unreadable(values: Array) -> Array:
    """Return those of the values that do not read as numbers."""
    return values[np.asarray(pd.isna(pd.to_numeric(values, errors="coerce")))]


def numbers(column: Column, what: str) -> Array:
    """Return a column as floats, or refuse it and show what stands in the way."""
    if is_number(column):
        return np.asarray(column, dtype=float)
    values = distinct(column)
    if pd.api.types.infer_dtype(values).startswith(("date", "time", "period")):
        raise InputError(
            f"{what} must hold numbers, but has dates or durations. Convert them to a number of "
            "days or years, as in (end - start).dt.days."
        )
    kind = "a category" if isinstance(column, pd.Categorical) else "text"
    if len(odd := unreadable(values)):
        if below := [v for v in odd if isinstance(v, str) and _NON_DETECT.match(v.strip())]:
            raise InputError(
                f"{what} must hold numbers, but has text such as {show(below)}. Write each such "
                "reading as its limit, and give that as lod= in mis(). Do not make it missing. For "
                "'<5', pd.to_numeric(column.astype(str).str.strip(' <=≤'), errors='coerce') does "
                "it."
            )
        raise InputError(
            f"{what} must hold numbers, but is {kind} with values such as {show(odd)}. "
            "Recode them as numbers (with a decimal point) or as missing."
        )
    raise InputError(
        f"{what} must hold numbers, but is {kind} ({show(values)}). Convert it with pd.to_numeric."
    )


def check_finite(values: Array, what: str) -> None:
    if count := int(np.isinf(values).sum()):
        raise InputError(
            f"{what} is infinite in {count} of the rows. Correct those values, or leave the rows "
            "out with subset=."
        )


class Table:
    """The columns that a model uses, by name, on rows that have lost their labels."""

    def __init__(self, columns: Mapping[str, Any], rows: int) -> None:
        self.columns, self.rows = dict(columns), rows

    def __getitem__(self, name: str) -> Any:
        """Return a column as a formula's code expects it, which is as a Series."""
        column = self.columns[name]
        if isinstance(column, np.ndarray | pd.api.extensions.ExtensionArray) and column.ndim == 1:
            return pd.Series(column, name=name, copy=False)
        return column

    def select(self, names: Iterable[str]) -> Table:
        return Table({name: self.columns[name] for name in names}, self.rows)

    def replace(self, columns: Mapping[str, Any]) -> Table:
        return Table({**self.columns, **columns}, self.rows)

    def count(self, rows: slice | Array) -> int:
        """Return the number of rows that a slice, positions or a mask pick."""
        if isinstance(rows, slice):
            return len(range(self.rows)[rows])
        return int(rows.sum()) if rows.dtype == bool else len(rows)

    def take(self, rows: slice | Array) -> Table:
        """Return the table of some rows, given by a slice, positions or a mask."""
        count = self.count(rows)
        if count == self.rows and not isinstance(rows, slice) and rows.dtype == bool:
            return self
        return Table({name: column[rows] for name, column in self.columns.items()}, count)

"""pandas' objects taken apart into simpler values, and put together again."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import warn

Parts = tuple[str, dict[str, Any]]
"""A kind, and the arguments of its builder."""

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_KEPT_ARRAYS = (
    pd.Categorical,
    pd.arrays.DatetimeArray,
    pd.arrays.PeriodArray,
    pd.arrays.IntervalArray,
    *_NULLABLE,
)


def take_apart(value: object) -> Parts | None:
    """Return the kind and the parts of an object of pandas, or None for anything else."""
    return _container(value) or _array(value) or _scalar(value)


def _container(value: object) -> Parts | None:
    """Take apart a frame, a Series or an index; return None for anything else."""
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "frame", {"names": value.columns, "index": value.index, "columns": columns}
    if isinstance(value, pd.Series):
        return "series", {"values": _values(value), "index": value.index}
    if isinstance(value, pd.RangeIndex):
        return "range", {name: getattr(value, name) for name in ("start", "stop", "step", "name")}
    if isinstance(value, pd.MultiIndex):
        return "levels", {"arrays": [value.get_level_values(k) for k in range(value.nlevels)]}
    if isinstance(value, pd.Index):
        return "index", {"data": _values(value), "name": value.name}
    return None


def _values(column: pd.Series | pd.Index) -> object:
    """Return a column's values: in pandas' own array if NumPy's would lose their type."""
    return column.array if isinstance(column.array, _KEPT_ARRAYS) else column.to_numpy()


def _array(value: object) -> Parts | None:
    """Take apart one of pandas' own kinds of array; return None for anything else."""
    if isinstance(value, pd.Categorical):
        return "categorical", {k: getattr(value, k) for k in ("codes", "categories", "ordered")}
    if isinstance(value, pd.arrays.DatetimeArray):
        if value.tz is None:
            return "times", {"utc": np.asarray(value), "zone": None}
        return "times", {"utc": np.asarray(value.tz_convert(None)), "zone": _zone_part(value.tz)}
    if isinstance(value, _NULLABLE):
        data = value.to_numpy(value.dtype.numpy_dtype, na_value=value.dtype.type(0))
        return "nullable", {"data": data, "gaps": value.isna(), "dtype": value.dtype.name}
    if isinstance(value, pd.arrays.PeriodArray):
        return "periods", {"ordinals": value.asi8, "dtype": value.dtype.name}
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", {k: getattr(value, k) for k in ("left", "right", "closed")}
    return None


def _scalar(value: object) -> Parts | None:
    """Take apart a missing value, an interval or a time of pandas; else return None."""
    if value is pd.NA or value is pd.NaT:
        return "missing", {"name": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Interval):
        return "interval", {k: getattr(value, k) for k in ("left", "right", "closed")}
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return "first", {"of": pd.Index([value])}
    return None


def _zone_part(zone: datetime.tzinfo) -> object:
    """Return a time zone's name if that leads back to it, and otherwise the zone itself."""
    found = _named_zone(str(zone))
    same = found is not None and pd.DatetimeTZDtype(tz=found) == pd.DatetimeTZDtype(tz=zone)
    return str(zone) if same else zone


def _named_zone(text: str) -> datetime.tzinfo | None:
    """Return the time zone that prints as this text in zoneinfo, pytz or dateutil, if any."""
    names: list[str | datetime.tzinfo] = ["dateutil/UTC" if text == "tzutc()" else text]
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        names = [f"dateutil/{file[1]}", file[1]]  # some versions of pandas fail on the first
    elif offset := re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?\d+)\)", text):
        unit = "seconds" if text.startswith("tzoffset") else "minutes"
        names = [datetime.timezone(datetime.timedelta(**{unit: int(offset[2])}))]
    for name in names:
        with contextlib.suppress(AttributeError, KeyError, OSError, TypeError, ValueError):
            zone: datetime.tzinfo | None = pd.Timestamp(0, tz="UTC").tz_convert(name).tz
            if zone is not None:
                return zone
    return None


def _times(utc: Array, zone: str | datetime.tzinfo | None) -> pd.arrays.DatetimeArray:
    """Build an array of times in their zone, or with a warning in UTC if that is unknown here."""
    times = pd.DatetimeIndex(utc)
    if zone is None:
        return times.array
    found = _named_zone(zone) if isinstance(zone, str) else zone
    if found is None:
        warn(f"The time zone {zone} is unknown here, so the saved times are shown in UTC.")
    return times.tz_localize("UTC").tz_convert(found or "UTC").array


def _frame(names: pd.Index, index: pd.Index, columns: list[Any]) -> pd.DataFrame:
    """Build a frame from its columns, whose names may repeat."""
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": lambda values, index: pd.Series(values, index=index),
    "range": pd.RangeIndex,
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "times": _times,
    "nullable": lambda data, gaps, dtype: pd.Series(data, dtype=dtype).mask(gaps).array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "missing": lambda name: getattr(pd, name),
    "interval": pd.Interval,
    "first": lambda of: of[0],
}

"""Values that are not what they look like: labels that differ unseen, and codes for a gap."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.formula import frames
from csme.formula.frames import Column

_EXACT_IN_SINGLE_PRECISION = 2**24
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)\.0")
# As surveys write them: 9, 99, 998, 777, 999.9, and any of those or a small number negated.
_CODE = re.compile(r"-?(9+[5-9]|9|7+|8+|666+|9+\.9+)|-[1-9]|-1000+")
_MOST_CODES, _HEAP = 4, 5


def is_code_for_missing(value: float) -> bool:
    """Whether files often have this number where a value is missing."""
    return bool(_CODE.fullmatch(f"{np.float32(value):.7g}") or _CODE.fullmatch(f"{value:.15g}"))


def codes_for_missing(values: Array, counts: Array | None = None) -> list[float]:
    """Return a column's values that look like codes for a gap, and lie apart from the rest."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    if not any(map(is_code_for_missing, ends)):
        return []
    known = ~np.isnan(values)
    distinct, positions = np.unique(values[known], return_inverse=True)
    rows = np.bincount(positions, None if counts is None else counts[known])
    low = max(_apart(distinct[::-1], rows[::-1]), _negative_codes(distinct, rows))
    high = _apart(distinct[low:], rows[low:])
    return [*map(float, distinct[:low]), *map(float, distinct[len(distinct) - high :])]


def _apart(distinct: Array, rows: Array) -> int:
    """Count the last of some `distinct` values that are codes for a gap, apart from the rest.

    The values may rise or fall, and `rows` counts the rows that have each.
    """
    most = 0
    while most < min(_MOST_CODES, len(distinct) - 2) and is_code_for_missing(distinct[-1 - most]):
        most += 1
    for count in range(most, 0, -1):
        code, rest, heap = distinct[-count], distinct[:-count], rows[-count:].sum()
        gap, span, steps = abs(code - rest[-1]), abs(rest[-1] - rest[0]), abs(np.diff(rest))
        is_scale, is_nines = (steps == 1).all(), set(f"{abs(code):.7g}") <= set("9.")
        if abs(code) < 10:  # many a real value is 7, 8 or 9
            is_rare = heap < 0.1 * rows.sum() or gap > 3 * span
            is_apart = is_scale and heap >= _HEAP and gap >= 3 and is_rare
        elif len(rest) < 10 and not is_scale:  # as the doses of a trial
            is_apart = is_nines and gap > span
        elif heap < _HEAP:
            is_apart = gap > span * (1 if is_nines else 5)
        else:
            tail = rest[np.searchsorted(np.cumsum(rows[:-count]), 0.9 * rows[:-count].sum())]
            is_apart = gap > min(span, max(abs(rest[-1] - tail), 3 * np.median(steps)))
        if is_apart:
            return count
    return 0


def _negative_codes(distinct: Array, rows: Array) -> int:
    """Count the first values that are codes for a gap, in a column otherwise never negative."""
    count = int(np.searchsorted(distinct, 0))
    if not 0 < count <= min(_MOST_CODES, len(distinct) - 10) or rows[:count].sum() < _HEAP:
        return 0
    runs_on = (np.diff(distinct[: count + 2]) == 1).all()
    return count if all(map(is_code_for_missing, distinct[:count])) and not runs_on else 0


def warnings_of_labels(name: str, column: Column) -> Iterator[str]:
    """Yield at most one warning: that two labels look alike, or that rounding has merged some."""
    if column.dtype == float:
        yield from _rounded(name, np.asarray(column))
    elif not frames.is_number(column) and (pair := _alike(frames.distinct(column))):
        first, second = pair
        is_mixed = isinstance(first, str) != isinstance(second, str)
        if is_mixed or _WHOLE_NUMBER.fullmatch(max(first, second, key=len)):
            remedy = "convert the column with pd.to_numeric, or spell them alike"
        elif _as_it_reads(first, clean=False) == _as_it_reads(second, clean=False):
            remedy = "clean the column with .str.normalize('NFKC').str.split().str.join(' ')"
        else:
            remedy = "recode one as the other with .replace()"
        yield (
            f"{name} has both {first!a} and {second!a}, which look alike but count as two levels. "
            f"If they are one, {remedy}."
        )


def _alike(labels: Array) -> tuple[Any, Any] | None:
    """Return two different labels that read the same, if there are any."""
    is_mixed = pd.api.types.infer_dtype(labels) != "string"
    first_with: dict[object, object] = {}
    for label in labels:
        key = _as_it_reads(label) if isinstance(label, str) else label
        if is_mixed and isinstance(key, str) and re.fullmatch(r"[+-]?\d+(\.\d+)?", key):
            key = float(key) if "." in key else int(key)
        if first_with.setdefault(key, label) is not label:
            return first_with[key], label
    return None


def _as_it_reads(label: str, clean: bool = True) -> str:
    """Return a label with one kind of space and of accent, and a whole number without its ".0".

    If `clean`, it also loses the characters that do not print.
    """
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label)
        if clean:
            label = "".join(c for c in label if unicodedata.category(c) != "Cf")
    label = " ".join(label.split())
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(label)) else label


def _rounded(name: str, values: Array) -> Iterator[str]:
    """Yield a warning if numeric labels are so long that floats may have merged some."""
    long = np.unique(values[abs(values) >= _EXACT_IN_SINGLE_PRECISION])
    with np.errstate(over="ignore"):
        single = long.astype(np.float32)
    # Labels that are all single-precision numbers, some of them neighbours, were once stored so.
    was_single = (single == long).all() and (np.nextafter(single[:-1], np.inf) == single[1:]).any()
    if was_single or (abs(long) >= frames.EXACT_IN_FLOAT).any():
        yield (
            f"The labels of {name}, such as {long[-1]:.0f}, are floats with more digits than a "
            "float holds, so rounding may have merged some. Read them from their source as text "
            f"or as integers, as with pd.read_csv(..., dtype={{{name!r}: 'Int64'}})."
        )

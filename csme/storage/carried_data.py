"""Data that would reach a file unseen, inside a function or another object of the caller's."""

from __future__ import annotations

import io
import math
from collections.abc import Collection, Sized
from types import CodeType

import cloudpickle
import numpy as np

from csme.exceptions import warn

# Fewer are taken for constants, such as knots or the means of some groups.
_MANY_VALUES = 50

_NO_DATA = (str, bytes, CodeType, np.random.RandomState, np.random.Generator)


def warn_of_carried_data(name: str, value: object) -> None:
    """Warn if `value`, which the model knows by this `name`, would take data into a file."""
    if _count(value) >= _MANY_VALUES and not _is_frame(value):
        return  # one long lookup, which the formula itself asks for
    search = _FrameFinder(io.BytesIO())
    search.dump(value)
    if search.found:
        warn(
            f"{name} holds {search.found[0]}, which is saved with it, whether or not the model "
            "uses all of that. Before you share the file, work out beforehand what it needs, as in "
            "mean = data['x'].mean(), and let it refer to that alone; or compute the term as a "
            "column. Then fit and save again."
        )


class _FrameFinder(cloudpickle.Pickler):
    """A pickler that notes the data it meets, in closures, globals, defaults and attributes too."""

    found: tuple[str, ...] = ()

    def persistent_id(self, value: object) -> str | None:
        """Note a value that is data. Returning anything but None keeps the pickler out of it."""
        if isinstance(value, _NO_DATA):
            return "no data"
        if isinstance(value, io.BytesIO):  # as which csme's own results are pickled
            self.found += ("a saved model or another file",)
        elif _is_frame(value):
            if not _is_table_of_constants(value):
                self.found += (f"a whole {type(value).__name__}",)
        elif (count := _count(value)) >= _MANY_VALUES:
            self.found += (f"{count:,} values ({type(value).__name__})",)
        else:
            return None
        return "data"


def _is_frame(value: object) -> bool:
    """Whether a value is a frame of pandas, polars, Arrow or their like."""
    return hasattr(type(value), "columns") and hasattr(type(value), "__getitem__")


def _is_table_of_constants(frame: object) -> bool:
    """Whether a frame is small, or square like a matrix of the rates of misclassification."""
    shape = getattr(frame, "shape", None)  # a lazy frame has none
    return isinstance(shape, tuple) and (shape[0] == shape[-1] or math.prod(shape) < _MANY_VALUES)


def _count(value: object) -> int:
    """Return the length of a column or a collection, an array's longest side, or else 0."""
    if isinstance(value, np.ndarray):
        return max(value.shape, default=0)
    is_column = isinstance(value, Collection) or hasattr(type(value), "to_numpy")
    return len(value) if is_column and isinstance(value, Sized) else 0

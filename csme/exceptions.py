"""Every error and warning that csme raises."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

__all__ = [
    "CsmeError",
    "CsmeWarning",
    "ErrorTooLargeError",
    "FitError",
    "InputError",
    "OptionError",
    "UnsupportedError",
]


class CsmeError(ValueError):
    """The base of csme's errors."""


class InputError(CsmeError):
    """The data or the formula cannot be used as they stand."""


class OptionError(CsmeError, TypeError):
    """An option is misspelt, or has a value that it cannot take."""


class UnsupportedError(CsmeError):
    """The chosen method does not apply to this model; the message names one that does."""


class FitError(CsmeError):
    """The estimating equations have no usable root on these data."""


class ErrorTooLargeError(FitError):
    """The measurement error is larger than the data allow."""


class CsmeWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


# functools stands between the frames of a cached property.
_INSIDE = ("csme.", "functools")

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str, category: type[Warning] = CsmeWarning) -> None:
    """Warn at the first line of code outside csme."""
    if (collected := _collected.get()) is not None:
        return collected.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    return warnings.warn(message, category, stacklevel=level)


def is_read_by(package: str) -> bool:
    """Whether the property that asks this is being read by the code of that package."""
    return str(sys._getframe(2).f_globals.get("__name__")).startswith(f"{package}.")


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather csme's warnings instead of giving them. Unlike a filter, it is safe among threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or nothing if none is near."""
    by_folded = {name.strip().casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices)) or "none"
        raise OptionError(
            f"Unknown {what} {value!r}.{suggest(value, choices)} The choices are: {listed}."
        )


def check_count(what: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def show(values: Iterable[object], most: int = 5) -> str:
    """Return the first few values as text for a message."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    return ", ".join(map(repr, items[:most])) + (", ..." if len(items) > most else "")

"""The functions that a formula may call without importing them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csme import limits
from csme.exceptions import InputError
from csme.formula import formulaic_adapter, tracing
from csme.formula.formulaic_adapter import Contrasts
from csme.formula.splines import rcs


@dataclass(frozen=True)
class C:
    """A mark that values are categorical, with the arguments of patsy's and formulaic's `C`."""

    data: Any
    contrast: Any = None
    levels: Any = None
    contrasts: Any = None
    spans_intercept: bool = True

    def coding(self, levels: list[Any]) -> Contrasts:
        return Contrasts(self.contrasts if self.contrast is None else self.contrast, levels)


BUILT_IN: dict[str, Any] = {**formulaic_adapter.FUNCTIONS, "C": C, "rcs": rcs}

RESERVED = ("C", "I")
"""Called as functions, these keep their meaning whatever the caller has named so."""


def run_stateful(
    transform: Callable[..., Any], state: dict[str, Any], values: Any, /, *args: Any, **kwargs: Any
) -> Any:
    """Run a transform such as `center`, which fills an empty `state` and reads a filled one."""
    name = next((name for name, known in BUILT_IN.items() if known is transform), None)
    if isinstance(values, tracing.Traced):
        if name not in tracing.STATEFUL:
            raise tracing.NotEntireError
        return tracing.STATEFUL[name](values, state, *args, **kwargs)
    if name in ("poly", "bs", "cr", "cs", "cc"):
        width = args[0] if args else kwargs.get("df") or kwargs.get("degree") or 1
        if np.ndim(width) == 0 and (width or 1) > limits.COLUMNS:
            raise InputError(f"{width} columns are past the limit of {limits.COLUMNS:,}.")
    if name == "bs":
        # Simulated error and new doses both reach past the boundary knots.
        kwargs.setdefault("extrapolation", "extend")
    return formulaic_adapter.call_stateful(transform, state, values, *args, **kwargs)

"""Which coefficients are logs of ratios, and frames of their exponentials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.exceptions import OptionError
from csme.families import links
from csme.outcomes.outcome_model import OutcomeModel

_UNDER_LOG = {"Cox": "hazard", "Binomial": "risk", "Poisson": "rate", "NegativeBinomial": "rate"}


def ratio_name(family: str, link_kind: str) -> str:
    """Return what the exponentials of a model's coefficients are, or "" if they are no ratios."""
    if link_kind == "log":
        return f"{_UNDER_LOG.get(family, 'mean')} ratio"
    return "odds ratio" if link_kind == "logit" else ""


def ratio_of(model: OutcomeModel) -> str:
    """Return the `ratio_name` of an outcome model."""
    return model.heading.ratio or ratio_name(model.heading.family, links.link_kind(model.family))


def check_is_ratio(ratio: str) -> None:
    """Refuse `exponentiate=True` for quantities whose exponentials have no name as a `ratio`."""
    if not ratio:
        raise OptionError(
            "exponentiate=True gives ratios only of coefficients, or slopes on the link scale, "
            "under a log or logit link. For a ratio of means, use a contrast with scale='ratio'."
        )


def ancillary_names(names: Sequence[str], terms: Sequence[str]) -> list[str]:
    """Return the names of the parameters that have no term, such as `alpha` or the thresholds."""
    return [name for name, term in zip(names, terms, strict=True) if not term]


def exponentiated(frame: pd.DataFrame, except_for: ArrayLike = False) -> pd.DataFrame:
    """Return a frame with exp(b), its standard error exp(b) se(b), and the limits' exponentials.

    The rows in the mask `except_for` stay as they are.
    """
    with np.errstate(over="ignore"):
        changed = {name: np.exp(frame[name]) for name in ("estimate", "ci_lower", "ci_upper")}
    changed["se"] = changed["estimate"] * frame["se"]
    return frame.assign(**{k: np.where(except_for, frame[k], new) for k, new in changed.items()})

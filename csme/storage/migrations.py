"""Models that were saved by earlier releases, as arguments that give the same model today."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod import families

from csme.families import links
from csme.inputs import Family


def from_format_2(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that give today the model which these gave in format 1 or 2.

    In those, booleans were numbers and most fits ignored a family's own variance function.
    """
    for family in filter(None, map(keywords.get, ("family", "outcome_family"))):
        if _ignored_its_variance(family, keywords["correction"]):
            family.variance = links.usual_variance(family)
    return keywords | {"_booleans_are_numbers": True}


def _ignored_its_variance(family: Family, correction: object) -> bool:
    """Whether releases up to format 2 fitted this family without its own variance function."""
    kind = links.link_kind(family)
    if correction in ("corrected", "conditional"):
        return kind != "other"
    if isinstance(family, families.Binomial | families.NegativeBinomial):
        return kind == "logit"
    return kind == "log" or (kind == "identity" and isinstance(family, families.Gaussian))

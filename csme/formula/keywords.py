"""The keywords of `mis()` that describe an error, and how each may be written."""

from __future__ import annotations

from typing import NamedTuple


class Syntax(NamedTuple):
    """The rules for writing one keyword of `mis()`. Its meaning is in `measurement/`.

    Attributes
    ----------
    takes_list, takes_by
        Whether it may have several values, and whether `by=` may stand beside it.
    names_columns
        Whether its values are other columns, and so no numbers.
    is_reference
        Whether it names an unbiased measurement of the truth, which another study may hold.
    is_of_labels
        Whether the variable is a category, whatever its values.
    stands_in, is_required
        Whether a row may have one of its columns in place of the variable, or must have them all.
    """

    takes_list: bool = False
    takes_by: bool = False
    names_columns: bool = False
    is_reference: bool = False
    is_of_labels: bool = False
    stands_in: bool = False
    is_required: bool = False


RATES = ("sensitivity", "specificity")
PREDICTIVE_VALUES = ("ppv", "npv")
PAIRS = {"rates": RATES, "predictive values": PREDICTIVE_VALUES}
"""The keywords of a 0/1 variable that come in twos: for its level 1, and for its level 0."""

KEYWORDS = {
    "var": Syntax(),
    "sd": Syntax(),
    "reliability": Syntax(),
    "replicates": Syntax(takes_list=True, takes_by=True, names_columns=True, stands_in=True),
    "validation": Syntax(takes_by=True, names_columns=True, is_reference=True),
    "biomarker": Syntax(takes_list=True, names_columns=True, is_reference=True),
    "instrument": Syntax(takes_list=True, names_columns=True, is_required=True),
    "items": Syntax(takes_list=True, names_columns=True),
    "matrix": Syntax(is_of_labels=True),
    **dict.fromkeys((*RATES, *PREDICTIVE_VALUES), Syntax(is_of_labels=True)),
}
"""A variable has one of them, or one of the `PAIRS`, or raters with some true values."""

GO_TOGETHER = [*map(set, PAIRS.values()), {"replicates", "validation"}]

SYNTAX = KEYWORDS | {
    "error_cov": Syntax(takes_list=True),
    **dict.fromkeys(PAIRS, Syntax(takes_list=True, takes_by=True, is_of_labels=True)),
}
"""The same, with what a `Flag` calls a `mis()` without a keyword, and one with a pair."""

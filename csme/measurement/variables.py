"""A mismeasured variable: its values, and what the keyword of its `mis()` says of their error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula.expressions import Learnt
from csme.formula.flags import REFERENCES, Flag
from csme.formula.frames import Table


@dataclass(frozen=True)
class Variable:
    """`keyword` describes the error, and `detail` holds its value.

    That is a variance (one, or one per row) for "var"; the number for "reliability"; all
    measurements, (occasions, rows), for "replicates"; the reference, NaN where it is unknown, for
    "validation" and "biomarker"; and nothing for "error_cov".
    """

    name: str
    values: Array
    keyword: str
    detail: Array

    @property
    def has_reference(self) -> bool:
        return self.keyword in REFERENCES

    @property
    def measurements(self) -> Array:
        """How many measurements each row has, where there are replicates."""
        return np.sum(~np.isnan(self.detail), axis=0)

    def described(self, keyword: str, size: float) -> Variable:
        """The same values under another assumption."""
        return checked(replace(self, keyword=keyword, detail=np.array([size], dtype=float)))


def read_variable(flag: Flag, table: Table, learnt: Learnt) -> Variable:
    """On the main study's rows, where an external reference is unknown."""
    name, keyword, values = flag.name, flag.keyword, flag.measured(table, learnt)
    if flag.external:
        return Variable(name, values, keyword, np.full(table.rows, np.nan))
    details = [d.finite_numbers(table, f"{d.label} in {flag.what}") for d in flag.details]
    if keyword == "replicates":
        measurements = np.array([values, *details])
        with np.errstate(invalid="ignore"):
            mean = np.nansum(measurements, axis=0) / np.sum(~np.isnan(measurements), axis=0)
        return Variable(name, mean, keyword, measurements)
    return checked(Variable(name, values, keyword, details[0] if details else np.empty(0)))


def checked(variable: Variable) -> Variable:
    """Refuse an impossible size, and turn a standard deviation into a variance."""
    keyword, size = variable.keyword, variable.detail
    what = f"{keyword}= of {variable.name}"
    if keyword == "reliability" and not (len(size) == 1 and 0 < size[0] <= 1):
        raise InputError(f"{what} must be one number above 0 and at most 1, not {show(size)}.")
    if keyword in ("var", "sd"):
        if np.isnan(size).any():
            where = f" in {np.isnan(size).sum()} rows" if len(size) > 1 else ""
            raise InputError(f"{what} is missing{where}. Every row needs its error's size.")
        if (size < 0).any():
            raise InputError(f"{what} is negative ({show(size[size < 0])}); it must be at least 0.")
    return replace(variable, keyword="var", detail=size**2) if keyword == "sd" else variable

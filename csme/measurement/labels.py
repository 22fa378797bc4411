"""A misclassified variable: its labels, and what its `mis()` says of the chances of a mistake."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array, take
from csme.algebra.optional import weigh
from csme.estimating.priors import Prior
from csme.estimating.stack import Stack
from csme.exceptions import FitError, InputError, OptionError, show
from csme.formula import frames
from csme.formula.flags import Flag
from csme.formula.frames import Column
from csme.formula.keywords import PAIRS, PREDICTIVE_VALUES, RATES
from csme.formula.levels import Levels, indicators_of
from csme.measurement.given_priors import remark_on_prior

SURELY_SEEN = 5
"""A label that a random subset would show this often is not missing from it by chance."""


class NoBetterThanChanceError(InputError):
    """A sensitivity and a specificity add up to 1 or less."""


@dataclass(frozen=True)
class Validated:
    """The codes of `labels` and `truth` on some `rows` of this study, or of an `external` one.

    `groups` are the codes of the variable's `by` there.
    """

    rows: Array
    labels: Array
    truth: Array
    external: bool = False
    weights: Array | None = None
    groups: Array | None = None


class UncertainRate(NamedTuple):
    """A rate that was given as a distribution: for all rows, or for one `level` of `by=`."""

    keyword: str
    prior: Prior
    level: int | None = None


@dataclass(frozen=True)
class Misclassified:
    """A variable with wrong labels, whose `codes` are the positions of the labels in `levels`.

    Its rates are a `matrix` of (true level, label, one or every row), or are estimated from
    `validated` rows; either way perhaps `by` some levels. The matrix has the medians of any
    `priors`. If it `is_predictive`, the matrix has the chances of (label, true level) instead.
    Where several rows have the same label, it counts once in the rates by their `portion`.
    """

    name: str
    column: str
    levels: Column
    codes: Array
    matrix: Array | None = None
    priors: Sequence[UncertainRate] = ()
    validated: Validated | None = None
    by: Levels | None = None
    is_predictive: bool = False
    portion: Array | None = None

    @property
    def is_inverted(self) -> bool:
        """Whether its correction inverts the chances of each label at each true level."""
        return not self.is_predictive

    @property
    def keywords(self) -> tuple[str, str]:
        """The names of the two entries on the diagonal of a 0/1 variable's matrix."""
        return PREDICTIVE_VALUES if self.is_predictive else RATES

    @property
    def level_names(self) -> list[Any]:
        return [as_python(level) for level in self.levels]

    @property
    def is_binary(self) -> bool:
        """Whether its levels are 0 and 1, so that it has a sensitivity and a specificity."""
        return self.level_names == [0, 1]

    @property
    def has_subset(self) -> bool:
        """Whether some of the study's own rows have the truth."""
        return self.validated is not None and not self.validated.external

    @property
    def indicators(self) -> Array:
        """The indicators of the labels, (levels, rows)."""
        return indicators_of(self.codes, len(self.levels))

    @property
    def truth(self) -> Array:
        """The code of each row's true level, and -1 where it is unknown."""
        codes = np.full(len(self.codes), -1)
        if self.validated is not None and self.has_subset:
            codes[self.validated.rows] = self.validated.truth
        return codes

    def with_rates(
        self, rates: Mapping[str, Array], priors: Sequence[UncertainRate]
    ) -> Misclassified:
        """Return the variable under one of the `PAIRS` of rates, which are checked."""
        keywords = next(pair for pair in PAIRS.values() if pair[0] in rates)
        for keyword, values in rates.items():
            check_rate(values, f"{keyword}= of {self.name}")
        of_ones, of_zeros = np.broadcast_arrays(*(rates[keyword] for keyword in keywords))
        if (chance := of_ones + of_zeros <= 1).any():
            raise NoBetterThanChanceError(
                f"The {' and '.join(keywords)} of {self.name} add up to "
                f"{(of_ones + of_zeros)[chance][0]:.3g}. They must add up to more than 1, "
                "or the labels are no better than chance. They are the chances of being right, not "
                "of a mistake; and if 0 and 1 are swapped in the labels, recode them."
            )
        labelled = self.name, self.column, self.levels, self.codes
        matrix, is_predictive = binary_matrix(of_ones, of_zeros), keywords == PREDICTIVE_VALUES
        return Misclassified(*labelled, matrix, priors, None, self.by, is_predictive)

    def assuming(self, rates: Mapping[str, float], fitted: Array) -> Misclassified:
        """Return it with one or both of a pair of rates replaced.

        The other stays as it was given, or else takes its value in the `fitted` matrix.
        """
        given = {keyword: np.array([rate]) for keyword, rate in rates.items()}
        if given.keys() <= {*self.keywords} and (matrix := self.matrix) is not None:
            others = dict(zip(self.keywords, (matrix[1, 1], matrix[0, 0]), strict=True))
            priors = [own for own in self.priors if own.keyword not in rates]
            return self.with_rates(others | given, priors)
        if given.keys() <= {*RATES}:
            others = dict(zip(RATES, (fitted[1, 1, None], fitted[0, 0, None]), strict=True))
            return self.with_rates(others | given, ())
        if given.keys() != {*PREDICTIVE_VALUES}:
            raise OptionError(
                f"For {self.name}, give both ppv= and npv=; or else sensitivity= or specificity=."
            )
        return self.with_rates(given, ())

    def matrix_at(self, uncertain: Sequence[Array], rows: slice | Array = slice(None)) -> Array:
        """Return the given matrix on some rows, with these values of the `priors`."""
        assert self.matrix is not None
        matrix = take(self.matrix, rows)
        if not self.priors:
            return matrix
        rates = dict(zip(self.keywords, (matrix[1, 1], matrix[0, 0]), strict=True))
        for (keyword, _, level), value in zip(self.priors, uncertain, strict=True):
            is_own = level is None or (self.by is not None and self.by.codes[rows] == level)
            rates[keyword] = np.where(is_own, value, rates[keyword])
        return binary_matrix(*rates.values())

    def where(self, level: int | None) -> str:
        """Return the words that follow a rate's name for one level of `by`; none for all rows."""
        if level is None or self.by is None:
            return ""
        return f" where {self.by.name} is {as_python(self.by.labels[level])}"

    def origin(self, counts: Array | None) -> str:
        """Return the summary's words for where its rates come from."""
        if (validated := self.validated) is not None:
            if counts is None or validated.external:
                return f"validation, n={len(validated.rows)}"
            return f"validation, n={counts[validated.rows].sum():.10g}"
        assert self.matrix is not None
        if self.is_predictive:
            return "predictive values"
        if self.priors:
            return "a distribution"
        return "given per row (mean)" if self.matrix.shape[2] > 1 else "given"

    def remarks(self) -> Iterator[str]:
        """Yield the summary's notes on its rates."""
        for keyword, prior, level in self.priors:
            yield remark_on_prior(keyword, self.name + self.where(level), prior)
        if self.by is not None:
            yield f"The rates of {self.name} differ by {self.by.name}. The table has their mean."

    def check_every_label_is_audited(self, stack: Stack, inside: Array | None = None) -> None:
        """Refuse validated rows, of all or `inside` a mask, that lack a label which is not rare."""
        validated = self.validated
        assert validated is not None
        counts = weigh(weigh(np.ones(stack.rows), stack.counts), inside)
        of_all = np.bincount(self.codes, counts, len(self.levels))
        checked = np.bincount(validated.labels, counts[validated.rows], len(self.levels))
        is_missed = (checked == 0) & (checked.sum() * of_all > SURELY_SEEN * of_all.sum())
        if is_missed.any():
            raise FitError(self.why_no_audit(int(np.argmax(is_missed))))

    def why_no_audit(self, code: int) -> str:
        """Return what an audit shows and what it does not, if it has no row with this label."""
        validated = self.validated
        assert validated is not None
        right = float(np.mean(validated.labels == validated.truth))
        return of_partial_audit(self.name, self.level_names[code], right, self.is_binary)

    def validated_by(self, validated: Validated) -> Misclassified:
        """Return the variable with its validated rows, among which every true level must occur."""
        if len(self.levels) > limits.VALIDATED_LEVELS:
            raise InputError(
                f"{self.name} has {len(self.levels)} levels, past the limit of "
                f"{limits.VALIDATED_LEVELS} for rates that are estimated. Merge levels, or give "
                "matrix=. If it is meant as a number, take it out of C(), or use pd.to_numeric."
            )
        if never := [v for k, v in enumerate(self.level_names) if k not in validated.truth]:
            where = "validation_data" if validated.external else "the data"
            raise InputError(
                f"The level {show(never)} of {self.name} is never validated: none of the "
                f"{len(validated.rows)} rows of {where} that have a true value has that one. Merge "
                "it with another level, or validate more rows."
            )
        return replace(self, validated=validated)

    def codes_of(self, column: Column, what: str) -> Array:
        """Return the position in the levels of each of a column's values; -1 if missing."""
        codes, distinct = pd.factorize(column)
        position = {level: k for k, level in enumerate(self.level_names)}
        if unknown := [as_python(level) for level in distinct if level not in position]:
            raise InputError(
                f"{what} has the level {show(unknown)}, but the labels of {self.name} are "
                f"{show(self.level_names, 10)}. Both need the same levels, spelt and typed alike."
            )
        return np.array([*(position[level] for level in distinct), -1])[codes]


def of_partial_audit(name: str, label: object, right: float, is_binary: bool) -> str:
    """Return the error of an audit without this label, in which this share was `right`."""
    shown, way_out = f"how often those are right ({right:.0%} of the validated rows)", "the rates"
    if is_binary:
        own, other = PREDICTIVE_VALUES if label == 0 else PREDICTIVE_VALUES[::-1]
        shown += f", which is their {own}, and so a bound on the true share"
        way_out = f"{own}={right:.2f} with a guess at {other}="
    return (
        f"No validated row has the label {show([label])} of {name}. An audit of some labels shows "
        f"{shown}; but not how many others were missed. Validate rows of every label, or give "
        f"{way_out}."
    )


def binary_matrix(sensitivity: Array, specificity: Array) -> Array:
    """Return the chances of (true level, label, rows) that a sensitivity and specificity give."""
    sensitivity, specificity = np.broadcast_arrays(sensitivity, specificity)
    return np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])


def as_python(level: Any) -> Any:
    """Return a level as a Python value, with 1.0 as 1: gaps turn whole numbers into floats."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def levels_of(flag: Flag, labels: Column) -> Column:
    """Return the labels' distinct values, in a formula's order and in the column's own type."""
    if isinstance(labels, pd.Categorical):
        levels = labels.remove_unused_categories().unique().sort_values()
    else:
        levels = np.array(frames.in_order(pd.unique(labels)), dtype=labels.dtype)
    if len(levels) < 2:
        raise InputError(f"{flag.column} is {show(levels)} in every row.")
    if flag.keyword not in PAIRS and len(levels) > limits.COPIES:
        raise InputError(
            f"{flag.name} has {len(levels):,} levels ({show(levels)}), past the limit of "
            f"{limits.COPIES} copies of a row. Merge levels; or, if it is meant as a number, "
            "convert it with pd.to_numeric and take it out of any C()."
        )
    if len(levels) == 2 and [as_python(level) for level in levels] == [1, 0]:
        return levels[::-1]
    return levels


def check_rate(values: Array, what: str) -> None:
    """Refuse rates that are missing, or outside 0 to 1."""
    if (gaps := np.isnan(values)).any():
        where = f" in {gaps.sum()} rows" if values.size > 1 else ""
        raise InputError(f"{what} is missing{where}. Every row needs its rates.")
    if (outside := (values < 0) | (values > 1)).any():
        first = values[outside][0]
        hint = f" If that is a percentage, give {first / 100:g}." if 1 < first <= 100 else ""
        raise InputError(f"{what} must lie from 0 to 1, but has {first:g}.{hint}")


def tells_levels_apart(matrix: Array) -> bool:
    """Whether the rates stay invertible all the way from perfect labels to these.

    For two levels, that is whether the sensitivity plus the specificity exceeds 1.
    """
    values = np.linalg.eigvals(np.moveaxis(matrix, (0, 1), (-2, -1)))
    return not ((values.real < 1e-8) & (abs(values.imag) < 1e-8)).any()

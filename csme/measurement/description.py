"""Everything that a model was told about its errors."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError, suggest
from csme.formula.levels import Levels
from csme.measurement import outside, pooled
from csme.measurement.covariance import (
    ErrorModel,
    Estimated,
    Known,
    Part,
    Reliability,
    Source,
    Uncertain,
)
from csme.measurement.labels import Misclassified
from csme.measurement.outside import ErrorCovariance, ErrorCovLike
from csme.measurement.pooled import Pooled
from csme.measurement.variables import Variable


@dataclass(frozen=True)
class Measurement:
    """The continuous mismeasured `exposures`, perhaps the `outcome`, and any `misclassified` ones.

    `given` maps the names of variables without a keyword to theirs in `error_cov`. `validated`
    holds the variables with a reference as an external study saw them, if there is one. `people`
    are codes, where the same person's readings stand in several rows.
    """

    exposures: Sequence[Variable]
    outcome: Variable | None = None
    error_cov: ErrorCovLike | None = None
    given: Mapping[str, str] = field(default_factory=dict)
    validated: Mapping[str, Variable] | None = None
    validation_weights: Array | None = None
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    misclassified: Sequence[Misclassified] = ()
    people: Array | None = None

    @property
    def variables(self) -> list[Variable]:
        """The continuous ones."""
        return [*self.exposures, *filter(None, [self.outcome])]

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def is_empty(self) -> bool:
        return not (self.variables or self.misclassified)

    @property
    def labels_with_subset(self) -> list[Misclassified]:
        return [variable for variable in self.misclassified if variable.has_subset]

    @property
    def instrumented(self) -> list[Variable]:
        return self.described_by("instrument")

    def described_by(self, *keywords: str) -> list[Variable]:
        return [variable for variable in self.variables if variable.keyword in keywords]

    def with_reference(self, variable: Variable) -> Variable:
        """The variable on the rows of whichever study has its reference."""
        return variable if self.validated is None else self.validated[variable.name]

    def observed_error(self, variable: Variable) -> Array:
        seen = self.with_reference(variable)
        return seen.values - seen.detail

    def error_model(self, validation_is_classical: bool, single: bool = False) -> ErrorModel:
        """S of the measured values or, where they are means, of a `single` measurement."""
        known = {(v.name, v.name): v.detail for v in self.described_by("var") if not v.prior}
        sources: list[Source] = [Known(known)]
        sources += [Uncertain(v.name, v.prior) for v in self.described_by("var") if v.prior]
        sources += [
            Reliability(v.name, v.values, v.prior or v.detail[0])
            for v in self.described_by("reliability")
        ]
        if names := [variable.name for variable in self.described_by("error_cov")]:
            sources.append(self._given_source(names))
        if self.described_by("replicates"):
            sums, shares = self._replicates
            sources.append(Estimated(self._parts(sums, None if single else shares, self.variables)))
        if validation_is_classical and (checked := self.described_by("validation")):
            errors = {variable.name: self.observed_error(variable) for variable in checked}
            sums = pooled.from_differences(errors, self.validation_weights)
            parts = self._parts(sums, None, [self.with_reference(v) for v in checked])
            sources.append(Estimated(parts, outside=self.validated is not None))
        return ErrorModel(self.names, sources, self.correlations)

    @cached_property
    def _replicates(self) -> tuple[Pooled, Array]:
        return pooled.from_replicates({v.name: v.detail for v in self.described_by("replicates")})

    def _parts(self, sums: Pooled, shares: Array | None, seen: Sequence[Variable]) -> list[Part]:
        """The entries by what they depend on; `seen` are the variables on the rows of the sums."""
        if self.people is not None:  # each counts once
            first = ~pd.Index(self.people).duplicated()
            sums = replace(sums, products=sums.products * first, freedom=sums.freedom * first)
        alike: dict[str | None, list[int]] = {}
        for position, entry in enumerate(sums.entries):
            by = _levels_of(entry, self.variables)
            alike.setdefault(None if by is None else by.name, []).append(position)
        parts = []
        for positions in alike.values():
            here, there = (
                _levels_of(sums.entries[positions[0]], v) for v in (self.variables, seen)
            )
            there = there.among(here.labels) if here and there else None
            own = None if shares is None else shares[positions]
            parts.append(Part(sums.only(positions, there), own, here))
        return parts

    def _given_source(self, names: list[str]) -> Source:
        keys = [self.given[name] for name in names]
        if isinstance(self.error_cov, ErrorCovariance):
            return Estimated([Part(outside.pilot_sums(self.error_cov, keys, names))], outside=True)
        offered, matrix = outside.as_matrix(self.error_cov)
        places = [offered.index(key) for key in keys]
        matrix = matrix[places][:, places]
        return Known({(names[j], names[k]): np.array([v]) for (j, k), v in np.ndenumerate(matrix)})

    def assuming(
        self, keyword: str, sizes: Mapping[str, float | Array], cov: pd.DataFrame
    ) -> Measurement:
        """Other sizes for some variables, whose errors keep the correlations they have in `cov`."""
        changed = self
        for variable in self.variables:
            if variable.name in sizes:
                changed = changed.with_variable(variable.described(keyword, sizes[variable.name]))
        correlations = {
            (a, b): cov.loc[a, b] / np.sqrt(cov.loc[a, a] * cov.loc[b, b])
            for a in sizes
            for b in self.names
            if a != b and abs(cov.loc[a, b]) > 0
        }
        return replace(changed, correlations=correlations)

    def with_variable(self, new: Variable) -> Measurement:
        """With it in place of the one of its name."""
        exposures = [new if variable.name == new.name else variable for variable in self.exposures]
        is_outcome = self.outcome is not None and self.outcome.name == new.name
        return replace(self, exposures=exposures, outcome=new if is_outcome else self.outcome)

    def with_labels(self, new: Misclassified) -> Measurement:
        """With it in place of the misclassified variable of its name."""
        variables = [new if one.name == new.name else one for one in self.misclassified]
        return replace(self, misclassified=variables)

    def with_subset_weights(self, weights: Array) -> Measurement:
        """Other `validation_weights`, for every row of the study."""
        changed = replace(self, validation_weights=weights)
        for variable in self.misclassified:
            if (validated := variable.validated) is not None:
                validated = replace(validated, weights=weights[validated.rows])
                changed = changed.with_labels(replace(variable, validated=validated))
        return changed

    @property
    def outcome_error_is_harmless(self) -> bool:
        """Whether the outcome's is classical, and nothing lets it go with an exposure's."""
        if (outcome := self.outcome) is None or outcome.is_predicted:
            return False
        is_joint = outcome.keyword in ("replicates", "error_cov") and any(
            variable.keyword == outcome.keyword for variable in self.exposures
        )
        return not is_joint and not any(outcome.name in pair for pair in self.correlations)

    def check_classical(self, correction: str, needs_raking: bool) -> None:
        """Refuse what only calibration or raking can correct."""
        if self.outcome is not None and not self.outcome_error_is_harmless:
            way_out = "'auto', which rakes" if needs_raking else "'calibration'"
            raise UnsupportedError(
                f"correction={correction!r} cannot correct the error in the outcome "
                f"{self.outcome.name}. Use correction={way_out}."
            )
        if others := self.described_by("biomarker", "instrument"):
            raise UnsupportedError(
                f"correction={correction!r} needs a classical error, which {others[0].keyword}= of "
                f"{others[0].name} does not describe. Use correction='calibration'."
            )


def _levels_of(entry: tuple[str, str], variables: Sequence[Variable]) -> Levels | None:
    """A covariance depends on whatever either variance does."""
    found = [v.by for v in variables if v.name in entry and v.by is not None]
    return functools.reduce(Levels.crossed, found) if found else None


def match_error_cov(
    variables: Sequence[Variable], error_cov: ErrorCovLike | None, exact: Iterable[str]
) -> dict[str, str]:
    """For each variable that has no keyword, its name in `error_cov`."""

    def bare(name: object) -> str:
        text = "".join(str(name).split()).replace("`", "")
        return text[4:-1] if text.startswith("mis(") and text.endswith(")") else text

    keys = [] if error_cov is None else outside.as_matrix(error_cov)[0]
    offered, given = {bare(key): key for key in keys}, {}
    for variable in variables:
        name, key = variable.name, offered.get(bare(variable.name))
        if variable.keyword == "error_cov" and key is None:
            raise InputError(
                f"The error of {name} has no size. Give mis() a keyword such as var=, or name "
                f"{name!r} in error_cov=.{suggest(name, map(str, keys))}"
            )
        if variable.keyword != "error_cov" and key is not None:
            raise InputError(
                f"The error of {name} is described both in mis() and in error_cov=. Give one."
            )
        if key is not None:
            given[name] = key
    for name in exact:
        if bare(name) in offered:
            raise InputError(
                f"error_cov names {name}, but the formula does not flag it: mis({name})."
            )
    if keys and not given:
        raise InputError("error_cov names no variable that the formula flags with mis().")
    return given

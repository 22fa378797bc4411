"""A variable's readings as the truth's model takes them, checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import part
from csme.exceptions import InputError, show
from csme.formula import frames
from csme.formula.flags import Flag
from csme.formula.frames import Table
from csme.measurement.occasions import Occasions
from csme.measurement.variables import Variable
from csme.truth.detection_limits import below_limits, read_limits
from csme.truth.parameters import POWER, Values
from csme.truth.working_scale import WorkingScale

FEWEST_PAIRS = 10
"""The fewest rows with two positive or detected readings that can show the error."""


@dataclass(frozen=True)
class Readings:
    """Each row's readings and then any references, as (occasions, rows).

    Attributes
    ----------
    measured
        In the variable's own units, with NaN for none. A non-detect stands at its limit.
    scale, prepared
        The working scale, and the measured values as it prepares them; zero without an amount.
    seen, below
        Masks of the amounts that are known, and of those known only to be at or below the limit.
    limits
        The limits of detection of the variable's own readings, if they have any. Where none
        was given, it is the highest that was.
    occasions
        The terms of those readings' occasions.
    is_episodic
        Whether a reading can be zero, and is then neither seen nor below.
    reference_weights
        The inverse chances of having the references, at a mean of 1 among the rows that do.
    """

    name: str
    measured: Array
    scale: WorkingScale
    prepared: Array
    seen: Array
    below: Array
    limits: Array | None
    occasions: Occasions
    is_episodic: bool
    reference_weights: Array | None = None

    @classmethod
    def read(
        cls, flag: Flag, variable: Variable, table: Table, scale: WorkingScale | None = None
    ) -> Readings:
        """Return a variable's readings on these rows, on the `scale` of another study if given."""
        effects, options = variable.effects, flag.options
        own = variable.readings if effects is None else effects.measured
        references = variable.reference[None] if variable.repeats is None else variable.repeats
        measured = np.vstack([own, references]) if variable.has_reference else own.copy()
        if options.episodic:
            measured[frames.is_zero(measured)] = 0
        taken, below = ~np.isnan(measured), np.zeros(measured.shape, bool)
        if (limits := read_limits(flag, table, taken[: len(own)])) is not None:
            below[: len(own)] = below_limits(flag, own, limits)
            limits = np.where(np.isnan(limits), np.nanmax(limits), limits)
            measured[below] = limits[below[: len(own)]]
        seen = taken & ~below & ~(options.episodic & (measured == 0))
        if options.power is not None:
            _check_positive(flag, measured[seen], np.zeros(0) if limits is None else limits)
        of_truth = slice(len(own) if variable.has_reference else 0, None)
        scale = scale or _scale_of(flag, measured[of_truth][seen[of_truth]])
        prepared = np.zeros(measured.shape)
        prepared[seen | below] = scale.prepared(measured[seen | below])
        occasions = Occasions.read(flag, table, taken[: len(own)])
        found = cls(
            flag.name, measured, scale, prepared, seen, below, limits, occasions, options.episodic
        )
        if len(own) > 1:
            _check_pairs(found)
        return found

    @property
    def own(self) -> int:
        """The number of occasions of the variable itself, which come before the references."""
        return len(self.occasions.taken)

    @property
    def has_reference(self) -> bool:
        return len(self.measured) > self.own

    @property
    def zero(self) -> Array:
        """A mask of the episodic readings that are zero."""
        return self.occasions.taken & ~(self.seen | self.below)[: self.own]

    def scale_at(self, values: Values) -> WorkingScale:
        """Return the working scale at some values of the parameters, which may hold its power."""
        return replace(self.scale, power=values[POWER].item()) if POWER in values else self.scale

    def take(self, rows: slice | Array) -> Readings:
        return replace(
            self,
            measured=self.measured[:, rows],
            prepared=self.prepared[:, rows],
            seen=self.seen[:, rows],
            below=self.below[:, rows],
            limits=part(self.limits, rows),
            occasions=self.occasions.take(rows),
            reference_weights=part(self.reference_weights, rows),
        )

    def weighting_references(self, weights: Array | None) -> Readings:
        """Return the readings with these `validation_weights`, if there are any."""
        if weights is None:
            return self
        return replace(self, reference_weights=weights / weights[weights > 0].mean())

    def without_references(self) -> Readings:
        is_own = np.arange(len(self.seen))[:, None] < self.own
        return replace(self, seen=self.seen & is_own)


def _scale_of(flag: Flag, amounts: Array) -> WorkingScale:
    """Return the scale of a variable's `transform=`, for some amounts in the units of the truth.

    A power that is to be chosen starts at 1/4.
    """
    power, middle = flag.options.power, float(np.median(amounts)) if len(amounts) else 1.0
    if power is None:
        is_far = len(amounts) > 1 and abs(middle) > 100 * amounts.std()
        return WorkingScale(origin=middle if is_far else 0.0)
    if not power:
        return WorkingScale(0.0)
    return WorkingScale(0.25 if isinstance(power, str) else power, float(f"{middle:.2g}"))


def _check_positive(flag: Flag, amounts: Array, limits: Array) -> None:
    """Refuse amounts and limits that a power or a log cannot take."""
    if (negative := amounts < 0).any():
        others = " If they lie below a limit of detection, give lod=; or else drop the transform."
        raise InputError(
            f"{flag.name} is negative in {negative.sum():,} readings "
            f"({show(amounts[negative], 3)}), and "
            f"{flag.options.beyond_additive[0 if flag.options.episodic else -1]}= is for amounts. "
            f"If those are codes, make them missing.{others * (not flag.options.episodic)}"
        )
    if zeros := frames.is_zero(amounts).sum():
        raise InputError(
            f"{flag.name} is zero in {zeros:,} readings, which transform= cannot take. If there is "
            "none on some days, give episodic=True with replicates. If a zero stands for an amount "
            "below a limit of detection, give that limit as lod=. If a few are mistakes or days of "
            "fasting, make them missing."
        )
    if (limits <= 0).any():
        raise InputError(
            f"Under transform=, lod= of {flag.column} must be above zero, in the units of "
            f"{flag.name} itself; not {show(np.unique(limits[limits <= 0]), 3)}."
        )


def _check_pairs(readings: Readings) -> None:
    """Refuse replicates that cannot show the size of their error."""
    name, counts = readings.name, readings.seen.sum(axis=0)
    pairs = readings.take(np.flatnonzero(counts > 1))
    if readings.is_episodic and not readings.zero.any():
        raise InputError(f"No reading of {name} is zero. Leave out episodic=, and give transform=.")
    if readings.is_episodic or readings.below.any():
        if (count := pairs.seen.shape[1]) < FEWEST_PAIRS:
            kind = "positive" if readings.is_episodic else "detected"
            raise InputError(
                f"Only {count} rows have two {kind} readings of {name}, and it takes at least "
                f"{FEWEST_PAIRS} to tell the differences between rows from those between "
                "occasions. Use more rows, or more readings of each."
            )
    elif not pairs.seen.size:
        raise InputError(
            f"No row has two measurements of {name}, so its error cannot be estimated."
        )
    amounts = np.where(pairs.seen, pairs.measured, np.nan)
    if np.array_equal(np.nanmin(amounts, axis=0), np.nanmax(amounts, axis=0)):
        raise InputError(
            f"The replicates of {name} are equal in every row. If it has no error, write "
            f"mis({name}, sd=0); if they were copied, leave the missing ones as NaN."
        )

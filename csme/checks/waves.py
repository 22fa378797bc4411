"""Whether long readings differ between waves that their rows' order does not show.

The order of a unit's rows stands for the occasions. Shuffled rows, missed visits and late entry
break that, so this check alone looks at columns that the model does not use.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, mean_test, strongest
from csme.formula.flags import Flag
from csme.formula.scope import quoted
from csme.measurement.variables import Variable, mean_of_known
from csme.specification.dataset import Dataset

_MOST_UNITS, _MOST_WAVES, _ROWS_PER_WAVE = 5_000, 60, 10


class WaveEffect(NamedTuple):
    """A `test` of waves, the `share` of the error's variance that they make, and the words.

    The share is NaN where it does not tell the harm.
    """

    test: Test | None
    share: float
    sign: str
    remedy: str


def wave_effects(dataset: Dataset, flag: Flag, variable: Variable) -> Iterator[WaveEffect]:
    """Yield the effect of a column that labels the occasions of a variable's readings."""
    if dataset.long is None or flag.in_rows is None:
        return
    rows = np.arange(dataset.table.rows) if dataset.units is None else dataset.units.first_rows
    rows = rows[:: math.ceil(len(rows) / _MOST_UNITS)]
    sources = dataset.long.source_rows(dataset.rows)[:, rows]
    found = {name: _waves(dataset, name, sources) for name in dataset.frame.names}
    labels = {name: waves for name, waves in found.items() if waves is not None}
    out_of_order = {name: waves for name, waves in labels.items() if not _are_in_order(waves)}
    is_shown_by_order = (sources >= 0).all() and len(out_of_order) < len(labels)
    adjusted = {name for own in flag.in_rows.expressions for name in own.columns}
    if is_shown_by_order or not out_of_order or not adjusted.isdisjoint(out_of_order):
        return
    name = min(out_of_order, key=lambda name: out_of_order[name].max())
    sign = f"The readings of {variable.name} differ in mean by {name}"
    adjust = f"adjust=[C({quoted(name)})]"
    if flag.options.drift and variable.effects is not None:
        # A drift by the wrong occasions takes up most of the trend, and shifts the rows' means.
        yield WaveEffect(
            _effect(variable.effects.measured[:, rows], out_of_order[name])[0],
            np.nan,
            f"{sign}, but drift=True goes by the order of the rows, which is another.",
            f"Sort the rows by it. In place of drift=True, add {adjust} to its mis(), or whichever "
            "column the trend follows.",
        )
    else:
        yield WaveEffect(
            *_effect(variable.readings[:, rows], out_of_order[name]),
            f"{sign}, which the order of the rows does not show. That is taken for error.",
            f"Sort the rows by it, and add {adjust} to its mis().",
        )


def _are_in_order(waves: Array) -> bool:
    """Whether each occasion of some (occasions, units) is one wave in all units."""
    return bool(((waves == waves.max(axis=1, keepdims=True)) | (waves < 0)).all())


def _waves(dataset: Dataset, name: str, sources: Array) -> Array | None:
    """Return a column's codes at some (occasions, units), if it may label the waves.

    It must have few values, and none twice in a unit. A missing row has the code -1.
    """
    waves, present = np.full(sources.shape, -1), sources >= 0
    with contextlib.suppress(TypeError, ValueError):  # as for a column of lists
        waves[present] = pd.factorize(dataset.frame.sample(name, sources[present]))[0]
    count, ordered = waves.max() + 1, np.sort(waves, axis=0)
    if not 1 < count <= min(_MOST_WAVES, present.sum() / _ROWS_PER_WAVE):
        return None
    is_twice = (ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0)
    return None if (waves[present] < 0).any() or is_twice.any() else waves


def _effect(readings: Array, waves: Array) -> tuple[Test | None, float]:
    """Return a test that each wave's readings lie about their units' means.

    The share of the variance within units that the waves explain comes second.
    """
    deviations, counts = readings - mean_of_known(readings), np.sum(~np.isnan(readings), axis=0)
    deviations, sampling = np.nan_to_num(deviations), Sampling(readings.shape[1])
    tests, explained = [], 0.0
    for wave in range(waves.max() + 1):
        is_in = (waves == wave) & ~np.isnan(readings)
        own = np.sum(deviations * is_in, axis=0)
        tests.append(mean_test(own, sampling))
        explained += own.sum() ** 2 / max(np.sum(is_in * (counts > 1)), 1)
    return strongest(tests)[1], explained / (np.sum(deviations**2) or 1)


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the effect of the waves on each variable in long format."""
    for flag, variable in evidence.spec.dataset.continuous:
        for test, share, sign, remedy in wave_effects(evidence.spec.dataset, flag, variable):
            bias = partial(harm.of_overcorrection, evidence, [variable], share)
            bias_if_known = bias if variable.is_additive and share >= 0 else None
            yield Finding(variable.name, test, sign, remedy, bias_if_known, size_is_known=False)


CHECK = Check(
    "the order of the rows shows the waves",
    lambda evidence: evidence.correction.corrects and evidence.spec.dataset.long is not None,
    _examine,
    "readings in long format, and a column for the wave",
)

"""From the labels in `cov_kwds` to codes of clusters and strata, on the rows that are used."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError, OptionError, show, warn
from csme.formula import frames
from csme.formula.frames import Column
from csme.formula.lookalikes import warnings_of_labels
from csme.inputs import ColumnLike
from csme.measurement.pooled import mean_differs_significantly
from csme.specification.specification import Specification


class Survey(NamedTuple):
    """A survey's `strata`, its `groups` within them, and how many `units` each stratum has."""

    strata: Array
    groups: Array | None
    units: Array


def read_groups(given: Any, spec: Specification) -> Array:
    """Return the codes of the clusters: (rows,), or (rows, 2) for two ways."""
    if given is None:
        ways = [None] if spec.default_groups is None else [*np.atleast_2d(spec.default_groups.T)]
    else:
        ways = [_codes(*_labels(one, "groups", spec), "groups") for one in _ways(given, spec)]
    codes = [way for way in ways if way is not None and way.any()]
    if len(codes) < len(ways):
        raise OptionError("Clustering needs cov_kwds={'groups': ...} with two or more clusters.")
    return codes[0] if len(codes) == 1 else np.column_stack(codes)


def read_survey(
    strata: ColumnLike, groups: Any, units: Array | None, spec: Specification
) -> Survey:
    """Return a survey's design. Units without a fitted row count, as a subpopulation needs."""
    column, *others = _ways(strata, spec)
    if others:
        raise OptionError("strata must be one column. Join several into one label.")
    labels, used = _labels(column, "strata", spec)
    codes, counts = _codes(labels, used, "strata"), spec.dataset.stack.counts
    names = pd.unique(labels[used])
    stratum = pd.Index(names).get_indexer(labels)
    if groups is None and spec.default_groups is None:
        left_out = np.bincount(stratum[~used & (stratum >= 0)], minlength=len(names))
        nested, sizes = None, np.bincount(codes, counts) + left_out
    else:
        way, *more = _ways(spec.default_groups if groups is None else groups, spec)
        if more:
            raise OptionError("With strata, groups must be one column: the primary sampling units.")
        of_groups, used_groups = _labels(way, "groups", spec)
        within = _codes(of_groups, used_groups, "groups")
        nested, pairs = crossed(codes, within), np.array([codes, within])
        if len(used_groups) == len(used):
            pairs = np.array([stratum, pd.factorize(of_groups)[0]])
        sizes = np.bincount(np.unique(pairs[:, (pairs >= 0).all(axis=0)], axis=1)[0])
    sizes = sizes if units is None else np.asarray(units)
    if (alone := sizes < 2).any():
        raise InputError(
            f"The stratum {show(names[alone])} has one sampling unit, so nothing shows its "
            "variance. Merge it with a similar stratum, keeping their units apart. To fit a "
            "subpopulation, give all the rows and use subset=."
        )
    return Survey(codes, nested, sizes)


def crossed(first: Array, second: Array) -> Array:
    """Return a code for each combination of two codes that occurs."""
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def _ways(given: Any, spec: Specification) -> list[Any]:
    """Return one vector of labels or two, from names, a list of vectors or a table."""
    if isinstance(given, pd.DataFrame):
        ways = [column for _, column in given.items()]
    elif isinstance(given, list | tuple) and len(given) < min(4, spec.dataset.table.rows):
        ways = list(given)
    elif not isinstance(given, str) and np.ndim(given) == 2:
        ways = list(np.asarray(given).T)
    else:
        ways = [given]
    if len(ways) not in (1, 2):
        raise OptionError(f"Give one or two columns of labels, not {len(ways)}.")
    return ways


def _labels(given: ColumnLike, what: str, spec: Specification) -> tuple[Column, Array]:
    """Return a vector of labels, and a mask of the used ones. An array may have just those."""
    frame, rows = spec.dataset.frame, spec.dataset.rows
    if np.ndim(given) > 1 and np.shape(given)[1] > 1:
        raise OptionError(f"{what} must be one label per row.")
    labelled = isinstance(given, pd.Series) and frame.index.isin(given.index).all()
    if np.ndim(given) == 1 and np.shape(given)[0] == rows.sum() != len(rows) and not labelled:
        used = frames.Frame(pd.DataFrame(index=frame.index[rows]))
        return used.vector(given, what), rows[rows]
    return frame.vector(given, what), rows


def _codes(labels: Column, used: Array, what: str) -> Array:
    """Return the used labels as codes from 0. Refuse gaps, and warn of labels that look alike."""
    codes = np.asarray(pd.factorize(labels[used])[0])
    if missing := int((codes < 0).sum()):
        raise InputError(f"{what} is missing in {missing} rows. Leave them out with subset=.")
    for warning in warnings_of_labels(what, labels[used]):
        warn(warning)
    return codes


def subset_strata(spec: Specification) -> Array | None:
    """Return strata by membership of the subsets with a second measurement that look random.

    Fixing the size of a subset that differs from the rest would hide part of the sampling error.
    """
    measurement = spec.measurement
    members = [v.measurements > 1 for v in measurement.replicated]
    if measurement.validation_weights is None:
        members += [~np.isnan(v.reference) for v in measurement.referenced]
        members += [variable.truth >= 0 for variable in measurement.labels_with_subset]
    if not members:
        return None
    traits = [spec.reported.y, *(variable.values for variable in measurement.exposures)]
    traits += [own for variable in measurement.misclassified for own in variable.indicators[1:]]
    traits += [*spec.covariates.values[1:], *spec.dataset.vectors.values()]

    def looks_random(inside: Array) -> bool:
        products = ((inside - inside.mean()) * (trait - trait.mean()) for trait in traits)
        return not any(map(mean_differs_significantly, products))

    members = list(filter(looks_random, members))
    return np.unique(members, axis=1, return_inverse=True)[1].ravel() if members else None

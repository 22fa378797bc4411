"""From `cov_type` and `cov_kwds` to a covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.estimating.bootstrap import Bootstrap
from csme.estimating.covariances import HC3, Cluster, FayGraubard, Sandwich
from csme.estimating.parallel import fix_seed
from csme.exceptions import InputError, OptionError, UnsupportedError, check_choice, check_count
from csme.fitting.uncertainty import Covariance
from csme.formula import frames
from csme.inputs import ColumnLike
from csme.measurement.pooled import mean_plainly_differs
from csme.specification.specification import Specification

Keywords = dict[str, Any]


class CovarianceType(NamedTuple):
    """`read` checks the keywords, and fixes what would differ next time; `build` takes those."""

    build: Callable[..., Covariance]
    defaults: Mapping[str, object] = {}
    read: Callable[[Keywords, Specification], Keywords] = lambda keywords, spec: keywords


def read_keywords(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification
) -> tuple[str, Keywords]:
    """The type and its keywords as `Settings` holds them."""
    check_choice("cov_type", cov_type, COVARIANCE_TYPES)
    if cov_type == "sandwich" and spec.outcome.default_groups is not None:
        cov_type = "cluster"
    kind = COVARIANCE_TYPES[cov_type]
    for name in cov_kwds or {}:
        check_choice(f"key of cov_kwds for cov_type={cov_type!r}:", name, kind.defaults)
    return cov_type, kind.read({**kind.defaults, **(cov_kwds or {})}, spec)


def _needs_leverage(keywords: Keywords, spec: Specification) -> Keywords:
    if spec.arguments.absorbed:
        raise UnsupportedError(
            "HC3 and Fay and Graubard's correction need each row's leverage on the effects that "
            "absorb= sweeps out. Use the default, which clusters, or cov_type='bootstrap'."
        )
    return keywords


def _read_bound(keywords: Keywords, spec: Specification) -> Keywords:
    if not 0 <= keywords["bound"] < 1:
        raise OptionError(f"bound must be at least 0 and below 1, not {keywords['bound']!r}.")
    return _needs_leverage(keywords, spec)


def _read_cluster(keywords: Keywords, spec: Specification) -> Keywords:
    return keywords | {"groups": _clusters(keywords["groups"], spec)}


def _cluster(spec: Specification, groups: Array, use_correction: bool) -> Cluster:
    counts = spec.dataset.stack.counts
    clusters, rows = groups.max() + 1, len(groups) if counts is None else counts.sum()
    parameters = len(spec.reported.names) + spec.outcome.absorbed_parameters(groups)
    factor = clusters / (clusters - 1) * (rows - 1) / (rows - parameters)
    return Cluster(groups, factor if use_correction else 1.0)


def _read_bootstrap(keywords: Keywords, spec: Specification) -> Keywords:
    groups, strata = keywords["groups"], keywords["strata"]
    if groups is not None or spec.outcome.default_groups is not None:
        groups = _clusters(groups, spec)
    if strata is not None:
        strata = _codes(strata, "strata", spec)
    elif groups is None:
        strata = _subset_strata(spec)
    check_count("reps", keywords["reps"], 2)
    return keywords | {"groups": groups, "strata": strata, "seed": fix_seed(keywords["seed"])}


COVARIANCE_TYPES = {
    "sandwich": CovarianceType(lambda spec: Sandwich()),
    "HC0": CovarianceType(lambda spec: Sandwich()),
    "bias_corrected": CovarianceType(
        lambda spec, bound: FayGraubard(bound), {"bound": 0.75}, _read_bound
    ),
    "HC3": CovarianceType(lambda spec: HC3(), read=_needs_leverage),
    "cluster": CovarianceType(_cluster, {"groups": None, "use_correction": True}, _read_cluster),
    "bootstrap": CovarianceType(
        lambda spec, **keywords: Bootstrap(**keywords),
        {"reps": 1000, "seed": None, "n_jobs": None, "groups": None, "strata": None},
        _read_bootstrap,
    ),
}


def _clusters(given: ColumnLike | None, spec: Specification) -> Array:
    groups = spec.outcome.default_groups if given is None else _codes(given, "groups", spec)
    if groups is None or not groups.any():
        raise OptionError("Clustering needs cov_kwds={'groups': ...} with two or more clusters.")
    return groups


def _codes(given: Any, what: str, spec: Specification) -> Array:
    """Labels may be given for all rows of the data or, in an array, for those that are used."""
    frame, rows = spec.dataset.frame, spec.dataset.rows
    if np.ndim(given) > 1 and np.shape(given)[1] > 1:
        raise OptionError(f"{what} must be one label per row; two-way clustering is not supported.")
    labelled = isinstance(given, pd.Series) and frame.index.isin(given.index).all()
    if np.ndim(given) == 1 and len(given) == rows.sum() != len(rows) and not labelled:
        used = frames.Frame(pd.DataFrame(index=frame.index[rows]))
        labels = used.vector(given, what)
    else:
        labels = frame.vector(given, what)[rows]
    codes = np.asarray(pd.factorize(labels)[0])
    if missing := int((codes < 0).sum()):
        raise InputError(f"{what} is missing in {missing} rows. Leave them out with subset=.")
    return codes


def _subset_strata(spec: Specification) -> Array | None:
    """Membership of the subsets with a second measurement, if they look like random samples.

    Fixing the size of a subset that differs from the rest would hide part of the sampling error.
    """
    measurement = spec.measurement
    members = [v.measurements > 1 for v in measurement.described_by("replicates")]
    if measurement.validation_weights is None:
        members += [~np.isnan(v.detail) for v in measurement.variables if v.has_reference]
    if not members:
        return None
    traits = [spec.reported.y, *(variable.values for variable in measurement.exposures)]
    traits += [*spec.covariates.values[1:], *spec.dataset.vectors.values()]

    def looks_random(inside: Array) -> bool:
        products = ((inside - inside.mean()) * (trait - trait.mean()) for trait in traits)
        return not any(map(mean_plainly_differs, products))

    members = list(filter(looks_random, members))
    return np.unique(members, axis=1, return_inverse=True)[1].ravel() if members else None

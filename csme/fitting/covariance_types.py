"""From `cov_type` and `cov_kwds` to a covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from statsmodels.stats import sandwich_covariance

from csme.algebra import Array
from csme.algebra.sweeping import is_nested
from csme.corrections.correction import Solution, Solver
from csme.estimating.bootstrap import Bootstrap
from csme.estimating.covariances import HC1, HC3, FayGraubard, Sandwich
from csme.estimating.dependence import Autocorrelated, Cluster, Stratified, TwoWayCluster
from csme.estimating.parallel import fix_seed
from csme.estimating.sampling import Sampling
from csme.exceptions import OptionError, UnsupportedError, check_choice, check_count
from csme.fitting.fieller import Fieller
from csme.fitting.sampling_design import crossed, read_groups, read_survey, subset_strata
from csme.fitting.uncertainty import ByInfluence, ByResampling, Uncertainty, refit
from csme.specification.specification import Specification

Covariance: TypeAlias = Sandwich | Bootstrap | Fieller
Keywords = dict[str, Any]

# From this many units a stratum, the plain bootstrap's errors are at most 1% too small.
_MANY_UNITS = 50


class CovarianceType(NamedTuple):
    """One `cov_type`: its keywords' `defaults`, how to `read` them, and how to `build` it.

    Reading checks them, and fixes whatever would differ next time, such as a seed.
    """

    build: Callable[..., Covariance]
    defaults: Mapping[str, object] = {}
    read: Callable[[Keywords, Specification], Keywords] = lambda keywords, spec: keywords


def read_keywords(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification
) -> tuple[str, Keywords]:
    """Return the type of covariance and its keywords, as `Settings` holds them."""
    check_choice("cov_type", cov_type, COVARIANCE_TYPES)
    plain = ("sandwich", "HC0") if spec.outcome.is_of_matched_sets else ("HC0",)
    if _indivisible(spec) is not None and cov_type in (*plain, "HC1"):
        cov_type, cov_kwds = "cluster", {"use_correction": cov_type == "HC1", **(cov_kwds or {})}
    if cov_type == "sandwich" and spec.default_groups is not None:
        cov_type = "cluster"
    kind = COVARIANCE_TYPES[cov_type]
    cov_kwds = dict(cov_kwds or {})
    if "groups" in kind.defaults and not cov_kwds.pop("df_correction", True):
        raise OptionError(
            "With use_t=True the degrees of freedom are always those of the clusters. Those of the "
            "rows would make t all but normal, so for df_correction=False use use_t=False."
        )
    for name in cov_kwds:
        check_choice(f"key of cov_kwds for cov_type={cov_type!r}:", name, kind.defaults)
    return cov_type, kind.read({**kind.defaults, **cov_kwds}, spec)


def _indivisible(spec: Specification) -> Array | None:
    """Return the codes of the rows that no covariance may part: matched sets, or units of per=."""
    if (units := spec.dataset.units) is not None:
        return units.codes
    return spec.outcome.default_groups if spec.outcome.is_of_matched_sets else None


def _needs_single_rows(spec: Specification) -> None:
    """Refuse a covariance of single rows in a model whose units have several."""
    if _indivisible(spec) is not None:
        units = spec.dataset.units
        whole = "whole sets" if units is None else f"all the rows of one {units.name}"
        raise UnsupportedError(
            f"This covariance takes the rows singly, but the units here are {whole}. Use the "
            "default, or cov_type='HC1', 'cluster', 'fieller' or 'bootstrap'."
        )


def _needs_leverage(keywords: Keywords, spec: Specification) -> Keywords:
    """Return the keywords as they are, or refuse a model whose rows have no known leverage."""
    _needs_single_rows(spec)
    if spec.outcome.absorbs_effects:
        raise UnsupportedError(
            "HC3 and Fay and Graubard's correction need each row's leverage on the effects that "
            "absorb= sweeps out. Use the default, which clusters, or cov_type='bootstrap'."
        )
    return keywords


def _read_bound(keywords: Keywords, spec: Specification) -> Keywords:
    """Check the keywords of Fay and Graubard's correction."""
    if not 0 <= keywords["bound"] < 1:
        raise OptionError(f"bound must be at least 0 and below 1, not {keywords['bound']!r}.")
    return _needs_leverage(keywords, spec)


def _read_cluster(keywords: Keywords, spec: Specification) -> Keywords:
    """Return the keywords with the clusters, and any strata, as codes on the used rows."""
    if keywords["strata"] is None:
        groups = read_groups(keywords["groups"], spec)
        _check_keeps_sets_whole(groups, spec)
        return keywords | {"groups": groups}
    survey = read_survey(keywords["strata"], keywords["groups"], keywords["units"], spec)
    _check_keeps_sets_whole(survey.groups, spec)
    _check_keeps_effects_whole(survey.groups, spec)
    return keywords | survey._asdict()


def _check_keeps_sets_whole(groups: Array | None, spec: Specification) -> None:
    """Refuse clusters that split a matched set, or in every way the rows that share an error."""
    if (sets := _indivisible(spec)) is None or groups is None:
        return
    keep_whole = [is_nested(sets, way) for way in np.atleast_2d(groups.T)]
    if (units := spec.dataset.units) is not None and not any(keep_whole):
        raise UnsupportedError(
            f"These clusters or strata split the rows of one {units.name}, which share an error. "
            f"Give ones that keep those together; or cluster two ways, with {units.name} as one."
        )
    if units is None and not all(keep_whole):
        raise UnsupportedError(
            "These clusters or strata split some of the matched sets. Give ones that keep each set "
            "whole. People who recur in several sets need no clusters."
        )


def _check_keeps_effects_whole(groups: Array | None, spec: Specification) -> None:
    """Refuse groups that cut across many absorbed effects.

    Neither a survey's covariance nor the bootstrap allows for the rows that those effects use up.
    """
    units = spec.outcome.default_groups
    if units is None or groups is None or is_nested(units, groups):
        return
    if spec.outcome.absorbed_parameters(groups) > _observations(spec) / 20:
        raise UnsupportedError(
            "These strata or groups cut across the levels that absorb= sweeps out. Give ones that "
            "keep each level whole, or use cov_type='cluster' without strata."
        )


def _cluster(
    spec: Specification,
    groups: Array | None,
    strata: Array | None,
    units: Array | None,
    use_correction: bool = True,
) -> Sandwich:
    """Return the covariance for a survey's strata, or for clusters in one way or two.

    With G clusters, n rows and p parameters, the correction is G / (G - 1) * (n - 1) / (n - p).
    """
    if strata is not None and units is not None:
        return Stratified(strata, groups, units, units / (units - use_correction))
    assert groups is not None

    def one_way(codes: Array, sign: int = 1) -> Cluster:
        clusters, rows = codes.max() + 1, _observations(spec)
        factor = clusters / (clusters - 1) * (rows - 1) / _residual_freedom(spec, codes)
        return Cluster(codes, sign * (factor if use_correction else 1.0))

    if groups.ndim == 1:
        return one_way(groups)
    return TwoWayCluster([*map(one_way, groups.T), one_way(crossed(*groups.T), sign=-1)])


def _observations(spec: Specification) -> float:
    """Return the number of rows, each counted by its frequency weight."""
    return Sampling.of(spec.dataset.stack).observations


def _residual_freedom(spec: Specification, groups: Array | None = None) -> float:
    """Return the observations less the parameters, absorbed ones as they count beside `groups`."""
    return _observations(spec) - len(spec.reported.names) - spec.outcome.absorbed_parameters(groups)


def _read_hac(keywords: Keywords, spec: Specification) -> Keywords:
    """Check the keywords of Newey and West's covariance, and replace its kernel by its weights."""
    _needs_single_rows(spec)
    if spec.dataset.stack.counts is not None:
        raise UnsupportedError(
            "HAC takes the rows in their order in time. Leave out freq_weights=."
        )
    if keywords["maxlags"] is None:
        raise OptionError("cov_type='HAC' needs cov_kwds={'maxlags': ...}.")
    check_count("maxlags", lags := keywords["maxlags"], 0)
    kernel = keywords["kernel"] if keywords["weights_func"] is None else keywords["weights_func"]
    if isinstance(kernel, str):
        check_choice("kernel", kernel, sandwich_covariance.kernel_dict)
        kernel = sandwich_covariance.kernel_dict[kernel]
    weights = np.asarray(kernel(lags) if callable(kernel) else kernel, dtype=float)
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise OptionError(f"The kernel must give {lags + 1} weights, for the lags from 0.")
    return keywords | {"kernel": weights, "weights_func": None}


def _hac(spec: Specification, kernel: Array, use_correction: bool, **_: object) -> Autocorrelated:
    """Return Newey and West's covariance, times n / (n - p) if it is to `use_correction`."""
    factor = _observations(spec) / _residual_freedom(spec) if use_correction else 1.0
    return Autocorrelated(factor * kernel[: spec.dataset.table.rows])


def _has_design(keywords: Keywords, spec: Specification) -> bool:
    """Whether the user gave clusters or strata, or the model implies clusters."""
    labels = keywords["groups"], keywords["strata"], spec.default_groups
    return any(given is not None for given in labels)


def _read_fieller(keywords: Keywords, spec: Specification) -> Keywords:
    """Return the keywords of Fieller's intervals, with any clusters and strata as codes."""
    if not _has_design(keywords, spec):
        return keywords
    return _one_way_only(_read_cluster(keywords, spec), "fieller")


def _fieller(spec: Specification, **design: Any) -> Fieller:
    """Return Fieller's intervals: on the design's covariance if there is one, or else on HC3."""
    dependent = any(value is not None for value in design.values())
    return Fieller(_cluster(spec, **design) if dependent else HC3())


def _read_bootstrap(keywords: Keywords, spec: Specification) -> Keywords:
    """Return the bootstrap's keywords, with a fixed seed, and the strata to resample within.

    Without a design, those are the subsets with a second measurement and the other rows.
    """
    check_count("reps", keywords["reps"], 2)
    keywords = keywords | {"seed": fix_seed(keywords["seed"])}
    if not _has_design(keywords, spec):
        return keywords | {"strata": subset_strata(spec)}
    keywords = _one_way_only(_read_cluster(keywords, spec), "bootstrap")
    _check_keeps_effects_whole(keywords["groups"], spec)
    if keywords["units"] is not None and keywords["units"].min() >= _MANY_UNITS:
        whole = keywords["strata"] if keywords["groups"] is None else np.unique(keywords["groups"])
        if keywords["units"].sum() == len(whole):
            return keywords | {"units": None}
    return keywords


def _one_way_only(keywords: Keywords, cov_type: str) -> Keywords:
    """Return the keywords as they are, or refuse clusters in two ways."""
    if np.ndim(keywords["groups"]) > 1:
        raise UnsupportedError(
            f"cov_type={cov_type!r} clusters one way only. For two, use cov_type='cluster'."
        )
    return keywords


# `units` is worked out from the other two, and kept so that a saved fit can be repeated.
_DESIGN = {"groups": None, "strata": None, "units": None}

COVARIANCE_TYPES = {
    "sandwich": CovarianceType(lambda spec: Sandwich()),
    "HC0": CovarianceType(lambda spec: Sandwich()),
    "HC1": CovarianceType(lambda spec: HC1(_observations(spec) / _residual_freedom(spec))),
    "bias_corrected": CovarianceType(
        lambda spec, bound: FayGraubard(bound), {"bound": 0.75}, _read_bound
    ),
    "HC3": CovarianceType(lambda spec: HC3(), read=_needs_leverage),
    "cluster": CovarianceType(_cluster, {**_DESIGN, "use_correction": True}, _read_cluster),
    "HAC": CovarianceType(
        _hac,
        {"maxlags": None, "kernel": "bartlett", "weights_func": None, "use_correction": False},
        _read_hac,
    ),
    "fieller": CovarianceType(_fieller, _DESIGN, _read_fieller),
    "bootstrap": CovarianceType(
        lambda spec, **keywords: Bootstrap(**keywords),
        {"reps": 1000, "seed": None, "n_jobs": None, **_DESIGN},
        _read_bootstrap,
    ),
}


def uncertainty_of(
    spec: Specification,
    solution: Solution,
    solver: Solver,
    covariance: Covariance,
    earlier: Uncertainty | None = None,
) -> Uncertainty:
    """Return a solution's uncertainty under a covariance. An `earlier` one may save work."""
    if isinstance(covariance, Sandwich):
        known = earlier.influence.jacobian if isinstance(earlier, ByInfluence) else None
        return ByInfluence.of(spec, solution, covariance, known)
    if isinstance(covariance, Fieller):
        if solution.likelihood is not None:
            raise UnsupportedError(
                "Fieller's intervals vary the error's size by itself, which a likelihood estimates "
                "with all else. Use cov_type='bootstrap'."
            )
        return covariance.assess(spec, solution, solver)
    drawn = covariance.run(solution.stack, partial(refit, solver, solution.stack))
    return ByResampling.of(solution.stack, covariance, drawn)

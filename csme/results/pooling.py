"""Pooling fits to imputed data sets, and refusing those that do not belong together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import FitError, InputError, show, warn
from csme.results import rubin
from csme.results.display import NUMBERS
from csme.results.facts import Facts, differing_knots, facts_of, is_regression, knots_of
from csme.results.intervals import SCALE_WITHIN, SCALES
from csme.results.pooled_results import UNBOUNDED, PooledEstimates, PooledResults
from csme.storage.record import ErrorRow, RateRow


def pool(results: Iterable[Any]) -> PooledResults | PooledEstimates:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    The estimate is their mean. Its variance is the mean of theirs, plus 1 + 1/m times the variance
    between the m estimates. Tests and intervals refer to Student's t, with Barnard and Rubin's
    (1999) degrees of freedom.

    Parameters
    ----------
    results : list
        One for each imputed data set: the results of the same regression, by csme or statsmodels;
        or the same estimate, such as a ``contrast()`` or a distribution's ``quantile()``.

    Returns
    -------
    PooledResults or PooledEstimates

    Notes
    -----
    Only estimates and covariances are used, so that an interval is symmetric even where each
    fit's was Fieller's or the bootstrap's. Ratios and positive quantities are pooled on the log
    scale, and shares on the logit scale. The results hold no data, and can be pickled.

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> rng, is_known = np.random.default_rng(1), data.index >= 40
    >>> imputed = [data.assign(y=data.y.where(is_known, rng.normal(2, 5, 400))) for _ in range(5)]
    >>> pooled = csme.pool([csme.ols("y ~ mis(x, var=1)", one).fit() for one in imputed])
    >>> pooled.summary_frame()[["estimate", "se", "frac_miss_info"]].round(2)
               estimate    se  frac_miss_info
    term
    Intercept      2.02  0.27            0.04
    mis(x)         1.18  0.55            0.44
    """
    fits = listed(results, "pool")
    if any(isinstance(fit, PooledEstimates) for fit in fits):
        raise InputError("These results are pooled already. Give pool() all the fits at once.")
    if len(fits) < 2:
        raise InputError(
            f"pool() needs a list of two or more fits, one for each imputed data set; it was given "
            f"{len(fits)}."
        )
    if all(map(is_regression, fits)):
        return _of_regressions(fits)
    if all(hasattr(fit, name) for fit in fits for name in ("estimate", "se", "summary_frame")):
        return _of_estimates(fits)
    kinds = dict.fromkeys(type(fit).__name__ for fit in fits)
    raise InputError(
        f"pool() takes either the results of a regression's fit(), or estimates such as those of "
        f"contrast() or of a distribution's mean(). It was given {show(kinds)}."
    )


def listed(results: Any, function: str) -> list[Any]:
    """Return the fits that a function was given, as a list."""
    if isinstance(results, Mapping):
        raise InputError(f"{function}() takes a list of fits. For a dict, give its values().")
    is_several = isinstance(results, Iterable) and not isinstance(results, str | pd.DataFrame)
    return list(results) if is_several else [results]


def _check_same(what: str, values: Sequence[Any]) -> None:
    """Refuse fits that differ in something, of which there is one of these `values` for each."""
    for place, value in enumerate(values):
        if value != (first := values[0]):
            if isinstance(value, list) and set(value) != set(first):
                first, value = (
                    [v for v in first if v not in value],
                    [v for v in value if v not in first],
                )
            raise InputError(
                f"The fits differ in their {what}: results[0] has {first!r} where results[{place}] "
                f"has {value!r}. Run the same analysis on each imputed data set."
            )


def _check_numbers(estimates: Array, variances: Array) -> None:
    """Refuse (imputations, quantities) numbers that are not finite, or the same in all fits."""
    if not (is_finite := np.isfinite(estimates + variances).all(axis=1)).all():
        raise FitError(
            f"results[{np.argmin(is_finite)}] has an estimate or a standard error that is not "
            "finite, so it cannot be pooled. Simplify the model."
        )
    if (np.ptp(estimates, axis=0) <= 1e-9 * np.sqrt(variances.mean(axis=0))).all():
        raise InputError(
            "All the fits have the same estimates, so their data are the same in all that they "
            "use. Copy each imputed data set as it is drawn, since statsmodels' next_sample() "
            "overwrites one frame. If nothing that they use was imputed, report one fit."
        )


def _of_regressions(fits: Sequence[Any]) -> PooledResults:
    each = [facts_of(fit) for fit in fits]
    for what in ("outcome", "model", "levels", "terms", "correction", "covariance"):
        _check_same(what, [getattr(facts, what) for facts in each])
    _check_same("fixed effects", [facts.absorbed for facts in each])
    sources = [[f"{e.variable}: {e.source.split(',')[0]}" for e in facts.errors] for facts in each]
    _check_same("errors", sources)
    if stopped := [place for place, facts in enumerate(each) if not facts.converged]:
        raise FitError(f"results[{stopped[0]}] did not converge. Fit it with a larger maxiter.")
    first = each[0]
    knots = [knots_of(fit, first.terms) for fit in fits]
    for code in differing_knots(knots):
        places = ", ".join(f"{knot:.4g}" for knot in knots[0][code])
        raise InputError(
            f"{code} has other knots in each imputed data set, so its coefficients do not mean the "
            "same. Write the knots in the formula, as in rcs(x, [...]), with any bounds of bs() or "
            f"cr(). Those of results[0] are {places}."
        )
    estimates = np.array([first.flat(fit.params) for fit in fits])
    covs = np.array([np.asarray(fit.cov_params())[: first.size, : first.size] for fit in fits])
    _check_numbers(estimates, np.einsum("mjj->mj", covs))
    if len(rows := {facts.rows for facts in each}) > 1:
        warn(
            f"The fits have from {min(rows):,} to {max(rows):,} rows. Unless an imputed variable "
            "chooses the rows, they are not fits to the same data."
        )
    facts = _averaged(each)
    return PooledResults(
        rubin.combine(estimates, covs.mean(axis=0), facts.freedom), facts, knots[0]
    )


def _averaged(each: Sequence[Facts]) -> Facts:
    """Return the facts of the pooled fit, with the mean sizes of the errors and the fewest rows."""

    def mean(rows: Sequence[Any]) -> ErrorRow | RateRow:
        sources = {row.source for row in rows}
        source = sources.pop() if len(sources) == 1 else rows[0].source.split(",")[0]
        numbers = np.mean([row[2:] for row in rows], axis=0).tolist()
        return type(rows[0])(rows[0].variable, source, *numbers)  # type: ignore[no-any-return]

    return min(each, key=lambda facts: facts.rows)._replace(
        errors=[mean(rows) for rows in zip(*(facts.errors for facts in each), strict=True)],
        imputations=len(each),
    )


def _of_estimates(found: Sequence[Any]) -> PooledEstimates:
    frames, first = [one.summary_frame() for one in found], found[0]
    # What follows a semicolon is a statistic of that one data set.
    titles = [getattr(one, "_title", "Estimates").split(";")[0] for one in found]
    _check_same("estimates", titles)
    _check_same("rows", [list(frame.index) for frame in frames])
    estimates, ses = (
        np.array([np.ravel(getattr(one, name)) for one in found], dtype=float)
        for name in ("estimate", "se")
    )
    _check_numbers(estimates, ses**2)
    limits = list(getattr(first, "_limits", [UNBOUNDED] * estimates.shape[1]))
    scales = [SCALE_WITHIN[own] for own in limits]
    for k, name in enumerate(scales):
        if SCALES[name].holds(estimates[:, k]).all():
            estimates[:, k], slopes = SCALES[name].of(estimates[:, k])
            ses[:, k] *= slopes
        else:  # such as a share of 0, which has no logit
            scales[k] = "difference"
    freedom = getattr(getattr(first, "_reference", None), "df", None) or np.inf
    combined = rubin.combine(estimates, np.diag(np.mean(ses**2, axis=0)), freedom)
    others = [frame.drop(columns=[*NUMBERS, "pvalue"], errors="ignore") for frame in frames]
    return PooledEstimates(
        combined,
        title=f"{titles[0]}, pooled over {len(found)} imputations",
        described=_mean_frame(others),
        scales=scales,
        limits=limits,
        has_null="pvalue" in frames[0],
        ratio=getattr(first, "_ratio", ""),
    )


def _mean_frame(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the first frame, with the mean over all of each column of numbers that varies."""
    mean = frames[0].copy()
    for name in mean.select_dtypes("float"):
        if not all(frame[name].equals(mean[name]) for frame in frames):
            mean[name] = np.mean([frame[name] for frame in frames], axis=0)
    return mean

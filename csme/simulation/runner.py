"""Running any fits on many data sets, and scoring them against the truth."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from csme.estimating import parallel
from csme.exceptions import (
    FitError,
    InputError,
    OptionError,
    check_count,
    collecting_warnings,
    warn,
)
from csme.results import DoseResponse, Effects
from csme.results.display import NUMBERS, Tabular, dose_labels

# What can befall one data set. Anything else is a mistake in the study, and stops it.
_FAILURES = (FitError, InputError, np.linalg.LinAlgError)
_SCORES = [name + part for name in ("bias", "ese", "ase", "coverage") for part in ("", "_mcse")]


class Study(Tabular):
    """The estimates of a simulation study, and their performance; what `run` returns.

    Attributes
    ----------
    estimates : pandas.DataFrame
        For each data set, fit and target: the truth, the estimate with its standard error and
        interval, and whether csme warned.
    failures : pandas.DataFrame
        For each fit that failed: the data set, the fit and the reason.
    """

    def __init__(self, estimates: pd.DataFrame, failures: pd.DataFrame, datasets: int) -> None:
        self.estimates, self.failures, self._datasets = estimates, failures, datasets
        self._title = f"Simulation study of {datasets} data sets"

    def summary_frame(self) -> pd.DataFrame:
        """The performance of each fit for each target, over the data sets where it succeeded.

        Returns
        -------
        pandas.DataFrame
            With the ``bias``, the empirical standard error ``ese``, the average standard error
            ``ase`` and the ``coverage``, each with its Monte Carlo error such as ``bias_mcse``;
            and the numbers of data sets that ``failed`` and that ``warned``.

        Examples
        --------
        >>> fits = {"ipw": lambda d: csme.ipw("y ~ mis(a, var=0.02)", d, "a ~ l1 + l2").fit()}
        >>> study = csme.simulation.run(csme.simulation.linear_risk(), fits, datasets=20)
        >>> study.summary_frame()[["ese", "ase", "failed"]].round(2)
                     ese   ase  failed
        fit target
        ipw a       0.15  0.17       0
        """
        groups = self.estimates.groupby(["fit", "target"], sort=False)
        rows = [(*key, *self._performance(group)) for key, group in groups]
        frame = pd.DataFrame(rows, columns=["fit", "target", "truth", *_SCORES, "failed", "warned"])
        return frame.set_index(["fit", "target"])

    def _performance(self, group: pd.DataFrame) -> tuple[Any, ...]:
        """Return the row of `summary_frame` for the estimates of one target by one fit."""
        count, truth = len(group), group["truth"].iloc[0]
        errors, se = group["estimate"] - truth, group["se"]
        covered = (group["ci_lower"] <= truth) & (truth <= group["ci_upper"])
        squares, spread = (errors - errors.mean()) ** 2, errors.std()
        # The delta method, rather than the usual formula, which holds for normal estimates only.
        spread_error = squares.sem() / (2 * spread) if spread else 0.0
        return (
            truth,
            *(errors.mean(), errors.sem()),
            *(spread, spread_error),
            *(se.mean(), se.sem()),
            *(covered.mean(), covered.sem()),
            self._datasets - count,
            int(group["warned"].sum()),
        )


def run(
    design: Callable[[np.random.Generator], Any],
    fits: Mapping[str, Callable[[Any], Any]],
    datasets: int = 1000,
    *,
    truth: Mapping[str, float] | None = None,
    seed: Any = 0,
    alpha: float = 0.05,
    n_jobs: int | None = None,
) -> Study:
    """Run a simulation study.

    Parameters
    ----------
    design : Design or callable
        From a `numpy.random.Generator` to a data set.
    fits : dict of callable
        By name, functions from a data set to estimates: csme or statsmodels results, a
        dose-response, contrasts or slopes, or a frame with ``estimate``, ``se``, ``ci_lower`` and
        ``ci_upper`` by target. A dict of these reports several variants of one fit.
    datasets : int, default 1000
    truth : dict, optional
        As for `Design`, and by default the design's own.
    seed : int, default 0
        Data set ``k`` is ``design(np.random.default_rng([seed, k]))``, whatever the workers.
    alpha : float, default 0.05
    n_jobs : int, optional
        As in joblib, whose `parallel_config` can send the work to a Dask cluster.

    Returns
    -------
    Study

    Examples
    --------
    >>> fits = {"ipw": lambda d: csme.ipw("y ~ mis(a, var=0.02)", d, "a ~ l1 + l2").fit()}
    >>> study = csme.simulation.run(csme.simulation.linear_risk(), fits, datasets=20)
    >>> study.summary_frame()[["bias", "coverage"]].round(2)
                bias  coverage
    fit target
    ipw a       0.08      0.95
    """
    check_count("datasets", datasets, 2)
    truth = getattr(design, "truth", None) if truth is None else truth
    if not truth:
        raise OptionError("The design does not know its truth: give truth={target: value}.")
    targets = {_without_mis(name): value for name, value in truth.items()}
    seed = parallel.fix_seed(seed)

    def work(numbers: range) -> tuple[list[Any], list[Any]]:
        """Return the rows of estimates and of failures from the data sets with these numbers."""
        estimates, failures = [], []
        for number in numbers:
            data = design(np.random.default_rng([seed, number]))
            for name, fit in fits.items():
                try:
                    with collecting_warnings() as warned:
                        rows = list(_rows(name, fit(data), targets, alpha))
                except _FAILURES as error:
                    failures.append((number, name, str(error)))
                else:
                    estimates += [(number, *row, bool(warned)) for row in rows]
        return estimates, failures

    tasks = parallel.batches(datasets, 10)
    found, failed = zip(*parallel.run(work, tasks, n_jobs, "simulation"), strict=True)
    columns = ["dataset", "fit", "target", "truth", *NUMBERS, "warned"]
    estimates = pd.DataFrame(list(chain(*found)), columns=columns)
    failures = pd.DataFrame(list(chain(*failed)), columns=["dataset", "fit", "reason"])
    for name, reasons in failures.groupby("fit")["reason"]:
        if len(reasons) == datasets:
            warn(f"The fit {name!r} failed on every data set. The first reason: {reasons.iloc[0]}")
    return Study(estimates, failures, datasets)


def _without_mis(name: str) -> str:
    """Return a term's name without `mis()`, so that corrected and naive fits share targets."""
    return re.sub(r"\bmis\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)", r"\1", name)


def _rows(name: str, result: Any, targets: Mapping[str, float], alpha: float) -> Iterator[Any]:
    """Yield the fit's name, a target, its truth and its `NUMBERS`, for each target estimated."""
    if isinstance(result, Mapping):
        for variant, each in result.items():
            yield from _rows(f"{name}, {variant}", each, targets, alpha)
        return
    labels, numbers = _table(result, alpha)
    named = zip(map(_without_mis, labels), numbers, strict=True)
    found = [(target, row) for target, row in named if target in targets]
    if not found:
        raise OptionError(
            f"The fit {name!r} estimates {labels}, but the truth is of {list(targets)}."
        )
    if not (getattr(result, "converged", True) and np.isfinite([row for _, row in found]).all()):
        raise FitError("The fit did not converge, or its numbers are not finite.")
    yield from ((name, target, targets[target], *row) for target, row in found)


def _table(result: Any, alpha: float) -> tuple[list[str], Any]:
    """Return the labels of what a fit gave, and the `NUMBERS` for each."""
    if isinstance(result, DoseResponse):
        numbers = np.column_stack([result.mean, result.mean_se, result.conf_int(alpha)])
        return dose_labels(result.doses), numbers
    if isinstance(result, Effects):
        return result.labels, np.column_stack([result.estimate, result.se, result.conf_int(alpha)])
    if isinstance(result, pd.DataFrame):
        return list(map(str, result.index)), result[NUMBERS].to_numpy(dtype=float)
    numbers = np.column_stack([result.params, result.bse, result.conf_int(alpha)])
    return list(result.model.exog_names), numbers

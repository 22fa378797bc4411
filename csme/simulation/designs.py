"""The papers' designs. Every second argument of a normal distribution is a standard deviation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit


@dataclass(frozen=True)
class Design:
    """A data generator that knows its truth. Call it with a seed to get a data set.

    Parameters
    ----------
    generate : callable
        From a `numpy.random.Generator` to a data set.
    truth : dict
        The true value of each target, by the name that results give it less any ``mis()``:
        ``"a"`` for a coefficient or slope, ``"a=1"`` for a point of a dose-response.

    Notes
    -----
    The built-in designs keep what no study would see in columns such as ``a_true``.

    Examples
    --------
    >>> design = csme.simulation.Design(lambda rng: {"a": rng.normal(size=3)}, truth={"a": 0})
    >>> design(seed=1)["a"].round(2)
    array([0.35, 0.82, 0.33])
    """

    generate: Callable[[Generator], Any]
    truth: Mapping[str, float]

    def __call__(self, seed: Any = None) -> Any:
        return self.generate(np.random.default_rng(seed))


def _measured(rng: Generator, name: str, true: Any, var: float) -> dict[str, Any]:
    """Return the columns of a variable with a normal error of variance `var`, and of its truth."""
    return {name: rng.normal(true, np.sqrt(var)), f"{name}_true": true}


def cubic(n: int = 400, var: float = 0.05) -> Design:
    """A cubic dose-response: the first study of Richardson et al. (2025).

    Parameters
    ----------
    n : int, default 400
    var : float, default 0.05
        The error variance of ``a``.

    Returns
    -------
    Design
        With columns ``y``, ``a`` and ``l``. The targets are E Y(a) from -1 to 2 in steps of 0.25.

    Examples
    --------
    >>> design = csme.simulation.cubic()
    >>> list(design(seed=1).columns)
    ['y', 'l', 'a', 'a_true']
    """

    def curve(a: Any) -> Any:
        return 0.25 * a + 0.5 * a**2 - 0.5 * a**3

    def generate(rng: Generator) -> pd.DataFrame:
        l = rng.uniform(size=n)
        a = rng.normal(l, 0.5)
        y = rng.normal(curve(a) + l, 0.16)
        return pd.DataFrame({"y": y, "l": l, **_measured(rng, "a", a, var)})

    return Design(generate, {f"a={a:g}": float(curve(a)) + 0.5 for a in np.arange(-4, 9) / 4})


def two_exposures(
    n: int = 400,
    var: float = 0.2,
    confounding: float = 1.0,
    power: int = 2,
    multiplicative: bool = False,
    pilot: int = 0,
) -> Design:
    """Two confounded exposures: the second study of Richardson et al. (2025) and its appendix F.

    Parameters
    ----------
    n : int, default 400
    var : float, default 0.2
        The error variance of ``a1`` and of ``a2``.
    confounding, power : default 1 and 2
        The exposures' means are plus and minus ``confounding * l**power``. The paper's near
        violation of positivity was run at 4 and 1, although its text says 4 and 2.
    multiplicative : bool, default False
        Multiply each exposure by 1 plus the error, instead of adding the error.
    pilot : int, default 0
        The size of a pilot study with five measurements, ``a1_1`` to ``a2_5``. If there is one, a
        data set is the pair of the main study and the pilot.

    Returns
    -------
    Design
        With columns ``y``, ``a1``, ``a2`` and ``l``. The targets are the structural model's
        coefficients.

    Examples
    --------
    >>> design = csme.simulation.two_exposures()
    >>> list(design(seed=1).columns)
    ['y', 'l', 'a1', 'a1_true', 'a2', 'a2_true']
    """

    def people(rng: Generator, size: int) -> tuple[Any, dict[str, Any]]:
        """Draw the confounder and the two true exposures of so many people."""
        l = rng.normal(0, 0.36, size)
        mean = confounding * l**power
        return l, {"a1": rng.normal(mean), "a2": rng.normal(-mean)}

    def measure(rng: Generator, true: Any) -> Any:
        return true + rng.normal(0, np.sqrt(var), len(true)) * (true if multiplicative else 1)

    def generate(rng: Generator) -> Any:
        l, exposures = people(rng, n)
        columns = {"y": rng.normal(exposures["a1"] + exposures["a2"] + l), "l": l}
        for name, true in exposures.items():
            columns |= {name: measure(rng, true), f"{name}_true": true}
        if not pilot:
            return pd.DataFrame(columns)
        others = people(rng, pilot)[1].items()
        repeats = {f"{name}_{k}": measure(rng, true) for name, true in others for k in range(1, 6)}
        return pd.DataFrame(columns), pd.DataFrame(repeats)

    return Design(generate, {"Intercept": 0.0, "a1": 1.0, "a2": 1.0})


def linear_risk(n: int = 400, var: float = 0.02) -> Design:
    """A binary outcome with a linear risk: the third study of Richardson et al. (2025).

    Parameters
    ----------
    n : int, default 400
    var : float, default 0.02
        The error variance of ``a``.

    Returns
    -------
    Design
        With columns ``y``, ``a``, ``l1`` and ``l2``. The target is the slope of E Y(a).

    Examples
    --------
    >>> design = csme.simulation.linear_risk()
    >>> list(design(seed=1).columns)
    ['y', 'l1', 'l2', 'a', 'a_true']
    """

    def generate(rng: Generator) -> pd.DataFrame:
        l1, l2 = rng.binomial(1, 0.5, n), rng.normal(0, 0.16, n)
        a = rng.normal(0.1 - 0.1 * l1 + 0.3 * l2, 0.2)
        risk = 0.35 + 0.25 * l1 + 0.2 * l2 + a * (0.15 + 0.05 * l1 + 0.1 * l2)
        y = (rng.random(n) < risk).astype(int)
        return pd.DataFrame({"y": y, "l1": l1, "l2": l2, **_measured(rng, "a", a, var)})

    return Design(generate, {"a": 0.175})


def case_cohort(n: int = 2000, share: float = 0.25) -> Design:
    """`linear_risk` with the exposure measured in all cases and a share of the rest.

    Parameters
    ----------
    n : int, default 2000
    share : float, default 0.25
        The chance that a non-case is sampled.

    Returns
    -------
    Design
        With a ``weight``: one over the share observed, or 0 where ``a`` is missing.

    Examples
    --------
    >>> design = csme.simulation.case_cohort()
    >>> list(design(seed=1).columns)
    ['y', 'l1', 'l2', 'a', 'a_true', 'weight']
    """
    cohort = linear_risk(n)

    def generate(rng: Generator) -> pd.DataFrame:
        data = cohort.generate(rng)
        case = data["y"].to_numpy() == 1
        sampled = case | (rng.random(n) < share)
        weight = np.where(case, 1, sampled / sampled[~case].mean())
        return data.assign(a=data["a"].where(sampled), weight=weight)

    return Design(generate, cohort.truth)


def three_exposures(n: int = 800) -> Design:
    """Exposures that are mismeasured, confounded or both: table 1 of the conditional-score paper.

    Parameters
    ----------
    n : int, default 800

    Returns
    -------
    Design
        With columns ``y``, ``l1``, ``l2``, ``a1`` (error variance 0.09), ``a2`` (exact) and ``a3``
        (0.25). The targets are the three slopes of E Y(a).

    Examples
    --------
    >>> design = csme.simulation.three_exposures()
    >>> list(design(seed=1).columns)
    ['y', 'l1', 'l2', 'a1', 'a1_true', 'a2', 'a3', 'a3_true']
    """

    def generate(rng: Generator) -> pd.DataFrame:
        l1, l2 = rng.binomial(1, 0.5, n), rng.binomial(1, 0.35, n)
        a1 = rng.normal(4 + l1, 1)
        a2 = rng.normal(1.25 + 0.5 * l2, 0.5)
        a3 = rng.normal(2.5, 0.7, n)
        mean = (
            -0.1 + 0.2 * l1 - 0.3 * l2 + (0.3 - 0.15 * l1) * a1 - (0.4 + 0.2 * l2) * a2 - 0.05 * a3
        )
        exposures = {**_measured(rng, "a1", a1, 0.09), "a2": a2, **_measured(rng, "a3", a3, 0.25)}
        return pd.DataFrame({"y": rng.normal(mean, 0.5), "l1": l1, "l2": l2, **exposures})

    return Design(generate, {"a1": 0.225, "a2": -0.47, "a3": -0.05})


def logistic(n: int = 2000) -> Design:
    """A logistic outcome with interactions: table 2 of the conditional-score paper.

    Parameters
    ----------
    n : int, default 2000

    Returns
    -------
    Design
        With columns ``y``, ``l1``, ``l2`` and ``a`` (error variance 0.09). The target, 0.8, is the
        average conditional slope on the logit scale, and not that of a marginal model.

    Examples
    --------
    >>> design = csme.simulation.logistic()
    >>> list(design(seed=1).columns)
    ['y', 'l1', 'l2', 'a', 'a_true']
    """

    def generate(rng: Generator) -> pd.DataFrame:
        l1, l2 = rng.binomial(1, 0.5, n), rng.normal(1, 0.5, n)
        a = rng.normal(2 + 0.2 * l1 - 0.3 * l2, 0.6)
        y = rng.binomial(1, expit(-2 - 1.5 * l1 - 0.4 * l2 + a * (0.7 - 0.4 * l1 + 0.3 * l2)))
        return pd.DataFrame({"y": y, "l1": l1, "l2": l2, **_measured(rng, "a", a, 0.09)})

    return Design(generate, {"a": 0.8})


def correlated_errors(
    n: int = 400,
    subset: int = 100,
    slope: float = 1.0,
    sd: float = 1.0,
    correlation: float = 0.5,
    covariate: float | None = None,
) -> Design:
    """Correlated errors in outcome and exposure: tables 1 to 3 of Shaw, He and Shepherd (2021).

    Parameters
    ----------
    n : int, default 400
    subset : int, default 100
        The rows with second measurements, ``y2`` and ``x2``.
    slope : float, default 1
    sd, correlation : float, default 1 and 0.5
        Of the errors in ``y`` and ``x``.
    covariate : float, optional
        The correlation of ``x`` with an exact covariate ``z``, which then has the slope -1.

    Returns
    -------
    Design
        The targets are the slopes.

    Examples
    --------
    >>> design = csme.simulation.correlated_errors()
    >>> list(design(seed=1).columns)
    ['x', 'y', 'x2', 'y2', 'z', 'x_true', 'y_true']
    """

    def generate(rng: Generator) -> pd.DataFrame:
        x, z = _correlated(rng, covariate or 0.0, n)
        y = rng.normal(2 + slope * x - z * (covariate is not None), 5)
        first, second = (np.array([x, y]) + sd * _correlated(rng, correlation, n) for _ in range(2))
        second[:, subset:] = np.nan
        names = ["x", "y", "x2", "y2", "z", "x_true", "y_true"]
        return pd.DataFrame(dict(zip(names, [*first, *second, z, x, y], strict=True)))

    return Design(generate, {"x": slope} | ({} if covariate is None else {"z": -1.0}))


def biomarker_study(n: int = 25_000, subset: int = 500, repeats: int = 100) -> Design:
    """Biased self-reports and a biomarker subset, like table 4 of Shaw, He and Shepherd (2021).

    The paper's parameters are in a supplement. These give about its slopes and reliabilities.

    Parameters
    ----------
    n : int, default 25000
    subset : int, default 500
        The rows with biomarkers, ``y_bio`` and ``x_bio``.
    repeats : int, default 100
        Those of them with a second biomarker, ``x_bio2``.

    Returns
    -------
    Design
        With log energy ``y``, log protein density ``x`` and body mass index ``z``. The targets are
        the slopes.

    Examples
    --------
    >>> design = csme.simulation.biomarker_study(1000)
    >>> list(design(seed=1).columns)
    ['z', 'x_true', 'y_true', 'x', 'y', 'y_bio', 'x_bio', 'x_bio2']
    """

    def generate(rng: Generator) -> pd.DataFrame:
        z, rows = rng.normal(28.5, 5.7, n), np.arange(n)
        x = rng.normal(2.63 + 0.001 * z, 0.21)
        y = rng.normal(7.8 - 0.192 * x + 0.0131 * z, 0.2)
        x_error, y_error = _correlated(rng, -0.1, n)
        columns = {"z": z, "x_true": x, "y_true": y}
        columns["x"] = 0.5 + 0.9 * x + 0.003 * z + 0.13 * x_error
        columns["y"] = y - 0.05 - 0.0105 * z + 0.3 * y_error
        for name, true, sd, size in (
            ("y_bio", y, 0.1, subset),
            ("x_bio", x, 0.195, subset),
            ("x_bio2", x, 0.195, repeats),
        ):
            columns[name] = np.where(rows < size, rng.normal(true, sd), np.nan)
        return pd.DataFrame(columns)

    return Design(generate, {"x": -0.192, "z": 0.0131})


def _correlated(rng: Generator, correlation: float, size: int) -> Any:
    """Return two rows of standard normal values with this correlation."""
    first, other = rng.standard_normal((2, size))
    return np.array([first, correlation * first + np.sqrt(1 - correlation**2) * other])

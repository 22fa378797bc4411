"""What several test modules share."""

import io
import os
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import csme

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
REFERENCE = os.environ.get("CSME_REFERENCE")
NO_REFERENCE = "CSME_REFERENCE does not name the folder with expected.json and public/"


def public_path(name):
    """A data set that belongs to others, and so is not in the repository."""
    if not REFERENCE or not (path := Path(REFERENCE, "public", name)).exists():
        pytest.skip(NO_REFERENCE)
    return path


def public(name):
    return pd.read_csv(public_path(name))


def family(name, link=None, **options):
    link = getattr(sm.families.links, link)() if link else None
    return getattr(sm.families, name)(link=link, check_link=False, **options)


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
        yield


@contextmanager
def unchecked():
    """For numbers alone: no check runs, nor any of the fits that try its remedies."""
    with (
        ignoring_warnings(),
        mock.patch("csme.results.origin.warnings_of", lambda fit: {}),
        mock.patch("csme.results.distribution_origin.warnings_of_distribution", lambda domain: []),
    ):
        yield


def assert_same_fit(first, second, rtol=1e-8):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=rtol * second.bse.min())
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)


def saved(result):
    buffer = io.BytesIO()
    result.save(buffer)
    return buffer.getvalue()


def peak_memory(work):
    """In bytes."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def z_scores(estimate, se, truth):
    return np.abs(np.asarray(estimate) - truth) / np.asarray(se)


def assert_recovers(result, truth, naive_misses=True):
    """Within 3.5 standard errors of the truth, which the naive fit misses by more than 5."""
    assert z_scores(result.params, result.bse, truth).max() < 3.5, result.params
    if naive_misses:
        assert z_scores(result.naive.params, result.naive.bse, truth).max() > 5


def cohort(n, share=0.3, systematic=False, seed=0):
    """y = 2 + a - 0.5 b - l + noise, all measured with errors of variance 0.5, correlated 0.5.

    A `share` of rows has replicates (a2, a3), true values (a_true) and biomarkers (a_bio, a_bio2).
    `a_all` is the truth in all rows. `systematic` errors also depend on l and on the truth.
    """
    rng = np.random.default_rng(seed)
    l = rng.normal(size=n)
    a, b = rng.normal(0.3 * l, 1.2), rng.normal(0, 1.2, n)
    true = {"y": 2 + a - 0.5 * b - l + rng.normal(0, 0.7, n), "a": a, "b": b}
    # Written out, since the root that multivariate_normal takes of this matrix differs by machine.
    root = np.array([[-1, -1, -1], [0, -1, 1], [2, -1, -1]]) / np.sqrt([[3], [8], [24]])
    errors = rng.standard_normal((3, n, 3)) @ root
    inside, third = np.arange(n) < share * n, np.arange(n) < share * n / 2
    data = {"l": l}
    for k, (name, values) in enumerate(true.items()):
        bias = (0.5 + 0.4 * l - 0.2 * a) * systematic
        data[name], data[f"{name}_all"] = values + bias + errors[0, :, k], values
        data[f"{name}2"] = np.where(inside, values + errors[1, :, k], np.nan)
        data[f"{name}3"] = np.where(third, values + errors[2, :, k], np.nan)
        data[f"{name}_true"] = np.where(inside, values, np.nan)
        data[f"{name}_bio"] = np.where(inside, rng.normal(values, 0.4), np.nan)
        data[f"{name}_bio2"] = np.where(third, rng.normal(values, 0.4), np.nan)
    return pd.DataFrame(data)


def mixed(n, seed=0):
    """Treatments t (binary), g (three levels), a and b (error variance 0.1), confounded by l."""
    rng = np.random.default_rng(seed)
    l = rng.uniform(-1, 1, n)
    t = rng.binomial(1, expit(l))
    g = np.array(list("uvw"))[
        (rng.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.5], l)).argmax(axis=0)
    ]
    a = rng.normal(0.5 * l + 0.3 * t, 0.8)
    b = rng.normal(0.3 * a - 0.4 * l, 0.8)
    y = rng.normal(1 + 0.5 * t + a - 0.5 * b + 0.4 * (g == "v") + l + 0.5 * a * l, 0.5)
    errors = rng.normal(0, 0.1**0.5, (2, n))
    columns = {"y": y, "l": l, "t": t, "g": g, "a": a + errors[0], "b": b + errors[1], "exact": b}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), event=y > 1.5)


def confounded(link, n=80_000):
    """The data, and the true means at the doses 0 and 1."""
    rng = np.random.default_rng(2)
    l1, l2 = rng.binomial(1, 0.5, n), rng.uniform(-1, 1, n)
    a = rng.normal(0.5 * l1 + 0.3 * l2, 0.8)
    eta = 0.2 + 0.4 * a + 0.8 * l1 + 0.3 * l2
    y = rng.normal(eta) if link == "Identity" else rng.poisson(np.exp(eta))
    data = pd.DataFrame({"y": y, "a": a + rng.normal(0, 0.4, n), "l1": l1, "l2": l2})
    if link == "Identity":
        return data, [0.6, 1.0]
    return data, np.exp([0.2, 0.6]) * (1 + np.exp(0.8)) / 2 * np.sinh(0.3) / 0.3


RATES = "sensitivity=0.85, specificity=0.9"
MATRIX = pd.DataFrame(
    [[0.85, 0.12, 0.03], [0.1, 0.8, 0.1], [0.02, 0.13, 0.85]], list("abc"), list("abc")
)


def label(rng, truth, sensitivity=0.85, specificity=0.9):
    return 1 * (rng.random(len(truth)) < np.where(truth, sensitivity, 1 - specificity))


def labelled(n, share=0.3, seed=0):
    """x and g are misclassified by `RATES` and `MATRIX`, and c has an error of variance 0.25.

    The true c is skewed, and with l it confounds t, h, a and the true x. Columns ending in _all
    have the truth, and those in _true have it in a `share` of rows. `recalled` is x with recall
    bias.
    """
    rng = np.random.default_rng(seed)
    l, c = rng.uniform(-1, 1, n), np.minimum(rng.gamma(3, 0.5, n), 4.5) - 1.5
    x, t = (
        rng.binomial(1, expit(0.7 * l + 0.5 * c - 0.3)),
        rng.binomial(1, expit(0.7 * c + 0.5 * l)),
    )
    g, h = ((rng.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.4], v)).argmax(axis=0) for v in (l, c))
    recorded = (rng.random((n, 1)) > MATRIX.to_numpy().cumsum(axis=1)[g]).sum(axis=1)
    d = rng.binomial(1, expit(-0.5 + 0.8 * x + 0.5 * l))
    names, a = np.array(list("abc"), dtype=object), rng.normal(0.3 * c + 0.2 * l)
    true = {"x": x, "c": c, "g": names[g], "d": d, "a": a}
    data = pd.DataFrame({f"{name}_all": values for name, values in true.items()})
    for name in true:
        data[f"{name}_true"] = data[f"{name}_all"].where(data.index < share * n)
    return data.assign(
        l=l,
        t=t,
        h=names[h],
        x=label(rng, x),
        g=names[recorded],
        d=label(rng, d),
        c=rng.normal(c, 0.5),
        c2=rng.normal(c, 0.5),
        a=rng.normal(a, 0.3),
        recall=np.where(d, 0.95, 0.7),
        recalled=label(rng, x, np.where(d, 0.95, 0.7)),
        noise=rng.normal(size=n),
        chance=rng.random(n),
    )


def followed(n, variance=0.4, skewed=False, seed=0):
    """Times with the log hazard 0.7 a + 0.4 l + 0.6 x, about half of which are censored.

    The true a has variance 0.6, and l confounds it. x is misclassified by `RATES`.
    """
    rng = np.random.default_rng(seed)
    l, x = rng.uniform(-1, 1, n), rng.binomial(1, 0.4, n)
    spread = (np.minimum(rng.exponential(size=n), 5) - 1) if skewed else rng.normal(size=n)
    a = 0.3 * l + 0.57**0.5 * spread
    event, lost = rng.exponential(np.exp(-0.7 * a - 0.4 * l - 0.6 * x)), rng.uniform(0, 1.6, n)
    readings, checked = rng.normal(a, variance**0.5, (3, n)), np.arange(n) < 0.3 * n
    return pd.DataFrame(
        {
            "t": np.minimum(event, lost),
            "died": event <= lost,
            "l": l,
            "a": readings[0],
            "a2": np.where(checked, readings[1], np.nan),
            "a3": np.where(checked, readings[2], np.nan),
            "a_all": a,
            "a_true": np.where(checked, a, np.nan),
            "x": label(rng, x),
            "x_all": x,
            "x_true": np.where(checked, x, np.nan),
            "site": np.arange(n) % 3,
            "chance": rng.random(n),
        }
    )


def matched(sets, size=2, cases=1, variance=0.4, seed=0):
    """Sets with the log odds 0.7 a - 0.4 l. The true a is skewed, and its level differs by set."""
    rng = np.random.default_rng(seed)
    a = rng.gamma(2, 0.6, (sets, size)) + rng.normal(size=(sets, 1))
    l, y = rng.normal(0.3 * a), np.zeros((sets, size), dtype=int)
    eta = 0.7 * a - 0.4 * l
    chances = expit(eta - eta.mean(axis=1, keepdims=True) + np.log(cases / (size - cases)))
    while (wrong := y.sum(axis=1) != cases).any():
        y[wrong] = rng.binomial(1, chances[wrong])
    readings = rng.normal(a.ravel(), variance**0.5, (2, a.size))
    columns = {
        "y": y.ravel(),
        "l": l.ravel(),
        "a_all": a.ravel(),
        "a": readings[0],
        "a2": readings[1],
    }
    return pd.DataFrame(columns).assign(group=np.arange(a.size) // size)


def in_short_chunks(monkeypatch):
    """So that a small data set is worked through as a large one is."""
    monkeypatch.setattr("csme.algebra._CELLS_PER_CHUNK", 1)
    monkeypatch.setattr("csme.algebra._FEWEST_ROWS", 128)


def in_units(n=600, seed=0):
    """Three rows a unit, whose level confounds the true a; its error has a variance of 0.25."""
    rng = np.random.default_rng(seed)
    unit = np.arange(n) // 3
    level = rng.normal(size=n)[unit]
    x, exposed = rng.normal(level), rng.binomial(1, 0.4, n)
    checked = np.arange(n) % 3 == 0
    return pd.DataFrame(
        {
            "id": unit,
            "l": rng.normal(size=n),
            "treated": rng.binomial(1, 0.5, n),
            "a": rng.normal(x, 0.5),
            "a2": rng.normal(x, 0.5),
            "a_true": np.where(checked, x, np.nan),
            "says": label(rng, exposed),
            "gold": np.where(checked, exposed, np.nan),
            "y": rng.normal(0.5 * x + 2 * level + exposed),
            "t": rng.exponential(np.exp(-0.3 * x)),
            "died": rng.binomial(1, expit(0.5 + 0.6 * x)),
        }
    )


def told(call):
    """What it returns, and the text of each of csme's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", csme.exceptions.CsmeWarning)
        return call(), [str(warning.message) for warning in caught]

"""Whether a score's items follow the truth alike, as Cronbach's alpha takes them to."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import mean_test, strongest
from csme.measurement.items import WithItems

_ROUNDS, _FOLDS = 50, 30


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test of each score with three or more items, and its reliability if they differ."""
    for variable in evidence.spec.measurement.exposures:
        if not isinstance(variable, WithItems) or len(variable.items) < 3:
            continue
        rows = np.flatnonzero(variable.is_complete)
        sampling = evidence.sampling.take(rows)
        items = sampling.centred(variable.items[:, rows])
        # Under equal loadings, each item covaries alike with the sum of the others.
        products = items * (items.sum(axis=0) - items)
        tests = [mean_test(own, sampling) for own in products - products.mean(axis=0)]
        alpha, omega = _reliabilities(items, sampling)
        test = strongest(tests)[1]
        is_refuted = test is not None and test.is_significant
        yield Finding(
            variable.name,
            test,
            f"The items of {variable.name} do not follow the truth alike: "
            f"{variable.labels[int(np.argmin(sampling.mean(products)))]} does so least. So alpha, "
            f"{alpha:.2f}, understates the reliability, of which McDonald's omega is {omega:.2f}.",
            _words_on_omega(omega, items, sampling) if is_refuted else "",
            partial(_bias, evidence, variable, (1 - omega) / (1 - alpha)),
            "The correction is too strong.",
        )


def _reliabilities(items: Array, sampling: Sampling) -> tuple[float, float]:
    """Return alpha of some centred items, and omega from one factor by principal axes."""
    cov, count = sampling.mean_products(items, items), len(items)
    total, variances = cov.sum(), cov.diagonal().copy()
    common = np.full(count, (total - variances.sum()) / (count * (count - 1)))
    alpha = count**2 * common[0] / total
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(cov + np.diag(common - variances))
        common = np.minimum(values[-1] * vectors[:, -1] ** 2, variances)
    return float(alpha), float(1 - (variances - common).sum() / total)


def _words_on_omega(omega: float, items: Array, sampling: Sampling) -> str:
    """Return the advice to give omega, as a beta distribution with the jackknife's variance."""
    fold = np.arange(items.shape[1]) % _FOLDS
    kept = (np.flatnonzero(fold != left_out) for left_out in range(_FOLDS))
    each = [_reliabilities(items[:, rows], sampling.take(rows))[1] for rows in kept]
    size = omega * (1 - omega) / ((_FOLDS - 1) * np.var(each))
    shapes = f"{omega * size:.1f}, {(1 - omega) * size:.1f}"
    return (
        f"Import scipy.stats, and give reliability=scipy.stats.beta({shapes}) in place of items=."
    )


def _bias(evidence: Evidence, variable: WithItems, share: float) -> Array:
    """Return the gap to the fit with this share of the error variance."""
    return harm.of_overcorrection(evidence, [variable], 1 - share)


CHECK = Check(
    "the items follow the truth alike",
    lambda evidence: (
        evidence.correction.corrects
        and any(isinstance(own, WithItems) for own in evidence.spec.measurement.exposures)
    ),
    _examine,
    "items=, with three or more",
)

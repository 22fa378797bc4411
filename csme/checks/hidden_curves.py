"""Whether the readings show the shape that a likelihood's formula asks for: its jumps and bends."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from csme.algebra import Array, row_chunks
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.truth_fits import has_likelihood
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test
from csme.likelihood.posterior_views import PosteriorViews

# By Akaike's criterion, on the scale of chi-square. Several groups are seldom meant as jumps.
_BETTER_THAN_ONE_JUMP, _BETTER_THAN_SEVERAL = 6.0, 0.0
_FEWEST_EXACT_ROWS = 5.0


class ExpectedDesign(NamedTuple):
    """Given each row's readings: the design's mean `moves`, and the mean `cov` about those."""

    moves: Array
    cov: Array

    @classmethod
    def of(cls, evidence: Evidence, views: PosteriorViews) -> ExpectedDesign:
        stack, means, products = evidence.fit.stack, [], []
        view, shares = views.without_outcome().nodes, evidence.sampling.shares
        for chunk in row_chunks(stack.rows, views.model.width):
            nodes = view(stack.at(chunk))[0].nodes
            assert nodes is not None
            means.append(np.einsum("qn,kqn->kn", nodes[0], nodes[1:]))
            about = nodes[1:] - means[-1][:, None]
            products.append(
                np.tensordot(about * (nodes[0] * shares[chunk]), about, ([1, 2], [1, 2]))
            )
        return cls(np.hstack(means), np.sum(products, axis=0))


def _examine_thresholds(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each exposure with jumps, whether a line or a parabola fits better.

    All are compared by least squares on their expected columns.
    """
    if not has_likelihood(evidence) or (views := evidence.fit.solution.likelihood) is None:
        return
    numbers = [own for own in views.model.unknowns.numbers if own.jumps]
    if not numbers:
        return
    expansion, sampling = evidence.spec.outcome.expansion, evidence.sampling
    moves = ExpectedDesign.of(evidence, views).moves
    design = expansion.measured + expansion.directions_of_error @ moves
    design = np.linalg.solve(expansion.basis.T, design)
    size = sampling.effective_size(evidence.outcome_columns[0])

    def criterion(given: Adjustment) -> float:
        left = given.residuals(evidence.outcome_columns)
        spread = np.linalg.slogdet(sampling.mean_products(left, left))[1]
        return float(size * spread + 2 * given.size * len(left))

    as_written = criterion(evidence.given_covariates.beside(design))
    for number in numbers:
        line = evidence.given_covariates.beside(
            design[~expansion.matrix.involving([number.column])]
        )
        smooth = []
        for power in _expected_powers(evidence, views, number.column):
            line = line.beside(power)
            smooth.append(criterion(line))
        gain = as_written - min(smooth)
        bar = _BETTER_THAN_ONE_JUMP if len(number.jumps) == 1 else _BETTER_THAN_SEVERAL
        yield Finding(
            number.name,
            Test.of_fact(gain, gain > bar),
            f"A smooth term in {number.name} fits better than the formula's jumps.",
            "Give it a spline with rcs(), and compare groups with by_quantile() or values with "
            "relative_curve().",
            effect="If the outcome does not truly jump there, these coefficients are not the "
            "differences between the groups, and may be far from them.",
        )


def _expected_powers(evidence: Evidence, views: PosteriorViews, column: str) -> Array:
    """Return each row's means of a true value and of its square, about the mean reading."""
    spec, stack, found = evidence.spec, evidence.fit.stack, []
    position, view = spec.exposures.index(column), views.without_outcome().copies
    measured = evidence.sampling.centred(spec.dataset.table.columns[column])
    for rows in row_chunks(stack.rows, views.model.width):
        copies = view(stack.at(rows))
        true = measured[rows] + np.array([np.asarray(copy.shift)[position] for copy in copies])
        weights = np.array([copy.weight for copy in copies])
        found.append([np.sum(weights * true**k, axis=0) for k in (1, 2)])
    return np.hstack(found)


def _examine_knots(evidence: Evidence) -> Iterator[Finding]:
    """Yield how many rows without error would show the least visible bend as well as these do.

    That is their number, or that of their events, times the least reliability of any combination of
    the mismeasured columns.
    """
    if not _has_curve(evidence) or (views := evidence.fit.solution.likelihood) is None:
        return
    expansion, expected = evidence.spec.outcome.expansion, ExpectedDesign.of(evidence, views)
    columns = expansion.directions_of_error.T @ expansion.measured + expected.moves
    left = evidence.given_covariates.residuals(columns)
    between = evidence.sampling.mean_products(left, left)
    reliability = float(linalg.eigvalsh(between, between + expected.cov)[0])
    exact_rows = reliability * _telling_rows(evidence)
    names = [own.name for own in views.model.unknowns.numbers]
    yield Finding(
        ", ".join(names),
        Test.of_fact(exact_rows, exact_rows < _FEWEST_EXACT_ROWS),
        f"The error hides part of the curve in {' and '.join(names)}: the readings keep "
        f"{100 * reliability:.1g}% of the variation in its finest bend.",
        "Use fewer knots or a lower degree.",
        effect="The fitted curve can swing far from the true one, and its intervals are no guide.",
    )


def _telling_rows(evidence: Evidence) -> float:
    """Return the number of events, or of those without, if that is less; or else of the rows."""
    model, sampling = evidence.spec.outcome, evidence.sampling
    rows, is_binary = sampling.effective_size(model.y), np.isin(model.y, (0, 1)).all()
    if model.has_levels:
        return model.events(rows * sampling.shares) / model.predictors
    share = float(sampling.mean(model.y)) if is_binary else 1.0
    return rows * (min(share, 1 - share) if is_binary and not model.is_time_to_event else share)


def _has_curve(evidence: Evidence) -> bool:
    """Whether a likelihood's formula has several columns of one exposure, and is curved."""
    if not (has_likelihood(evidence) and evidence.spec.outcome.expansion.design.degree > 1):
        return False
    matrix = evidence.spec.outcome.expansion.matrix
    return any(matrix.involving([column]).sum() > 1 for column in evidence.spec.exposures)


THRESHOLDS = Check(
    "the outcome jumps where the formula does",
    lambda evidence: has_likelihood(evidence) and not evidence.spec.outcome.expansion.entire,
    _examine_thresholds,
    "the likelihood, with a threshold or groups of an exposure",
)
KNOTS = Check(
    "the error leaves enough of the curve",
    _has_curve,
    _examine_knots,
    "the likelihood, with a curve in an exposure",
)

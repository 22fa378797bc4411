"""The parts of a Cox model's partial score that belong to a single row.

Each is a sum of the design's terms. Of those that are a risk times the design, the first term's
coefficient is the risk itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, gather, rowwise
from csme.algebra.normal import Moments
from csme.families.corrected import exponential_moments
from csme.families.expected import RowNodes
from csme.families.residuals import Exponentials
from csme.families.score import Sample


class HazardTerm(NamedTuple):
    """A sum of the design's terms: its coefficients, and their `slopes` in the predictors."""

    values: Array
    slopes: Callable[[], Array]


class Parts(NamedTuple):
    """The stand-ins for x at a row's `event`, and for exp(eta) x while it is at `risk`.

    The conditional score adds to the latter in the risk set of the row's `own` event.
    """

    event: HazardTerm
    risk: HazardTerm
    own: HazardTerm | None = None

    @property
    def risks(self) -> list[HazardTerm]:
        return [self.risk] if self.own is None else [self.risk, self.own]


HazardScore = Callable[[Sample, Array], Parts]
"""A map from some rows and their terms' predictors to their parts of the score."""


def ordinary(sample: Sample, eta: Array) -> Parts:
    """Return the parts without error: x at the event, and exp(eta) x while at risk."""
    risk = np.exp(eta)
    return Parts(HazardTerm(np.ones_like(risk), _constant), HazardTerm(risk, lambda: risk[None]))


def corrected(sample: Sample, eta: Array) -> Parts:
    """Return the corrections of x and of exp(eta) x, which are those of the Poisson score."""
    monomials, moments, rows = sample.taylor.monomials, Moments(sample.cov), eta.shape[1]
    no_events = replace(sample, y=np.zeros(rows))
    minus_risk, slopes = exponential_moments(Exponentials(0.0), no_events, eta, monomials)
    event = HazardTerm(gather([moments[k] for k in monomials], rows), _constant)
    return Parts(event, HazardTerm(-minus_risk, slopes))


def conditional(sample: Sample, eta: Array) -> Parts:
    """Return the parts given the sufficient statistic, which is D = W + S c at a row's event.

    The design is x(D) then, and x(W) before. The risk always has the offset -q / 2, for q = c S c'.
    """
    direction = rowwise.apply(sample.cov, eta[1:])
    half = rowwise.dot(eta[1:], direction) / 2
    event, risk = np.zeros((2, *eta.shape))
    event[0], event[1:] = 1, direction
    risk[0], at_event = np.exp(eta[0] - half), np.exp(eta[0] + half)

    @cache
    def of_event() -> Array:
        slopes = np.zeros((len(eta), len(eta), sample.cov.shape[2]))
        slopes[1:, 1:] = sample.cov
        return slopes

    @cache
    def of_risk() -> Array:
        slopes = np.zeros((len(eta), *eta.shape))
        slopes[0, 0], slopes[0, 1:] = risk[0], -risk[0] * direction
        return slopes

    @cache
    def of_own() -> Array:
        return at_event * (event[:, None] * event + of_event()) - of_risk()

    return Parts(
        HazardTerm(event, of_event),
        HazardTerm(risk, of_risk),
        HazardTerm(at_event * event - risk, of_own),
    )


def over_nodes(sample: Sample, eta: Array) -> Parts:
    """Return the means of x and of exp(eta) x over the true values that a row may have."""
    nodes = RowNodes.of(sample, eta)
    risk = np.exp(nodes.eta)
    return Parts(
        HazardTerm(nodes.means(1.0), _constant),
        HazardTerm(nodes.means(risk), lambda: nodes.mean_products(risk)),
    )


def _constant() -> Array:
    """Return the slopes of coefficients that do not depend on the predictors."""
    return np.zeros((1, 1, 1))

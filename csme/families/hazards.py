"""The parts of a Cox model's partial score that belong to a single row.

Each is a sum of the design's terms. Of those that are a risk times the design, the first term's
coefficient is the risk itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, gather, rowwise
from csme.algebra.normal import Moments
from csme.families.corrected import exponential_moments
from csme.families.residuals import Exponentials
from csme.families.score import Sample


class Part(NamedTuple):
    """The terms' coefficients, (terms, rows); and their `slopes` in each term's predictor."""

    values: Array
    slopes: Array


class Parts(NamedTuple):
    """What stands for x at the row's `event`, and for exp(eta) x while it is at `risk`.

    The conditional score adds to the latter in the risk set of the row's `own` event.
    """

    event: Part
    risk: Part
    own: Part | None = None

    @property
    def risks(self) -> list[Part]:
        return [self.risk] if self.own is None else [self.risk, self.own]


HazardScore = Callable[[Sample, Array], Parts]
"""From some rows and their terms' predictors."""


def ordinary(sample: Sample, eta: Array) -> Parts:
    risk = np.exp(eta)
    return Parts(Part(np.ones_like(risk), np.zeros((1, 1, 1))), Part(risk, risk[None]))


def corrected(sample: Sample, eta: Array) -> Parts:
    """They are those of the Poisson score."""
    monomials, moments, rows = sample.taylor.monomials, Moments(sample.cov), eta.shape[1]
    no_events = replace(sample, y=np.zeros(rows))
    minus_risk, slopes = exponential_moments(Exponentials(0.0), no_events, eta, monomials)
    event = Part(gather([moments[k] for k in monomials], rows), np.zeros((1, 1, 1)))
    return Parts(event, Part(-minus_risk, slopes()))


def conditional(sample: Sample, eta: Array) -> Parts:
    """At its own event a row has the design x(D), D = W + c S; and always the offset -q / 2."""
    drift = rowwise.apply(sample.cov, eta[1:])
    half = rowwise.dot(eta[1:], drift) / 2
    event, risk = (Part(np.zeros(eta.shape), np.zeros((len(eta), *eta.shape))) for _ in range(2))
    event.values[0], event.values[1:], event.slopes[1:, 1:] = 1, drift, sample.cov
    risk.values[0] = risk.slopes[0, 0] = np.exp(eta[0] - half)
    risk.slopes[0, 1:] = -risk.values[0] * drift
    at_event = np.exp(eta[0] + half)
    slopes = at_event * (event.values[:, None] * event.values + event.slopes)
    return Parts(event, risk, Part(at_event * event.values - risk.values, slopes - risk.slopes))

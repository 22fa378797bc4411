"""The conditional score of the multinomial logit model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.terms import Terms
from csme.families.mass_functions import Softmax
from csme.families.score import Residuals, Sample, Score


@dataclass(frozen=True)
class LevelScore(Score):
    """The score (y_k - p_k) x(D) of each level k but the first, whose indicator is y_k.

    If c_k is the slope of its predictor in the exposures, D = W + S c_y is sufficient for their
    true values. Given D, the levels follow the same model in x(D), with offsets -c_k'S c_k / 2.
    """

    mass: Softmax

    def terms(self, sample: Sample) -> Terms:
        return sample.taylor.terms.widened(self.mass.predictors, 0)

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        count, rows = self.mass.predictors, len(sample.y)
        by_level = eta.reshape(count, -1, rows)
        slopes, has_level = by_level[:, 1:], 1.0 * (np.arange(1, count + 1)[:, None] == sample.y)
        pulls = np.einsum("ij...,kj...->ki...", sample.cov, slopes)
        pull = np.einsum("kn,kin->in", has_level, pulls)
        given_d = by_level[:, 0] + np.einsum("kin,kin->kn", slopes, pull - pulls / 2)
        found = self.mass(sample.y, list(given_d), np.empty(0))
        errors, position = np.array(found.slopes), np.vstack([np.ones(rows), pull])

        def minus_slopes() -> Array:
            variance = found.curvature()
            of_chances = np.empty((count, *by_level.shape))
            of_chances[:, :, 0] = variance
            of_chances[:, :, 1:] = variance[:, :, None] * (pull - pulls)
            through_d = np.einsum("kjn,jin->kin", variance, pulls)
            of_chances[:, :, 1:] += has_level[:, None] * through_d[:, None]
            h = position[:, None, None] * of_chances[:, None]
            moved = errors[:, None] * has_level
            h[:, 1:, :, 1:] -= moved[:, None, :, None] * sample.cov[:, None]
            return np.asarray(h.reshape(len(eta), len(eta), rows))

        return (errors[:, None] * position).reshape(eta.shape), minus_slopes

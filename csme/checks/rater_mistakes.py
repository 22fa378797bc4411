"""Whether raters err as their model says: independently, and alike in every kind of row.

Each test is of a moment at the true level, averaged over the levels that a row may have.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, efficient_tests, strongest
from csme.estimating.stack import Stack
from csme.formula.levels import indicators_of
from csme.measurement.rater_model import block_name, fitted_model
from csme.measurement.raters import Rated

_MOST_ROWS, _FEWEST_ROWS, _MOST_TRAITS = 50_000, 10, 10
# Past this standard error of a rate, the estimates are far from normal.
_POORLY_KNOWN = 0.1


class RaterResiduals:
    """How far each rater is right beyond the chance of that, at each true level, in some rows."""

    def __init__(self, variable: Rated, stack: Stack, sampling: Sampling) -> None:
        self.variable, self.rows = variable, slice(None, None, -(-stack.rows // _MOST_ROWS))
        self.sampling = sampling.take(np.arange(stack.rows)[self.rows])
        model = fitted_model(variable, stack)
        self._terms, self._rates = model.at(model.fitted, self.rows), model.fitted_rates

    @cached_property
    def _residuals(self) -> Array:
        """The residuals as (raters, true levels, rows), which are zero at a gap."""
        ratings, levels = self.variable.ratings[:, self.rows], len(self.variable.levels)
        is_right = np.array([indicators_of(own, levels) for own in ratings])
        return is_right - (ratings >= 0)[:, None] * np.einsum("jkk->jk", self._rates)[:, :, None]

    def _tests(self, moments: Array) -> list[Test | None]:
        """Return a test of each moment that enough rows carry for it to be normal."""
        tests = efficient_tests(moments, self._terms.scores, self.sampling)
        squares = moments**2 * self.sampling.shares
        carrying = squares.sum(axis=1) ** 2 / self.sampling.mean(moments**4)
        return [
            test if share * self.sampling.observations > _FEWEST_ROWS else None
            for test, share in zip(tests, carrying, strict=True)
        ]

    def together(self) -> Finding:
        """Return the finding of whether two raters, or all, agree more than the model allows."""
        variable, residuals, chances = self.variable, self._residuals, self._terms.posterior
        is_rated = variable.ratings[:, self.rows] >= 0
        pairs = [
            pair
            for pair in itertools.combinations(range(len(residuals)), 2)
            if np.any(is_rated[pair[0]] & is_rated[pair[1]])
        ]
        products = np.array([chances * residuals[j] * residuals[m] for j, m in pairs])
        of_pairs, of_all = products.sum(axis=1), products.sum(axis=0)
        each = self._tests(np.vstack([of_pairs, of_all, of_all.sum(axis=0)]))
        of_each, tests = strongest(each[: len(pairs)])[1], each[len(pairs) :]
        _, test = strongest([of_each, strongest(tests)[1]])
        excess = [-np.inf if own is None else own.statistic for own in each[: len(pairs)]]
        first, second = (variable.raters[k] for k in pairs[int(np.argmax(excess))])
        remedy = (
            f"Check the true level of a random subset, and write mis({variable.name}, "
            "validation=...) with one rater or their majority, which assumes nothing of them."
        )
        return Finding(
            variable.name,
            test,
            f"The raters of {variable.name} err together, {first} and {second} most of all: some "
            "rows mislead them alike.",
            remedy,
            effect="They then look more accurate than they are, and the correction is too weak.",
        )

    def differential(self, traits: Mapping[str, Array]) -> Finding:
        """Return the finding of whether a rater's mistakes follow any of these `traits`."""
        variable, places, moments = self.variable, [], []
        for name, values in itertools.islice(traits.items(), _MOST_TRAITS):
            trait = self.sampling.centred(values[self.rows])
            for rater, own in zip(variable.raters, self._residuals, strict=True):
                moments += [*(self._terms.posterior * own * trait)]
                places += [(rater, name)] * len(own)
        if not moments:
            return Finding(variable.name, None)
        which, test = strongest(self._tests(np.array(moments)))
        rater, trait_name = places[which]
        return Finding(
            variable.name,
            test,
            f"At the same true level of {variable.name}, the mistakes of {rater} depend on "
            f"{trait_name}.",
            "Leave that rater out, if three others remain; or check the true level of a random "
            f"subset, and write mis({variable.name}, validation=...).",
        )


def poorly_known(variable: Rated, stack: Stack, cov: Array) -> Finding:
    """Return the finding of whether a rater's rate has too large a standard error under `cov`."""
    span, rates = stack.find(block_name(variable)).span, fitted_model(variable, stack).fitted_rates
    count = rates.size - len(rates) * len(variable.levels)
    errors = np.sqrt(abs(np.diag(cov)[span][-count:])).reshape(len(rates), -1)
    # One rater's rates matter little if the others' are well known.
    largest = float(np.median(errors.max(axis=1)))
    return Finding(
        variable.name,
        Test.of_fact(largest, largest > _POORLY_KNOWN),
        f"The ratings hardly show how good the raters of {variable.name} are: their rates have "
        f"standard errors of about {largest:.2f}.",
        "Add rows, raters or true values.",
        effect="The estimates may be far off, and their intervals are a poor guide.",
    )


def _residuals(evidence: Evidence) -> Iterator[RaterResiduals]:
    """Yield the residuals of each rated variable that the fit has modelled."""
    for variable in evidence.spec.measurement.rated if evidence.correction.corrects else ():
        yield RaterResiduals(variable, evidence.fit.stack, evidence.sampling)


def _examine_traits(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each rated variable, a test of its raters against the outcome and the terms."""
    spec, covariates = evidence.spec, evidence.covariates
    terms = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
    for own in _residuals(evidence):
        is_outcome = own.variable.column in spec.dataset.formulas[0].left_columns
        yield own.differential(
            terms if is_outcome else {spec.outcome_name: evidence.outcome} | terms
        )


def _examine_precision(evidence: Evidence) -> Iterator[Finding]:
    """Yield how well each rated variable's rates are known."""
    for variable in evidence.spec.measurement.rated if evidence.correction.corrects else ():
        yield poorly_known(variable, evidence.fit.stack, evidence.fit.uncertainty.cov)


def _has_raters(evidence: Evidence) -> bool:
    return evidence.correction.corrects and bool(evidence.spec.measurement.rated)


TOGETHER = Check(
    "the raters err independently",
    _has_raters,
    lambda evidence: (own.together() for own in _residuals(evidence)),
    "raters of a category",
)
DIFFERENTIAL = Check(
    "the raters' mistakes depend on the true level alone",
    _has_raters,
    _examine_traits,
    "raters of a category",
)
PRECISION = Check(
    "the raters' rates are well known", _has_raters, _examine_precision, "raters of a category"
)

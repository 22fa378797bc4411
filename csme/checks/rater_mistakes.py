"""Whether raters err as their model says: independently, and alike in every kind of row.

Each test is of a moment at the true level, averaged over the levels that a row may have.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Adjustment, Sampling, pseudo_inverse
from csme.estimating.score_tests import Test, efficient_tests, score_test, strongest
from csme.estimating.stack import Stack
from csme.formula.levels import indicators_of, quantile_groups
from csme.measurement.rater_fit import climbed, effective_weights, root_near
from csme.measurement.rater_model import RatedRows, RaterModel, block_name, fitted_model
from csme.measurement.raters import Rated

_MOST_ROWS, _MOST_SCORES, _MOST_TRAITS = 20_000, 1_500_000, 6
_FEWEST_ROWS, _GROUPS = 10, 3
_SLIGHT_CORRELATION = 0.05
_AT_THE_EDGE = 1.0  # a parameter's information, in its log odds
# Past this standard error of a rate, the estimates are far from normal. Half of it is enough if a
# rate is held at zero, since the intervals then leave out its doubt.
_POORLY_KNOWN, _OFF_THE_EDGE = 0.1, 0.01


@dataclass(frozen=True)
class RaterResiduals:
    """How far each rater is right beyond the chance of that, at each true level.

    The `model` is fitted to some rows of this `sampling`. It may have a share for each group of a
    `trait`, whose codes those are, and so holds however the truth follows that trait.
    """

    model: RaterModel
    sampling: Sampling
    trait: Array | None = None

    @classmethod
    def of(
        cls, variable: Rated, stack: Stack, sampling: Sampling, trait: Array | None = None
    ) -> RaterResiduals | None:
        """Return those of a fitted `stack`, by any trait; None if its groups leave no fit."""
        fitted = fitted_model(variable, stack)
        most = min(_MOST_ROWS, _MOST_SCORES // fitted.mistakes)
        rows = slice(None, None, math.ceil(stack.rows / most))
        sampling = sampling.take(np.arange(stack.rows)[rows])
        model, start = fitted.take(rows), fitted.fitted
        if trait is None and sampling.rows == stack.rows:
            return cls(model, sampling)
        weights, chances = effective_weights(sampling), model.at(start, slice(None)).posterior
        if trait is not None:
            trait = quantile_groups(trait[rows], _GROUPS)
            groups = 0 if variable.groups is None else quantile_groups(variable.groups[rows], 6)
            strata = np.unique(_GROUPS * groups + trait, return_inverse=True)[1]
            model = replace(model, design=indicators_of(strata, strata.max() + 1))
            model = replace(model, extra=0.1 / weights.sum())  # lest a group have no true case
            shares = np.log((chances * weights) @ model.design.T + 0.5)
            start = np.append(shares[1:] - shares[0], start[-model.mistakes :])
        if (root := root_near(model, start, weights)) is None:
            root = root_near(model, climbed(model, chances, weights), weights)
        return None if root is None else cls(replace(model, estimate=root), sampling, trait)

    @cached_property
    def _terms(self) -> RatedRows:
        return self.model.at(self.model.fitted, slice(None))

    @cached_property
    def _residuals(self) -> Array:
        """The residuals as (raters, true levels, rows), which are zero at a gap."""
        ratings, rates = self.model.ratings, self.model.fitted_rates
        is_right = np.array([indicators_of(own, len(rates[0])) for own in ratings])
        return is_right - (ratings >= 0)[:, None] * np.einsum("jkk->jk", rates)[:, :, None]

    def _tests(self, moments: Array) -> list[Test | None]:
        """Return a test of each moment that enough rows carry for it to be normal."""
        scores = self._terms.scores
        # A parameter at the edge of its range is not free to take up any of a moment's variance.
        is_free = self.sampling.mean_squares(scores) * self.sampling.observations > _AT_THE_EDGE
        tests = efficient_tests(moments, scores[is_free], self.sampling, least=0.005)
        squares = moments**2 * self.sampling.shares
        carrying = squares.sum(axis=1) ** 2 / self.sampling.mean(moments**4)
        return [
            test if share * self.sampling.observations > _FEWEST_ROWS else None
            for test, share in zip(tests, carrying, strict=True)
        ]

    def together(self) -> Finding:
        """Return the finding of whether two raters, or all, agree more than the model allows."""
        variable, residuals, chances = self.model.variable, self._residuals, self._terms.posterior
        is_rated = self.model.ratings >= 0
        pairs = [
            pair
            for pair in itertools.combinations(range(len(residuals)), 2)
            if np.any(is_rated[pair[0]] & is_rated[pair[1]])
        ]
        if not pairs:
            return Finding(variable.name, None)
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

    def by_rater(self) -> list[Test | None]:
        """Return, for each rater, a test that the mistakes follow the groups of the trait."""
        assert self.trait is not None
        moments = self._terms.posterior * self._residuals * self.sampling.centred(1.0 * self.trait)
        tests = iter(self._tests(np.vstack(moments)))
        return [strongest([next(tests) for _ in own])[1] for own in moments]


def rater_findings(
    variable: Rated, stack: Stack, sampling: Sampling, traits: Mapping[str, Array]
) -> Iterator[Finding]:
    """Yield whether the gaps are explained, the raters err together, or a trait misleads them."""
    yield _unexplained_gaps(variable, sampling, traits)
    asked = itertools.islice(traits.items(), _MOST_TRAITS)
    found = {name: RaterResiduals.of(variable, stack, sampling, own) for name, own in asked}
    by_trait = {name: own for name, own in found.items() if own is not None}
    # With three raters, only groups of different shares leave anything to test.
    first = next(iter(by_trait.values()), None) or RaterResiduals.of(variable, stack, sampling)
    if first is not None:
        yield first.together()
    if not by_trait:
        return
    which, test = strongest([test for own in by_trait.values() for test in own.by_rater()])
    trait, rater = list(itertools.product(by_trait, variable.raters))[which]
    yield Finding(
        variable.name,
        test,
        f"At the same true level of {variable.name}, the mistakes of {rater} depend on {trait}.",
        "Leave that rater out, if three others remain; or check the true level of a random "
        f"subset, and write mis({variable.name}, validation=...).",
    )


def _unexplained_gaps(variable: Rated, sampling: Sampling, traits: Mapping[str, Array]) -> Finding:
    """Return whether the gaps go with the complete raters' labels, and by no plain rule.

    A rule, such as a third rating of every tie, leaves some pattern of labels with no gap or all.
    """
    is_rated, levels = variable.ratings >= 0, len(variable.levels)
    complete, effort = variable.ratings[is_rated.all(axis=1)], 1.0 * is_rated.sum(axis=0)
    if not (len(complete) and np.ptp(effort)):
        return Finding(variable.name, None)
    by_pattern = pd.Series(effort).groupby(list(complete)).agg(["size", "std"])
    if ((by_pattern["size"] >= 20) & (by_pattern["std"] == 0)).any():
        return Finding(variable.name, None)
    groups = np.zeros(len(effort), int) if variable.groups is None else variable.groups
    given = Adjustment(
        sampling, np.vstack([indicators_of(groups, groups.max() + 1), *traits.values()])
    )
    labels = np.vstack([indicators_of(own, levels)[1:] for own in complete])
    correlations = sampling.mean(given.standardised(labels) * given.standardised(effort[None]))
    is_material = abs(correlations).max() > _SLIGHT_CORRELATION
    return Finding(
        variable.name,
        score_test(effort, labels, sampling, given) if is_material else None,
        f"How many ratings a row has of {variable.name} goes with its labels.",
        "If the labels themselves decided that, all is well. If something else did, such as the "
        "site, add it to the formula.",
    )


def poorly_known(variable: Rated, stack: Stack, cov: Array) -> Finding:
    """Return the finding of whether a rater's rate has too large a standard error under `cov`."""
    span, model = stack.find(block_name(variable)).span, fitted_model(variable, stack)
    errors = np.sqrt(abs(np.diag(cov)[span][-model.mistakes :]))
    limit = _POORLY_KNOWN
    if (model.fitted_rates == 0).any():
        errors, limit = _errors_if_free(model, Sampling.of(stack)), limit / 2
    # One rater's rates matter little if the others' are well known.
    largest = float(np.median(errors.reshape(len(variable.raters), -1).max(axis=1)))
    return Finding(
        variable.name,
        Test.of_fact(largest, largest > limit),
        f"The ratings hardly show how good the raters of {variable.name} are: their rates have "
        f"standard errors of about {largest:.2f}.",
        "Add rows, raters or true values.",
        effect="The estimates may be far off, and their intervals are a poor guide.",
    )


def _errors_if_free(model: RaterModel, sampling: Sampling) -> Array:
    """Return about the standard errors of the rates, were none of them held at zero."""
    params, levels = model.fitted.copy(), len(model.variable.levels)
    rates = params[-model.mistakes :]
    rates += _OFF_THE_EDGE * (1 / levels - rates)
    scores = model.at(params, slice(None)).scores
    variances = np.diag(pseudo_inverse((scores * effective_weights(sampling)) @ scores.T)[0])
    return np.asarray(rates * (1 - rates) * np.sqrt(variances[-model.mistakes :]))


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the findings on each rated variable, with the outcome and the terms as its traits."""
    spec, covariates = evidence.spec, evidence.covariates
    terms = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
    for variable in spec.measurement.rated if evidence.correction.corrects else ():
        is_outcome = variable.column in spec.dataset.formulas[0].left_columns
        traits = terms if is_outcome else evidence.contrasts | terms
        yield from rater_findings(variable, evidence.fit.stack, evidence.sampling, traits)


def _examine_precision(evidence: Evidence) -> Iterator[Finding]:
    """Yield how well each rated variable's rates are known."""
    for variable in evidence.spec.measurement.rated if evidence.correction.corrects else ():
        yield poorly_known(variable, evidence.fit.stack, evidence.fit.uncertainty.cov)


def _has_raters(evidence: Evidence) -> bool:
    return evidence.correction.corrects and bool(evidence.spec.measurement.rated)


INDEPENDENCE = Check(
    "a rater's mistakes depend on the true level alone",
    _has_raters,
    _examine,
    "raters of a category",
)
PRECISION = Check(
    "the raters' rates are well known", _has_raters, _examine_precision, "raters of a category"
)

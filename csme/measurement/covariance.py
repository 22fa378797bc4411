"""The error covariance S of all mismeasured variables, put together from their descriptions.

A description is a `Source`: it adds its equations to the stack, and supplies some entries of S.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, take
from csme.algebra.optional import part, weigh
from csme.estimating.auxiliary import ratio_of_sums, spread
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.error_parameters import ErrorParameter, ErrorVariance
from csme.estimating.priors import Prior
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At, remembered
from csme.formula.levels import Levels
from csme.measurement.occasions import OccasionEffects
from csme.measurement.pooled import Pooled

Entries = Mapping[tuple[str, str], Array]
"""The covariances by pair of variables, each with a value per row or one for all rows."""

Source = Callable[[Stack, ExternalStudy], tuple[Stack, Callable[[At], Entries]]]


@dataclass(frozen=True)
class Known:
    """A `Source` of entries that are given, and so add no equations."""

    entries: Entries

    def __call__(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Entries]]:
        return stack, lambda at: {pair: take(v, at.rows) for pair, v in self.entries.items()}


@dataclass(frozen=True)
class Uncertain:
    """A `Source` of one variance that is given as a distribution."""

    name: str
    prior: Prior

    def __call__(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Entries]]:
        position = len(stack)
        stack = with_prior(stack, "var", ErrorVariance(0, self.name, prior=self.prior))
        return stack, lambda at: {(self.name, self.name): at.values[position][0]}


def with_prior(stack: Stack, keyword: str, parameter: ErrorParameter, where: str = "") -> Stack:
    """Add the block of a parameter with a prior: at its median or, in a resample, at a draw."""
    prior = parameter.prior
    assert prior is not None
    value = prior.median if stack.random is None else float(prior.quantile(stack.random.uniform()))
    labels = [f"{keyword}({parameter.variable}){where}"]
    scale = np.array([max(prior.median, prior.spread) or 1.0])
    block = Block("given size", labels, np.array([value]), lambda at, own: value - own, scale)
    return stack.add(replace(block, error_parameters=[parameter]))


@dataclass(frozen=True)
class Reliability:
    """A `Source` of 1 - `reliability` times the observed variance, which it also estimates."""

    name: str
    values: Array
    reliability: float | Prior
    portion: Array | None = None

    def __call__(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Entries]]:
        mean, variance, given = range(len(stack), len(stack) + 3)
        values, label, reliability = self.values[None], [self.name], self.reliability

        def first_powers(at: At) -> tuple[Array, Array | None]:
            portion = part(self.portion, at.rows)
            return weigh(values[:, at.rows], portion), portion

        def squares(at: At) -> tuple[Array, Array | None]:
            portion = part(self.portion, at.rows)
            return weigh((values[:, at.rows] - at.values[mean]) ** 2, portion), portion

        def entries(at: At) -> Entries:
            own = at.values[given][0] if isinstance(reliability, Prior) else reliability
            return {(self.name, self.name): (1 - own) * at.values[variance][0]}

        sd = np.array([spread(values)])
        stack = stack.add(ratio_of_sums(stack, "observed mean", label, first_powers, lambda _: sd))
        stack = stack.add(ratio_of_sums(stack, "observed variance", label, squares, abs))
        if isinstance(reliability, Prior):
            stack = with_prior(stack, "reliability", ErrorVariance(0, self.name, prior=reliability))
        return stack, entries


class PooledEntries(NamedTuple):
    """Entries that are pooled alike. A row's entry is its `shares` of that of its level of `by`."""

    pooled: Pooled
    shares: Array | None = None
    by: Levels | None = None


@dataclass(frozen=True)
class Estimated:
    """A `Source` of entries that are pooled over these rows, or over an `outside` study's."""

    parts: Sequence[PooledEntries]
    outside: bool = False

    def __call__(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Entries]]:
        first = len(stack)
        host = study(self.parts[0].pooled.products.shape[1]) if self.outside else stack
        for one in self.parts:
            host = host.add(one.pooled.block(host))
        if self.outside:
            designs = [None if one.by is None else one.by.indicators[None] for one in self.parts]
            host = stack.add_study(host, designs)

        def entries(at: At) -> Entries:
            found: dict[tuple[str, str], Array] = {}
            for position, (pooled, shares, _) in enumerate(self.parts, first):
                values = at.values[position]
                values = values if shares is None else values * take(shares, at.rows)
                found.update(zip(pooled.entries, values, strict=True))
            return found

        return host, entries


@dataclass(frozen=True)
class ErrorModel:
    """The error covariance S of the variables with these `names`; zero where no source has it.

    `correlations` overrule covariances, so that a variance can be changed by itself. The `effects`
    of the occasions are fitted first. S need not follow them, since they minimise it.
    """

    names: Sequence[str]
    sources: Sequence[Source]
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    effects: Sequence[OccasionEffects] = ()

    def fit(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Array]]:
        """Return the stack with the sources' blocks, and what gives S as (m, m, rows)."""
        suppliers, position = [], {name: j for j, name in enumerate(self.names)}
        for effects in self.effects:
            stack = effects.fit(stack)
        for source in self.sources:
            stack, supplier = source(stack, study)
            suppliers.append(supplier)

        def covariance(at: At) -> Array:
            entries = {pair: v for supplier in suppliers for pair, v in supplier(at).items()}
            for (a, b), correlation in self.correlations.items():
                entries[a, b] = correlation * np.sqrt(entries[a, a] * entries[b, b])
            rows = max(map(len, entries.values()), default=1)
            cov = np.zeros((len(position), len(position), rows))
            for (a, b), values in entries.items():
                cov[position[a], position[b]] = cov[position[b], position[a]] = values
            return cov

        return stack, remembered(covariance)

    def mean(self, stack: Stack) -> Array:
        """Return S as the rows of an empty stack estimate it, averaged over them."""
        stack, covariance = self.fit(stack, Stack)
        return stack.mean(covariance(stack.at()))

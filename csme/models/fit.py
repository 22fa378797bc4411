"""One fit of a model: all that its results object reports, worked out on request."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.balance import PropensityWeights
from csme.estimating.averages import Averages
from csme.estimating.bootstrap import Resamples
from csme.fitting.inference import Inference, infer
from csme.models import effects, notes, prediction, storage
from csme.models.settings import Settings, read_covariance
from csme.results.report import Report

if TYPE_CHECKING:
    from csme.models.model import Model


class Fit:
    """The coefficients are the first parameters of the stack's last block."""

    params: Array
    cov: Array
    converged: bool

    def __init__(self, model: Model, settings: Settings, inference: Inference) -> None:
        self.model, self.settings, self.inference = model, settings, inference
        self.plan, stack = model._plan, inference.solution.stack
        self.converged = all(block.converged for block in stack.blocks)
        start = stack.spans[-1].start
        self._span = slice(start, start + len(self.plan.model.names))
        self._all_params = stack.basis @ stack.estimate
        self._all_cov = stack.basis @ inference.cov @ stack.basis.T
        self.params, self.cov = self._all_params[self._span], self._all_cov[self._span, self._span]

    @classmethod
    def of(cls, model: Model, settings: Settings) -> Fit:
        plan = model._plan
        return cls(model, settings, plan.fit(settings.covariance(plan), settings.search(plan)))

    def with_cov(self, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Fit:
        keywords = read_covariance(cov_type, cov_kwds, self.plan)
        settings = replace(self.settings, cov_type=cov_type, cov_kwds=keywords)
        again = infer(
            self.inference.method, self.inference.solution, settings.covariance(self.plan)
        )
        fit = Fit(self.model, settings, again)
        fit.weights = self.weights
        return fit

    def _varied(self, **changes: Any) -> Fit:
        model = copy.copy(self.model)
        model._plan = replace(self.plan, **changes)
        return Fit.of(model, replace(self.settings, start_params=None, maxiter=None))

    def naive(self) -> Fit:
        return self if self.plan.correction is None else self._varied(correction=None)

    def assuming(self, keyword: str, sizes: Mapping[str, float]) -> Fit:
        """The fit under other error variances or reliabilities."""
        measurement = self.plan.measurement.assuming(keyword, sizes, self.plan.error_cov())
        return self._varied(measurement=measurement)

    def reduce(self) -> tuple[Any, ...]:
        return storage.reduced(self.saved())

    def saved(self) -> bytes:
        return storage.dumps(self.model, self)

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each of the stack's parameters, by block."""
        return [(b.name, label) for b in self.inference.solution.stack.blocks for label in b.labels]

    def nuisance(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(self.labels, names=["block", "parameter"])
        frame = pd.DataFrame(
            {"estimate": self._all_params, "se": np.sqrt(abs(np.diag(self._all_cov)))}, index
        )
        return frame.iloc[np.delete(np.arange(len(frame)), self._span)]

    @property
    def resampled(self) -> Array | None:
        """The coefficients in each bootstrap resample."""
        source = self.inference.source
        if not isinstance(source, Resamples):
            return None
        return source.estimates[:, self._span] @ self.plan.model.expansion.basis.T

    @cached_property
    def weights(self) -> PropensityWeights | None:
        if not self.plan.propensity:
            return None
        solution = self.inference.solution
        with np.errstate(all="ignore"):
            return PropensityWeights(
                solution.upstream, solution.weighted_view, self.plan.propensity
            )

    @cached_property
    def doubts(self) -> list[str]:
        found = notes.doubts(self.plan, self.inference, self.weights)
        return [*found, *self.model._own_doubts(self.inference)]

    @cached_property
    def report(self) -> Report:
        """Kept, since its leverage note costs an HC3 covariance and a notebook asks twice."""
        plan, inference = self.plan, self.inference
        stopped = ["The fit did not converge: do not use these numbers."] * (not self.converged)
        return Report(
            self.model._title,
            notes.correction_label(plan),
            inference.covariance.description,
            plan.dataset.dropped,
            list(notes.error_rows(plan)),
            [
                *stopped,
                *self.doubts,
                *notes.remarks(plan, inference),
                *notes.leverage_remarks(plan, inference),
            ],
        )

    def predictor(self, data: Any, offset: Any, exposure: Any) -> tuple[pd.Index, Array, Array]:
        """The rows' index, linear predictor and its standard error; NaN where incomplete."""
        given = {"offset": offset, "exposure": exposure}
        index, design, shift = prediction.rows(self.plan, data, given, self.model._options)
        eta = self.inference.solution.stack.estimate[self._span] @ design + shift
        cov = self.inference.cov[self._span, self._span]
        return index, eta, np.sqrt(np.einsum("pn,pn->n", cov @ design, design))

    def means(self, doses: pd.DataFrame) -> Averages:
        """E Y(a) for doses that `model._treatments` has checked."""
        return effects.means(self.plan, self.inference, self.model._treatments.table(doses))

    def naive_means(self, doses: pd.DataFrame) -> Array:
        """The uncorrected curve, which needs no covariance but the cheapest."""
        quick = Fit(self.model, Settings("sandwich", {}), self.inference)
        return quick.naive().means(doses).estimate

    def slopes(self, scale: str) -> tuple[list[str], Averages]:
        comparisons = self.model._treatments.comparisons()
        slopes = effects.slopes(self.plan, self.inference, list(comparisons.values()), scale)
        return list(comparisons), slopes

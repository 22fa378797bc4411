"""Where a distribution's results get their numbers: from a fit, or from a file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from csme.checks.category_warnings import contradicted, warnings_of_category
from csme.checks.distribution_warnings import warnings_of_distribution
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.domain import Domain
from csme.fitting.means_fit import MeansFit
from csme.fitting.settings import Settings
from csme.results.category_report import category_record
from csme.results.distribution_report import record_of
from csme.storage.encoding import Encoded
from csme.storage.formats import SavedResamples
from csme.storage.record import CategoryRecord, DistributionRecord
from csme.storage.solving_again import resamples_of


class DistributionOrigin(ABC):
    """The source of all that a distribution's results show: a fit, or a file."""

    model: Any
    """The public model."""
    fit: DistributionFit
    settings: Settings

    @abstractmethod
    def derived(self, fit: DistributionFit) -> DistributionOrigin:
        """Return the origin of the same fit under another covariance."""

    @abstractmethod
    def recipe(self) -> Encoded:
        """Return the model's recipe, for a file."""

    @cached_property
    def domain(self) -> Domain:
        """The distribution among all rows."""
        return Domain(self.fit)

    @cached_property
    def warnings(self) -> list[str]:
        return warnings_of_distribution(self.domain)

    @cached_property
    def record(self) -> DistributionRecord:
        return record_of(self.domain, self.warnings)

    @cached_property
    def resamples(self) -> SavedResamples | None:
        return resamples_of(self.fit.uncertainty)


class CategoryOrigin(ABC):
    """The source of all that the results of a category's distribution show: a fit, or a file."""

    model: Any
    """The public model."""
    fit: MeansFit
    settings: Settings

    @abstractmethod
    def derived(self, fit: MeansFit) -> CategoryOrigin:
        """Return the origin of the same fit under another covariance."""

    @abstractmethod
    def recipe(self) -> Encoded:
        """Return the model's recipe, for a file."""

    @cached_property
    def warnings(self) -> list[str]:
        record = self.record
        refuted = contradicted(record.variable, list(record.shares.index), record.quantiles)
        return [*refuted, *self._of_fit]

    @cached_property
    def _of_fit(self) -> list[str]:
        return list(warnings_of_category(self.fit))

    @cached_property
    def record(self) -> CategoryRecord:
        return category_record(self.fit, self._of_fit)

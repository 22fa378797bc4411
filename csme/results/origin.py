"""Where results get their numbers: from a fit, or from a file that stands in for one."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csme.checks.calibration_approximation import warnings_of_the_level
from csme.checks.evidence import CANNOT_COMPUTE, Evidence
from csme.checks.remedies import warnings_of
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.results.report import nuisance_of, report_of
from csme.storage.encoding import Encoded
from csme.storage.formats import SavedResamples
from csme.storage.record import Estimates, Report


class Origin(ABC):
    """The source of all that results show. Each part is worked out on request, and kept."""

    model: Any
    """The public model."""
    fit: Fit

    @property
    @abstractmethod
    def names(self) -> tuple[str, Sequence[str]]:
        """The name of the outcome, and those of the coefficients."""

    @abstractmethod
    def derived(self, fit: Fit) -> Origin:
        """Return the origin of a variant of the fit, such as the naive one."""

    @abstractmethod
    def for_saving(self) -> tuple[Encoded, SavedResamples | None]:
        """Return the model's recipe, and the bootstrap's estimates if there are any."""

    @property
    def is_mediation(self) -> bool:
        return self.fit.spec.mediator is not None

    @cached_property
    def settings(self) -> Settings:
        return self.fit.settings

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates.of(self.fit)

    @cached_property
    def warnings(self) -> dict[str, str]:
        return warnings_of(self.fit)

    @cached_property
    def warnings_of_the_level(self) -> list[str]:
        """The warnings that concern only a mean at given true values, and not the slopes."""
        with np.errstate(all="ignore"), contextlib.suppress(*CANNOT_COMPUTE):
            return list(warnings_of_the_level(Evidence.of(self.fit)))
        return []

    @cached_property
    def report(self) -> Report:
        return report_of(self.fit, list(self.warnings.values()))

    @cached_property
    def error_cov(self) -> pd.DataFrame:
        return self.fit.error_cov()

    @cached_property
    def nuisance(self) -> pd.DataFrame:
        return nuisance_of(self.fit)

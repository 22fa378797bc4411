"""The arguments of `fit`, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.estimating.roots import Search
from csme.exceptions import OptionError
from csme.fitting.covariance_types import COVARIANCE_TYPES, Covariance, read_keywords
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Settings:
    """The values that repeat a fit: seeds are fixed, and groups are codes on the used rows.

    `columns` are those of the data that `cov_kwds` named. `choice` says why "auto" took the
    correction that it did, if that is not the usual one.
    """

    cov_type: str = "sandwich"
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    use_t: bool = False
    start_params: Array | None = None
    maxiter: int | None = None
    columns: Sequence[str] = ()
    choice: str = ""

    def with_cov(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification
    ) -> Settings:
        cov_type, keywords = read_keywords(cov_type, cov_kwds, spec)
        named = _columns_named(cov_kwds or {}, spec)
        columns = [*self.columns, *(name for name in named if name not in self.columns)]
        return replace(self, cov_type=cov_type, cov_kwds=keywords, columns=columns)

    def covariance(self, spec: Specification) -> Covariance:
        kind = COVARIANCE_TYPES[self.cov_type]
        return kind.build(spec, **{**kind.defaults, **self.cov_kwds})

    def search(self, spec: Specification) -> Search:
        given, basis = self.start_params, spec.reported.basis
        return Search(None if given is None else np.linalg.solve(basis, given), self.maxiter)

    @property
    def clusters(self) -> int | None:
        """The number of clusters; with two ways, that of the way with fewer."""
        groups = self.cov_kwds.get("groups")
        return None if groups is None else int(groups.max(axis=0).min()) + 1

    @property
    def strata(self) -> int | None:
        """The number of strata in the user's design. The bootstrap's own of a subset are none."""
        strata, of_design = self.cov_kwds.get("strata"), self.cov_kwds.get("units") is not None
        return None if strata is None or not (of_design or self.clusters) else int(strata.max()) + 1

    def design_freedom(self, df_resid: float) -> float:
        """Return the degrees of freedom of tests under `use_t`."""
        if self.clusters is None:
            return df_resid if self.strata is None else max(df_resid + 1 - self.strata, 1)
        return max(self.clusters - (self.strata or 1), 1)

    def dependent_rows(self, rows: int) -> Array | None:
        """Return codes of the rows that go together, for the checks: one way, without strata."""
        if (lags := self.cov_kwds.get("maxlags")) is not None:
            return np.arange(rows) // (lags + 1)
        groups = self.cov_kwds.get("groups")
        if groups is None or groups.ndim == 1:
            return groups
        return groups[:, np.argmax(groups.max(axis=0))]


def _columns_named(cov_kwds: Mapping[str, Any], spec: Specification) -> list[str]:
    """Return the columns of the data that `cov_kwds` names as groups or strata."""
    labels = (cov_kwds.get(key) for key in ("groups", "strata"))
    given = [v for one in labels for v in (one[:2] if isinstance(one, list | tuple) else [one])]
    return [name for name in given if isinstance(name, str) and name in spec.dataset.frame.names]


def read_start(start_params: ArrayLike | pd.Series | None, spec: Specification) -> Array | None:
    """Return `start_params` as an array in the order of the coefficients."""
    if start_params is None:
        return None
    names = list(spec.reported.names)
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(names):
        start_params = start_params[names]
    start = np.array(start_params, dtype=float)
    if start.shape != (len(names),) or not np.isfinite(start).all():
        raise OptionError(f"start_params must be {len(names)} finite numbers, for {names}.")
    return start

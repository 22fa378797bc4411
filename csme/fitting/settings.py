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
from csme.fitting.covariance_types import COVARIANCE_TYPES, read_keywords
from csme.fitting.uncertainty import Covariance
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Settings:
    """Values that repeat a fit: seeds are fixed, and groups are codes on the used rows.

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
        named = [value for value in (cov_kwds or {}).values() if isinstance(value, str)]
        columns = [*self.columns, *(name for name in named if name not in self.columns)]
        return replace(self, cov_type=cov_type, cov_kwds=keywords, columns=columns)

    def covariance(self, spec: Specification) -> Covariance:
        return COVARIANCE_TYPES[self.cov_type].build(spec, **self.cov_kwds)

    def search(self, spec: Specification) -> Search:
        given, basis = self.start_params, spec.reported.expansion.basis
        return Search(None if given is None else np.linalg.solve(basis, given), self.maxiter)

    @property
    def groups(self) -> Array | None:
        """Each row's cluster, if the rows are not independent."""
        return self.cov_kwds.get("groups")


def read_start(start_params: ArrayLike | pd.Series | None, spec: Specification) -> Array | None:
    if start_params is None:
        return None
    names = list(spec.reported.names)
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(names):
        start_params = start_params[names]
    start = np.array(start_params, dtype=float)
    if start.shape != (len(names),) or not np.isfinite(start).all():
        raise OptionError(f"start_params must be {len(names)} finite numbers, for {names}.")
    return start

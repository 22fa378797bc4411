"""The types of what users pass in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod import families


class ColumnarFrame(Protocol):
    """A frame of another library than pandas, such as polars or pyarrow."""

    @property
    def columns(self) -> Sequence[object]: ...


FrameLike: TypeAlias = pd.DataFrame | ColumnarFrame | Mapping[str, ArrayLike]
"""A frame, or a dict of columns."""

ColumnLike: TypeAlias = str | pd.Series | ArrayLike
"""A column's name, or a value for each row."""

SubsetLike: TypeAlias = ColumnLike | slice | Callable[[pd.DataFrame], ColumnLike]
"""A mask of rows or labels of the index, or a function that gives them."""

Names: TypeAlias = str | Sequence[str]
"""One column's name, or several."""

Family: TypeAlias = families.Family

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

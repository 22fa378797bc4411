"""Whether a formula's code gives each row its own value.

A model's rows have lost their labels, and pandas pairs Series by label. So code that brings in a
Series of the caller's, or that returns its rows in another order, would mix the rows up.
"""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from csme.exceptions import InputError
from csme.formula import formulaic_adapter
from csme.formula.expressions import Expression
from csme.formula.frames import Table
from csme.formula.transforms import C


def check_alignment(expression: Expression, table: Table, index: pd.Index) -> None:
    """Refuse code whose values would land in other rows. `index` has the labels of the table's."""
    needless = expression.column or (expression.learns and not expression.borrows)
    if needless or not expression.columns or not set(expression.columns) <= set(table.columns):
        return
    positions = pd.RangeIndex(table.rows)
    if (value := _value(expression, table, positions)) is None:
        return
    if expression.borrows and not index.equals(positions):
        unlabelled, value = value.reset_index(drop=True), _value(expression, table, index)
        if value is None or not value.reset_index(drop=True).equals(unlabelled):
            raise InputError(
                f"{expression.label} pairs the data with a Series of your own by their labels, "
                "which a model's rows do not keep. Compute it as a column first."
            )
    else:
        index = positions
    order = value.index.get_level_values(-1)
    if not (order.equals(positions) or order.equals(index)) and order.isin(index).all():
        raise InputError(
            f"{expression.label} returns its rows in another order than the data's. Compute it as "
            "a column first."
        )


def _value(expression: Expression, table: Table, index: pd.Index) -> pd.DataFrame | None:
    """Return the code's value when its columns are Series with this `index`.

    It is None if the code fails or gives no value per row, which the fit itself will report.
    """
    columns = {name: table.columns[name] for name in expression.columns}
    series = {k: pd.Series(v, index, name=k) for k, v in columns.items() if v.ndim == 1}
    with contextlib.suppress(InputError):
        value = expression.evaluate(table.replace(series))
        value = value.data if isinstance(value, C) else formulaic_adapter.unwrapped(value)
        if np.ndim(value) in (1, 2) and len(value) == table.rows:
            return pd.DataFrame(value)
    return None

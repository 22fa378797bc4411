"""Whether a number such as 999 stands for a missing value, and was read as a real one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.score_tests import Test
from csme.exceptions import show
from csme.formula import frames
from csme.formula.expressions import Expression
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.lookalikes import codes_for_missing


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each column with such a code, or one that says there is none."""
    spec, is_quiet = evidence.spec, True
    studies = {"": (spec.dataset.table, evidence.sampling.counts, spec.dataset.index)}
    if (study := spec.validation_study) is not None:
        studies[" in validation_data"] = study.table, None, study.index
    for where, (table, counts, index) in studies.items():
        for column, readers in _columns_read_as_numbers(evidence, table).items():
            codes = codes_for_missing(values := np.asarray(table.columns[column], float), counts)
            if not codes or _has_own_term(evidence, table, heap := np.isin(values, codes)):
                continue
            for variable, expression in readers:
                if _stands_out(expression, table, heap):
                    is_quiet = False
                    rows = float(weigh(1.0 * heap, counts).sum())
                    yield _finding(variable or column, f"{column}{where}", codes, rows, index[heap])
    if is_quiet:
        yield Finding("", Test.of_fact(0, False))


def _columns_read_as_numbers(
    evidence: Evidence, table: Table
) -> dict[str, list[tuple[str | None, Expression]]]:
    """Return, by numeric column, each expression that reads it.

    Each comes after the name of the mismeasured variable that it describes, or None.
    """
    dataset, readers = evidence.spec.dataset, []
    for flag in dataset.continuous_flags:
        readers += [(flag.name, expression) for expression in (flag.expression, *flag.details)]
    exact = [(None, e) for e, factor in dataset.factors.items() if factor.levels is None]
    found: dict[str, list[tuple[str | None, Expression]]] = {}
    for variable, expression in (*readers, *exact):
        if set(expression.columns) <= set(table.columns):
            for column in expression.columns:
                values = table.columns[column]
                if not dataset.flag(column) and frames.is_number(values) and values.ndim == 1:
                    found.setdefault(column, []).append((variable, expression))
    return found


def _has_own_term(evidence: Evidence, table: Table, heap: Array) -> bool:
    """Whether the model has an indicator of those rows, and so knows of the code."""
    is_main = table is evidence.spec.dataset.table
    return is_main and not evidence.given_covariates.standardised(1.0 * heap[None]).any()


def _stands_out(expression: Expression, table: Table, heap: Array) -> bool:
    """Whether those rows lie beyond all others after the expression, which may recode them."""
    if expression.column:
        return True
    factor = Factor(expression, table)
    for values in factor.values if factor.levels is None else ():
        own, others = (values[rows & np.isfinite(values)] for rows in (heap, ~heap))
        if len(own) and len(others) and not others.min() <= np.median(own) <= others.max():
            return True
    return False


def _finding(
    variable: str, column: str, codes: list[float], rows: float, labels: pd.Index
) -> Finding:
    """Return the finding that a column has these codes, in the rows with these labels."""
    shown = [f"{code:.7g}" for code in codes]
    how_often = "one row" if rows == 1 else f"{rows:,.0f} rows"
    how_often += f" (labelled {show(labels, 3)})"
    return Finding(
        variable,
        Test.of_fact(rows, True),
        f"{column} is {' or '.join(shown)} in {how_often}, apart from all its other values, as "
        "if that were a code for a missing value.",
        f"If it is one, replace it in that column: .replace([{', '.join(shown)}], np.nan).",
        effect="This fit takes it for a real value.",
    )


CHECK = Check(
    "no number is a code for a missing value",
    lambda evidence: True,
    _examine,
    "numbers",
)

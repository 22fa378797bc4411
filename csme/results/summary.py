"""The summary, in statsmodels' look. Names from the data stay text in every format."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Row, SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from csme.exceptions import InputError
from csme.markup import html_text, latex_text
from csme.results.coefficients import Coefficients
from csme.results.tables import FrameSummary, TextTable
from csme.storage.record import EffectRow, ErrorRow, RateRow, Report

_WIDTH = 78
_SLIM = ("Dep. Variable:", "Correction:", "No. Observations:", "Covariance Type:")
_ERROR_HEADERS = ["error from", "error variance", "reliability"]
_EFFECT_HEADERS = ["naive", "corrected", "std err", "[0.025", "0.975]"]
_RATE_HEADERS = ["rates from", "sensitivity", "specificity"]


class SummaryParts(NamedTuple):
    """What a summary of either style shows. `xname` has the names of the coefficients."""

    results: Coefficients
    report: Report
    xname: list[str]
    title: str


class EscapedSummary(summary.Summary):
    """The summary of statsmodels, with HTML, LaTeX and CSV that escape every name."""

    def __init__(self, tables: Sequence[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables[:] = map(TextTable, tables)
        self._notes = _numbered(notes)
        if wrapped := [textwrap.fill(n, _WIDTH, subsequent_indent="    ") for n in self._notes]:
            self.add_extra_txt(["Notes:", *wrapped])

    def __repr__(self) -> str:
        return str(self.as_text())

    def as_html(self) -> str:
        parts = []
        for number, table in enumerate(self.tables):
            parts.append('<table class="simpletable">')
            if number == 0:
                parts.append(f"<caption>{html_text(table.title)}</caption>")
            parts += map(_html_row, table)
            parts.append("</table>")
        return "\n".join([*parts, *(f"<p>{html_text(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self.tables[0].title)}}}", ""]
        for number, table in enumerate(self.tables):
            alignment = "lrlr" if number == 0 else "l" + "r" * (len(table[0]) - 1)
            rows = [" & ".join(map(_latex, _texts(row))) + r" \\" for row in table]
            if number:
                rows.insert(1, r"\midrule")
            lines += [r"\medskip", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *rows]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*lines, r"\end{center}", *(f"\n{_latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        rows = [_texts(row) for table in self.tables for row in table]
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for row in ([self.tables[0].title], *rows, *([note] for note in self._notes)):
            writer.writerow(map(_spreadsheet_text, row))
        return buffer.getvalue()


class Summary(EscapedSummary):
    """The summary of a regression."""

    def __init__(self, parts: SummaryParts, alpha: float, slim: bool) -> None:
        built = summary.Summary()
        results, report, xname, title = parts
        left, right = _head(results, report)
        if slim:
            left, right = ([line for line in side if line[0] in _SLIM] for side in (left, right))
        gleft, gright = ([(name, [value]) for name, value in side] for side in (left, right))
        built.add_table_2cols(results, title, gleft, gright, report.outcome, xname)
        built.add_table_params(results, report.outcome, xname, alpha=alpha, use_t=results.use_t)
        width = len(str(built.tables[1]).splitlines()[0])
        if report.ratio:
            built.tables.append(_ratio_table(results, report.ratio, xname, alpha, width))
        if report.effects:
            built.tables.append(_effect_table(report.effects, width))
        if report.errors:
            built.tables.append(_table(report.errors, _ERROR_HEADERS, ".4g", width))
        if report.rates:
            built.tables.append(rate_table(report.rates, width))
        super().__init__(built.tables, report.notes)


def _texts(row: Row) -> list[str]:
    """Return the text of each cell in a table's row."""
    return [str(cell.data).strip() for cell in row]


def _html_row(row: Row) -> str:
    """Return a table's row as HTML, with its headings and stubs as header cells."""
    tags = ["th" if row.datatype == "header" or cell.datatype == "stub" else "td" for cell in row]
    cells = (f"<{t}>{html_text(text)}</{t}>" for t, text in zip(tags, _texts(row), strict=True))
    return f"<tr>{''.join(cells)}</tr>"


def second_summary(parts: SummaryParts, alpha: float, float_format: str) -> summary2.Summary:
    """Return the summary in statsmodels' second style, whose tables are frames."""
    results, report, xname, title = parts
    if len(xname) != len(results.params):
        raise InputError(
            f"xname must have one name for each of {len(results.params)} coefficients."
        )
    found, (left, right) = FrameSummary(), _head(results, report)
    found.add_dict(dict([*left, *right]))
    table = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
    found.add_df(table, float_format=float_format)
    for rows, headers in (
        (report.effects, _EFFECT_HEADERS),
        (report.errors, _ERROR_HEADERS),
        (report.rates, _RATE_HEADERS),
    ):
        if rows:
            table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], headers)
            found.add_df(table, float_format=float_format)
    found.add_title(title)
    for note in _numbered(report.notes):
        found.add_text(note)
    return found


def _numbered(notes: Sequence[str]) -> list[str]:
    return [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


def _head(results: Coefficients, report: Report) -> tuple[list[tuple[str, str]], ...]:
    """Return the lines of the left and the right column of a summary's head, as (name, value)."""
    counts = results.df_resid + len(results.params) + report.absorbed
    total = "" if counts == results.nobs else f" (sum {counts:.10g})"
    left = [
        ("Dep. Variable:", report.outcome),
        ("Model:", report.estimator),
        ("Model Family:", report.family),
        ("Link Function:", report.link),
        ("Correction:", report.correction),
    ]
    right = [
        ("No. Observations:", f"{results.nobs}{total}"),
        ("Rows Dropped:", str(report.dropped)),
        ("Df Residuals:", f"{results.df_resid:.10g}"),
        ("Converged:", str(results.converged)),
        ("Covariance Type:", report.covariance),
    ]
    for number, (name, value) in enumerate(report.details):
        (left if number % 2 else right).append((f"{name}:", value))
    return left, right


def _ratio_table(
    results: Coefficients, ratio: str, names: list[str], alpha: float, width: int
) -> SimpleTable:
    """Return the table of the exponentials of the coefficients and of their limits."""
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([results.params, results.conf_int(alpha)]))
    rows = [
        [f"{value:.3f}" if 0.01 <= value < 1e4 else f"{value:.3g}" for value in row]
        for row in ratios
    ]
    return _aligned(rows, [ratio, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], names, width)


def _effect_table(effects: Sequence[EffectRow], width: int) -> SimpleTable:
    """Return the table of a mediation's effects, with the naive ones beside them."""
    rows = [
        [f"{value:.4f}" if 1e-3 < abs(value) < 1e4 else f"{value:.3g}" for value in row[1:]]
        for row in effects
    ]
    layout = {**fmt_params, "colwidths": [width - 56, *[10] * 5]}
    return SimpleTable(rows, _EFFECT_HEADERS, [row.effect for row in effects], txt_fmt=layout)


def _aligned(
    rows: list[list[str]], headers: list[str], stubs: list[str], width: int
) -> SimpleTable:
    """Return a table of three columns, as wide as the coefficients' if the names allow."""
    widths = [max(width - 53, *map(len, stubs)), 22, 15, 13]
    return SimpleTable(rows, headers, stubs, txt_fmt={**fmt_params, "colwidths": widths})


def _table(
    variables: Sequence[ErrorRow | RateRow], headers: list[str], form: str, width: int
) -> SimpleTable:
    """Return the table of the errors or the rates, with each row's first number in this `form`."""

    def number(value: float, form: str) -> str:
        return "n/a" if np.isnan(value) else format(value, form)

    rows = [[source, number(a, form), number(b, ".3f")] for _, source, a, b in variables]
    return _aligned(rows, headers, [row.variable for row in variables], width)


def rate_table(rates: Sequence[RateRow], width: int = _WIDTH) -> SimpleTable:
    return _table(rates, _RATE_HEADERS, ".3f", width)


def _latex(text: str) -> str:
    """Return a cell as LaTeX: a number with a true minus sign, and any other text escaped."""
    if _is_number(text):
        return text.replace("-", "$-$", 1) if text.startswith("-") else text
    return latex_text(text)


def _spreadsheet_text(text: str) -> str:
    """Return a cell for CSV, after an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not _is_number(text) else text


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?\d+\.?\d*(e[-+]\d+)?", text) is not None

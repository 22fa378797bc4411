"""The summary, in statsmodels' look. Names from the data stay text in every format."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from csme.exceptions import InputError
from csme.markup import html_text, latex_text
from csme.results.coefficients import Coefficients
from csme.results.tables import FrameSummary, TextTable
from csme.storage.record import ErrorRow, RateRow, Report

_WIDTH = 78
_SLIM = ("Dep. Variable:", "Correction:", "No. Observations:", "Covariance Type:")
_ERROR_HEADERS = ["error from", "error variance", "reliability"]
_RATE_HEADERS = ["rates from", "sensitivity", "specificity"]


class Summary(summary.Summary):
    """statsmodels' summary, whose own HTML, LaTeX and CSV leave names partly unescaped."""

    def __init__(
        self,
        results: Coefficients,
        report: Report,
        yname: str,
        xname: list[str],
        title: str | None,
        alpha: float,
        slim: bool,
    ) -> None:
        super().__init__()
        left, right = _head(results, report, yname)
        if slim:
            left, right = ([line for line in side if line[0] in _SLIM] for side in (left, right))
        self.add_table_2cols(
            results,
            title=title or _title(report),
            gleft=[(name, [value]) for name, value in left],
            gright=[(name, [value]) for name, value in right],
            yname=yname,
            xname=xname,
        )
        self.add_table_params(results, yname, xname, alpha=alpha, use_t=results.use_t)
        width = len(str(self.tables[1]).splitlines()[0])
        if report.ratio:
            self.tables.append(_ratio_table(results, report.ratio, xname, alpha, width))
        if report.errors:
            self.tables.append(_table(report.errors, _ERROR_HEADERS, ".4g", width))
        if report.rates:
            self.tables.append(_table(report.rates, _RATE_HEADERS, ".3f", width))
        self.tables[:] = map(TextTable, self.tables)
        self._notes = [f"[{number}] {note}" for number, note in enumerate(report.notes, 1)]
        if self._notes:
            wrapped = [
                textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._notes
            ]
            self.add_extra_txt(["Notes:", *wrapped])

    def __repr__(self) -> str:
        return str(self.as_text())

    def _cells(self) -> list[list[list[tuple[str, bool]]]]:
        """By table and row: each cell's text, and whether it is a heading."""
        return [
            [
                [
                    (str(c.data).strip(), row.datatype == "header" or c.datatype == "stub")
                    for c in row
                ]
                for row in table
            ]
            for table in self.tables
        ]

    def as_html(self) -> str:
        parts = []
        for number, table in enumerate(self._cells()):
            parts.append('<table class="simpletable">')
            if number == 0:
                parts.append(f"<caption>{html_text(self.tables[0].title)}</caption>")
            for row in table:
                cells = (
                    f"<th>{html_text(text)}</th>" if head else f"<td>{html_text(text)}</td>"
                    for text, head in row
                )
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join([*parts, *(f"<p>{html_text(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self.tables[0].title)}}}", ""]
        for number, table in enumerate(self._cells()):
            alignment = "lrlr" if number == 0 else "l" + "r" * (len(table[0]) - 1)
            rows = [" & ".join(_latex(text) for text, _ in row) + r" \\" for row in table]
            if number:
                rows.insert(1, r"\midrule")
            lines += [r"\medskip", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *rows]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*lines, r"\end{center}", *(f"\n{_latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        rows = [[text for text, _ in row] for table in self._cells() for row in table]
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for row in ([self.tables[0].title], *rows, *([note] for note in self._notes)):
            writer.writerow(map(_spreadsheet_text, row))
        return buffer.getvalue()


def second_summary(
    results: Coefficients,
    report: Report,
    yname: str,
    xname: list[str],
    title: str | None,
    alpha: float,
    float_format: str,
) -> summary2.Summary:
    if len(xname) != len(results.params):
        raise InputError(
            f"xname must have one name for each of {len(results.params)} coefficients."
        )
    found, (left, right) = FrameSummary(), _head(results, report, yname)
    found.add_dict(dict([*left, *right]))
    table = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
    found.add_df(table, float_format=float_format)
    for rows, headers in ((report.errors, _ERROR_HEADERS), (report.rates, _RATE_HEADERS)):
        if rows:
            table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], headers)
            found.add_df(table, float_format=float_format)
    found.add_title(title or _title(report))
    for number, note in enumerate(report.notes, 1):
        found.add_text(f"[{number}] {note}")
    return found


def _title(report: Report) -> str:
    return f"{report.estimator} Results with Measurement Error"


def _head(
    results: Coefficients, report: Report, yname: str
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The lines of its left and its right column."""
    counts = results.df_resid + len(results.params) + report.absorbed
    total = "" if counts == results.nobs else f" (sum {counts:.10g})"
    left = [
        ("Dep. Variable:", yname),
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
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([results.params, results.conf_int(alpha)]))
    rows = [
        [f"{value:.3f}" if 0.01 <= value < 1e4 else f"{value:.3g}" for value in row]
        for row in ratios
    ]
    return _aligned(rows, [ratio, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], names, width)


def _aligned(
    rows: list[list[str]], headers: list[str], stubs: list[str], width: int
) -> SimpleTable:
    widths = [max(width - 53, *map(len, stubs)), 22, 15, 13]
    return SimpleTable(rows, headers, stubs, txt_fmt={**fmt_params, "colwidths": widths})


def _table(
    variables: Sequence[ErrorRow | RateRow], headers: list[str], form: str, width: int
) -> SimpleTable:
    """`form` is the format of each row's first number."""

    def number(value: float, form: str) -> str:
        return "n/a" if np.isnan(value) else format(value, form)

    rows = [[source, number(a, form), number(b, ".3f")] for _, source, a, b in variables]
    return _aligned(rows, headers, [row.variable for row in variables], width)


def _latex(text: str) -> str:
    if _is_number(text):
        return text.replace("-", "$-$", 1) if text.startswith("-") else text
    return latex_text(text)


def _spreadsheet_text(text: str) -> str:
    """A spreadsheet runs a cell that opens like a formula, unless an apostrophe precedes it."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not _is_number(text) else text


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?\d+\.?\d*(e[-+]\d+)?", text) is not None

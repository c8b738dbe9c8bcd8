"""The summary of a rate table, as statsmodels' tables of text. It is imported on first use.

A `Filing` is a tariff with its origin and its edits. The module `wording` has the phrases that this
summary shares with the workbook.
"""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from credfit.files.escaping import EscapingSummary, EscapingTable
from credfit.rates import wording
from credfit.rates.filing import Filing
from credfit.rates.relativity_table import RelativityTable

_MAX_ROWS_SHOWN = 100  # of one table
_ROWS_AT_EACH_END = 10  # are shown of a longer table
_WIDTH = 78  # characters, as in statsmodels' tables
_MAX_EDIT_WIDTH = 60


def _text_table(title: str, headers: Any, rows: list[list[str]], n_left: int = 1) -> EscapingTable:
    """Return a table whose first ``n_left`` columns are aligned left, and the others right."""
    aligns = "l" * n_left + "r" * (len(rows[0]) - n_left)
    widths = np.max([[len(cell) for cell in row] for row in [*rows, headers or rows[0]]], axis=0)
    widths[n_left - 1] += max(_WIDTH - widths.sum() - 2 * (len(widths) - 1), 0)
    style = {"data_aligns": aligns, "header_align": "l", "colwidths": widths.tolist()}
    style |= {"colsep": "  ", "table_dec_below": "=", "title_align": "l"}
    if headers:
        headers = [
            header.ljust(width) if align == "l" else header.rjust(width)
            for header, width, align in zip(headers, widths, aligns, strict=True)
        ]
    return EscapingTable(rows, headers, title=title, txt_fmt=style)


def _opening(filing: Filing, title: str) -> EscapingTable:
    tariff = filing.tariff
    rows = [[label, text] for label, text in wording.origin_lines(filing)]
    rows.append(["Base rate", f"{tariff.base_rate:,.6g}"])
    rows += [[f"Loading: {name}", f"{factor:.4f}"] for name, factor in tariff.loadings.items()]
    if tariff.experience is not None:
        rows.append(["Experience factors", wording.describe_experience(tariff.experience)])
    rows += [[label, text] for label, text in wording.difference_lines(filing)]
    return _text_table(title, None, rows)


def _edits(filing: Filing) -> EscapingTable:
    rows = []
    for number, edit in enumerate(filing.edits, start=1):
        first, *others = textwrap.wrap(f"{number}. {edit.description}", _MAX_EDIT_WIDTH)
        rows.append([first, wording.describe_effect(edit)])
        rows += [[f"   {line}", ""] for line in others]
    return _text_table("Edits", ["edit", "total premium"], rows)


def _relativities(table: RelativityTable) -> EscapingTable:
    def cells(row: int) -> list[str]:
        relativity = table.relativity[row]
        shown = wording.NO_PRICE if np.isnan(relativity) else f"{relativity:.4f}"
        return [table.describe_row(row), shown, f"{table.exposure[row]:,.1f}"]

    n_rows = len(table.cells)
    if n_rows <= _MAX_ROWS_SHOWN:
        rows = [cells(row) for row in range(n_rows)]
    else:
        rows = [cells(row) for row in range(_ROWS_AT_EACH_END)]
        rows.append([f"... {n_rows - 2 * _ROWS_AT_EACH_END:,} more rows", "", ""])
        rows += [cells(row) for row in range(n_rows - _ROWS_AT_EACH_END, n_rows)]
    return _text_table("", [table.name, "relativity", "exposure"], rows)


def summarise(filings: Mapping[str, Filing]) -> Summary:
    """Return the summary of the filings, which are given by peril. A single one has the name ""."""
    summary = EscapingSummary()
    notes = []
    for peril, filing in filings.items():
        summary.tables.append(_opening(filing, f"Rate table: {peril}" if peril else "Rate table"))
        if filing.edits:
            summary.tables.append(_edits(filing))
        summary.tables += map(_relativities, filing.tariff.tables)
        notes += [f"{peril}: {note}" if peril else note for note in wording.notes(filing)]
    summary.add_numbered_notes(notes)
    return summary

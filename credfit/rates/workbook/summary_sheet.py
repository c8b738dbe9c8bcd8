"""Writing the sheet "Summary", and reading the base rate and the loadings back from it.

A `Filing` is a tariff with its origin and its edits. The sheet has a section for each filing: one,
or one for each peril. Labels stand in the first column, and values in the second. The base rate and
the loadings stand nowhere else, and the calculator refers to them here.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from credfit.rates import wording
from credfit.rates.filing import Filing
from credfit.rates.workbook.cells import Sheet
from credfit.rates.workbook.table_sheet import TableSheet, write_value

SUMMARY = "Summary"
# The reader finds the numbers by these three labels, which come in this order in each section.
_BASE_RATE = "Base rate"
_LOADINGS = "Named loadings"
_EDITS = "Edits, in order"

_WIDTHS = (54, 24, 62)  # of the three columns, in characters
_LINE_HEIGHT = 15  # in points


class SummaryCells(NamedTuple):
    """The formulas for one filing's base rate, and for the product of its loadings.

    Each gives #N/A unless its cells hold positive numbers, since PRODUCT would skip anything else.
    """

    base_rate: str
    loadings: str


@dataclass
class _Page:
    """An XlsxWriter worksheet that is filled from the top. ``row`` is the next one, from 0."""

    sheet: Any
    styles: dict[str, Any]
    row: int = 0

    def line(self, *cells: tuple[Any, str]) -> None:
        """Write a row of (value, style) pairs. It is made high enough for its paragraphs."""
        n_lines = 1
        for column, (value, style) in enumerate(cells):
            write_value(self.sheet, self.row, column, value, self.styles[style])
            if style in ("paragraph", "indented"):
                n_lines = max(n_lines, math.ceil(len(value) / _WIDTHS[column]))
        if n_lines > 1:
            self.sheet.set_row(self.row, _LINE_HEIGHT * n_lines)
        self.row += 1

    def heading(self, first: str, second: str = "", third: str = "") -> None:
        self.row += 1
        self.line((first, "heading"), (second, "heading_right"), (f"  {third}", "heading"))

    def wide_paragraph(self, text: str) -> None:
        self.sheet.merge_range(self.row, 0, self.row, len(_WIDTHS) - 1, "")
        write_value(self.sheet, self.row, 0, text, self.styles["paragraph"])
        self.sheet.set_row(self.row, _LINE_HEIGHT * math.ceil(len(text) / sum(_WIDTHS)))
        self.row += 1


def _write_section(
    page: _Page, peril: str, filing: Filing, places: list[TableSheet]
) -> SummaryCells:
    tariff = filing.tariff
    page.heading(f"Peril: {peril}" if peril else "Overview")
    meaning = "for one unit of exposure, where every relativity is 1"
    page.line((_BASE_RATE, "label"), (tariff.base_rate, "rate"), (meaning, "remark"))
    cell = f"{SUMMARY}!$B${page.row}"
    base_rate = f"=IF(AND(ISNUMBER({cell}),{cell}>0),{cell},NA())"
    for label, text in wording.origin_lines(filing) + wording.difference_lines(filing):
        page.line((label, "label"), (text, "right"))

    page.heading(_LOADINGS, "Factor")
    heading_row = page.row
    for name, factor in tariff.loadings.items():
        page.line((name, "label"), (factor, "factor"))
    # The ranges take in the heading and the blank row below, so as to have any added loading.
    names, factors = (f"{SUMMARY}!${c}${heading_row}:${c}${page.row + 1}" for c in "AB")
    loadings = f'=IF(COUNTIF({factors},">0")=COUNTA({names})-1,PRODUCT({factors},1),NA())'

    page.heading(_EDITS, "Effect on the total")
    for number, edit in enumerate(filing.edits, start=1):
        description = f"{number}. {edit.description}"
        page.line((description, "paragraph"), (wording.describe_effect(edit), "right"))
    if not filing.edits:
        page.line(("None: the tables are the model's.", "label"))

    page.heading("Tables", "Rows", "How to read it")
    for place in places:
        label = f"Sheet: {place.title}"
        link = f"internal:'{place.title}'!A1"
        page.sheet.write_url(page.row, 0, link, page.styles["link"], label)
        rule = wording.lookup_rule(place.table)
        page.line((label, "link"), (f"{len(place.table.cells):,}", "right"), (rule, "indented"))

    page.heading("Notes")
    formulas = [f"Fitted formula: {formula}" for formula in filing.origin.formulas]
    for text in formulas + wording.notes(filing):
        page.wide_paragraph(text)
    return SummaryCells(base_rate, loadings)


def write_summary(
    sheet: Any,
    styles: dict[str, Any],
    filings: Mapping[str, Filing],
    places: Mapping[str, list[TableSheet]],
) -> dict[str, SummaryCells]:
    """Write the sheet. The filings, the sheets of their tables and the result are all by peril."""
    sheet.hide_gridlines(2)
    for column, width in enumerate(_WIDTHS):
        sheet.set_column(column, column, width)
    page = _Page(sheet, styles)
    page.line(("Rate table", "title"))
    formula = (
        "The premium is the exposure, times the base rate, a relativity from each table, any "
        "experience factor and the loadings."
    )
    page.wide_paragraph(formula + (" The perils are added up." if len(filings) > 1 else ""))
    return {
        peril: _write_section(page, peril, filing, places[peril])
        for peril, filing in filings.items()
    }


def _find_label(sheet: Sheet, label: str, first_row: int) -> tuple[int, int]:
    """Return the row and the column of the first cell with this label, from ``first_row`` on."""
    for row in range(first_row, len(sheet.rows)):
        if label in sheet.texts(row):
            return row, sheet.texts(row).index(label)
    raise sheet.error(f"The line {label!r} is missing. Restore it.")


def _read_loadings(sheet: Sheet, rows: range, column: int) -> dict[str, float]:
    loadings = {}
    for row in rows:
        name = sheet.texts(row)[column]
        if not name and sheet.cell(row, column + 1) == "":
            continue
        if not name:
            raise sheet.error("The loading has no name.", row, column)
        if name in loadings:
            raise sheet.error(f"The loading {name!r} is repeated.", row, column)
        loadings[name] = sheet.positive_number(row, column + 1, f"The loading {name!r}")
    return loadings


def read_summary(sheet: Sheet, n_sections: int) -> list[tuple[float, dict[str, float]]]:
    """Return the base rate and the loadings of each section."""
    sections = []
    edits_row = 0
    for _ in range(n_sections):
        row, column = _find_label(sheet, _BASE_RATE, edits_row)
        base_rate = sheet.positive_number(row, column + 1, "The base rate")
        loadings_row, column = _find_label(sheet, _LOADINGS, row)
        edits_row, _ = _find_label(sheet, _EDITS, loadings_row)
        loadings = _read_loadings(sheet, range(loadings_row + 1, edits_row), column)
        sections.append((base_rate, loadings))
    return sections

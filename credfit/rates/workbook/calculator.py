"""Writing the sheet "Calculator", whose live formulas price a risk that the user types in.

The upper part has an input cell for each column that pricing reads. The lower part has each factor
as it is looked up, and their product. With several perils it has one such block for each.

The sheet opens with a common risk filled in. Each formula is stored with its value for that risk,
since a preview and Excel's protected view do not calculate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.rates.keys import UNLISTED, Bands
from credfit.rates.tariff import MAX_OFFSET, Tariff
from credfit.rates.workbook.cells import address, is_written_as_numbers, level_cells
from credfit.rates.workbook.lookup_formulas import relativity_formula, row_formula
from credfit.rates.workbook.summary_sheet import SummaryCells
from credfit.rates.workbook.table_sheet import TableSheet, write_value

CALCULATOR = "Calculator"
_WIDTHS = (40, 22, 16, 40)  # of the four columns, in characters
_VALUE_COLUMN = 1
_ROW_COLUMN = 2
_NOT_AVAILABLE = "#N/A"


@dataclass(frozen=True)
class _Input:
    """One input of the calculator.

    Attributes
    ----------
    value
        The column's value in the risk that is filled in, or None for a blank.
    cell
        That value as it is written.
    choices
        The reference to the cells that the drop-down list offers, or None without a list.
    """

    value: Any
    cell: Any
    hint: str
    is_text: bool = False
    choices: str | None = None


def _number_in_band(key: Bands, code: int) -> float:
    if not len(key.edges):
        return 0.0
    if code == 0:
        return float(math.ceil(key.edges[0]) - 1)
    return float(key.edges[min(code, len(key.edges)) - 1])


def _table_inputs(place: TableSheet) -> dict[str, _Input]:
    """Return an input for each key of a table, filled in from the row with the most exposure."""
    table = place.table
    is_usable = ~np.isnan(table.relativity) & (table.cells[:, 0] != UNLISTED)
    codes = table.cells[np.where(is_usable, table.exposure, -1.0).argmax()]
    inputs = {}
    for key, code, headings in zip(table.keys, codes, table.key_headings, strict=True):
        if isinstance(key, Bands):
            number = _number_in_band(key, code)
            inputs[key.column] = _Input(number, number, "a number")
            continue
        is_text = not is_written_as_numbers(key)
        choices = place.cells(headings[0], with_spare_rows=False)
        hint = "from the list, or a new one" if table.has_unlisted_row else "from the list"
        if key.is_id:
            hint = "the policyholder, or blank for a new customer"
        is_blank = key.is_id or code == key.missing_code
        value = None if is_blank else key.levels[code]
        cell = None if is_blank else level_cells(key)[code]
        inputs[key.column] = _Input(value, cell, hint, is_text, choices)
    return inputs


def _all_inputs(
    tariffs: Mapping[str, Tariff], places: Mapping[str, list[TableSheet]]
) -> dict[str, _Input]:
    """Return the inputs by column. A column takes its list from its own table, if it has one."""
    all_places = [place for of_peril in places.values() for place in of_peril]
    inputs: dict[str, _Input] = {}
    for place in sorted(all_places, key=lambda place: len(place.table.keys)):
        inputs = _table_inputs(place) | inputs
    for tariff in tariffs.values():
        for name in tariff.offsets:
            inputs.setdefault(name, _Input(0.0, 0.0, "an offset, on the log scale"))
        if tariff.exposure is not None:
            inputs.setdefault(tariff.exposure, _Input(1.0, 1.0, "the exposure"))
    return {name: inputs[name] for tariff in tariffs.values() for name in tariff.columns}


@dataclass
class _Page:
    """An XlsxWriter worksheet that is filled from the top. ``row`` is the next one, from 0."""

    sheet: Any
    styles: dict[str, Any]
    row: int = 0

    def text(self, column: int, text: Any, style: str) -> None:
        write_value(self.sheet, self.row, column, text, self.styles[style])

    def formula(self, column: int, formula: str, value: float, style: str) -> str:
        """Write a formula with its present value, and return the cell's address."""
        stored = _NOT_AVAILABLE if math.isnan(value) else value
        self.sheet.write_formula(self.row, column, formula, self.styles[style], stored)
        return address(self.row, column)

    def heading(self, *texts: str) -> None:
        self.row += 1
        for column, text in enumerate(texts):
            is_right = column in (_VALUE_COLUMN, _ROW_COLUMN)
            self.text(column, text, "heading_right" if is_right else "heading")
        self.row += 1

    def line(self, label: str, formula: str, value: float, style: str = "factor") -> str:
        """Write a label and a formula, move to the next row, and return the formula's address."""
        self.text(0, label, "total_label" if style == "total" else "label")
        cell = self.formula(_VALUE_COLUMN, formula, value, style)
        self.row += 1
        return cell


def _write_inputs(page: _Page, inputs: dict[str, _Input]) -> dict[str, str]:
    """Write the input cells, and return the address of each by its column."""
    page.heading("The risk", "Value", "", "")
    addresses = {}
    for name, field in inputs.items():
        addresses[name] = address(page.row, _VALUE_COLUMN)
        page.text(0, name, "label")
        style = "text_input" if field.is_text else "number_input"
        if field.cell is None:
            page.sheet.write_blank(page.row, _VALUE_COLUMN, None, page.styles[style])
        else:
            page.text(_VALUE_COLUMN, field.cell, style)
        page.text(_ROW_COLUMN, field.hint, "remark")
        if field.choices is not None:
            # Any value may be typed, since the tables decide whether it has a price.
            rule = {"validate": "list", "source": f"={field.choices}", "show_error": False}
            page.sheet.data_validation(addresses[name], rule)
        page.row += 1
    return addresses


def _write_lookup(
    page: _Page, place: TableSheet, addresses: dict[str, str], risk: pd.DataFrame
) -> float:
    """Write the line of one table, and return the relativity of the risk that is filled in."""
    table = place.table
    row = table.unlisted_row if table.is_experience else table.rows_of_risks(risk)[0]
    sheet_row = row + 2 if row >= 0 else math.nan  # The table begins in the sheet's row 2.
    row_cell = page.formula(_ROW_COLUMN, row_formula(place, addresses), sheet_row, "right")
    page.text(_ROW_COLUMN + 1, f"of the sheet {place.title}", "remark")
    label = "Experience factor" if table.is_experience else f"Relativity for {table.name}"
    relativity = float(table.relativity_of_rows(np.array([row]))[0])
    page.line(label, relativity_formula(place, row_cell), relativity)
    return relativity


def _write_factors(
    page: _Page,
    tariff: Tariff,
    places: list[TableSheet],
    summary: SummaryCells,
    addresses: dict[str, str],
    risk: pd.DataFrame,
) -> tuple[str, float]:
    """Write a line for each factor. Return the formula for their product, and its value."""
    first_cell = page.line("Base rate", summary.base_rate, tariff.base_rate, "rate")
    premium = tariff.loaded_base_rate
    for place in places:
        premium *= _write_lookup(page, place, addresses, risk)
    for name in tariff.offsets:
        cell = addresses[name]
        formula = f"=IF(AND(ISNUMBER({cell}),{cell}<={MAX_OFFSET:g}),EXP({cell}),NA())"
        factor = math.exp(min(risk.at[0, name], MAX_OFFSET))
        page.line(f"Exponential of {name}", formula, factor)
        premium *= factor
    if tariff.exposure is not None:
        cell = addresses[tariff.exposure]
        exposure = float(risk.at[0, tariff.exposure])
        page.line("Exposure", f"=IF(AND(ISNUMBER({cell}),{cell}>=0),{cell},NA())", exposure)
        premium *= exposure
    loading = math.prod(tariff.loadings.values())
    last_cell = page.line("Loadings, from the summary", summary.loadings, loading)
    return f"=PRODUCT({first_cell}:{last_cell})", premium


def write_calculator(
    sheet: Any,
    styles: dict[str, Any],
    tariffs: Mapping[str, Tariff],
    places: Mapping[str, list[TableSheet]],
    summaries: Mapping[str, SummaryCells],
) -> None:
    """Write the sheet. The three mappings are by peril, and a single tariff has the name ""."""
    sheet.hide_gridlines(2)
    for column, width in enumerate(_WIDTHS):
        sheet.set_column(column, column, width)
    page = _Page(sheet, styles)
    page.text(0, "Premium calculator", "title")
    page.row += 1
    advice = "Fill in the yellow cells. #N/A means that a table has no price for the risk."
    page.text(0, advice, "label")
    page.row += 1

    inputs = _all_inputs(tariffs, places)
    addresses = _write_inputs(page, inputs)
    risk = pd.DataFrame({name: [field.value] for name, field in inputs.items()}, index=[0])
    premiums = {}
    for peril, tariff in tariffs.items():
        page.heading(f"Peril: {peril}" if peril else "The premium", "Factor", "Found in row", "")
        product, premium = _write_factors(
            page, tariff, places[peril], summaries[peril], addresses, risk
        )
        label = f"Premium for {peril}" if peril else "Premium"
        premiums[page.line(label, product, premium, "total")] = premium
    if "" not in tariffs:
        page.row += 1
        page.line("Premium", "=" + "+".join(premiums), sum(premiums.values()), "total")

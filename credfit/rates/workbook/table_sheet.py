"""Writing the sheet of one table of relativities, with its chart.

The headings stand in the first row, so that a program can load the sheet as it is. Each *key* of
the table has one column if it lists levels, and two if it has bands. The relativity and the
exposure follow. ``sheet`` is a worksheet of XlsxWriter, and ``styles`` has its formats by name.
"""

import math
from dataclasses import dataclass
from typing import Any

from credfit.errors import DataError
from credfit.files.writing import MAX_SHEET_ROWS
from credfit.rates.keys import UNLISTED, Bands, Key, is_ordered_by_value
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.wording import NO_PRICE
from credfit.rates.workbook.cells import (
    NO_LIMIT,
    column_letters,
    is_written_as_numbers,
    level_cells,
    missing_cell,
)
from credfit.rates.workbook.styles import DARK_BLUE, LIGHT_GREY

_SPARE_ROWS = 1_000  # The calculator also searches so many rows below a table, for added ones.
_MAX_CELL_LENGTH = 32_767  # Excel's limit, in characters
_COLUMN_WIDTHS = (14, 50)  # the least and the greatest, in characters
_MAX_ROWS_IN_CHART = 1_000
_MAX_ROWS_WITH_MARKERS = 40  # A longer curve is drawn as a plain line.
_MAX_AXIS_LABELS = 20
_CHART_SIZE = {"width": 760, "height": 420}  # in pixels


@dataclass(frozen=True)
class TableSheet:
    """A table, and the title of its sheet. The methods give references for use in formulas."""

    title: str
    table: RelativityTable

    @property
    def headings(self) -> list[str]:
        key_headings = [heading for headings in self.table.key_headings for heading in headings]
        return [*key_headings, self.table.value_heading, "exposure"]

    def _letters(self, heading: str) -> str:
        return column_letters(self.headings.index(heading))

    def cells(self, heading: str, with_spare_rows: bool = True) -> str:
        """Return the reference to the cells under a heading."""
        letters = self._letters(heading)
        n_rows = min(len(self.table.cells) + _SPARE_ROWS * with_spare_rows, MAX_SHEET_ROWS)
        return f"'{self.title}'!${letters}$2:${letters}${n_rows + 1}"

    def whole_column(self, heading: str) -> str:
        letters = self._letters(heading)
        return f"'{self.title}'!${letters}:${letters}"


def _key_columns(table: RelativityTable, key: Key, codes: list[int]) -> list[list[Any]]:
    """Return the contents of the one or two columns of a key."""
    missing = missing_cell(key)
    if isinstance(key, Bands):
        edges = key.edges.tolist()
        cells_by_code = [[NO_LIMIT, *edges, missing], [*edges, NO_LIMIT, missing]]
    else:
        cells_by_code = [[*level_cells(key), missing]]
    return [
        [table.unlisted_label if code == UNLISTED else cells[code] for code in codes]
        for cells in cells_by_code
    ]


def write_value(sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
    """Write a number, or a text that is never taken for a formula or a link."""
    if not isinstance(value, str):
        sheet.write_number(row, column, value, style)
    elif len(value) <= _MAX_CELL_LENGTH:
        sheet.write_string(row, column, value, style)
    else:
        raise DataError(f"The text {value[:40]!r}... is too long for a cell of a workbook.")


def _key_style(key: Key) -> str:
    if isinstance(key, Bands):
        return "right"
    return "level" if is_written_as_numbers(key) else "text"


def write_table(sheet: Any, styles: dict[str, Any], place: TableSheet) -> None:
    table = place.table
    if len(table.cells) > MAX_SHEET_ROWS:
        raise DataError(
            f"The table {table.name!r} has {len(table.cells):,} rows, and a sheet holds at most "
            f"{MAX_SHEET_ROWS:,}. Use to_sql or save."
        )
    columns: list[tuple[list[Any], str]] = []
    for key, codes in zip(table.keys, table.cells.T.tolist(), strict=True):
        columns += [(values, _key_style(key)) for values in _key_columns(table, key, codes)]
    relativities = [NO_PRICE if math.isnan(value) else value for value in table.relativity.tolist()]
    columns += [(relativities, "factor"), (table.exposure.tolist(), "exposure")]

    for j, (heading, (values, style)) in enumerate(zip(place.headings, columns, strict=True)):
        longest = max(len(value) for value in [heading, *values] if isinstance(value, str))
        least, greatest = _COLUMN_WIDTHS
        sheet.set_column(j, j, min(max(longest + 2, least), greatest), styles[style])
        heading_style = "heading" if style in ("level", "text") else "heading_right"
        write_value(sheet, 0, j, heading, styles[heading_style])
        for i, value in enumerate(values, start=1):
            write_value(sheet, i, j, value, styles[style])
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)


def add_chart(book: Any, sheet: Any, place: TableSheet) -> None:
    """Draw the relativities over bars of the exposure. The chart follows changes to the cells."""
    table = place.table
    n_rows = min(len(table.cells), _MAX_ROWS_IN_CHART)
    n_key_columns = len(place.headings) - 2
    is_banded = len(table.keys) == 1 and isinstance(table.keys[0], Bands)
    is_curve = not table.has_unlisted_row and is_ordered_by_value(table.keys[-1])
    last_key_column = 0 if is_banded else n_key_columns - 1

    def series(column: int) -> dict[str, Any]:
        return {
            "name": [place.title, 0, column],
            "categories": [place.title, 1, 0, n_rows, last_key_column],
            "values": [place.title, 1, column, n_rows, column],
        }

    bars = book.add_chart({"type": "column"})
    bars.add_series(series(n_key_columns + 1) | {"fill": {"color": LIGHT_GREY}, "gap": 30})
    has_few_rows = n_rows <= _MAX_ROWS_WITH_MARKERS
    colour = {"color": DARK_BLUE}
    marker = {"type": "circle", "size": 7 if has_few_rows else 3, "fill": colour, "border": colour}
    line = book.add_chart({"type": "line"})
    line.add_series(
        series(n_key_columns)
        | {"line": colour | {"width": 2} if is_curve else {"none": True}, "y2_axis": True}
        | {"marker": marker if has_few_rows or not is_curve else {"type": "none"}}
    )
    # The secondary axis is drawn in front, so it is the relativity's.
    line.set_y2_axis({"name": "Relativity", "num_format": "0.00"})
    bars.combine(line)
    bars.set_y_axis({"name": "Exposure", "num_format": "#,##0", "major_gridlines": {"visible": 0}})
    axis: dict[str, Any] = {"interval_unit": math.ceil(n_rows / _MAX_AXIS_LABELS)}
    if is_banded:
        axis["name"] = "Lower edge of the band"
    if not has_few_rows:
        axis["num_font"] = {"rotation": -45}
    bars.set_x_axis(axis)
    shortened = f" (the first {n_rows:,} rows)" if n_rows < len(table.cells) else ""
    # XlsxWriter takes a title with an exclamation mark for a reference to a cell.
    title = f"Relativities: {table.name}{shortened}".replace("!", " ")
    bars.set_title({"name": title, "name_font": {"size": 13, "color": DARK_BLUE}})
    bars.set_legend({"position": "bottom"})
    bars.set_size(_CHART_SIZE)
    # Two columns stay free, so that a comment can be added beside the table.
    sheet.insert_chart(1, len(place.headings) + 2, bars, {"object_position": 3})

"""The spreadsheet formulas that find a risk's row in a table of relativities.

VLOOKUP and MATCH would not do: they ignore case, take * and ? for wildcards, and need sorted bands.
So a formula here multiplies arrays of conditions, which are 1 in the rows that match, and adds them
up with SUMPRODUCT. That works on rows in any order, and needs nothing newer than Excel 2007.

A *key* of a table is either `Levels`, which lists the values of a column, or `Bands`, which cuts a
number into intervals. ``inputs`` has the address of the cell in which each column is typed.
"""

from collections.abc import Mapping

from credfit.rates.keys import Bands, Levels
from credfit.rates.workbook.cells import NO_LIMIT, missing_cell
from credfit.rates.workbook.table_sheet import TableSheet


def _is_level(key: Levels, levels: str, typed: str) -> str:
    """Return the condition that a cell of the range ``levels`` has the typed value."""
    value = typed
    if key.is_open_below:
        value = f"MAX({value},MIN({levels}))"
    if key.is_open_above:
        value = f"MIN({value},MAX({levels}))"
    if value != typed:
        value = f"IF(ISNUMBER({typed}),{value},{typed})"
    if key.levels.inferred_type == "boolean":  # LibreOffice would turn TRUE into the text "1".
        value = f'IF(ISTEXT({typed}),{typed},IF({typed},"TRUE","FALSE"))'
    # Joining an empty text turns numbers into text. LibreOffice's EXACT skips numbers in a range.
    if key.prices_missing:
        return f'EXACT({levels}&"",IF({typed}="","{missing_cell(key)}",{value})&"")'
    return f'({typed}<>"")*EXACT({levels}&"",{value}&"")'


def _is_in_band(key: Bands, lower: str, upper: str, typed: str) -> str:
    """Return the condition that a band holds the typed number. Text compares as above a number."""
    condition = f'ISNUMBER({typed})*(({lower}="{NO_LIMIT}")+({lower}<={typed}))*({typed}<{upper})'
    if key.prices_missing:
        return f'({condition}+({typed}="")*({lower}="{missing_cell(key)}"))'
    return condition


def _only_row(condition: str, cells: str, otherwise: str | None = None) -> str:
    """Return the number of the one row that meets the condition, or without any ``otherwise``."""
    count = f"SUMPRODUCT(1*{condition})"
    no_single_row = "NA()" if otherwise is None else f"IF({count}=0,{otherwise},NA())"
    return f"IF({count}=1,SUMPRODUCT({condition}*ROW({cells})),{no_single_row})"


def row_formula(place: TableSheet, inputs: Mapping[str, str]) -> str:
    """Return the formula for the number of the sheet's row that prices the risk, or else #N/A."""
    table = place.table
    conditions = []
    for key, headings in zip(table.keys, table.key_headings, strict=True):
        ranges = [place.cells(heading) for heading in headings]
        if isinstance(key, Bands):
            conditions.append(_is_in_band(key, ranges[0], ranges[1], inputs[key.column]))
        else:
            conditions.append(_is_level(key, ranges[0], inputs[key.column]))

    first_column = place.cells(place.headings[0])
    otherwise = None
    if table.has_unlisted_row:
        is_unlisted_row = f'EXACT({first_column},"{table.unlisted_label}")'
        otherwise = _only_row(is_unlisted_row, first_column)
        if not table.is_experience:  # A new customer may have no id yet, but needs a postcode.
            is_any_blank = ",".join(f'{inputs[key.column]}=""' for key in table.keys)
            otherwise = f"IF(OR({is_any_blank}),NA(),{otherwise})"
    return "=" + _only_row("*".join(conditions), first_column, otherwise)


def relativity_formula(place: TableSheet, row_cell: str) -> str:
    """Return the formula for the relativity in the row that ``row_cell`` gives, or else #N/A."""
    relativity = f"INDEX({place.whole_column(place.table.value_heading)},{row_cell})"
    return f"=IF(AND(ISNUMBER({relativity}),{relativity}>0),{relativity},NA())"

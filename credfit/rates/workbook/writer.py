"""Writing rate tables to an xlsx file, with the library XlsxWriter.

A `Filing` is a tariff with its origin and its edits. The filings are given by peril, and a single
one has the name "".
"""

import re
from collections.abc import Mapping
from pathlib import Path

from credfit.errors import DataError, import_extra
from credfit.files.writing import PathLike, atomic_write
from credfit.rates.filing import Filing
from credfit.rates.workbook.calculator import CALCULATOR, write_calculator
from credfit.rates.workbook.hidden_sheet import HIDDEN_SHEET, write_hidden_sheet
from credfit.rates.workbook.styles import add_sheet, add_styles
from credfit.rates.workbook.summary_sheet import SUMMARY, write_summary
from credfit.rates.workbook.table_sheet import TableSheet, add_chart, write_table

_MAX_TITLE_LENGTH = 31  # Excel's limit
# Excel forbids some signs in a title, and others would need escaping in a formula or a link.
_UNSAFE_IN_TITLE = re.compile(r"[^\w ,.()-]|[^\0-\uffff]|_(?=x[\da-fA-F]{4}_)")
_RESERVED_TITLES = (SUMMARY, CALCULATOR, HIDDEN_SHEET, "History")  # The last is Excel's own.


def _sheet_title(name: str, taken: set[str]) -> str:
    """Return a valid title that is not yet taken in any case, and add it to those taken."""
    stem = " ".join(_UNSAFE_IN_TITLE.sub(" ", name).split()) or "table"
    title = stem[:_MAX_TITLE_LENGTH].rstrip()
    number = 1
    while title.casefold() in taken:
        number += 1
        suffix = f" ({number})"
        title = stem[: _MAX_TITLE_LENGTH - len(suffix)] + suffix
    taken.add(title.casefold())
    return title


def _place_tables(filings: Mapping[str, Filing]) -> dict[str, list[TableSheet]]:
    """Give each table of each peril the title of its sheet."""
    taken = {title.casefold() for title in _RESERVED_TITLES}
    return {
        peril: [
            TableSheet(_sheet_title(f"{peril} {table.name}", taken), table)
            for table in filing.tariff.all_tables
        ]
        for peril, filing in filings.items()
    }


def write_rate_workbook(filings: Mapping[str, Filing], path: PathLike) -> None:
    if Path(path).suffix.lower() != ".xlsx":
        raise DataError(f"{path} must end in .xlsx, or a spreadsheet would not open it.")
    xlsxwriter = import_extra("xlsxwriter", "files")
    places = _place_tables(filings)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        book = xlsxwriter.Workbook(file, {"in_memory": True})
        styles = add_styles(book)
        summaries = write_summary(add_sheet(book, SUMMARY), styles, filings, places)
        tariffs = {peril: filing.tariff for peril, filing in filings.items()}
        write_calculator(add_sheet(book, CALCULATOR), styles, tariffs, places, summaries)
        for place in (place for of_peril in places.values() for place in of_peril):
            sheet = add_sheet(book, place.title)
            write_table(sheet, styles, place)
            if not place.table.is_experience:
                add_chart(book, sheet, place)
        titles = {peril: [place.title for place in places[peril]] for peril in filings}
        write_hidden_sheet(book.add_worksheet(HIDDEN_SHEET), filings, titles)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # This is the OSError, which atomic_write reports.

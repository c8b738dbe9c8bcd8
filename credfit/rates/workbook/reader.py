"""Reading rate tables back from a workbook, and listing what has been changed in it by hand.

The visible sheets decide every number. The hidden sheet has the `Filing` that was *exported*: the
tariff with its origin and its edits. Each difference between the two becomes one more edit.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from credfit.errors import DataError, format_items, warn
from credfit.files.reader import read_workbook_cells
from credfit.files.writing import PathLike
from credfit.rates.edits import describe_change, list_changes
from credfit.rates.filing import Filing
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.workbook.cells import Sheet, is_same_number
from credfit.rates.workbook.hidden_sheet import (
    HIDDEN_SHEET,
    Export,
    experience_checksum,
    read_hidden_sheet,
)
from credfit.rates.workbook.summary_sheet import SUMMARY, read_summary
from credfit.rates.workbook.table_reader import gives_everyone_one, read_table

_BY_HAND = "Changed in the workbook"


def _with_loadings(filing: Filing, loadings: dict[str, float]) -> Filing:
    old = filing.tariff.loadings
    changes = [f"{name} removed" for name in old if name not in loadings]
    changes += [
        describe_change(name, old.get(name, math.nan), factor)
        for name, factor in loadings.items()
        if not is_same_number(factor, old.get(name, math.nan))
    ]
    if not changes:
        return filing
    description = f"{_BY_HAND}, loadings: {list_changes(changes)}"
    return filing.edited(replace(filing.tariff, loadings=loadings), description)


def _row_labels(table: RelativityTable) -> list[tuple[object, ...]]:
    """Return what identifies each row: its levels and the edges of its bands, with None for NaN."""
    rows = zip(*table.key_columns().values(), strict=True)
    return [tuple(label if label == label else None for label in row) for row in rows]


def _with_table(filing: Filing, sheet: Sheet, old: RelativityTable) -> Filing:
    """Read a table's sheet, and return the filing with any change to the table as an edit."""
    new = read_table(sheet, old)
    old_row_of = {label: row for row, label in enumerate(_row_labels(old))}
    old_rows = np.array([old_row_of.get(label, -1) for label in _row_labels(new)])
    is_kept = old_rows >= 0
    earlier = np.where(is_kept, old.relativity[old_rows], np.nan)
    is_same = is_kept & list(map(is_same_number, earlier, new.relativity))
    removed = [old.describe_row(row) for row in np.setdiff1d(range(len(old.cells)), old_rows)]
    if is_same.all() and not removed:
        return filing

    changes = [
        describe_change(new.describe_row(row), earlier[row], new.relativity[row])
        for row in np.flatnonzero(~is_same).tolist()
    ]
    changes += [f"{label} removed" for label in removed]
    description = f"{_BY_HAND}, {old.name}: {list_changes(changes)}"
    new = replace(new, relativity=np.where(is_same, earlier, new.relativity))
    if removed and not old.has_bands:
        outcome = "are priced as new" if new.has_unlisted_row else "have no price"
        warn(
            f"{sheet.file_name}, sheet {sheet.title!r}: the rows {format_items(removed)} have been "
            f"removed, so such risks now {outcome}."
        )
    if removed or not is_kept.all():  # The book's totals are known for the old rows only.
        return filing.with_unmeasured_edit(filing.tariff.with_tables([new]), description)
    new = replace(new, premium_at_one=old.premium_at_one[old_rows])
    return filing.edited(filing.tariff.with_tables([new]), description)


def _with_experience(filing: Filing, sheet: Sheet, exported_checksum: float) -> Filing:
    assert filing.tariff.experience is not None
    if gives_everyone_one(sheet, filing.tariff.experience):
        warn(f"{sheet.file_name} lists no policyholder, so everyone is priced as a new customer.")
        description = f"{_BY_HAND}: the experience factors removed"
        return filing.with_unmeasured_edit(filing.tariff.for_new_customers(), description)
    table = read_table(sheet, filing.tariff.experience)
    tariff = replace(filing.tariff, experience=table)
    if is_same_number(experience_checksum(table), exported_checksum):
        return replace(filing, tariff=tariff)
    return filing.with_unmeasured_edit(tariff, f"{_BY_HAND}: the experience factors")


def _read_filing(
    export: Export, base_rate: float, loadings: dict[str, float], sheet: Callable[[str], Sheet]
) -> Filing:
    filing = export.filing
    if not is_same_number(base_rate, filing.tariff.base_rate):
        filing = filing.with_base_rate(base_rate, _BY_HAND)
    filing = _with_loadings(filing, loadings)
    for title, table in zip(export.titles, filing.tariff.all_tables, strict=True):
        if table.is_experience:
            filing = _with_experience(filing, sheet(title), export.experience_checksum)
        else:
            filing = _with_table(filing, sheet(title), table)
    return filing


def read_rate_workbook(path: PathLike) -> dict[str, Filing]:
    """Return the workbook's filings by peril. A single one has the name ""."""
    rows_by_title = read_workbook_cells(path)
    if HIDDEN_SHEET not in rows_by_title:
        raise DataError(
            f"{path} lacks the hidden sheet {HIDDEN_SHEET!r}. Either credfit did not write it as a "
            "rate table, or that sheet has been deleted. Copy the changes into a new export."
        )

    def sheet(title: str) -> Sheet:
        if title not in rows_by_title:
            raise DataError(
                f"{path} lacks the sheet {title!r}. If it was renamed, give it that name again."
            )
        return Sheet(str(path), title, rows_by_title[title])

    exports = read_hidden_sheet(sheet(HIDDEN_SHEET))
    summaries = read_summary(sheet(SUMMARY), len(exports))
    return {
        peril: _read_filing(export, base_rate, loadings, sheet)
        for (peril, export), (base_rate, loadings) in zip(exports.items(), summaries, strict=True)
    }

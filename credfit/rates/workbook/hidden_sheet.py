"""The hidden sheet, which holds the rate table as it was when the workbook was written.

The reader needs it to know the tables, their sheets and the types of their levels, and to tell what
has been changed by hand since. It has the text of a saved rate table, in Base64 so that no
spreadsheet alters it, cut into pieces that fit in the cells of the first column.

It holds no policyholder's id or experience factor, so deleting those rows from their sheet removes
them from the workbook. Only a checksum of them is kept.
"""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.rates.filing import Filing
from credfit.rates.keys import UNLISTED, Levels
from credfit.rates.level_text import level_texts
from credfit.rates.records import filing_record, read_filing
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.workbook.cells import Sheet
from credfit.saving import field_readers as read
from credfit.saving.codec import decode, encode, expect
from credfit.saving.document import document_text, parse_document, reporting_damage

HIDDEN_SHEET = "credfit"
_REMARK = "credfit reads this sheet to open the workbook again. Do not change it."
_PIECE_LENGTH = 30_000  # A cell holds 32,767 characters.


@dataclass(frozen=True)
class Export:
    """One filing as it was written.

    Attributes
    ----------
    filing
        The tariff with its origin and edits. Its table of experience factors has only a made-up id,
        which shows whether the ids are numbers.
    titles
        The title of the sheet of each table, with that of the experience factors last.
    experience_checksum
        What `experience_checksum` gave for the real table, or 0 without one.
    """

    filing: Filing
    titles: list[str]
    experience_checksum: float


def experience_checksum(table: RelativityTable | None) -> float:
    """Return a sum of the factors, each weighted by a hash of its id, whatever their order."""
    if table is None:
        return 0.0
    (key,) = table.keys
    assert isinstance(key, Levels)
    hashes = [zlib.crc32(text.encode()) for text in level_texts(key.levels)]
    weights = 1.0 + np.array([*hashes, 0]) / 2**32  # The last is for the row of unlisted ids.
    return float(weights[table.cells[:, 0]] @ table.relativity)


def _without_policyholders(filing: Filing) -> Filing:
    table = filing.tariff.experience
    if table is None:
        return filing
    (key,) = table.keys
    assert isinstance(key, Levels)
    made_up_id = pd.Index([0]) if key.is_numeric else pd.Index(["0"], dtype=object)
    stand_in = RelativityTable(
        table.name,
        keys=(replace(key, levels=made_up_id),),
        cells=np.array([[0], [UNLISTED]]),
        relativity=np.ones(2),
        exposure=np.zeros(2),
        premium_at_one=np.zeros(2),
    )
    return replace(filing, tariff=replace(filing.tariff, experience=stand_in))


def write_hidden_sheet(
    sheet: Any, filings: Mapping[str, Filing], titles: Mapping[str, list[str]]
) -> None:
    """Fill an XlsxWriter worksheet. The filings and the titles of their sheets are by peril."""
    content = {
        peril: (
            filing_record(_without_policyholders(filing)),
            titles[peril],
            experience_checksum(filing.tariff.experience),
        )
        for peril, filing in filings.items()
    }
    text = base64.b64encode(document_text(encode(content)).encode()).decode()
    sheet.write_string(0, 0, _REMARK)
    for row, start in enumerate(range(0, len(text), _PIECE_LENGTH), start=1):
        sheet.write_string(row, 0, text[start : start + _PIECE_LENGTH])
    sheet.hide()


def read_hidden_sheet(sheet: Sheet) -> dict[str, Export]:
    """Return what was written, by peril, or raise an error if the sheet has been changed."""
    name = f"The hidden sheet {sheet.title!r} of {sheet.file_name}"
    with reporting_damage(name):
        text = base64.b64decode("".join(row[0] for row in sheet.rows[1:]))
    _, content = parse_document(text, name)
    exports = {}
    with reporting_damage(name):
        for peril, (record, titles, checksum) in decode(content).items():
            filing = read_filing(record)
            expect(len(titles) == len(filing.tariff.all_tables), "the list of sheets")
            titles = read.list_of(read.text)(titles)
            exports[read.text(peril)] = Export(filing, titles, read.finite_number(checksum))
        expect(len(exports) == 1 or (exports and "" not in exports), "the list of perils")
    return exports

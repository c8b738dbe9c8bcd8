"""Where the table lies among a file's rows, and what its columns are called."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing, warn

_TOTAL = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt\w*|somme|totaal|totale)\b.{0,12}", re.I
)
_DIGITS = re.compile(r"[-+]?[\d.,]+")


def tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\u200b\ufeff")
    ).strip()


def find_header(rows: list[list[Any]], header: int | None, name: str) -> int:
    """The position of the row of column names: the first that is about as full as the table."""
    filled = [{j for j, cell in enumerate(row) if tidy(cell) != ""} for row in rows]
    if not any(filled):
        raise DataError(f"{name} is empty.")
    if header is not None:
        if header >= len(rows) or not filled[header]:
            raise DataError(
                f"{name} has no column names in row {header}, counting from 0. Check header=."
            )
        return header
    sizes = sorted(len(cells) for cells in filled if cells)
    usual, most = sizes[len(sizes) // 2], sizes[-1]
    # One name may be blank, as above the row numbers that pandas and R write.
    found = next(
        i
        for i, cells in enumerate(filled)
        if len(cells) >= max(usual, min(most, 2))
        or (len(cells) == usual - 1 > 1 and 0 not in cells)
    )
    cells = [tidy(rows[found][j]) for j in filled[found]]
    if 2 * sum(not isinstance(c, str) or bool(_DIGITS.fullmatch(c)) for c in cells) >= len(cells):
        raise DataError(
            f"{name} seems to have no column names: row {found} has {listing(cells)}. Add them, or "
            "give their row, counting from 0, with header=."
        )
    return found


def column_names(cells: list[Any], width: int, name: str) -> list[str]:
    names = [re.sub(r"\s+", " ", str(tidy(cell))) for cell in cells] + [""] * (width - len(cells))
    if twice := [text for text, count in Counter(names).items() if text and count > 1]:
        raise DataError(
            f"{name} has several columns named {listing(twice)}. Rename or remove them."
        )
    return [text or f"Unnamed: {j}" for j, text in enumerate(names)]


def _is_footer(cells: list[Any]) -> bool:
    filled = [tidy(cell) for cell in cells if not pd.isna(cell) and tidy(cell) != ""]
    if not filled or not isinstance(filled[0], str):
        return False
    return bool(_TOTAL.fullmatch(filled[0])) or (
        len(filled) == 1 and len(cells) > 2 and " " in filled[0]
    )


def _equals(column: pd.Series, text: str) -> Any:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.isna().to_numpy() & (text == "")
    matches = [tidy(value) == text for value in column.cat.categories]
    return np.array([*matches, text == ""])[column.cat.codes]


def _rows_like(table: pd.DataFrame, texts: list[str]) -> Any:
    found = np.ones(len(table), dtype=bool)
    for (_, column), text in zip(table.items(), texts, strict=True):
        if not (found := found & _equals(column, text)).any():
            break
    return found


def data_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Without blank rows, blank columns, repeated headings, and totals or notes at the end.

    Columns that are still text are categorical here.
    """
    blank = [c for c in table.columns if c.startswith("Unnamed: ") and _equals(table[c], "").all()]
    table = table.drop(columns=blank)
    headings = ["" if c.startswith("Unnamed: ") else c for c in table.columns]
    keep = ~_rows_like(table, [""] * table.shape[1]) & ~_rows_like(table, headings)
    for row in np.flatnonzero(keep)[:-6:-1]:
        if not _is_footer(cells := table.iloc[row].tolist()):
            break
        keep[row] = False
        shown = [cell for cell in cells if not pd.isna(cell) and tidy(cell) != ""]
        warn(f"A total or a note at the end of {name} was left out: {listing(shown)}.")
    if not keep.any():
        raise DataError(f"{name} has column names but no rows.")
    return table if keep.all() else table[keep].reset_index(drop=True)

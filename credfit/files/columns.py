"""From a column of cells to numbers, dates, booleans or text. The work is on distinct cells."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing, warn
from credfit.files.dates import read_dates
from credfit.files.layout import tidy
from credfit.files.numbers import Readings, read_number
from credfit.tables.frames import describe_rows
from credfit.tables.labels import factorize, look_alikes

_USUAL_BLANKS = {"na", "nan", "null"}
_BLANKS = _USUAL_BLANKS | {"n/a", "n.a.", "none", "k.a.", "n/d", "-", "--", "\u2013", "—", ".", "?"}
_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # a spreadsheet's, in any language
_BOOLEANS = dict.fromkeys(("true", "wahr", "vrai"), True)
_BOOLEANS |= dict.fromkeys(("false", "falsch", "faux"), False)
_WRAPPED = re.compile(r"""="(.*)"|'(\d+)""")  # how spreadsheets are told to keep zeros
_IDENTIFIER = re.compile(r"0\d+|\d{19,}")


@dataclass(frozen=True)
class Conventions:
    """What the caller said about the file. ``usual_decimal`` is what its format suggests."""

    decimal: str | None
    dayfirst: bool | None
    text: list[str]
    na_values: list[str]
    usual_decimal: str | None = None


def as_distinct(values: pd.Series) -> pd.Series:
    codes, distinct = factorize(values)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object)))


def _unwrapped(cell: Any) -> Any:
    cell = tidy(cell)
    if isinstance(cell, str) and cell[:1] in ("=", "'") and (inner := _WRAPPED.fullmatch(cell)):
        return inner[1] or inner[2] or ""
    return cell


def _is_blank_mark(cell: Any) -> bool:
    return isinstance(cell, str) and (
        cell.lower().strip("$€£ ") in _BLANKS or bool(_ERROR.fullmatch(cell))
    )


def _reading(cell: Any) -> Readings | None:
    if isinstance(cell, str):
        return read_number(cell)
    is_number = isinstance(cell, int | float) and not isinstance(cell, bool)
    return Readings(cell, cell) if is_number else None


class Column:
    def __init__(self, name: str, values: pd.Series, conventions: Conventions) -> None:
        self.name, self.conventions = name, conventions
        used = np.zeros(len(values.cat.categories) + 1, dtype=bool)
        used[values.cat.codes] = True
        values = values if used[:-1].all() else values.cat.remove_unused_categories()
        self.codes, self.raw = values.cat.codes.to_numpy(), values.cat.categories.tolist()
        self.cells = [_unwrapped(cell) for cell in self.raw]
        self.given = [
            i for i, c in enumerate(self.cells) if c != "" and c not in conventions.na_values
        ]
        self.content = [i for i in self.given if not _is_blank_mark(self.cells[i])]
        is_text = name in conventions.text or any(
            isinstance(cell := self.cells[i], str) and _IDENTIFIER.fullmatch(cell)
            for i in self.content
        )
        # Text with digits in none of its first cells is not searched for numbers.
        sample = [str(self.cells[i]) for i in self.content[:: len(self.content) // 200 + 1]]
        is_text = is_text or (len(sample) > 20 and not any(map(read_number, sample)))
        readings = {} if is_text else {i: _reading(self.cells[i]) for i in self.content}
        self.readings = {i: reading for i, reading in readings.items() if reading is not None}
        self.is_numeric = not is_text and len(self.readings) == len(self.content)

    def _example(self, chosen: Any) -> Any:
        return next(
            (self.cells[i] for i, reading in self.readings.items() if chosen(reading)), None
        )

    @property
    def decimals(self) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        needs = {".": lambda r: r.comma is None, ",": lambda r: r.point is None}
        return {
            mark
            for mark, test in needs.items()
            if self.is_numeric and self._example(test) is not None
        }

    def _rows(self, chosen: list[int]) -> str:
        return describe_rows(pd.RangeIndex(len(self.codes)), np.isin(self.codes, chosen))

    def _decimal(self, elsewhere: set[str]) -> str:
        marks = (
            {self.conventions.decimal} if self.conventions.decimal else self.decimals or elsewhere
        )
        unclear = self._example(lambda reading: reading.point != reading.comma)
        if len(marks) == 1 or unclear is None:
            return next(iter(marks), None) or "."
        if len(self.decimals) == 2:
            point = self._example(lambda r: r.comma is None)
            comma = self._example(lambda r: r.point is None)
            raise DataError(
                f"{self.name!r} mixes decimal marks, as in {point!r} and {comma!r}. Correct the "
                "file."
            )
        if self.conventions.usual_decimal == "." and "," not in unclear:
            return "."
        raise DataError(
            f"{self.name!r} has numbers such as {unclear!r}, whose mark could be for decimals or "
            "for thousands. Pass decimal='.' or decimal=','."
        )

    def _spread(self, chosen: list[int], values: Any) -> pd.Series:
        place = np.full(len(self.cells) + 1, -1)
        place[chosen] = np.arange(len(chosen))
        if isinstance(values, np.ndarray):
            return pd.Series(pd.api.extensions.take(values, place[self.codes], allow_fill=True))
        return pd.Series(values.array.take(place[self.codes], allow_fill=True))

    def _note_blanks(self) -> None:
        marks = set(self.given) - set(self.content)
        if odd := sorted(i for i in marks if self.cells[i].lower() not in _USUAL_BLANKS):
            warn(
                f"{self.name!r} has {listing(self.cells[i] for i in odd)} in {self._rows(odd)}, "
                "read as missing."
            )

    def _numbers(self, elsewhere: set[str]) -> pd.Series:
        decimal = self._decimal(elsewhere)
        values = {i: reading.under(decimal) for i, reading in self.readings.items()}
        if wrong := [i for i, value in values.items() if value is None]:
            raise DataError(
                f"{self.name!r} has {listing(self.cells[i] for i in wrong)} in "
                f"{self._rows(wrong)}, which is no number with decimal={decimal!r}."
            )
        return self._spread(list(values), np.array(list(values.values())))

    def _text(self) -> pd.Series:
        texts = [str(self.cells[i]) for i in self.given]
        if self.readings and (
            2 * np.isin(self.codes, list(self.readings)).sum()
            > np.isin(self.codes, self.content).sum()
        ):
            stray = [i for i in self.content if i not in self.readings]
            warn(
                f"{self.name!r} is mostly numbers, but stays text because of "
                f"{listing(self.cells[i] for i in stray)} in {self._rows(stray)}. Read these as "
                f"missing with na_values=, or confirm that it is text with text=[{self.name!r}]."
            )
        if alike := look_alikes(self.raw[i] for i in self.given):
            warn(
                f"{self.name!r} has values that differ only in case or in surrounding spaces: "
                f"{listing(alike, 6)}. The spaces were removed; the case was kept."
            )
        return self._spread(self.given, pd.Series(texts))

    def typed(self, elsewhere: set[str]) -> pd.Series:
        """``elsewhere`` has the decimal marks that the file's other columns need."""
        cells, values = [self.cells[i] for i in self.content], None
        if self.is_numeric:
            values = self._numbers(elsewhere)
        elif self.name in self.conventions.text:
            pass
        elif all(str(cell).lower() in _BOOLEANS for cell in cells):
            values = self._spread(
                self.content, np.array([_BOOLEANS[str(c).lower()] for c in cells])
            )
        elif (dates := read_dates(self.name, cells, self.conventions.dayfirst)) is not None:
            values = self._spread(self.content, dates)
        if values is None:
            return self._text()
        self._note_blanks()
        return values


def typed_table(
    table: pd.DataFrame, conventions: Conventions, names: list[str], marks: set[str]
) -> pd.DataFrame:
    """The table with the named, categorical columns typed.

    ``marks`` are the other columns' decimals.
    """
    columns = [Column(name, table[name], conventions) for name in names]
    marks = marks.union(*(column.decimals for column in columns))
    typed = {column.name: column.typed(marks) for column in columns}
    return pd.DataFrame({name: typed.get(name, table[name]) for name in table.columns}, copy=False)

"""A file's table before its columns have types. The work is on distinct cells and their shapes."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows
from credfit.dataframes.labels import factorize
from credfit.dataframes.shapes import places_by_shape, shapes_of
from credfit.numerics.jet import Array

NUMBER, DATE = "\x01", "\x02"  # the shapes of a workbook's own numbers and dates
TEXT = pd.Series([""]).dtype  # what this pandas gives text
REPEAT = "\n"  # stands between a repeated column name and its position; no name has it
_WRAPPED = re.compile(r"""="(.*)"|'(\d+)""")  # how spreadsheets are told to keep zeros
USUAL_BLANKS = {"na", "nan", "null", "\\n"}
_BLANKS = USUAL_BLANKS | {"n/a", "n.a.", "none", "k.a.", "n/d", "-", "--", "\u2013", "—", ".", "?"}
_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # a spreadsheet's, in any language


def is_blank_mark(text: str) -> bool:
    """Whether it is a word or sign that stands for a missing value among numbers."""
    return text.lower().strip("$€£ ") in _BLANKS or bool(_ERROR.fullmatch(text))


def tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).strip("\u200b\ufeff")
    return cell.strip()


def _unwrapped(text: str) -> str:
    inner = _WRAPPED.fullmatch(text)
    return text if inner is None else inner[1] or inner[2] or ""


def written_name(name: str) -> str:
    """A column's name as the file has it, without the mark that tells a repeated name apart."""
    return name.partition(REPEAT)[0]


@dataclass(frozen=True)
class Cells:
    """Row i holds ``written[codes[i]]``: text, or a workbook's number or date.

    ``column`` is the same as a Series of text, where the reader has one.
    """

    codes: Array
    written: list[Any]
    column: pd.Series | None = None

    @classmethod
    def of_text(cls, column: pd.Series) -> "Cells":
        column = column.fillna("") if column.hasnans else column
        codes, distinct = factorize(column)
        return cls(codes, np.asarray(distinct, dtype=object).tolist(), column)

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Array) -> "Cells":
        codes, used = pd.factorize(self.codes[rows])
        column = None if self.column is None else self.column[rows].reset_index(drop=True)
        return Cells(codes, [self.written[i] for i in used], column)

    @cached_property
    def is_all_text(self) -> bool:
        return self.column is not None or set(map(type, self.written)) <= {str}

    @cached_property
    def joined(self) -> str:
        return "\0".join(self.written if self.is_all_text else map(str, self.written))

    @cached_property
    def texts(self) -> list[str]:
        """Without surrounding spaces, or a spreadsheet's wrapping."""
        joined, texts = self.joined, self.written if self.is_all_text else map(str, self.written)
        found = list(map(str.strip if joined.isascii() else tidy, texts))
        return [*map(_unwrapped, found)] if '="' in joined or "'" in joined else found

    @cached_property
    def by_shape(self) -> dict[str, Array]:
        """The places in ``written`` of the cells of each shape."""
        shapes = shapes_of(self.texts)
        for i, cell in enumerate(() if self.is_all_text else self.written):
            if isinstance(cell, int | float | datetime.date):
                shapes[i] = DATE if isinstance(cell, datetime.date) else NUMBER
        return places_by_shape(shapes)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.written))

    def places_of(self, texts: Iterable[str]) -> list[int]:
        wanted = set(texts).intersection(self.texts)
        return [i for i, text in enumerate(self.texts) if text in wanted] if wanted else []

    def rows_at(self, places: Any) -> Array:
        chosen = np.zeros(len(self.written), dtype=bool)
        chosen[places] = True
        return chosen[self.codes]

    def describe(self, places: Any) -> str:
        return describe_rows(pd.RangeIndex(len(self)), self.rows_at(places))

    def spread(self, places: Any, values: Any) -> pd.Series:
        """The column with these values at these places, and missing ones elsewhere."""
        place = np.full(len(self.written), -1)
        place[places] = np.arange(len(values))
        if not isinstance(values, np.ndarray):
            return pd.Series(values.array.take(place[self.codes], allow_fill=True))
        return pd.Series(pd.api.extensions.take(values, place[self.codes], allow_fill=True))


@dataclass(frozen=True)
class RawTable:
    """A column is a Series where its type is settled.

    ``decimals`` are the marks that those had, and ``usual_decimal`` is what the format suggests.
    ``quoted`` names the columns whose text is in quotes, in a file that never has "NA" in them.
    """

    name: str
    columns: dict[str, Cells | pd.Series]
    decimals: frozenset[str] = frozenset()
    usual_decimal: str | None = None
    quoted: frozenset[str] = field(default_factory=frozenset)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, rows: Array) -> "RawTable":
        columns = {
            name: c.take(rows) if isinstance(c, Cells) else c[rows].reset_index(drop=True)
            for name, c in self.columns.items()
        }
        return replace(self, columns=columns)

    def row(self, i: int) -> list[Any]:
        """Its cells, with "" for an empty one."""
        return [
            tidy(c.written[c.codes[i]]) if isinstance(c, Cells) else "" if pd.isna(c[i]) else c[i]
            for c in self.columns.values()
        ]


@dataclass(frozen=True)
class Options:
    """What the caller said. ``labels`` are text too, but one that spells a gap is missing.

    ``ids`` and ``dates`` are the columns that a command names as policyholders and as times.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    text: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    keeps_cells: bool = False  # no column of a text file gets a type on the way in

    def is_text(self, name: str) -> bool:
        return name in self.text or name in self.labels

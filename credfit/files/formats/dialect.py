"""Infer the separator of a text file from its first rows, and split its rows into fields.

The splitting here uses Python's csv module, which is slow but keeps the length of each row. It
serves for the first rows of a file and for locating faults, while pandas reads the whole file. An
argument ``content`` is the file's text as UTF-8 bytes.
"""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from credfit.errors import DataError
from credfit.files.layout import SAMPLE_ROWS

_WHITESPACE = r"\s+"  # pandas' name for any run of spaces and tabs as the separator
# On a tie the earlier one wins. The comma is last, because it may also be a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
_SPACE_SEPARATORS = (_WHITESPACE, " ")
_MAX_LINE_LENGTH = 2**23  # characters
# These are the fractions of the first rows that a separator must split evenly.
_EVEN_FRACTION_TO_OVERRULE_SPACES = 0.5
_EVEN_FRACTION_FOR_SPACES = 0.6


class SplitRow(NamedTuple):
    """The fields of one row, and the offset in the file of the first byte after that row."""

    fields: list[str]
    end: int


@dataclass(frozen=True)
class Dialect:
    """The way in which a text file is split into fields.

    Attributes
    ----------
    sep : str
        One character, or pandas' pattern for any run of spaces and tabs.
    has_quotes : bool
        Whether quotation marks enclose fields. If not, they are characters like any other.
    """

    sep: str
    has_quotes: bool = True

    @property
    def is_space_separated(self) -> bool:
        return self.sep in _SPACE_SEPARATORS

    @property
    def quoting(self) -> int:
        return csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE

    def split_rows(self, content: bytes, start: int = 0) -> Iterator[SplitRow]:
        """Yield the rows from the byte offset ``start`` on. A blank line has no fields."""
        offset = start

        def lines() -> Iterator[str]:
            """Yield the lines, and advance ``offset`` past each."""
            nonlocal offset
            stream = io.BytesIO(content)
            stream.seek(start)
            text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
            while line := text.readline(_MAX_LINE_LENGTH):
                if len(line) == _MAX_LINE_LENGTH:
                    raise DataError(
                        f"A line has over {_MAX_LINE_LENGTH:,} characters, so the file is not a "
                        "table."
                    )
                offset += len(line.encode())
                yield line.replace("\t", " ").strip() + "\n" if self.sep == _WHITESPACE else line

        reader = csv.reader(
            lines(),
            delimiter=" " if self.is_space_separated else self.sep,
            skipinitialspace=self.sep != " ",
            quoting=self.quoting,  # type: ignore[arg-type]
        )
        try:
            for fields in reader:
                yield SplitRow(fields, offset)
        except csv.Error:  # A quotation mark is never closed, which pandas will report.
            return


def _first_rows(content: bytes, sep: str) -> list[list[str]]:
    return [row.fields for row in itertools.islice(Dialect(sep).split_rows(content), SAMPLE_ROWS)]


def _count_even_rows(rows: list[list[str]]) -> int:
    """Return the greatest number of rows that have the same number of fields, at least two."""
    rows_by_length = Counter(len(row) for row in rows if len(row) > 1)
    return max(rows_by_length.values(), default=0)


def _starts_with_names(rows: list[list[str]]) -> bool:
    """Return whether there is a row of several fields, and the first such row has no digit."""
    first = next((row for row in rows if len(row) > 1), None)
    return first is not None and not any(map(str.isdigit, "".join(first)))


def _is_quoted_title(row: list[str]) -> bool:
    """Return whether a row that was split at spaces is one field that still has a space."""
    return len(row) == 1 and " " in row[0]


def infer_dialect(content: bytes) -> Dialect:
    """Choose the separator that splits the most of the first rows into equally many fields.

    Spaces also occur in titles and names, so they must do better than any other separator, and
    split most rows evenly. If no separator splits any row, the comma is returned.
    """
    rows_by_sep = {sep: _first_rows(content, sep) for sep in (*_SEPARATORS, *_SPACE_SEPARATORS)}
    scores = {sep: _count_even_rows(rows) for sep, rows in rows_by_sep.items()}
    best_sep = max(_SEPARATORS, key=lambda sep: scores[sep])
    best_space = max(_SPACE_SEPARATORS, key=lambda sep: scores[sep])

    rows = list(itertools.dropwhile(_is_quoted_title, filter(None, rows_by_sep[best_space])))
    # A single column of people's names has spaces too, but none in its heading, and no digits.
    has_split_heading = bool(rows) and len(rows[0]) > 1
    has_numbers = any(field.isdigit() for row in rows for field in row)
    # The lines of a title may make spaces score higher than the table's true separator.
    is_split_by_sep = scores[best_sep] >= max(2, _EVEN_FRACTION_TO_OVERRULE_SPACES * len(rows))
    is_table_under_title = is_split_by_sep and _starts_with_names(rows_by_sep[best_sep])
    required_score = max(2, _EVEN_FRACTION_FOR_SPACES * len(rows), scores[best_sep] + 1)
    spaces_split_best = scores[best_space] >= required_score
    if spaces_split_best and (has_split_heading or has_numbers) and not is_table_under_title:
        return Dialect(best_space)
    return Dialect(best_sep if scores[best_sep] else ",")

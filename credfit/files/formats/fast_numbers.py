"""Let pandas parse the ordinary numbers of a long text file, and check that it lost nothing.

The general reader takes every column as text and examines each distinct cell. pandas' own parser
reads a million rows five to eight times as fast, but it is careless: it reads the code 007 as 7,
and drops a thousands mark wherever it stands. So ``read_delimited`` takes a shortcut with a check:

1. ``FastColumns.choose`` picks the *fast columns*, whose first rows are ordinary numbers.
2. pandas parses those columns as numbers, and all others as text.
3. ``FastColumns.verify`` counts the risky patterns, such as a leading zero, in the bytes of the
   whole file and again in the text columns. If the counts agree, no fast column has such a
   pattern. If they do not, the columns at risk are read again as text.

A text column is held as ``Cells``, which has its distinct cells and the number of rows of each. The
*shape* of a cell is its text with 9 for each digit, except for a leading zero. A ``NumberFormat``
says how the numbers of one shape are written. ``characters`` is always an array of UTF-8 bytes.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from credfit.dataframes.shapes import are_digits, shapes_of
from credfit.files.cells import Cells, ReaderOptions
from credfit.files.numbers import (
    DECIMAL_MARKS,
    LARGEST_EXACT_INTEGER,
    SPREADSHEET_ROUNDED,
    NumberFormat,
    number_format_of,
)
from credfit.numerics.jet import Array

MISSING_TEXTS = ("", "NA", "NULL", "NaN", "nan")  # pandas reads these as missing in a fast column.

# An ordinary number has no currency, brackets, spaces or leading zeros.
_ORDINARY_NUMBER_SHAPE = re.compile(r"-?(?!0\d)\d[\d.,]{0,24}([eE][-+]\d+)?")
_SECTION_NUMBER_SHAPE = re.compile(r"9{1,3}(\.99?)?")  # such as the tariff classes 1.1 and 1.10
_CHUNK_BYTES = 2**18  # small enough to stay in the processor's cache
_CONTEXT_BYTES = 8  # No finder looks further than this to either side of a byte.

# A finder takes an array of bytes, and returns the offsets at which its pattern occurs.
Finder = Callable[[Array], Array]


class _NumericSample(NamedTuple):
    """The formats in a column's first rows, and the decimal marks that fit all of them."""

    formats: list[NumberFormat]
    decimal_marks: set[str]


def _examine_sample(name: str, cells: list[str], options: ReaderOptions) -> _NumericSample | None:
    """Describe a column's first cells, or return None unless they are unmistakably numbers."""
    missing_texts = (*MISSING_TEXTS, *options.na_values)
    texts = [text for text in map(str.strip, cells) if text not in missing_texts]
    if not texts or options.is_text(name):
        return None
    shapes = set(shapes_of(texts))
    formats = []
    for shape in shapes:
        number_format = number_format_of(shape)
        if number_format is None or not _ORDINARY_NUMBER_SHAPE.fullmatch(shape):
            return None
        formats.append(number_format)

    # The general reader must see what may be codes, or ids that a spreadsheet has rounded.
    if all(map(_SECTION_NUMBER_SHAPE.fullmatch, shapes)) and shapes & {"9.9", "99.9"}:
        return None
    if any(map(SPREADSHEET_ROUNDED.fullmatch, shapes)):
        return None
    if name in options.ids and not all(map(str.isdigit, shapes)):
        return None

    marks = set(options.decimal or DECIMAL_MARKS)
    for number_format in formats:
        marks &= set(number_format.decimal_marks)
    has_ambiguous_number = any(number_format.is_ambiguous for number_format in formats)
    if not marks or (len(marks) == 2 and has_ambiguous_number):
        return None
    return _NumericSample(formats, marks)


@dataclass(frozen=True)
class FastColumns:
    """The columns that pandas is to parse as numbers, and the marks with which it is to do so.

    Attributes
    ----------
    dtype_kinds : dict
        For each fast column by name, "i" if it is expected to hold integers, and "f" for floats.
    decimal : str
    thousands : str or None
        The thousands mark, or None if the first rows have none.
    is_decimal_proven : bool
        Whether a sampled number, or the user, has settled the decimal mark. If not, it is a
        default.
    """

    dtype_kinds: dict[str, str] = field(default_factory=dict)
    decimal: str = "."
    thousands: str | None = None
    is_decimal_proven: bool = False

    @classmethod
    def choose(cls, first_cells: dict[str, list[str]], options: ReaderOptions) -> "FastColumns":
        """Choose the fast columns from the first cells of each column.

        pandas takes one decimal mark for the whole file. That is the mark which the most columns
        require, and a column that requires the other one is left to the general reader.
        """
        samples = {}
        for name, cells in first_cells.items():
            if sample := _examine_sample(name, cells, options):
                samples[name] = sample
        required_marks = [next(iter(marks)) for _, marks in samples.values() if len(marks) == 1]
        decimal = max(DECIMAL_MARKS, key=required_marks.count)
        thousands = "," if decimal == "." else "."

        dtype_kinds = {}
        has_thousands = False
        for name, (formats, marks) in samples.items():
            if decimal in marks:
                is_integer = all(number_format.is_integer(decimal) for number_format in formats)
                dtype_kinds[name] = "i" if is_integer else "f"
                has_thousands |= any(
                    thousands in number_format.mantissa for number_format in formats
                )
        return cls(dtype_kinds, decimal, thousands if has_thousands else None, bool(required_marks))

    def restricted_to(self, names: list[str]) -> "FastColumns":
        return replace(
            self,
            dtype_kinds={name: self.dtype_kinds[name] for name in names},
            is_decimal_proven=self.is_decimal_proven and bool(names),
        )

    def verify(
        self,
        table: pd.DataFrame,
        characters: Array,
        sep: str,
        text_columns: list[Cells],
        id_columns: tuple[str, ...],
    ) -> list[str]:
        """Return the names of the fast columns that pandas has parsed without loss.

        ``table`` is pandas' result, and ``text_columns`` are its columns that are not fast.
        ``characters`` has the bytes of all the rows of data, whose separator is ``sep``.

        A column must have its expected dtype. Integers may have become floats through missing
        values, except in the ``id_columns``, since a float does not show how it was written.
        """

        def occurs_only_in_text(finder: Finder) -> bool:
            in_file = _count_in_file(characters, finder)
            if in_file == 0:
                return True
            return in_file == sum(count_in_column(cells, finder) for cells in text_columns)

        thousands = self.thousands
        if thousands and not occurs_only_in_text(partial(_find_misplaced_thousands, thousands)):
            return []
        kinds = self.dtype_kinds
        verified = [name for name, kind in kinds.items() if table[name].dtype.kind == kind]
        with_missing = [
            name
            for name, kind in kinds.items()
            if kind == "i" and name not in id_columns and _is_integers_with_missing(table[name])
        ]
        if with_missing and occurs_only_in_text(partial(_find_doubtful_integers, self.decimal)):
            verified += with_missing
        has_integers = any(kinds[name] == "i" for name in verified)
        if has_integers and not occurs_only_in_text(partial(_find_leading_zeros, sep)):
            return [name for name in verified if kinds[name] != "i"]
        return verified


def _is_integers_with_missing(column: pd.Series) -> bool:
    """Return whether a column of floats has missing values, and otherwise only exact integers."""
    if column.dtype.kind != "f" or not column.hasnans:
        return False
    values = np.nan_to_num(column.to_numpy())
    return bool(np.abs(values).max() < LARGEST_EXACT_INTEGER and (np.rint(values) == values).all())


def _find_leading_zeros(sep: str, characters: Array) -> Array:
    """Find the zeros that start a field or a word, and that another digit follows, as in 007."""
    may_precede_field = np.zeros(256, dtype=bool)
    may_precede_field[list(f'{sep[0]}\n\r\t\0" '.encode())] = True
    previous = characters[:-2]
    current = characters[1:-1]
    following = characters[2:]
    # The bytes from "." to "9" are the point, the slash and the digits. This one comparison, in
    # which smaller bytes wrap around, rules out most zeros before the slower look-up.
    is_not_inside_number = previous - ord(".") > ord("9") - ord(".")
    offsets = np.flatnonzero((current == ord("0")) & are_digits(following) & is_not_inside_number)
    return offsets[may_precede_field[previous[offsets]]] + 1


def _find_misplaced_thousands(thousands: str, characters: Array) -> Array:
    """Find the thousands marks that do not stand between a digit and exactly three more digits.

    A mark after a lone zero, as in 0.125, is misplaced too.
    """
    padded = np.pad(characters, _CONTEXT_BYTES)
    is_digit = are_digits(padded)

    def shifted(values: Array, step: int) -> Array:
        """Return, for each byte, the padded array's entry that lies ``step`` bytes after it."""
        return values[_CONTEXT_BYTES + step :][: len(characters)]

    follows_lone_zero = (shifted(padded, -1) == ord("0")) & ~shifted(is_digit, -2)
    has_three_digits = shifted(is_digit, 1) & shifted(is_digit, 2) & shifted(is_digit, 3)
    ends_group = has_three_digits & ~shifted(is_digit, 4)
    is_well_placed = shifted(is_digit, -1) & ends_group & ~follows_lone_zero
    return np.flatnonzero((characters == ord(thousands)) & ~is_well_placed)


def _find_doubtful_integers(decimal: str, characters: Array) -> Array:
    """Find the texts that pandas reads as a whole float, although they may mean something else.

    These are 1.000, which may be a thousand, and 12E3 or 4.1E+11, which may be an id.
    """

    def neighbours(offsets: Array, step: int) -> Array:
        return characters.take(offsets + step, mode="clip")

    marks = np.flatnonzero(characters == ord(decimal))
    has_three_zeros = np.all([neighbours(marks, step) == ord("0") for step in (1, 2, 3)], axis=0)
    letters = np.flatnonzero(characters == ord("E"))
    following = neighbours(letters, 1)
    starts_exponent = are_digits(following) | (following == ord("+"))
    is_scientific = are_digits(neighbours(letters, -1)) & starts_exponent
    return np.r_[marks[has_three_zeros], letters[is_scientific]]


def _count_in_file(characters: Array, finder: Finder) -> int:
    """Count the occurrences of a pattern, chunk by chunk, with some context around each chunk."""
    count = 0
    for start in range(0, len(characters), _CHUNK_BYTES):
        end = start + _CHUNK_BYTES
        context_start = max(start - _CONTEXT_BYTES, 0)
        offsets = finder(characters[context_start : end + _CONTEXT_BYTES]) + context_start
        count += int(np.count_nonzero((start <= offsets) & (offsets < end)))
    return count


def count_in_column(cells: Cells, finder: Finder) -> int:
    """Count the occurrences of a pattern in all the rows of a text column.

    Each distinct cell is searched once, and its occurrences count once for each row that holds it.
    """
    characters = np.frombuffer(f"\0{cells.joined}\0".encode(), np.uint8)  # NUL separates the cells.
    offsets = finder(characters)
    if not len(offsets):
        return 0
    cell_numbers = np.searchsorted(np.flatnonzero(characters == 0), offsets) - 1
    return int(cells.row_counts[cell_numbers].sum())

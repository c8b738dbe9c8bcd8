"""Give each column of a file its type: numbers, dates, booleans or text.

This is the last stage of reading a file. A column is converted only if all its cells can be, and if
nothing is lost, so that codes such as "007" stay text. Its own cells decide how it is read. Where
they leave the decimal mark or the order of day and month open, the file's other columns decide.

A ``RawTable`` holds the file's columns as ``Cells``, which list each distinct cell once, and
``ReaderOptions`` has the keywords of ``read_portfolio``. Three words recur:

- A *position* is an index into a column's distinct cells, and is not a row number.
- The *shape* of a cell is its text with 9 for each digit, except for a leading zero: "1,234.50" has
  the shape "9,999.99". Cells of one shape are parsed together. A workbook's own numbers and dates
  have the shapes ``WORKBOOK_NUMBER`` and ``WORKBOOK_DATE``.
- A *missing marker* is a text such as "n/a" or "-", which among numbers stands for a missing value.
"""

import re
import warnings
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from credfit.dataframes.dates import DateTexts, date_format_of
from credfit.dataframes.labels import look_alikes
from credfit.dataframes.shapes import shapes_of
from credfit.errors import DataError, DataWarning, format_items, warn
from credfit.files.cells import (
    TEXT_DTYPE,
    USUAL_MISSING_MARKERS,
    WORKBOOK_DATE,
    WORKBOOK_NUMBER,
    Cells,
    RawTable,
    ReaderOptions,
    clean_cell,
    is_missing_marker,
    written_name,
)
from credfit.files.numbers import (
    DECIMAL_MARKS,
    LARGEST_EXACT_INTEGER,
    SPREADSHEET_ROUNDED,
    NumberFormat,
    is_accounting_zero,
    number_format_of,
)
from credfit.numerics.jet import Array

_BOOLEANS = dict.fromkeys(("true", "wahr", "vrai"), True)
_BOOLEANS |= dict.fromkeys(("false", "falsch", "faux"), False)
# One cell such as 007 or 12E3, or of 19 digits or more, makes a column of digits a column of codes.
_CERTAIN_CODE = re.compile(r"0\d+|\d{19,}|\d\d+[eE]\d+")
# Cells such as 1E5 or +4912345 are codes only if no other kind of cell stands among them.
_POSSIBLE_CODE = re.compile(r"\d[eE]\d+|\+\d{7,}")
_SECTION_NUMBER = re.compile(r"[1-9]\d{0,2}\.[1-9]\d?")  # such as the tariff class 1.10
_SHORT_SECTION_SHAPES = {"9.9", "99.9", "999.9"}
_SAMPLED_CELLS = 200  # distinct cells, from which a long column is recognised as text


class ColumnConverter:
    """Infer the type of one column from its cells, and convert it. ``convert`` is the entry."""

    def __init__(self, name: str, cells: Cells, options: ReaderOptions) -> None:
        self.name = name
        self.cells = cells
        self.options = options

    @cached_property
    def _empty_positions(self) -> list[int]:
        """The positions of the empty cell, and of the texts in the user's ``na_values``."""
        return self.cells.positions_of_texts(["", *self.options.na_values])

    def _is_evidently_text(self) -> bool:
        """Return whether the user asked for text, or a sample of the cells is words or codes."""
        if self.options.is_text(self.name):
            return True
        texts = self.cells.texts
        if len(texts) <= _SAMPLED_CELLS or not self.cells.is_all_text:
            return False
        shapes = set(shapes_of(texts[:: len(texts) // _SAMPLED_CELLS + 1]))
        if any(map(_CERTAIN_CODE.fullmatch, shapes)):
            return True
        return not any(number_format_of(shape) or date_format_of(shape) for shape in shapes)

    @cached_property
    def _filled_by_shape(self) -> dict[str, Array]:
        """The positions of the cells that are not empty, by shape.

        A column that is evidently text is spared the search. It gets the single shape "text",
        without positions, which is neither a number nor a date nor a boolean.
        """
        if self._is_evidently_text():
            return {"text": np.zeros(0, dtype=np.intp)}
        filled = {}
        for shape, positions in self.cells.by_shape.items():
            remaining = np.setdiff1d(positions, self._empty_positions, assume_unique=True)
            if len(remaining):
                filled[shape] = remaining
        return filled

    @cached_property
    def _values_by_shape(self) -> dict[str, Array]:
        """The positions of the cells that are neither empty nor missing markers, by shape."""
        return {
            shape: positions
            for shape, positions in self._filled_by_shape.items()
            if not is_missing_marker(shape)
        }

    def _value_positions(self) -> Array:
        return np.concatenate(list(self._values_by_shape.values()))

    def _marker_positions(self) -> list[int]:
        """Return the positions of the missing markers."""
        return [
            position
            for shape, positions in self._filled_by_shape.items()
            if shape not in self._values_by_shape
            for position in positions
        ]

    def _texts_at(self, positions: Array | list[int]) -> list[str]:
        texts = self.cells.texts
        return [texts[i] for i in np.asarray(positions).tolist()]

    def _example_of(self, shape: str) -> str:
        return self.cells.texts[self._values_by_shape[shape][0]]

    def _describe(self, positions: Array | list[int]) -> str:
        """Return a phrase such as "'n/a', '-' in 2 rows (index 3, 7)" for a message."""
        rows = self.cells.describe_rows_holding(positions)
        return f"{format_items(self._texts_at(positions))} in {rows}"

    @cached_property
    def _number_formats(self) -> dict[str, NumberFormat]:
        """The format of each shape that spells a number. It is empty for a column of codes."""
        shapes = self._values_by_shape
        if any(map(_CERTAIN_CODE.fullmatch, shapes)) or all(map(_POSSIBLE_CODE.fullmatch, shapes)):
            return {}
        formats = {shape: number_format_of(shape) for shape in shapes}
        return {shape: number_format for shape, number_format in formats.items() if number_format}

    @cached_property
    def _is_numeric(self) -> bool:
        """Whether every value is a number. That is also so if the column has no values."""
        return self._values_by_shape.keys() <= {WORKBOOK_NUMBER, *self._number_formats}

    @cached_property
    def _date_texts(self) -> DateTexts | None:
        """The dates that are written as text, or None unless every value looks like a date."""
        by_shape = dict(self._values_by_shape)
        by_shape.pop(WORKBOOK_DATE, None)
        if self._is_numeric or not all(map(date_format_of, by_shape)):
            return None
        return DateTexts.of(self.cells.texts, by_shape)

    @property
    def decimal_evidence(self) -> set[str]:
        """The decimal marks that some number requires: "." for 1.5, but neither for 1.234."""
        if not self._is_numeric:
            return set()
        marks = {number_format.decimal_marks for number_format in self._number_formats.values()}
        return marks - {DECIMAL_MARKS}

    @property
    def dayfirst_evidence(self) -> set[bool]:
        """The values of ``dayfirst`` that some date requires: True for 13/02, False for 02/13."""
        if self._date_texts is None or self._dates_may_be_codes(self._date_texts):
            return set()
        return self._date_texts.dayfirst_evidence

    def convert(
        self, table: RawTable, decimals_elsewhere: set[str], dayfirst_elsewhere: set[bool]
    ) -> pd.Series:
        """Return the column as numbers, dates, booleans or text, whichever fits first.

        The two sets are the unions of ``decimal_evidence`` and ``dayfirst_evidence`` over all the
        columns of the table. DataError is raised if the column is ambiguous in spite of them.
        """
        is_quoted = self.name in table.quoted_columns
        if not self._values_by_shape and "none" in map(str.lower, self._filled_by_shape):
            return self._as_text(is_quoted)  # With no number beside it, "None" may be a level.
        if self._is_numeric and not self._has_section_numbers() and not self._has_rounded_ids():
            return self._as_numbers(self._choose_decimal(table.usual_decimal, decimals_elsewhere))
        if self._date_texts is not None:
            return self._as_dates_or_text(self._date_texts, dayfirst_elsewhere)
        if all(shape.lower() in _BOOLEANS for shape in self._values_by_shape):
            return self._as_booleans()
        if self.name not in self.options.dates:  # There, serial numbers may stand among dates.
            self._warn_if_mostly_numbers()
        return self._as_text(is_quoted)

    def _warn_of_unusual_markers(self, marker_positions: list[int]) -> None:
        """Warn that markers were read as missing, unless they are usual ones such as NA."""
        texts = self.cells.texts
        unusual = [i for i in marker_positions if texts[i].lower() not in USUAL_MISSING_MARKERS]
        if unusual:
            warn(f"{self.name!r} has {self._describe(sorted(unusual))}, read as missing.")

    # Numbers

    def _choose_decimal(self, usual_decimal: str | None, decimals_elsewhere: set[str]) -> str:
        """Return the column's decimal mark, or raise DataError if that cannot be told.

        The user's choice comes first, then the column's own numbers, then the other columns, and
        last ``usual_decimal``, the mark that the file's format suggests.
        """
        if self.options.decimal:
            return self.options.decimal
        required = self.decimal_evidence
        if len(required) == 2:
            raise self._mixed_decimals_error()
        if required:
            return next(iter(required))
        ambiguous = [
            self._example_of(shape)
            for shape, number_format in self._number_formats.items()
            if number_format.is_ambiguous
        ]
        if not ambiguous:
            return "."  # No number has a mark, so either will do.
        cause = (
            f"{self.name!r} has numbers such as {ambiguous[0]!r}, whose mark could be for decimals "
            "or for thousands."
        )
        if len(decimals_elsewhere) == 1:
            (decimal,) = decimals_elsewhere
            if decimal != usual_decimal:
                warn(
                    f"{cause} It was read with decimal={decimal!r}, as other columns are written. "
                    "Pass decimal= to confirm or change that."
                )
            return decimal
        if usual_decimal == "." and "," not in "".join(ambiguous):
            return "."
        raise DataError(f"{cause} Pass decimal='.' or decimal=','.")

    def _mixed_decimals_error(self) -> DataError:
        examples: dict[str, str] = {}
        for shape, number_format in self._number_formats.items():
            examples.setdefault(number_format.decimal_marks, self._example_of(shape))
        return DataError(
            f"{self.name!r} mixes decimal marks, as in "
            f"{format_items([examples['.'], examples[',']])}. "
            f"Correct the file, or keep the column as it is with text=[{self.name!r}]."
        )

    def _has_section_numbers(self) -> bool:
        """Return whether codes such as 1.1 and 1.10 would become one number, and warn if so."""
        if self.options.decimal or not _SHORT_SECTION_SHAPES & self._number_formats.keys():
            return False
        texts = self._texts_at(self._value_positions())
        present = set(texts)
        clashing = [
            text for text in texts if text + "0" in present and _SECTION_NUMBER.fullmatch(text)
        ]
        if not clashing:
            return False
        if not all(_SECTION_NUMBER.fullmatch(text) or text.isdigit() for text in texts):
            return False
        warn(
            f"{self.name!r} stays text, because {clashing[0]!r} and {clashing[0] + '0'!r} would be "
            f"one number. Confirm that with text=[{self.name!r}], or read numbers with decimal='.'."
        )
        return True

    def _has_rounded_ids(self) -> bool:
        """Return whether these are whole numbers of one length, some of them cut to 4.10002E+11.

        They stay text, which a model refuses as ids. Numbers of several lengths are more likely
        amounts, so they are converted. Both cases get a warning.
        """
        rounded = [shape for shape in self._number_formats if SPREADSHEET_ROUNDED.fullmatch(shape)]
        if self.options.decimal or not rounded:
            return False
        numbers = np.fmax(numbers_by_row(self.cells, "."), numbers_by_row(self.cells, ","))
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers) or (numbers % 1 != 0).any():
            return False
        is_one_length = bool(numbers.min() > 0 and np.ptp(np.floor(np.log10(numbers))) == 0)
        outcome = ", and stays text" if is_one_length else ""
        warn(
            f"{self.name!r} has numbers that a spreadsheet has rounded, such as "
            f"{self._example_of(rounded[0])!r}{outcome}. If they are ids, export them again with "
            "all their digits. If they are amounts, confirm that with decimal=."
        )
        return is_one_length

    def _check_number_formats(self, decimal: str) -> None:
        """Raise DataError if a cell does not fit the decimal mark, and warn if units are mixed."""
        invalid = [
            self._values_by_shape[shape]
            for shape, number_format in self._number_formats.items()
            if decimal not in number_format.decimal_marks
        ]
        if invalid:
            raise DataError(
                f"{self.name!r} has {self._describe(np.concatenate(invalid))}, which is not a "
                f"number with decimal={decimal!r}."
            )
        units = {number_format.unit for number_format in self._number_formats.values()} - {""}
        if len(units) > 1:
            warn(
                f"{self.name!r} mixes the units {format_items(sorted(units))}, which were dropped "
                f"and not converted. Keep them with text=[{self.name!r}]."
            )

    def _parse_shape(self, shape: str, decimal: str) -> Array:
        """Return the numbers in the distinct cells of one shape."""
        positions = self._values_by_shape[shape]
        if shape == WORKBOOK_NUMBER:
            return np.array([self.cells.distinct[i] for i in positions])
        return self._number_formats[shape].to_numbers(self._texts_at(positions), decimal)

    def _as_numbers(self, decimal: str) -> pd.Series:
        """Convert the column to integers, or to floats if it has fractions or missing values.

        Integers that a float would round become nullable integers among missing values, and stay
        text among fractions.
        """
        self._check_number_formats(decimal)
        markers = self._marker_positions()
        zeros = [i for i in markers if is_accounting_zero(self.cells.distinct[i])]
        self._warn_of_unusual_markers([i for i in markers if i not in zeros])
        if not self._values_by_shape and not zeros:
            return pd.Series(np.full(len(self.cells), np.nan))

        blocks = [self._parse_shape(shape, decimal) for shape in self._values_by_shape]
        numbers = np.concatenate([*blocks, np.zeros(len(zeros), dtype=np.int64)])
        positions = np.concatenate([*self._values_by_shape.values(), np.array(zeros, np.intp)])
        has_long_integers = any(
            block.dtype.kind == "i" and np.abs(block).max() > LARGEST_EXACT_INTEGER
            for block in blocks
        )
        if has_long_integers and numbers.dtype.kind != "i":
            return self._as_text(is_quoted=False)
        if has_long_integers and len(positions) < len(self.cells.distinct):
            return self.cells.to_column(positions, pd.Series(numbers, dtype="Int64"))
        return self.cells.to_column(positions, numbers)

    # Dates and booleans

    def _dates_may_be_codes(self, date_texts: DateTexts) -> bool:
        """Return whether there are cells such as 1.2.10 or 20-11-15, which may not be dates at all.

        That is ruled out if a command has named the column as one of dates.
        """
        if self.name in self.options.dates:
            return False
        for date_format in date_texts.formats:
            if date_format.needs_dayfirst and date_format.has_short_year:
                separator = date_format.matched["separator"]
                if separator == "-" or (separator == "." and not date_format.is_three_pairs):
                    return True
        return False

    def _choose_dayfirst(self, date_texts: DateTexts, dayfirst_elsewhere: set[bool]) -> bool:
        """Return whether the day precedes the month, or raise DataError if that cannot be told."""
        if self.options.dayfirst is not None:
            return self.options.dayfirst
        if ambiguity := date_texts.find_ambiguity(dayfirst_elsewhere):
            raise DataError(
                f"{self.name!r} has dates such as {format_items(ambiguity.examples)}, which could "
                "be "
                f"{ambiguity.possible_orders}. Pass dayfirst=True or dayfirst=False, or write them "
                "as 2020-12-31."
            )
        return date_texts.infer_dayfirst(dayfirst_elsewhere)

    def _as_dates(self, date_texts: DateTexts, dayfirst_elsewhere: set[bool]) -> pd.Series:
        """Convert the column to dates. Raise DataError if one is ambiguous or does not exist."""
        dates = date_texts.to_dates(self._choose_dayfirst(date_texts, dayfirst_elsewhere))
        if WORKBOOK_DATE in self._values_by_shape:
            stored_at = self._values_by_shape[WORKBOOK_DATE]
            stored = pd.Series([self.cells.distinct[i] for i in stored_at], dtype=object)
            dates[stored_at] = np.asarray(stored, dtype=dates.dtype)
        positions = self._value_positions()
        invalid = positions[np.isnat(dates[positions])]
        if len(invalid):
            raise DataError(
                f"{self.name!r} has {format_items(self._texts_at(invalid))}, which is not a date. "
                f"Correct it, check dayfirst=, or keep it as it is with text=[{self.name!r}]."
            )
        # A command names the dates of covers and claims, which do not lie a century back.
        doubtful = None if self.name in self.options.dates else date_texts.find_doubtful_century()
        if doubtful is not None:
            warn(
                f"{self.name!r} has dates without a century, and {self.cells.texts[doubtful]!r} "
                f"was read as {dates[doubtful].astype('datetime64[D]')}. If that is wrong, as for "
                "a birth, save the file with years of four digits."
            )
        self._warn_of_unusual_markers(self._marker_positions())
        return self.cells.to_column(positions, pd.Series(dates[positions]))

    def _as_dates_or_text(self, date_texts: DateTexts, dayfirst_elsewhere: set[bool]) -> pd.Series:
        """Convert the column to dates, or keep it as text with a warning if it may hold codes.

        Only cells with two-digit years may be codes. For others, a failure raises DataError.
        """
        has_short_years = any(date_format.has_short_year for date_format in date_texts.formats)
        if self.name in self.options.dates or not has_short_years:
            return self._as_dates(date_texts, dayfirst_elsewhere)
        if self.options.dayfirst is None and self._dates_may_be_codes(date_texts):
            example = self._example_of(next(iter(self._values_by_shape)))
            cause = (
                f"Values such as {example!r} could be codes or dates. Confirm it with "
                f"text=[{self.name!r}], or read dates with dayfirst=True or dayfirst=False."
            )
        else:
            try:
                return self._as_dates(date_texts, dayfirst_elsewhere)
            except DataError as error:
                cause = str(error)
        warn(f"{self.name!r} stays text. {cause}")
        return self._as_text(is_quoted=False)

    def _as_booleans(self) -> pd.Series:
        self._warn_of_unusual_markers(self._marker_positions())
        positions = self._value_positions()
        booleans = np.array([_BOOLEANS[text.lower()] for text in self._texts_at(positions)])
        return self.cells.to_column(positions, booleans)

    # Text

    def _missing_among_texts(self, is_quoted: bool) -> list[int]:
        """Return the positions of the cells NULL and NA that are missing values, and not levels.

        If the column's text ``is_quoted`` and they are not, as R writes it, both are missing.
        Otherwise SQL's NULL is missing and NA is a level, each with a warning. Neither is missing
        in a column that the user has named in ``text``.
        """
        if self.name in self.options.text:
            return []
        candidates = set(self.cells.positions_of_texts(["NULL", "NA"]))
        positions = sorted(candidates.difference(self._empty_positions))
        if is_quoted:
            return positions
        nulls = [i for i in positions if self.cells.texts[i] == "NULL"]
        nas = [i for i in positions if self.cells.texts[i] == "NA"]
        if nulls:
            warn(
                f"{self.name!r} has 'NULL' in {self.cells.describe_rows_holding(nulls)}, read as "
                f"missing. If it is a level, pass text=[{self.name!r}]."
            )
        if nas:
            warn(
                f"{self.name!r} has 'NA' in {self.cells.describe_rows_holding(nas)}, read as a "
                "level. If it means missing, pass na_values='NA', and otherwise confirm it with "
                f"text=[{self.name!r}]."
            )
        return nulls

    def _warn_if_mostly_numbers(self) -> None:
        """Warn if more than half of the rows with a value hold numbers, and words keep it text."""
        numeric_rows = 0
        other_rows = 0
        other_positions = []
        for shape, positions in self._values_by_shape.items():
            if shape == WORKBOOK_NUMBER or shape in self._number_formats:
                numeric_rows += self.cells.row_counts[positions].sum()
            else:
                other_rows += self.cells.row_counts[positions].sum()
                other_positions.append(positions)
        if numeric_rows <= other_rows or not other_positions:
            return
        if not any(map(_CERTAIN_CODE.fullmatch, self._values_by_shape)):
            warn(
                f"{self.name!r} is mostly numbers, but stays text because of "
                f"{self._describe(np.concatenate(other_positions))}. Read these as missing with "
                f"na_values=, or confirm it with text=[{self.name!r}]."
            )

    def _as_text(self, is_quoted: bool) -> pd.Series:
        """Return the column as stripped text, and warn of levels such as "Van" beside "van"."""
        cells = self.cells
        missing = self._empty_positions + self._missing_among_texts(is_quoted)
        is_already_clean = cells.texts == cells.distinct
        is_one_case = cells.joined in (cells.joined.lower(), cells.joined.upper())
        if not (is_already_clean and is_one_case):  # Otherwise no two cells can look alike.
            alike = look_alikes(filter(clean_cell, cells.distinct))
            if alike:
                warn(
                    f"{self.name!r} has values that differ only in case or in surrounding spaces: "
                    f"{format_items(alike, 6)}. The spaces were removed; the case was kept."
                )
        if is_already_clean and cells.text_column is not None:
            column = cells.text_column
            return column.mask(cells.rows_holding(missing)) if missing else column
        positions = np.setdiff1d(np.arange(len(cells.texts)), missing)
        return cells.to_column(positions, pd.Series(self._texts_at(positions), dtype=TEXT_DTYPE))


def numbers_by_row(cells: Cells, decimal: str) -> Array:
    """Return each row's number under this decimal mark, with NaN where its cell is not a number."""
    numbers = np.full(len(cells.distinct), np.nan)
    for shape, positions in cells.by_shape.items():
        number_format = number_format_of(shape)
        if shape == WORKBOOK_NUMBER:
            numbers[positions] = [cells.distinct[i] for i in positions]
        elif number_format and decimal in number_format.decimal_marks:
            texts = [cells.texts[i] for i in positions.tolist()]
            numbers[positions] = number_format.to_numbers(texts, decimal)
    return numbers[cells.codes]


def refuse_repeated_columns(table: RawTable, needed: Iterable[str | None]) -> None:
    """Raise DataError if the file has several columns with one of the needed names."""
    repeated = {written_name(name) for name in table.columns if written_name(name) != name}
    needed_twice = sorted(repeated.intersection(needed))
    if needed_twice:
        raise DataError(
            f"{table.name} has several columns named {format_items(needed_twice)}. Rename or "
            "remove them."
        )


def typed_table(
    table: RawTable, options: ReaderOptions, needed: Collection[str | None] | None = None
) -> pd.DataFrame:
    """Convert every column of a file's table to its type.

    ``needed`` names the columns that the caller will use, and None means all. Any other column
    causes neither a warning nor an error. If it is ambiguous, it is kept as the file has it.
    """
    refuse_repeated_columns(table, table.columns if needed is None else needed)
    converters = {
        name: ColumnConverter(name, column, options)
        for name, column in table.columns.items()
        if isinstance(column, Cells)
    }
    decimals = set(table.proven_decimals)
    dayfirst_values: set[bool] = set()
    for converter in converters.values():
        decimals |= converter.decimal_evidence
        dayfirst_values |= converter.dayfirst_evidence

    columns = dict(table.columns)
    for name, converter in converters.items():
        if needed is None or name in needed:
            columns[name] = converter.convert(table, decimals, dayfirst_values)
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                columns[name] = converter.convert(table, decimals, dayfirst_values)
        except DataError:
            columns[name] = as_written(converter.cells)
    return pd.DataFrame(columns, copy=False)


def as_written(column: Cells | pd.Series) -> pd.Series:
    """Return a column with its cells exactly as the file has them. An empty cell is missing."""
    if not isinstance(column, Cells):
        return column
    positions = [i for i, cell in enumerate(column.distinct) if cell != ""]
    filled = pd.Series([column.distinct[i] for i in positions], dtype=object)
    return column.to_column(positions, filled)

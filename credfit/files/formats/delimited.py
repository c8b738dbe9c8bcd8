"""Read CSV files, and other text files whose fields have a separator.

``read_delimited`` examines the first rows to find the separator and the *header*, which is the row
of column names. pandas then reads the *body*, which is everything below the header. pandas accepts
rows with too few or too many fields silently, so these are searched for wherever they may exist.

The result is a ``RawTable``. Most of its columns are ``Cells``, which list the distinct texts of a
column whose type is still to be inferred. In a long file, pandas parses the ordinary numeric
columns itself, and ``FastColumns`` chooses and checks those. A ``Dialect`` has the separator and
splits rows. ``ReaderOptions`` has the keywords of ``read_portfolio``. ``content`` is the file's
text as UTF-8 bytes.
"""

import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from credfit.errors import DataError, format_items, warn
from credfit.files.cells import TEXT_DTYPE, Cells, RawTable, ReaderOptions
from credfit.files.formats.dialect import Dialect, SplitRow, infer_dialect
from credfit.files.formats.fast_numbers import MISSING_TEXTS, FastColumns, count_in_column
from credfit.files.layout import (
    SAMPLE_ROWS,
    UNNAMED_PREFIX,
    column_names,
    find_header,
    first_data_row,
    is_note,
)

_MAX_UNNAMED_COLUMNS = 1_000
_MIN_ROWS_FOR_FAST_COLUMNS = 2_000  # In a shorter file, every column is read as text.
_FINAL_ROWS_WITH_NOTES = 10  # A short row among this many last rows may be a note.
_BYTES_SEARCHED_FOR_SPACED_QUOTES = 2**16
_NUMBER_SPLIT_AT_COMMA = re.compile(r",\W{0,3}\d{1,3},\d{2,3}(\.\d+)?\W{0,3},")  # 1,200.50 or 80,50
_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([\x09 -~])"?\r?\n')  # a first line such as "sep=;"


@dataclass(frozen=True)
class _Body:
    """The rows below the header of a text file, and what is needed to read them.

    Attributes
    ----------
    content : bytes
        The whole file.
    start : int
        The offset in ``content`` of the first row of the body.
    dialect : Dialect
    names : list of str
        A name for each column. There are more than ``header_width`` if the first rows are longer.
    header_width : int
        The number of fields in the header, which each row should have too.
    file_name : str
    path : Path or None
        A file with the same bytes as ``content``, which pandas may read in parallel, if there is
        one.
    """

    content: bytes
    start: int
    dialect: Dialect
    names: list[str]
    header_width: int
    file_name: str
    path: Path | None

    def split_rows(self) -> Iterator[SplitRow]:
        return self.dialect.split_rows(self.content, self.start)

    def describe_line(self, row: SplitRow) -> str:
        """Return a phrase such as "Line 12 of a.csv", with the lines numbered as in an editor."""
        return f"Line {len(self.content[: row.end].splitlines()):,} of {self.file_name}"


def _is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip()


def _first_field_has_numbers(fields: list[str]) -> bool:
    """Return whether the first field has several numbers, as a row with another separator does."""
    words = re.split(r"[\s;|]+", fields[0])
    return sum(bool(re.fullmatch(r"[-\d.,]+", word)) for word in words) > 1


# Rows with too few or too many fields


def _report_long_rows(body: _Body, usual_length: int, count: int, last_may_be_empty: bool) -> None:
    """Report the ``count`` rows that have more than the usual number of fields, all of them empty.

    Either they end in a stray separator, or a separator inside a value has moved the later values
    along, and an empty last column has made room for them. It is an error if the row seems to have
    a number that was split at its comma, and the last column is empty in some rows of the usual
    length (``last_may_be_empty``). Otherwise it is a warning.
    """
    sep = body.dialect.sep
    long_rows = [
        row for row in body.split_rows() if len(row.fields) > usual_length and any(row.fields)
    ]
    with_split_number = [
        row for row in long_rows if _NUMBER_SPLIT_AT_COMMA.search(sep + sep.join(row.fields))
    ]
    example = (with_split_number or long_rows)[0]
    more = f", and {count - 1:,} more lines are too long" if count > 1 else ""
    message = (
        f"{body.describe_line(example)} has {len(example.fields)} fields and not {usual_length}"
        f"{more}: {example.fields!r:.80}. Values may have moved to the next column. Put quotes "
        f"around values that have {sep!r}, or remove the surplus {sep!r} at the end."
    )
    if with_split_number and last_may_be_empty:
        raise DataError(message)
    warn(message)


def _warn_of_short_rows(body: _Body, short_rows: dict[int, SplitRow], row_count: int) -> None:
    """Warn of the rows with too few fields, which are given by their row number from 1.

    A note at the end of the file is passed over, because it is reported when it is left out.
    """

    def is_final_note(number: int, fields: list[str]) -> bool:
        if number <= row_count - _FINAL_ROWS_WITH_NOTES:
            return False
        return is_note(fields, body.header_width) and not _first_field_has_numbers(fields)

    rows = [row for number, row in short_rows.items() if not is_final_note(number, row.fields)]
    if not rows:
        return
    example = rows[0]
    more = f", and {len(rows) - 1:,} more rows are short" if len(rows) > 1 else ""
    warn(
        f"{body.describe_line(example)} has only {len(example.fields)} of {body.header_width} "
        f"fields{more}: {example.fields!r:.80}. The rest are read as missing. Is the file cut "
        f"short, or is the separator not {body.dialect.sep!r} throughout?"
    )


def _check_row_lengths(body: _Body) -> None:
    """Split every row, which is slow, and report those whose length differs from the header's.

    A value beyond the last column raises DataError. Surplus fields that are empty are accepted if
    every row has equally many.
    """
    width = body.header_width
    short_rows = {}
    rows_by_length: Counter[int] = Counter()
    lengths_with_empty_last_column = set()
    row_count = 0
    for row_count, row in enumerate(body.split_rows(), start=1):
        fields = row.fields
        if any(fields[width:]):
            raise DataError(
                f"{body.describe_line(row)} has {len(fields)} fields and not {width}: "
                f"{fields[: width + 1]!r:.80}. Put quotes around values that have "
                f"{body.dialect.sep!r}."
            )
        if _is_blank(fields):
            continue
        if len(fields) < width:
            short_rows[row_count] = row
            continue
        rows_by_length[len(fields)] += 1
        if not fields[width - 1].strip():
            lengths_with_empty_last_column.add(len(fields))
    if len(rows_by_length) > 1 and not body.dialect.is_space_separated:
        usual_length = min(rows_by_length)
        long_count = rows_by_length.total() - rows_by_length[usual_length]
        last_may_be_empty = usual_length in lengths_with_empty_last_column
        _report_long_rows(body, usual_length, long_count, last_may_be_empty)
    _warn_of_short_rows(body, short_rows, row_count)


def _may_have_short_rows(body: _Body, table: pd.DataFrame, text_columns: dict[str, Cells]) -> bool:
    """Return False if two quick tests rule out a row with too few fields.

    pandas fills a short row with empty fields, so the last column would have an empty cell. And the
    file would have fewer separators between fields than full rows need.
    """
    last_name = body.names[body.header_width - 1]
    if last_name in text_columns:
        has_empty_last_cell = "" in text_columns[last_name].distinct
    else:
        has_empty_last_cell = table[last_name].hasnans
    sep = body.dialect.sep
    if not has_empty_last_cell or len(sep) > 1:  # Runs of whitespace cannot be counted so.
        return has_empty_last_cell
    inside_fields = sum(
        count_in_column(cells, lambda characters: np.flatnonzero(characters == ord(sep)))
        for cells in text_columns.values()
        if sep in cells.joined
    )
    between_fields = body.content.count(sep.encode(), body.start) - inside_fields
    return between_fields != len(table) * (body.header_width - 1)


# Reading the body


def _parse_with_pandas(body: _Body, fast: FastColumns, options: ReaderOptions) -> pd.DataFrame:
    """Read the body, with the fast columns as numbers and all others as unchanged text."""
    dialect = body.dialect
    stream = io.BytesIO(body.content)
    stream.seek(body.start)
    # In a row such as 1, "a, b" the quotation mark counts only if the space before it is skipped.
    has_spaced_quotes = b' "' in body.content[: body.start + _BYTES_SEARCHED_FOR_SPACED_QUOTES]
    try:
        # pandas warns if a fast column turns out to have text, but that column is read again.
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = pd.read_csv(
                body.path or stream,
                sep=dialect.sep,
                header=None,
                skiprows=body.content.count(b"\n", 0, body.start) if body.path else 0,
                names=body.names,
                compression=None,
                quoting=dialect.quoting,
                dtype={name: TEXT_DTYPE for name in body.names if name not in fast.dtype_kinds},
                decimal=fast.decimal,
                thousands=fast.thousands,
                keep_default_na=False,
                na_values=dict.fromkeys(fast.dtype_kinds, (*MISSING_TEXTS, *options.na_values)),
                skipinitialspace=has_spaced_quotes and not dialect.is_space_separated,
            )
    except pd.errors.EmptyDataError:
        raise DataError(f"{body.file_name} has column names but no rows.") from None
    except ValueError as error:
        _check_row_lengths(body)  # If a row is too long, this gives the clearer error.
        raise DataError(
            f"{body.file_name} is not a table with sep={dialect.sep!r}: {str(error).strip()}. Put "
            "quotes around text that has the separator or a quotation mark, or set sep=."
        ) from error
    if not isinstance(table.index, pd.RangeIndex):  # pandas has taken surplus fields for an index.
        _check_row_lengths(body)
    return table


def _choose_fast_columns(
    body: _Body, first_rows: list[list[str]], sampled_bytes: int, options: ReaderOptions
) -> FastColumns:
    """Choose the columns that pandas is to parse as numbers. A short file has none.

    The file's length in rows is estimated from the ``sampled_bytes`` that its first rows take.
    """
    long_file_bytes = _MIN_ROWS_FOR_FAST_COLUMNS / SAMPLE_ROWS * sampled_bytes
    if options.keeps_cells or len(body.content) - body.start <= long_file_bytes:
        return FastColumns()
    first_cells = {
        name: [row[j] for row in first_rows if j < len(row)] for j, name in enumerate(body.names)
    }
    return FastColumns.choose(first_cells, options)


def _read_columns(
    body: _Body, fast: FastColumns, options: ReaderOptions
) -> tuple[dict[str, Cells | pd.Series], FastColumns]:
    """Read the body, and read it again as long as a fast column fails its check and must be text.

    Return all the columns by name, and the fast columns that have remained.
    """
    # The line end before the body is included, so that the first field has a byte before it too.
    characters = np.frombuffer(body.content, np.uint8)[body.start - 1 :]
    while True:
        table = _parse_with_pandas(body, fast, options)
        text_columns = {
            name: Cells.from_text_column(table[name])
            for name in body.names
            if name not in fast.dtype_kinds
        }
        verified = fast.verify(
            table, characters, body.dialect.sep, list(text_columns.values()), options.ids
        )
        if len(verified) == len(fast.dtype_kinds):
            break
        fast = fast.restricted_to(verified)
    if len(body.names) > body.header_width or _may_have_short_rows(body, table, text_columns):
        _check_row_lengths(body)
    return {name: text_columns.get(name, table[name]) for name in body.names}, fast


def _quoted_columns(
    columns: dict[str, Cells | pd.Series], content: bytes, sampled_content: bytes
) -> frozenset[str]:
    """Return the text columns whose first two values are in quotation marks, as R writes them.

    An NA in such a column is a missing value. There are none if the file ever quotes NA or NULL.
    """
    if b'"' not in sampled_content or b'"NA"' in content or b'"NULL"' in content:
        return frozenset()
    quoted = set()
    for name, cells in columns.items():
        if isinstance(cells, Cells):
            values = [cell for cell in cells.distinct[:4] if cell not in MISSING_TEXTS][:2]
            if values and all(f'"{value}"'.encode() in sampled_content for value in values):
                quoted.add(name)
    return frozenset(quoted)


# The header


def _has_row_names(header: list[str], first_rows: list[list[str]], may_be_from_r: bool) -> bool:
    """Return whether each row starts with a row name that has no heading, as R's write.table does.

    Each row must have one field more than the header. Its first field must count from 1, or be
    unique if the file ``may_be_from_r``.
    """
    if not all(len(row) == len(header) + 1 for row in first_rows):
        return False
    if not any(row[-1].strip() for row in first_rows):  # The rows merely end in a separator.
        return False
    first_fields = [row[0] for row in first_rows]
    if len(header) > 1 and first_fields == [str(i + 1) for i in range(len(first_rows))]:
        return True
    return may_be_from_r and len(set(first_fields)) == len(first_fields)


def _warn_if_header_may_be_title(
    header: list[str], first_rows: list[list[str]], dialect: Dialect, file_name: str
) -> None:
    """Warn if a title may have been taken for the header, as in a file separated by spaces."""
    has_digits = [any(map(str.isdigit, "".join(row))) for row in first_rows]
    if dialect.is_space_separated and any(has_digits) and not has_digits[0]:
        warn(
            f"The columns of {file_name} are named {format_items(header)}. If that is a title, "
            "pass header=."
        )
        return
    is_one_phrase = len(header) == 1 and " " in header[0]
    if is_one_phrase and any(map(_first_field_has_numbers, first_rows[:5])):
        warn(f"{file_name} was read as one column. If it has more, pass sep= and header=.")


def _remove_padding(content: bytes, rows: list[list[str]], sep: str, file_name: str) -> bytes:
    """Remove the separators with which Excel may pad every row to the sheet's last column.

    Each empty column costs time. ``rows`` are the first rows. DataError is raised if padding does
    not explain why the file has so many unnamed columns.
    """
    used_width = max(j + 1 for row in rows for j, cell in enumerate(row) if cell)
    padding = sep.encode() * (max(map(len, rows)) - used_width)
    shorter = (content + b"\n").replace(padding + b"\n", b"\n").replace(padding + b"\r", b"\r")
    if len(padding) < _MAX_UNNAMED_COLUMNS / 2 or len(shorter) > len(content):
        raise DataError(
            f"{file_name} has over {_MAX_UNNAMED_COLUMNS:,} columns without a name. Check sep=."
        )
    return shorter


def _read_with_dialect(
    content: bytes, dialect: Dialect, options: ReaderOptions, file_name: str, path: Path | None
) -> RawTable:
    """Find the header among the first rows, name the columns, and read the body below it."""
    sample_size = SAMPLE_ROWS + (options.header or 0)
    sample = list(itertools.islice(dialect.split_rows(content), sample_size))
    rows = [row.fields for row in sample]
    row_offsets = [0, *(row.end for row in sample)]  # Row i starts at the offset row_offsets[i].
    header_row = find_header(rows, options.header, file_name)
    body_row = first_data_row(rows, header_row)
    first_rows = [row for row in rows[body_row:] if not _is_blank(row)]

    header = rows[header_row]
    if options.header is None:
        _warn_if_header_may_be_title(header, first_rows, dialect, file_name)
    header_line = content[row_offsets[header_row] : row_offsets[header_row + 1]]
    may_be_from_r = b'"' in header_line or dialect.is_space_separated
    if _has_row_names(header, first_rows, may_be_from_r):
        header = ["", *header]
    names = column_names(header, max(map(len, [header, *first_rows])), file_name)
    if sum(name.startswith(UNNAMED_PREFIX) for name in names) > _MAX_UNNAMED_COLUMNS:
        unpadded = _remove_padding(content, rows, dialect.sep, file_name)
        return _read_with_dialect(unpadded, dialect, options, file_name, path=None)

    # pandas can find the body in the file on disk only by skipping lines. That is safe if each row
    # above the body is one line, and no title has a quotation mark.
    start = row_offsets[body_row]
    is_one_line_each = content.count(b"\n", 0, start) == body_row
    if not is_one_line_each or b'"' in content[: start - len(header_line)]:
        path = None
    body = _Body(content, start, dialect, names, len(header), file_name, path)
    sampled_content = content[start : row_offsets[-1]]
    fast = _choose_fast_columns(body, first_rows, len(sampled_content), options)
    columns, fast = _read_columns(body, fast, options)
    return RawTable(
        file_name,
        columns,
        proven_decimals=frozenset([fast.decimal] if fast.is_decimal_proven else []),
        usual_decimal="." if dialect.sep == "," else None,
        quoted_columns=_quoted_columns(columns, content, sampled_content),
    )


# Quotation marks that enclose no field


def _has_stray_quotes(content: bytes, dialect: Dialect) -> bool:
    """Return whether the lines form an even table if quotes are ignored, and one has an odd quote.

    The table is taken to start at the first line that has as many separators as the last line.
    """
    if dialect.is_space_separated or b'"' not in content:
        return False
    lines = [line for line in content.splitlines() if line.strip()]
    separator_counts = [line.count(dialect.sep.encode()) for line in lines]
    table_start = separator_counts.index(separator_counts[-1])
    is_even = separator_counts[-1] > 0 and len(set(separator_counts[table_start:])) == 1
    return is_even and any(line.count(b'"') % 2 for line in lines[table_start:])


def _find_cell_with_joined_rows(table: RawTable, sep: str) -> str | None:
    """Return a cell that has a line break and the separators of a whole row, if there is one."""
    separators_in_row = max(len(table.columns) - 1, 1)
    for cells in table.columns.values():
        if isinstance(cells, Cells) and ("\n" in cells.joined or "\r" in cells.joined):
            for cell in cells.distinct:
                if cell.count(sep) >= separators_in_row and len(cell.splitlines()) > 1:
                    return cell
    return None


def read_delimited(
    content: bytes, options: ReaderOptions, file_name: str, path: Path | None
) -> RawTable:
    """Read a text file's table. ``path`` is a file whose bytes are exactly ``content``, or None.

    A quotation mark that is never closed swallows the rows after it. If that has evidently
    happened, the file is read again with quotation marks as ordinary characters, with a warning.
    """
    sep = options.sep
    if separator_line := _EXCEL_SEPARATOR_LINE.match(content):
        sep = sep or separator_line[1].decode()
        content = b"\n" + content[separator_line.end() :]  # The lines keep their numbers.
        path = None
    dialect = Dialect(sep) if sep else infer_dialect(content)
    try:
        table = _read_with_dialect(content, dialect, options, file_name, path)
    except DataError:
        if not _has_stray_quotes(content, dialect):
            raise
    else:
        cell = _find_cell_with_joined_rows(table, dialect.sep)
        if cell is None:
            return table
        if not _has_stray_quotes(content, dialect):
            warn(
                f"In {file_name}, a quotation mark may have joined rows into the cell {cell!r:.60}."
            )
            return table
    warn(f"{file_name} has quotation marks that enclose no field. They were read as text.")
    return _read_with_dialect(content, replace(dialect, has_quotes=False), options, file_name, path)

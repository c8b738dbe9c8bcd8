"""CSV and its kin, which pandas splits into fields."""

import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing, warn
from credfit.files.cells import TEXT, Cells, Options, RawTable
from credfit.files.formats.dialect import Dialect, dialect_of
from credfit.files.formats.plain import GAPS, PlainColumns, count_in
from credfit.files.layout import SAMPLE_ROWS, column_names, find_header, is_note, is_rule

_MOST_UNNAMED = 1_000
_SPLIT_NUMBER = re.compile(r",\W{0,3}\d{1,3},\d{2,3}(\.\d+)?\W{0,3},")  # 1,200.50 or 80,50
_LONG = 2_000  # rows; a shorter file is read as text throughout


@dataclass(frozen=True)
class _Body:
    """The rows from ``start`` on, of which the first ``width`` fields have names.

    pandas reads a ``path`` with these same bytes in parallel.
    """

    raw: bytes
    start: int
    dialect: Dialect
    names: list[str]
    width: int
    name: str
    path: Path | None


def _parse(body: _Body, plain: PlainColumns, options: Options) -> pd.DataFrame:
    stream, sep, head = io.BytesIO(body.raw), body.dialect.sep, body.raw[: body.start]
    stream.seek(body.start)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = pd.read_csv(  # a column of mixed types is read again, as text
                body.path or stream,
                sep=sep,
                header=None,
                skiprows=head.count(b"\n") if body.path else 0,
                names=body.names,
                compression=None,
                quoting=body.dialect.quoting,
                dtype={name: TEXT for name in body.names if name not in plain.kinds},
                decimal=plain.decimal,
                thousands=plain.thousands,
                keep_default_na=False,
                na_values=dict.fromkeys(plain.kinds, (*GAPS, *options.na_values)),
                skipinitialspace=not body.dialect.is_blank
                and b' "' in body.raw[: body.start + 65536],
            )
    except pd.errors.EmptyDataError:
        raise DataError(f"{body.name} has column names but no rows.") from None
    except ValueError as error:
        _check_lengths(body)
        raise DataError(
            f"{body.name} is not a table with sep={sep!r}: {str(error).strip()}. Put quotes around "
            "text that has the separator or a quotation mark, or set sep=."
        ) from error
    if not isinstance(table.index, pd.RangeIndex):  # pandas takes surplus fields for an index
        _check_lengths(body)
    return table


def _line(body: _Body, end: int) -> str:
    """The line of the row that ends at this byte, as an editor numbers it."""
    return f"Line {len(body.raw[:end].splitlines()):,} of {body.name}"


def _report_surplus(body: _Body, usual: int, count: int, has_empty_end: bool) -> None:
    """Report rows with more fields than the others, where the surplus is empty.

    Either they end in a stray separator, or a separator inside a value has moved the later values
    along, and an empty last column has made room for them.
    """
    sep, records = body.dialect.sep, body.dialect.records(body.raw, body.start)
    longer = [(row, end) for row, end in records if len(row) > usual and any(row)]
    split = [(row, end) for row, end in longer if _SPLIT_NUMBER.search(sep.join(["", *row]))]
    row, end = (split or longer)[0]
    more = f", and {count - 1:,} more lines are too long" * (count > 1)
    message = (
        f"{_line(body, end)} has {len(row)} fields and not {usual}{more}: {row!r:.80}. Values may "
        f"have moved to the next column. Put quotes around values that have {sep!r}, or remove "
        f"the surplus {sep!r} at the end."
    )
    if split and has_empty_end:
        raise DataError(message)
    warn(message)


def _check_lengths(body: _Body) -> None:
    sep, width, short, number = body.dialect.sep, body.width, [], 0
    lengths: Counter[int] = Counter()
    with_empty_end = set()
    for number, (row, end) in enumerate(body.dialect.records(body.raw, body.start), start=1):
        if any(row[width:]):
            raise DataError(
                f"{_line(body, end)} has {len(row)} fields and not {width}: "
                f"{row[: width + 1]!r:.80}. Put quotes around values that have {sep!r}."
            )
        if not "".join(row).strip():
            continue
        if len(row) < width:
            short.append((number, row, end))
            continue
        lengths[len(row)] += 1
        if not row[width - 1].strip():
            with_empty_end.add(len(row))
    if len(lengths) > 1 and not body.dialect.is_blank:
        usual = min(lengths)
        _report_surplus(body, usual, lengths.total() - lengths[usual], usual in with_empty_end)
    # A note at the end is reported when it is left out.
    short = [
        (n, row, end)
        for n, row, end in short
        if n <= number - 10 or not is_note(row, width) or _has_numbers(row)
    ]
    if short:
        _, row, end = short[0]
        more = f", and {len(short) - 1:,} more rows are short" * (len(short) > 1)
        warn(
            f"{_line(body, end)} has only {len(row)} of {width} fields{more}: {row!r:.80}. The "
            f"rest are read as missing. Is the file cut short, or is the separator not {sep!r} "
            "throughout?"
        )


def _has_numbers(row: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"[-\d.,]+", word)) for word in re.split(r"[\s;|]+", row[0])) > 1


def _has_row_names(names: list[str], below: list[list[str]], is_like_r: bool) -> bool:
    """R's write.table gives them no heading."""
    is_longer = bool(below) and all(len(row) == len(names) + 1 for row in below)
    if not is_longer or not any(row[-1].strip() for row in below):
        return False
    firsts = [row[0] for row in below]
    counts = len(names) > 1 and firsts == [str(i + 1) for i in range(len(below))]
    return counts or (is_like_r and len(set(firsts)) == len(firsts))


def _has_stray_quotes(raw: bytes, dialect: Dialect) -> bool:
    """Whether the last lines are whole rows as they stand, but not once quotes join them."""
    if dialect.is_blank or b'"' not in raw:
        return False
    lines = [line for line in raw.splitlines() if line.strip()]
    counts = [line.count(dialect.sep.encode()) for line in lines]
    top = counts.index(counts[-1])
    is_even = counts[-1] > 0 and len(set(counts[top:])) == 1
    return is_even and any(line.count(b'"') % 2 for line in lines[top:])


def _note_titles(names: list[str], below: list[list[str]], dialect: Dialect, name: str) -> None:
    """Where spaces may part the fields, a title looks like a row."""
    has_digits = [any(map(str.isdigit, "".join(row))) for row in below]
    if dialect.is_blank and any(has_digits) and not has_digits[0]:
        warn(f"The columns of {name} are named {listing(names)}. If that is a title, pass header=.")
    elif len(names) == 1 and " " in names[0] and any(map(_has_numbers, below[:5])):
        warn(f"{name} was read as one column. If it has more, pass sep= and header=.")


def _unpadded(raw: bytes, rows: list[list[str]], dialect: Dialect, name: str) -> bytes:
    """Excel may pad every row to the sheet's last column, and each column costs time."""
    used = max(j + 1 for row in rows for j, cell in enumerate(row) if cell)
    padding = dialect.sep.encode() * (max(map(len, rows)) - used)
    shorter = (raw + b"\n").replace(padding + b"\n", b"\n").replace(padding + b"\r", b"\r")
    if len(padding) < _MOST_UNNAMED / 2 or len(shorter) > len(raw):
        raise DataError(f"{name} has over {_MOST_UNNAMED:,} columns without a name. Check sep=.")
    return shorter


def _read(raw: bytes, dialect: Dialect, options: Options, name: str, path: Path | None) -> RawTable:
    sample = list(itertools.islice(dialect.records(raw), SAMPLE_ROWS + (options.header or 0)))
    rows = [row for row, _ in sample]
    top = last = find_header(rows, options.header, name)
    last += top + 1 < len(rows) and is_rule(rows[top + 1])
    start, below = sample[last][1], [row for row in rows[last + 1 :] if "".join(row).strip()]
    if options.header is None:
        _note_titles(rows[top], below, dialect, name)
    heading = raw[sample[top - 1][1] if top else 0 : sample[top][1]]
    headings = [""] * _has_row_names(rows[top], below, b'"' in heading or dialect.is_blank) + rows[
        top
    ]
    names = column_names(headings, max([len(headings), *map(len, below)]), name)
    if sum(own.startswith("Unnamed: ") for own in names) > _MOST_UNNAMED:
        return _read(_unpadded(raw, rows, dialect, name), dialect, options, name, None)
    is_as_lines = raw.count(b"\n", 0, start) == last + 1 and b'"' not in raw[: start - len(heading)]
    body = _Body(raw, start, dialect, names, len(headings), name, path if is_as_lines else None)
    plain = PlainColumns({})
    if len(raw) - start > _LONG / SAMPLE_ROWS * (sample[-1][1] - start) and not options.keeps_cells:
        cells = {n: [row[j] for row in below if j < len(row)] for j, n in enumerate(names)}
        plain = PlainColumns.of(cells, options)
    signs = np.frombuffer(raw, np.uint8)[start - 1 :]
    while True:
        table = _parse(body, plain, options)
        texts = {name: Cells.of_text(table[name]) for name in names if name not in plain.kinds}
        kept = plain.kept(table, signs, dialect.sep, [*texts.values()], options.ids)
        if len(kept) == len(plain.kinds):
            break
        plain = plain.only(kept)
    _check_fields(body, table, texts)
    sampled = raw[start : sample[-1][1]]
    is_bare = b'"' in sampled and b'"NA"' not in raw and b'"NULL"' not in raw
    quoted = [n for n, c in texts.items() if is_bare and _is_quoted(c, sampled)]
    columns = {name: texts.get(name, table[name]) for name in names}
    decimals, usual = frozenset(plain.decimal * plain.is_shown), "." if dialect.sep == "," else None
    return RawTable(name, columns, decimals, usual, frozenset(quoted))


def _is_quoted(cells: Cells, sampled: bytes) -> bool:
    words = [cell for cell in cells.written[:4] if cell not in GAPS][:2]
    return bool(words) and all(f'"{word}"'.encode() in sampled for word in words)


def _joined_rows(table: RawTable, dialect: Dialect) -> str | None:
    """A cell that has a line end and a whole row's separators."""
    for cells in table.columns.values():
        if isinstance(cells, Cells) and ("\n" in cells.joined or "\r" in cells.joined):
            least = max(len(table.columns) - 1, 1)
            found = (c for c in cells.written if c.count(dialect.sep) >= least)
            if cell := next((c for c in found if len(c.splitlines()) > 1), None):
                return cell
    return None


def _check_fields(body: _Body, table: pd.DataFrame, texts: dict[str, Cells]) -> None:
    """Only a row with an empty last field can be short, and then the separators do not add up."""
    sep, width, last = body.dialect.sep, body.width, body.names[body.width - 1]
    may_be_short = "" in texts[last].written if last in texts else table[last].hasnans
    if may_be_short and len(sep) == 1:
        inside = sum(
            count_in(c, lambda s: np.flatnonzero(s == ord(sep)))
            for c in texts.values()
            if sep in c.joined
        )
        may_be_short = body.raw.count(sep.encode(), body.start) - inside != len(table) * (width - 1)
    if may_be_short or len(body.names) > width:
        _check_lengths(body)


def read_delimited(raw: bytes, options: Options, name: str, path: Path | None) -> RawTable:
    """``path`` is a file whose bytes are exactly ``raw``, if there is one."""
    sep = options.sep
    if declared := re.match(rb'"?sep=([\x09 -~])"?\r?\n', raw):  # Excel's hint
        sep, raw, path = sep or declared[1].decode(), b"\n" + raw[declared.end() :], None
    dialect = Dialect(sep) if sep else dialect_of(raw)
    try:
        table = _read(raw, dialect, options, name, path)
        if (cell := _joined_rows(table, dialect)) is None:
            return table
        if not _has_stray_quotes(raw, dialect):
            warn(f"In {name}, a quotation mark may have joined rows into the cell {cell!r:.60}.")
            return table
    except DataError:
        if not _has_stray_quotes(raw, dialect):
            raise
    warn(f"{name} has quotation marks that enclose no field. They were read as text.")
    return _read(raw, replace(dialect, has_quotes=False), options, name, path)

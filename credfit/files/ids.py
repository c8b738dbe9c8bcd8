"""A column of ids. An id names a policyholder, so it is a number only if it is plainly one."""

import re
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from credfit.dataframes.labels import encode, locate, refuse_rounded_ids
from credfit.errors import DataError, listing, warn
from credfit.files.cells import NUMBER, Cells, Options, RawTable, is_blank_mark
from credfit.files.columns import typed_table

_WHOLE_SHAPE = re.compile(r"-?\d+([.,]0\d?)?|\d([.,]\d+)?[eE]\+\d+")  # 7, 7.0 and R's 1e+05
_SHEET_DIGITS = 15  # all that a spreadsheet's number keeps
_SHOWN_DIGITS = 6  # all that 4.10002E+11 keeps, once it is opened and saved again
_LEAST_SUSPECT = 3  # ids that all end in zeros; fewer may do so by chance


def _refuse_cut_numbers(cells: Cells, title: str) -> None:
    """Refuse a workbook's numbers whose digits after the fifteenth are zeros or noise."""
    numbers = [abs(cells.written[i]) for i in cells.by_shape.get(NUMBER, ())]
    long = [number for number in numbers if number >= 10**_SHEET_DIGITS]
    if long and (max(long) > 2**53 or all(number % 10 == 0 for number in long)):
        raise DataError(
            f"{title} has ids that a spreadsheet has rounded to {_SHEET_DIGITS} digits: "
            f"{listing(long, 3)}. Export the ids again, as text with all their digits."
        )


def _note_trailing_zeros(ids: pd.Series, title: str) -> None:
    """Rounded ids may be written out in full, and then only their zeros give them away."""
    if ids.dtype.kind not in "iuf":
        return
    for least, kept in ((10**11, _SHOWN_DIGITS), (10**_SHEET_DIGITS, _SHEET_DIGITS)):
        long = ids[ids >= least].dropna().unique()
        if len(long) >= _LEAST_SUSPECT and not any(f"{int(n)}"[kept:].strip("0") for n in long):
            warn(
                f"The long ids of {title} have only zeros after their first {kept} digits: "
                f"{listing(map(int, long), 3)}. If a spreadsheet has rounded them, different "
                "policyholders are taken for one. Export them again, as text."
            )
            return


def rows_known(values: pd.Series, known: pd.Index) -> int:
    """How many rows have a known label, or -1 if two labels would be one number."""
    with suppress(DataError):
        labels = encode(values)
        return int((labels.translate(locate(labels.values, known, "")) >= 0).sum())
    return -1


def _are_plain_numbers(cells: Cells, guessed: pd.Series) -> bool:
    if guessed.dtype.kind not in "iuf" or (guessed.dropna() % 1 != 0).any():
        return False
    shapes = [shape for shape in cells.by_shape if shape not in ("", NUMBER)]
    return all(_WHOLE_SHAPE.fullmatch(shape) or is_blank_mark(shape) for shape in shapes)


def _as_labels(table: RawTable, name: str, cells: Cells, options: Options) -> pd.Series:
    """The ids as they are written. Among ids with digits, a mark such as "n/a" is a missing id."""
    words = [shape for shape in cells.by_shape if shape and not re.search(rf"\d|{NUMBER}", shape)]
    gaps = options.na_values
    if name not in options.text and all(map(is_blank_mark, words)):
        gaps += tuple(words)
    own = replace(options, labels=(name,), na_values=gaps)
    return typed_table(replace(table, columns={name: cells}), own)[name]


def read_ids(
    table: RawTable, name: str, guessed: pd.Series, options: Options, known: pd.Index | None
) -> pd.Series:
    """The ids in one file of a command.

    ``guessed`` is the column as the reader would type it unasked, and ``known`` has the ids of the
    model or of an earlier file. The ids are taken as they are written, unless the guess matches
    more of them, as it does where a spreadsheet has dropped their leading zeros.
    """
    cells, title = table.columns[name], f"{name!r} in {table.name}"
    _note_trailing_zeros(guessed, title)
    is_text_known = known is not None and known.inferred_type == "string"
    if not isinstance(cells, Cells):
        if guessed.dtype.kind == "O":
            refuse_rounded_ids(map(str, guessed.dropna().unique()), title)
        return guessed
    refuse_rounded_ids(cells.texts, title)
    if not cells.is_all_text:
        _refuse_cut_numbers(cells, title)
    is_plain = _are_plain_numbers(cells, guessed)
    if is_plain and not is_text_known:
        return guessed
    written = _as_labels(table, name, cells, options)
    if known is None or guessed.dtype.kind == "O":
        return written
    if not is_plain and guessed.nunique() < written.nunique():
        return written  # the guess has merged some, as it does 1E5 and 100000
    gain = rows_known(guessed, known) - rows_known(written, known)
    is_like_known = not is_text_known and guessed.dtype.kind == known.dtype.kind
    return guessed if gain > 0 or (gain == 0 and is_like_known) else written

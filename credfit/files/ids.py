"""Read a file's column of policyholder ids, so that they match the ids of other files.

The command line calls ``read_ids`` for the policy file, the claims file and the renewal list. An id
is a name, so it is read as a number only if it plainly is one: "1.10", "(12)" and "1-Mar-21" stay
as they are written. Ids that a spreadsheet has rounded are refused, as they merge policyholders.

A ``RawTable`` holds a file's columns before they have types, each as ``Cells`` (its distinct cells)
or as a Series if the format stores types. The *shape* of a cell is its text with 9 for each digit,
except for a leading zero. An argument ``description`` names the column and the file for messages.
"""

import re
from dataclasses import replace

import pandas as pd

from credfit.dataframes.labels import factorize_labels, locate_labels, refuse_rounded_ids
from credfit.errors import DataError, format_items, warn
from credfit.files.cells import WORKBOOK_NUMBER, Cells, RawTable, ReaderOptions, is_missing_marker
from credfit.files.columns import typed_table
from credfit.files.numbers import LARGEST_EXACT_INTEGER

_WHOLE_NUMBER_SHAPE = re.compile(r"-?\d+([.,]0\d?)?|\d([.,]\d+)?[eE]\+\d+")  # 7, 7.0, R's 1e+05
_STORED_DIGITS = 15  # A spreadsheet stores this many significant digits of a number.
# It shows a number of twelve digits or more as 4.10002E+11, and saves only those six digits to CSV.
_SHOWN_DIGITS = 6
_FIRST_ABBREVIATED = 10**11
_MIN_IDS_ENDING_IN_ZEROS = 3  # Fewer ids may all end in zeros by chance.


def _refuse_rounded_workbook_numbers(cells: Cells, description: str) -> None:
    """Raise DataError for a workbook's ids whose digits after the fifteenth are zeros or noise."""
    numbers = [abs(cells.distinct[i]) for i in cells.by_shape.get(WORKBOOK_NUMBER, ())]
    long_ids = [number for number in numbers if number >= 10**_STORED_DIGITS]
    if not long_ids:
        return
    if max(long_ids) > LARGEST_EXACT_INTEGER or all(number % 10 == 0 for number in long_ids):
        raise DataError(
            f"{description} has ids that a spreadsheet has rounded to {_STORED_DIGITS} digits: "
            f"{format_items(long_ids, 3)}. Export the ids again, as text with all their digits."
        )


def _warn_of_trailing_zeros(ids: pd.Series, description: str) -> None:
    """Warn if all the long ids end in zeros, as rounded ids do when they are written in full."""
    if ids.dtype.kind not in "iuf":
        return
    roundings = [(_FIRST_ABBREVIATED, _SHOWN_DIGITS), (10**_STORED_DIGITS, _STORED_DIGITS)]
    for smallest_rounded, kept_digits in roundings:
        long_ids = ids[ids >= smallest_rounded].dropna().unique()
        endings = (str(int(number))[kept_digits:] for number in long_ids)
        all_end_in_zeros = not any(ending.strip("0") for ending in endings)
        if len(long_ids) >= _MIN_IDS_ENDING_IN_ZEROS and all_end_in_zeros:
            warn(
                f"The long ids of {description} have only zeros after their first {kept_digits} "
                f"digits: {format_items(map(int, long_ids), 3)}. If a spreadsheet has rounded "
                "them, different policyholders are taken for one. Export them again, as text."
            )
            return


def count_known_rows(values: pd.Series, known: pd.Index) -> int:
    """Count the rows whose value is among the known labels.

    Return -1 if the two cannot be matched, because texts such as "7" and "007" would be one number.
    """
    try:
        labels = factorize_labels(values)
        positions = locate_labels(labels.values, known, name="")
    except DataError:
        return -1
    return int((labels.translate(positions) >= 0).sum())


def _are_plain_integers(cells: Cells, inferred: pd.Series) -> bool:
    """Return whether the ids are whole numbers, written without grouping, brackets or units."""
    if inferred.dtype.kind not in "iuf" or (inferred.dropna() % 1 != 0).any():
        return False
    shapes = [shape for shape in cells.by_shape if shape not in ("", WORKBOOK_NUMBER)]
    return all(_WHOLE_NUMBER_SHAPE.fullmatch(shape) or is_missing_marker(shape) for shape in shapes)


def _read_as_text(table: RawTable, name: str, cells: Cells, options: ReaderOptions) -> pd.Series:
    """Return the ids as text. If all the real ids have digits, a word such as "n/a" is missing."""
    has_digits = re.compile(rf"\d|{WORKBOOK_NUMBER}").search
    words = [shape for shape in cells.by_shape if shape and not has_digits(shape)]
    na_values = options.na_values
    if name not in options.text and all(map(is_missing_marker, words)):
        na_values += tuple(words)
    text_options = replace(options, labels=(name,), na_values=na_values)
    return typed_table(replace(table, columns={name: cells}), text_options)[name]


def read_ids(
    table: RawTable, name: str, inferred: pd.Series, options: ReaderOptions, known: pd.Index | None
) -> pd.Series:
    """Return the ids in the column ``name`` of a file, either as text or in their inferred type.

    ``inferred`` is the column with the type that it would get if it did not hold ids. ``known`` has
    the ids of the model or of an earlier file, if there are any.

    Plain integers stay integers, unless the known ids are text. Other ids are taken as text, unless
    more rows match the known ids in the inferred type, as they may where a spreadsheet has dropped
    leading zeros. On a tie, the type of the known ids wins.
    """
    cells = table.columns[name]
    description = f"{name!r} in {table.name}"
    _warn_of_trailing_zeros(inferred, description)
    if not isinstance(cells, Cells):  # The column has its type already.
        if inferred.dtype.kind == "O":
            refuse_rounded_ids(map(str, inferred.dropna().unique()), description)
        return inferred
    refuse_rounded_ids(cells.texts, description)
    if not cells.is_all_text:
        _refuse_rounded_workbook_numbers(cells, description)

    known_are_text = known is not None and known.inferred_type == "string"
    are_plain_integers = _are_plain_integers(cells, inferred)
    if are_plain_integers and not known_are_text:
        return inferred
    as_text = _read_as_text(table, name, cells, options)
    if known is None or inferred.dtype.kind == "O":
        return as_text
    if not are_plain_integers and inferred.nunique() < as_text.nunique():
        return as_text  # The inferred type has merged some ids, such as 1E5 and 100000.
    extra_matches = count_known_rows(inferred, known) - count_known_rows(as_text, known)
    has_known_type = not known_are_text and inferred.dtype.kind == known.dtype.kind
    return inferred if extra_matches > 0 or (extra_matches == 0 and has_known_type) else as_text

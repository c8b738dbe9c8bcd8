"""Read a command's files, and give their columns types that agree between files and with a model.

A file is first read into a `RawTable`. Each of its columns is `Cells`, the values as they were
written, or a Series if the file's format has settled the type. `ReaderOptions` holds the reader's
options, among them the names of the ``ids``: the columns that identify policyholders.

Types are then guessed from the cells. A guess can differ from file to file, as when "007" is text
in one and the number 7 in another, so ids and labels are matched with those already known. Only the
columns that a command *needs* can raise an error or a warning. Any other stays text if unclear.

`ExpectedColumns` describes the columns that a saved model or a rate table reads.
"""

import re
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from credfit.cli.expected_columns import ExpectedColumns
from credfit.dataframes.days import SERIAL_RANGE, as_days
from credfit.dataframes.labels import (
    as_text,
    concatenate_labels,
    convert_labels,
    factorize_ids,
    factorize_labels,
)
from credfit.errors import DataError, suggest_name
from credfit.files.cells import Cells, RawTable, ReaderOptions, written_name
from credfit.files.columns import as_written, refuse_repeated_columns, typed_table
from credfit.files.ids import count_known_rows, read_ids
from credfit.files.reader import checked_options, read_cells

_READER_OPTIONS = ("sep", "decimal", "encoding", "header", "sheet", "dayfirst", "text", "na_values")
# A spreadsheet can hold these without showing another value: a number with no leading zero and at
# most 15 digits before the point, or a date such as 2020-12-31.
_SPREADSHEET_VALUE = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,20})?([eE][-+]\d+)?|\d{4}-\d\d-\d\d")
# A string in a formula. Group 1 is its quote, and group 2 its content.
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")
# A name in a formula that is no attribute, function or keyword argument.
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\(|\s*=[^=])")


def read_files(
    arguments: Namespace,
    main_path: str,
    second_path: str | None,
    *,
    ids: Iterable[str | None],
    dates: Iterable[str | None],
    keeps_cells: bool = False,
    second_sheet: str | None = None,
) -> tuple[ReaderOptions, RawTable, RawTable | None]:
    """Read a command's main file and its optional second file, with the same reader's options.

    ``ids`` and ``dates`` name the columns of policyholders and of times, and may hold None. With
    ``keeps_cells``, no column of a text file is typed while it is read, so that it can be written
    back unchanged. A column that --text names must be in at least one of the files.
    ``second_sheet`` takes the place of --sheet for the second file.
    """
    options = checked_options(
        **{name: getattr(arguments, name) for name in _READER_OPTIONS},
        ids=tuple(filter(None, ids)),
        dates=tuple(filter(None, dates)),
        keeps_cells=keeps_cells,
    )
    main = read_cells(main_path, options)
    second_options = options if second_sheet is None else replace(options, sheet=second_sheet)
    second = None if second_path is None else read_cells(second_path, second_options)
    columns = list(main.columns) if second is None else [*main.columns, *second.columns]
    for name in options.text:
        if name not in columns:
            raise DataError(f"{main.name} has no column {name!r}. {suggest_name(name, columns)}")
    return options, main, second


def names_in_formulas(formulas: Iterable[str | None]) -> set[str]:
    """Return what may be columns in the formulas: their variables, and strings as in Q("a b")."""
    joined = "\n".join(filter(None, formulas))
    strings = {re.sub(r"\\(.)", r"\1", content) for _, content in _QUOTED.findall(joined)}
    without_strings = _QUOTED.sub("''", joined)
    return strings.union(_VARIABLE.findall(without_strings))


def type_columns(
    table: RawTable,
    options: ReaderOptions,
    needed: Iterable[str | None],
    known_ids: dict[str, pd.Index],
) -> pd.DataFrame:
    """Return the table with types. Each column of ids is read so as to match its ``known_ids``."""
    needed = list(needed)
    refuse_repeated_columns(table, needed)
    typed = typed_table(table, options, [name for name in needed if name not in options.ids])
    for name in options.ids:
        if name in typed:
            typed[name] = read_ids(table, name, typed[name], options, known_ids.get(name))
    return typed


def distinct_ids(table: pd.DataFrame, options: ReaderOptions) -> dict[str, pd.Index]:
    """Return the distinct ids in each of the table's columns of ids, by the column's name."""
    return {
        name: factorize_ids(table[name], repr(name)).values for name in options.ids if name in table
    }


def _normalise_numeric_ids(ids: pd.Series, model_ids: pd.Index) -> pd.Series:
    """If the model's ids are numbers and these are text, rewrite an id such as "007" as "7".

    Otherwise one code such as "A7" would make "007" text in one file, and 7 in the next.
    """
    labels = factorize_labels(ids)
    if model_ids.dtype.kind not in "iuf" or labels.values.inferred_type != "string":
        return ids
    normalised = as_text(convert_labels(labels.values, model_ids, repr(ids.name)))
    # A missing id has the code -1, and so takes the None at the end.
    return pd.Series([*normalised, None], dtype=object).take(labels.codes).set_axis(ids.index)


def _convert_serial_dates(expected: ExpectedColumns, table: pd.DataFrame) -> pd.DataFrame:
    """Turn a spreadsheet's day numbers in the time column into dates, for a fit on calendar time.

    Nothing changes if the fit's own times were such day numbers, or plain numbered steps.
    """
    name = expected.time
    calendar = expected.calendar
    if name not in table or calendar is None or calendar.is_serial or calendar.unit == "step":
        return table
    times = table[name].dropna()
    if times.empty or times.dtype.kind not in "iuf" or not times.between(*SERIAL_RANGE).all():
        return table
    return table.assign(**{str(name): as_days(table[name], repr(name))})


def _was_turned_into_numbers(text: pd.Series, guessed: pd.Series, labels: pd.Index | None) -> bool:
    """Return whether a column that was text in the fit seems to have been saved as numbers since.

    A spreadsheet does that, and turns "007" into 7. ``text`` and ``guessed`` are the column read
    as text and with its guessed type. With the fit's ``labels``, the reading that matches more rows
    wins. Without them, a column of nothing but digits is taken as numbers.
    """
    if labels is None:
        return guessed.dtype.kind in "if" and text.dropna().str.isdigit().all()
    return count_known_rows(guessed, labels) > count_known_rows(text, labels)


def type_columns_for_model(
    expected: ExpectedColumns,
    table: RawTable,
    options: ReaderOptions,
    needed: list[str],
    history: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return the table with the types that a saved model expects.

    What was text in the fit is text, unless a spreadsheet has made numbers of it since. The ids are
    read so as to match those of the model, and those of a ``history`` that will be added to it.
    """
    text_labels = {
        name: labels
        for name, labels in expected.text_labels.items()
        if isinstance(table.columns.get(name), Cells) and name not in options.ids
    }
    model_ids = expected.known_ids
    history_ids = {} if history is None else distinct_ids(history, options)
    known_ids = {
        name: concatenate_labels([ids, history_ids.get(name, ids[:0])]).unique()
        for name, ids in model_ids.items()
    }
    refuse_repeated_columns(table, needed)
    needs_guess = [name for name in needed if name not in text_labels]
    typed = type_columns(table, options, needs_guess, known_ids)
    for name, ids in model_ids.items():
        if name in typed:
            typed[name] = _normalise_numeric_ids(typed[name], ids)

    # The text columns are read a second time, now as text, and the better reading is kept.
    text_cells = replace(table, columns={name: table.columns[name] for name in text_labels})
    for name, text in typed_table(text_cells, replace(options, labels=tuple(text_labels))).items():
        if not _was_turned_into_numbers(text, typed[name], text_labels[name]):
            typed[name] = text
    return _convert_serial_dates(expected, typed)


def _column_for_workbook(cells: Cells | pd.Series, typed: pd.Series) -> pd.Series:
    """Return a column as numbers or dates if a spreadsheet then shows the same, else as written."""
    written = as_written(cells)
    if isinstance(cells, Cells) and cells.is_all_text and typed.dtype.kind in "ifM":
        texts = written.dropna().unique()
        if all(map(_SPREADSHEET_VALUE.fullmatch, texts)) and typed.nunique() == len(texts):
            return typed
    return written


def columns_for_output(
    table: RawTable, typed: pd.DataFrame, keep_typed: list[str], for_workbook: bool
) -> pd.DataFrame:
    """Return the input's columns as they are to be written beside the premiums.

    The columns in ``keep_typed``, and those that the command has made, have the values that were
    priced. The others are returned as the user wrote them, so that a code keeps its leading zeros.
    """
    columns = {}
    for name in typed.columns:
        if name in keep_typed or name not in table.columns:
            columns[name] = typed[name]
        elif for_workbook:
            columns[name] = _column_for_workbook(table.columns[name], typed[name])
        else:
            columns[name] = as_written(table.columns[name])
    # The reader marks a repeated name to tell the columns apart, and written_name removes the mark.
    return pd.DataFrame(columns).rename(columns=written_name)

"""A command's files as tables. Only the columns that it uses can stop it, or get a warning."""

import re
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from credfit.dataframes.days import SERIAL_RANGE, as_days
from credfit.dataframes.labels import as_text, concatenate, conform, encode, encode_ids
from credfit.errors import DataError, suggestion
from credfit.experience_rating.fit import Fit
from credfit.files.cells import Cells, Options, RawTable, written_name
from credfit.files.columns import as_written, refuse_repeated, typed_table
from credfit.files.ids import read_ids, rows_known
from credfit.files.reader import checked_options, read_cells

_READER_OPTIONS = ("sep", "decimal", "encoding", "header", "sheet", "dayfirst", "text", "na_values")
# A sheet keeps 15 digits of a whole number.
_FITS_A_SHEET = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,20})?([eE][-+]\d+)?|\d{4}-\d\d-\d\d")
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\(|\s*=[^=])")  # no function or keyword


def read_files(
    arguments: Namespace,
    *paths: str | None,
    ids: Iterable[str | None],
    dates: Iterable[str | None],
    keeps_cells: bool = False,
) -> tuple[Options, list[RawTable]]:
    """The reader's options hold for every file. A column in --text must be in one of them.

    ``ids`` and ``dates`` are the columns that the command names as policyholders and as times.
    """
    given = {name: getattr(arguments, name) for name in _READER_OPTIONS}
    roles = {"ids": tuple(filter(None, ids)), "dates": tuple(filter(None, dates))}
    options = checked_options(**given, **roles, keeps_cells=keeps_cells)
    tables = [read_cells(path, options) for path in paths if path is not None]
    known = [name for table in tables for name in table.columns]
    for name in options.text:
        if name not in known:
            raise DataError(f"{tables[0].name} has no column {name!r}. {suggestion(name, known)}")
    return options, tables


def named_in(formulas: Iterable[str | None]) -> set[str]:
    """The names that these formulas may read: their variables, and their texts, as in Q("a b")."""
    joined = "\n".join(filter(None, formulas))
    quoted = {re.sub(r"\\(.)", r"\1", text) for _, text in _QUOTED.findall(joined)}
    return quoted.union(_VARIABLE.findall(_QUOTED.sub("''", joined)))


def typed_with_ids(
    table: RawTable, options: Options, needed: Iterable[str | None], known: dict[str, pd.Index]
) -> pd.DataFrame:
    """The typed table, with its ids read so that they match those that are ``known`` by column."""
    needed = list(needed)
    refuse_repeated(table, needed)
    typed = typed_table(table, options, [name for name in needed if name not in options.ids])
    for name in options.ids:
        if name in typed:
            typed[name] = read_ids(table, name, typed[name], options, known.get(name))
    return typed


def ids_in(table: pd.DataFrame, options: Options) -> dict[str, pd.Index]:
    """The distinct ids in each of a table's columns of ids."""
    return {
        name: encode_ids(table[name], repr(name)).values for name in options.ids if name in table
    }


def model_ids(fits: list[Fit]) -> dict[str, pd.Index]:
    """The ids that have a history in the model, by column."""
    return {
        name: fit.history.ids.get_level_values(i).unique()
        for fit in reversed(fits)
        if fit.stored is not None
        for i, name in enumerate(fit.schema.roles.names("groups"))
        if name
    }


def model_columns(fits: list[Fit]) -> list[str]:
    """Those that pricing reads."""
    schemas = [fit.schema for fit in fits]
    roles = (name for s in schemas for role in s.roles.sources for name in s.roles.names(role))
    return [*filter(None, roles), *(name for s in schemas for name in s.formula.columns)]


def _text_columns(fits: list[Fit]) -> dict[str, pd.Index | None]:
    """Those that were text in the fit, with their labels where the model keeps them."""
    found: dict[str, pd.Index | None] = {}
    for fit in fits:
        for factor in fit.schema.formula.factors:
            expression = factor.expression
            if expression.is_level and factor.levels and factor.index.inferred_type == "string":
                found[expression.columns[0]] = factor.index
            for name, own in expression.types.items():
                if own.kind == "text":
                    found.setdefault(name, None)
    return found


def _as_the_model_counts(ids: pd.Series, known: pd.Index) -> pd.Series:
    """Where the model's ids are numbers, an id that spells a number is that number in every file.

    Otherwise one code such as "A7" would make "007" text in one file, and 7 in the next.
    """
    labels = encode(ids)
    if known.dtype.kind not in "iuf" or labels.values.inferred_type != "string":
        return ids
    spelt = as_text(conform(labels.values, known, repr(ids.name)))
    return pd.Series([*spelt, None], dtype=object).take(labels.codes).set_axis(ids.index)


def _with_dated_times(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The table with a spreadsheet's serial numbers as dates, where the fit's times were dates."""
    name, calendar = fit.schema.roles.names("time")[0], fit.schema.calendar
    if name not in table or calendar is None or calendar.is_serial or calendar.unit == "step":
        return table
    times = table[name].dropna()
    if times.empty or times.dtype.kind not in "iuf" or not times.between(*SERIAL_RANGE).all():
        return table
    return table.assign(**{str(name): as_days(table[name], repr(name))})


def typed_for(
    fits: list[Fit],
    table: RawTable,
    options: Options,
    needed: list[str],
    history: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """What was text in the fit is text, unless a spreadsheet has made numbers of it since.

    The ids are read to match those of the model, and those of a ``history`` that is added to it.
    """
    known = {
        name: labels
        for name, labels in _text_columns(fits).items()
        if isinstance(table.columns.get(name), Cells) and name not in options.ids
    }
    fitted = model_ids(fits)
    added = {} if history is None else ids_in(history, options)
    ids = {n: concatenate([own, added.get(n, own[:0])]).unique() for n, own in fitted.items()}
    refuse_repeated(table, needed)
    guessed = typed_with_ids(table, options, [name for name in needed if name not in known], ids)
    for name in fitted.keys() & set(guessed):
        guessed[name] = _as_the_model_counts(guessed[name], fitted[name])
    own = replace(table, columns={name: table.columns[name] for name in known})
    for name, text in typed_table(own, replace(options, labels=tuple(known))).items():
        labels, numbers = known[name], guessed[name]
        if labels is None:
            is_respelt = numbers.dtype.kind in "if" and text.dropna().str.isdigit().all()
        else:
            is_respelt = rows_known(numbers, labels) > rows_known(text, labels)
        guessed[name] = numbers if is_respelt else text
    return _with_dated_times(fits[0], guessed)


def _for_a_sheet(cells: Any, typed: pd.Series) -> pd.Series:
    """Text becomes a sheet's number or date only where that shows the same value."""
    written = as_written(cells)
    if isinstance(cells, Cells) and cells.is_all_text and typed.dtype.kind in "ifM":
        texts = written.dropna().unique()
        if all(map(_FITS_A_SHEET.fullmatch, texts)) and typed.nunique() == len(texts):
            return typed
    return written


def handed_back(
    table: RawTable, typed: pd.DataFrame, used: list[str], is_sheet: bool
) -> pd.DataFrame:
    """The ``used`` columns as they were read, and the others as they were written."""
    others = {
        name: _for_a_sheet(cells, typed[name]) if is_sheet else as_written(cells)
        for name, cells in table.columns.items()
        if name not in used
    }
    handed = pd.DataFrame({name: others.get(name, typed[name]) for name in typed.columns})
    return handed.rename(columns=written_name)

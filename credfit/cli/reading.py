"""A command's files as tables. Only the columns that it uses can stop it, or get a warning."""

import re
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from credfit.errors import DataError, suggestion
from credfit.files.cells import Cells, Options, RawTable
from credfit.files.columns import as_written, typed_table
from credfit.files.reader import checked_options, read_cells
from credfit.prediction.fit import Fit
from credfit.tables.labels import encode, locate

_READER_OPTIONS = ("sep", "decimal", "encoding", "header", "sheet", "dayfirst", "text", "na_values")
# A sheet keeps 15 digits of a whole number.
_FITS_A_SHEET = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,20})?([eE][-+]\d+)?|\d{4}-\d\d-\d\d")


def read_files(
    arguments: Namespace, *paths: str | None, keeps_cells: bool = False
) -> tuple[Options, list[RawTable]]:
    """The reader's options hold for every file. A column in --text must be in one of them."""
    given = {name: getattr(arguments, name) for name in _READER_OPTIONS}
    options = checked_options(**given, keeps_cells=keeps_cells)
    tables = [read_cells(path, options) for path in paths if path is not None]
    known = [name for table in tables for name in table.columns]
    for name in options.text:
        if name not in known:
            raise DataError(f"{tables[0].name} has no column {name!r}. {suggestion(name, known)}")
    return options, tables


def named_in(table: RawTable, texts: Iterable[str | None]) -> list[str]:
    """The columns that these options and formulas may refer to."""
    joined = "\n".join(filter(None, texts))
    return [
        name
        for name in table.columns
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined) or re.search(r"""['"\\]""", name)
    ]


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
        if fit.stored is not None:
            for i, key in enumerate(fit.schema.roles.names("groups")):
                if key and (ids := fit.history.ids.get_level_values(i)).inferred_type == "string":
                    found[key] = ids.unique()
    return found


def _rows_known(values: pd.Series, known: pd.Index) -> int:
    with suppress(DataError):  # two labels would be one number
        labels = encode(values)
        return int((labels.translate(locate(labels.values, known, "")) >= 0).sum())
    return -1


def typed_for(
    fits: list[Fit], table: RawTable, options: Options, needed: list[str]
) -> pd.DataFrame:
    """What was text in the fit is text, unless a spreadsheet has made numbers of it since."""
    known = {
        n: v for n, v in _text_columns(fits).items() if isinstance(table.columns.get(n), Cells)
    }
    guessed = typed_table(table, options, [name for name in needed if name not in known])
    own = replace(table, columns={name: table.columns[name] for name in known})
    for name, text in typed_table(own, replace(options, labels=tuple(known))).items():
        labels, numbers = known[name], guessed[name]
        if labels is None:
            is_respelt = numbers.dtype.kind in "if" and text.dropna().str.isdigit().all()
        else:
            is_respelt = _rows_known(numbers, labels) > _rows_known(text, labels)
        guessed[name] = numbers if is_respelt else text
    return guessed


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
    return pd.DataFrame({name: others.get(name, typed[name]) for name in typed.columns})

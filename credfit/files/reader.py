"""The one entry to all portfolio files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from credfit.errors import (
    DataError,
    check_choice,
    check_flag,
    check_whole,
    suggest_keywords,
    suggestion,
)
from credfit.files.cells import Options, RawTable
from credfit.files.columns import typed_table
from credfit.files.formats import containers, declared
from credfit.files.formats.decoding import as_utf8
from credfit.files.formats.delimited import read_delimited
from credfit.files.formats.workbook import read_workbook
from credfit.files.layout import data_rows
from credfit.files.writing import PathLike


def _as_tuple(values: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(
        map(
            str,
            values if isinstance(values, Iterable) and not isinstance(values, str) else [values],
        )
    )


def checked_options(**given: Any) -> Options:
    given |= {name: _as_tuple(given[name]) for name in ("text", "na_values")}
    options = Options(**given)
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    if options.dayfirst is not None:
        check_flag("dayfirst", options.dayfirst)
    if options.header is not None:
        check_whole("header", options.header, 0)
    if (sep := options.sep) is not None and (
        len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0'
    ):
        raise DataError(f"sep must be one character, not {sep!r}.")
    return options


def _cells(file: Path, options: Options, name: str) -> RawTable:
    if file.is_dir():
        return declared.read_declared(file, "Parquet", options, name)
    if file.is_char_device() and not file.samefile("/dev/stdin"):
        raise DataError(f"{name} is a device, not a file.")
    content, kind = containers.unpacked(raw := file.read_bytes(), options.sheet, name)
    if kind in declared.KINDS:
        return declared.read_declared(content, kind, options, name)
    if kind != "text":
        return data_rows(read_workbook(content, kind, options, name))
    text = as_utf8(content, options.encoding, name)
    return data_rows(
        read_delimited(text, options, name, file if text is raw and file.is_file() else None)
    )


def read_cells(path: PathLike, options: Options) -> RawTable:
    """The rows of a file's table, before their columns have types."""
    try:
        table = _cells(Path(path).expanduser(), options, str(path))
    except DataError:
        raise
    except MemoryError:
        raise DataError(f"{path} does not fit in memory. Use Dask, or fewer columns.") from None
    except containers.FAULTS as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{path} cannot be read: {reason}.") from error
    return table


def check_columns(table: RawTable, names: Iterable[str]) -> None:
    for name in names:
        if name not in table.columns:
            raise DataError(
                f"{table.name} has no column {name!r}. {suggestion(name, table.columns)}"
            )


@suggest_keywords
def read_portfolio(
    path: PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    text: str | Iterable[str] = (),
    na_values: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table from a file, as people save them.

    A value is converted only if nothing is lost, and a row is left out only with a warning. The
    keywords are for a file that is ambiguous; the message then says which one settles it.

    Parameters
    ----------
    path : str or path
        Text with any usual encoding and separator; xlsx, xls, xlsb or ods; Parquet, also a folder;
        Feather; Stata or SAS; or one of them in gzip or zip. The content decides, not the suffix.
        Workbooks, Parquet and Feather need the ``files`` extra.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    encoding : str, optional
        Such as "cp1250".
    header : int, optional
        The row of the column names, counting from 0.
    sheet : str or int, optional
        The sheet of a workbook, the file in a zip archive, or a SAS transport file's data set.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. A year of two digits lies in 1950 to 2049.
    text : list of str
        Columns to keep as text.
    na_values : list of str
        More texts that mean a missing value.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file cannot be read, or is ambiguous.

    Warns
    -----
    DataWarning
        If a row is left out, a value is read as missing, or a reading rests on a guess.

    Examples
    --------
    >>> from pathlib import Path
    >>> import credfit as cf
    >>> _ = Path("export.csv").write_text("Bestand 2020\\nid;paid\\n007;1.234,50\\n012;(80,00)\\n")
    >>> cf.read_portfolio("export.csv").to_dict("list")
    {'id': ['007', '012'], 'paid': [1234.5, -80.0]}
    """
    layout = {"sep": sep, "encoding": encoding, "header": header, "sheet": sheet}
    options = checked_options(
        **layout, decimal=decimal, dayfirst=dayfirst, text=text, na_values=na_values
    )
    check_columns(table := read_cells(path, options), options.text)
    return typed_table(table, options)

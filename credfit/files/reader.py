"""Read a portfolio file of any supported format into a pandas table.

``read_portfolio`` is the public function, and works in two steps. ``read_cells`` recognises the
format and returns a ``RawTable``, which has the file's rows of data before the columns have types.
``typed_table`` then converts each column to numbers, dates, booleans or text. The command line
calls the two steps separately. ``ReaderOptions`` carries the user's keywords through both.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from credfit.errors import (
    DataError,
    check_choice,
    check_flag,
    check_integer,
    suggest_keywords,
    suggest_name,
)
from credfit.files.cells import RawTable, ReaderOptions
from credfit.files.columns import typed_table
from credfit.files.formats.containers import READ_ERRORS, unpack
from credfit.files.formats.decoding import as_utf8
from credfit.files.formats.delimited import read_delimited
from credfit.files.formats.typed_formats import TYPED_FORMATS, read_typed_format
from credfit.files.formats.workbook import read_all_sheets, read_workbook
from credfit.files.layout import keep_data_rows
from credfit.files.writing import PathLike


def _as_texts(values: Any) -> tuple[str, ...]:
    """Return one value, or a collection of values, as a tuple of texts."""
    is_collection = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values)) if is_collection else (str(values),)


def checked_options(*, text: Any, na_values: Any, **keywords: Any) -> ReaderOptions:
    """Return the reader's keywords as ``ReaderOptions``, or raise DataError if one is not valid."""
    options = ReaderOptions(text=_as_texts(text), na_values=_as_texts(na_values), **keywords)
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    if options.dayfirst is not None:
        check_flag("dayfirst", options.dayfirst)
    if options.header is not None:
        check_integer("header", options.header, 0)
    sep = options.sep
    if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0'):
        raise DataError(f"sep must be one character, not {sep!r}.")
    return options


def _read_bytes(path: Path, file_name: str) -> bytes:
    if path.is_char_device() and not path.samefile("/dev/stdin"):
        raise DataError(f"{file_name} is a device, not a file.")
    return path.read_bytes()


def _read_by_format(path: Path, options: ReaderOptions, file_name: str) -> RawTable:
    """Recognise the file's format from its content, and call the reader for that format."""
    if path.is_dir():
        return read_typed_format(path, "Parquet", options, file_name)
    file_bytes = _read_bytes(path, file_name)
    content, file_format = unpack(file_bytes, options.sheet, file_name)
    if file_format in TYPED_FORMATS:
        return read_typed_format(content, file_format, options, file_name)
    if file_format != "text":
        return keep_data_rows(read_workbook(content, file_format, options, file_name))
    utf8 = as_utf8(content, options.encoding, file_name)
    # pandas may open the file itself if nothing was unpacked or re-encoded, and it is not a pipe.
    is_same_on_disk = utf8 is file_bytes and path.is_file()
    table = read_delimited(utf8, options, file_name, path if is_same_on_disk else None)
    return keep_data_rows(table)


def read_cells(path: PathLike, options: ReaderOptions) -> RawTable:
    """Return the rows of data in a file, before their columns have types.

    An unreadable, damaged or oversized file raises DataError.
    """
    with _reporting_read_errors(path):
        return _read_by_format(Path(path).expanduser(), options, str(path))


def read_workbook_cells(path: PathLike) -> dict[str, list[list[Any]]]:
    """Return the rows of every sheet of a workbook, by the sheet's title, as they stand."""
    with _reporting_read_errors(path):
        file_bytes = _read_bytes(Path(path).expanduser(), str(path))
        if file_bytes.startswith(b"{"):
            raise DataError(f"{path} is not a workbook. For a saved rate table, use credfit.load.")
        content, file_format = unpack(file_bytes, None, str(path))
        if file_format == "text" or file_format in TYPED_FORMATS:
            raise DataError(f"{path} is not a workbook.")
        return read_all_sheets(content, file_format, str(path))


@contextmanager
def _reporting_read_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except DataError:  # It is a ValueError, which the last clause would catch.
        raise
    except MemoryError:
        raise DataError(f"{path} does not fit in memory. Use Dask, or fewer columns.") from None
    except READ_ERRORS as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{path} cannot be read: {reason}.") from error


def check_columns(table: RawTable, names: Iterable[str]) -> None:
    """Raise DataError if the file lacks one of the named columns."""
    for name in names:
        if name not in table.columns:
            raise DataError(
                f"{table.name} has no column {name!r}. {suggest_name(name, table.columns)}"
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
    """Read a table from a file, and infer its format and the type of each column.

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
        The encoding of the text, such as "cp1250".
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
    options = checked_options(
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
        dayfirst=dayfirst,
        text=text,
        na_values=na_values,
    )
    table = read_cells(path, options)
    check_columns(table, options.text)
    return typed_table(table, options)

"""The one entry to all portfolio files."""

import gzip
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from credfit.errors import DataError, check_choice, check_flag, check_whole, suggest_keywords
from credfit.files.binary import read_parquet, read_workbook
from credfit.files.columns import Conventions
from credfit.files.decoding import as_utf8
from credfit.files.delimited import read_delimited
from credfit.files.writing import PathLike
from credfit.tables.frames import column


def _content(path: PathLike) -> tuple[bytes, bool]:
    """The bytes, and whether they were compressed."""
    try:
        raw = Path(path).expanduser().read_bytes()
        return (gzip.decompress(raw), True) if raw.startswith(b"\x1f\x8b") else (raw, False)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(
            f"{path} cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from error


def _as_list(values: str | Iterable[str]) -> list[str]:
    return [values] if isinstance(values, str) else [str(value) for value in values]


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
    """Read a CSV, xlsx or Parquet file, as people save them.

    Encodings, separators, decimal commas, thousands separators, currency signs, accounting
    negatives, title rows and gzip are recognised, and leading zeros are kept. The keywords are for
    a file that is ambiguous; the error then says which one settles it.

    Parameters
    ----------
    path : str or path
        The kind of file is told from its content. xlsx and Parquet need the ``files`` extra.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    encoding : str, optional
        Such as "cp1250".
    header : int, optional
        The row of the column names, counting from 0.
    sheet : str or int, optional
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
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
        If a row is left out, or a value is read as missing.

    Examples
    --------
    >>> from pathlib import Path
    >>> import credfit as cf
    >>> _ = Path("export.csv").write_text("Bestand 2020\\nid;paid\\n007;1.234,50\\n012;(80,00)\\n")
    >>> cf.read_portfolio("export.csv").to_dict("list")
    {'id': ['007', '012'], 'paid': [1234.5, -80.0]}
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if dayfirst is not None:
        check_flag("dayfirst", dayfirst)
    if header is not None:
        check_whole("header", header, 0)
    if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n'):
        raise DataError(f"sep must be one character, not {sep!r}.")
    (raw, is_zipped), name = _content(path), str(path)
    conventions = Conventions(decimal, dayfirst, _as_list(text), _as_list(na_values))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old .xls file, or has a password. Save it as a plain .xlsx.")
    if raw.startswith(b"PK\x03\x04"):
        table = read_workbook(raw, sheet, header, conventions, name)
    elif raw.startswith(b"PAR1"):
        table = read_parquet(raw, conventions, name)
    else:
        content, file = as_utf8(raw, encoding, name), Path(path).expanduser()
        is_as_saved = content is raw and file.is_file() and not is_zipped
        table = read_delimited(
            content, sep, header, conventions, name, file if is_as_saved else None
        )
    for kept in conventions.text:
        column(table, kept)
    return table

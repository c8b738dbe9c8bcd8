"""Read Parquet, Feather, Stata and SAS files, which store the type of each column.

These formats need no search for a header, and no inference of types. So every column of the
``RawTable`` that is returned is a finished pandas Series. ``ReaderOptions`` has the user's keywords
of ``read_portfolio``. A ``source`` is the bytes of a file, or the path of a folder of Parquet
files.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import label_as_text
from credfit.errors import DataError, import_extra
from credfit.files.cells import TEXT_DTYPE, RawTable, ReaderOptions
from credfit.files.formats.sas import read_sas
from credfit.files.layout import column_names
from credfit.files.numbers import LARGEST_EXACT_INTEGER

TYPED_FORMATS = ("Parquet", "Feather", "Stata", "SAS", "SAS transport")

# A small compressed file can declare a table that fills the memory, so its cells are limited.
_CELLS_ALWAYS_ALLOWED = 50_000_000
_MAX_CELLS_PER_BYTE = 1_000


def _check_cell_count(cell_count: int, file_size: int, file_name: str) -> None:
    """Refuse, before it is read, a table that would take far more memory than its bytes suggest."""
    if cell_count > max(_CELLS_ALWAYS_ALLOWED, _MAX_CELLS_PER_BYTE * file_size):
        raise DataError(
            f"{file_name} declares {cell_count:,} cells, which is over the limit for a file of its "
            "size."
        )


def _read_arrow_table(source: bytes | Path, file_format: str, file_name: str) -> Any:
    """Return the pyarrow Table in a Parquet folder, a Parquet file or a Feather file."""
    arrow = import_extra("pyarrow", "files")
    parquet = import_extra("pyarrow.parquet", "files")
    if isinstance(source, Path):
        folder = parquet.ParquetDataset(source)
        row_count = sum(fragment.metadata.num_rows for fragment in folder.fragments)
        size = sum(Path(path).stat().st_size for path in folder.files)
        _check_cell_count(row_count * len(folder.schema), size, file_name)
        return folder.read()
    if file_format == "Parquet":
        file = parquet.ParquetFile(arrow.BufferReader(source))
        cell_count = file.metadata.num_rows * file.metadata.num_columns
        _check_cell_count(cell_count, len(source), file_name)
        return file.read()
    if source.startswith(
        b"ARROW1"
    ):  # Feather's first version is not compressed, so needs no check.
        ipc_format = import_extra("pyarrow.dataset", "files").IpcFileFormat()
        fragment = ipc_format.make_fragment(arrow.py_buffer(source))
        cell_count = fragment.count_rows() * len(fragment.physical_schema)
        _check_cell_count(cell_count, len(source), file_name)
    return import_extra("pyarrow.feather", "files").read_table(arrow.BufferReader(source))


def _arrow_to_pandas(arrow_table: Any) -> pd.DataFrame:
    """Convert a pyarrow Table without rounding long integers. A named index becomes columns."""
    arrow = import_extra("pyarrow", "files")
    table = arrow_table.to_pandas()
    names = arrow_table.column_names
    for name, column in zip(names, arrow_table.columns, strict=True):
        is_single_column = name in table and names.count(name) == 1
        if not is_single_column or not arrow.types.is_integer(column.type):
            continue
        if table[name].abs().max() >= LARGEST_EXACT_INTEGER:
            # Integers with a null among them have become floats, so they are taken again.
            table[name] = pd.array(column.to_pylist()) if column.null_count else column.to_numpy()
    return table.reset_index(drop=not any(table.index.names))


def _read_stata(content: bytes) -> pd.DataFrame:
    """Read a Stata file, with its value labels as categories and its small integers as int64."""
    try:
        table = pd.read_stata(io.BytesIO(content))
    except ValueError:  # Two values have the same label, so the values are kept.
        table = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    integer_columns = [name for name, dtype in table.dtypes.items() if dtype.kind == "i"]
    return table.astype(dict.fromkeys(integer_columns, np.int64))


def _empty_texts_as_missing(table: pd.DataFrame) -> pd.DataFrame:
    """Replace empty texts by missing values, which Stata and SAS have no other way to write."""
    for j, (_, column) in enumerate(list(table.items())):
        if column.dtype == TEXT_DTYPE:
            table.isetitem(j, column.mask(column == ""))
    return table.reset_index(drop=True)


def _read_table(
    source: bytes | Path, file_format: str, options: ReaderOptions, file_name: str
) -> pd.DataFrame:
    if isinstance(source, Path) or file_format in ("Parquet", "Feather"):
        return _arrow_to_pandas(_read_arrow_table(source, file_format, file_name))
    if file_format == "Stata":
        return _empty_texts_as_missing(_read_stata(source))
    return _empty_texts_as_missing(read_sas(source, file_format, options, file_name))


def _apply_text_options(column: pd.Series, name: str, options: ReaderOptions) -> pd.Series:
    """Convert the column to text if ``text`` names it, and make the ``na_values`` missing."""
    if name not in options.text and not options.na_values:
        return column
    texts = column.astype(object).map(label_as_text, na_action="ignore").astype(TEXT_DTYPE)
    values = texts if name in options.text else column
    return values.mask(texts.isin(options.na_values))


def read_typed_format(
    source: bytes | Path, file_format: str, options: ReaderOptions, file_name: str
) -> RawTable:
    """Read a file in one of ``TYPED_FORMATS``. A damaged or empty file raises DataError."""
    try:
        table = _read_table(source, file_format, options, file_name)
    except (DataError, ImportError):
        raise
    except Exception as error:  # Each library has its own classes of error.
        if isinstance(source, Path):
            fault = f"not a folder of {file_format} files"
        else:
            fault = f"a damaged {file_format} file"
        raise DataError(f"{file_name} is {fault}: {error}") from error
    if table.empty:
        raise DataError(f"{file_name} has no rows.")
    names = column_names(list(table.columns), table.shape[1], file_name)
    columns = {
        name: _apply_text_options(column, name, options)
        for name, (_, column) in zip(names, table.items(), strict=True)
    }
    return RawTable(file_name, columns)

"""Parquet, Feather, Stata and SAS, whose columns keep the types that the file declares."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, import_extra
from credfit.files.cells import TEXT, Options, RawTable
from credfit.files.layout import column_names

KINDS = ("Parquet", "Feather", "Stata", "SAS", "SAS transport")
_MOST_CELLS = 50_000_000, 1_000  # always, and for each byte of a Parquet file
_SAS_ZERO = 16.0**-65  # what pandas makes of a 0 in a transport file


def _from_arrow(source: bytes | Path, kind: str, name: str) -> pd.DataFrame:
    arrow, parquet = import_extra("pyarrow", "files"), import_extra("pyarrow.parquet", "files")
    if kind == "Feather":
        table = import_extra("pyarrow.feather", "files").read_table(arrow.BufferReader(source))
    elif isinstance(source, Path):
        table = parquet.read_table(source)
    else:
        file = parquet.ParquetFile(arrow.BufferReader(source))
        cells = file.metadata.num_rows * file.metadata.num_columns
        if cells > max(_MOST_CELLS[0], _MOST_CELLS[1] * len(source)):
            raise DataError(f"{name} declares {cells:,} cells, past the limit for its size.")
        table = file.read()
    found = table.to_pandas()
    for own, column in zip(table.column_names, table.columns, strict=True):
        if arrow.types.is_integer(column.type) and own in found and found[own].abs().max() >= 2**53:
            exact = pd.array(column.to_pylist()) if column.null_count else column.to_numpy()
            found[own] = exact  # beside a gap they became floats, which round them
    return found.reset_index(drop=not any(found.index.names))


def _from_statistics(raw: bytes, kind: str, options: Options) -> pd.DataFrame:
    """Both write a missing text as an empty one."""
    if kind == "Stata":
        try:
            table = pd.read_stata(io.BytesIO(raw))
        except ValueError:  # two values with one label
            table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        small = [name for name, dtype in table.dtypes.items() if dtype.kind == "i"]
        table = table.astype(dict.fromkeys(small, np.int64))
    else:
        own, usual = ("sas7bdat", "infer") if kind == "SAS" else ("xport", "cp1252")
        table = pd.read_sas(io.BytesIO(raw), format=own, encoding=options.encoding or usual)
    for name, column in table.items():
        if column.dtype == TEXT or column.dtype.kind == "f":
            is_float = column.dtype.kind == "f"
            table[name] = (
                column.mask(column == _SAS_ZERO, 0.0) if is_float else column.mask(column == "")
            )
    return table.reset_index(drop=True)


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def read_declared(source: bytes | Path, kind: str, options: Options, name: str) -> RawTable:
    try:
        if isinstance(source, Path) or kind in ("Parquet", "Feather"):
            table = _from_arrow(source, kind, name)
        else:
            table = _from_statistics(source, kind, options)
    except (DataError, ImportError):
        raise
    except Exception as error:  # each library has its own
        what = (
            f"no folder of {kind} files" if isinstance(source, Path) else f"a damaged {kind} file"
        )
        raise DataError(f"{name} is {what}: {error}") from error
    if table.empty:
        raise DataError(f"{name} has no rows.")
    names, columns = column_names(list(table.columns), table.shape[1], name), {}
    for own, (_, column) in zip(names, table.items(), strict=True):
        if own in options.text or options.na_values:
            texts = column.astype(object).map(_as_text, na_action="ignore").astype(TEXT)
            column = (texts if own in options.text else column).mask(texts.isin(options.na_values))
        columns[own] = column
    return RawTable(name, columns)

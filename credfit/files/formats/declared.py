"""Parquet, Feather, Stata and SAS, whose columns keep the types that the file declares."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, import_extra
from credfit.files.cells import TEXT, Options, RawTable
from credfit.files.formats.sas import read_sas
from credfit.files.layout import column_names

KINDS = ("Parquet", "Feather", "Stata", "SAS", "SAS transport")
_MOST_CELLS = 50_000_000, 1_000  # always, and for each byte of a Parquet or Feather file


def _check_cells(cells: int, size: int, name: str) -> None:
    """Refuse, before it is read, a table that would take far more memory than its bytes suggest."""
    if cells > max(_MOST_CELLS[0], _MOST_CELLS[1] * size):
        raise DataError(f"{name} declares {cells:,} cells, past the limit for its size.")


def _arrow_table(source: bytes | Path, kind: str, name: str) -> Any:
    arrow, parquet = import_extra("pyarrow", "files"), import_extra("pyarrow.parquet", "files")
    if isinstance(source, Path):
        folder = parquet.ParquetDataset(source)
        rows = sum(fragment.metadata.num_rows for fragment in folder.fragments)
        size = sum(Path(path).stat().st_size for path in folder.files)
        _check_cells(rows * len(folder.schema), size, name)
        return folder.read()
    if kind == "Parquet":
        file = parquet.ParquetFile(arrow.BufferReader(source))
        _check_cells(file.metadata.num_rows * file.metadata.num_columns, len(source), name)
        return file.read()
    if source.startswith(b"ARROW1"):  # the first version of Feather has no compression
        layout = import_extra("pyarrow.dataset", "files").IpcFileFormat()
        fragment = layout.make_fragment(arrow.py_buffer(source))
        _check_cells(fragment.count_rows() * len(fragment.physical_schema), len(source), name)
    return import_extra("pyarrow.feather", "files").read_table(arrow.BufferReader(source))


def _from_arrow(source: bytes | Path, kind: str, name: str) -> pd.DataFrame:
    arrow, table = import_extra("pyarrow", "files"), _arrow_table(source, kind, name)
    found = table.to_pandas()
    for own, column in zip(table.column_names, table.columns, strict=True):
        is_single = own in found and table.column_names.count(own) == 1
        if arrow.types.is_integer(column.type) and is_single and found[own].abs().max() >= 2**53:
            exact = pd.array(column.to_pylist()) if column.null_count else column.to_numpy()
            found[own] = exact  # beside a gap they became floats, which round them
    return found.reset_index(drop=not any(found.index.names))


def _from_statistics(raw: bytes, kind: str, options: Options, name: str) -> pd.DataFrame:
    """Both write a missing text as an empty one."""
    if kind == "Stata":
        try:
            table = pd.read_stata(io.BytesIO(raw))
        except ValueError:  # two values with one label
            table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        small = [name for name, dtype in table.dtypes.items() if dtype.kind == "i"]
        table = table.astype(dict.fromkeys(small, np.int64))
    else:
        table = read_sas(raw, kind, options, name)
    for j, (_, column) in enumerate(list(table.items())):
        if column.dtype == TEXT:
            table.isetitem(j, column.mask(column == ""))
    return table.reset_index(drop=True)


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def read_declared(source: bytes | Path, kind: str, options: Options, name: str) -> RawTable:
    try:
        if isinstance(source, Path) or kind in ("Parquet", "Feather"):
            table = _from_arrow(source, kind, name)
        else:
            table = _from_statistics(source, kind, options, name)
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

"""Undoing Dask's conversion of Python objects, such as decimals, flags and dates, to text.

The steps that made a table are told apart by what they hold, and never by their class: Dask's
classes are private.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.partitions import Partitions
from credfit.errors import import_extra, listing, warn

_SAMPLE_ROWS = 1_000
_RESTORED_KINDS = ("integer", "float", "boolean", "day", "date")
_DECIMAL = r"-?(0|[1-9]\d*)(\.\d+)?(E[-+]\d+)?"  # as Python writes one


def _as_collection(step: Any) -> Any:
    return import_extra("dask.dataframe", "dask").get_collection_type(pd.DataFrame())(step)


def without_rows(table: Any) -> pd.DataFrame:
    return import_extra("dask.dataframe", "dask").dispatch.make_meta(table)


def _text_columns(table: Any) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.StringDtype)]


def _object_columns(table: Any, names: list[str]) -> list[str]:
    dtypes = table.dtypes.items()
    return [name for name, dtype in dtypes if name in names and pd.api.types.is_object_dtype(dtype)]


def _steps(step: Any) -> Iterator[Any]:
    """The steps with rows and columns that led to this one."""
    return (earlier for earlier in step.walk() if getattr(earlier, "ndim", None) == 2)


def _object_types(rows: Any, names: list[str]) -> dict[str, ColumnType | None]:
    own = _object_columns(rows, names)
    return {name: ColumnType.of(rows.get(name).dropna().head(_SAMPLE_ROWS)) for name in own}


def _original_types(table: Any) -> dict[str, ColumnType | None]:
    """For the text columns that once held objects, the type of those, or None if all are missing.

    A step shows them if it holds the pandas table itself, or if it precedes the conversion.
    """
    texts = _text_columns(table)
    found: dict[str, ColumnType | None] = {}
    for step in _steps(table.expr):
        pending = [name for name in texts if found.get(name) is None]
        earlier = _as_collection(step)
        if objects := _object_columns(earlier, pending):
            first = earlier[objects].to_delayed()[0]
            found |= import_extra("dask", "dask").delayed(_object_types)(first, objects).compute()
        elif not step.dependencies():
            for held in step.operands:
                if hasattr(held, "columns") and hasattr(held, "dtypes") and len(held):
                    found |= _object_types(held, pending)
    return found


def types_to_restore(table: Any) -> dict[str, ColumnType]:
    kinds = _original_types(table).items()
    return {name: kind for name, kind in kinds if kind and kind.kind in _RESTORED_KINDS}


def with_types(table: pd.DataFrame, types: dict[str, ColumnType]) -> pd.DataFrame:
    table = table.copy()
    for name, kind in types.items():
        present, values = table[name].notna().to_numpy(), np.full(len(table), None)
        values[present] = kind.conform(table[name][present]).astype(object)
        table[name] = pd.Series(values, table.index, dtype=object)
    return table


def _is_persisted(step: Any) -> bool:
    """Whether the step holds finished partitions, under keys of a name and a number."""
    graphs = (held for held in step.operands if isinstance(held, Mapping) and held)
    return not step.dependencies() and any(isinstance(next(iter(g)), tuple) for g in graphs)


def possibly_numbers(table: Any, names: list[str]) -> set[str]:
    """Those of these text columns for which nothing tells what they held before."""
    table = table[[name for name in _text_columns(table) if name in names]]
    persisted = [_as_collection(step) for step in _steps(table.expr) if _is_persisted(step)]
    unknown = {name for earlier in persisted for name in _text_columns(earlier)}
    unknown |= {name for name, kind in _original_types(table).items() if kind is None}
    return unknown & set(table.columns)


def _decimal_evidence(table: pd.DataFrame, name: str) -> tuple[bool, bool]:
    """Whether all values could be decimals without loss, and whether any has a decimal point."""
    texts = pd.Series(table[name].dropna().unique(), dtype="string")
    if not texts.str.fullmatch(_DECIMAL).all():
        return False, False
    return texts.astype(float).is_unique, bool(texts.str.contains(".", regex=False).any())


def with_decimals(tables: Partitions, names: list[str]) -> Partitions:
    """With numbers in those of these text columns that evidently held decimal fractions."""
    decimals = []
    for name in names:
        could_be, has_point = zip(*tables.gather(_decimal_evidence, name), strict=True)
        if all(could_be) and any(has_point):
            decimals.append(name)
    if not decimals:
        return tables
    warn(
        f"Read as numbers: {listing(decimals)}. Dask makes text of decimals, and this table no "
        "longer tells what it held. Convert such a column with .astype(float) if it holds numbers, "
        "or with .astype('category') if it holds codes."
    )
    return tables.map(with_types, dict.fromkeys(decimals, ColumnType("float", "float64")))

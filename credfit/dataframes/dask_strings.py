"""Restore the columns that Dask has converted to text.

Dask converts every column of Python objects to strings. So a column of decimals, booleans or dates
arrives as text, and a formula would take it for a factor. Before a Dask table is fitted or priced,
this module looks for the original types in the table's *expression*, which is Dask's record of the
*steps* that produced the table. Where that record is lost, as it is after ``persist()``, decimal
numbers are recognised from the text itself.

Dask's classes of steps are private, so a step is recognised by what it holds and not by its class.
A ``ColumnType`` describes the type of a column, and can convert another column to that type.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.partitions import Partitions
from credfit.errors import format_items, import_extra, warn

_SAMPLE_ROWS = 1_000  # the number of values from which a column's type is inferred
_RESTORED_KINDS = ("integer", "float", "boolean", "day", "date")
_DECIMAL = r"-?(0|[1-9]\d*)(\.\d+)?(E[-+]\d+)?"  # as Python writes a Decimal


def _table_at(step: Any) -> Any:
    """Return the Dask table that a step of an expression produces."""
    return import_extra("dask.dataframe", "dask").get_collection_type(pd.DataFrame())(step)


def empty_pandas_table(table: Any) -> pd.DataFrame:
    """Return a pandas table without rows that has the columns and index type of a Dask table."""
    return import_extra("dask.dataframe", "dask").dispatch.make_meta(table)


def _text_columns(table: Any) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.StringDtype)]


def _object_columns(table: Any, names: list[str]) -> list[str]:
    """Return those of the named columns that hold Python objects."""
    dtypes = table.dtypes.items()
    return [name for name, dtype in dtypes if name in names and pd.api.types.is_object_dtype(dtype)]


def _table_steps(expression: Any) -> Iterator[Any]:
    """Yield the steps of an expression that produce a table, rather than a column or a number."""
    return (step for step in expression.walk() if getattr(step, "ndim", None) == 2)


def _object_types(pandas_table: Any, names: list[str]) -> dict[str, ColumnType | None]:
    """Return the type of each of the named columns that holds Python objects."""
    return {
        name: ColumnType.of(pandas_table.get(name).dropna().head(_SAMPLE_ROWS))
        for name in _object_columns(pandas_table, names)
    }


def _original_types(table: Any) -> dict[str, ColumnType | None]:
    """Return the original type of each text column that is known to have held Python objects.

    A step shows that type if it precedes the conversion to text, or if it is the first step and
    holds the user's pandas table. The type is None if all the values that were seen are missing.
    """
    text_columns = _text_columns(table)
    types: dict[str, ColumnType | None] = {}
    for step in _table_steps(table.expr):
        unresolved = [name for name in text_columns if types.get(name) is None]
        earlier_table = _table_at(step)
        if object_columns := _object_columns(earlier_table, unresolved):
            first_partition = earlier_table[object_columns].to_delayed()[0]
            lazy_object_types = import_extra("dask", "dask").delayed(_object_types)
            types |= lazy_object_types(first_partition, object_columns).compute()
        elif not step.dependencies():
            for operand in step.operands:
                if hasattr(operand, "columns") and hasattr(operand, "dtypes") and len(operand):
                    types |= _object_types(operand, unresolved)
    return types


def types_to_restore(table: Any) -> dict[str, ColumnType]:
    """Return the original types of the text columns that held numbers, booleans or dates."""
    return {
        name: column_type
        for name, column_type in _original_types(table).items()
        if column_type and column_type.kind in _RESTORED_KINDS
    }


def restore_types(partition: pd.DataFrame, types: dict[str, ColumnType]) -> pd.DataFrame:
    """Return a copy in which the named text columns hold Python objects of the given types."""
    partition = partition.copy()
    for name, column_type in types.items():
        is_present = partition[name].notna().to_numpy()
        values = np.full(len(partition), None)
        values[is_present] = column_type.conform(partition[name][is_present]).astype(object)
        partition[name] = pd.Series(values, partition.index, dtype=object)
    return partition


def _is_persisted(step: Any) -> bool:
    """Return whether the step holds computed partitions, as it does after ``persist()``.

    Such a step has no inputs, and has a mapping whose keys are tuples (name, partition number).
    """
    mappings = (operand for operand in step.operands if isinstance(operand, Mapping) and operand)
    return not step.dependencies() and any(
        isinstance(next(iter(mapping)), tuple) for mapping in mappings
    )


def columns_of_unknown_type(table: Any, names: list[str]) -> set[str]:
    """Return those of the named text columns whose original type the expression does not show."""
    table = table[[name for name in _text_columns(table) if name in names]]
    persisted = [_table_at(step) for step in _table_steps(table.expr) if _is_persisted(step)]
    unknown = {name for earlier_table in persisted for name in _text_columns(earlier_table)}
    unknown |= {name for name, original in _original_types(table).items() if original is None}
    return unknown & set(table.columns)


def _decimal_evidence(partition: pd.DataFrame, name: str) -> tuple[bool, bool]:
    """Return whether a text column converts to numbers without loss, and if it has a decimal point.

    Something is lost if two texts, such as "1.1" and "1.10", would become the same number.
    """
    texts = pd.Series(partition[name].dropna().unique(), dtype="string")
    if not texts.str.fullmatch(_DECIMAL).all():
        return False, False
    return texts.astype(float).is_unique, bool(texts.str.contains(".", regex=False).any())


def restore_decimals(tables: Partitions, names: list[str]) -> Partitions:
    """Convert those of the named text columns that hold decimal fractions to floats, and warn."""
    decimal_columns = []
    for name in names:
        is_lossless, has_point = zip(*tables.gather(_decimal_evidence, name), strict=True)
        if all(is_lossless) and any(has_point):
            decimal_columns.append(name)
    if not decimal_columns:
        return tables
    warn(
        f"Read as numbers: {format_items(decimal_columns)}. Dask makes text of decimals, and this "
        "table no longer tells what it held. Convert such a column with .astype(float) if it holds "
        "numbers, or with .astype('category') if it holds codes."
    )
    return tables.map(restore_types, dict.fromkeys(decimal_columns, ColumnType("float", "float64")))

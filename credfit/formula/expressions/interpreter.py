"""Evaluating a compiled expression of a formula on the rows of a table.

The expression is a tree of nodes: columns, constants, calls of the operations that credfit knows,
and code that is left to Python (`UserCode`). The value of a node is a `MaskedColumn`, which has a
boolean array of the ``missing`` rows, and the ``values`` of the other rows only.

During the fit, the tree may also have *pending* nodes: statistics such as ``x.mean()`` and
transforms such as ``bs(x, df=4)``, which have yet to be learnt from the data. A pending node, and
any node above it, has None for its ``values``. Its ``missing`` then marks the rows that are already
certain to be missing, which the fit drops before it learns anything.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column, is_missing
from credfit.formula.compiler.nodes import (
    Call,
    Column,
    Constant,
    Node,
    PendingStatistic,
    PendingTransform,
)
from credfit.formula.expressions import user_code
from credfit.formula.operations import masked
from credfit.formula.operations.masked import MaskedColumn
from credfit.formula.operations.table import OPERATIONS
from credfit.formula.operations.transforms import SCALINGS_AND_BASES, has_finite_value
from credfit.numerics.jet import Array


def _any_pending(operands: list[Any]) -> bool:
    return any(isinstance(x, MaskedColumn) and x.values is None for x in operands)


def finite_rows(operands: list[MaskedColumn]) -> Array:
    """Mark the rows in which every operand is present, and is neither NaN nor infinite."""
    is_finite = ~masked.any_missing(operands)
    for operand in operands:
        if len(operand.values):
            is_finite[~operand.missing] &= has_finite_value(operand.values)
    return is_finite


def _missing_under_transform(node: PendingTransform, operands: list[MaskedColumn]) -> Array:
    """Mark the rows that a transform will leave missing, whatever it learns.

    Scalings and spline bases also lose the rows in which their input is NaN or infinite, as in
    ``center(np.log(x))`` where x is 0.
    """
    if _any_pending(operands) or node.learner.operation not in SCALINGS_AND_BASES:
        return masked.any_missing(operands)
    return ~finite_rows(operands)


class Interpreter:
    """The evaluator of one expression's nodes on one table.

    Parameters
    ----------
    types
        The type that each column had in the fit, to which the table's column is converted.
    constants
        The expression's named constants, for its user code.
    is_level
        Whether the expression is just a column, as in ``C(zone)``. Its values are then matched with
        the factor's levels later on, and need less conversion here.

    Attributes
    ----------
    beyond_range
        A boolean array that marks the rows found so far to lie beyond a transform's fitted range.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        types: Mapping[str, ColumnType],
        constants: Mapping[str, Any],
        is_level: bool = False,
    ) -> None:
        self._table = table
        self._types = types
        self._constants = constants
        self._is_level = is_level
        self._converted_columns: dict[str, MaskedColumn] = {}
        self._no_rows = np.zeros(len(table), dtype=bool)
        self.beyond_range = np.zeros(len(table), dtype=bool)

    def evaluate(self, node: Node) -> Any:
        """Return a constant's own value, and a `MaskedColumn` for any other node."""
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Column):
            return self._column(node.name)
        operands = [self.evaluate(operand) for operand in node.operands]
        if isinstance(node, Call):
            return self._call(node, operands)
        if isinstance(node, PendingTransform):
            return MaskedColumn(None, _missing_under_transform(node, operands))
        # A statistic is the same in every row, and user code may fill in missing values.
        if isinstance(node, PendingStatistic) or _any_pending(operands):
            return MaskedColumn(None, self._no_rows)
        return user_code.run(node, operands, self._constants)

    def _column(self, name: str) -> MaskedColumn:
        """Return a column of the table, converted to the type that it had in the fit."""
        if name not in self._converted_columns:
            original = column(self._table, name)
            missing = is_missing(original)
            present = original[~missing] if missing.any() else original
            values = self._types[name].conform(present, self._is_level)
            table_column = original.reset_index(drop=True)
            self._converted_columns[name] = MaskedColumn(values, missing, table_column)
        return self._converted_columns[name]

    def _call(self, node: Call, operands: list[Any]) -> MaskedColumn:
        """Apply a known operation under its rule for missing values, and note rows out of range."""
        operation = OPERATIONS[node.name]
        missing_rule = operation.missing_rule_for(node.options)
        if _any_pending(operands):
            if missing_rule is masked.skip_missing:
                return MaskedColumn(None, masked.any_missing(operands))
            return MaskedColumn(None, self._no_rows)  # any other rule may fill in a missing row
        result = missing_rule(functools.partial(operation.function, **node.options), *operands)
        if operation.beyond_range is not None and len(result.values):
            is_beyond = operation.beyond_range(operands[0].values, **node.options)
            self.beyond_range[~result.missing] |= is_beyond
        return result

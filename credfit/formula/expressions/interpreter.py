"""Running a program on a table."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column, is_missing
from credfit.formula.compiler.program import Call, Constant, Input, Node, Own, Unlearnt
from credfit.formula.expressions import own
from credfit.formula.operations import masked
from credfit.formula.operations.by_row import OPERATIONS
from credfit.formula.operations.masked import Masked
from credfit.formula.operations.transforms import CURVES, is_usable
from credfit.numerics.jet import Array


def _is_waiting(operands: list[Any]) -> bool:
    return any(isinstance(x, Masked) and x.values is None for x in operands)


def usable_rows(operands: list[Masked]) -> Array:
    """The rows in which every operand has a finite value."""
    usable = ~masked.any_missing(operands)
    for operand in operands:
        if len(operand.values):
            usable[~operand.missing] &= is_usable(operand.values)
    return usable


class Interpreter:
    """``held`` gathers the rows that lie beyond what a transform has learnt."""

    def __init__(
        self,
        table: pd.DataFrame,
        types: Mapping[str, ColumnType],
        constants: Mapping[str, Any],
        is_level: bool = False,
    ) -> None:
        self._table, self._types, self._constants = table, types, constants
        self._is_level = is_level
        self._inputs: dict[str, Masked] = {}
        self._none = np.zeros(len(table), dtype=bool)
        self.held = self._none.copy()

    def value(self, node: Node) -> Any:
        """A constant as it is, and anything else as `Masked`."""
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Input):
            return self._input(node.name)
        operands = [self.value(operand) for operand in node.operands]
        if isinstance(node, Call):
            return self._call(node, operands)
        if isinstance(node, Unlearnt):
            return Masked(None, self._lost_to(node, operands))
        return self._own(node, operands)

    def _input(self, name: str) -> Masked:
        if name not in self._inputs:
            source, kind = column(self._table, name), self._types[name]
            missing = is_missing(source)
            values = kind.conform(source[~missing] if missing.any() else source, self._is_level)
            self._inputs[name] = Masked(values, missing, source.reset_index(drop=True))
        return self._inputs[name]

    def _call(self, node: Call, operands: list[Any]) -> Masked:
        operation = OPERATIONS[node.name]
        rule = operation.rule_for(node.options)
        if _is_waiting(operands):
            is_strict = rule is masked.where_present
            return Masked(None, masked.any_missing(operands) if is_strict else self._none)
        result = rule(functools.partial(operation.function, **node.options), *operands)
        if operation.held is not None and len(result.values):
            self.held[~result.missing] |= operation.held(operands[0].values, **node.options)
        return result

    def _lost_to(self, node: Unlearnt, operands: list[Masked]) -> Array:
        """The rows that will be missing whatever is learnt. A statistic is no row's own."""
        if node.learner is None:
            return self._none
        if _is_waiting(operands) or node.learner.operation not in CURVES:
            return masked.any_missing(operands)
        return ~usable_rows(operands)

    def _own(self, node: Own, operands: list[Masked]) -> Masked:
        if _is_waiting(operands):
            return Masked(None, self._none)
        if not operands:
            raise own.OtherRowsError
        return own.run(node, operands, self._constants)

"""Evaluating the response and the factors on the table of a fit, and dropping its unusable rows.

This is the first stage of `credfit.model_frame.sample.read_sample`. A *factor* is one expression of
the formula, and an `Expression` is its compiled code. Some expressions, such as ``center(x)`` or
``bs(x, df=4)``, hold a stateful transform, which must first *learn* a mean or knots from the data.
It may learn only from rows that will be fitted. So the unusable rows are dropped first, then the
transforms learn, and then their expressions are evaluated.

`Partitions` holds the table in one piece, or a Dask table in several. Its ``map`` transforms each
piece where it is, and its ``gather`` brings back a small result from each. A `ModelInput` is the
parsed formula with its table. `Roles` names the response and columns such as the exposure, and
``given`` has those columns as the user passed them. A `ScreenedTable` reads them, and tracks which
rows are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column
from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model_frame.roles import Roles
from credfit.model_frame.screening import (
    ScreenedTable,
    describe_tallies,
    only_missing_values,
    out_of_range_notes,
)
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class EvaluatedPartition:
    """One partition of the table, with the factors that have been evaluated on it, by name."""

    screen: ScreenedTable
    factors: dict[str, ExpressionValues]

    def factor_values(self, formula: Formula) -> list[Array]:
        """Return the level positions or the numbers of each of the formula's factors."""
        return [factor.values(self.factors[factor.name]) for factor in formula.factors]


def record_column_types(source: ModelInput, tables: Partitions) -> ModelInput:
    """Record in each expression the types of its columns, so that it treats later tables alike.

    An expression that is a bare column computes nothing, and needs no types.
    """
    names: list[str] = []
    for expression in (source.response, *source.expressions.values()):
        if expression is not None and not expression.is_column:
            names += [name for name in expression.columns if name not in names]
    if not names:
        return source
    by_partition = tables.gather(
        lambda table: {name: ColumnType.of(column(table, name)) for name in names}
    )
    type_of = {name: ColumnType.common([types[name] for types in by_partition]) for name in names}

    def with_types(expression: Expression) -> Expression:
        if expression.is_column:
            return expression
        return replace(expression, types={name: type_of[name] for name in expression.columns})

    response = None if source.response is None else with_types(source.response)
    expressions = {name: with_types(expression) for name, expression in source.expressions.items()}
    return replace(source, response=response, expressions=expressions)


def _learn_transforms(
    expression: Expression,
    partitions: Partitions,
    table_and_mask: Callable[[Any], tuple[pd.DataFrame, Array]],
) -> Expression:
    """Let the expression's transforms learn, with one pass over the data for each.

    Given a partition, ``table_and_mask`` returns its table and a mask of the rows to learn from.
    """

    def summarise(partition: Any, unlearnt: Expression) -> list[Any]:
        table, mask = table_and_mask(partition)
        return unlearnt.summarise(table, mask)

    while not expression.is_learnt:
        expression = partitions.map(summarise, expression).reduce(expression.learn)
    return expression


def _all_rows(table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    return table, np.ones(len(table), dtype=bool)


def _kept_rows(partition: EvaluatedPartition) -> tuple[pd.DataFrame, Array]:
    return partition.screen.table, partition.screen.keep


def learn_response(response: Expression, tables: Partitions) -> Expression:
    """Let the response learn any statistic in it, such as a quantile, from all the rows."""
    return _learn_transforms(response, tables, _all_rows)


def _screen_and_evaluate(
    table: pd.DataFrame,
    roles: Roles,
    given: dict[str, Any],
    expressions: dict[str, Expression],
    grouping_factors: set[str],
    marks_idle_rows: bool,
) -> EvaluatedPartition:
    """Drop one partition's unusable rows, and evaluate the factors that have nothing to learn."""
    screen = ScreenedTable(table, roles, given, roles.sources)
    screen.read_response(given, marks_idle_rows)
    for name, expression in expressions.items():
        if not expression.is_learnt:
            screen.drop_missing(expression.rows_certain_to_be_missing(table), name)
    return _evaluate_ready_factors(EvaluatedPartition(screen, {}), expressions, grouping_factors)


def _evaluate_ready_factors(
    partition: EvaluatedPartition, expressions: dict[str, Expression], grouping_factors: set[str]
) -> EvaluatedPartition:
    """Return a copy of the partition with every factor added that has nothing left to learn."""
    screen = partition.screen.copy()
    factors = dict(partition.factors)
    for name, expression in expressions.items():
        if name not in factors and expression.is_learnt:
            # The g of (1 | g) is categorical even if it holds numbers. None lets the dtype decide.
            as_levels = True if name in grouping_factors else None
            factors[name] = expression.evaluate(screen.table, as_levels)
            screen.screen_factor(name, factors[name])
    return EvaluatedPartition(screen, factors)


def _screening_notes(partitions: Partitions, refuses_missing: bool) -> list[str]:
    """Return the warnings about rows that were dropped or lie out of range.

    Raise a DataError if no row is left, or if a value is missing and the user has forbidden that.
    """

    def tallies(partition: EvaluatedPartition) -> tuple[Any, ...]:
        screen = partition.screen
        return screen.left_out, screen.out_of_range, screen.keep.sum()

    left_out, out_of_range, n_kept = zip(*partitions.gather(tallies), strict=True)
    missing = [only_missing_values(tally) for tally in left_out]
    if refuses_missing and any(missing):
        raise DataError(
            f"There are {describe_tallies(missing)}. Fill them in, or pass missing='drop'."
        )
    notes = [f"Left out: {describe_tallies(left_out)}."] if any(left_out) else []
    notes += out_of_range_notes(out_of_range)
    if not sum(n_kept):
        raise DataError(" ".join(["The table has no row to fit.", *notes]))
    return notes


def evaluate_factors(
    source: ModelInput,
    tables: Partitions,
    roles: Roles,
    given: dict[str, Any],
    marks_idle_rows: bool,
) -> tuple[Partitions, dict[str, Expression], list[str]]:
    """Screen the rows, let the transforms learn, and evaluate every factor.

    With ``marks_idle_rows``, the rows of zero weight are remembered as part of their histories.

    Returns
    -------
    partitions
        An `EvaluatedPartition` for each partition of ``tables``.
    expressions
        The factors' expressions by name, with all that they have learnt.
    notes
        The warnings about rows that were dropped or lie out of range.
    """
    expressions = source.expressions
    grouping_factors = source.grouping_factors
    partitions = tables.map(
        _screen_and_evaluate, roles, given, expressions, grouping_factors, marks_idle_rows
    )
    notes = _screening_notes(partitions, source.refuses_missing)
    if all(expression.is_learnt for expression in expressions.values()):
        return partitions, expressions, notes
    expressions = {
        name: _learn_transforms(expression, partitions, _kept_rows)
        for name, expression in expressions.items()
    }
    partitions = partitions.map(_evaluate_ready_factors, expressions, grouping_factors)
    return partitions, expressions, _screening_notes(partitions, source.refuses_missing)

"""Reading the table that a model is fitted to. Every model's constructor calls `read_sample`.

Its input is a `ModelInput`, which is the parsed formula with its table, and the keywords that name
the other columns. Such a keyword ("groups", "time", "exposure" and so on) is called a *role*. The
work has three stages:

1. `credfit.model_frame.evaluation` drops the unusable rows and evaluates each *factor*, which is
   one expression of the formula.
2. `credfit.model_frame.learning` finds the factors' levels, the design and the length of a period.
   These make up the `Schema`, by which later tables are read too.
3. The usable rows become `Rows`, the sorted arrays that the likelihoods take.

A table is held as `Partitions`: one piece for pandas, or several for Dask, each with whole
policyholders. ``map`` transforms each piece where it is, and ``gather`` collects a result from
each.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.cluster import DaskPartitions
from credfit.dataframes.dask_strings import columns_of_unknown_type, restore_decimals
from credfit.dataframes.frames import is_dask
from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError, suggest_name, warn_all
from credfit.formula.claimless import ClaimlessContrast, isolate_claimless_levels
from credfit.formula.coding import code_formula
from credfit.formula.compiler.portable import portable, restored
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model_frame.column_ranges import learn_column_ranges
from credfit.model_frame.evaluation import (
    EvaluatedPartition,
    evaluate_factors,
    learn_response,
    record_column_types,
)
from credfit.model_frame.learning import (
    learn_calendar,
    learn_formula,
    rated_time_column,
    summarise_partitions,
)
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.roles import Roles, column_names_of, hierarchy_levels, without_none
from credfit.model_frame.rows import Rows
from credfit.model_frame.schema import EvaluatedTable, Schema
from credfit.model_frame.time_stand_ins import PeriodMapping, period_mappings, stand_in_flags
from credfit.numerics.design import Design


@dataclass(frozen=True)
class Requirements:
    """What a class of model needs from its input, and what it accepts.

    Attributes
    ----------
    outcome
        The kind of response, such as claim counts or claim sizes.
    roles
        The keywords that the user must give.
    takes_dask
        Whether the table may be a Dask table.
    is_hierarchy
        Whether ``groups=`` is a list of nested levels.
    is_ordered
        Whether the order and the spacing of the periods matter to the model.
    counts_idle_periods
        Whether a period of zero exposure or weight still counts as part of a history.
    takes_penalised_terms
        Whether the formula may have credibility terms and smooths.
    has_policyholder_effect
        Whether each policyholder has a random effect, which a credibility term may not repeat.
    """

    outcome: Outcome
    roles: tuple[str, ...] = ("groups",)
    takes_dask: bool = False
    is_hierarchy: bool = False
    is_ordered: bool = False
    counts_idle_periods: bool = False
    takes_penalised_terms: bool = False
    has_policyholder_effect: bool = True


@dataclass(frozen=True)
class Sample:
    """The estimation sample: the rows that a model is fitted to, and how they were read.

    Attributes
    ----------
    claimless_formula
        An alternative to ``schema.formula`` with the same design, whose contrasts compare no level
        to one without claims. It is None if no such change is needed, or if it has been made.
    rows
        The `Rows` of each partition.
    index
        The index of the user's table, or None for a Dask table.
    notes
        The warnings that reading the table gave.
    contrasts
        Each factor's patsy contrast, in a form that can be pickled, which `restored` undoes.
    """

    schema: Schema
    claimless_formula: Formula | None
    rows: Partitions
    index: pd.Index | None
    notes: list[str]
    contrasts: list[Any]

    def with_claimless_contrasts(self, fixed: dict[str, float]) -> "Sample":
        """Switch to ``claimless_formula``, unless the user has fixed a coefficient that it changes.

        ``fixed`` maps the names of the parameters that are held in the fit to their values.
        """
        formula = self.claimless_formula
        if formula is None or self._changes_fixed_coefficient(formula, fixed):
            return self
        return replace(self, schema=replace(self.schema, formula=formula), claimless_formula=None)

    def _changes_fixed_coefficient(self, formula: Formula, fixed: dict[str, float]) -> bool:
        """Say whether a fixed coefficient vanishes in ``formula``, or becomes an indicator."""
        vanishing_names = set(self.schema.formula.names) - set(formula.names)
        if fixed.keys() & vanishing_names:
            return True
        indicator_names = []
        for factor, portable_contrast in zip(formula.factors, self.contrasts, strict=True):
            _, contrast = isolate_claimless_levels(factor, restored(portable_contrast))
            if isinstance(contrast, ClaimlessContrast):
                indicator_names += [factor.name + suffix for suffix in contrast.indicator_suffixes]
        # The name of an indicator is also a part of the names of its interactions.
        return any(indicator in name for indicator in indicator_names for name in fixed)

    def with_intercept_alone(self) -> "Sample":
        """Return the same rows with the formula ``~ 1``, for the null model."""
        calendar = self.schema.calendar
        if calendar is not None:
            calendar = replace(calendar, column=None)  # The model no longer rates by time.
        formula = code_formula(terms=[()], factors=[], contrasts=[])
        schema = replace(self.schema, formula=formula, calendar=calendar)

        def keep_column_of_ones(rows: Rows) -> Rows:
            return replace(rows, design=Design(rows.design.dense[:1]), inputs=None)

        rows = self.rows.map(keep_column_of_ones)
        return Sample(schema, None, rows, self.index, notes=[], contrasts=[])


def fitted_rows_in_table_order(sample: Sample | None) -> tuple[Rows, pd.Index]:
    """Return the fitted rows of positive weight in the order of the user's table, and its index.

    ``sample`` is None for a model that no longer has its rows.
    """
    if sample is None or sample.index is None:
        raise DataError(
            "This needs the rows of the fit, which a saved file, a pickle and a fit with Dask do "
            "not keep at hand. Call predict on the table instead, or validate."
        )
    rows = sample.rows.parts[0].weighted()
    return rows.take(np.argsort(rows.position)), sample.index


def read_sample(
    source: ModelInput,
    columns: dict[str, Any],
    requirements: Requirements,
    reserved_names: list[str],
) -> Sample:
    """Check the table, learn the formula from it, give any warnings, and return the sample.

    Parameters
    ----------
    columns
        For each role, the column name or the array that the user passed, or None.
    reserved_names
        The names of the model's other parameters, such as "phi", which no coefficient may take.
    """
    given = _restrict_to_subset(without_none(columns), source, requirements.is_hierarchy)
    column_names = column_names_of(given, requirements.is_hierarchy)
    roles = Roles(requirements.outcome, source.response_name, source.response, column_names)
    if source.endog is not None:
        given["endog"] = source.endog
    _check_role_columns(source.table, roles)

    tables = _partition_table(source, roles)
    dask_text_columns = _dask_text_columns(source) if tables.is_remote else set()
    # Those that evidently held decimal fractions are turned back into numbers.
    tables = restore_decimals(tables, sorted(dask_text_columns))
    source = record_column_types(source, tables)
    if source.response is not None:
        roles = replace(roles, response=learn_response(source.response, tables))
    partitions, expressions, notes = evaluate_factors(
        source, tables, roles, given, marks_idle_rows=requirements.counts_idle_periods
    )
    source = replace(source, expressions=expressions)

    summaries = summarise_partitions(partitions, expressions, source.grouping_factors)
    effect_column = roles.sources.get("groups") if requirements.has_policyholder_effect else None
    learnt = learn_formula(
        source, effect_column, partitions, summaries, dask_text_columns, reserved_names
    )
    notes += learnt.notes
    calendar = None
    if "time" in roles:
        time_column = rated_time_column(source.table, roles, given, learnt.formula)
        calendar, spacing_note = learn_calendar(roles, summaries, time_column)
        if spacing_note and (requirements.is_ordered or time_column):
            notes.append(spacing_note)
    ranges = learn_column_ranges(learnt.formula, partitions)
    schema = Schema(source.text, roles, learnt.formula, calendar, ranges)
    warn_all(notes)

    rows = partitions.map(_build_rows, schema, _find_time_stand_ins(partitions, schema))
    index = None if partitions.is_remote else source.table.index
    contrasts = [portable(contrast) for contrast in learnt.contrasts]
    return Sample(schema, learnt.claimless_formula, rows, index, notes, contrasts)


def _restrict_to_subset(
    given: dict[str, Any], source: ModelInput, is_hierarchy: bool
) -> dict[str, Any]:
    """Cut the arrays among the roles down to the rows that ``subset=`` selected.

    A hierarchy's groups become a list, with a name or an array for each level.
    """
    restricted = {}
    for role, values in given.items():
        if is_hierarchy and role == "groups":
            levels = hierarchy_levels(values)
            restricted[role] = [source.restrict_to_subset(level) for level in levels]
        else:
            restricted[role] = source.restrict_to_subset(values)
    return restricted


def _check_role_columns(table: Any, roles: Roles) -> None:
    """Refuse a role that names no column of the table, or that is an array beside a Dask table."""
    for role in roles.sources:
        for name in roles.names(role):
            if name is None and is_dask(table):
                raise DataError(f"With Dask, {role} must be the name of a column.")
            if name is not None and name not in table.columns:
                hint = suggest_name(name, table.columns)
                raise DataError(f"The table has no column {name!r} for {role}. {hint}")


def _partition_table(source: ModelInput, roles: Roles) -> Partitions:
    """Wrap a pandas table, or split the needed columns of a Dask table by policyholder."""
    if not is_dask(source.table):
        return Partitions([source.table])
    needed = [name for expression in source.expressions.values() for name in expression.columns]
    if source.response is not None:
        needed += source.response.columns
    needed += roles.sources.values()
    return DaskPartitions.of(source.table, needed, roles.sources.get("groups"))


def _dask_text_columns(source: ModelInput) -> set[str]:
    """Return the text columns that may have held numbers, where that would change the model.

    Dask turns columns of Python objects into text. That does no harm in ``C(x)`` or ``(1 | x)``,
    which are categorical anyway, or in a bare response, which is read as numbers anyway.
    """
    names: list[str] = []
    for factor_name, expression in source.expressions.items():
        is_column_in_c = expression.is_level and not expression.is_column
        if factor_name not in source.grouping_factors and not is_column_in_c:
            names += expression.columns
    if source.response is not None and not source.response.is_column:
        names += source.response.columns
    return columns_of_unknown_type(source.table, names)


def _find_time_stand_ins(partitions: Partitions, schema: Schema) -> int:
    """Return the bit flags that say whether a factor, like a region-year code, follows the period.

    They matter only for pricing the policyholders' next period, which needs groups and a time.
    """
    if schema.calendar is None or "groups" not in schema.roles:
        return 0
    return stand_in_flags(schema, partitions.gather(_period_mappings_of, schema))


def _period_mappings_of(partition: EvaluatedPartition, schema: Schema) -> list[PeriodMapping]:
    evaluated_factors = [partition.factors[factor.name] for factor in schema.formula.factors]
    return period_mappings(partition.screen, evaluated_factors, schema)


def _build_rows(partition: EvaluatedPartition, schema: Schema, stand_in_bits: int) -> Rows:
    """Turn one partition into `Rows`, which carry the result of `_find_time_stand_ins`."""
    screen = partition.screen
    values = partition.factor_values(schema.formula)
    is_unseen = np.zeros(len(screen.keep), dtype=bool)
    if screen.idle is not None:
        # Rows of zero weight stay in the histories, but the levels were learnt without them. So
        # they may have a level that the formula lacks, whose position is -1.
        for factor, level_positions in zip(schema.formula.factors, values, strict=True):
            if factor.levels is not None:
                has_no_level = level_positions < 0
                level_positions[has_no_level] = factor.base
                is_unseen |= has_no_level
    rows = Rows.of(EvaluatedTable(screen, values, is_unseen), schema)
    return replace(rows, dated=stand_in_bits)

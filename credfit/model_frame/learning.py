"""Learning the formula and the calendar of a fit from its evaluated table.

This is the second stage of `credfit.model_frame.sample.read_sample`. The table is held as
`Partitions`: one piece, or several for Dask. Each is an `EvaluatedPartition`, which has the value
of every *factor* (one expression of the formula), and a ``screen`` whose mask ``keep`` marks the
usable rows. ``gather`` calls a function on each piece and returns the list of results.

A `ModelInput` is the parsed formula with its table. A `Formula` has the factors' levels and the
layout of the design, and a `Calendar` turns times into period numbers. A *note* is the text of a
warning.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import concatenate_labels
from credfit.dataframes.partitions import Partitions
from credfit.dataframes.periods import Calendar, renewal_gaps
from credfit.formula import orthogonal
from credfit.formula.arithmetic_notes import arithmetic_notes
from credfit.formula.claimless import isolate_claimless_levels
from credfit.formula.coding import TermNames, code_formula
from credfit.formula.expressions.expression import Expression
from credfit.formula.factor_learning import (
    FactorSummary,
    LearntFactor,
    learn_factor,
    summarise_factor,
    summarise_grouping,
)
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model_frame.evaluation import EvaluatedPartition
from credfit.model_frame.penalised_terms import learn_penalised_terms
from credfit.model_frame.roles import Roles
from credfit.model_frame.smooths import bare_product_notes, crowded_knot_notes
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class PartitionSummary:
    """The little that is needed from one partition to learn the factors and the calendar.

    Attributes
    ----------
    factors
        The levels, or the sums and ranges, of each factor by name.
    times
        The distinct values of the time column, or None if the model has none.
    renewal_gaps
        If the times are dates, how often a policyholder's successive dates lie each number of
        months apart. This helps to tell the length of a period.
    """

    factors: dict[str, FactorSummary]
    times: pd.Index | None
    renewal_gaps: Counter[int]


@dataclass(frozen=True)
class LearntFormula:
    """The result of `learn_formula`.

    Attributes
    ----------
    formula
        The formula with the contrasts that the user asked for.
    claimless_formula
        The same formula, with contrasts that compare no level to one without claims. It has the
        same design. It is None if the user's contrasts make no such comparison.
    contrasts
        The user's patsy contrast for each factor, or None for the default.
    """

    formula: Formula
    claimless_formula: Formula | None
    contrasts: list[Any]
    notes: list[str]


def summarise_partitions(
    partitions: Partitions, expressions: dict[str, Expression], grouping_factors: set[str]
) -> list[PartitionSummary]:
    """Summarise each partition that has a usable row.

    ``grouping_factors`` names the factors g of the credibility terms ``(1 | g)``.
    """
    summaries = partitions.gather(_summarise_partition, expressions, grouping_factors)
    return [summary for summary in summaries if summary is not None]


def _summarise_partition(
    partition: EvaluatedPartition, expressions: dict[str, Expression], grouping_factors: set[str]
) -> PartitionSummary | None:
    """Summarise the factors and the times of one partition, or return None if no row is usable."""
    screen = partition.screen
    if not screen.keep.any():
        return None
    rows = slice(None) if screen.keep.all() else screen.keep
    claim_rows = np.flatnonzero(screen.roles.outcome.claims(screen.y, screen.volume)[rows] > 0)
    factors: dict[str, FactorSummary] = {}
    for name, expression in expressions.items():
        evaluated = partition.factors[name]
        if name in grouping_factors:
            factors[name] = summarise_grouping(expression, evaluated, screen.table, rows)
        else:
            factors[name] = summarise_factor(expression, evaluated, screen.table, rows, claim_rows)
    if "time" not in screen.labels:
        return PartitionSummary(factors, None, Counter())

    time = screen.labels["time"]
    groups = screen.labels.get("groups")
    is_in_history = screen.kept_or_idle()  # In some models, rows of zero weight count too.
    if not is_in_history.all():
        time = time.take(is_in_history)
        groups = None if groups is None else groups.take(is_in_history)
    gaps = renewal_gaps(time, groups, _time_name(screen.roles))
    return PartitionSummary(factors, time.values, gaps)


def learn_formula(
    source: ModelInput,
    effect_column: str | None,
    partitions: Partitions,
    summaries: list[PartitionSummary],
    dask_text_columns: set[str],
    reserved_names: list[str],
) -> LearntFormula:
    """Learn the factors' levels and means, lay out the design, and learn the penalised terms.

    ``dask_text_columns`` names the text columns that may have held numbers before Dask converted
    them. ``reserved_names`` are those of the model's other parameters, such as "phi".
    ``effect_column`` names the policyholders if the model gives each a random effect.
    """
    learnt_factors = []
    for name, expression in source.expressions.items():
        factor_summaries = [summary.factors[name] for summary in summaries]
        learnt_factors.append(learn_factor(name, expression, factor_summaries, dask_text_columns))
    factors = [learnt.factor for learnt in learnt_factors]
    contrasts = [learnt.contrast for learnt in learnt_factors]
    formula = code_formula(source.terms, factors, contrasts)
    claimless_formula = _code_claimless_formula(source.terms, learnt_factors)
    triangle = _triangle_if_ill_conditioned(formula, learnt_factors, partitions)

    def gather(positions: tuple[int, ...], summarise: Callable[[list[Array]], Any]) -> list[Any]:
        results = partitions.gather(_summarise_kept_values, formula, positions, summarise)
        return [result for result in results if result is not None]

    penalised = learn_penalised_terms(source.penalised, formula, effect_column, gather)

    def complete(coded: Formula) -> Formula:
        if triangle is not None:
            coded = orthogonal.orthogonalised(coded, triangle)
        # A column named like one of the model's parameters is quoted, as patsy would quote it.
        names = tuple(f'Q("{name}")' if name in reserved_names else name for name in coded.names)
        return replace(coded, names=names, penalised=penalised)

    notes = crowded_knot_notes(penalised, formula, gather)
    notes += bare_product_notes(formula)
    notes += [note for learnt in learnt_factors for note in learnt.notes]
    if source.text is not None:
        notes += arithmetic_notes(source.text, factors)
    if claimless_formula is not None:
        claimless_formula = complete(claimless_formula)
    return LearntFormula(complete(formula), claimless_formula, contrasts, notes)


def _code_claimless_formula(terms: TermNames, learnt_factors: list[LearntFactor]) -> Formula | None:
    """Code the terms with the claimless levels set apart, or return None if nothing changes."""
    factors = []
    contrasts = []
    is_changed = False
    for learnt in learnt_factors:
        factor, contrast = isolate_claimless_levels(learnt.factor, learnt.contrast)
        factors.append(factor)
        contrasts.append(contrast)
        is_changed |= contrast is not learnt.contrast
    return code_formula(terms, factors, contrasts) if is_changed else None


def _triangle_if_ill_conditioned(
    formula: Formula, learnt_factors: list[LearntFactor], partitions: Partitions
) -> Array | None:
    """Return what is needed to orthogonalise nearly collinear columns, or None if there are none.

    The powers of a calendar year are such columns. The result is the triangle R of the numeric
    columns' QR decomposition in each partition, stacked. It has the same cross-products as they do.
    """
    far_from_zero = {i for i, learnt in enumerate(learnt_factors) if learnt.is_far_from_zero}
    if not orthogonal.is_ill_conditioned(formula, far_from_zero):
        return None

    def triangle_of(partition: EvaluatedPartition) -> Array:
        values = partition.factor_values(formula)
        return orthogonal.r_factor_of_products(formula, values, partition.screen.keep)

    return np.vstack(partitions.gather(triangle_of))


def _summarise_kept_values(
    partition: EvaluatedPartition,
    formula: Formula,
    positions: tuple[int, ...],
    summarise: Callable[[list[Array]], Any],
) -> Any:
    """Summarise the factors at these positions in the usable rows. Without any, return None."""
    keep = partition.screen.keep
    if not keep.any():
        return None
    rows = slice(None) if keep.all() else keep  # A slice copies nothing.
    factors = [formula.factors[i] for i in positions]
    values = [factor.values(partition.factors[factor.name]) for factor in factors]
    return summarise([factor_values[..., rows] for factor_values in values])


def _time_name(roles: Roles) -> str:
    """Return the time column's name for messages, which is "time" if it was given as an array."""
    return roles.sources.get("time") or "time"


def rated_time_column(
    table: Any, roles: Roles, given: dict[str, Any], formula: Formula
) -> str | None:
    """Return the name of the time column if the formula or the common effect uses it, or None.

    If ``time=`` was given as an array, this is the first of the columns they use that equals it.
    """
    used_columns = formula.columns + [name for name in roles.names("common") if name]
    time_column = roles.sources["time"]
    if time_column is not None:
        return time_column if time_column in used_columns else None
    times = pd.Series(roles.series("time", table, given).to_numpy())
    for name in used_columns:
        if pd.Series(table[name].to_numpy()).equals(times):
            return name
    return None


def learn_calendar(
    roles: Roles, summaries: list[PartitionSummary], time_column: str | None
) -> tuple[Calendar, str | None]:
    """Infer the length of a period. ``time_column`` is the result of `rated_time_column`.

    Return the calendar, and a note if the rows seem to lie several such periods apart.
    """
    times_by_partition = [summary.times for summary in summaries]
    gaps = sum((summary.renewal_gaps for summary in summaries), Counter[int]())
    calendar = Calendar.infer(_time_name(roles), times_by_partition, gaps)
    times = concatenate_labels(times_by_partition)
    if time_column is not None:
        position_of_latest = calendar.ordinals(times).argmax()
        (latest,) = times[[position_of_latest]].tolist()  # tolist gives a plain Python value.
        calendar = replace(calendar, column=time_column, latest=latest)
    return calendar, calendar.spacing_note(times, gaps)

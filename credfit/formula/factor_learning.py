"""Learning each factor of a formula from the fitted table: its levels, or its mean and range.

As in patsy, a *factor* is one expression of the formula, numeric or categorical. The table may be a
Dask table in several *partitions*, while a pandas table is one partition. So the work has two
steps, which `credfit.model_frame` calls for each factor:

1. `summarise_factor`, or `summarise_grouping` for the g of a credibility term ``(1 | g)``, reduces
   one partition to a small summary.
2. `learn_factor` combines the summaries of all partitions into a `Factor`.

An `Expression` is a factor's compiled code, and an `ExpressionValues` is its value on every row of
a partition. That value is either ``numbers``, of shape (columns, rows), or ``labels``, which are
integer ``codes`` into an index of distinct ``values``. The argument ``rows`` selects the rows that
are fitted. It is a mask, or ``slice(None)`` for all rows.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from credfit.dataframes.frames import as_numbers, column, to_numpy_backed
from credfit.dataframes.labels import Labels, concatenate_labels, look_alikes
from credfit.errors import DataError, format_items
from credfit.formula.coding import check_design_width
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.expressions.expression import Expression
from credfit.formula.expressions.row_independence import ControlRows, check_row_by_row
from credfit.formula.formula import Factor
from credfit.formula.reference_levels import resolve_reference, treatment_reference_position
from credfit.numerics.design import MAX_COLUMNS
from credfit.numerics.jet import Array

_NUMBER_AS_TEXT = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")

# A factor's grid has the values of its input column at which its fitted curve is tabulated.
_MAX_WHOLE_NUMBER_RANGE = 120  # Up to this range, as for ages, the grid has every whole number.
_EVEN_GRID_POINTS = 21  # Otherwise it has this many even points, which a table may refine later.

# A column whose mean is over this many times its range, like a calendar year, is nearly constant.
_FAR_FROM_ZERO = 5.0

# A text column is taken for numbers with stray texts if this many of its levels spell numbers,
_MIN_NUMERIC_LEVELS = 10
_MIN_NUMBERS_PER_TEXT = 5  # and if those levels outnumber the others by this ratio.

_MAX_PADDED_DIGITS = 3  # "020" may be an age, but longer strings of digits are plainly codes.


class _InputRange(NamedTuple):
    """The range of the table column that a numeric factor is computed from."""

    low: float
    high: float
    has_only_whole_numbers: bool


@dataclass(frozen=True)
class NumericSummary:
    """A numeric factor in one partition. The arrays have an entry for each of its columns.

    In all three kinds of summary, ``controls`` is None unless the factor calls a user's function.
    It then holds a few rows with their values, on which that function is checked again later.
    """

    n_rows: int
    sums: Array
    minima: Array
    maxima: Array
    input_range: _InputRange | None
    controls: ControlRows | None


@dataclass(frozen=True)
class CategoricalSummary:
    """A categorical factor in one partition.

    ``rows_with_claims`` maps each level that occurs to the number of its rows that have a claim.
    ``categories`` is the order of the levels if the column is a pandas Categorical, or else None.
    """

    rows_with_claims: dict[Any, int]
    categories: list[Any] | None
    controls: ControlRows | None


@dataclass(frozen=True)
class GroupingSummary:
    """The levels of a credibility term's factor in one partition, which may be very many."""

    levels: pd.Index
    categories: list[Any] | None
    controls: ControlRows | None


FactorSummary: TypeAlias = NumericSummary | CategoricalSummary | GroupingSummary


@dataclass(frozen=True)
class LearntFactor:
    """A `Factor`, with what is needed only while the formula of a fit is built.

    Attributes
    ----------
    contrast
        The patsy contrast of a categorical factor, or None for the default.
    notes
        Warnings for the user.
    is_far_from_zero
        Whether some numeric column varies little compared with its mean. Its powers and
        interactions are then nearly collinear.
    """

    factor: Factor
    contrast: Any = None
    notes: tuple[str, ...] = ()
    is_far_from_zero: bool = False


# Step 1: summarising one partition


def summarise_factor(
    expression: Expression,
    evaluated: ExpressionValues,
    table: pd.DataFrame,
    rows: Array | slice,
    claim_rows: Array,
) -> NumericSummary | CategoricalSummary:
    """Summarise a factor. ``claim_rows`` has the positions, within ``rows``, that have a claim."""
    controls = _check_user_functions(expression, evaluated, table)
    if evaluated.numbers is not None:
        numbers = evaluated.numbers[:, rows]
        return NumericSummary(
            numbers.shape[1],
            numbers.sum(axis=1),
            numbers.min(axis=1),
            numbers.max(axis=1),
            _input_range(expression, table, rows),
            controls,
        )
    labels = _labels_in(evaluated, rows)
    n_levels = len(labels.values)
    if n_levels > MAX_COLUMNS:  # Refuse it here, before so many levels are listed and sent on.
        _refuse_numbers_with_stray_text(expression, labels.values[:MAX_COLUMNS].tolist())
        check_design_width(f"{expression.text}, with a column for each level,", n_levels)
    counts = np.bincount(labels.codes[claim_rows], minlength=n_levels)
    rows_with_claims = dict(zip(labels.values.tolist(), counts, strict=True))
    return CategoricalSummary(rows_with_claims, evaluated.order, controls)


def summarise_grouping(
    expression: Expression, evaluated: ExpressionValues, table: pd.DataFrame, rows: Array | slice
) -> GroupingSummary:
    controls = _check_user_functions(expression, evaluated, table)
    return GroupingSummary(_labels_in(evaluated, rows).values, evaluated.order, controls)


def _check_user_functions(
    expression: Expression, evaluated: ExpressionValues, table: pd.DataFrame
) -> ControlRows | None:
    """Refuse a user's function whose value in a row depends on other rows.

    Return the control rows for later checks, or None if the expression calls no such function.
    """
    if not expression.has_user_code:
        return None
    return check_row_by_row(expression, table, evaluated)


def _labels_in(evaluated: ExpressionValues, rows: Array | slice) -> Labels:
    """Return the labels of the selected rows, without the values that none of those rows has."""
    assert evaluated.labels is not None
    return evaluated.labels if isinstance(rows, slice) else evaluated.labels.take(rows)


def _input_range(
    expression: Expression, table: pd.DataFrame, rows: Array | slice
) -> _InputRange | None:
    """Return the range of x if the expression is a function f(x) of one numeric column.

    Return None for any other expression, including a bare column, whose effect is a straight line.
    """
    if len(expression.columns) > 1 or expression.is_column:
        return None
    input_column = to_numpy_backed(column(table, expression.columns[0]))
    if input_column.dtype.kind not in "iuf":
        return None
    x = as_numbers(input_column, expression.text)[rows]
    x = x[np.isfinite(x)]
    if not len(x):
        return None
    return _InputRange(x.min(), x.max(), bool((x == np.rint(x)).all()))


def _refuse_numbers_with_stray_text(expression: Expression, levels: list[Any]) -> None:
    """Refuse a bare column that is categorical only because of a few texts such as "n/a"."""
    if not expression.is_column:
        return
    texts = [
        level
        for level in levels
        if isinstance(level, str) and not _NUMBER_AS_TEXT.fullmatch(level.strip())
    ]
    has_numbers = any(
        isinstance(level, int | float) and not isinstance(level, bool) for level in levels
    )
    n_numeric = len(levels) - len(texts)
    is_mostly_numeric = n_numeric >= max(_MIN_NUMERIC_LEVELS, _MIN_NUMBERS_PER_TEXT * len(texts))
    if texts and (has_numbers or is_mostly_numeric):
        raise DataError(
            f"{expression.columns[0]!r} holds numbers and also {format_items(texts)}. Correct "
            f"these or set them to NaN; or write C({expression.text}) if it is a factor."
        )


# Step 2: combining the partitions


def learn_factor(
    name: str, expression: Expression, summaries: list[FactorSummary], dask_text_columns: set[str]
) -> LearntFactor:
    """Combine the summaries of one factor from all partitions.

    Dask turns columns of Python objects into text. ``dask_text_columns`` names the text columns
    that may have held numbers before that.
    """
    groupings = [summary for summary in summaries if isinstance(summary, GroupingSummary)]
    numeric = [summary for summary in summaries if isinstance(summary, NumericSummary)]
    categorical = [summary for summary in summaries if isinstance(summary, CategoricalSummary)]
    if groupings:
        return _learn_grouping(name, expression, groupings)
    if numeric and categorical:
        raise DataError(f"{name} holds numbers in some partitions and text in others.")
    if numeric:
        return _learn_numeric(name, expression, numeric)
    return _learn_categorical(name, expression, categorical, dask_text_columns)


def _learn_numeric(
    name: str, expression: Expression, summaries: list[NumericSummary]
) -> LearntFactor:
    low = np.min([summary.minima for summary in summaries], axis=0)
    high = np.max([summary.maxima for summary in summaries], axis=0)
    n_rows = sum(summary.n_rows for summary in summaries)
    mean = np.sum([summary.sums for summary in summaries], axis=0) / n_rows
    centres = np.clip(mean, low, high)  # So a constant column is centred to exactly zero.
    factor = Factor(
        name,
        expression,
        centres=tuple(centres.tolist()),
        grid=_grid(summaries),
        controls=summaries[0].controls,
    )
    is_far_from_zero = (high > low) & (np.abs(mean) > _FAR_FROM_ZERO * (high - low))
    return LearntFactor(factor, is_far_from_zero=bool(is_far_from_zero.any()))


def _grid(summaries: list[NumericSummary]) -> tuple[float, ...]:
    """Return values across the range of the factor's input column, or none if it has no range."""
    ranges = [summary.input_range for summary in summaries if summary.input_range is not None]
    if not ranges:
        return ()
    low = min(input_range.low for input_range in ranges)
    high = max(input_range.high for input_range in ranges)
    is_whole = all(input_range.has_only_whole_numbers for input_range in ranges)
    if is_whole and high - low <= _MAX_WHOLE_NUMBER_RANGE:
        return tuple(np.arange(low, high + 1.0).tolist())
    return tuple(np.linspace(low, high, _EVEN_GRID_POINTS).tolist())


def lists_whole_numbers(factor: Factor) -> bool:
    """Say whether a factor's grid has every value that its input can take within its range."""
    steps_by_one = bool((np.diff(factor.grid) == 1.0).all())
    column_types = factor.expression.types.values()
    has_integer_type = any(column_type.kind == "integer" for column_type in column_types)
    # An even grid over a column of fractions may happen to step by one too.
    may_be_even_grid = len(factor.grid) == _EVEN_GRID_POINTS
    return steps_by_one and (has_integer_type or not may_be_even_grid)


def _learn_grouping(
    name: str, expression: Expression, summaries: list[GroupingSummary]
) -> LearntFactor:
    """Collect the levels, in the order of the categories if those cover them, or else sorted."""
    observed = concatenate_labels([summary.levels for summary in summaries]).unique()
    levels = observed.sort_values().tolist()
    observed_categories = [level for level in summaries[0].categories or [] if level in observed]
    if len(observed_categories) == len(observed):
        levels = observed_categories
    factor = Factor(
        name, expression.for_pricing(), levels, controls=summaries[0].controls, is_shrunk=True
    )
    return LearntFactor(factor, notes=tuple(_look_alike_notes(expression.text, levels)))


def _learn_categorical(
    name: str,
    expression: Expression,
    summaries: list[CategoricalSummary],
    dask_text_columns: set[str],
) -> LearntFactor:
    """Find the levels, which of them have no claim, the contrast and the reference level."""
    rows_with_claims: dict[Any, int] = defaultdict(int)
    for summary in summaries:
        for level, count in summary.rows_with_claims.items():
            rows_with_claims[level] += count
    observed = list(rows_with_claims)
    categories = summaries[0].categories
    if categories is None:
        _refuse_numbers_with_stray_text(expression, observed)

    levels_argument = expression.coding_option("levels")  # as in C(zone, levels=[...])
    if levels_argument is None:
        levels = _ordered_levels(observed, summaries)
        declared_levels = categories or levels
    else:
        levels = _levels_from_argument(name, levels_argument, observed)
        declared_levels = levels
    check_design_width(f"{name}, with a column for each level,", len(levels))
    claimless = tuple(i for i, level in enumerate(levels) if not rows_with_claims.get(level))

    contrast_argument = expression.coding_option("contrast")
    contrast, notes = resolve_reference(name, contrast_argument, levels, declared_levels)
    base = treatment_reference_position(levels, contrast)
    if base is None:  # The contrast has no reference, so take the first level that has a claim.
        base = next((i for i in range(len(levels)) if i not in claimless), 0)

    notes += _look_alike_notes(name, levels)
    if expression.is_column and expression.columns[0] in dask_text_columns:
        notes += _dask_text_notes(name, levels)
    elif expression.is_column and categories is None:
        notes += _zero_padding_notes(expression.text, levels)

    controls = summaries[0].controls
    # for_pricing drops the contrast and the levels from the code, now that they have been read.
    factor = Factor(name, expression.for_pricing(), levels, base, claimless, controls=controls)
    return LearntFactor(factor, contrast, tuple(notes))


def _ordered_levels(observed: list[Any], summaries: list[CategoricalSummary]) -> list[Any]:
    """Order the levels by the categories that all partitions share, or else sort them.

    A Boolean factor always has both levels, as in patsy.
    """
    categories = summaries[0].categories
    if categories is not None and all(summary.categories == categories for summary in summaries):
        observed_set = set(observed)
        return [level for level in categories if level in observed_set]
    if all(isinstance(level, bool) for level in observed):
        return [False, True]
    return sorted(observed, key=SortAnythingKey)


def _levels_from_argument(name: str, levels_argument: Any, observed: list[Any]) -> list[Any]:
    """Return the levels that the user listed in ``C()``, which must cover the observed ones."""
    levels = pd.Index(list(levels_argument)).tolist()
    unlisted = [level for level in observed if level not in levels]
    if unlisted:
        raise DataError(f"{name} does not list the levels {format_items(unlisted)}. Add them.")
    return levels


def _look_alike_notes(name: str, levels: list[Any]) -> list[str]:
    similar = look_alikes(levels)
    if not similar:
        return []
    return [f"{name} has levels that differ only in case or spaces: {format_items(similar, 6)}."]


def _dask_text_notes(name: str, levels: list[Any]) -> list[str]:
    """Warn if every level of a column that Dask may have turned into text spells a number."""
    if not all(isinstance(level, str) and _NUMBER_AS_TEXT.fullmatch(level) for level in levels):
        return []
    return [
        f"{name} is fitted as a factor, but Dask may have made text of its numbers. Write "
        f"{name}.astype(float) for a slope, or C({name}) for a factor."
    ]


def _zero_padding_notes(name: str, levels: list[Any]) -> list[str]:
    """Warn of a column of short digit strings. Ages like 020 are read as text to keep the zero."""
    are_short_digits = all(
        isinstance(level, str) and level.isdigit() and len(level) <= _MAX_PADDED_DIGITS
        for level in levels
    )
    if len(levels) < _MIN_NUMERIC_LEVELS or not are_short_digits:
        return []
    return [
        f"{name} is text, such as {levels[0]!r}, and so is fitted as a factor with {len(levels)} "
        f"levels. Write I({name}.astype(float)) for a slope, or C({name}) for a factor."
    ]

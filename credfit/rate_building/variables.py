"""Deciding, for each column that the formulas read, whether a rate table lists it or bands it.

A `Fit` is one fitted model, and a compound tariff has two. As in patsy, a *factor* is one
expression of a formula. It *takes the column as levels* if its levels are the values of the column
itself, as in ``zone``, ``C(zone)`` and ``(1 | zone)``. The *book* is the table that is to be
priced.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column, to_numpy_backed
from credfit.dataframes.labels import extend_labels, factorize_labels, factorize_sorted
from credfit.errors import DataError, suggest_name
from credfit.experience_rating.fit import Fit
from credfit.formula.formula import Factor
from credfit.formula.penalised import SmoothTerm
from credfit.model_frame.column_ranges import MAX_LISTED_VALUES, ColumnRange
from credfit.numerics.jet import Array
from credfit.rate_building.book import PricedBook
from credfit.rates.keys import Levels

_LARGEST_EXACT = 2**53  # Beyond this, a float skips whole numbers.


@dataclass(frozen=True)
class Variable:
    """A column of the book that the premium depends on. It has either ``levels`` or a ``range``.

    Attributes
    ----------
    values
        The column in the book.
    levels
        The values that a table lists, or None if the column is cut into bands.
    range
        The range in the fit and the book together, if the formulas take the column as a number.
    edges
        The edges of the bands, if the user gave them.
    may_price_missing
        Whether the column is only used inside expressions, which may fill in a missing value.
    base
        The value of the base risk.
    is_base_given
        Whether the user chose that value.
    """

    name: str
    values: pd.Series
    levels: pd.Index | None
    range: ColumnRange | None
    edges: Array | None
    may_price_missing: bool
    base: Any = None
    is_base_given: bool = False


def _takes_column_as_levels(factor: Factor) -> bool:
    return factor.levels is not None and factor.expression.is_level


def _factors_reading(fits: list[Fit], name: str) -> list[Factor]:
    factors = (factor for fit in fits for factor in fit.schema.formula.factors)
    return [factor for factor in factors if name in factor.expression.columns]


def _is_read_as_number(factor: Factor, name: str, values: pd.Series) -> bool:
    column_type = factor.expression.types.get(name)
    if _takes_column_as_levels(factor):
        return False
    if column_type is None:  # A bare column records no type.
        return True
    if column_type.is_unrecorded:
        return to_numpy_backed(values).dtype.kind in "iuf"
    return column_type.kind in ("integer", "float")


def _fitted_ranges(fit: Fit, name: str) -> list[ColumnRange]:
    """Return the column's range in the fit, or from a file of format 1 or 2 those of its curves."""
    if name in fit.schema.ranges:
        return [fit.schema.ranges[name]]
    formula = fit.schema.formula
    limits = [factor.grid for factor in _factors_reading([fit], name) if factor.grid]
    for term in formula.penalised:
        if isinstance(term, SmoothTerm):
            for i, low, high in zip(term.input_factors, term.low, term.high, strict=True):
                expression = formula.factors[i].expression
                if expression.is_level and expression.columns == (name,):
                    limits.append((low, high))
    return list(filter(None, (ColumnRange.of(np.array([x[0], x[-1]])) for x in limits)))


def _whole_numbers_to_list(numbers: Array, column_range: ColumnRange) -> pd.Index | None:
    """Return the whole numbers that get a row each, or None if the column is to be banded.

    They are those of the fit and the book, with the gaps filled where the column evidently takes
    every value on an even grid, as an age or a discount in steps of 10 does.
    """
    if not column_range.values or max(-column_range.low, column_range.high) > _LARGEST_EXACT:
        return None
    in_book = pd.unique(numbers[np.isfinite(numbers)])
    values = np.union1d(in_book, column_range.values).astype(np.int64)
    if len(values) > MAX_LISTED_VALUES:
        return None
    step = max(np.gcd.reduce(np.diff(values)), 1)
    n_on_grid = (values[-1] - values[0]) // step + 1
    if (step == 1 and n_on_grid <= MAX_LISTED_VALUES) or n_on_grid <= 2 * len(values):
        values = np.arange(values[0], values[-1] + 1, step)
    return pd.Index(values)


def _union_of_levels(name: str, indexes: list[pd.Index]) -> pd.Index:
    """Join lists of levels. The result is sorted if the first list was."""
    levels = reduce(lambda known, new: extend_labels(known, new, repr(name))[0], indexes)
    is_sortable = not levels.inferred_type.startswith("mixed")
    return levels.sort_values() if is_sortable and indexes[0].is_monotonic_increasing else levels


def _levels_inside_expression(name: str, values: pd.Series, factor: Factor) -> pd.Index:
    """Return the book's distinct values in the type of the fit, with any others that it knows."""
    column_type = factor.expression.types[name]
    if column_type.kind == "boolean":
        return pd.Index([False, True])
    conformed = column_type.conform(values.dropna().drop_duplicates())
    levels = factorize_labels(pd.Series(factorize_sorted(conformed)[1])).values
    if column_type.kind != "category":
        return levels
    categories = factorize_labels(pd.Series(column_type.values)).values
    return _union_of_levels(name, [categories, levels])


def _checked_edges(name: str, edges: Any) -> Array:
    """Return the user's edges without any infinite ones, since the end bands are open anyway."""
    is_list = np.ndim(edges) == 1 and not isinstance(edges, Mapping)
    numbers = as_numbers(pd.Series(list(edges)), f"The edges of {name!r}") if is_list else None
    if numbers is None or np.isnan(numbers).any() or (numbers[1:] <= numbers[:-1]).any():
        raise DataError(
            f"The edges of {name!r} must be a list of ascending numbers, such as [25, 35, 60], not "
            f"{edges!r}."
        )
    return numbers[np.isfinite(numbers)]


def _describe_variable(fits: list[Fit], book: PricedBook, name: str, edges: Any) -> Variable:
    values = column(book.table, name)
    factors = _factors_reading(fits, name)
    level_lists = [factor.index for factor in factors if _takes_column_as_levels(factor)]
    is_number = any(_is_read_as_number(factor, name, values) for factor in factors)
    column_range = None
    levels = None
    if is_number or edges is not None:
        if not is_number and not all(
            index.dtype.kind in "iuf" for index in level_lists or [values]
        ):
            raise DataError(f"bands has edges for {name!r}, which is not a numeric column.")
        numbers = as_numbers(values, repr(name))
        if all(factor.levels is not None for factor in factors):
            # A value that falls in none of the classes of pd.cut must not fall in an open band.
            numbers = np.r_[numbers, as_numbers(column(book.unpriced_rows, name), repr(name))]
        ranges = [ColumnRange.of(numbers), *(r for fit in fits for r in _fitted_ranges(fit, name))]
        known_ranges = list(filter(None, ranges)) or [ColumnRange(0.0, 0.0, True, (0.0,))]
        column_range = reduce(ColumnRange.union, known_ranges)
        levels = _whole_numbers_to_list(numbers, column_range)

    if edges is not None:
        levels = None
        edges = _checked_edges(name, edges)
    elif level_lists:
        in_book = factorize_labels(values).values
        levels = _union_of_levels(
            name, [*level_lists, in_book, *([] if levels is None else [levels])]
        )
    elif not is_number:
        levels = _levels_inside_expression(name, values, factors[0])
    may_price_missing = not any(factor.expression.is_level for factor in factors)
    return Variable(name, values, levels, column_range, edges, may_price_missing)


def _commonest_value(variable: Variable, exposure: Array) -> Any:
    """Return the level with the most exposure, or for bands the median weighted by exposure."""
    if variable.levels is not None:
        codes = Levels(variable.name, variable.levels).codes(variable.values)
        totals = np.bincount(codes[codes >= 0], exposure[codes >= 0], len(variable.levels))
        return variable.levels[totals.argmax()] if len(totals) else np.nan
    numbers = as_numbers(variable.values, repr(variable.name))
    is_known = np.isfinite(numbers)
    if not is_known.any():
        return np.nan
    order = np.argsort(numbers[is_known])
    cumulative = exposure[is_known][order].cumsum()
    return numbers[is_known][order[np.searchsorted(cumulative, cumulative[-1] / 2)]]


def _reference_levels(fits: list[Fit]) -> dict[str, Any]:
    """Return the reference level of each column that has one. The first fit has precedence."""
    return {
        factor.expression.columns[0]: factor.index[factor.stand_in_levels[factor.base]]
        for fit in reversed(fits)
        for factor in fit.schema.formula.factors
        if _takes_column_as_levels(factor) and not factor.is_shrunk
    }


def _with_base(variable: Variable, chosen: Mapping[str, Any], exposure: Array) -> Variable:
    if variable.name not in chosen:
        return replace(variable, base=_commonest_value(variable, exposure))
    wanted = pd.Series([chosen[variable.name]])
    if variable.levels is None:
        base = as_numbers(wanted, f"The base of {variable.name!r}")[0]
    else:
        code = Levels(variable.name, variable.levels).codes(wanted)[0]
        base = variable.levels[code] if code >= 0 else np.nan
    if pd.isna(base):
        hint = suggest_name(wanted[0], [] if variable.levels is None else variable.levels)
        raise DataError(
            f"base has {wanted.tolist()[0]!r} for {variable.name!r}, which has no such value. "
            f"{hint}"
        )
    return replace(variable, base=base, is_base_given=True)


def _by_column(argument: str, mapping: Any, names: list[str]) -> dict[str, Any]:
    """Check an argument that is a mapping from the names of rating variables."""
    if not isinstance(mapping, Mapping):
        raise DataError(f"{argument} must be a mapping from the names of columns, not {mapping!r}.")
    for name in mapping:
        if name not in names:
            raise DataError(
                f"{argument} names {name!r}, which has no table. {suggest_name(name, names)}"
            )
    return dict(mapping)


def describe_variables(
    fits: list[Fit], book: PricedBook, names: list[str], bands: Any, base: Any
) -> dict[str, Variable]:
    """Describe the named columns. ``bands`` and ``base`` are the arguments of ``rate_table``."""
    edges = _by_column("bands", {} if bands is None else bands, names)
    if base is None:
        chosen_bases = _reference_levels(fits)
    elif isinstance(base, str) and base == "largest":
        chosen_bases = {}
    else:
        chosen_bases = _by_column("base, unless it is 'largest',", base, names)
    variables = (_describe_variable(fits, book, name, edges.get(name)) for name in names)
    return {v.name: _with_base(v, chosen_bases, book.exposure) for v in variables}

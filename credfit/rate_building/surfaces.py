"""Folding a surface, such as s(long, lat), into the table of a factor that determines its columns.

If every postcode has one longitude and latitude, then the surface is a function of the postcode,
and a rating system needs no coordinates. The places of the levels are known from the *book*, which
is the table to be priced. A `TermGroup` is the sum of a model's terms in some columns, on the log
scale, and becomes one table. A `Variable` is one such column.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column
from credfit.errors import format_items, warn
from credfit.formula.penalised import SmoothTerm
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup
from credfit.rate_building.book import PricedBook
from credfit.rate_building.term_groups import TermGroup
from credfit.rate_building.variables import Variable
from credfit.rates.keys import Levels

# In a handful of rows, any factor could seem to determine the place. So the book must have this
# many rows that repeat a level, and this many levels.
_MIN_REPEATED_ROWS = 10
_MIN_LEVELS = 3


@dataclass(frozen=True)
class _FoldedSurface:
    """A surface as a function of a factor's levels. Any other level has the book's average."""

    key: Levels
    log_by_level: Array
    new_level_log_multiplier: float

    def log_multiplier(self, values: pd.DataFrame) -> Array:
        codes = np.maximum(self.key.codes(values[self.key.column]), -1)
        return lookup(self.log_by_level, codes, self.new_level_log_multiplier)


def _is_surface(group: TermGroup, variables: dict[str, Variable]) -> bool:
    """Say whether the group has a surface in two numeric columns, which the user has not banded."""
    terms = [term for fitted in group.fitted_terms for term in fitted.terms]
    has_surface = any(isinstance(term, SmoothTerm) and term.is_surface for term in terms)
    axes = [variables[name] for name in group.columns]
    are_free = all(axis.range is not None and axis.edges is None for axis in axes)
    return has_surface and len(axes) == 2 and are_free


def _row_of_each_level(factor: Variable, coordinates: list[Variable]) -> Array | None:
    """Return a row of the book for each level, or -1, if the factor determines the coordinates."""
    assert factor.levels is not None
    codes = Levels(factor.name, factor.levels).codes(factor.values)
    if (codes < 0).any():
        return None
    row_of_level = np.full(len(factor.levels), -1)
    row_of_level[codes] = np.arange(len(codes))
    n_levels = int((row_of_level >= 0).sum())
    if n_levels < _MIN_LEVELS or len(codes) - n_levels < _MIN_REPEATED_ROWS:
        return None
    for coordinate in coordinates:
        numbers = as_numbers(coordinate.values, repr(coordinate.name))
        if not np.array_equal(numbers[row_of_level[codes]], numbers, equal_nan=True):
            return None
    return row_of_level


def _fold(surface: TermGroup, factor: Variable, rows: Array, book: PricedBook) -> _FoldedSurface:
    """Evaluate the surface at each level of the factor. ``rows`` has a row of the book for each."""
    assert factor.levels is not None
    key = Levels(factor.name, factor.levels)
    is_in_book = rows >= 0
    places = {
        name: column(book.table, name).iloc[rows[is_in_book]].array for name in surface.columns
    }
    logs = surface.log_multiplier(pd.DataFrame(places))
    exposure = np.bincount(key.codes(factor.values), book.exposure, len(rows))[is_in_book]
    average = logs.max() + np.log(np.average(np.exp(logs - logs.max()), weights=exposure))
    log_by_level = np.full(len(rows), average)
    log_by_level[is_in_book] = logs
    if not is_in_book.all():
        warn(
            f"The place of {factor.name} {format_items(factor.levels[~is_in_book], 3)} on the "
            f"surface in {surface.name} is not known, since data has no such row. Their "
            "relativities have the surface's average. To price them exactly, add a row with no "
            "exposure for each."
        )
    return _FoldedSurface(key, log_by_level, float(average))


def fold_surfaces(
    groups: list[TermGroup], variables: dict[str, Variable], book: PricedBook
) -> tuple[list[TermGroup], list[str]]:
    """Move each surface into the group of a factor that determines it, if there is one.

    Return the groups that remain, and a sentence for the summary on each surface that was moved.
    """
    remaining = []
    notes = []
    for surface in groups:
        candidates = groups if _is_surface(surface, variables) else []
        for group in candidates:
            factor = variables[group.columns[0]]
            if len(group.columns) > 1 or factor.levels is None or factor.name in surface.columns:
                continue
            rows = _row_of_each_level(factor, [variables[name] for name in surface.columns])
            if rows is not None:
                group.summands.append(_fold(surface, factor, rows, book))
                notes.append(
                    f"The surface in {surface.name} is part of the table {group.name}. A level "
                    "that was not in the book has the surface's average."
                )
                break
        else:
            remaining.append(surface)
    return remaining, notes

"""Choosing the keys of one table: the levels that it lists, and the bands that it has.

A `TermGroup` is the sum of a model's terms in some columns, on the log scale, and becomes one
table. A `Variable` describes one of those columns. An `Axis` is the *key* that the table gets for
it, together with the points at which the terms are to be evaluated. A *code* is the position of a
level or a band in its key.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers
from credfit.numerics.jet import Array
from credfit.rate_building.banding import find_bands
from credfit.rate_building.size_limits import MAX_EVALUATIONS, check_size
from credfit.rate_building.term_groups import CHUNK_ROWS, TermGroup
from credfit.rate_building.variables import Variable
from credfit.rates.keys import Bands, Key, Levels

ROUNDING_ERROR = 1e-11  # in a log multiplier; a smaller difference counts as none
_SAMPLED_VALUES = 41  # of one number, while the bands of another are chosen
_POINTS_IN_RANGE = 201  # at which a curve is evaluated under the user's own bands
_MAX_PROBES = 20_000  # values of the book that are tried while bands are chosen, over all curves
_STEPS_BEYOND = np.array([1, 10, 10**6])  # where a curve is tried beyond the end of a list


@dataclass(frozen=True)
class Axis:
    """A key, and values of its column that cover all its codes, in the order of the codes."""

    key: Key
    points: pd.Series

    @property
    def first_point_of_code(self) -> Array:
        if isinstance(self.key, Levels):
            return np.arange(self.key.size)
        return np.searchsorted(self.key.codes(self.points), np.arange(self.key.size))


def values_at(points: Sequence[pd.Series], positions: Sequence[Array]) -> pd.DataFrame:
    """Return a table with a column for each Series of points, taken at the given positions."""
    pairs = zip(points, positions, strict=True)
    return pd.DataFrame({p.name: p.take(where).reset_index(drop=True) for p, where in pairs})


def evaluate_on_grid(group: TermGroup, points: Sequence[pd.Series]) -> Array:
    """Return the log multiplier at all combinations of the points, with an axis for each column."""
    shape = tuple(map(len, points))
    size = math.prod(shape)
    check_size(size, MAX_EVALUATIONS)
    chunks = []
    for start in range(0, size, CHUNK_ROWS):
        positions = np.unravel_index(np.arange(start, min(start + CHUNK_ROWS, size)), shape)
        chunks.append(group.log_multiplier(values_at(points, positions)))
    return np.concatenate(chunks).reshape(shape)


def _as_points(variable: Variable, values: Any) -> pd.Series:
    """Return the values under the column's name, with a missing one last if that may be priced."""
    points = pd.Series(values, name=variable.name)
    dtype = variable.values.dtype
    if isinstance(dtype, pd.CategoricalDtype) and points.isin(dtype.categories).all():
        points = points.astype(dtype)  # A model of format 1 takes the categories' order from here.
    return points.reindex(range(len(points) + variable.may_price_missing))


def _book_values(variable: Variable) -> pd.Series:
    """Return the book's finite values of a number, with the commonest first."""
    numbers = as_numbers(variable.values, repr(variable.name))
    return pd.Series(numbers[np.isfinite(numbers)]).value_counts().index.to_series()


def _sample_points(variable: Variable) -> pd.Series:
    """Return all the levels of a variable, or some values across its range and across the book."""
    if variable.levels is not None:
        return _as_points(variable, variable.levels)
    assert variable.range is not None
    even = np.linspace(variable.range.low, variable.range.high, _SAMPLED_VALUES)
    in_book = np.sort(_book_values(variable))
    common = in_book[:: len(in_book) // _SAMPLED_VALUES + 1]
    return _as_points(
        variable, np.union1d(np.rint(even) if variable.range.is_whole else even, common)
    )


def is_stepwise(group: TermGroup, variable: Variable) -> bool:
    """Say whether the group is a step function of a number, so that bands can be exact."""
    return all(terms.is_stepwise_in(variable.name) for terms in group.fitted_terms)


def _levels_axis(group: TermGroup, variable: Variable, others: list[Variable]) -> Axis:
    """List the levels. A list of numbers is open at an end beyond which the model is flat."""
    levels = variable.levels
    assert levels is not None

    def is_flat_beyond(end: float, direction: int) -> bool:
        points = pd.Series(np.r_[end, end + direction * _STEPS_BEYOND], name=variable.name)
        logs = evaluate_on_grid(group, [points, *map(_sample_points, others)])
        is_same = np.allclose(logs, logs[:1], rtol=0, atol=ROUNDING_ERROR, equal_nan=True)
        return is_same and not np.isnan(logs).all()

    # The row for unlisted levels of a credibility term would be ambiguous beside an open end.
    may_be_open = variable.range is not None and group.new_level_log_multiplier is None
    may_be_open &= levels.dtype.kind in "iuf"
    key = Levels(
        variable.name,
        levels,
        prices_missing=variable.may_price_missing,
        is_open_below=may_be_open and is_flat_beyond(levels.min(), -1),
        is_open_above=may_be_open and is_flat_beyond(levels.max(), 1),
    )
    return Axis(key, _as_points(variable, levels))


def _given_bands_axis(variable: Variable) -> Axis:
    assert variable.range is not None and variable.edges is not None
    edges = variable.edges
    even = np.linspace(variable.range.low, variable.range.high, _POINTS_IN_RANGE)
    points = np.union1d(np.rint(even) if variable.range.is_whole else even, edges)
    if len(edges) and points[0] == edges[0]:  # The first band lies below the whole range.
        points = np.r_[np.nextafter(edges[0], -np.inf), points]
    return Axis(
        Bands(variable.name, edges, variable.may_price_missing), _as_points(variable, points)
    )


def _found_bands_axis(
    group: TermGroup, variable: Variable, others: list[Variable], tolerance: float
) -> Axis:
    """Choose bands in which the log multiplier stays within ``tolerance`` of its middle."""
    assert variable.range is not None
    other_points = [_sample_points(other) for other in others]
    n_curves = math.prod(map(len, other_points))

    def curves(x: Array) -> Array:
        logs = evaluate_on_grid(group, [pd.Series(x, name=variable.name), *other_points])
        return logs.reshape(len(x), n_curves)

    probes = _book_values(variable).to_numpy()[: _MAX_PROBES // n_curves]
    allowed_range = ROUNDING_ERROR if is_stepwise(group, variable) else 2.0 * tolerance
    edges, points = find_bands(curves, variable.range, probes, allowed_range)
    if any(other.levels is None for other in others):
        # A grid in several numbers has room only for the ends and the middle of each band.
        firsts: Array = points.searchsorted(np.append(-np.inf, edges))
        lasts = np.r_[firsts[1:], len(points)] - 1
        points = points[np.unique([firsts, (firsts + lasts) // 2, lasts])]
    return Axis(
        Bands(variable.name, edges, variable.may_price_missing), _as_points(variable, points)
    )


def choose_axes(group: TermGroup, variables: list[Variable], tolerance: float) -> list[Axis]:
    """Return an axis for each variable. ``tolerance`` is for each axis, on the log scale."""
    axes = []
    for variable in variables:
        others = [other for other in variables if other is not variable]
        if variable.levels is not None:
            axes.append(_levels_axis(group, variable, others))
        elif variable.edges is not None:
            axes.append(_given_bands_axis(variable))
        else:
            axes.append(_found_bands_axis(group, variable, others, tolerance))
    return axes

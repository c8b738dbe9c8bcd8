"""Working out the rows and the log relativities of one table.

A `TermGroup` is the sum of a model's terms in some columns, on the log scale. The table has an
`Axis` for each column: a *key* that lists levels or has bands, and the points at which to evaluate
the terms. A *code* is the position of a level or a band in its key, and a *cell* is a combination
of one code from each key. The *book* is the table to be priced, and each of its rows is a *risk*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from credfit.dataframes.frames import column
from credfit.formula.penalised import CredibilityTerm
from credfit.numerics.jet import Array
from credfit.rate_building.axes import Axis, evaluate_on_grid, values_at
from credfit.rate_building.book import PricedBook
from credfit.rate_building.size_limits import MAX_GRID_CELLS, check_size
from credfit.rate_building.term_groups import TermGroup
from credfit.rates.keys import UNLISTED, Bands, Key, Levels
from credfit.rates.relativity_table import MAX_CELLS, RelativityTable

_CURVE_POINTS = 300  # at which the model's curve is kept, for a chart
_MAX_CURVES = 20


@dataclass(frozen=True)
class LogTable:
    """A table whose ``logs`` have not yet been measured from its base. ``cells`` has the codes."""

    name: str
    keys: tuple[Key, ...]
    cells: Array
    logs: Array

    def relative_to(self, base_log: float) -> RelativityTable:
        """Return the table of relativities. Its totals in the book are still to be filled in."""
        zeros = np.zeros(len(self.logs))
        relativity = np.exp(self.logs - base_log)
        return RelativityTable(self.name, self.keys, self.cells, relativity, zeros, zeros)

    def rows_of_risks(self, risks: pd.DataFrame) -> Array:
        return self.relative_to(np.nanmax(self.logs)).rows_of_risks(risks)


def _all_cells(shape: tuple[int, ...]) -> Array:
    return np.indices(shape).reshape(len(shape), -1).T


def _cells_of_credibility_terms(group: TermGroup, keys: tuple[Key, ...]) -> list[Array]:
    """Return the cells that the fit saw, for each credibility term in these very columns."""
    found = []
    for fitted in group.fitted_terms:
        factors = fitted.fit.schema.formula.factors
        for term in fitted.terms:
            if not isinstance(term, CredibilityTerm):
                continue
            positions = zip(term.factors, np.unravel_index(term.cells, term.shape), strict=True)
            levels = {
                factors[i].expression.columns[0]: factors[i].index[position].to_series()
                for i, position in positions
                if factors[i].expression.is_level
            }
            if all(key.column in levels for key in keys):
                found.append(np.column_stack([key.codes(levels[key.column]) for key in keys]))
    return found


def _listed_cells(group: TermGroup, keys: tuple[Key, ...], risk_codes: list[Array]) -> Array:
    """Return all cells, or only those that occur if the others are new to the model or too many."""
    shape = tuple(key.size for key in keys)
    prices_new_cells = group.new_level_log_multiplier is not None
    if len(keys) == 1 or (math.prod(shape) <= MAX_GRID_CELLS and not prices_new_cells):
        return _all_cells(shape)
    cells = np.vstack([np.column_stack(risk_codes), *_cells_of_credibility_terms(group, keys)])
    return np.column_stack(np.unravel_index(np.unique(np.ravel_multi_index(cells.T, shape)), shape))


def _logs_of_bands(
    group: TermGroup, axes: list[Axis], book: PricedBook, cell_of_risk: Array, tolerance: float
) -> Array:
    """Return the log relativity of each cell of a table with bands, in the order of `_all_cells`.

    It is the one that keeps the cell's total premium in the book, as far as that leaves every value
    in the cell within ``tolerance``. A cell without a risk gets the middle of its values.
    """
    least = greatest = evaluate_on_grid(group, [axis.points for axis in axes])
    for i, axis in enumerate(axes):
        least = np.fmin.reduceat(least, axis.first_point_of_code, axis=i)
        greatest = np.fmax.reduceat(greatest, axis.first_point_of_code, axis=i)
    least = least.flatten()
    greatest = greatest.flatten()
    risk_logs = group.log_multiplier(book.table[list(group.columns)])
    np.fmin.at(least, cell_of_risk, risk_logs)
    np.fmax.at(greatest, cell_of_risk, risk_logs)

    middle = 0.5 * (least + greatest)
    premium = book.weighted_premium
    premium_at_middle = premium * np.exp(middle[cell_of_risk] - risk_logs)
    total = np.bincount(cell_of_risk, premium, len(middle))
    total_at_middle = np.bincount(cell_of_risk, premium_at_middle, len(middle))
    shift = np.log(np.divide(total, total_at_middle, out=np.ones(len(middle)), where=total > 0))
    room = np.maximum(tolerance - 0.5 * (greatest - least), 0.0)
    return middle + shift.clip(-room, room)


def _without_unused_codes(table: LogTable) -> LogTable:
    """Drop from the keys the levels that no row has, and the code of missing values likewise."""
    keys: list[Key] = []
    columns = []
    for key, codes in zip(table.keys, table.cells.T, strict=True):
        prices_missing = bool((codes == key.missing_code).any())
        if isinstance(key, Bands):
            keys.append(replace(key, prices_missing=prices_missing))
            columns.append(codes)
            continue
        used, new_codes = np.unique(codes, return_inverse=True)
        levels = key.levels[used[used != key.missing_code]]
        keys.append(replace(key, levels=levels, prices_missing=prices_missing))
        columns.append(new_codes)
    return replace(table, keys=tuple(keys), cells=np.column_stack(columns))


def _without_unpriced_levels(table: LogTable) -> LogTable:
    """Drop the rows that have no price, except where that would leave a gap between bands."""
    is_priced = ~np.isnan(table.logs)
    is_kept = is_priced
    if any(isinstance(key, Bands) for key in table.keys):
        # The rows that differ only in their bands stay or go together.
        kinds = [
            codes == key.missing_code if isinstance(key, Bands) else codes
            for key, codes in zip(table.keys, table.cells.T, strict=True)
        ]
        is_kept = pd.Series(is_priced).groupby(kinds).transform("any").to_numpy()
    return _without_unused_codes(
        replace(table, cells=table.cells[is_kept], logs=table.logs[is_kept])
    )


def tabulate(
    group: TermGroup,
    axes: list[Axis],
    book: PricedBook,
    tolerance: float,
    lacks_estimate: Callable[[pd.DataFrame], Array] | None,
) -> LogTable:
    """Return the group's table.

    ``tolerance`` is how far a band's log relativity may lie from the model's. ``lacks_estimate``,
    if given, marks those of some values of the columns for which the model has no premium.
    """
    keys = tuple(axis.key for axis in axes)
    shape = tuple(key.size for key in keys)
    has_bands = any(isinstance(key, Bands) for key in keys)
    check_size(math.prod(shape), MAX_GRID_CELLS if has_bands else MAX_CELLS)
    risk_codes = [key.codes(column(book.table, key.column)) for key in keys]
    cell_of_risk = np.ravel_multi_index(risk_codes, shape)
    cells = _all_cells(shape) if has_bands else _listed_cells(group, keys, risk_codes)
    positions = [axis.first_point_of_code[codes] for axis, codes in zip(axes, cells.T, strict=True)]
    values = values_at([axis.points for axis in axes], positions)
    if has_bands:
        logs = _logs_of_bands(group, axes, book, cell_of_risk, tolerance)
    else:
        logs = group.log_multiplier(values)
    if lacks_estimate is not None:
        # The model has priced the book's risks, so their cells have estimates in any case.
        is_in_book = np.isin(np.ravel_multi_index(cells.T, shape), cell_of_risk)
        logs[lacks_estimate(values) & ~is_in_book] = np.nan

    table = _without_unpriced_levels(LogTable(group.name, keys, cells, logs))
    if has_bands or group.new_level_log_multiplier is None:
        return table
    return replace(
        table,
        cells=np.vstack([table.cells, np.full(len(keys), UNLISTED)]),
        logs=np.r_[table.logs, group.new_level_log_multiplier],
    )


def model_curve(group: TermGroup, axes: list[Axis]) -> LogTable | None:
    """Return the model's values at many points of the one banded number, for a chart of the table.

    The points take the place of the bands as levels. The result is None for any other table.
    """
    n_curves = math.prod(axis.key.size for axis in axes if isinstance(axis.key, Levels))
    if sum(isinstance(axis.key, Bands) for axis in axes) != 1 or n_curves > _MAX_CURVES:
        return None
    keys = []
    points = []
    for axis in axes:
        known = axis.points.dropna()
        if isinstance(axis.key, Bands):
            known = known.iloc[np.unique(np.linspace(0, len(known) - 1, _CURVE_POINTS).astype(int))]
        levels = axis.key.levels if isinstance(axis.key, Levels) else pd.Index(known.to_numpy())
        keys.append(Levels(axis.key.column, levels))
        points.append(known)
    logs = evaluate_on_grid(group, points)
    if np.isnan(logs).all():
        return None
    curve = LogTable(group.name, tuple(keys), _all_cells(logs.shape), logs.ravel())
    return _without_unpriced_levels(curve)

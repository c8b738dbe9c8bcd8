"""The edits of one table of relativities. Each returns a new table with the same rows.

A `RelativityTable` has a *key* for each of its variables, which is either `Levels` or `Bands`. Each
of its rows has a *code* for each key: the position of the row's level or band.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, format_items, suggest_name
from credfit.loadings import positive_number
from credfit.rates.keys import UNLISTED, Bands, Key, is_ordered_by_value
from credfit.rates.relativity_table import RelativityTable

# A row without exposure gets this weight, relative to the heaviest row. It then takes a monotone
# value without moving the other rows.
_NEGLIGIBLE_WEIGHT = 1e-14
_EDGES_SHOWN = 12
_CHANGES_SHOWN = 10


def _code_of_level(table: RelativityTable, key: Key, level: Any) -> int:
    """Return the code of a level, or of the band with this lower edge. None stands for missing."""
    if level is None or level != level:
        code = key.missing_code
    else:
        known = pd.Index(np.r_[-np.inf, key.edges]) if isinstance(key, Bands) else key.levels
        wanted = pd.Index([level], tupleize_cols=False)
        code = int(locate_labels(wanted, known, repr(key.column))[0])
    if code >= 0:
        return code
    if isinstance(key, Bands):
        edges = format_items([-np.inf, *key.edges.tolist()], _EDGES_SHOWN)
        raise DataError(
            f"The table {table.name!r} has no band of {key.column!r} that starts at {level!r}. A "
            f"band is named by its lower edge, and those are {edges}."
        )
    raise DataError(
        f"The table {table.name!r} has no level {level!r}. {suggest_name(level, key.levels)}"
    )


def _find_row(table: RelativityTable, label: Any) -> int:
    """Return the row that the user names by a level, or by a tuple with a level for each key."""
    n_keys = len(table.keys)
    labels = label if n_keys > 1 and isinstance(label, tuple) else (label,)
    if table.has_unlisted_row and all(part == table.unlisted_label for part in labels):
        return table.unlisted_row
    if len(labels) != n_keys:
        raise DataError(
            f"A row of the table {table.name!r} is named by a tuple of {n_keys} levels, not by "
            f"{label!r}."
        )
    codes = [_code_of_level(table, key, part) for key, part in zip(table.keys, labels, strict=True)]
    rows = np.flatnonzero((table.cells == codes).all(axis=1))
    if not len(rows):
        raise DataError(f"The table {table.name!r} has no row {label!r}.")
    return int(rows[0])


def override(table: RelativityTable, relativities: Any) -> tuple[RelativityTable, list[str]]:
    """Set the relativities of some rows. Also return a phrase that describes each change."""
    if not isinstance(relativities, Mapping | pd.Series) or not len(relativities):
        raise DataError(
            f"Give the new relativities by level, as in {{'fire': 1.1}}, not as {relativities!r}."
        )
    new = table.relativity.copy()
    changes = {}
    for label, value in relativities.items():
        row = _find_row(table, label)
        if row in changes:
            raise DataError(f"The level {label!r} of the table {table.name!r} is given twice.")
        new[row] = positive_number(f"The relativity of {label!r} in {table.name!r}", value)
        changes[row] = describe_change(table.describe_row(row), table.relativity[row], new[row])
    return replace(table, relativity=new), list(changes.values())


def describe_change(subject: str, old: float, new: float) -> str:
    """Describe the change of one number. NaN stands for a number that is absent."""
    if np.isnan(old) or np.isnan(new):
        return f"{subject} has no price" if np.isnan(new) else f"{subject} added at {new:.6g}"
    return f"{subject} was {old:.6g} and is {new:.6g}"


def list_changes(changes: list[str]) -> str:
    """Join the descriptions of some changes. Of many, only the first few are given."""
    shown = "; ".join(changes[:_CHANGES_SHOWN])
    n_others = len(changes) - _CHANGES_SHOWN
    return f"{shown}; and {n_others:,} more" if n_others > 0 else shown


def _ordered_key(table: RelativityTable) -> int:
    """Return the position of the key along which a table can be monotone."""
    if len(table.keys) == 1:
        return 0
    numeric = [i for i, key in enumerate(table.keys) if is_ordered_by_value(key)]
    if len(numeric) != 1:
        raise DataError(
            f"The table {table.name!r} has no single order: it needs exactly one numeric column."
        )
    return numeric[0]


def monotone(table: RelativityTable, is_increasing: bool) -> RelativityTable:
    """Return the nearest monotone table, by isotonic regression (Barlow and others 1972).

    It minimises the sum of exposure times the squared change in relativity. A table with several
    keys is made monotone in its numeric key, within each combination of the others. The rows for
    missing and for unlisted values have no place in the order, and stay as they are.
    """
    from scipy.optimize import isotonic_regression

    axis = _ordered_key(table)
    key = table.keys[axis]
    codes = table.cells[:, axis]
    is_in_order = (codes != UNLISTED) & (codes != key.missing_code) & ~np.isnan(table.relativity)
    rows = np.flatnonzero(is_in_order)
    ranks = key.labels(codes[rows]) if is_ordered_by_value(key) else codes[rows]
    rows = rows[np.argsort(ranks)]
    _, curve_of_row = np.unique(np.delete(table.cells[rows], axis, 1), axis=0, return_inverse=True)

    new = table.relativity.copy()
    for _, curve in pd.Series(rows).groupby(curve_of_row.ravel()):
        exposure = table.exposure[curve]
        weights = np.maximum(exposure, _NEGLIGIBLE_WEIGHT * (exposure.max() or 1.0))
        new[curve] = isotonic_regression(new[curve], weights=weights, increasing=is_increasing).x
    return replace(table, relativity=new)


def rounded(table: RelativityTable, digits: int) -> RelativityTable:
    """Round the relativities to so many decimals, unless one of them would become zero."""
    new = np.array([round(value, digits) for value in table.relativity.tolist()])
    if (new == 0).any():
        row = int(np.flatnonzero(new == 0)[0])
        raise DataError(
            f"The relativity of {table.describe_row(row)} in the table {table.name!r} is "
            f"{table.relativity[row]:.3g}, which would be rounded to 0. Keep more digits."
        )
    return replace(table, relativity=new)

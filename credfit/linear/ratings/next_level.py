"""Infer each risk's level of the common effect in its next period, when no rows are given.

`CommonEffects` has one random effect for each *level* of the column ``common``. A call of
``predict_premium()`` without data prices each risk's next period, and must infer its level from the
past. Two patterns are recognised. A level such as a region lasts, although a few risks may move. A
level such as a year or a region-year is new in every period. Anything else is refused.

Levels are given by their position among those of the fit, with -1 for a new level. The arguments
are:

``history``
    For each risk, its ``first`` and ``last`` periods as consecutive integers, its number of periods
    in ``sums["periods"]``, and the level of its latest row in ``latest_common``.
``cells``
    Every pair of a risk (``owner``) and a level (``key``) that occurs in the past.
``quotes``
    The rows to be priced. ``group`` is the position of each row's risk in the history, and
    ``common`` is that risk's latest level.
``roles``
    The columns that the model was given, such as "time" and "common".
"""

import numpy as np
import pandas as pd

from credfit.errors import DataError, format_items
from credfit.experience_rating.history import Cells, History
from credfit.experience_rating.quotes import Quotes
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup

_REMEDY = "Pass the rows to price as data."
_MAJORITY = 0.5  # Levels count as lasting unless most of the evidence is against it.
_RISKS_NAMED = 3  # in an error message


def next_levels(history: History, cells: Cells, quotes: Quotes, roles: Roles) -> Array:
    """Return the level of each row to be priced, or raise a `DataError` if it is not known."""
    column_title = roles.title("common")
    # A former level is one that a risk has left. It is listed once for each such risk.
    former_levels = cells.key[cells.key != history.latest_common[cells.owner]]
    if "time" not in roles:
        if len(former_levels):
            raise DataError(
                f"Risks cross the levels of {column_title}, so without time= the next level is not "
                f"known. {_REMEDY}"
            )
        return quotes.common

    # The history links a level to a period only in each risk's last row. These are those pairs.
    periods, levels = np.unique(np.stack([history.last, history.latest_common]), axis=1)
    current_levels = levels[periods == periods[-1]]
    former_is_current = np.isin(former_levels, current_levels)
    n_levels = np.bincount(cells.owner, minlength=len(history.ids))
    n_periods = history.sums["periods"]

    n_portfolio_periods = history.last.max() - history.first.min() + 1
    always_changes = n_portfolio_periods > 1 and (n_levels >= n_periods).all()
    each_level_has_one_period = len(np.unique(levels)) == len(levels)
    if always_changes and each_level_has_one_period and not former_is_current.any():
        each_period_has_one_level = (
            len(np.unique(periods)) == len(periods)
            and len(np.unique(cells.key)) <= n_portfolio_periods
        )
        return _levels_of_next_periods(history, quotes, column_title, each_period_has_one_level)

    # If levels last, most of those that a risk has left are still in use, and moves are rare.
    n_moves = (n_levels - 1).clip(0).sum()
    n_possible_moves = (np.minimum(n_periods, cells.key.max() + 1) - 1).clip(0).sum()
    if len(former_levels) and (
        former_is_current.mean() < _MAJORITY or n_moves > _MAJORITY * n_possible_moves
    ):
        raise DataError(
            f"The level of {column_title} changes over time, but is not new in every period, so "
            f"the next one is not known. {_REMEDY}"
        )
    return quotes.common


def _levels_of_next_periods(
    history: History, quotes: Quotes, column_title: str, each_period_has_one_level: bool
) -> Array:
    """Return the next levels where no level lasts for more than one period.

    A risk that is present in the portfolio's last period enters a new level. A risk that lapsed
    earlier has its next period within the data. That period's level is known only if all risks
    share it, and another risk has its last row there.
    """
    next_period = history.last[quotes.group] + 1
    last_periods, example_risk = np.unique(history.last, return_index=True)
    if each_period_has_one_level:
        position = pd.Index(last_periods).get_indexer(next_period)
    else:
        position = np.full(len(next_period), -1)
    is_unknown = (position < 0) & (next_period <= last_periods[-1])
    if is_unknown.any():
        risks = format_items(quotes.index[is_unknown], _RISKS_NAMED)
        raise DataError(
            f"The level of {column_title} in the next period of {risks} is not known. {_REMEDY}"
        )
    level_of_period = history.latest_common[example_risk]
    return lookup(level_of_period, position, -1)

"""Each risk's level of the common effect in its next period, as far as the history tells it."""

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing
from credfit.experience_rating.history import Cells, History
from credfit.experience_rating.quotes import Quotes
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup

_REMEDY = "Pass the rows to price as data."


def _after_new_levels(history: History, quotes: Quotes, title: str, is_shared: bool) -> Array:
    """The next levels where every period has its own. They are new, unless the risk has lapsed.

    Where all risks of a period share one level, a lapsed risk's may be known from another's.
    """
    following = history.last[quotes.group] + 1
    periods, first = np.unique(history.last, return_index=True)
    place = pd.Index(periods).get_indexer(following) if is_shared else np.full(len(following), -1)
    if (lapsed := (place < 0) & (following <= periods[-1])).any():
        raise DataError(
            f"The level of {title} in the next period of {listing(quotes.index[lapsed], 3)} is "
            f"not known. {_REMEDY}"
        )
    return lookup(history.latest_common[first], place, -1)


def next_levels(history: History, cells: Cells, quotes: Quotes, roles: Roles) -> Array:
    """The position of each next level among those of the history, or -1 for a new one.

    A level such as a region lasts, although a few risks may move. A level such as a year or a
    region-year is new in every period. Anything between the two is refused.
    """
    title = roles.title("common")
    n_levels = np.bincount(cells.owner, minlength=len(history.ids))
    left = cells.key[cells.key != history.latest_common[cells.owner]]  # levels that risks have left
    if "time" not in roles:
        if len(left):
            raise DataError(
                f"Risks cross the levels of {title}, so without time= the next level is not "
                f"known. {_REMEDY}"
            )
        return quotes.common
    n_periods = history.sums["periods"]
    periods, levels = np.unique(np.stack([history.last, history.latest_common]), axis=1)
    is_current = np.isin(left, levels[periods == periods[-1]])
    is_one_period_each = len(np.unique(levels)) == len(levels)
    has_several_periods = history.first.min() < history.last.max()
    always_changes = has_several_periods and (n_levels >= n_periods).all()
    is_shared = len(np.unique(periods)) == len(periods)
    if always_changes and is_one_period_each and not is_current.any():
        n_spanned = history.last.max() - history.first.min() + 1
        is_shared = is_shared and len(np.unique(cells.key)) <= n_spanned
        return _after_new_levels(history, quotes, title, is_shared)
    moves = (n_levels - 1).clip(0).sum()
    possible_moves = (np.minimum(n_periods, cells.key.max() + 1) - 1).clip(0).sum()
    if len(left) and (is_current.mean() < 0.5 or moves > 0.5 * possible_moves):
        raise DataError(
            f"The level of {title} changes over time, but is not new in every period, so the next "
            f"one is not known. {_REMEDY}"
        )
    return quotes.common

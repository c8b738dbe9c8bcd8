"""This module adds the history of new rows to an existing history, for ``Results.update``.

A `History` has arrays with an element for each policyholder: its sufficient statistics (``sums``),
the periods of its ``first`` and ``last`` observation, and a description of its latest row. Some
models also keep ``cells``, which are sums by policyholder and period, or by policyholder and level
of a *common effect*: a random effect that many policyholders share, whose levels are ``commons``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from credfit.dataframes.labels import extend_labels
from credfit.dataframes.periods import Calendar
from credfit.errors import DataError, format_items
from credfit.experience_rating.history import (
    BY_POLICYHOLDER,
    History,
    concatenate_cells,
    concatenate_inputs,
)
from credfit.model_frame.time_stand_ins import LEVELS_FOLLOW_PERIOD, NUMBER_FOLLOWS_PERIOD
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup, sum_by


def _refuse_overlap(
    old: History, new: History, old_position: Array, calendar: Calendar, is_ordered: bool
) -> None:
    """Raise an error if a policyholder's new periods overlap the span of its old ones.

    ``old_position`` has the position in ``old`` of each policyholder of ``new``, or -1. New periods
    that end before the old ones begin are refused too, if the model ``is_ordered``.
    """
    overlaps = (old_position >= 0) & (new.first <= lookup(old.last, old_position))
    if not is_ordered:
        overlaps &= new.last >= lookup(old.first, old_position)
    if overlaps.any():
        example = old_position[np.argmax(overlaps)]
        raise DataError(
            f"The history already covers these periods of {calendar.name!r} for "
            f"{overlaps.sum():,} policyholders ({format_items(new.ids[overlaps], 3)}); the first "
            f"one's runs from {calendar.label(old.first[example])} to "
            f"{calendar.label(old.last[example])}. "
            "Nothing was added. Pass only later periods, or fit again on all rows."
        )


def _unite_common_levels(old: History, new: History) -> tuple[pd.Index | None, History]:
    """Return the common effect's levels in both histories, and ``new`` recoded to refer to them."""
    if old.commons is None or new.commons is None or new.cells is None:
        return old.commons, new
    levels, position = extend_labels(old.commons, new.commons, "common")
    cells = replace(new.cells, key=position[new.cells.key])
    return levels, replace(new, latest_common=position[new.latest_common], cells=cells)


def _pad_with_zeros(values: Array, length: int) -> Array:
    return np.pad(values, (0, length - len(values)))


def extend_history(old: History, new: History, calendar: Calendar, is_ordered: bool) -> History:
    """Return the history of the old and the new rows together. Neither argument is changed.

    The old policyholders keep their positions, and the newcomers follow them. The sums are added,
    and each policyholder's latest row is the later of its two. ``calendar`` names the periods in
    an error. A model that ``is_ordered`` depends on the order of the periods, and so takes only
    later ones.
    """
    ids, position = extend_labels(
        old.ids, new.ids, "groups"
    )  # where each of new.ids stands among all ids
    is_newcomer = position >= len(old.ids)
    _refuse_overlap(old, new, np.where(is_newcomer, -1, position), calendar, is_ordered)
    commons, new = _unite_common_levels(old, new)

    arrays = {name: _pad_with_zeros(getattr(old, name), len(ids)) for name in BY_POLICYHOLDER}
    has_observation = new.last >= new.first
    starts_earlier = is_newcomer | (new.first < arrays["first"][position])
    ends_later = is_newcomer | (has_observation & (new.last > arrays["last"][position]))
    has_latest_row = is_newcomer | (new.latest_period >= arrays["latest_period"][position])
    for name, values in arrays.items():
        # Every field other than these two describes the latest row.
        is_replaced = {"first": starts_earlier, "last": ends_later}.get(name, has_latest_row)
        values[position[is_replaced]] = getattr(new, name)[is_replaced]
    # These two bits mark covariates that follow the period. Only the fit looks for such
    # covariates, so the new rows lack the bits.
    arrays["flags"] |= old.flags[0] & (LEVELS_FOLLOW_PERIOD | NUMBER_FOLLOWS_PERIOD)

    inputs = concatenate_inputs([old, new])
    if inputs is not None:
        latest_row = np.arange(len(ids))  # a position in the concatenated inputs
        latest_row[position[has_latest_row]] = len(old.ids) + np.flatnonzero(has_latest_row)
        inputs = {name: values[latest_row] for name, values in inputs.items()}

    sums = {
        name: _pad_with_zeros(old_sum, len(ids)) + sum_by(position, new.sums[name], len(ids))
        for name, old_sum in old.sums.items()
    }
    cells = old.cells
    if cells is not None and new.cells is not None:
        new_cells = replace(new.cells, owner=position[new.cells.owner])
        cells = concatenate_cells([cells, new_cells]).merged()
    return History(ids, **arrays, sums=sums, cells=cells, commons=commons, inputs=inputs)

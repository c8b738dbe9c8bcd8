"""Operations on groups of unequal size that are stored in one flat array.

The usual groups are the rows of each policyholder, or the terms of a series for each row. An array
``group`` gives the number of each element's group. A *run* is a stretch of consecutive elements of
one group.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from credfit.numerics.jet import Array, Numeric


def sum_by(group: Array, values: Numeric, n_groups: int) -> Array:
    """Add up the values within each group. A scalar stands for the same value everywhere."""
    if np.shape(values) != group.shape:
        values = np.broadcast_to(values, group.shape)
    return np.bincount(group, values, n_groups).astype(float, copy=False)


def mask_to_index(mask: Array) -> Any:
    """Return an index that selects the true elements: a slice, which copies nothing, if all are."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def run_starts(*keys: Array) -> Array:
    """Return a mask of the first element, and of those where any key differs from the previous."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def expand_runs(lengths: Array) -> tuple[Array, Array]:
    """Lay out runs of these lengths, and return each element's run and its position in the run.

    The lengths [2, 3] give the runs [0, 0, 1, 1, 1] and the positions [0, 1, 0, 1, 2].
    """
    run = np.repeat(np.arange(len(lengths)), lengths)
    first_of_run = np.cumsum(lengths) - lengths
    return run, np.arange(len(run)) - first_of_run[run]


def batches(costs: Array, budget: int) -> Iterator[slice]:
    """Cut a sequence of items into consecutive slices whose costs add up to about the budget."""
    cost_before = np.cumsum(costs) - costs
    starts = np.flatnonzero(run_starts(cost_before // budget))
    for start, stop in pairwise([*starts, len(costs)]):
        yield slice(start, stop)


def lookup(values: Array, position: Array, default: Any = 0.0) -> Array:
    """Return ``values[position]``, with the default where the position is -1 for "not found"."""
    if not len(values):
        return np.full(position.shape + values.shape[1:], default, dtype=values.dtype)
    selected = values[position]
    selected[position < 0] = default
    return selected


def sums_before(group: Array, values: Array) -> Array:
    """Return, along the last axis, the sum of the earlier values in each element's group.

    Each group must be one run. This is the prefix sum of Hillis and Steele (1986), in which each
    pass doubles the number of elements covered. Unlike a difference of cumulative sums it never
    subtracts, so a huge value cannot spoil its own result, or another group's, by rounding.
    """
    total = np.zeros_like(values)
    total[..., 1:] = np.where(group[1:] == group[:-1], values[..., :-1], 0.0)
    covered = 1
    while True:
        has_more = group[covered + 1 :] == group[: -covered - 1]
        if not has_more.any():
            return total
        total[..., covered + 1 :] += np.where(has_more, total[..., 1:-covered], 0.0)
        covered *= 2


def sums_of_others(group: Array, values: Array) -> Array:
    """Return, along the last axis, the sum of all other values in each element's run."""
    sums_after = sums_before(group[::-1], values[..., ::-1])[..., ::-1]
    return sums_before(group, values) + sums_after

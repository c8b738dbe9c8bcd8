"""Runs of unequal length in flat arrays: the rows of a policyholder, the terms of a series."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from credfit.numerics.jet import Array


def sum_by(owner: Array, values: Any, size: int) -> Array:
    """The sum of the values of each of ``size`` owners."""
    if np.shape(values) != owner.shape:
        values = np.broadcast_to(values, owner.shape)
    return np.bincount(owner, values, size).astype(float, copy=False)


def places_of(mask: Array) -> Any:
    """An index of the true elements, which copies nothing if they all are."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def run_starts(*keys: Array) -> Array:
    """A mask of the elements at which any of the keys changes."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def expand(lengths: Array) -> tuple[Array, Array]:
    """For runs of these lengths, each element's run and its place in that run."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def batches(costs: Array, budget: int) -> Iterator[slice]:
    """Consecutive slices whose costs each add up to about the budget."""
    batch = (np.cumsum(costs) - costs) // budget
    for start, stop in pairwise([*np.flatnonzero(run_starts(batch)), len(costs)]):
        yield slice(start, stop)


def lookup(values: Array, position: Array, default: Any = 0.0) -> Array:
    """``values[position]``, with the default where the position is -1."""
    if not len(values):
        return np.full(position.shape + values.shape[1:], default, dtype=values.dtype)
    found = values[position]
    found[position < 0] = default
    return found


def sums_before(owner: Array, values: Array) -> Array:
    """Along the last axis, the sum of the earlier values in each element's run of ``owner``.

    It doubles its reach in each pass and never subtracts, so no element's rounding reaches its own
    sum, or another run's.
    """
    total, step = np.zeros_like(values), 1
    total[..., 1:] = np.where(owner[1:] == owner[:-1], values[..., :-1], 0.0)
    while (reaches := owner[step + 1 :] == owner[: -step - 1]).any():
        total[..., step + 1 :] += np.where(reaches, total[..., 1:-step], 0.0)
        step *= 2
    return total


def sums_of_others(owner: Array, values: Array) -> Array:
    """The same for all other values in the run."""
    return sums_before(owner, values) + sums_before(owner[::-1], values[..., ::-1])[..., ::-1]

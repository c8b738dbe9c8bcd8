"""Blocks of policyholders whose histories are equally long, as period-by-policyholder tables."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from credfit.dataframes.labels import Labels
from credfit.errors import DataError
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, run_starts, sum_by

MAX_PERIODS = 1_000


@dataclass(frozen=True)
class Panel:
    """``cell`` is each row's place in the flattened table. A missing period is an empty cell."""

    rows: Rows
    cell: Array
    periods: int
    entry: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.periods, self.rows.n_groups

    @property
    def size(self) -> int:
        return self.periods * self.rows.n_groups

    def table(self, values: Any) -> Array:
        return sum_by(self.cell, values, self.size).reshape(self.shape)


def check_span(periods: int) -> None:
    if periods > MAX_PERIODS:
        raise DataError(
            f"A history spans {periods:,} periods, and the limit is {MAX_PERIODS:,}. time must "
            "step by one period: give years, period numbers or pandas Periods."
        )


def like_histories(
    first: Array, span: Array, by_entry: bool, capacity: Callable[[int], int]
) -> list[Array]:
    """Batches of policyholders with one span, and one entry if that matters."""
    check_span(span.max(initial=0))
    entry = first if by_entry else np.zeros_like(first)
    order = (
        np.lexsort((entry, span)) if by_entry else np.argsort(span.astype(np.int16), kind="stable")
    )
    cuts = [*np.flatnonzero(run_starts(span[order], entry[order])), len(order)]
    return [
        batch
        for start, stop in pairwise(cuts)
        for size in [max(1, capacity(int(span[order[start]])))]
        for batch in np.array_split(order[start:stop], -((start - stop) // size))
    ]


def panels_of(
    rows: Rows,
    capacity: Callable[[int], int],
    frame: Callable[[Array, Array], tuple[Array, Array]] | None = None,
    by_entry: bool = False,
) -> list[Panel]:
    """``capacity`` gives the policyholders in a block by its span.

    ``frame`` may widen the spans.
    """
    assert rows.groups is not None and rows.period is not None
    sizes = np.bincount(rows.group, minlength=rows.n_groups)
    starts = np.cumsum(sizes) - sizes
    first, last = rows.period[starts], rows.period[starts + sizes - 1]
    first = first if rows.entry is None else rows.entry[starts]
    if frame is not None:
        first, last = frame(first, last)
    span, panels = last - first + 1, []
    for batch in like_histories(first, span, by_entry, capacity):
        owner, place = expand(sizes[batch])
        chosen = starts[batch][owner] + place
        age = np.clip(rows.period[chosen] - first[batch][owner], 0, span[batch[0]] - 1)
        own = rows.take(chosen, Labels(owner, rows.groups.values[batch]))
        panels.append(
            Panel(own, age * len(batch) + owner, int(span[batch[0]]), int(first[batch[0]]))
        )
    return panels

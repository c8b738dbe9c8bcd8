"""What each policyholder's rows leave behind: a few sums, which is all that pricing needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from credfit.data.labels import concatenate, unite
from credfit.data.periods import Calendar
from credfit.data.rows import Rows
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, lookup, run_starts, sum_by

Sums: TypeAlias = dict[str, Array]

# Flags for a latest row that cannot be priced as it stands
SEVERAL_ROWS, UNSEEN_LEVEL = 1, 2


@dataclass(frozen=True)
class Cells:
    """Sums by policyholder and ``key``, a period or a level of the common effect, in that order."""

    owner: Array
    key: Array
    sums: Sums

    def merged(self) -> "Cells":
        """With one cell for each policyholder and key."""
        order = np.lexsort((self.key, self.owner))
        owner, key = self.owner[order], self.key[order]
        starts = run_starts(owner, key)
        cell = np.cumsum(starts) - 1
        sums = {name: sum_by(cell, v[order], int(starts.sum())) for name, v in self.sums.items()}
        return Cells(owner[starts], key[starts], sums)

    def of(self, owners: Array) -> tuple[Array, Array]:
        """The cells of these policyholders: which of them each belongs to, and where it is."""
        start = np.searchsorted(self.owner, owners)
        whose, place = expand(np.searchsorted(self.owner, owners, side="right") - start)
        return whose, start[whose] + place


def _stack(sums: list[Sums]) -> Sums:
    return {name: np.concatenate([part[name] for part in sums]) for name in sums[0]}


def _stack_cells(cells: list[Cells]) -> Cells:
    owner, key = np.concatenate([c.owner for c in cells]), np.concatenate([c.key for c in cells])
    return Cells(owner, key, _stack([c.sums for c in cells]))


Contributions: TypeAlias = tuple[Sums, Cells | None]  # by row


@dataclass(frozen=True)
class History:
    """Arrays by policyholder.

    ``first`` and ``last`` are periods. ``latest`` is the latest row's linear predictor for a unit
    of exposure, ``latest_common`` its place among ``commons``, and ``doubt`` its flags.
    """

    ids: pd.Index
    first: Array
    last: Array
    latest: Array
    latest_common: Array
    doubt: Array
    sums: Sums
    cells: Cells | None = None
    commons: pd.Index | None = None

    @classmethod
    def of_block(
        cls,
        rows: Rows,
        predictor: Array,
        rate: Array,
        unseen: Array,
        used: Array,
        contributions: Callable[[Rows, Array], Contributions],
    ) -> "History":
        assert rows.groups is not None
        group, size = rows.group, rows.n_groups
        last_row = np.append(np.flatnonzero(group[1:] != group[:-1]), len(rows) - 1)
        period = np.zeros(len(rows), dtype=np.int64) if rows.period is None else rows.period
        opens = run_starts(group, period)
        doubt = SEVERAL_ROWS * ~opens[last_row] + UNSEEN_LEVEL * unseen[last_row]
        common = np.zeros(size, np.intp) if rows.common is None else rows.common.codes[last_row]
        first, last = period[np.r_[0, last_row[:-1] + 1]], period[last_row]
        latest = rate[last_row]
        if not used.all():
            rows, predictor = rows.take(np.flatnonzero(used)), predictor[used]
            opens = run_starts(rows.group, period[used])
        by_row, cells = contributions(rows, predictor)
        by_row = {"periods": opens | (rows.period is None)} | by_row
        assert rows.groups is not None
        return cls(
            rows.groups.values,
            first,
            last,
            latest,
            common,
            doubt.astype(np.int8),
            {name: rows.total(values) for name, values in by_row.items()},
            None if cells is None else cells.merged(),
            None if rows.common is None else rows.common.values,
        )

    @classmethod
    def joined(cls, parts: list["History"]) -> "History":
        """Histories of different policyholders, end to end."""
        starts = np.cumsum([0, *(len(part.ids) for part in parts)])
        cells = [
            replace(part.cells, owner=part.cells.owner + start)
            for part, start in zip(parts, starts, strict=False)
            if part.cells is not None
        ]
        return cls(
            concatenate([part.ids for part in parts]),
            **{
                name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_POLICYHOLDER
            },
            sums=_stack([part.sums for part in parts]),
            cells=_stack_cells(cells) if cells else None,
            commons=parts[0].commons,
        )

    @cached_property
    def order(self) -> Array:
        """Positions in the order of the ids."""
        return self.ids.argsort()

    def check(self) -> None:
        """Refuse arrays that do not belong together, as those from a file might not."""
        arrays = [*(getattr(self, name) for name in _BY_POLICYHOLDER), *self.sums.values()]
        if any(array.shape != (len(self.ids),) for array in arrays) or not self.ids.is_unique:
            raise ValueError("the sums do not match the policyholders")

    def _check_new(self, new: "History", who: Array, calendar: Calendar, is_ordered: bool) -> None:
        clash = (who >= 0) & (new.first <= lookup(self.last, who))
        if not is_ordered:
            clash &= new.last >= lookup(self.first, who)
        if clash.any():
            i = who[np.argmax(clash)]
            raise DataError(
                f"The history already covers these periods of {calendar.name!r} for "
                f"{clash.sum():,} policyholders ({listing(new.ids[clash], 3)}); the first one's "
                f"runs from {calendar.label(self.first[i])} to {calendar.label(self.last[i])}. "
                "Nothing was added. Pass only later periods, or fit again on all rows."
            )

    def extended(self, new: "History", calendar: Calendar, is_ordered: bool) -> "History":
        """With more rows. A model in which order matters takes only later periods."""
        ids, place = unite(self.ids, new.ids, "groups")
        who = np.where(place < len(self.ids), place, -1)
        self._check_new(new, who, calendar, is_ordered)
        commons = self.commons
        if commons is not None and new.commons is not None and new.cells is not None:
            commons, level = unite(commons, new.commons, "common")
            recoded = replace(new.cells, key=level[new.cells.key])
            new = replace(new, latest_common=level[new.latest_common], cells=recoded)

        def grown(values: Array) -> Array:
            return np.pad(values, (0, len(ids) - len(values)))

        arrays = {name: grown(getattr(self, name)) for name in _BY_POLICYHOLDER}
        is_earlier = (who < 0) | (new.first < arrays["first"][place])
        is_later = (who < 0) | (new.last > arrays["last"][place])
        for name, values in arrays.items():
            chosen = is_earlier if name == "first" else is_later
            values[place[chosen]] = getattr(new, name)[chosen]
        sums = {
            name: grown(v) + sum_by(place, new.sums[name], len(ids))
            for name, v in self.sums.items()
        }
        cells = self.cells
        if cells is not None and new.cells is not None:
            cells = _stack_cells([cells, replace(new.cells, owner=place[new.cells.owner])]).merged()
        return History(ids, **arrays, sums=sums, cells=cells, commons=commons)


_BY_POLICYHOLDER = ("first", "last", "latest", "latest_common", "doubt")

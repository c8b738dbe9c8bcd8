"""What each policyholder's rows leave behind: a few sums, which is all that pricing needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing, plain_column
from credfit.dataframes.labels import concatenate, loosely, unite
from credfit.dataframes.partitions import Partitions
from credfit.dataframes.periods import Calendar
from credfit.errors import DataError, listing
from credfit.estimation.estimable import is_inestimable
from credfit.model_frame.dated import DATED_LEVEL, DATED_NUMBER
from credfit.model_frame.rows import Rows, log_exposure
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
    owner = np.concatenate([c.owner for c in cells])
    key = np.concatenate([c.key for c in cells], dtype=np.int64)
    return Cells(owner, key, _stack([c.sums for c in cells]))


def _plain_values(values: pd.Series) -> pd.Index:
    """Python's own values, so that tables of different types can follow each other."""
    present = ~is_missing(values)
    plain = np.full(len(values), None)
    plain[present] = plain_column(values[present]).astype(object)
    return pd.Index(plain, dtype=object, tupleize_cols=False)


def _stack_inputs(inputs: list[Any]) -> dict[str, pd.Index] | None:
    if any(part is None for part in inputs):
        return None
    joined = {n: np.concatenate([part[n].to_numpy(object) for part in inputs]) for n in inputs[0]}
    return {name: pd.Index(values, dtype=object) for name, values in joined.items()}


Contributions: TypeAlias = tuple[Sums, Cells | None]  # by row


@dataclass(frozen=True)
class History:
    """Arrays by policyholder.

    ``first`` and ``last`` are the periods of entry and of the last observation, which without one
    is the period before. The latest row is in ``latest_period``: ``latest`` is its linear predictor
    for a unit of exposure, ``latest_common`` its place among ``commons``, and ``flags`` say why it
    cannot be priced as it stands. ``inputs`` has its values in the terms that change with time.
    """

    ids: pd.Index
    first: Array
    last: Array
    latest_period: Array
    latest: Array
    latest_common: Array
    flags: Array
    sums: Sums
    cells: Cells | None = None
    commons: pd.Index | None = None
    inputs: dict[str, pd.Index] | None = None

    @classmethod
    def of_block(
        cls,
        rows: Rows,
        coefficients: Array,
        inestimable: Array,
        has_exposure: bool,
        statistics: Callable[[Rows, Array], Contributions],
    ) -> "History":
        """``statistics(rows, predictor)`` gives the `Contributions` of the rows that count."""
        predictor, unseen = rows.predictor(coefficients), is_inestimable(rows.design, inestimable)
        used = (rows.volume > 0) & ~unseen
        unseen = unseen if rows.unseen is None else unseen | rows.unseen[rows.position]
        group, size = rows.group, rows.n_groups
        last_row = np.append(np.flatnonzero(group[1:] != group[:-1]), len(rows) - 1)
        period = np.zeros(len(rows), dtype=np.int8) if rows.period is None else rows.period
        opens = run_starts(group, period)
        flags = SEVERAL_ROWS * ~opens[last_row] + UNSEEN_LEVEL * unseen[last_row] + rows.dated
        common = np.zeros(size, np.int8) if rows.common is None else rows.common.codes[last_row]
        first, last = period[np.r_[0, last_row[:-1] + 1]], period[last_row]
        latest, latest_period, inputs = predictor[last_row], last, None
        if has_exposure:
            latest = latest - log_exposure(rows.volume[last_row])
        if rows.entry is not None:
            last, observed = first - 1, rows.volume > 0
            np.maximum.at(last, group[observed], period[observed])
        if rows.inputs is not None:
            table = rows.inputs.iloc[rows.position[last_row]]
            inputs = {name: _plain_values(values) for name, values in table.items()}
        if not used.all():
            rows, predictor = rows.take(np.flatnonzero(used)), predictor[used]
            opens = run_starts(rows.group, period[used])
        by_row, cells = statistics(rows, predictor)
        by_row = {"periods": opens | (rows.period is None)} | by_row
        assert rows.groups is not None
        sums = {name: rows.total(values) for name, values in by_row.items()}
        arrays = first, last, latest_period, latest, common, flags.astype(np.int8)
        commons = None if rows.common is None else rows.common.values
        return cls(rows.groups.values, *arrays, sums, cells and cells.merged(), commons, inputs)

    @classmethod
    def joined(cls, parts: list["History"]) -> "History":
        """Histories of different policyholders, end to end."""
        starts = np.cumsum([0, *(len(part.ids) for part in parts)])
        cells = [
            replace(part.cells, owner=part.cells.owner + start)
            for part, start in zip(parts, starts, strict=False)
            if part.cells is not None
        ]

        def joined(name: str) -> Array:
            dtype = np.int64 if name in _PERIODS else None  # a block's are in fewer bits
            return np.concatenate([getattr(part, name) for part in parts], dtype=dtype)

        return cls(
            concatenate([part.ids for part in parts]),
            **{name: joined(name) for name in BY_POLICYHOLDER},
            sums=_stack([part.sums for part in parts]),
            cells=_stack_cells(cells) if cells else None,
            commons=parts[0].commons,
            inputs=_stack_inputs([part.inputs for part in parts]),
        )

    @cached_property
    def order(self) -> Array:
        """Positions in the order of the ids."""
        return self.ids.argsort()

    @cached_property
    def _loose_ids(self) -> pd.Index:
        return loosely(self.ids).unique()

    def respelt(self, strangers: pd.Index) -> pd.Index:
        """Which of these unknown ids differ from a known one only in how they are written."""
        levels = self.ids.levels if isinstance(self.ids, pd.MultiIndex) else [self.ids]
        if not len(strangers) or all(level.dtype.kind != "O" for level in levels):
            return strangers[:0]
        return strangers[self._loose_ids.get_indexer(loosely(strangers)) >= 0]

    def _check_new(
        self, new: "History", group: Array, calendar: Calendar, is_ordered: bool
    ) -> None:
        clash = (group >= 0) & (new.first <= lookup(self.last, group))
        if not is_ordered:
            clash &= new.last >= lookup(self.first, group)
        if clash.any():
            i = group[np.argmax(clash)]
            raise DataError(
                f"The history already covers these periods of {calendar.name!r} for "
                f"{clash.sum():,} policyholders ({listing(new.ids[clash], 3)}); the first one's "
                f"runs from {calendar.label(self.first[i])} to {calendar.label(self.last[i])}. "
                "Nothing was added. Pass only later periods, or fit again on all rows."
            )

    def extended(self, new: "History", calendar: Calendar, is_ordered: bool) -> "History":
        """With more rows. A model in which order matters takes only later periods."""
        ids, place = unite(self.ids, new.ids, "groups")
        group = np.where(place < len(self.ids), place, -1)
        self._check_new(new, group, calendar, is_ordered)
        commons = self.commons
        if commons is not None and new.commons is not None and new.cells is not None:
            commons, level = unite(commons, new.commons, "common")
            recoded = replace(new.cells, key=level[new.cells.key])
            new = replace(new, latest_common=level[new.latest_common], cells=recoded)

        def grown(values: Array) -> Array:
            return np.pad(values, (0, len(ids) - len(values)))

        arrays = {name: grown(getattr(self, name)) for name in BY_POLICYHOLDER}
        is_earlier = (group < 0) | (new.first < arrays["first"][place])
        is_later = (group < 0) | ((new.last >= new.first) & (new.last > arrays["last"][place]))
        is_latest = (group < 0) | (new.latest_period >= arrays["latest_period"][place])
        for name, values in arrays.items():
            chosen = {"first": is_earlier, "last": is_later}.get(name, is_latest)
            values[place[chosen]] = getattr(new, name)[chosen]
        arrays["flags"] |= self.flags[0] & (DATED_LEVEL | DATED_NUMBER)  # the fit found these
        source = np.arange(len(ids))
        source[place[is_latest]] = len(self.ids) + np.flatnonzero(is_latest)
        both = _stack_inputs([self.inputs, new.inputs])
        inputs = both and {name: values[source] for name, values in both.items()}
        sums = {
            name: grown(v) + sum_by(place, new.sums[name], len(ids))
            for name, v in self.sums.items()
        }
        cells = self.cells
        if cells is not None and new.cells is not None:
            cells = _stack_cells([cells, replace(new.cells, owner=place[new.cells.owner])]).merged()
        return History(ids, **arrays, sums=sums, cells=cells, commons=commons, inputs=inputs)


_PERIODS = ("first", "last", "latest_period")
BY_POLICYHOLDER = (*_PERIODS, "latest", "latest_common", "flags")


@dataclass(frozen=True)
class PendingHistory:
    """The rows of a fit, which are summed up when a premium first needs them."""

    rows: Partitions
    of_block: Callable[[Rows], History]
    compacted: Callable[[History], History]

    def joined(self) -> Any:
        """The history, left where the rows are."""
        blocks = self.rows.map(lambda rows, of: [*map(of, rows.blocks())], self.of_block)
        compacted = self.compacted  # The task that Dask sends must not refer to the rows.
        return blocks.join(lambda parts: compacted(History.joined([*chain.from_iterable(parts)])))

    def summed(self) -> History:
        return self.joined().compute() if self.rows.is_remote else self.joined()

"""The policyholders' history: the few sums over their past rows that a premium depends on.

A fitted model keeps, and saves, a `History` in place of its table. The module `history_from_rows`
builds one, `history_update` adds new periods to one, and each model's `Rating` decides which sums
it holds. Periods are whole numbers that step by one. The *common effect* of some linear models is a
random effect that many policyholders share, such as that of a calendar year.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from credfit.dataframes.labels import normalise_labels
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs, run_starts, sum_by

# Sufficient statistics by name, such as "actual" and "expected". The arrays are equally long.
Sums: TypeAlias = dict[str, Array]
# By the name of a column of the table, its value in each policyholder's latest row.
LatestInputs: TypeAlias = dict[str, pd.Index]

# These bits of `History.flags` say why a policyholder's latest row cannot be priced as it stands.
SEVERAL_ROWS = 1  # Its last period has several rows, so none of them is the latest.
UNSEEN_LEVEL = 2  # The row has a level that the fit never saw, or never saw a claim in.

# These are the names of the fields of `History` that are one array over the policyholders.
PERIOD_FIELDS = ("first", "last", "latest_period")
BY_POLICYHOLDER = (*PERIOD_FIELDS, "latest", "latest_common", "flags")


@dataclass(frozen=True)
class Cells:
    """A sparse table of sums, for the models that need more than each policyholder's totals.

    Every array has an element for each cell. The cells of a `History` are sorted by policyholder
    and then by key.

    Attributes
    ----------
    owner
        The position of the cell's policyholder in the history.
    key
        The cell's period, or in a model with a common effect the position of its level.
    sums
        The sufficient statistics of the cell.
    """

    owner: Array
    key: Array
    sums: Sums

    def merged(self) -> "Cells":
        """Sort the cells, and add up those that have the same policyholder and key."""
        order = np.lexsort((self.key, self.owner))
        owner = self.owner[order]
        key = self.key[order]
        starts_cell = run_starts(owner, key)
        cell = np.cumsum(starts_cell) - 1
        n_cells = int(starts_cell.sum())
        sums = {name: sum_by(cell, values[order], n_cells) for name, values in self.sums.items()}
        return Cells(owner[starts_cell], key[starts_cell], sums)

    def of(self, owners: Array) -> tuple[Array, Array]:
        """Find all cells of the policyholders at the positions ``owners``.

        Both results have an element for each cell that is found: the position of its policyholder
        in ``owners``, and its own position among the cells, which must be sorted.
        """
        start = np.searchsorted(self.owner, owners)
        stop = np.searchsorted(self.owner, owners, side="right")
        position_in_owners, offset = expand_runs(stop - start)
        return position_in_owners, start[position_in_owners] + offset


# What some rows add to a history. The sums have an element for each row, and so have the cells,
# which are None in a model that needs none.
Contributions: TypeAlias = tuple[Sums, Cells | None]


@dataclass(frozen=True)
class History:
    """The experience of every policyholder, and its latest row, from which a renewal is priced.

    Every array has an element for each policyholder. In a model without a time column, all rows
    are in period 0.

    Attributes
    ----------
    ids
        The policyholders' ids. In a hierarchical model they are paths, in a MultiIndex.
    first
        The period of the policyholder's first row.
    last
        The period of its last observation. If all its rows have zero weight, it is ``first - 1``.
    latest_period
        The period of its latest row. It is later than ``last`` if that row has zero weight, in a
        model that keeps such rows to mark the passing of time.
    latest
        The linear predictor of the latest row, for one unit of exposure.
    latest_common
        The position in ``commons`` of the latest row's level, or 0 without a common effect.
    flags
        The sum of the bits `SEVERAL_ROWS` and `UNSEEN_LEVEL` that apply to the latest row. Two more
        bits, from `credfit.model_frame.time_stand_ins`, mark a formula whose covariates follow the
        period.
    sums
        The sufficient statistics, summed over the policyholder's rows. "periods" counts its
        periods, or without a time column its rows.
    cells
        Sums by policyholder and period, or by policyholder and common level, if the model has any.
    commons
        The levels of the common effect, if the model has one.
    inputs
        If the model's terms use the time column, the latest row's values in the columns of those
        terms. They allow the terms to be evaluated again for the next period.
    fitted_first, fitted_last
        What ``first`` and ``last`` were in the fit, whose policyholders precede any later ones.
        They are None until the history is updated, and in a model without credibility terms.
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
    inputs: LatestInputs | None = None
    fitted_first: Array | None = None
    fitted_last: Array | None = None

    @property
    def fitted_span(self) -> tuple[Array, Array]:
        """The first and last period in the fit, for each of the policyholders that it had."""
        if self.fitted_first is None or self.fitted_last is None:
            return self.first, self.last
        return self.fitted_first, self.fitted_last

    def was_fitted(self, group: Array, period: Array | None) -> Array:
        """Say whether the fit had each row's policyholder, over a span with the row's period.

        ``group`` has the policyholders' positions in this history, or -1.
        """
        first, last = self.fitted_span
        is_known = (group >= 0) & (group < len(first))
        if period is None:
            return is_known
        position = np.where(is_known, group, 0)
        return is_known & (first[position] <= period) & (period <= last[position])

    @cached_property
    def order(self) -> Array:
        """The positions of the policyholders, sorted by their ids."""
        return self.ids.argsort()

    @cached_property
    def _normalised_ids(self) -> pd.Index:
        """The distinct ids without their case, outer spaces and leading zeros."""
        return normalise_labels(self.ids).unique()

    def misspelt_ids(self, unknown_ids: pd.Index) -> pd.Index:
        """Return the unknown ids that match a known one but for case, spaces or leading zeros."""
        levels = self.ids.levels if isinstance(self.ids, pd.MultiIndex) else [self.ids]
        has_text_ids = any(level.dtype.kind == "O" for level in levels)
        if not len(unknown_ids) or not has_text_ids:
            return unknown_ids[:0]
        return unknown_ids[self._normalised_ids.get_indexer(normalise_labels(unknown_ids)) >= 0]


def concatenate_sums(parts: list[Sums]) -> Sums:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def concatenate_cells(parts: list[Cells]) -> Cells:
    """Put the cells end to end, without sorting or merging them."""
    owner = np.concatenate([part.owner for part in parts])
    key = np.concatenate([part.key for part in parts], dtype=np.int64)
    return Cells(owner, key, concatenate_sums([part.sums for part in parts]))


def concatenate_inputs(histories: list[History]) -> LatestInputs | None:
    """Put the ``inputs`` of these histories end to end, or return None if one of them has none."""
    parts = [history.inputs for history in histories if history.inputs is not None]
    if len(parts) < len(histories):
        return None
    inputs = {}
    for name in parts[0]:
        values = np.concatenate([part[name].to_numpy(object) for part in parts])
        inputs[name] = pd.Index(values, dtype=object)
    return inputs

"""This module sums rows of data into a `History`, which has each policyholder's totals.

`ModelPricer` uses it on the rows of a fit, and on those that are passed to ``update``. `Rows` are
clean rows sorted by policyholder and period. Their ``volume`` is the exposure, the number of claims
or the weight. They are summed in *blocks*: runs of whole policyholders that fit in the processor's
cache. A portfolio has one *partition* if it is in memory, and several if it is a Dask table.

A history has, for each policyholder, its sums, its ``first`` and ``last`` observed periods, and its
latest row, from which a renewal is priced. The latest row may be one without volume. ``latest`` is
its linear predictor, and ``flags`` are bits that say why it cannot be priced as it stands, such as
several rows in that period. Some models also keep *cells*: sums by policyholder and period, or by
policyholder and level of a *common* effect, which is one that many policyholders share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import is_missing, to_numpy_backed
from credfit.dataframes.labels import concatenate_labels
from credfit.dataframes.partitions import Partitions
from credfit.estimation.estimable import is_inestimable
from credfit.experience_rating.history import (
    BY_POLICYHOLDER,
    PERIOD_FIELDS,
    SEVERAL_ROWS,
    UNSEEN_LEVEL,
    Contributions,
    History,
    LatestInputs,
    concatenate_cells,
    concatenate_inputs,
    concatenate_sums,
)
from credfit.model_frame.rows import Rows, log_exposure
from credfit.numerics.jet import Array
from credfit.numerics.ragged import run_starts


def _as_python_objects(column: pd.Series) -> pd.Index:
    """Convert a column to Python objects, so that a later table may have another dtype."""
    is_present = ~is_missing(column)
    objects = np.full(len(column), None)
    objects[is_present] = to_numpy_backed(column[is_present]).astype(object)
    return pd.Index(objects, dtype=object, tupleize_cols=False)


def _latest_inputs(rows: Rows, latest_row: Array) -> LatestInputs | None:
    """Return the latest rows' values in the columns of the terms that change with time."""
    if rows.inputs is None:
        return None
    table = rows.inputs.iloc[rows.position[latest_row]]
    return {name: _as_python_objects(column) for name, column in table.items()}


def _last_observed_period(rows: Rows, period: Array, first_period: Array) -> Array:
    """Return each policyholder's last period with volume, or else the one before its first."""
    last_period = first_period - 1
    is_observed = rows.volume > 0
    np.maximum.at(last_period, rows.group[is_observed], period[is_observed])
    return last_period


def history_of_block(
    rows: Rows,
    coefficients: Array,
    inestimable: Array,
    has_exposure: bool,
    statistics: Callable[[Rows, Array], Contributions],
) -> History:
    """Sum one block of rows into the history of its policyholders.

    A row adds nothing to the sums if it has no volume, or if its mean cannot be estimated. It may
    still be its policyholder's latest row.

    Parameters
    ----------
    rows
        All rows of some policyholders.
    coefficients
        The fitted coefficients of the columns of the design.
    inestimable
        The directions in those coefficients that the fit could not estimate, as columns.
    has_exposure
        Whether the linear predictor includes the log of an exposure.
    statistics
        The model's function from rows and their linear predictor to each row's sufficient
        statistics, and to their cells or None.
    """
    assert rows.groups is not None
    ids = rows.groups.values
    group = rows.group
    predictor = rows.predictor(coefficients)
    period = np.zeros(len(rows), dtype=np.int8) if rows.period is None else rows.period
    starts_period = run_starts(group, period)
    latest_row = np.append(np.flatnonzero(group[1:] != group[:-1]), len(rows) - 1)

    first_period = period[np.r_[0, latest_row[:-1] + 1]]
    latest_period = period[latest_row]
    last_period = latest_period
    if rows.entry is not None:  # Some rows have no volume, and only mark the passing of time.
        last_period = _last_observed_period(rows, period, first_period)

    latest_predictor = predictor[latest_row]
    if has_exposure:
        latest_predictor = latest_predictor - log_exposure(rows.volume[latest_row])
    latest_common = np.zeros(rows.n_groups, np.int8)
    if rows.common is not None:
        latest_common = rows.common.codes[latest_row]

    has_no_mean = is_inestimable(rows.design, inestimable)
    is_unseen = has_no_mean if rows.unseen is None else has_no_mean | rows.unseen[rows.position]
    flags = SEVERAL_ROWS * ~starts_period[latest_row] + UNSEEN_LEVEL * is_unseen[latest_row]
    flags = flags + rows.dated  # These bits mark a formula whose covariates follow the period.

    is_counted = (rows.volume > 0) & ~has_no_mean
    counted = rows
    if not is_counted.all():
        counted = rows.take(np.flatnonzero(is_counted))
        predictor = predictor[is_counted]
        starts_period = run_starts(counted.group, period[is_counted])
    row_statistics, cells = statistics(counted, predictor)
    # Without a time column, every row counts as a period.
    row_statistics = {"periods": starts_period | (rows.period is None)} | row_statistics

    return History(
        ids=ids,
        first=first_period,
        last=last_period,
        latest_period=latest_period,
        latest=latest_predictor,
        latest_common=latest_common,
        flags=flags.astype(np.int8),
        sums={name: counted.total(values) for name, values in row_statistics.items()},
        cells=None if cells is None else cells.merged(),
        commons=None if rows.common is None else rows.common.values,
        inputs=_latest_inputs(rows, latest_row),
    )


def concatenate_histories(histories: list[History]) -> History:
    """Put the histories of different policyholders end to end."""
    arrays = {}
    for name in BY_POLICYHOLDER:
        dtype = np.int64 if name in PERIOD_FIELDS else None  # A block has them in fewer bits.
        parts = [getattr(history, name) for history in histories]
        arrays[name] = np.concatenate(parts, dtype=dtype)

    cells = []
    starts = np.cumsum([0, *(len(history.ids) for history in histories[:-1])])
    for history, start in zip(histories, starts, strict=True):
        if history.cells is not None:
            cells.append(replace(history.cells, owner=history.cells.owner + start))

    return History(
        ids=concatenate_labels([history.ids for history in histories]),
        **arrays,
        sums=concatenate_sums([history.sums for history in histories]),
        cells=concatenate_cells(cells) if cells else None,
        commons=histories[0].commons,
        inputs=concatenate_inputs(histories),
    )


def _histories_of_blocks(rows: Rows, sum_block: Callable[[Rows], History]) -> list[History]:
    return [sum_block(block) for block in rows.blocks()]


@dataclass(frozen=True)
class PendingHistory:
    """The rows of a fit, which are summed into a history only when a premium first needs it.

    Attributes
    ----------
    rows
        The partitions of the portfolio, each a `Rows`.
    sum_block
        The function that returns the history of one block.
    finish
        The model's last step on the whole history, which may merge its cells or raise an error.
    """

    rows: Partitions
    sum_block: Callable[[Rows], History]
    finish: Callable[[History], History]

    def sum_where_rows_are(self) -> Any:
        """Return the history, or for a Dask table a lazy object that yields it on a worker."""
        finish = self.finish  # The task that Dask sends must not refer to self, which has the rows.

        def combine(partitions: list[list[History]]) -> History:
            blocks = [history for partition in partitions for history in partition]
            return finish(concatenate_histories(blocks))

        return self.rows.map(_histories_of_blocks, self.sum_block).join(combine)

    @cached_property
    def history(self) -> History:
        """The history in this process. It is summed on first use, and then kept."""
        history = self.sum_where_rows_are()
        return history.compute() if self.rows.is_remote else history

"""Which rows can be used: the rules for missing, impossible and empty values."""

import copy
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows, name_rows
from credfit.dataframes.labels import Labels, encode
from credfit.errors import DataError
from credfit.model_frame.outcomes import is_fractional
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array

Tally = dict[str, tuple[int, list[Any]]]  # for each reason: how many rows, and the first few
MISSING = re.compile(r"missing( or not finite)?$")  # among those reasons
_LARGEST_LOG_OFFSET = 50.0


def describe(tallies: Iterable[Tally]) -> str:
    """The reasons, each with its rows, over all partitions."""
    total: Tally = {}
    for tally in tallies:
        for reason, (count, labels) in tally.items():
            before = total.get(reason, (0, []))
            total[reason] = (before[0] + count, before[1] + labels)
    return "; ".join(f"{name_rows(*rows)} {reason}" for reason, rows in total.items())


class Screen:
    """A table's role columns as arrays, with the rows to ``keep`` and why the others go.

    An ``idle`` row is not kept, only because it has no exposure or weight. The arrays that it has
    ``made`` are no views of the caller's.
    """

    def __init__(
        self, table: pd.DataFrame, roles: Roles, given: dict[str, Any], wanted: Iterable[str]
    ) -> None:
        self.table, self.roles = table, roles
        self.keep = np.ones(len(table), dtype=bool)
        self.has_response = False
        self.idle: Array | None = None
        self.left_out: Tally = {}
        self.remarks: Tally = {}
        self.made: list[Array] = []
        self.labels: dict[str, Labels] = {}
        self.y = self.offset = np.broadcast_to(0.0, len(table))
        self.volume = np.broadcast_to(1.0, len(table))
        for role in wanted:
            if role in ("groups", "common", "time"):
                self._read_labels(role, given)
            elif role == "offset":
                self._read_offset(given)
            else:
                self._read_volume(role, given)

    def copy(self) -> "Screen":
        other = copy.copy(self)
        other.left_out, other.remarks = dict(self.left_out), dict(self.remarks)
        return other

    def count(self, tally: Tally, mask: Array, reason: str) -> bool:
        rows = np.flatnonzero(mask & self.keep) if mask.any() else ()
        if len(rows):
            before = tally.get(reason, (0, self.table.index[rows[:3]].tolist()))
            tally[reason] = (before[0] + len(rows), before[1])
        return bool(len(rows))

    def drop(self, mask: Array, reason: str) -> None:
        if self.count(self.left_out, mask, reason):
            self.keep = self.keep & ~mask
        if self.idle is not None:
            self.idle = self.idle & ~mask

    def needs_levels(self) -> Array:
        """A row that is only added to a history, and adds nothing to it, needs no level."""
        return self.keep & (self.volume > 0) if self.has_response else self.keep

    def kept_or_idle(self) -> Array:
        return self.keep if self.idle is None else self.keep | self.idle

    def drop_missing(self, mask: Array, what: str) -> None:
        self.drop(mask, f"where {what} is missing or not finite")

    def refuse(self, mask: Array, what: str, remedy: str) -> None:
        if mask.any():
            raise DataError(f"{what} in {describe_rows(self.table.index, mask)}. {remedy}")

    def refuse_negative(self, values: Array, what: str) -> None:
        negative = (values < 0) & np.isfinite(values)
        self.refuse(negative, f"{what} is negative", "Correct these rows or remove them.")

    def whole(self, values: Array, what: str) -> Array:
        rounded = np.rint(values)
        if not np.array_equal(rounded, values):
            remedy = "Give the count itself, not a rate."
            self.refuse(is_fractional(values), f"{what} is not a whole number", remedy)
        self.made = [*self.made, rounded]
        return rounded

    def _read_labels(self, role: str, given: dict[str, Any]) -> None:
        if role == "time":
            self.labels[role] = encode(self.roles.series(role, self.table, given), is_small=True)
        else:
            self.labels[role] = self.roles.ids(role, self.table, given)
        self.drop(self.labels[role].missing, f"where {self.roles.title(role)} is missing")

    def _read_offset(self, given: dict[str, Any]) -> None:
        title = self.roles.title("offset")
        self.offset = self.roles.numbers("offset", self.table, given)
        finite = np.isfinite(self.offset)
        self.drop_missing(~finite, title)
        if self.roles.outcome.has_log_link:
            self.refuse(
                finite & (self.offset > _LARGEST_LOG_OFFSET),
                f"{title} is above {_LARGEST_LOG_OFFSET:g}",
                "An offset is on the log scale: give the log of a premium, not the premium.",
            )

    def _read_volume(self, role: str, given: dict[str, Any]) -> None:
        title = self.roles.title(role)
        self.volume = self.roles.numbers(role, self.table, given)
        self.drop_missing(~np.isfinite(self.volume), title)
        self.refuse_negative(self.volume, title)
        if self.roles.outcome.has_whole_volume:
            self.volume = self.whole(self.volume, title)

    def read_response(self, given: dict[str, Any], notes_idle: bool = False) -> None:
        self.y, self.has_response = self.roles.observed(self.table, given), True
        idle = (self.volume == 0) & self.keep if notes_idle else None
        self.roles.outcome.screen(self, self.roles.response_name)
        if idle is not None and idle.any():
            self.idle, self.y = idle, np.where(idle, 0.0, self.y)

"""Which rows can be used: the rules for missing, impossible and empty values."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.portfolio.roles import Roles
from credfit.tables.frames import describe_rows, name_rows
from credfit.tables.labels import Labels, encode

Tally = dict[str, tuple[int, list[Any]]]  # for each reason: how many rows, and the first few
_LARGEST_LOG_OFFSET = 50.0


def describe(tallies: Iterable[Tally]) -> str:
    """The reasons, each with its rows, over all partitions."""
    total: Tally = {}
    for tally in tallies:
        for reason, (count, labels) in tally.items():
            before = total.get(reason, (0, []))
            total[reason] = (before[0] + count, before[1] + labels)
    return "; ".join(f"{name_rows(*rows)} {reason}" for reason, rows in total.items())


def is_fractional(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 1e-9 * (1.0 + np.abs(values))


class Screen:
    """A table's role columns as arrays, with the rows to ``keep`` and why the others go.

    An ``idle`` row is not kept, only because it has no exposure or weight.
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

    def _refuse(self, mask: Array, what: str, remedy: str) -> None:
        if mask.any():
            raise DataError(f"{what} in {describe_rows(self.table.index, mask)}. {remedy}")

    def _refuse_negative(self, values: Array, what: str) -> None:
        negative = (values < 0) & np.isfinite(values)
        self._refuse(negative, f"{what} is negative", "Correct these rows or remove them.")

    def _whole(self, values: Array, what: str) -> Array:
        rounded = np.rint(values)
        if not np.array_equal(rounded, values):
            remedy = "Give the count itself, not a rate."
            self._refuse(is_fractional(values), f"{what} is not a whole number", remedy)
        return rounded

    def _read_labels(self, role: str, given: dict[str, Any]) -> None:
        if role == "time":
            self.labels[role] = encode(self.roles.series(role, self.table, given))
        else:
            self.labels[role] = self.roles.ids(role, self.table, given)
        self.drop(self.labels[role].missing, f"where {self.roles.title(role)} is missing")

    def _read_offset(self, given: dict[str, Any]) -> None:
        title = self.roles.title("offset")
        self.offset = self.roles.numbers("offset", self.table, given)
        finite = np.isfinite(self.offset)
        self.drop_missing(~finite, title)
        if self.roles.outcome in ("counts", "sizes", "positive"):
            self._refuse(
                finite & (self.offset > _LARGEST_LOG_OFFSET),
                f"{title} is above {_LARGEST_LOG_OFFSET:g}",
                "An offset is on the log scale: give the log of a premium, not the premium.",
            )

    def _read_volume(self, role: str, given: dict[str, Any]) -> None:
        title = self.roles.title(role)
        self.volume = self.roles.numbers(role, self.table, given)
        self.drop_missing(~np.isfinite(self.volume), title)
        self._refuse_negative(self.volume, title)
        if role == "counts" or self.roles.outcome == "shares":
            self.volume = self._whole(self.volume, title)

    def read_response(self, given: dict[str, Any], notes_idle: bool = False) -> None:
        roles, name = self.roles, f"the response {self.roles.response_name}"
        self.y = y = roles.observed(self.table, given)
        self.has_response = True
        empty, finite = self.volume == 0, np.isfinite(y)
        not_positive = f"where {name} is 0 or less"
        if roles.outcome == "sizes":
            # Rows without a usable claim stay, with no weight: they still have to be priced.
            amount = (y != 0) & ~np.isnan(y)
            self.count(self.left_out, empty & amount, "with an amount but a count of 0")
            self.count(self.left_out, ~empty & ~finite, f"where {name} is missing or not finite")
            self.count(
                self.left_out,
                ~empty & finite & (y <= 0),
                f"{not_positive} (the frequency model should then count paid claims only)",
            )
            paid = ~empty & finite & (y > 0)
            self.y, self.volume = np.where(paid, y, 0.0), np.where(paid, self.volume, 0.0)
            return
        if roles.outcome == "counts":
            self._refuse_negative(y, f"The count {roles.response_name}")
            self.y = self._whole(y, f"The count {roles.response_name}")
            self._refuse(
                empty & finite & (y > 0),
                f"{roles.title('exposure')} is 0 although there is a claim",
                "Correct the exposure or remove these rows.",
            )
        idle = empty & self.keep if notes_idle else None
        self.drop(empty, f"where {roles.title(roles.volume or 'weights')} is 0")
        self.drop_missing(~finite, name)
        if roles.outcome == "positive":
            self.drop(y <= 0, f"{not_positive} (the premium is then that of a positive amount)")
        elif roles.outcome == "shares":
            with np.errstate(invalid="ignore"):
                impossible = (y < 0) | (y > 1) | is_fractional(y * self.volume)
            self._refuse(
                self.keep & impossible,
                f"{roles.response_name} is not a share of whole trials",
                "Give successes / trials as the response, and the trials as weights.",
            )
        if idle is not None and idle.any():
            self.idle, self.y = idle, np.where(idle, 0.0, self.y)

"""Deciding which rows of a table can be used, both for a fit and for pricing.

A missing value drops its row, and the reason is recorded for one warning later. An impossible
value, such as a negative exposure, is refused with a DataError.

A *role* is a keyword by which the user names a column, such as "groups", "time" or "exposure".
`Roles` holds a model's column names and its kind of response, and reads them from a table. The
argument ``given`` maps roles to the names or arrays that were passed in the current call. A row's
*volume* is its exposure, its number of claims or its weight, whichever the model has.
"""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows, format_row_count
from credfit.dataframes.labels import Labels, factorize_labels
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.model_frame.outcomes import (
    ClaimCounts,
    ClaimSizes,
    LossRates,
    PositiveAmounts,
    Proportions,
    is_fractional,
)
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array

# This maps a reason, such as "where x is missing", to its number of rows and their first labels.
RowTally = dict[str, tuple[int, list[Any]]]

_LABELS_SHOWN = 3  # A message names this many rows for each reason.
_MAX_LOG_OFFSET = 50.0  # No premium is exp(50), so a larger offset cannot be a logarithm.


def describe_tallies(tallies: Iterable[RowTally]) -> str:
    """Add up the tallies, and word them like "1 row (index 7) where x is missing; 2 rows ..."."""
    total: RowTally = {}
    for tally in tallies:
        for reason, (count, labels) in tally.items():
            earlier_count, earlier_labels = total.get(reason, (0, []))
            total[reason] = (earlier_count + count, earlier_labels + labels)
    return "; ".join(
        f"{format_row_count(count, labels)} {reason}" for reason, (count, labels) in total.items()
    )


def only_missing_values(tally: RowTally) -> RowTally:
    """Return the part of a tally whose reasons are missing values."""
    endings = ("missing", "missing or not finite")
    return {reason: rows for reason, rows in tally.items() if reason.endswith(endings)}


def out_of_range_notes(tallies: Iterable[RowTally]) -> list[str]:
    """Return the warning for the ``out_of_range`` tallies of some tables, if they have any rows."""
    description = describe_tallies(tallies)
    if not description:
        return []
    return [f"Held at the boundary of a spline or of learnt bands: {description}."]


class ScreenedTable:
    """A table's role columns as arrays, with the rows that are kept and why the others are not.

    The constructor reads the ``wanted`` roles. The response is read only by `read_response`, since
    a table that is priced need not have one. Every array has an entry for each row of the table.

    Attributes
    ----------
    y, volume, offset
        The response, the volume and the offset. They are 0, 1 and 0 unless they have been read.
    y_is_copy, volume_is_copy
        Whether that array is known to share no memory with the user's data, so that a model can
        keep it without copying it again.
    labels
        The columns of "groups", "time" and "common", as integer codes into their distinct values.
    keep
        A mask of the usable rows. It is never changed in place: dropping a row replaces it.
    idle
        A mask of the rows that are dropped only because their volume is zero, for a model in which
        such periods still count as part of a history. Otherwise it is None.
    left_out
        The tally of the dropped rows. A row counts under the first reason that dropped it.
    out_of_range
        The tally of the rows in which an input lies beyond the fitted range of a spline or of
        bands. They are kept, with that input held at the end of the range.
    """

    def __init__(
        self, table: pd.DataFrame, roles: Roles, given: dict[str, Any], wanted: Iterable[str]
    ) -> None:
        self.table = table
        self.roles = roles
        self.y = np.broadcast_to(0.0, len(table))
        self.volume = np.broadcast_to(1.0, len(table))
        self.offset = np.broadcast_to(0.0, len(table))
        self.y_is_copy = False
        self.volume_is_copy = False
        self.has_response = False
        self.labels: dict[str, Labels] = {}
        self.keep = np.ones(len(table), dtype=bool)
        self.idle: Array | None = None
        self.left_out: RowTally = {}
        self.out_of_range: RowTally = {}
        for role in wanted:
            if role in ("groups", "common", "time"):
                self._read_labels(role, given)
            elif role == "offset":
                self._read_offset(given)
            else:
                self._read_volume(role, given)

    def copy(self) -> "ScreenedTable":
        """Return a copy that shares the arrays, but from which rows can be dropped separately."""
        duplicate = copy.copy(self)
        duplicate.left_out = dict(self.left_out)
        duplicate.out_of_range = dict(self.out_of_range)
        return duplicate

    def kept_or_idle(self) -> Array:
        return self.keep if self.idle is None else self.keep | self.idle

    def rows_needing_levels(self) -> Array:
        """Return a mask of the rows in which a level that the fit never saw would matter.

        These are the kept rows. But a table that has a response is read as past experience, and
        there a row of zero volume adds nothing, whatever its levels are.
        """
        return self.keep & (self.volume > 0) if self.has_response else self.keep

    # Dropping, counting and refusing rows

    def drop(self, mask: Array, reason: str) -> None:
        """Drop the masked rows. The reason follows "3 rows" in the warning."""
        if self._add_to_tally(self.left_out, mask, reason):
            self.keep = self.keep & ~mask
        if self.idle is not None:
            self.idle = self.idle & ~mask

    def drop_missing(self, mask: Array, subject: str) -> None:
        self.drop(mask, f"where {subject} is missing or not finite")

    def count_out_of_range(self, mask: Array, subject: str) -> None:
        self._add_to_tally(self.out_of_range, mask, f"beyond the range of {subject}")

    def screen_factor(self, name: str, evaluated: ExpressionValues) -> None:
        """Drop the rows where a factor of the formula is missing, and count those out of range."""
        self.drop_missing(evaluated.missing, name)
        if evaluated.held is not None:
            self.count_out_of_range(evaluated.held, name)

    def _add_to_tally(self, tally: RowTally, mask: Array, reason: str) -> bool:
        """Count those masked rows that are still kept, and return whether there were any."""
        if not mask.any():
            return False
        rows = np.flatnonzero(mask & self.keep)
        if not len(rows):
            return False
        first_labels = self.table.index[rows[:_LABELS_SHOWN]].tolist()
        earlier_count, labels = tally.get(reason, (0, first_labels))
        tally[reason] = (earlier_count + len(rows), labels)
        return True

    def _refuse(self, mask: Array, problem: str, remedy: str) -> None:
        if mask.any():
            raise DataError(f"{problem} in {describe_rows(self.table.index, mask)}. {remedy}")

    def _refuse_negative(self, values: Array, subject: str) -> None:
        is_negative = (values < 0) & np.isfinite(values)
        self._refuse(is_negative, f"{subject} is negative", "Correct these rows or remove them.")

    def _as_whole_numbers(self, values: Array, subject: str) -> Array:
        """Return a rounded copy, and refuse values that are not whole up to rounding error."""
        rounded = np.rint(values)
        if not np.array_equal(rounded, values):
            remedy = "Give the count itself, not a rate."
            self._refuse(is_fractional(values), f"{subject} is not a whole number", remedy)
        return rounded

    # Reading the role columns

    def _read_labels(self, role: str, given: dict[str, Any]) -> None:
        if role == "time":
            self.labels[role] = factorize_labels(
                self.roles.series(role, self.table, given), is_small=True
            )
        else:
            self.labels[role] = self.roles.ids(role, self.table, given)
        self.drop(self.labels[role].missing, f"where {self.roles.title(role)} is missing")

    def _read_offset(self, given: dict[str, Any]) -> None:
        title = self.roles.title("offset")
        self.offset = self.roles.numbers("offset", self.table, given)
        is_finite = np.isfinite(self.offset)
        self.drop_missing(~is_finite, title)
        if self.roles.outcome.has_log_link:
            self._refuse(
                is_finite & (self.offset > _MAX_LOG_OFFSET),
                f"{title} is above {_MAX_LOG_OFFSET:g}",
                "An offset is on the log scale: give the log of a premium, not the premium.",
            )

    def _read_volume(self, role: str, given: dict[str, Any]) -> None:
        title = self.roles.title(role)
        self.volume = self.roles.numbers(role, self.table, given)
        self.drop_missing(~np.isfinite(self.volume), title)
        self._refuse_negative(self.volume, title)
        if self.roles.outcome.has_whole_volume:
            self.volume = self._as_whole_numbers(self.volume, title)
            self.volume_is_copy = True

    # Reading the response

    def read_response(self, given: dict[str, Any], marks_idle_rows: bool = False) -> None:
        """Read the response, and apply the rules of its kind.

        With ``marks_idle_rows``, the rows of zero volume are recorded in ``idle``, and their
        response is set to 0.
        """
        self.y = self.roles.observed(self.table, given)
        self.has_response = True
        is_idle = (self.volume == 0) & self.keep if marks_idle_rows else None
        match self.roles.outcome:
            case ClaimCounts():
                self._screen_claim_counts()
            case LossRates():  # This includes the subclass for total losses.
                self._screen_losses()
            case ClaimSizes():
                self._screen_claim_sizes()
            case PositiveAmounts():
                self._screen_positive_amounts()
            case Proportions():
                self._screen_proportions()
            case _:
                self._drop_rows_without_observation()
        if is_idle is not None and is_idle.any():
            self.idle = is_idle
            self.y = np.where(is_idle, 0.0, self.y)
            self.y_is_copy = True

    def _drop_rows_without_observation(self) -> None:
        """Drop the rows whose volume is zero or whose response is missing."""
        volume_title = self.roles.title(self.roles.outcome.volume_role)
        self.drop(self.volume == 0, f"where {volume_title} is 0")
        self.drop_missing(~np.isfinite(self.y), f"the response {self.roles.response_name}")

    def _refuse_claims_without_exposure(self) -> None:
        self._refuse(
            (self.volume == 0) & np.isfinite(self.y) & (self.y > 0),
            f"{self.roles.title('exposure')} is 0 although there is a claim",
            "Correct the exposure or remove these rows.",
        )

    def _screen_claim_counts(self) -> None:
        subject = f"The count {self.roles.response_name}"
        self._refuse_negative(self.y, subject)
        self.y = self._as_whole_numbers(self.y, subject)
        self.y_is_copy = True
        self._refuse_claims_without_exposure()
        self._drop_rows_without_observation()

    def _screen_losses(self) -> None:
        if self.roles.outcome.quantity.is_total:
            self._refuse_claims_without_exposure()
        self._drop_rows_without_observation()
        reason = (
            f"where the response {self.roles.response_name} is negative (to count a recovery as "
            "no loss, write np.maximum(..., 0))"
        )
        self.drop(self.y < 0, reason)

    def _screen_claim_sizes(self) -> None:
        """Set the count and the average claim to zero in each row that has no positive claim.

        No row is dropped, because a claim-free row is still part of its policyholder's history.
        But a row whose count and amount disagree is reported as left out.
        """
        y = self.y
        has_count = self.volume != 0
        is_finite = np.isfinite(y)
        response_is = f"where the response {self.roles.response_name} is"
        remedy = "the frequency model should then count paid claims only"
        disagreements = {
            "with an amount but a count of 0": ~has_count & (y != 0) & ~np.isnan(y),
            f"{response_is} missing or not finite": has_count & ~is_finite,
            f"{response_is} 0 or less ({remedy})": has_count & is_finite & (y <= 0),
        }
        for reason, mask in disagreements.items():
            self._add_to_tally(self.left_out, mask, reason)
        is_paid = has_count & is_finite & (y > 0)
        self.y = np.where(is_paid, y, 0.0)
        self.volume = np.where(is_paid, self.volume, 0.0)
        self.y_is_copy = True
        self.volume_is_copy = True

    def _screen_positive_amounts(self) -> None:
        self._drop_rows_without_observation()
        reason = (
            f"where the response {self.roles.response_name} is 0 or less (the premium is then "
            "that of a positive amount)"
        )
        self.drop(self.y <= 0, reason)

    def _screen_proportions(self) -> None:
        self._drop_rows_without_observation()
        with np.errstate(invalid="ignore"):
            is_impossible = (self.y < 0) | (self.y > 1) | is_fractional(self.y * self.volume)
        self._refuse(
            self.keep & is_impossible,
            f"{self.roles.response_name} is not a share of whole trials",
            "Give successes / trials as the response, and the trials as weights.",
        )

"""`Book` holds the rows of all periods with today's premiums, which the report compares with.

With report dates, the column "exposure" of `experience_table` is only the *reported* part of the
"earned_exposure": the part whose claims should be known by now. Premiums that are compared with
claims are for the reported exposure. Premiums that are compared with each other are for the earned
one. Each peril has its own reported exposure, in a column such as "exposure_theft".
"""

from dataclasses import dataclass

import pandas as pd

from credfit.peril_exposure import EARNED_EXPOSURE, EXPOSURE
from credfit.pricing.reconciliation import Reconciliation
from credfit.report.by_peril import ALL_CLAIMS, column_suffix


@dataclass(frozen=True)
class Book:
    """The rows of all periods, with what they pay today.

    Attributes
    ----------
    table
        A row for each policyholder and period.
    column
        The name of the user's column of premiums, for messages.
    current
        Today's premium for each row's earned exposure.
    reconciliation
        The claims of a claims file, each with its row of ``table``, or None without such a file.
    perils
        The names of the perils, if the claims are split by peril.
    has_report_dates
        Whether the table's exposure has been reduced for the claims that are not reported yet.
    """

    table: pd.DataFrame
    column: str
    current: pd.Series
    reconciliation: Reconciliation | None
    perils: list[str]
    has_report_dates: bool

    def with_earned_exposure(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return rows of the table with their earned exposure in the place of each reported one."""
        if not self.has_report_dates:
            return rows
        names = [EXPOSURE + column_suffix(peril) for peril in [ALL_CLAIMS, *self.perils]]
        return rows.assign(**dict.fromkeys(names, rows[EARNED_EXPOSURE]))

    def current_for_reported_claims(self) -> pd.Series:
        """Return the part of today's premiums that pays for the claims that should be known.

        Each peril's reported exposure counts in proportion to its cost per unit of that exposure.
        """
        if not self.has_report_dates:
            return self.current
        table = self.table
        suffixes = [column_suffix(peril) for peril in self.perils or [ALL_CLAIMS]]
        exposures = table[[EXPOSURE + suffix for suffix in suffixes]]
        totals = [table[[f"claim_total{s}", f"claim_excess{s}"]].sum().sum() for s in suffixes]
        costs = totals / exposures.sum()
        reported = exposures @ (costs / costs.sum())
        return self.current * reported / table[EARNED_EXPOSURE]

"""`ClaimRules` says how a policy file and a claims file become one table to fit on.

It holds the arguments of the public `experience_table`, which describes each of them. The command
line fills it from its options.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from credfit.errors import DataError, check_flag
from credfit.loadings import positive_number

PERIOD = "period"  # the column of calendar years that is made from the covers' dates


@dataclass(frozen=True)
class ClaimRules:
    """The columns of the two files, and how the claims are to be counted.

    Attributes
    ----------
    keys
        The columns that identify a cover in both files, without any column of periods.
    time
        The policy file's column of periods, if it has a row for each period and no dates.
    cap_year
        The year in which the cap is ``cap``, if it rises with ``cap_inflation``. By default that
        is the latest period of the policies.
    was_developed
        Whether the fit, from which these rules were kept, had development factors.
    claims_name
        What messages call the claims.
    """

    keys: tuple[str, ...]
    amount: Any
    time: str | None = None
    start: Any = None
    end: Any = None
    until: Any = None
    end_inclusive: bool | None = None
    claim_date: str | None = None
    cap: float | None = None
    cap_inflation: float | None = None
    cap_year: float | None = None
    claim_id: str | None = None
    peril: str | None = None
    report_date: str | None = None
    development: Mapping[Any, float] | None = None
    was_developed: bool = False
    dayfirst: bool | None = None
    claims_name: str = "the claims"

    @property
    def period_column(self) -> str | None:
        """The column of periods in the table that is made, if it has one."""
        return self.time if self.start is None else PERIOD

    def check(self) -> None:
        """Raise an error if the rules do not go together."""
        has_covers = self.start is not None
        if has_covers != (self.end is not None):
            raise DataError("start= and end= go together.")
        if not has_covers and (self.until is not None or self.end_inclusive is not None):
            raise DataError("until= and end_inclusive= need the covers' dates, in start= and end=.")
        if has_covers and self.claim_date is None:
            raise DataError(
                "With start= and end=, each claim needs its claim_date= to find its cover."
            )
        if self.report_date is not None and self.until is None:
            raise DataError(
                "report_date= needs the covers' dates and until=, the last day on which a claim "
                "could have been reported."
            )
        if self.end_inclusive is not None:
            check_flag("end_inclusive", self.end_inclusive)
        if self.cap is not None:
            positive_number("cap", self.cap, example=50_000)
        if self.cap_inflation is not None:
            self._check_cap_inflation()

    def _check_cap_inflation(self) -> None:
        if self.cap is None:
            raise DataError("cap_inflation= needs cap=.")
        rate = self.cap_inflation
        if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not abs(rate) < 1:
            raise DataError(
                f"cap_inflation= must lie between -1 and 1, as 0.05 does for 5%, not {rate!r}."
            )

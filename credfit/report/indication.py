"""Build up the indicated rate change: the premium needed for the next period, over today's.

The build-up starts from the capped claims of all periods. Each line multiplies the amount above it
by one factor, so that a reader can check it with a calculator. Both premiums are for *today's
book*, which is the rows of the latest period that have a current premium. So the premiums of
earlier periods play no part, and need not be restated at today's rates.

The amounts are the claims themselves. A GLM, fitted to all periods, only supplies weights: how
costly one row is expected to be beside another. It has a trend only if the user's formulas do.

The ``predict`` of the GLM and the ``y`` of `read_actuals` are a row's total claims, not a rate. In
a `Reconciliation`, ``paid`` is each claim's amount in the file, before development and the cap.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import DataError
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.peril_exposure import EARNED_EXPOSURE
from credfit.pricing.reconciliation import COUNTED, Reconciliation
from credfit.pricing.rules import EXPOSURE
from credfit.rate_building.period import choose_period
from credfit.report.recipe import ModelOptions
from credfit.report.trend import number_periods
from credfit.validation.actuals import read_actuals

_CLAIMS = "Claims of all periods, up to any cap"
_WITHOUT_AMOUNT = "Claims without an amount"
_LATE = "Late reports"
_DEVELOPMENT = "Development"
_TREND = "Trend to the next period"
_TODAYS_BOOK = "Today's book, as a share of all periods"
_LARGE_LOSSES = "Large losses"


@dataclass(frozen=True)
class Book:
    """The rows of all periods, with what an indication must know of them.

    Attributes
    ----------
    table
        A row for each policyholder and period.
    current
        Today's premium for each row's earned exposure.
    reconciliation
        The claims of a claims file, each with its row of ``table``, or None without such a file.
    has_report_dates
        Whether the table's exposure has been reduced for the claims that are not reported yet.
    """

    table: pd.DataFrame
    current: pd.Series
    reconciliation: Reconciliation | None
    has_report_dates: bool


@dataclass(frozen=True)
class Indication:
    """The premium that today's book needs in the next period, and the one that it pays.

    Attributes
    ----------
    lines
        The build-up, with each line's ``factor`` and the ``amount`` after it.
    by_period
        Each period's claims, with its factors for late reports, development and trend.
    current
        Today's premium.
    """

    lines: pd.DataFrame
    by_period: pd.DataFrame
    current: float

    @property
    def needed(self) -> float:
        return float(self.lines["amount"].iloc[-1])

    @property
    def change(self) -> float:
        return self.needed / self.current - 1.0


def _share_of_claim_total(amounts: Array, table: pd.DataFrame) -> Array:
    """Return amounts as multiples of the column "claim_total", which is developed and capped.

    Multiples hold in any unit, as the response "I(claim_average / 1000)" needs.
    """
    totals = table["claim_total"].to_numpy()
    return amounts / np.where(totals > 0, totals, 1.0)


def _claims_by_row(book: Book, glm: Any, unseen: UnseenLevelRule) -> pd.DataFrame:
    """Return each row's capped claims as ``reported`` and as ``developed``, and their ``excess``.

    The column ``completed`` is ``reported``, with the GLM's average for claims without an amount.
    """
    table = book.table
    totals = read_actuals(glm, table).y
    counts = read_actuals(glm.frequency, table).y
    claims = pd.DataFrame({"reported": totals, "developed": totals, "excess": 0.0}, table.index)
    if book.reconciliation is not None:
        account = book.reconciliation
        is_counted = account.status == COUNTED
        capped = np.minimum(account.paid[is_counted], account.cap or np.inf)
        reported = sum_by(account.policy_row[is_counted], capped, len(table))
        claims["reported"] *= _share_of_claim_total(reported, table)
        claims["excess"] = totals * _share_of_claim_total(table["claim_excess"].to_numpy(), table)
    claims["completed"] = claims["reported"]
    lacks_amount = np.isnan(totals) & (counts > 0)
    if lacks_amount.any():
        average = glm.severity.predict(table[lacks_amount], unseen=unseen).to_numpy()
        claims.loc[lacks_amount, ["reported", "excess"]] = 0.0
        for name in ("completed", "developed"):
            claims.loc[lacks_amount, name] = counts[lacks_amount] * average
    return claims


def _expected_costs(book: Book, glm: Any, unseen: UnseenLevelRule) -> pd.DataFrame:
    """Return the GLM's cost of each row: as far as it is ``known``, as ``earned``, and ``next``.

    The last is the cost of the same earned exposure in the period after the latest.
    """
    table = book.table
    earned = table.assign(**{EXPOSURE: table[EARNED_EXPOSURE]}) if book.has_report_dates else table
    moved = choose_period([part.fit for part in glm._pricer.parts], None, table).assign(earned)
    tables = {"known": table, "earned": earned, "next": moved}
    return pd.DataFrame({name: glm.predict(rows, unseen=unseen) for name, rows in tables.items()})


def _factors_by_period(sums: pd.DataFrame) -> pd.DataFrame:
    """Turn each period's sums of claims and expected costs into its claims and its factors."""
    factors = {
        _WITHOUT_AMOUNT: sums["completed"] / sums["reported"],
        _LATE: sums["earned"] / sums["known"],
        _DEVELOPMENT: sums["developed"] / sums["completed"],
        _TREND: sums["next"] / sums["earned"],
    }
    table = pd.DataFrame(factors).fillna(1.0)  # A period without claims has nothing to develop.
    if np.isinf(table).any(axis=None):
        periods = ", ".join(map(str, table.index[np.isinf(table).any(axis=1)]))
        raise DataError(f"No claim amount of the period {periods} is known yet.")
    if (table[_WITHOUT_AMOUNT] == 1).all():
        del table[_WITHOUT_AMOUNT]
    table.insert(0, _CLAIMS, sums["reported"])
    return table


def indicate(
    book: Book, recipe: ModelOptions, glms: dict[str, Any], loadings: dict[str, float]
) -> Indication:
    """Return the indication, from the GLMs of `fit_glms` and the named loadings."""
    glm = Compound(glms["frequency"], glms["severity"])
    unseen = replace(UnseenLevelRule.of("nan"), latest=True)
    rows = _claims_by_row(book, glm, unseen).join(_expected_costs(book, glm, unseen))
    rows["period"], labels = number_periods(book.table, recipe.time)
    latest = rows["period"].max()
    rows = rows.dropna()  # The GLM has warned of the rows that it cannot fit or price.
    current = book.current[rows.index]
    is_today = (rows["period"] == latest) & (current > 0)
    if not is_today.any():
        raise DataError("No row of the latest period has a current premium and can be priced.")

    by_period = _factors_by_period(rows.groupby("period").sum().rename(index=labels))
    amounts = by_period.cumprod(axis=1).sum()
    factors = [
        (_TODAYS_BOOK, rows.loc[is_today, "next"].sum() / rows["next"].sum()),
        (_LARGE_LOSSES, 1.0 + rows["excess"].sum() / rows["developed"].sum()),
        *((f"Loading for {name}", factor) for name, factor in loadings.items()),
    ]
    for name, factor in factors:
        amounts[name] = amounts.iloc[-1] * factor
    lines = pd.DataFrame({"factor": amounts / amounts.shift(), "amount": amounts})
    by_period = by_period.rename(columns={_CLAIMS: "Claims, up to any cap"})
    return Indication(lines, by_period, float(current[is_today].sum()))

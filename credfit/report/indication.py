"""Build up the indicated rate change: the premium needed for the next period, over today's.

The build-up starts from the capped claims of all periods. Each line multiplies the amount above it
by one factor, so that a reader can check it with a calculator. Both premiums are for *today's
book*, which is the rows of the latest period that have a current premium. So the premiums of
earlier periods play no part, and need not be restated at today's rates.

The amounts are the claims themselves. A GLM, fitted to all periods, only supplies weights: how
costly one row is expected to be beside another. It has a trend only if the user's formulas do.
Each peril has its own GLM and its own build-up, and their amounts are added line by line.

The ``predict`` of the GLM and the ``y`` of `read_actuals` are a row's total claims, not a rate. In
a `Reconciliation`, ``paid`` is each claim's amount in the file, before development and the cap.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import DataError
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.rate_building.period import choose_period
from credfit.report.book import Book
from credfit.report.by_peril import ALL_CLAIMS, column_suffix, map_perils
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
class Indication:
    """The premium that today's book needs in the next period, and the one that it pays.

    Attributes
    ----------
    lines
        The build-up, with each line's ``factor`` and the ``amount`` after it.
    by_period
        Each period's claims, with its factors for late reports, development and trend.
    by_peril
        The amounts of ``lines``, with a column for each peril. Without perils, it is None.
    current
        Today's premium.
    """

    lines: pd.DataFrame
    by_period: pd.DataFrame
    by_peril: pd.DataFrame | None
    current: float

    @property
    def needed(self) -> float:
        return float(self.lines["amount"].iloc[-1])

    @property
    def change(self) -> float:
        return self.needed / self.current - 1.0


def _share_of_claim_total(amounts: Array, table: pd.DataFrame, peril: str) -> Array:
    """Return amounts as multiples of the peril's "claim_total", which is developed and capped.

    Multiples hold in any unit, as the response "I(claim_average / 1000)" needs.
    """
    totals = table["claim_total" + column_suffix(peril)].to_numpy()
    return amounts / np.where(totals > 0, totals, 1.0)


def _claims_by_row(book: Book, peril: str, glm: Any, unseen: UnseenLevelRule) -> pd.DataFrame:
    """Return each row's capped claims as ``reported`` and as ``developed``, and their ``excess``.

    The column ``completed`` is ``reported``, with the GLM's average for claims without an amount.
    """
    table = book.table
    totals = read_actuals(glm, table).y
    counts = read_actuals(glm.frequency, table).y
    claims = pd.DataFrame({"reported": totals, "developed": totals, "excess": 0.0}, table.index)
    if book.reconciliation is not None:
        account = book.reconciliation
        is_counted = account.counted(peril)
        capped = np.minimum(account.paid[is_counted], account.caps[is_counted])
        reported = sum_by(account.policy_row[is_counted], capped, len(table))
        claims["reported"] *= _share_of_claim_total(reported, table, peril)
        excess = table["claim_excess" + column_suffix(peril)].to_numpy()
        claims["excess"] = totals * _share_of_claim_total(excess, table, peril)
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
    earned = book.with_earned_exposure(table)
    moved = choose_period([part.fit for part in glm._pricer.parts], None, table).assign(earned)
    costs = pd.DataFrame({"known": glm.predict(table, unseen=unseen)})
    costs["earned"] = costs["known"] if earned is table else glm.predict(earned, unseen=unseen)
    costs["next"] = glm.predict(moved, unseen=unseen)
    return costs


def _amounts_by_period(sums: pd.DataFrame) -> pd.DataFrame:
    """Return each period's amount after each line of the build-up, down to the trend.

    ``sums`` has each period's sums of the claims and of the expected costs of its rows.
    """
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
    table.insert(0, _CLAIMS, sums["reported"])
    return table.cumprod(axis=1)


def _build_up(
    rows: pd.DataFrame, by_period: pd.DataFrame, is_today: pd.Series, loadings: dict[str, float]
) -> pd.Series:
    """Return one peril's amount after each line. ``by_period`` is from `_amounts_by_period`."""
    amounts = by_period.sum()
    factors = [
        (_TODAYS_BOOK, rows.loc[is_today, "next"].sum() / rows["next"].sum()),
        (_LARGE_LOSSES, 1.0 + rows["excess"].sum() / rows["developed"].sum()),
        *((f"Loading for {name}", factor) for name, factor in loadings.items()),
    ]
    for name, factor in factors:
        amounts[name] = amounts.iloc[-1] * factor
    return amounts


def _as_factors(by_period: pd.DataFrame) -> pd.DataFrame:
    """Keep each period's claims, and turn its later amounts into factors on the amount before."""
    factors = (by_period / by_period.shift(axis=1)).fillna(1.0)
    factors[_CLAIMS] = by_period[_CLAIMS]
    return factors.rename(columns={_CLAIMS: "Claims, up to any cap"})


def _claims_and_expected_costs(book: Book, peril: str, glms: dict[str, Any]) -> pd.DataFrame:
    """Return each row's claims and expected costs of one peril, with NaN where it has no price."""
    glm = Compound(glms["frequency"], glms["severity"])
    unseen = replace(UnseenLevelRule.of("nan"), latest=True)
    return _claims_by_row(book, peril, glm, unseen).join(_expected_costs(book, glm, unseen))


def indicate(
    book: Book, time: str | None, glms: dict[str, dict[str, Any]], loadings: dict[str, float]
) -> Indication:
    """Return the indication, from each peril's GLMs of `fit_glms` and from the named loadings."""
    rows_by_peril = map_perils(glms, partial(_claims_and_expected_costs, book))
    periods, labels = number_periods(book.table, time)
    # The GLMs have warned of the rows that they cannot fit or price.
    is_priced = pd.concat([periods, *rows_by_peril.values()], axis=1).notna().all(axis=1)
    rows_by_peril = {peril: rows[is_priced] for peril, rows in rows_by_peril.items()}
    is_today = ((periods == periods.max()) & (book.current > 0))[is_priced]
    if not is_today.any():
        raise DataError("No row of the latest period has a current premium and can be priced.")

    amounts_by_period = map_perils(
        rows_by_peril,
        lambda _, rows: _amounts_by_period(rows.groupby(periods).sum().rename(index=labels)),
    )
    by_peril = pd.DataFrame(
        {
            peril: _build_up(rows, amounts_by_period[peril], is_today, loadings)
            for peril, rows in rows_by_peril.items()
        }
    )
    by_period = reduce(pd.DataFrame.add, amounts_by_period.values())
    if by_period[_WITHOUT_AMOUNT].equals(by_period[_CLAIMS]):
        by_period = by_period.drop(columns=_WITHOUT_AMOUNT)
        by_peril = by_peril.drop(index=_WITHOUT_AMOUNT)
    amounts = by_peril.sum(axis=1)
    return Indication(
        lines=pd.DataFrame({"factor": amounts / amounts.shift(), "amount": amounts}),
        by_period=_as_factors(by_period),
        by_peril=None if ALL_CLAIMS in glms else by_peril,
        current=float(book.current[is_priced][is_today].sum()),
    )

"""Account for every claim of a claims file, and for its amount, as counted or as left out.

The command line builds a `Reconciliation` when it is given ``--claims``, and the report shows it,
so that the totals can be checked against a ledger.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Reconciliation:
    """The claims of a file, and what became of each.

    Attributes
    ----------
    claims
        The file's rows, one for each claim.
    paid
        Each claim's amount.
    status
        "counted" for a claim that enters the fit. For any other, it is the first reason that
        applies: "later" than the last earned day, "unmatched" to a policy row, "nil" or "negative".
    cap
        The most that one claim counts, or None.
    """

    claims: pd.DataFrame
    paid: Array
    status: Array
    cap: float | None

    @classmethod
    def classify(
        cls,
        claims: pd.DataFrame,
        paid: Array,
        is_matched: Array,
        is_later: Array,
        cap: float | None,
    ) -> "Reconciliation":
        """Give each claim its status. The two masks have an entry for each claim."""
        reasons = {
            "later": is_later,
            "unmatched": ~is_matched,
            "nil": paid == 0,
            "negative": paid < 0,
        }
        status = np.select(list(reasons.values()), list(reasons), default="counted")
        return cls(claims, paid, status, cap)

    def _count_and_amount(self, rows: Array) -> tuple[int, float]:
        return int(rows.sum()), float(self.paid[rows].sum())

    @property
    def table(self) -> pd.DataFrame:
        """The number of claims and their amount at each stage, from "Read" down to "Counted"."""
        masks = {"Read": np.ones(len(self.paid), dtype=bool)}
        if "later" in self.status:
            masks["Later than --until, left out"] = self.status == "later"
        masks["Unmatched, left out"] = self.status == "unmatched"
        masks["Matched"] = ~np.isin(self.status, ["later", "unmatched"])
        masks["Nil, left out"] = self.status == "nil"
        masks["Negative, left out"] = self.status == "negative"
        lines = {label: self._count_and_amount(rows) for label, rows in masks.items()}

        is_counted = self.status == "counted"
        count, amount = self._count_and_amount(is_counted)
        if self.cap is not None:
            is_capped = is_counted & (self.paid > self.cap)
            excess = float((self.paid[is_capped] - self.cap).sum())
            lines[f"Capped at {self.cap:,.10g}, the excess"] = (int(is_capped.sum()), excess)
            amount -= excess
        lines["Counted"] = (count, amount)
        return pd.DataFrame.from_dict(lines, orient="index", columns=["claims", "amount"])

    @property
    def formatted_table(self) -> pd.DataFrame:
        """The `table` with its amounts as text, to the cent."""
        table = self.table
        return table.assign(amount=table["amount"].map("{:,.2f}".format))

    @property
    def excluded_claims(self) -> pd.DataFrame:
        """The file's rows that are not counted, with the reason in a first column."""
        rows = self.status != "counted"
        excluded = self.claims[rows].copy()
        excluded.insert(0, "left out as", self.status[rows], allow_duplicates=True)
        return excluded

    def __str__(self) -> str:
        text = self.formatted_table.to_string(formatters={"claims": "{:,}".format})
        return f"The claims file\n{text}"


def excess_loading(table: pd.DataFrame) -> float:
    """Return the factor on all premiums that pays for the parts of the claims above the cap.

    The policy table has the capped amounts in "claim_total", and the rest in "claim_excess".
    """
    return float(1.0 + table["claim_excess"].sum() / table["claim_total"].sum())

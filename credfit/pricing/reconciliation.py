"""Accounting for every claim of a claims file, and for its amount, as counted or as left out.

`experience_table` builds a `Reconciliation`, and the command line and its report show it, so that
the totals can be checked against a ledger.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import label_as_text
from credfit.numerics.jet import Array

COUNTED = "counted"
# These are the reasons to leave a claim out, each with the label of its line, in the order in which
# they are tried. A claim with one of the first three has no row of the policy table.
_LINE_OF_REASON = {
    "later": "After the last earned day, left out",
    "reported later": "Reported after that day, left out",
    "unmatched": "Unmatched, left out",
    "nil": "Nil, left out",
    "negative": "Negative, left out",
    "fitted period": "In periods that the model has already, left out",
    "unusable row": "On rows that the model cannot use, left out",
}
_WITHOUT_ROW = ("later", "reported later", "unmatched")
_ALWAYS_SHOWN = ("unmatched", "nil", "negative")


@dataclass(frozen=True)
class Reconciliation:
    """The claims of a file, and what became of each. Each array has an element for each claim.

    Attributes
    ----------
    claims
        A row of the file for each claim.
    n_payments
        The number of rows in the file, which is larger if some claims have several payments.
    paid, ultimate
        The claim's amount in the file, and after development.
    policy_row
        The position of the claim's row in the policy table, or -1.
    status
        `COUNTED` for a claim that enters the fit, and otherwise the reason why it does not.
    caps
        The most that the claim counts, which is infinite without a cap.
    cap_text
        The cap in words, such as "50,000", or None without a cap.
    by_peril
        For each peril, a mask of its counted claims. It is empty without perils.
    """

    claims: pd.DataFrame
    n_payments: int
    paid: Array
    ultimate: Array
    policy_row: Array
    status: Array
    caps: Array
    cap_text: str | None
    by_peril: dict[Any, Array]

    def counted(self, peril: str = "") -> Array:
        """Return a mask of one peril's counted claims. The empty name stands for all perils."""
        is_counted = self.status == COUNTED
        if not peril:
            return is_counted
        masks = {label_as_text(label): mask for label, mask in self.by_peril.items()}
        return is_counted & masks[peril]

    def without_rows(
        self, is_dropped: Array, reason: str = "unusable row", peril: str = ""
    ) -> "Reconciliation":
        """Leave out the claims, or one peril's, on these rows of the policy table."""
        is_lost = self.counted(peril) & is_dropped[self.policy_row]
        return replace(self, status=np.where(is_lost, reason, self.status))

    def _line(self, rows: Array) -> tuple[int, float]:
        return int(rows.sum()), float(self.paid[rows].sum())

    def _lines_left_out(self, reasons: list[str]) -> dict[str, tuple[int, float]]:
        shown = [reason for reason in reasons if reason in _ALWAYS_SHOWN or reason in self.status]
        return {_LINE_OF_REASON[reason]: self._line(self.status == reason) for reason in shown}

    @property
    def table(self) -> pd.DataFrame:
        """The number of claims and their amount at each stage, from "Read" down to "Counted"."""
        lines = {"Read": (self.n_payments, float(self.paid.sum()))}
        if self.n_payments > len(self.paid):
            lines["Claims, with their payments added up"] = (len(self.paid), float(self.paid.sum()))
        lines |= self._lines_left_out(list(_WITHOUT_ROW))
        lines["Matched"] = self._line(~np.isin(self.status, _WITHOUT_ROW))
        lines |= self._lines_left_out([r for r in _LINE_OF_REASON if r not in _WITHOUT_ROW])

        is_counted = self.counted()
        ultimate = self.ultimate[is_counted]
        development = ultimate - self.paid[is_counted]
        if development.any():
            lines["Developed, the increase"] = (
                int(np.count_nonzero(development)),
                float(development.sum()),
            )
        if self.cap_text is not None:
            caps = self.caps[is_counted]
            excess = np.maximum(ultimate - caps, 0.0)
            label = f"Capped at {self.cap_text}, the excess"
            lines[label] = (int(np.count_nonzero(excess)), float(excess.sum()))
            ultimate = np.minimum(ultimate, caps)
        lines["Counted"] = (len(ultimate), float(ultimate.sum()))
        return pd.DataFrame.from_dict(lines, orient="index", columns=["claims", "amount"])

    @property
    def formatted_table(self) -> pd.DataFrame:
        """The `table` with its amounts as text, to the cent."""
        table = self.table
        return table.assign(amount=table["amount"].map("{:,.2f}".format))

    def excluded_claims(self, heading: str) -> pd.DataFrame:
        """Return the claims that are not counted, with the reason in a first column so headed."""
        rows = self.status != COUNTED
        excluded = self.claims[rows].copy()
        excluded.insert(0, heading, self.status[rows], allow_duplicates=True)
        return excluded

    def __str__(self) -> str:
        text = self.formatted_table.to_string(formatters={"claims": "{:,}".format})
        return f"The claims file\n{text}"


def excess_loading(table: pd.DataFrame, suffix: str = "") -> float:
    """Return the factor on all premiums that pays for the parts of the claims above the cap.

    The policy table has the capped amounts in "claim_total", and the rest in "claim_excess". The
    columns of one peril have a ``suffix``, such as "_theft".
    """
    total = table[f"claim_total{suffix}"].sum()
    return float(1.0 + table[f"claim_excess{suffix}"].sum() / total) if total else 1.0

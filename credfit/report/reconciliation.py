"""What became of every claim in a claims file, and of its amount."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Reconciliation:
    """``fates`` is "later", "unmatched", "nil", "negative" or "counted" for each claim."""

    claims: pd.DataFrame
    paid: Array
    fates: Array
    cap: float | None

    @classmethod
    def of(
        cls,
        claims: pd.DataFrame,
        paid: Array,
        is_matched: Array,
        is_later: Array,
        cap: float | None,
    ) -> "Reconciliation":
        causes = {
            "later": is_later,
            "unmatched": ~is_matched,
            "nil": paid == 0,
            "negative": paid < 0,
        }
        return cls(claims, paid, np.select([*causes.values()], [*causes], "counted"), cap)

    @property
    def table(self) -> pd.DataFrame:
        def line(rows: Array, less: float = 0.0) -> tuple[int, float]:
            return int(rows.sum()), float((self.paid[rows] - less).sum())

        is_counted = self.fates == "counted"
        lines = {
            "Read": line(np.ones(len(self.paid), dtype=bool)),
            "Later than --until, left out": line(self.fates == "later"),
            "Unmatched, left out": line(self.fates == "unmatched"),
            "Matched": line(~np.isin(self.fates, ["later", "unmatched"])),
            "Nil, left out": line(self.fates == "nil"),
            "Negative, left out": line(self.fates == "negative"),
        }
        if "later" not in self.fates:
            del lines["Later than --until, left out"]
        count, amount = line(is_counted)
        if self.cap is not None:
            large = line(is_counted & (self.paid > self.cap), self.cap)
            lines[f"Capped at {self.cap:,.10g}, the excess"], amount = large, amount - large[1]
        lines["Counted"] = count, amount
        return pd.DataFrame.from_dict(lines, orient="index", columns=["claims", "amount"])

    @property
    def shown(self) -> pd.DataFrame:
        """To the cent, so that it can be ticked against a ledger."""
        table = self.table
        return table.assign(amount=table["amount"].map("{:,.2f}".format))

    @property
    def left_out(self) -> pd.DataFrame:
        rows = self.fates != "counted"
        listed = self.claims[rows].copy()
        listed.insert(0, "left out as", self.fates[rows], allow_duplicates=True)
        return listed

    def __str__(self) -> str:
        return f"The claims file\n{self.shown.to_string(formatters={'claims': '{:,}'.format})}"


def excess_loading(table: pd.DataFrame) -> float:
    """The factor that spreads what the cap cut off over all premiums."""
    return float(1.0 + table["claim_excess"].sum() / table["claim_total"].sum())

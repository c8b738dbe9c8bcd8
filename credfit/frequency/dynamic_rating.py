"""Pricing with a risk level that drifts.

A gamma posterior is the prior plus some claims and some expected claims. Time discounts those
two numbers, and everything else is then as in MVNB.
"""

from dataclasses import replace

import numpy as np

from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, lookup
from credfit.portfolio.rows import Rows
from credfit.prediction.history import Cells, Contributions, History
from credfit.prediction.mixed import Experience, MixedRating
from credfit.prediction.quotes import Quotes


class DynamicRating(MixedRating):
    def aged(self, claims: Array, expected: Array, periods: Array | int) -> tuple[Array, Array]:
        v, d = self.values["1/r"], self.values["delta"] ** periods
        remaining = d * d * expected / (1.0 + (1.0 - d * d) * v * expected)
        surprise = d * (claims - expected) * (1.0 + v * remaining) / (1.0 + v * expected)
        return remaining + surprise, remaining

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        assert rows.period is not None
        sums, _ = super().statistics(rows, predictor)
        return sums, Cells(rows.group, rows.period, sums)

    def compacted(self, history: History) -> History:
        """One cell for each policyholder: the filter's state at the end of its last period."""
        cells, size = history.cells, len(history.ids)
        assert cells is not None
        claims, expected, period = np.zeros(size), np.zeros(size), history.first.copy()
        place = expand(np.bincount(cells.owner))[1].astype(np.int16)
        order = np.argsort(place, kind="stable")
        for step in np.split(order, np.cumsum(np.bincount(place))[:-1]):
            group = cells.owner[step]
            a, b = self.aged(claims[group], expected[group], cells.key[step] - period[group])
            claims[group] = a + cells.sums["actual"][step]
            expected[group] = b + cells.sums["expected"][step]
            period[group] = cells.key[step]
        state = Cells(np.arange(size), period, {"actual": claims, "expected": expected})
        return replace(history, cells=state)

    def experience(self, group: Array, period: Array | None = None) -> Experience:
        if not (group >= 0).any():
            return super().experience(group)
        state = self.fit.history.cells
        assert state is not None
        period = self.fit.history.last[group] + 1 if period is None else period
        claims, expected = (lookup(state.sums[name], group) for name in ("actual", "expected"))
        claims, expected = self.aged(claims, expected, np.maximum(period - state.key[group], 1))
        return claims, [expected]

    def factor(self, quotes: Quotes) -> Array:
        return self.effect.moment(*self.experience(quotes.group, quotes.period), self.values, 1)

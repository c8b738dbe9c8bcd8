"""Pricing with a risk level that drifts.

A gamma posterior is the prior plus some claims and some expected claims. Time discounts those
two numbers, and everything else is then as in MVNB.
"""

from dataclasses import replace

import numpy as np

from credfit.base.history import Cells, Contributions, History
from credfit.base.query import Quotes
from credfit.frequency.results import FrequencyResults
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, lookup
from credfit.portfolio.rows import Rows


class DynamicResults(FrequencyResults):
    def _aged(self, claims: Array, expected: Array, periods: Array | int) -> tuple[Array, Array]:
        v, d = self._values["1/r"], self._values["delta"] ** periods
        remaining = d * d * expected / (1.0 + (1.0 - d * d) * v * expected)
        surprise = d * (claims - expected) * (1.0 + v * remaining) / (1.0 + v * expected)
        return remaining + surprise, remaining

    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        assert rows.period is not None
        sums, _ = super()._contributions(rows, predictor)
        return sums, Cells(rows.group, rows.period, sums)

    def _compacted(self, history: History) -> History:
        """One cell for each policyholder: the filter's state at the end of its last period."""
        cells, size = history.cells, len(history.ids)
        assert cells is not None
        claims, expected, period = np.zeros(size), np.zeros(size), history.first.copy()
        place = expand(np.bincount(cells.owner))[1].astype(np.int16)
        order = np.argsort(place, kind="stable")
        for step in np.split(order, np.cumsum(np.bincount(place))[:-1]):
            group = cells.owner[step]
            a, b = self._aged(claims[group], expected[group], cells.key[step] - period[group])
            claims[group] = a + cells.sums["actual"][step]
            expected[group] = b + cells.sums["expected"][step]
            period[group] = cells.key[step]
        state = Cells(np.arange(size), period, {"actual": claims, "expected": expected})
        return replace(history, cells=state)

    def _experience(self, group: Array, period: Array | None = None) -> tuple[Array, Array]:
        if not (group >= 0).any():
            return np.zeros(len(group)), np.zeros(len(group))
        state = self._history.cells
        assert state is not None
        period = self._history.last[group] + 1 if period is None else period
        claims, expected = (lookup(state.sums[name], group) for name in ("actual", "expected"))
        return self._aged(claims, expected, np.maximum(period - state.key[group], 1))

    def _experience_after(self, years: Array, claims: Array, rate: float) -> tuple[Array, Array]:
        a, b = np.zeros(len(years)), np.zeros(len(years))
        for year in range(int(years.max())):
            a, b = np.where(year < years, self._aged(a + claims / years, b + rate, 1), (a, b))
        return a, b

    def _factor(self, quotes: Quotes) -> Array:
        return self._law.moment(*self._experience(quotes.group, quotes.period), 1)

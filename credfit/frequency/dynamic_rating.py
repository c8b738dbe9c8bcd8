"""Pricing with a risk level that drifts.

A gamma posterior is the prior plus some claims and some expected claims. Time discounts those
two numbers, and everything else is then as in MVNB.
"""

from dataclasses import replace

import numpy as np

from credfit.dataframes.labels import code_type
from credfit.experience_rating.history import Cells, Contributions, History
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, lookup, run_starts


class DynamicRating(MixedRating):
    @property
    def is_heterogeneous(self) -> bool:
        """At delta = 0 a period says nothing about the next, so every factor is 1."""
        return super().is_heterogeneous and self.values["delta"] > 0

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
        sums = np.array([cells.sums["actual"], cells.sums["expected"]])
        after = self.running(cells.owner, cells.key, sums, np.zeros((2, size))) + sums
        last = np.roll(run_starts(cells.owner), -1)
        period, state = history.first.copy(), np.zeros((2, size))
        period[cells.owner[last]], state[:, cells.owner[last]] = cells.key[last], after[:, last]
        state_sums = {"actual": state[0], "expected": state[1]}
        return replace(history, cells=Cells(np.arange(size), period, state_sums))

    def running(self, group: Array, period: Array, sums: Array, start: Array) -> Array:
        before, place = start.take(group, axis=1), expand(np.bincount(group))[1]
        order = np.argsort(place.astype(code_type(place.max(initial=0))), kind="stable")
        for step in np.split(order, np.cumsum(np.bincount(place)))[1:]:
            claims, expected = before.take(step - 1, axis=1) + sums.take(step - 1, axis=1)
            before[:, step] = self.aged(claims, expected, period[step] - period[step - 1])
        return before

    def experience(self, group: Array, period: Array | None = None) -> Experience:
        if not (group >= 0).any():
            return super().experience(group)
        state = self.fit.history.cells
        assert state is not None
        period = self.fit.history.last[group] + 1 if period is None else period
        claims, expected = (lookup(state.sums[name], group) for name in ("actual", "expected"))
        claims, expected = self.aged(claims, expected, np.maximum(period - state.key[group], 1))
        return claims, [expected]

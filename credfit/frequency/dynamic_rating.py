"""The premiums of `DynamicMVNB`, in which a policyholder's gamma effect drifts over time.

At any time, the effect's posterior is Gamma(r + claims, rate r + expected), for two numbers that
are called the policyholder's *experience*. In `MVNB` they are the totals of its actual and its a
priori expected claims. Here the passing of time discounts them (Ahn et al. 2023). The parent class
`MixedRating` turns the experience into premiums, just as it does for `MVNB`.

``self.values`` has the estimates "1/r" and "delta". A `History` is what the fit stores of each
policyholder, such as its ``first`` and ``last`` period. Its `Cells` are sums by policyholder
(``owner``) and period (``key``), sorted in that order. An array ``group`` has positions of
policyholders in the history, and -1 for a new customer.
"""

from dataclasses import replace

import numpy as np

from credfit.dataframes.labels import code_type
from credfit.experience_rating.history import Cells, Contributions, History
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs, lookup, run_starts


class DynamicRating(MixedRating):
    """The pricing rule of `DynamicMVNB`."""

    @property
    def is_heterogeneous(self) -> bool:
        """Whether experience can change a premium. At delta = 0, every factor is 1."""
        return super().is_heterogeneous and self.values["delta"] > 0

    def discount_experience(
        self, claims: Array, expected: Array, periods: Array | int
    ) -> tuple[Array, Array]:
        """Return the experience as it stands after ``periods`` more periods without new data.

        With a = r + claims, b = r + expected and d = delta^periods, the model's transition is

            1 / b' = d^2 / b + (1 - d^2) / r,        a' / b' = d a / b + 1 - d.

        This returns a' - r and b' - r, in a form that also holds for an infinite r.
        """
        variance = self.values["1/r"]
        d = self.values["delta"] ** periods
        aged_expected = d * d * expected / (1.0 + (1.0 - d * d) * variance * expected)
        aged_excess = (
            d * (claims - expected) * (1.0 + variance * aged_expected) / (1.0 + variance * expected)
        )
        return aged_expected + aged_excess, aged_expected

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return each row's actual and expected claims, both to be totalled and by period."""
        assert rows.period is not None
        sums, _ = super().statistics(rows, predictor)
        return sums, Cells(rows.group, rows.period, sums)

    def finish_history(self, history: History) -> History:
        """Replace each policyholder's cells by one: its experience at the end of its last period.

        A policyholder without any cell gets an experience of zero, dated at its first period.
        """
        cells = history.cells
        assert cells is not None
        n_policyholders = len(history.ids)
        by_period = np.array([cells.sums["actual"], cells.sums["expected"]])
        no_experience = np.zeros((2, n_policyholders))
        after_period = (
            self.experience_before_each_period(cells.owner, cells.key, by_period, no_experience)
            + by_period
        )

        is_last_cell = np.roll(run_starts(cells.owner), -1)
        policyholders = cells.owner[is_last_cell]
        last_period = history.first.copy()
        last_period[policyholders] = cells.key[is_last_cell]
        final = np.zeros((2, n_policyholders))
        final[:, policyholders] = after_period[:, is_last_cell]
        sums = {"actual": final[0], "expected": final[1]}
        return replace(history, cells=Cells(np.arange(n_policyholders), last_period, sums))

    def experience_before_each_period(
        self, group: Array, period: Array, sums: Array, start: Array
    ) -> Array:
        """Run the filter, and return the experience at the start of each cell's period.

        Parameters
        ----------
        group, period
            The policyholder and the period of each cell, sorted in that order.
        sums
            The actual and expected claims of each cell, with shape (2, cells) like the result.
        start
            The experience at the start of each policyholder's first cell, with shape
            (2, policyholders).
        """
        experience = start.take(group, axis=1)
        # All policyholders are filtered at once: first their second cells, then their third, ...
        _, rank = expand_runs(np.bincount(group))
        narrow_rank = rank.astype(code_type(rank.max(initial=0)))  # Small integers sort faster.
        order = np.argsort(narrow_rank, kind="stable")
        cells_by_rank = np.split(order, np.cumsum(np.bincount(rank)))
        for cells in cells_by_rank[1:]:
            previous = cells - 1
            claims, expected = experience.take(previous, axis=1) + sums.take(previous, axis=1)
            experience[:, cells] = self.discount_experience(
                claims, expected, period[cells] - period[previous]
            )
        return experience

    def experience(self, group: Array, period: Array | None = None) -> Experience:
        """Return the experience of these policyholders, aged to the period that is priced.

        By default that is the period after each one's last. It is aged by at least one period.
        """
        if not (group >= 0).any():
            return super().experience(group)
        history = self.fit.history
        cells = history.cells  # They have been compacted to one for each policyholder.
        assert cells is not None
        if period is None:
            period = history.last[group] + 1
        claims = lookup(cells.sums["actual"], group)
        expected = lookup(cells.sums["expected"], group)
        elapsed = np.maximum(period - cells.key[group], 1)
        claims, expected = self.discount_experience(claims, expected, elapsed)
        return claims, [expected]

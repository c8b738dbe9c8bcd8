"""The posterior of the contracts' paths and risk levels, in a fitted `RegimeSwitching` model.

A *path* says which regime governs each period of a contract's history, and the `SwitchingLaw`
gives its prior. The contract has a random *risk level* for each regime. Given the path, the
`ConjugatePair` gives the posterior of that level from the periods spent in the regime.
`SwitchingRating` turns these posteriors into premiums.

The fit keeps no rows, but a `History` with the ``first`` and ``last`` period of each contract. Its
`Cells` have sums by contract (``owner``) and period (``key``): the "count", and for each regime j
the "term_j" and the "total_j" of `ConjugatePair.row_contributions`.

The methods take a list of requests. ``group`` has the position of each request's contract in the
history, or -1 for a new one. ``period`` has the periods to be priced, or is None for the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.errors import DataError
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Cells
from credfit.model_frame.panel import batches_of_equal_span
from credfit.numerics.jet import Array
from credfit.switching.conjugate_pairs import ConjugatePair, Regime
from credfit.switching.laws import SwitchingLaw
from credfit.switching.paths import normalise_log_weights

_BATCH_ELEMENTS = 200_000  # This limits the memory of a batch, in paths x requests.


@dataclass(frozen=True)
class PathBatch:
    """Some requests whose histories are equally long, evaluated under each possible path.

    Attributes
    ----------
    requests
        Their positions among all the requests.
    paths
        The regime, counted from 0, of each path in each period, with shape (paths, periods).
    log_likelihood
        The log-likelihood of each history given each path, with shape (paths, requests).
    log_prior
        The log of each path's prior probability, with shape (paths, 1).
    level_mean, inverse_kappa
        The posterior mean of the risk level, and 1 / (the prior's weight plus that of the data),
        with shape (regimes, paths, requests).
    """

    requests: Array
    paths: Array
    log_likelihood: Array
    log_prior: Array
    level_mean: Array
    inverse_kappa: Array


class PathPosterior:
    """The posterior at the estimates of one fit. If ``is_shared``, all contracts have one path."""

    def __init__(self, fit: Fit, pair: ConjugatePair, law: SwitchingLaw, is_shared: bool) -> None:
        self.fit = fit
        self.pair = pair
        self.law = law
        self.is_shared = is_shared

    @property
    def regimes(self) -> list[Regime]:
        """The estimated parameters of each regime."""
        numbers = range(1, self.law.n_regimes + 1)
        return [Regime.from_values(self.fit.values, number) for number in numbers]

    @property
    def _cells(self) -> Cells:
        assert self.fit.history.cells is not None
        return self.fit.history.cells

    @cached_property
    def portfolio_periods(self) -> tuple[int, int]:
        """The first and the last period that any path covers."""
        history = self.fit.history
        if not self.is_shared:
            # A contract without an observation has its last period before its first.
            return history.first.min(), np.maximum(history.first, history.last).max()
        # A shared path covers only the contracts that have been observed, and so have cells.
        observed = self._cells.owner
        first = history.first[observed].min()
        if self.law.kind == "mixture":  # Its cells are merged, and dated at the first period.
            return first, history.last[observed].max()
        return first, self._cells.key.max()

    def _has_observations(self, group: Array) -> Array:
        return self.fit.history_sum("periods", group) > 0

    def path_periods(self, group: Array, period: Array | None) -> tuple[Array, Array, Array]:
        """Return the first and last period of each request's path, and the period to be priced.

        Unless the path is shared, that of a contract without observations has a single period: its
        first, or for a new contract the one that is priced.
        """
        if self.is_shared:
            first, last = (np.full(len(group), end) for end in self.portfolio_periods)
            return first, last, last + 1 if period is None else period
        history = self.fit.history
        if period is None:
            period = history.latest_period[group] + 1
        first = np.where(group >= 0, history.first[group], period)
        last = np.where(self._has_observations(group), history.last[group], first)
        return first, last, period

    def batches(self, group: Array, first: Array, last: Array) -> Iterator[PathBatch]:
        """Evaluate the requests, whose paths run from ``first`` to ``last``, batch by batch."""
        law = self.law
        # In a mixture the regime never changes, so a path needs only one period.
        n_periods = np.ones_like(first) if law.kind == "mixture" else last - first + 1
        # Under a given law, the paths' probabilities also depend on the first period.
        split_by_first_period = law.kind == "given"

        def batch_size(length: int) -> int:
            return _BATCH_ELEMENTS // len(law.paths(length))

        for requests in batches_of_equal_span(first, n_periods, split_by_first_period, batch_size):
            length = int(n_periods[requests[0]])
            tables = self._tabulate_cells(group[requests], first[requests], length)
            yield self._evaluate_paths(requests, tables, int(first[requests[0]]), length)

    def _tabulate_cells(self, group: Array, first: Array, n_periods: int) -> dict[str, Array]:
        """Lay out each stored sum with shape (periods, requests). A gap in a history holds 0."""
        cells = self._cells
        request, cell = cells.of(group)
        # The limit puts a mixture's single cell in the single period of its path.
        age = np.minimum(cells.key[cell] - first[request], n_periods - 1)
        tables = {}
        for name, sums in cells.sums.items():
            tables[name] = np.zeros((n_periods, len(group)))
            tables[name][age, request] = sums[cell]
        return tables

    def _evaluate_paths(
        self, requests: Array, tables: dict[str, Array], first_period: int, n_periods: int
    ) -> PathBatch:
        """Sum the tables over the periods that each path spends in each regime, and update."""
        indicators = self.law.regime_indicators(n_periods)
        log_likelihood: Array = np.zeros(())
        posteriors = []
        for number, regime in enumerate(self.regimes, start=1):
            in_regime = indicators[number - 1]
            count = in_regime @ tables["count"]
            total = in_regime @ tables[f"total_{number}"]
            row_terms = in_regime @ tables[f"term_{number}"]
            log_marginal = self.pair.log_marginal(count, total, regime)
            log_likelihood = log_likelihood + row_terms + log_marginal
            posteriors.append(self.pair.posterior(count, total, regime))
        level_mean, inverse_kappa = np.swapaxes(posteriors, 0, 1)
        log_prior = self.law.log_path_probabilities(self.fit.values, n_periods, first_period)
        paths = self.law.paths(n_periods)
        return PathBatch(
            requests, paths, log_likelihood, log_prior[:, None], level_mean, inverse_kappa
        )

    @cached_property
    def _shared_path_probabilities(self) -> Array:
        """The posterior of the shared path given every contract, with shape (paths, 1)."""
        all_contracts = np.arange(len(self.fit.history.ids))
        first, last, _ = self.path_periods(all_contracts, None)
        log_likelihood = 0.0
        for batch in self.batches(all_contracts, first, last):
            log_likelihood = log_likelihood + batch.log_likelihood.sum(axis=1, keepdims=True)
        # Every batch has the same prior.
        _, probabilities = normalise_log_weights(log_likelihood + batch.log_prior)
        return probabilities

    def path_probabilities(self, batch: PathBatch) -> Array:
        """Return the posterior of the paths, with shape (paths, requests), or (paths, 1)."""
        if self.is_shared:
            probabilities = self._shared_path_probabilities
        else:
            _, probabilities = normalise_log_weights(batch.log_likelihood + batch.log_prior)
        if not np.isfinite(probabilities).all():
            raise DataError(
                "A contract's history is impossible under every path through the regimes. Check "
                "its rows, and any parameters that were fixed."
            )
        return probabilities

    def forecast_regimes(
        self, group: Array, period: Array | None
    ) -> Iterator[tuple[PathBatch, Array]]:
        """Yield each batch with the joint posterior of the priced period's regime and the path.

        The probabilities have shape (regimes, paths, requests). A period that lies within the
        observed history is priced as the one after it.
        """
        first, last, period = self.path_periods(group, period)
        is_last_period_observed = self.is_shared | self._has_observations(group)
        period = np.maximum(period, last + is_last_period_observed)
        for batch in self.batches(group, first, last):
            transitions = self.law.transition_matrices(
                self.fit.values, last[batch.requests], period[batch.requests]
            )
            last_regime = batch.paths[:, -1]
            yield batch, transitions[:, last_regime].T * self.path_probabilities(batch)

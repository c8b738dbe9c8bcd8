"""The premiums and predictive distributions of a fitted `RegimeSwitching` model.

A contract has a random *risk level* for each regime, and a hidden *path* says which regime governs
each period. Given the path, the premium in regime j is the credibility premium from the periods
spent in j. The model's premium averages that over the posterior of the path and of the priced
period's regime, which `PathPosterior` supplies. A `ConjugatePair` is the model within one regime.

The results class calls the methods here. A `Fit` has the estimates and the stored `History`.
`Quotes` are the rows to be priced, with their linear ``predictor``, their weight (``volume``),
their ``period`` and their ``group``. A group is a contract's position in the history, or -1 for a
new contract.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import FiniteMixture
from credfit.effects.law import shortest_interval
from credfit.errors import DataError
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Cells, Contributions, History
from credfit.experience_rating.quotes import Quotes
from credfit.experience_rating.rating import Rating
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.switching.conjugate_pairs import ConjugatePair
from credfit.switching.laws import SwitchingLaw
from credfit.switching.posterior import PathPosterior
from credfit.switching.special_cases import switching_features

_NEGLIGIBLE_COMPONENT = 1e-15  # A component of a mixture with less probability is lost in rounding.
_NEGLIGIBLE_REGIME = 1e-6  # A premium may ignore that a regime this unlikely is unidentified.
_MAX_PERIOD_COLUMNS = 20_000  # This limits the memory of the table of switch probabilities.


class _Components(NamedTuple):
    """The posterior of the priced period's risk level, as a mixture over regimes and paths.

    Each array has an element for each component. They are sorted by ``row``, which is the row that
    the component belongs to. ``level_mean`` and ``inverse_kappa`` are the mean of the component's
    conjugate posterior and the reciprocal of its weight, and ``phi`` is its regime's dispersion.
    """

    row: Array
    probability: Array
    level_mean: Array
    inverse_kappa: Array
    phi: Array


class SwitchingRating(Rating):
    """The pricing rule of `RegimeSwitching`, at the estimates of one fit."""

    def __init__(self, fit: Fit, pair: ConjugatePair, law: SwitchingLaw) -> None:
        super().__init__(fit)
        self.pair = pair
        self.law = law
        self.is_shared = fit.options["shared"]  # If so, all contracts follow one path.
        self._posterior = PathPosterior(fit, pair, law, self.is_shared)

    def summary_options(self) -> list[tuple[str, str]]:
        """Return the labels and values that the head of the summary shows for this model."""
        switch = f"{self.law.kind}, shared" if self.is_shared else self.law.kind
        return [("Family:", self.fit.options["family"]), ("Switch:", switch)]

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """Return the column keywords that a pricing task reads if the model has them.

        The second set, of those that a table may lack, is empty. Even the a priori mean needs the
        contract and the period, since the regimes' probabilities change with a contract's age.
        """
        required = {"offset", "exposure", "groups", "time"}
        if task == "distribution":
            required.add("weights")
        return required, set()

    def features(self) -> list[Feature]:
        """Describe the model to the likelihood-ratio test, which checks that two models nest."""
        return switching_features(self.fit, self.law)

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return each row's sufficient statistics in each regime, to be stored by period.

        The first result, for statistics that are stored as one total by contract, is empty.
        """
        assert rows.period is not None
        sums = {}
        for number, regime in enumerate(self._posterior.regimes, start=1):
            row_term, count, total = self.pair.row_contributions(rows, predictor, regime)
            sums[f"term_{number}"] = row_term
            sums["count"] = count
            sums[f"total_{number}"] = total
        return {}, Cells(rows.group, rows.period, sums)

    def finish_history(self, history: History) -> History:
        """Return the history as it is stored, and refuse one that is too long to price.

        Its `Cells` are the statistics by contract (``owner``) and period (``key``).
        """
        cells = history.cells
        assert cells is not None
        first = history.first[cells.owner]
        if self.law.kind == "mixture":  # No path changes regime, so one cell holds all periods.
            return replace(history, cells=replace(cells, key=first).merged())
        if self.is_shared:
            longest = cells.key.max() - first.min()
        else:
            longest = (history.last[cells.owner] - first).max()
        self.law.check_history_length(int(longest) + 1)
        return history

    def _is_unidentified(self, number: int) -> bool:
        """Tell whether the fit could not estimate the mean of this regime, counted from 1."""
        return f"mean_{number}" in self.fit.estimates.unidentified

    def _refuse_unidentified_regimes(self, quotes: Quotes, probabilities: Array) -> None:
        """Raise if a row may be in an unidentified regime. The shape is (regimes, rows)."""
        for number, probability in enumerate(probabilities, start=1):
            if not self._is_unidentified(number):
                continue
            is_affected = quotes.valid & (probability > _NEGLIGIBLE_REGIME)
            if is_affected.any():
                raise DataError(
                    f"The premium of {quotes.describe(is_affected)} depends on regime {number}, "
                    f"about which the data say nothing. Fit again with mean_{number} and "
                    f"kappa_{number} in fixed=."
                )

    def prior(self, quotes: Quotes) -> Array:
        """Return the a priori mean, which weights the regimes' means by the switching law alone."""
        first, _, period = self._posterior.path_periods(quotes.group, quotes.period)
        probabilities = self.law.regime_probabilities(self.values, first, np.maximum(period, first))
        self._refuse_unidentified_regimes(quotes, probabilities.T)
        level = probabilities @ [regime.mean for regime in self._posterior.regimes]
        return self.pair.apply_covariates(level, quotes.predictor)

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        """Return the columns of ``explain_premium``.

        ``prob_j`` is the posterior probability that regime j governs the priced period, and
        ``premium_j`` is the premium if it does. ``premium`` is the sum of their products.
        """
        probabilities = np.zeros((self.law.n_regimes, len(quotes.group)))
        levels = np.zeros(probabilities.shape)
        for batch, joint in self._posterior.forecast_regimes(quotes.group, quotes.period):
            of_regime = joint.sum(axis=1)
            # The paths cannot be conditioned on an impossible regime, so it takes their posterior.
            of_path = self._posterior.path_probabilities(batch)
            weights = np.where(of_regime[:, None] > 0, joint, of_path)
            weighted_levels = (weights * batch.level_mean).sum(axis=1)
            probabilities[:, batch.requests] = of_regime
            levels[:, batch.requests] = weighted_levels / weights.sum(axis=1)
        self._refuse_unidentified_regimes(quotes, probabilities)
        premiums = self.pair.apply_covariates(levels, quotes.predictor)
        columns = {}
        for number, probability in enumerate(probabilities, start=1):
            columns[f"prob_{number}"] = probability
        for number, premium in enumerate(premiums, start=1):
            is_unknown = self._is_unidentified(number)
            columns[f"premium_{number}"] = np.full_like(premium, np.nan) if is_unknown else premium
        columns["premium"] = (probabilities * premiums).sum(axis=0)
        return columns

    def variance(self, mean: Array, volume: Array) -> Array:
        """Return the variance of a response with a known mean, at the regimes' average phi."""
        phi = np.mean([regime.phi for regime in self._posterior.regimes])
        # The mean of a count includes its exposure already.
        weight = 1.0 if self.pair.outcome.quantity.is_total else volume
        return phi * self.pair.variance_function(mean) / weight

    def _mixture_components(self, group: Array, period: Array | None) -> _Components:
        """Return every pair of a regime and a path that matters to each of these rows."""
        phi = np.array([regime.phi for regime in self._posterior.regimes])
        empty = np.zeros(0)  # The first entry lets a table without rows be concatenated too.
        by_batch = [_Components(np.zeros(0, np.intp), empty, empty, empty, empty)]
        for batch, joint in self._posterior.forecast_regimes(group, period):
            kept = np.nonzero(joint > _NEGLIGIBLE_COMPONENT)
            regime, _, request = kept
            by_batch.append(
                _Components(
                    batch.requests[request],
                    joint[kept],
                    batch.level_mean[kept],
                    batch.inverse_kappa[kept],
                    phi[regime],
                )
            )
        unsorted = _Components._make(map(np.concatenate, zip(*by_batch, strict=True)))
        order = np.argsort(unsorted.row, kind="stable")
        return _Components._make(field[order] for field in unsorted)

    def distribution(self, quotes: Quotes) -> Predictive:
        """Return each row's predictive distribution, a mixture over regimes and paths."""
        self.explain(quotes)  # It raises if a row cannot be priced.
        row, probability, level_mean, inverse_kappa, phi = self._mixture_components(
            quotes.group, quotes.period
        )
        mean = self.pair.apply_covariates(level_mean, quotes.predictor[row])
        components = self.pair.predictive(mean, level_mean, inverse_kappa, phi, quotes.volume[row])
        components_per_row = np.bincount(row, minlength=len(quotes.group))
        return FiniteMixture(components_per_row, probability, components)

    def effects(self, group: Array) -> dict[str, Array]:
        """Return the posterior mean and standard deviation of each contract's next risk level."""
        row, probability, level_mean, inverse_kappa, phi = self._mixture_components(group, None)
        mean = np.bincount(row, probability * level_mean)
        within_components = self.pair.level_variance(level_mean, inverse_kappa, phi)
        between_components = (level_mean - mean[row]) ** 2
        variance = np.bincount(row, probability * (within_components + between_components))
        return {"mean": mean, "sd": np.sqrt(variance)}

    def effect_interval(self, alpha: float) -> pd.DataFrame:
        """Return each regime's shortest interval that holds 1 - alpha of the risk level's prior."""
        intervals = [
            shortest_interval(partial(self.pair.prior_quantile, regime), alpha)
            for regime in self._posterior.regimes
        ]
        index = pd.RangeIndex(1, len(intervals) + 1, name="regime")
        return pd.DataFrame(intervals, index, ["lower", "upper"])

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        """Return the log of each regime's mean and its gradient, for the table of relativities."""
        rates = {}
        for number in range(1, self.law.n_regimes + 1):
            name = f"mean_{number}"
            mean = np.nan if self._is_unidentified(number) else self.values[name]
            rates[f"regime {number}"] = (np.log(mean), {name: 1.0 / mean})
        return rates

    def _switch_table(self, group: Array, start: int, end: int) -> Array:
        """Return the posterior of the period in which each contract first leaves regime 1.

        There is a column for each period from ``start`` to ``end``, and a last one for no switch.
        """
        first, last, _ = self._posterior.path_periods(group, None)
        table = np.zeros((len(group), end - start + 2))
        for batch in self._posterior.batches(group, first, last):
            probabilities = self._posterior.path_probabilities(batch)
            is_outside_first_regime = batch.paths > 0
            switches = is_outside_first_regime.any(axis=1)
            age_at_switch = is_outside_first_regime.argmax(axis=1)
            table[batch.requests, -1] = probabilities[~switches].sum(axis=0)
            first_column = first[batch.requests] - start
            for age in range(batch.paths.shape[1]):
                switches_now = switches & (age_at_switch == age)
                table[batch.requests, first_column + age] = probabilities[switches_now].sum(axis=0)
        return table

    def switch_probabilities(self) -> pd.DataFrame | pd.Series:
        """Label the posterior of the first switch: by contract, or for a shared path just once."""
        contract_ids, group = self.fit.policyholders()
        start, end = self._posterior.portfolio_periods
        if end - start >= _MAX_PERIOD_COLUMNS:
            raise DataError(
                f"The contracts span {end - start + 1:,} periods, and the table of switch "
                f"probabilities is limited to {_MAX_PERIOD_COLUMNS:,}. Use longer periods."
            )
        calendar = self.fit.schema.calendar
        assert calendar is not None
        labels = [calendar.label(period) for period in range(start, end + 1)]
        periods = pd.Index([*labels, "not yet"], name=calendar.name)
        if self.is_shared:
            (probabilities,) = self._switch_table(group[:1], start, end)
            return pd.Series(probabilities, periods, name="probability")
        return pd.DataFrame(self._switch_table(group, start, end), contract_ids, periods)

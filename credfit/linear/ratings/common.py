"""Pricing with a common effect. Variances are in units of sigma2 until they are returned."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.errors import DataError
from credfit.experience_rating.history import Cells, Contributions, History
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import Unseen
from credfit.linear.algebra.crossed import Crossed, LevelSystem, by_risk_and_level
from credfit.linear.algebra.risks import Errors, reliability
from credfit.linear.ratings.additive import AdditiveRating, Forecast
from credfit.linear.ratings.next_level import next_levels
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand, lookup, sum_by
from credfit.numerics.split import SplitMatrix


@dataclass(frozen=True)
class _Weights:
    """The weight on a past row of the same risk is ``on_weight`` w + ``on_root`` root(w)."""

    on_weight: Array
    on_root: Array
    z_own: Array
    own_variance: Array  # of the risk's effect, were the common effects known
    error_variance: Array


class CommonRating(AdditiveRating):
    @property
    def _is_log(self) -> bool:
        return self.fit.requirements.outcome.has_log_link

    @property
    def _is_next(self) -> bool:
        return self.fit.options["target"] == "next"

    @property
    def effect_variance(self) -> float:
        return self.values["tau2"]

    def qualified(self) -> dict[str, str]:
        given = ("sigma2", "tau2") if "rho" in self.fit.estimates.unidentified else ()
        return {name: f"{name} (given rho = 0)" for name in given}

    def facts(self) -> list[tuple[str, str]]:
        return [(f"{name.title()}:", self.fit.options[name]) for name in ("family", "target")]

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        sums, root = super().statistics(rows, predictor)[0], np.sqrt(rows.volume)
        level = np.zeros(len(rows), dtype=np.intp) if rows.common is None else rows.common.codes
        by_level = {"weight": rows.volume, "root": root, "residual": sums["residual"]}
        own = {"rows": np.ones(len(rows)), "root": root, "root_residual": sums["residual"] / root}
        return sums | own, Cells(rows.group, level, by_level)

    def compacted(self, history: History) -> History:
        longest, rho = history.sums["rows"].max(), self.values["rho"]
        if rho <= -1.0 / longest:
            raise DataError(
                f"rho = {rho:.4g} is no valid correlation for a history of {longest:g} rows and "
                f"one more: it must exceed {-1 / longest:.4g}. Fit again on all rows."
            )
        return history

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        needed, optional = super().roles(task)
        carries_error = task != "prior" and self._is_next and self.values["rho"]
        return needed | ({"weights"} if carries_error else set()), optional

    def next_period(self, unseen: Unseen) -> Quotes:
        quotes, history = super().next_period(unseen), self.fit.history
        roles, calendar = self.fit.schema.roles, self.fit.schema.calendar
        time_column = None if calendar is None else calendar.column
        has_moved_on = time_column is not None and [time_column] == roles.names("common")
        if history.commons is None or has_moved_on:
            return quotes
        return replace(quotes, common=next_levels(history, self._cells, quotes, roles))

    @property
    def _cells(self) -> Cells:
        assert self.fit.history.cells is not None
        return self.fit.history.cells

    @cached_property
    def _common(self) -> tuple[Array, Array, LevelSystem]:
        """The common effects, and what they would be were every residual one; the same summed
        over each risk with w and with root(w); and their precision."""
        sums, cells, levels = self.fit.history.sums, self._cells, self.fit.history.commons
        own, ratio, rho = self.covariance.ratios(self.values)
        shape = len(sums["rows"]), 1 if levels is None else len(levels)
        weights, roots = (
            by_risk_and_level(cells.owner, cells.key, cells.sums[n], shape)
            for n in ("weight", "root")
        )
        mean, ones = sums["residual"] / sums["weight"], np.ones(shape[0])
        tilts = SplitMatrix(np.array([sums["root_residual"] - sums["root"] * mean, 0.0 * ones]))
        columns = SplitMatrix(np.array([mean, ones])), tilts, np.zeros((2, 2))
        by_level = [sum_by(cells.key, cells.sums[n], shape[1]) for n in ("residual", "weight")]
        by_risk = sums["rows"], sums["weight"], sums["root"]
        structure = Crossed(*by_risk, *columns, weights, roots, np.column_stack(by_level))
        _, evidence, information, _ = structure.without_common(own, rho)
        try:
            system = LevelSystem(information, ratio)
        except (np.linalg.LinAlgError, RuntimeError):  # from the dense and the sparse solver
            raise DataError("The weights or the variances are too far apart for floats.") from None
        effects = ratio * system.solve(evidence)
        return effects, np.stack([weights @ effects, roots @ effects], axis=1), system

    def _weights(self, group: Array, next_weight: Array | None) -> _Weights:
        """For the risk's mean, or with ``next_weight`` for its next observation."""
        ratio, _, rho = self.covariance.ratios(self.values)
        rows, weight, root = (self.fit.sum(name, group) for name in ("rows", "weight", "root"))
        errors = Errors(rows, weight, root, rho)
        z = ratio * reliability(errors.volume, ratio)
        carried, noise = np.zeros(len(group)), np.zeros(len(group))
        if next_weight is not None:
            inverse = 1.0 / np.where(next_weight > 0, next_weight, np.inf)
            carried = errors.overlap * np.sqrt(inverse)
            noise = (1.0 - errors.rows * rho * errors.overlap) * inverse
        remaining = 1.0 - carried * errors.root
        on_weight = z * remaining / np.where(group < 0, 1.0, errors.net_weight)
        on_root = carried - on_weight * errors.overlap * errors.root
        return _Weights(on_weight, on_root, z, remaining**2 * ratio * (1.0 - z), noise)

    def _level(self, quotes: Quotes) -> Array:
        return np.zeros_like(quotes.group) if self.fit.history.commons is None else quotes.common

    def _forecast_with(self, weights: _Weights, group: Array, level: Array) -> Forecast:
        effects, by_risk, _ = self._common
        common, explained = lookup(effects, level), lookup(by_risk, group)

        def own(column: int, by_weight: str, by_root: str) -> Array:
            first = weights.on_weight * (self.fit.sum(by_weight, group) - explained[:, 0, column])
            return first + weights.on_root * (
                self.fit.sum(by_root, group) - explained[:, 1, column]
            )

        z_all = common[:, 1] + own(1, "weight", "root")
        return Forecast(common[:, 0], own(0, "residual", "root_residual"), weights.z_own, z_all)

    @cached_property
    def _inverse(self) -> Array:
        system = self._common[2]
        return system.solve(np.ones(system.size) if system.is_diagonal else np.eye(system.size))

    def _common_variance(self, weights: _Weights, group: Array, level: Array) -> Array:
        """What the uncertainty about the common effects adds: d' P^-1 d, for a sparse d."""
        cells, ratio = self._cells, self.covariance.ratios(self.values)[1]
        if not ratio:
            return np.zeros(len(group))
        row, cell = cells.of(group)
        loading = weights.on_weight[row] * cells.sums["weight"][cell]
        loading += weights.on_root[row] * cells.sums["root"][cell]
        seen = np.flatnonzero(level >= 0)
        entries = {"d": np.r_[-loading, np.ones(len(seen))]}
        d = Cells(np.r_[row, seen], np.r_[cells.key[cell], level[seen]], entries).merged()
        counts, total = np.bincount(d.owner, minlength=len(group)), np.zeros(len(d.owner))
        starts, values = np.cumsum(counts) - counts, d.sums["d"]
        if self._inverse.ndim == 1:
            total = self._inverse[d.key] * values
        for batch in batches(counts[d.owner], 1_000_000) if self._inverse.ndim == 2 else ():
            i, place = expand(counts[d.owner[batch]])
            j = starts[d.owner[batch]][i] + place
            total[batch] = np.bincount(i, self._inverse[d.key[batch][i], d.key[j]] * values[j])
        return ratio * (sum_by(d.owner, total * values, len(group)) + (level < 0))

    def _total_variance(self, weights: _Weights, group: Array, level: Array) -> Array:
        common = self._common_variance(weights, group, level)
        return self.values["sigma2"] * (weights.own_variance + weights.error_variance + common)

    def forecast(self, quotes: Quotes) -> Forecast:
        weights = self._weights(quotes.group, quotes.volume if self._is_next else None)
        return self._forecast_with(weights, quotes.group, self._level(quotes))

    def premium_of(self, quotes: Quotes, forecast: Forecast) -> Array:
        mean = super().premium_of(quotes, forecast)
        if not self._is_log:
            return mean
        weights = self._weights(quotes.group, quotes.volume if self._is_next else None)
        variance = self._total_variance(weights, quotes.group, self._level(quotes))
        return np.exp(mean + 0.5 * (variance + (0.0 if self._is_next else self.values["sigma2"])))

    def next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        weights, level = self._weights(quotes.group, quotes.volume), self._level(quotes)
        forecast = self._forecast_with(weights, quotes.group, level)
        mean = quotes.predictor + forecast.portfolio + forecast.own
        return mean, self._total_variance(weights, quotes.group, level)

    def effects(self, group: Array) -> dict[str, Array]:
        weights, nowhere = self._weights(group, None), np.full(len(group), -1)
        variance = self._total_variance(weights, group, nowhere) - self.values["a1"]
        mean = self._forecast_with(weights, group, nowhere).own
        return {"mean": mean, "sd": np.sqrt(np.abs(variance))}

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        slopes = dict.fromkeys(("sigma2", "tau2", "a1"), 0.5)
        return {"": (0.5 * sum(self.values[name] for name in slopes), slopes)}

    def prior(self, quotes: Quotes) -> Array:
        log_rate, _ = self.base_rates()[""]
        return np.exp(quotes.predictor + log_rate) if self._is_log else quotes.predictor

    def variance(self, mean: Array, volume: Array) -> Any:
        sigma2 = self.values["sigma2"]
        return mean * mean * np.expm1(sigma2) if self._is_log else sigma2 / volume

    def distribution(self, quotes: Quotes) -> Predictive:
        if not self._is_log:
            return super().distribution(quotes)
        mean, variance = self.next_moments(quotes)
        return GB2(np.exp(mean + 0.5 * variance), variance, np.zeros(len(mean)), p=0.0)

"""Pricing by averaging over the posterior of the path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from credfit.model_frame.panel import like_histories
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.switching.families import Family, Regime
from credfit.switching.laws import SwitchingLaw
from credfit.switching.paths import memberships, normalised
from credfit.switching.special_cases import switching_features

_BATCH = 200_000  # paths times contracts
_MOST_COLUMNS = 20_000


@dataclass(frozen=True)
class _Posterior:
    """Some rows' histories. ``level`` and ``spread`` go by regime, path and row."""

    rows: Array
    paths: Array
    logs: Array  # of the data, by path and row
    prior: Array
    level: Array
    spread: Array


class SwitchingRating(Rating):
    def __init__(self, fit: Fit, family: Family, law: SwitchingLaw) -> None:
        self.fit, self.family, self.law = fit, family, law

    @property
    def _regimes(self) -> list[Regime]:
        return [Regime.of(self.values, j) for j in range(self.law.regimes)]

    @property
    def _is_shared(self) -> bool:
        return self.fit.options["shared"]

    def facts(self) -> list[tuple[str, str]]:
        switch = self.law.kind + ", shared" * self._is_shared
        return [("Family:", self.fit.options["family"]), ("Switch:", switch)]

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        weights = {"weights"} if task == "distribution" else set()
        return {"offset", "exposure", "groups", "time"} | weights, set()

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        assert rows.period is not None
        sums = {}
        for j, regime in enumerate(self._regimes, start=1):
            sums[f"term_{j}"], sums["count"], sums[f"total_{j}"] = self.family.kernel(
                rows, predictor, regime
            )
        return {}, Cells(rows.group, rows.period, sums)

    def compacted(self, history: History) -> History:
        cells = history.cells
        assert cells is not None
        if self.law.kind == "mixture":  # no path changes regime, so all periods share one cell
            return replace(history, cells=replace(cells, key=history.first[cells.owner]).merged())
        first, last = history.first[cells.owner], history.last[cells.owner]
        spans = cells.key.max() - first.min() if self._is_shared else (last - first).max()
        self.law.check_span(int(spans) + 1)
        return history

    @property
    def _cells(self) -> Cells:
        assert self.fit.history.cells is not None
        return self.fit.history.cells

    @cached_property
    def _portfolio_frame(self) -> tuple[int, int]:
        """A shared path runs over the contracts that have been observed."""
        owners = self._cells.owner if self._is_shared else slice(None)
        first, last = self.fit.history.first[owners], self.fit.history.last[owners]
        if self._is_shared:  # periods without weight after the last observation hold no cell
            return first.min(), last.max() if self.law.kind == "mixture" else self._cells.key.max()
        return first.min(), np.maximum(first, last).max()

    def _frame(self, group: Array, period: Array | None) -> tuple[Array, Array, Array]:
        """The first and last period of each row's path, and the period that is priced."""
        history, known = self.fit.history, group >= 0
        if self._is_shared:
            first, last = (np.full(len(group), end) for end in self._portfolio_frame)
            return first, last, last + 1 if period is None else period
        period = history.latest_period[group] + 1 if period is None else period
        first = np.where(known, history.first[group], period)
        last = np.where(self.fit.sum("periods", group) > 0, history.last[group], first)
        return first, last, period

    def _posteriors(self, group: Array, first: Array, last: Array) -> Iterator[_Posterior]:
        law, cells = self.law, self._cells
        span = np.ones_like(first) if law.kind == "mixture" else last - first + 1
        for rows in like_histories(
            first, span, law.kind == "given", lambda n: _BATCH // len(law.paths(n))
        ):
            periods, (row, cell) = int(span[rows[0]]), cells.of(group[rows])
            tables = {name: np.zeros((periods, len(rows))) for name in cells.sums}
            for name, table in tables.items():
                table[np.minimum(cells.key[cell] - first[rows][row], periods - 1), row] = (
                    cells.sums[name][cell]
                )
            logs, levels = 0.0, []
            for j, (member, regime) in enumerate(
                zip(memberships(law, periods), self._regimes, strict=True), 1
            ):
                sums = member @ tables["count"], member @ tables[f"total_{j}"]
                logs = logs + member @ tables[f"term_{j}"] + self.family.mixing(*sums, regime)
                levels.append(self.family.level(*sums, regime))
            prior = law.log_probabilities(self.values, periods, int(first[rows[0]]))[:, None]
            yield _Posterior(
                rows, law.paths(periods), np.asarray(logs), prior, *np.swapaxes(levels, 0, 1)
            )

    @cached_property
    def _shared_posterior(self) -> Array:
        group, total = np.arange(len(self.fit.history.ids)), 0.0
        for part in self._posteriors(group, *self._frame(group, None)[:2]):
            total = total + part.logs.sum(axis=1, keepdims=True)
        return normalised(total + part.prior)[1]

    def _path_shares(self, part: _Posterior) -> Array:
        shares = (
            self._shared_posterior if self._is_shared else normalised(part.logs + part.prior)[1]
        )
        if not np.isfinite(shares).all():
            raise DataError(
                "A history is impossible under every path. Check it, and the parameters."
            )
        return shares

    def _outlooks(self, group: Array, period: Array | None) -> Iterator[tuple[_Posterior, Array]]:
        """With the joint probability of the priced period's regime and the path so far."""
        first, last, period = self._frame(group, period)
        has_past = self._is_shared | (self.fit.sum("periods", group) > 0)
        period = np.maximum(period, last + has_past)
        for part in self._posteriors(group, first, last):
            moves = self.law.transitions(self.values, last[part.rows], period[part.rows])
            yield part, moves[:, part.paths[:, -1]].T * self._path_shares(part)

    def _refuse_unknown(self, quotes: Quotes, chances: Array) -> None:
        for j, chance in enumerate(chances, start=1):
            if (
                f"mean_{j}" in self.fit.estimates.unidentified
                and (needed := quotes.valid & (chance > 1e-6)).any()
            ):
                raise DataError(
                    f"The premium of {quotes.describe(needed)} depends on regime {j}, about which "
                    f"the data say nothing. Fit again with mean_{j} and kappa_{j} in fixed=."
                )

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        chances, levels = np.zeros((2, self.law.regimes, len(quotes.group)))
        for part, joint in self._outlooks(quotes.group, quotes.period):
            chance = chances[:, part.rows] = joint.sum(axis=1)
            weights = np.where(chance[:, None] > 0, joint, self._path_shares(part))
            levels[:, part.rows] = (weights * part.level).sum(axis=1) / weights.sum(axis=1)
        self._refuse_unknown(quotes, chances)
        premiums = self.family.scaled(levels, quotes.predictor)
        columns = {f"prob_{j}": chance for j, chance in enumerate(chances, start=1)}
        for j, premium in enumerate(premiums, start=1):
            columns[f"premium_{j}"] = (
                premium * np.nan if f"mean_{j}" in self.fit.estimates.unidentified else premium
            )
        return columns | {"premium": (chances * premiums).sum(axis=0)}

    def prior(self, quotes: Quotes) -> Array:
        first, _, period = self._frame(quotes.group, quotes.period)
        chances = self.law.marginal(self.values, first, np.maximum(period, first))
        self._refuse_unknown(quotes, chances.T)
        return self.family.scaled(
            chances @ [regime.mean for regime in self._regimes], quotes.predictor
        )

    def variance(self, mean: Array, volume: Array) -> Array:
        phi = np.mean([regime.phi for regime in self._regimes])
        weight = 1.0 if self.family.outcome.quantity.is_total else volume
        return phi * self.family.unit_variance(mean) / weight

    def features(self) -> list[Feature]:
        return switching_features(self.fit, self.law)

    def _mixture(self, group: Array, period: Array | None) -> list[Array]:
        """The row, weight, level, spread and phi of every regime and path that counts."""
        parts = [[np.zeros(0, np.intp), *np.zeros((4, 0))]]
        phi = np.array([regime.phi for regime in self._regimes])
        for part, joint in self._outlooks(group, period):
            j, _, row = place = np.nonzero(joint > 1e-15)
            parts.append(
                [part.rows[row], joint[place], part.level[place], part.spread[place], phi[j]]
            )
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return [column[order] for column in columns]

    def distribution(self, quotes: Quotes) -> Predictive:
        self.explain(quotes)  # it refuses what cannot be priced
        row, weights, level, spread, phi = self._mixture(quotes.group, quotes.period)
        mean = self.family.scaled(level, quotes.predictor[row])
        parts = self.family.predictive(mean, level, spread, phi, quotes.volume[row])
        return FiniteMixture(np.bincount(row, minlength=len(quotes.group)), weights, parts)

    def effects(self, group: Array) -> dict[str, Array]:
        row, weights, level, spread, phi = self._mixture(group, None)
        mean = np.bincount(row, weights * level)
        squares = self.family.level_variance(level, spread, phi) + (level - mean[row]) ** 2
        return {"mean": mean, "sd": np.sqrt(np.bincount(row, weights * squares))}

    def effect_interval(self, alpha: float) -> pd.DataFrame:
        ends = [
            shortest_interval(partial(self.family.prior_quantile, r), alpha) for r in self._regimes
        ]
        return pd.DataFrame(
            ends, pd.RangeIndex(1, len(ends) + 1, name="regime"), ["lower", "upper"]
        )

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        names = (f"mean_{j + 1}" for j in range(self.law.regimes))
        unknown = self.fit.estimates.unidentified
        means = {name: np.nan if name in unknown else self.values[name] for name in names}
        return {f"regime {name[-1]}": (np.log(m), {name: 1.0 / m}) for name, m in means.items()}

    def switch_probabilities(self) -> pd.DataFrame | pd.Series:
        index, group = self.fit.policyholders()
        group, (start, end) = group[:1] if self._is_shared else group, self._portfolio_frame
        first, last, _ = self._frame(group, None)
        if end - start >= _MOST_COLUMNS:
            raise DataError(
                f"The contracts span {end - start + 1:,} periods: too many to tabulate."
            )
        table = np.zeros((len(group), end - start + 2))
        for part in self._posteriors(group, first, last):
            has_left, shares = part.paths > 0, self._path_shares(part)
            when = np.where(has_left.any(axis=1), has_left.argmax(axis=1), -1)
            table[part.rows, -1] = shares[when < 0].sum(axis=0)
            for age in range(has_left.shape[1]):
                table[part.rows, first[part.rows] - start + age] = shares[when == age].sum(axis=0)
        calendar = self.fit.schema.calendar
        assert calendar is not None
        periods = pd.Index(
            [*map(calendar.label, range(start, end + 1)), "not yet"], name=calendar.name
        )
        if self._is_shared:
            return pd.Series(table[0], periods, name="probability")
        return pd.DataFrame(table, index, periods)

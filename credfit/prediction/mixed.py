"""The premium of a frequency or severity model: a factor on the a priori mean."""

from functools import partial

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.effect import Effect
from credfit.effects.law import shortest_interval
from credfit.families.family import Family
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows
from credfit.prediction.fit import Fit
from credfit.prediction.history import Contributions
from credfit.prediction.quotes import Quotes
from credfit.prediction.rating import Rating

Experience = tuple[Array, list[Array]]  # the claims and the sums, as an effect takes them
_SHOWN = ("periods", "actual", "expected")


class MixedRating(Rating):
    columns = ("prior", "factor", *_SHOWN, "premium")

    def __init__(self, fit: Fit, family: Family, effect: Effect) -> None:
        self.fit, self.family, self.effect = fit, family, effect

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        family, values = self.family, self.values
        *_, sums = family.kernel(rows.y, rows.volume, predictor - self.effect.shift(values), values)
        mean = family.mean(rows.volume, predictor, values)
        return family.statistics(rows.y, rows.volume, mean, sums), None

    def experience(self, group: Array, period: Array | None = None) -> Experience:
        """What bears on a period, by default the next."""
        claims, *sums = (self.fit.sum(name, group) for name in self.family.sufficient)
        return claims, sums

    def aged(self, claims: Array, expected: Array, periods: Array | int) -> tuple[Array, Array]:
        """What claims and expected claims count for, so many periods later."""
        return claims, expected

    def factor(self, quotes: Quotes) -> Array:
        """The posterior mean of each row's effect."""

        def factor(group: Array) -> Array:
            mean = self.effect.moment(*self.experience(group), self.values, 1)
            return np.where(self.fit.sum("periods", group) > 0, mean, 1.0)

        return self.fit.by_policyholder(factor, quotes.group)

    def prior(self, quotes: Quotes) -> Array:
        return self.family.mean(quotes.volume, quotes.predictor, self.values)

    def premium(self, quotes: Quotes) -> Array:
        return self.prior(quotes) * self.factor(quotes)

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        prior, factor = self.prior(quotes), self.factor(quotes)
        shown = [self.fit.sum(name, quotes.group) for name in _SHOWN]
        return dict(zip(self.columns, [prior, factor, *shown, prior * factor], strict=True))

    def distribution(self, quotes: Quotes) -> Predictive:
        experience = self.experience(quotes.group, quotes.period)
        return self.effect.predictive(self.prior(quotes), quotes.volume, *experience, self.values)

    def variance(self, mean: Array, volume: Array) -> Array:
        return self.family.variance(volume, mean, self.values)

    def effects(self, group: Array) -> dict[str, Array]:
        mean, square = (self.effect.moment(*self.experience(group), self.values, j) for j in (1, 2))
        return {"mean": mean, "sd": np.sqrt(np.maximum(square - mean * mean, 0.0))}

    def effect_interval(self, alpha: float) -> tuple[float, float]:
        return shortest_interval(partial(self.effect.quantile, self.values), alpha)

    def derived(self) -> dict[str, float]:
        return self.effect.derived(self.values)

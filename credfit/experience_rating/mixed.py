"""The premium of a frequency or severity model: a factor on the a priori mean."""

from functools import partial

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.effect import Effect
from credfit.effects.law import shortest_interval
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Contributions
from credfit.experience_rating.quotes import Quotes
from credfit.experience_rating.rating import Rating
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature, response_law
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sums_before

Experience = tuple[Array, list[Array]]  # the claims and the sums, as an effect takes them
_SHOWN = ("periods", "actual", "expected")


class MixedRating(Rating):
    def __init__(self, fit: Fit, family: Family, effect: Effect) -> None:
        self.fit, self.family, self.effect = fit, family, effect
        self.exponent_name = f"{family.part}_exponent"
        self.calibration = fit.calibration or {self.exponent_name: 1.0, "level": 1.0}
        self.exponent = self.calibration.get(self.exponent_name, 1.0)
        self.columns = ("prior", "factor", *_SHOWN, *["level"] * bool(fit.calibration), "premium")

    @property
    def is_heterogeneous(self) -> bool:
        return self.effect.quantile(self.values, 0.25) < self.effect.quantile(self.values, 0.75)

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

    def running(self, group: Array, period: Array, sums: Array, start: Array) -> Array:
        """Each period's experience, from the ``sums`` of the periods and each group's ``start``."""
        return sums_before(group, sums) + start.take(group, axis=1)

    def experience_of(self, quotes: Quotes) -> Experience:
        return quotes.experience or self.experience(quotes.group, quotes.period)

    def posterior_mean(self, experience: Experience) -> Array:
        """It is exactly 1 without any experience."""
        claims, sums = experience
        mean, known = np.ones(len(claims)), np.flatnonzero((claims != 0) | (sums[0] != 0))
        mean[known] = self.effect.moment(claims[known], [s[known] for s in sums], self.values, 1)
        return mean

    def factor(self, quotes: Quotes) -> Array:
        """The posterior mean of each row's effect, before any calibration."""
        if quotes.experience or self.fit.requirements.is_ordered:
            return self.posterior_mean(self.experience_of(quotes))
        return self.fit.by_policyholder(
            lambda group: self.posterior_mean(self.experience(group)), quotes.group
        )

    def mean(self, quotes: Quotes) -> Array:
        """The a priori mean, before any calibration."""
        return self.family.mean(quotes.volume, quotes.predictor, self.values)

    def prior(self, quotes: Quotes) -> Array:
        return self.mean(quotes) * self.calibration["level"]

    def premium(self, quotes: Quotes) -> Array:
        return self.prior(quotes) * self.factor(quotes) ** self.exponent

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        prior, level = self.mean(quotes), self.calibration["level"]
        factor = self.factor(quotes) ** self.exponent
        table = {name: self.fit.sum(name, quotes.group) for name in _SHOWN}
        table |= {"prior": prior, "factor": factor, "level": np.full(len(prior), level)}
        table["premium"] = prior * level * factor
        return {name: table[name] for name in self.columns}

    def distribution(self, quotes: Quotes) -> Predictive:
        prior = self.prior(quotes)
        if self.exponent != 1:
            prior = prior * self.factor(quotes) ** (self.exponent - 1.0)
        return self.effect.predictive(
            prior, quotes.volume, *self.experience_of(quotes), self.values
        )

    def variance(self, mean: Array, volume: Array) -> Array:
        return self.family.variance(volume, mean, self.values)

    def features(self) -> list[Feature]:
        fixed = self.fit.held | {
            name: value
            for name, value in self.derived().items()
            if name in self.fit.estimates.fixed
        }
        law = response_law(self.fit.requirements.outcome.name)
        return [law, *self.family.features(fixed), *self.effect.features(fixed)]

    def effects(self, group: Array) -> dict[str, Array]:
        mean, square = (self.effect.moment(*self.experience(group), self.values, j) for j in (1, 2))
        return {"mean": mean, "sd": np.sqrt(np.maximum(square - mean * mean, 0.0))}

    def effect_interval(self, alpha: float) -> tuple[float, float]:
        return shortest_interval(partial(self.effect.quantile, self.values), alpha)

    def derived(self) -> dict[str, float]:
        return self.effect.derived(self.values)

    def left_out_of_relativities(self) -> list[str]:
        if not (gamma := self.values.get("gamma")):
            return []
        return [
            f"These relativities leave out the dependence on the count n, exp({gamma:.4g} n), "
            f"which is {np.exp(gamma):.4g} for a single claim and {np.exp(5 * gamma):.4g} for five."
        ]

"""The premium of a Tweedie tariff, which has a level and no experience factor."""

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.effects.effect import Effect
from credfit.effects.gamma import GammaLaw
from credfit.effects.law import MixedPoisson
from credfit.effects.total import CompoundTotal
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.mixed import MixedRating
from credfit.experience_rating.quotes import Quotes
from credfit.families.deviance import discrepancies
from credfit.families.tweedie import Tweedie
from credfit.numerics.jet import Array


class TweedieRating(MixedRating):
    family: Tweedie

    def __init__(self, fit: Fit, family: Tweedie, effect: Effect) -> None:
        super().__init__(fit, family, effect)
        self.calibration = {"level": self.calibration["level"]}

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        needed, optional = super().roles(task)
        return needed | ({"weights"} if task == "distribution" else set()), optional

    def deviance(self, y: Array, mean: Array, volume: Array) -> tuple[Array, Array]:
        deviance, squares = discrepancies(y, mean, power := self.values["power"])
        weight = self.family.weight(volume, power)
        return weight * deviance, weight * squares

    def held_in_deviance(self) -> dict[str, float]:
        return {"power": self.values["power"]}

    def distribution(self, quotes: Quotes) -> Predictive:
        """A calibrated level scales the claims, and leaves their number."""
        premium, power = self.prior(quotes), self.values["power"]
        rate = self.family.rate(quotes.volume, quotes.predictor, self.values)
        size, none = np.where(rate > 0, premium / rate, 1.0), np.zeros(len(rate))

        def sizes(rows: Array, n: Array, multiple: Array) -> Predictive:
            return GB2(size[rows] * multiple, (power - 1.0) / (2.0 - power) / n, none[rows])

        return CompoundTotal(MixedPoisson(rate, none, none, GammaLaw(0.0)), sizes, 0.0, premium)

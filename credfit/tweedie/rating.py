"""Premiums, deviances and predictive distributions of a fitted `TweedieGLM`.

The parent class `MixedRating` prices a row as its a priori mean times an experience factor. The
Tweedie GLM has no random effect, so that factor is 1. A `Fit` has the estimates, of which
``self.values`` are phi and the power. `Quotes` are the rows to be priced, with their linear
``predictor`` and their ``volume``, which is the exposure or the weight.
"""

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
    """The pricing rule of a Tweedie GLM."""

    family: Tweedie

    def __init__(self, fit: Fit, family: Tweedie, effect: Effect) -> None:
        super().__init__(fit, family, effect)
        # Calibration sets only the overall level, since there is no experience factor to temper.
        self.calibration = {"level": self.calibration["level"]}

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """Return the column keywords that a pricing task requires, and those that are optional.

        The weights do not affect the mean, so only the predictive distribution requires them.
        """
        required, optional = super().roles(task)
        if task == "distribution":
            required = required | {"weights"}
        return required, optional

    def deviance(self, y: Array, mean: Array, volume: Array) -> tuple[Array, Array]:
        """Return each row's deviance and squared Pearson residual, neither divided by phi."""
        power = self.values["power"]
        unit_deviances, squared_residuals = discrepancies(y, mean, power)
        weight = self.family.prior_weight(volume, power)
        return weight * unit_deviances, weight * squared_residuals

    def deviance_parameters(self) -> dict[str, float]:
        """Return the parameters on which the deviance depends, apart from the mean."""
        return {"power": self.values["power"]}

    def distribution(self, quotes: Quotes) -> Predictive:
        """Return the compound Poisson-gamma distribution of each row's response.

        A calibrated level scales the size of the claims, and leaves their number as it is.
        """
        premium = self.prior(quotes)
        power = self.values["power"]
        mean_count = self.family.expected_claim_count(quotes.volume, quotes.predictor, self.values)
        mean_size = np.where(mean_count > 0, premium / mean_count, 1.0)
        inverse_shape = (power - 1.0) / (2.0 - power)
        zeros = np.zeros(len(mean_count))

        def multiple_of_average_claim(rows: Array, n_claims: Array, multiple: Array) -> Predictive:
            # With a third argument of zero, GB2 is the gamma with this mean and this 1 / shape.
            return GB2(mean_size[rows] * multiple, inverse_shape / n_claims, zeros[rows])

        # With no past claims and a mixing distribution of no variance, this is the Poisson.
        counts = MixedPoisson(mean_count, zeros, zeros, GammaLaw(0.0))
        dependence_of_size_on_count = 0.0
        return CompoundTotal(
            counts, multiple_of_average_claim, dependence_of_size_on_count, premium
        )

"""What the linear models share: a premium that is a sum of effects."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from credfit.distributions.closed_form import Normal
from credfit.distributions.distribution import Predictive
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Contributions
from credfit.experience_rating.quotes import Quotes
from credfit.experience_rating.rating import Rating
from credfit.linear.covariance import SIGMA2, Covariance
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature, response_law
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Forecast:
    """The effects on each row, and the weights on the risk's own data and on all data."""

    portfolio: Array
    own: Array
    z_own: Array
    z_all: Array
    details: dict[str, Array] = field(default_factory=dict)


class AdditiveRating(Rating):
    def __init__(self, fit: Fit, covariance: Covariance) -> None:
        self.fit, self.covariance = fit, covariance

    @abstractmethod
    def forecast(self, quotes: Quotes) -> Forecast:
        """The best linear predictor of each row's effects."""

    @abstractmethod
    def next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """The mean and the variance of the next observation."""

    @property
    @abstractmethod
    def effect_variance(self) -> float:
        """That of a risk's effect, before any experience."""

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        weighted = rows.volume * (
            np.log(rows.y) if self.fit.requirements.outcome.has_log_link else rows.y
        )
        residual = weighted - rows.volume * predictor
        return {"weight": rows.volume, "total": weighted, "residual": residual}, None

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        needed, optional = super().roles(task)
        return needed | ({"weights"} if task == "distribution" else set()), optional

    def prior(self, quotes: Quotes) -> Array:
        return quotes.predictor

    def variance(self, mean: Array, volume: Array) -> Array:
        return self.values["sigma2"] / volume

    def features(self) -> list[Feature]:
        """On logs it is a severity model with the power 0."""
        fixed, law = self.fit.held, [response_law("normal")]
        if self.fit.requirements.outcome.has_log_link:
            law = [response_law("sizes"), Feature("power", "the lognormal law", 0.0, 1.0)]
        return [*law, Feature.of("dispersion", SIGMA2, fixed), *self.covariance.features(fixed)]

    def premium_of(self, quotes: Quotes, forecast: Forecast) -> Array:
        """The premium on the scale of the response."""
        return quotes.predictor + forecast.portfolio + forecast.own

    def premium(self, quotes: Quotes) -> Array:
        return self.premium_of(quotes, self.forecast(quotes))

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        forecast, weight = self.forecast(quotes), self.fit.sum("weight", quotes.group)
        return {
            "prior": quotes.predictor,
            "portfolio_effect": forecast.portfolio,
            "own_effect": forecast.own,
            "weight": weight,
            "experience": self.fit.sum("total", quotes.group)
            / np.where(weight > 0, weight, np.nan),
            "z_own": forecast.z_own,
            "z_portfolio": forecast.z_all - forecast.z_own,
            "z_prior": 1.0 - forecast.z_all,
            **forecast.details,
            "premium": self.premium_of(quotes, forecast),
        }

    def distribution(self, quotes: Quotes) -> Predictive:
        return Normal(*self.next_moments(quotes))

    def effect_interval(self, alpha: float) -> Any:
        half = float(special.ndtri(1.0 - alpha / 2.0) * np.sqrt(self.effect_variance))
        return -half, half

"""The pricing that the linear models share: a premium is the prior mean plus predicted effects.

A `Rating` turns a fitted model into premiums. It does not keep the past rows. It keeps a *history*,
which has a few sums for each risk, and `AdditiveRating.statistics` says what is summed.

`Quotes` are the rows to be priced. ``quotes.predictor`` is x beta plus the offset,
``quotes.volume`` is the weight, and ``quotes.group`` is the position of the row's risk in the
history, or -1 for a new risk. ``fit.history_sum(name, group)`` looks up one of the sums, and gives
0 for a new risk. ``self.values`` has the structural parameters, of which sigma2 is the error
variance of a row of unit weight.
"""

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
class PredictedEffects:
    """The best linear predictors of the random effects, with one element for each priced row.

    Attributes
    ----------
    portfolio_effect
        The effects that the risk shares with others: a common effect, or those of outer levels.
    own_effect
        The rest of the credibility adjustment, which belongs to the risk alone.
    z_own
        The credibility factor of the risk's own experience.
    z_total
        The sum of the premium's weights on all past observations, of this risk and of others.
    extra_columns
        The further columns that the model shows in ``explain_premium``.
    """

    portfolio_effect: Array
    own_effect: Array
    z_own: Array
    z_total: Array
    extra_columns: dict[str, Array] = field(default_factory=dict)


class AdditiveRating(Rating):
    """The base class of the linear models' ratings. A subclass predicts the effects."""

    def __init__(self, fit: Fit, covariance: Covariance) -> None:
        super().__init__(fit)
        self.covariance = covariance

    @abstractmethod
    def predict_effects(self, quotes: Quotes) -> PredictedEffects:
        """Return the best linear predictor of each row's effects, given the history."""

    @abstractmethod
    def predictive_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """Return the predictive mean and variance of each row's response, or of its log."""

    @property
    @abstractmethod
    def effect_variance(self) -> float | Array:
        """The prior variance of a risk's effect, or of each of its effects if it has several."""

    @property
    def is_lognormal(self) -> bool:
        """Whether the linear model is for the log of the response."""
        return self.fit.requirements.outcome.has_log_link

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return what each past row adds to its risk's sums: w, w y and w (y - predictor).

        The second element is for sums by risk and level, which only `CommonEffects` keeps.
        """
        y = np.log(rows.y) if self.is_lognormal else rows.y
        weighted_y = rows.volume * y
        weighted_residual = weighted_y - rows.volume * predictor
        return {"weight": rows.volume, "total": weighted_y, "residual": weighted_residual}, None

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """Return the required and the optional columns for a task. A distribution needs weights."""
        required, optional = super().roles(task)
        if task == "distribution":
            required = required | {"weights"}
        return required, optional

    def prior(self, quotes: Quotes) -> Array:
        """Return the a priori mean."""
        return quotes.predictor

    def variance(self, mean: Array, volume: Array) -> Array:
        """Return the variance of a row of weight ``volume``, given its effects."""
        return self.values["sigma2"] / volume

    def features(self) -> list[Feature]:
        """Describe the model, so that a likelihood-ratio test can tell if two models are nested.

        The lognormal family is described as the claim-size model MVGB2 at the power 0, which it is.
        """
        fixed = self.fit.fixed_values
        if self.is_lognormal:
            family = [response_law("sizes"), Feature("power", "the lognormal law", 0.0, 1.0)]
        else:
            family = [response_law("normal")]
        return [*family, Feature.of("dispersion", SIGMA2, fixed), *self.covariance.features(fixed)]

    def premium_from_effects(self, quotes: Quotes, effects: PredictedEffects) -> Array:
        return quotes.predictor + effects.portfolio_effect + effects.own_effect

    def premium(self, quotes: Quotes) -> Array:
        return self.premium_from_effects(quotes, self.predict_effects(quotes))

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        """Return the columns of ``explain_premium``. A new risk's mean experience is NaN."""
        effects = self.predict_effects(quotes)
        weight = self.fit.history_sum("weight", quotes.group)
        experience = self.fit.history_sum("total", quotes.group) / np.where(
            weight > 0, weight, np.nan
        )
        return {
            "prior": quotes.predictor,
            "portfolio_effect": effects.portfolio_effect,
            "own_effect": effects.own_effect,
            "weight": weight,
            "experience": experience,
            "z_own": effects.z_own,
            "z_portfolio": effects.z_total - effects.z_own,
            "z_prior": 1.0 - effects.z_total,
            **effects.extra_columns,
            "premium": self.premium_from_effects(quotes, effects),
        }

    def distribution(self, quotes: Quotes) -> Predictive:
        """Return the predictive distribution of each row's response."""
        mean, variance = self.predictive_moments(quotes)
        return Normal(mean, variance)

    def interval_half_width(self, alpha: float) -> Any:
        """Return half the length of the central 1 - alpha interval of each normal effect."""
        return special.ndtri(1.0 - alpha / 2.0) * np.sqrt(self.effect_variance)

    def effect_interval(self, alpha: float) -> Any:
        """Return the limits within which a risk's effect lies with prior probability 1 - alpha."""
        half_width = float(self.interval_half_width(alpha))
        return -half_width, half_width

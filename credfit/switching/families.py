"""The conjugate model within one regime.

A stretch of periods is summed up by a ``term``, a ``count`` and a ``total``, and its
log-likelihood is the term plus a mixing function of the other two.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.closed_form import GB2, NegativeBinomial, Normal
from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import BetaBinomialShare
from credfit.effects.gamma import GammaLaw
from credfit.model_frame.outcomes import Counts, Outcome, Positive, Shares
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Value, exp, log, log1p
from credfit.numerics.parameters import Between, FromZero, Linear, Log, Scale, Values
from credfit.numerics.special import (
    HALF_LOG_2PI,
    gamma_term,
    log_beta_binomial,
    log_choose,
    poisson_term,
)

EDGE = 1e-11  # probabilities stop this far from 0 and 1, where their logs have no slope


@dataclass(frozen=True)
class Regime:
    """``spread`` is 1 / kappa. The fields may also be arrays, with a regime for each element."""

    mean: Value
    spread: Value
    phi: Value = 1.0

    @classmethod
    def of(cls, values: Values, j: int) -> "Regime":
        return cls(
            values[f"mean_{j + 1}"], values[f"1/kappa_{j + 1}"], values.get(f"phi_{j + 1}", 1.0)
        )


class Family(ABC):
    """The law of a row given its risk level, with the conjugate prior of that level.

    Its covariates multiply the level where its ``outcome`` has a log link, and else add to it.
    """

    outcome: Outcome
    mean_range = (0.0, np.inf)
    levels: tuple[str, ...] = ("mean",)  # the parameters that change with the origin of x
    has_heavy_tail = False  # so that a large spread leaves no finite mean
    has_phi = False

    @abstractmethod
    def kernel(self, rows: Rows, eta: Value, regime: Regime) -> tuple[Value, Array, Value]:
        """Each row's term, count and total."""

    @abstractmethod
    def mixing(self, count: Array, total: Value, regime: Regime) -> Value:
        """The log-likelihood of a stretch, without its term."""

    @abstractmethod
    def level(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        """The posterior mean of the risk level, and its 1 / (kappa + weight)."""

    @abstractmethod
    def level_variance(self, level: Array, spread: Array, phi: Value) -> Array:
        """The posterior variance of the risk level."""

    @abstractmethod
    def predictive(
        self, mean: Array, level: Array, spread: Array, phi: Array, weight: Array
    ) -> Predictive:
        """The law of the next row."""

    @abstractmethod
    def prior_quantile(self, regime: Regime, q: float) -> float:
        """A quantile of the risk level."""

    @abstractmethod
    def unit_variance(self, mean: Array) -> Array:
        """The variance function."""

    def scaled(self, level: Array, eta: Array) -> Array:
        """A row's mean at this risk level."""
        return level * np.exp(eta) if self.outcome.has_log_link else level + eta

    def standardised(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        """Each row's estimate of the risk level, and its weight."""
        return self.scaled(rows.y, -eta), rows.volume

    def mean_scale(self, mean: float, sd: float) -> Scale:
        """How a regime's mean moves, on data with this mean and spread."""
        return Log()

    def moved(self, mean: float, sd: float, steps: Array) -> Array:
        """Means that lie these steps from one, on the scale of the link."""
        return mean * np.exp(steps)


class Poisson(Family):
    outcome = Counts()
    levels = ("mean", "kappa")

    def kernel(self, rows: Rows, eta: Value, regime: Regime) -> tuple[Value, Array, Value]:
        log_mean = eta + log(regime.mean)
        return poisson_term(rows.y, log_mean), rows.y, exp(log_mean)

    def mixing(self, count: Array, total: Value, regime: Regime) -> Value:
        return GammaLaw(regime.spread / regime.mean).log_m(count, total)

    def level(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        gain = 1.0 + regime.spread * total / regime.mean
        return (regime.mean + regime.spread * count) / gain, regime.spread / gain

    def level_variance(self, level: Array, spread: Array, phi: Value) -> Array:
        return level * spread

    def predictive(
        self, mean: Array, level: Array, spread: Array, phi: Array, weight: Array
    ) -> Predictive:
        return NegativeBinomial(mean, spread / level)

    def prior_quantile(self, regime: Regime, q: float) -> float:
        return regime.mean * GammaLaw(regime.spread / regime.mean).quantile(q)

    def unit_variance(self, mean: Array) -> Array:
        return mean

    def standardised(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        return rows.y * np.exp(-eta), np.exp(eta)

    def mean_scale(self, mean: float, sd: float) -> Scale:
        return FromZero(0.01 * mean, low=1e-9 * mean)


class Gamma(Family):
    """The reciprocal of the risk level is a gamma variable, as in MVGP with k = kappa / phi."""

    outcome = Positive()
    has_heavy_tail = True

    def __init__(self, has_phi: bool = True) -> None:
        self.has_phi = has_phi

    def _law(self, regime: Regime) -> GammaLaw:
        inverse_k = regime.spread * regime.phi
        return GammaLaw(inverse_k / (1.0 + inverse_k))

    def kernel(self, rows: Rows, eta: Value, regime: Regime) -> tuple[Value, Array, Value]:
        location = eta + (log(regime.mean) - log1p(regime.spread * regime.phi))
        log_y = np.log(rows.y)
        term = gamma_term(log_y, location, rows.volume, regime.phi)
        return term, rows.volume, rows.volume * exp(log_y - location)

    def mixing(self, count: Array, total: Value, regime: Regime) -> Value:
        return self._law(regime).log_m(count, total / regime.phi, 1.0 / regime.phi)

    def level(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        gain, relative = 1.0 + regime.spread * count, total / (1.0 + regime.spread * regime.phi)
        return regime.mean * (1.0 + regime.spread * relative) / gain, regime.spread / gain

    def level_variance(self, level: Array, spread: Array, phi: Value) -> Array:
        with np.errstate(divide="ignore"):
            return level * level * spread * phi / np.maximum(1.0 - spread * phi, 0.0)

    def predictive(
        self, mean: Array, level: Array, spread: Array, phi: Array, weight: Array
    ) -> Predictive:
        return GB2(mean, phi / weight, spread * phi / (1.0 + spread * phi))

    def prior_quantile(self, regime: Regime, q: float) -> float:
        return (
            regime.mean / (1.0 + regime.spread * regime.phi) / self._law(regime).quantile(1.0 - q)
        )

    def unit_variance(self, mean: Array) -> Array:
        return mean * mean


class Gaussian(Family):
    outcome = Outcome()
    mean_range = (-np.inf, np.inf)
    has_phi = True

    def kernel(self, rows: Rows, eta: Value, regime: Regime) -> tuple[Value, Array, Value]:
        residual = rows.y - eta - regime.mean
        weighted, constant = rows.volume * residual, 0.5 * np.log(rows.volume) - HALF_LOG_2PI
        term = weighted * residual * (-0.5 / regime.phi) + constant - 0.5 * log(regime.phi)
        return term, rows.volume, weighted

    def mixing(self, count: Array, total: Value, regime: Regime) -> Value:
        gain = regime.spread * count
        return 0.5 * (total * total * (regime.spread / regime.phi / (1.0 + gain)) - log1p(gain))

    def level(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        spread = regime.spread / (1.0 + regime.spread * count)
        return regime.mean + spread * total, spread

    def level_variance(self, level: Array, spread: Array, phi: Value) -> Array:
        return spread * phi

    def predictive(
        self, mean: Array, level: Array, spread: Array, phi: Array, weight: Array
    ) -> Predictive:
        return Normal(mean, phi * (spread + 1.0 / weight))

    def prior_quantile(self, regime: Regime, q: float) -> float:
        sd = np.sqrt(regime.spread * regime.phi)
        return regime.mean + (sd * special.ndtri(q) if sd else 0.0)

    def unit_variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def mean_scale(self, mean: float, sd: float) -> Scale:
        return Linear(sd)

    def moved(self, mean: float, sd: float, steps: Array) -> Array:
        return mean + steps * sd


class Binomial(Family):
    outcome = Shares()
    mean_range = (0.0, 1.0)

    def kernel(self, rows: Rows, eta: Value, regime: Regime) -> tuple[Value, Array, Value]:
        successes = np.rint(rows.y * rows.volume)
        return log_choose(rows.volume, successes), rows.volume, successes

    def mixing(self, count: Array, total: Value, regime: Regime) -> Value:
        return log_beta_binomial(total, count - total, regime.mean, regime.spread)

    def level(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        gain = 1.0 + regime.spread * count
        return (regime.mean + regime.spread * total) / gain, regime.spread / gain

    def level_variance(self, level: Array, spread: Array, phi: Value) -> Array:
        return level * (1.0 - level) * spread / (1.0 + spread)

    def predictive(
        self, mean: Array, level: Array, spread: Array, phi: Array, weight: Array
    ) -> Predictive:
        return BetaBinomialShare(mean, spread, weight)

    def prior_quantile(self, regime: Regime, q: float) -> float:
        m, v = regime.mean, regime.spread
        return special.betaincinv(m / v, (1.0 - m) / v, q) if v else m

    def unit_variance(self, mean: Array) -> Array:
        return mean * (1.0 - mean)

    def mean_scale(self, mean: float, sd: float) -> Scale:
        return Between(EDGE, 1.0 - EDGE, margin=1e-3)

    def moved(self, mean: float, sd: float, steps: Array) -> Array:
        odds = mean * np.exp(steps)
        return odds / (odds + 1.0 - mean)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "gamma": Gamma(),
    "exponential": Gamma(has_phi=False),
    "normal": Gaussian(),
    "binomial": Binomial(),
}

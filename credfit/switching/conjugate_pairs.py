"""The conjugate Bayesian models that hold within one regime of `RegimeSwitching`.

In each regime, a contract has a random *risk level*, which is the mean of its responses before
covariates. A `ConjugatePair` is the distribution of a response y of weight w given that level,
together with the level's conjugate prior. The prior has the mean m and the weight kappa:

    pair                 y given the level            prior of the level
    PoissonGamma         Poisson(w level)             Gamma(kappa m, rate kappa)
    GammaInverseGamma    Gamma(shape w / phi)         InvGamma(kappa / phi + 1, scale kappa m / phi)
    NormalNormal         Normal(variance phi / w)     Normal(m, variance phi / kappa)
    BinomialBeta         Binomial(w, level) / w       Beta(kappa m, kappa (1 - m))

In each pair the posterior mean is the credibility formula (kappa m + sum w x) / (kappa + sum w),
where x is a row's response per unit of weight, with the covariates taken out.

A contract's *stay* in a regime is the set of periods that it spends there. Each row contributes a
``row_term``, a ``count`` and a ``total``. The log-likelihood of a stay, with the level integrated
out, is the sum of its row terms plus `log_marginal` of its summed counts and totals.

The frequency and severity models keep the response's `Family` apart from an effect of mean 1. Here
the two come as a pair, and the prior has a mean of its own. The first two pairs take their row
likelihoods from those families, and their integrals from `GammaLaw`, a gamma distribution with
mean 1 and a given variance. Its ``log_m(n, b, unit)`` is log E[u^(n unit) exp(-b u)].

In `Rows`, ``volume`` is the weight w. ``eta`` is the linear predictor, which for counts includes
log(w). A `Value` is a number or an array that may carry derivatives.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from credfit.distributions.closed_form import GB2, NegativeBinomial, Normal
from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import BetaBinomialProportion
from credfit.effects.gamma import GammaLaw
from credfit.families.gamma import Gamma
from credfit.families.poisson import Poisson
from credfit.model_frame.outcomes import ClaimCounts, Outcome, PositiveAmounts, Proportions
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Value, log, log1p
from credfit.numerics.parameters import LinearScale, Log1pScale, LogitScale, LogScale, Scale, Values
from credfit.numerics.special import HALF_LOG_2PI, log_beta_binomial, log_choose

# Estimated probabilities stay this far from 0 and 1, where their logs have no finite derivative.
MIN_PROBABILITY = 1e-11


@dataclass(frozen=True)
class Regime:
    """The parameters of one regime.

    Attributes
    ----------
    mean
        The prior mean m of the risk level.
    inverse_kappa
        1 / kappa. It is 0 if all contracts in the regime have the same risk level.
    phi
        The dispersion of a response, which is 1 in a pair that has no such parameter.
    """

    mean: Value
    inverse_kappa: Value
    phi: Value = 1.0

    @classmethod
    def from_values(cls, values: Values, number: int) -> "Regime":
        """Pick the parameters of one regime, counted from 1, out of those of the model."""
        return cls(
            values[f"mean_{number}"], values[f"1/kappa_{number}"], values.get(f"phi_{number}", 1.0)
        )


class ConjugatePair(ABC):
    """The distribution of a response given its risk level, with the conjugate prior of that level.

    Attributes
    ----------
    outcome
        The kind of response. If it has a log link, exp(eta) multiplies the risk level. Otherwise
        eta is added to it.
    mean_range
        The limits of a regime's mean.
    absorbs_intercept
        The stems of the parameters that change when a constant is added to eta.
    has_heavy_tail
        Whether the response has a Pareto tail, whose index tends to 1 as kappa tends to 0.
    has_phi
        Whether each regime has a dispersion parameter.
    """

    outcome: Outcome
    mean_range = (0.0, np.inf)
    absorbs_intercept: tuple[str, ...] = ("mean",)
    has_heavy_tail = False
    has_phi = False

    @abstractmethod
    def row_contributions(
        self, rows: Rows, eta: Value, regime: Regime
    ) -> tuple[Value, Array, Value]:
        """Return each row's row term, count and total. The count is the same in every regime."""

    @abstractmethod
    def log_marginal(self, count: Array, total: Value, regime: Regime) -> Value:
        """Return the log-likelihood, without the row terms, of stays with these sums."""

    @abstractmethod
    def posterior(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        """Return the posterior mean of the risk level, and the posterior's 1 / kappa.

        The posterior's kappa is that of the prior plus the weight of the stay.
        """

    @abstractmethod
    def level_variance(self, level_mean: Array, inverse_kappa: Array, phi: Value) -> Array:
        """Return the variance of a risk level with this mean and this 1 / kappa."""

    @abstractmethod
    def predictive(
        self, mean: Array, level_mean: Array, inverse_kappa: Array, phi: Array, weight: Array
    ) -> Predictive:
        """Return the distribution of a future response with this ``mean`` and ``weight``.

        ``level_mean`` and ``inverse_kappa`` describe the `posterior` of its risk level.
        """

    @abstractmethod
    def prior_quantile(self, regime: Regime, q: float) -> float:
        """Return the q-quantile of the prior of the risk level."""

    def variance_function(self, mean: Array) -> Array:
        """Return the variance of a response with this mean, at a weight and a dispersion of 1."""
        return mean**self.outcome.variance_power

    def apply_covariates(self, level: Array, eta: Array) -> Array:
        """Return the mean of a row with this risk level and this linear predictor."""
        return level * np.exp(eta) if self.outcome.has_log_link else level + eta

    def observed_levels(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        """Return the x and the w of the credibility formula for each row."""
        return self.apply_covariates(rows.y, -eta), rows.volume

    def optimiser_scale_of_mean(self, data_mean: float, data_sd: float) -> Scale:
        """Return the transformation in which the optimiser moves a regime's mean.

        The arguments are the mean and standard deviation of the `observed_levels`.
        """
        return LogScale()

    def displace_mean(self, mean: float, sd: float, steps: Array) -> Array:
        """Return the means that lie ``steps`` away from ``mean``, for use as starting values.

        The steps are on the log scale, except in the normal pair, where they are multiples of
        ``sd``, and in the binomial pair, where they are on the logit scale.
        """
        return mean * np.exp(steps)


class PoissonGamma(ConjugatePair):
    """Poisson counts with a gamma rate. This is `MVNB` with r = kappa m.

    A row's count is its claims, and its total is its expected claims at the prior mean m.
    """

    outcome = ClaimCounts()
    # kappa is an amount of exposure, and exp(eta) multiplies the exposure.
    absorbs_intercept = ("mean", "kappa")
    _family = Poisson()

    def _relative_level(self, regime: Regime) -> GammaLaw:
        """Return the prior of the risk level divided by m."""
        return GammaLaw(regime.inverse_kappa / regime.mean)

    def row_contributions(
        self, rows: Rows, eta: Value, regime: Regime
    ) -> tuple[Value, Array, Value]:
        log_mean = eta + log(regime.mean)
        row_term, claims, (expected,) = self._family.kernel(rows.y, rows.volume, log_mean, {})
        return row_term, claims, expected

    def log_marginal(self, count: Array, total: Value, regime: Regime) -> Value:
        return self._relative_level(regime).log_mixing_integral(count, total)

    def posterior(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        level_mean = regime.mean * self._relative_level(regime).moment(count, total, 1)
        kappa_growth = 1.0 + regime.inverse_kappa * total / regime.mean
        return level_mean, regime.inverse_kappa / kappa_growth

    def level_variance(self, level_mean: Array, inverse_kappa: Array, phi: Value) -> Array:
        return level_mean * inverse_kappa

    def predictive(
        self, mean: Array, level_mean: Array, inverse_kappa: Array, phi: Array, weight: Array
    ) -> Predictive:
        inverse_shape = inverse_kappa / level_mean
        return NegativeBinomial(mean, inverse_shape)

    def prior_quantile(self, regime: Regime, q: float) -> float:
        return regime.mean * self._relative_level(regime).quantile(q)

    def observed_levels(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        return rows.y * np.exp(-eta), np.exp(eta)

    def optimiser_scale_of_mean(self, data_mean: float, data_sd: float) -> Scale:
        # The scale turns linear near 0, so that the search can reach a regime without claims.
        return Log1pScale(0.01 * data_mean, low=1e-9 * data_mean)


class GammaInverseGamma(ConjugatePair):
    """Gamma amounts with an inverse gamma mean. This is `MVGP` with k = kappa / phi.

    The risk level is c / u, where c = m / (1 + phi / kappa) and u is gamma with mean 1. A row's
    count is its weight w, and its total is w y / (c exp(eta)). Without ``has_phi``, phi is 1, and
    an amount of weight 1 is exponential.
    """

    outcome = PositiveAmounts()
    has_heavy_tail = True
    _family = Gamma(dependence=False)

    def __init__(self, has_phi: bool = True) -> None:
        self.has_phi = has_phi

    def _prior_of_u(self, regime: Regime) -> GammaLaw:
        inverse_k = regime.inverse_kappa * regime.phi
        return GammaLaw(inverse_k / (1.0 + inverse_k))

    def row_contributions(
        self, rows: Rows, eta: Value, regime: Regime
    ) -> tuple[Value, Array, Value]:
        log_c = log(regime.mean) - log1p(regime.inverse_kappa * regime.phi)
        row_term, weight, (total,) = self._family.kernel(
            rows.y, rows.volume, eta + log_c, {"phi": regime.phi}
        )
        return row_term, weight, total

    def log_marginal(self, count: Array, total: Value, regime: Regime) -> Value:
        return self._prior_of_u(regime).log_mixing_integral(
            count, total / regime.phi, 1.0 / regime.phi
        )

    def posterior(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        # This is the credibility formula. The equal c E[1 / u] loses digits at a small kappa.
        kappa_growth = 1.0 + regime.inverse_kappa * count
        total_over_mean = total / (1.0 + regime.inverse_kappa * regime.phi)
        level_mean = regime.mean * (1.0 + regime.inverse_kappa * total_over_mean) / kappa_growth
        return level_mean, regime.inverse_kappa / kappa_growth

    def level_variance(self, level_mean: Array, inverse_kappa: Array, phi: Value) -> Array:
        inverse_k = inverse_kappa * phi
        with np.errstate(divide="ignore"):  # The variance is infinite unless k exceeds 1.
            return level_mean * level_mean * inverse_k / np.maximum(1.0 - inverse_k, 0.0)

    def predictive(
        self, mean: Array, level_mean: Array, inverse_kappa: Array, phi: Array, weight: Array
    ) -> Predictive:
        # It is the generalised Pareto: a ratio of two gammas, each given here by 1 / shape.
        inverse_k = inverse_kappa * phi
        return GB2(mean, phi / weight, inverse_k / (1.0 + inverse_k))

    def prior_quantile(self, regime: Regime, q: float) -> float:
        c = regime.mean / (1.0 + regime.inverse_kappa * regime.phi)
        return c / self._prior_of_u(regime).quantile(1.0 - q)


class NormalNormal(ConjugatePair):
    """Normal averages with a normal mean.

    A row's count is its weight w, and its total is w (y - eta - m).
    """

    outcome = Outcome()  # The base class is an average of either sign, with the identity link.
    mean_range = (-np.inf, np.inf)
    has_phi = True

    def row_contributions(
        self, rows: Rows, eta: Value, regime: Regime
    ) -> tuple[Value, Array, Value]:
        residual = rows.y - eta - regime.mean
        weighted_residual = rows.volume * residual
        exponent = weighted_residual * residual * (-0.5 / regime.phi)
        constant = 0.5 * np.log(rows.volume) - HALF_LOG_2PI
        return exponent + constant - 0.5 * log(regime.phi), rows.volume, weighted_residual

    def log_marginal(self, count: Array, total: Value, regime: Regime) -> Value:
        weight_over_kappa = regime.inverse_kappa * count
        explained = total * total * (regime.inverse_kappa / regime.phi / (1.0 + weight_over_kappa))
        return 0.5 * (explained - log1p(weight_over_kappa))

    def posterior(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        inverse_kappa = regime.inverse_kappa / (1.0 + regime.inverse_kappa * count)
        return regime.mean + inverse_kappa * total, inverse_kappa

    def level_variance(self, level_mean: Array, inverse_kappa: Array, phi: Value) -> Array:
        return inverse_kappa * phi

    def predictive(
        self, mean: Array, level_mean: Array, inverse_kappa: Array, phi: Array, weight: Array
    ) -> Predictive:
        variance = phi * (inverse_kappa + 1.0 / weight)
        return Normal(mean, variance)

    def prior_quantile(self, regime: Regime, q: float) -> float:
        sd = np.sqrt(regime.inverse_kappa * regime.phi)
        return regime.mean + (sd * special.ndtri(q) if sd else 0.0)

    def optimiser_scale_of_mean(self, data_mean: float, data_sd: float) -> Scale:
        return LinearScale(data_sd)

    def displace_mean(self, mean: float, sd: float, steps: Array) -> Array:
        return mean + steps * sd


class BinomialBeta(ConjugatePair):
    """Proportions of successes with a beta probability. The model takes no covariates.

    A row's count is its number of trials, and its total is its number of successes.
    """

    outcome = Proportions()
    mean_range = (0.0, 1.0)

    def row_contributions(
        self, rows: Rows, eta: Value, regime: Regime
    ) -> tuple[Value, Array, Value]:
        successes = np.rint(rows.y * rows.volume)
        return log_choose(rows.volume, successes), rows.volume, successes

    def log_marginal(self, count: Array, total: Value, regime: Regime) -> Value:
        failures = count - total
        return log_beta_binomial(total, failures, regime.mean, regime.inverse_kappa)

    def posterior(self, count: Array, total: Array, regime: Regime) -> tuple[Array, Array]:
        kappa_growth = 1.0 + regime.inverse_kappa * count
        level_mean = (regime.mean + regime.inverse_kappa * total) / kappa_growth
        return level_mean, regime.inverse_kappa / kappa_growth

    def level_variance(self, level_mean: Array, inverse_kappa: Array, phi: Value) -> Array:
        return level_mean * (1.0 - level_mean) * inverse_kappa / (1.0 + inverse_kappa)

    def predictive(
        self, mean: Array, level_mean: Array, inverse_kappa: Array, phi: Array, weight: Array
    ) -> Predictive:
        return BetaBinomialProportion(mean, inverse_kappa, weight)

    def prior_quantile(self, regime: Regime, q: float) -> float:
        if not regime.inverse_kappa:
            return regime.mean
        success_shape = regime.mean / regime.inverse_kappa
        failure_shape = (1.0 - regime.mean) / regime.inverse_kappa
        return special.betaincinv(success_shape, failure_shape, q)

    def variance_function(self, mean: Array) -> Array:
        return mean * (1.0 - mean)

    def optimiser_scale_of_mean(self, data_mean: float, data_sd: float) -> Scale:
        # This is a logit, stretched by the margin so that its limits can be reached.
        return LogitScale(MIN_PROBABILITY, 1.0 - MIN_PROBABILITY, margin=1e-3)

    def displace_mean(self, mean: float, sd: float, steps: Array) -> Array:
        tilted_mean = mean * np.exp(steps)
        return tilted_mean / (tilted_mean + 1.0 - mean)


# The pair for each value of the model's argument ``family``
CONJUGATE_PAIRS: dict[str, ConjugatePair] = {
    "poisson": PoissonGamma(),
    "gamma": GammaInverseGamma(),
    "exponential": GammaInverseGamma(has_phi=False),
    "normal": NormalNormal(),
    "binomial": BinomialBeta(),
}

"""The premium formula for the total claim amount, from a frequency and a severity model.

Given N claims, the mean claim size has the factor exp(gamma N), where gamma is a parameter of the
severity model and is 0 without dependence. The expected total is then the product of the two a
priori means, the two experience factors, and the *dependence factor* E[N exp(gamma N)] / E[N]
(Jeong 2020). An experience factor is the posterior mean of the policyholder's random effect.
Calibration raises each experience factor to an exponent, and multiplies the premium by a level.

`CompoundPricer` calls this formula with the same rows read twice: as ``count_quotes`` for the
frequency model, and as ``size_quotes`` for the severity model. The first have the mask of the rows
that both models can price, and collect the warnings in their ``notes``. A `MixedRating` is the
premium formula of one of the two models.
"""

import math
from typing import NamedTuple

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.effect import CountEffect
from credfit.effects.law import MixedPoisson
from credfit.effects.total import CompoundTotal
from credfit.errors import DataError
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.experience_rating.quotes import Quotes
from credfit.loadings import Loadings, combine_loadings
from credfit.numerics.jet import Array

_LARGEST_LOG_FACTOR = 700.0  # The exponential of a slightly larger number overflows.


class PremiumFactors(NamedTuple):
    """The five factors whose product is each row's premium before calibration.

    ``severity_prior`` is the a priori mean claim size without the factor exp(gamma N).
    """

    frequency_prior: Array
    frequency_factor: Array
    severity_prior: Array
    severity_factor: Array
    dependence_factor: Array


class CompoundRating:
    """The a priori mean, the premium and the predictive distribution of a total.

    Attributes
    ----------
    calibration
        The "frequency_exponent", the "severity_exponent" and the "level". If none is passed in,
        the two models keep their own exponents, and their levels multiply.
    loadings
        The named loadings of the two models and of the pair.
    columns
        The names of the columns of `explain`. "level" is one only if something was calibrated.
    """

    def __init__(
        self,
        frequency: MixedRating,
        severity: MixedRating,
        calibration: dict[str, float] | None,
        loadings: Loadings,
    ) -> None:
        self.frequency = frequency
        self.severity = severity
        self.calibration = calibration or {
            frequency.exponent_name: frequency.exponent,
            severity.exponent_name: severity.exponent,
            "level": frequency.calibration["level"] * severity.calibration["level"],
        }
        self._is_calibrated = any(
            [calibration, frequency.fit.calibration, severity.fit.calibration]
        )
        level_column = ["level"] if self._is_calibrated else []
        self.loadings = combine_loadings(frequency.loadings, severity.loadings, loadings)
        self.columns = (*PremiumFactors._fields, *level_column, *self.loadings, "premium")

    @property
    def loaded_level(self) -> float:
        """The product of the level and the named loadings, which multiplies every premium."""
        return self.calibration["level"] * math.prod(self.loadings.values())

    @property
    def _gamma(self) -> float:
        return self.severity.values.get("gamma", 0.0)

    def _count_distribution(self, rate: Array, experience: Experience) -> MixedPoisson:
        """Return the distribution of the next count, given the past actual and expected claims.

        It is Poisson with mean ``rate`` times the effect, mixed over the effect's posterior.
        """
        claims, (expected_claims,) = experience
        effect = self.frequency.effect
        assert isinstance(effect, CountEffect)
        return MixedPoisson(rate, claims, expected_claims, effect.law(self.frequency.values))

    def _newcomer_count_distribution(self, rate: Array) -> MixedPoisson:
        not_in_history = np.full(len(rate), -1)
        return self._count_distribution(rate, self.frequency.experience(not_in_history))

    def _dependence_factor(self, quotes: Quotes, counts: MixedPoisson) -> Array:
        """Return E[N exp(gamma N)] / E[N] for each row, or raise an error if one is infinite."""
        gamma = self._gamma
        if not gamma:
            return np.ones(len(counts.rate))
        log_factor = counts.log_dependence_factor(gamma)
        is_infinite = quotes.valid & (log_factor > _LARGEST_LOG_FACTOR)
        if is_infinite.any():
            limit = counts.max_dependence_coefficient()[
                is_infinite
            ].min()  # the gamma at which the mean diverges
            limit_clause = f", and its limit there is {limit:.4g}" if limit <= gamma else ""
            raise DataError(
                f"The dependence factor is infinite in {quotes.describe(is_infinite)}: gamma is "
                f"{gamma:.4g}{limit_clause}. Fit the severity without dependence or with a fixed "
                "gamma, or use a frequency model with a lighter tail."
            )
        return np.exp(log_factor)

    def _note_falling_premiums(self, quotes: Quotes, expected_count: Array) -> None:
        """Add a warning for the rows beyond n = -1 / gamma, where n exp(gamma n) starts to fall."""
        gamma = self._gamma
        if not gamma:
            return
        is_falling = quotes.valid & (gamma * expected_count < -1.0)
        if is_falling.any():
            quotes.notes.append(
                f"In {quotes.describe(is_falling)} the expected count is above -1 / gamma = "
                f"{-1 / gamma:.4g}, where more claims lower the premium. Check these premiums, or "
                "fit without dependence."
            )

    def prior(self, count_quotes: Quotes, size_quotes: Quotes) -> Array:
        """Return the a priori mean of the total, which is the premium of a newcomer."""
        rate = self.frequency.uncalibrated_prior(count_quotes)
        dependence = self._dependence_factor(count_quotes, self._newcomer_count_distribution(rate))
        self._note_falling_premiums(count_quotes, rate)
        return rate * np.exp(size_quotes.predictor) * (dependence * self.loaded_level)

    def uncalibrated_factors(self, count_quotes: Quotes, size_quotes: Quotes) -> PremiumFactors:
        """Return the five factors of the premium, without any exponent or level."""
        rate = self.frequency.uncalibrated_prior(count_quotes)
        frequency_factor = self.frequency.uncalibrated_factor(count_quotes)
        counts = self._count_distribution(rate, self.frequency.experience_of(count_quotes))
        self._note_falling_premiums(count_quotes, rate * frequency_factor)
        return PremiumFactors(
            frequency_prior=rate,
            frequency_factor=frequency_factor,
            severity_prior=np.exp(size_quotes.predictor),
            severity_factor=self.severity.uncalibrated_factor(size_quotes),
            dependence_factor=self._dependence_factor(count_quotes, counts),
        )

    def explain(self, count_quotes: Quotes, size_quotes: Quotes) -> dict[str, Array]:
        """Return the calibrated factors by name, and last their product, the "premium"."""
        table = self.uncalibrated_factors(count_quotes, size_quotes)._asdict()
        for part in ("frequency", "severity"):
            exponent = self.calibration[f"{part}_exponent"]
            table[f"{part}_factor"] = table[f"{part}_factor"] ** exponent
        if self._is_calibrated:
            table["level"] = np.full(len(count_quotes.valid), self.calibration["level"])
        for name, factor in self.loadings.items():
            table[name] = np.full(len(count_quotes.valid), factor)
        table["premium"] = np.prod(list(table.values()), axis=0)
        return table

    def premium(self, count_quotes: Quotes, size_quotes: Quotes) -> Array:
        return self.explain(count_quotes, size_quotes)["premium"]

    def distribution(self, count_quotes: Quotes, size_quotes: Quotes) -> Predictive:
        """Return the predictive distribution of the total, whose mean is the premium.

        After calibration, the mean count has the frequency factor to the power of its exponent.
        The claim sizes are then scaled by whatever makes the mean total equal to the premium.
        """
        premium = self.premium(count_quotes, size_quotes)
        factors = self.uncalibrated_factors(count_quotes, size_quotes)
        # The posterior of the effect brings in the frequency factor to the power 1.
        exponent = self.calibration["frequency_exponent"]
        rate = factors.frequency_prior * factors.frequency_factor ** (exponent - 1.0)
        counts = self._count_distribution(rate, self.frequency.experience_of(count_quotes))

        size_prior = factors.severity_prior
        if self._is_calibrated or self.loadings:
            dependence = self._dependence_factor(count_quotes, counts)
            other_factors = rate * factors.frequency_factor * factors.severity_factor * dependence
            size_prior = np.where(rate > 0, premium / other_factors, size_prior)
        severity = self.severity

        def average_claim(rows: Array, n_claims: Array, multiple: Array) -> Predictive:
            """Return the distribution of a multiple of the average claim, without exp(gamma N)."""
            claims, sums = severity.experience(size_quotes.group[rows])
            mean = size_prior[rows] * multiple
            return severity.effect.predictive(mean, n_claims, claims, sums, severity.values)

        return CompoundTotal(counts, average_claim, self._gamma, premium)

    def relativity_warnings(self) -> list[str]:
        """Return a warning with the range of the dependence factor, which no relativity shows."""
        gamma = self._gamma
        if not gamma:
            return []
        finding = "These relativities leave out the dependence factor, which is not multiplicative."
        fitted_means = self.frequency.fit.estimates.balance  # It has their range, if that is known.
        if fitted_means is None:
            return [f"{finding} It is {np.exp(gamma):.4g} where few claims are expected."]
        rates = np.array([fitted_means.lowest, fitted_means.highest])
        with np.errstate(over="ignore"):
            factors = np.exp(self._newcomer_count_distribution(rates).log_dependence_factor(gamma))
        return [
            f"{finding} For a newcomer it runs from {factors[0]:.3g} to {factors[1]:.3g} as the "
            f"expected count goes from {rates[0]:.3g} to {rates[1]:.3g}, the range in the fit. "
            "explain_premium gives it for each row."
        ]

"""The premium for a total: both a priori means, both factors, and the dependence factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.law import MixedPoisson
from credfit.effects.total import CompoundTotal
from credfit.errors import DataError
from credfit.experience_rating.mixed import Experience, MixedRating
from credfit.experience_rating.quotes import Quotes
from credfit.numerics.jet import Array

_FACTORS = (
    "frequency_prior",
    "frequency_factor",
    "severity_prior",
    "severity_factor",
    "dependence_factor",
)


@dataclass
class CompoundQuotes(Quotes):
    """The frequency model's quotes, with the severity model's beside them."""

    severity: Any = None


class CompoundRating:
    """It has the four tasks of a `Rating`. Without a calibration of its own, it has its parts'."""

    def __init__(
        self, frequency: MixedRating, severity: MixedRating, calibration: dict[str, float] | None
    ) -> None:
        self.frequency, self.severity = frequency, severity
        level = frequency.calibration["level"] * severity.calibration["level"]
        exponents = {r.exponent_name: r.exponent for r in (frequency, severity)}
        self.calibration = calibration or exponents | {"level": level}
        has_level = calibration or frequency.fit.calibration or severity.fit.calibration
        self.columns = (*_FACTORS, *["level"] * bool(has_level), "premium")

    @property
    def _gamma(self) -> float:
        return self.severity.values.get("gamma", 0.0)

    def _counts(self, rate: Array, experience: Experience | None = None) -> MixedPoisson:
        claims, (expected,) = experience or self.frequency.experience(np.full(len(rate), -1))
        effect: Any = self.frequency.effect
        return MixedPoisson(rate, claims, expected, effect.law(self.frequency.values))

    def _dependence(self, quotes: Quotes, counts: MixedPoisson, expected: Array) -> Array:
        gamma = self._gamma
        if not gamma:
            return np.ones(len(expected))
        log_factor = counts.log_dependence(gamma)
        if (infinite := quotes.valid & (log_factor > 700)).any():
            limit = counts.gamma_limit()[infinite].min()
            raise DataError(
                f"The dependence factor is infinite in {quotes.describe(infinite)}: gamma is "
                f"{gamma:.4g}"
                + (f", and its limit there is {limit:.4g}" if limit <= gamma else "")
                + ". Fit the severity without dependence or with a fixed gamma, or use a frequency "
                "model with a lighter tail."
            )
        if (perverse := quotes.valid & (gamma * expected < -1.0)).any():
            quotes.notes.append(
                f"In {quotes.describe(perverse)} the expected count is above -1 / gamma = "
                f"{-1 / gamma:.4g}, where more claims lower the premium. Check these premiums, or "
                "fit without dependence."
            )
        return np.exp(log_factor)

    def prior(self, quotes: CompoundQuotes) -> Array:
        counts = self._counts(self.frequency.mean(quotes))
        dependence = self._dependence(quotes, counts, counts.rate) * self.calibration["level"]
        return counts.rate * np.exp(quotes.severity.predictor) * dependence

    def factors(self, quotes: CompoundQuotes) -> list[Array]:
        """The five whose product is the premium of the plain fits."""
        rate, factor = self.frequency.mean(quotes), self.frequency.factor(quotes)
        counts = self._counts(rate, self.frequency.experience_of(quotes))
        sizes = np.exp(quotes.severity.predictor), self.severity.factor(quotes.severity)
        return [rate, factor, *sizes, self._dependence(quotes, counts, rate * factor)]

    def explain(self, quotes: CompoundQuotes) -> dict[str, Array]:
        table, own = dict(zip(_FACTORS, self.factors(quotes), strict=True)), self.calibration
        for part in ("frequency", "severity"):
            table[f"{part}_factor"] = table[f"{part}_factor"] ** own[f"{part}_exponent"]
        if "level" in self.columns:
            table["level"] = np.full(len(quotes.valid), own["level"])
        return table | {"premium": np.prod(list(table.values()), axis=0)}

    def premium(self, quotes: CompoundQuotes) -> Array:
        return self.explain(quotes)["premium"]

    def distribution(self, quotes: CompoundQuotes) -> Predictive:
        """The count follows its tempered factor, and the sizes take the rest of a calibration."""
        rating, experience = self.severity, self.frequency.experience_of(quotes)
        premium, (rate, factor, prior, size_factor, _) = self.premium(quotes), self.factors(quotes)
        rate = rate * factor ** (self.calibration["frequency_exponent"] - 1.0)
        counts = self._counts(rate, experience)
        if "level" in self.columns:
            rest = rate * factor * size_factor * self._dependence(quotes, counts, 0.0 * rate)
            prior = np.where(rate > 0, premium / rest, prior)

        def sizes(rows: Array, n: Array, multiple: Array) -> Predictive:
            experience = rating.experience(quotes.severity.group[rows])
            return rating.effect.predictive(prior[rows] * multiple, n, *experience, rating.values)

        return CompoundTotal(counts, sizes, self._gamma, premium)

    def left_out_of_relativities(self) -> list[str]:
        if not self._gamma:
            return []
        text = "These relativities leave out the dependence factor, which is not multiplicative. "
        if (balance := self.frequency.fit.estimates.balance) is None:
            return [f"{text}It is {np.exp(self._gamma):.4g} where few claims are expected."]
        rates = np.array([balance.lowest, balance.highest])
        with np.errstate(over="ignore"):
            low, high = np.exp(self._counts(rates).log_dependence(self._gamma))
        return [
            f"{text}For a newcomer it runs from {low:.3g} to {high:.3g} as the expected count goes "
            f"from {rates[0]:.3g} to {rates[1]:.3g}, the range in the fit. explain_premium gives "
            "it for each row."
        ]

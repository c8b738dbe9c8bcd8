"""The premium for a total: both a priori means, both factors, and the dependence factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.compound.total import CompoundTotal
from credfit.distributions.distribution import Predictive
from credfit.effects.law import MixedPoisson
from credfit.errors import DataError
from credfit.numerics.jet import Array
from credfit.prediction.mixed import MixedRating
from credfit.prediction.quotes import Quotes


@dataclass
class CompoundQuotes(Quotes):
    """The frequency model's quotes, with the severity model's beside them."""

    severity: Any = None


@dataclass(frozen=True)
class CompoundRating:
    """It has the four tasks of a `Rating`."""

    frequency: MixedRating
    severity: MixedRating
    columns = (
        "frequency_prior",
        "frequency_factor",
        "severity_prior",
        "severity_factor",
        "dependence_factor",
        "premium",
    )

    @property
    def _gamma(self) -> float:
        return self.severity.values.get("gamma", 0.0)

    def _counts(self, quotes: Quotes, group: Array) -> MixedPoisson:
        rating: Any = self.frequency
        claims, (expected,) = rating.experience(group, quotes.period)
        return MixedPoisson(
            rating.prior(quotes), claims, expected, rating.effect.law(rating.values)
        )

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
        counts = self._counts(quotes, np.full(len(quotes.group), -1))
        dependence = self._dependence(quotes, counts, counts.rate)
        return counts.rate * np.exp(quotes.severity.predictor) * dependence

    def explain(self, quotes: CompoundQuotes) -> dict[str, Array]:
        counts, factor = self._counts(quotes, quotes.group), self.frequency.factor(quotes)
        sizes = np.exp(quotes.severity.predictor), self.severity.factor(quotes.severity)
        dependence = self._dependence(quotes, counts, counts.rate * factor)
        factors = [counts.rate, factor, *sizes, dependence]
        return dict(zip(self.columns, [*factors, np.prod(factors, axis=0)], strict=True))

    def premium(self, quotes: CompoundQuotes) -> Array:
        return self.explain(quotes)["premium"]

    def distribution(self, quotes: CompoundQuotes) -> Predictive:
        rating, prior = self.severity, np.exp(quotes.severity.predictor)

        def sizes(rows: Array, n: Array, multiple: Array) -> Predictive:
            experience = rating.experience(quotes.severity.group[rows])
            return rating.effect.predictive(prior[rows] * multiple, n, *experience, rating.values)

        counts = self._counts(quotes, quotes.group)
        return CompoundTotal(counts, sizes, self._gamma, self.premium(quotes))

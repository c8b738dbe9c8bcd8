"""The premium formula of the mixed models with a log link, which include the GLMs.

Each policyholder has a random effect with mean one, which multiplies the mean of its claim counts
or claim sizes. In a GLM the effect is constant. The premium of a row is

    level * (a priori mean) * factor ** exponent * loadings,

where the *experience factor* is the posterior mean of the effect given the policyholder's history.
The level and the exponent are 1 unless the fit has been calibrated, and the loadings are those
that the user has added by name.

A `Family` is the distribution of a response given the effect, and an `Effect` is the distribution
of the effect. `Quotes` are the rows to price. A row's ``volume`` is its exposure, number of claims
or weight, and ``group`` is the position of its policyholder in the history, or -1 for a newcomer.
The base class `Rating` describes the methods that have no docstring here.
"""

from functools import partial
from typing import TypeAlias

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

# The sufficient statistics of each row's history: the number of claims, and a list of the family's
# other sums. For Poisson counts, the only other sum is the expected number of claims.
Experience: TypeAlias = tuple[Array, list[Array]]

_SUMS_IN_EXPLANATION = ("periods", "actual", "expected")


def has_experience(experience: Experience) -> Array:
    """Return a mask of the rows whose history is not empty."""
    claims, sums = experience
    return (claims != 0) | (sums[0] != 0)


class MixedRating(Rating):
    """The premiums of a mixed model whose effect stays the same over time.

    A model in which old claims fade is a subclass, which overrides the methods that say so.

    Attributes
    ----------
    exponent_name
        The key of the exponent in ``calibration``, such as "frequency_exponent".
    exponent
        The power to which the experience factor is raised.
    """

    def __init__(self, fit: Fit, family: Family, effect: Effect) -> None:
        super().__init__(fit)
        self.family = family
        self.effect = effect
        self.exponent_name = f"{family.part}_exponent"
        self.calibration = fit.calibration or {self.exponent_name: 1.0, "level": 1.0}
        self.exponent = self.calibration.get(self.exponent_name, 1.0)
        level_column = ["level"] if fit.calibration else []
        self.columns = (
            "prior",
            "factor",
            *_SUMS_IN_EXPLANATION,
            *level_column,
            *fit.loadings,
            "premium",
        )

    @property
    def is_heterogeneous(self) -> bool:
        """Whether the effect varies between policyholders, so that a factor can differ from 1."""
        return self.effect.quantile(self.values, 0.25) < self.effect.quantile(self.values, 0.75)

    def kernel_sums(self, y: Array, volume: Array, predictor: Array) -> Experience:
        """Return what each of these observed rows adds to its policyholder's experience."""
        # The likelihood of some models is written for an effect whose mean is not one. Its linear
        # predictor then differs from the log of the a priori mean by the effect's shift.
        shifted_predictor = predictor - self.effect.shift(self.values)
        _, claims, sums = self.family.kernel(y, volume, shifted_predictor, self.values)
        return claims, list(sums)

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return each row's sufficient statistics, with its "actual" and "expected" claims."""
        _, sums = self.kernel_sums(rows.y, rows.volume, predictor)
        mean = self.family.mean(rows.volume, predictor, self.values)
        return self.family.statistics(rows.y, rows.volume, mean, tuple(sums)), None

    def experience(self, group: Array, period: Array | None = None) -> Experience:
        """Look up the experience of each row's policyholder in the history.

        ``period`` is the one to be priced, and by default the policyholder's next. It matters only
        in a subclass in which old claims fade.
        """
        claims, *sums = (self.fit.history_sum(name, group) for name in self.family.sufficient)
        return claims, sums

    def discount_experience(
        self, claims: Array, expected: Array, periods: Array | int
    ) -> tuple[Array, Array]:
        """Return what the actual and expected claims count for, so many periods later.

        Here they count in full. A subclass in which old claims fade discounts them.
        """
        return claims, expected

    def experience_before_each_period(
        self, group: Array, period: Array, sums: Array, start: Array
    ) -> Array:
        """Return the experience that each policyholder has at the start of each of its periods.

        Parameters
        ----------
        group, period
            The policyholder and the period of each of n cells, sorted by both. The policyholders
            are numbered from 0. The periods matter only in a subclass in which old claims fade.
        sums
            The k sufficient statistics of each cell alone, with shape (k, n).
        start
            Each policyholder's statistics before its first cell, with shape (k, policyholders).

        Returns
        -------
        Array
            The statistics of everything that precedes each cell, with shape (k, n).
        """
        return sums_before(group, sums) + start.take(group, axis=1)

    def experience_of(self, quotes: Quotes) -> Experience:
        """Return the experience that the quotes carry, if any, and otherwise the history's."""
        if quotes.experience is not None:
            return quotes.experience
        return self.experience(quotes.group, quotes.period)

    def posterior_mean(self, experience: Experience) -> Array:
        """Return the mean of the effect given the experience. Without any, it is exactly 1."""
        claims, sums = experience
        rows = np.flatnonzero(has_experience(experience))
        sums_of_rows = [values[rows] for values in sums]
        mean = np.ones(len(claims))
        mean[rows] = self.effect.moment(claims[rows], sums_of_rows, self.values, 1)
        return mean

    def uncalibrated_factor(self, quotes: Quotes) -> Array:
        """Return each row's experience factor, without the exponent."""
        if quotes.experience is not None or self.fit.requirements.is_ordered:
            return self.posterior_mean(self.experience_of(quotes))
        # The factor does not depend on the period, so a policyholder's rows all have the same one.
        return self.fit.by_policyholder(
            lambda group: self.posterior_mean(self.experience(group)), quotes.group
        )

    def uncalibrated_prior(self, quotes: Quotes) -> Array:
        """Return each row's a priori mean, without the level."""
        return self.family.mean(quotes.volume, quotes.predictor, self.values)

    def prior(self, quotes: Quotes) -> Array:
        return self.uncalibrated_prior(quotes) * self.loaded_level

    def premium(self, quotes: Quotes) -> Array:
        return self.prior(quotes) * self.uncalibrated_factor(quotes) ** self.exponent

    def explain(self, quotes: Quotes) -> dict[str, Array]:
        """Return the factors of the premium, and the history's periods and claims, as columns."""
        prior = self.uncalibrated_prior(quotes)
        factor = self.uncalibrated_factor(quotes) ** self.exponent
        table = {name: self.fit.history_sum(name, quotes.group) for name in _SUMS_IN_EXPLANATION}
        table["prior"] = prior
        table["factor"] = factor
        table["level"] = np.full(len(prior), self.calibration["level"])
        for name, loading in self.loadings.items():
            table[name] = np.full(len(prior), loading)
        table["premium"] = prior * self.loaded_level * factor
        return {name: table[name] for name in self.columns}

    def distribution(self, quotes: Quotes) -> Predictive:
        """Return the posterior predictive distribution, scaled so that its mean is the premium."""
        prior = self.prior(quotes)
        if self.exponent != 1:  # The posterior of the effect brings in the factor to the power 1.
            prior = prior * self.uncalibrated_factor(quotes) ** (self.exponent - 1.0)
        claims, sums = self.experience_of(quotes)
        return self.effect.predictive(prior, quotes.volume, claims, sums, self.values)

    def variance(self, mean: Array, volume: Array) -> Array:
        return self.family.variance(volume, mean, self.values)

    def features(self) -> list[Feature]:
        """Describe the model to the likelihood-ratio test: its response, family and effect."""
        # The user may also have fixed a function of the parameters, such as k in MVGB2.
        fixed_names = self.fit.estimates.fixed
        derived = {name: value for name, value in self.derived().items() if name in fixed_names}
        fixed = self.fit.fixed_values | derived
        response = response_law(self.fit.requirements.outcome.name)
        return [response, *self.family.features(fixed), *self.effect.features(fixed)]

    def effects(self, group: Array) -> dict[str, Array]:
        claims, sums = self.experience(group)
        mean = self.effect.moment(claims, sums, self.values, 1)
        second_moment = self.effect.moment(claims, sums, self.values, 2)
        return {"mean": mean, "sd": np.sqrt(np.maximum(second_moment - mean * mean, 0.0))}

    def effect_interval(self, alpha: float) -> tuple[float, float]:
        return shortest_interval(partial(self.effect.quantile, self.values), alpha)

    def derived(self) -> dict[str, float]:
        """Return the functions of the effect's parameters that the summary shows as well."""
        return self.effect.derived(self.values)

    def relativity_warnings(self) -> list[str]:
        """Return a warning if the mean claim size depends on the number of claims."""
        gamma = self.values.get("gamma")
        if not gamma:
            return []
        return [
            f"These relativities leave out the dependence on the count n, exp({gamma:.4g} n), "
            f"which is {np.exp(gamma):.4g} for a single claim and {np.exp(5 * gamma):.4g} for five."
        ]

"""The predictive distribution of the total claim amount, for the compound and Tweedie models.

The total is S = N exp(gamma N) C, where N is the claim count and C is the average of N claims. The
coefficient gamma makes the claim size depend on the count (Jeong 2020), and is zero without
dependence. S is a mixture over N, so no simulation is needed:

    P(S <= s) = P(N = 0) + the sum over n >= 1 of P(N = n) P(n exp(gamma n) C <= s | N = n).

A `Predictive` is a vector of distributions, one for each priced row, and ``rows`` is an array of
row numbers. A `Mixture` is a `Predictive` that evaluates its cdf, survival function or limited mean
at each *point*, a pair of a row and an x, as a weighted sum over components. The terms of many sums
lie end to end in flat arrays: ``expand_runs(lengths)`` gives each term's sum and its position in
it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.distributions.distribution import FunctionName, Predictive
from credfit.distributions.mixtures import TERMS_PER_BATCH, Components, Mixture
from credfit.effects.law import MixedPoisson
from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand_runs, sum_by

_MAX_EXPONENT = 500.0  # gamma n is cut off here, so that the mean of a component stays finite
_NEGLIGIBLE_PROBABILITY = 1e-17  # A less likely count is below the rounding error of the cdf.


@dataclass(frozen=True)
class CompoundTotal(Mixture):
    """The distribution of the total claim amount S in each row.

    Attributes
    ----------
    counts
        The distribution of N. It is Poisson with mean ``rate`` u, where the posterior of the random
        effect u is its prior times u^a exp(-b u).
    average_claim
        ``average_claim(rows, n, multiplier)`` is the distribution of multiplier C given N = n.
    gamma
        The coefficient of the count in the log of the mean claim size.
    premium
        The mean of S, which the caller has already computed.
    """

    counts: MixedPoisson
    average_claim: Callable[[Array, Array, Array], Predictive]
    gamma: float
    premium: Array

    def mean(self) -> Array:
        return self.premium

    def var(self) -> Array:
        return self._second_moment() - self.premium**2

    def _second_moment(self) -> Array:
        """Return E[S^2], which is E[N exp(2 gamma N) N C^2] and may be infinite.

        The factor exp(2 gamma N) can make counts matter that are too unlikely to be in N's own
        truncated support. So the distribution of N is reweighted by N exp(2 gamma N):

            E[S^2] = E[N exp(2 gamma N)] E*[N C^2].

        Under the new weights, N - 1 is again a mixed Poisson count.
        """
        counts = self.counts
        exponent = 2.0 * self.gamma
        with np.errstate(over="ignore"):
            moment = counts.fastest_form().mean() * np.exp(counts.log_dependence_factor(exponent))
        rate = counts.rate * np.isfinite(moment)  # An infinite moment needs no series.
        reweighted = MixedPoisson(
            rate * np.exp(exponent), counts.a + 1, counts.b - rate * np.expm1(exponent), counts.law
        )
        first, n_terms = reweighted.truncated_support()
        for batch in batches(n_terms, TERMS_PER_BATCH):
            row_in_batch, position = expand_runs(n_terms[batch])
            rows = row_in_batch + batch.start
            n = first[rows] + position + 1.0
            probability = reweighted.pmf(rows, n - 1.0)
            average = self.average_claim(rows, n, np.ones(len(n)))
            mean_square = np.where(probability > 0, average.var() + average.mean() ** 2, 0.0)
            series = sum_by(row_in_batch, probability * n * mean_square, batch.stop - batch.start)
            # Where no claim is possible the moment is zero, even if the series is infinite.
            moment[batch] *= np.where(moment[batch] > 0, series, 0.0)
        return moment

    @cached_property
    def _positive_support(self) -> tuple[Array, Array]:
        """Each row's first positive count, and the number of counts to sum over."""
        first, n_counts = self.counts.truncated_support()
        return np.maximum(first, 1.0), n_counts

    def _total_given_count(self, rows: Array, n: Array) -> Predictive:
        dependence = np.exp(np.clip(self.gamma * n, -_MAX_EXPONENT, _MAX_EXPONENT))
        return self.average_claim(rows, n, n * dependence)

    def max_components(self, rows: Array, x: Array) -> Array:
        _, n_counts = self._positive_support
        return n_counts[rows]

    def components(self, rows: Array, x: Array) -> Components:
        """Return a component for each positive count whose probability is not negligible."""
        first, n_counts = self._positive_support
        point, position = expand_runs(n_counts[rows])
        n = first[rows][point] + position
        probability = self.counts.pmf(rows[point], n)
        kept = probability > _NEGLIGIBLE_PROBABILITY
        point = point[kept]
        totals = self._total_given_count(rows[point], n[kept])
        return Components(point, probability[kept], totals, np.arange(len(point)))

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        """Sum over the positive counts. A total of zero adds only to the cdf."""
        result = super().evaluate(function, rows, x)
        if function == "cdf":
            result += self.counts.pmf(rows, np.zeros(len(rows)))
        return result

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        n = self.counts.fastest_form().draw(rows, rng)
        has_claims = n > 0
        given_count = self._total_given_count(rows[has_claims], n[has_claims])
        total = np.zeros(len(rows))
        total[has_claims] = given_count.draw(np.arange(has_claims.sum()), rng)
        return total

"""The predictive law of the total claim amount."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.distributions.mixtures import BATCH, Mixture, Parts
from credfit.effects.law import MixedPoisson
from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand, sum_by


@dataclass(frozen=True)
class CompoundTotal(Mixture):
    """N times the average of N claims, whose mean has the factor exp(gamma N).

    ``sizes(rows, n, multiple)`` is the law of a multiple of the average, without that factor.
    """

    counts: MixedPoisson
    sizes: Callable[[Array, Array, Array], Predictive]
    gamma: float
    premium: Array

    def mean(self) -> Array:
        return self.premium

    def var(self) -> Array:
        # E[S^2] = E[N exp(2 gamma N)] times a series under the law tilted by that weight.
        own, twice = self.counts, 2.0 * self.gamma
        with np.errstate(over="ignore"):
            square = own.predictive().mean() * np.exp(own.log_dependence(twice))
        rate = own.rate * np.isfinite(square)
        tilted = MixedPoisson(
            rate * np.exp(twice), own.a + 1, own.b - rate * np.expm1(twice), own.law
        )
        first, counts = tilted.term_range()
        for batch in batches(counts, BATCH):
            owner, place = expand(counts[batch])
            rows, n = owner + batch.start, first[batch][owner] + place
            mass, average = tilted.mass(rows, n), self.sizes(rows, n + 1.0, np.ones(len(n)))
            moment = np.where(mass > 0, average.var() + average.mean() ** 2, 0.0)
            series = sum_by(owner, mass * (n + 1.0) * moment, batch.stop - batch.start)
            square[batch] *= np.where(square[batch] > 0, series, 0.0)
        return square - self.premium**2

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        first, counts = self.counts.term_range()
        return np.maximum(first, 1.0), counts

    def _total_of(self, rows: Array, n: Array) -> Predictive:
        return self.sizes(rows, n, n * np.exp(np.clip(self.gamma * n, -500.0, 500.0)))

    def part_counts(self, rows: Array, x: Array) -> Array:
        return self._terms[1][rows]

    def parts(self, rows: Array, x: Array) -> Parts:
        owner, place = expand(self._terms[1][rows])
        n = self._terms[0][rows][owner] + place
        mass = self.counts.mass(rows[owner], n)
        owner, n, mass = (values[mass > 1e-17] for values in (owner, n, mass))
        return owner, mass, self._total_of(rows[owner], n), np.arange(len(owner))

    def at(self, what: str, rows: Array, x: Array) -> Array:
        atom = self.counts.mass(rows, np.zeros(len(rows))) if what == "cdf" else 0.0
        return super().at(what, rows, x) + atom

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        total = self.counts.predictive().draw(rows, rng)
        some = total > 0
        total[some] = self._total_of(rows[some], total[some]).draw(np.arange(some.sum()), rng)
        return total

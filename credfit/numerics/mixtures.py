"""Predictive laws that are sums over parts: quadrature nodes, claim counts or regime paths."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import special

from credfit.errors import DataError
from credfit.numerics.distribution import Predictive
from credfit.numerics.families import GB2, NegativeBinomial
from credfit.numerics.jet import Array
from credfit.numerics.lognormal import LognormalLaw, Peak
from credfit.numerics.mixing import GammaLaw, Law
from credfit.numerics.ragged import batches, expand, sum_by
from credfit.numerics.special import log_beta_binomial, log_choose

_BATCH = 100_000  # parts in memory at once
_MOST_TERMS = 10_000_000
Parts: TypeAlias = tuple[Array, Array, Predictive]  # each part's owner, its weight, and their laws


class Mixture(Predictive):
    @abstractmethod
    def _part_counts(self, rows: Array, x: Array) -> Array: ...

    @abstractmethod
    def _parts(self, rows: Array, x: Array) -> Parts: ...

    def at(self, what: str, rows: Array, x: Array) -> Array:
        result = np.empty(len(x))
        for batch in batches(self._part_counts(rows, x), _BATCH):
            owner, weights, law = self._parts(rows[batch], x[batch])
            values = law.at(what, np.arange(len(owner)), x[batch][owner])
            result[batch] = sum_by(owner, weights * values, batch.stop - batch.start)
        return result


@dataclass(frozen=True)
class FiniteMixture(Mixture):
    """Row i mixes the next ``counts[i]`` rows of ``law``."""

    counts: Array
    weights: Array
    law: Predictive

    @property
    def is_signed(self) -> bool:  # type: ignore[override]
        return self.law.is_signed

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    def _total(self, values: Array) -> Array:
        return sum_by(expand(self.counts)[0], self.weights * values, len(self.counts))

    def mean(self) -> Array:
        return self._total(self.law.mean())

    def var(self) -> Array:
        gap = self.law.mean() - np.repeat(self.mean(), self.counts)
        return self._total(self.law.var() + gap * gap)

    def top(self) -> float:
        return self.law.top()

    def lattice(self) -> Array | None:
        density = self.law.lattice()
        return None if density is None else density[self._starts]

    def _part_counts(self, rows: Array, x: Array) -> Array:
        return self.counts[rows]

    def _parts(self, rows: Array, x: Array) -> Parts:
        owner, place = expand(self.counts[rows])
        chosen = self._starts[rows][owner] + place
        return owner, self.weights[chosen], _Chosen(self.law, chosen)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        ends, first = np.cumsum(self.weights), self._starts[rows]
        mark = ends[first] - self.weights[first] + rng.random(len(rows))
        return self.law.draw(
            np.clip(ends.searchsorted(mark), first, first + self.counts[rows] - 1), rng
        )


@dataclass(frozen=True)
class _Chosen(Predictive):
    law: Predictive
    chosen: Array

    def mean(self) -> Array:
        return self.law.mean()[self.chosen]

    def var(self) -> Array:
        return self.law.var()[self.chosen]

    def at(self, what: str, rows: Array, x: Array) -> Array:
        return self.law.at(what, self.chosen[rows], x)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return self.law.draw(self.chosen[rows], rng)


@dataclass(frozen=True)
class BetaBinomialShare(Predictive):
    """Successes over ``trials``, with a beta chance whose two shapes add up to 1 / ``spread``."""

    expected: Array
    spread: Array
    trials: Array

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        binomial = self.expected * (1.0 - self.expected) / self.trials
        return binomial * (1.0 + self.trials * self.spread) / (1.0 + self.spread)

    def top(self) -> float:
        return 1.0

    def lattice(self) -> Array:
        return self.trials

    def at(self, what: str, rows: Array, x: Array) -> Array:
        result, counts = np.empty(len(x)), self.trials[rows].astype(np.intp) + 1
        for batch in batches(counts, _BATCH):
            owner, k = expand(counts[batch])
            row, limit = rows[batch][owner], x[batch][owner]
            n, m, v = self.trials[row], self.expected[row], self.spread[row]
            mass = np.exp(log_choose(n, k) + log_beta_binomial(k, n - k, m, v))
            is_below = k / n <= limit * (1.0 + 1e-14)
            value = {"cdf": is_below, "sf": ~is_below}.get(what, np.minimum(k / n, limit))
            size = batch.stop - batch.start
            result[batch] = sum_by(owner, mass * value, size) / sum_by(owner, mass, size)
        return result

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        mean, total = self.expected[rows], 1.0 / np.maximum(self.spread[rows], 1e-14)
        chance = rng.beta(mean * total, (1.0 - mean) * total)
        return rng.binomial(self.trials[rows].astype(np.int64), chance) / self.trials[rows]


@dataclass(frozen=True)
class _OverLognormal(Mixture):
    """A law whose mean is ``scale`` times a power of u, over u's lognormal posterior."""

    scale: Array
    a: Array
    b: Array
    law: LognormalLaw

    @cached_property
    def _peak(self) -> Peak:
        return self.law.peak(self.a, self.b)

    @abstractmethod
    def _given(self, rows: Array, log_u: Array) -> Predictive: ...

    @abstractmethod
    def _sharpness(self, rows: Array, x: Array) -> Array: ...

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._peak.ends()

    def _part_counts(self, rows: Array, x: Array) -> Array:
        span = self._ends[1][rows] - self._ends[0][rows]
        return self._peak.take(rows).nodes_needed(span, self._sharpness(rows, x))

    def _parts(self, rows: Array, x: Array) -> Parts:
        owner, log_u, weights = self._peak.take(rows).grid(self._sharpness(rows, x))
        return owner, weights, self._given(rows[owner], log_u)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return self._given(rows, self._peak.take(rows).draw(rng)).draw(np.arange(len(rows)), rng)


class PoissonLognormal(_OverLognormal):
    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, 1)

    def var(self) -> Array:
        mean = self.mean()
        return mean + self.scale**2 * self.law.moment(self.a, self.b, 2) - mean * mean

    def lattice(self) -> Array:
        return np.ones(len(self.scale))

    def _given(self, rows: Array, log_u: Array) -> Predictive:
        return NegativeBinomial(self.scale[rows] * np.exp(log_u), np.zeros(len(rows)))

    def _sharpness(self, rows: Array, x: Array) -> Array:
        return np.minimum(x, self.scale[rows] * np.exp(self._peak.mode[rows] + self._ends[1][rows]))


@dataclass(frozen=True)
class GammaLognormal(_OverLognormal):
    """Gamma with mean scale / u, and a squared coefficient of variation ``within``."""

    within: Array

    def mean(self) -> Array:
        return self.scale * self.law.moment(self.a, self.b, -1)

    def var(self) -> Array:
        square = self.scale**2 * self.law.moment(self.a, self.b, -2)
        return square * (1.0 + self.within) - self.mean() ** 2

    def _given(self, rows: Array, log_u: Array) -> Predictive:
        return GB2(self.scale[rows] * np.exp(-log_u), self.within[rows], np.zeros(len(rows)))

    def _sharpness(self, rows: Array, x: Array) -> Array:
        return 1.0 / self.within[rows]


@dataclass(frozen=True)
class MixedPoisson:
    """Counts with mean ``rate`` u, where u follows the law given the history (a, b)."""

    rate: Array
    a: Array
    b: Array
    law: Law

    def predictive(self) -> Predictive:
        if isinstance(self.law, LognormalLaw):
            return PoissonLognormal(self.rate, self.a, self.b, self.law)
        assert isinstance(self.law, GammaLaw)
        v = self.law.variance
        return NegativeBinomial(
            self.rate * self.law.moment(self.a, self.b, 1), v / (1 + v * self.a)
        )

    def gamma_limit(self) -> Array:
        """The gamma above which E[N exp(gamma N)] is infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.rate > 0, np.log1p((self.b - self.law.least_b) / self.rate), np.inf
            )

    def log_dependence(self, gamma: float) -> Array:
        """log(E[N exp(gamma N)] / E[N]), which is infinite past the limit."""
        is_finite = (gamma <= 0) | (gamma < self.gamma_limit())
        change = -self.rate * np.expm1(gamma) * is_finite
        return np.where(is_finite, gamma + self.law.log_tilt(self.a + 1.0, self.b, change), np.inf)

    def term_range(self) -> tuple[Array, Array]:
        """The first count, and the number of counts, that hold all but 1e-12 of the law."""
        low, high = (self.rate * u for u in self.law.posterior_range(self.a, self.b))
        first = np.floor(np.maximum(low - 8.0 * np.sqrt(low), 0.0))
        counts = np.ceil(high + 8.0 * np.sqrt(high) + 8.0) - first
        if counts.max(initial=0) > _MOST_TERMS:
            raise DataError(
                f"The claim count's tail needs more than {_MOST_TERMS:,} terms. Use rvs, or a "
                "frequency model with a lighter tail."
            )
        return first, counts.astype(np.intp)

    def mass(self, rows: Array, n: Array) -> Array:
        rate, a, b = self.rate[rows], self.a[rows], self.b[rows]
        evidence = self.law.log_m(a + n, b + rate) - self._log_m[rows]
        return np.exp(special.xlogy(n, rate) - special.gammaln(n + 1.0) + evidence)

    @cached_property
    def _log_m(self) -> Array:
        return self.law.log_m(self.a, self.b)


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
        for batch in batches(counts, _BATCH):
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

    def _part_counts(self, rows: Array, x: Array) -> Array:
        return self._terms[1][rows]

    def _parts(self, rows: Array, x: Array) -> Parts:
        owner, place = expand(self._terms[1][rows])
        n = self._terms[0][rows][owner] + place
        mass = self.counts.mass(rows[owner], n)
        counts = mass > 1e-17
        return owner[counts], mass[counts], self._total_of(rows[owner[counts]], n[counts])

    def at(self, what: str, rows: Array, x: Array) -> Array:
        atom = self.counts.mass(rows, np.zeros(len(rows))) if what == "cdf" else 0.0
        return super().at(what, rows, x) + atom

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        total = self.counts.predictive().draw(rows, rng)
        some = total > 0
        total[some] = self._total_of(rows[some], total[some]).draw(np.arange(some.sum()), rng)
        return total

"""Predictive laws that are sums over parts: quadrature nodes, claim counts or regime paths."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand, sum_by
from credfit.numerics.special import log_beta_binomial, log_choose

BATCH = 100_000  # parts in memory at once
Parts: TypeAlias = tuple[Array, Array, Predictive, Array]


class Mixture(Predictive):
    """A law that is a weighted sum of others, for each pair of a row and a point x."""

    @abstractmethod
    def part_counts(self, rows: Array, x: Array) -> Array:
        """How many parts each pair has, at most."""

    @abstractmethod
    def parts(self, rows: Array, x: Array) -> Parts:
        """Each part's pair, its weight, and a law with the part's row in it."""

    def at(self, what: str, rows: Array, x: Array) -> Array:
        result = np.empty(len(x))
        for batch in batches(self.part_counts(rows, x), BATCH):
            owner, weights, law, places = self.parts(rows[batch], x[batch])
            values = law.at(what, places, x[batch][owner])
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

    def part_counts(self, rows: Array, x: Array) -> Array:
        return self.counts[rows]

    def parts(self, rows: Array, x: Array) -> Parts:
        owner, place = expand(self.counts[rows])
        chosen = self._starts[rows][owner] + place
        return owner, self.weights[chosen], self.law, chosen

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        ends, first = np.cumsum(self.weights), self._starts[rows]
        mark = ends[first] - self.weights[first] + rng.random(len(rows))
        return self.law.draw(
            np.clip(ends.searchsorted(mark), first, first + self.counts[rows] - 1), rng
        )


def sum_over_lattice(what: str, x: Array, counts: Array, terms: Callable[..., Any]) -> Array:
    """`Predictive.at` for a discrete law. ``terms(i, k)`` gives the k-th value and mass at x[i]."""
    result = np.empty(len(x))
    for batch in batches(counts, BATCH):
        owner, k = expand(counts[batch])
        (value, mass), limit = terms(owner + batch.start, k), x[batch][owner]
        is_below = value <= limit * (1.0 + 1e-14)
        value = {"cdf": is_below, "sf": ~is_below}.get(what, np.minimum(value, limit))
        result[batch] = np.bincount(owner, mass * value) / np.bincount(owner, mass)
    return result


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
        def terms(pair: Array, k: Array) -> tuple[Array, Array]:
            n, m, v = (values[rows[pair]] for values in (self.trials, self.expected, self.spread))
            return k / n, np.exp(log_choose(n, k) + log_beta_binomial(k, n - k, m, v))

        return sum_over_lattice(what, x, self.trials[rows].astype(np.intp) + 1, terms)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        mean, total = self.expected[rows], 1.0 / np.maximum(self.spread[rows], 1e-14)
        chance = rng.beta(mean * total, (1.0 - mean) * total)
        return rng.binomial(self.trials[rows].astype(np.int64), chance) / self.trials[rows]

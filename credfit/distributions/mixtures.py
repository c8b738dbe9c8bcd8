"""Predictive distributions that are computed as weighted sums.

Each class is a `Predictive`: a vector of distributions, one for each priced row. Its method
``evaluate(function, rows, x)`` gives the "cdf", the "sf" (survival function) or the "limited_mean"
E[min(X, x)] of row ``rows[i]`` at ``x[i]``. Such a pair of a row and an x is called a *point* here.

A `Mixture` sums over components, which may be quadrature nodes, claim counts or paths of regimes.
`sum_over_support` sums over the values of a discrete distribution. Points need different numbers
of terms, so the terms of all points lie end to end in flat arrays. ``expand_runs(lengths)`` gives
each term's point and its position within that point, and ``batches`` slices the points to limit
memory.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from credfit.distributions.distribution import FunctionName, Predictive
from credfit.numerics.jet import Array
from credfit.numerics.ragged import batches, expand_runs, sum_by
from credfit.numerics.special import log_beta_binomial, log_choose

TERMS_PER_BATCH = 100_000  # About this many terms of a sum are in memory at once.
_ROUNDING = 1e-14  # A value such as k / n counts as equal to x within this relative error.
_MIN_INVERSE_CONCENTRATION = 1e-14  # This keeps the shapes of a beta draw finite.


@dataclass(frozen=True)
class Components:
    """The components of a mixture at some points. Each array has one element for each component.

    Attributes
    ----------
    point
        The number of the point that the component belongs to.
    weight
        Its mixing probability.
    distributions, row
        Its distribution is the row ``row`` of ``distributions``.
    """

    point: Array
    weight: Array
    distributions: Predictive
    row: Array


class Mixture(Predictive):
    """A distribution whose probabilities are weighted sums of those of its components.

    The components may depend on x as well as on the row, as the nodes of a quadrature do.
    """

    @abstractmethod
    def max_components(self, rows: Array, x: Array) -> Array:
        """Return an upper bound on each point's number of components, to size the batches."""

    @abstractmethod
    def components(self, rows: Array, x: Array) -> Components:
        """Return the components of all these points."""

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        result = np.empty(len(x))
        for batch in batches(self.max_components(rows, x), TERMS_PER_BATCH):
            components = self.components(rows[batch], x[batch])
            component_x = x[batch][components.point]
            values = components.distributions.evaluate(function, components.row, component_x)
            n_points = batch.stop - batch.start
            result[batch] = sum_by(components.point, components.weight * values, n_points)
        return result


@dataclass(frozen=True)
class FiniteMixture(Mixture):
    """A mixture with a fixed list of components for each row, as regime switching gives.

    Attributes
    ----------
    n_components
        The number of components of each row. Those of row 0 come first, then those of row 1, and
        so on.
    weights
        The probability of each component. They add up to one within a row.
    distributions
        The distribution of each component.
    """

    n_components: Array
    weights: Array
    distributions: Predictive

    @property
    def can_be_negative(self) -> bool:
        return self.distributions.can_be_negative

    @cached_property
    def _first_component(self) -> Array:
        return np.cumsum(self.n_components) - self.n_components

    def _average(self, values: Array) -> Array:
        """Return each row's weighted average of ``values``, which has one for each component."""
        row, _ = expand_runs(self.n_components)
        return sum_by(row, self.weights * values, len(self.n_components))

    def mean(self) -> Array:
        return self._average(self.distributions.mean())

    def var(self) -> Array:
        deviation = self.distributions.mean() - np.repeat(self.mean(), self.n_components)
        return self._average(self.distributions.var() + deviation * deviation)

    def support_maximum(self) -> float:
        return self.distributions.support_maximum()

    def lattice_denominator(self) -> Array | None:
        denominator = self.distributions.lattice_denominator()
        return None if denominator is None else denominator[self._first_component]

    def max_components(self, rows: Array, x: Array) -> Array:
        return self.n_components[rows]

    def components(self, rows: Array, x: Array) -> Components:
        point, position = expand_runs(self.n_components[rows])
        component = self._first_component[rows][point] + position
        return Components(point, self.weights[component], self.distributions, component)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        """Choose a component by inverting the cumulative weights, and draw from it."""
        first = self._first_component[rows]
        last = first + self.n_components[rows] - 1
        cumulative = np.cumsum(self.weights)
        weight_of_earlier_rows = cumulative[first] - self.weights[first]
        component = cumulative.searchsorted(weight_of_earlier_rows + rng.random(len(rows)))
        # Rounding in the cumulative sum could otherwise select a neighbouring row's component.
        return self.distributions.draw(np.clip(component, first, last), rng)


def sum_over_support(
    function: FunctionName,
    x: Array,
    n_values: Array,
    value_and_probability: Callable[[Array, Array], tuple[Array, Array]],
) -> Array:
    """Evaluate the named function of a discrete distribution by summing over its values.

    The distribution of point i has ``n_values[i]`` values. ``value_and_probability(i, k)`` returns
    the k-th of them and its probability, for arrays i and k. The probabilities are rescaled to add
    up to one, because an infinite support has been truncated.
    """
    result = np.empty(len(x))
    for batch in batches(n_values, TERMS_PER_BATCH):
        point, k = expand_runs(n_values[batch])
        value, probability = value_and_probability(point + batch.start, k)
        limit = x[batch][point]
        if function == "limited_mean":
            summand = np.minimum(value, limit)
        else:
            is_at_most_x = value <= limit * (1.0 + _ROUNDING)
            summand = is_at_most_x if function == "cdf" else ~is_at_most_x
        result[batch] = np.bincount(point, probability * summand) / np.bincount(point, probability)
    return result


@dataclass(frozen=True)
class BetaBinomialProportion(Predictive):
    """The proportion of successes in binomial trials whose success probability is beta(a, b).

    Attributes
    ----------
    expected
        The mean, a / (a + b).
    inverse_concentration
        1 / (a + b). At zero the number of successes is binomial.
    trials
        The number of trials.
    """

    expected: Array
    inverse_concentration: Array
    trials: Array

    def mean(self) -> Array:
        return self.expected

    def var(self) -> Array:
        binomial_variance = self.expected * (1.0 - self.expected) / self.trials
        inverse = self.inverse_concentration
        return binomial_variance * (1.0 + self.trials * inverse) / (1.0 + inverse)

    def support_maximum(self) -> float:
        return 1.0

    def lattice_denominator(self) -> Array:
        return self.trials

    def evaluate(self, function: FunctionName, rows: Array, x: Array) -> Array:
        def value_and_probability(point: Array, successes: Array) -> tuple[Array, Array]:
            row = rows[point]
            trials = self.trials[row]
            log_probability = log_choose(trials, successes) + log_beta_binomial(
                successes, trials - successes, self.expected[row], self.inverse_concentration[row]
            )
            return successes / trials, np.exp(log_probability)

        n_values = self.trials[rows].astype(np.intp) + 1
        return sum_over_support(function, x, n_values, value_and_probability)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        mean = self.expected[rows]
        inverse = np.maximum(self.inverse_concentration[rows], _MIN_INVERSE_CONCENTRATION)
        concentration = 1.0 / inverse
        probability = rng.beta(mean * concentration, (1.0 - mean) * concentration)
        return rng.binomial(self.trials[rows].astype(np.int64), probability) / self.trials[rows]

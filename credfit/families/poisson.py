"""Poisson counts."""

import numpy as np

from credfit.families.family import Family, Kernel
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.parameters import Values
from credfit.numerics.special import poisson_term


class Poisson(Family):
    part = "frequency"
    sufficient = ("actual", "expected")

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> Kernel:
        return poisson_term(y, eta), y, (exp(eta),)

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(eta)

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return mean

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        return y.sum(), np.exp(eta).sum()

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        return {"actual": y, "expected": mean}

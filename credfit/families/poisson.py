"""The Poisson family, for claim counts y with the a priori mean exp(eta).

The linear predictor ``eta`` includes the log of the exposure, so ``volume``, which is that
exposure, is not used. Neither are the ``values`` of parameters, since the family has none.
"""

import numpy as np

from credfit.families.family import Family, KernelTerms
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.parameters import Values
from credfit.numerics.special import poisson_term


class Poisson(Family):
    """Counts that are Poisson with mean theta exp(eta), given the policyholder's effect theta."""

    part = "frequency"
    # The posterior of theta depends on the policyholder's total actual and expected claims alone.
    sufficient = ("actual", "expected")

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> KernelTerms:
        """Return the row term y eta - log(y!), the claims y, and the expected claims exp(eta).

        The rest of the probability, theta^y exp(-theta exp(eta)), is integrated over theta once
        the last two have been summed by policyholder.
        """
        return KernelTerms(poisson_term(y, eta), y, (exp(eta),))

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(eta)

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return mean

    def variance_power(self, values: Values) -> float:
        return 1.0

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        """Return the actual and expected totals, whose ratio corrects the starting intercept."""
        return y.sum(), np.exp(eta).sum()

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        """Return what each row adds to the totals that are stored for its policyholder."""
        return {"actual": y, "expected": mean}

"""How far a response lies from a mean."""

import numpy as np
from scipy import special

from credfit.numerics.jet import Array


def unit_deviance(y: Array, m: Array, power: float) -> Array:
    """Tweedie's unit deviance, and NaN outside its domain."""
    if power == 0:
        return (y - m) ** 2
    with np.errstate(all="ignore"):
        if power == 1:
            half = special.xlogy(y, y / m) - y + m
        elif power == 2:
            half = y / m - np.log(y / m) - 1.0
        else:
            a, b = 1.0 - power, 2.0 - power
            half = y**b / (a * b) - y * m**a / a + m**b / b
    half = np.where((y == 0) & (m == 0) & (power < 2), 0.0, half)
    return np.where(np.isfinite(half) & (y >= 0) & (m >= 0), 2.0 * half, np.nan)


def discrepancies(y: Array, mean: Array, power: float) -> tuple[Array, Array]:
    """The unit deviance, and the squared residual over the variance function."""
    return unit_deviance(y, mean, power), (y - mean) ** 2 / mean**power

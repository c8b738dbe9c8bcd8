"""Deviance and Pearson residuals for the variance function V(mean) = mean^power.

The power is 0 for the normal distribution, 1 for the Poisson, 2 for the gamma, and between 1 and 2
for Tweedie's compound Poisson. Fits, residuals and validation scores all take their deviance from
here. Everything is for a unit weight and a unit dispersion: the caller applies its own.
"""

import numpy as np
from scipy import special

from credfit.numerics.jet import Array


def unit_deviance(y: Array, mean: Array, power: float) -> Array:
    """Return the Tweedie unit deviance of each response y from its mean.

    With a = 1 - power and b = 2 - power it is 2 (y^b / (a b) - y mean^a / a + mean^b / b), whose
    limits are taken at the powers 1 and 2. Unless the power is 0, the result is NaN where y or the
    mean is negative, or where the deviance would be infinite.
    """
    if power == 0:
        return (y - mean) ** 2
    with np.errstate(all="ignore"):
        if power == 1:
            half_deviance = special.xlogy(y, y / mean) - y + mean
        elif power == 2:
            half_deviance = y / mean - np.log(y / mean) - 1.0
        else:
            a = 1.0 - power
            b = 2.0 - power
            half_deviance = y**b / (a * b) - y * mean**a / a + mean**b / b
    # A mean of zero predicts a response of zero perfectly, although the formulas give 0 / 0.
    half_deviance = np.where((y == 0) & (mean == 0) & (power < 2), 0.0, half_deviance)
    is_defined = np.isfinite(half_deviance) & (y >= 0) & (mean >= 0)
    return np.where(is_defined, 2.0 * half_deviance, np.nan)


def discrepancies(y: Array, mean: Array, power: float) -> tuple[Array, Array]:
    """Return each row's unit deviance and its squared Pearson residual."""
    return unit_deviance(y, mean, power), (y - mean) ** 2 / mean**power

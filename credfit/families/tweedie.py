"""A Poisson number of gamma claims, of which only the total is known."""

import numpy as np
from scipy import special

from credfit.families.family import Family, Kernel
from credfit.numerics.jet import Array, Value, as_jet, exp, log, plain, take
from credfit.numerics.parameters import Between, Parameter, Values, dispersion
from credfit.numerics.ragged import expand, sum_by
from credfit.numerics.special import log_gamma, tabulated

_POWER = Parameter(
    "power",
    Between(1.01, 1.99),
    low=1.0,
    high=2.0,
    at_edge="Near 1 the amounts are like counts, which PoissonGLM fits. Near 2 hardly any is zero, "
    "and GammaGLM fits them.",
)
_MOST_CLAIMS = 1e12  # beyond this, a term of the series has no digits left


def _log_series(log_z: Value, shape: Value, peak: Array) -> Value:
    """log of the sum over j >= 1 of z^j / (j! Gamma(j shape)), whose terms are largest at ``peak``.

    Where they form a wide bell, every so many of them give the sum to rounding.
    """
    peak, width = np.clip(np.nan_to_num(peak), 0.0, _MOST_CLAIMS), 1.0 / (1.0 + plain(shape))
    sd = np.sqrt(peak * width)
    first, step = np.maximum(np.floor(peak - 9.0 * sd), 1.0), np.maximum(np.floor(sd / 2.0), 1.0)
    counts = ((peak + 9.0 * sd + 14.0 * width + 2.0 - first) / step).astype(np.intp) + 1
    owner, place = expand(counts)
    j = first[owner] + step[owner] * place
    divisor = tabulated(lambda j: log_gamma(j * shape) + special.gammaln(j + 1.0), j)
    terms = take(log_z, owner) * j - divisor
    top = np.maximum.reduceat(plain(terms), np.cumsum(counts) - counts)
    total = as_jet(exp(terms - top[owner])).map(lambda d: sum_by(owner, d, len(peak)))
    return log(total) + (top + np.log(step))


class Tweedie(Family):
    """The amount per unit of volume has the variance phi mean^power / volume.

    With ``is_total`` the response is the volume times that. The kernel's sum is the expected
    number of claims, as for counts.
    """

    part = "total"
    parameters = (dispersion("phi"), _POWER)
    sufficient = ("actual", "expected")

    def __init__(self, is_total: bool) -> None:
        self.is_total = is_total

    def weight(self, volume: Array, power: Value) -> Value:
        """The w for which the response itself has the variance phi mean^power / w."""
        if not self.is_total:
            return volume
        return 1.0 if (volume == 1).all() else exp((power - 1.0) * np.log(volume))

    def rate(self, volume: Array, eta: Value, values: Values) -> Value:
        """The expected number of claims."""
        rest = 2.0 - values["power"]
        return exp(rest * eta) * (self.weight(volume, values["power"]) / (values["phi"] * rest))

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> Kernel:
        sums, some = (self.rate(volume, eta, values),), np.flatnonzero(y > 0)
        if not len(some):
            return 0.0, y, sums
        power, log_y = values["power"], np.log(y[some])
        precision = self.weight(volume[some], power) / values["phi"]
        shape = (2.0 - power) / (power - 1.0)
        log_z = shape * (log_y - log(power - 1.0)) + (1.0 + shape) * log(precision)
        peak = self.rate(volume[some], log_y, {name: plain(v) for name, v in values.items()})
        decay = exp((1.0 - power) * take(eta, some) + log_y) * (precision / (power - 1.0))
        term = _log_series(log_z - log(2.0 - power), shape, peak) - decay - log_y
        return term.map(lambda d: sum_by(some, d, len(y))), y, sums

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(eta)

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return values["phi"] * mean ** values["power"] / self.weight(volume, values["power"])

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        return y.sum(), np.exp(eta).sum()

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        weight = 1.0 if self.is_total else volume
        return {"actual": weight * y, "expected": weight * mean}

"""The average of n gamma claims, whose log mean may have the term gamma n."""

import numpy as np

from credfit.families.family import Family, Kernel
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array, Value, exp, log
from credfit.numerics.parameters import Linear, Parameter, Values, dispersion
from credfit.numerics.special import (
    HALF_LOG_2PI,
    expm1_remainder,
    gamma_term,
    log_power_mean,
    stirling_remainder,
    tabulated,
)

_DEPENDENCE = Parameter("gamma", Linear(0.1), low=-np.inf)


class Gamma(Family):
    """The shape is n / phi."""

    part = "severity"
    dispersion = dispersion("phi")
    sufficient: tuple[str, ...] = ("claims", "relative_total")
    starts_on_logs = True

    def __init__(self, dependence: bool) -> None:
        self.dependence = dependence
        self.parameters = (_DEPENDENCE,) * dependence + (self.dispersion,)

    @property
    def submodel(self) -> Family:
        return Gamma(self.dependence)

    @property
    def start(self) -> Values:
        return {"gamma": 0.0, "phi": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        slope = [Feature.of("dependence", _DEPENDENCE, fixed, plain=0.0)] * self.dependence
        return [*slope, Feature.of("dispersion", self.dispersion, fixed)]

    def _with_count(self, volume: Array, eta: Value, values: Values) -> Value:
        return eta + values["gamma"] * volume if self.dependence else eta

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> Kernel:
        log_y, eta = np.log(y), self._with_count(volume, eta, values)
        return gamma_term(log_y, eta, volume, values["phi"]), volume, (volume * exp(log_y - eta),)

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(self._with_count(volume, eta, values))

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return values[self.dispersion.key] * mean * mean / volume

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        return np.exp(np.log(y) - eta).sum(), len(y)

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        totals = {"claims": volume, "actual": volume * y, "expected": volume * mean}
        return totals | dict(zip(self.sufficient[1:], sums, strict=True))


class GeneralisedGamma(Gamma):
    """The average to the power p is gamma, with shape n / (s2 p^2). The effect declares p."""

    dispersion = dispersion("s2")
    sufficient = ("claims", "log_ratio", "log_ratio_remainder")

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> Kernel:
        s2, p, n, log_y = values["s2"], values["p"], volume, np.log(y)
        e = log_y - self._with_count(volume, eta, values)
        if n.max(initial=1.0) > 1:  # the shift holds a single claim's share of this
            e = e + tabulated(lambda n: log_power_mean(s2 / n, p) - log_power_mean(s2, p), n)
        term = tabulated(lambda n: -0.5 * log(s2 / n) - stirling_remainder(s2 * p * p / n), n)
        weighted = n * e
        return term - (log_y + HALF_LOG_2PI), n, (weighted, weighted * e * expm1_remainder(p * e))

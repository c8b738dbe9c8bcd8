"""The gamma and generalised gamma families, for the average y of a row's n claims.

The argument ``volume`` is n, ``eta`` is the linear predictor, and ``values`` has the parameters
other than the coefficients. The a priori mean is mu = exp(eta), or exp(eta + gamma n) if the size
of claims depends on their number (Jeong 2020). A policyholder's random effect multiplies mu.

A family's ``kernel`` splits the log-density of each row. It returns the term that is free of the
random effect, and the row's contributions to the sums by policyholder through which the effect
enters. The model's `Effect` integrates over the effect, given those sums. A `Value` is an array
that may carry derivatives, and ``tabulated(f, n)`` is f(n), computed once for each count.
"""

import numpy as np

from credfit.families.family import Family, KernelTerms
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array, Value, exp, log
from credfit.numerics.parameters import LinearScale, Parameter, Values, dispersion
from credfit.numerics.special import (
    HALF_LOG_2PI,
    expm1_remainder,
    gamma_term,
    log_power_mean,
    stirling_remainder,
    tabulated,
)

# The slope of the log mean in the claim count. The optimiser measures it in units of 0.1.
_COUNT_SLOPE = Parameter("gamma", LinearScale(0.1), low=-np.inf)


class Gamma(Family):
    """An average of n claims that is gamma with shape n / phi.

    With ``dependence``, the log of the mean has the term gamma n.
    """

    part = "severity"
    dispersion = dispersion("phi")
    # The posterior of the effect depends on the policyholder's sums of n and of n y / mu.
    sufficient: tuple[str, ...] = ("claims", "relative_total")
    starts_on_logs = True

    def __init__(self, dependence: bool) -> None:
        self.dependence = dependence
        self.parameters = (_COUNT_SLOPE, self.dispersion) if dependence else (self.dispersion,)

    @property
    def submodel(self) -> Family:
        """The ordinary gamma family, whose fit gives starting values to the generalised one too."""
        return Gamma(self.dependence)

    @property
    def start(self) -> Values:
        return {"gamma": 0.0, "phi": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        """Describe the parameters to the likelihood-ratio test, which checks that models nest.

        A model without dependence is the special case gamma = 0. ``fixed`` has the held values.
        """
        features = [Feature.of("dispersion", self.dispersion, fixed)]
        if self.dependence:
            features.insert(0, Feature.of("dependence", _COUNT_SLOPE, fixed, plain=0.0))
        return features

    def _log_mean(self, volume: Array, eta: Value, values: Values) -> Value:
        return eta + values["gamma"] * volume if self.dependence else eta

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> KernelTerms:
        """Return the log-density without its term -n y / (phi mu), then n, and then n y / mu."""
        log_y = np.log(y)
        log_mean = self._log_mean(volume, eta, values)
        row_term = gamma_term(log_y, log_mean, volume, values["phi"])
        return KernelTerms(row_term, volume, (volume * exp(log_y - log_mean),))

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(self._log_mean(volume, eta, values))

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return values[self.dispersion.key] * mean * mean / volume

    def variance_power(self, values: Values) -> float:
        return 2.0

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        """Return the sum of y / exp(eta) and the number of rows.

        Their ratio corrects the starting intercept.
        """
        return np.exp(np.log(y) - eta).sum(), len(y)

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        """Return what each row adds to the totals that are stored for its policyholder.

        "actual" and "expected" are claim amounts, and ``sums`` are those of `kernel`.
        """
        totals = {"claims": volume, "actual": volume * y, "expected": volume * mean}
        return totals | dict(zip(self.sufficient[1:], sums, strict=True))


class GeneralisedGamma(Gamma):
    """An average y of n claims for which y^p is gamma with shape n / (s2 p^2), as in `MVGB2`.

    At p = 1 this is the gamma with phi = s2, and as p tends to 0, log(y) becomes normal with
    variance s2 / n. The model's effect shares the parameter p, and is the one to declare it.
    """

    dispersion = dispersion("s2")
    sufficient = ("claims", "log_ratio", "log_ratio_remainder")

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> KernelTerms:
        """Return each row's contributions, in a form that stays accurate as p passes through 0.

        Let e be the log of y over its scale, so that exp(p e) is gamma with mean 1. With R(x) the
        error of Stirling's approximation to log Gamma(1 / x), the log-density is

            -log(2 pi s2 / n) / 2 - R(s2 p^2 / n) - log(y)  -  n (exp(p e) - 1 - p e) / (s2 p^2).

        The first three terms are the row term. The two sums are of n e and of
        n (exp(p e) - 1 - p e) / p^2. Here ``eta`` refers to the scale of a single claim, and not
        to its mean: the effect's ``shift`` has the difference.
        """
        s2 = values["s2"]
        p = values["p"]

        def log_scale_correction(n: Array) -> Value:
            # log_power_mean(s2 / n, p) is log(mean / scale) for the average of n claims.
            return log_power_mean(s2 / n, p) - log_power_mean(s2, p)

        def log_normalising_constant(n: Array) -> Value:
            return -0.5 * log(s2 / n) - stirling_remainder(s2 * p * p / n)

        log_y = np.log(y)
        log_ratio = log_y - self._log_mean(volume, eta, values)
        if volume.max(initial=1.0) > 1:
            log_ratio = log_ratio + tabulated(log_scale_correction, volume)
        row_term = tabulated(log_normalising_constant, volume) - (log_y + HALF_LOG_2PI)
        weighted_log_ratio = volume * log_ratio
        # expm1_remainder(x) is (exp(x) - 1 - x) / x^2.
        remainder = weighted_log_ratio * log_ratio * expm1_remainder(p * log_ratio)
        return KernelTerms(row_term, volume, (weighted_log_ratio, remainder))

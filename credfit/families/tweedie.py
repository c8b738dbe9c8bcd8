"""The Tweedie family: a Poisson number of gamma claims, of which only the total is observed.

A response y with mean mu = exp(eta), prior weight w and variance phi mu^power / w is the sum of
N gamma claims, where

    N is Poisson with mean     lambda = w mu^(2 - power) / (phi (2 - power)),
    a claim has the shape      alpha = (2 - power) / (power - 1),
    and it has the scale       s = phi (power - 1) mu^(power - 1) / w.

The probability of y = 0 is exp(-lambda). Elsewhere the density is (Dunn and Smyth 2005)

    exp(-lambda - y / s) / y  times the sum over j >= 1 of  z^j / (j! Gamma(j alpha)),

where z = lambda (y / s)^alpha does not depend on mu.

In the methods, ``volume`` is each row's exposure or weight, and ``values`` has phi and the power.
A `Value` is a number or array that may be a `Jet`, which carries its derivatives. `value_of` drops
the derivatives, and ``jet.map(f)`` applies a linear function to the value and to each of them.
"""

import numpy as np
from scipy import special

from credfit.families.family import Family, KernelTerms
from credfit.numerics.jet import Array, Value, as_jet, exp, log, take, value_of
from credfit.numerics.parameters import LogitScale, Parameter, Values, dispersion
from credfit.numerics.ragged import expand_runs, sum_by
from credfit.numerics.special import log_gamma, tabulated

_POWER = Parameter(
    "power",
    LogitScale(1.01, 1.99),  # The search stays clear of 1 and 2, where the formulas divide by zero.
    low=1.0,
    high=2.0,
    at_edge=(
        "A power near 1 means that the amounts are like counts, which PoissonGLM fits. A power "
        "near 2 means that hardly any amount is zero, and GammaGLM fits such amounts."
    ),
)
_MAX_PEAK = 1e12  # Beyond this index j, a term of the series has no accurate digits left.
_WINDOW_IN_SDS = 9.0  # A normal curve has fallen to 3e-18 of its height this far from its peak.
_RIGHT_TAIL_MARGIN = 14.0  # The terms are skewed to the right, most of all where the peak is low.


def _series_indices(peak: Array, shape: float) -> tuple[Array, Array, Array]:
    """Choose the indices j at which each row's series is evaluated.

    As a function of j, the terms resemble a normal curve around ``peak`` with the variance
    peak / (1 + shape). Where that curve is wide, terms half a standard deviation apart give its
    area to rounding error, so the others are skipped.

    Returns
    -------
    first, step, n_terms
        For each row, the first index, the distance between indices, and their number.
    """
    peak = np.clip(np.nan_to_num(peak), 0.0, _MAX_PEAK)
    variance_to_peak = 1.0 / (1.0 + shape)
    sd = np.sqrt(peak * variance_to_peak)
    first = np.maximum(np.floor(peak - _WINDOW_IN_SDS * sd), 1.0)
    last = peak + _WINDOW_IN_SDS * sd + _RIGHT_TAIL_MARGIN * variance_to_peak + 2.0
    step = np.maximum(np.floor(sd / 2.0), 1.0)
    return first, step, ((last - first) / step).astype(np.intp) + 1


def _log_series(log_z: Value, shape: Value, peak: Array) -> Value:
    """Return, for each row, the log of the sum over j >= 1 of z^j / (j! Gamma(j shape)).

    ``peak`` is the approximate index of each row's largest term.
    """
    first, step, n_terms = _series_indices(peak, value_of(shape))
    # The terms of all rows lie in one flat array.
    row, position_in_row = expand_runs(n_terms)
    j = first[row] + step[row] * position_in_row
    log_denominators = tabulated(lambda j: log_gamma(j * shape) + special.gammaln(j + 1.0), j)
    log_terms = take(log_z, row) * j - log_denominators
    log_largest = np.maximum.reduceat(value_of(log_terms), np.cumsum(n_terms) - n_terms)
    scaled_terms = as_jet(exp(log_terms - log_largest[row]))
    scaled_sum = scaled_terms.map(lambda terms: sum_by(row, terms, len(peak)))
    return log(scaled_sum) + (log_largest + np.log(step))


class Tweedie(Family):
    """Claim amounts whose rate per unit of volume has the variance phi rate^power / volume.

    With ``is_total``, the response is the total over the row's exposure, whose log is then part of
    eta. Otherwise the response is the amount per unit of weight.
    """

    part = "total"
    parameters = (dispersion("phi"), _POWER)
    sufficient = ("actual", "expected")

    def __init__(self, is_total: bool) -> None:
        self.is_total = is_total

    def prior_weight(self, volume: Array, power: Value) -> Value:
        """Return the w for which the response itself has the variance phi mu^power / w.

        For a total, which is the exposure times a rate, that is exposure^(power - 1).
        """
        if not self.is_total:
            return volume
        if (volume == 1).all():
            return 1.0
        return exp((power - 1.0) * np.log(volume))

    def expected_claim_count(self, volume: Array, eta: Value, values: Values) -> Value:
        """Return lambda, the mean of the Poisson number of claims."""
        exponent = 2.0 - values["power"]
        weight = self.prior_weight(volume, values["power"])
        return exp(exponent * eta) * (weight / (values["phi"] * exponent))

    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> KernelTerms:
        """Return the log-likelihood of each row without its term -lambda, then y, then lambda.

        The caller subtracts lambda, as it does for Poisson counts without a random effect.
        """
        sums = (self.expected_claim_count(volume, eta, values),)
        positive = np.flatnonzero(y > 0)
        if not len(positive):
            return KernelTerms(0.0, y, sums)
        power = values["power"]
        log_y = np.log(y[positive])
        precision = self.prior_weight(volume[positive], power) / values["phi"]
        shape = (2.0 - power) / (power - 1.0)
        log_z = shape * (log_y - log(power - 1.0)) + (1.0 + shape) * log(precision)
        log_z = log_z - log(2.0 - power)
        # The largest term is near the number of claims that would be expected if mu were y.
        without_derivatives = {name: value_of(value) for name, value in values.items()}
        peak = self.expected_claim_count(volume[positive], log_y, without_derivatives)
        y_over_scale = exp((1.0 - power) * take(eta, positive) + log_y) * (
            precision / (power - 1.0)
        )
        positive_terms = _log_series(log_z, shape, peak) - y_over_scale - log_y
        # The rows without an amount get a term of zero.
        row_term = positive_terms.map(lambda terms: sum_by(positive, terms, len(y)))
        return KernelTerms(row_term, y, sums)

    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        return np.exp(eta)

    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        return values["phi"] * mean ** values["power"] / self.prior_weight(volume, values["power"])

    def variance_power(self, values: Values) -> float:
        return values["power"]

    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        """Return the sums of y and of mu, whose ratio corrects the starting intercept."""
        return y.sum(), np.exp(eta).sum()

    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        """Return each row's actual and expected total, which are stored by policyholder."""
        weight = 1.0 if self.is_total else volume
        return {"actual": weight * y, "expected": weight * mean}

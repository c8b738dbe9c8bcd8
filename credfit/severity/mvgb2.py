"""The public class `MVGB2`, the multivariate GB2 of Jeong (2020), and its random effect.

The parent `SeverityModel` provides the constructors and the fit. Given its policyholder's effect
theta, the average y of n claims is generalised gamma: y^p is gamma with shape n / phi. The
conjugate prior makes theta^-p gamma with shape k + 1, and theta is scaled to a mean of 1.

On real claims p is often near 0, where phi tends to 0 and k to infinity. The model is therefore
written in s2 = phi / p^2 and t2 = 1 / (p^2 (k + 1)), in which it is smooth through p = 0. There
they are the variances of a log claim and of log(theta).

The methods share these arguments. ``values`` maps s2, t2 and p to their values, which during a fit
carry derivatives (`value_of` drops them). With e the log of a row's y over its scale, each
policyholder's history is summarised by three sums over its rows:

    ``claims``     the sum of n,
    ``sums[0]``    the sum of n e,
    ``sums[1]``    the sum of n (exp(p e) - 1 - p e) / p^2.

These special functions stay accurate where their formulas would cancel:

    log_power_mean(v, p)     log E[u^(1/p)], for a gamma u with mean 1 and variance v p^2,
    stirling_remainder(x)    log Gamma(1 / x), less Stirling's approximation to it,
    log1p_over(v, x)         log(1 + v x) / v,
    log1p_remainder(x)       (x - log(1 + x)) / x^2.
"""

from dataclasses import replace

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.effects.effect import Effect, infinite_mean_error
from credfit.effects.gamma import GammaLaw
from credfit.effects.lognormal import LognormalLaw
from credfit.errors import DataError
from credfit.families.gamma import GeneralisedGamma
from credfit.numerics.features import POLICYHOLDERS, Feature, TiedValue
from credfit.numerics.jet import Array, Value, log1p, value_of
from credfit.numerics.parameters import (
    ArcsinhScale,
    Parameter,
    StructuralParameters,
    Values,
    dispersion,
    heterogeneity,
)
from credfit.numerics.special import (
    log1p_over,
    log1p_remainder,
    log_power_mean,
    stirling_remainder,
    tabulated,
)
from credfit.severity.model import SeverityModel
from credfit.severity.mvgp import InverseGammaEffect

_MAX_POWER = 25.0  # On some data the likelihood rises for ever with abs(p), so the search stops.
_SMALL_POWER = 0.05  # Below this abs(p), the likelihood takes the form that never divides by p.
_LOGNORMAL_POWER = 1e-6  # Below this abs(p), the effect's quantiles are taken as lognormal.
_TAIL_INDEX_MARGIN = 1e-4  # A fit that ends this close to a tail index of 1 is taken to be at 1.

_T2 = heterogeneity("t2")
_P = Parameter(
    "p",
    ArcsinhScale(-_MAX_POWER, _MAX_POWER),
    low=-np.inf,
    at_edge=(
        "Many equal amounts, or a sharp limit to the amounts, would drive p further, so the fit "
        "stops it here."
    ),
)
# The parameters of the paper. ``_K.working`` turns k into 1 / (k + 1), and ``_K.natural`` back.
_PHI = dispersion("phi")
_K = heterogeneity("k", reciprocal=1.0)


class _ParametersWithPhiAndK(StructuralParameters):
    """The free and held parameters of a fit, where the user may also hold the paper's phi or k.

    Holding phi makes s2 a function of p, and holding k does so for t2.
    """

    def __init__(self, parameters: tuple[Parameter, ...], fixed: dict[str, float]) -> None:
        super().__init__(parameters, fixed)
        # By name, the value at which s2 p^2 or t2 p^2 is held
        self._times_p_squared = {
            name: in_paper.working(fixed[in_paper.name])
            for name, in_paper in (("s2", _PHI), ("t2", _K))
            if in_paper.name in fixed
        }
        is_held_twice = bool(self._times_p_squared.keys() & fixed.keys())
        if is_held_twice or (self._times_p_squared and fixed.get("p") == 0):
            raise DataError(
                "Fix only one of phi and s2, and only one of k and t2, since each follows from the "
                "other. At p = 0, only s2 and t2 can be fixed."
            )
        self.free = [free for free in self.free if free.name not in self._times_p_squared]

    def linked(self, values: Values) -> Values:
        """Complete the values with those of s2 and t2 that follow from p."""
        p = values["p"]
        return values | {name: held / (p * p) for name, held in self._times_p_squared.items()}


def _posterior_t2(claims: Array, values: Values) -> Value:
    """Return the t2 of the effect's posterior, which is 1 / (1 / t2 + claims / s2)."""
    return values["t2"] / (1.0 + claims * (values["t2"] / values["s2"]))


class GeneralisedInverseGammaEffect(Effect):
    """An effect theta with mean 1, for which theta^-p is gamma with shape 1 / (t2 p^2)."""

    parameters = (_T2, _P)
    aliases = (_PHI, _K)  # The argument ``fixed`` takes these too.
    submodel = InverseGammaEffect()  # MVGP is fitted first, to get starting values.

    def structural(self, parameters: tuple[Parameter, ...], fixed: Values) -> StructuralParameters:
        """Divide the model's parameters into those that are free and those that are held."""
        return _ParametersWithPhiAndK(parameters, fixed)

    def shift(self, values: Values) -> Value:
        """Return the log of a single claim's a priori mean over its scale."""
        p = values["p"]
        return log_power_mean(values["t2"], -p) + log_power_mean(values["s2"], p)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        """Return each policyholder's term of the log-likelihood, with theta integrated out.

        With v the posterior t2, R the Stirling remainder, E = sums[0] / s2 and
        T = (sums[0] + p sums[1]) / s2, the term is

            R(v p^2) - R(t2 p^2) - log(t2 / v) / 2  -  (log(1 + p v T) / (p v) - E) / p.

        The last part is the exponent, which at p = 0 is the quadratic form of a normal model.
        """
        t2 = values["t2"]
        p = values["p"]
        inverse_s2 = 1.0 / values["s2"]

        def log_normalising_constant(n: Array) -> Value:
            data_to_prior_precision = n * (t2 * inverse_s2)
            prior_inverse_shape = t2 * p * p
            posterior_inverse_shape = prior_inverse_shape / (1.0 + data_to_prior_precision)
            return (
                stirling_remainder(posterior_inverse_shape)
                - stirling_remainder(prior_inverse_shape)
                - 0.5 * log1p(data_to_prior_precision)
            )

        # ``tabulated`` evaluates a function once for each number of claims.
        v = tabulated(lambda n: _posterior_t2(n, values), claims)
        linear_part = sums[0] * inverse_s2
        remainder = sums[1] * inverse_s2
        total = linear_part + p * remainder
        if abs(value_of(p)) < _SMALL_POWER:
            exponent = remainder - v * total * total * log1p_remainder(p * v * total)
        else:  # The form above is equal, but would cancel where exp(p e) is huge.
            exponent = (log1p_over(p * v, total) - linear_part) / p
        return tabulated(log_normalising_constant, claims) - exponent

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        """Return the posterior mean of theta^order for each history, which may be infinite.

        The posterior of theta is that of a scale times u^(-1/p), for a gamma u with mean 1.
        """
        p = values["p"]
        v = _posterior_t2(claims, values)
        log_scale_change = log1p_over(p, v * (sums[0] + p * sums[1]) / values["s2"])
        log_scale = log_scale_change - log_power_mean(values["t2"], -p)
        is_finite = order * v * p < 1.0
        # This is log E[u^(-order/p)]. The variance is set to 0 where it would not be defined.
        log_moment_of_u = log_power_mean(order**2 * v * is_finite, -p / order)
        return np.where(is_finite, np.exp(order * log_scale + log_moment_of_u), np.inf)

    def quantile(self, values: Values, q: float) -> float:
        """Return the q-quantile of the prior of theta."""
        t2 = values["t2"]
        p = values["p"]
        if abs(p) < _LOGNORMAL_POWER:
            return LognormalLaw(t2, -0.5 * t2).quantile(q)
        # For a positive p, theta falls as the gamma variable rises.
        gamma_quantile = GammaLaw(t2 * p * p).quantile(1.0 - q if p > 0 else q)
        return np.exp(-np.log(gamma_quantile) / p - log_power_mean(t2, -p))

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """Return the GB2 of the average of ``volume`` future claims, of a priori mean ``prior``."""
        mean = prior * self.moment(claims, sums, values, 1)
        return GB2(mean, values["s2"] / volume, _posterior_t2(claims, values), values["p"])

    def derived(self, values: Values) -> dict[str, float]:
        """Return the paper's phi and k."""
        p_squared = values["p"] ** 2
        return {"phi": values["s2"] * p_squared, "k": _K.natural(values["t2"] * p_squared)}

    def starts(self, submodel: Values) -> list[Values]:
        """Start near the estimates of MVGP, with t2 away from 0 and from an infinite mean."""
        s2 = submodel["phi"]
        t2 = min(max(submodel["1/(k+1)"], 0.05 * s2), 0.9)
        return [{"s2": s2, "t2": t2, "p": 0.9}]

    def as_submodel(self, submodel: Values) -> Values:
        """Return the values at which this model equals MVGP with the given estimates."""
        return submodel | {"s2": submodel["phi"], "t2": submodel["1/(k+1)"], "p": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        """Describe the parameters to the likelihood-ratio test, which checks that models nest.

        MVGP is the special case p = 1. If ``fixed`` holds the paper's phi or k, then s2 or t2 is
        described again, as tied to p. The later description is the one that counts.
        """
        effect_variance = Feature.of("effect", _T2, fixed, among=POLICYHOLDERS)
        features = [Feature.of("power", _P, fixed, plain=1.0), effect_variance]
        for in_paper, variance in ((_PHI, Feature("dispersion", "s2")), (_K, effect_variance)):
            if in_paper.name not in fixed:
                continue
            constant = in_paper.working(fixed[in_paper.name])
            # An infinite k gives the constant 0, and so t2 = 0 whatever p is.
            held = TiedValue("power", constant, lambda c, p: c / p**2) if constant else 0.0
            features.append(replace(variance, label=in_paper.name, held=held))
        return features

    def check(self, values: Values) -> None:
        """Raise a `FitError` if the mean is infinite at the estimates.

        For a positive p it is the effect that has a heavy tail, and for a negative p the claims.
        """
        p = values["p"]
        for name, inverse_tail_index in (("t2", values["t2"] * p), ("s2", -values["s2"] * p)):
            if inverse_tail_index >= 1.0 - _TAIL_INDEX_MARGIN:
                cause = (
                    f"the tail index 1 / |{name} p| is {1 / inverse_tail_index:.3f}, and must "
                    "exceed 1"
                )
                raise infinite_mean_error(cause, "fix p or k, as in fixed={'p': 0}")


class MVGB2(SeverityModel):
    r"""Generalized gamma claims with a conjugate effect for each policyholder (Jeong 2020).

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design matrix. It must include a column of ones if an intercept is wanted.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    See Also
    --------
    MVGP : The case p = 1.

    Notes
    -----
    A single claim is GB2. The power p = 1 gives `MVGP`, and p = 0 a lognormal claim with a
    lognormal effect. There the paper's :math:`\phi` and k degenerate, so the parameters are

    .. math:: s^2 = \phi / p^2, \qquad t^2 = 1 / (p^2 (k + 1)),

    which at p = 0 are the two variances on the log scale. ``derived_params`` has ``phi`` and
    ``k``, and ``fixed`` takes them too. The estimate of p stops at -25 or 25.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.MVGB2.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['s2', 't2', 'p']
    """

    _family = GeneralisedGamma
    _effect = GeneralisedInverseGammaEffect()

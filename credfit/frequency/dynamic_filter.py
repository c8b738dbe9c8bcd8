"""The Poisson-gamma filter of `DynamicMVNB`, and the exact derivatives of its log-likelihood.

Every table here has a row for each period and a column for each policyholder. The state of the
filter is the mean m and the scale c of the gamma law of the policyholder's effect. It starts at
m = 1 and c = v, where v = 1 / r is the variance of the effect. A period with n claims, where the
a priori mean or *rate* is x, gives the posterior state

    M = (m + c n) / (1 + c x),        C = c / (1 + c x),

and one period later the state is m' = d M + 1 - d and c' = d^2 C + (1 - d^2) v, where d is delta.

The derivatives come from the adjoint method (Griewank and Walther 2008). A sweep backwards in
time carries the first and second derivatives, in the state, of the log-likelihood of all later
periods. A sweep forwards then carries the derivatives of the state in the earlier rates.
They are written out because that is about three times as fast as automatic differentiation.
"""

from dataclasses import dataclass

import numpy as np

from credfit.numerics.jet import Array, Jet, compose, take
from credfit.numerics.special import log1p_over, log_gamma_moments_by_element

# The numbers of the variables in the jets of this module
VARIANCE, DELTA = 0, 1
_MEAN, _SCALE = 2, 3


@dataclass(frozen=True)
class FilterDerivatives:
    """The log-likelihood of some histories, without its terms n log(x) - log(n!).

    Attributes
    ----------
    by_policyholder
        Each history's log-likelihood, with its derivatives in `VARIANCE` and `DELTA`.
    in_rates
        Its first derivative in the rate of each period.
    in_two_rates
        Its second derivatives in the rates, by period, period and policyholder.
    in_parameter_and_rate
        Its mixed second derivatives, by parameter (`VARIANCE`, `DELTA`), period and policyholder.
    """

    by_policyholder: Jet
    in_rates: Array
    in_two_rates: Array
    in_parameter_and_rate: Array


@dataclass(frozen=True)
class _Period:
    """One step of the filter, with the first derivatives of its posterior state M and C.

    The derivative of M in m is ``discount``, which is 1 / (1 + c x).
    """

    rate: Array
    log_likelihood: Jet
    discount: Array
    posterior_mean: Array
    posterior_scale: Array
    mean_in_scale: Array
    mean_in_rate: Array
    scale_in_scale: Array
    scale_in_rate: Array


@dataclass(frozen=True)
class _RateDerivatives:
    """The derivatives in one period's rate, when the state at its start is held fixed.

    ``first`` is the first derivative. The others are its own derivatives in a second variable.
    """

    first: Array
    and_rate: Array
    and_mean: Array
    and_scale: Array
    and_parameter: list[Array]


def _log_likelihoods(mean: Array, scale: Array, claims: Array, rate: Array) -> Jet:
    """Return log E[u^n exp(-x u)] for a gamma effect u, with its derivatives in m and c."""
    # With L = log(1 + c x) / c, this is log E[u^n] - (m + c n) L.
    decay = log1p_over(Jet.variable(scale, _SCALE), rate)
    slope, curvature = decay.first[_SCALE], decay.curvature(_SCALE, _SCALE)
    shape = mean + scale * claims
    claims_over_mean = claims / mean
    total = Jet(
        claims * np.log(mean) - shape * decay.value,
        {_MEAN: claims_over_mean - decay.value, _SCALE: -claims * decay.value - shape * slope},
        {
            (_MEAN, _MEAN): -claims_over_mean / mean,
            (_MEAN, _SCALE): -slope,
            (_SCALE, _SCALE): -2.0 * claims * slope - shape * curvature,
        },
    )
    # E[u^n] is m^n unless there are several claims, so only those few cells need more work.
    several = np.flatnonzero(claims > 1)
    if len(several):
        m = Jet.variable(mean.take(several), _MEAN)
        c = Jet.variable(scale.take(several), _SCALE)
        ratio = c / m
        excess = log_gamma_moments_by_element(Jet.variable(ratio.value, 0), claims.take(several))
        excess = compose(excess, {0: ratio})
        total.value.flat[several] += excess.value
        for variable, derivative in excess.first.items():
            total.first[variable].flat[several] += derivative
        for pair, derivative in excess.second.items():
            total.second[pair].flat[several] += derivative
    return total


def _run_filter(claims: Array, rates: Array, variance: float, delta: float) -> list[_Period]:
    """Run the filter forwards through the periods."""
    mean = np.ones(claims.shape)
    scale = np.full(claims.shape, variance)
    discount = np.empty(claims.shape)
    posterior_mean = np.empty(claims.shape)
    posterior_scale = np.empty(claims.shape)
    for t in range(len(claims)):
        if t > 0:
            mean[t] = delta * posterior_mean[t - 1] + (1.0 - delta)
            scale[t] = delta**2 * posterior_scale[t - 1] + (1.0 - delta**2) * variance
        discount[t] = 1.0 / (1.0 + scale[t] * rates[t])
        posterior_mean[t] = (mean[t] + scale[t] * claims[t]) * discount[t]
        posterior_scale[t] = scale[t] * discount[t]
    log_likelihoods = _log_likelihoods(mean, scale, claims, rates)
    return [
        _Period(
            rate=rates[t],
            log_likelihood=take(log_likelihoods, t),
            discount=discount[t],
            posterior_mean=posterior_mean[t],
            posterior_scale=posterior_scale[t],
            mean_in_scale=(claims[t] - posterior_mean[t] * rates[t]) * discount[t],
            mean_in_rate=-posterior_mean[t] * posterior_scale[t],
            scale_in_scale=discount[t] ** 2,
            scale_in_rate=-(posterior_scale[t] ** 2),
        )
        for t in range(len(claims))
    ]


def _before_claims(later: Jet, period: _Period) -> tuple[Jet, _RateDerivatives]:
    """Take the chain rule back through the observation of one period.

    ``later`` is the log-likelihood of the later periods, with derivatives in this period's
    posterior state. The result includes this period, and has derivatives in its prior state.
    """
    p = period
    in_mean, in_scale = later.first[_MEAN], later.first[_SCALE]

    def change_in_gradient(mean_step: Array, scale_step: Array) -> list[Array]:
        return [
            later.curvature(i, _MEAN) * mean_step + later.curvature(i, _SCALE) * scale_step
            for i in (_MEAN, _SCALE)
        ]

    # The second derivatives of M and C are all multiples of their first derivatives. So their
    # terms are added to the change in the gradient, which the first derivatives then multiply.
    mean_by_scale, scale_by_scale = change_in_gradient(p.mean_in_scale, p.scale_in_scale)
    mean_by_rate, scale_by_rate = change_in_gradient(p.mean_in_rate, p.scale_in_rate)
    mean_by_rate = mean_by_rate - in_mean * p.posterior_scale - 1.0
    scale_by_rate = scale_by_rate - in_mean * p.posterior_mean - 2.0 * in_scale * p.posterior_scale
    decay = p.rate * p.discount
    slope_in_scale = in_mean * p.mean_in_scale + in_scale * p.scale_in_scale

    first = later.first | {_MEAN: in_mean * p.discount, _SCALE: slope_in_scale}
    second = later.second | {
        (_MEAN, _MEAN): later.curvature(_MEAN, _MEAN) * p.scale_in_scale,
        (_MEAN, _SCALE): (mean_by_scale - in_mean * decay) * p.discount,
        (_SCALE, _SCALE): mean_by_scale * p.mean_in_scale
        + scale_by_scale * p.scale_in_scale
        - 2.0 * decay * slope_in_scale,
    }
    rate_and_parameter = []
    for parameter in (VARIANCE, DELTA):
        with_mean = later.curvature(parameter, _MEAN)
        with_scale = later.curvature(parameter, _SCALE)
        second[parameter, _MEAN] = with_mean * p.discount
        second[parameter, _SCALE] = with_mean * p.mean_in_scale + with_scale * p.scale_in_scale
        rate_and_parameter.append(with_mean * p.mean_in_rate + with_scale * p.scale_in_rate)
    in_rate = _RateDerivatives(
        first=in_mean * p.mean_in_rate + in_scale * p.scale_in_rate - p.posterior_mean,
        and_rate=mean_by_rate * p.mean_in_rate + scale_by_rate * p.scale_in_rate,
        and_mean=mean_by_rate * p.discount,
        and_scale=mean_by_rate * p.mean_in_scale + scale_by_rate * p.scale_in_scale,
        and_parameter=rate_and_parameter,
    )
    return Jet(later.value, first, second) + p.log_likelihood, in_rate


def _ageing_in_delta(period: _Period, variance: float, delta: float) -> tuple[Array, Array]:
    """Return the derivatives in delta of the next period's m and c, at fixed M and C."""
    return period.posterior_mean - 1.0, 2.0 * delta * (period.posterior_scale - variance)


def _before_ageing(later: Jet, period: _Period, variance: float, delta: float) -> Jet:
    """Take the chain rule back from the next period's prior state to this period's posterior."""
    in_mean, in_scale = later.first[_MEAN], later.first[_SCALE]
    mean_in_delta, scale_in_delta = _ageing_in_delta(period, variance, delta)
    scale_in_variance = 1.0 - delta**2
    curvature = later.curvature

    def total_in_variance(i: int) -> Array:
        return curvature(i, VARIANCE) + curvature(i, _SCALE) * scale_in_variance

    def total_in_delta(i: int) -> Array:
        through_state = curvature(i, _MEAN) * mean_in_delta + curvature(i, _SCALE) * scale_in_delta
        return curvature(i, DELTA) + through_state

    # These are the total derivatives of the gradient in each parameter.
    by_variance = {i: total_in_variance(i) for i in (VARIANCE, _MEAN, _SCALE)}
    by_delta = {i: total_in_delta(i) for i in (VARIANCE, DELTA, _MEAN, _SCALE)}
    first = {
        VARIANCE: later.first[VARIANCE] + in_scale * scale_in_variance,
        DELTA: later.first[DELTA] + in_mean * mean_in_delta + in_scale * scale_in_delta,
        _MEAN: delta * in_mean,
        _SCALE: delta**2 * in_scale,
    }
    through_delta_squared = 2.0 * delta * in_scale
    second = {
        (VARIANCE, VARIANCE): by_variance[VARIANCE] + by_variance[_SCALE] * scale_in_variance,
        (VARIANCE, DELTA): by_delta[VARIANCE]
        + by_delta[_SCALE] * scale_in_variance
        - through_delta_squared,
        (DELTA, DELTA): by_delta[DELTA]
        + by_delta[_MEAN] * mean_in_delta
        + by_delta[_SCALE] * scale_in_delta
        + 2.0 * in_scale * (period.posterior_scale - variance),
        (VARIANCE, _MEAN): delta * by_variance[_MEAN],
        (VARIANCE, _SCALE): delta**2 * by_variance[_SCALE],
        (DELTA, _MEAN): delta * by_delta[_MEAN] + in_mean,
        (DELTA, _SCALE): delta**2 * by_delta[_SCALE] + through_delta_squared,
        (_MEAN, _MEAN): delta**2 * curvature(_MEAN, _MEAN),
        (_MEAN, _SCALE): delta**3 * curvature(_MEAN, _SCALE),
        (_SCALE, _SCALE): delta**4 * curvature(_SCALE, _SCALE),
    }
    return Jet(later.value, first, second)


def _sweep_backwards(
    periods: list[_Period], variance: float, delta: float
) -> tuple[Jet, list[_RateDerivatives]]:
    """Return each history's log-likelihood, and the derivatives in each period's own rate."""
    later = Jet(0.0, dict.fromkeys((VARIANCE, DELTA, _MEAN, _SCALE), 0.0), {})
    in_rates: list[_RateDerivatives] = []
    for period in reversed(periods):
        if in_rates:
            later = _before_ageing(later, period, variance, delta)
        later, in_rate = _before_claims(later, period)
        in_rates.append(in_rate)
    # The first period's mean is the constant 1, and its scale is the variance itself.
    first = {VARIANCE: later.first[VARIANCE] + later.first[_SCALE], DELTA: later.first[DELTA]}
    second = {
        (VARIANCE, VARIANCE): later.curvature(VARIANCE, VARIANCE)
        + 2.0 * later.curvature(VARIANCE, _SCALE)
        + later.curvature(_SCALE, _SCALE),
        (VARIANCE, DELTA): later.curvature(VARIANCE, DELTA) + later.curvature(DELTA, _SCALE),
        (DELTA, DELTA): later.curvature(DELTA, DELTA),
    }
    return Jet(later.value, first, second), in_rates[::-1]


def _sweep_forwards(
    periods: list[_Period], in_rates: list[_RateDerivatives], variance: float, delta: float
) -> tuple[Array, Array]:
    """Return the second derivatives in two rates, and in a parameter and a rate."""
    n_periods, n_policyholders = len(periods), len(periods[0].rate)
    in_two_rates = np.empty((n_periods, n_periods, n_policyholders))
    in_parameter_and_rate = np.empty((2, n_periods, n_policyholders))
    # The derivatives of the state have a row for each parameter, and then one for each rate.
    mean_slopes = np.zeros((2 + n_periods, n_policyholders))
    scale_slopes = np.zeros((2 + n_periods, n_policyholders))
    scale_slopes[VARIANCE] = 1.0
    for t, (period, in_rate) in enumerate(zip(periods, in_rates, strict=True)):
        mean_so_far, scale_so_far = mean_slopes[: 2 + t], scale_slopes[: 2 + t]
        through_state = in_rate.and_mean * mean_so_far + in_rate.and_scale * scale_so_far
        for parameter in (VARIANCE, DELTA):
            direct = in_rate.and_parameter[parameter]
            in_parameter_and_rate[parameter, t] = through_state[parameter] + direct
        in_two_rates[t, :t] = in_two_rates[:t, t] = through_state[2:]
        in_two_rates[t, t] = in_rate.and_rate
        if t + 1 == n_periods:
            break
        mean_so_far *= delta * period.discount
        mean_so_far += delta * period.mean_in_scale * scale_so_far
        scale_so_far *= delta**2 * period.scale_in_scale
        mean_in_delta, scale_in_delta = _ageing_in_delta(period, variance, delta)
        mean_slopes[DELTA] += mean_in_delta
        scale_slopes[DELTA] += scale_in_delta
        scale_slopes[VARIANCE] += 1.0 - delta**2
        mean_slopes[2 + t] = delta * period.mean_in_rate
        scale_slopes[2 + t] = delta**2 * period.scale_in_rate
    return in_two_rates, in_parameter_and_rate


def filter_derivatives(
    claims: Array, rates: Array, variance: float, delta: float
) -> FilterDerivatives:
    """Differentiate the log-likelihood of equally long histories. A gap has the rate 0."""
    periods = _run_filter(claims, rates, variance, delta)
    by_policyholder, in_rates = _sweep_backwards(periods, variance, delta)
    in_two_rates, in_parameter_and_rate = _sweep_forwards(periods, in_rates, variance, delta)
    first = np.array([in_rate.first for in_rate in in_rates])
    return FilterDerivatives(by_policyholder, first, in_two_rates, in_parameter_and_rate)

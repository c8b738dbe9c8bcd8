"""The integral over a lognormal random effect, for the Poisson and gamma GLMMs.

Given its random effect u, a policyholder's likelihood is proportional to u^a exp(-b u). For claim
counts, a is the policyholder's number of claims and b is the a priori expected number. With
z = log u normal with mean zero and variance v, the marginal likelihood needs

    M(a, b) = E[u^a exp(-b u)] = integral of exp(a z - b e^z - z^2 / (2 v)) dz / sqrt(2 pi v).

`log_lognormal_integral` returns log M, and `LogEffectPosterior` describes the integrand, which is
proportional to the posterior density of z. Arrays have one element for each policyholder. An
argument may be a `Jet`, which is a value with its first and second derivatives, and the result is
then one too.

The integrand is log-concave. It is integrated by the trapezoidal rule between the points at which
it has become negligible. That rule converges geometrically for such an integrand (Trefethen and
Weideman 2014), even in the skewed cases (no claim and a large variance) that would need very many
Gauss-Hermite nodes.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from credfit.errors import DataError
from credfit.numerics.jet import (
    Array,
    Jet,
    Numeric,
    SecondDerivatives,
    Value,
    compose,
    take,
    value_of,
)
from credfit.numerics.ragged import expand_runs, sum_by
from credfit.numerics.special import HALF_LOG_2PI

# The numbers of a, b and v as variables in the jets of this module
_A, _B, _VARIANCE = range(3)

_LOG_DROP = 28.0  # The range ends where the integrand is exp(-28), or 7e-13, of its maximum.
_NEWTON_STEPS_TO_ENDS = 3  # The ends need not be exact, since a range that is too long is safe.
_MIN_VARIANCE = 1e-30  # This stands in for a variance of zero, by which one cannot divide.
_SMALL_VARIANCE = 1e-3  # Up to this, the derivatives in v are computed without dividing by v.

_MAX_SPACING_IN_SD = 0.8  # of the nodes, in standard deviations of the Laplace approximation
_MIN_NODES_PER_UNIT = 3.0  # of z, to follow exp(-b e^z) however wide the posterior is
_MAX_NODES = 2000  # for the likelihood; it is enough for a variance in the thousands
_MAX_GRID_NODES = (
    20_000_000  # for one policyholder in `LogEffectPosterior.grid`, which bounds the memory
)
_POLICYHOLDERS_PER_BATCH = 2048  # Their nodes fit in the cache together.

_INTERPOLATED_COUNTS = (0, 1, 2, 3)  # the values of a that many policyholders share
_MIN_TO_INTERPOLATE = 600  # policyholders with one value of a; for fewer it would save no time
_CHEBYSHEV_DEGREE = 48
_MAX_CHEBYSHEV_TERMS = 40  # The coefficients beyond these must be negligible, to show convergence.
_NEGLIGIBLE_COEFFICIENT = 1e-13  # relative to the largest coefficient of its series
_MAX_CURVATURE_RANGE = 1e4  # relative to its least value, whose digits a wider range would cost
_INTERVAL_MARGIN = 1e-3  # in log b, which keeps the interval open if all b are equal


@dataclass(frozen=True)
class LogEffectPosterior:
    """The posterior of z, whose density is proportional to exp(a z - b e^z - z^2 / (2 variance)).

    The methods measure z by its distance d from the mode.

    Attributes
    ----------
    mode
        The posterior mode of z for each policyholder.
    `b_u_at_mode`
        The value of b u = b e^z at the mode. Its sum with 1 / variance is minus the second
        derivative of the log density there.
    variance
        The prior variance of z.
    """

    mode: Array
    b_u_at_mode: Array
    variance: float

    @classmethod
    def of(cls, a: Array, b: Array, variance: float) -> "LogEffectPosterior":
        """Find the mode, which solves a - b e^z = z / variance, by the Wright omega function."""
        variance = max(variance, _MIN_VARIANCE)
        with np.errstate(divide="ignore", invalid="ignore"):
            omega = special.wrightomega(np.log(variance * b) + a * variance)
            # The two forms are equal, but with many claims the difference loses its digits.
            mode = np.where(omega > 1.0, np.log(omega / (variance * b)), a * variance - omega)
        return cls(mode, omega / variance, variance)

    def take(self, policyholders: Array | slice) -> "LogEffectPosterior":
        return LogEffectPosterior(
            self.mode[policyholders], self.b_u_at_mode[policyholders], self.variance
        )

    def log_drop(self, d: Array, expm1_d: Array) -> Array:
        """Return the log density at the mode less that at the distance d, given e^d - 1 too."""
        return self.b_u_at_mode * (expm1_d - d) + d * d * (0.5 / self.variance)

    def ends(self) -> tuple[Array, Array]:
        """Return the negative and the positive distance beyond which the density is negligible.

        They solve log_drop(d) = `_LOG_DROP` by Newton's method. That function is convex, so after
        the first step the iterates lie outside the solutions, and the range is never too short.
        """
        if_normal = np.sqrt(2.0 * _LOG_DROP / (self.b_u_at_mode + 1.0 / self.variance))
        # The second bound comes from the term in e^d alone, and keeps e^d from overflowing.
        if_exponential = 2.0 + np.log1p(_LOG_DROP / (self.b_u_at_mode + 1e-300))
        start = np.minimum(if_normal, if_exponential)
        d = np.stack([-start, start])
        for _ in range(_NEWTON_STEPS_TO_ENDS):
            expm1_d = np.expm1(d)
            slope = self.b_u_at_mode * expm1_d + d / self.variance
            d = d - (self.log_drop(d, expm1_d) - _LOG_DROP) / slope
        return d[0], d[1]

    def nodes_needed(self, span: Array, extra_curvature: Array | float = 0.0) -> Array:
        """Return the number of equally spaced nodes for a range of z of length ``span``.

        If the density is to be multiplied by another function of z, ``extra_curvature`` is minus
        the second derivative of that function's log.
        """
        curvature = self.b_u_at_mode + 1.0 / self.variance + extra_curvature
        nodes_per_unit = np.sqrt(curvature / _MAX_SPACING_IN_SD**2 + _MIN_NODES_PER_UNIT**2)
        return np.ceil(span * nodes_per_unit) + 1.0

    def grid(self, extra_curvature: Array | float) -> tuple[Array, Array, Array]:
        """Discretise each posterior, with as many nodes as `nodes_needed` gives for it.

        The three results have an element for each node: its policyholder, its z, and its
        probability. The probabilities of one policyholder add up to one.
        """
        left, right = self.ends()
        n_nodes = self.nodes_needed(right - left, extra_curvature)
        if not (n_nodes <= _MAX_GRID_NODES).all():
            raise DataError("The count is too large to be integrated. Check the rows' covariates.")
        n_nodes = n_nodes.astype(np.intp)
        spacing = (right - left) / (n_nodes - 1)
        policyholder, node = expand_runs(n_nodes)
        d = left[policyholder] + node * spacing[policyholder]
        density = np.exp(-self.take(policyholder).log_drop(d, np.expm1(d)))
        probability = density / sum_by(policyholder, density, len(n_nodes))[policyholder]
        return policyholder, self.mode[policyholder] + d, probability

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a z from each posterior, by rejection sampling from the prior moved to the mode."""
        z = self.mode.copy()
        pending = np.arange(len(self.mode))
        while len(pending):
            d = rng.normal(0.0, np.sqrt(self.variance), len(pending))
            is_accepted = rng.exponential(size=len(d)) > self.b_u_at_mode[pending] * (
                np.expm1(d) - d
            )
            z[pending[is_accepted]] += d[is_accepted]
            pending = pending[~is_accepted]
        return z


class _Score(NamedTuple):
    """The derivative of the log integrand in one variable, written as constant + factor * term.

    Only ``term`` varies over the nodes. With the constant split off, covariances lose few digits.
    """

    constant: Numeric
    factor: Numeric
    term: Array


def _sum_over_nodes(weights: Array, values: Array) -> Array:
    """Return each policyholder's weighted sum, for arrays of shape (nodes, policyholders)."""
    return np.einsum("kg,kg->g", weights, values)


def _log_m_derivatives(
    a: Array,
    posterior: LogEffectPosterior,
    d: Array,
    expm1_d: Array,
    probability: Array,
    variables: list[int],
) -> tuple[dict[int, Array], SecondDerivatives]:
    """Return the first and second derivatives of log M in these variables, as posterior moments.

    A first derivative is the posterior mean of the score. A second derivative is the posterior
    covariance of two scores, plus the mean second derivative of the log integrand (Louis 1982).
    The nodes ``d``, their e^d - 1 and their ``probability`` have the shape (nodes, policyholders).
    """
    v = posterior.variance
    mode = posterior.mode
    u_at_mode = np.exp(mode)
    scores = {
        _A: _Score(mode, 1.0, d),  # z
        _B: _Score(-u_at_mode, -u_at_mode, expm1_d),  # -e^z
    }
    mean_curvatures: SecondDerivatives = {}
    differentiates_prior = _VARIANCE in variables and v > _SMALL_VARIANCE
    if differentiates_prior:  # The score is (z^2 / v - 1) / (2 v).
        at_mode = (mode * mode / v - 1.0) * 0.5 / v
        scores[_VARIANCE] = _Score(at_mode, 0.5 / v**2, d * (2.0 * mode + d))
    elif _VARIANCE in variables:
        # By the heat equation, d/dv E[f(z)] = E[f''(z)] / 2. Here f = exp(a z - b e^z), and so
        # f'' / f = slope^2 - b u, where slope is the derivative of log f.
        b_u = posterior.b_u_at_mode * (1.0 + expm1_d)
        slope = a - b_u
        scores[_VARIANCE] = _Score(0.0, 0.5, slope * slope - b_u)
        in_b = (1.0 + expm1_d) * (slope + 0.5)
        in_variance = b_u * (0.5 * b_u - slope * slope - slope - 0.25)
        mean_curvatures[_A, _VARIANCE] = _sum_over_nodes(probability, slope)
        mean_curvatures[_B, _VARIANCE] = -u_at_mode * _sum_over_nodes(probability, in_b)
        mean_curvatures[_VARIANCE, _VARIANCE] = _sum_over_nodes(probability, in_variance)

    mean_terms = {i: _sum_over_nodes(probability, scores[i].term) for i in variables}
    first = {i: scores[i].constant + scores[i].factor * mean_terms[i] for i in variables}
    if differentiates_prior:
        mean_curvatures[_VARIANCE, _VARIANCE] = -(2.0 * first[_VARIANCE] + 0.5 / v) / v

    second: SecondDerivatives = {}
    for position, i in enumerate(variables):
        weighted_term = probability * scores[i].term
        for j in variables[position:]:
            mean_product = _sum_over_nodes(weighted_term, scores[j].term)
            covariance_of_terms = mean_product - mean_terms[i] * mean_terms[j]
            covariance = scores[i].factor * scores[j].factor * covariance_of_terms
            second[i, j] = covariance + mean_curvatures.get((i, j), 0.0)
    return first, second


def _integrate_batch(a: Array, posterior: LogEffectPosterior, variables: list[int]) -> list[Array]:
    """Return the rows of `_log_m_table` by the trapezoidal rule, with one number of nodes."""
    left, right = posterior.ends()
    n_nodes = int(np.fmin(posterior.nodes_needed(right - left).max(initial=2.0), _MAX_NODES))
    spacing = (right - left) / (n_nodes - 1)
    d = left + np.arange(n_nodes)[:, None] * spacing
    expm1_d = np.expm1(d)
    weights = np.exp(-posterior.log_drop(d, expm1_d))
    total = weights.sum(axis=0)
    # This is a z - b e^z - z^2 / (2 v) at the mode, where z / v = a - b e^z.
    log_at_mode = 0.5 * posterior.mode * (a + posterior.b_u_at_mode) - posterior.b_u_at_mode
    log_m = log_at_mode + np.log(total * spacing / np.sqrt(posterior.variance)) - HALF_LOG_2PI
    if not variables:
        return [log_m]
    weights /= total
    first, second = _log_m_derivatives(a, posterior, d, expm1_d, weights, variables)
    return [log_m, *first.values(), *second.values()]


def _table_by_quadrature(a: Array, b: Array, variance: float, variables: list[int]) -> Array:
    """Compute `_log_m_table` by integrating for every policyholder."""
    posterior = LogEffectPosterior.of(a, b, variance)
    tables = []
    for start in range(0, max(len(posterior.mode), 1), _POLICYHOLDERS_PER_BATCH):
        batch = slice(start, start + _POLICYHOLDERS_PER_BATCH)
        tables.append(_integrate_batch(take(a, batch), posterior.take(batch), variables))
    return np.hstack(tables)


def _table_by_interpolation(
    a: float, b: Array, variance: float, variables: list[int]
) -> Array | None:
    """Compute `_log_m_table` for one value of a, by Chebyshev interpolation in log b.

    The integral is computed only at the Chebyshev nodes. The result is None unless the series are
    accurate to about rounding error. The first of the ``variables`` must be b.
    """
    log_b = np.log(b)
    centre = (log_b.max() + log_b.min()) / 2.0
    half_width = np.ptp(log_b) / 2.0 + _INTERVAL_MARGIN
    n_nodes = _CHEBYSHEV_DEGREE + 1
    b_at_nodes = np.exp(centre + half_width * chebyshev.chebpts1(n_nodes)[::-1])
    at_nodes = _table_by_quadrature(np.full(n_nodes, a), b_at_nodes, variance, variables)

    coefficients = fft.dct(at_nodes) / n_nodes
    coefficients[:, 0] /= 2.0
    largest = np.abs(coefficients).max(axis=1, keepdims=True)
    is_needed = (np.abs(coefficients) > _NEGLIGIBLE_COEFFICIENT * largest).any(axis=0)
    n_terms = max(np.flatnonzero(is_needed).max(initial=0) + 1, 2)

    # Of all the rows, the second derivative in b spans the most orders of magnitude.
    curvature_in_b = at_nodes[len(variables) + 1]
    if (
        n_terms > _MAX_CHEBYSHEV_TERMS
        or not np.isfinite(coefficients).all()
        or np.ptp(curvature_in_b) > _MAX_CURVATURE_RANGE * curvature_in_b.min()
    ):
        return None
    polynomials = chebyshev.chebvander((log_b - centre) / half_width, n_terms - 1)
    return coefficients[:, :n_terms] @ polynomials.T


def _log_m_table(a: Array, b: Array, variance: float, variables: list[int]) -> Array:
    """Return log M and its derivatives in ``variables``, with a column for each policyholder.

    The rows are the value, the first derivatives, and the second derivatives for the pairs i <= j.

    In a large fit of counts, where a is a constant and b a variable, most policyholders have one of
    a few small values of a. Their columns are interpolated, and the others are integrated.
    """
    is_fit_of_counts = _B in variables and _A not in variables
    if not is_fit_of_counts or np.size(a) < 2 * _MIN_TO_INTERPOLATE:
        return _table_by_quadrature(a, b, variance, variables)
    n_pairs = math.comb(len(variables) + 1, 2)
    table = np.empty((1 + len(variables) + n_pairs, len(a)))
    is_pending = np.ones(len(a), dtype=bool)
    for count in _INTERPOLATED_COUNTS:
        with_count = np.flatnonzero((a == count) & (b > 0) & (b < np.inf))
        if len(with_count) < _MIN_TO_INTERPOLATE:
            continue
        interpolated = _table_by_interpolation(count, b[with_count], variance, variables)
        if interpolated is not None:
            table[:, with_count] = interpolated
            is_pending[with_count] = False
    pending = np.flatnonzero(is_pending)
    table[:, pending] = _table_by_quadrature(a[pending], b[pending], variance, variables)
    return table


def log_lognormal_integral(a: Value, b: Value, variance: Value) -> Value:
    """Return log E[u^a exp(-b u)], where log u is normal with mean 0 and this scalar variance."""
    arguments = {_A: a, _B: b, _VARIANCE: variance}
    variables = [i for i, argument in arguments.items() if isinstance(argument, Jet)]
    table = _log_m_table(value_of(a), value_of(b), value_of(variance), variables)
    if not variables:
        return table[0]
    pairs = combinations_with_replacement(variables, 2)
    first = dict(zip(variables, table[1 : 1 + len(variables)], strict=True))
    second = dict(zip(pairs, table[1 + len(variables) :], strict=True))
    return compose(Jet(table[0], first, second), arguments)

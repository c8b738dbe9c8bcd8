"""The lognormal mixing integral, by quadrature on each policyholder's two sums.

On the scale z = log u the integrand is log-concave, with its mode at a Wright omega value.
The rule is the trapezoid's, between the points where the integrand has fallen by ``_DEPTH``.
It converges geometrically here, also in the skewed cases (no claim, a large variance) that
need very many Gauss-Hermite points.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from credfit.errors import DataError
from credfit.numerics.jet import Array, Jet, Value, compose, plain, take
from credfit.numerics.ragged import expand, sum_by
from credfit.numerics.special import HALF_LOG_2PI

_DEPTH = 28.0
_LEAST_VARIANCE = 1e-30
_CHUNK = 2048  # policyholders whose nodes fit in the cache together
_MOST_NODES = 2000  # enough for a log variance in the thousands
_MOST_FOR_A_TAIL = 20_000_000
_COMMON_COUNTS, _MANY = 4, 600  # the counts that are interpolated, if so many have them
_DEGREE, _EXACT = 48, 1e-13
_A, _B, _VARIANCE = -3, -2, -1


@dataclass(frozen=True)
class Peak:
    """exp(a z - b e^z - z^2 / (2 variance)) around its mode, where b e^z is ``pull``."""

    mode: Array
    pull: Array
    variance: float

    @classmethod
    def of(cls, a: Array, b: Array, variance: float) -> "Peak":
        variance = max(variance, _LEAST_VARIANCE)
        with np.errstate(divide="ignore", invalid="ignore"):
            omega = special.wrightomega(np.log(variance * b) + a * variance)
            # The two are equal, but with many claims the difference loses the digits.
            mode = np.where(omega > 1.0, np.log(omega / (variance * b)), a * variance - omega)
        return cls(mode, omega / variance, variance)

    def take(self, rows: Any) -> "Peak":
        return Peak(self.mode[rows], self.pull[rows], self.variance)

    def fall(self, d: Array, growth: Array) -> Array:
        """How far the log has fallen at a distance d from the mode, with growth = e^d - 1."""
        return self.pull * (growth - d) + d * d * (0.5 / self.variance)

    def ends(self) -> tuple[Array, Array]:
        """Distances beyond which nothing counts. Newton's steps approach them from outside."""
        right = np.sqrt(2.0 * _DEPTH / (self.pull + 1.0 / self.variance))
        right = np.minimum(right, 2.0 + np.log1p(_DEPTH / (self.pull + 1e-300)))
        d = np.stack([-right, right])
        for _ in range(3):
            growth = np.expm1(d)
            d = d - (self.fall(d, growth) - _DEPTH) / (self.pull * growth + d / self.variance)
        return d[0], d[1]

    def nodes_needed(self, span: Array, sharpness: Any = 0.0) -> Array:
        """``sharpness`` is the curvature in z of whatever else is being integrated."""
        per_unit = np.sqrt((self.pull + 1.0 / self.variance + sharpness) / 0.64 + 9.0)
        return np.ceil(span * per_unit) + 1.0

    def grid(self, sharpness: Any) -> tuple[Array, Array, Array]:
        """Posterior nodes, as many for each as it needs: owner, z and probability."""
        left, right = self.ends()
        counts = self.nodes_needed(right - left, sharpness)
        if not (counts <= _MOST_FOR_A_TAIL).all():
            raise DataError("The count is too large to be integrated. Check the rows' covariates.")
        owner, place = expand(counts := counts.astype(np.intp))
        d = left[owner] + place * ((right - left) / (counts - 1))[owner]
        weights = np.exp(-self.take(owner).fall(d, np.expm1(d)))
        return owner, self.mode[owner] + d, weights / sum_by(owner, weights, len(counts))[owner]

    def draw(self, rng: np.random.Generator) -> Array:
        """Posterior draws of z, by rejection from the prior moved to the mode."""
        z, waiting = self.mode.copy(), np.arange(len(self.mode))
        while len(waiting):
            d = rng.normal(0.0, np.sqrt(self.variance), len(waiting))
            accepted = rng.exponential(size=len(d)) > self.pull[waiting] * (np.expm1(d) - d)
            z[waiting[accepted]] += d[accepted]
            waiting = waiting[~accepted]
        return z


def _integrate(a: Array, peak: Peak, variables: list[int]) -> Jet:
    """log M for a centred law. Its derivatives are posterior means and covariances of scores."""
    v, mode, pull = peak.variance, peak.mode, peak.pull
    left, right = peak.ends()
    count = int(np.fmin(peak.nodes_needed(right - left).max(initial=2.0), _MOST_NODES))
    spacing = (right - left) / (count - 1)
    d = left + np.arange(count)[:, None] * spacing
    growth = np.expm1(d)
    weights = np.exp(-peak.fall(d, growth))
    total = weights.sum(axis=0)
    at_mode = 0.5 * mode * (a + pull) - pull
    result = Jet(at_mode + np.log(total * spacing / np.sqrt(v)) - HALF_LOG_2PI, {}, {})
    if not variables:
        return result
    weights /= total

    def mean(values: Array, under: Array = weights) -> Array:
        return np.einsum("kg,kg->g", under, values)

    # Each score is a constant plus a multiple of a term that is small near the mode.
    u = np.exp(mode)
    scores: dict[int, tuple[Any, Any, Array]] = {_A: (mode, 1.0, d), _B: (-u, -u, growth)}
    direct: dict[tuple[int, int], Array] = {}
    if _VARIANCE in variables and v > 1e-3:
        scores[_VARIANCE] = ((mode * mode / v - 1.0) * 0.5 / v, 0.5 / v**2, d * (2.0 * mode + d))
    elif _VARIANCE in variables:
        # Differentiating the prior would divide by the variance; the heat equation does not.
        t = pull * (1.0 + growth)
        g = a - t
        scores[_VARIANCE] = (0.0, 0.5, g * g - t)
        direct[_A, _VARIANCE] = mean(g)
        direct[_B, _VARIANCE] = -u * mean((1.0 + growth) * (g + 0.5))
        direct[_VARIANCE, _VARIANCE] = mean(t * (0.5 * t - g * g - g - 0.25))
    means = {i: mean(scores[i][2]) for i in variables}
    for i in variables:
        constant, multiple, term = scores[i]
        result.first[i] = constant + multiple * means[i]
        tilted = weights * term
        for j in variables[variables.index(i) :]:
            covariance = mean(scores[j][2], tilted) - means[i] * means[j]
            result.second[i, j] = multiple * scores[j][1] * covariance + direct.get((i, j), 0.0)
    if _VARIANCE in variables and not direct:
        result.second[_VARIANCE, _VARIANCE] -= (2.0 * result.first[_VARIANCE] + 0.5 / v) / v
    return result


def _by_quadrature(a: Array, b: Array, variance: float, variables: list[int]) -> Array:
    """A row for the value, and one for each derivative."""
    peak, parts = Peak.of(a, b, variance), []
    for start in range(0, len(peak.mode) or 1, _CHUNK):
        jet = _integrate(take(a, rows := slice(start, start + _CHUNK)), peak.take(rows), variables)
        parts.append([jet.value, *jet.first.values(), *jet.second.values()])
    return np.hstack(parts)


def _by_interpolation(a: float, b: Array, variance: float, variables: list[int]) -> Array | None:
    """The same for one A, as Chebyshev series in log B. None unless they are exact to rounding."""
    x = np.log(b)
    middle, half = (x.max() + x.min()) / 2.0, np.ptp(x) / 2.0 + 1e-3
    at_nodes = np.exp(middle + half * chebyshev.chebpts1(_DEGREE + 1)[::-1])
    exact = _by_quadrature(np.full(_DEGREE + 1, a), at_nodes, variance, variables)
    curvature = exact[len(variables) + 1]  # in B, which spans the most orders of magnitude
    series = fft.dct(exact) / (_DEGREE + 1)
    series[:, 0] /= 2.0
    counts = (np.abs(series) > _EXACT * np.abs(series).max(axis=1, keepdims=True)).any(axis=0)
    terms = max(np.flatnonzero(counts).max(initial=0) + 1, 2)
    if (
        terms > _DEGREE - 8
        or not np.isfinite(series).all()
        or np.ptp(curvature) > 1e4 * curvature.min()
    ):
        return None
    return series[:, :terms] @ chebyshev.chebvander((x - middle) / half, terms - 1).T


def _table(a: Array, b: Array, variance: float, variables: list[int]) -> Array:
    """In a fit of counts, most policyholders share their A with very many others."""
    if variables[:1] != [_B] or np.size(a) < 2 * _MANY:
        return _by_quadrature(a, b, variance, variables)
    table, is_left = np.empty((math.comb(len(variables) + 2, 2), len(a))), np.ones(len(a), bool)
    for count in range(_COMMON_COUNTS):
        rows = np.flatnonzero((a == count) & (b > 0) & (b < np.inf))
        if len(rows) >= _MANY:
            found = _by_interpolation(count, b[rows], variance, variables)
            if found is not None:
                table[:, rows], is_left[rows] = found, False
    rows = np.flatnonzero(is_left)
    table[:, rows] = _by_quadrature(a[rows], b[rows], variance, variables)
    return table


def log_centred_m(a: Value, b: Value, variance: Value) -> Value:
    """log E[u^a exp(-b u)], where log u is normal with mean zero."""
    arguments = {_A: a, _B: b, _VARIANCE: variance}
    variables = [i for i, x in arguments.items() if isinstance(x, Jet)]
    value, *rows = _table(plain(a), plain(b), plain(variance), variables)
    first = dict(zip(variables, rows, strict=False))
    second = dict(zip(combinations_with_replacement(variables, 2), rows[len(first) :], strict=True))
    return compose(Jet(value, first, second), arguments) if variables else value

"""The covariance of the moment estimators, for normal data.

Each sets quadratic forms Q equal to their means, so its covariance is D^-1 Var(Q) D^-T, where D has
the slopes of those means in the parameters.
"""

import numpy as np
from scipy import linalg

from credfit.linear.algebra.risks import Columns
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values


def _of_level(
    parent: Array, weight: Array, variance: Array, is_averaged: bool
) -> tuple[Array, float]:
    """Of the weighted squares around the parents' means: the slope in each variance, and Var(Q)."""

    def by_parent(values: Array) -> Array:
        return np.bincount(parent, values)

    total, scaled = by_parent(weight), weight * variance
    slope = weight * (1.0 - weight / total[parent])
    spread = by_parent(scaled**2 * (1.0 - 2.0 * weight / total[parent]))
    spread += (by_parent(weight * scaled) / total) ** 2
    share = (np.bincount(parent) > 1).astype(float)
    if is_averaged:
        share /= np.where(share, by_parent(slope), 1.0)
    return share[parent] * slope, 2.0 * float(share**2 @ spread)


def of_nested(
    columns: Columns,
    parents: list[Array],
    values: Values,
    names: list[str],
    held: Values,
    method: str,
) -> Array:
    """For sigma2, and then the levels from the outermost. Their quadratic forms are independent."""
    size, sigma2 = len(names) + 1, values["sigma2"]
    slopes, spreads, is_biased = np.eye(size), np.zeros(size), np.zeros(size, dtype=bool)
    if "sigma2" not in held:
        spreads[0] = 2.0 * sigma2**2 / max(len(columns.rows) - columns.rows.n_groups, 1)
    noise = sigma2 / columns.weight
    gradient = np.eye(size)[:, :1] / columns.weight  # of each node's noise
    for level, parent in reversed(list(enumerate(parents, start=1))):
        variance = noise + values[names[level - 1]]
        gradient[level] += 1.0
        if names[level - 1] not in held and len(parent) > parent.max() + 1:
            weight = 1.0 / (variance if method == "iterative" else noise)
            slope, spreads[level] = _of_level(parent, weight, variance, method == "moments")
            slopes[level], spreads[level] = (
                gradient @ slope / slope.sum(),
                spreads[level] / slope.sum() ** 2,
            )
            # Each parent's estimate is cut off at zero before they are averaged.
            is_biased[1 : level + 1] |= method == "moments" and parent.max() > 0
        if level > 1:
            noise = 1.0 / np.bincount(parent, 1.0 / variance)
            gradient = np.array([np.bincount(parent, g / variance**2) for g in gradient]) * noise**2
    inverse = np.linalg.inv(slopes)
    cov = inverse * spreads @ inverse.T
    cov[is_biased], cov[:, is_biased] = np.nan, np.nan
    return cov


def of_regression(
    noise: Array, between: Array, sigma2: float, error: float, colouring: Array
) -> Array:
    """For sigma2, whose variance is ``error``, and then the lower triangle of cov_re.

    ``noise`` and ``between`` are whitened, and ``colouring`` undoes that.
    """
    size, kept = len(between), 1.0 - 1.0 / len(noise)  # the mean takes one degree of freedom
    total = between + sigma2 * noise
    z = between @ np.linalg.inv(total)
    rows, columns = np.tril_indices(size)
    units = np.eye(size)[rows, :, None] * np.eye(size)[columns, None]
    units = np.maximum(units, units.transpose(0, 2, 1))
    halves = units / units.sum(axis=(1, 2), keepdims=True)  # they pick from the symmetric part
    products = np.einsum("nac,nbe->abce", z @ between, total, optimize=True)
    products += len(noise) * np.einsum("ae,cb->abce", between, between)
    spread = kept * np.einsum("pab,abce,qce->pq", halves, products, halves, optimize=True)
    slopes = np.eye(len(units) + 1)
    slopes[1:, 0] = kept * np.einsum("pab,ab->p", halves, (z @ noise).sum(axis=0))
    slopes[1:, 1:] = kept * np.einsum("pab,qab->pq", halves, z.sum(axis=0) @ units)
    coloured = (colouring @ units @ colouring.T)[:, rows, columns].T
    inverse = linalg.block_diag(1.0, coloured) @ np.linalg.pinv(slopes)
    return inverse @ linalg.block_diag(error, spread) @ inverse.T

"""Effects nested in each other: their likelihood, their moment estimators and their posterior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from credfit.linear.algebra.risks import Columns, reliability
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by


def parents_of(ids: pd.Index) -> list[Array]:
    """For each level, outermost first, the parent of each node.

    The last level's nodes are the ids.
    """
    node, parents = np.zeros(len(ids), dtype=np.intp), []
    for codes in ids.codes[:-1] if isinstance(ids, pd.MultiIndex) else ():
        child = pd.factorize(node * (int(codes.max()) + 1) + codes)[0]
        parents.append(node[np.unique(child, return_index=True)[1]])
        node = child
    return [*parents, node]


def _pooled(parent: Array, volume: Array, mean: Array) -> tuple[Array, Array]:
    size = parent.max() + 1
    if size == 1:
        return np.array([volume.sum()]), np.array([volume @ mean / volume.sum()])
    total = sum_by(parent, volume, size)
    return total, sum_by(parent, volume * mean, size) / total


def _squares(parent: Array, volume: Array, mean: Array) -> Array:
    return volume * (mean - _pooled(parent, volume, mean)[1][parent]) ** 2


def between_variance(
    parent: Array, volume: Array, mean: Array, sigma2: float, method: str
) -> float:
    """One level's moment estimate, from its nodes' volumes and means."""
    size = parent.max() + 1
    freedom = np.bincount(parent) - 1.0
    has_siblings, total = freedom > 0, sum_by(parent, volume, size)
    if not has_siblings.any():
        return 0.0
    excess = sum_by(parent, _squares(parent, volume, mean), size) - freedom * sigma2
    spread = total - sum_by(parent, volume * volume, size) / total
    if method == "moments":
        return np.maximum(excess[has_siblings] / spread[has_siblings], 0.0).mean()
    if method == "ohlsson" or excess.sum() <= 0:
        return max(excess.sum() / spread.sum(), 0.0)

    def surplus(ratio: float) -> float:  # it falls steadily, so the fixed point is its one root
        return _squares(parent, reliability(volume, ratio), mean).sum() - freedom.sum() * sigma2

    most = 2.0 * _squares(parent, np.ones(len(mean)), mean).sum() / (freedom.sum() * sigma2)
    return sigma2 * optimize.brentq(surplus, 0.0, most, xtol=1e-300, rtol=1e-13, maxiter=2000)


def nested_moments(
    columns: Columns, parents: list[Array], names: list[str], held: dict[str, float], method: str
) -> dict[str, float]:
    """sigma2, and then each level's variance from the innermost outward."""
    values = {"sigma2": held.get("sigma2", max(columns.within_variance, 1e-300))}
    volume, mean, sigma2 = columns.weight, columns.means.narrow[0], values["sigma2"]
    for name, parent in reversed(list(zip(names, parents, strict=True))):
        is_held = name in held
        values[name] = (
            held[name] if is_held else between_variance(parent, volume, mean, sigma2, method)
        )
        if name != names[0]:
            volume, mean = _pooled(parent, reliability(volume, values[name] / sigma2), mean)
    return values


@dataclass(frozen=True)
class Nested:
    columns: Columns
    parents: list[Array]

    def reduce(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """``ratios`` has a variance ratio for each level, outermost first."""
        matrix, log_determinant = self.columns.within, 0.0
        volume, means = self.columns.weight, self.columns.means
        for level in reversed(range(len(ratios))):
            log_determinant += np.log1p(ratios[level] * volume).sum()
            volume, parent = reliability(volume, ratios[level]), self.parents[level]
            matrix = matrix + means.gram(volume)
            if level:
                total = np.bincount(parent, volume)
                shares = sparse.csr_array(
                    (volume / total[parent], (parent, np.arange(len(parent))))
                )
                volume, means = total, means.premultiplied(shares)
                matrix = matrix - means.gram(volume)
        return matrix, log_determinant


def credibilities(
    parents: list[Array], ratios: list[float], volume: Array, mean: Array
) -> Iterator[tuple[Array, Array]]:
    """Each level's credibility factors and means, from the innermost outward."""
    for parent, ratio in reversed(list(zip(parents, ratios, strict=True))):
        volume = reliability(volume, ratio)
        yield ratio * volume, mean
        volume, mean = _pooled(parent, volume, mean)

"""The algebra of nested random effects: moment estimators, likelihood and credibility factors.

It serves the hierarchical model (Jewell 1975), and Bühlmann-Straub as the case of one level. The
risks form a tree. Each *level* of it, such as region or risk, has a random effect for each of its
*nodes*. Levels are listed from the outermost to the innermost, whose nodes are the risks. The tree
is given as ``parents``, in which ``parents[level][j]`` is the number of node j's parent. Every node
of the outermost level has the parent 0, the portfolio.

A row of weight w has the error variance sigma2 / w. A level's *ratio* is its variance over sigma2.
Each node has a mean residual and a *volume*, which is sigma2 over that mean's error variance. A
risk's volume is its total weight. Every routine works outward by the same step (Bühlmann and Gisler
2005): the children get the marginal volumes 1 / (1 / volume + ratio), and the parent gets the sum
of those volumes and the mean that is weighted by them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from credfit.linear.algebra.risks import RiskSums, marginal_volume
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by

_TINY = 1e-300  # stands for zero where a number must be positive
_ROOT_TOLERANCE = 1e-13  # relative, and close to the precision of a float
_MAX_ROOT_STEPS = 2000  # enough for bisection to cross the whole range of floats


def number_children(parent: Array, codes: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of a parent and a label's code, in order of first appearance.

    Return each element's number, and the position at which each number first appears. The same
    label under two parents gives two nodes.
    """
    node, _ = pd.factorize(parent * (int(codes.max(initial=0)) + 1) + codes)
    _, first_position = np.unique(node, return_index=True)
    return node, first_position


def parents_of(ids: pd.Index) -> list[Array]:
    """Return the tree of these risks, as each node's parent at each level, outermost first.

    In a hierarchy, ``ids`` is a MultiIndex with the whole path of each risk.
    """
    parents = []
    ancestor = np.zeros(len(ids), dtype=np.intp)  # each risk's node at the level reached so far
    if isinstance(ids, pd.MultiIndex):
        for codes in ids.codes[:-1]:
            node, first_risk = number_children(ancestor, codes)
            parents.append(ancestor[first_risk])
            ancestor = node
    return [*parents, ancestor]


def _pool(parent: Array, volume: Array, mean: Array) -> tuple[Array, Array]:
    """Return each parent's total of its children's volumes, and its volume-weighted mean."""
    n_parents = parent.max() + 1
    if n_parents == 1:  # A dot product is faster than a sum by group.
        return np.array([volume.sum()]), np.array([volume @ mean / volume.sum()])
    total = sum_by(parent, volume, n_parents)
    return total, sum_by(parent, volume * mean, n_parents) / total


def _weighted_squares(parent: Array, volume: Array, mean: Array) -> Array:
    """Return each node's volume times its squared deviation from its parent's weighted mean."""
    _, parent_mean = _pool(parent, volume, mean)
    return volume * (mean - parent_mean[parent]) ** 2


def between_variance(
    parent: Array, volume: Array, mean: Array, sigma2: float, method: str
) -> float:
    """Estimate one level's variance from its nodes' volumes u and means x.

    For a parent with J children and the weighted mean m, the excess sum of squares
    A = sum(u (x - m)^2) - (J - 1) sigma2 has the expected value c times the variance, where
    c = sum(u) - sum(u^2) / sum(u). The methods are those of R's actuar:

    - "moments" averages max(A / c, 0) over the parents with J > 1 (Bühlmann and Gisler 2005).
    - "ohlsson" pools the parents, as max(sum(A) / sum(c), 0) (Ohlsson 2005).
    - "iterative" is the Bichsel-Straub estimator, or 0 if sum(A) is not positive.
    """
    n_parents = parent.max() + 1
    df = np.bincount(parent) - 1.0
    has_several_children = df > 0
    if not has_several_children.any():
        return 0.0
    total_volume = sum_by(parent, volume, n_parents)
    excess = sum_by(parent, _weighted_squares(parent, volume, mean), n_parents) - df * sigma2
    c = total_volume - sum_by(parent, volume * volume, n_parents) / total_volume
    if method == "moments":
        return np.maximum(excess[has_several_children] / c[has_several_children], 0.0).mean()
    if method == "ohlsson" or excess.sum() <= 0:
        return max(excess.sum() / c.sum(), 0.0)
    return _bichsel_straub(parent, volume, mean, sigma2, df.sum())


def _bichsel_straub(parent: Array, volume: Array, mean: Array, sigma2: float, df: float) -> float:
    """Solve tau2 = sum(z (x - m)^2) / df, where m is weighted by the credibility factors z.

    Divided by the ratio tau2 / sigma2, the sum of squares decreases in that ratio. So the fixed
    point is the one root of an equation, which Brent's method finds.
    """

    def excess_squares(ratio: float) -> float:
        return _weighted_squares(parent, marginal_volume(volume, ratio), mean).sum() - df * sigma2

    # Every z is below one, so the unweighted sum of squares bounds the root.
    upper_bound = 2.0 * _weighted_squares(parent, np.ones(len(mean)), mean).sum() / (df * sigma2)
    return sigma2 * optimize.brentq(
        excess_squares, 0.0, upper_bound, xtol=_TINY, rtol=_ROOT_TOLERANCE, maxiter=_MAX_ROOT_STEPS
    )


def nested_moment_estimates(
    sums: RiskSums, parents: list[Array], names: list[str], held: dict[str, float], method: str
) -> dict[str, float]:
    """Estimate sigma2, and then each level's variance from the innermost outward.

    ``sums`` has each risk's weight and mean residual, and ``names`` the name of each level's
    variance. A parameter in ``held`` keeps that value. ``method`` is as in `between_variance`.
    """
    sigma2 = held.get("sigma2", max(sums.within_variance, _TINY))
    estimates = {"sigma2": sigma2}
    volume = sums.total_weight
    mean = sums.mean_residual
    for level in reversed(range(len(names))):
        name = names[level]
        if name in held:
            estimates[name] = held[name]
        else:
            estimates[name] = between_variance(parents[level], volume, mean, sigma2, method)
        if level > 0:
            volume = marginal_volume(volume, estimates[name] / sigma2)
            volume, mean = _pool(parents[level], volume, mean)
    return estimates


@dataclass(frozen=True)
class NestedSolver:
    """Computes the terms of the normal likelihood under nested effects, from the sums by risk."""

    sums: RiskSums
    parents: list[Array]

    def gls_products(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """Return E' V^-1 E and log det(W V), given each level's ratio.

        E is the residual followed by the design, V is the covariance of the rows over sigma2, and
        W has the weights on its diagonal. As in an analysis of variance, E' V^-1 E is a sum of
        cross-products: those of the rows around their risk's mean, those of each level's means
        around their parents' means, and those of the outermost means around zero.
        """
        products = self.sums.within_products
        log_determinant = 0.0
        volume = self.sums.total_weight
        means = self.sums.means
        for level in reversed(range(len(ratios))):
            log_determinant += np.log1p(ratios[level] * volume).sum()
            volume = marginal_volume(volume, ratios[level])
            products = products + means.gram(volume)  # means' diag(volume) means
            if level > 0:
                parent = self.parents[level]
                parent_volume = np.bincount(parent, volume)
                node = np.arange(len(parent))
                averaging = sparse.csr_array((volume / parent_volume[parent], (parent, node)))
                means = means.premultiplied(averaging)
                volume = parent_volume
                products = products - means.gram(volume)
        return products, log_determinant


def credibility_by_level(
    parents: list[Array], ratios: tuple[float, ...], volume: Array, mean: Array
) -> list[tuple[Array, Array]]:
    """Return the nodes' credibility factors and means at each level, outermost first.

    ``volume`` and ``mean`` are those of the risks.
    """
    levels = []
    for parent, ratio in zip(reversed(parents), reversed(ratios), strict=True):
        volume = marginal_volume(volume, ratio)
        levels.append((ratio * volume, mean))
        volume, mean = _pool(parent, volume, mean)
    return levels[::-1]

"""What each policyholder's effect adds to a GLM's Hessian: a term of rank one for each sum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import (
    Iterate,
    border_through,
    gradients_by,
    gradients_by_spell,
    term_gradients_by,
)
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Jet, Value
from credfit.numerics.newton import Derivatives
from credfit.numerics.spells import PooledDesign
from credfit.numerics.split import SplitMatrix, SplitSquare


def _with_coordinates(
    hessian: SplitSquare, own: Any, mixing: Jet, k: int, iterate: Iterate
) -> SplitSquare:
    """With the curvature between each coordinate and the sum k, whose gradients are ``own``."""
    for i in range(iterate.n_free):
        if (-1 - k, i) in mixing.second:
            slopes = np.broadcast_to(mixing.second[-1 - k, i], mixing.value.shape)
            hessian.add_both_ways(i, own.transposed_dot(slopes))
    return hessian


def through_sums(
    rows: Rows, pooled: PooledDesign | None, sums: tuple[Value, ...], mixing: Jet, iterate: Iterate
) -> Iterator[Derivatives]:
    """The parts of the Hessian that come from the mixing term's curvature in the sums."""
    size, design = rows.n_groups, rows.design
    bent = [k for k in range(len(sums)) if any(-1 - k in pair for pair in mixing.second)]

    def curvature(i: int, j: int) -> Array:
        return np.broadcast_to(mixing.curvature(i, j), size)

    if len(bent) == 1 and iterate.terms is None:
        (k,) = bent
        only = (
            gradients_by_spell(sums[k], rows, pooled, iterate)
            if pooled
            else gradients_by(sums[k], design, rows.group, size, iterate)
        )
        hessian = only.split_gram(curvature(-1 - k, -1 - k))
        yield iterate.curved(_with_coordinates(hessian, only, mixing, k, iterate))
        return
    gradients = {k: gradients_by(sums[k], design, rows.group, size, iterate) for k in bent}
    in_terms = {
        k: term_gradients_by(sums[k], design, rows.group, size)
        for k in (() if iterate.terms is None else bent)
    }
    for k, own in gradients.items():
        bends = [curvature(-1 - k, -1 - j) for j in bent]
        first, *others = map(SplitMatrix.scaled, gradients.values(), bends)
        pushed, border = sum(others, first), None
        hessian = _with_coordinates(own.cross(pushed), own, mixing, k, iterate)
        if in_terms:
            for i in range(iterate.n_free):
                pushed.narrow[i] += curvature(-1 - k, i)
            pairs = zip(bends, in_terms.values(), strict=True)
            first, *others = (sparse.diags_array(c) @ gradient for c, gradient in pairs)
            border = border_through(in_terms[k], pushed, sum(others, first))
        yield iterate.curved(hessian, border)

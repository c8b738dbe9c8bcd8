"""Frequency and severity models: a row kernel and a mixing law.

The log-likelihood is a sum of row terms, plus a term for each policyholder that depends on its
rows only through its number of claims and one or two sums. The Hessian is therefore a GLM's
plus a term of low rank for each policyholder.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from credfit.base.expansion import (
    Iterate,
    coordinates_last,
    gradients_by,
    outer_scores,
    row_derivatives,
    structural_derivatives,
)
from credfit.base.likelihood import LikelihoodModel
from credfit.numerics.design import SplitMatrix
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives
from credfit.numerics.parameters import Values
from credfit.portfolio.rows import BLOCK_ROWS, Rows
from credfit.portfolio.sample import claims_of

R = TypeVar("R")


def _through_sums(rows: Rows, sums: tuple[Value, ...], mixing: Jet, iterate: Iterate) -> Array:
    """The part of the Hessian that comes from the mixing term's curvature in the sums."""
    hessian, size = np.zeros((iterate.size, iterate.size)), rows.n_groups
    bent = [k for k in range(len(sums)) if any(-1 - k in pair for pair in mixing.second)]
    gradients = {k: gradients_by(sums[k], rows.design, rows.group, size, iterate) for k in bent}
    for k, own in gradients.items():
        curvature = [np.broadcast_to(mixing.curvature(-1 - k, -1 - j), size) for j in bent]
        if len(bent) == 1:
            hessian += own.gram(curvature[0])
        else:
            first, *others = map(SplitMatrix.scaled, gradients.values(), curvature)
            hessian += own.cross(sum(others, first))
        for i in range(iterate.n_free):
            if (-1 - k, i) in mixing.second:
                mixed = own.transposed_dot(np.broadcast_to(mixing.second[-1 - k, i], size))
                hessian[i] += mixed
                hessian[:, i] += mixed
    return coordinates_last(hessian, iterate)


class MixedModel(LikelihoodModel[R]):
    """A subclass gives the ``_kernel`` and the ``_mixing`` term."""

    _cov_types = ("nonrobust", "cluster")
    _takes_dask: ClassVar[bool] = True

    @abstractmethod
    def _kernel(self, rows: Rows, eta: Value, values: Values) -> tuple[Value, tuple[Value, ...]]:
        """Each row's own term, and what it adds to its policyholder's sums."""

    @abstractmethod
    def _mixing(self, claims: Array, sums: list[Value], values: Values) -> Value:
        """Each policyholder's term."""

    def _prepare(self, rows: Rows) -> Any:
        """Policyholders with one row are set apart where they are many, as among claims."""
        if len(rows) < BLOCK_ROWS or not 0.5 * len(rows) < rows.n_groups < len(rows):
            return [rows]
        is_alone = (np.bincount(rows.group) == 1)[rows.group]
        return [rows.where(is_alone), rows.where(~is_alone)]

    def _expand(self, part: Any, iterate: Iterate) -> Derivatives:
        blocks = (block for rows in part for block in rows.blocks())
        return sum((self._expand_block(block, iterate) for block in blocks), iterate.zero())

    def _expand_block(self, rows: Rows, iterate: Iterate) -> Derivatives:
        term, sums = self._kernel(rows, iterate.predictor(rows), iterate.values)
        claims = claims_of(self._outcome, rows.y, rows.volume)
        if rows.n_groups == len(rows) and not iterate.outer:  # no sums: the Hessian is a GLM's
            whole = term + self._mixing(claims, list(sums), iterate.values)
            return row_derivatives(as_jet(whole), rows.design, iterate)
        totals = [Jet.variable(rows.total(plain(s)), -1 - k) for k, s in enumerate(sums)]
        mixing = as_jet(self._mixing(rows.total(claims), totals, iterate.values))
        slopes = [mixing.first[-1 - k] for k in range(len(sums))]
        by_row = linearised(term, [s[rows.group] if np.ndim(s) else s for s in slopes], sums)
        if iterate.outer:
            return outer_scores(rows, by_row, mixing, iterate)
        total = row_derivatives(by_row, rows.design, iterate)
        total += structural_derivatives(mixing, rows.n_groups, iterate)
        return replace(total, hessian=total.hessian + _through_sums(rows, sums, mixing, iterate))

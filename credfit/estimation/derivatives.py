"""From jets on rows and policyholders to a block's gradient and Hessian."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array, Jet, Value, as_jet
from credfit.numerics.newton import Border, Derivatives
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sum_by
from credfit.numerics.spells import PooledDesign, SpellSums
from credfit.numerics.split import SplitMatrix, SplitSquare

ETA = -100  # the jet variable of the linear predictor; structural coordinates are 0, 1, ...


@dataclass(frozen=True)
class Iterate:
    """Where a likelihood is evaluated. Derivatives go by coordinate, then by design column.

    The design's first ``narrow`` columns are those of no wide factor. With ``outer``, the Hessian's
    place is taken by the sum of the outer products of the policyholders' scores. With the
    coefficients of penalised ``terms``, derivatives have a border.
    """

    coefficients: Array
    values: Values
    n_free: int
    narrow: int
    has_coefficients: bool
    shift: Value = 0.0
    outer: bool = False
    terms: Array | None = None

    @property
    def size(self) -> int:
        return len(self.coefficients) + self.n_free

    def zero(self) -> Derivatives:
        hessian = SplitSquare(np.zeros((self.n_free + self.narrow, self.size)))
        return Derivatives(0.0, np.zeros(self.size), hessian)

    def curved(self, hessian: Array | SplitSquare, border: Border | None = None) -> Derivatives:
        """A part of the Hessian alone."""
        if not isinstance(hessian, SplitSquare):
            hessian = SplitSquare.of(hessian, self.n_free + self.narrow)
        return Derivatives(0.0, np.zeros(self.size), hessian, border)

    def predictor(self, rows: Rows) -> Value:
        own = self.coefficients
        linear = rows.predictor(own if self.terms is None else np.concatenate([own, self.terms]))
        return (Jet.variable(linear, ETA) if self.has_coefficients else linear) + -self.shift


def add_up(term: Any, shape: Any) -> float:
    """The sum of a derivative, which is stored as a scalar where it is the same everywhere."""
    term, size = np.asarray(term), math.prod(shape) if isinstance(shape, tuple) else shape
    return term.sum() * (size / term.size) if term.size else 0.0


def over_elements(jet: Jet, shape: Any, iterate: Iterate) -> Derivatives:
    """The sum of a jet's elements, with its derivatives in the structural coordinates."""
    total = iterate.zero()
    for i, term in jet.first.items():
        if i >= 0:
            total.gradient[i] = add_up(term, shape)
    for (i, j), term in jet.second.items():
        if i >= 0:
            total.hessian.narrow[i, j] = total.hessian.narrow[j, i] = add_up(term, shape)
    return replace(total, value=add_up(jet.value, shape))


def over_rows(jet: Jet, design: Any, iterate: Iterate) -> Derivatives:
    """The sum of a jet over the rows, with the linear predictor's chain rule applied.

    Without terms, the design may be a `PooledDesign`.
    """
    total, q = over_elements(jet, len(design), iterate), iterate.n_free
    if ETA in jet.first:
        total.gradient[q:] = design.transposed_dot(jet.first[ETA])
    for (i, j), term in jet.second.items():
        if j == ETA:
            gram = design.split_gram(term)
            total.hessian.narrow[q:, q:] = gram.narrow
            total = replace(total, hessian=replace(total.hessian, corner=gram.corner))
        elif i == ETA:
            total.hessian.add_both_ways(j, np.r_[np.zeros(q), design.transposed_dot(term)])
    return total if iterate.terms is None else replace(total, border=_border(jet, design, iterate))


def _border(jet: Jet, design: Design, iterate: Iterate) -> Border:
    bases, bend = design.bases, np.broadcast_to(jet.curvature(ETA, ETA), len(design))
    sides, crosses = [], [[None] * len(bases) for _ in bases]
    for j, basis in enumerate(bases):
        sums = design.sums_by(basis.codes, bend, basis.cells, spare=iterate.n_free)
        for i in range(iterate.n_free):
            sums.narrow[i] = sum_by(basis.codes, jet.curvature(ETA, i), basis.cells)
        sides.append(basis.by_column(sums.toarray()))
        for i in range(j + 1):
            cross = basis.cross(bases[i], bend)
            crosses[i][j], crosses[j][i] = cross.T, cross
    gradient = np.concatenate([basis.transposed_dot(jet.first[ETA]) for basis in bases])
    return Border(gradient, np.vstack(sides), sparse.block_array(crosses, format="csr"))


def term_gradients_by(jet: Value, design: Design, owner: Array, size: int) -> Any:
    """As `gradients_by`, in the columns of the penalised terms."""
    slope = as_jet(jet).first[ETA]
    return sparse.hstack([basis.sums_by(owner, slope, size) for basis in design.bases], "csr")


def border_through(gradients: Any, others: SplitMatrix, own: Any) -> Border:
    """The terms' ``gradients`` by owner, times what their curvature makes of all the gradients."""
    side = gradients.T @ np.ascontiguousarray(others.narrow.T)
    if others.wide is not None:
        side = np.hstack([side, (gradients.T @ others.wide).toarray()])
    return Border(np.zeros(len(side)), side, sparse.csr_array(gradients.T @ own))


def gradients_by(
    jet: Value, design: Design, owner: Array, size: int, iterate: Iterate
) -> SplitMatrix:
    """The gradient of each owner's sum of a jet."""
    first = as_jet(jet).first
    sums = design.sums_by(owner, first.get(ETA, 0.0), size, spare=iterate.n_free)
    for i in range(iterate.n_free):
        sums.narrow[i] = sum_by(owner, first[i], size) if i in first else 0.0
    return sums


def gradients_by_spell(jet: Value, rows: Rows, design: PooledDesign, iterate: Iterate) -> SpellSums:
    """As `gradients_by` the policyholder, without a dense column for each level."""
    first, size = as_jet(jet).first, rows.n_groups
    own = [rows.total(first[i]) if i in first else np.zeros(size) for i in range(iterate.n_free)]
    return design.sums_by_owner(first.get(ETA, 0.0), own, size)


def over_panel(
    rows: Rows, by_row: Jet, by_group: Jet, iterate: Iterate, pooled: PooledDesign | None = None
) -> Derivatives:
    """The sum of a jet over the rows and of one over the policyholders."""
    if not iterate.outer:
        own = over_elements(by_group, rows.n_groups, iterate)
        return over_rows(by_row, pooled or rows.design, iterate) + own
    scores = gradients_by(by_row, rows.design, rows.group, rows.n_groups, iterate)
    for i, slope in by_group.first.items():
        if i >= 0:
            scores.narrow[i] += slope
    if iterate.terms is None:
        return iterate.curved(scores.cross(scores))
    own = term_gradients_by(by_row, rows.design, rows.group, rows.n_groups)
    return iterate.curved(scores.cross(scores), border_through(own, scores, own))

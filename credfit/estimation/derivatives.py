"""From jets on rows and policyholders to a block's gradient and Hessian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from credfit.numerics.design import Design, SplitMatrix
from credfit.numerics.jet import Array, Jet, Value, as_jet
from credfit.numerics.newton import Derivatives
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sum_by
from credfit.portfolio.rows import Rows

ETA = -100  # the jet variable of the linear predictor; structural coordinates are 0, 1, ...


@dataclass(frozen=True)
class Iterate:
    """Where a likelihood is evaluated. Derivatives go by design column, then by coordinate.

    With ``outer``, the Hessian's place is taken by the sum of the outer products of the
    policyholders' scores.
    """

    coefficients: Array
    values: Values
    n_free: int
    has_coefficients: bool
    shift: Value = 0.0
    outer: bool = False

    @property
    def size(self) -> int:
        return len(self.coefficients) + self.n_free

    def zero(self) -> Derivatives:
        return Derivatives(0.0, np.zeros(self.size), np.zeros((self.size, self.size)))

    def predictor(self, rows: Rows) -> Value:
        linear = rows.predictor(self.coefficients)
        return (Jet.variable(linear, ETA) if self.has_coefficients else linear) + -self.shift


def add_up(term: Any, shape: Any) -> float:
    """The sum of a derivative, which is stored as a scalar where it is the same everywhere."""
    return np.sum(term) * (np.prod(shape) / np.size(term)) if np.size(term) else 0.0


def over_elements(jet: Jet, shape: Any, iterate: Iterate) -> Derivatives:
    """The sum of a jet's elements, with its derivatives in the structural coordinates."""
    total, q = iterate.zero(), len(iterate.coefficients)
    for i, term in jet.first.items():
        if i >= 0:
            total.gradient[q + i] = add_up(term, shape)
    for (i, j), term in jet.second.items():
        if i >= 0:
            total.hessian[q + i, q + j] = total.hessian[q + j, q + i] = add_up(term, shape)
    return replace(total, value=add_up(jet.value, shape))


def over_rows(jet: Jet, design: Design, iterate: Iterate) -> Derivatives:
    """The sum of a jet over the rows, with the linear predictor's chain rule applied."""
    total, q = over_elements(jet, len(design), iterate), design.width
    if ETA in jet.first:
        total.gradient[:q] = design.transposed_dot(jet.first[ETA])
    for (i, j), term in jet.second.items():
        if j == ETA:
            total.hessian[:q, :q] = design.gram(term)
        elif i == ETA:
            total.hessian[:q, q + j] = total.hessian[q + j, :q] = design.transposed_dot(term)
    return total


def gradients_by(
    jet: Value, design: Design, owner: Array, size: int, iterate: Iterate
) -> SplitMatrix:
    """The gradient of each owner's sum of a jet: the coordinates first, then the design columns."""
    first = as_jet(jet).first
    sums = design.sums_by(owner, first.get(ETA, 0.0), size, spare=iterate.n_free)
    for i in range(iterate.n_free):
        sums.narrow[i] = sum_by(owner, first[i], size) if i in first else 0.0
    return sums


def coordinates_last(derivatives: Array, iterate: Iterate) -> Array:
    """From the order of `gradients_by` to that of `Derivatives`."""
    return np.roll(derivatives, -iterate.n_free, axis=tuple(range(derivatives.ndim)))


def over_panel(rows: Rows, by_row: Jet, by_group: Jet, iterate: Iterate) -> Derivatives:
    """The sum of a jet over the rows and of one over the policyholders."""
    if not iterate.outer:
        own = over_elements(by_group, rows.n_groups, iterate)
        return over_rows(by_row, rows.design, iterate) + own
    scores = gradients_by(by_row, rows.design, rows.group, rows.n_groups, iterate)
    for i, slope in by_group.first.items():
        if i >= 0:
            scores.narrow[i] += slope
    return replace(iterate.zero(), hessian=coordinates_last(scores.cross(scores), iterate))

"""From jets on rows and policyholders to a block's gradient and Hessian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from credfit.data.rows import Rows
from credfit.numerics.design import Design, SplitMatrix
from credfit.numerics.jet import Array, Jet, Value, as_jet
from credfit.numerics.newton import Expansion
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sum_by

ETA = -100  # the jet variable of the linear predictor; structural coordinates are 0, 1, ...


@dataclass(frozen=True)
class Point:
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

    def zero(self) -> Expansion:
        return Expansion(0.0, np.zeros(self.size), np.zeros((self.size, self.size)))

    def predictor(self, rows: Rows) -> Value:
        linear = rows.predictor(self.coefficients)
        return (Jet.variable(linear, ETA) if self.has_coefficients else linear) + -self.shift


def add_up(term: Any, shape: Any) -> float:
    """The sum of a derivative, which is stored as a scalar where it is the same everywhere."""
    return np.sum(term) * (np.prod(shape) / np.size(term)) if np.size(term) else 0.0


def expand_structural(jet: Jet, shape: Any, point: Point) -> Expansion:
    """The sum of a jet's elements, with its derivatives in the structural coordinates."""
    total, q = point.zero(), len(point.coefficients)
    for i, term in jet.first.items():
        if i >= 0:
            total.gradient[q + i] = add_up(term, shape)
    for (i, j), term in jet.second.items():
        if i >= 0:
            total.hessian[q + i, q + j] = total.hessian[q + j, q + i] = add_up(term, shape)
    return replace(total, value=add_up(jet.value, shape))


def expand_rows(jet: Jet, design: Design, point: Point) -> Expansion:
    """The sum of a jet over the rows, with the linear predictor's chain rule applied."""
    total, q = expand_structural(jet, len(design), point), design.width
    if ETA in jet.first:
        total.gradient[:q] = design.transposed_dot(jet.first[ETA])
    for (i, j), term in jet.second.items():
        if j == ETA:
            total.hessian[:q, :q] = design.gram(term)
        elif i == ETA:
            total.hessian[:q, q + j] = total.hessian[q + j, :q] = design.transposed_dot(term)
    return total


def gradients_by(jet: Value, design: Design, owner: Array, size: int, point: Point) -> SplitMatrix:
    """The gradient of each owner's sum of a jet: the coordinates first, then the design columns."""
    first = as_jet(jet).first
    sums = design.sums_by(owner, first.get(ETA, 0.0), size, spare=point.n_free)
    for i in range(point.n_free):
        sums.narrow[i] = sum_by(owner, first[i], size) if i in first else 0.0
    return sums


def coordinates_last(derivatives: Array, point: Point) -> Array:
    """From the order of `gradients_by` to that of an expansion."""
    return np.roll(derivatives, -point.n_free, axis=tuple(range(derivatives.ndim)))


def outer_scores(rows: Rows, by_row: Jet, by_group: Jet, point: Point) -> Expansion:
    scores = gradients_by(by_row, rows.design, rows.group, rows.n_groups, point)
    for i, slope in by_group.first.items():
        if i >= 0:
            scores.narrow[i] += slope
    return replace(point.zero(), hessian=coordinates_last(scores.cross(scores), point))

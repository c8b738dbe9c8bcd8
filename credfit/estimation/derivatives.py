"""The chain rule from a log-likelihood's terms to its gradient and Hessian in the parameters.

A likelihood is evaluated on one block of rows at a time. Its formula yields a `Jet`: an array of
terms, one for each row or each policyholder, with their first and second derivatives in a few
numbered variables (``jet.first[i]`` and ``jet.second[i, j]`` for i <= j). The variables are:

- 0, 1, ...: the optimiser's coordinates of the free *structural* parameters, which are those other
  than the regression coefficients, such as the variance of the random effect;
- `PREDICTOR_VARIABLE`: each row's linear predictor, X beta + offset;
- `sum_variable` (k): the k-th sum over a policyholder's rows on which its random effect depends.

The functions here add the terms up, and turn derivatives in the linear predictor into derivatives
in beta by multiplying with the design matrix X. In the resulting `Derivatives`, the structural
coordinates come first and the columns of X after them.

The indicators of a factor with very many levels are the *wide* columns of X, and the others are
*narrow*. `SplitSquare` and `SplitMatrix` store the narrow part of a matrix as the dense array
``narrow``, and the rest sparsely. Derivatives in the coefficients of *penalised terms* (smooths and
random intercepts) are kept apart from all these, in a `Border` of the Hessian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array, Jet, Value, as_jet
from credfit.numerics.newton import Derivatives
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sum_by
from credfit.numerics.spells import PooledDesign
from credfit.numerics.split import SplitMatrix, SplitSquare
from credfit.numerics.term_derivatives import Border
from credfit.numerics.term_products import TermSums, policyholder_products, row_products

# The linear predictor has the lowest number of all variables, so it comes first in every pair.
PREDICTOR_VARIABLE = -100


def sum_variable(k: int) -> int:
    """Return the number of the jet variable for a policyholder's k-th sum: -1, -2 and so on."""
    return -1 - k


def _is_structural(variable: int) -> bool:
    return variable >= 0


@dataclass(frozen=True)
class Iterate:
    """The parameter values at which a likelihood is evaluated, and the derivatives that are wanted.

    Attributes
    ----------
    coefficients
        The coefficient of each column of X.
    values
        The values of the structural parameters. The free ones are jets in their coordinates.
    n_free
        The number of free structural parameters.
    narrow
        The number of narrow columns of X.
    has_coefficients
        Whether any coefficient is estimated. If not, derivatives in the predictor are skipped.
    shift
        A function of the structural parameters that is subtracted from the linear predictor. It
        makes up for a random effect that the likelihood does not scale to mean one.
    outer
        Whether to return, in place of the Hessian, the sum of the outer products of the
        policyholders' scores. That is the meat of a sandwich covariance.
    terms
        The coefficients of the penalised terms. If they are None, those terms are left out.
    skips_design
        Whether to save the time of the derivatives in the columns of X, other than its constant.
    """

    coefficients: Array
    values: Values
    n_free: int
    narrow: int
    has_coefficients: bool
    shift: Value = 0.0
    outer: bool = False
    terms: Array | None = None
    skips_design: bool = False

    @property
    def size(self) -> int:
        """The length of the gradient."""
        return self.n_free + (1 if self.skips_design else len(self.coefficients))

    def differentiated(self, rows: Rows) -> Rows:
        """Return the rows with only those columns of X in which derivatives are wanted."""
        if not self.skips_design:
            return rows
        return replace(rows, design=Design(rows.design.dense[:1], bases=rows.design.bases))

    def zero(self) -> Derivatives:
        """Return a value, gradient and Hessian of zero, to which terms can be added."""
        hessian = SplitSquare(np.zeros((self.n_free + self.narrow, self.size)))
        return Derivatives(0.0, np.zeros(self.size), hessian)

    def hessian_only(
        self, hessian: Array | SplitSquare, border: Border | None = None
    ) -> Derivatives:
        """Return a contribution to the Hessian alone, with a value and gradient of zero."""
        if not isinstance(hessian, SplitSquare):
            hessian = SplitSquare.of(hessian, self.n_free + self.narrow)
        return Derivatives(0.0, np.zeros(self.size), hessian, border)

    def predictor(self, rows: Rows) -> Value:
        """Return the rows' linear predictor, as a jet variable if derivatives in it are wanted."""
        coefficients = self.coefficients
        if self.terms is not None:
            coefficients = np.concatenate([coefficients, self.terms])
        predictor: Value = rows.predictor(coefficients)
        if self.has_coefficients:
            predictor = Jet.variable(predictor, PREDICTOR_VARIABLE)
        return predictor - self.shift


def _broadcast_sum(array: Array | float, n_elements: int) -> float:
    """Return the sum that an array or a scalar would have if broadcast to this many elements."""
    array = np.asarray(array)
    return array.sum() * (n_elements / array.size) if array.size else 0.0


def sum_over_elements(jet: Jet, shape: int | tuple[int, ...], iterate: Iterate) -> Derivatives:
    """Add up a jet of this shape, with its derivatives in the structural coordinates only."""
    n_elements = math.prod(shape) if isinstance(shape, tuple) else shape
    total = iterate.zero()
    for i, derivative in jet.first.items():
        if _is_structural(i):
            total.gradient[i] = _broadcast_sum(derivative, n_elements)
    hessian = total.hessian.narrow
    for (i, j), derivative in jet.second.items():
        if _is_structural(i) and _is_structural(j):
            hessian[i, j] = hessian[j, i] = _broadcast_sum(derivative, n_elements)
    return replace(total, value=_broadcast_sum(jet.value, n_elements))


def sum_over_rows(jet: Jet, design: Design | PooledDesign, iterate: Iterate) -> Derivatives:
    """Add up a jet with a term for each row, with its derivatives in all the parameters.

    As in a GLM, the gradient in beta is X' l' and the Hessian is X' diag(l'') X, where l' and l''
    are the derivatives of the terms in the linear predictor.
    """
    n_free = iterate.n_free
    total = sum_over_elements(jet, len(design), iterate)
    hessian = total.hessian
    if PREDICTOR_VARIABLE in jet.first:
        total.gradient[n_free:] = design.transposed_dot(jet.first[PREDICTOR_VARIABLE])
    if (PREDICTOR_VARIABLE, PREDICTOR_VARIABLE) in jet.second:
        gram = design.split_gram(jet.second[PREDICTOR_VARIABLE, PREDICTOR_VARIABLE])
        hessian.narrow[n_free:, n_free:] = gram.narrow
        hessian = SplitSquare(hessian.narrow, gram.corner)
    for i in range(n_free):
        if (PREDICTOR_VARIABLE, i) in jet.second:
            mixed = design.transposed_dot(jet.second[PREDICTOR_VARIABLE, i])
            hessian.add_to_row_and_column(i, np.r_[np.zeros(n_free), mixed])
    border = None
    if iterate.terms is not None:
        assert isinstance(design, Design)  # A design with penalised terms is never pooled.
        border = _border_over_rows(jet, design, iterate)
    return Derivatives(total.value, total.gradient, hessian, border)


def _border_over_rows(jet: Jet, design: Design, iterate: Iterate) -> Border:
    """Return the derivatives of the sum over the rows in the coefficients of the penalised terms.

    With Z the terms' model matrices (``design.bases``) side by side, the gradient is Z' l', and the
    second derivatives are Z' diag(l'') Z, Z' diag(l'') X and those with the structural coordinates.
    """

    def by_row(derivative: Array | float) -> Array:
        return np.ascontiguousarray(np.broadcast_to(derivative, len(design)))

    slopes = by_row(jet.first[PREDICTOR_VARIABLE])
    curvatures = by_row(jet.curvature(PREDICTOR_VARIABLE, PREDICTOR_VARIABLE))
    mixed = [by_row(jet.curvature(PREDICTOR_VARIABLE, i)) for i in range(iterate.n_free)]
    return row_products(design, slopes, curvatures, mixed)


def gradients_by(
    jet: Value, design: Design, group: Array, n_groups: int, iterate: Iterate
) -> SplitMatrix:
    """Return the gradient of each group's sum of the rows' terms, with a row for each group."""
    first = as_jet(jet).first
    gradients = design.sums_by(
        group, first.get(PREDICTOR_VARIABLE, 0.0), n_groups, spare=iterate.n_free
    )
    for i in range(iterate.n_free):
        if i in first:
            gradients.narrow[i] = sum_by(group, first[i], n_groups)
    return gradients


def term_gradients_by(jet: Value, design: Design, group: Array, n_groups: int) -> TermSums:
    """Return the gradient of each group's sum in the coefficients of the penalised terms."""
    return TermSums.of(design, group, as_jet(jet).first[PREDICTOR_VARIABLE], n_groups)


def _outer_products_of_scores(
    rows: Rows, by_row: Jet, by_policyholder: Jet, iterate: Iterate
) -> Derivatives:
    """Return, as a Hessian, the sum over policyholders of s s', where s is the gradient of each."""
    scores = gradients_by(by_row, rows.design, rows.group, rows.n_groups, iterate)
    for i, slope in by_policyholder.first.items():
        if _is_structural(i):
            scores.narrow[i] += slope
    border = None
    if iterate.terms is not None:
        term_scores = term_gradients_by(by_row, rows.design, rows.group, rows.n_groups)
        identity = np.ones((1, 1, rows.n_groups))
        border = policyholder_products(term_scores, identity, term_scores.cross(scores))
    return iterate.hessian_only(scores.cross(scores), border)


def sum_over_panel(
    rows: Rows,
    by_row: Jet,
    by_policyholder: Jet,
    iterate: Iterate,
    pooled: PooledDesign | None = None,
) -> Derivatives:
    """Add up a log-likelihood that has a term for each row and a term for each policyholder.

    Of the policyholders' terms, only the derivatives in the structural coordinates are used. The
    caller must already have put their first-order dependence on the rows into ``by_row``. With
    ``iterate.outer``, the result holds only the outer products of the policyholders' scores.
    ``pooled`` is a quicker form of the rows' design, if they have one.
    """
    if iterate.outer:
        return _outer_products_of_scores(rows, by_row, by_policyholder, iterate)
    row_total = sum_over_rows(by_row, pooled or rows.design, iterate)
    return row_total + sum_over_elements(by_policyholder, rows.n_groups, iterate)

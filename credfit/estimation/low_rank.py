"""The part of a mixed model's Hessian that couples the rows of one policyholder.

With its random effect integrated out, a policyholder adds a term m(S_0, S_1, ...) to the
log-likelihood. Each S_k is a sum over its rows, such as its expected number of claims, and there
are one or two of them. Let g_k be the gradient of S_k in all the parameters. The second derivatives
of m in the sums then add to the Hessian a matrix of low rank,

    the sum over k and j of  (d2m / dS_k dS_j) g_k g_j'.

The function m also depends directly on the structural parameters, such as the variance of the
effect. For the coordinate t_i of each, (d2m / dS_k dt_i) g_k is added to row i and to column i.
`credfit.estimation.mixed` computes the rest of the Hessian, which has the form of a GLM's.

A `Jet` is an array of values with their derivatives in numbered variables. Variable i is t_i, and
``sum_variable(k)``, which is negative, is S_k. A second derivative is stored under the sorted pair.
A `SplitMatrix` holds one gradient for each policyholder as its rows, and ``narrow[i]`` is its
column i. The first ``iterate.n_free`` columns belong to the t_i that are being estimated. The
coefficients of smooths and random intercepts are not among the columns, but in a *border*.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from credfit.estimation.derivatives import (
    PREDICTOR_VARIABLE,
    Iterate,
    gradients_by,
    sum_variable,
    term_gradients_by,
)
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Jet, Value, as_jet
from credfit.numerics.newton import Derivatives
from credfit.numerics.spells import PooledDesign, SpellSums
from credfit.numerics.split import SplitMatrix
from credfit.numerics.term_products import TermSums, policyholder_products


def _structural_cross_terms(
    gradients: SplitMatrix | SpellSums, marginal: Jet, variable: int, n_free: int
) -> dict[int, Array]:
    """Return, for each i that has one, the sum over policyholders of (d2m / dS dt_i) g.

    S is the sum with this ``variable``, and g its ``gradients``.
    """
    cross_terms = {}
    for i in range(n_free):
        if (variable, i) in marginal.second:
            weights = np.broadcast_to(marginal.second[variable, i], marginal.value.shape)
            cross_terms[i] = gradients.transposed_dot(weights)
    return cross_terms


def low_rank_hessians(
    rows: Rows, summands: tuple[Value, ...], marginal: Jet, iterate: Iterate
) -> Iterator[Derivatives]:
    """Yield the Hessian of the module's docstring in parts, one for each sum that m is curved in.

    The caller adds the parts up. With two sums, only their total is symmetric.

    ``summands[k]`` is what each row adds to S_k, and ``marginal`` is m for each policyholder. If
    the model has penalised terms (smooths or random intercepts), a last part has a border with the
    second derivatives that involve their coefficients.
    """
    n_groups = rows.n_groups

    def curvature(i: int, j: int) -> Array:
        return np.broadcast_to(marginal.curvature(i, j), n_groups)

    # These dictionaries go by the sums' variables, and leave out a sum in which m is linear.
    gradients = {}
    term_gradients = {}
    for k, summand in enumerate(summands):
        variable = sum_variable(k)
        if not any(variable in pair for pair in marginal.second):
            continue
        gradients[variable] = gradients_by(summand, rows.design, rows.group, n_groups, iterate)
        if iterate.terms is not None:
            term_gradients[variable] = term_gradients_by(summand, rows.design, rows.group, n_groups)

    sides = []
    for variable, gradient in gradients.items():
        weights = {other: curvature(variable, other) for other in gradients}
        if len(gradients) == 1 and not term_gradients:  # A symmetric product costs half as much.
            hessian = gradient.split_gram(weights[variable])
        else:
            weighted = reduce(add, (gradients[j].scaled(weights[j]) for j in gradients))
            hessian = gradient.cross(weighted)
            if term_gradients:
                # The border needs the cross terms with t_i too. They are added only now, because
                # the Hessian above gets its own below.
                for i in range(iterate.n_free):
                    weighted.narrow[i] += curvature(variable, i)
                sides.append(term_gradients[variable].cross(weighted))
        cross_terms = _structural_cross_terms(gradient, marginal, variable, iterate.n_free)
        for i, cross_term in cross_terms.items():
            hessian.add_to_row_and_column(i, cross_term)
        yield iterate.hessian_only(hessian)

    if term_gradients:
        blocks = np.array([[curvature(k, j) for j in gradients] for k in gradients])
        stacked = TermSums.stacked(list(term_gradients.values()))
        border = policyholder_products(stacked, blocks, reduce(add, sides))
        yield replace(iterate.zero(), border=border)


def low_rank_hessian_over_spells(
    rows: Rows, design: PooledDesign, summand: Value, marginal: Jet, iterate: Iterate
) -> Derivatives:
    """Return the same Hessian more quickly, for a model with one sum and no penalised terms.

    ``design`` is that of the rows, pooled over the spells in which no factor changes its level.
    """
    variable = sum_variable(0)
    slopes = as_jet(summand).first
    in_structural = [
        rows.total(slopes[i]) if i in slopes else np.zeros(rows.n_groups)
        for i in range(iterate.n_free)
    ]
    in_predictor = slopes.get(PREDICTOR_VARIABLE, 0.0)
    gradients = design.sums_by_policyholder(in_predictor, in_structural, rows.n_groups)
    curvature = np.broadcast_to(marginal.curvature(variable, variable), rows.n_groups)
    hessian = gradients.split_gram(curvature)
    cross_terms = _structural_cross_terms(gradients, marginal, variable, iterate.n_free)
    for i, cross_term in cross_terms.items():
        hessian.add_to_row_and_column(i, cross_term)
    return iterate.hessian_only(hessian)

"""The likelihood of a frequency or severity model, from its family and its effect.

The log-likelihood is a sum of row terms, plus a term for each policyholder that depends on its
rows only through its number of claims and one or two sums. The Hessian is therefore a GLM's
plus a term of low rank for each policyholder.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from credfit.effects.effect import Effect
from credfit.estimation.derivatives import (
    Iterate,
    border_through,
    coordinates_last,
    gradients_by,
    over_panel,
    over_rows,
    term_gradients_by,
)
from credfit.estimation.engine import ROUGH, Problem
from credfit.estimation.level import with_balance
from credfit.estimation.solution import Solution
from credfit.estimation.summed import BlockLikelihood, SummedLikelihood
from credfit.estimation.terms.fitting import fit_terms
from credfit.families.family import Family
from credfit.numerics.design import SplitMatrix
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Parameter, StructuralParameters, Values
from credfit.numerics.rank import solve_scaled
from credfit.portfolio.rows import BLOCK_ROWS, Rows


def _log_normal_equations(rows: Rows, origin: Array) -> Array:
    residual = np.log(rows.y) - rows.predictor(origin)
    return np.vstack([rows.design.gram(1.0), rows.design.transposed_dot(residual)])


def _through_sums(
    total: Derivatives, rows: Rows, sums: tuple[Value, ...], mixing: Jet, iterate: Iterate
) -> Derivatives:
    """With the part of the Hessian that comes from the mixing term's curvature in the sums."""
    size = rows.n_groups
    bent = [k for k in range(len(sums)) if any(-1 - k in pair for pair in mixing.second)]
    gradients = {k: gradients_by(sums[k], rows.design, rows.group, size, iterate) for k in bent}
    in_terms = {
        k: term_gradients_by(sums[k], rows.design, rows.group, size)
        for k in (() if iterate.terms is None else bent)
    }
    for k, own in gradients.items():
        curvature = [np.broadcast_to(mixing.curvature(-1 - k, -1 - j), size) for j in bent]
        mixed = [np.broadcast_to(mixing.curvature(-1 - k, i), size) for i in range(iterate.n_free)]
        if len(bent) == 1 and not in_terms:
            hessian = own.gram(curvature[0])
        else:
            first, *others = map(SplitMatrix.scaled, gradients.values(), curvature)
            hessian = own.cross(pushed := sum(others, first))
        for i, slopes in enumerate(mixed):
            if (-1 - k, i) in mixing.second:
                row = own.transposed_dot(slopes)
                hessian[i] += row
                hessian[:, i] += row
        total.hessian[:] += coordinates_last(hessian, iterate)
        if in_terms:
            pushed.narrow[: iterate.n_free] += np.reshape(mixed, (-1, size))
            pairs = zip(curvature, in_terms.values(), strict=True)
            first, *others = (sparse.diags_array(c) @ gradient for c, gradient in pairs)
            border = border_through(in_terms[k], pushed, sum(others, first), iterate)
            total += replace(iterate.zero(), border=border)
    return total


@dataclass(frozen=True)
class MixedLikelihood(BlockLikelihood):
    family: Family
    effect: Effect

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.family.parameters + self.effect.parameters

    def structural(self, problem: Problem) -> StructuralParameters:
        return self.effect.structural(self.parameters, problem.options.fixed)

    def shift(self, values: Values) -> Value:
        return self.effect.shift(values)

    def prepare(self, rows: Rows) -> Any:
        """Policyholders with one row are set apart where they are many, as among claims."""
        if len(rows) < BLOCK_ROWS or not 0.5 * len(rows) < rows.n_groups < len(rows):
            return [rows]
        is_alone = (np.bincount(rows.group) == 1)[rows.group]
        return [rows.where(is_alone), rows.where(~is_alone)]

    def derivatives(self, part: Any, iterate: Iterate) -> Derivatives:
        blocks = (block for rows in part for block in rows.blocks())
        return sum((self._of_block(block, iterate) for block in blocks), iterate.zero())

    def _of_block(self, rows: Rows, iterate: Iterate) -> Derivatives:
        eta, values = iterate.predictor(rows), iterate.values
        term, claims, sums = self.family.kernel(rows.y, rows.volume, eta, values)
        if rows.n_groups == len(rows) and not iterate.outer:  # no sums: the Hessian is a GLM's
            whole = term + self.effect.log_marginal(claims, list(sums), values)
            return over_rows(as_jet(whole), rows.design, iterate)
        totals = [Jet.variable(rows.total(plain(s)), -1 - k) for k, s in enumerate(sums)]
        mixing = as_jet(self.effect.log_marginal(rows.total(claims), totals, values))
        slopes = [mixing.first[-1 - k] for k in range(len(sums))]
        by_row = linearised(term, [s[rows.group] if np.ndim(s) else s for s in slopes], sums)
        total = over_panel(rows, by_row, mixing, iterate)
        if iterate.outer:
            return total
        return _through_sums(total, rows, sums, mixing, iterate)

    def first_coefficients(self, problem: Problem) -> Array:
        rows, estimable, u = problem.rows, problem.estimable, np.zeros(problem.estimable.size)
        if self.family.starts_on_logs:
            equations = rows.total(_log_normal_equations, estimable.origin)
            gram = estimable.columns.T @ equations[:-1] @ estimable.columns
            ridge = 1e-9 * np.diag(gram) + (np.diag(gram) == 0)  # a subsample may lack a level
            u = solve_scaled(gram + np.diag(ridge), estimable.columns.T @ equations[-1])
        if estimable.constant is None:
            return u
        balance, at = self.family.balance, estimable.design_coefficients(u)
        with np.errstate(all="ignore"):
            actual, expected = rows.total(lambda r: np.array(balance(r.y, r.predictor(at))))
            level = np.nan_to_num(np.log(actual / expected), posinf=0, neginf=0)
        return u + level * estimable.constant

    def search(self, likelihood: SummedLikelihood, u: Array, tolerance: float) -> Optimum:
        """From the fit of the submodel, in which only a slope stays held."""
        if self.effect.submodel is None:
            return likelihood.maximize(likelihood.at(self.family.start, u), tolerance)
        blocks = MixedLikelihood(self.family.submodel, self.effect.submodel)
        slopes, fixed = [p.name for p in blocks.parameters if p.low < 0], likelihood.structural.held
        submodel = likelihood.of_submodel(blocks, {n: fixed[n] for n in slopes if n in fixed})
        found = blocks.search(submodel, u, rough := max(tolerance, ROUGH))
        values = submodel.values(found.x)
        starts = [likelihood.at(values | start, found.x) for start in self.effect.starts(values)]
        optima = [likelihood.maximize(start, tolerance) for start in starts]
        nested = found.at.value + rough, likelihood.at(self.effect.as_submodel(values), found.x)
        return likelihood.never_below(optima, [nested], tolerance)

    def diagnose(self, likelihood: SummedLikelihood, values: Values) -> dict[str, str]:
        self.effect.check(values)
        return {}

    def estimate(self, problem: Problem) -> Solution:
        return self.solve(problem, bool(problem.estimable.formula.penalised))

    def solve(self, problem: Problem, with_terms: bool) -> Solution:
        totals, likelihood = problem.totals, SummedLikelihood(self, problem)
        enough = 10 * problem.estimable.size + 500  # claims, for starting values
        stride = min(10, totals.nobs // 8_000, totals.with_claims // enough)
        if with_terms:
            solution = fit_terms(likelihood, stride, self.overdispersion, self._glm(likelihood))
        else:
            solution = likelihood.solution(likelihood.optimum(stride))
        return with_balance(solution, problem, self.family, not self.parameters)

    def _glm(self, likelihood: SummedLikelihood) -> Callable[[], SummedLikelihood] | None:
        blocks = self
        while blocks.effect.submodel is not None:
            blocks = MixedLikelihood(blocks.family.submodel, blocks.effect.submodel)
        return None if blocks is self else partial(likelihood.of_submodel, blocks, {})

    def overdispersion(self, problem: Problem, at: Array, values: Values) -> float:
        """How many times too sure of itself the likelihood is, when terms are shrunk against it."""
        return 1.0

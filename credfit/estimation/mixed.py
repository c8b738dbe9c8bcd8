"""The likelihood of a frequency or severity model, from its family and its effect.

The log-likelihood is a sum of row terms, plus a term for each policyholder that depends on its
rows only through its number of claims and one or two sums. The Hessian is therefore a GLM's
plus a term of low rank for each policyholder.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from credfit.effects.effect import Effect
from credfit.estimation.derivatives import (
    Iterate,
    border_through,
    gradients_by,
    gradients_by_spell,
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
from credfit.numerics.design import WIDE
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Parameter, StructuralParameters, Values
from credfit.numerics.rank import solve_scaled
from credfit.numerics.spells import Spells
from credfit.numerics.split import SplitMatrix, SplitSquare
from credfit.portfolio.rows import BLOCK_ROWS, Rows


def _log_normal_equations(rows: Rows, origin: Array) -> Array:
    residual = np.log(rows.y) - rows.predictor(origin)
    return np.vstack([rows.design.gram(1.0), rows.design.transposed_dot(residual)])


def _mixed(hessian: SplitSquare, own: Any, mixing: Jet, k: int, iterate: Iterate) -> SplitSquare:
    """With the curvature between each coordinate and the sum k, whose gradients are ``own``."""
    for i in range(iterate.n_free):
        if (-1 - k, i) in mixing.second:
            slopes = np.broadcast_to(mixing.second[-1 - k, i], mixing.value.shape)
            hessian.add_both_ways(i, own.transposed_dot(slopes))
    return hessian


def _through_sums(
    rows: Rows, spells: Spells | None, sums: tuple[Value, ...], mixing: Jet, iterate: Iterate
) -> Iterator[Derivatives]:
    """The parts of the Hessian that come from the mixing term's curvature in the sums."""
    size, design = rows.n_groups, rows.design
    bent = [k for k in range(len(sums)) if any(-1 - k in pair for pair in mixing.second)]

    def curvature(i: int, j: int) -> Array:
        return np.broadcast_to(mixing.curvature(i, j), size)

    if len(bent) == 1 and iterate.terms is None:
        (k,) = bent
        only = (
            gradients_by_spell(sums[k], rows, spells, iterate)
            if spells
            else gradients_by(sums[k], design, rows.group, size, iterate)
        )
        hessian = only.split_gram(curvature(-1 - k, -1 - k))
        yield iterate.curved(_mixed(hessian, only, mixing, k, iterate))
        return
    gradients = {k: gradients_by(sums[k], design, rows.group, size, iterate) for k in bent}
    in_terms = {
        k: term_gradients_by(sums[k], design, rows.group, size)
        for k in (() if iterate.terms is None else bent)
    }
    for k, own in gradients.items():
        bends = [curvature(-1 - k, -1 - j) for j in bent]
        first, *others = map(SplitMatrix.scaled, gradients.values(), bends)
        hessian, border = (
            _mixed(own.cross(pushed := sum(others, first)), own, mixing, k, iterate),
            None,
        )
        if in_terms:
            for i in range(iterate.n_free):
                pushed.narrow[i] += curvature(-1 - k, i)
            pairs = zip(bends, in_terms.values(), strict=True)
            first, *others = (sparse.diags_array(c) @ gradient for c, gradient in pairs)
            border = border_through(in_terms[k], pushed, sum(others, first))
        yield iterate.curved(hessian, border)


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
        parts = [rows]
        if len(rows) >= BLOCK_ROWS and 0.5 * len(rows) < rows.n_groups < len(rows):
            is_alone = (np.bincount(rows.group) == 1)[rows.group]
            parts = [rows.where(is_alone), rows.where(~is_alone)]

        def spells(part: Rows) -> list[Spells | None]:
            if not self.effect.parameters or part.design.bases or part.n_groups == len(part):
                return []
            return [Spells.of(block.design, block.group) for block in part.blocks()]

        return [(part, spells(part)) for part in parts]

    def derivatives(self, part: Any, iterate: Iterate) -> Derivatives:
        blocks = (zip_longest(rows.blocks(), spells) for rows, spells in part)
        return sum((self._of_block(*block, iterate) for block in chain(*blocks)), iterate.zero())

    def _of_block(self, rows: Rows, spells: Spells | None, iterate: Iterate) -> Derivatives:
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
        return sum(_through_sums(rows, spells, sums, mixing, iterate), total)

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

    def refreshed(self, problem: Problem, u: Array, values: Values) -> Array:
        """With each level of a wide factor at its marginal total, as a subsample has few claims."""
        estimable, family = problem.estimable, self.family
        wide = [p for p in estimable.formula.parts if p.size > WIDE and not p.numeric]
        if not wide or family.starts_on_logs or estimable.constant is None:
            return u
        at, outcome = estimable.design_coefficients(u), problem.sample.schema.roles.outcome

        @np.errstate(all="ignore")  # a start that overflows is left as it is
        def totals(rows: Rows) -> Array:
            w, eta = outcome.quantity.weights(rows.volume), rows.predictor(at)
            mean = family.mean(rows.volume, eta, values)
            return np.array([rows.design.transposed_dot(w * v) for v in (rows.y, mean)])

        sums = problem.rows.total(lambda rows: sum(map(totals, rows.blocks())))
        if not np.isfinite(sums).all():
            return u
        half_a_claim = 0.5 * sums[0, 0] / problem.totals.with_claims
        actual, expected = sums[:, (part := max(wide, key=lambda p: p.size)).columns] + half_a_claim
        # What the levels have in common goes to the constant.
        levels = sparse.hstack([estimable.columns[part.columns], np.ones((part.size, 1))])
        step = lsqr(levels, np.log(actual / expected), iter_lim=20)[0]
        return u + step[:-1] + step[-1] * estimable.constant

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

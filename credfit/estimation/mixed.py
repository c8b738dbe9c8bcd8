"""The likelihood of a frequency or severity model, from its family and its effect.

The log-likelihood is a sum of row terms, plus a term for each policyholder that depends on its
rows only through its number of claims and one or two sums. The Hessian is therefore a GLM's
plus a term of low rank for each policyholder.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from credfit.effects.effect import Effect
from credfit.errors import DataWarning
from credfit.estimation.balance import with_balance
from credfit.estimation.derivatives import (
    Iterate,
    over_panel,
    over_rows,
)
from credfit.estimation.engine import ROUGH, Problem
from credfit.estimation.hausman import driven_coefficient
from credfit.estimation.low_rank import through_sums
from credfit.estimation.solution import Solution
from credfit.estimation.starts import at_marginal_totals, first_coefficients
from credfit.estimation.summed import BlockLikelihood, SummedLikelihood
from credfit.estimation.terms.fitting import fit_terms
from credfit.families.family import Family
from credfit.model_frame.rows import BLOCK_ROWS, Rows
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Parameter, StructuralParameters, Values
from credfit.numerics.spells import PooledDesign, Spells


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
        pooled = PooledDesign(rows.design.dense, spells) if spells else None
        total = over_panel(rows, by_row, mixing, iterate, pooled)
        if iterate.outer:
            return total
        return sum(through_sums(rows, pooled, sums, mixing, iterate), total)

    def first_coefficients(self, problem: Problem) -> Array:
        return first_coefficients(problem, self.family)

    def refreshed(self, problem: Problem, u: Array, values: Values) -> Array:
        return at_marginal_totals(problem, self.family, u, values)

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
        solution = self.solve(problem, bool(problem.estimable.formula.penalised))
        if self.effect.parameters:
            fit_glm = partial(self._fit_glm, problem)
            if finding := driven_coefficient(problem, self, self.family, solution, fit_glm):
                solution.notes.append((self._explain_driven(finding, problem), DataWarning))
        return solution

    def _fit_glm(self, problem: Problem) -> Solution:
        """Fit the same formula without the policyholder's effect."""
        options = replace(problem.options, start={}, cov_type="nonrobust")
        has_terms = bool(problem.estimable.formula.penalised)
        return self._without_effect().solve(replace(problem, options=options), has_terms)

    def _explain_driven(self, finding: str, problem: Problem) -> str:
        """Add the cause and the remedies to the finding that a term is far from the GLM's."""
        remedies = problem.sample.schema.remedies_for_change_over_time(self.effect.is_static_count)
        cause = (
            "The changes within each policyholder's history have driven it there, so the "
            "premiums are wrong for whole classes, whatever their level."
        )
        last_resort = "Hold the term's coefficients at those of the GLM with fixed=."
        return " ".join([finding, cause, *(remedies or [last_resort])])

    def solve(self, problem: Problem, with_terms: bool) -> Solution:
        totals, likelihood = problem.totals, SummedLikelihood(self, problem)
        enough = 10 * problem.estimable.size + 500  # claims, for starting values
        stride = min(10, totals.nobs // 8_000, totals.with_claims // enough)
        if with_terms:
            solution = fit_terms(likelihood, stride, self.overdispersion, self._glm(likelihood))
        else:
            solution = likelihood.solution(likelihood.optimum(stride))
        return with_balance(solution, problem, self.family, not self.parameters)

    def _without_effect(self) -> "MixedLikelihood":
        blocks = self
        while blocks.effect.submodel is not None:
            blocks = MixedLikelihood(blocks.family.submodel, blocks.effect.submodel)
        return blocks

    def _glm(self, likelihood: SummedLikelihood) -> Callable[[], SummedLikelihood] | None:
        blocks = self._without_effect()
        return None if blocks is self else partial(likelihood.of_submodel, blocks, {})

    def overdispersion(self, problem: Problem, at: Array, values: Values) -> float:
        """How many times too sure of itself the likelihood is, when terms are shrunk against it."""
        return 1.0

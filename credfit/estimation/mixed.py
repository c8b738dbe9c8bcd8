"""The marginal likelihood of a frequency or severity model, and the way in which it is fitted.

A model consists of a `Family`, the distribution of a row's response given the policyholder's random
effect, and an `Effect`, the distribution of that effect. A GLM has an effect without parameters.
With the effect integrated out, the log-likelihood is

    the sum over rows of a row term  +  the sum over policyholders of m(claims, S_0, S_1, ...),

where each S_k is a sum over the policyholder's rows, such as its expected number of claims (Jeong
2020). ``family.kernel`` gives the row terms and the summands of the S_k, and
``effect.log_marginal`` gives m. The Hessian is therefore that of a GLM plus a matrix of low rank
for each policyholder.

`MixedLikelihood` holds no data. `SummedLikelihood` applies it to the rows of a `Problem`, and
maximises over a vector x: the coordinates u of the coefficients, and then those of the *structural*
parameters (variances, dispersions and the like). *Penalised terms* are smooths and random
intercepts in the formula. A `Jet` is an array of values with their first and second derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from credfit.effects.effect import Effect
from credfit.errors import DataWarning
from credfit.estimation.balance import check_balance
from credfit.estimation.derivatives import Iterate, sum_over_panel, sum_over_rows, sum_variable
from credfit.estimation.engine import ROUGH_TOLERANCE, Problem
from credfit.estimation.hausman import driven_coefficient
from credfit.estimation.low_rank import low_rank_hessian_over_spells, low_rank_hessians
from credfit.estimation.solution import Solution
from credfit.estimation.starts import match_marginal_totals, starting_coefficients
from credfit.estimation.summed import BlockLikelihood, SummedLikelihood
from credfit.estimation.terms.fitting import fit_terms
from credfit.families.family import Family
from credfit.model_frame.rows import BLOCK_ROWS, Rows
from credfit.numerics.jet import Array, Jet, Value, add_weighted_derivatives, as_jet, take, value_of
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Parameter, StructuralParameters, Values
from credfit.numerics.spells import PooledDesign, Spells

# The subsample for starting values must be large enough to estimate every coefficient roughly.
_MAX_STRIDE = 10
_MIN_SUBSAMPLE_ROWS = 8_000
_MIN_SUBSAMPLE_CLAIMS = 500  # rows with a claim, to which the next constant adds
_SUBSAMPLE_CLAIMS_PER_COEFFICIENT = 10


def _subsample_stride(problem: Problem) -> int:
    """Return the n for which every n-th policyholder is enough to give starting values."""
    totals = problem.totals
    n_coefficients = problem.estimable.size
    claims_needed = _MIN_SUBSAMPLE_CLAIMS + _SUBSAMPLE_CLAIMS_PER_COEFFICIENT * n_coefficients
    return min(_MAX_STRIDE, totals.nobs // _MIN_SUBSAMPLE_ROWS, totals.with_claims // claims_needed)


@dataclass(frozen=True)
class MixedLikelihood(BlockLikelihood):
    """The log-likelihood of a family with a random effect for each policyholder."""

    family: Family
    effect: Effect

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The structural parameters of the family and of the effect."""
        return self.family.parameters + self.effect.parameters

    def structural(self, problem: Problem) -> StructuralParameters:
        """Divide the structural parameters into the free ones and those that the user has fixed."""
        return self.effect.structural(self.parameters, problem.options.fixed)

    def shift(self, values: Values) -> Value:
        """Return what is added to the intercept when the effect is scaled to mean one."""
        return self.effect.shift(values)

    def prepare(self, rows: Rows) -> Any:
        """Return a list of sets of rows, each with the spells of its blocks.

        The policyholders of one row are set apart if they are many. They are many in a severity
        model, and their derivatives are cheaper to compute.
        """
        sets = [rows]
        if len(rows) >= BLOCK_ROWS and len(rows) / 2 < rows.n_groups < len(rows):
            is_only_row = (np.bincount(rows.group) == 1)[rows.group]
            sets = [rows.where(is_only_row), rows.where(~is_only_row)]
        if rows.design.bases:  # A smooth is slow to cut into blocks, so that is done only once.
            return [(block, []) for some_rows in sets for block in some_rows.blocks()]
        return [(some_rows, self._spells_by_block(some_rows)) for some_rows in sets]

    def _spells_by_block(self, rows: Rows) -> list[Spells | None]:
        """Find each block's runs of rows with the same levels, where those speed up the Hessian."""
        if not self.effect.parameters or rows.n_groups == len(rows):
            return []
        return [Spells.of(block.design, block.group) for block in rows.blocks()]

    def derivatives(self, part: Any, iterate: Iterate) -> Derivatives:
        """Return the log-likelihood of the result of `prepare`, with its gradient and Hessian."""
        total = iterate.zero()
        for rows, spells_by_block in part:
            for block, spells in zip_longest(rows.blocks(), spells_by_block):
                total = total + self._derivatives_of_rows(block, spells, iterate)
        return total

    def _derivatives_of_rows(
        self, rows: Rows, spells: Spells | None, iterate: Iterate
    ) -> Derivatives:
        """Return the log-likelihood of a block of whole policyholders, with its derivatives.

        With ``iterate.outer``, the outer products of their scores are returned instead.
        """
        values = iterate.values
        predictor = iterate.predictor(rows)
        rows = iterate.differentiated(rows)
        row_term, claims, summands = self.family.kernel(rows.y, rows.volume, predictor, values)
        if rows.n_groups == len(rows) and not iterate.outer:
            # Each sum has one summand, so m is a row term too, and the Hessian is a GLM's.
            log_likelihood = row_term + self.effect.log_marginal(claims, list(summands), values)
            return sum_over_rows(as_jet(log_likelihood), rows.design, iterate)

        # Differentiate m with the sums as independent variables.
        variables = [sum_variable(k) for k in range(len(summands))]
        sums = [
            Jet.variable(rows.total(value_of(summand)), variable)
            for summand, variable in zip(summands, variables, strict=True)
        ]
        marginal = as_jet(self.effect.log_marginal(rows.total(claims), sums, values))

        # By the chain rule, each row adds the derivatives of its summands times the slopes of m.
        slopes = [take(marginal.first[variable], rows.group) for variable in variables]
        by_row = add_weighted_derivatives(row_term, slopes, summands)
        pooled = None if spells is None else PooledDesign(rows.design.dense, spells)
        total = sum_over_panel(rows, by_row, marginal, iterate, pooled)
        if iterate.outer:
            return total
        if pooled is not None and len(summands) == 1:
            return total + low_rank_hessian_over_spells(
                rows, pooled, summands[0], marginal, iterate
            )
        return sum(low_rank_hessians(rows, summands, marginal, iterate), total)

    def starting_coefficients(self, problem: Problem) -> Array:
        return starting_coefficients(problem, self.family)

    def improve_subsample_estimates(self, problem: Problem, u: Array, values: Values) -> Array:
        return match_marginal_totals(problem, self.family, u, values)

    def search(self, likelihood: SummedLikelihood, u: Array, tolerance: float) -> Optimum:
        """Maximise the likelihood, starting from the coefficients' coordinates u.

        If the effect has a submodel (a simpler special case, such as no effect), that is fitted
        first, by this same method. Its estimates give the starting values, and the result is made
        no worse than its fit.
        """
        if self.effect.submodel is None:
            return likelihood.maximize(likelihood.at(self.family.start, u), tolerance)
        simpler = MixedLikelihood(self.family.submodel, self.effect.submodel)
        # Of the fixed structural parameters, only a slope means the same in the submodel. That is
        # the dependence of a claim's size on the count, which unlike a variance can be negative.
        slopes = [p.name for p in simpler.parameters if p.low < 0]
        held = likelihood.structural.held
        fixed_slopes = {name: held[name] for name in slopes if name in held}
        submodel = likelihood.of_submodel(simpler, fixed_slopes)
        submodel_tolerance = max(tolerance, ROUGH_TOLERANCE)
        submodel_fit = simpler.search(submodel, u, submodel_tolerance)

        values = submodel.values(submodel_fit.x)
        optima = [
            likelihood.maximize(likelihood.at(values | start, submodel_fit.x), tolerance)
            for start in self.effect.starts(values)
        ]
        # The submodel's exact maximum may lie above its rough one by up to the tolerance.
        value_to_reach = submodel_fit.at.value + submodel_tolerance
        x_of_submodel = likelihood.at(self.effect.as_submodel(values), submodel_fit.x)
        return likelihood.best_including_submodels(
            optima, [(value_to_reach, x_of_submodel)], tolerance
        )

    def diagnose(self, likelihood: SummedLikelihood, values: Values) -> dict[str, str]:
        """Refuse estimates at which no premium is finite. No parameter is declared unidentified."""
        self.effect.check(values)
        return {}

    def estimate(self, problem: Problem) -> Solution:
        """Fit the model, and add a warning if a term's coefficients are far from the GLM's."""
        solution = self.solve(problem, with_terms=bool(problem.estimable.formula.penalised))
        if self.effect.parameters:
            fit_glm = partial(self._fit_glm, problem)
            finding = driven_coefficient(problem, self, self.family, solution, fit_glm)
            if finding:
                solution.notes.append((self._add_cause_and_remedy(finding, problem), DataWarning))
        return solution

    def _fit_glm(self, problem: Problem) -> Solution:
        """Fit the same formula without the policyholder's effect."""
        options = replace(problem.options, start={}, cov_type="nonrobust")
        has_terms = bool(problem.estimable.formula.penalised)
        return self._without_effect().solve(replace(problem, options=options), has_terms)

    def _add_cause_and_remedy(self, finding: str, problem: Problem) -> str:
        """Complete the warning that a term is far from the GLM's."""
        remedies = problem.sample.schema.remedies_for_change_over_time(
            self.effect.is_static_count_effect
        )
        cause = (
            "The changes within each policyholder's history have driven it there, so the "
            "premiums are wrong for whole classes, whatever their level."
        )
        last_resort = "Hold the term's coefficients at those of the GLM with fixed=."
        return " ".join([finding, cause, *(remedies or [last_resort])])

    def solve(self, problem: Problem, with_terms: bool) -> Solution:
        """Fit the model with or without its penalised terms, and compare actual with expected."""
        likelihood = SummedLikelihood(self, problem)
        stride = _subsample_stride(problem)
        if with_terms:
            make_glm = self._glm_factory(likelihood)
            solution = fit_terms(likelihood, stride, self.family, make_glm)
        else:
            solution = likelihood.solution(likelihood.optimum(stride))
        is_poisson_glm = not self.parameters
        return check_balance(solution, problem, self.family, is_poisson_glm)

    def _without_effect(self) -> "MixedLikelihood":
        """Return the GLM at the end of the chain of submodels, which may be this model itself."""
        model = self
        while model.effect.submodel is not None:
            model = MixedLikelihood(model.family.submodel, model.effect.submodel)
        return model

    def _glm_factory(self, likelihood: SummedLikelihood) -> Callable[[], SummedLikelihood] | None:
        """Return a function that builds the GLM's likelihood, or None if this model is the GLM.

        The fit of the penalised terms falls back on it for starting values.
        """
        glm = self._without_effect()
        return None if glm is self else partial(likelihood.of_submodel, glm, {})

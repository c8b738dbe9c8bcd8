"""Reading estimates off a penalised mode. The terms are integrated out of the covariance."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import linalg, sparse

from credfit.estimation.engine import Problem
from credfit.estimation.joint import ConditionalTerms
from credfit.estimation.solution import Solution, TermEstimates, boundary_notes
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.cautions import thinness_notes
from credfit.estimation.terms.coordinates import FREE, TermCoordinates, variance_of
from credfit.estimation.terms.working import Information, Mode
from credfit.formula.penalised import CredibilityTerm
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import StructuralParameters


@dataclass(frozen=True)
class TermTotals:
    """By column of a term."""

    rows: Array
    exposure: Array
    claims: Array


@dataclass(frozen=True)
class Found:
    """Where a search ended. The derivatives are times ``share``, which tempers the likelihood."""

    optimum: Optimum
    terms: TermCoordinates
    b: Array
    mode: Mode
    share: float


def _by_column(rows: Rows, outcome: Outcome) -> Array:
    weights = 1.0, rows.volume, rows.claims(outcome)
    return np.hstack([[basis.transposed_dot(w) for w in weights] for basis in rows.design.bases])


def term_totals(problem: Problem) -> list[TermTotals]:
    outcome, terms = problem.sample.schema.roles.outcome, problem.estimable.formula.penalised
    totals = problem.rows.total(_by_column, outcome)
    if outcome.keeps_empty_rows:  # its exposure is the rows, with claims or without
        totals[1] = problem.sample.rows.total(_by_column, outcome)[0]
    ends = np.cumsum([term.size for term in terms])[:-1]
    return [TermTotals(*own) for own in np.split(totals, ends, axis=1)]


def _profiled(likelihood: SummedLikelihood, found: Found) -> Solution:
    optimum, terms, b, mode, share = vars(found).values()
    at, f, spread = optimum.at, likelihood.n_coefficients, terms.spread(mode.variances)[:, None]
    assert at.border is not None
    system = Information(at.hessian, at.border, 0, terms).penalised(mode.variances)
    scaled = system.solve(spread * at.border.side)
    follow = spread * scaled  # how the terms' mode moves with each other coordinate
    hessian, meat = at.hessian + at.border.side.T @ follow, None
    # The structural parameters are the likelihood's own, whatever tempers the coefficients.
    unit = np.where(np.arange(len(hessian)) < f, 1.0, share**-0.5)
    if (sandwich := likelihood.meat(optimum.x, terms.columns @ b)) is not None:
        correction, outer = sandwich
        assert outer.border is not None
        border, prior = terms.projected(outer.border), scaled[terms.penalty != FREE]
        mixed = follow.T @ border.side
        meat = outer.hessian + mixed + mixed.T + follow.T @ (border.corner @ follow)
        meat = (correction * share**2 * meat + prior.T @ prior) * unit * unit[:, None]
    plain = Derivatives(at.value / share, at.gradient / share, hessian * unit * unit[:, None])
    solution = likelihood.solution_with_meat(replace(optimum, at=plain), meat)
    assert solution.joint is not None
    names = [p.name for p in likelihood.structural.free]
    kept = np.r_[np.ones(f, dtype=bool), ~np.isin(names, solution.boundary + solution.unidentified)]
    given = ConditionalTerms(
        terms.columns @ sparse.diags_array(spread[:, 0]), scaled[:, kept], system
    )
    return replace(solution, joint=replace(solution.joint, terms=given))


def _estimates(problem: Problem, end: Found, totals: list[TermTotals]) -> tuple[TermEstimates, ...]:
    optimum, terms, b, mode, share = vars(end).values()
    information = -optimum.at.border.corner.diagonal()
    found, spread, start = [], terms.spread(mode.variances), 0
    for j, term in enumerate(problem.estimable.formula.penalised):
        own = np.flatnonzero(terms.term == j)
        columns = terms.columns[:, own][start : (start := start + term.size)]
        cov = mode.posterior[own] * spread[own] ** 2
        if not isinstance(term, CredibilityTerm):
            root, place = columns.toarray() * spread[own], problem.estimable.size + own
            cov = root @ mode.system.head_inverse[np.ix_(place, place)] @ root.T
        counts = max(float(mode.edf[j]), 0.0), int((terms.penalty[own] == FREE).sum())
        tallies = totals[j].exposure, totals[j].claims
        new_level_effect, influence = 0.0, np.zeros(term.size)
        if isinstance(term, CredibilityTerm):
            new_level_effect = float(np.log(np.exp(b[own]).mean()))
            variance = mode.variances[j]
            influence = share * variance / (1.0 + variance * information[own])
        effects = columns @ b[own], cov
        found.append(TermEstimates(*effects, *counts, *tallies, new_level_effect, influence))
    return tuple(found)


def with_terms(likelihood: SummedLikelihood, found: Found, totals: list[TermTotals]) -> Solution:
    optimum, terms, b, mode, share = vars(found).values()
    problem, variances = likelihood.problem, mode.variances
    estimates = _estimates(problem, found, totals)
    if optimum.converged and not variances.any() and not (terms.penalty == FREE).any():
        solution = likelihood.solution(likelihood.maximize(optimum.x, 1e-10))
    else:
        solution = _profiled(likelihood, found)
        if share != 1:
            text = f"The terms and the standard errors take the claims as {1 / share:.3g} times as "
            solution.notes.append(
                (text + "dispersed as the likelihood does, as Pearson's estimate has it.", None)
            )
    solution.notes += thinness_notes(problem, solution, sum(term.edf for term in estimates))
    parameters = [*map(variance_of, problem.estimable.formula.penalised)]
    is_free = np.array([p.name not in problem.options.fixed for p in parameters])
    inside, cov = np.ix_(*[is_free & (variances > 0)] * 2), np.full((len(variances),) * 2, np.nan)
    cov[inside] = np.linalg.pinv(mode.information[inside]) * np.outer(variances, variances)[inside]
    cov = linalg.block_diag(solution.cov, cov)
    silent = np.isnan(np.diag(cov))
    cov[silent], cov[:, silent] = np.nan, np.nan
    vanished = list(compress(parameters, is_free & (variances == 0)))
    solution.boundary += [p.name for p in vanished]
    solution.notes += boundary_notes(dict.fromkeys(vanished, 0.0))
    every = [*solution.structural.parameters, *parameters]
    return replace(
        solution,
        values=np.r_[solution.values, variances],
        cov=cov,
        structural=StructuralParameters(every, problem.options.fixed),
        k_params=solution.k_params + sum(term.edf + term.n_free for term in estimates),
        terms=estimates,
    )

"""Turning the end of the iteration for penalised terms into the estimates that results keep.

A `PenalisedFit` has the terms' coefficients: first one for each *level* of the credibility terms,
and then one for each *spline* of the smooths. Its ``mode`` has their variances, their effective
degrees of freedom (edf) and their posterior covariance, in coordinates that are scaled by the prior
standard deviations. A `Solution` has the estimates of all parameters, with the summary's notes.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import special

from credfit.errors import IdentificationWarning
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution, TermEstimates, boundary_notes
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import variance_of
from credfit.estimation.terms.covariance import covariance_with_variances, solution_in_x
from credfit.estimation.terms.iteration import PenalisedFit
from credfit.estimation.terms.thin_ends import thin_end_notes
from credfit.estimation.terms.uncertainty import VarianceUncertainty
from credfit.formula.penalised import PenalisedTerm, SmoothTerm
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import TOLERANCE
from credfit.numerics.parameters import StructuralParameters

# If most of a curve's coefficients vary by more, they are uncertain by a factor of 20,000.
_MAX_SPLINE_VARIANCE = 100.0


@dataclass(frozen=True)
class TermTotals:
    """The totals of the rows, the exposure and the claims, weighted by each column of one term."""

    rows: Array
    exposure: Array
    claims: Array


def _totals_by_column(rows: Rows, outcome: Outcome) -> Array:
    weights = np.ones(len(rows)), rows.volume, rows.claims(outcome)
    return np.hstack([[basis.transposed_dot(w) for w in weights] for basis in rows.design.bases])


def term_totals(problem: Problem) -> list[TermTotals]:
    """Return the totals of each penalised term, over the rows of the likelihood."""
    outcome = problem.sample.schema.roles.outcome
    totals = problem.rows.total(_totals_by_column, outcome)
    if outcome.keeps_empty_rows:  # The exposure of a severity model counts claim-free rows too.
        totals[1] = problem.sample.rows.total(_totals_by_column, outcome)[0]
    ends = np.cumsum([term.size for term in problem.estimable.formula.penalised])
    return [TermTotals(*of_term) for of_term in np.split(totals, ends[:-1], axis=1)]


def _credibility_estimates(fit: PenalisedFit, j: int, totals: TermTotals) -> TermEstimates:
    """Return the estimates of the credibility term at position j."""
    mode = fit.mode
    coordinates = mode.model.coordinates
    levels = np.flatnonzero(coordinates.term_of_level == j)
    coefficients = fit.coefficients[levels]
    variance = mode.variances[j]
    information = -mode.model.border.level_diagonal()[levels]
    return TermEstimates(
        coefficients=coefficients,
        cov=variance * mode.posterior_variances[coordinates.n_of_smooths + levels],
        edf=max(float(mode.edf[j]), 0.0),
        n_free=0,
        exposure=totals.exposure,
        claims=totals.claims,
        new_level_effect=float(special.logsumexp(coefficients) - np.log(len(levels))),
        influence=variance / (1.0 + variance * information) / fit.pearson_ratio,
    )


def _smooth_estimates(fit: PenalisedFit, j: int, totals: TermTotals) -> TermEstimates:
    """Return the estimates of the smooth at position j."""
    mode = fit.mode
    coordinates = mode.model.coordinates
    curves = [curve for curve in coordinates.curves if curve.term == j]
    splines = slice(curves[0].splines.start, curves[-1].splines.stop)
    own = np.flatnonzero(coordinates.term == j)
    unknowns = mode.model.n_fixed + own
    to_splines = coordinates.to_splines[splines, own] * mode.scales[unknowns]
    return TermEstimates(
        coefficients=fit.coefficients[len(coordinates.term_of_level) :][splines],
        cov=to_splines @ mode.system.head_inverse[np.ix_(unknowns, unknowns)] @ to_splines.T,
        edf=max(float(mode.edf[j]), 0.0),
        n_free=sum(curve.straight.shape[1] for curve in curves),
        exposure=totals.exposure,
        claims=totals.claims,
        new_level_effect=0.0,
        influence=np.zeros(len(to_splines)),
    )


def _dispersion_note(fit: PenalisedFit) -> Note:
    text = (
        "The terms and the standard errors of the coefficients are found under Pearson's "
        f"dispersion, which is {fit.pearson_ratio:.3g} times phi. It is taken from leave-one-out "
        "residuals, so that the terms do not follow single large claims."
    )
    return text, None


def _undetermined_curve_notes(
    terms: tuple[PenalisedTerm, ...], estimates: list[TermEstimates]
) -> list[Note]:
    """Warn of each smooth whose unpenalised straight part the claims hardly determine."""
    notes: list[Note] = []
    for term, term_estimates in zip(terms, estimates, strict=True):
        if isinstance(term, SmoothTerm):
            by_curve = np.diag(term_estimates.cov).reshape(term.n_curves, -1)
            if (np.median(by_curve, axis=1) > _MAX_SPLINE_VARIANCE).any():
                where = " in some levels" if term.n_curves > 1 else ""
                text = (
                    f"The claims cannot determine the slope of {term.name}{where}, so those "
                    "multipliers are meaningless. Merge levels that have only a claim or two, or "
                    "take the term out."
                )
                notes.append((text, IdentificationWarning))
    return notes


def solution_with_terms(
    likelihood: SummedLikelihood,
    fit: PenalisedFit,
    uncertainty: VarianceUncertainty,
    totals: list[TermTotals],
) -> Solution:
    """Return all estimates of a fit, with the terms' variances as its last parameters."""
    problem = likelihood.problem
    terms = problem.estimable.formula.penalised
    variances = fit.mode.variances
    have_all_vanished = not variances.any() and fit.mode.model.coordinates.is_penalised.all()
    if fit.converged and have_all_vanished:  # The result is then exactly that without the terms.
        solution = likelihood.solution(likelihood.maximize(fit.x, TOLERANCE))
    else:
        solution = solution_in_x(likelihood, fit, uncertainty)
        if fit.pearson_ratio != 1.0:
            solution.notes.append(_dispersion_note(fit))

    estimates = []
    for j, term in enumerate(terms):
        is_smooth = isinstance(term, SmoothTerm)
        estimates_of = _smooth_estimates if is_smooth else _credibility_estimates
        estimates.append(estimates_of(fit, j, totals[j]))
    degrees_of_freedom = sum(term.edf + term.n_free for term in estimates)
    parameters = [variance_of(term) for term in terms]
    vanished = list(compress(parameters, fit.is_free & (variances == 0)))
    notes = solution.notes + boundary_notes(dict.fromkeys(vanished, 0.0))
    if fit.converged:
        notes += _undetermined_curve_notes(terms, estimates)
        notes += thin_end_notes(problem.estimable.formula, estimates, problem.totals.nobs)
    all_parameters = [*solution.structural.parameters, *parameters]
    return replace(
        solution,
        values=np.r_[solution.values, variances],
        cov=covariance_with_variances(likelihood, solution, fit, uncertainty),
        structural=StructuralParameters(all_parameters, problem.options.fixed),
        boundary=solution.boundary + [parameter.name for parameter in vanished],
        k_params=solution.k_params + degrees_of_freedom + float(uncertainty.allowance.sum()),
        notes=notes,
        terms=tuple(estimates),
    )

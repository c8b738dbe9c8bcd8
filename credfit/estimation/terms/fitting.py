"""The fit of a model with penalised terms (credibility terms and smooths), from start to finish.

`fit_terms` sets up the terms' coordinates, finds starting values, runs the `Iteration`, and builds
the `Solution`. The vector x has the ordinary or *fixed* coefficients, and then the structural
parameters. A smooth consists of one or more curves, each with a *straight* part that has no
penalty.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from credfit.errors import CredfitError, DataError, FitError
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.estimates import solution_with_terms, term_totals
from credfit.estimation.terms.glm_bias import widen_errors_by_bias
from credfit.estimation.terms.information import Information
from credfit.estimation.terms.iteration import Iteration, PenalisedFit, Point
from credfit.estimation.terms.uncertainty import variance_uncertainty
from credfit.families.family import Family
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.rank import dependent_columns

_MIN_STRIDE = 8  # A larger subsample costs more than the passes that it saves.
_MIN_RELATIVE_INFORMATION = 1e-9  # of a column, given the earlier ones; less is rounding error


def _drop_repeated_straight_parts(
    likelihood: SummedLikelihood, coordinates: TermCoordinates, point: Point
) -> TermCoordinates:
    """Drop the straight parts that the rest of the formula has already, as in ``x + s(x)``.

    Those of a curve without rows are dropped too. A monotone curve cannot spare its straight part,
    so it comes first in the order, and it is an error if a fixed coefficient repeats it.
    """
    border = point.border
    if not coordinates.curves:
        return coordinates
    n_fixed = likelihood.n_coefficients
    order = np.argsort([not curve.sign for curve in coordinates.curves], kind="stable")
    starts = n_fixed + np.cumsum([0, *(curve.directions.shape[1] for curve in coordinates.curves)])
    information = Information(point.derivatives.hessian[:n_fixed, :n_fixed], border, coordinates)
    spline_information = -np.diag(border.with_splines[border.n_levels :])

    columns = list(range(n_fixed))
    sizes = list(np.diag(information.head)[:n_fixed])
    for i in order:
        curve = coordinates.curves[i]
        n_straight = curve.straight.shape[1]
        columns += range(starts[i], starts[i] + n_straight)
        # A centred column can be all rounding error, so the splines' information sets the scale.
        sizes += [spline_information[curve.splines].sum()] * n_straight
    thresholds = _MIN_RELATIVE_INFORMATION * np.abs(sizes)
    is_repeated = np.zeros(len(information.head), dtype=bool)
    is_repeated[columns] = dependent_columns(information.head[np.ix_(columns, columns)], thresholds)
    has_no_information = np.zeros(len(information.head), dtype=bool)
    has_no_information[columns] = np.diag(information.head)[columns] <= thresholds

    curves = []
    for curve, start in zip(coordinates.curves, starts, strict=False):
        own = slice(start, start + curve.straight.shape[1])
        if curve.sign and has_no_information[own].any():  # The rows have one value, or none.
            curve = replace(curve, bent=curve.bent[:, :0], sign=0)
        elif curve.sign and is_repeated[own].any():
            name = likelihood.problem.estimable.formula.penalised[curve.term].name
            raise DataError(
                f"Another term of the formula has the straight part of {name}, so their sum could "
                "not be held to the shape. Take that term out: the smooth includes a straight line."
            )
        curves.append(replace(curve, straight=curve.straight[:, ~is_repeated[own]]))
    return replace(coordinates, curves=tuple(curves))


def _has_premium(likelihood: SummedLikelihood, fit: PenalisedFit) -> bool:
    """Say whether the fit has converged to parameters at which the mean is finite."""
    try:
        likelihood.blocks.diagnose(likelihood, likelihood.values(fit.x))
    except FitError:
        return False
    return fit.converged


def _terms_as_offset(rows: Rows, coefficients: Array) -> Rows:
    return replace(rows, offset=rows.predictor(np.r_[np.zeros(rows.design.width), coefficients]))


def _start_from_glm(iteration: Iteration, glm: SummedLikelihood, stride: int) -> Point:
    """Return the GLM's terms, with the mixed model's other parameters fitted beside them.

    This is the start for very strong terms. In a fit without them, the policyholder's effect takes
    their place, and may get so heavy a tail that the iteration never recovers.
    """
    no_terms = np.zeros(sum(term.size for term in glm.problem.estimable.formula.penalised))
    glm_start = Point.at(glm, glm.optimum(stride, is_rough=True).x, no_terms)
    coefficients = Iteration(glm, iteration.coordinates).run(glm_start).coefficients
    likelihood = iteration.likelihood
    rows = likelihood.problem.rows.map(_terms_as_offset, coefficients)
    given_terms = SummedLikelihood(likelihood.blocks, replace(likelihood.problem, rows=rows))
    return Point.at(likelihood, given_terms.optimum(stride, is_rough=True).x, coefficients)


def _prepare(
    likelihood: SummedLikelihood, coordinates: TermCoordinates, start: Point, family: Family | None
) -> Iteration:
    """Set up the iteration. ``family`` is that of a GLM, and None for a mixed model."""
    return Iteration(
        likelihood,
        _drop_repeated_straight_parts(likelihood, coordinates, start),
        has_laplace_term=family is None,
        pearson_family=family if family is not None and family.parameters else None,
    )


def _starting_point(
    likelihood: SummedLikelihood, coordinates: TermCoordinates, stride: int, family: Family | None
) -> Point:
    """Start from a rough fit without the terms.

    In a large table with smooths, a rough fit with the terms to a subsample saves further passes.
    """
    x = likelihood.optimum(stride, is_rough=True).x
    coefficients = np.zeros(
        sum(term.size for term in likelihood.problem.estimable.formula.penalised)
    )
    if stride >= _MIN_STRIDE and coordinates.curves:
        subsample = likelihood.on_subsample(stride, x[: likelihood.n_coefficients])
        start = Point.at(subsample, x, coefficients)
        # A subsample may be too small for a term. If all rows are, the fit to them will say so.
        with suppress(CredfitError):
            if start.derivatives.finite:
                fit = _prepare(subsample, coordinates, start, family).run(start, is_rough=True)
                if fit.converged:
                    return Point.at(likelihood, fit.x, fit.coefficients)
    return Point.at(likelihood, x, coefficients)


def fit_terms(
    likelihood: SummedLikelihood,
    stride: int,
    family: Family,
    make_glm: Callable[[], SummedLikelihood] | None,
) -> Solution:
    """Estimate a model with its penalised terms, starting from a rough fit without them.

    Every ``stride``-th policyholder is enough for that rough fit. ``make_glm`` builds the
    likelihood without the policyholder's effect, and is None if the model is itself a GLM.
    """
    totals = term_totals(likelihood.problem)
    terms = likelihood.problem.estimable.formula.penalised
    coordinates = TermCoordinates.of(terms, [total.rows for total in totals])
    glm_family = family if make_glm is None else None
    with np.errstate(all="ignore"):  # A trial step may overflow, and is then halved.
        start = _starting_point(likelihood, coordinates, stride, glm_family)
        if not start.derivatives.finite:  # This raises the error for bad starting values.
            not_finite = replace(start.derivatives, value=-np.inf)
            return likelihood.solution(Optimum(start.x, not_finite, converged=False, iterations=0))
        iteration = _prepare(likelihood, coordinates, start, glm_family)
        fit = iteration.run(start)
        if make_glm is not None and not _has_premium(likelihood, fit):
            start = _start_from_glm(iteration, make_glm(), stride)
            if start.derivatives.finite:
                fit = iteration.run(start)
        uncertainty = variance_uncertainty(fit.mode, fit.is_free)
        solution = solution_with_terms(likelihood, fit, uncertainty, totals)
        if iteration.pearson_family is not None and fit.converged and fit.mode.variances.any():
            solution = widen_errors_by_bias(likelihood, family, fit, uncertainty, solution)
    return replace(solution, method="laplace") if iteration.has_laplace_term else solution

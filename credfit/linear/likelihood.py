"""The normal likelihood of a linear model, with its coefficients profiled out."""

import copy
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, sparse

from credfit.errors import DataError, listing
from credfit.estimation.engine import Likelihood, Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Solution
from credfit.linear.algebra.risks import Columns
from credfit.linear.covariance import (
    LIKELIHOOD_METHODS,
    Covariance,
    Plan,
    Structure,
    VarianceRatios,
)
from credfit.model_frame.rows import Rows
from credfit.numerics.differences import central_differences
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum, best_of
from credfit.numerics.parameters import Values
from credfit.numerics.rank import solve_scaled

_TOLERANCE = 1e-8  # differences resolve no more
_THOROUGH_BELOW = 20_000  # rows; larger portfolios are too informative for a second optimum


def residual_columns(
    rows: Rows, y: Array, estimable: EstimableCoefficients
) -> tuple[Array, Columns]:
    """The least-squares coefficients, and the columns led by their residual, which keeps digits."""
    design, w = rows.design, rows.volume
    gram = sum((block.design.gram(block.volume) for block in rows.blocks()), np.zeros(()))
    residual = y - rows.predictor(estimable.origin)
    down = estimable.columns.T
    u = solve_scaled(down @ gram @ down.T, down @ design.transposed_dot(w * residual))
    residual -= design.dot(estimable.columns @ u)
    weighted = w * residual
    edge = np.r_[weighted @ residual, design.transposed_dot(weighted)]
    whole = np.block([[edge[None]], [edge[1:, None], gram]])
    return u, Columns(rows, design.led_by(residual), whole)


class ProfileLikelihood(Likelihood):
    n_coefficients = 0

    def __init__(self, covariance: Covariance, plan: Plan, problem: Problem) -> None:
        self.problem, self.structural = problem, plan.structural
        self._covariance, self._plan, rows = covariance, plan, problem.rows.parts[0]
        self._is_restricted = problem.options.method == "reml"
        self._freedom = len(rows) - problem.estimable.size * self._is_restricted
        self._log_weights = np.log(rows.volume).sum()
        lift = sparse.block_diag([sparse.eye_array(1), problem.estimable.columns], format="csr")
        self._reduce = lru_cache(64)(partial(_profile, plan.structure, lift))

    def _profiled(self, values: Values) -> tuple[Array, Array, float, float, float]:
        # Rounded, so that a change of sigma2 alone finds its ratios in the cache.
        return self._reduce(tuple(float(f"{r:.12e}") for r in self._covariance.ratios(values)))

    def _half_log_determinant(self, values: Values) -> float:
        *_, log_determinant, restriction = self._profiled(values)
        scale = self._freedom * np.log(2.0 * np.pi * values["sigma2"]) - self._log_weights
        return 0.5 * (scale + log_determinant + (restriction if self._is_restricted else 0.0))

    def _value(self, x: Array) -> float:
        try:
            squares = self._profiled(values := self.values(x))[2]
            return -self._half_log_determinant(values) - 0.5 * squares / values["sigma2"]
        except linalg.LinAlgError:  # a trial step so far out that nothing is left of a column
            return -np.inf

    def derivatives(self, x: Array) -> Derivatives:
        found = central_differences(self._value, x, self.structural.box)
        if not self._plan.ridges or not found.finite:
            return found
        # A step along a ridge would follow the rounding errors, so the ridge is given a curvature.
        curvatures, axes = np.linalg.eigh(found.hessian)
        curvatures[np.argsort(np.abs(curvatures))[: self._plan.ridges]] = -np.abs(curvatures).mean()
        return replace(found, hessian=(axes * curvatures) @ axes.T)

    def optimum(self) -> Optimum:
        """It is never below that of a model with one effect less."""
        own, start = self.structural, self._plan.start
        best = self.maximize(own.coordinates(start | self.problem.options.start), _TOLERANCE)
        if not isinstance(own, VarianceRatios) or not np.isfinite(best.at.value):
            return best
        is_small, submodels = len(self.problem.rows.parts[0]) < _THOROUGH_BELOW, []
        for p in (p for p in own.free if (p.null is not None and is_small) or p.name == "rho"):
            smaller = copy.copy(self)
            smaller.structural = VarianceRatios(own.parameters, own.held | {p.name: 0.0})
            found = smaller.maximize(smaller.structural.coordinates(start), _TOLERANCE)
            submodels.append((found.at.value - 1e-8, own.coordinates(smaller.values(found.x))))
        starts = self._covariance.other_starts(own, self.values(best.x)) if is_small else []
        rivals = [self.maximize(own.coordinates(start), _TOLERANCE) for start in starts]
        return best_of([best, *rivals, self.never_below([best], submodels, _TOLERANCE)])

    def at_moments(self) -> Optimum:
        """The curvature only stands in: moment estimates have a covariance of their own."""
        x = self.structural.coordinates(self._plan.start)
        with np.errstate(all="ignore"):
            at = Derivatives(self._value(x), np.zeros(len(x)), -np.eye(len(x)))
        return Optimum(x, at, self._plan.converged, 0)

    def with_coefficients(self, found: Optimum, u: Array, constant: float) -> Optimum:
        """The optimum in all coordinates. The two blocks are asymptotically independent."""
        step, information, *_ = self._profiled(values := self.values(found.x))
        hessian = linalg.block_diag(-information / values["sigma2"], found.at.hessian)
        gradient = np.r_[np.zeros(len(u)), found.at.gradient]
        at = Derivatives(self._value(found.x) + constant, gradient, hessian)
        return replace(found, x=np.r_[u + step, found.x], at=at)


def _profile(
    structure: Structure, lift: sparse.csr_array, ratios: tuple[float, ...]
) -> tuple[Array, Array, float, float, float]:
    """The coefficients, their information, the sum of squares, and both log determinants."""
    matrix, log_determinant = structure.reduce(ratios)
    matrix = lift.T @ (lift.T @ matrix).T
    information = matrix[1:, 1:]
    root = linalg.cho_factor(information, check_finite=False)
    step = linalg.cho_solve(root, matrix[1:, 0], check_finite=False)
    squares = max(matrix[0, 0] - step @ matrix[1:, 0], 0.0)
    return step, information, squares, log_determinant, 2.0 * np.log(np.diag(root[0])).sum()


def _put_moment_errors(solution: Solution, plan: Plan) -> None:
    assert plan.cov is not None
    own, names = slice(-len(plan.cov), None), np.array([p.name for p in plan.structural.parameters])
    is_open = ~np.isnan(np.diag(solution.cov)[own])
    solution.cov[own, own] = np.where(np.outer(is_open, is_open), plan.cov, np.nan)
    text = (
        "These are moment estimates, with their standard errors for normal data. The "
        "log-likelihood, AIC and BIC are those of the normal likelihood at them, not at its "
        "maximum."
    )
    solution.notes.append((text, None))
    if (is_biased := is_open & np.isnan(np.diag(plan.cov))).any():
        text = (
            f"There is no standard error for {listing(names[is_biased])}: this method averages "
            "estimates that it cuts off at zero, which biases them. The other methods give one."
        )
        solution.notes.append((text, None))


def estimate_linear(covariance: Covariance, problem: Problem) -> Solution:
    rows, options = problem.rows.parts[0], problem.options
    is_log = problem.sample.schema.roles.outcome.has_log_link
    y = np.log(rows.y) if is_log else rows.y
    u, columns = residual_columns(rows, y, problem.estimable)
    unknown = covariance.unidentified(columns, problem, options.fixed)
    held = options.fixed | dict.fromkeys(unknown, 0.0)
    own = [p.name for p in covariance.parameters if p.null is not None and p.name != "a1"]
    if not problem.totals.repeated and not held.keys() & {"sigma2", *own[-1:]}:
        raise DataError(
            "No risk has two rows, so the variance within risks cannot be told from the variance "
            "between them. Add periods, or hold sigma2 with fixed=."
        )
    plan = covariance.plan(columns, problem, held)
    likelihood = ProfileLikelihood(covariance, plan, problem)
    found = (
        likelihood.optimum() if options.method in LIKELIHOOD_METHODS else likelihood.at_moments()
    )
    optimum = likelihood.with_coefficients(found, u, -y.sum() if is_log else 0.0)
    solution = covariance.solve(problem, plan, optimum, unknown)
    if options.method not in LIKELIHOOD_METHODS:
        _put_moment_errors(solution, plan)
    return solution

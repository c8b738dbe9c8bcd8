"""The fit of a linear credibility model, by maximum likelihood, REML or a moment method.

The response is normal with the mean X beta and the covariance sigma2 V. The model's `Covariance`
says how V depends on the *structural parameters*, which are sigma2 and the other variances and
correlations. Given those, beta is the generalised least-squares (GLS) estimate. So beta is profiled
out, and with n rows and the diagonal matrix W of their weights,

    -2 loglik = n log(2 pi sigma2) - log det W + log det(W V) + r' V^-1 r / sigma2,

where r is the GLS residual. REML (Patterson and Thompson 1971) subtracts the number of coefficients
from n, and adds log det(X' V^-1 X). A moment method takes the structural parameters from its own
formulas, and uses this module for beta and the log-likelihood.

`estimate_linear` is the entry point. Its `Problem` has the rows, the options of the fit, and in
``estimable`` the free coefficients: the design's coefficients are ``origin + columns @ beta``.
A point x has the optimiser's coordinates of the free structural parameters, and ``values`` has the
parameters by name. An `Optimum` is a point x, with the value and the derivatives there.
"""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, sparse

from credfit.errors import DataError, format_items
from credfit.estimation.engine import Likelihood, Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Solution
from credfit.linear.algebra.risks import RiskSums
from credfit.linear.covariance import (
    LIKELIHOOD_METHODS,
    Covariance,
    FitSetup,
    GLSSolver,
    VarianceRatios,
)
from credfit.model_frame.rows import Rows
from credfit.numerics.differences import central_differences
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum, best_optimum
from credfit.numerics.parameters import Values
from credfit.numerics.rank import solve_scaled

_TOLERANCE = 1e-8  # in the log-likelihood; finite differences cannot resolve a smaller gain
_LARGE_PORTFOLIO = 20_000  # From this many rows, a second maximum is too unlikely to search for.
_CACHE_SIZE = 64  # GLS fits, which are reused between the points of a finite-difference stencil


def _least_squares(
    rows: Rows, y: Array, estimable: EstimableCoefficients
) -> tuple[Array, RiskSums]:
    """Return the weighted least-squares coefficients, and the sums of the residual and the design.

    Everything later works with this residual in the place of y. Sums of squares of y itself would
    lose digits when its mean is large.
    """
    design = rows.design
    weight = rows.volume
    xwx = sum((block.design.gram(block.volume) for block in rows.blocks()), np.zeros(()))
    residual = y - rows.predictor(estimable.origin)  # This removes the offset and the fixed terms.
    free = estimable.columns
    beta = solve_scaled(free.T @ xwx @ free, free.T @ design.transposed_dot(weight * residual))
    residual -= design.dot(free @ beta)

    weighted_residual = weight * residual
    first_row = np.r_[weighted_residual @ residual, design.transposed_dot(weighted_residual)]
    cross_products = np.block([[first_row[None]], [first_row[1:, None], xwx]])
    return beta, RiskSums(rows, design.with_leading(residual), cross_products)


@dataclass(frozen=True)
class _GLSFit:
    """The GLS regression of the least-squares residual on the free columns X, at one V.

    Attributes
    ----------
    correction
        Its coefficients, which are the GLS estimate of beta less the least-squares estimate.
    information, log_det_information
        X' V^-1 X, and its log determinant.
    sum_of_squares
        r' V^-1 r.
    log_det_covariance
        log det(W V).
    """

    correction: Array
    information: Array
    log_det_information: float
    sum_of_squares: float
    log_det_covariance: float


def _fit_gls(solver: GLSSolver, to_free: sparse.csr_array, ratios: tuple[float, ...]) -> _GLSFit:
    """Solve the GLS normal equations at the V that these variance ratios determine.

    ``to_free`` turns the residual and the design into the residual and the free columns.
    """
    products, log_det_covariance = solver.gls_products(ratios)
    products = to_free.T @ (to_free.T @ products).T
    information = products[1:, 1:]
    right_side = products[1:, 0]
    cholesky = linalg.cho_factor(information, check_finite=False)
    correction = linalg.cho_solve(cholesky, right_side, check_finite=False)
    log_det_information = 2.0 * np.log(np.diag(cholesky[0])).sum()
    sum_of_squares = max(products[0, 0] - correction @ right_side, 0.0)
    return _GLSFit(correction, information, log_det_information, sum_of_squares, log_det_covariance)


class ProfileLikelihood(Likelihood):
    """The log-likelihood or the REML criterion, as a function of the structural parameters.

    The base class supplies ``maximize``, which is Newton's method from a given start.
    """

    n_coefficients = 0  # They are profiled out, so x has none.

    def __init__(self, covariance: Covariance, setup: FitSetup, problem: Problem) -> None:
        self.problem = problem
        self.structural = setup.structural
        self._covariance = covariance
        self._setup = setup
        rows = problem.rows.parts[0]
        self._n_rows = len(rows)
        self._is_reml = problem.options.method == "reml"
        self._df = len(rows) - problem.estimable.size if self._is_reml else len(rows)
        self._log_det_weights = np.log(rows.volume).sum()
        to_free = sparse.block_diag([sparse.eye_array(1), problem.estimable.columns], format="csr")
        self._cached_gls = lru_cache(_CACHE_SIZE)(partial(_fit_gls, setup.solver, to_free))

    def _gls_at(self, values: Values) -> _GLSFit:
        # The ratios are rounded, so that a change of sigma2 alone finds them in the cache.
        ratios = tuple(float(f"{ratio:.12e}") for ratio in self._covariance.ratios(values))
        return self._cached_gls(ratios)

    def _log_likelihood(self, x: Array) -> float:
        try:
            values = self.values(x)
            gls = self._gls_at(values)
        except linalg.LinAlgError:  # An extreme trial step has made a matrix numerically singular.
            return -np.inf
        sigma2 = values["sigma2"]
        log_terms = self._df * np.log(2.0 * np.pi * sigma2) - self._log_det_weights
        log_terms += gls.log_det_covariance
        if self._is_reml:
            log_terms += gls.log_det_information
        return -0.5 * log_terms - 0.5 * gls.sum_of_squares / sigma2

    def derivatives(self, x: Array) -> Derivatives:
        """Return the value, and the gradient and the Hessian by central differences."""
        derivatives = central_differences(self._log_likelihood, x, self.structural.box)
        n_flat = self._setup.n_flat_directions
        if n_flat == 0 or not derivatives.finite:
            return derivatives
        # A Newton step along a flat direction would follow rounding errors. So the eigenvalues
        # nearest to zero are replaced by a negative one of average size.
        eigenvalues, eigenvectors = np.linalg.eigh(derivatives.hessian)
        flattest = np.argsort(np.abs(eigenvalues))[:n_flat]
        eigenvalues[flattest] = -np.abs(eigenvalues).mean()
        return replace(derivatives, hessian=(eigenvectors * eigenvalues) @ eigenvectors.T)

    def find_maximum(self) -> Optimum:
        """Maximise the likelihood, with guards against stopping at a lower local maximum.

        The first search is compared with the submodels that hold one parameter at zero, and is
        repeated from any that it falls short of. A small portfolio tries rho, each variance of an
        effect and the model's alternative starts. A large one tries rho alone. Hachemeister's
        model, whose parameters are not `VarianceRatios`, has the first search only.
        """
        structural = self.structural
        start = self._setup.initial_values | self.problem.options.start
        first = self.maximize(structural.coordinates(start), _TOLERANCE)
        if not isinstance(structural, VarianceRatios) or not np.isfinite(first.at.value):
            return first
        is_small = self._n_rows < _LARGE_PORTFOLIO
        submodels = [
            self._fit_submodel(parameter.name)
            for parameter in structural.free
            if parameter.name == "rho" or (is_small and parameter.null is not None)
        ]
        optima = [first]
        if is_small:
            for start in self._covariance.alternative_starts(structural, self.values(first.x)):
                optima.append(self.maximize(structural.coordinates(start), _TOLERANCE))
        optima.append(self.best_including_submodels([first], submodels, _TOLERANCE))
        return best_optimum(optima)

    def _fit_submodel(self, name: str) -> tuple[float, Array]:
        """Maximise with one parameter held at zero.

        Return the log-likelihood that the full model must reach, and the submodel's optimum in the
        full model's coordinates.
        """
        submodel = copy.copy(self)  # The copy shares the cache of GLS fits.
        held = self.structural.held | {name: 0.0}
        submodel.structural = VarianceRatios(self.structural.parameters, held)
        start = submodel.structural.coordinates(self._setup.initial_values)
        optimum = submodel.maximize(start, _TOLERANCE)
        x = self.structural.coordinates(submodel.values(optimum.x))
        return optimum.at.value - _TOLERANCE, x

    def at_moment_estimates(self) -> Optimum:
        """Present the moment estimates as an optimum, so that they are reported in the same way.

        The gradient and the Hessian are placeholders. `_use_moment_covariance` later replaces the
        covariance that they give.
        """
        x = self.structural.coordinates(self._setup.initial_values)
        with np.errstate(all="ignore"):
            derivatives = Derivatives(self._log_likelihood(x), np.zeros(len(x)), -np.eye(len(x)))
        return Optimum(x, derivatives, self._setup.moments_converged, 0)

    def with_coefficients(
        self, optimum: Optimum, least_squares_beta: Array, log_jacobian: float
    ) -> Optimum:
        """Prepend the GLS coefficients to an optimum's x, and add ``log_jacobian`` to its value.

        The Hessian is block diagonal, because the coefficients and the structural parameters are
        asymptotically independent.
        """
        values = self.values(optimum.x)
        gls = self._gls_at(values)
        beta = least_squares_beta + gls.correction
        derivatives = Derivatives(
            self._log_likelihood(optimum.x) + log_jacobian,
            np.r_[np.zeros(len(beta)), optimum.at.gradient],
            linalg.block_diag(-gls.information / values["sigma2"], optimum.at.hessian),
        )
        return replace(optimum, x=np.r_[beta, optimum.x], at=derivatives)


def _use_moment_covariance(solution: Solution, setup: FitSetup) -> None:
    """Give the structural parameters the covariance of their moment estimators, in place.

    A parameter whose variance is already NaN, as on a boundary, keeps it. The summary gets a note
    on the method, and another on any estimate that is too biased to have a standard error.
    """
    covariance = setup.moment_covariance
    assert covariance is not None
    structural = slice(-len(covariance), None)
    has_variance = ~np.isnan(np.diag(solution.cov)[structural])
    both_have_variance = np.outer(has_variance, has_variance)
    solution.cov[structural, structural] = np.where(both_have_variance, covariance, np.nan)
    text = (
        "These are moment estimates, with their standard errors for normal data. The "
        "log-likelihood, AIC and BIC are those of the normal likelihood at them, not at its "
        "maximum."
    )
    solution.notes.append((text, None))

    is_biased = has_variance & np.isnan(np.diag(covariance))
    if is_biased.any():
        names = np.array([parameter.name for parameter in setup.structural.parameters])
        text = (
            f"There is no standard error for {format_items(names[is_biased])}: this method "
            "averages "
            "estimates that it cuts off at zero, which biases them. The other methods give one."
        )
        solution.notes.append((text, None))


def estimate_linear(covariance: Covariance, problem: Problem) -> Solution:
    """Fit a linear model with this covariance, by the method that the problem's options name.

    A structural parameter that the data cannot determine is held at zero, and reported. The
    lognormal family is fitted to log y, and its log-likelihood includes the Jacobian -sum(log y).
    """
    rows = problem.rows.parts[0]  # A linear model has all its rows in memory, as one part.
    options = problem.options
    is_lognormal = problem.sample.schema.roles.outcome.has_log_link
    y = np.log(rows.y) if is_lognormal else rows.y
    least_squares_beta, sums = _least_squares(rows, y, problem.estimable)

    unidentified = covariance.find_unidentified(sums, problem, options.fixed)
    held = options.fixed | dict.fromkeys(unidentified, 0.0)
    estimates_both_variances = "sigma2" not in held and covariance.risk_variance_name not in held
    if estimates_both_variances and not problem.totals.repeated:
        raise DataError(
            "No risk has two rows, so the variance within risks cannot be told from the variance "
            "between them. Add periods, or hold sigma2 with fixed=."
        )

    setup = covariance.set_up_fit(sums, problem, held)
    likelihood = ProfileLikelihood(covariance, setup, problem)
    is_moment_method = options.method not in LIKELIHOOD_METHODS
    optimum = likelihood.at_moment_estimates() if is_moment_method else likelihood.find_maximum()
    log_jacobian = -y.sum() if is_lognormal else 0.0
    optimum = likelihood.with_coefficients(optimum, least_squares_beta, log_jacobian)
    solution = covariance.solution_at(problem, setup, optimum, unidentified)
    if is_moment_method:
        _use_moment_covariance(solution, setup)
    return solution

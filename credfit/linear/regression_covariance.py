"""The covariance of `Hachemeister`'s model, in which some coefficients vary by risk.

Risk i has the rows y = X beta + Z b + error. Z has the columns of the varying coefficients, and the
risk's effects b have the covariance matrix ``cov_re``. A row of weight w has the error variance
sigma2 / w. The structural parameters are sigma2 and the lower triangle of ``cov_re``.

The package stores a *design* whose first column is the constant and whose numeric columns are
centred. ``formula.coding`` gives the column of each named coefficient as a combination of the
design's columns. The algebra is done for *whitened* effects, whose columns are orthonormal for the
average risk.

The fitting routine in `credfit.linear.likelihood` calls these methods. ``sums`` has the rows and
their sums by risk, and ``problem`` has the options of the fit and the coefficients to estimate.
``fixed`` and ``held`` have the values of the parameters that are not estimated. An `Optimum` is the
optimiser's last point ``x``, with the derivatives there. A `Solution` has the estimates and their
covariance, the coefficients first, and its ``notes`` pair a text with a warning class.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.errors import BoundaryWarning, DataError, IdentificationWarning, format_items
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Solution, solution_from_optimum
from credfit.formula.formula import Formula
from credfit.linear.algebra.cholesky_parameters import WHITENED_RATIO, CholeskyParameters
from credfit.linear.algebra.moment_errors import (
    regression_moment_covariance,
    variance_of_mean_square,
)
from credfit.linear.algebra.regression import RegressionSolver, cov_re_entries, cov_re_matrix
from credfit.linear.algebra.risks import RiskSums
from credfit.linear.covariance import SIGMA2, Covariance, FitSetup, sigma2_with_floor
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import LinearScale, Parameter, StructuralParameters, Values

MAX_VARYING = 8  # The matrix then has 36 parameters, whose Hessian is found by finite differences.
INTERCEPT_TERM = -1  # stands for the intercept in a list of positions among the formula's terms
_INTERCEPT_NAMES = ("Intercept", "const")

# An eigenvalue of the whitened cov_re over sigma2, if small, is about the credibility that an
# average risk has in that direction. The matrix counts as singular below either limit.
_SINGULAR_EIGENVALUE = 1e-6
_SINGULAR_EIGENVALUE_RATIO = 1e-8  # of the least eigenvalue to the largest
_INDEFINITE_TOLERANCE = 1e-7  # the relative negative eigenvalue that rounding may give a fixed one

# A likelihood search starts from a whitened variance made of these fractions of two estimates.
_START_FRACTION_OF_RESIDUAL = 0.5  # of the residual sum of squares for each risk and coefficient
_START_FRACTION_OF_SIGMA2 = 0.1


def varying_names(formula: Formula, term_positions: list[int] | None) -> list[str]:
    """Return the names of the coefficients of these terms, or of all terms if they are None."""
    if term_positions is None:
        return list(formula.names)
    names = []
    for position in term_positions:
        if position == INTERCEPT_TERM:
            names.append("const" if "const" in formula.names else "Intercept")
        else:
            names.extend(formula.names[formula.terms[position].columns])
    return list(dict.fromkeys(names))


class RegressionCovariance(Covariance):
    """The covariance of random coefficients and independent errors.

    ``options["varying"]`` has the positions of the varying terms, or None for all terms.
    ``options["recoded"]`` is None unless those terms have other contrasts than in the formula. It
    then has the varying coefficients' names, the matrix that turns the design into Z, and the
    matrix that turns the formula's coefficients into the varying ones.

    Attributes
    ----------
    names
        The names of the varying coefficients.
    all_vary
        Whether they are the same as the formula's coefficients.
    """

    def __init__(self, formula: Formula, options: dict[str, Any]) -> None:
        self._formula = formula
        if options["recoded"] is None:
            names = varying_names(formula, options["varying"])
            self._recoded_columns = self._recoding = None
        else:
            names, self._recoded_columns, self._recoding = options["recoded"]
        if not 0 < len(names) <= MAX_VARYING:
            raise DataError(
                f"{len(names)} coefficients would vary by risk, but the number must be from 1 to "
                f"{MAX_VARYING}. Choose them with re_formula, such as re_formula='~ year'."
            )
        self.names = names
        self.all_vary = set(names) == set(formula.names)
        self._positions = cov_re_entries(names)
        entries = [
            Parameter(name, LinearScale(), edges=(0.0,), null=0.0)  # a variance, which may be zero
            if i == j
            else Parameter(name, LinearScale(), low=-np.inf)
            for name, (i, j) in self._positions.items()
        ]
        self.parameters = (SIGMA2, *entries)
        self.risk_variance_name = entries[-1].name

    def collective_coefficients(self, coefficients: dict[str, float]) -> Array:
        """Return the portfolio's value of each varying coefficient, given the formula's by name."""
        if self._recoding is None:
            return np.array([coefficients.get(name, 0.0) for name in self.names])
        return self._recoding @ [coefficients[name] for name in self._formula.names]

    def centred_coding(self) -> tuple[Array, Array]:
        """Return the matrix that turns the design into Z, and the matrix that centres the effects.

        If the intercept varies, the other columns of Z are centred as in the design, which keeps
        a covariate such as the calendar year well conditioned. The second matrix turns the user's
        effects b into the effects of these columns. It is the identity if nothing is centred.
        """
        formula = self._formula
        if self._recoded_columns is None:
            column_of = dict(zip(formula.names, formula.coding.toarray().T, strict=True))
            constant = np.eye(1, formula.width)[0]  # for an intercept that only re_formula has
            coding = np.array([column_of.get(name, constant) for name in self.names]).T
        else:
            coding = self._recoded_columns.astype(float)
        centring = np.eye(len(self.names))
        intercepts = [i for i, name in enumerate(self.names) if name in _INTERCEPT_NAMES]
        if intercepts:
            # The first row has each column's multiple of the constant, which is its centre.
            centring[intercepts[0]] = coding[0]
            coding[0] = 0.0
            coding[0, intercepts[0]] = 1.0
        return coding, centring

    def ratios(self, values: Values) -> tuple[float, ...]:
        """Return the whitened ``cov_re`` over sigma2, flattened."""
        return tuple(values[WHITENED_RATIO].ravel())

    def features(self, fixed: Values) -> list[Feature]:
        """Name each entry of ``cov_re``, so that a likelihood-ratio test can check nesting.

        The intercept's variance is called "effect", like the variance between risks in the other
        models. A covariance lists the variances of its two coefficients as the features it needs.
        """
        labels = [
            "effect" if name in _INTERCEPT_NAMES else f"slope of {name}" for name in self.names
        ]
        features = []
        for entry, (i, j) in zip(self.parameters[1:], self._positions.values(), strict=True):
            pair = tuple(sorted({labels[i], labels[j]}))
            name = " with ".join(pair)
            needs = pair if i != j else ()
            features.append(
                Feature.of(name, entry, fixed, plain=0.0, among=POLICYHOLDERS, needs=needs)
            )
        return features

    def set_up_fit(self, sums: RiskSums, problem: Problem, held: Values) -> FitSetup:
        """Find Hachemeister's estimates for "iterative", and starting values for a likelihood."""
        coding, centring = self.centred_coding()
        solver = RegressionSolver(sums, coding)
        self._check_estimable(solver, held)
        sigma2 = sigma2_with_floor(sums, problem)
        unwhitening = np.linalg.solve(centring, solver.whitening)
        structural = CholeskyParameters(
            [sigma2, *self.parameters[1:]], held, self.names, unwhitening, solver.flat_directions
        )
        within = held.get("sigma2", max(solver.within_variance, sigma2.scale.low))
        if structural.is_cov_re_held:
            return self._set_up_with_held_cov_re(solver, structural, within)
        if problem.options.method == "iterative":
            return self._set_up_iterative(solver, structural, within)

        k = len(self.names)
        mean_square = sums.residual_sum_of_squares / (sums.rows.n_groups * k)
        variance = _START_FRACTION_OF_RESIDUAL * mean_square + _START_FRACTION_OF_SIGMA2 * within
        start = self._parameter_values(within, variance * np.eye(k), unwhitening)
        return FitSetup(solver, structural, start, n_flat_directions=len(solver.flat_directions))

    def _check_estimable(self, solver: RegressionSolver, held: Values) -> None:
        """Refuse a partly fixed ``cov_re``, and data that cannot separate it from sigma2."""
        n_held_entries = len(self._positions.keys() & held.keys())
        if 0 < n_held_entries < len(self._positions):
            raise DataError(
                "cov_re must be fixed whole or not at all. Use re_formula to choose which "
                "coefficients vary."
            )
        if n_held_entries == 0 and "sigma2" not in held and solver.within_df == 0:
            raise DataError(
                "No risk has more rows than varying coefficients, so sigma2 cannot be told from "
                "cov_re. Add periods, use a smaller re_formula, or hold sigma2 with fixed=."
            )

    def _parameter_values(self, sigma2: float, whitened_cov: Array, unwhitening: Array) -> Values:
        """Return sigma2 and the entries of ``cov_re`` by name, given the whitened covariance."""
        cov_re = unwhitening @ whitened_cov @ unwhitening.T
        entries = {name: cov_re[position] for name, position in self._positions.items()}
        return {"sigma2": sigma2} | entries

    def _set_up_with_held_cov_re(
        self, solver: RegressionSolver, structural: CholeskyParameters, sigma2: float
    ) -> FitSetup:
        """Check that the user's ``cov_re`` is positive semi-definite. Only sigma2 may be free."""
        ratio = structural.whitened_ratio(structural.held | {"sigma2": sigma2})
        eigenvalues = np.linalg.eigvalsh(ratio)
        if eigenvalues[0] < -_INDEFINITE_TOLERANCE * max(eigenvalues[-1], 0.0):
            matrix = cov_re_matrix(structural.held, self.names).tolist()
            raise DataError(
                f"cov_re is not a covariance matrix, as it has a negative eigenvalue: {matrix}."
            )
        covariance = np.zeros((len(self.parameters), len(self.parameters)))
        covariance[0, 0] = variance_of_mean_square(sigma2, solver.within_df)
        return FitSetup(solver, structural, {"sigma2": sigma2}, moment_covariance=covariance)

    def _set_up_iterative(
        self, solver: RegressionSolver, structural: CholeskyParameters, sigma2: float
    ) -> FitSetup:
        """Estimate ``cov_re`` by Hachemeister's iteration, and find the estimates' covariance."""
        if not self.all_vary or solver.has_full_rank.sum() <= len(self.names):
            raise DataError(
                "method='iterative' needs every coefficient to vary, and more risks with a "
                "regression of their own than coefficients. Use method='ml' or method='reml'."
            )
        between, converged = solver.hachemeister_iteration(sigma2)
        if "sigma2" in structural.held:
            variance_of_sigma2 = 0.0
        else:
            variance_of_sigma2 = variance_of_mean_square(sigma2, solver.within_df)
        covariance = regression_moment_covariance(
            solver.unscaled_covariances, between, sigma2, variance_of_sigma2, structural.unwhitening
        )
        estimates = self._parameter_values(sigma2, between, structural.unwhitening)
        return FitSetup(
            solver, structural, estimates, moments_converged=converged, moment_covariance=covariance
        )

    def solution_at(
        self, problem: Problem, setup: FitSetup, optimum: Optimum, unidentified: dict[str, str]
    ) -> Solution:
        """Return the estimates, allowing for a ``cov_re`` that is singular or unidentified."""
        structural = setup.structural
        assert isinstance(structural, CholeskyParameters)
        values = structural.working(optimum.x[problem.estimable.size :])
        if not structural.is_cov_re_held and _is_singular(values[WHITENED_RATIO].astype(float)):
            cov_re = {name: values[name] for name in self._positions}
            solution = _solution_with_singular_cov_re(problem, structural, optimum, cov_re)
        else:
            solution = super().solution_at(problem, setup, optimum, unidentified)
        if setup.n_flat_directions:
            solution.k_params -= setup.n_flat_directions
            solution = _mark_unidentified_entries(solution, structural, values)
        return solution


def _is_singular(whitened_ratio: Array) -> bool:
    eigenvalues = np.linalg.eigvalsh(whitened_ratio)
    limit = max(_SINGULAR_EIGENVALUE, _SINGULAR_EIGENVALUE_RATIO * eigenvalues[-1])
    return not eigenvalues[0] > limit


def _solution_with_singular_cov_re(
    problem: Problem, structural: StructuralParameters, optimum: Optimum, cov_re: Values
) -> Solution:
    """Return the estimates where ``cov_re`` is on the boundary, and so has no standard errors.

    The other standard errors treat it as known. Its entries, which are the last coordinates of the
    optimum, still count as estimated parameters.
    """
    others = slice(len(optimum.x) - len(cov_re))
    derivatives = Derivatives(
        optimum.at.value, optimum.at.gradient[others], optimum.at.hessian[others, others]
    )
    optimum_in_others = replace(optimum, x=optimum.x[others], at=derivatives)
    with_cov_re_held = StructuralParameters(structural.parameters, structural.held | cov_re)
    solution = solution_from_optimum(problem.estimable, with_cov_re_held, optimum_in_others)
    text = (
        "cov_re is singular, which is the boundary of its range: the risks differ in fewer "
        "directions than there are varying coefficients. The premiums are valid."
    )
    solution.notes.append((text, BoundaryWarning))
    return replace(solution, boundary=list(cov_re), k_params=solution.k_params + len(cov_re))


def _mark_unidentified_entries(
    solution: Solution, structural: CholeskyParameters, values: Values
) -> Solution:
    """Give the unidentified entries of ``cov_re`` reproducible values, and no standard errors.

    The warning about them replaces any general one about identification.
    """
    chosen = structural.choose_unidentified_entries(values)
    n_coefficients = len(solution.values) - len(structural.parameters)
    positions = [
        n_coefficients + i
        for i, parameter in enumerate(structural.parameters)
        if parameter.name in chosen
    ]
    solution.values[positions] = list(chosen.values())
    solution.cov[positions, :] = np.nan
    solution.cov[:, positions] = np.nan
    warning = (
        f"{format_items(chosen)} cannot be estimated, because that needs covariates that vary "
        "within "
        "a risk. The effects are taken to be as uncorrelated as the data allow, which matters only "
        "to a risk priced at covariates unlike its own. Leave such a term out of re_formula."
    )
    notes = [(text, kind) for text, kind in solution.notes if kind is not IdentificationWarning]
    notes.append((warning, IdentificationWarning))
    boundary = [name for name in solution.boundary if name not in chosen]
    return replace(solution, unidentified=list(chosen), boundary=boundary, notes=notes)

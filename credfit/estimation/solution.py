"""The records of a fit's estimates, and the step from the optimiser's result to them.

The optimiser moves a vector x of *coordinates*. The first ones, u, belong to the regression
coefficients, and `EstimableCoefficients` maps them to those. The others belong to the free
*structural* parameters, such as variances, and `StructuralParameters` maps them to *working values*
(what the likelihood takes, such as 1 / r). Users see the *natural values* (such as r).

`solution_from_optimum` converts an `Optimum` to natural values and their covariance, finds the
parameters that are on a boundary or unidentified, and returns a `Solution`. The model may add to
that. Then `credfit.estimation.fitting` turns it into the final `Estimates`, which results keep and
save. *Penalised terms* are the smooths and random intercepts of a formula.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from credfit.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    CredfitWarning,
    FitError,
    IdentificationWarning,
    format_items,
)
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.joint import JointCovariance
from credfit.numerics.elimination import SymmetricSolver, submatrix
from credfit.numerics.jet import Array, Jet, as_jet
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import LogScale, Parameter, StructuralParameters, Values
from credfit.numerics.rank import dependent_columns

# A sentence for the summary, and the class of the warning if it is to be issued as one too
Note = tuple[str, type[CredfitWarning] | None]

SAME_LOG_LIKELIHOOD = 1e-6  # Two fits that differ by less than this are equally good.

# A structural coordinate is unidentified if its information, given the earlier coordinates, is less
# than the sum of these two thresholds.
_MIN_INFORMATION = 1e-6  # This is a standard error of 1000, on a scale that is mostly logarithmic.
_MIN_RELATIVE_INFORMATION = 1e-9  # of its own diagonal entry; less is rounding error

_DEGENERATE_RATIO = 1e-7  # A lower ratio of robust to model-based variance counts as zero.
_MAX_DEGENERATE_FRACTION = 0.05  # of a parameter's variance that the sandwich may fail to measure


@dataclass(frozen=True)
class Balance:
    """How the a priori means compare with the responses, on the rows of the fit.

    Attributes
    ----------
    actual_to_expected
        The total of the responses divided by the total of the means.
    lowest, highest
        The smallest and the largest mean.
    """

    actual_to_expected: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class TermEstimates:
    """The estimates of one penalised term. Arrays have an entry for each spline or level.

    Attributes
    ----------
    coefficients
        The posterior modes of the coefficients.
    cov
        Their posterior covariance matrix for a smooth, and only its diagonal for random intercepts.
    edf
        The effective degrees of freedom of the penalised part of the term.
    n_free
        The number of unpenalised directions, such as a smooth's straight line. ``edf`` omits them.
    exposure, claims
        The totals of the exposure and of the claims, weighted by each column of the term.
    new_level_effect
        The effect of a level that the fit never saw, which is the log of the mean of the fitted
        levels' multipliers. It is 0 for a smooth.
    influence
        How far a level's coefficient moves for each unit that is added to the log-likelihood's
        slope in it, if all other coefficients are held: 1 / (information + dispersion / variance).
        The dispersion is 1 unless the fit used Pearson's. It is all zeros for a smooth.
    """

    coefficients: Array
    cov: Array
    edf: float
    n_free: int
    exposure: Array
    claims: Array
    new_level_effect: float
    influence: Array


@dataclass(frozen=True)
class Estimates:
    """All that a fit has estimated, with the facts about its sample that the results report.

    Attributes
    ----------
    names
        The names of the coefficients, and then of the structural parameters.
    values
        Their natural values. An unidentified parameter has the value at which it was held.
    cov
        Their covariance, with NaN for a parameter that has no standard error.
    ranges
        The lower and upper limit of each parameter, with shape (parameters, 2).
    fixed, boundary, unidentified
        The names of the parameters that were held, of those estimated on the boundary of their
        range, and of those that the data cannot determine.
    llf
        The log-likelihood at the estimates.
    k_params
        The number of estimated parameters, with the effective number for penalised terms.
    nobs, n_groups
        The numbers of rows and of policyholders.
    converged, iterations
        Whether the search converged, and the number of its iterations.
    method, cov_type
        The arguments of ``fit`` with these names. The method is "laplace" for a mixed model with
        penalised terms.
    notes
        The sentences that the summary prints.
    digests
        Checksums of the responses and of their grouping, to tell whether two fits share their data.
    inestimable
        A matrix with a row for each column of the design. The data cannot determine the mean of a
        row of the design unless it is orthogonal to all columns of this matrix.
    exposure, claims
        The totals of the exposure and of the claims, weighted by each column of the design.
    has_negatives
        Whether any response is negative.
    balance
        The comparison of actual with expected totals, if the model makes one.
    terms
        The estimates of each penalised term.
    periods
        The numbers of the periods that have rows in the fit. They are kept only for a model with
        penalised terms and a time column.
    has_constant
        Whether the estimated coefficients include an intercept, or columns that add up to one.
    joint
        The covariance from which the standard error of a mean is computed, if ``cov`` is not enough
        for that. It is not saved.
    """

    names: tuple[str, ...]
    values: Array
    cov: Array
    ranges: Array
    fixed: tuple[str, ...]
    boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    llf: float
    k_params: float
    nobs: int
    n_groups: int
    converged: bool
    iterations: int
    method: str
    cov_type: str
    notes: tuple[str, ...]
    digests: tuple[str, str]
    inestimable: Array
    exposure: Array
    claims: Array
    has_negatives: bool
    balance: Balance | None
    terms: tuple[TermEstimates, ...]
    periods: Array
    has_constant: bool
    joint: JointCovariance | None = None


@dataclass
class Solution:
    """The estimates while the fit is still going on, so that the model can amend them.

    Fields have the meanings that they have in `Estimates`, except as described here.

    Attributes
    ----------
    values, cov
        These cover all of the formula's coefficients, even one that the model does not report.
    structural
        The structural parameters, free and fixed.
    optimum
        The optimiser's result.
    unidentified
        This names only structural parameters.
    notes
        The sentences for the summary, each with the class of its warning or None.
    method
        The name of the method, if it is not the one that the user's options name.
    """

    values: Array
    cov: Array
    structural: StructuralParameters
    optimum: Optimum
    boundary: list[str]
    unidentified: list[str]
    k_params: float
    notes: list[Note] = field(default_factory=list)
    balance: Balance | None = None
    terms: tuple[TermEstimates, ...] = ()
    joint: JointCovariance | None = None
    method: str | None = None

    def at(self, estimable: EstimableCoefficients) -> tuple[Array, Values]:
        """Return the estimates in the form in which a likelihood or a mean is evaluated.

        The first result has the coefficients of the design's columns, followed by those of the
        penalised terms. The second has the working values of the structural parameters.
        """
        coefficients, natural_values = np.split(self.values, [len(estimable.held)])
        of_design = estimable.formula.coding @ coefficients
        of_terms = [term.coefficients for term in self.terms]
        working_values = {
            parameter.key: parameter.working(natural)
            for parameter, natural in zip(self.structural.parameters, natural_values, strict=True)
        }
        return np.concatenate([of_design, *of_terms]), working_values


def boundary_notes(estimates: dict[Parameter, float]) -> list[Note]:
    """Describe estimates on the boundary of their range, in one note for each distinct meaning."""
    by_meaning: dict[str, list[str]] = {}
    for parameter, value in estimates.items():
        by_meaning.setdefault(parameter.at_edge, []).append(f"{parameter.name} = {value:.6g}")
    notes: list[Note] = []
    for meaning, equations in by_meaning.items():
        predicate = "is on the boundary of its range"
        if len(equations) > 1:
            predicate = "are on the boundary of their ranges"
        text = f"{' and '.join(equations)} {predicate}. {meaning}"
        notes.append((text.strip(), BoundaryWarning))
    return notes


def _refuse_degenerate_fit(
    optimum: Optimum, n_coefficients: int, structural: StructuralParameters
) -> None:
    """Raise `FitError` if the likelihood was never finite, or a positive parameter tends to 0."""
    if not np.isfinite(optimum.at.value):
        raise FitError(
            "The likelihood is not finite at the starting values. Check the offset, start_params "
            "and fixed: they may give a mean that is zero, infinite or far from the data."
        )
    refuse_vanishing_dispersion(optimum.x[n_coefficients:], structural)


def refuse_vanishing_dispersion(coordinates: Array, structural: StructuralParameters) -> None:
    """Raise `FitError` if a parameter that must be positive has fallen to its lowest value."""
    is_at_lower_bound = coordinates <= structural.box.lower
    for parameter, is_at_bound in zip(structural.free, is_at_lower_bound, strict=True):
        if is_at_bound and isinstance(parameter.scale, LogScale):
            raise FitError(
                f"The likelihood has no maximum: {parameter.name} tends to zero, because the model "
                "can reproduce the responses exactly. Use a smaller model, or hold "
                f"{parameter.name} with fixed=."
            )


def _classify_coordinates(
    optimum: Optimum,
    n_coefficients: int,
    structural: StructuralParameters,
    known_unidentified: set[str],
) -> tuple[Array, Array]:
    """Return two disjoint masks over x: the coordinates on a bound, and the unidentified ones.

    Only structural coordinates can be either. Besides those that the caller names, one is
    unidentified if the search has converged and the likelihood is flat in it. Inside the bounds,
    that includes a ridge along which earlier coordinates make up for it.
    """
    is_structural = np.arange(len(optimum.x)) >= n_coefficients
    is_on_bound = structural.box.with_unbounded_first(n_coefficients).is_on_bound(optimum.x)
    is_unidentified = np.zeros(len(optimum.x), dtype=bool)
    is_unidentified[n_coefficients:] = [p.name in known_unidentified for p in structural.free]
    if optimum.converged:
        is_unidentified |= is_on_bound & optimum.at.is_flat()
        is_interior = ~is_on_bound & ~is_unidentified
        information = -submatrix(optimum.at.hessian, is_interior)
        thresholds = _MIN_INFORMATION + _MIN_RELATIVE_INFORMATION * np.abs(np.diag(information))
        thresholds[~is_structural[is_interior]] = 0.0
        is_dependent = dependent_columns(information, thresholds)
        is_unidentified[is_interior] = is_dependent & is_structural[is_interior]
    return is_on_bound & ~is_unidentified, is_unidentified


def _natural_values(
    estimable: EstimableCoefficients, structural: StructuralParameters, x: Array, shift: Jet | None
) -> tuple[Array, Array]:
    """Return the natural values of all parameters at x, and their Jacobian with respect to x.

    If the model has an intercept, ``shift`` is added to it.
    """
    n_u = estimable.size
    n_coefficients = len(estimable.held)
    u = x[:n_u]
    jacobian = np.zeros((n_coefficients + len(structural.parameters), len(x)))
    jacobian[:n_coefficients, :n_u] = estimable.directions.toarray()
    if shift is not None and estimable.constant is not None:
        u = u + shift.value * estimable.constant
        for i, slope in shift.first.items():
            jacobian[:n_coefficients, n_u + i] = slope * (estimable.directions @ estimable.constant)

    working = structural.working(x[n_u:], derivatives=True)
    structural_values = []
    for row, parameter in enumerate(structural.parameters, start=n_coefficients):
        if parameter.name in structural.held:
            structural_values.append(structural.held[parameter.name])
            continue
        natural = as_jet(parameter.natural(working[parameter.key]))
        structural_values.append(natural.value)
        for i, slope in natural.first.items():
            jacobian[row, n_u + i] = slope
    return np.r_[estimable.held + estimable.directions @ u, structural_values], jacobian


def _coordinate_covariance(information: Array, meat: Array | None) -> Array:
    """Return the inverse information, or the sandwich. It is NaN unless at a strict maximum."""
    solver = SymmetricSolver(information)
    bread = solver.inverse() if solver.is_positive_definite else np.full_like(information, np.nan)
    return bread if meat is None else bread @ meat @ bread


def _lacks_robust_error(jacobian: Array, information: Array, meat: Array) -> Array:
    """Return a mask of the parameters whose variance the sandwich cannot measure.

    The scores of a rating class add up to zero at the optimum. If the class is a single cluster,
    the meat is therefore singular, and the robust variance in that direction is wrongly zero. The
    generalised eigenvectors of the meat and the information split each parameter's model-based
    variance into parts. A parameter is marked if too much of it lies in such directions.
    """
    scale = np.sqrt(np.diag(information))
    variance_ratios, eigenvectors = linalg.eigh(
        meat / scale / scale[:, None], information / scale / scale[:, None]
    )
    variance_parts = (jacobian / scale @ eigenvectors) ** 2
    unmeasured = variance_parts[:, variance_ratios < _DEGENERATE_RATIO].sum(axis=1)
    return unmeasured > _MAX_DEGENERATE_FRACTION * variance_parts.sum(axis=1)


def _delta_method(jacobian: Array, coordinate_cov: Array, has_no_error: Array) -> Array:
    """Return J cov J', with NaN for the masked parameters and those that no coordinate moves."""
    sparse_jacobian = sparse.csr_array(jacobian)
    cov = sparse_jacobian @ (sparse_jacobian @ coordinate_cov).T
    is_blank = has_no_error | (np.count_nonzero(jacobian, axis=1) == 0)
    cov[is_blank] = np.nan
    cov[:, is_blank] = np.nan
    return (cov + cov.T) / 2


def _joint_covariance(
    estimable: EstimableCoefficients, jacobian: Array, is_interior: Array, coordinate_cov: Array
) -> JointCovariance | None:
    """Return the covariance for predictions, or None if that of the natural values is enough.

    It is not enough with penalised terms, nor with columns so collinear that the formula has
    orthogonalised them. ``coordinate_cov`` covers the coordinates in the mask ``is_interior``.
    """
    formula = estimable.formula
    if not formula.penalised and not any(part.less for part in formula.parts):
        return None
    of_coefficients, of_structural = np.split(jacobian, [len(estimable.held)])
    through_shift = formula.coding @ of_coefficients[:, estimable.size :]
    of_design = sparse.hstack([estimable.columns, through_shift])
    joint_jacobian = sparse.vstack([of_design, sparse.csr_array(of_structural)], format="csr")
    return JointCovariance(joint_jacobian[:, np.flatnonzero(is_interior)], coordinate_cov)


def _flat_likelihood_reason(name: str) -> str:
    return (
        f"The likelihood does not depend on {name} here, so the data cannot determine it. Use "
        "longer histories or more varied policyholders, or hold it with fixed=."
    )


def _no_robust_error_note(names: Array) -> Note:
    text = (
        f"There is no robust standard error for {format_items(names)}, because a class that bears "
        "on it "
        "is a single cluster, or the clusters are too few. Merge that class with another, or use "
        "cov_type='nonrobust'."
    )
    return text, IdentificationWarning


def _not_converged_note(iterations: int) -> Note:
    text = (
        f"The fit did not converge in {iterations} iterations, so these are not the "
        "estimates. Raise maxiter, give start_params, or use a simpler model."
    )
    return text, ConvergenceWarning


def solution_from_optimum(
    estimable: EstimableCoefficients,
    structural: StructuralParameters,
    optimum: Optimum,
    shift: Jet | None = None,
    meat: Array | None = None,
    unknown: dict[str, str] | None = None,
) -> Solution:
    """Convert an optimum to natural values, with their covariance by the delta method.

    Parameters on a boundary and unidentified ones are treated as fixed in the covariance, have no
    standard error, and are described in the notes.

    Parameters
    ----------
    estimable, structural
        The maps from the coordinates to the coefficients and to the structural parameters.
    optimum
        The optimiser's result, with the Hessian there.
    shift
        What must be added to the intercept to scale the random effect to mean one, with its
        derivatives in the structural coordinates.
    meat
        For a sandwich covariance, the sum of the outer products of the scores in x.
    unknown
        The names of the structural parameters that the model already knows to be unidentified, each
        with the sentence that explains why.
    """
    n_u = estimable.size
    reasons = dict(unknown or {})
    _refuse_degenerate_fit(optimum, n_u, structural)
    is_on_bound, is_unidentified = _classify_coordinates(optimum, n_u, structural, set(reasons))
    on_boundary = []
    for i, parameter in enumerate(structural.free, start=n_u):
        if is_on_bound[i]:
            on_boundary.append(parameter)
        elif is_unidentified[i]:
            reasons.setdefault(parameter.name, _flat_likelihood_reason(parameter.name))
    boundary = [parameter.name for parameter in on_boundary]
    structural_names = [parameter.name for parameter in structural.parameters]
    values, full_jacobian = _natural_values(estimable, structural, optimum.x, shift)

    # The covariance comes from the coordinates that are identified and inside their bounds.
    is_interior = ~is_on_bound & ~is_unidentified
    jacobian = full_jacobian.compress(is_interior, axis=1)
    information = -submatrix(optimum.at.hessian, is_interior)
    if meat is not None:
        meat = submatrix(meat, is_interior)
    coordinate_cov = _coordinate_covariance(information, meat)
    lacks_robust_error = np.zeros(len(values), dtype=bool)
    if meat is not None and coordinate_cov.size and np.isfinite(coordinate_cov).all():
        lacks_robust_error = _lacks_robust_error(jacobian, information, meat)
    n_coefficients = len(estimable.held)
    has_no_error = lacks_robust_error.copy()
    has_no_error[n_coefficients:] |= np.isin(structural_names, [*boundary, *reasons])

    notes: list[Note] = [(text, IdentificationWarning) for text in dict.fromkeys(reasons.values())]
    structural_values = dict(zip(structural_names, values[n_coefficients:], strict=True))
    notes += boundary_notes({p: structural_values[p.name] for p in on_boundary})
    if lacks_robust_error.any():
        names = np.array([*estimable.formula.names, *structural_names])
        notes.append(_no_robust_error_note(names[lacks_robust_error]))
    if not optimum.converged:
        notes.append(_not_converged_note(optimum.iterations))

    return Solution(
        values=values,
        cov=_delta_method(jacobian, coordinate_cov, has_no_error),
        structural=structural,
        optimum=optimum,
        boundary=boundary,
        unidentified=[name for name in structural_names if name in reasons],
        k_params=len(optimum.x) - int(is_unidentified.sum()),
        notes=notes,
        joint=_joint_covariance(estimable, full_jacobian, is_interior, coordinate_cov),
    )

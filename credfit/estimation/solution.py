"""What a fit found, and how it is read off an optimum."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse

from credfit.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    CredfitWarning,
    FitError,
    IdentificationWarning,
    listing,
)
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.joint import JointCovariance
from credfit.numerics.cholesky import Cholesky, submatrix
from credfit.numerics.jet import Array, Jet, as_jet
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import Log, Parameter, StructuralParameters, Values
from credfit.numerics.rank import dependent_columns

Note = tuple[str, type[CredfitWarning] | None]  # for the summary, and a warning if it has a class


@dataclass(frozen=True)
class Balance:
    """On the rows of a fit: their total over that of their a priori means, and the means' range."""

    actual_to_expected: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class TermEstimates:
    """Of a penalised term, by column. ``edf`` leaves out a smooth's ``n_free`` straight directions.

    ``cov`` is the posterior covariance of a smooth's coefficients. Levels have its diagonal.
    """

    coefficients: Array
    cov: Array
    edf: float
    n_free: int
    exposure: Array
    claims: Array


@dataclass(frozen=True)
class Estimates:
    """Natural values, coefficients first. An unidentified one has the value it was held at.

    ``ranges`` has each parameter's two limits. ``inestimable``, ``exposure`` and ``claims`` go by
    design column. The estimated coefficients span a constant if it ``has_constant``. The ``joint``
    covariance is kept where ``cov`` cannot give the error of a mean, but is not saved.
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
    has_negatives: bool  # among the responses
    balance: Balance | None
    terms: tuple[TermEstimates, ...]
    has_constant: bool
    joint: JointCovariance | None = None


@dataclass
class Solution:
    """An optimum in natural values, with what has to be said of it."""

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

    def at(self, estimable: EstimableCoefficients) -> tuple[Array, Values]:
        """The coefficients by design column, then those of the terms, and the working values."""
        coefficients, natural = np.split(self.values, [len(estimable.held)])
        pairs = zip(self.structural.parameters, natural, strict=True)
        own = [estimable.formula.coding @ coefficients, *(t.coefficients for t in self.terms)]
        return np.concatenate(own), {p.key: p.working(v) for p, v in pairs}


def boundary_notes(estimates: dict[Parameter, float]) -> list[Note]:
    """Word the estimates that lie on the edge of their range, with each meaning said once."""
    by_meaning: dict[str, list[str]] = {}
    for parameter, value in estimates.items():
        by_meaning.setdefault(parameter.at_edge, []).append(f"{parameter.name} = {value:.6g}")
    notes: list[Note] = []
    for meaning, equations in by_meaning.items():
        place = "is on the boundary of its range"
        if len(equations) > 1:
            place = "are on the boundary of their ranges"
        notes.append((f"{' and '.join(equations)} {place}. {meaning}".strip(), BoundaryWarning))
    return notes


def _refuse_degenerate(structural: StructuralParameters, u: Array, optimum: Optimum) -> None:
    if not np.isfinite(optimum.at.value):
        raise FitError(
            "The likelihood is not finite at the starting values. Check the offset, start_params "
            "and fixed: they may give a mean that is zero, infinite or far from the data."
        )
    for p, coordinate, lower in zip(structural.free, u, structural.box.lower, strict=True):
        if isinstance(p.scale, Log) and coordinate <= lower:
            raise FitError(
                f"The likelihood has no maximum: {p.name} tends to zero, because the model can "
                f"reproduce the responses exactly. Use a smaller model, or hold {p.name} with "
                "fixed=."
            )


def _classify(
    optimum: Optimum, f: int, structural: StructuralParameters, unknown: set[str]
) -> tuple[Array, Array]:
    """Masks of the coordinates that are on an edge, and of those that the likelihood ignores."""
    at, is_structural = optimum.at, np.arange(len(optimum.x)) >= f
    edge = structural.box.after(f).on_edge(optimum.x)
    flat = np.r_[np.zeros(f, dtype=bool), [p.name in unknown for p in structural.free]].astype(bool)
    if optimum.converged:
        flat |= edge & (np.abs(at.gradient) + np.abs(np.diag(at.hessian)) < 1e-9)
        inside = ~edge & ~flat
        information = -submatrix(at.hessian, inside)
        floor = np.where(is_structural[inside], 1e-6 + 1e-9 * np.abs(np.diag(information)), 0.0)
        flat[inside] = dependent_columns(information, floor) & is_structural[inside]
    return edge & ~flat, flat


def _without_spread(jacobian: Array, information: Array, meat: Array) -> Array:
    """The parameters that rest on a direction in which the clusters' scores do not vary.

    The scores of a class add up to zero, so it is such a direction if it has one cluster.
    """
    scale = np.sqrt(np.diag(information))
    ratios, axes = linalg.eigh(*(m / scale / scale[:, None] for m in (meat, information)))
    shares = (jacobian / scale @ axes) ** 2  # of each variance, were the model true
    return shares[:, ratios < 1e-7].sum(axis=1) > 0.05 * shares.sum(axis=1)


def _joint(estimable: EstimableCoefficients, jacobian: Array, inside: Array, cov: Array) -> Any:
    """Only where penalised terms or high powers make the natural covariance fall short."""
    formula, f, p = estimable.formula, estimable.size, len(estimable.held)
    if not formula.penalised and not any(part.less for part in formula.parts):
        return None
    design = sparse.hstack([estimable.columns, formula.coding @ jacobian[:p, f:]])
    lift = sparse.vstack([design, sparse.csr_array(jacobian[p:])], format="csr")
    return JointCovariance(lift[:, np.flatnonzero(inside)], cov)


def solve(
    estimable: EstimableCoefficients,
    structural: StructuralParameters,
    optimum: Optimum,
    shift: Jet | None = None,
    meat: Array | None = None,
    unknown: dict[str, str] | None = None,
) -> Solution:
    """Natural values and their covariance, by the delta method.

    ``shift`` is added to the constant. ``unknown`` names the parameters that are known to be
    unidentified, each with its explanation.
    """
    f, unknown = estimable.size, dict(unknown or {})
    u, coordinates = optimum.x[:f], optimum.x[f:]
    _refuse_degenerate(structural, coordinates, optimum)
    edge, flat = _classify(optimum, f, structural, set(unknown))
    working = structural.working(coordinates, derivatives=True)
    natural = [
        as_jet(structural.held.get(p.name, p.natural(working[p.key])))
        for p in structural.parameters
    ]
    p = len(estimable.held)
    jacobian = np.zeros((p + len(natural), len(optimum.x)))
    jacobian[:p, :f] = estimable.directions.toarray()
    for row, value in enumerate(natural, start=p):
        for i, slope in value.first.items():
            jacobian[row, f + i] = slope
    if shift is not None and estimable.constant is not None:
        u = u + shift.value * estimable.constant
        for i, slope in shift.first.items():
            jacobian[:p, f + i] = slope * (estimable.directions @ estimable.constant)
    kept = ~edge & ~flat
    information, meat = (
        -submatrix(optimum.at.hessian, kept),
        None if meat is None else submatrix(meat, kept),
    )
    factor = Cholesky.of(information)
    bread = np.full_like(information, np.nan) if factor is None else factor.inverse()
    inner = bread if meat is None else bread @ meat @ bread
    joint, jacobian = _joint(estimable, jacobian, kept, inner), jacobian.compress(kept, axis=1)
    lift = sparse.csr_array(jacobian)
    cov, is_blank = lift @ (lift @ inner).T, np.zeros(len(jacobian), dtype=bool)
    if meat is not None and inner.size and np.isfinite(inner).all():
        is_blank = _without_spread(jacobian, information, meat)

    on_edge = [q for q, is_on in zip(structural.free, edge[f:], strict=True) if is_on]
    for q, is_flat in zip(structural.free, flat[f:], strict=True):
        if is_flat and q.name not in unknown:
            unknown[q.name] = (
                f"The likelihood does not depend on {q.name} here, so the data cannot determine "
                "it. That takes longer histories or more varied policyholders; or hold it with "
                "fixed=."
            )
    names = [q.name for q in structural.parameters]
    values = np.r_[estimable.held + estimable.directions @ u, [value.value for value in natural]]
    boundary = [q.name for q in on_edge]
    silent: Array = (np.count_nonzero(jacobian, axis=1) == 0) | is_blank
    silent[p:] |= np.isin(names, [*boundary, *unknown])
    cov[silent], cov[:, silent] = np.nan, np.nan

    notes: list[Note] = [(text, IdentificationWarning) for text in dict.fromkeys(unknown.values())]
    notes += boundary_notes({q: values[p + names.index(q.name)] for q in on_edge})
    if is_blank.any():
        blank = listing(np.array([*estimable.formula.names, *names])[is_blank])
        text = (
            f"There is no robust standard error for {blank}, because a class that bears on it is "
            "a single cluster, or the clusters are too few. Merge that class with another, or use "
            "cov_type='nonrobust'."
        )
        notes.append((text, IdentificationWarning))
    if not optimum.converged:
        text = (
            f"The fit did not converge in {optimum.iterations} iterations, so these are not the "
            "estimates. Raise maxiter, give start_params, or use a simpler model."
        )
        notes.append((text, ConvergenceWarning))
    unidentified = [name for name in names if name in unknown]
    k_params = len(optimum.x) - int(flat.sum())
    found = values, (cov + cov.T) / 2, structural, optimum, boundary, unidentified, k_params
    return Solution(*found, notes, joint=joint)

"""The normal likelihood of a linear model, with its coefficients profiled out."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from credfit.base.basis import EstimableCoefficients
from credfit.linear.risks import Columns
from credfit.numerics.differences import central_differences
from credfit.numerics.jet import Array, as_jet
from credfit.numerics.newton import Derivatives, Optimum, maximize
from credfit.numerics.parameters import StructuralParameters, Values
from credfit.numerics.rank import solve_scaled
from credfit.portfolio.rows import Rows

_TOLERANCE = 1e-8  # differences resolve no more


class Structure(Protocol):
    def reduce(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """E' V^-1 E, and log det V without the weights' share, for V in units of sigma2."""


def residual_columns(
    rows: Rows, y: Array, estimable: EstimableCoefficients
) -> tuple[Array, Columns]:
    """The least-squares coefficients, and the columns led by their residual, which keeps digits."""
    design, w = rows.design, rows.volume
    gram = sum(rows.map_blocks(lambda block: block.design.gram(block.volume)), np.zeros(()))
    residual = y - rows.predictor(estimable.origin)
    u = solve_scaled(
        estimable.columns.T @ gram @ estimable.columns,
        estimable.columns.T @ design.transposed_dot(w * residual),
    )
    residual -= design.dot(estimable.columns @ u)
    weighted = w * residual
    edge = np.r_[weighted @ residual, design.transposed_dot(weighted)]
    whole = np.block([[edge[None]], [edge[1:, None], gram]])
    return u, Columns(rows, design.led_by(residual), whole)


class Likelihood:
    """A function of the working values. ``ratios`` turns them into a structure's arguments."""

    def __init__(
        self,
        structure: Structure,
        ratios: Callable[[Values], tuple[float, ...]],
        rows: Rows,
        estimable: EstimableCoefficients,
        is_restricted: bool,
        tick: Callable[[], object],
        ridges: int,
    ) -> None:
        self._ridges = ridges
        self._ratios, self._tick, self._is_restricted = ratios, tick, is_restricted
        self._freedom = len(rows) - estimable.size * is_restricted
        self._log_weights = np.log(rows.volume).sum()
        lift = sparse.block_diag([sparse.eye_array(1), estimable.columns], format="csr")
        self._reduce = lru_cache(64)(partial(_profile, structure, lift))

    def _profiled(self, values: Values) -> tuple[Array, Array, float, float, float]:
        # Rounded, so that a change of sigma2 alone finds its ratios in the cache.
        return self._reduce(tuple(float(f"{ratio:.12e}") for ratio in self._ratios(values)))

    def half_log_determinant(self, values: Values) -> float:
        *_, log_determinant, restriction = self._profiled(values)
        scale = self._freedom * np.log(2.0 * np.pi * values["sigma2"]) - self._log_weights
        return 0.5 * (scale + log_determinant + (restriction if self._is_restricted else 0.0))

    def __call__(self, values: Values) -> float:
        try:
            squares = self._profiled(values)[2]
            return -self.half_log_determinant(values) - 0.5 * squares / values["sigma2"]
        except linalg.LinAlgError:  # a trial step so far out that nothing is left of a column
            return -np.inf

    def expand(self, structural: StructuralParameters, u: Array) -> Derivatives:
        self._tick()
        found = central_differences(lambda at: self(structural.working(at)), u, structural.box)
        if not self._ridges or not found.finite:
            return found
        # A step along a ridge would follow the rounding errors, so the ridge is given a curvature.
        curvatures, axes = np.linalg.eigh(found.hessian)
        curvatures[np.argsort(np.abs(curvatures))[: self._ridges]] = -np.abs(curvatures).mean()
        return replace(found, hessian=(axes * curvatures) @ axes.T)

    def maximize(self, structural: StructuralParameters, start: Values, maxiter: int) -> Optimum:
        objective = partial(self.expand, structural)
        return maximize(
            objective, structural.coordinates(start), structural.box, maxiter, _TOLERANCE
        )

    def at_estimates(self, structural: StructuralParameters, values: Values) -> Optimum:
        """Moment estimates, with the expected information: the observed one needs an optimum."""
        u = structural.coordinates(values)
        with np.errstate(all="ignore"):
            bent = central_differences(
                lambda at: self.half_log_determinant(structural.working(at)), u, structural.box
            )
            value = self(structural.working(u))
        # V is linear in the variances, so that information is this curvature in them.
        jets = [as_jet(structural.working(u, derivatives=True)[p.key]) for p in structural.free]
        axes = range(len(u))
        jacobian = np.reshape(
            [[jet.first.get(i, 0.0) for i in axes] for jet in jets], (len(u),) * 2
        )
        scale = np.maximum(np.abs(jacobian).max(axis=1, initial=0.0), 1e-300)
        slopes = (
            np.linalg.lstsq((jacobian / scale[:, None]).T, bent.gradient, rcond=None)[0] / scale
        )
        curved = sum(
            s * np.array([[jet.curvature(i, j) for j in axes] for i in axes])
            for s, jet in zip(slopes, jets, strict=True)
        )
        return Optimum(u, Derivatives(value, np.zeros(len(u)), bent.hessian - curved), True, 0)

    def with_coefficients(
        self, structural: StructuralParameters, found: Optimum, u: Array, constant: float
    ) -> Optimum:
        """The optimum in all coordinates. The two blocks are asymptotically independent."""
        values = structural.working(found.x)
        step, information, *_ = self._profiled(values)
        hessian = linalg.block_diag(-information / values["sigma2"], found.at.hessian)
        at = Derivatives(
            self(values) + constant, np.r_[np.zeros(len(u)), found.at.gradient], hessian
        )
        return Optimum(np.r_[u + step, found.x], at, found.converged, found.iterations)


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

"""What a linear model must say of the covariance of its rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from credfit.estimation.engine import Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Solution, solve
from credfit.linear.algebra.risks import Columns
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import Log, Parameter, StructuralParameters, Values
from credfit.numerics.rank import solve_scaled

SIGMA2 = Parameter("sigma2", Log())
LIKELIHOOD_METHODS = ("ml", "reml")


class Structure(Protocol):
    def reduce(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """E' V^-1 E, and log det V without the weights' share, for V in units of sigma2."""


@dataclass
class Plan:
    """How a model is fitted to one table. ``start`` is the estimate under a moment method.

    The likelihood is known to be flat in ``ridges`` directions. ``cov`` is the covariance of moment
    estimates, in the order of the parameters.
    """

    structure: Structure
    structural: StructuralParameters
    start: Values
    converged: bool = True
    ridges: int = 0
    cov: Array | None = None


class Covariance(ABC):
    """A covariance matrix as a function of ``parameters``, of which sigma2 is the first."""

    parameters: tuple[Parameter, ...]

    @abstractmethod
    def ratios(self, values: Values) -> tuple[float, ...]:
        """What its structure takes: the variances over sigma2, and any correlation."""

    @abstractmethod
    def plan(self, columns: Columns, problem: Problem, held: Values) -> Plan:
        """The structure on these rows, the parameters' scales, and moment estimates."""

    @abstractmethod
    def features(self, fixed: Values) -> list[Feature]:
        """The special cases of all but sigma2."""

    def unidentified(self, columns: Columns, problem: Problem, fixed: Values) -> dict[str, str]:
        """The parameters that these data cannot determine, each with its explanation."""
        return {}

    def other_starts(self, structural: StructuralParameters, best: Values) -> list[Values]:
        """Where else to search, from the best values so far."""
        return []

    def solve(self, problem: Problem, plan: Plan, optimum: Optimum, unknown: Values) -> Solution:
        """The estimates at an optimum."""
        return solve(problem.estimable, plan.structural, optimum, unknown=unknown)


class VarianceRatios(StructuralParameters):
    """Free variances move as ratios to the variance within a risk, (1 - rho) sigma2."""

    def _relative(self) -> list[str]:
        return [p.name for p in self.free if p.null is not None]

    def linked(self, values: Values) -> Values:
        values, kept = dict(values), 1.0 - values.get("rho", 0.0)
        if "sigma2" not in self.held:
            values["sigma2"] = values["sigma2"] / kept
        return values | {name: values[name] * values["sigma2"] * kept for name in self._relative()}

    def unlinked(self, values: Values) -> Values:
        within = values["sigma2"] * (1.0 - values.get("rho", 0.0))
        return values | {"sigma2": within} | {n: values[n] / within for n in self._relative()}


def scaled_sigma2(columns: Columns, problem: Problem) -> Parameter:
    """With a least value that rounding errors cannot reach."""
    rows, is_log = columns.rows, problem.sample.schema.roles.outcome.has_log_link
    rounding = 1e-20 if is_log else 1e-26 * (rows.volume @ rows.y**2)
    least = (1e-11 * columns.gram[0, 0] + rounding) / len(rows)
    return replace(SIGMA2, scale=Log(low=max(least, 1e-290)))


def is_absorbed(columns: Columns, estimable: EstimableCoefficients, owner: Array) -> bool:
    """Whether the formula already has a free coefficient for each value of ``owner``."""
    size, rows = owner.max() + 1, columns.rows
    if size > estimable.size:
        return False
    sums = estimable.columns.T @ rows.design.sums_by(owner, rows.volume, size).toarray().T
    gram = estimable.columns.T @ columns.gram[1:, 1:] @ estimable.columns
    return bool(np.sum(sums * solve_scaled(gram, sums)) > (1.0 - 1e-9) * columns.weight.sum())


def absorbed_note(name: str, what: str) -> str:
    return (
        f"{name} cannot be estimated, and does not affect the premium: the formula's coefficients "
        f"already fit each {what}. It takes several values of the effect that the formula does not "
        "name, or a fixed intercept."
    )

"""The interface between a linear credibility model and the routine that fits it.

The linear models all have the mean X beta, and differ in the covariance matrix sigma2 V of their
rows. sigma2 is the error variance of a row of unit weight. Each model describes V with a subclass
of `Covariance`, and `credfit.linear.likelihood` fits any of them. The *structural parameters* are
sigma2 and the parameters of V. The methods share these arguments:

``sums``
    The rows, and the sums by risk of the matrix E. E has the least-squares residual of the response
    as its first column, followed by the design. W is the diagonal matrix of the weights.
``problem``
    The sample, the options of the fit, and in ``problem.estimable`` the coefficients to estimate.
``fixed``
    The values at which the user holds parameters, by name.
``held``
    ``fixed``, and a zero for each parameter that the data cannot determine.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from credfit.estimation.engine import Problem
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.solution import Solution, solution_from_optimum
from credfit.linear.algebra.risks import RiskSums
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import (
    Log1pScale,
    LogScale,
    Parameter,
    StructuralParameters,
    Values,
)
from credfit.numerics.rank import solve_scaled

SIGMA2 = Parameter("sigma2", LogScale())
LIKELIHOOD_METHODS = ("ml", "reml")

# A sum of squares within risks is taken for rounding error below the total of these two parts.
_ROUNDING_OF_RESIDUALS = 1e-11  # times the residual sum of squares, from which it is subtracted
_ROUNDING_OF_RESPONSES = 1e-26  # times the responses' sum of squares
_ROUNDING_OF_LOGS = 1e-20  # replaces the second part for log responses, which have no unit
_MIN_SIGMA2 = 1e-290  # This keeps log(sigma2) finite if every response is zero.

_UNEXPLAINED_TOLERANCE = 1e-9  # the fraction of a sum of squares that counts as an exact fit
_SMALL_CREDIBILITY = 0.1  # about the credibility factor at which a ratio's scale turns logarithmic


class GLSSolver(Protocol):
    """Computes the terms of the normal likelihood that depend on V, for one data set."""

    def gls_products(self, ratios: tuple[float, ...]) -> tuple[Array, float]:
        """Return E' V^-1 E and log det(W V), given the result of `Covariance.ratios`."""


@dataclass
class FitSetup:
    """What a `Covariance` prepares for the fit to one data set.

    Attributes
    ----------
    solver
        Computes the terms of the likelihood.
    structural
        The held and the free structural parameters, with the optimiser's coordinates for them.
    initial_values
        The starting values for "ml" and "reml". Under a moment method they are the estimates.
    moments_converged
        False if an iterative moment estimator stopped before it converged.
    n_flat_directions
        The number of directions in the parameters along which the likelihood is known to be flat.
    moment_covariance
        Under a moment method, the covariance of the estimates, in the order of the parameters.
    """

    solver: GLSSolver
    structural: StructuralParameters
    initial_values: Values
    moments_converged: bool = True
    n_flat_directions: int = 0
    moment_covariance: Array | None = None


class Covariance(ABC):
    """The covariance matrix of a linear model's rows, as a function of its structural parameters.

    Attributes
    ----------
    parameters
        The structural parameters, of which sigma2 is the first.
    risk_variance_name
        The name of a parameter that is a variance between risks. If no risk has two rows, either
        this parameter or sigma2 must be held.
    """

    parameters: tuple[Parameter, ...]
    risk_variance_name: str

    @abstractmethod
    def ratios(self, values: Values) -> tuple[float, ...]:
        """Return the numbers that determine V: the variances over sigma2, and any correlation."""

    @abstractmethod
    def set_up_fit(self, sums: RiskSums, problem: Problem, held: Values) -> FitSetup:
        """Prepare the solver, the optimiser's coordinates and the initial values for these data."""

    @abstractmethod
    def features(self, fixed: Values) -> list[Feature]:
        """Describe each parameter but sigma2, so that a likelihood-ratio test can check nesting."""

    def find_unidentified(self, sums: RiskSums, problem: Problem, fixed: Values) -> dict[str, str]:
        """Return the free parameters that the data cannot determine, each with its warning."""
        return {}

    def alternative_starts(self, structural: StructuralParameters, best: Values) -> list[Values]:
        """Return further starting values, to look for a higher maximum than the one at ``best``."""
        return []

    def solution_at(
        self, problem: Problem, setup: FitSetup, optimum: Optimum, unidentified: dict[str, str]
    ) -> Solution:
        """Turn the optimiser's result into estimates, with their covariance and any warnings."""
        return solution_from_optimum(
            problem.estimable, setup.structural, optimum, unknown=unidentified
        )


class VarianceRatios(StructuralParameters):
    """Lets the optimiser move the variances of the effects as ratios to the variance within risks.

    The variance within risks is (1 - rho) sigma2, with rho = 0 in a model without that parameter.
    The data determine it well whatever rho is, so the optimiser moves it in the place of sigma2.
    """

    def _free_effect_variances(self) -> list[str]:
        # Only the variance of an effect has a null value, at which the effect vanishes.
        return [parameter.name for parameter in self.free if parameter.null is not None]

    def linked(self, values: Values) -> Values:
        """Convert the variance within risks to sigma2, and the ratios to variances."""
        values = dict(values)
        one_minus_rho = 1.0 - values.get("rho", 0.0)
        if "sigma2" not in self.held:
            values["sigma2"] = values["sigma2"] / one_minus_rho
        for name in self._free_effect_variances():
            values[name] = values[name] * values["sigma2"] * one_minus_rho
        return values

    def unlinked(self, values: Values) -> Values:
        """Convert sigma2 to the variance within risks, and the variances to ratios."""
        within = values["sigma2"] * (1.0 - values.get("rho", 0.0))
        ratios = {name: values[name] / within for name in self._free_effect_variances()}
        return values | {"sigma2": within} | ratios


def with_ratio_scale(variance: Parameter, mean_volume: float) -> Parameter:
    """Return an effect's variance parameter, with a coordinate that suits the data's weights.

    ``mean_volume`` is the average weight behind one value of the effect. The coordinate is linear
    in the variance ratio near zero, so that the optimiser can reach zero, and logarithmic beyond.
    """
    return replace(variance, scale=Log1pScale(_SMALL_CREDIBILITY / mean_volume))


def sigma2_with_floor(sums: RiskSums, problem: Problem) -> Parameter:
    """Return the parameter sigma2, with a lower limit just above the data's rounding errors."""
    rows = sums.rows
    if problem.sample.schema.roles.outcome.has_log_link:
        rounding = _ROUNDING_OF_LOGS
    else:
        rounding = _ROUNDING_OF_RESPONSES * (rows.volume @ rows.y**2)
    floor = (_ROUNDING_OF_RESIDUALS * sums.residual_sum_of_squares + rounding) / len(rows)
    return replace(SIGMA2, scale=LogScale(low=max(floor, _MIN_SIGMA2)))


def is_confounded(sums: RiskSums, estimable: EstimableCoefficients, group: Array) -> bool:
    """Say whether the free coefficients can already fit a separate mean to each group.

    A random effect of these groups then has nothing left to explain. ``group`` numbers each row's
    group. The test regresses the groups' indicators on the design. Their weighted sums of squares
    add up to the total weight, and the regression must explain all of it.
    """
    n_groups = group.max() + 1
    if n_groups > estimable.size:
        return False
    rows = sums.rows
    free_columns = estimable.columns  # The design times this matrix has the free coefficients.
    group_sums = free_columns.T @ rows.design.sums_by(group, rows.volume, n_groups).toarray().T
    xwx = free_columns.T @ sums.cross_products[1:, 1:] @ free_columns
    explained = np.sum(group_sums * solve_scaled(xwx, group_sums))
    return bool(explained > (1.0 - _UNEXPLAINED_TOLERANCE) * sums.total_weight.sum())


def confounding_warning(variance_name: str, group_noun: str) -> str:
    """Return the warning for the variance of an effect that `is_confounded`."""
    return (
        f"{variance_name} cannot be estimated, and does not affect the premium: the formula's "
        f"coefficients already fit each {group_noun}. To estimate it, the effect needs several "
        "values that have no coefficient in the formula, or the intercept must be fixed."
    )

"""The engine: Newton's method on any likelihood, in coordinates that keep it within its range.

A point x has the coordinates of the coefficients, and then those of the free structural
parameters. `solution.solve` turns an optimum into estimates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from credfit.dataframes.partitions import Partitions
from credfit.estimation.estimable import EstimableCoefficients
from credfit.estimation.options import FitOptions
from credfit.estimation.totals import SampleTotals
from credfit.model_frame.sample import Sample
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum, best_of, maximize
from credfit.numerics.parameters import StructuralParameters, Values

ROUGH = 1e-3  # the tolerance of a search that only has to give starting values


@dataclass(frozen=True)
class Penalty:
    """A quadratic penalty on the coefficients' coordinates."""

    centre: Array
    precision: Array

    def derivatives(self, x: Array) -> Derivatives:
        others = (0, len(x) - len(self.centre))
        distance = np.pad(x[: len(self.centre)] - self.centre, others)
        precision = np.pad(self.precision, others)
        return Derivatives(
            -0.5 * (precision * distance) @ distance, -precision * distance, -np.diag(precision)
        )


@dataclass(frozen=True)
class Problem:
    """What is to be estimated, and from what. ``rows`` are the sample's in the likelihood."""

    sample: Sample
    rows: Partitions
    totals: SampleTotals
    estimable: EstimableCoefficients
    options: FitOptions
    penalty: Penalty | None = None


class Likelihood(ABC):
    """A log-likelihood in x, which has ``n_coefficients`` of them: none if they are profiled out.

    It is a `SummedLikelihood` over blocks of policyholders, or a linear model's
    `ProfileLikelihood`.
    """

    problem: Problem
    structural: StructuralParameters
    n_coefficients: int

    @abstractmethod
    def derivatives(self, x: Array) -> Derivatives:
        """The value, the gradient and the Hessian."""

    def values(self, x: Array, derivatives: bool = False) -> Values:
        return self.structural.working(x[self.n_coefficients :], derivatives)

    def at(self, values: Values, coefficients: Array) -> Array:
        """The x with these working values, and the coefficients that lead another x."""
        return np.r_[coefficients[: self.n_coefficients], self.structural.coordinates(values)]

    def maximize(self, start: Array, tolerance: float, resolution: Array | float = 0.0) -> Optimum:
        options, penalty = self.problem.options, self.problem.penalty

        def objective(x: Array) -> Derivatives:
            options.tick()
            found = self.derivatives(x)
            return found if penalty is None else found + penalty.derivatives(x)

        box = self.structural.box.after(self.n_coefficients)
        with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
            return maximize(objective, start, box, options.maxiter, tolerance, resolution)

    def never_below(
        self, optima: list[Optimum], submodels: list[tuple[float, Array]], tolerance: float
    ) -> Optimum:
        """The best optimum, after a new search from each submodel whose value it falls short of."""
        best = best_of(optima)
        missed = [x for value, x in submodels if not best.converged or best.at.value < value]
        return best_of(optima + [self.maximize(x, tolerance) for x in missed])

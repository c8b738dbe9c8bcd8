"""An estimation problem, and the base class that maximises any model's likelihood for it.

`credfit.estimation.fitting` builds the `Problem`. The model wraps it in a `Likelihood`, which is
maximised by Newton's method, and `credfit.estimation.solution` turns the optimum into estimates.

The optimiser moves a vector x of *coordinates*. Those of the regression coefficients come first,
and are a well-conditioned linear transformation of them. Those of the free *structural* parameters
(variances, dispersions and the like) follow, each on a scale such as the logarithm. A likelihood
takes the structural parameters as *working values*, in a dictionary of type `Values`.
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
from credfit.numerics.newton import Derivatives, Optimum, best_optimum, maximize
from credfit.numerics.parameters import StructuralParameters, Values

ROUGH_TOLERANCE = (
    1e-3  # the tolerance for the Newton decrement in a search that only gives starting values
)


@dataclass(frozen=True)
class RidgePenalty:
    """The penalty -sum(precision * (u - centre)^2) / 2 on the coefficients' coordinates u.

    It keeps the estimates finite on a subsample, in which a rare level may have no claims.
    """

    centre: Array
    precision: Array

    def derivatives(self, x: Array) -> Derivatives:
        """Return the penalty with its derivatives, which are zero in the structural coordinates."""
        n_coefficients = len(self.centre)
        padding = (0, len(x) - n_coefficients)
        deviation = np.pad(x[:n_coefficients] - self.centre, padding)
        precision = np.pad(self.precision, padding)
        gradient = -precision * deviation
        return Derivatives(0.5 * gradient @ deviation, gradient, -np.diag(precision))


@dataclass(frozen=True)
class Problem:
    """The data and the settings of one fit.

    Attributes
    ----------
    sample
        All usable rows of the table, with the formula and the roles of the columns.
    rows
        The rows that enter the likelihood, in partitions that each hold whole policyholders.
    totals
        Counts of the rows, the policyholders and the claims.
    estimable
        The coefficients that are estimated, and the map from the coordinates to them.
    options
        The user's arguments to ``fit``.
    penalty
        A term that is added to the log-likelihood while starting values are sought on a subsample.
    """

    sample: Sample
    rows: Partitions
    totals: SampleTotals
    estimable: EstimableCoefficients
    options: FitOptions
    penalty: RidgePenalty | None = None


class Likelihood(ABC):
    """A log-likelihood as a function of the coordinates x.

    Its subclasses are `SummedLikelihood`, which is a sum over blocks of policyholders, and the
    `ProfileLikelihood` of the linear models.

    Attributes
    ----------
    problem
        The data and the settings.
    structural
        The structural parameters, free and fixed, with the bounds of their coordinates.
    n_coefficients
        The number of leading entries of x that belong to the coefficients. It is 0 if the
        coefficients are profiled out.
    """

    problem: Problem
    structural: StructuralParameters
    n_coefficients: int

    @abstractmethod
    def derivatives(self, x: Array) -> Derivatives:
        """Return the log-likelihood at x, with its gradient and Hessian."""

    def values(self, x: Array, derivatives: bool = False) -> Values:
        """Return the working values at x, with their derivatives in the coordinates if asked."""
        return self.structural.working(x[self.n_coefficients :], derivatives)

    def at(self, values: Values, coefficients: Array) -> Array:
        """Assemble the vector x from working values and from the coefficients' coordinates.

        Only the first `n_coefficients` entries of ``coefficients`` are read, so it may be a whole
        x, even that of a submodel.
        """
        return np.r_[coefficients[: self.n_coefficients], self.structural.coordinates(values)]

    def maximize(self, start: Array, tolerance: float, resolution: Array | float = 0.0) -> Optimum:
        """Maximise the log-likelihood, plus the problem's penalty if it has one, from ``start``.

        The search stops when the Newton decrement is below ``tolerance``, or close to the maximum
        when no coordinate's step exceeds its ``resolution``.
        """
        options = self.problem.options
        penalty = self.problem.penalty

        def objective(x: Array) -> Derivatives:
            options.tick()  # This advances the progress bar.
            derivatives = self.derivatives(x)
            return derivatives if penalty is None else derivatives + penalty.derivatives(x)

        box = self.structural.box.with_unbounded_first(self.n_coefficients)
        with np.errstate(all="ignore"):  # A trial step may overflow, and is then shortened.
            return maximize(objective, start, box, options.maxiter, tolerance, resolution)

    def best_including_submodels(
        self, optima: list[Optimum], submodels: list[tuple[float, Array]], tolerance: float
    ) -> Optimum:
        """Return the best optimum, making sure that it is no worse than a nested model's.

        Each of the ``submodels`` is given as its maximum log-likelihood and the x at which this
        model equals that fit. A further search starts from that x if the best of the ``optima`` is
        lower, or has not converged.
        """
        best = best_optimum(optima)
        restarts = [x for value, x in submodels if not best.converged or best.at.value < value]
        return best_optimum(optima + [self.maximize(x, tolerance) for x in restarts])

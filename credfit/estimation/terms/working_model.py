"""The working model: the linear mixed model that agrees with a likelihood to second order.

One pass over the rows gives the log-likelihood's gradient and Hessian at the current estimates.
They define a quadratic function, whose penalised maximum, or *mode*, can be found for any variances
of the penalised terms without the rows (Breslow and Clayton 1993).

The parameters x are the *fixed* coefficients followed by the *structural* parameters, such as the
variance of the policyholder's effect. The working model holds the structural parameters. Its
unknowns are the change in the fixed coefficients, and the terms' coordinates themselves. Each
penalised coordinate is *scaled*, or divided by its prior standard deviation. Below, u_j is the
vector of scaled unknowns with zeros outside term j, and P is the penalised information.
"""

from functools import cached_property

import numpy as np

from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.estimation.terms.information import Information, LevelInformation
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives


class WorkingModel:
    """The quadratic approximation of a log-likelihood around the terms' ``coefficients``.

    ``derivatives`` are the log-likelihood's at that point, and the first ``n_fixed`` entries of x
    are the fixed coefficients. ``levels`` saves work if it was made from the same derivatives.

    Attributes
    ----------
    gradient
        The approximation's gradient in the unknowns, where all of them are zero.
    structural_gradient
        Its gradient in the structural parameters, at the same point.
    with_structural
        Its mixed second derivatives, with a row for each unknown.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        coefficients: Array,
        n_fixed: int,
        coordinates: TermCoordinates,
        levels: LevelInformation | None = None,
    ) -> None:
        assert derivatives.border is not None
        self.derivatives = derivatives
        self.border = border = derivatives.border
        self.coefficients = coefficients
        self.n_fixed = n_fixed
        self.coordinates = coordinates
        of_fixed = derivatives.hessian[:n_fixed]
        self.information = Information(of_fixed[:, :n_fixed], border, coordinates, levels)

        in_x = derivatives.gradient - coefficients @ border.side
        in_terms = coordinates.project(border.gradient - border.hessian_dot(coefficients))
        self.gradient = np.r_[in_x[:n_fixed], in_terms]
        self.structural_gradient = in_x[n_fixed:]
        terms_with_structural = coordinates.project(border.side[:, n_fixed:])
        self.with_structural = np.vstack([of_fixed[:, n_fixed:], terms_with_structural])

    def in_coordinates(self, coordinates: TermCoordinates) -> "WorkingModel":
        """Return the same approximation with other coordinates for the smooths."""
        levels = self.information.levels
        return WorkingModel(self.derivatives, self.coefficients, self.n_fixed, coordinates, levels)

    @cached_property
    def total_information(self) -> Array:
        """For each term, the sum of the information's diagonal over its penalised coordinates."""
        of_smooths = np.diag(self.information.head)[self.n_fixed :]
        return self.coordinates.sum_by_term(np.r_[of_smooths, -self.border.level_diagonal()])


class Mode:
    """The penalised maximum of a working model at some variances of the terms.

    Attributes
    ----------
    system
        The factorised matrix P.
    scales
        The factor from each scaled unknown to the unknown itself.
    scaled
        The scaled unknowns at the mode.
    """

    def __init__(self, model: WorkingModel, variances: Array) -> None:
        self.model = model
        self.variances = variances
        self.system = model.information.factorise(variances)
        self.scales = model.information.scales(variances)
        self.scaled = self.system.solve((self.scales * model.gradient)[:, None])[:, 0]

    def unscale(self, scaled: Array) -> tuple[Array, Array]:
        """Turn scaled unknowns into the change in the fixed coefficients and the terms' own."""
        of_fixed, of_terms = np.split(self.scales * scaled, [self.model.n_fixed])
        return of_fixed, self.model.coordinates.coefficients(of_terms)

    @cached_property
    def posterior_variances(self) -> Array:
        """The diagonal of P^-1 for the terms' coordinates, whose prior variances are 1."""
        return self.system.inverse_diagonal()[self.model.n_fixed :]

    @cached_property
    def edf(self) -> Array:
        """The effective degrees of freedom of each term's penalised coordinates."""
        return self.model.coordinates.sum_by_term(1.0 - self.posterior_variances)

    @cached_property
    def by_term(self) -> Array:
        """The matrix with the columns u_j."""
        coordinates = self.model.coordinates
        columns = np.zeros((len(self.scaled), coordinates.n_terms))
        penalised = np.flatnonzero(coordinates.is_penalised)
        rows = self.model.n_fixed + penalised
        columns[rows, coordinates.term[penalised]] = self.scaled[rows]
        return columns

    @cached_property
    def sums_of_squares(self) -> Array:
        """Each term's u_j' u_j."""
        return self.scaled @ self.by_term

    @cached_property
    def variance_sensitivity(self) -> Array:
        """The columns P^-1 u_j, which are how the mode moves with each log variance.

        The change is in the present scale of the unknowns.
        """
        return self.system.solve(self.by_term)

    @cached_property
    def structural_sensitivity(self) -> Array:
        """How the scaled unknowns at the mode move with each structural parameter."""
        return self.system.solve(self.scales[:, None] * self.model.with_structural)

    @property
    def structural_hessian(self) -> Array:
        """The Hessian of the penalised maximum in the structural parameters."""
        model = self.model
        with_coefficients_held = model.derivatives.hessian[model.n_fixed :, model.n_fixed :]
        moves = self.scales[:, None] * self.structural_sensitivity
        return with_coefficients_held + model.with_structural.T @ moves

    @property
    def variance_score(self) -> Array:
        """The gradient of the working model's restricted log-likelihood in the log variances."""
        return (self.sums_of_squares - self.edf) / 2

    @cached_property
    def average_information(self) -> Array:
        """The mean of its observed and expected information in the log variances.

        It needs no traces, unlike either of the two (Gilmour, Thompson and Cullis 1995).
        """
        return (np.diag(self.sums_of_squares) - self.by_term.T @ self.variance_sensitivity) / 2

"""Tests of Newton's method with bounds, on functions of two variables with known maxima."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from credfit.estimation.engine import Likelihood
from credfit.numerics.newton import Box, Derivatives, maximize
from tests.helpers import close


def box(lower=-np.inf, upper=np.inf):
    """Return the same bounds for both variables."""
    return Box(np.full(2, lower), np.full(2, upper), max_step=np.full(2, 2.0))


def minus_rosenbrock(x):
    """Return minus Rosenbrock's function, whose maximum is at (1, 1), with its derivatives."""
    return Derivatives(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))


def test_the_search_follows_a_curved_ridge_to_the_maximum():
    optimum = maximize(minus_rosenbrock, np.array([-1.2, 1.0]), box(), maxiter=100)
    assert optimum.converged
    close(optimum.x, [1, 1], 1e-8)


def test_a_bound_is_met_exactly():
    optimum = maximize(minus_rosenbrock, np.array([-1.2, 0.0]), box(upper=0.5), maxiter=100)
    assert optimum.converged
    assert optimum.x[0] == 0.5
    close(optimum.x[1], 0.25)


def test_the_search_leaves_a_saddle_point():
    """The function v^2 - u^2 - v^4 has a saddle at the origin, and the maximum value 1/4."""

    def objective(x):
        u, v = x
        gradient = np.array([-2 * u, 2 * v - 4 * v**3])
        hessian = np.diag([-2, 2 - 12 * v * v])
        return Derivatives(v * v - u * u - v**4, gradient, hessian)

    close(maximize(objective, np.zeros(2), box(), maxiter=100).at.value, 0.25)


def test_a_search_that_reaches_the_iteration_limit_has_not_converged():
    assert not maximize(minus_rosenbrock, np.array([-1.2, 1.0]), box(), maxiter=3).converged


@pytest.mark.parametrize(("value", "converged"), [(-9.0, True), (-1.0, False)])
def test_a_search_that_is_unfinished_or_below_its_submodel_starts_again(value, converged):
    def optimum(value, converged):
        return SimpleNamespace(at=SimpleNamespace(value=value), converged=converged)

    restarted = optimum(-0.5, True)
    likelihood = SimpleNamespace(maximize=lambda x, tolerance: restarted)
    first = [optimum(value, converged)]
    assert Likelihood.best_including_submodels(likelihood, first, [(-5.0, 0)], 0.0) is restarted

import numpy as np
from scipy import optimize

from credfit.numerics.newton import Box, Derivatives, maximize
from tests.helpers import close


def box(lower=-np.inf, upper=np.inf):
    return Box(np.full(2, lower), np.full(2, upper), np.full(2, 2.0))


def rosenbrock(x):
    return Derivatives(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))


def test_a_curved_valley():
    found = maximize(rosenbrock, np.array([-1.2, 1.0]), box(), 100)
    assert found.converged
    close(found.x, [1, 1], 1e-8)


def test_a_bound_is_met_exactly():
    found = maximize(rosenbrock, np.array([-1.2, 0.0]), box(upper=0.5), 100)
    assert found.converged and found.x[0] == 0.5
    close(found.x[1], 0.25)


def test_a_saddle_is_no_optimum():
    def saddle(x):
        u, v = x
        slope, bend = [-2 * u, 2 * v - 4 * v**3], [-2, 2 - 12 * v * v]
        return Derivatives(v * v - u * u - v**4, np.array(slope), np.diag(bend))

    close(maximize(saddle, np.zeros(2), box(), 100).at.value, 0.25)


def test_the_iteration_limit_is_no_convergence():
    assert not maximize(rosenbrock, np.array([-1.2, 1.0]), box(), 3).converged

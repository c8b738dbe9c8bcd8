"""Tests of the routines that make columns for a design: B-splines and Gram-Schmidt."""

import numpy as np
import pytest

from credfit.numerics.b_splines import uniform_splines
from credfit.numerics.gram_schmidt import gram_schmidt
from tests.helpers import close


def test_cubic_splines_have_their_textbook_values_and_are_constant_beyond_the_range():
    """With k = 5 the knots within the range are 10, 20 and 30."""
    splines, values = uniform_splines(np.array([-np.inf, 10, 15, 30, 99]), 10.0, 30.0, 5)
    assert splines.tolist() == [[0, 1, 2, 3]] * 3 + [[1, 2, 3, 4]] * 2
    at_low = np.array([1, 4, 1, 0]) / 6
    halfway = np.array([1, 23, 23, 1]) / 48
    close(values, [at_low, at_low, halfway, at_low[::-1], at_low[::-1]], 1e-14, 1e-15)


def test_splines_of_no_rows_are_empty():
    splines, values = uniform_splines(np.zeros(0), 0.0, 1.0, 6)
    assert splines.shape == values.shape == (0, 4)


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 12.0)])
def test_gram_schmidt_agrees_with_qr_and_skips_a_dependent_column(weights):
    year = np.arange(2010.0, 2021.0)
    columns = np.column_stack([np.ones(11), year, 3 * year + 1, year**2])
    result = gram_schmidt(columns, columns, None if weights is None else np.diag(weights))
    assert result.is_independent.tolist() == [True, True, False, True]
    close(result.residuals + result.residuals @ result.multiples, columns, 1e-14)

    root_weights = np.ones((11, 1)) if weights is None else np.sqrt(weights)[:, None]
    q, r = np.linalg.qr(root_weights * np.vander(year - 2015, 3, increasing=True))
    close(root_weights * result.residuals[:, result.is_independent], q * np.diag(r), 1e-8, 1e-8)

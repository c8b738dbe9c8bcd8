import pytest

import credfit as cf
from benchmarks.stress import CASES, KINDS, TERM_CASES, check_optimum, outcome
from tests.helpers import tables


def test_the_check_notices_a_fit_that_stopped_short():
    model = dict(CASES)["MVNB"].build(tables("MVNB")[0])
    with pytest.warns(cf.ConvergenceWarning):
        results = model.fit(maxiter=0)
    with pytest.raises(AssertionError, match="false convergence"):
        check_optimum(model, results)


@pytest.mark.parametrize("seed", [*range(len(CASES) * len(KINDS)), 1980])
def test_an_awkward_portfolio_ends_well(seed):
    """`outcome` raises at a foreign error, a silent NaN or a false convergence.

    With the last seed, the fixed parameters of the check make the means of MVGP overflow.
    """
    assert outcome(seed)[2] in ("clean", *cf.__all__)


@pytest.mark.parametrize("seed", range(len(TERM_CASES) * len(KINDS)))
def test_an_awkward_portfolio_with_terms_ends_well(seed):
    assert outcome(seed, has_terms=True)[2] in ("clean", *cf.__all__)

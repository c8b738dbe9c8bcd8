import pytest

import credfit as cf
from benchmarks.stress import CASES, KINDS, outcome


@pytest.mark.parametrize("seed", range(len(CASES) * len(KINDS)))
def test_an_awkward_portfolio_ends_well(seed):
    """`outcome` raises at a foreign error, a silent NaN or a false convergence."""
    assert outcome(seed)[2] in ("clean", *cf.__all__)

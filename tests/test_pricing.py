"""Adding claims to a policy table, capping experience factors, and classical credibility.

``close`` asserts that numbers agree, within the relative tolerance that follows them, if any.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import credfit as cf
from tests.helpers import close

POLICIES = pd.DataFrame({"id": [1, 1, 2], "year": [2019, 2020, 2020]}, index=list("abc"))
CLAIMS = pd.DataFrame({"id": ["1", "1", "2"], "year": 2020, "paid": [400.0, 5000.0, 70.0]})


def aggregate(claims=CLAIMS, policies=POLICIES, on=("id", "year")):
    return cf.pricing.aggregate_claims(claims, policies, on=on, amount="paid", cap=1000)


def test_claims_are_capped_one_by_one():
    table = aggregate()
    assert list(table.index) == list("abc")
    assert "claim_count" not in POLICIES
    close(table.iloc[:, 2:], [[0, 0, np.nan, 0], [2, 1400, 700, 4000], [1, 70, 70, 0]])


def test_a_claim_is_never_lost_or_counted_twice():
    with pytest.warns(cf.DataWarning, match=r"70\.00 in all have no policy row"):
        table = aggregate(policies=POLICIES.iloc[:2])
    assert table.attrs["unmatched"] == {"count": 1, "amount": 70.0, "index": [2]}
    with pytest.raises(cf.DataError, match="counted twice"):
        aggregate(on="id")
    with pytest.raises(cf.DataError, match="amount is missing in 1 row"):
        aggregate(CLAIMS.assign(paid=[1, None, 2]))


@given(st.integers(0, 10**6), st.floats(0.05, 2.0), st.booleans())
def test_capped_factors_keep_their_limits_order_and_total(seed, sigma, by_row):
    rng = np.random.default_rng(seed)
    prior = rng.lognormal(5, 2, 200)
    factor = rng.lognormal(0, sigma, 200)
    factor /= np.average(factor, weights=prior)
    lower, upper = (rng.uniform(0.5, 0.9, 200), rng.uniform(1.1, 3, 200)) if by_row else (0.8, 1.25)
    capped = cf.pricing.cap_factors(prior, factor, lower=lower, upper=upper)
    assert ((lower <= capped) & (capped <= upper)).all()
    close(prior @ capped, prior @ factor, 1e-10)
    assert by_row or (np.diff(capped[np.argsort(factor)]) >= 0).all()


def test_limits_that_cannot_keep_the_total():
    prior = pd.Series([100, 50], ["a", "b"])
    factor = pd.Series([3.0, 1.0], ["b", "a"])
    with pytest.raises(cf.DataError, match="cannot stay at 250"):
        cf.pricing.cap_factors(prior, factor, lower=0.5, upper=1.5)
    capped = cf.pricing.cap_factors(prior, factor, lower=0.5, upper=1.5, rebalance=False)
    assert capped.to_dict() == {"b": 1.5, "a": 1.0}


def test_the_classical_standards_for_full_credibility():
    """The textbook standards are 1,082 claims at 90% and 1,537 at 95%, times 1 + cv**2."""
    close(cf.pricing.limited_fluctuation(100), np.sqrt(100 / 1082.217), 1e-6)
    close(cf.pricing.limited_fluctuation(100, probability=0.95, cv=2), np.sqrt(20 / 1536.584), 1e-6)
    assert cf.pricing.limited_fluctuation(5000) == 1
    with pytest.raises(cf.DataError, match="at least 0"):
        cf.pricing.limited_fluctuation([-1])


def test_lower_limits_that_alone_exceed_the_total():
    with pytest.raises(cf.DataError, match="between 240 and 300, so it cannot stay at 200"):
        cf.pricing.cap_factors([100, 100], [0.5, 1.5], lower=1.2, upper=1.5)


def test_a_factor_of_zero_cannot_rise_to_keep_the_total():
    with pytest.raises(cf.DataError, match="between 100 and 200, so it cannot stay at 250"):
        cf.pricing.cap_factors([100, 100], [0, 2.5], lower=0.5, upper=1.5)


@pytest.mark.parametrize("options", [{"tolerance": -0.05}, {"tolerance": 0}, {"cv": -0.5}])
def test_a_standard_of_full_credibility_that_cannot_be(options):
    with pytest.raises(cf.DataError, match="tolerance must be positive"):
        cf.pricing.limited_fluctuation([10], **options)


def test_a_limit_may_be_infinite_but_a_premium_or_a_factor_may_not():
    close(cf.pricing.cap_factors([1, 1], [0.5, 2], lower=-np.inf, upper=np.inf), [0.5, 2])
    for name in ("prior", "factor"):
        for value in (-1, np.inf, np.nan):
            values = {"prior": [1, 1], "factor": [1, 1]} | {name: [1, value]}
            with pytest.raises(cf.DataError, match=f"{name} is missing or negative in 1 row"):
                cf.pricing.cap_factors(**values, lower=0, upper=2)


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("kind", [int, float])
def test_a_year_matches_its_period(kind, flipped):
    years = [pd.period_range("2023", periods=2, freq="Y"), pd.Index([2023, 2024], dtype=kind)]
    policy_years, claim_years = years[::-1] if flipped else years
    claims = {"id": 1, "year": claim_years[[1, 1, 0]], "paid": [1, 2, 4]}
    policies = {"id": 1, "year": policy_years}
    table = cf.pricing.aggregate_claims(claims, policies, on=["id", "year"], amount="paid")
    assert table["claim_total"].tolist() == [4, 3]

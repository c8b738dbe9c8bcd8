"""Sum, Helmert and Diff contrasts of a factor in which one level has no claim.

That level's log mean is minus infinity, which must not spoil the other levels' coefficients. The
expected values come from statsmodels. ``close(actual, expected, rtol, atol)`` is numpy's
``assert_allclose``, and ``caught()`` lets a block give credfit's warnings without failing.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import credfit as cf
from tests.helpers import caught, close

RATE_OF_ZONE = {"a": 1, "b": 5, "c": 2, "d": 8}


def table_without_claims_in(level):
    """Return claim counts n by zone and x, set to 0 in this level of zone (in none, for None)."""
    zone = pd.Series(np.repeat(list(RATE_OF_ZONE), 10))
    table = pd.DataFrame({"zone": zone, "x": np.arange(40) % 3})
    return table.assign(n=(zone.map(RATE_OF_ZONE) + table["x"]) * (zone != level))


@pytest.mark.parametrize("level", RATE_OF_ZONE)
@pytest.mark.parametrize(
    "terms", ["C(zone, Sum)", "0 + C(zone, Sum)", "C(zone, Helmert) * x", "C(zone, Diff)"]
)
def test_the_other_levels_are_contrasted_among_themselves(terms, level):
    table = table_without_claims_in(level)
    other_zones = table[table["zone"] != level]
    model = cf.PoissonGLM.from_formula(f"n ~ {terms}", table)
    with pytest.warns(cf.IdentificationWarning, match=rf"level '{level}'.*\.{level}\]"):
        results = model.fit()
    expected = smf.poisson(f"n ~ {terms}", other_zones).fit(disp=False, method="newton")
    assert set(results.params.dropna().index) == set(expected.params.index)
    assert all(f".{level}]" in name for name in results.unidentified)
    close(results.params[expected.params.index], expected.params, 1e-6, 1e-8)
    close(results.bse[expected.params.index], expected.bse, 1e-5)
    with caught():  # The estimates can be passed back as fixed values, and price the same.
        refitted = model.fit(fixed=results.params)
        close(refitted.predict(other_zones), expected.predict(other_zones))


@pytest.mark.parametrize("level", RATE_OF_ZONE)
@pytest.mark.parametrize("contrast", ["Sum", "Sum('b')", "Helmert", "Diff"])
def test_fixed_coefficients_keep_their_meaning(contrast, level):
    """A tariff from other data keeps its contrasts, though a level has no claim here."""
    formula = f"n ~ C(zone, {contrast}) + x"
    full_table = table_without_claims_in(None)
    tariff = smf.poisson(formula, full_table).fit(disp=False)
    model = cf.PoissonGLM.from_formula(formula, table_without_claims_in(level))
    results = model.fit(fixed=tariff.params)
    close(results.predict(full_table), tariff.predict(full_table))

"""Contrasts beside a level without claims."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import credfit as cf
from tests.helpers import caught, close

RATES = {"a": 1, "b": 5, "c": 2, "d": 8}


def table_without(level):
    zone = pd.Series(np.repeat(list(RATES), 10))
    table = pd.DataFrame({"zone": zone, "x": np.arange(40) % 3})
    return table.assign(n=(zone.map(RATES) + table["x"]) * (zone != level))


@pytest.mark.parametrize("level", RATES)
@pytest.mark.parametrize(
    "terms", ["C(zone, Sum)", "0 + C(zone, Sum)", "C(zone, Helmert) * x", "C(zone, Diff)"]
)
def test_the_other_levels_are_contrasted_among_themselves(terms, level):
    table = table_without(level)
    model, rest = cf.PoissonGLM.from_formula(f"n ~ {terms}", table), table[table["zone"] != level]
    with pytest.warns(cf.IdentificationWarning, match=rf"level '{level}'.*\.{level}\]"):
        results = model.fit()
    expected = smf.poisson(f"n ~ {terms}", rest).fit(disp=False, method="newton")
    assert set(results.params.dropna().index) == set(expected.params.index)
    assert all(f".{level}]" in name for name in results.unidentified)
    close(results.params[expected.params.index], expected.params, 1e-6, 1e-8)
    close(results.bse[expected.params.index], expected.bse, 1e-5)
    with caught():
        close(model.fit(fixed=results.params).predict(rest), expected.predict(rest))


@pytest.mark.parametrize("level", RATES)
@pytest.mark.parametrize("contrast", ["Sum", "Sum('b')", "Helmert", "Diff"])
def test_filed_coefficients_keep_their_meaning(contrast, level):
    formula, whole = f"n ~ C(zone, {contrast}) + x", table_without(None)
    filed = smf.poisson(formula, whole).fit(disp=False)
    results = cf.PoissonGLM.from_formula(formula, table_without(level)).fit(fixed=filed.params)
    close(results.predict(whole), filed.predict(whole))

"""Interpolating the table of a curve gives the model's own premium."""

import functools

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import allowing, close

TOLERANCE = 0.002  # the grids aim at 0.1% for each term, and promise 1%


@functools.cache
def portfolio():
    rng, size = np.random.default_rng(3), 4000
    value, zone = 100 * rng.lognormal(0, 1, size), rng.choice(["a", "b"], size)
    n = rng.poisson(np.where(zone == "a", 1 + 4 * np.exp(-value / 40), 2 + np.tanh(value / 90)))
    average = rng.gamma(20, (50 + value) ** 0.7) * (n > 0)
    return pd.DataFrame({"value": value, "zone": zone, "n": n, "average": average})


def across_range(values):
    """Points that are even in the column, and points that follow its rows."""
    steps = np.linspace(0, 1, 1001)
    return np.r_[np.linspace(values.min(), values.max(), 1001), np.quantile(values, steps)]


def interpolated(table, x):
    curves = [rows for _, rows in table.iloc[1:].groupby("term")]
    factors = [np.interp(x, rows["level"].astype(float), rows["relativity"]) for rows in curves]
    return table["relativity"].iloc[0] * np.prod(factors, axis=0)


@pytest.mark.parametrize(
    "term",
    [
        "bs(value, df=7)",
        "bs(value, df=6, degree=1)",
        "cr(value, df=5, constraints='center')",
        "ns(np.log(value), df=4)",
        "poly(value, 3)",
        "center(np.log(value))",
        "s(value, k=40)",
    ],
)
def test_a_curve_of_a_skewed_column(term):
    fixed = {"var(s(value))": 1.0} if term.startswith("s(") else None
    with allowing("s(value)"):  # Its knots are crowded, and its upper end is thin.
        results = cf.PoissonGLM.from_formula(f"n ~ {term}", portfolio()).fit(fixed=fixed)
    table, x = results.relativities(), across_range(portfolio()["value"])
    close(interpolated(table, x), results.predict({"value": x}), TOLERANCE)
    assert len(table) < 500
    if fixed:
        effects = results.term_effects("value")["relativity"]
        close(effects.reset_index(), table[["level", "relativity"]].iloc[1:].astype(float))


def test_a_bump_between_crowded_knots():
    x = np.linspace(0, 1000, 5001)
    table = {"x": x, "n": np.where(np.abs(x - 507) < 1, 9, 3)}
    formula = "n ~ bs(x, knots=[505, 507, 509], degree=1)"
    results = cf.PoissonGLM.from_formula(formula, table).fit()
    close(interpolated(results.relativities(), x), results.predict(table), TOLERANCE)


def test_fractions_whose_even_steps_are_whole():
    x = np.linspace(0, 20, 401)
    table = {"x": x, "n": np.rint(5 + 4 * np.sin(x))}
    results = cf.PoissonGLM.from_formula("n ~ bs(x, df=12)", table).fit()
    close(interpolated(results.relativities(), x), results.predict(table), TOLERANCE)


def test_a_compound_of_two_ranges_before_and_after_saving():
    rows, term = portfolio(), "ns(value, df=4)"
    frequency = cf.PoissonGLM.from_formula(f"n ~ {term}", rows.query("value < 900")).fit()
    severity = cf.GammaGLM.from_formula(f"average ~ {term}", rows, counts="n").fit()
    tariff, x = cf.Compound(frequency, severity), across_range(rows["value"])
    with pytest.warns(cf.DataWarning, match="Held at the boundary"):
        expected = tariff.predict({"value": x})
    close(interpolated(tariff.relativities(), x), expected, TOLERANCE)
    tariff.save("model.json")
    pd.testing.assert_frame_equal(cf.load("model.json").relativities(), tariff.relativities())


def test_a_curve_for_each_level():
    results = cf.PoissonGLM.from_formula("n ~ ns(value, df=4) * zone", portfolio()).fit()
    table, x = results.relativities(base={"zone": "b"}), across_range(portfolio()["value"])
    for zone in "ab":
        cells = table[table["level"].astype(str).str.endswith(f":{zone}")]
        cells = cells.assign(level=cells["level"].str.removesuffix(f":{zone}"))
        curves = pd.concat([table[table["term"].isin(["base rate", "ns(value, df=4)"])], cells])
        own = table.loc[table["level"] == zone, "relativity"].item()
        expected = results.predict({"value": x, "zone": zone})
        close(own * interpolated(curves, x), expected, 2 * TOLERANCE)


def test_a_step_at_a_whole_number():
    x = np.arange(1000)
    table = {"x": x, "n": 1 + (x // 300) ** 2}
    results = cf.PoissonGLM.from_formula("n ~ poly(x // 300, 2)", table).fit()
    close(interpolated(results.relativities(), x), results.predict(table), TOLERANCE)


def test_a_table_without_room_says_so(monkeypatch):
    monkeypatch.setattr("credfit.results.tabulation.MOST_ROWS", 60)
    results = cf.PoissonGLM.from_formula("n ~ ns(value, df=4):zone", portfolio()).fit()
    with pytest.warns(cf.DataWarning, match="more than 1% off"):
        assert 42 < len(results.relativities()) <= 61

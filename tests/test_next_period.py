"""Without a table, no premium carries a level that belonged to the last period."""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import caught, close

HELD = {"Intercept": 5, "sigma2": 1, "tau2": 2, "a1": 4, "rho": 0}


def panel():
    risk, year = np.divmod(np.arange(12 * 6), 6)
    y = np.random.default_rng(0).poisson(5, len(risk))
    return pd.DataFrame({"id": risk, "year": 2010 + year, "region": risk // 4, "y": y})


def common_effects(table):
    model = cf.CommonEffects.from_formula("y ~ 1", table, groups="id", time="year", common="level")
    return model.fit(fixed=HELD)


def best_linear_premiums(table, next_levels):
    """From the covariances of the responses, with each other and with the next period's means."""
    risk, level = table["id"].to_numpy(), table["level"].to_numpy()
    cov = 2 * (risk[:, None] == risk) + 4 * (level[:, None] == level) + np.eye(len(risk))
    cross = 2 * (np.unique(risk)[:, None] == risk) + 4 * (np.c_[next_levels] == level)
    return 5 + cross @ np.linalg.solve(cov, table["y"] - 5)


@pytest.mark.parametrize("rows", ["id >= 0", "id > 2 or year > 2013", "id != 5 or year != 2012"])
def test_a_region_year_is_new_next_year(rows):
    table = panel().query(rows).eval("level = 10 * year + region")
    results, expected = common_effects(table), best_linear_premiums(table, np.full(12, -1))
    close(results.predict_premium(), expected, 1e-10)
    results.save("model.json")
    close(cf.load("model.json").predict_premium(), expected, 1e-10)


def test_a_region_lasts_although_some_risks_move():
    table = panel().eval("level = region + (id < 2) * (year > 2012)")
    expected = best_linear_premiums(table, table.groupby("id")["level"].last())
    close(common_effects(table).predict_premium(), expected, 1e-10)


@pytest.mark.parametrize(
    ("level", "rows"),
    [
        ("year // 2", "id >= 0"),
        ("10 * (year // 2) + region", "id >= 0"),
        ("year % 4", "id >= 0"),
        ("(id + year) % 3", "id >= 0"),
        ("10 * year + region", "id > 0 or year < 2014"),
    ],
    ids=["two years", "two years by region", "season", "rotation", "lapsed"],
)
def test_a_next_level_that_is_not_known(level, rows):
    results = common_effects(panel().query(rows).eval(f"level = {level}"))
    with pytest.raises(cf.DataError, match=r"not known\. Pass the rows"):
        results.predict_premium()


def counts(term, table, **fixed):
    model = cf.MVNB.from_formula(f"y ~ {term}", table, groups="id", time="year")
    return model.fit(fixed={"r": 3} | fixed)


@pytest.mark.parametrize("term", ["(1 | level)", "C(level)"])
def test_a_factor_with_new_levels_in_every_period(term):
    table = panel().eval("level = 10 * year + region")
    results = counts(term, table, **({"var(1 | level)": 0.1} if "|" in term else {}))
    latest = table.query("year == 2015").assign(year=2016)
    close(results.predict_premium(unseen="latest"), results.predict_premium(latest))
    results.save("model.json")
    for own in (results, cf.load("model.json").update(latest)):
        with pytest.raises(cf.DataError, match="new levels in every period of time 'year'"):
            own.predict_premium()


def test_a_trend_in_another_column_is_pointed_out_and_a_step_is_not():
    table = panel().eval("trend = year - 2010").eval("reform = 1.0 * (year > 2012)")
    with pytest.warns(cf.DataWarning, match="priced at its latest value"):
        counts("trend", table).predict_premium()
    results, later = counts("reform", table), table.query("year == 2015").assign(year=2016)
    close(results.predict_premium(), results.predict_premium(later))


def test_a_latest_row_in_a_cell_that_has_no_base_price_is_named():
    cells = {"a": list("xxyy"), "b": list("uvuv"), "n": [3, 0, 4, 5]}
    table = pd.DataFrame(cells | {"id": [11, 12, 13, 14], "year": 2020})
    with caught():
        results = cf.PoissonGLM.from_formula("n ~ a:b", table, groups="id", time="year").fit()
    with pytest.raises(cf.DataError, match="The latest row of 12 is in a cell without a claim"):
        results.predict_premium(unseen="base")

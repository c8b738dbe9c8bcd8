"""Smooths with ``by=`` and ``knots=``: their bases, tables, charts, files and warnings."""

import functools
import json
import pickle
from dataclasses import replace
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy.interpolate import BSpline

import credfit as cf
from credfit.estimation.terms.thin_ends import thin_end_notes
from credfit.results.terms import new_level_notes, term_effects
from tests.helpers import allowing, close
from tests.test_storage import formula_of, write_with_checksum

TARIFF = "s(age, by=sex, k=6) + s(value, knots='quantile', k=7)"
# The variances are held, so that no test depends on whether one of them ends on its boundary.
VARIANCE = 0.05


@functools.cache
def portfolio():
    """Young men claim more, and so do the few large values. 60% of the values are 0."""
    rng = np.random.default_rng(0)
    n_rows = 3000
    table = pd.DataFrame({"id": range(n_rows), "year": 2020, "age": rng.integers(18, 61, n_rows)})
    table["sex"] = rng.choice(["f", "m"], n_rows)
    table["zone"] = rng.integers(8, size=n_rows)
    table["value"] = rng.lognormal(8, 1, n_rows) * (rng.random(n_rows) < 0.4)
    table["u"] = rng.random(n_rows)
    youth = (table["sex"] == "m") * np.exp((18 - table["age"]) / 10)
    table["n"] = rng.poisson(0.5 * np.exp(youth + 0.05 * np.log1p(table["value"])))
    table["size"] = rng.gamma(4, 100 + 200 * youth) * (table["n"] > 0)
    return table


def fit_held(model):
    variances = [name for name in model.data.param_names if name.startswith("var(")]
    return model.fit(fixed=dict.fromkeys(variances, VARIANCE))


def poisson(terms, table):
    return fit_held(cf.PoissonGLM.from_formula(f"n ~ {terms}", table, groups="id", time="year"))


@functools.cache
def fit(terms=TARIFF):
    return poisson(terms, portfolio())


def test_each_level_has_the_curve_of_a_fit_to_its_own_rows():
    table = portfolio()
    results = fit("s(age, by=sex, k=6)")
    effects = results.term_effects("s(age, by=sex)")
    assert effects.index.names == ["sex", "age"]
    for sex, rows in table.groupby("sex"):
        alone = poisson("s(age, k=6)", rows)
        close(results.predict(rows), alone.predict(rows), 1e-4)
        close(effects.loc[sex], alone.term_effects("age"), 1e-3, 1e-4)


def test_each_level_has_the_surface_of_a_fit_to_its_own_rows():
    table = portfolio().assign(u=lambda t: t["u"].round(1))
    results = poisson("te(age, u, by=sex, k=4)", table)
    men = table.query("sex == 'm'")
    alone = poisson("s(age, u, k=4)", men)
    close(results.predict(men), alone.predict(men), 1e-4)
    close(results.term_effects("age, u").loc["m"], alone.term_effects("age, u"), 1e-3, 1e-4)


def test_a_curve_on_listed_knots_is_the_penalised_spline_of_the_definition():
    """At the mode, the Poisson score in each B-spline equals the gradient of the penalty."""
    table = portfolio()
    results = fit("s(age, knots=[21, 25, 40])")
    all_knots = [9, 12, 15, 18, 21, 25, 40, 60, 80, 100, 120]
    splines = BSpline.design_matrix(table["age"].astype(float), all_knots, 3).toarray()
    log_mean = np.log(results.predict(table))
    coefficients = sm.OLS(log_mean, splines).fit().params.to_numpy()
    close(splines @ coefficients, log_mean, 0, 1e-10)
    differences = np.diff(np.eye(7), 2, axis=0)
    score = splines.T @ (table["n"] - np.exp(log_mean))
    close(score, differences.T @ differences @ coefficients / VARIANCE, 0, 1e-3)


def test_the_table_of_a_skewed_curve_interpolates_within_one_percent():
    table = portfolio()
    results = fit("s(value, knots='quantile', k=20)")
    curve = results.term_effects("value")["relativity"]
    base_rate = np.exp(results.params["Intercept"])
    close(base_rate * np.interp(table["value"], curve.index, curve), results.predict(table), 0.01)


@pytest.mark.parametrize("base", [None, {"sex": "m"}])
def test_relativities_multiply_back_to_the_compound_premium(base):
    table = portfolio()
    terms = "s(age, by=sex, k=5) + s(value, knots=[10, 500], k=6)"
    severity = fit_held(cf.GammaGLM.from_formula(f"size ~ {terms}", table, counts="n"))
    tariff = cf.Compound(fit(), severity)
    rates = tariff.relativities(base=base).set_index(["term", "level"])["relativity"].sort_index()
    assert rates["sex", "m" if base else "f"] == 1
    by_value = rates["s(value)"]
    product = rates["base rate", ""] * rates["sex"][table["sex"]].to_numpy()
    product *= rates["s(age, by=sex)"][table["sex"] + ":" + table["age"].astype(str)].to_numpy()
    product *= np.interp(table["value"], by_value.index.astype(float), by_value)
    with allowing("beyond the range"):
        close(product, tariff.predict(table), 2e-3)


def test_an_unseen_level_of_by_follows_the_rule():
    rows = portfolio().head(5)
    strangers = rows.assign(sex="x")
    with pytest.raises(cf.DataError, match="sex has the level 'x', which the fit never saw"):
        fit().predict(strangers)
    close(fit().predict(strangers, unseen="base"), fit().predict(rows.assign(sex="f")))
    assert fit().predict(strangers, unseen="nan").isna().all()


@pytest.mark.parametrize("level", ["a", "x"])  # The first would be the base level.
def test_a_claimless_level_of_by_follows_the_rule_also_without_data(level):
    table = portfolio().copy()
    is_claimless = table["id"] < 40
    table.loc[is_claimless, ["sex", "n"]] = level, 0
    with pytest.warns(cf.CredfitWarning, match="no claim"):
        results = poisson("s(age, by=sex, k=5)", table)
    as_base = results.predict(table.replace({"sex": {level: "f"}}))
    for data in (table, None):
        with pytest.raises(cf.DataError, match="saw no claim"):
            results.predict_premium(data)
        close(results.predict_premium(data, unseen="base"), as_base)
        close(results.predict_premium(data, unseen="nan"), as_base.mask(is_claimless))
    effects = results.term_effects("age")["effect"]
    assert effects.isna().groupby("sex").mean().to_dict() == {"f": 0, "m": 0, level: 1}


def test_a_trend_by_level_moves_on_to_the_next_period():
    table = portfolio().assign(year=lambda t: 2010 + t["zone"])
    results = poisson("s(year, by=sex, k=5)", table)
    with allowing("beyond the range"):
        close(results.predict_premium(), results.predict(table.assign(year=table["year"] + 1)))


def test_saved_and_pickled_shapes_price_alike():
    results = fit("s(age, by=C(zone % 2), shape='decreasing', knots=[25, 40]) + te(age, u, k=4)")
    results.save("model.json")
    for other in (cf.load("model.json"), pickle.loads(pickle.dumps(results))):
        assert other.predict(portfolio()).equals(results.predict(portfolio()))
        pd.testing.assert_frame_equal(other.relativities(), results.relativities())
        assert other._fit.schema.formula.penalised[0].shape == "decreasing"


def _set_knot(smooth, position, value):
    smooth["knots"]["values"][position] = value


@pytest.mark.parametrize(
    ("position", "change", "cause"),
    [
        (0, lambda smooth: smooth.update(n_curves=10**9), "levels"),
        (0, lambda smooth: smooth["factors"]["values"].reverse(), "inputs"),
        (0, lambda smooth: smooth["factors"]["values"].pop(), "levels"),
        (0, lambda smooth: smooth.update(shape="convex"), "shape"),
        (1, lambda smooth: smooth.update(n_curves=0), "levels"),
        (1, lambda smooth: smooth["knots"]["values"].pop(1), "knots"),
        (1, lambda smooth: _set_knot(smooth, 1, 0.0), "knots"),
        (1, lambda smooth: _set_knot(smooth, 0, -1.0), "knots"),
    ],
)
def test_an_edited_smooth_is_refused_at_loading(position, change, cause):
    fit().save("model.json")
    document = json.loads(Path("model.json").read_text())
    change(formula_of(document)["penalised"]["values"][position])
    write_with_checksum(document)
    with pytest.raises(cf.DataError, match=f"a smooth's {cause}"):
        cf.load("model.json")


def test_dask_gives_the_same_knots_and_curves():
    """Sorted in this way, no partition has both sexes or the whole range of the values."""
    table = dd.from_pandas(portfolio().sort_values(["sex", "value"], ignore_index=True), 4)
    with dask.config.set(scheduler="synchronous"):
        results = fit_held(cf.PoissonGLM.from_formula(f"n ~ {TARIFF}", table))
    assert results._fit.schema.formula.penalised == fit()._fit.schema.formula.penalised
    close(results.predict(portfolio()), fit().predict(portfolio()), 1e-6)


def test_the_charts_have_a_line_for_each_level():
    effects = fit().term_effects("age")["relativity"]
    for draw in (cf.plots.term, cf.plots.relativities):
        ax = draw(fit(), "s(age, by=sex, k=6)", ax=Figure().subplots())
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["f", "m"]
        close(ax.lines[-2].get_xydata(), effects["f"].reset_index())
        close(ax.lines[-1].get_xydata(), effects["m"].reset_index())
    ax = cf.plots.relativities(fit(), ax=Figure().subplots())
    labels = [label.get_text() for label in ax.get_yticklabels()]
    shown = dict(zip(labels, ax.lines[1].get_xdata(), strict=True))
    close(shown["s(age, by=sex): m:18"], effects["m", 18])


def test_each_level_of_a_surface_is_shown_near_its_own_rows():
    results = poisson("s(age, u, by=sex, k=4)", portfolio().query("sex == 'f' or u < 0.5"))
    women, men = cf.plots.term(results, "age, u", ax=Figure().subplots()).child_axes
    shown = men.collections[0].get_array()
    assert shown.mask[25:].all() and not women.collections[0].get_array().mask[25:35].any()
    grid = results.term_effects("age, u").loc["m", "relativity"].unstack(0)
    close(shown.compressed(), grid.to_numpy()[~shown.mask])


def test_the_tables_give_a_new_level_the_mean_multiplier():
    own = poisson("(1 | zone)", portfolio().query("zone > 0"))
    mean = own.term_effects("zone")["relativity"].mean()
    close(term_effects(own._fit, "1 | zone", pd.Index([0]))["relativity"], mean, 1e-12)
    assert f"{mean:.4f} in (1 | zone)" in new_level_notes(own._fit)[0]
    other = fit_held(cf.GammaGLM.from_formula("size ~ (1 | zone)", portfolio(), counts="n"))
    rates = cf.Compound(own, other).relativities().set_index("level")["relativity"]
    close(rates[0], mean * other.term_effects("zone").loc[0, "relativity"], 1e-12)


def thin_end_warnings(results, **changes):
    """Return the texts for a fit, after these changes to the estimates of its terms."""
    estimates = [replace(term, **changes) for term in results._fit.estimates.terms]
    notes = thin_end_notes(results._fit.schema.formula, estimates, int(results.nobs))
    return [text for text, _ in notes]


@pytest.mark.parametrize(
    ("terms", "sign", "message"),
    [
        ("s(age)", 1, "s(age) rests on a handful of rows where age runs from 110 to 200,"),
        ("s(age)", -1, "from -200 to -110, so"),
        ("s(age, by=sex)", 1, "The curve of 'f' in s(age, by=sex) rests on"),
    ],
)
def test_an_end_that_rests_on_a_few_rows_is_pointed_out(terms, sign, message):
    table = portfolio().copy()
    table.loc[:7, "age"] = np.linspace(130, 200, 8).astype(int)
    with allowing("handful of rows"):
        results = poisson(terms, table.assign(age=sign * table["age"]))
    (text,) = thin_end_warnings(results)
    assert message in text
    assert ("np.minimum(age, " if sign > 0 else "np.maximum(age, ") in text

    # Either a steep curve or an uncertain one is enough. A curve that is surely flat is harmless.
    size = results.terms["levels"].item()
    flat = {"coefficients": np.zeros(size), "cov": np.zeros((size, size))}
    assert not thin_end_warnings(results, **flat)
    assert thin_end_warnings(results, **flat | {"coefficients": 0.2 * np.arange(size)})
    assert thin_end_warnings(results, **flat | {"cov": np.eye(size)})


def test_well_filled_ends_are_not_pointed_out():
    assert not thin_end_warnings(fit("s(age, by=sex, k=6)"), cov=np.eye(12))


def test_the_belgian_curves_have_no_thin_end(data_folder):
    table = pd.read_csv(data_folder / "bemtpl97.csv.gz")
    terms = "s(ageph) + s(power) + s(bm)"
    frequency = cf.PoissonGLM.from_formula(f"nclaims ~ {terms}", table, exposure="expo")
    claims = table.query("nclaims > 0")
    severity = cf.GammaGLM.from_formula(f"I(amount / nclaims) ~ {terms}", claims, counts="nclaims")
    assert not thin_end_warnings(fit_held(frequency))
    assert not thin_end_warnings(fit_held(severity))

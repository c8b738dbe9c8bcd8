"""The bands of a number: those that are found for a tolerance, and those that the user gives."""

import numpy as np
import pytest

import credfit as cf
from credfit.numerics.search import count_not_above
from tests.helpers import caught, close
from tests.rates.portfolios import counts, portfolio, renewals


def across_the_fitted_range(n=20_000):
    """Risks whose numbers are drawn over the whole range of the fit, and so are not in the book."""
    rng = np.random.default_rng(0)
    data = portfolio()
    risks = renewals().sample(n, replace=True, random_state=0)
    for name in ("value", "long", "lat", "mileage"):
        risks[name] = rng.uniform(data[name].min(), data[name].max(), n)
    return risks


@pytest.mark.parametrize(
    ("rating", "tolerance"),
    [
        ("value", 0.01),
        ("np.log(value)", 0.001),
        ("bs(value, df=6) + I(value > 31.4)", 0.02),
        ("np.log(value) + long + I(lat**2)", 0.01),
        ("cover * np.log(value)", 0.01),
        ("s(long, lat, k=5)", 0.05),
        ("I(value / lat)", 0.02),
    ],
)
def test_every_value_of_the_fit_is_within_the_tolerance(rating, tolerance):
    results = counts(rating)
    rates = results.rate_table(renewals().head(20), tolerance=tolerance)
    risks = across_the_fitted_range()
    errors = np.abs(rates.predict_premium(risks) / results.predict_premium(risks) - 1)
    assert 0.3 * tolerance < errors.max() <= tolerance


def test_the_bands_are_few_and_their_edges_round():
    results = counts("value")
    table = results.rate_table(renewals()).tables["value"]
    # A straight line that rises by r in all needs r / (2 log 1.01) bands.
    fewest = abs(results.params["value"]) * np.ptp(portfolio()["value"]) / (2 * np.log(1.01))
    assert fewest <= len(table) <= 1.2 * fewest + 1
    assert list(table) == ["lower", "upper", "relativity", "exposure"]
    assert (table["lower"].iloc[0], table["upper"].iloc[-1]) == (-np.inf, np.inf)
    assert table["lower"].tolist()[1:] == table["upper"].tolist()[:-1]
    assert table["lower"].tolist() == table["lower"].round(1).tolist()


@pytest.mark.parametrize(
    ("rating", "edges"),
    [
        ("pd.cut(value, [0, 12.5, 30, 999], right=False)", [12.5, 30]),
        ("pd.cut(value, [0, 12.5, 30, 999])", [12.50000001, 30.00000001]),
        ("I(np.log(value) >= 3)", [20.08553693]),
        ("I(value - 20 > 0) + I(log_rate > 0)", [20.00000001]),
    ],
)
def test_a_step_function_is_banded_exactly(rating, edges):
    results = counts(rating)
    rates = results.rate_table(renewals())
    assert rates.tables["value"]["lower"].tolist() == [-np.inf, *edges]
    risks = renewals().head(6).assign(value=[12.5, 30, 20, 12.4999, 30.0001, 20.0855], log_rate=0.0)
    close(rates.predict_premium(risks), results.predict_premium(risks), 1e-12)


def test_a_band_keeps_its_total_where_the_tolerance_leaves_room():
    results = counts("long")
    rates = results.rate_table(renewals(), tolerance=0.9)
    assert len(rates.tables["long"]) == 1
    close(rates.predict_premium(renewals()).sum(), results.predict_premium(renewals()).sum(), 1e-12)


def test_many_whole_numbers_get_whole_edges():
    data = portfolio().assign(value=lambda table: (1000 * table["value"]).round())
    results = cf.PoissonGLM.from_formula("claims ~ I(value > 25000)", data).fit()
    assert results.rate_table(data.head(9)).tables["value"]["lower"].tolist() == [-np.inf, 25001]


def test_each_given_band_keeps_its_total_premium():
    results = counts("s(age) + np.log(value) + cover + long", "MVNB")
    book = renewals()
    edges = {"age": [25, 35, 60], "value": [-np.inf, 1, 15, 30]}
    rates = results.rate_table(book, bands=edges)
    assert rates.tables["age"]["upper"].tolist() == [25, 35, 60, np.inf]
    for name, limits in edges.items():
        band = np.digitize(book[name], limits)
        totals = [np.bincount(band, model.predict_premium(book)) for model in (rates, results)]
        close(*totals, 1e-10)
    largest = np.abs(rates.predict_premium(book) / results.predict_premium(book) - 1).max()
    assert f"{100 * largest:.3g}%" in str(rates.summary())
    # No risk has a value below 1, so that band follows the curve at its edge.
    assert 0 < rates.tables["value"]["relativity"][0] < rates.tables["value"]["relativity"][1]


def test_a_jump_that_no_band_can_follow_is_not_passed_in_silence():
    with caught() as raised:
        counts("I(value > 5 * long)").rate_table(renewals())
    assert "more than the tolerance" in str(raised[0].message)


def test_a_table_that_would_be_too_large_is_refused():
    with pytest.raises(cf.DataError, match="'value, long' would be too large"):
        counts("value:long").rate_table(renewals(), tolerance=2e-4)


def test_the_search_among_edges_is_numpys():
    rng = np.random.default_rng(0)
    edges = np.unique(rng.lognormal(0, 2, 300).round(3))
    near = [edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), [-1e308, 1e308]]
    numbers = np.concatenate([*near, rng.lognormal(0, 3, 70_000)])
    assert np.array_equal(count_not_above(edges, numbers), np.searchsorted(edges, numbers, "right"))


def test_the_bands_do_not_depend_on_the_size_of_the_premiums():
    results = counts("np.log(value)")
    usual, tiny = (results.scaled(factor).rate_table(renewals()) for factor in (1e6, 1e-6))
    close(tiny.tables["value"], usual.tables["value"], 1e-12)

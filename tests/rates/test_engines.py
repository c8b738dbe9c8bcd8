"""Python, SQLite, DuckDB and the recalculated workbook give the same premiums."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import credfit as cf
from tests.helpers import caught, close
from tests.rates.engines import check_all_engines, check_databases, in_python
from tests.rates.portfolios import AWKWARD_LEVELS, counts, full_rates, portfolio, renewals

TERMS = [
    *("cover", "broker", "is_fleet", "C(discount)", "age", "I(age**2)", "s(age, k=5)", "year"),
    *("np.log(value)", "bs(value, df=4)", "pd.cut(value, [0, 15, 25, 500])", "I(value > 20)"),
    *("mileage.fillna(10)", "cover:is_fleet", "region:discount", "cover:lat", "broker.str.len()"),
    *("(1 | postcode)", "(1 | region:cover)", "(1 | region:year)", "s(long, k=5, by=is_fleet)"),
    *("I(cover == 'fire')", "np.minimum(age, 40)", "np.where(is_fleet, discount, 0)"),
]


def variations(risk, **values_by_column):
    """The risk with one column changed at a time."""
    changes = [{name: value} for name, values in values_by_column.items() for value in values]
    return pd.DataFrame([risk | change for change in changes])


def around_the_edges(rates, name, step=1):
    edges = rates.tables[name].filter(like="lower").iloc[:, 0].to_numpy()
    edges = np.unique(edges[np.isfinite(edges)])[::step]
    return [*edges, *(edges * (1 - 1e-11)), -1e6, 1e9]


def the_full_tariff():
    rates = full_rates().override("postcode", {1000: 1.7, "(not listed)": 1.3})
    rates = rates.override("broker", {"*": 2, "case": 3}).monotone("age", "decreasing")
    rates = rates.rounded(3).rebalance(renewals())
    risk = renewals()[
        list(rates.explain_premium(renewals()).columns.intersection(renewals().columns))
    ]
    risks = variations(
        risk.iloc[0].to_dict() | {"policy": "P005"},
        broker=[*AWKWARD_LEVELS, "CASE", "O*", "07", "x", None],
        value=[*around_the_edges(rates, "value", 10), None],
        age=[17, 18, 69, 95, 30.5, None],
        discount=[0, 50, 60, 5],
        postcode=[1000, 1290, 9999, None],
        policy=["P000", "P699", "p000", "P0*", "new"],
        is_fleet=[True, False],
        cover=["basic", "fire"],
        exposure=[0.0, 2.5, None],
    )
    return rates, risks


def missing_values_and_pairs():
    rating = "mileage.fillna(10) + cover:np.log(value) + (1 | region:broker)"
    rates = counts(rating, offset="log_rate").rate_table(renewals(), tolerance=0.05)
    names = ["mileage", "cover", "value", "region", "broker", "log_rate", "exposure"]
    risks = variations(
        renewals()[names].dropna().iloc[0].to_dict(),
        mileage=[None, *around_the_edges(rates, "mileage", 2)],
        value=around_the_edges(rates, "cover, value", 4),
        region=["north", "west", None],
        broker=["?", "Case", "new"],
        log_rate=[-2.0, None],
    )
    return rates, risks


def awkward_names_and_a_band_without_a_price():
    names = {"cover": 'it\'s "a" [b]/c!', "region": "Summary", "age": "relativity"}
    data = portfolio().rename(columns=names).assign(policy=lambda t: 10**17 + t.index // 3)
    data["Summary"] = data["Summary"].replace({"north": "(not listed)", "east": "_x000D_\n"})
    data.loc[data["value"].between(10, 20), "claims"] = 0
    rating = f"Q({names['cover']!r}) + (1 | Summary) + relativity + pd.cut(value, [0, 10, 20, 500])"
    with caught():
        results = cf.MVNB.from_formula(f"claims ~ {rating}", data, groups="policy").fit()
        rates = results.rate_table(data, unseen="nan")
    risks = data[[*names.values(), "value", "policy"]][:45:3]
    return rates, risks.assign(policy=risks["policy"].astype(str))


def test_all_engines_agree():
    cases = [
        the_full_tariff(),
        missing_values_and_pairs(),
        awkward_names_and_a_band_without_a_price(),
    ]
    for rates, risks in cases:
        premiums = in_python(rates, risks)
        assert np.isnan(premiums).any() and np.isfinite(premiums).sum() > 5
    check_all_engines(cases)


@settings(max_examples=25)
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True), st.booleans())
def test_random_formulas(terms, has_experience):
    try:
        results = counts(" + ".join(terms), "MVNB" if has_experience else "PoissonGLM")
    except cf.DataError as error:
        assert "collinear" in str(error)
        return
    book = renewals()
    rates = results.rate_table(book)
    is_banded = any(table.filter(like="lower").size for table in rates.tables.values())
    close(rates.predict_premium(book), results.predict_premium(book), 0.01 if is_banded else 1e-10)

    risks = book[:60].copy()
    risks.loc[risks.index[:10], ["policy", "postcode", "age"]] = ["new", 1, 80]
    for name, table in rates.tables.items():
        for heading in table.filter(like="lower"):
            edges = table[heading][np.isfinite(table[heading])]
            if len(edges):
                risks[heading.removesuffix("lower").rstrip("_") or name] = np.resize(edges, 60)
    check_databases(rates, risks)
    check_databases(rates.rounded(4).rebalance(book), risks)


@pytest.mark.parametrize(
    "convert",
    [
        lambda discount: pd.Timestamp("2020-01-01") + pd.to_timedelta(discount, "D"),
        lambda discount: discount / 30,
        lambda discount: discount.astype(str).astype("category"),
    ],
)
def test_other_types_of_level(convert):
    data = portfolio()[["claims", "discount"]].assign(discount=lambda t: convert(t["discount"]))
    results = cf.PoissonGLM.from_formula("claims ~ C(discount)", data).fit()
    rates = results.rate_table(data)
    close(rates.predict_premium(data), results.predict(data), 1e-12)
    check_databases(rates, data[:50])
    rates.to_excel("rates.xlsx")
    assert cf.read_rates("rates.xlsx").tables["discount"].equals(rates.tables["discount"])


def test_thousands_of_bands_in_sql():
    rates = counts("np.log(value)").rate_table(renewals(), tolerance=1e-4)
    assert len(rates.tables["value"]) > 2500
    check_databases(rates, renewals()[:50])


def test_the_name_of_the_sql_table():
    assert 'FROM "a"."b.c" AS' in full_rates().to_sql(("a", "b.c"))
    with pytest.raises(cf.DataError, match="name of a table in the database"):
        full_rates().to_sql(renewals())

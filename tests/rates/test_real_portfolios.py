"""Rate tables of the Belgian and the Wisconsin portfolios, in every engine."""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import allowing, close
from tests.rates.engines import check_all_engines, check_databases


@pytest.fixture
def belgium(data_folder):
    """The Belgian tariff with curves, a map and postcodes, and its book."""
    data = pd.read_csv(data_folder / "bemtpl97.csv.gz")
    rating = "coverage + fuel + bm + s(ageph) + s(long, lat) + (1 | postcode)"
    counts = cf.PoissonGLM.from_formula(f"nclaims ~ {rating}", data, exposure="expo").fit()
    model = cf.GammaGLM.from_formula(
        "I(amount / nclaims) ~ coverage + ageph", data, counts="nclaims"
    )
    return cf.Compound(counts, model.fit()).scaled(1.3, name="expenses"), data


def wisconsin(lgpif, rating):
    train, test = cf.holdout_split(lgpif, time="Year")
    panel = {"groups": "PolicyNum", "time": "Year"}
    with allowing("do not add up"):
        counts = cf.DynamicMVNB.from_formula(f"Freq ~ {rating}", train, **panel).fit()
        sizes = cf.MVGP.from_formula(f"yAvg ~ {rating}", train, **panel, counts="Freq").fit()
    return cf.Compound(counts, sizes).calibrate(train), test


def test_wisconsin_without_bands(lgpif):
    tariff, book = wisconsin(lgpif, "np.log(Deduct) + TypeCity + TypeCounty + TypeSchool + Year")
    close(tariff.rate_table(book).predict_premium(book), tariff.predict_premium(book), 1e-10)


def test_both_portfolios_in_every_engine(belgium, lgpif):
    tariff, book = belgium
    rates = tariff.rate_table(book)
    assert list(rates.tables) == ["coverage", "fuel", "bm", "postcode", "ageph"]
    close(rates.predict_premium(book), tariff.predict_premium(book), 1e-10)
    rates = rates.override("postcode", {1000: 1.1}).monotone("ageph", "decreasing").rounded(3)
    rates = rates.rebalance(book)
    check_databases(rates, book[::10])
    risks = book[[*rates.tables, "expo"]][::20_000].copy()
    risks.loc[risks.index[1:3], ["postcode", "ageph"]] = [[1, 99], [1000, 17]]
    cases = [(rates, risks)]

    tariff, book = wisconsin(lgpif, "LnCoverage + lnDeduct + TypeCity + TypeSchool")
    rates = tariff.rate_table(book)
    close(rates.predict_premium(book), tariff.predict_premium(book), 0.01)
    rates = rates.override("TypeCity", {1: 1.1}).rebalance(book)
    check_databases(rates, book)
    risks = book[[*rates.tables, "PolicyNum"]][::100].copy()
    risks["LnCoverage"] = np.resize(rates.tables["LnCoverage"]["lower"][1::97], len(risks))
    risks.loc[risks.index[0], "PolicyNum"] = 1
    check_all_engines([*cases, (rates, risks)])

import gc
from decimal import Decimal
from pathlib import Path

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import credfit as cf
from benchmarks import alarms
from credfit.dataframes.cluster import DaskPartitions
from credfit.estimation.summed import SummedLikelihood
from tests.helpers import FREQUENCY, SEVERITY, allowing, close, for_models, motor

pytestmark = pytest.mark.xdist_group("dask")
TERMS = "cover + C(sex, Treatment('male')) * center(capacity) + bs(driver_age, df=4)"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    """Each policyholder is spread over the files, and only one file has third-party cover."""
    folder, train = tmp_path_factory.mktemp("portfolio"), motor()[0].reset_index(drop=True)
    part = np.where(train["cover"] == "third_party", 3, train["year"] % 3)
    for number, rows in train.groupby(part):
        rows.to_parquet(folder / f"part{number}.parquet")
    return folder


def build(name, table, terms=TERMS):
    model, panel = getattr(cf, name), {"groups": "policy", "time": "year"}
    if name in FREQUENCY:
        return model.from_formula(f"claims ~ {terms}", table, **panel, exposure="exposure")
    return model.from_formula(
        f"average ~ {terms}", table, **panel, counts="claims", dependence=True
    )


def same_estimates(spread, local):
    assert spread.converged and (spread.nobs, spread.n_groups) == (local.nobs, local.n_groups)
    assert list(spread.params.index) == list(local.params.index)
    close(spread.params, local.params, 1e-8, 1e-10)
    close(spread.bse, local.bse, 1e-8)
    close(spread.llf, local.llf, 1e-12)


def renewals():
    return motor()[1].query("25 < driver_age < 60")


@for_models([*FREQUENCY, *SEVERITY])
def test_a_cluster_gives_the_estimates_and_premiums_of_one_machine(client, parquet, name):
    spread = build(name, dd.read_parquet(parquet)).fit(cov_type="cluster")
    local = build(name, motor()[0]).fit(cov_type="cluster")
    same_estimates(spread, local)
    premiums = spread.predict_premium(dd.from_pandas(renewals(), 3))
    assert isinstance(premiums, dd.Series)
    del spread  # the lazy premiums must keep the history alive on their own
    gc.collect()
    pd.testing.assert_series_equal(premiums.compute(), local.predict_premium(renewals()), rtol=1e-8)


@pytest.mark.parametrize("response", ["claims", "total"])
def test_terms_on_a_cluster(client, parquet, response):
    terms = "sex + (1 | cover) + (1 | sex:vehicle_type) + s(capacity, vehicle_age, k=5)"
    model, held = cf.MVNB if response == "claims" else cf.TweedieGLM, {"var(1 | cover)": 0.1}
    with allowing("boundary"):
        spread, local = (
            model.from_formula(f"{response} ~ {terms}", table, groups="policy").fit(fixed=held)
            for table in (dd.read_parquet(parquet), motor()[0])
        )
    same_estimates(spread, local)
    assert spread.terms["edf"].iloc[0] > 1
    pd.testing.assert_frame_equal(spread.relativities(), local.relativities(), rtol=1e-6)
    rows = motor()[0].head(50)
    close(spread.predict_premium(dd.from_pandas(rows, 3)).compute(), local.predict_premium(rows))


@pytest.mark.parametrize("index", ["repeated", "shuffled"])
def test_each_premium_lands_on_its_own_row(client, index):
    results, rows = build("MVNB", motor()[0]).fit(), renewals().sample(frac=1, random_state=0)
    parts = [rows.iloc[i::5] for i in range(5)]
    parts = [part.reset_index(drop=True) if index == "repeated" else part for part in parts]
    whole = dd.from_map(lambda i: parts[i], range(5), meta=rows.head(0))
    for table in (whole, whole[whole["ncd"] > 10].repartition(npartitions=3)):
        premiums, explained = results.predict_premium(table), results.explain_premium(table)
        found = table.assign(p=premiums, rate=explained["premium"] / table["exposure"]).compute()
        close(found["p"], results.predict_premium(found), 1e-12)
        close(found["rate"] * found["exposure"], found["p"], 1e-12)


def test_types_and_statistics_are_those_of_the_whole_table(client):
    train = motor()[0].assign(rate=lambda t: [Decimal(v) / 10 for v in t["ncd"].tolist()])
    terms = (
        "rate + np.minimum(capacity, capacity.quantile(0.9)) + pd.qcut(driver_age, 3)"
        " + ns(capacity * driver_age, df=2) + year + I(year**2) + I(ncd // 30).astype(str)"
    )
    spread, local = (build("MVNB", t, terms).fit() for t in (dd.from_pandas(train, 3), train))
    assert list(spread.params.index) == list(local.params.index)
    close(spread.predict_premium(), local.predict_premium(), 1e-7)


def with_decimals():
    table = motor()[0].reset_index(drop=True).head(900)
    rate = [Decimal(v) / 4 for v in table["ncd"].tolist()]
    code = np.where(table["sex"] == "male", "1.1", "1.2")
    return table.assign(rate=rate, whole=[*map(Decimal, table["ncd"].tolist())], code=code)


@pytest.mark.parametrize("source", ["divisions", "function", "parquet"])
def test_decimals_stay_numbers_and_codes_stay_text(client, source):
    table, terms = with_decimals(), "rate + np.log1p(whole) + code"
    table.to_parquet("decimals.parquet")
    spread = {
        "divisions": lambda: dd.repartition(table, [0, 400, 899]),
        "function": lambda: dd.from_map(lambda i: table.iloc[i::2], range(2)),
        "parquet": lambda: dd.read_parquet(Path("decimals.parquet").resolve()),
    }[source]()
    same_estimates(*(build("PoissonGLM", rows, terms).fit() for rows in (spread, table)))


def test_decimals_in_a_persisted_table(client):
    table, terms = with_decimals(), "rate + sex + C(code):capacity"
    persisted = dd.from_pandas(table, 2).persist()
    with pytest.warns(cf.DataWarning, match=r"Read as numbers: 'rate'\."):
        spread = build("PoissonGLM", persisted, terms).fit()
    local = build("PoissonGLM", table, terms).fit()
    same_estimates(spread, local)
    close(spread.predict(persisted).compute(), local.predict(table))
    with pytest.warns(cf.DataWarning, match="whole is fitted as a factor"):
        build("PoissonGLM", persisted, "whole")


def test_a_worker_is_lost_during_the_fit(client, parquet, monkeypatch):
    local, expand, passes = build("MVNB", motor()[0]).fit(), SummedLikelihood.derivatives, []
    before = set(client.nthreads())

    def expand_after_a_loss(*args, **kwargs):
        passes.append(None)
        if len(passes) == 3:
            busiest = max(client.has_what().items(), key=lambda held: len(held[1]))
            assert busiest[1]
            client.restart_workers([busiest[0]])
        return expand(*args, **kwargs)

    monkeypatch.setattr(SummedLikelihood, "derivatives", expand_after_a_loss)
    same_estimates(build("MVNB", dd.read_parquet(parquet)).fit(), local)
    assert len(passes) > 3 and len(before - set(client.nthreads())) == 1


def test_what_reaches_the_client_does_not_grow_with_the_rows(client, monkeypatch):
    gather, largest = DaskPartitions.gather, {}

    def measured(self, function, *args):
        found = gather(self, function, *args)
        largest[size] = max(largest.get(size, 0), len(cloudpickle.dumps(found)))
        return found

    monkeypatch.setattr(DaskPartitions, "gather", measured)
    for size in (1000, 20_000):
        build("MVNB", dd.from_pandas(cf.datasets.simulate_portfolio(size), 3)).fit()
    assert largest[20_000] < 1.1 * largest[1000]


def test_a_compound_tariff_prices_and_saves(client, parquet):
    tariffs = [
        cf.Compound(build("MVNB", table, "cover").fit(), build("MVGP", table, "cover").fit())
        for table in (dd.read_parquet(parquet), motor()[0])
    ]
    expected = tariffs[1].explain_premium(renewals())
    for tariff in tariffs:
        close(tariff.explain_premium(dd.from_pandas(renewals(), 2)).compute(), expected, 1e-8)
    tariffs[0].save("model.json")
    close(cf.load("model.json").explain_premium(renewals()), expected, 1e-8)


def test_bad_rows_are_reported_from_the_workers(client):
    train = motor()[0].assign(ncd=lambda t: t["ncd"].mask(t["policy"].isin([3, 900])))
    with pytest.warns(cf.DataWarning, match=f"Left out: {train['ncd'].isna().sum()} rows"):
        results = build("MVNB", dd.from_pandas(train, 3), "ncd + cover").fit()
    with pytest.raises(cf.DataError, match="is negative"):
        build("MVNB", dd.from_pandas(train.assign(exposure=-1.0), 3))
    with pytest.raises(cf.DataError, match="level 'new'"):
        results.predict_premium(dd.from_pandas(renewals().assign(cover="new"), 2)).compute()
    with pytest.warns(cf.DataWarning, match="Not priced"):
        premiums = results.predict_premium(
            dd.from_pandas(renewals().assign(ncd=np.nan), 1)
        ).compute()
    assert premiums.isna().all()


def test_what_dask_cannot_do_is_refused_by_name(client):
    table = dd.from_pandas(motor()[0], 2)
    results = build("MVNB", table, "cover").fit()
    refusals = {
        "BuhlmannStraub does not take a Dask": lambda: cf.BuhlmannStraub.from_formula(
            "claims ~ 1", table, groups="policy"
        ),
        "groups must be the name": lambda: cf.MVNB.from_formula(
            "claims ~ 1", table, groups=table["policy"]
        ),
        "needs the rows of the fit": lambda: results.fittedvalues,
        r"call \.compute": lambda: results.get_distribution(table),
        "works only in fitting and pricing": lambda: results.update(table),
    }
    for cause, call in refusals.items():
        with pytest.raises(cf.DataError, match=cause):
            call()


@for_models(["MVNB", "DynamicMVNB"])
def test_calibration_on_a_cluster_is_that_of_one_machine(client, parquet, name):
    table = dd.read_parquet(parquet)
    spread, local = (
        cf.Compound(*(build(part, rows, "cover").fit() for part in (name, "MVGP"))).calibrate(rows)
        for rows in (table, motor()[0])
    )
    close(spread.calibration, local.calibration, 1e-6)
    parts = spread.scaled(2).explain_premium(dd.from_pandas(renewals(), 3)).compute()
    pd.testing.assert_frame_equal(parts, local.scaled(2).explain_premium(renewals()), rtol=1e-6)


def test_the_checks_of_a_tariff_run_on_a_cluster(client):
    table = dd.from_pandas(alarms.spells(2000, 0), 3)
    with pytest.warns(cf.DataWarning, match="coefficient of age"):
        results = cf.MVNB.from_formula("claims ~ age", table, groups="policy", time="year").fit()
    with pytest.warns(cf.DataWarning, match="worse than one flat rate"):
        results.calibrate(table)

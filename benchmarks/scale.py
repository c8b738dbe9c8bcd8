"""Growth in time and memory, and the cost of pricing and of reading a file.

python -m benchmarks.scale [fremotor2.csv.gz]

With the French motor portfolio's file, regime switching is timed on it too.
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.portfolio import RATING, portfolio
from benchmarks.speed import PANEL, SHRUNK, timed, verdict


def seconds(function, turns=3):
    return np.median([timed(function)[0] for _ in range(turns)])


def peak_megabytes(function):
    """Beyond what was allocated before. Arrow's buffers are not traced, so their peak is added."""
    import pyarrow

    pool = pyarrow.proxy_memory_pool(before := pyarrow.default_memory_pool())
    pyarrow.set_memory_pool(pool)
    tracemalloc.start()
    try:
        function()
        return (tracemalloc.get_traced_memory()[1] + pool.max_memory()) / 1e6
    finally:
        tracemalloc.stop()
        pyarrow.set_memory_pool(before)
        _POOLS.append(pool)


_POOLS = []  # a pool must outlive the buffers that it gave out


def line(what, ours, theirs, limit=None):
    print(f"| {what} | {ours:.3g} | {theirs:.3g} | {verdict(ours / theirs, limit)} |", flush=True)


def fit(table, rating=RATING):
    return cf.MVNB.from_formula(f"claims ~ {rating}", table, **PANEL, exposure="exposure").fit()


def at_size(rows):
    table = portfolio(rows)
    results, quote = fit(table), table.tail(1).assign(year=2021)
    results.predict_premium(quote)
    fitting = seconds(lambda: fit(table))
    quoting = seconds(lambda: [results.predict_premium(quote) for _ in range(50)]) / 50
    memory = peak_megabytes(lambda: fit(table).predict_premium(quote))
    print(f"| {rows:,} | {fitting:.2f} | {memory:,.0f} | {1e3 * quoting:.1f} |", flush=True)
    return fitting, quoting, memory


def growth():
    print("| rows | MVNB, seconds | MB beyond the table | one quote, ms |\n|---|---|---|---|")
    small, usual, large = map(at_size, (100_000, 1_000_000, 10_000_000))
    print("\n| what | ours | against | ratio | target |\n|---|---|---|---|---|")
    line("ten million rows against one million", large[0], usual[0], 11)
    line("GB for ten million rows against 1", large[2] / 1000, 1.0, 1)
    line("one quote, ten million rows against 100,000", large[1], small[1])


def memory_of_a_term(table):
    ours, theirs = (peak_megabytes(lambda r=r: fit(table, r)) for r in (SHRUNK, "age"))
    line("MB for a million rows with 20,000 shrunk levels, against one slope", ours, theirs)


def pricing(table):
    renewals, fits = table.assign(year=2021), [fit(table) for _ in range(3)]
    first_pricing = seconds(lambda: fits.pop().predict_premium(renewals))
    line("pricing a million rows against the fit", first_pricing, seconds(lambda: fit(table)))


def on_a_cluster(table):
    import dask
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster),
    ):
        for year, rows in table.groupby("year"):
            rows.to_parquet(Path(folder) / f"{year}.parquet")
        ours = seconds(lambda: fit(dd.read_parquet(folder)))
    line(
        "five million rows from Parquet on two Dask workers, against in memory",
        ours,
        seconds(lambda: fit(table)),
    )


def switching(table):
    columns = {"groups": "IDpol", "time": "Year", "exposure": "Expo"}
    for formula, limit in (("NbClaim ~ 1", None), ("NbClaim ~ VehPower + Usage + VehType", 10)):
        ours = seconds(
            lambda f=formula: cf.RegimeSwitching.from_formula(
                f, table, **columns, family="poisson"
            ).fit()
        )
        theirs = seconds(lambda f=formula: cf.MVNB.from_formula(f, table, **columns).fit())
        line(f"RegimeSwitching against MVNB, `{formula}`", ours, theirs, limit)


if __name__ == "__main__":
    growth()
    pricing(portfolio())
    memory_of_a_term(portfolio(regions=20_000, movers=0.05))
    on_a_cluster(portfolio(5_000_000))
    for file in sys.argv[1:]:
        switching(pd.read_csv(file))

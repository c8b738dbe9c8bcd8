"""Growth in time and memory, and the cost of pricing and of reading a file.

python -m benchmarks.scale [fremotor2.csv.gz]

With the French motor portfolio's file, regime switching is timed on it too.
"""

import sys
import tempfile
import tracemalloc
from functools import partial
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


def in_turn(functions, turns=5):
    """Median seconds of each. Taking turns spreads the machine's slow spells over all of them."""
    return np.median([[timed(function)[0] for function in functions] for _ in range(turns)], axis=0)


def growth():
    sizes = 100_000, 1_000_000, 10_000_000
    tables = [portfolio(rows) for rows in sizes]
    fitting, quote = (
        in_turn([lambda t=t: fit(t) for t in tables]),
        tables[0].tail(1).assign(year=2021),
    )
    memory = [peak_megabytes(lambda t=t: fit(t).predict_premium(quote)) for t in tables]
    quoters = [lambda r=r: [r.predict_premium(quote) for _ in range(50)] for r in map(fit, tables)]
    quoting = in_turn(quoters) / 50
    print("| rows | MVNB, seconds | MB beyond the table | one quote, ms |\n|---|---|---|---|")
    for row in zip(sizes, fitting, memory, 1e3 * quoting, strict=True):
        print("| {:,} | {:.2f} | {:,.0f} | {:.1f} |".format(*row))
    print("\n| what | ours | against | ratio | target |\n|---|---|---|---|---|")
    line("ten million rows against one million", fitting[2], fitting[1], 11)
    line("GB for ten million rows", memory[2] / 1000, 1.0, 1)
    line("one quote, ten million rows against 100,000", quoting[2], quoting[0])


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
        models = partial(cf.RegimeSwitching.from_formula, family="poisson"), cf.MVNB.from_formula
        ours, theirs = in_turn(
            [lambda m=m, f=formula: m(f, table, **columns).fit() for m in models]
        )
        line(f"RegimeSwitching against MVNB, `{formula}`", ours, theirs, limit)


if __name__ == "__main__":
    growth()
    pricing(portfolio())
    memory_of_a_term(portfolio(regions=20_000, movers=0.05))
    on_a_cluster(portfolio(5_000_000))
    for file in sys.argv[1:]:
        switching(pd.read_csv(file))

"""Time the reader against pandas and python-calamine, which are given the right arguments.

python -m benchmarks.files [rows]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import python_calamine

import credfit as cf

GERMAN = {"sep": ";", "decimal": ","}
# By name: the arguments of to_csv, and the further ones of read_csv
TEXTS = {
    "commas": ({}, {}),
    "decimal commas, cp1252": (GERMAN | {"encoding": "cp1252"}, {}),
    "thousands marks": (GERMAN, {"thousands": "."}),
    "tabs, UTF-16": ({"sep": "\t", "encoding": "utf-16"}, {}),
    "all in quotes": ({"quoting": 1}, {}),
    "gzip": ({"compression": "gzip"}, {}),
    "padded ids": ({}, {"dtype": {"policy": str}}),
    "dates": (GERMAN, {"parse_dates": ["start"], "dayfirst": True}),
}


def table_for(case, rows):
    draw = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "policy": np.arange(rows) // 5,
            "year": 2015 + np.arange(rows) % 5,
            "town": draw.choice(["Köln", "Zürich", "Bern", "Wien"], rows),
            "age": draw.integers(18, 90, rows),
            "exposure": draw.random(rows).round(4),
            "claims": draw.poisson(0.1, rows),
            "value": draw.gamma(3, 5e3, rows).round(2),
        }
    )
    if case == "thousands marks":
        table["value"] = table["value"].map("{:,.2f}".format).str.translate({44: ".", 46: ","})
    if case == "padded ids":
        table["policy"] = table["policy"].map("{:08}".format)
    if case == "dates":
        days = pd.date_range("2015-01-01", "2019-12-31").strftime("%d.%m.%Y")
        table["start"] = draw.choice(days, rows)
    return table


def least_seconds(*calls, runs=3):
    """In turn, so that a busy moment costs all alike."""
    times = np.empty((runs, len(calls)))
    for run, i in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[i]()
        times[run, i] = time.perf_counter() - start
    return times.min(axis=0)


def calamine(path):
    return python_calamine.CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()


def line(case, rows, folder):
    paths, table = [folder / f"{size}.xlsx" for size in ("whole", "tenth")], table_for(case, rows)
    for path, own in zip(paths, (table, table[: rows // 10]), strict=True):
        if case == "xlsx":
            own.to_excel(path, index=False)
        else:
            own.to_csv(path, index=False, **TEXTS[case][0])
    peer = calamine if case == "xlsx" else partial(pd.read_csv, **TEXTS[case][0], **TEXTS[case][1])
    calls = [partial(cf.read_portfolio, path) for path in paths] + [partial(peer, paths[0])]
    assert np.allclose(calls[0]()["value"], table_for("", rows)["value"], rtol=1e-15)
    ours, tenth, theirs = least_seconds(*calls)
    return f"| {case} | {rows:,} | {ours:.2f} | {ours / theirs:.2f} | {ours / tenth:.1f} |"


def main(rows="1000000"):
    print("| file | rows | seconds | of the peer's time | of a tenth's time |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for case in [*TEXTS, "xlsx"]:
            print(line(case, int(rows) // (5 if case == "xlsx" else 1), Path(folder)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

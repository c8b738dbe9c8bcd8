"""Bias, coverage and convergence of every model class over many simulated portfolios.

python -m benchmarks.simulation [portfolios [model ...]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS

POLICYHOLDERS, YEARS = 2_000, 5


def one_fit(name, seed):
    case = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CredfitWarning)  # what they say is counted below
        results = case.build(case.simulate(POLICYHOLDERS, YEARS, seed)).fit()
    truth, limits = pd.Series(case.truth), results.conf_int()
    covered = (limits[0] <= truth[limits.index]) & (truth[limits.index] <= limits[1])
    return pd.DataFrame(
        {"estimate": results.params, "covered": covered, "converged": results.converged}
    )


def main(portfolios="500", *names):
    print(
        "| model | converged | parameter | truth | bias | bias / sd | coverage "
        "|\n|---|---|---|---|---|---|---|"
    )
    with ProcessPoolExecutor() as pool:
        for name in names or MODELS:
            fits = pd.concat(pool.map(partial(one_fit, name), range(int(portfolios)), chunksize=10))
            head = f"{name} | {fits['converged'].mean():.1%}"
            for parameter, rows in fits.groupby(level=0, sort=False):
                truth = MODELS[name].truth[parameter]
                bias, sd = rows["estimate"].mean() - truth, rows["estimate"].std()
                figures = (
                    f"{truth:g} | {bias:+.4f} | {bias / sd:+.2f} | {rows['covered'].mean():.1%}"
                )
                print(f"| {head} | `{parameter}` | {figures} |", flush=True)
                head = " | "


if __name__ == "__main__":
    main(*sys.argv[1:])

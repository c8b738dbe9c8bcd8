"""The memory of a fit with nested terms, and how the time of fits with terms grows with the rows.

python -m benchmarks.scale_terms [memory] [smooths] [nested]

The two jobs are those that benchmarks.speed times against superglm and gpboost. The larger tables
have ten times the rows, and the same levels. The memory can be read on Linux and macOS.
"""

import resource
import sys
from functools import partial

import credfit as cf
from benchmarks.portfolio import curved_portfolio, nested_portfolio
from benchmarks.scale import in_turn, line
from benchmarks.speed import NESTED, four_smooths, frequency

MEGABYTES_ALLOWED = 400
GROWTH_ALLOWED = 11  # the time that ten times the rows may cost

nested_terms = frequency(cf.MVNB, NESTED)


def peak_resident_megabytes():
    """The most memory that this process has held so far, with Python and its libraries."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def memory():
    """The peak never falls, so this has to run before any larger fit."""
    table = nested_portfolio()
    before = peak_resident_megabytes()
    nested_terms(table)
    what = f"nested terms, peak MB of the whole process ({before:.0f} before the fit)"
    line(what, peak_resident_megabytes(), MEGABYTES_ALLOWED, 1)


def growth(name, fit, simulate, rows):
    fits = [partial(fit, simulate(size)) for size in (rows, 10 * rows)]
    smaller, larger = in_turn(fits, turns=3)
    line(
        f"{name}, seconds for {10 * rows:,} rows against {rows:,}", larger, smaller, GROWTH_ALLOWED
    )


JOBS = {
    "memory": memory,
    "smooths": partial(growth, "four smooths", four_smooths, curved_portfolio, 500_000),
    "nested": partial(growth, "nested terms", nested_terms, nested_portfolio, 25_000),
}

if __name__ == "__main__":
    chosen = set(sys.argv[1:] or JOBS)
    if not chosen <= set(JOBS):
        sys.exit(__doc__)
    print("| what | ours | against | ratio | target |\n|---|---|---|---|---|")
    for name, job in JOBS.items():
        if name in chosen:
            job()

"""Fit small and awkward portfolios, and check that each ends well.

python -m benchmarks.stress [portfolios [first seed]]

Ending well is finite premiums at a true optimum, or one of credfit's own errors or warnings.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING

CASES = list(
    (MODELS | {name: case for name, case in SWITCHING.items() if name != "poisson"}).items()
)
KINDS = [
    "tiny",
    "sparse",
    "heavy tail",
    "tied",
    "one huge",
    "no heterogeneity",
    "extreme units",
    "gaps",
]
_NO_EFFECT = {
    "r": 1e9,
    "k": 1e9,
    "t2": 1e-9,
    "tau2": 0,
    "tau2_id": 0,
    "tau2_region": 0,
    "a1": 0,
    "hazard": 0,
    "pi": 0,
}


def awkward(case, kind, rng):
    size, years = (
        int(rng.integers(3, 9) if kind == "tiny" else rng.integers(15, 80)),
        int(rng.integers(2, 7)),
    )
    is_count, is_share = case.role == "exposure", case.options.get("family") == "binomial"
    changes = {}
    if kind == "no heterogeneity":
        changes = {name: value for name, value in _NO_EFFECT.items() if name in case.truth}
        changes |= {
            name: 0.0
            for name in case.truth
            if name.startswith("cov_re") or (name == "sigma2" and case.role != "weights")
        }
    table = case.simulate(size, years, rng.integers(2**32), **changes)
    n, y, v = len(table), table["y"].astype(float), table["v"].astype(float)
    if kind == "sparse":
        kept = rng.random(n) < 0.1
        y, v = y * kept, v * kept if case.role == "counts" else v
    elif kind == "heavy tail" and not is_share:
        y = y * (1 + rng.pareto(rng.uniform(0.7, 2.0), n))
    elif kind == "tied":
        y = y.where(
            rng.random(n) > rng.choice([0.5, 0.9, 1.0]),
            0.0 if is_share else np.ceil(y[y > 0].median()),
        )
        y = y * (v > 0)
    elif kind == "one huge":
        times = np.where(table["id"] == 1, 10.0 ** rng.integers(2, 6), 1.0)
        y, v = y * times if is_count else y, v * times
    elif kind == "extreme units":
        table["x"] = table["x"] * 10.0 ** rng.integers(-8, 9) + (
            10.0 ** rng.integers(0, 4) if rng.random() < 0.3 else 0
        )
        y = y if is_count or is_share else y * 10.0 ** rng.integers(-9, 12)
        v = v if case.role == "counts" or is_share else v * 10.0 ** rng.integers(-6, 7)
    table = table.assign(y=np.rint(y) if is_count else y, v=v)
    return table.sample(frac=0.5, random_state=rng) if kind == "gaps" else table


def _neighbours(results, values, name):
    """Values a little to either side of an estimate, or a little inside its edge."""
    value, error = values[name], results.bse[name]
    if name in results.boundary:
        unit = values.get("sigma2") or 1.0 if name.startswith(("tau2", "a1")) else 1.0
        return {np.inf: [1e5], 0.0: [1e-5 * unit], 1.0: [1 - 1e-5]}.get(value, [])
    assert np.isfinite(error), f"the standard error of {name} is silently NaN"
    step = 0.02 * error if name in results.fe_params else min(0.02 * error, 0.01 * abs(value))
    return [value - step, value + step]


def check_optimum(model, results):
    """No single parameter, moved a little, may raise the likelihood."""
    estimates = results._fit.estimates  # it has the values of the unidentified parameters
    if estimates.method != "ml" or results.fe_params.isna().any():
        return  # moments are no optimum, and a level without claims has none
    values = dict(zip(estimates.names, estimates.values, strict=True))
    for name in (name for name in values if name not in results.unidentified):
        for value in _neighbours(results, values, name):
            try:
                nearby = model.fit(fixed=values | {name: value}, **_method(model))
            except cf.CredfitError:  # outside the range, or no finite likelihood
                continue
            gain = nearby.llf - results.llf
            assert gain < 1e-5, f"false convergence: {name} gains {gain:.2g}"


def _method(model):
    return {"method": "ml"} if hasattr(model, "_methods") else {}


def outcome(seed):
    """The model, the kind of portfolio, and how it ended. Anything else raises."""
    rng = np.random.default_rng(seed)
    (name, case), kind = CASES[seed % len(CASES)], KINDS[seed // len(CASES) % len(KINDS)]
    table = awkward(case, kind, rng)
    formula = case.formula if rng.random() < 0.5 or name == "Hachemeister" else "y ~ 1"
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("error")
        warnings.simplefilter("always", cf.CredfitWarning)
        try:
            model = case.build(table, formula)
            results = model.fit()
            kinds = {warning.category for warning in raised}
            premiums = results.predict_premium(table.assign(year=2030, v=1.0), unseen="base")
        except cf.CredfitError as error:
            return name, kind, type(error).__name__
        assert np.isfinite(premiums).all() and np.isfinite(results.llf), "a premium is not finite"
        assert results.converged != (cf.ConvergenceWarning in kinds)
        assert set(results.params.index[results.params.isna()]) == set(results.unidentified)
        str(results.summary())
        if results.converged:
            check_optimum(model, results)
    order = [cf.ConvergenceWarning, cf.IdentificationWarning, cf.BoundaryWarning, cf.DataWarning]
    return name, kind, next((category.__name__ for category in order if category in kinds), "clean")


def _guarded(seed):
    try:
        return outcome(seed)
    except Exception as error:
        name, kind = CASES[seed % len(CASES)][0], KINDS[seed // len(CASES) % len(KINDS)]
        print(f"seed {seed}, {name}, {kind}: {type(error).__name__}: {error}", file=sys.stderr)
        return name, kind, "FAULT"


def main(portfolios=2400, first=0):
    with ProcessPoolExecutor() as pool:
        ends = list(pool.map(_guarded, range(first, first + portfolios), chunksize=10))
    table = pd.DataFrame(ends, columns=["model", "kind", "end"])
    print(pd.crosstab(table["model"], table["end"], margins=True).to_string())
    return Counter(table["end"])["FAULT"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

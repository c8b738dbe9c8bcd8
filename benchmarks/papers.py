"""The simulation studies of Yeo and Valdez (2004) and of Ebrahimzadeh et al. (2013).

python -m benchmarks.papers [runs]

A run is a portfolio of ten risks over ten years. Each run has a common effect of its own, so one
call prices many runs at once.
"""

import sys

import numpy as np
import pandas as pd

import credfit as cf

RISKS = YEARS = 10
MEAN = 300.0
_BATCH = 20_000  # runs


def simulate(rng, runs, sigma2, tau2, a1, rho):
    y = MEAN + rng.normal(0, np.sqrt(a1), (runs, 1, 1))
    y = y + rng.normal(0, np.sqrt(tau2 + rho * sigma2), (runs, RISKS, 1))
    y = y + rng.normal(0, np.sqrt((1 - rho) * sigma2), (runs, RISKS, YEARS))
    risk = np.arange(y.size) // YEARS
    return pd.DataFrame({"run": risk // RISKS, "risk": risk, "y": y.ravel()})


def premiums(table, known):
    model = cf.CommonEffects.from_formula("y ~ 1", table, groups="risk", common="run")
    return (
        model.fit(fixed={"Intercept": MEAN} | known).predict_premium().to_numpy().reshape(-1, RISKS)
    )


def first_and_total(by_risk):
    return np.c_[by_risk[:, 0], by_risk.sum(axis=1)]


def yeo_and_valdez(rng, runs):
    """Their Model II is their (10): Bühlmann's factor for ten years, on the portfolio's mean."""
    known = {"sigma2": 6084.0, "tau2": 1024.0, "a1": 4096.0, "rho": 0.0}
    table = simulate(rng, runs, **known)
    pooled = known | {"sigma2": RISKS * 6084.0, "tau2": 0.0, "a1": 5120.0}
    first, second = (first_and_total(premiums(table, p)) for p in (known, pooled))
    return (first - second) / second


def ebrahimzadeh_and_others(rng, runs):
    """Their Model II ignores the correlation of the errors."""
    known = {"sigma2": 6000.0, "tau2": 1000.0, "a1": 4000.0, "rho": 0.7}
    table = simulate(rng, runs, **known)
    first, second = (first_and_total(premiums(table, p)) for p in (known, known | {"rho": 0.0}))
    return (first - second) / first


def main(runs=400_000):
    print("Relative difference between the premiums of Models I and II, in percent")
    for study in (yeo_and_valdez, ebrahimzadeh_and_others):
        rng, sizes = np.random.default_rng(0), np.diff([*range(0, runs, _BATCH), runs])
        gaps = 100 * np.vstack([study(rng, size) for size in sizes])
        table = pd.DataFrame(gaps, columns=["individual 1", "aggregate"])
        print(f"\n{study.__name__}\n{table.agg(['mean', 'median', 'std']).round(2)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

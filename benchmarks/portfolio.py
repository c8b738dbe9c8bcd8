"""The usual benchmark portfolio: five years a policyholder, 36 coefficients, claims in a tenth."""

import numpy as np
import pandas as pd

FACTORS = ["region", "vehicle", "cover"]
NUMBERS = ["age", "power", "value"]
RATING = " + ".join(FACTORS + NUMBERS)


def portfolio(rows=1_000_000, regions=20, seed=0, movers=0.0):
    rng = np.random.default_rng(seed)
    size = rows // 5
    policy, year = np.divmod(np.arange(5 * size), 5)
    table = {"policy": policy, "year": 2016 + year}
    effects = np.zeros((2, 5 * size))
    for name, levels in zip(FACTORS, (regions, 10, 5), strict=True):
        codes = rng.integers(levels, size=size)[policy]
        if name == "vehicle":  # some change their car
            codes = np.where(
                (year > 2) & (rng.random(size) < 0.3)[policy], (codes + 1) % levels, codes
            )
        elif name == "region" and movers:
            has_moved = (year > 2) & (rng.random(size) < movers)[policy]
            codes = np.where(has_moved, rng.integers(levels, size=size)[policy], codes)
        table[name] = pd.Series([f"{name}_{i:03}" for i in range(levels)]).take(codes).array
        effects += rng.normal(0.0, 0.15, (2, levels))[:, codes]
    table["age"] = (rng.integers(18, 75, size)[policy] + year).astype(float)
    table["power"] = rng.gamma(9.0, 10.0, size)[policy]
    table["value"] = rng.normal(10.0, 0.5, size)[policy] - 0.1 * year
    table["exposure"] = np.where(rng.random(5 * size) < 0.2, rng.uniform(0.1, 1.0, 5 * size), 1.0)
    effects += (
        -0.008 * (table["age"] - 48) + 0.003 * (table["power"] - 90) + 0.1 * (table["value"] - 10)
    )
    risk = rng.gamma(1.5, 1 / 1.5, size)[policy]
    table["claims"] = claims = rng.poisson(
        0.115 * table["exposure"] * np.exp(effects[0] - effects[0].mean()) * risk
    )
    shape = np.maximum(claims, 1) / 0.8
    mean = 2000.0 * np.exp(effects[1]) * (4.0 / rng.gamma(5.0, size=size))[policy]
    table["average"] = np.where(claims > 0, rng.gamma(shape, mean / shape), np.nan)
    common = rng.normal(0.0, 3.0, 5)[year] + rng.normal(0.0, 10.0, size)[policy]
    table["ratio"] = (
        70.0 + 20.0 * effects[0] + common + rng.normal(0.0, 15.0 / np.sqrt(table["exposure"]))
    )
    return pd.DataFrame(table)

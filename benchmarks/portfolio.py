"""The seeded tables that the speed and scale benchmarks fit."""

import numpy as np
import pandas as pd

FACTORS = ["region", "vehicle", "cover"]
NUMBERS = ["age", "power", "value"]
RATING = " + ".join(FACTORS + NUMBERS)

CURVED = ["age", "vehicle_age", "log_value", "log_density"]  # the inputs of `curved_portfolio`
COMPARED_ROWS = 100  # the first rows of that table, on which two fits' premiums are compared
DEPTS, COMMUNES, MAKES, CAR_MODELS = 96, 9_000, 75, 750  # the levels of `nested_portfolio`


def portfolio(rows=1_000_000, regions=20, seed=0, movers=0.0):
    """The usual portfolio: five years a policyholder, 36 coefficients, claims in a tenth."""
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
        table[name] = _labels(name, codes)
        effects += rng.normal(0.0, 0.15, (2, levels))[:, codes]
    table["age"] = (rng.integers(18, 75, size)[policy] + year).astype(float)
    table["power"] = rng.gamma(9.0, 10.0, size)[policy]
    table["value"] = rng.normal(10.0, 0.5, size)[policy] - 0.1 * year
    table["exposure"] = _exposures(rng, 5 * size)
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


def curved_portfolio(rows=500_000, seed=0):
    """A year of a motor book, whose claim frequency is a curve in each of four inputs.

    The two ages are whole numbers. The log value of the car and the log density of the town are
    continuous, so no two rows share them. The only other rating factor is one of 20 regions.
    """
    rng = np.random.default_rng(seed)
    age = 18 + np.floor(72 * rng.beta(1.8, 2.6, rows))
    vehicle_age = np.floor(30 * rng.beta(1.3, 3.5, rows))
    log_value = rng.normal(9.8, 0.5, rows)
    log_density = rng.uniform(1.0, 10.0, rows)
    region = rng.integers(20, size=rows)
    exposure = _exposures(rng, rows)

    log_relativity = rng.normal(0.0, 0.15, 20)[region]
    log_relativity += 0.9 * np.exp(-(age - 18) / 7) + 0.3 * ((age - 55) / 35) ** 2
    log_relativity += 0.25 * np.exp(-vehicle_age / 2) - 0.5 * (vehicle_age / 25) ** 2
    log_relativity += 0.25 * np.tanh(2 * (log_value - 9.8))
    log_relativity += 0.2 * np.tanh((log_density - 6) / 1.5)
    return pd.DataFrame(
        {
            "age": age,
            "vehicle_age": vehicle_age,
            "log_value": log_value,
            "log_density": log_density,
            "region": _labels("region", region),
            "exposure": exposure,
            "claims": rng.poisson(0.1 * exposure * np.exp(log_relativity)),
        }
    )


def nested_portfolio(rows=25_000, seed=0, movers=0.005):
    """Two years of a French motor book, with communes in departments and car models in makes.

    Every level occurs, if there are at least as many policyholders as communes. ``movers`` is the
    share of policyholders who spend their second year in another commune, anywhere in the country.
    """
    rng = np.random.default_rng(seed)
    size = rows // 2
    policy, year = np.divmod(np.arange(2 * size), 2)
    commune = _uneven_codes(rng, COMMUNES, size)[policy]
    has_moved = (year == 1) & (rng.random(size) < movers)[policy]
    commune[has_moved] = rng.integers(COMMUNES, size=has_moved.sum())
    model = _uneven_codes(rng, CAR_MODELS, size)[policy]
    factors = {"dept": commune % DEPTS, "commune": commune, "make": model % MAKES, "model": model}
    age = rng.integers(18, 75, size)[policy] + year
    exposure = _exposures(rng, 2 * size)

    log_relativity = -0.008 * (age - 48)
    for codes in factors.values():
        log_relativity += rng.normal(0.0, 0.3, codes.max() + 1)[codes]
    risk = rng.gamma(1.5, 1 / 1.5, size)[policy]
    return pd.DataFrame(
        {
            "policy": policy,
            "year": 2016 + year,
            **{name: _labels(name, codes) for name, codes in factors.items()},
            "age": age.astype(float),
            "exposure": exposure,
            "claims": rng.poisson(0.2 * exposure * np.exp(log_relativity) * risk),
        }
    )


def _uneven_codes(rng, levels, size):
    """Give each level to one policyholder, and the other policyholders mostly to large levels."""
    popularity = rng.lognormal(0.0, 1.5, levels)
    drawn = rng.choice(levels, size, p=popularity / popularity.sum())
    return rng.permutation(np.concatenate([np.arange(levels), drawn])[:size])


def _exposures(rng, rows):
    """A fifth of the covers last less than the year."""
    return np.where(rng.random(rows) < 0.2, rng.uniform(0.1, 1.0, rows), 1.0)


def _labels(name, codes):
    """Turn the codes of a factor into text, as a file would have them."""
    return pd.Series([f"{name}_{i:03}" for i in range(codes.max() + 1)]).take(codes).array

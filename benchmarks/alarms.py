"""How often a tariff warns about itself, with cause and without.

python -m benchmarks.alarms [portfolios]

Each case fits one model to simulated portfolios, and calibrates it on the same rows.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

import credfit as cf
from credfit.datasets.simulated import RATING

ALARMS = {
    "off balance": "do not add up",
    "spurious": "are spurious",
    "a total": "like a total",
    "coefficient": "far from the GLM's",
    "flat rate": "worse than one flat rate",
    "exposure": "so the exposure",
    "offset": "on the log scale",
}


def sound(policies, seed, **truth):
    data = cf.datasets.simulate_portfolio(policies, 5, seed, **truth)
    log_rate = -0.01 * data["driver_age"] + 0.2 * data["capacity"] - 0.9
    return data.assign(rate=data["total"] / data["exposure"], log_rate=log_rate)


def lognormal(policies, seed, sigma=1.3):
    """Independent claims with a heavy tail, where no policyholder's sizes differ."""
    data = sound(policies, seed)
    sizes = np.random.default_rng([seed, 1]).lognormal(7.0, sigma, data["claims"].sum())
    total = np.bincount(np.repeat(data.index, data["claims"]), sizes, len(data))
    return data.assign(average=total / data["claims"].where(data["claims"] > 0))


def spells(policies, seed):
    """A few people claim often, and more each year. Age has no effect."""
    rng = np.random.default_rng(seed)
    policy, year = np.divmod(np.arange(4 * policies), 4)
    is_frail = (rng.random(policies) < 0.05)[policy]
    is_ill = is_frail & (rng.random(len(policy)) < 0.7)
    claims = is_ill * rng.poisson(10.0 * 1.35**year)
    age = rng.integers(20, 66, policies)[policy] + year
    return pd.DataFrame({"policy": policy, "year": year, "age": age, "claims": claims})


@dataclass
class Case:
    model: type
    formula: str
    draw: Callable = sound
    columns: dict = field(default_factory=lambda: {"exposure": "exposure"})


COUNTS, SIZES, BY_CLAIM = f"claims ~ {RATING}", f"average ~ {RATING}", {"counts": "claims"}
SOUND = {
    "`MVNB`": Case(cf.MVNB, COUNTS),
    "`DynamicMVNB`": Case(cf.DynamicMVNB, COUNTS, partial(sound, delta=0.7)),
    "`DynamicMVNB` on a tariff": Case(
        cf.DynamicMVNB,
        "claims ~ 1",
        partial(sound, delta=0.7),
        {"exposure": "exposure", "offset": "log_rate"},
    ),
    "`GammaGLM`": Case(cf.GammaGLM, SIZES, partial(sound, k=np.inf), BY_CLAIM),
    "`MVGP`": Case(cf.MVGP, SIZES, sound, BY_CLAIM),
    "`MVGP`, no effect": Case(cf.MVGP, SIZES, partial(sound, k=np.inf), BY_CLAIM),
    "`TweedieGLM`, totals": Case(cf.TweedieGLM, f"total ~ {RATING}"),
    "`TweedieGLM`, rates": Case(cf.TweedieGLM, f"rate ~ {RATING}", sound, {"weights": "exposure"}),
}
FAULTY = {
    "`MVGP`, lognormal claims": Case(cf.MVGP, SIZES, lognormal, BY_CLAIM),
    "`MVGP`, given totals": Case(cf.MVGP, f"total ~ {RATING}", sound, BY_CLAIM),
    "`MVNB`, spells of claims": Case(cf.MVNB, "claims ~ age", spells, {}),
    "`TweedieGLM`, rates with `exposure`": Case(cf.TweedieGLM, f"rate ~ {RATING}"),
    "`TweedieGLM`, totals with `weights`": Case(
        cf.TweedieGLM, f"total ~ {RATING}", sound, {"weights": "exposure"}
    ),
}


def alarms(name, policies, seed):
    case = (SOUND | FAULTY)[name]
    data = case.draw(policies, seed)
    if case.formula.startswith("total") and case.model is cf.MVGP:
        data = data.drop(columns="average")  # That column would give the mistake away.
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            panel = {"groups": "policy", "time": "year", **case.columns}
            case.model.from_formula(case.formula, data, **panel).fit().calibrate(data)
        except cf.FitError:
            return [np.nan] * len(ALARMS)
    return [any(phrase in str(w.message) for w in raised) for phrase in ALARMS.values()]


def main(portfolios=300):
    print(f"| model and claims | policyholders | fitted | {' | '.join(ALARMS)} |")
    print("|---" * (3 + len(ALARMS)) + "|")
    with ProcessPoolExecutor() as pool:
        for name in SOUND | FAULTY:
            for policies in (300, 5_000):
                found = np.array([*pool.map(partial(alarms, name, policies), range(portfolios))])
                shares = " | ".join(f"{share:.1%}" for share in np.nanmean(found, axis=0))
                fitted = np.isfinite(found[:, 0]).sum()
                print(f"| {name} | {policies:,} | {fitted} | {shares} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""How often a fit warns of its level, of spurious factors or of a total, with cause and without.

python -m benchmarks.alarms [portfolios]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import credfit as cf

ALARMS = {"off balance": "do not add up", "spurious": "are spurious", "a total": "like a total"}


def sound(policies, seed, **truth):
    return cf.datasets.simulate_portfolio(policies, 5, seed, **truth)


def lognormal(policies, seed, sigma=1.3):
    """Independent claims with a heavy tail, where no policyholder's sizes differ."""
    data = sound(policies, seed)
    sizes = np.random.default_rng([seed, 1]).lognormal(7.0, sigma, data["claims"].sum())
    total = np.bincount(np.repeat(data.index, data["claims"]), sizes, len(data))
    return data.assign(average=total / data["claims"].where(data["claims"] > 0))


def totals(policies, seed):
    return sound(policies, seed).pipe(lambda data: data.assign(average=data["total"]))


CASES = {
    "`MVNB`, true": (cf.MVNB, sound),
    "`GammaGLM`, true": (cf.GammaGLM, partial(sound, k=np.inf)),
    "`MVGP`, true": (cf.MVGP, sound),
    "`MVGP`, no effect": (cf.MVGP, partial(sound, k=np.inf)),
    "`MVGP`, lognormal claims": (cf.MVGP, lognormal),
    "`MVGP`, given totals": (cf.MVGP, totals),
}


def alarms(case, policies, seed):
    model, draw = CASES[case]
    data, panel = draw(policies, seed), {"groups": "policy", "time": "year"}
    response, role = ("claims", "exposure") if model is cf.MVNB else ("average", "counts")
    panel[role] = "exposure" if model is cf.MVNB else "claims"
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            model.from_formula(f"{response} ~ {data.attrs['rating']}", data, **panel).fit()
        except cf.FitError:
            return [np.nan] * len(ALARMS)
    return [any(phrase in str(w.message) for w in raised) for phrase in ALARMS.values()]


def main(portfolios=300):
    print(f"| model and claims | policyholders | fitted | {' | '.join(ALARMS)} |\n{'|---' * 6}|")
    with ProcessPoolExecutor() as pool:
        for case in CASES:
            for policies in (300, 5_000):
                found = np.array([*pool.map(partial(alarms, case, policies), range(portfolios))])
                shares = " | ".join(f"{share:.1%}" for share in np.nanmean(found, axis=0))
                fitted = np.isfinite(found[:, 0]).sum()
                print(f"| {case} | {policies:,} | {fitted} | {shares} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Whether credibility terms and smooths recover the truth, and help on held-out policies.

python -m benchmarks.terms [--portfolios 200] [--belgium bemtpl97.csv.gz]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS, TERMS, WITH_TERMS, curve

POLICYHOLDERS, LEVELS, VARIANCE = 2_000, 150, 0.1
LINEAR = "coverage + fuel + bm + ageph + power"
RICH = "coverage + fuel + bm + s(ageph) + s(power) + s(long, lat) + (1 | postcode)"


def one_fit(name, seed, size=POLICYHOLDERS):
    """The variance, and how many of each kind of interval hold the truth."""
    case = MODELS[name]
    table = case.simulate_terms(size, 5, seed, LEVELS, VARIANCE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CredfitWarning)  # what matters is counted below
        results = case.build(table, TERMS).fit()
    truth = pd.Series(case.truth | {"var(1 | postcode)": VARIANCE})
    limits = results.conf_int().loc[truth.index]
    covered = (limits[0] <= truth) & (truth <= limits[1])
    levels, ages = results.term_effects("postcode"), results.term_effects("s(age)")
    true_levels = table.groupby("postcode")["effect"].first()
    true_curve = curve(ages.index.to_numpy()) - curve(table["age"][table["v"] > 0]).mean()
    return {
        "converged": results.converged,
        "variance": results.params["var(1 | postcode)"],
        "its interval": covered["var(1 | postcode)"],
        "coefficients": covered[results.fe_params.index].mean(),
        "structural": covered.drop([*results.fe_params.index, "var(1 | postcode)"]).mean(),
        "levels": np.mean(abs(levels["effect"] - true_levels) < 1.96 * levels["sd"]),
        "curve": np.mean(abs(ages["effect"] - true_curve) < 1.96 * ages["sd"]),
    }


def simulation(portfolios):
    with ProcessPoolExecutor() as pool:
        rows = {
            name: pd.DataFrame(pool.map(partial(one_fit, name), range(portfolios))).mean()
            for name in WITH_TERMS
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def belgium(path):
    """Each fifth is held out in turn. Deviances are shares of the linear model's."""
    table, rows = cf.read_portfolio(path).eval("average = amount / nclaims"), {}
    counts, sizes = ("nclaims", {"exposure": "expo"}), ("average", {"counts": "nclaims"})
    cases = {"PoissonGLM": counts, "MVNB": counts, "TweedieGLM": ("amount", counts[1])}
    cases |= dict.fromkeys(["GammaGLM", "GammaGLMM", "MVGP", "MVGB2"], sizes)
    for name, (response, columns) in cases.items():
        formulas = {"linear": LINEAR, "terms": RICH}
        formulas |= {"free postcodes": f"{LINEAR} + C(postcode)"} if name == "PoissonGLM" else {}
        for fold in range(5):
            train, test = table[table["id"] % 5 != fold], table[table["id"] % 5 == fold]
            build = partial(getattr(cf, name).from_formula, data=train, groups="id", **columns)
            fits = {label: build(f"{response} ~ {f}").fit() for label, f in formulas.items()}
            if name == "TweedieGLM":
                fit = fits["terms"]
                phi = fit.params["phi"] * (fit.resid_pearson**2).sum() / fit.df_resid
                fits["terms, Pearson"] = fit.model.fit(
                    fixed={"phi": phi, "power": fit.params["power"]}
                )
            deviance = cf.validate(fits, test, unseen="base")["deviance"]
            for label in list(fits)[1:]:
                rows.setdefault((name, label), []).append(deviance[label] / deviance["linear"])
    shares = pd.DataFrame(rows).T
    print(shares.assign(mean=shares.mean(axis=1)).round(4).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--portfolios", type=int, default=200)
    parser.add_argument("--belgium", metavar="FILE", help="score on this file, and do not simulate")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cf.CredfitWarning)  # the scores show what they warn of
    belgium(arguments.belgium) if arguments.belgium else simulation(arguments.portfolios)

"""Bias and coverage of every model, under each method and covariance, in simulated portfolios.

python -m benchmarks.simulation [portfolios [model ...]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS, WITH_TERMS, predictor

POLICYHOLDERS, YEARS = 1_000, 5
ROW = {"zone": "b", "x": 1.0, "v": 1.0, "id": 1, "region": 0, "year": 2015}
WITHOUT_COVARIATES = {"zone[T.b]": 0.0, "zone[T.c]": 0.0}


def variants(name):
    """The arguments of fit, and whether the weights are like payrolls."""
    if methods := getattr(MODELS[name].model, "_methods", ()):
        return [({"method": method}, uneven) for method in methods for uneven in (False, True)]
    kinds = ["nonrobust"] + ["cluster"] * (name in WITH_TERMS)
    kinds += ["HC0", "HC1"] * name.endswith("GLM")
    return [({"cov_type": kind}, False) for kind in kinds]


def true_mean(truth):
    """The a priori mean of ROW."""
    eta = predictor(pd.DataFrame([ROW]), truth)[0]
    if "hazard" in truth:
        return np.exp(eta) * np.interp(truth["hazard"], [0, 1], [truth["mean_1"], truth["mean_2"]])
    return np.exp(eta + truth.get("gamma", 0.0))


def one_fit(name, options, is_uneven, seed):
    """Each estimate's error, and whether its interval holds the truth. NaN where it has none."""
    case, formula, changes = MODELS[name], None, {}
    if options.get("method", "ml") not in ("ml", "reml"):
        is_slope = name == "Hachemeister"
        formula, changes = ("y ~ x", {}) if is_slope else ("y ~ 1", {"x": 0.0})
        changes |= WITHOUT_COVARIATES
    simulate = case.simulate_payrolls if is_uneven else case.simulate
    truth, table = case.truth | changes, simulate(POLICYHOLDERS, YEARS, seed, **changes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CredfitWarning)  # what they say is counted below
        results = case.build(table, formula).fit(**options)
    limits, values = results.conf_int(), pd.Series(truth)[results.params.index]
    limits.loc["a priori mean"] = results.get_prediction(ROW).conf_int()[0]
    is_linear = "method" in options
    values["a priori mean"] = (
        predictor(pd.DataFrame([ROW]), truth)[0] if is_linear else true_mean(truth)
    )
    covered = ((limits[0] <= values) & (values <= limits[1])).astype(float).mask(limits[0].isna())
    slopes = results.fe_params.index
    covered["Wald test"] = float(
        results.wald_test((np.eye(len(values) - 1)[: len(slopes)], values[slopes])).pvalue < 0.05
    )
    return pd.DataFrame(
        {
            "error": results.params - values,
            "covered": covered.astype(float),
            "converged": results.converged,
        }
    )


def line(name, options, is_uneven, fits):
    groups = fits.groupby(level=0, sort=False)
    coverage, bias = (
        groups["covered"].mean(),
        (groups["error"].mean() / groups["error"].std()).abs(),
    )
    size, lacking = coverage.pop("Wald test"), groups["covered"].agg(lambda c: c.isna().mean())
    remarks = [
        f"`{n}` {share:.1%}" for n, share in coverage.items() if share < 0.92 or share > 0.98
    ]
    remarks += [f"`{n}` has none in {share:.1%}" for n, share in lacking.items() if share]
    remarks += [f"{1 - fits['converged'].mean():.1%} did not converge"] * (
        not fits["converged"].all()
    )
    label = next(iter(options.values())) + ", payrolls" * is_uneven
    figures = f"{coverage.min():.1%} to {coverage.max():.1%} | {size:.1%} | {bias.max():.2f}"
    return f"| `{name}` | {label} | {figures} | {'; '.join(remarks)} |"


def main(portfolios="1000", *names):
    print(
        "| model | fit | coverage | Wald test | largest bias / sd | remarks |\n" + "|---" * 6 + "|"
    )
    with ProcessPoolExecutor() as pool:
        for name in names or MODELS:
            for variant in variants(name):
                fits = pool.map(
                    partial(one_fit, name, *variant), range(int(portfolios)), chunksize=10
                )
                print(line(name, *variant, pd.concat(fits)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

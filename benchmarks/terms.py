"""Whether credibility terms and smooths recover the truth, and help on held-out policies.

python -m benchmarks.terms [--models MVNB ...] [--portfolios 200] [--per-level 2 10 100]
python -m benchmarks.terms --belgium bemtpl97.csv.gz [--models TweedieGLM ...]

The first command simulates portfolios with a postcode effect and an age curve, and counts how often
the 95% intervals hold the truth. The second compares held-out deviances on Belgian motor policies.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS, TERMS, WITH_TERMS, curve

POLICYHOLDERS = 2_000
YEARS = 5
LEVELS = 150
VARIANCE_NAME = "var(1 | postcode)"
VARIANCE = 0.1
COVERAGE_WANTED = 0.90, 0.98
NORMAL_QUANTILE = 1.96  # of a 95% interval

FOLDS = 5
LINEAR = "coverage + fuel + bm + ageph + power"
RICH = "coverage + fuel + bm + s(ageph) + s(power) + s(long, lat) + (1 | postcode)"
# For each model: its response in the Belgian table, and its other columns.
BELGIAN_MODELS = {
    "PoissonGLM": ("nclaims", {"exposure": "expo"}),
    "MVNB": ("nclaims", {"exposure": "expo"}),
    "GammaGLM": ("average", {"counts": "nclaims"}),
    "GammaGLMM": ("average", {"counts": "nclaims"}),
    "MVGP": ("average", {"counts": "nclaims"}),
    "MVGB2": ("average", {"counts": "nclaims"}),
    "TweedieGLM": ("amount", {"exposure": "expo"}),
}


def true_parameters(name):
    """A smooth's variance is left out, because the true curve is not drawn from its penalty."""
    return pd.Series(MODELS[name].truth | {VARIANCE_NAME: VARIANCE})


def share_covered(effects, truth):
    """The share of a term's pointwise 95% intervals that hold the true effect."""
    return ((effects["effect"] - truth).abs() < NORMAL_QUANTILE * effects["sd"]).mean()


def one_fit(name, seed, size=POLICYHOLDERS, levels=LEVELS):
    """Simulate and fit one portfolio, and return figures that can be averaged over portfolios.

    "coefficients", "levels" and "curve" are the shares of those intervals that hold the truth. Each
    structural parameter has "estimate of <name>" and "coverage of <name>". An interval that could
    not be estimated counts as a miss. "variance" is the estimate of the postcodes' variance.
    """
    case = MODELS[name]
    table = case.simulate_terms(size, YEARS, seed, levels, VARIANCE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CredfitWarning)  # what matters is counted below
        results = case.build(table, TERMS).fit()

    truth = true_parameters(name)
    limits = results.conf_int().loc[truth.index]
    is_covered = truth.between(limits[0], limits[1])

    postcodes = results.term_effects("postcode")
    true_postcodes = table.groupby("postcode")["effect"].first()[postcodes.index]
    ages = results.term_effects("s(age)")
    fitted_ages = table["age"][table["v"] > 0]
    true_curve = curve(ages.index.to_numpy()) - curve(fitted_ages).mean()

    figures = {
        "converged": results.converged,
        "variance": results.params[VARIANCE_NAME],
        "coefficients": is_covered[results.fe_params.index].mean(),
        "levels": share_covered(postcodes, true_postcodes),
        "curve": share_covered(ages, true_curve),
    }
    for parameter in truth.index.drop(results.fe_params.index):
        figures[f"estimate of {parameter}"] = results.params[parameter]
        figures[f"coverage of {parameter}"] = is_covered[parameter]
    return figures


def print_structural_parameters(name, per_level, fits):
    """Print a row for each. One estimate at infinity spoils a mean, so the median is shown too."""
    lowest, highest = COVERAGE_WANTED
    for parameter, truth in true_parameters(name).items():
        if f"estimate of {parameter}" not in fits:
            continue
        estimates = fits[f"estimate of {parameter}"]
        coverage = fits[f"coverage of {parameter}"].mean()
        verdict = "" if lowest <= coverage <= highest else ", missed"
        label = parameter.replace("|", r"\|")
        print(
            f"| `{name}` | {per_level} | `{label}` | {truth:g} | {estimates.mean():.3g} "
            f"| {estimates.median():.3g} | {coverage:.1%}{verdict} |",
            flush=True,
        )


def simulation(names, portfolios, policyholders, level_sizes):
    """Print the coverage of each structural parameter, and then that of the other intervals.

    A level's size is the mean number of policyholders to a postcode. The postcodes differ in size.
    """
    print("| model | policyholders to a level | parameter | truth | mean | median | coverage |")
    print("|---|---|---|---|---|---|---|")
    other_shares = {}
    with ProcessPoolExecutor() as pool:
        for name in names:
            for per_level in level_sizes:
                fit = partial(one_fit, name, size=policyholders, levels=policyholders // per_level)
                fits = pd.DataFrame(pool.map(fit, range(portfolios)))
                print_structural_parameters(name, per_level, fits)
                shares = fits[["converged", "coefficients", "levels", "curve"]].mean()
                other_shares[name, per_level] = shares

    print("\n| model | policyholders to a level | converged | coefficients | levels | curve |")
    print("|---|---|---|---|---|---|")
    for (name, per_level), shares in other_shares.items():
        print(f"| `{name}` | {per_level} | {' | '.join(f'{share:.1%}' for share in shares)} |")


def held_out_deviances(name, train, test):
    """The held-out deviance of each richer formula, as a share of the linear formula's."""
    response, columns = BELGIAN_MODELS[name]
    ratings = {"linear": LINEAR, "terms": RICH}
    if name == "PoissonGLM":
        ratings["free postcodes"] = f"{LINEAR} + C(postcode)"
    build = partial(getattr(cf, name).from_formula, data=train, groups="id", **columns)
    fits = {label: build(f"{response} ~ {rating}").fit() for label, rating in ratings.items()}
    deviance = cf.validate(fits, test, unseen="base")["deviance"]
    return deviance.drop("linear") / deviance["linear"]


def belgium(path, names):
    """Hold out each fifth of the policies in turn, and print the shares by fold and their mean."""
    table = cf.read_portfolio(path).eval("average = amount / nclaims")
    folds = [table["id"] % FOLDS == fold for fold in range(FOLDS)]
    by_model = {}
    for name in names:
        by_fold = [held_out_deviances(name, table[~held], table[held]) for held in folds]
        by_model[name] = pd.concat(by_fold, axis=1, ignore_index=True)
    shares = pd.concat(by_model).rename_axis(["model", "formula"])
    print(shares.assign(mean=shares.mean(axis=1)).round(4).to_string())


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--models", nargs="+", choices=WITH_TERMS, metavar="MODEL")
    parser.add_argument("--portfolios", type=int, default=200)
    parser.add_argument("--policyholders", type=int, default=POLICYHOLDERS)
    parser.add_argument("--per-level", type=int, nargs="+", default=[2, 10, 100], metavar="N")
    parser.add_argument("--belgium", metavar="FILE", help="score on this file, and do not simulate")
    arguments = parser.parse_args()
    if arguments.belgium:
        names = arguments.models or list(BELGIAN_MODELS)
        if not set(names) <= set(BELGIAN_MODELS):
            parser.error(f"--belgium takes these models: {', '.join(BELGIAN_MODELS)}")
        warnings.simplefilter("ignore", cf.CredfitWarning)  # the scores show what they warn of
        belgium(arguments.belgium, names)
    else:
        names = arguments.models or WITH_TERMS
        simulation(names, arguments.portfolios, arguments.policyholders, arguments.per_level)


if __name__ == "__main__":
    main()

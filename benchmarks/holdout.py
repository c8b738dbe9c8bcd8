"""Score a GLM, a plain tariff and a calibrated one on each period that can be held out.

python -m benchmarks.holdout FILE --groups ID --time YEAR --frequency "n ~ ..."
    [--severity "average ~ ..."] [--exposure COLUMN] [--dependence] [--all-models | --pairs]
python -m benchmarks.holdout rand_hie.csv.gz --rand

FILE may be the word "wisconsin", for the data that credfit can download.

Each period from the third is priced from those before it: by the recommended pair, DynamicMVNB and
MVGP, plain and calibrated, and by the static pair, MVNB and MVGP, calibrated. --rand does so for
the three lines of the RAND Health Insurance Experiment. --pairs scores every calibrated pair of a
frequency and a severity model on those periods. --all-models compares every model on the last
period, with regime switching and linear credibility for the counts.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import credfit as cf
from credfit.report.recipe import FREQUENCY, SEVERITY, ModelOptions

SWITCHES = ["geometric", "mixture"]
RECOMMENDED, STATIC = ("DynamicMVNB", "MVGP"), ("MVNB", "MVGP")


def attempts(builders):
    fits = {}
    for name, build in builders.items():
        try:
            fits[name] = build()
        except cf.CredfitError as error:
            print(f"{name} is left out: {error}")
    return fits


def show(title, fits, test, others=()):
    scores = cf.validate(fits | dict(others), test, unseen="nan").drop(columns="nobs")
    criteria = cf.compare(fits).reindex(scores.index)
    print(f"\n{title}\n{criteria.round(1).join(scores.round(4)).to_string(na_rep='')}")


def buhlmann_straub(recipe, train, test):
    """Expected counts from the classical estimator, which knows no rating factor."""
    count, exposure = recipe.frequency.split("~")[0], recipe.exposure
    formula = f"I({count} / Q({exposure!r})) ~ 1" if exposure else f"{count} ~ 1"
    model = cf.BuhlmannStraub.from_formula(formula, train, groups=recipe.groups, weights=exposure)
    return model.fit().predict_premium(test) * (test[exposure] if exposure else 1.0)


def backtest(recipe, table, calibrated, plain):
    """Of a GLM and of these pairs, by name: the deviance, and actual to expected."""

    def tariff(train, frequency, severity):
        fit = recipe.fit_frequency(frequency, train)
        return (
            cf.Compound(fit, recipe.fit_severity(severity, train, fit)) if recipe.severity else fit
        )

    plain = {"GLM": ("PoissonGLM", "GammaGLM")} | plain
    models = {name: lambda t, p=pair: tariff(t, *p) for name, pair in plain.items()}
    models |= {
        name: lambda t, p=pair: tariff(t, *p).calibrate(t) for name, pair in calibrated.items()
    }
    periods = table[recipe.time].nunique() - 2  # calibration needs two
    scores = cf.backtest(models, table, time=recipe.time, periods=periods, unseen="nan")
    return [scores[name].unstack(0)[list(models)] for name in ("deviance", "actual_to_expected")]


def every_pair(recipe, table):
    pairs = {f"{a} x {b}": (a, b) for a in FREQUENCY for b in SEVERITY}
    deviance, _ = backtest(recipe, table, pairs, {})
    logs = np.log(deviance[list(pairs)].div(deviance["GLM"], axis=0)).mean(skipna=False)
    print("Deviance as a share of the GLM's, the geometric mean over the periods")
    print(
        pd.DataFrame(np.exp(logs).to_numpy().reshape(4, 4), list(FREQUENCY), list(SEVERITY)).round(
            3
        )
    )


def by_period(recipe, table):
    calibrated = {"calibrated": RECOMMENDED, "static": STATIC}
    deviance, balance = backtest(recipe, table, calibrated, {"plain": RECOMMENDED})
    ratios = deviance[["plain", "calibrated", "static"]].div(deviance["GLM"], axis=0)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean(skipna=False))
    shown = ratios.join(deviance["GLM"]).join(balance.add_prefix("a/e "))
    print("Deviance as a share of the GLM's, the GLM's own, and actual to expected")
    print(shown.round(3).to_string(na_rep=""))


def rand_lines(table):
    rating = " + ".join(table.loc[:, "logc":"black"].columns)
    for line in ("outpatient", "inpatient", "mental"):
        print(f"\nThe {line} line")
        formulas = f"{line}_count ~ {rating}", f"I({line}_cost / {line}_count) ~ {rating}"
        by_period(ModelOptions("id", "year", *formulas, "exposure"), table)


def every_model(recipe, table):
    train, test = cf.holdout_split(table, recipe.time)
    panel = {"groups": recipe.groups, "time": recipe.time, "exposure": recipe.exposure}
    counts = attempts({n: lambda n=n: recipe.fit_frequency(n, train) for n in FREQUENCY})
    models = {
        f"RegimeSwitching, {switch}": cf.RegimeSwitching.from_formula(
            recipe.frequency, train, **panel, family="poisson", switch=switch
        ).fit
        for switch in SWITCHES
    }
    classical = {"BuhlmannStraub": buhlmann_straub(recipe, train, test)}
    show("Frequency", counts | attempts(models), test, classical)
    if recipe.severity:
        first = next(iter(counts.values()))
        sizes = attempts({n: lambda n=n: recipe.fit_severity(n, train, first) for n in SEVERITY})
        show("Severity", sizes, test)
        totals = {f"{a} x {b}": cf.Compound(counts[a], sizes[b]) for a in counts for b in sizes}
        show("Total", totals, test)


def main(file, all_models, pairs, rand, **columns):
    table = cf.datasets.fetch_lgpif() if file == "wisconsin" else cf.read_portfolio(file)
    if rand:
        rand_lines(table)
    else:
        study = every_model if all_models else every_pair if pairs else by_period
        study(ModelOptions(**columns), table)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*calibrate")  # the table shows what comes of that advice
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file")
    for option in ("groups", "time", "frequency", "severity", "exposure"):
        parser.add_argument(f"--{option}")
    parser.add_argument("--dependence", action="store_true")
    parser.add_argument("--all-models", action="store_true")
    parser.add_argument("--pairs", action="store_true")
    parser.add_argument("--rand", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.rand or (arguments.groups and arguments.time and arguments.frequency)):
        parser.error("--groups, --time and --frequency are required")
    main(**vars(arguments))

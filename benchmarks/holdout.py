"""Compare all models on a portfolio file, with its last period held out.

python -m benchmarks.holdout FILE --groups ID --time YEAR --frequency "n ~ ..."
    [--severity "average ~ ..."] [--exposure COLUMN] [--dependence]

Beside the models of `credfit validate`, the counts get regime switching and linear credibility.
"""

import argparse

import credfit as cf
from credfit.report.study import FREQUENCY, SEVERITY, Recipe

SWITCHES = ["geometric", "mixture"]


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


def main(file, **columns):
    recipe = Recipe(**columns)
    train, test = cf.holdout_split(cf.read_portfolio(file), recipe.time)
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file")
    for option in ("groups", "time", "frequency", "severity", "exposure"):
        parser.add_argument(f"--{option}", required=option not in ("severity", "exposure"))
    parser.add_argument("--dependence", action="store_true")
    main(**vars(parser.parse_args()))

"""Time the pricing of a million rows from a rate table, against pricing them from its model.

python -m benchmarks.rates
"""

import warnings

import numpy as np

import credfit as cf
from benchmarks.portfolio import RATING, portfolio
from benchmarks.speed import PANEL, tariff, timed

CURVES = "vehicle + cover + s(age) + s(power) + (1 | region)"
TURNS = 11


def models(table):
    """Yield each model's name, the fitted model, and the table that it was fitted on."""
    for name, rating in (
        ("PoissonGLM", RATING),
        ("PoissonGLM with curves and credibility", CURVES),
    ):
        yield (
            name,
            cf.PoissonGLM.from_formula(f"claims ~ {rating}", table, exposure="exposure").fit(),
            table,
        )
    yield "DynamicMVNB x MVGP", tariff(table, (cf.DynamicMVNB, cf.MVGP)), table
    table = table.assign(policy=table["policy"].map("P{:07}".format))
    model = cf.MVNB.from_formula(f"claims ~ {RATING}", table, **PANEL, exposure="exposure")
    yield "MVNB, text ids", model.fit(), table


def main():
    print("| model | seconds to make the tables | to price from them | from the model | ratio |")
    print("|---|---|---|---|---|")
    for name, model, table in models(portfolio()):
        book = table.assign(year=table["year"].max() + 1)
        making, rates = timed(model.rate_table, book)
        np.testing.assert_allclose(rates.predict_premium(book), model.predict_premium(book), 0.01)
        turns = [[timed(x.predict_premium, book)[0] for x in (rates, model)] for _ in range(TURNS)]
        ours, theirs = np.median(turns, axis=0)
        print(f"| {name} | {making:.1f} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    # The portfolio has straight lines and a static effect, so some fits rightly end on a boundary.
    warnings.simplefilter("ignore", cf.BoundaryWarning)
    main()

"""How often each likelihood-ratio test rejects a true null at the 5% level.

python -m benchmarks.size [portfolios [part of a test's name ...]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING

POLICYHOLDERS, YEARS = 500, 4
CASES = MODELS | SWITCHING


@dataclass(frozen=True)
class Null:
    """The data come from ``smaller``, at its truth or at the values that are ``held`` in it."""

    larger: str
    smaller: str
    held: dict = field(default_factory=dict)
    method: str | None = None

    @property
    def name(self):
        values = ", ".join(f"`{name}` = {value:g}" for name, value in self.held.items())
        restricted = f"`{self.smaller}`" if self.smaller != self.larger else values
        return f"`{self.larger}` | {restricted}" + ", REML" * (self.method == "reml")


def _linear(larger, smaller, **held):
    return [Null(larger, smaller, held, method) for method in ("ml", "reml")]


NULLS = [
    *(Null(n, n, {"x": 0}, "ml" if case.role == "weights" else None) for n, case in MODELS.items()),
    *(Null(name, "PoissonGLM") for name in ("MVNB", "PoissonGLMM", "DynamicMVNB")),
    Null("DynamicMVNB", "MVNB"),
    *(Null(name, "GammaGLM") for name in ("GammaGLMM", "MVGP", "MVGB2")),
    Null("MVGB2", "MVGP"),
    Null("MVGP", "MVGP", {"gamma": 0}),
    Null("TweedieGLM", "TweedieGLM", {"power": 1.5}),
    *_linear("BuhlmannStraub", "BuhlmannStraub", tau2=0),
    *_linear("Hierarchical", "BuhlmannStraub"),
    *_linear("Hierarchical", "Hierarchical", tau2_region=0, tau2_id=0),
    *_linear("CommonEffects", "BuhlmannStraub"),
    *_linear("CommonEffects", "Hierarchical"),
    *_linear("Hachemeister", "BuhlmannStraub"),
    Null("both", "poisson"),
    Null("markov", "poisson"),
]


def pvalue(null, seed):
    """NaN where the test is refused."""
    case, options = CASES[null.smaller], {"method": null.method} if null.method else {}
    simulate = case.simulate_payrolls if null.method else case.simulate
    table = simulate(POLICYHOLDERS, YEARS, seed, **null.held, **{"zone[T.b]": 0, "zone[T.c]": 0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CredfitWarning)  # half of the fits end on a boundary
        larger = CASES[null.larger].build(table, "y ~ x").fit(**options)
        try:
            return larger.compare_lr_test(
                case.build(table, "y ~ x").fit(fixed=null.held, **options)
            )[1]
        except cf.DataError:
            return np.nan


def main(portfolios="1000", *chosen):
    print("| model | null | rejected | refused |\n|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        for null in (n for n in NULLS if not chosen or any(part in n.name for part in chosen)):
            found = np.array(
                [*pool.map(partial(pvalue, null), range(int(portfolios)), chunksize=10)]
            )
            shares = np.mean(found < 0.05) / np.mean(found >= 0), np.isnan(found).mean()
            print(f"| {null.name} | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

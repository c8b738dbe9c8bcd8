"""Time credfit and its peers in turn, from a table with text factors to standard errors.

python -m benchmarks.speed [part of a case's name ...]

The Belgian cases read bemtpl97.csv.gz from the folder that CREDFIT_DATA names. The case
against superglm needs Python 3.12 or later.
"""

import functools
import gc
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.peers import (
    Unavailable,
    actuarcredibility,
    glmmtmb,
    glum,
    gpboost,
    lme4,
    mgcv,
    statsmodels,
    superglm,
)
from benchmarks.portfolio import (
    COMPARED_ROWS,
    CURVED,
    RATING,
    curved_portfolio,
    nested_portfolio,
    portfolio,
)

PANEL = {"groups": "policy", "time": "year"}
SHRUNK, NO_REGION = (RATING.replace("region + ", term) for term in ("(1 | region) + ", ""))
SMOOTHS = " + ".join(f"s({name})" for name in CURVED) + " + (1 | region)"
STRAIGHT_LINES = " + ".join(CURVED) + " + region"
NESTED = "age + (1 | dept/commune) + (1 | make/model)"


def figures(results):
    assert results.converged and results.bse.dropna().gt(0).all()
    return {**results.params, "age_error": results.bse.get("age")}


def belgium(terms):
    formula = f"nclaims ~ coverage + fuel + bm + {terms}"
    return lambda table: figures(cf.PoissonGLM.from_formula(formula, table, exposure="expo").fit())


def frequency(model, rating=RATING):
    panel = {} if model is cf.PoissonGLM else PANEL
    return lambda table: figures(
        model.from_formula(f"claims ~ {rating}", table, **panel, exposure="exposure").fit()
    )


def four_smooths(table):
    results = cf.PoissonGLM.from_formula(f"claims ~ {SMOOTHS}", table, exposure="exposure").fit()
    return figures(results) | {"premiums": results.predict(table[:COMPARED_ROWS])}


def severity(model):
    panel = {} if model is cf.GammaGLM else PANEL
    return lambda table: figures(
        model.from_formula(f"average ~ {RATING}", table, **panel, counts="claims").fit()
    )


def buhlmann_straub(table):
    return figures(
        cf.BuhlmannStraub.from_formula(
            "ratio ~ 1", table, groups="policy", weights="exposure"
        ).fit()
    )


def common_effects(table):
    model = cf.CommonEffects.from_formula(
        f"ratio ~ {RATING}", table, groups="policy", weights="exposure", common="year"
    )
    return figures(model.fit(fixed={"rho": 0}))


def tariff(table, models):
    counts = models[0].from_formula(f"claims ~ {RATING}", table, **PANEL, exposure="exposure").fit()
    if len(models) == 1:
        return counts
    sizes = models[1].from_formula(f"average ~ {RATING}", table, **PANEL, counts="claims")
    return cf.Compound(counts, sizes.fit())


def calibration(*models):
    """A new fit each time, so that summing up its history is counted."""

    def calibrate(table):
        return {"seconds": timed(tariff(table, models).calibrate, table)[0]}

    name = " x ".join(model.__name__ for model in models)
    return Case(f"calibrate {name}", calibrate, "its fit", lambda t: tariff(t, models), 1.0)


@functools.cache
def table_of(kind):
    if kind == "text ids":
        return table_of("usual").assign(policy=lambda table: table["policy"].map("P{:07}".format))
    if kind == "Belgium":
        if "CREDFIT_DATA" not in os.environ:
            raise Unavailable("CREDFIT_DATA is not set")
        return pd.read_csv(os.path.join(os.environ["CREDFIT_DATA"], "bemtpl97.csv.gz"))
    if kind == "regions":
        return portfolio(250_000, regions=2_500)
    if kind == "movers":
        return portfolio(regions=20_000, movers=0.05)
    if kind == "curved":
        return curved_portfolio()
    if kind == "rounded":
        return table_of("curved").round({"log_value": 1, "log_density": 1})
    if kind == "nested":
        return nested_portfolio()
    if kind == "claims":
        return table_of("usual").query("claims > 0")
    if kind == "quarter":
        return portfolio(250_000)
    return portfolio(regions={"usual": 20, "wide": 500, "wider": 2_500}[kind])


@dataclass
class Case:
    """``agree`` is the relative tolerance on the peer's figures, where the models are the same."""

    name: str
    ours: Callable
    against: str
    peer: Callable
    limit: float | None
    table: str = "usual"
    agree: float | None = None


CASES = [
    Case("PoissonGLM", frequency(cf.PoissonGLM), "glum", glum.poisson, 0.8, agree=1e-3),
    Case("MVNB", frequency(cf.MVNB), "glum", glum.poisson, 0.6),
    Case("MVNB, 500 free levels", frequency(cf.MVNB), "glum", glum.poisson, 0.8, "wide"),
    Case("MVNB, 2,500 free levels", frequency(cf.MVNB), "glum", glum.poisson, 1.0, "wider"),
    Case("PoissonGLMM against glum", frequency(cf.PoissonGLMM), "glum", glum.poisson, 1.0),
    Case(
        "MVNB against statsmodels", frequency(cf.MVNB), "statsmodels", statsmodels.poisson, 1 / 15
    ),
    Case("PoissonGLMM", frequency(cf.PoissonGLMM), "gpboost", gpboost.poisson, 0.15, agree=0.05),
    Case("GammaGLM", severity(cf.GammaGLM), "glum", glum.gamma, 2.0, agree=1e-3),
    Case(
        "GammaGLM, claim rows only", severity(cf.GammaGLM), "glum", glum.gamma, 2.0, "claims", 1e-3
    ),
    Case("MVGP", severity(cf.MVGP), "glum", glum.gamma, 1.5),
    Case("MVGP, claim rows only", severity(cf.MVGP), "glum", glum.gamma, 2.0, "claims"),
    Case("GammaGLMM", severity(cf.GammaGLMM), "gpboost", gpboost.gamma, 0.5, agree=0.05),
    Case("MVGB2", severity(cf.MVGB2), "gpboost", gpboost.gamma, 0.5),
    Case(
        "GammaGLMM, quarter size",
        severity(cf.GammaGLMM),
        "glmmTMB",
        glmmtmb.gamma,
        0.01,
        "quarter",
        0.02,
    ),
    Case("DynamicMVNB", frequency(cf.DynamicMVNB), "our MVNB", frequency(cf.MVNB), 2.5),
    Case(
        "BuhlmannStraub",
        buhlmann_straub,
        "actuarcredibility",
        actuarcredibility.buhlmann_straub,
        None,
        agree=1e-8,
    ),
    Case(
        "BuhlmannStraub, text ids",
        buhlmann_straub,
        "actuarcredibility",
        actuarcredibility.buhlmann_straub,
        1.0,
        "text ids",
        1e-8,
    ),
    Case(
        "CommonEffects, quarter size", common_effects, "lme4", lme4.crossed, 0.05, "quarter", 1e-3
    ),
    Case(
        "terms: Belgian postcodes",
        belgium("(1 | postcode)"),
        "gpboost",
        gpboost.postcodes,
        0.4,
        "Belgium",
        1e-2,
    ),
    Case(
        "terms: the same and two curves",
        belgium("(1 | postcode) + s(ageph) + s(power)"),
        "mgcv",
        mgcv.belgium,
        0.5,
        "Belgium",
        1e-3,
    ),
    Case(
        "terms: PoissonGLMM, 2,500 regions",
        frequency(cf.PoissonGLMM, SHRUNK),
        "gpboost",
        gpboost.regions,
        0.15,
        "regions",
        0.05,
    ),
    Case(
        "terms: MVNB, 20,000 regions",
        frequency(cf.MVNB, SHRUNK),
        "our MVNB without",
        frequency(cf.MVNB, NO_REGION),
        5.0,
        "movers",
    ),
    Case(
        "terms: four smooths against straight lines, no input continuous",
        four_smooths,
        "our lines and free regions",
        frequency(cf.PoissonGLM, STRAIGHT_LINES),
        4.0,
        "rounded",
    ),
    Case(
        "terms: four smooths against straight lines, two inputs continuous",
        four_smooths,
        "our lines and free regions",
        frequency(cf.PoissonGLM, STRAIGHT_LINES),
        4.0,
        "curved",
    ),
    Case(
        "terms: four smooths against superglm",
        four_smooths,
        "superglm",
        superglm.smooths,
        0.4,
        "curved",
        2e-3,
    ),
    Case(
        "terms: MVNB, nested communes and models",
        frequency(cf.MVNB, NESTED),
        "gpboost",
        gpboost.nested,
        0.3,
        "nested",
        0.1,  # under one standard error of the slope; the two laws of the effect differ
    ),
    calibration(cf.MVNB),
    calibration(cf.PoissonGLMM),
    calibration(cf.MVNB, cf.MVGP),
    calibration(cf.PoissonGLMM, cf.GammaGLMM),
    calibration(cf.DynamicMVNB, cf.MVGB2),
]


def timed(function, *args):
    """Seconds and the result. The pause lets the last run's threads go to sleep."""
    gc.collect()
    time.sleep(0.2)
    start = time.perf_counter()
    result = function(*args)
    seconds = time.perf_counter() - start
    return result.pop("seconds", seconds) if isinstance(result, dict) else seconds, result


def measure(case):
    """Medians of five turns each. A peer that takes long has one."""
    table, ours, theirs = table_of(case.table), [], []
    for _ in range(5):
        seconds, found = timed(case.ours, table)
        ours.append(seconds)
        if not theirs or theirs[0] < 4.0:
            seconds, expected = timed(case.peer, table)
            theirs.append(seconds)
    for name, value in expected.items() if case.agree else ():
        np.testing.assert_allclose(
            found[name], value, rtol=case.agree, err_msg=f"{case.name}: {name}"
        )
    return np.median(ours), np.median(theirs)


def import_seconds(module):
    code = f"from time import perf_counter as now; t = now(); import {module}; print(now() - t)"
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    )


def verdict(figure, limit):
    """Two cells of a table."""
    target = "" if limit is None else f"{limit:.4g}" + ", missed" * bool(figure > limit)
    return f"{figure:.3g} | {target}"


def report(name, against, ours, theirs, limit):
    ratio = ours / theirs
    print(
        f"| {name} | {against} | {ours:.3f} | {theirs:.3f} | {verdict(ratio, limit)} |", flush=True
    )


def main(chosen):
    installed = {d.name: d.version for d in metadata.distributions()}
    peers = ["statsmodels", "glum", "gpboost", "superglm", "actuarcredibility"]
    names = ["numpy", "scipy", "pandas", *peers]
    print(
        f"Python {platform.python_version()},", ", ".join(f"{n} {installed.get(n)}" for n in names)
    )
    print(
        "\n| ours | against | our seconds | their seconds | ratio | target "
        "|\n|---|---|---|---|---|---|"
    )
    for case in (c for c in CASES if not chosen or any(part in c.name for part in chosen)):
        try:
            report(case.name, case.against, *measure(case), case.limit)
        except (Unavailable, ImportError) as reason:
            print(f"| {case.name} | {case.against} | skipped: {reason} | | | |")
    if not chosen or "import" in chosen:
        report(
            "import credfit",
            "statsmodels.api",
            *map(import_seconds, ("credfit", "statsmodels.api")),
            1.0,
        )


if __name__ == "__main__":
    # The portfolio's effect is static, so DynamicMVNB rightly ends on or near its boundary.
    warnings.simplefilter("once", cf.BoundaryWarning)
    main(sys.argv[1:])

"""Fit small and awkward portfolios, and check that each ends well.

python -m benchmarks.stress [portfolios [first seed]]

Ending well is finite premiums at a true optimum, or one of credfit's own errors or warnings.
What can be calibrated is, and half as many portfolios again have a credibility term and a smooth.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING, WITH_TERMS

CASES = list(
    (MODELS | {name: case for name, case in SWITCHING.items() if name != "poisson"}).items()
)
TERM_CASES = [(name, MODELS[name]) for name in WITH_TERMS]
TERMS = ["(1 | postcode)", "s(age, k=6)", "(1 | region/postcode) + s(age, k=5)", "s(x, age, k=4)"]
KINDS = [
    "tiny",
    "sparse",
    "heavy tail",
    "tied",
    "one huge",
    "no heterogeneity",
    "extreme units",
    "gaps",
]
_NO_EFFECT = {
    "r": 1e9,
    "k": 1e9,
    "t2": 1e-9,
    "tau2": 0,
    "tau2_id": 0,
    "tau2_region": 0,
    "a1": 0,
    "hazard": 0,
    "pi": 0,
}


def awkward(case, kind, rng, has_terms=False):
    size, years = (
        int(rng.integers(3, 9) if kind == "tiny" else rng.integers(15, 80)),
        int(rng.integers(2, 7)),
    )
    is_count, is_share = case.role == "exposure", case.options.get("family") == "binomial"
    changes = {}
    if kind == "no heterogeneity":
        changes = {name: value for name, value in _NO_EFFECT.items() if name in case.truth}
        changes |= {
            name: 0.0
            for name in case.truth
            if name.startswith("cov_re") or (name == "sigma2" and case.role != "weights")
        }
    if has_terms:
        changes |= {"levels": int(rng.choice([2, 8, 150])), "variance": rng.choice([0.0, 0.1, 1.0])}
    simulate = case.simulate_terms if has_terms else case.simulate
    table = simulate(size, years, rng.integers(2**32), **changes)
    n, y, v = len(table), table["y"].astype(float), table["v"].astype(float)
    if kind == "sparse":
        kept = rng.random(n) < 0.1
        y, v = y * kept, v * kept if case.role == "counts" else v
    elif kind == "heavy tail" and not is_share:
        y = y * (1 + rng.pareto(rng.uniform(0.7, 2.0), n))
    elif kind == "tied":
        y = y.where(
            rng.random(n) > rng.choice([0.5, 0.9, 1.0]),
            0.0 if is_share else np.ceil(y[y > 0].median()),
        )
        y = y * (v > 0)
    elif kind == "one huge":
        times = np.where(table["id"] == 1, 10.0 ** rng.integers(2, 6), 1.0)
        y, v = y * times if is_count else y, v * times
    elif kind == "extreme units":
        table["x"] = table["x"] * 10.0 ** rng.integers(-8, 9) + (
            10.0 ** rng.integers(0, 4) if rng.random() < 0.3 else 0
        )
        y = y if is_count or is_share else y * 10.0 ** rng.integers(-9, 12)
        v = v if case.role == "counts" or is_share else v * 10.0 ** rng.integers(-6, 7)
    table = table.assign(y=np.rint(y) if is_count else y, v=v)
    return table.sample(frac=0.5, random_state=rng) if kind == "gaps" else table


def _neighbours(results, values, name):
    """Values a little to either side of an estimate, or a little inside its edge."""
    value, error = values[name], results.bse[name]
    if name in results.boundary:
        unit = values.get("sigma2") or 1.0 if name.startswith(("tau2", "a1")) else 1.0
        return {np.inf: [1e5], 0.0: [1e-5 * unit], 1.0: [1 - 1e-5]}.get(value, [])
    assert np.isfinite(error), f"the standard error of {name} is silently NaN"
    step = 0.02 * error if name in results.fe_params else min(0.02 * error, 0.01 * abs(value))
    return [value - step, value + step]


def check_optimum(model, results):
    """No single parameter, moved a little, may raise the likelihood."""
    estimates = results._fit.estimates  # it has the values of the unidentified parameters
    if estimates.method != "ml" or results.fe_params.isna().any():
        return  # moments are no optimum, and a level without claims has none
    values = dict(zip(estimates.names, estimates.values, strict=True))
    for name in (name for name in values if name not in results.unidentified):
        for value in _neighbours(results, values, name):
            try:
                nearby = model.fit(fixed=values | {name: value}, **_method(model))
            except cf.CredfitError:  # outside the range, or no finite likelihood
                continue
            gain = nearby.llf - results.llf
            assert gain < 1e-5, f"false convergence: {name} gains {gain:.2g}"


def _method(model):
    return {"method": "ml"} if hasattr(model, "_methods") else {}


def check_variances(results):
    """A credibility term's variance is its levels' sum of squares over their degrees of freedom."""
    for term, row in results.terms.iterrows():
        if "|" in term and f"var({term})" not in (*results.boundary, *results.unidentified):
            effects = results.term_effects(term)["effect"]
            gap = effects @ effects / row["variance"] - row["edf"]
            assert abs(gap) < 1e-3 * (1 + row["edf"]), f"{term} misses its fixed point by {gap:.2g}"


def check_calibration(results, table):
    """Premiums are finite and survive a file, and without experience they add up to the claims."""
    if "gamma" in results.params:  # a severity
        counts = cf.MVNB.from_formula("v ~ 1", table, groups="id", time="year").fit()
        results = cf.Compound(counts, results)
    renewals, tariff = table.assign(year=2030), results.calibrate(table)
    *exponents, level = tariff.calibration
    assert all(0 <= e <= 1 for e in exponents) and 0 < level < np.inf, "a calibration is unsound"
    premiums = tariff.predict_premium(renewals, unseen="base")
    assert np.isfinite(premiums).all(), "a calibrated premium is not finite"
    with tempfile.TemporaryDirectory() as folder:
        tariff.save(path := Path(folder) / "tariff.json")
        again = cf.load(path).predict_premium(renewals, unseen="base")
    np.testing.assert_allclose(again, premiums, rtol=1e-9)
    if not isinstance(results, cf.Compound) and not results.fe_params.isna().any():
        plain = results.calibrate(table, fixed=dict.fromkeys(tariff.calibration.index[:-1], 0.0))
        np.testing.assert_allclose(plain.predict(table).sum(), table["y"].sum(), rtol=1e-9)


def _case_of(seed, has_terms):
    cases = TERM_CASES if has_terms else CASES
    return *cases[seed % len(cases)], KINDS[seed // len(cases) % len(KINDS)]


def outcome(seed, has_terms=False):
    """The model, the kind of portfolio, how its fit ended, and how its calibration did.

    Anything else raises.
    """
    rng, (name, case, kind) = np.random.default_rng(seed), _case_of(seed, has_terms)
    table, calibration = awkward(case, kind, rng, has_terms), None
    formula = case.formula if rng.random() < 0.5 or name == "Hachemeister" else "y ~ 1"
    formula += f" + {rng.choice(TERMS)}" if has_terms else ""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("error")
        warnings.simplefilter("always", cf.CredfitWarning)
        try:
            model = case.build(table, formula)
            results = model.fit()
            kinds = {warning.category for warning in raised}
            premiums = results.predict_premium(table.assign(year=2030, v=1.0), unseen="base")
        except cf.CredfitError as error:
            return name, kind, type(error).__name__, None
        assert np.isfinite(premiums).all() and np.isfinite(results.llf), "a premium is not finite"
        assert results.converged != (cf.ConvergenceWarning in kinds)
        assert set(results.params.index[results.params.isna()]) == set(results.unidentified)
        str(results.summary())
        if results.converged:
            check_variances(results) if has_terms else check_optimum(model, results)
        if results.converged and name in WITH_TERMS:
            try:
                check_calibration(results, table)
                calibration = "calibrated"
            except cf.CredfitError as error:
                calibration = type(error).__name__
    order = [cf.ConvergenceWarning, cf.IdentificationWarning, cf.BoundaryWarning, cf.DataWarning]
    return name, kind, next((c.__name__ for c in order if c in kinds), "clean"), calibration


def _guarded(seed, has_terms):
    try:
        return outcome(seed, has_terms)
    except Exception as error:
        name, _, kind = _case_of(seed, has_terms)
        where = f"seed {seed}{' with terms' * has_terms}, {name}, {kind}"
        print(f"{where}: {type(error).__name__}: {error}", file=sys.stderr)
        return name, kind, "FAULT", None


def main(portfolios=2400, first=0):
    faults = 0
    for has_terms, count in ((False, portfolios), (True, portfolios // 2)):
        with ProcessPoolExecutor() as pool:
            seeds = range(first, first + count)
            ends = list(pool.map(_guarded, seeds, [has_terms] * count, chunksize=10))
        table = pd.DataFrame(ends, columns=["model", "kind", "end", "calibration"])
        print(pd.crosstab(table["model"], table["end"], margins=True).to_string())
        print(table["calibration"].value_counts().to_string())
        faults += (table["end"] == "FAULT").sum()
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Random unbalanced, weighted panels against their whole covariance matrix."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import credfit as cf
from tests.helpers import caught, close

SEEDS = st.integers(0, 2**32 - 1)
VARIANCES = st.sampled_from([0.0, 0.01, 0.7, 30.0])
MEAN = {"Intercept": 1.0, "x": 0.5}


def random_panel(seed, risks=12):
    """Past rows, and then new ones: of known and unknown risks, in known and unknown classes."""
    rng = np.random.default_rng(seed)
    past = pd.DataFrame(
        {"id": np.repeat(np.arange(risks), 5), "year": np.tile(np.arange(5), risks)}
    )
    past = past.sample(frac=rng.uniform(0.4, 1), random_state=rng)
    ids = np.r_[past["id"].iloc[:4], risks + 1, 3 * risks]
    table = pd.concat(
        [past, pd.DataFrame({"id": ids, "year": [5, 5, 2, 5, 1, 5]})], ignore_index=True
    )
    n = len(table)
    table = table.assign(x=rng.normal(size=n), w=rng.lognormal(size=n), y=rng.normal(1, 2, n))
    return table.assign(
        region=table["id"] // 5, team=table["id"] // 2 * 10 + table["id"] // 5
    ), len(past)


def same(column):
    return np.equal.outer(*[np.asarray(column)] * 2)


def check(results, table, n, effects, errors, target="next", family="normal", own=None):
    """``own`` is the covariance of the effect that ``random_effects`` describes."""
    v, y, new = effects + errors, table["y"].to_numpy(), table.iloc[n:]
    y, mean = np.log(y) if family == "lognormal" else y, 1.0 + 0.5 * table["x"].to_numpy()
    llf = stats.multivariate_normal.logpdf(y[:n], mean[:n], v[:n, :n])
    close(results.llf, llf - (y[:n].sum() if family == "lognormal" else 0), 1e-8)

    def conditional(cov):
        weights = np.linalg.solve(v[:n, :n], cov[:n, n:]).T
        variance = np.diag(cov[n:, n:] - weights @ cov[:n, n:])
        return mean[n:] + weights @ (y - mean)[:n], variance, weights.sum(axis=1)

    centre, spread, z = conditional(v if target == "next" else effects)
    following, variance, _ = conditional(v)
    if family == "lognormal":
        centre = np.exp(centre + (spread + (target == "risk") * np.diag(errors)[n:]) / 2)
        variance = np.expm1(variance) * np.exp(2 * following + variance)
    explained = results.explain_premium(new)
    close(explained["premium"], centre, 1e-8, 1e-10)
    close(explained["z_prior"], 1 - z, 1e-8, 1e-10)
    close(results.get_distribution(new).var(), variance, 1e-8)
    if own is not None:
        effect, spread, _ = conditional(own)
        found = results.random_effects.loc[new["id"][:4]]
        close(found["mean"], (effect - mean[n:])[:4], 1e-7, 1e-9)
        close(found["sd"] ** 2, spread[:4], 1e-7, 1e-9)


@given(
    SEEDS,
    VARIANCES,
    VARIANCES,
    st.sampled_from([-0.19, 0.0, 0.4, 0.95]),
    st.sampled_from([None, "region", "year", "team"]),
    st.sampled_from(["risk", "next"]),
    st.sampled_from(["normal", "normal", "lognormal"]),
    st.sampled_from([12, 150]),
)
def test_common_effects(seed, tau2, a1, rho, common, target, family, risks):
    table, n = random_panel(seed, risks)
    if family == "lognormal":
        table = table.assign(y=np.exp(table["y"]), w=1.0)
    options = {"common": common, "target": target, "family": family}
    options["weights"] = "w" if family == "normal" else None
    model = cf.CommonEffects.from_formula("y ~ x", table[:n], groups="id", **options)
    results = model.fit(fixed=MEAN | {"sigma2": 2.0, "tau2": tau2, "a1": a1, "rho": rho})
    effects = tau2 * same(table["id"]) + a1 * (same(table[common]) if common else 1.0)
    root = np.sqrt(2.0 / table["w"].to_numpy())
    errors = np.outer(root, root) * (rho * same(table["id"]) + (1 - rho) * np.eye(len(table)))
    check(results, table, n, effects, errors, target, family, tau2 * same(table["id"]))


@given(SEEDS, st.lists(VARIANCES, min_size=3, max_size=3))
def test_three_levels(seed, variances):
    (table, n), levels = random_panel(seed), ["region", "team", "id"]
    model = cf.Hierarchical.from_formula("y ~ x", table[:n], groups=levels, weights="w")
    named = {f"tau2_{level}": v for level, v in zip(levels, variances, strict=True)}
    effects = sum(named[f"tau2_{level}"] * same(table[level]) for level in levels)
    results = model.fit(fixed=MEAN | {"sigma2": 2.0} | named)
    check(results, table, n, effects, np.diag(2.0 / table["w"]), own=effects)


@given(SEEDS, VARIANCES)
def test_buhlmann_straub(seed, tau2):
    table, n = random_panel(seed)
    model = cf.BuhlmannStraub.from_formula("y ~ x", table[:n], groups="id", weights="w")
    results = model.fit(fixed=MEAN | {"sigma2": 2.0, "tau2": tau2})
    effects = tau2 * same(table["id"])
    check(results, table, n, effects, np.diag(2.0 / table["w"]), own=effects)


@given(SEEDS, VARIANCES, VARIANCES, st.sampled_from([-1.0, 0.0, 0.6]))
def test_hachemeister(seed, level, slope, correlation):
    table, n = random_panel(seed)
    between = np.diag([level, slope]) + correlation * np.sqrt(level * slope) * (1 - np.eye(2))
    model = cf.Hachemeister.from_formula("y ~ x", table[:n], groups="id", weights="w")
    results = model.fit(fixed=MEAN | {"sigma2": 2.0, "cov_re": between})
    z = np.c_[np.ones(len(table)), table["x"]]
    check(results, table, n, z @ between @ z.T * same(table["id"]), np.diag(2.0 / table["w"]))


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["region", "year"]))
def test_no_fit_is_below_a_model_that_it_contains(seed, common):
    table, n = random_panel(seed, 20)
    model = cf.CommonEffects.from_formula(
        "y ~ x", table[:n], groups="id", weights="w", common=common
    )
    smaller = [{"rho": 0}, {"a1": 0}, {"tau2": 0}, {"rho": -0.19}, {"rho": 0.7}, {"x": 0}]
    with caught():
        best = model.fit()
        assert best.converged
        assert best.llf > max(model.fit(fixed=held).llf for held in smaller) - 1e-6

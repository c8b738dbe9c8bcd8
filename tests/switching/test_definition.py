"""Likelihoods and premiums at known parameters."""

import ast
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import credfit as cf
from benchmarks.simulators import SWITCHING
from tests.helpers import (
    check_derivatives,
    close,
    fitted,
    for_models,
    likelihood_of,
    matches_draws,
)

FAMILIES = ["poisson", "gamma", "exponential", "normal", "binomial"]
DISCRETE = ["poisson", "binomial"]
LAWS = {
    "geometric": {"hazard": 0.2},
    "mixture": {"pi": 0.3},
    "both": {"pi": 0.3, "hazard": 0.2},
    "markov": {"pi": 0.3, "p_12": 0.2, "p_21": 0.35},
    "{2017: 0.25, 2019: 0.1}": {},
}


def build(name, table, law, formula=None, **options):
    switch = ast.literal_eval(law) if law.startswith("{") else law
    return SWITCHING[name].build(table, formula, switch=switch, **options)


def truth(name, law):
    return {k: v for k, v in SWITCHING[name].truth.items() if k != "hazard"} | LAWS[law]


def known(name, table, law, changes=(), formula=None, **options):
    model, values = build(name, table, law, formula, **options), truth(name, law) | dict(changes)
    return model.fit(fixed={key: values[key] for key in model.data.param_names})


@for_models(FAMILIES)
def test_against_enumerated_paths_and_integrated_profiles(reference, name):
    case = reference("switching")[name]
    x, w, fixed = np.ravel(case.pop("x")), np.ravel(case.pop("w")), case.pop("fixed")
    y = np.rint(x * w) if name == "poisson" else x
    table = {"id": np.repeat([1, 2], 5), "year": np.tile(np.arange(1, 6), 2), "v": w, "y": y}
    assert len(case) == 10
    for key, expected in case.items():
        law, *parts = key.split(", ")
        values = {k: float(v) for k, _, v in (part.partition("=") for part in parts) if v}
        results = build(name, table, law, "y ~ 1", shared="shared" in parts).fit(
            fixed=fixed | values
        )
        close(results.llf, expected["llf"], 1e-6)
        close(results.predict_premium(), expected["premiums"], 1e-6)


def exponential_by_hand(x, chances):
    """Ferenstein's examples: rates that are Gamma(alpha, beta) before and after the switch."""

    def stretch(claims, alpha, beta):
        n, total = len(claims), sum(claims)
        evidence = special.poch(alpha, n) * beta**alpha / (beta + total) ** (alpha + n)
        return evidence, (beta + total) / (alpha + n - 1)

    weights, premiums = [], []
    for before, chance in enumerate([*chances, 1 - sum(chances)]):
        old, new = stretch(x[:before], 4, 300), stretch(x[before:], 3, 800)
        weights.append(chance * old[0] * new[0])
        premiums.append(new[1] if before < len(chances) else old[1])
    return np.average(premiums, weights=weights), np.array(weights) / sum(weights)


@pytest.mark.parametrize(
    ("law", "chances"),
    [("geometric", 0.2 * 0.8 ** np.arange(5)), ("{3: 0.25}", [0, 0, 0.25, 0, 0])],
    ids=["example 1", "example 2"],
)
def test_ferensteins_examples(law, chances):
    x = [90.0, 130.0, 420.0, 350.0]
    values = {"mean_1": 100, "kappa_1": 3, "mean_2": 400, "kappa_2": 2} | LAWS.get(law, {})
    table = {"id": 1, "year": [1, 2, 3, 4], "v": 1, "y": x}
    results = build("exponential", table, law, "y ~ 1").fit(fixed=values)
    premium, posterior = exponential_by_hand(x, chances)
    close(results.predict_premium(), premium, 1e-12)
    close(
        results.switch_probabilities().loc[1], [*posterior[:4], posterior[4:].sum()], 1e-12, 1e-15
    )


def prior_law(name, values, j):
    m, kappa, phi = (values.get(f"{p}_{j + 1}", 1.0) for p in ("mean", "kappa", "phi"))
    if name == "poisson":
        return stats.gamma(kappa * m, scale=1 / kappa)
    if name == "binomial":
        return stats.beta(kappa * m, kappa * (1 - m))
    if name == "normal":
        return stats.norm(m, np.sqrt(phi / kappa))
    return stats.invgamma(kappa / phi + 1, scale=kappa * m / phi)


def row_law(name, values, j, level, row):
    """Of the response, or for the binomial of the successes."""
    phi, shift = values.get(f"phi_{j + 1}", 1.0), values.get("x", 0.0) * row.x
    if name == "poisson":
        return stats.poisson(row.v * level * np.exp(shift))
    if name == "binomial":
        return stats.binom(row.v, level)
    if name == "normal":
        return stats.norm(level + shift, np.sqrt(phi / row.v))
    return stats.gamma(row.v / phi, scale=level * np.exp(shift) * phi / row.v)


def path_chance(law, path):
    if law.startswith("{"):
        switch = 2015 + path.index(1) if 1 in path else None
        return (sorted(path) == list(path)) * {2017: 0.25, 2019: 0.1, None: 0.65}.get(switch, 0)
    p = LAWS[law]
    up, down = p.get("hazard", p.get("p_12", 0.0)), p.get("p_21", 0.0)
    second = 1 - (1 - p.get("pi", 0.0)) * (1 - p.get("hazard", 0.0))
    step = np.array([[1 - up, up], [down, 1 - down]])
    return [1 - second, second][path[0]] * step[path[:-1], path[1:]].prod()


@functools.cache
def by_quadrature(name):
    """Two contracts over four years. By contract, for each path through a fifth: the evidence,
    and the means of the level, its square, the next response, its square and its cdf."""
    table, values = SWITCHING[name].simulate(2, 5, seed=7), SWITCHING[name].truth
    t = np.linspace(-3.1, 3.1, 400)  # the tanh-sinh rule, on the prior's quantiles
    tail = special.expit(-np.pi * np.abs(np.sinh(t)))
    mass = np.pi * np.cosh(t) * tail * (1 - tail) * (t[1] - t[0])
    found = {}
    for contract, own in table.groupby("id"):
        *past, new = own.itertuples()
        densities, outcomes = [], []
        for j in (0, 1):
            prior = prior_law(name, values, j)
            level = np.where(t < 0, prior.ppf(tail), prior.isf(tail))
            laws = [row_law(name, values, j, level, row) for row in (*past, new)]
            counts = [round(r.y * r.v) if name == "binomial" else r.y for r in (*past, new)]
            pairs = zip(laws[:4], counts, strict=False)
            densities.append(
                np.array(
                    [getattr(law, "pmf" if name in DISCRETE else "pdf")(n) for law, n in pairs]
                )
            )
            unit = new.v if name == "binomial" else 1
            mean, variance = laws[4].mean() / unit, laws[4].var() / unit**2
            outcomes.append([level, level**2, mean, variance + mean**2, laws[4].cdf(counts[4])])
        for path in itertools.product((0, 1), repeat=5):
            joint = [mass * densities[j][np.equal(path[:4], j)].prod(axis=0) for j in (0, 1)]
            means = outcomes[path[4]] @ joint[path[4]] / joint[path[4]].sum()
            found[contract, path] = np.r_[joint[0].sum() * joint[1].sum(), means]
    return table, found


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("law", LAWS)
@for_models(FAMILIES)
def test_every_figure_against_paths_and_quadrature(name, law, shared):
    (table, found), paths = by_quadrature(name), list(itertools.product((0, 1), repeat=5))
    train, test = table[table["year"] < 2019], table[table["year"] == 2019]
    figures = np.array([[found[contract, path] for path in paths] for contract in (1, 2)])
    chances, evidence = np.array([path_chance(law, path) for path in paths]), figures[..., 0]
    weights = chances * (np.tile(evidence.prod(axis=0), (2, 1)) if shared else evidence)
    totals = weights.sum(axis=1, keepdims=True)
    level, square, mean, second, cdf = np.einsum("cp,cpk->kc", weights / totals, figures[..., 1:])
    formula = "y ~ 1" if name == "binomial" else "y ~ x"
    results = known(name, train, law, formula=formula, shared=shared)
    close(results.llf, np.log(totals[: 2 - shared]).sum(), 1e-9)
    close(results.random_effects, np.c_[level, np.sqrt(square - level**2)], 1e-7)
    explained, law_of_next = results.explain_premium(test), results.get_distribution(test)
    close(explained["premium"], mean, 1e-8)
    close(explained["prob_2"], weights / totals @ np.array(paths)[:, 4], 1e-8)
    close([law_of_next.var(), law_of_next.cdf(test["y"])], [second - mean**2, cdf], 1e-7)
    left = np.array([[*path[:4], 1].index(1) for path in paths])
    switches = [np.bincount(left, own) for own in (weights / totals)[: 2 - shared]]
    close(np.atleast_2d(results.switch_probabilities()), switches, 1e-8, 1e-14)


@for_models(FAMILIES)
def test_each_regimes_interval_and_residuals(name):
    table, values = SWITCHING[name].simulate(9, 2), SWITCHING[name].truth
    results = known(name, table, "mixture", formula="y ~ 1")
    for j, (low, high) in enumerate(results.effect_interval(0.1).to_numpy()):
        prior = prior_law(name, values, j)
        close(prior.cdf(high) - prior.cdf(low), 0.9)
        close(prior.pdf(low), prior.pdf(high), 1e-4)
    mean = 0.7 * values["mean_1"] + 0.3 * values["mean_2"]
    phi = {"phi_1": (values.get("phi_1", 1) + values.get("phi_2", 1)) / 2}
    law, unit = row_law(name, phi, 0, mean, table), table["v"] if name == "binomial" else 1
    close(results.resid_pearson, (table["y"] * unit - law.mean()) / law.std(), 1e-10)


def test_each_regime_has_a_base_rate():
    results = fitted("RegimeSwitching")
    table, names = results.relativities(), ["mean_1", "mean_2"]
    close(table["relativity"][:2], results.params[names])
    close(table[["lower", "upper"]][:2], results.conf_int().loc[names])


def test_three_regimes_with_gaps_and_late_entry():
    table = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "year": [1, 2, 4, 3, 4], "v": 2.0, "y": [0, 3, 9, 1, 0]}
    )
    mean, kappa, first = [0.3, 1.5, 4.0], [5.0, 2.0, 1.0], np.array([0.5, 0.3, 0.2])
    step = np.array([[0.7, 0.2, 0.1], [0.05, 0.8, 0.15], [0.3, 0.1, 0.6]])
    values = {f"p_{j + 1}{k + 1}": step[j, k] for j, k in itertools.permutations(range(3), 2)}
    for j in range(3):
        values |= {f"mean_{j + 1}": mean[j], f"kappa_{j + 1}": kappa[j]}
    results = build("poisson", table, "markov", "y ~ 1", regimes=3).fit(
        fixed=values | {"pi_2": 0.3, "pi_3": 0.2}
    )
    llf, premiums = 0.0, []
    for _, rows in table.groupby("id"):
        ages, weights, levels = (rows["year"] - rows["year"].min()).tolist(), [], []
        for path in itertools.product(range(3), repeat=ages[-1] + 3):
            weight = first[path[0]] * step[path[:-1], path[1:]].prod()
            a, b = np.multiply(kappa, mean), np.array(kappa)
            for age, n in zip(ages, rows["y"], strict=True):
                j = path[age]
                weight *= stats.nbinom.pmf(n, a[j], b[j] / (b[j] + 2))
                a[j], b[j] = a[j] + n, b[j] + 2
            weights.append(weight)
            levels.append(a[path[-1]] / b[path[-1]])
        llf += np.log(sum(weights))
        premiums.append(np.average(levels, weights=weights))
    close(results.llf, llf, 1e-12)
    close(results.predict_premium({"id": [1, 2], "year": 6, "v": 1}), premiums, 1e-12)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("law", LAWS)
@for_models(FAMILIES)
def test_derivatives(name, law, shared):
    table = SWITCHING[name].simulate(12, 4, seed=2).sample(frac=0.85, random_state=0)
    problem = likelihood_of(build(name, table, law, shared=shared), start=truth(name, law))
    check_derivatives(problem, truth(name, law))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("law", LAWS)
@for_models(FAMILIES)
def test_period_by_period_is_the_whole_history(name, law, shared):
    table = SWITCHING[name].simulate(30, 5, seed=3)
    table = table.drop(table.query("year > 2015").sample(frac=0.2, random_state=0).index)
    table = table.query("id > 4 or year > 2016")
    results = known(name, table.query("year == 2015"), law, shared=shared)
    for _, rows in table.query("year > 2015").groupby("year"):
        results = results.update(rows)
    whole = known(name, table, law, shared=shared)
    close(results.explain_premium(), whole.explain_premium(), 1e-9, 1e-300)


def test_the_mixtures_state_does_not_grow():
    table = SWITCHING["normal"].simulate(10, 30, seed=1)
    results = known("normal", table.query("year < 2017"), "mixture")
    assert len(results.update(table.query("year >= 2017"))._fit.history.cells.owner) == 10


@pytest.mark.parametrize("law", ["geometric", "mixture"])
@pytest.mark.parametrize(("years", "scale"), [(200, 1), (6, 10**6)])
@for_models(FAMILIES)
def test_long_histories_and_huge_weights(name, law, years, scale):
    table = SWITCHING[name].simulate(4, years, seed=5)
    level = SWITCHING[name].truth["mean_2"]
    table["v"] *= 20 * scale
    table["y"] = level * (table["v"] if name == "poisson" else 1)
    results = known(name, table, law, formula="y ~ 1")
    assert np.isfinite(results.llf)
    close(results.explain_premium()["premium_2"], level, 1e-6)
    close(results.explain_premium().filter(like="prob").sum(axis=1), 1, 1e-12)
    close(results.predict_premium(), level, 0.01)


def test_too_many_markov_paths_are_refused_before_fitting():
    with pytest.raises(cf.DataError, match=r"2\^17 Markov paths, and the limit is 65,536"):
        build("poisson", SWITCHING["poisson"].simulate(2, 17), "markov")


@for_models(FAMILIES)
def test_draws_follow_the_distribution(name):
    table = SWITCHING[name].simulate(3, 2)
    law = known(name, table, "geometric", formula="y ~ 1").get_distribution(
        table.tail(2).assign(year=2018)
    )
    matches_draws(law, law.rvs(50_000, random_state=1))

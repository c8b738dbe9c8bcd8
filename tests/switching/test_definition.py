"""Likelihoods and premiums at known parameters."""

import ast
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import credfit as cf
from benchmarks.simulators import SWITCHING
from tests.helpers import check_derivatives, close, engine_problem, for_models, matches_draws

FAMILIES = ["poisson", "gamma", "exponential", "normal", "binomial"]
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


@for_models(FAMILIES)
def test_without_a_switch_the_premium_is_the_conjugate_one(name):
    table, values = SWITCHING[name].simulate(20, 5, seed=1), SWITCHING[name].truth
    results = known(name, table, "geometric", {"hazard": 0}, "y ~ 1")
    total = table["y"] * (1 if name == "poisson" else table["v"])
    sums = table.assign(total=total).groupby("id")[["total", "v"]].sum()
    kappa = values["kappa_1"]
    close(
        results.predict_premium(),
        (kappa * values["mean_1"] + sums["total"]) / (kappa + sums["v"]),
        1e-12,
    )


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
    problem = engine_problem(build(name, table, law, shared=shared), {"Intercept": 0.0})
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
    assert len(results.update(table.query("year >= 2017"))._history.cells.owner) == 10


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
def test_a_newcomers_distribution_against_simulation(name):
    case = SWITCHING[name]
    first = case.simulate(400_000, 1, seed=1, **dict.fromkeys(["x", "zone[T.b]", "zone[T.c]"], 0))
    weight = first["v"].iloc[0]
    results = known(name, case.simulate(3, 2), "geometric", {"hazard": 0.15}, "y ~ 1")
    with pytest.warns(cf.DataWarning, match="new customer"):
        law = results.get_distribution({"id": 99, "year": 2030, "v": weight})
    matches_draws(law, first.loc[first["v"] == weight, ["y"]].to_numpy())

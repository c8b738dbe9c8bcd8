"""`RegimeSwitching` at known parameters, against enumerated paths and numerical integration.

``SWITCHING[name]`` simulates a portfolio for a family, builds its model, and has the ``truth``. Its
tables have the contract id, the year (from 2015), a covariate x, the exposure or weight v, and the
response y. A *path* is a tuple of the regime in each year, counted from 0.
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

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

FAMILY_NAMES = ["poisson", "gamma", "exponential", "normal", "binomial"]
DISCRETE = ["poisson", "binomial"]
# The parameters of each switching law. The last law is a mapping, written as text to be a key.
LAWS = {
    "geometric": {"hazard": 0.2},
    "mixture": {"pi": 0.3},
    "both": {"pi": 0.3, "hazard": 0.2},
    "markov": {"pi": 0.3, "p_12": 0.2, "p_21": 0.35},
    "{2017: 0.25, 2019: 0.1}": {},
}
FIVE_YEAR_PATHS = list(itertools.product((0, 1), repeat=5))


def build(name, table, law, formula=None, **options):
    switch = ast.literal_eval(law) if law.startswith("{") else law
    return SWITCHING[name].build(table, formula, switch=switch, **options)


def truth(name, law):
    return {k: v for k, v in SWITCHING[name].truth.items() if k != "hazard"} | LAWS[law]


def fit_at_truth(name, table, law, formula=None, **options):
    """Fit the model with every parameter held at its true value."""
    model = build(name, table, law, formula, **options)
    values = truth(name, law)
    return model.fit(fixed={key: values[key] for key in model.data.param_names})


@for_models(FAMILY_NAMES)
def test_against_enumerated_paths_and_integrated_profiles(reference, name):
    """Each stored result has a key that lists a law, its parameters, and perhaps "shared"."""
    cases = reference("switching")[name]
    averages = np.ravel(cases.pop("x"))
    weights = np.ravel(cases.pop("w"))
    regime_values = cases.pop("fixed")
    y = np.rint(averages * weights) if name == "poisson" else averages
    table = {"id": np.repeat([1, 2], 5), "year": np.tile(np.arange(1, 6), 2), "v": weights, "y": y}
    assert len(cases) == 10
    for key, expected in cases.items():
        law, *settings = key.split(", ")
        equations = [setting.split("=") for setting in settings if "=" in setting]
        law_values = {parameter: float(value) for parameter, value in equations}
        model = build(name, table, law, "y ~ 1", shared="shared" in settings)
        results = model.fit(fixed=regime_values | law_values)
        close(results.llf, expected["llf"], 1e-6)
        close(results.predict_premium(), expected["premiums"], 1e-6)


def exponential_by_hand(claims, switch_probabilities):
    """Return the premium and the posterior of the switch time in Ferenstein's (2020) examples.

    The exponential claims have a rate that is Gamma(4, 300) before the switch and Gamma(3, 800)
    after it. The probabilities are those of a switch in each period, up to the one that is priced.
    """

    def evidence_and_premium(amounts, shape, rate):
        n, total = len(amounts), sum(amounts)
        evidence = special.poch(shape, n) * rate**shape / (rate + total) ** (shape + n)
        return evidence, (rate + total) / (shape + n - 1)

    weights, premiums = [], []
    no_switch = 1 - sum(switch_probabilities)
    for n_before, probability in enumerate([*switch_probabilities, no_switch]):
        old_evidence, old_premium = evidence_and_premium(claims[:n_before], 4, 300)
        new_evidence, new_premium = evidence_and_premium(claims[n_before:], 3, 800)
        weights.append(probability * old_evidence * new_evidence)
        premiums.append(new_premium if n_before < len(switch_probabilities) else old_premium)
    return np.average(premiums, weights=weights), np.array(weights) / sum(weights)


@pytest.mark.parametrize(
    ("law", "probabilities"),
    [("geometric", 0.2 * 0.8 ** np.arange(5)), ("{3: 0.25}", [0, 0, 0.25, 0, 0])],
    ids=["example 1", "example 2"],
)
def test_ferensteins_examples(law, probabilities):
    x = [90.0, 130.0, 420.0, 350.0]
    values = {"mean_1": 100, "kappa_1": 3, "mean_2": 400, "kappa_2": 2} | LAWS.get(law, {})
    table = {"id": 1, "year": [1, 2, 3, 4], "v": 1, "y": x}
    results = build("exponential", table, law, "y ~ 1").fit(fixed=values)
    premium, posterior = exponential_by_hand(x, probabilities)
    close(results.predict_premium(), premium, 1e-12)
    close(
        results.switch_probabilities().loc[1], [*posterior[:4], posterior[4:].sum()], 1e-12, 1e-15
    )


def level_prior(name, values, j):
    """Return the prior of the risk level in regime j, counted from 0."""
    m, kappa, phi = (values.get(f"{p}_{j + 1}", 1.0) for p in ("mean", "kappa", "phi"))
    if name == "poisson":
        return stats.gamma(kappa * m, scale=1 / kappa)
    if name == "binomial":
        return stats.beta(kappa * m, kappa * (1 - m))
    if name == "normal":
        return stats.norm(m, np.sqrt(phi / kappa))
    return stats.invgamma(kappa / phi + 1, scale=kappa * m / phi)


def response_distribution(name, values, j, level, row):
    """Return the distribution of a row's response (or successes) at a risk level of regime j."""
    phi, shift = values.get(f"phi_{j + 1}", 1.0), values.get("x", 0.0) * row.x
    if name == "poisson":
        return stats.poisson(row.v * level * np.exp(shift))
    if name == "binomial":
        return stats.binom(row.v, level)
    if name == "normal":
        return stats.norm(level + shift, np.sqrt(phi / row.v))
    return stats.gamma(row.v / phi, scale=level * np.exp(shift) * phi / row.v)


def path_probability(law, path):
    """Return the prior probability of a path that starts in 2015."""
    if law.startswith("{"):
        if sorted(path) != list(path):  # This law never returns to the first regime.
            return 0
        switch_year = 2015 + path.index(1) if 1 in path else None
        return {2017: 0.25, 2019: 0.1, None: 0.65}.get(switch_year, 0)
    values = LAWS[law]
    hazard = values.get("hazard", 0.0)
    to_second = values.get("p_12", hazard)
    to_first = values.get("p_21", 0.0)
    starts_in_second = 1 - (1 - values.get("pi", 0.0)) * (1 - hazard)
    initial = [1 - starts_in_second, starts_in_second]
    transitions = np.array([[1 - to_second, to_second], [to_first, 1 - to_first]])
    return initial[path[0]] * transitions[path[:-1], path[1:]].prod()


def on_quadrature_nodes(name, regime, rows):
    """Evaluate one contract's five rows on a grid of the risk level of one regime.

    It returns the grid's weights under the prior, the densities of the first four rows, and five
    figures for the last row: the level, its square, the first two moments of the response, and the
    cdf at the observed response. The grid is the tanh-sinh rule on the prior's quantiles.
    """
    values = SWITCHING[name].truth
    t = np.linspace(-3.1, 3.1, 400)
    tail = special.expit(-np.pi * np.abs(np.sinh(t)))
    weights = np.pi * np.cosh(t) * tail * (1 - tail) * (t[1] - t[0])
    prior = level_prior(name, values, regime)
    level = np.where(t < 0, prior.ppf(tail), prior.isf(tail))

    def observed(row):
        return round(row.y * row.v) if name == "binomial" else row.y

    *past_rows, next_row = rows.itertuples()
    densities = []
    for row in past_rows:
        law = response_distribution(name, values, regime, level, row)
        density = law.pmf if name in DISCRETE else law.pdf
        densities.append(density(observed(row)))
    next_law = response_distribution(name, values, regime, level, next_row)
    trials = next_row.v if name == "binomial" else 1
    mean = next_law.mean() / trials
    second_moment = next_law.var() / trials**2 + mean**2
    figures = [level, level**2, mean, second_moment, next_law.cdf(observed(next_row))]
    return weights, np.array(densities), np.array(figures)


@functools.cache
def by_quadrature(name):
    """Return a table of two contracts over five years, and their figures given each path.

    The figures have shape (contracts, paths, 6). The first is the likelihood of the first four
    years, and the others are the posterior means of those of `on_quadrature_nodes`.
    """
    table = SWITCHING[name].simulate(2, 5, seed=7)
    figures = np.zeros((2, len(FIVE_YEAR_PATHS), 6))
    for contract, (_, rows) in enumerate(table.groupby("id")):
        grids = [on_quadrature_nodes(name, regime, rows) for regime in (0, 1)]
        for i, (*past_regimes, next_regime) in enumerate(FIVE_YEAR_PATHS):
            posteriors = [
                weights * densities[np.equal(past_regimes, regime)].prod(axis=0)
                for regime, (weights, densities, _) in enumerate(grids)
            ]
            *_, figures_by_node = grids[next_regime]
            posterior = posteriors[next_regime]
            figures[contract, i, 0] = posteriors[0].sum() * posteriors[1].sum()
            figures[contract, i, 1:] = figures_by_node @ posterior / posterior.sum()
    return table, figures


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("law", LAWS)
@for_models(FAMILY_NAMES)
def test_every_figure_against_paths_and_quadrature(name, law, shared):
    """The model is given four years, and prices the fifth."""
    table, figures = by_quadrature(name)
    train, test = table[table["year"] < 2019], table[table["year"] == 2019]
    prior = np.array([path_probability(law, path) for path in FIVE_YEAR_PATHS])
    likelihood = figures[..., 0]
    if shared:  # Each contract's posterior then rests on the data of both.
        likelihood = np.tile(likelihood.prod(axis=0), (2, 1))
    n_hidden_paths = 1 if shared else 2
    evidence = (prior * likelihood).sum(axis=1, keepdims=True)
    posterior = prior * likelihood / evidence
    level, square, mean, second_moment, cdf = np.einsum("cp,cpk->kc", posterior, figures[..., 1:])

    formula = "y ~ 1" if name == "binomial" else "y ~ x"
    results = fit_at_truth(name, train, law, formula=formula, shared=shared)
    close(results.llf, np.log(evidence[:n_hidden_paths]).sum(), 1e-9)
    close(results.random_effects, np.c_[level, np.sqrt(square - level**2)], 1e-7)
    explained = results.explain_premium(test)
    close(explained["premium"], mean, 1e-8)
    close(explained["prob_2"], posterior @ np.array(FIVE_YEAR_PATHS)[:, 4], 1e-8)
    predictive = results.get_distribution(test)
    close([predictive.var(), predictive.cdf(test["y"])], [second_moment - mean**2, cdf], 1e-7)
    # The index 4 stands for no switch in the four observed years.
    first_switch = np.array([[*path[:4], 1].index(1) for path in FIVE_YEAR_PATHS])
    switches = [np.bincount(first_switch, weights) for weights in posterior[:n_hidden_paths]]
    close(np.atleast_2d(results.switch_probabilities()), switches, 1e-8, 1e-14)


@for_models(FAMILY_NAMES)
def test_each_regimes_interval_and_residuals(name):
    table, values = SWITCHING[name].simulate(9, 2), SWITCHING[name].truth
    results = fit_at_truth(name, table, "mixture", formula="y ~ 1")
    for j, (low, high) in enumerate(results.effect_interval(0.1).to_numpy()):
        prior = level_prior(name, values, j)
        close(prior.cdf(high) - prior.cdf(low), 0.9)
        close(prior.pdf(low), prior.pdf(high), 1e-4)
    mean = 0.7 * values["mean_1"] + 0.3 * values["mean_2"]
    phi = {"phi_1": (values.get("phi_1", 1) + values.get("phi_2", 1)) / 2}
    law = response_distribution(name, phi, 0, mean, table)
    trials = table["v"] if name == "binomial" else 1
    close(results.resid_pearson, (table["y"] * trials - law.mean()) / law.std(), 1e-10)


def test_each_regime_has_a_base_rate():
    results = fitted("RegimeSwitching")
    table, names = results.relativities(), ["mean_1", "mean_2"]
    close(table["relativity"][:2], results.params[names])
    close(table[["lower", "upper"]][:2], results.conf_int().loc[names])


def test_three_regimes_with_gaps_and_late_entry():
    """A Markov model of counts, against a negative binomial filter run along every path."""
    table = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "year": [1, 2, 4, 3, 4], "v": 2.0, "y": [0, 3, 9, 1, 0]}
    )
    mean = [0.3, 1.5, 4.0]
    kappa = [5.0, 2.0, 1.0]
    initial = np.array([0.5, 0.3, 0.2])
    step = np.array([[0.7, 0.2, 0.1], [0.05, 0.8, 0.15], [0.3, 0.1, 0.6]])
    values = {f"p_{j + 1}{k + 1}": step[j, k] for j, k in itertools.permutations(range(3), 2)}
    for j in range(3):
        values |= {f"mean_{j + 1}": mean[j], f"kappa_{j + 1}": kappa[j]}
    results = build("poisson", table, "markov", "y ~ 1", regimes=3).fit(
        fixed=values | {"pi_2": 0.3, "pi_3": 0.2}
    )
    llf, premiums = 0.0, []
    for _, rows in table.groupby("id"):
        ages = (rows["year"] - rows["year"].min()).tolist()
        weights, levels = [], []
        # Each path runs on to year 6, which is priced.
        for path in itertools.product(range(3), repeat=ages[-1] + 3):
            weight = initial[path[0]] * step[path[:-1], path[1:]].prod()
            # These are the shape and rate of each regime's gamma posterior.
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
@for_models(FAMILY_NAMES)
def test_derivatives(name, law, shared):
    table = SWITCHING[name].simulate(12, 4, seed=2).sample(frac=0.85, random_state=0)
    likelihood = likelihood_of(build(name, table, law, shared=shared), start=truth(name, law))
    check_derivatives(likelihood, truth(name, law))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("law", LAWS)
@for_models(FAMILY_NAMES)
def test_updating_period_by_period_equals_a_fit_to_the_whole_history(name, law, shared):
    table = SWITCHING[name].simulate(30, 5, seed=3)
    table = table.drop(table.query("year > 2015").sample(frac=0.2, random_state=0).index)
    table = table.query("id > 4 or year > 2016")
    results = fit_at_truth(name, table.query("year == 2015"), law, shared=shared)
    for _, rows in table.query("year > 2015").groupby("year"):
        results = results.update(rows)
    whole = fit_at_truth(name, table, law, shared=shared)
    close(results.explain_premium(), whole.explain_premium(), 1e-9, 1e-300)


def test_a_mixture_stores_one_cell_for_each_contract():
    table = SWITCHING["normal"].simulate(10, 30, seed=1)
    results = fit_at_truth("normal", table.query("year < 2017"), "mixture")
    assert len(results.update(table.query("year >= 2017"))._fit.history.cells.owner) == 10


@pytest.mark.parametrize("law", ["geometric", "mixture"])
@pytest.mark.parametrize(("years", "scale"), [(200, 1), (6, 10**6)])
@for_models(FAMILY_NAMES)
def test_long_histories_and_huge_weights(name, law, years, scale):
    table = SWITCHING[name].simulate(4, years, seed=5)
    level = SWITCHING[name].truth["mean_2"]
    table["v"] *= 20 * scale
    table["y"] = level * (table["v"] if name == "poisson" else 1)
    results = fit_at_truth(name, table, law, formula="y ~ 1")
    assert np.isfinite(results.llf)
    close(results.explain_premium()["premium_2"], level, 1e-6)
    close(results.explain_premium().filter(like="prob").sum(axis=1), 1, 1e-12)
    close(results.predict_premium(), level, 0.01)


def test_too_many_markov_paths_are_refused_before_fitting():
    with pytest.raises(cf.DataError, match=r"2\^17 Markov paths, and the limit is 65,536"):
        build("poisson", SWITCHING["poisson"].simulate(2, 17), "markov")


@for_models(FAMILY_NAMES)
def test_draws_follow_the_distribution(name):
    table = SWITCHING[name].simulate(3, 2)
    law = fit_at_truth(name, table, "geometric", formula="y ~ 1").get_distribution(
        table.tail(2).assign(year=2018)
    )
    matches_draws(law, law.rvs(50_000, random_state=1))

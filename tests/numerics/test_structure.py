"""Tests of the computations that exploit a special structure, each against a direct computation.

The structures are factors with very many levels (called *wide*), policyholders whose levels change
over time, and claim counts that many policyholders share. Each entry of `MODELS` and `SWITCHING`
can simulate a portfolio, build its model, and give the true parameters as ``truth``. The helper
``close(actual, expected, rtol, atol)`` asserts that two arrays agree.
"""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING
from credfit.numerics.jet import Jet
from credfit.numerics.quadrature import log_lognormal_integral
from credfit.numerics.split import SplitSquare
from credfit.switching.directions import SpellDirections
from tests.helpers import (
    caught,
    check_derivatives,
    close,
    for_models,
    likelihood_of,
    over_log_scale,
)


def with_factors(table, change_probability=0.15):
    """Add two wide factors and a narrow one, whose levels change in some rows of a policyholder."""
    rng = np.random.default_rng(1)
    policyholder = table["id"].to_numpy()

    def factor(n_levels):
        changes = pd.Series(rng.random(len(table)) < change_probability)
        changes_so_far = changes.groupby(policyholder).cumsum().to_numpy()
        first_level = rng.permutation(policyholder.max() + 1)[policyholder]
        return (first_level + 7 * changes_so_far) % n_levels

    return table.assign(town=factor(66), make=factor(65), use=factor(14))


def check_directional_derivatives(likelihood, truth):
    """Compare the gradient and the Hessian with central differences along one random direction."""
    rng = np.random.default_rng(0)
    values = {p.key: p.working(truth[p.name]) for p in likelihood.structural.parameters}
    start = likelihood.blocks.starting_coefficients(likelihood.problem)
    x = likelihood.at(values, start + rng.normal(0, 0.05, likelihood.n_coefficients))
    step = 1e-6 * rng.normal(size=len(x))
    exact = likelihood.derivatives(x)
    above = likelihood.derivatives(x + step)
    below = likelihood.derivatives(x - step)
    close(exact.hessian, exact.hessian.T, 1e-9, 1e-9)
    close(exact.gradient @ step, (above.value - below.value) / 2, 1e-5)
    close(exact.hessian @ step, (above.gradient - below.gradient) / 2, 1e-5, 1e-10)


@pytest.mark.parametrize(
    "terms",
    ["C(use) + zone + x", "C(town) + C(use) + zone + C(make) + x", "C(town) * x + C(make) + zone"],
)
@for_models(
    ["PoissonGLM", "MVNB", "PoissonGLMM", "DynamicMVNB", "MVGP", "MVGB2", "RegimeSwitching"]
)
def test_derivatives_with_factors_that_change(name, terms):
    case = MODELS[name]
    table = with_factors(case.simulate(900, 4, seed=1))
    likelihood = likelihood_of(case.build(table, f"y ~ {terms}"), start=case.truth)
    check_directional_derivatives(likelihood, case.truth)


@pytest.mark.parametrize("terms", ["C(use)", "C(use) + zone + x", "C(town) + x"])
@pytest.mark.parametrize("change_probability", [0.0, 0.3])
@for_models(["poisson", "gamma", "normal", "markov"])
def test_switching_derivatives_through_the_distinct_rows(name, change_probability, terms):
    """With many coefficients, the derivatives are first taken in each distinct linear predictor."""
    case = SWITCHING[name]
    table = with_factors(case.simulate(500, 4, seed=1), change_probability)
    table = table.sample(frac=0.8, random_state=0)
    # Keep the parameters of the regimes (such as mean_1) and of the switch (hazard, pi, p_12).
    truth = {key: value for key, value in case.truth.items() if key[-1] in "12" or key[0] in "hp"}
    likelihood = likelihood_of(case.build(table, f"y ~ {terms}"), start=truth)
    assert all(isinstance(along, SpellDirections) for _, along in likelihood.parts.parts[0])
    check_directional_derivatives(likelihood, truth)


def test_every_entry_of_the_hessian_when_levels_change_within_policyholders():
    case = MODELS["MVNB"]
    table = with_factors(case.simulate(200))
    n_changes = (table.groupby("id")["use"].nunique() - 1).sum()
    assert n_changes > 100
    likelihood = likelihood_of(case.build(table, "y ~ C(use) + zone + x"))
    ((_, (spells,)),) = likelihood.parts.parts[0]
    assert len(spells.earlier) > 100
    check_derivatives(likelihood, case.truth)


def test_a_wide_factor_against_statsmodels():
    """The table is large enough to start from a subsample, and to eliminate the factor's block."""
    table = MODELS["PoissonGLM"].simulate(6000, 5, seed=1).assign(town=lambda t: t["id"] % 210)
    formula = "y ~ C(town) + zone + x"
    ours = cf.PoissonGLM.from_formula(formula, table, exposure="v").fit()
    theirs = smf.glm(formula, table, family=Poisson(), exposure=table["v"]).fit(tol=1e-12)
    close(ours.params, theirs.params, 1e-6, 1e-8)
    close(ours.cov_params(), theirs.cov_params(), 1e-4, 1e-7)
    second_fit = cf.PoissonGLM.from_formula(formula, table, exposure="v").fit()
    assert ours.params.equals(second_fit.params)


def test_sparse_entries_are_merged_once_they_are_many():
    square = np.arange(16.0).reshape(4, 4)
    symmetric = square + square.T
    split = SplitSquare.of(symmetric, 1)
    with mock.patch("credfit.numerics.split._MAX_TRIPLETS", 10):
        total = split + split + split
    assert len(total.corner) == 1
    close(total.toarray(), 3 * symmetric, 0)


@pytest.mark.parametrize("variance", [1e-4, 0.5, 6.0])
@pytest.mark.parametrize("sd_of_log_b", [0.0, 0.5, 4.0])
def test_common_counts_are_interpolated_to_rounding(variance, sd_of_log_b):
    """The lognormal integral is interpolated for 5000 policyholders, but not for 500 of them."""
    rng = np.random.default_rng(0)
    a = rng.poisson(0.8, 5000).astype(float)
    b = rng.lognormal(-1, sd_of_log_b, 5000)

    def log_m(rows):
        return log_lognormal_integral(a[rows], Jet.variable(b[rows], 0), Jet.variable(variance, 1))

    interpolated = log_m(slice(None))
    integrated = log_m(slice(500))
    for i in range(3):
        exact = over_log_scale(lambda z, i=i: a[i] * z - b[i] * np.exp(z) - z * z / (2 * variance))
        close(interpolated.value[i], exact - np.log(2 * np.pi * variance) / 2, 1e-8, 1e-9)
    close(interpolated.value[:500], integrated.value, 1e-9, 1e-10)
    for variable in (0, 1):
        close(interpolated.first[variable][:500], integrated.first[variable], 1e-7, 1e-9)
    for pair in integrated.second:
        close(interpolated.second[pair][:500], integrated.second[pair], 1e-6, 1e-7)


def test_one_period_cannot_show_which_regime_comes_first():
    case = MODELS["RegimeSwitching"]
    with pytest.warns(cf.CredfitWarning) as raised:
        case.build(case.simulate(300, 6, seed=1).query("year == 2019")).fit()
    assert any("which regime follows which" in str(warning.message) for warning in raised)


def test_levels_without_claims_are_left_out_of_the_fit_and_get_no_premium():
    """The batches are made small, so that the search for such rows needs several."""
    table = MODELS["MVNB"].simulate(2000, 3, seed=1).assign(town=lambda t: t["id"] % 450)
    table["y"] *= table["town"] % 3 != 1
    has_claims = table.groupby("town")["y"].transform("sum") > 0
    build = MODELS["MVNB"].build
    with mock.patch("credfit.estimation.estimable._PRODUCTS_PER_BATCH", 50_000), caught():
        results = build(table, "y ~ C(town) + x").fit()
        premiums = results.predict_premium(table.assign(year=2030), unseen="nan")
    without_those_levels = build(table[has_claims], "y ~ C(town) + x").fit()
    close(
        results.params[without_those_levels.params.index], without_those_levels.params, 1e-6, 1e-8
    )
    assert premiums.notna().equals(has_claims.rename(premiums.name))

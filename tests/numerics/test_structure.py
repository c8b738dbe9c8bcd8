"""The shortcuts for wide factors, spells and common counts, against the plain computation."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING
from credfit.numerics.cholesky import Cholesky
from credfit.numerics.jet import Jet
from credfit.numerics.quadrature import log_centred_m
from credfit.numerics.split import SplitSquare
from credfit.switching.directions import Predictors
from tests.helpers import (
    caught,
    check_derivatives,
    close,
    for_models,
    likelihood_of,
    over_log_scale,
)


def with_factors(table, moving=0.15):
    """Two wide factors and a narrow one, each of which some policyholders change now and then."""
    rng, own = np.random.default_rng(1), table["id"].to_numpy()

    def factor(levels):
        moves = pd.Series(rng.random(len(own)) < moving).groupby(own).cumsum().to_numpy()
        return (rng.permutation(own.max() + 1)[own] + 7 * moves) % levels

    return table.assign(town=factor(66), make=factor(65), use=factor(14))


def along_a_line(likelihood, truth):
    """The Hessian, times a direction that moves everything, is the gradient's slope along it."""
    rng, size = np.random.default_rng(0), likelihood.n_coefficients
    values = {p.key: p.working(truth[p.name]) for p in likelihood.structural.parameters}
    start = likelihood.blocks.first_coefficients(likelihood.problem)
    x = likelihood.at(values, start + rng.normal(0, 0.05, size))
    step = 1e-6 * rng.normal(size=len(x))
    at, up, down = (likelihood.derivatives(x + sign * step) for sign in (0, 1, -1))
    close(at.hessian, at.hessian.T, 1e-9, 1e-9)
    close(at.gradient @ step, (up.value - down.value) / 2, 1e-5)
    close(at.hessian @ step, (up.gradient - down.gradient) / 2, 1e-5, 1e-10)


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
    along_a_line(likelihood_of(case.build(table, f"y ~ {terms}"), start=case.truth), case.truth)


@pytest.mark.parametrize("terms", ["C(use)", "C(use) + zone + x", "C(town) + x"])
@pytest.mark.parametrize("moving", [0.0, 0.3])
@for_models(["poisson", "gamma", "normal", "markov"])
def test_paths_are_summed_in_the_predictors_of_the_distinct_rows(name, moving, terms):
    case = SWITCHING[name]
    table = with_factors(case.simulate(500, 4, seed=1), moving).sample(frac=0.8, random_state=0)
    truth = {key: value for key, value in case.truth.items() if key[-1] in "12" or key[0] in "hp"}
    likelihood = likelihood_of(case.build(table, f"y ~ {terms}"), start=truth)
    assert all(isinstance(along, Predictors) for _, along in likelihood.parts.parts[0])
    along_a_line(likelihood, truth)


def test_every_derivative_over_spells():
    case = MODELS["MVNB"]
    likelihood = likelihood_of(
        case.build(with_factors(case.simulate(200)), "y ~ C(use) + zone + x")
    )
    ((_, (spells,)),) = likelihood.parts.parts[0]
    assert len(spells.earlier) > 100
    check_derivatives(likelihood, case.truth)


def test_a_wide_factor_against_statsmodels():
    """Large enough to start from a subsample, and to eliminate the factor's block."""
    table = MODELS["PoissonGLM"].simulate(6000, 5, seed=1).assign(town=lambda t: t["id"] % 210)
    formula = "y ~ C(town) + zone + x"
    ours = cf.PoissonGLM.from_formula(formula, table, exposure="v").fit()
    theirs = smf.glm(formula, table, family=Poisson(), exposure=table["v"]).fit(tol=1e-12)
    close(ours.params, theirs.params, 1e-6, 1e-8)
    close(ours.cov_params(), theirs.cov_params(), 1e-4, 1e-7)
    assert ours.params.equals(cf.PoissonGLM.from_formula(formula, table, exposure="v").fit().params)


@pytest.mark.parametrize("links", [0, 20])
def test_a_diagonal_block_is_eliminated(links):
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.normal(size=(900, 4)), np.tile(np.eye(300), (3, 1))])
    rows[rng.integers(900, size=links), rng.integers(4, 304, size=links)] += 1.0
    rows = rows[:, rng.permutation(304)]
    factor, vector = Cholesky.of(gram := rows.T @ rows), rng.normal(size=304)
    assert 300 - 2 * links <= factor.lone.sum() <= 300 - links // 2
    close(factor.solve(vector), np.linalg.solve(gram, vector), 1e-10)
    close(factor.inverse(), np.linalg.inv(gram), 1e-8, 1e-14)
    close(np.log(factor.pivots).sum(), np.linalg.slogdet(gram)[1])
    assert Cholesky.of(gram - 2.99 * np.eye(304)) is None and Cholesky.of(-gram) is None


def test_entries_of_a_corner_are_added_up_once_they_are_many():
    square = np.arange(16.0).reshape(4, 4)
    part = SplitSquare.of(square := square + square.T, 1)
    with mock.patch("credfit.numerics.split._MOST_ENTRIES", 10):
        total = part + part + part
    assert len(total.corner) == 1
    close(total.toarray(), 3 * square, 0)


@pytest.mark.parametrize("variance", [1e-4, 0.5, 6.0])
@pytest.mark.parametrize("spread", [0.0, 0.5, 4.0])
def test_common_counts_are_interpolated_to_rounding(variance, spread):
    rng = np.random.default_rng(0)
    a, b = rng.poisson(0.8, 5000).astype(float), rng.lognormal(-1, spread, 5000)

    def at(rows):
        return log_centred_m(a[rows], Jet.variable(b[rows], 0), Jet.variable(variance, 1))

    many, few = at(slice(None)), at(slice(500))
    for i in range(3):
        exact = over_log_scale(lambda z, i=i: a[i] * z - b[i] * np.exp(z) - z * z / (2 * variance))
        close(many.value[i], exact - np.log(2 * np.pi * variance) / 2, 1e-8, 1e-9)
    close(many.value[:500], few.value, 1e-9, 1e-10)
    for key in (0, 1):
        close(many.first[key][:500], few.first[key], 1e-7, 1e-9)
    for key in few.second:
        close(many.second[key][:500], few.second[key], 1e-6, 1e-7)


def test_one_period_cannot_show_which_regime_comes_first():
    case = MODELS["RegimeSwitching"]
    with pytest.warns(cf.CredfitWarning) as raised:
        case.build(case.simulate(300, 6, seed=1).query("year == 2019")).fit()
    assert any("which regime follows which" in str(warning.message) for warning in raised)


def test_many_levels_without_claims_are_those_left_out():
    table = MODELS["MVNB"].simulate(2000, 3, seed=1).assign(town=lambda t: t["id"] % 450)
    table["y"] *= table["town"] % 3 != 1
    has_claims = table.groupby("town")["y"].transform("sum") > 0
    build = MODELS["MVNB"].build
    with mock.patch("credfit.estimation.estimable._MOST_PRODUCTS", 50_000), caught():
        results = build(table, "y ~ C(town) + x").fit()
        premiums = results.predict_premium(table.assign(year=2030), unseen="nan")
    rest = build(table[has_claims], "y ~ C(town) + x").fit()
    close(results.params[rest.params.index], rest.params, 1e-6, 1e-8)
    assert premiums.notna().equals(has_claims.rename(premiums.name))

"""These tests check which models ``compare_lr_test`` finds to be nested, and its p-values.

``MODELS[name]`` simulates tables for the named model, and its ``build(table, formula)`` makes the
model. Such a table has the response y, the covariates x and zone, the policyholder id, the year,
and v, which is the exposure, the number of claims or the weight. ``SWITCHING`` has the same for
the regime-switching models, under names such as "markov". ``caught()`` collects warnings.
"""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING
from tests.helpers import FREQUENCY, LINEAR, SEVERITY, caught, close

CASES = MODELS | SWITCHING
# For each larger and smaller class that are nested: the degrees of freedom of the test, and how
# many of its restrictions lie on a boundary.
NESTED = {
    ("MVNB", "PoissonGLM"): (1, 1),
    ("PoissonGLMM", "PoissonGLM"): (1, 1),
    ("DynamicMVNB", "PoissonGLM"): (2, 2),
    ("DynamicMVNB", "MVNB"): (1, 1),
    ("GammaGLMM", "GammaGLM"): (1, 1),
    ("MVGP", "GammaGLM"): (1, 1),
    ("MVGB2", "GammaGLM"): (2, 1),
    ("MVGB2", "MVGP"): (1, 0),
    ("CommonEffects", "BuhlmannStraub"): (2, 1),
    ("CommonEffects", "Hierarchical"): (1, 0),
    ("Hierarchical", "BuhlmannStraub"): (1, 1),
    ("Hachemeister", "BuhlmannStraub"): (2, 1),
}


@functools.cache
def table_for(name):
    """Simulate a table on which each larger model fits better, yet has a p-value above 0."""
    if name in LINEAR:
        changes = {"a1": 0.15, "rho": 0.1, "cov_re[x, x]": 0.1}
        return MODELS["CommonEffects"].simulate(150, 4, **changes)
    if name in SEVERITY:
        return MODELS["MVGB2"].simulate(150, 4, t2=0.15, p=0.7)
    if name in FREQUENCY:
        return MODELS["DynamicMVNB"].simulate(200, 4, r=1.5, delta=0.5)
    return SWITCHING["markov"].simulate(150, 4, pi=0.5)


def fit(name, formula="y ~ x", fixed=None, table=None, **changes):
    """Fit by maximum likelihood, ignoring warnings. ``changes`` replace the model's keywords."""
    options = {"method": "ml"} if name in LINEAR else {}
    with caught():
        model = CASES[name].build(table_for(name) if table is None else table, formula, **changes)
        return model.fit(fixed=fixed, **options)


def reloaded(results):
    """Save and load the results, which then lack the rows of their fit."""
    results.save("model.json")
    return cf.load("model.json")


def check_lr_test(larger, smaller, df, n_on_boundary):
    """Assert that the test uses the binomial mixture of chi-squared of Self and Liang (1987)."""
    statistic = 2 * (larger.llf - smaller.llf)
    tails = [stats.chi2.sf(statistic, k) if k else 0 for k in range(df - n_on_boundary, df + 1)]
    pvalue = stats.binom.pmf(range(n_on_boundary + 1), n_on_boundary, 0.5) @ tails
    assert statistic > 1e-3
    close(larger.compare_lr_test(smaller), [statistic, pvalue, df], 1e-9)


@pytest.mark.parametrize("names", [FREQUENCY, SEVERITY, LINEAR], ids=lambda names: names[0])
@pytest.mark.parametrize("prepare", [lambda results: results, reloaded], ids=["live", "saved"])
def test_every_pair_of_classes_is_tested_or_refused(names, prepare):
    with_zone = {name: prepare(fit(name, "y ~ x + zone")) for name in names}
    without_zone = {name: prepare(fit(name, "y ~ x")) for name in names}
    for pair in itertools.product(names, repeat=2):
        larger = with_zone[pair[0]]
        smaller = without_zone[pair[1]]
        df, n_on_boundary = NESTED.get(pair, (0, 0))
        df += 2  # the coefficients of zone
        if pair == ("DynamicMVNB", "PoissonGLM"):
            with pytest.warns(cf.IdentificationWarning, match="no standard null"):
                check_lr_test(larger, smaller, df, n_on_boundary)
        elif pair in NESTED or pair[0] == pair[1]:
            check_lr_test(larger, smaller, df, n_on_boundary)
        else:
            with pytest.raises(cf.DataError, match="not a special case"):
                larger.compare_lr_test(smaller)


@pytest.mark.parametrize(
    ("larger", "fixed_in_larger", "smaller", "fixed_in_smaller", "expected"),
    [
        ("MVNB", {}, "MVNB", {"r": 3.8}, (1, 0)),
        ("MVNB", {}, "MVNB", {"r": np.inf}, (1, 1)),
        ("PoissonGLMM", {}, "MVNB", {"r": np.inf}, (1, 1)),
        ("MVNB", {"r": 2}, "MVNB", {"r": 3, "x": 0}, None),
        ("MVNB", {"r": 2}, "PoissonGLM", {"x": 0}, None),
        ("MVNB", {"x": 0.2}, "PoissonGLM", {"x": 0.2}, (1, 1)),
        ("MVNB", {"x": 0.2}, "PoissonGLM", {"x": 0.3}, None),
        ("MVNB", {"x": 0.2}, "PoissonGLM", {"Intercept": -0.5}, None),
        ("MVNB", {}, "DynamicMVNB", {"delta": 1, "r": 3}, (1, 0)),
        ("DynamicMVNB", {}, "DynamicMVNB", {"delta": 0}, (1, 1)),
        ("DynamicMVNB", {}, "DynamicMVNB", {"delta": 0.9}, (1, 0)),
        ("DynamicMVNB", {}, "MVNB", {"r": 3}, (2, 1)),
        ("DynamicMVNB", {"delta": 0.7}, "PoissonGLM", {}, (1, 1)),
        ("DynamicMVNB", {"delta": 0.7}, "MVNB", {"x": 0}, None),
        ("MVGB2", {"p": 1}, "GammaGLM", {}, (1, 1)),
        ("MVGB2", {"p": 0}, "GammaGLM", {}, None),
        ("MVGB2", {}, "MVGB2", {"k": np.inf}, (1, 1)),
        ("MVGB2", {}, "MVGB2", {"k": 11}, (1, 0)),
        ("MVGB2", {"k": 11}, "MVGP", {"k": 11}, (1, 0)),
        ("MVGB2", {"k": 11}, "MVGB2", {"k": 11, "x": 0}, (1, 0)),
        ("MVGB2", {"k": 11}, "MVGB2", {"t2": 1 / 3, "p": 0.5}, (1, 0)),
        ("MVGB2", {"k": 11}, "MVGB2", {"t2": 1 / 12, "x": 0}, None),
        ("MVGB2", {"phi": 0.7}, "GammaGLM", {"phi": 0.7}, (2, 1)),
        ("MVGB2", {"t2": 1 / 12}, "MVGP", {"k": 11}, (1, 0)),
        ("MVGP", {}, "MVGB2", {"p": 1, "t2": 0}, (1, 1)),
        ("GammaGLMM", {}, "MVGB2", {"p": 0, "x": 0}, None),
        ("Hierarchical", {}, "CommonEffects", {"rho": 0, "a1": 0}, (1, 1)),
        ("CommonEffects", {"rho": 0.2}, "BuhlmannStraub", {}, None),
        ("Hachemeister", {}, "BuhlmannStraub", {"tau2": 0}, (3, 3)),
        ("both", {}, "poisson", {"x": 0.2}, (2, 1)),
        ("markov", {}, "poisson", {}, (2, 1)),
        ("markov", {}, "markov", {"pi": 0}, (1, 1)),
        ("markov", {"pi": 0.2}, "poisson", {"hazard": 0.2}, (2, 1)),
        ("markov", {"pi": 0.2}, "both", {"pi": 0.2}, None),
        ("poisson", {}, "both", {"x": 0, "hazard": 0.1}, None),
    ],
)
def test_fixed_values_decide_the_nesting(
    larger, fixed_in_larger, smaller, fixed_in_smaller, expected
):
    """``expected`` is the df and the number of boundary restrictions, or None if not nested."""
    larger_fit = fit(larger, fixed=fixed_in_larger)
    smaller_fit = fit(smaller, fixed=fixed_in_smaller)
    if expected is None:
        with pytest.raises(cf.DataError, match="not a special case"):
            larger_fit.compare_lr_test(smaller_fit)
    else:
        df, n_on_boundary = expected
        check_lr_test(larger_fit, smaller_fit, df, n_on_boundary)


def test_formulas_are_nested_by_what_they_span():
    table = table_for("MVNB").assign(tariff=lambda t: 0.2 * t["x"], u=lambda t: np.cos(t["x"]))
    larger = fit("MVNB", "y ~ 0 + zone + bs(x, df=4) + year + I(year**2)", table=table)
    shuffled = table.sample(frac=1, random_state=0)
    check_lr_test(
        larger, fit("MVNB", "y ~ poly(x, 2) + I(zone == 'a') + year", table=shuffled), 4, 0
    )
    check_lr_test(larger, fit("MVNB", "y ~ 1", table=table, offset="tariff"), 8, 0)
    for formula, changes in [
        ("y ~ u", {}),
        ("y ~ x", {"offset": "u"}),
        ("y ~ x", {"exposure": None}),
        ("y ~ x", {"groups": "region"}),
    ]:
        with pytest.raises(cf.DataError, match="not a special case"):
            larger.compare_lr_test(fit("MVNB", formula, table=table, **changes))
    with pytest.raises(cf.DataError, match="without the rows at hand"):
        reloaded(larger).compare_lr_test(fit("MVNB", "y ~ u", table=table))
    check_lr_test(reloaded(larger), fit("MVNB", "y ~ year"), 7, 0)


def test_random_effects_are_the_same_if_they_group_the_rows_alike():
    check_lr_test(fit("Hierarchical"), fit("BuhlmannStraub", groups="region"), 1, 1)
    check_lr_test(
        fit("Hierarchical"), fit("BuhlmannStraub", groups=-table_for("Hachemeister")["id"]), 1, 1
    )
    for changes in ({"groups": "year"}, {"weights": None}):
        with pytest.raises(cf.DataError, match="not a special case"):
            fit("Hierarchical").compare_lr_test(fit("BuhlmannStraub", **changes))


def test_no_dependence_and_the_lognormal_model_are_special_cases_of_a_severity_model():
    check_lr_test(fit("MVGP"), fit("GammaGLM", dependence=False), 2, 1)
    with pytest.raises(cf.DataError, match="nothing like its gamma"):
        fit("MVGP", "y ~ x + zone", dependence=False).compare_lr_test(fit("GammaGLM"))
    claims = table_for("MVGP").query("v > 0")
    lognormal = fit("CommonEffects", table=claims, weights=None, common=None, family="lognormal")
    check_lr_test(fit("MVGB2", table=claims, counts=None, dependence=False), lognormal, 1, 0)


def test_a_level_without_claims_costs_a_degree_of_freedom():
    table = table_for("MVNB").assign(y=lambda t: t["y"] * (t["zone"] != "c"))
    check_lr_test(fit("MVNB", "y ~ zone", table=table), fit("MVNB", "y ~ 1", table=table), 2, 0)


def test_the_number_of_regimes_has_no_test():
    table = table_for("markov")
    two_regimes = fit("markov")
    one_regime = {"pi": 0, "p_12": 0}
    for smaller in (
        fit("MVNB", table=table),
        fit("markov", fixed=one_regime),
        fit("markov", fixed=one_regime | {"mean_2": 1, "kappa_2": 1, "p_21": 0}),
        fit("poisson", fixed={"hazard": 0}),
    ):
        with pytest.raises(cf.DataError, match="number of regimes"):
            two_regimes.compare_lr_test(smaller)


def test_fits_that_are_no_maximum_are_refused():
    model = MODELS["BuhlmannStraub"].build(table_for("Hachemeister"), "y ~ 1")
    with pytest.raises(cf.DataError, match="restricted was fitted by method='moments'"):
        fit("BuhlmannStraub").compare_lr_test(model.fit())
    check_lr_test(fit("BuhlmannStraub"), model.fit(fixed={"sigma2": 2, "tau2": 1}), 3, 0)
    with caught():
        unconverged = fit("MVNB").model.fit(maxiter=0)
    with pytest.raises(cf.DataError, match="This model did not converge"):
        unconverged.compare_lr_test(fit("PoissonGLM"))
    with pytest.raises(cf.DataError, match="nothing to test"):
        fit("MVNB").compare_lr_test(fit("MVNB"))


def test_overdispersion_and_a_robust_covariance_are_warned_of():
    table = MODELS["GammaGLMM"].simulate(1000, sigma2=1.5)
    with pytest.warns(cf.DataWarning, match="p-value is too small"):
        fit("GammaGLM", table=table).compare_lr_test(fit("GammaGLM", "y ~ 1", table=table))
    table = MODELS["MVNB"].simulate(1000, r=0.3)
    larger, smaller = (fit("PoissonGLM", formula, table=table) for formula in ("y ~ x", "y ~ 1"))
    ratio = (larger.resid_response**2).sum() / table["y"].sum()
    assert f"variance is {ratio:.3g} times" in str(larger.summary())
    with pytest.warns(cf.DataWarning, match="p-value is too small"):
        larger.compare_lr_test(smaller)
    with pytest.warns(cf.DataWarning, match="whatever cov_type is"):
        larger.model.fit(cov_type="cluster").compare_lr_test(smaller)


def test_other_periods_or_constants_are_not_nested():
    table = table_for("MVNB").assign(t=lambda t: t["year"] * 3 % 4)
    larger = fit("DynamicMVNB")
    smaller = fit("DynamicMVNB", "y ~ 1", table=table, time="t")
    for results in (larger, reloaded(larger)):
        with pytest.raises(cf.DataError, match="different periods"):
            results.compare_lr_test(smaller)
    fits = []
    # The formula reads the variable cap, so the two fits have different terms of the same name.
    for cap, other_terms in ((0.5, "+ zone"), (1.5, "")):  # noqa: B007
        formula = f"y ~ np.minimum(x, cap) {other_terms}"
        fits.append(reloaded(cf.MVNB.from_formula(formula, table, groups="id").fit()))
    with pytest.raises(cf.DataError, match="without the rows at hand"):
        fits[0].compare_lr_test(fits[1])
    larger, smaller = (reloaded(fit("MVNB", formula, offset="x")) for formula in ("y ~ x", "y ~ 1"))
    with caught() as raised:
        larger.compare_lr_test(smaller)
    assert "offsets of the same name" in str(raised[0].message)

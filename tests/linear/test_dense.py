"""Check the linear models against the multivariate normal with the whole covariance matrix.

The models compute from sums by risk. These tests build the covariance of all past and new rows of a
random, unbalanced and weighted panel, and condition on the past by dense algebra.

``close(actual, expected, rtol, atol)`` asserts closeness, and ``caught()`` collects warnings.
"""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import credfit as cf
from tests.helpers import caught, close

SEEDS = st.integers(0, 2**32 - 1)
VARIANCES = st.sampled_from([0.0, 0.01, 0.7, 30.0])
SIGMA2 = 2.0
KNOWN = {"Intercept": 1.0, "x": 0.5, "sigma2": SIGMA2}


def random_panel(seed, n_risks=12):
    """Return a table of past rows followed by six rows to price, and the number of past rows.

    The first four rows to price belong to known risks, and the last two to new ones. Their years
    and regions include both known and new ones. Teams are nested in regions.
    """
    rng = np.random.default_rng(seed)
    balanced = pd.DataFrame(
        {"id": np.repeat(np.arange(n_risks), 5), "year": np.tile(np.arange(5), n_risks)}
    )
    past = balanced.sample(frac=rng.uniform(0.4, 1), random_state=rng)
    new_ids = np.r_[past["id"].iloc[:4], n_risks + 1, 3 * n_risks]
    new = pd.DataFrame({"id": new_ids, "year": [5, 5, 2, 5, 1, 5]})
    table = pd.concat([past, new], ignore_index=True)
    table["x"] = rng.normal(size=len(table))
    table["w"] = rng.lognormal(size=len(table))
    table["y"] = rng.normal(1, 2, len(table))
    table["region"] = table["id"] // 5
    table["team"] = table["id"] // 2 * 10 + table["region"]
    return table, len(past)


def same_value(column):
    """Return the matrix that says which pairs of rows have the same value in this column."""
    values = np.asarray(column)
    return np.equal.outer(values, values)


def independent_errors(table):
    return np.diag(SIGMA2 / table["w"])


def assert_matches_dense_algebra(
    results,
    table,
    n_past,
    effect_cov,
    error_cov,
    target="next",
    family="normal",
    reported_effect_cov=None,
):
    """Check the log-likelihood, the premiums, their credibility and the predictive variances.

    The covariance matrices are over all rows of the table. ``reported_effect_cov`` is that of the
    effect which ``results.random_effects`` describes. If it is given, that table is checked too.
    """
    is_lognormal = family == "lognormal"
    past = slice(n_past)
    new = slice(n_past, None)
    new_rows = table.iloc[new]
    y = np.log(table["y"].to_numpy()) if is_lognormal else table["y"].to_numpy()
    prior = KNOWN["Intercept"] + KNOWN["x"] * table["x"].to_numpy()
    total_cov = effect_cov + error_cov

    llf = stats.multivariate_normal.logpdf(y[past], prior[past], total_cov[past, past])
    log_jacobian = -y[past].sum() if is_lognormal else 0
    close(results.llf, llf + log_jacobian, 1e-8)

    def given_the_past(cov):
        """Predict, in the new rows, the part of the residual that has this covariance.

        Return its conditional mean and variance, and the sum of the weights on the past rows.
        """
        weights = np.linalg.solve(total_cov[past, past], cov[past, new]).T
        variance = np.diag(cov[new, new] - weights @ cov[past, new])
        return weights @ (y - prior)[past], variance, weights.sum(axis=1)

    adjustment, variance, credibility = given_the_past(
        total_cov if target == "next" else effect_cov
    )
    premium = prior[new] + adjustment
    if is_lognormal:
        if target == "risk":
            variance = variance + np.diag(error_cov)[new]
        premium = np.exp(premium + variance / 2)
    explained = results.explain_premium(new_rows)
    close(explained["premium"], premium, 1e-8, 1e-10)
    close(explained["z_prior"], 1 - credibility, 1e-8, 1e-10)

    adjustment, variance, _ = given_the_past(total_cov)
    if is_lognormal:
        variance = np.expm1(variance) * np.exp(2 * (prior[new] + adjustment) + variance)
    close(results.get_distribution(new_rows).var(), variance, 1e-8)

    if reported_effect_cov is not None:
        effect, variance, _ = given_the_past(reported_effect_cov)
        of_known_risks = results.random_effects.loc[new_rows["id"][:4]]
        close(of_known_risks["mean"], effect[:4], 1e-7, 1e-9)
        close(of_known_risks["sd"] ** 2, variance[:4], 1e-7, 1e-9)


@given(
    seed=SEEDS,
    tau2=VARIANCES,
    a1=VARIANCES,
    rho=st.sampled_from([-0.19, 0.0, 0.4, 0.95]),
    common=st.sampled_from([None, "region", "year", "team"]),
    target=st.sampled_from(["risk", "next"]),
    family=st.sampled_from(["normal", "normal", "lognormal"]),
    n_risks=st.sampled_from([12, 150]),
)
def test_common_effects(seed, tau2, a1, rho, common, target, family, n_risks):
    table, n_past = random_panel(seed, n_risks)
    weights = "w"
    if family == "lognormal":
        table = table.assign(y=np.exp(table["y"]), w=1.0)
        weights = None
    model = cf.CommonEffects.from_formula(
        "y ~ x",
        table[:n_past],
        groups="id",
        weights=weights,
        common=common,
        target=target,
        family=family,
    )
    results = model.fit(fixed=KNOWN | {"tau2": tau2, "a1": a1, "rho": rho})

    risk_cov = tau2 * same_value(table["id"])
    common_cov = a1 * same_value(table[common]) if common else a1
    error_sd = np.sqrt(SIGMA2 / table["w"].to_numpy())
    correlation = rho * same_value(table["id"]) + (1 - rho) * np.eye(len(table))
    error_cov = np.outer(error_sd, error_sd) * correlation
    assert_matches_dense_algebra(
        results, table, n_past, risk_cov + common_cov, error_cov, target, family, risk_cov
    )


@given(SEEDS, st.lists(VARIANCES, min_size=3, max_size=3))
def test_a_hierarchy_of_three_levels(seed, variances):
    table, n_past = random_panel(seed)
    levels = ["region", "team", "id"]
    model = cf.Hierarchical.from_formula("y ~ x", table[:n_past], groups=levels, weights="w")
    tau2 = {f"tau2_{level}": variance for level, variance in zip(levels, variances, strict=True)}
    results = model.fit(fixed=KNOWN | tau2)
    cov = sum(tau2[f"tau2_{level}"] * same_value(table[level]) for level in levels)
    assert_matches_dense_algebra(
        results, table, n_past, cov, independent_errors(table), reported_effect_cov=cov
    )


@given(SEEDS, VARIANCES)
def test_buhlmann_straub(seed, tau2):
    table, n_past = random_panel(seed)
    model = cf.BuhlmannStraub.from_formula("y ~ x", table[:n_past], groups="id", weights="w")
    results = model.fit(fixed=KNOWN | {"tau2": tau2})
    cov = tau2 * same_value(table["id"])
    assert_matches_dense_algebra(
        results, table, n_past, cov, independent_errors(table), reported_effect_cov=cov
    )


@given(SEEDS, VARIANCES, VARIANCES, st.sampled_from([-1.0, 0.0, 0.6]))
def test_hachemeister(seed, intercept_variance, slope_variance, correlation):
    table, n_past = random_panel(seed)
    covariance = correlation * np.sqrt(intercept_variance * slope_variance)
    cov_re = np.array([[intercept_variance, covariance], [covariance, slope_variance]])
    model = cf.Hachemeister.from_formula("y ~ x", table[:n_past], groups="id", weights="w")
    results = model.fit(fixed=KNOWN | {"cov_re": cov_re})
    z = np.c_[np.ones(len(table)), table["x"]]
    effect_cov = (z @ cov_re @ z.T) * same_value(table["id"])
    assert_matches_dense_algebra(results, table, n_past, effect_cov, independent_errors(table))


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["region", "year"]))
def test_no_fit_has_a_lower_likelihood_than_a_submodel(seed, common):
    table, n_past = random_panel(seed, 20)
    model = cf.CommonEffects.from_formula(
        "y ~ x", table[:n_past], groups="id", weights="w", common=common
    )
    restrictions = [{"rho": 0}, {"a1": 0}, {"tau2": 0}, {"rho": -0.19}, {"rho": 0.7}, {"x": 0}]
    with caught():
        full = model.fit()
        assert full.converged
        assert full.llf > max(model.fit(fixed=fixed).llf for fixed in restrictions) - 1e-6

"""These tests compare the three GLMs with statsmodels, in every attribute and method they share.

They also check the statsmodels-style residuals, predictions and keywords of the other models.

``MODELS[name]`` simulates tables for the named model, and its ``build(table, formula)`` makes the
model. Such a table has the response y, the covariates x and zone, the policyholder id, the year,
and v, which is the exposure, the number of claims or the weight. ``tables(name)`` returns one to
fit on and one to price, and ``fitted(name)`` is the fit on the first. ``motor`` and ``motor_fit``
are the same for a motor portfolio. ``caught()`` collects warnings.
"""

import contextlib
import functools
import pickle
from operator import attrgetter, methodcaller

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import credfit as cf
from benchmarks.simulators import MODELS, SWITCHING, TERMS
from tests.helpers import (
    LINEAR,
    SEVERITY,
    caught,
    close,
    fitted,
    for_models,
    motor,
    motor_fit,
    tables,
)

FORMULA = "y ~ zone + x"
N_COEFFICIENTS = 4
LOG = sm.families.links.Log()
# Each GLM has our class, the family of statsmodels, and our keyword for the column v.
GLMS = {
    "Poisson": ("PoissonGLM", sm.families.Poisson(), "exposure"),
    "Gamma": ("GammaGLM", sm.families.Gamma(LOG), "counts"),
    "Tweedie, weights": ("TweedieGLM", sm.families.Tweedie(LOG, 1.4), "weights"),
    "Tweedie, exposure": ("TweedieGLM", sm.families.Tweedie(LOG, 1.4), "exposure"),
}


@functools.cache
def fit_both(glm, cov_type="nonrobust"):
    """Return our fit of the named GLM and that of statsmodels, on the same table.

    statsmodels is given our dispersion, and uses Newton's method to get the observed information.
    """
    name, family, role = GLMS[glm]
    table = tables(name)[0].query("v > 0").sample(frac=1, random_state=0)
    if role == "weights":  # The response is then a rate.
        table["y"] /= table["v"]
    table["o"] = 0.3 * np.sin(table["id"])
    model = getattr(cf, name).from_formula(FORMULA, table, groups="id", offset="o", **{role: "v"})
    ours = model.fit(fixed={"power": 1.4} if name == "TweedieGLM" else None, cov_type=cov_type)

    columns = {"exposure" if role == "exposure" else "var_weights": table["v"]}
    if glm == "Tweedie, exposure":  # A total over the exposure v has the weight v^(power - 1).
        columns["var_weights"] = table["v"] ** 0.4
    their_model = smf.glm(FORMULA, table, family=family, offset=table["o"], **columns)
    options = {"cov_type": cov_type, "scale": float(ours.params.get("phi", 1.0))}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": table["id"].to_numpy()}
    start = their_model.fit(tol=1e-12).params
    is_warned = cov_type == "cluster" and "var_weights" in columns
    with pytest.warns(match="not fully supported") if is_warned else contextlib.nullcontext():
        return ours, their_model.fit(start, method="newton", max_start_irls=0, **options)


def read_alike(read):
    """Return the readers of a member that is read in the same way from both results."""
    return read, read


def read_coefficients(read):
    """Return the readers of a member in which ours has the other parameters after these."""
    return lambda ours: np.asarray(read(ours))[:N_COEFFICIENTS], read


def coefficient_covariance(ours):
    return ours.cov_params().iloc[:N_COEFFICIENTS, :N_COEFFICIENTS]


def our_prediction(ours):
    return ours.get_prediction().summary_frame(alpha=0.1)


def their_prediction(theirs):
    model = theirs.model
    log_exposure = getattr(model, "exposure", None)  # statsmodels keeps the log under this name.
    offset = model.offset + (0.0 if log_exposure is None else log_exposure)
    prediction = theirs.get_prediction(model.exog, transform=False, offset=offset)
    return prediction.summary_frame(alpha=0.1)


def their_llnull(theirs):
    """Return the likelihood of statsmodels' null model, at the dispersion that maximises it."""
    model = theirs.model
    if isinstance(model.family, sm.families.Poisson):
        return theirs.llnull

    def negative_llf(log_scale):
        scale = np.exp(log_scale)
        return -model.family.loglike(model.endog, theirs.null, model.var_weights, scale=scale)

    # The search starts near the optimum, because far from it statsmodels 0.14 overflows.
    bracket = tuple(np.log(theirs.scale) + np.array([0.0, 0.1]))
    return -optimize.minimize_scalar(negative_llf, bracket).fun


def their_pseudo_rsquared(theirs):
    """Return the measures of Cox and Snell and of McFadden, against `their_llnull`."""
    llnull = their_llnull(theirs)
    return [1 - np.exp(2 * (llnull - theirs.llf) / theirs.nobs), 1 - theirs.llf / llnull]


def n_dispersions(theirs):
    """Return 1 if the family has a dispersion, which only we count as a parameter."""
    return int(not isinstance(theirs.family, sm.families.Poisson))


IDENTICAL_ATTRIBUTES = [
    *("nobs", "df_model", "df_resid", "llf", "deviance", "null_deviance", "pearson_chi2"),
    *("fittedvalues", "resid_response", "resid_deviance"),
    *("model.endog", "model.exog", "model.exog_names", "model.endog_names", "model.formula"),
]
# For each attribute or method, two readers that must give the same value: a function of our
# results, and a function of statsmodels' results.
MEMBERS = {name: read_alike(attrgetter(name)) for name in IDENTICAL_ATTRIBUTES}
MEMBERS |= {
    name: read_coefficients(attrgetter(name)) for name in ("params", "bse", "tvalues", "pvalues")
}
MEMBERS |= {
    "conf_int": read_coefficients(methodcaller("conf_int", 0.1)),
    "cov_params": (coefficient_covariance, methodcaller("cov_params")),
    "t_test": read_alike(lambda fit: fit.t_test("x + zone[T.b] = 0.5").pvalue),
    "wald_test": read_alike(
        lambda fit: fit.wald_test("x = 0.2, zone[T.b] = 0.3", scalar=True).pvalue
    ),
    "wald_test_terms": read_alike(lambda fit: fit.wald_test_terms(scalar=True).table.astype(float)),
    "predict": read_alike(methodcaller("predict")),
    "get_prediction": (our_prediction, their_prediction),
    # These are the names of the coefficients, below the row of headers.
    "summary": read_alike(lambda fit: [row[0].data for row in fit.summary().tables[1]][1:5]),
    # The remaining members differ from statsmodels on purpose, in how they treat the dispersion.
    "aic": (attrgetter("aic"), lambda theirs: theirs.aic + 2 * n_dispersions(theirs)),
    "bic": (
        attrgetter("bic"),
        lambda theirs: theirs.bic_llf + np.log(theirs.nobs) * n_dispersions(theirs),
    ),
    "resid_pearson": (
        attrgetter("resid_pearson"),
        lambda theirs: theirs.resid_pearson / np.sqrt(theirs.scale),
    ),
    "llnull": (attrgetter("llnull"), their_llnull),
    "pseudo_rsquared": (
        lambda ours: [ours.pseudo_rsquared(), ours.pseudo_rsquared("mcf")],
        their_pseudo_rsquared,
    ),
}


def shared_public_names(first, second):
    return {name for name in set(dir(first)) & set(dir(second)) if not name.startswith("_")}


def test_every_member_that_both_packages_have_is_compared():
    ours, theirs = fit_both("Poisson")
    shared = shared_public_names(ours, theirs)
    shared |= {f"model.{name}" for name in shared_public_names(ours.model, theirs.model)}
    assert shared - MEMBERS.keys() == {
        *("model", "model.fit", "model.from_formula", "model.data"),
        "save",  # Ours writes JSON, and not a pickle.
        "get_distribution",  # Ours takes a table.
    }


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("glm", GLMS)
def test_a_member_has_statsmodels_value(glm, member):
    ours, theirs = fit_both(glm)
    read_ours, read_theirs = MEMBERS[member]
    actual = read_ours(ours)
    expected = read_theirs(theirs)
    if isinstance(expected, pd.DataFrame | pd.Series) and isinstance(actual, type(expected)):
        assert member == "get_prediction" or actual.index.equals(expected.index)
    is_text = np.asarray(expected).dtype.kind in "UO"
    if is_text:
        assert actual == expected
    else:
        close(actual, expected, 2e-6, 1e-9)


@pytest.mark.parametrize("cov_type", ["cluster", "HC0", "HC1"])
@pytest.mark.parametrize("glm", GLMS)
def test_a_sandwich_covariance_has_statsmodels_value(glm, cov_type):
    ours, theirs = fit_both(glm, cov_type)
    # The GLM of statsmodels leaves the factor n / (n - k) out of HC1.
    correction = theirs.nobs / theirs.df_resid if cov_type == "HC1" else 1
    close(coefficient_covariance(ours), correction * theirs.cov_params(), 1e-5)


def family_and_weights(name, role, results, volume):
    """Return the statsmodels family and the weights that define the named model's deviance."""
    default_power = {"exposure": 1, "counts": 2, "weights": 2 if name == "gamma" else 0}[role]
    power = results.params.get("power", default_power)
    weights = volume ** (power - 1) if role == "exposure" else volume
    if name == "binomial":
        return sm.families.Binomial(), weights
    if power == 0:
        return sm.families.Gaussian(), weights
    if power == 1:
        return sm.families.Poisson(), weights
    return sm.families.Tweedie(LOG, power), weights


@for_models([*MODELS, "binomial", "gamma"])
def test_every_model_has_the_deviance_of_its_a_priori_means_and_its_own_null_model(name):
    """The cases "binomial" and "gamma" are regime-switching models."""
    case = MODELS.get(name) or SWITCHING[name]
    table = case.simulate(150, 5, seed=1)
    options = {"method": "ml"} if name in LINEAR else {}
    null_keywords = {"dependence": False} if name in SEVERITY else {}
    if name == "Hachemeister":
        null_keywords["re_formula"] = None
    with caught():
        results = case.build(table).fit(**options)
        null = case.build(table, "y ~ 1", **null_keywords).fit(**options)
    rows = table[table["v"] > 0]
    family, weight = family_and_weights(name, case.role, results, rows["v"])
    y = rows["y"].to_numpy()
    mean = results.fittedvalues.to_numpy()
    close(results.resid_deviance, family.resid_dev(y, mean, weight), 1e-6)
    close(results.deviance, family.deviance(y, mean, weight))
    close(results.pearson_chi2, np.sum(weight * (y - mean) ** 2 / family.variance(mean)))
    close(results.llnull, null.llf, 1e-9)
    close(results.null_deviance, family.deviance(y, null.fittedvalues.to_numpy(), weight), 1e-6)
    close(results.model.endog, y)
    close(results.predict(), mean)


@for_models()
def test_the_standard_error_of_a_mean_agrees_with_the_delta_method(name):
    """The gradient of the mean comes from refits with one parameter moved up and down."""
    results = fitted(name)
    rows = tables(name)[1].head(4).assign(v=2)
    counts = {"counts": "v"} if name in SEVERITY else {}

    def mean_at(params):
        return results.model.fit(fixed=params).predict(rows, **counts).to_numpy()

    steps = 1e-3 * results.bse
    derivatives = []
    for parameter, step in steps.items():
        shift = step * (steps.index == parameter)
        difference = mean_at(results.params + shift) - mean_at(results.params - shift)
        derivatives.append(difference / (2 * step))
    gradient = np.transpose(derivatives)
    mean = results.predict(rows, **counts).to_numpy()
    error = np.diag(gradient @ results.cov_params() @ gradient.T) ** 0.5
    margins = np.outer(stats.norm.interval(0.9), error)
    lower, upper = mean + margins if name in LINEAR else mean * np.exp(margins / mean)

    results.save("model.json")
    for live_or_loaded in (results, cf.load("model.json")):
        table = live_or_loaded.get_prediction(rows, **counts).summary_frame(0.1)
        close(table.T, [mean, error, lower, upper], 1e-5)
        assert table.index.equals(rows.index)


@for_models(["MVNB", "MVGP"])
def test_raw_powers_of_a_year_lose_no_digits_in_a_live_fit(name):
    train, test = (t.assign(t=t["year"] - 2017) for t in tables(name))
    raw, centred = (
        MODELS[name].build(train, f"y ~ {t} + I({t}**2) + I({t}**3)").fit() for t in ("year", "t")
    )
    close(raw.get_prediction(test).se_mean, centred.get_prediction(test).se_mean, 1e-4)
    raw.save("model.json")
    with pytest.warns(cf.DataWarning, match="no standard error"):
        assert np.isnan(cf.load("model.json").get_prediction(test).se_mean).all()


def test_a_calibrated_level_scales_the_means_but_not_the_residuals():
    plain = motor_fit("MVNB")
    rows = motor()[1]
    tariff = plain.scaled(1.5)
    close(tariff.predict(), 1.5 * plain.predict(motor()[0]))
    close(
        tariff.get_prediction(rows).summary_frame(),
        1.5 * plain.get_prediction(rows).summary_frame(),
    )
    assert tariff.deviance == plain.deviance
    total = cf.Compound(tariff, motor_fit("MVGP"))
    pd.testing.assert_series_equal(total.predict(), total.predict(motor()[0]))
    # This table has the same index, but other rows under it.
    reordered = motor()[0].sort_values("capacity").set_axis(motor()[0].index)
    severity = cf.GammaGLM.from_formula("average ~ capacity", reordered, counts="claims").fit()
    with pytest.raises(cf.DataError, match="not fitted on the same rows"):
        cf.Compound(plain, severity).predict()


def test_a_loaded_model_refuses_whatever_needs_the_rows_of_the_fit():
    fitted("MVNB").save("model.json")
    names = "deviance null_deviance pearson_chi2 llnull resid_deviance model.endog model.exog"
    uses = [
        *map(attrgetter, names.split()),
        *map(methodcaller, ["predict", "get_prediction", "pseudo_rsquared"]),
    ]
    for use in uses:
        with pytest.raises(cf.DataError, match=r"needs? the rows of the fit"):
            use(cf.load("model.json"))
    assert pickle.loads(pickle.dumps(fitted("MVNB"))).deviance == fitted("MVNB").deviance
    MODELS["MVNB"].build(MODELS["MVNB"].simulate_terms(), TERMS).fit().save("model.json")
    with pytest.raises(cf.DataError, match="live fit"):
        cf.load("model.json").get_prediction(
            {"zone": "a", "x": 0, "postcode": 1, "age": 40, "v": 1}
        )


@pytest.mark.parametrize(
    ("formula", "fixed", "expected"),
    [("0 + zone", {}, 2), ("0 + x", {}, 1), ("zone", {"Intercept": 0}, 2), ("0 + one + x", {}, 1)],
)
def test_a_constant_is_no_degree_of_freedom_however_it_is_spanned(formula, fixed, expected):
    table = tables("MVNB")[0].assign(one=1.0)
    with caught():
        results = MODELS["MVNB"].build(table, f"y ~ {formula}").fit(fixed=fixed)
    assert results.df_model == expected


@for_models()
def test_subset_selects_rows_and_missing_can_refuse_them(name):
    case = MODELS[name]
    # A descending index shows whether a subset is taken by label or by position.
    table = case.simulate(100, 5, seed=1).set_axis(range(999, 499, -1))
    mask = table["year"] > 2015
    with caught():
        expected = case.build(table[mask]).fit().params
        for subset in (mask, mask[::-1], mask.to_numpy(), table.index[mask]):
            volume = {case.role: table["v"].to_numpy()}
            close(case.build(table, subset=subset, **volume).fit().params, expected)
    case.build(table.assign(x=table["x"].where(mask)), subset=mask, missing="raise")
    with pytest.raises(cf.DataError, match=r"100 rows \(index 999.*x is missing"):
        case.build(table.assign(x=table["x"].where(mask)), missing="raise")


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("year > 2015", "is a mask"),
        ([0, 1, 1, 0], "twice"),
        ([-5], "lacks"),
        ([True], "one value for each"),
    ],
)
def test_an_invalid_subset_is_refused(subset, message):
    with pytest.raises(cf.DataError, match=message):
        MODELS["MVNB"].build(tables("MVNB")[0], subset=subset)


@pytest.mark.parametrize(
    ("name", "keyword", "hint"),
    [
        ("PoissonGLM", "var_weights", "as exposure="),
        ("GammaGLM", "var_weights", "Write counts="),
        ("TweedieGLM", "var_weights", "Write weights="),
        ("MVNB", "freq_weights", "Repeat the rows"),
        ("GammaGLM", "family", "The class is the family"),
    ],
)
def test_a_keyword_of_statsmodels_gets_an_error_that_names_ours(name, keyword, hint):
    with pytest.raises(cf.DataError, match=hint):
        MODELS[name].build(tables(name)[0], **{keyword: 1})
    with pytest.raises(cf.DataError, match="Give groups= to the model"):
        fitted(name).model.fit(cov_type="cluster", cov_kwds={"groups": 1})

"""The three GLMs against statsmodels, member by member, and its habits in the other models."""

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

FORMULA, LOG = "y ~ zone + x", sm.families.links.Log()
GLMS = {
    "Poisson": ("PoissonGLM", sm.families.Poisson(), "exposure"),
    "Gamma": ("GammaGLM", sm.families.Gamma(LOG), "counts"),
    "Tweedie, weights": ("TweedieGLM", sm.families.Tweedie(LOG, 1.4), "weights"),
    "Tweedie, exposure": ("TweedieGLM", sm.families.Tweedie(LOG, 1.4), "exposure"),
}


@functools.cache
def pair(glm, cov_type="nonrobust"):
    """statsmodels is given our dispersion, and Newton's method for the observed information."""
    name, family, role = GLMS[glm]
    table = tables(name)[0].query("v > 0").sample(frac=1, random_state=0)
    if role == "weights":  # The response is then a rate.
        table["y"] /= table["v"]
    table["o"] = 0.3 * np.sin(table["id"])
    model = getattr(cf, name).from_formula(FORMULA, table, groups="id", offset="o", **{role: "v"})
    ours = model.fit(fixed={"power": 1.4} if name == "TweedieGLM" else None, cov_type=cov_type)
    columns = {"exposure" if role == "exposure" else "var_weights": table["v"]}
    if glm == "Tweedie, exposure":
        columns["var_weights"] = table["v"] ** 0.4
    peer = smf.glm(FORMULA, table, family=family, offset=table["o"], **columns)
    options = {"cov_type": cov_type, "scale": float(ours.params.get("phi", 1.0))}
    options |= {"cov_kwds": {"groups": table["id"].to_numpy()}} if cov_type == "cluster" else {}
    start = peer.fit(tol=1e-12).params
    is_warned = cov_type == "cluster" and "var_weights" in columns
    with pytest.warns(match="not fully supported") if is_warned else contextlib.nullcontext():
        return ours, peer.fit(start, method="newton", max_start_irls=0, **options)


def same(get):
    return get, get


def coefficients(get):
    return lambda ours: np.asarray(get(ours))[:4], get


def prediction(peer):
    if isinstance(peer, cf.Results):
        return peer.get_prediction().summary_frame(alpha=0.1)
    model = peer.model
    exposure = getattr(model, "exposure", None)  # kept as a log
    offset = model.offset + (0.0 if exposure is None else exposure)
    return peer.get_prediction(model.exog, transform=False, offset=offset).summary_frame(alpha=0.1)


def at_own_dispersion(ours):
    """statsmodels' null model, at the dispersion that maximises its likelihood."""
    model = ours.model
    if isinstance(model.family, sm.families.Poisson):
        return ours.llnull
    llf = functools.partial(model.family.loglike, model.endog, ours.null, model.var_weights)
    near = tuple(np.log(ours.scale) + np.array([0.0, 0.1]))  # far off, statsmodels 0.14 overflows
    return -optimize.minimize_scalar(lambda s: -llf(scale=np.exp(s)), near).fun


def extra(peer):
    return not isinstance(peer.family, sm.families.Poisson)  # phi counts as a parameter


PLAIN = "nobs df_model df_resid llf deviance null_deviance pearson_chi2"
PLAIN += " fittedvalues resid_response resid_deviance"
PLAIN += " model.endog model.exog model.exog_names model.endog_names model.formula"
MEMBERS = {name: same(attrgetter(name)) for name in PLAIN.split()}
MEMBERS |= {n: coefficients(attrgetter(n)) for n in ("params", "bse", "tvalues", "pvalues")}
MEMBERS |= {
    "conf_int": coefficients(methodcaller("conf_int", 0.1)),
    "cov_params": (lambda ours: ours.cov_params().iloc[:4, :4], methodcaller("cov_params")),
    "t_test": same(lambda fit: fit.t_test("x + zone[T.b] = 0.5").pvalue),
    "wald_test": same(lambda fit: fit.wald_test("x = 0.2, zone[T.b] = 0.3", scalar=True).pvalue),
    "wald_test_terms": same(lambda fit: fit.wald_test_terms(scalar=True).table.astype(float)),
    "predict": same(methodcaller("predict")),
    "get_prediction": same(prediction),
    "summary": same(lambda fit: [row[0].data for row in fit.summary().tables[1]][1:5]),
    # The deliberate differences
    "aic": (attrgetter("aic"), lambda peer: peer.aic + 2 * extra(peer)),
    "bic": (attrgetter("bic"), lambda peer: peer.bic_llf + np.log(peer.nobs) * extra(peer)),
    "resid_pearson": (attrgetter("resid_pearson"), lambda p: p.resid_pearson / np.sqrt(p.scale)),
    "llnull": (attrgetter("llnull"), at_own_dispersion),
    "pseudo_rsquared": (
        lambda ours: [ours.pseudo_rsquared(), ours.pseudo_rsquared("mcf")],
        lambda p: [
            1 - np.exp(2 * (at_own_dispersion(p) - p.llf) / p.nobs),
            1 - p.llf / at_own_dispersion(p),
        ],
    ),
}


def test_the_table_has_every_member_that_both_have():
    ours, peer = pair("Poisson")
    shared = {name for name in dir(ours) if name[0] != "_" and name in dir(peer)}
    shared |= {f"model.{n}" for n in dir(ours.model) if n[0] != "_" and n in dir(peer.model)}
    assert shared - MEMBERS.keys() == {
        *("model", "model.fit", "model.from_formula", "model.data"),
        "save",  # JSON, not a pickle
        "get_distribution",  # takes a table
    }


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("glm", GLMS)
def test_a_member_has_statsmodels_value(glm, member):
    found, expected = (get(fit) for get, fit in zip(MEMBERS[member], pair(glm), strict=True))
    if isinstance(expected, pd.DataFrame | pd.Series) and isinstance(found, type(expected)):
        assert member == "get_prediction" or found.index.equals(expected.index)
    if np.asarray(expected).dtype.kind in "UO":
        assert found == expected
    else:
        close(found, expected, 2e-6, 1e-9)


@pytest.mark.parametrize("cov_type", ["cluster", "HC0", "HC1"])
@pytest.mark.parametrize("glm", GLMS)
def test_the_sandwiches(glm, cov_type):
    ours, peer = pair(glm, cov_type)
    correction = peer.nobs / peer.df_resid if cov_type == "HC1" else 1  # statsmodels' GLM has none
    close(ours.cov_params().iloc[:4, :4], correction * peer.cov_params(), 1e-5)


@for_models([*MODELS, "binomial", "gamma"])
def test_every_model_measures_its_a_priori_means_and_its_own_null(name):
    case = MODELS.get(name) or SWITCHING[name]
    table, options = case.simulate(150, 5, seed=1), {"method": "ml"} if name in LINEAR else {}
    changes = {"dependence": False} if name in SEVERITY else {}
    changes |= {"re_formula": None} if name == "Hachemeister" else {}
    with caught():
        results = case.build(table).fit(**options)
        null = case.build(table, "y ~ 1", **changes).fit(**options)
    rows = table[table["v"] > 0]
    power = {"exposure": 1, "counts": 2, "weights": 2 * (name == "gamma")}[case.role]
    power = results.params.get("power", power)
    weight = rows["v"] ** (power - 1 if case.role == "exposure" else 1)
    family = sm.families.Tweedie(LOG, power) if power else sm.families.Gaussian()
    family = sm.families.Poisson() if power == 1 else family
    family = sm.families.Binomial() if name == "binomial" else family
    y, mean = rows["y"].to_numpy(), results.fittedvalues.to_numpy()
    close(results.resid_deviance, family.resid_dev(y, mean, weight), 1e-6)
    close(results.deviance, family.deviance(y, mean, weight))
    close(results.pearson_chi2, np.sum(weight * (y - mean) ** 2 / family.variance(mean)))
    close(results.llnull, null.llf, 1e-9)
    close(results.null_deviance, family.deviance(y, null.fittedvalues.to_numpy(), weight), 1e-6)
    close(results.model.endog, y)
    close(results.predict(), mean)


@for_models()
def test_the_error_of_a_mean_is_the_delta_methods(name):
    results, rows = fitted(name), tables(name)[1].head(4).assign(v=2)
    given, steps = {"counts": "v"} if name in SEVERITY else {}, 1e-3 * results.bse
    moved = [
        [
            results.model.fit(fixed=results.params + sign * steps * (steps.index == key))
            for sign in (1, -1)
        ]
        for key in steps.index
    ]
    slopes = np.transpose(
        [up.predict(rows, **given) - down.predict(rows, **given) for up, down in moved]
    )
    slopes = slopes / (2 * steps.to_numpy())
    mean, error = (
        results.predict(rows, **given),
        np.diag(slopes @ results.cov_params() @ slopes.T) ** 0.5,
    )
    half = np.outer(error, stats.norm.interval(0.9)).T
    ends = (
        mean.to_numpy() + half
        if name in LINEAR
        else mean.to_numpy() * np.exp(half / mean.to_numpy())
    )
    results.save("model.json")
    for own in (results, cf.load("model.json")):
        table = own.get_prediction(rows, **given).summary_frame(0.1)
        close(table.T, [mean, error, *ends], 1e-5)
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
    plain, rows = motor_fit("MVNB"), motor()[1]
    tariff = plain.scaled(1.5)
    close(tariff.predict(), 1.5 * plain.predict(motor()[0]))
    close(
        tariff.get_prediction(rows).summary_frame(),
        1.5 * plain.get_prediction(rows).summary_frame(),
    )
    assert tariff.deviance == plain.deviance
    total = cf.Compound(tariff, motor_fit("MVGP"))
    pd.testing.assert_series_equal(total.predict(), total.predict(motor()[0]))
    moved = motor()[0].sort_values("capacity").set_axis(motor()[0].index)
    severity = cf.GammaGLM.from_formula("average ~ capacity", moved, counts="claims").fit()
    with pytest.raises(cf.DataError, match="not fitted on the same rows"):
        cf.Compound(plain, severity).predict()


def test_what_needs_the_rows_says_so():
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
    with caught():
        results = (
            MODELS["MVNB"]
            .build(tables("MVNB")[0].assign(one=1.0), f"y ~ {formula}")
            .fit(fixed=fixed)
        )
    assert results.df_model == expected


@for_models()
def test_subset_and_missing(name):
    case, table = MODELS[name], MODELS[name].simulate(100, 5, seed=1).set_axis(range(999, 499, -1))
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
def test_a_subset_that_is_none(subset, message):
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
def test_statsmodels_keywords_get_our_spelling(name, keyword, hint):
    with pytest.raises(cf.DataError, match=hint):
        MODELS[name].build(tables(name)[0], **{keyword: 1})
    with pytest.raises(cf.DataError, match="Give groups= to the model"):
        fitted(name).model.fit(cov_type="cluster", cov_kwds={"groups": 1})

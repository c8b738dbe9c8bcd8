"""What every model's fit and results promise."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import credfit as cf
from benchmarks.simulators import MODELS, predictor
from tests.helpers import (
    COUNTS,
    FREQUENCY,
    LINEAR,
    SEVERITY,
    caught,
    close,
    filed,
    fitted,
    for_models,
    recovers,
    relativities,
    same_fit,
    tables,
)


@for_models()
def test_known_parameters_are_recovered(name):
    recovers(MODELS[name].build(MODELS[name].simulate(3000, seed=2)).fit(), MODELS[name].truth)


@for_models()
def test_results_read_as_in_statsmodels(name):
    results, k = fitted(name), len(MODELS[name].truth)
    assert list(results.params.index) == list(MODELS[name].truth)
    assert pd.concat([results.fe_params, results.structural_params]).equals(results.params)
    close(
        [results.aic, results.bic],
        [2 * k - 2 * results.llf, k * np.log(results.nobs) - 2 * results.llf],
    )
    close(np.diag(results.cov_params()), results.bse**2)
    limits = results.conf_int()
    assert ((limits[0] < results.params) & (results.params < limits[1])).all()
    assert (results.df_model, results.df_resid) == (3, results.nobs - len(results.fe_params))
    assert (results.converged, results.boundary, results.unidentified) == (True, [], [])
    positive = results.params.filter(
        regex=r"^(r|k|phi|s2|t2|a1|sigma2|tau2.*|kappa_\d|hazard|delta)$"
    ).index
    assert (
        results.pvalues[positive].isna().all()
        and (results.conf_int(1e-6).loc[positive, 0] > 0).all()
    )
    close(results.t_test("x = 0").pvalue, results.pvalues["x"])
    close(results.wald_test("x = 0").statistic, results.tvalues["x"] ** 2)
    both = results.params[["zone[T.b]", "zone[T.c]"]]
    expected = both @ np.linalg.solve(results.cov_params().loc[both.index, both.index], both)
    close(results.wald_test_terms().table.loc["zone", "statistic"], expected)
    assert "chi2" in str(results.wald_test("x = 0")) and "c0" in str(results.t_test("x = 0"))


@for_models()
def test_summary(name):
    summary = fitted(name).summary()
    assert isinstance(summary, Summary)
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert name in text and f"{fitted(name).aic:.2f}".rstrip("0") in text
    assert "zone[T.b]" in str(summary_col([fitted(name), filed(name)]))
    assert "Held fixed" in str(filed(name).summary())


@for_models()
def test_fixed_parameters(name):
    model, free = MODELS[name].build(tables(name)[0]), fitted(name)
    held = model.fit(fixed={"x": free.params["x"]})
    close(held.params, free.params, 1e-4)
    assert np.isnan(held.bse["x"]) and held.aic == pytest.approx(free.aic - 2)
    close(model.fit(fixed=free.params).llf, free.llf, 1e-11)
    statistic, p, df = free.compare_lr_test(model.fit(fixed={"x": 0.0}))
    assert df == 1 and p < 1e-3 and statistic > 10
    with pytest.raises(cf.DataError, match="no standard error"):
        held.t_test("x = 0")


@for_models()
def test_start_params(name):
    model, expected = MODELS[name].build(tables(name)[0]), fitted(name)
    for start in (expected.params, expected.params.to_numpy(), expected.params.tail(1) * 0.9):
        same_fit(model.fit(start_params=start), expected, 1e-4)


@for_models()
def test_arrays_in_place_of_a_formula(name):
    (train, test), case = tables(name), MODELS[name]

    def design(table):
        return np.column_stack(
            [np.ones(len(table)), table["zone"] == "b", table["zone"] == "c", table["x"]]
        )

    def arrays(table):
        roles = {
            role: table[v].to_numpy()
            for role, v in case.keywords.items()
            if role in ("groups", "time", "common", case.role)
        }
        return roles

    options = (
        case.keywords | arrays(train) | ({"re_formula": "~ x3"} if name == "Hachemeister" else {})
    )
    results = case.model(train["y"].to_numpy(), design(train), **options).fit()
    same_fit(results, fitted(name), 1e-5)
    given = {role: values for role, values in arrays(test).items() if role != "counts"}
    close(results.predict_premium(design(test), **given), fitted(name).predict_premium(test), 1e-5)
    assert (
        len(results.update(design(test), endog=test["y"].to_numpy(), **arrays(test)).random_effects)
        == 300
    )
    if name != "GammaGLM":
        with pytest.raises(cf.DataError, match="as an array: pass"):
            results.predict_premium(design(test))


@for_models()
def test_units_do_not_change_premiums(name):
    def premiums(shift, unit, money):
        train, test = (
            t.assign(t=t["year"] - 2017 + shift, s=(t["x"] + 5) ** 3 * unit, y=t["y"] * money)
            for t in tables(name)
        )
        return (
            MODELS[name]
            .build(train, "y ~ x + s + t + I(t**2)" if name in SEVERITY else "y ~ x + s + t")
            .fit()
            .predict_premium(test)
            / money
        )

    for money in [1] if name in COUNTS else [100, 1e-4]:
        close(premiums(2017, 1e7, money), premiums(0, 0.01, 1), 1e-5)


@for_models([name for name in MODELS if name != "RegimeSwitching"])
@pytest.mark.parametrize(
    "terms", ["{t} + I({t}**2) + I({t}**3)", "zone * ({t} + I({t}**2))", "0 + zone + zone:{t}"]
)
def test_powers_of_a_calendar_year(name, terms):
    train, test = (t.assign(t=t["year"] - 2017) for t in tables(name))
    with caught():
        raw, centred = (
            MODELS[name].build(train, f"y ~ {terms.format(t=t)} + x").fit() for t in ("year", "t")
        )
    close(raw.llf, centred.llf, 1e-8)
    close(raw.predict_premium(test), centred.predict_premium(test), 2e-5)
    last = raw.fe_params.index.drop("x")[-1]
    close(raw.tvalues[last], centred.tvalues[last.replace("year", "t")], 1e-3)


@for_models()
def test_collinear_columns_are_named(name):
    train = tables(name)[0].assign(twice=lambda t: 2 * t["x"] + 1, flat=3.0)
    with pytest.raises(cf.DataError, match=r"'twice' is collinear with.*'x'"):
        MODELS[name].build(train, "y ~ x + twice").fit()
    with pytest.raises(cf.DataError, match="'flat' is collinear"):
        MODELS[name].build(train, "y ~ x + flat").fit()


@for_models([*COUNTS, *SEVERITY, "TweedieGLM"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_without_claims(name, level):
    (train, test), case = tables(name), MODELS[name]
    train.loc[train["zone"] == level, ["y", "v"] if name in SEVERITY else "y"] = 0
    with pytest.warns(cf.IdentificationWarning, match=f"level '{level}' of zone.*Merge"):
        results = case.build(train).fit()
    assert results.unidentified == [f"zone[T.{level}]"] and np.isnan(
        results.params[f"zone[T.{level}]"]
    )
    without, rows = case.build(train[train["zone"] != level]).fit(), test["zone"] == level
    close([results.llf, results.aic], [without.llf, without.aic], 1e-9)
    with pytest.raises(cf.DataError, match=f"zone has the level '{level}'"):
        results.predict_premium(test)
    assert results.predict_premium(test, unseen="nan").isna().equals(rows)
    close(results.predict_premium(test[~rows]), without.predict_premium(test[~rows]), 1e-5)
    at_base = test[rows].assign(zone="b" if level == "a" else "a")
    close(results.predict_premium(test, unseen="base")[rows], results.predict_premium(at_base))
    table = relativities(results).set_index(["term", "level"])["relativity"]
    assert table.isna().sum() == 1 and np.isnan(table["zone", level])


@for_models(["PoissonGLM", "MVNB", "MVGP"])
@pytest.mark.parametrize(
    "terms", ["0 + zone", "C(zone, Sum)", "zone * big", "zone * x", "is_b + is_c"]
)
def test_a_class_without_claims_under_any_coding(name, terms):
    train, test = (
        t.assign(big=t["x"] > 0, is_b=1.0 * (t["zone"] == "b"), is_c=1.0 * (t["zone"] == "c"))
        for t in tables(name)
    )
    train.loc[train["zone"] == "a", ["y", "v"] if name in SEVERITY else "y"] = 0
    with pytest.warns(cf.IdentificationWarning):
        results = MODELS[name].build(train, f"y ~ {terms}").fit()
    assert results.predict(test, unseen="nan").isna().equals(test["zone"] == "a")
    assert (
        results.predict(test, unseen="base").min()
        > 0.05 * results.predict(test, unseen="nan").min()
    )


@for_models([*COUNTS, *SEVERITY, "TweedieGLM"])
def test_an_offset_that_is_not_a_log(name):
    train, case = tables(name)[0], MODELS[name]
    with pytest.raises(cf.DataError, match="log of a premium"):
        case.build(train.assign(tariff=800.0), offset="tariff")
    with caught() as raised:
        case.build(train.assign(tariff=30.0), "y ~ 1", offset="tariff").fit()
    assert any("log scale" in str(w.message) for w in raised)


@for_models([n for n in MODELS if n != "Hachemeister"])
def test_todays_tariff_as_the_prior(name):
    case = MODELS[name]
    train, test = (t.assign(tariff=predictor(t, case.truth)) for t in tables(name))
    results = filed(name, train, "y ~ 0", offset="tariff")
    close(results.predict_premium(test), filed(name).predict_premium(test), 1e-10)
    assert case.build(train, "y ~ 0", offset="tariff").fit().llf >= results.llf - 0.5
    with pytest.raises(cf.DataError, match="no column 'tariff'"):
        results.predict_premium(test.drop(columns="tariff"))


@for_models(SEVERITY)
def test_the_count_may_not_be_a_covariate(name):
    with pytest.raises(cf.DataError, match="dependence=True"):
        MODELS[name].build(tables(name)[0], "y ~ np.log1p(v)")


@for_models(SEVERITY)
def test_splines_learn_from_rows_without_claims(name):
    train = tables(name)[0]
    train.loc[train.index[train["v"] == 0][0], "x"] = 4.5
    assert np.isfinite(MODELS[name].build(train, "y ~ bs(x, df=4)").fit().predict(train)).all()


@for_models([n for n in MODELS if not n.endswith("GLM") and n != "RegimeSwitching"])
def test_no_heterogeneity_ends_on_the_boundary(name):
    policy, year = np.divmod(np.arange(600), 6)
    pattern = np.array([1, 2, 1, 3, 2, 1])[(year + policy) % 6]
    table = pd.DataFrame(
        {
            "id": policy,
            "year": year,
            "region": policy // 10,
            "v": 1,
            "y": pattern,
            "x": (year + policy) % 2,
        }
    )
    options = {"dependence": False} if name in SEVERITY else {}
    with caught() as raised:
        results = (
            MODELS[name]
            .build(table, "y ~ x", **options)
            .fit(fixed={"p": 1} if name == "MVGB2" else None)
        )
    assert cf.BoundaryWarning in [w.category for w in raised] and results.boundary
    assert (
        "boundary" in str(results.summary()) and np.isfinite(results.bse[["Intercept", "x"]]).all()
    )
    renewals = table.assign(year=6)
    close(results.predict_premium(renewals), results.predict(renewals), 1e-6)
    if name not in LINEAR:
        plain = (
            MODELS["PoissonGLM" if name in FREQUENCY else "GammaGLM"]
            .build(table, "y ~ x", **options)
            .fit()
        )
        close(results.llf, plain.llf, 1e-10)
        close(
            [results.fe_params, results.bse.iloc[:2]], [plain.fe_params, plain.bse.iloc[:2]], 1e-5
        )


@for_models([*SEVERITY[1:], *LINEAR, "DynamicMVNB"])
def test_one_row_for_each_policyholder(name):
    table = MODELS[name].simulate(1500, 1)
    if name in LINEAR:
        with pytest.raises(cf.DataError, match="No risk has two rows"):
            MODELS[name].build(table).fit()
    else:
        with caught() as raised:
            MODELS[name].build(table).fit()
        assert cf.IdentificationWarning in [w.category for w in raised]


@for_models()
def test_the_iteration_limit(name):
    with pytest.warns(cf.ConvergenceWarning):
        results = MODELS[name].build(tables(name)[0]).fit(maxiter=0)
    assert results.converged is False and "did not converge" in str(results.summary())


@for_models()
def test_progress(name, capsys):
    filed(name)
    assert not capsys.readouterr().err
    MODELS[name].build(tables(name)[0]).fit(fixed=MODELS[name].truth, progress=True)
    assert f"Fitting {name}" in capsys.readouterr().err


@for_models()
def test_a_policy_number_as_a_factor_is_refused_at_once(name):
    with pytest.raises(cf.DataError, match="limit is 3,000"):
        MODELS[name].build(MODELS[name].simulate(4000, 2), "y ~ C(id)")

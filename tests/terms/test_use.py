"""What works on a fit works with credibility terms and smooths."""

import functools
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import credfit as cf
from benchmarks.simulators import MODELS, TERMS, WITH_TERMS
from benchmarks.terms import one_fit
from credfit.cli import main
from tests.helpers import LINEAR, allowing, caught, close, for_models, relativities


@functools.cache
def split(name="MVNB"):
    train, test = cf.holdout_split(MODELS[name].simulate_terms(1200, 5, seed=1), "year")
    return train, test[test["age"] <= train["age"].max()]


@functools.cache
def fit(name="MVNB", formula=TERMS):
    return MODELS[name].build(split(name)[0], formula).fit()


def test_the_variance_is_recovered_and_the_intervals_cover():
    found = pd.DataFrame([one_fit("MVNB", seed, 1500) for seed in range(30)]).mean()
    assert found["converged"] == 1 and abs(found["variance"] - 0.1) < 0.012
    assert found[["coefficients", "levels", "curve"]].between(0.92, 0.98).all(), found


@for_models(WITH_TERMS)
def test_saved_pickled_and_updated_tariffs_price_alike(name):
    (train, test), case = split(name), MODELS[name]
    tariff = fit(name).calibrate(train)
    tariff.save("model.json")
    later = test.assign(year=2020)
    for other in (cf.load("model.json"), pickle.loads(pickle.dumps(tariff))):
        assert (
            other.update(test)
            .predict_premium(later)
            .equals(tariff.update(test).predict_premium(later))
        )
        assert str(other.summary()) == str(tariff.summary())
        pd.testing.assert_frame_equal(relativities(other), relativities(tariff))
    both = pd.concat([train, test]).sort_index()
    both["eta"] = np.log(fit(name).predict(both.assign(v=1))) - fit(name).params.get("gamma", 0.0)
    held = fit(name).structural_params.iloc[:-2]
    expected = case.build(both, "y ~ 0", offset="eta").fit(fixed=held)
    premiums = expected.predict_premium(later.assign(eta=both["eta"]))
    close(fit(name).update(test).predict_premium(later), premiums, 1e-9)
    close(
        tariff.get_distribution(test.assign(v=1)).mean(), tariff.predict_premium(test.assign(v=1))
    )


def test_a_new_level_has_the_mean_multiplier_and_a_claimless_one_is_shrunk():
    train, test = (t.assign(postcode=t["postcode"].map("{:04}".format)) for t in split())
    train.loc[train["postcode"] == "0003", "y"] = 0
    results = MODELS["MVNB"].build(train, TERMS).fit()
    levels, rows = results.term_effects("postcode"), test.head(20)
    assert 0.05 < levels.loc["0003", "relativity"] < 0.6 and not results.unidentified
    expected = results.predict(rows) / rows["postcode"].map(levels["relativity"])
    expected *= levels["relativity"].mean()
    for unseen in ("raise", "nan", "base"):
        close(results.predict(rows.assign(postcode="9999"), unseen=unseen), expected)
    close(results.predict(rows.astype({"postcode": int})), results.predict(rows))
    with pytest.warns(cf.DataWarning, match="only in leading zeros"):
        results.predict(rows.assign(postcode="3"))
    with pytest.warns(cf.DataWarning, match="Not priced"):
        assert results.predict(rows.assign(postcode=None)).isna().all()


def test_a_new_pair_keeps_its_parents_effect():
    results, row = fit("MVNB", "y ~ (1 | zone/postcode)"), {"zone": "b", "postcode": 99, "v": 1}
    zone = results.term_effects("zone").loc["b", "effect"]
    new_pair = results.term_effects("zone:postcode")["relativity"].mean()
    close(results.predict(row), np.exp(results.params["Intercept"] + zone) * new_pair)


def test_a_curve_is_held_beyond_its_range():
    rows, oldest = split()[1].head(3), split()[0]["age"].max()
    with pytest.warns(cf.DataWarning, match=r"3 rows.*beyond the range of s\(age\)"):
        close(fit().predict(rows.assign(age=120)), fit().predict(rows.assign(age=oldest)))


def test_next_year_is_a_new_level_of_a_term_in_time():
    train = split()[0]
    results = MODELS["MVNB"].build(train, "y ~ x + (1 | zone:year) + (1 | postcode)").fit()
    rows = train.query("year == 2018").assign(year=2019, v=1)
    close(results.predict_premium(), results.predict_premium(rows))


def test_row_order_types_and_units_do_not_matter():
    train, test = (
        t.assign(postcode=pd.Categorical(t["postcode"].astype(str)), age=1e6 * t["age"] + 3)
        for t in split()
    )
    results = MODELS["MVNB"].build(train.sample(frac=1, random_state=0), TERMS).fit()
    close(results.predict_premium(test), fit().predict_premium(split()[1]), 1e-5)


def test_a_line_beside_its_smooth_is_counted_once():
    results = fit("MVNB", f"{TERMS} + age")
    close(results.predict(split()[1]), fit().predict(split()[1]), 1e-5)
    close(results.aic, fit().aic, 1e-7)


def test_held_variances_and_starts():
    model, held = fit().model, fit().structural_params
    for results in (model.fit(fixed=held), model.fit(start_params=fit().params * 0.5)):
        close(results.predict_premium(split()[1]), fit().predict_premium(split()[1]), 1e-5)
    with pytest.raises(cf.DataError, match=r"var\(1 \| postcode\)"):
        model.fit(fixed={"var(postcode)": 0.1})
    with pytest.warns(cf.ConvergenceWarning):
        assert model.fit(maxiter=1).converged is False


def test_the_summary_has_a_table_of_terms():
    cells = [[str(cell.data).strip() for cell in row] for row in fit().summary().tables[2]]
    assert [row[0] for row in cells[1:]] == ["1 | postcode", "s(age)"]
    close([[*map(float, row[1:])] for row in cells[1:]], fit().terms, 0, 5e-3)
    assert f"{cf.compare({'': fit()})['k_params'].item():.2f}" in str(fit().summary())
    new_level = fit().term_effects("postcode")["relativity"].mean()
    assert f"{new_level:.4g}" in str(fit().summary())
    assert fit("MVNB", "y ~ x").terms.shape == (0, 3)


def test_relativities_multiply_back_also_where_the_severity_lacks_a_level():
    train = split()[0].assign(size=lambda t: np.exp(t["terms"] + np.cos(t.index)))
    claims = train.query("y > 0 and postcode > 0 and age < 65")
    severity = cf.GammaGLM.from_formula("size ~ (1 | postcode) + s(age)", claims, counts="y").fit()
    tariff, rows = cf.Compound(fit(), severity).scaled(1.1), train.assign(v=1)
    table = tariff.relativities(base="largest").set_index(["term", "level"])
    rate = table["relativity"].to_dict()
    products = rate["base rate", ""] * rate["x", "per unit"] ** rows["x"]
    for term, column in {"zone": "zone", "1 | postcode": "postcode", "s(age)": "age"}.items():
        products *= [rate[term, level] for level in rows[column]]
    with allowing("beyond the range"):
        close(products, tariff.predict(rows))
    own, other = (part.term_effects("postcode") for part in (fit(), severity))
    variance = own["sd"] ** 2 + (other["sd"] ** 2).reindex(own.index).fillna(
        severity.params.iloc[2]
    )
    levels = table.loc["1 | postcode"]
    close(levels["upper"] / levels["relativity"], np.exp(1.959964 * variance**0.5))
    close(levels[["exposure", "claims"]], train.groupby("postcode")[["v", "y"]].sum())


def test_the_charts_show_the_tables():
    levels, ages = fit().term_effects("postcode"), fit().term_effects("age")
    dots = cf.plots.term(fit(), "postcode", ax=Figure().subplots()).collections[0]
    close(np.c_[dots.get_offsets(), dots.get_array()], levels[["exposure", "relativity", "z"]])
    ax = cf.plots.term(fit(), "s(age)", ax=Figure().subplots())
    close(ax.lines[-1].get_xydata(), ages["relativity"].reset_index())
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, np.exp(ages["effect"] + 1.959964 * ages["sd"]).max())
    train = split()[0].query("age < 45 or x < 0")
    results = MODELS["MVNB"].build(train, "y ~ s(age, x, k=5)").fit()
    shown = cf.plots.term(results, "s(age, x)", ax=Figure().subplots()).collections[0].get_array()
    grid = results.term_effects("s(age, x)")["relativity"].unstack(0)
    close(shown.compressed(), grid.to_numpy()[~shown.mask])
    assert shown.mask[-10:, -10:].all() and not shown.mask[15:25, :10].any()
    labels = cf.plots.relativities(fit(), ax=Figure().subplots()).get_yticklabels()
    assert {label.get_text().split(":")[0] for label in labels} == {"zone", "x", "s(age)"}


def test_the_commands(capsys):
    table = pd.concat(split()).assign(size=lambda t: np.exp(t["terms"] + np.cos(t.index)))
    table.assign(size=table["size"] * (table["y"] > 0)).to_csv("motor.csv", index=False)
    split()[1].assign(year=2020).to_csv("renewals.csv", index=False)
    model = [
        "motor.csv",
        "--groups",
        "id",
        "--time",
        "year",
        "--exposure",
        "v",
        "--frequency",
        TERMS,
    ]
    assert main(["fit", *model, "--output", "model.json"]) == 0
    assert main(["price", "model.json", "renewals.csv", "--output", "out.csv"]) == 0
    expected = MODELS["MVNB"].build(table, TERMS).fit().predict_premium(pd.read_csv("renewals.csv"))
    close(pd.read_csv("out.csv")["premium"], expected)
    report = ["--severity", "size ~ (1 | postcode)", "--bootstrap", "20", "--report", "out.html"]
    assert main(["validate", *model, *report]) == 0
    page = Path("out.html").read_text(encoding="utf-8")
    assert page.count('alt="1 | postcode"') == 2 and "Against the Tweedie GLM" in page


def test_terms_do_not_inflate_a_heavy_tail():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(6000), "g": rng.integers(12, size=6000)})
    is_large, large = rng.random(6000) < 0.4, rng.gamma(2, 5, 6000)
    table["y"] = np.where(is_large, large, rng.lognormal(0.5 * np.sin(table["g"]), 0.8))
    with caught():
        plain, results = (
            cf.MVGP.from_formula(f, table, groups="id").fit() for f in ("y ~ 1", "y ~ (1 | g)")
        )
        held = results.model.fit(fixed={"k": plain.params["k"]})
        heavier = results.model.fit(fixed={"k": 0.9 * plain.params["k"]})
    assert "without its terms" in str(results.summary()) and heavier.llf > held.llf
    close(results.params, held.params)
    close([results.bse["k"], results.aic], [plain.bse["k"], held.aic + 2])
    added = plain.cov_params().loc["Intercept", "k"] ** 2 / plain.bse["k"] ** 2
    close(results.bse["Intercept"] ** 2, held.bse["Intercept"] ** 2 + added)
    new = results.get_prediction({"g": -1})
    close((new.se_mean / new.predicted_mean) ** 2, results.bse.iloc[0] ** 2 + held.params.iloc[-1])


def test_a_likelihood_ratio_test_is_refused():
    with pytest.raises(cf.DataError, match=r"beside '1 \| postcode'.*not chi-squared"):
        fit().compare_lr_test(fit("MVNB", "y ~ x"))


@for_models([*LINEAR, "RegimeSwitching"])
@pytest.mark.parametrize("term", ["(1 | zone)", "s(x)"])
def test_other_models_name_the_class_to_use(name, term):
    with pytest.raises(cf.DataError, match="Use MVNB for counts"):
        MODELS[name].build(MODELS[name].simulate(20), f"y ~ {term}")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | id)", "repeats groups="),
        ("zone + (1 | zone)", "repeats the term zone"),
        ("zone + (1 | I(zone == 'a'))", "nothing to shrink"),
        ("(1 + x | zone)", "random slope"),
        ("(x | zone)", "random slope"),
        ("x:(1 | zone)", "cannot be part of an interaction"),
        ("zone * s(age)", "cannot be part of an interaction"),
        ("x + 1 | zone", "stands in brackets"),
        ("(1 | postcod)", "postcode"),
        ("(1 | I(x > 99))", "has one level"),
        ("s(zone)", r"write \(1 \| zone\)"),
        ("s(year)", "needs 5 distinct values of year, but there are 4"),
        ("s(age, k=3)", "k"),
        ("s(age, k=51)", "50 at most"),
        ("s(age, age)", "same input twice"),
        ("s(age) + s(age, k=5)", "twice"),
        ("s(age, x, k=50) + s(v, x, k=50)", "The limits are"),
    ],
)
def test_a_term_that_cannot_be_fitted_says_why(terms, message):
    with pytest.raises(cf.DataError, match=message):
        MODELS["MVNB"].build(split()[0], f"y ~ {terms}").fit()


def test_the_users_own_s_and_pythons_or_keep_their_meaning():
    def s(values):
        return np.log(values)

    table = split()[0].assign(a=lambda t: t["x"] > 1, b=lambda t: t["age"] > 60)
    results = cf.PoissonGLM.from_formula("y ~ s(age) + I(a | b)", table).fit()
    assert results.terms.empty and list(results.params.index)[1:] == ["I(a | b)[T.True]", "s(age)"]
    with pytest.raises(cf.DataError, match="no credibility term"):
        results.term_effects("s(age)")
    with pytest.raises(cf.DataError, match=r"Its terms are '1 \| postcode'"):
        fit().term_effects("zone")


def test_a_term_can_be_taken_out_again():
    assert fit("MVNB", "y ~ x + (1 | postcode) - (1|postcode)").terms.empty


def test_no_level_at_all_is_known():
    with pytest.warns(cf.DataWarning, match="No value of postcode is a level"):
        fit().predict(split()[1].assign(postcode=lambda t: t["postcode"] + 1000))


@for_models(["GammaGLM", "TweedieGLM", "MVNB"])
def test_holding_every_parameter_gives_the_same_fit(name):
    table = split(name)[0].assign(y=lambda t: t["y"] * (1 + 5 * (t["id"] % 7 == 0)))
    with caught():
        free = MODELS[name].build(table, TERMS).fit()
        close(free.model.fit(fixed=free.params).predict(), free.predict(), 1e-4)


def test_thin_levels_of_pure_noise_do_not_collapse_the_gamma_glm():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": rng.integers(2000, size=1000), "y": rng.exponential(1000, 1000)})
    with allowing("boundary"):
        results = cf.GammaGLM.from_formula("y ~ (1 | g)", table).fit()
    assert results.converged and results.predict().between(700, 1600).all()


def test_two_lines_of_a_customer_keep_their_own_experience():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"line": np.arange(12_000) // 4, "customer": np.arange(12_000) // 8})
    effects = rng.lognormal(0.0, 0.5, 1500)[table["customer"]]
    effects *= rng.gamma(2.5, 0.4, 3000)[table["line"]]
    table["y"] = rng.poisson(0.6 * effects)
    results = cf.MVNB.from_formula("y ~ (1 | customer)", table, groups="line").fit()
    lower, upper = results.conf_int().loc["r"]
    assert 2.0 < lower < 2.5 < upper < 3.2


def test_strong_terms_are_found_where_the_fit_without_them_has_no_mean():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(3000) // 3, "g": rng.integers(30, size=3000)})
    effects = rng.normal(0, 2.5, 30)
    table["y"] = (
        rng.exponential(np.exp(effects[table["g"]])) * (3 / rng.gamma(4, size=1000))[table["id"]]
    )
    with allowing("do not add up"):
        results, free = (
            cf.MVGP.from_formula(f"y ~ {t}", table, groups="id").fit() for t in ("(1 | g)", "C(g)")
        )
    # The Laplace term allows for the 30 levels, as the fit with free levels does not.
    assert ((results.params - free.params) / free.bse)[["phi", "k"]].abs().max() < 0.5
    close(results.params.iloc[-1], effects.var(ddof=1), 0.05)


def test_an_outlier_under_a_smooth_and_overdispersed_counts_are_pointed_out():
    train = split()[0]
    with pytest.warns(cf.DataWarning, match=r"age runs from 18 to 999, but 99.92%"):
        MODELS["MVNB"].build(train.assign(age=train["age"].mask(train["id"] == 1, 999)), TERMS)
    lumpy = train.assign(y=5 * train["y"])
    with pytest.warns(cf.DataWarning, match="times Poisson's") as raised:
        results = MODELS["PoissonGLM"].build(lumpy, TERMS).fit()
    assert f"{(results.resid_response**2).sum() / lumpy['y'].sum():.3g} times" in str(
        raised[0].message
    )


def test_a_level_whose_one_claim_is_at_its_oldest_age_is_pointed_out():
    table = pd.DataFrame({"age": np.resize(np.arange(18, 80), 2000), "sex": "f"})
    table["y"] = np.random.default_rng(0).poisson(0.3, 2000)
    thin = pd.DataFrame({"age": [20, 30, 40, 50, 60], "sex": "x", "y": [0, 0, 0, 0, 1]})
    with caught() as raised:
        cf.PoissonGLM.from_formula("y ~ s(age, by=sex)", pd.concat([table, thin])).fit()
    messages = [str(w.message) for w in raised if w.category is cf.IdentificationWarning]
    assert any("cannot determine the slope of s(age, by=sex)" in text for text in messages)


def test_terms_that_inflate_the_mean_by_less_than_double_are_noticed_too():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(6000), "g": rng.integers(12, size=6000)})
    is_large, large = rng.random(6000) < 0.4, rng.gamma(2, 5, 6000)
    table["y"] = np.where(is_large, large, rng.lognormal(0.25 * np.sin(table["g"]), 0.8))
    with caught():
        summary = cf.MVGP.from_formula("y ~ (1 | g)", table, groups="id").fit().summary()
    before, after = re.search(r"from (\d+)% to (\d+)%", " ".join(str(summary).split())).groups()
    assert int(before) < int(after) < 2 * int(before)


@pytest.fixture
def two_curves():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.uniform(0, 3, 3000), "b": rng.uniform(0, 3, 3000)})
    return table.assign(y=rng.poisson(np.exp(np.sin(2 * table["a"]) + np.sin(table["b"] / 1.5))))


def test_a_straight_line_beside_the_second_curve_changes_no_premium(two_curves):
    plain, with_line = (
        cf.PoissonGLM.from_formula(f"y ~ s(a) + s(b){line}", two_curves).fit()
        for line in ("", " + b")
    )
    close(with_line.predict(), plain.predict(), 1e-6)
    close(with_line.aic, plain.aic, 1e-7)


def test_an_increasing_curve_is_the_mirror_image_of_a_decreasing_one(two_curves):
    rising, falling = (
        cf.PoissonGLM.from_formula(f"y ~ s(a) + s(b, shape='{shape}')", table).fit()
        for shape, table in {
            "increasing": two_curves,
            "decreasing": two_curves.assign(b=-two_curves["b"]),
        }.items()
    )
    close(rising.predict(), falling.predict(), 1e-4)
    close(rising.terms, falling.terms, 1e-3)


def test_the_interval_of_a_variance_whose_term_is_worth_under_one_coefficient():
    """The interval is symmetric in the log of the variance plus the noise in a level."""
    table = pd.DataFrame({"g": list("abc"), "y": [100, 114, 90]})
    results = cf.PoissonGLM.from_formula("y ~ (1 | g)", table).fit()
    name = "var(1 | g)"
    variance, error, edf = results.params[name], results.bse[name], results.terms["edf"].item()
    assert 0 < edf < 1
    total = variance / (2 * (variance / error) ** 2 / edf)
    upper = total * np.exp(1.959963984540054 * error / total) - (total - variance)
    close(results.conf_int().loc[name], [0, upper], 1e-9)

"""Saving and loading: a saved model prices as before, and a damaged or edited file is refused.

``MODELS`` has a simulator for each model class, and ``for_models`` runs a test for each class's
``name``. ``tables(name)`` returns five simulated years to fit on and a sixth to price. Their
columns are id, year, region, zone, x, the response y, and v, which is the exposure, claim count or
weight. ``fitted(name)`` is the ordinary fit to the five years. ``filed(name, table, formula)`` is a
quick fit with every parameter fixed, at its true value where it has one. ``close(actual, expected,
rtol, atol)`` is numpy's ``assert_allclose``.

The fixtures hold files of formats 1 and 2, with the figures that the saved fits gave.
``write_saved_models`` is the script that wrote them. ``caught()`` lets a block give credfit's
warnings without failing. Each test runs in an empty folder of its own.
"""

import ast
import hashlib
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import credfit as cf
from benchmarks.simulators import MODELS
from credfit.cli.kept_rules import kept_rules
from credfit.formula.compiler import python
from tests.fixtures import write_saved_models
from tests.helpers import (
    caught,
    close,
    damaged,
    filed,
    fitted,
    for_models,
    motor,
    motor_fit,
    tables,
)

FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")
FORMAT_3 = FORMAT_1.with_name("format_3")
MODELS_OF_FORMAT_1 = list(json.loads((FORMAT_1 / "expected.json").read_text()))
FORMULA_WITH_TRANSFORMS = "y ~ bs(x, df=4) + C(zone, Treatment('b')) * center(age) + np.log(age)"
PRICING_SCRIPT = """
import sys
import pandas as pd
import credfit as cf
for name in sys.argv[1:]:
    rows = pd.read_pickle(f"{name}.rows")
    premiums = [cf.load(f"{name}.json"), pd.read_pickle(f"{name}.pickle")]
    pd.to_pickle([results.predict_premium(rows) for results in premiums], f"{name}.out")
"""


def test_every_model_prices_the_same_in_a_new_process():
    """Each model is both saved and pickled, and another Python process prices with both copies."""
    compound = cf.Compound(motor_fit("DynamicMVNB"), motor_fit("MVGB2"))
    fits = {"Compound": (compound, motor()[1])}  # Each name has results, and rows to price.
    for name, case in MODELS.items():
        train, test = (t.assign(age=20 + t["id"] % 50) for t in tables(name))
        options = {"re_formula": "~ 1"} if name == "Hachemeister" else {}
        results = case.build(train, FORMULA_WITH_TRANSFORMS, **options).fit()
        fits[name] = (results, test[test["x"].abs() < 2])  # Stay within the spline's range.
    for name, (results, rows) in fits.items():
        results.save(f"{name}.json")
        pd.to_pickle(results, f"{name}.pickle")
        rows.to_pickle(f"{name}.rows")
    subprocess.run([sys.executable, "-W", "error", "-c", PRICING_SCRIPT, *fits], check=True)
    for name, (results, rows) in fits.items():
        for premiums in pd.read_pickle(f"{name}.out"):
            close(premiums, results.predict_premium(rows), 1e-12)


@for_models()
def test_a_loaded_model_is_complete_and_can_be_updated_and_saved(name):
    results = fitted(name)
    _, test = tables(name)
    results.save("first.json")
    loaded = cf.load("first.json")
    assert str(loaded.summary()) == str(results.summary())
    close(loaded.cov_params(), results.cov_params(), 0)
    close(loaded.random_effects, results.random_effects, 0)
    loaded.update(test).save("second.json")
    later = test.assign(year=2021)
    expected = results.update(test).get_distribution(later.assign(v=2))
    close(cf.load("second.json").get_distribution(later.assign(v=2)).sf(1), expected.sf(1), 1e-12)
    close(pickle.loads(pickle.dumps(results)).resid_pearson, results.resid_pearson, 0)
    with pytest.raises(cf.DataError, match="Call predict on the table"):
        _ = loaded.fittedvalues


@for_models(MODELS_OF_FORMAT_1)
def test_a_file_of_format_1_opens(name):
    case = json.loads((FORMAT_1 / "expected.json").read_text())[name]
    results = cf.load(FORMAT_1 / f"{name}.json")
    rows = pd.DataFrame(case["rows"])
    close(results.predict_premium(rows), case["premiums"], 1e-12)
    close(results.update(rows).predict_premium(rows.assign(year=2030)), case["updated"], 1e-12)
    assert f"{case['llf']:.2f}" in str(results.summary())


@pytest.mark.parametrize("name", write_saved_models.cases())
def test_every_kind_of_format_1_prices_as_it_did(name):
    case = json.loads((FORMAT_1 / "kinds" / "expected.json").read_text())[name]
    results = cf.load(FORMAT_1 / "kinds" / f"{name}.json")
    _, rows = write_saved_models.tables(name)
    results.save("again.json")
    for opened in (results, cf.load("again.json")):
        with caught():
            close(opened.predict_premium(rows), case["premiums"], 1e-12)
            if "updated" in case:
                # The release that wrote the file did not move a trend on to the next year.
                trend = np.exp(opened.params.get("year", 0.0))
                close(opened.update(rows).predict_premium()[:12] / trend, case["updated"], 1e-11)
        assert f"{case['llf']:.2f}" in str(opened.summary())


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((2, name) for name in json.loads((FORMAT_2 / "expected.json").read_text())),
        *((3, name) for name in json.loads((FORMAT_3 / "expected.json").read_text())),
    ],
)
def test_every_kind_of_later_format_gives_the_figures_of_the_saved_fit(version, name):
    folder = FORMAT_1.with_name(f"format_{version}")
    expected = json.loads((folder / "expected.json").read_text())[name]
    assert json.loads((folder / f"{name}.json").read_text())["format_version"] == version
    with caught():
        actual = write_saved_models.figures(cf.load(folder / f"{name}.json"), name)
    for key, values in expected.items():
        close(actual[key], values, 1e-9, 1e-12)


@pytest.mark.parametrize(
    "file",
    ["perils.json", "rate_book.json", "rate_book.xlsx", "rate_table.json", "rate_table.xlsx"],
)
def test_the_tariffs_of_format_3_charge_what_they_did(file):
    path = FORMAT_3 / "tariffs" / file
    expected = json.loads(path.with_name("expected.json").read_text())
    tariff = cf.read_rates(path) if path.suffix == ".xlsx" else cf.load(path)
    close(tariff.predict_premium(expected["rows"]), expected["premiums"][path.stem], 1e-9)
    if path.stem == "perils":
        rules = kept_rules(tariff)
        assert (rules.cap, rules.cap_inflation, rules.cap_year) == (5000, 0.05, 2024)
        close(tariff.loadings.loc["expenses"], 1.3)


@pytest.mark.parametrize(
    "change",
    [
        {"id": lambda t: t["id"].map("{:05}".format)},
        {"year": lambda t: pd.PeriodIndex([f"{y}Q1" for y in t["year"]], freq="Q")},
        {"year": lambda t: pd.to_datetime(t["year"].astype(str))},
        {"zone": lambda t: pd.cut(t["id"], [0, 100, 200, 300])},
        {"zone": lambda t: t["zone"] == "a"},
    ],
)
def test_ids_periods_and_levels_of_any_type_can_be_saved(change):
    train, test = (table.assign(**change) for table in tables("DynamicMVNB"))
    results = filed("DynamicMVNB", train)
    results.save("model.json")
    close(cf.load("model.json").predict_premium(test), results.predict_premium(test), 0)


def test_the_file_does_not_grow_with_the_number_of_years():
    sizes = []
    for years in (3, 30):
        filed("MVNB", MODELS["MVNB"].simulate(200, years)).save("model.json")
        sizes.append(Path("model.json").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


def write_with_checksum(document):
    """Write an edited document to model.json, with a checksum that hides the edit."""
    canonical = json.dumps(document["model"], sort_keys=True, separators=(",", ":"))
    document["sha256"] = hashlib.sha256(canonical.encode()).hexdigest()
    Path("model.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w').close() or x",
        "__import__('pathlib').Path('ran').touch() or x",
        "x.to_csv('ran')",
        "np.savetxt('ran', x)",
        "pd.Series.to_csv(x, 'ran')",
        "x.map(lambda v: open('ran', 'w'))",
        "x.map(open)",
        "[open('ran', 'w') for _ in x]",
        "I(x).__class__",
        "eval('x')",
    ],
)
def test_an_edited_formula_is_refused_and_does_not_run(code):
    filed("MVNB", formula="y ~ np.exp(x)").save("model.json")
    text = Path("model.json").read_text().replace("np.exp(x)", code)
    Path("model.json").write_text(text)
    with pytest.raises(cf.DataError, match="checksum"):
        cf.load("model.json")
    write_with_checksum(json.loads(text))
    with pytest.raises(cf.DataError, match="a saved model may not run"):
        cf.load("model.json")
    assert not Path("ran").exists()


def test_a_users_own_function_is_refused_at_save_and_nothing_is_lost():
    def halved(x):
        return x / 2

    Path("model.json").write_text("the last model")
    results = cf.PoissonGLM.from_formula("y ~ halved(x)", tables("MVNB")[0]).fit()
    with pytest.raises(cf.DataError, match="'halved'"):
        results.save("model.json")
    assert [p.read_text() for p in Path().iterdir()] == ["the last model"]


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    Path("model.json").write_text("the last model")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(cf.DataError, match="No space left"):
        fitted("MVNB").save("model.json")
    assert [p.read_text() for p in Path().iterdir()] == ["the last model"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:-40], "truncated"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "newer format"),
        (lambda text: "[1, 2]", "not a saved credfit model"),
    ],
)
def test_a_file_that_cannot_be_opened_is_refused_with_the_cause(change, cause):
    Path("model.json").write_text(change((FORMAT_1 / "MVNB.json").read_text()))
    with pytest.raises(cf.DataError, match=cause):
        cf.load("model.json")


@settings(max_examples=200)
@given(st.sampled_from(MODELS_OF_FORMAT_1), st.data())
def test_damaged_bytes_are_refused_or_change_nothing(name, data):
    original = (FORMAT_1 / f"{name}.json").read_bytes()
    Path("model.json").write_bytes(data.draw(damaged(original)))
    try:
        results = cf.load("model.json")
    except cf.DataError:
        return
    case = json.loads((FORMAT_1 / "expected.json").read_text())[name]
    close(results.predict_premium(case["rows"]), case["premiums"], 1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time are Linux's")
@pytest.mark.parametrize(("module", "files"), [("fuzz", 200), ("fuzz_rates", 15)])
def test_mutated_files_give_a_model_or_our_own_error(module, files):
    command = [sys.executable, "-m", f"benchmarks.{module}", str(files)]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) loaded and priced", run.stdout)[1]) > files / 5


def test_only_the_evaluator_of_typed_formulas_runs_text_as_python():
    """No other module names a function that would evaluate or unpickle its input."""
    sources = set(Path(cf.__file__).parent.rglob("*.py"))
    sources.remove(Path(python.__file__))
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert not names & {"eval", "exec", "compile", "__import__", "pickle"}
    assert not attributes & {"dmatrix", "dmatrices", "EvalFactor", "read_pickle"}


def document_of(version, name="MVNB"):
    """Return the parsed JSON of a saved model of this class, in this version of the format."""
    if version == 1:
        return json.loads((FORMAT_1 / f"{name}.json").read_text())
    cf.load(FORMAT_1 / f"{name}.json").save("model.json")
    return json.loads(Path("model.json").read_text())


def write_model_with_code(version, code):
    """Write a model.json in which this code replaces that of the last factor, which reads age."""
    document = document_of(version)
    last_factor = formula_of(document)["factors"]["values"][-1]
    last_factor["expression"]["code"] = code
    write_with_checksum(document)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "code",
    [
        "Q(name='__builtins__')['eval']('1') + age",
        "age.map(Q(name='__columns__'))",
        "age.apply('to_csv', args=('ran',))",
        "age.pipe(np.savetxt)",
        "np.log(age, out=age)",
        "age.astype('U999999999')",
        "age + round(1, -999999999)",
        "age + [9, age][0] ** [9**99, age][0]",
        "age + (1 << 99999999999)",
        "pd.cut(age, 60000000)",
        "age.astype(str) * 99999999",
        "'%999999999d' % age",
        "age.astype(str).str.zfill(99999999)",
        "age.astype(str)" + ".str.replace('', 'aaaaaaaaa')" * 9,
        "age.astype(str).str.replace('(1+)+x', '', regex=True)",
        "age.astype(str).replace('1*1*1*1*x', '', regex=True)",
        "age.astype(str).replace({"
        + "".join(f"'z{i}': '', " for i in range(20))
        + "".join(f"'{i}': '{'0123' * 125}', " for i in range(3))
        + "}, regex=True)",
        "age[:, None] * age",
        "age * np.log([1, 2, 3])",
        "age + " * 9000 + "age",
        "age.rank()",
    ],
    ids=lambda code: code[:40],
)
def test_an_expression_that_could_exhaust_time_or_memory_or_escape_is_refused_at_loading(
    version, code, monkeypatch
):
    write_model_with_code(version, code)
    evaluated = []
    monkeypatch.setattr(python, "evaluate", lambda *arguments: evaluated.append(arguments))
    with pytest.raises(cf.DataError, match=r"model\.json"):
        cf.load("model.json")
    assert not evaluated
    assert not Path("ran").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_arithmetic_on_text_or_on_huge_numbers_ends_at_once(version):
    rows = {"x": 0, "zone": "a", "v": 1, "age": "30"}
    write_model_with_code(version, "age * 9999999999")
    with pytest.raises(cf.DataError, match="calculates with text"):
        cf.load("model.json").predict(rows)
    write_model_with_code(version, "age.replace('30', 9) ** 9**9**9")
    with pytest.warns(cf.DataWarning, match="Not priced"):
        assert cf.load("model.json").predict(rows).isna().all()


def set_option(document, name, value):
    options = document["model"]["options"]
    options["values"][options["keys"].index(name)] = value


def set_parameter(document, position, value):
    document["model"]["estimates"]["values"]["values"][position] = value


def formula_of(document):
    return document["model"]["schema"]["formula"]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("RegimeSwitching", lambda d: set_option(d, "regimes", 10**9), "number of regimes"),
        ("RegimeSwitching", lambda d: set_option(d, "family", "eval"), "switching law"),
        ("CommonEffects", lambda d: set_option(d, "target", "both"), "the target"),
        ("MVGP", lambda d: set_option(d, "dependence", 10**9), "dependence"),
        ("MVNB", lambda d: set_parameter(d, -1, -2.0), "the value of r"),
        ("MVNB", lambda d: set_parameter(d, 0, "inf"), "the coefficients"),
        ("MVNB", lambda d: formula_of(d)["coding"].update(shape=[10**9, 10]), "a matrix's shape"),
        ("MVNB", lambda d: formula_of(d)["parts"]["values"][-1].update(size=10**9), "a part's"),
        ("MVNB", lambda d: d["model"].update(model="PoissonGLMM"), "parameters' names"),
        ("MVNB", lambda d: d["model"]["history"]["first"].update(shape=[0, 10**12]), "shape"),
    ],
)
def test_sizes_and_options_are_checked(version, name, change, cause):
    document = document_of(version, name)
    change(document)
    write_with_checksum(document)
    with pytest.raises(cf.DataError, match=cause):
        cf.load("model.json")


def set_term_estimate(document, position, name, value):
    term = document["model"]["estimates"]["terms"]["values"][position]
    if name == "influence":
        term[name]["values"][0] = value
    else:
        term[name] = value


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: set_term_estimate(d, 0, "new_level_effect", 50.0), "effect of a new level"),
        (lambda d: set_term_estimate(d, 1, "new_level_effect", 0.01), "effect of a new level"),
        (lambda d: set_term_estimate(d, 0, "influence", -0.1), "influence"),
        (lambda d: set_term_estimate(d, 0, "influence", "inf"), "influence"),
        (lambda d: set_term_estimate(d, 1, "influence", 0.1), "influence"),
        (
            lambda d: d["model"]["history"].update(fitted_last=d["model"]["history"]["last"]),
            "the fitted periods",
        ),
    ],
)
def test_what_format_3_adds_for_credibility_terms_is_checked(change, cause):
    """The saved model's first term is a credibility term, and its second a smooth."""
    cf.load(FORMAT_2 / "calibrated_terms_MVNB.json").save("model.json")
    document = json.loads(Path("model.json").read_text())
    change(document)
    write_with_checksum(document)
    with pytest.raises(cf.DataError, match=cause):
        cf.load("model.json")


def test_a_model_of_format_2_keeps_the_multiplier_1_for_a_new_level():
    results = cf.load(FORMAT_2 / "calibrated_terms_MVNB.json")
    levels = results.term_effects("region")["relativity"]
    row = {"x": 0.0, "zone": "a", "age": 40, "v": 1}
    known = results.predict(row | {"region": levels.index[0]})
    close(results.predict(row | {"region": "new"}), known / levels.iloc[0], 1e-12)
    with pytest.warns(cf.DataWarning, match="would pay about"):
        close(results.predict(row, exclude="region"), known / levels.iloc[0], 1e-12)


def test_a_trend_of_format_1_moves_on_to_the_next_year():
    results = cf.load(FORMAT_1 / "kinds" / "trend.json")
    latest = write_saved_models.tables("trend")[0].groupby("id").tail(1)
    close(results.predict_premium(), results.predict_premium(latest.assign(v=1, year=2019)), 1e-11)


@pytest.mark.parametrize("name", ["x", "zone", "age"])
def test_a_model_of_format_1_does_not_price_a_row_with_a_missing_input(name):
    """Its fit left such rows out, even where the formula would fill the missing value."""
    rows = write_saved_models.tables("gaps")[1].head(2)
    rows = rows.assign(**{name: rows[name].mask([True, False])})
    with pytest.warns(cf.CredfitWarning, match="Not priced"):
        premiums = cf.load(FORMAT_1 / "kinds" / "gaps.json").predict_premium(rows)
    assert premiums.isna().tolist() == [True, False]


def test_a_time_column_that_the_model_does_not_use_is_refused():
    document = document_of(2)
    document["model"]["schema"]["calendar"]["column"] = "other"
    write_with_checksum(document)
    with pytest.raises(cf.DataError, match="the column of the time"):
        cf.load("model.json")


def test_a_quantile_beyond_the_quadrature_is_refused():
    table = {"y": [0, 2], "x": [0, 1], "id": 1}
    model = cf.PoissonGLMM.from_formula("y ~ x", table, groups="id")
    results = model.fit(fixed={"Intercept": 0, "x": 1, "sigma2": 0.5})
    with pytest.raises(cf.DataError, match="too large to be integrated"):
        results.get_distribution({"id": 1, "x": 100}).ppf(0.9)

"""The values of a formula's expressions, and the errors for those that cannot be used.

The tests cover missing values, statistics that are learnt at the fit, columns that change their
type, and the user's own code. ``close(actual, expected, rtol, atol)`` asserts that numbers agree,
and ``caught()`` collects the warnings of a block, which would otherwise be errors.
"""

import ast
import datetime
import functools
import pickle
import re
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import credfit as cf
from credfit.formula.compiler import python
from credfit.formula.expressions.expression import Expression
from tests.helpers import caught, close

NAN = np.nan
AGES = [18, 21, 25, 30, 30, 34, 41, 47, 52, 60, 73, 80]
WITH_MISSING = pd.DataFrame(
    {
        "x": [1.0, NAN, 3.0, 8.0, np.inf],
        "z": [NAN, 5.0, 6.0, 7.0, 2.0],
        "code": pd.array([110, 205, None, 110, 205], "Int64"),
        "zone": ["a", None, "b", "a", "b"],
    }
)


def fit_term(term, table, scope=None):
    """Return a Poisson GLM of this term alone, with every coefficient fixed at 0.1.

    The formula can use the names of this module and those in ``scope``.
    """
    table = pd.DataFrame(table).assign(n=1)
    # A formula sees its caller's globals, so the caller is a function made with those that we want.
    build = eval("lambda *args: cf.PoissonGLM.from_formula(*args)", globals() | (scope or {}))
    with caught():
        model = build(f"n ~ 0 + {term}", table)
    return model.fit(fixed=dict.fromkeys(model.exog_names, 0.1))


def has_user_code(results):
    """Tell whether the first term needs Python to run it, and so cannot be saved."""
    return results.model._schema.formula.factors[0].expression.has_user_code


def term_values(term, table, new=None, scope=None):
    """Fit a numeric term on ``table``, and return its values on ``new``, or else on ``table``.

    The values are read from the predictions, which are exp(0.1 * value). They are checked to be the
    same for each row alone, and after saving and loading if the term can be saved.
    """
    results = fit_term(term, table, scope)
    new = pd.DataFrame(table if new is None else new)
    with caught():
        predicted = results.predict(new)
        row_by_row = pd.concat(results.predict(new.iloc[[i]]) for i in range(len(new)))
        close(row_by_row, predicted, 1e-13)
        if not has_user_code(results):
            results.save("model.json")
            close(cf.load("model.json").predict(new), predicted, 0)
    return 10 * np.log(predicted.to_numpy())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x.fillna(0)", [1, 0, 3, 8, NAN]),
        ("x.fillna(z)", [1, 5, 3, 8, NAN]),
        ("x.fillna(x.median())", [1, 3, 3, 8, NAN]),
        ("x.replace(np.inf, 9)", [1, NAN, 3, 8, 9]),
        ("np.nan_to_num(z, nan=4)", [4, 5, 6, 7, 2]),
        ("np.fmax(z, 3)", [3, 5, 6, 7, 3]),
        ("I(1 * z.isna())", [1, 0, 0, 0, 0]),
        ("np.where(z.isna(), x, z)", [1, 5, 6, 7, 2]),
        ("z.mask(z > 5, x)", [NAN, 5, 3, 8, 2]),
        ("np.select([z.isna(), z > 5], [0, x], 1)", [0, 1, 3, 8, 1]),
        ("I(1 * (z.isna() | (z > 5)))", [1, 0, 1, 1, 0]),
        ("I(1 * ((x > 2) & (z > 5)))", [0, 0, 1, 1, 0]),
        ("zone.map({'a': 1, 'b': 2}).fillna(3)", [1, 3, 2, 1, 2]),
        ("I(1 * zone.str.contains('a', na=False))", [1, 0, 0, 1, 0]),
        ("code.fillna(7).astype(str).str[-1].astype(int)", [0, 5, 7, 0, 5]),
        ("z.fillna(zone.map(z.groupby(zone).mean()))", [7, 5, 6, 7, 2]),
        ("center(z.fillna(0))", [-4, 1, 2, 3, -2]),
        # An unknown value is not false, nor the text "nan".
        ("I(1 * (z > 5))", [NAN, 0, 1, 1, 0]),
        ("np.where(z > 5, 1, 0)", [NAN, 0, 1, 1, 0]),
        ("I(1 * (zone == 'a'))", [1, NAN, 0, 1, 0]),
        ("code.astype(str).str.len()", [3, 3, NAN, 3, 3]),
        ("z.astype(int)", [NAN, 5, 6, 7, 2]),
        ("z.map(lambda v: float(v > 5))", [NAN, 0, 1, 1, 0]),
        ("z.map(lambda v: 9 if pd.isna(v) else v)", [9, 5, 6, 7, 2]),
    ],
)
def test_a_row_is_missing_where_the_value_is_unknown(term, expected):
    close(term_values(term, WITH_MISSING), expected, 0, 1e-12)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_a_filled_missing_value_is_a_level(dtype):
    table = {"zone": pd.Series(["a", None, "b", None], dtype=dtype), "n": [1, 2, 3, 6]}
    results = cf.PoissonGLM.from_formula("n ~ C(zone.fillna('unknown'))", table).fit()
    close(results.predict({"zone": [None, "a"]}), [4, 1])
    close(results.predict({"zone": [NAN]}), 4)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x - x.mean())", [-4, 96]),
        ("np.minimum(x, x.quantile(0.75))", [0, 4.75]),
        ("x.clip(upper=np.percentile(x, 50) + x.min())", [0, 3.5]),
        ("I(x / max(x))", [0, 10]),
        ("I(x / max(*x))", [0, 10]),
        ("x.map(lambda v: v / x.max())", [0, 10]),
        ("I((x - np.mean(x)) / np.std(x))", np.array([-4, 96]) / np.sqrt(12.5)),
        ("I(1 * (x > x.mode()[0]))", [0, 1]),
        ("pd.qcut(x, 2, labels=False)", [0, 1]),
        ("pd.cut(x, 3, labels=False)", [0, 2]),
        ("np.digitize(x, x.quantile([0.25, 0.5]))", [0, 2]),
        ("I(x - center(x).max())", [-6, 94]),
    ],
)
def test_a_statistic_is_that_of_the_fit(term, expected):
    close(term_values(term, {"x": [1, 2, 3, 10]}, {"x": [0, 100]}), expected, 0, 1e-12)


def test_a_value_beyond_the_learnt_bands_is_held_with_a_warning():
    results = fit_term("pd.qcut(x, 2)", {"x": [1, 2, 3, 10]})
    with pytest.warns(cf.DataWarning, match=r"Held at the boundary.*1 row"):
        results.predict({"x": [2, 11]})


def test_a_statistic_is_learnt_from_the_rows_that_are_fitted():
    table = {"x": [1, 2, 3, 90], "n": [1, 1, 2, NAN]}
    with pytest.warns(cf.DataWarning, match="Left out"):
        model = cf.PoissonGLM.from_formula("n ~ 0 + I(x - x.mean())", table)
    close(model.fit(fixed=[1.0]).predict({"x": 2}), 1.0)


def test_a_statistic_in_the_response_is_kept_for_later_rows():
    table = {"id": [1, 1, 2, 2], "t": [1, 2, 1, 2], "y": [1.0, 2, 3, 50]}
    model = cf.BuhlmannStraub.from_formula(
        "y.clip(upper=y.median()) ~ 1", table, groups="id", time="t"
    )
    updated = model.fit().update({"id": [1], "t": [3], "y": [99.0]})
    close(updated.explain_premium()["experience"], [5.5 / 3, 2.5])


def cap_at_quantile(x):
    return np.minimum(x, x.quantile(0.999))


def zero_at_maximum(x):
    return x.where(x < x.max(), 0)


@pytest.mark.parametrize(
    "term",
    [
        *("x.rank()", "x.shift().fillna(0)", "x.cumsum()", "x.rolling(2, min_periods=1).mean()"),
        *(
            "x.groupby(zone).transform('mean')",
            "np.roll(x, 1)",
            "pd.factorize(zone)[0]",
            "x.ffill()",
        ),
        *("I(x / len(x))", "I(x * weights)", "I(x + x.index)", "pd.Categorical(zone).codes"),
        *("cap_at_quantile(x)", "zero_at_maximum(x)", "I(x.values[::-1])"),
    ],
)
def test_a_term_that_depends_on_other_rows_and_is_no_statistic_is_refused(term):
    rng = np.random.default_rng(0)
    table = {"x": rng.lognormal(size=2000), "zone": rng.choice(list("abc"), 2000)}
    with pytest.raises(cf.DataError, match="another value alone"):
        fit_term(term, table, {"weights": rng.random(2000)})


@pytest.mark.parametrize(
    ("term", "fitted", "later", "expected"),
    [
        ("I(1 * (v == '0800'))", ["0800", "2000"], [800, 2000], [1, 0]),
        ("I(1 * (v == '2000'))", ["2000", "A1"], [2000.0, 7.0], [1, 0]),
        ("v.str[:1].astype(int)", ["0800", "2000"], [900, 3100], [0, 3]),
        ("I(1 * (v == '1.10'))", ["1.10", "2.5"], [1.1, 2.5], [1, 0]),
        ("I(1 * v.isin(['7']))", ["7", "x"], pd.Series([7, "x"], dtype=object), [1, 0]),
        ("I(1 * (v == 110))", [110, 205], ["110", "205"], [1, 0]),
        ("v.astype(str).str[-1].astype(int)", [117, 205], [117.0, 3.5], [7, 5]),
        ("I(v**2)", [30, 40], [2.5, 3], [6.25, 9]),
        ("I(1 * ~v)", [True, False], [1, 0], [0, 1]),
        ("I(1 * ~v)", [True, False], ["TRUE", "false"], [0, 1]),
        ("I(1 * (v > 0.1))", np.float32([0.1, 0.2]), [0.1, 0.2], [0, 1]),
        ("I(1 * (v > 0.1))", [0.1, 0.2], np.float32([0.1, 0.2]), [0, 1]),
        ("I(1 * (v > 'z'))", pd.Categorical(list("zab"), list("zab"), True), list("bz"), [1, 0]),
        ("v.cat.codes", pd.Categorical(list("ab"), list("cba")), pd.Categorical(["a"]), [2]),
        ("v.astype('category').cat.codes", list("abc"), ["c"], [2]),
        ("v.dt.month", pd.to_datetime(["2020-03-01"]), ["2021-07-09"], [7]),
        ("v.dt.hour", pd.to_datetime(["2020-03-01"], utc=True), ["2021-07-09 12:00+02:00"], [10]),
        ("v.dt.month", [datetime.date(2020, 3, 1)], pd.to_datetime(["2021-07-09"]), [7]),
        ("v.dt.quarter", pd.PeriodIndex(["2020Q1"], freq="Q"), ["2021Q3"], [3]),
    ],
)
def test_a_column_in_another_type_is_converted_to_that_of_the_fit(term, fitted, later, expected):
    close(term_values(term, {"v": fitted}, {"v": later}), expected, 0, 1e-12)


@pytest.mark.parametrize("fitted", ["s", "us", "ns"])
@pytest.mark.parametrize("later", ["s", "ms", "ns"])
def test_dates_in_another_unit_give_the_same_values(fitted, later):
    days = pd.to_datetime(["2020-01-01", "2020-01-03"])
    for term in ("standardize(v)", "standardize(v - pd.Timestamp('2019-01-01'))"):
        close(term_values(term, {"v": days.as_unit(fitted)}, {"v": days.as_unit(later)}), [-1, 1])


@pytest.mark.parametrize(
    ("term", "fitted", "later", "cause"),
    [
        ("I(v == '1.1')", ["1.1", "1.10"], [1.1], "Read the column as text"),
        ("I(v == 'a')", ["a", "b"], [1], "held text in the fit"),
        ("I(v > 3)", [1, 5], ["five"], "must hold numbers"),
        ("I(~v)", [True, False], [2], "Give True or False"),
        ("v.dt.year", pd.to_datetime(["2020-03-01"]), ["01/02/2020"], "pd.to_datetime"),
        ("center(v)", pd.to_datetime(["2020-03-01"]), [43831], "held dates in the fit"),
        ("I(v > 'z')", pd.Categorical(list("za"), list("za"), True), ["b"], "not in the order"),
        ("v.cat.codes", pd.Categorical(["a", "b"]), ["c"], "never saw the category 'c'"),
    ],
)
def test_a_column_that_cannot_be_converted_is_refused(term, fitted, later, cause):
    with pytest.raises(cf.DataError, match=cause):
        fit_term(term, {"v": fitted}).predict({"v": later})


@pytest.mark.parametrize(
    "levels",
    [[False, True], pd.to_datetime(["2020-01-01", "2021-01-01"]), pd.cut([1, 7], [0, 5, 9])],
)
def test_levels_are_recognised_when_they_come_as_text(levels):
    results = cf.PoissonGLM.from_formula("n ~ v", {"n": [1, 4], "v": levels}).fit()
    close(results.predict({"v": pd.Series(levels).astype(str)[::-1]}), [4, 1])


def log_of_cube(x):
    return np.log(x**3)


def last_digit(code):
    return code.astype(str).str[-1].astype(int)


@pytest.mark.parametrize(
    ("term", "column", "expected"),
    [
        ("np.log(v**3)", [10**7, 2], np.log([1e21, 8])),
        ("log_of_cube(v)", [10**7, 2], np.log([1e21, 8])),
        ("np.log(v * v)", np.int8([100, 2]), np.log([1e4, 4])),
        ("I(v - 3)", np.uint8([1, 5]), [-2, 2]),
        ("I(v**-1)", [2, 4], [0.5, 0.25]),
        ("np.log(v**5)", np.float32([2**30, 1]), [150 * np.log(2), 0]),
        ("np.log(v)", pd.Categorical([1, 4]), np.log([1, 4])),
        ("last_digit(v)", [117, 205], [7, 5]),
    ],
)
def test_whole_numbers_stay_whole_and_do_not_overflow(term, column, expected):
    close(term_values(term, {"v": column}), expected, 0, 1e-12)


@pytest.mark.parametrize("convert", [pa.table, pl.DataFrame])
def test_whole_numbers_beside_a_null_stay_whole(convert):
    table = convert({"n": [1, 2, 3], "code": [110, None, 205]})
    with pytest.warns(cf.DataWarning, match="Left out: 1 row"):
        model = cf.PoissonGLM.from_formula("n ~ code.astype(str)", table)
    assert model.exog_names == ["Intercept", "code.astype(str)[T.205]"]


@pytest.mark.parametrize(
    "term",
    [
        "x.map(lambda v, k=k: v * k if 1 < v <= 3 and v != 2 or not v else -v)",
        "np.array([a * b for a, b in zip(x, z) if True])",
        "np.array([k * x for x in x])",
        "C([f'{v:0{k}d}|{w!r}' for v, w in zip(x, zone)])",
        "np.max([x, z], axis=0)",
        "np.column_stack([*(x**j for j in range(1, 3))]) @ np.array([1, -1])",
        "x.map({v: v * v for v in range(9)})",
        "zone.str.split('-').str[0]",
        "I((t := np.log(z)) * t)",
        "np.clip(x, **{'a_min': 2, 'a_max': 3})",
        "np.maximum(x, np.full(len(x), 2))",
        "Q(name='z')",
    ],
)
def test_any_python_means_what_it_does_in_python(term):
    table = pd.DataFrame({"x": [0, 2, 3, 5], "z": [4.0, 1, 3, 2], "zone": ["a-1", "b", "a-2", "c"]})
    scope = {"np": np, "k": 2, "I": lambda v: v, "C": lambda v: v, "Q": lambda name: table[name]}
    expected = pd.Series(eval(term, scope | dict(table.items())))
    results = pickle.loads(pickle.dumps(fit_term(f"I({term})", table, {"k": 2})))
    if expected.dtype.kind in "if":
        close(results.predict(table), np.exp(0.1 * expected))
    else:
        assert results.model.exog_names[0].endswith(f"[{expected.min()}]")
        assert len(results.params) == expected.nunique()


def test_later_edits_by_the_caller_do_not_reach_a_model():
    score = {"a": 1.0, "b": 2.0}
    breaks = np.array([2.0])
    settings = SimpleNamespace(cap=2)
    table = pd.DataFrame({"n": [1, 2, 5], "zone": list("abb"), "x": [1, 2, 3]})
    fits = []

    def scored(zone):
        return zone.map(score) * settings.cap

    def doubled(zone):
        return 2 * scored(zone)

    for term in (
        *("zone.map(score)", "zone.map(score.get)", "zone.map(lambda z: score[z])"),
        *("np.digitize(x, breaks)", "x.clip(upper=settings.cap)", "scored(zone)", "doubled(zone)"),
    ):
        fits.append(cf.PoissonGLM.from_formula(f"n ~ {term}", table).fit())
    score["b"] = 7.0
    breaks[0] = 3.0
    settings.cap = 1
    for results in fits:
        close(results.predict(table), [1, 3.5, 3.5])
    assert doubled  # only a formula calls it, which the linter cannot see


@pytest.mark.parametrize(
    "given",
    [range(0, 9, 4), np.arange(0, 9, 4), pd.Index([0, 4, 8]), pd.Series([0, 4, 8]), (0, 4, 8)],
)
def test_constants_of_any_container_are_saved(given):
    scope = {"given": given, "known": {1: 0, 5: 0}.keys(), "table": pd.Series([3, 4], [1, 5])}
    term = "I(pd.cut(x, given, labels=False) + x.isin(known) + x.map(table) + x.isin({5}))"
    close(term_values(term, {"x": [1, 5]}, scope=scope), [4, 7])


def test_a_dictionary_with_a_default_is_not_saved_without_it():
    scope = {"score": defaultdict(lambda: 9, a=1)}
    close(term_values("zone.map(score)", {"zone": ["a", "b"]}, scope=scope), [1, 9])
    with pytest.raises(cf.DataError, match="'score', which a saved model may not run"):
        fit_term("zone.map(score)", {"zone": ["a", "b"]}, scope).save("model.json")


def test_a_loaded_expression_never_reaches_python(monkeypatch):
    term = "np.log(x + cap) + center(x) + I(x - x.mean()) + C(x > 40, Sum) + bs(x, df=4)"
    results = fit_term(term, {"x": AGES}, {"cap": 3})
    expected = results.predict({"x": AGES})
    results.save("model.json")
    calls = []
    monkeypatch.setattr(python, "evaluate", lambda *arguments: calls.append(arguments))

    cf.load("model.json").save("again.json")
    close(cf.load("again.json").predict({"x": AGES}), expected, 0)
    from_a_file = Expression("x + 1", "x + 1", ("x",))
    with pytest.raises(cf.DataError, match="a saved model may not run"):
        from_a_file.with_code(ast.parse("x + abs(1)", mode="eval").body, ["x"], {})
    assert not calls


def test_a_saved_expression_may_not_use_a_large_constant_without_end():
    def from_a_file(uses):
        code = " | ".join(["x.isin(codes)"] * uses)
        return Expression(code, code, ("x",), {"codes": list(range(5_000))})

    assert not from_a_file(uses=2).has_user_code
    with pytest.raises(cf.DataError, match="a saved model may not run"):
        from_a_file(uses=50).checked()


def test_a_function_is_known_under_any_name():
    scope = {"xp": np, "ln": np.log, "spline": patsy.bs}
    term = "I(ln(xp.maximum(x, 2)) + spline(x, df=1, degree=1)[0])"
    assert not has_user_code(fit_term(term, {"x": [1, 5]}, scope))
    close(term_values(term, {"x": [1, 5]}, scope=scope), [np.log(2), np.log(5) + 1])


def test_a_column_may_have_a_dotted_name_or_that_of_a_function():
    table = {"drv.age": [1, 2], "pd": [3, 4], "max": [5, 6], "µ": [7, 8], "scale": [1, 3]}
    close(term_values("drv.age", table), [1, 2])
    close(term_values("µ", table), [7, 8])
    term = (
        "I(drv.age.clip(2) * pd.cut(pd, [0, 3, 9], labels=False) + max / max(max) + center(scale))"
    )
    close(term_values(term, table), [5 / 6 - 1, 4])


# Each basis from R 4.2, fitted on AGES and evaluated at the ages 19.5, 45 and 79, row by row.
BASES_IN_R = {
    "ns(x, df=3)": "-0.031417135641 0.081934831798 -0.050369773647 0.328657080386 0.488591364196"
    " -0.25590364895 -0.116162072686 0.397224668412 0.718927109147",
    "ns(x, knots=[30, 50], intercept=True)": "-0.09447459338 -0.218111071405 0.58200754794"
    " -0.363754717462 0.435853834192 0.434823627736 0.182607422811 -0.071942139257 1.0435839e-05"
    " -0.113284266928 0.402040482418 0.711233031822",
    "ns(x, 2, lower_bound=25, upper_bound=60)": "-0.27304145637 0.166199147356 0.575423167641"
    " -0.058332114465 -0.166804373214 2.092837444565",
    "ns(x, df=1)": "0.019397993365 0.349163880563 0.788851730161",
    "poly(x, 3)": "-0.343765602497 0.361765672984 -0.288199670541 0.035989900622 -0.340820752456"
    " 0.036275836519 0.542330571449 0.456307339707 0.286465365512",
    "poly(x, degree=2, raw=True) / 100": "0.195 3.8025 0.45 20.25 0.79 62.41",
}


@pytest.mark.parametrize("basis", BASES_IN_R)
def test_ns_and_poly_give_the_same_columns_as_r(basis):
    expected = np.array(BASES_IN_R[basis].split(), dtype=float).reshape(3, -1)
    for j, column in enumerate(expected.T):
        close(
            term_values(f"I(({basis})[:, {j}])", {"x": AGES}, {"x": [19.5, 45, 79]}),
            column,
            0,
            1e-11,
        )


def test_ns_is_held_at_its_boundary_and_a_users_poly_replaces_ours():
    results = fit_term("ns(x, df=3)", {"x": AGES})
    with pytest.warns(cf.DataWarning, match="Held at the boundary"):
        close(results.predict({"x": 95}), results.predict({"x": 80}))
    close(term_values("poly(x, 2)", {"x": [1, 3]}, scope={"poly": lambda x, k: x * k}), [2, 6])


@pytest.mark.parametrize(
    ("terms", "hint"),
    [
        ("factor(x)", r"C\(x\)"),
        ("as.factor(x)", r"C\(x\)"),
        ("x + x^2", r"I\(x\*\*2\)"),
        ("I(x^2 / 10)", r"I\(x\*\*2\)"),
        ("I(x ^ x)", r"I\(x\*\*2\)"),
        ("(x + z)^2", r"\(a \+ b \+ c\)\*\*2"),
        ("offset(log(x))", "offset="),
        ("pmin(x, 3)", r"np\.minimum"),
        ("log10(x)", r"np\.log10"),
        ("cut(x, [0, 9])", r"pd\.cut"),
        ("I(x %in% [1])", "isin"),
        ("I(x > 1 and z > 1)", "Write &"),
        ("log(drv.aeg)", "Did you mean 'drv.age'"),
        ("centre(x)", "Did you mean 'center'"),
        ("Sum2(x)", "function 'Sum2'"),
        ("cr(x, df=3)", "constraints='center'"),
        ("bs(x, dff=3)", "unexpected keyword argument 'dff'"),
        (".", "name them"),
    ],
)
def test_the_error_for_r_syntax_or_a_misspelling_says_what_to_write(terms, hint):
    table = {"n": 1, "x": AGES, "z": AGES[::-1], "drv.age": AGES}
    with pytest.raises(cf.DataError, match=hint):
        cf.PoissonGLM.from_formula(f"n ~ {terms}", table).fit()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", r"fitted as x alone. For arithmetic, write I\(x\*\*2\)"),
        ("zone * log(x)**3", r"fitted as log\(x\) alone"),
        ("x + x:x", r"I\(x\*x\)"),
        ("x / z", r"fitted as x \+ x:z"),
        ("x - z", r"fitted without z.*I\(x - z\)"),
    ],
)
def test_a_formula_operator_that_looks_like_arithmetic_gets_a_warning(terms, message):
    table = {"n": 1, "x": AGES, "z": AGES[::-1], "zone": list("ab") * 6}
    with pytest.warns(cf.DataWarning, match=message):
        cf.PoissonGLM.from_formula(f"n ~ {terms}", table)
    cf.PoissonGLM.from_formula("n ~ (x + z + zone)**2 - x:z + zone / x - 1", table)


@pytest.mark.parametrize(
    ("levels", "contrast", "message", "base"),
    [
        (pd.Categorical([1, 3, 4], [1, 2, 3, 4]), "Treatment(2)", "so the reference is 1", 1),
        ([1, 3, 4], "Treatment(2)", "taken as a position.*reference is 4", 4),
        ([1, 3, 4], "Treatment(7)", "so the reference is 1", 1),
        (list("acd"), "Treatment('b')", "so the reference is 'a'", "a"),
        (list("acd"), "Sum('b')", "so the reference is 'd'", "d"),
        (list("acd"), "Treatment(1)", None, "c"),
        (pd.Categorical(list("bcd"), list("abcd")), "Treatment(2)", None, "c"),
        ([1, 3, 4], "Treatment('3')", None, 3),
    ],
)
def test_a_reference_level_without_rows_is_replaced_with_a_warning(levels, contrast, message, base):
    with caught() as raised:
        model = cf.PoissonGLM.from_formula(f"n ~ C(v, {contrast})", {"n": [1, 2, 3], "v": levels})
    assert len(raised) == (0 if message is None else 1)
    assert all(re.search(message, str(warning.message)) for warning in raised)
    assert len(model.exog_names) == 3
    assert not any(n.endswith(f".{base}]") for n in model.exog_names)


def test_exog_may_be_boolean_or_sparse():
    urban = np.array([True, False, True, False])
    y = [2, 1, 4, 1]
    for exog in (
        pd.DataFrame({"const": 1.0, "urban": urban}),
        pd.DataFrame({"const": 1, "urban": pd.array(urban, "boolean")}),
        np.c_[np.ones(4, bool), urban],
        sparse.csr_matrix(np.c_[np.ones(4), urban]),
    ):
        results = cf.PoissonGLM(y, exog).fit()
        close(results.params, [0, np.log(3)], 0, 1e-9)
        close(results.predict(exog), [3, 1, 3, 1])
    close(cf.PoissonGLM(y, pd.DataFrame({"urban": urban})).fit().params, np.log(3))


def fill_with_maximum(x):
    return x.fillna(x.max())


def replace_outliers(x):
    return x.where(x < 1000, x.median())


def percent_to_fraction(x):
    return x / 100 if x.max() > 1 else x


@pytest.mark.parametrize(
    ("term", "later"),
    [
        ("fill_with_maximum(x)", [NAN, 30, 30]),
        ("fill_with_maximum(x)", [NAN]),
        ("replace_outliers(x)", [9999, 200, 200]),
        ("replace_outliers(x)", [9999]),
        ("percent_to_fraction(x)", [1]),
    ],
)
def test_a_function_that_uses_other_rows_only_in_a_later_table_is_refused_there(term, later):
    results = fit_term(term, {"x": AGES})
    function = globals()[term.removesuffix("(x)")]
    close(10 * np.log(results.predict({"x": [50, 70]})), function(pd.Series([50, 70])))
    with pytest.raises(cf.DataError, match="another value alone"):
        results.predict({"x": later})


def test_a_wrapped_function_keeps_its_variables_and_any_other_change_is_refused():
    limit = 50

    class Rules:
        cap = 50

        def capped(self, x):
            return np.minimum(x, limit)

    scope = {
        "__name__": __name__,
        "each": np.vectorize(lambda v: min(v, limit)),
        "part": functools.partial(lambda x, by: np.minimum(x, limit) / by, by=1),
        "method": Rules().capped,
        "ruled": lambda x: np.minimum(x, Rules.cap),
    }
    fits = {name: fit_term(f"{name}(x)", {"x": AGES}, scope) for name in list(scope)[1:]}
    limit = Rules.cap = 20
    with pytest.raises(cf.DataError, match="no longer gives"):
        fits.pop("ruled").predict({"x": [60]})
    for results in fits.values():
        close(10 * np.log(results.predict({"x": [60]})), [50])


@pytest.mark.parametrize("later", [["0", "M", "1"], pd.Series([0, "M", 1], dtype=object)])
def test_a_column_of_numbers_and_text_may_come_as_text(later):
    table = {"x": pd.Series([0, 1, "M", 2], dtype=object)}
    close(term_values("x.map({0: 2, 1: 3}).fillna(5)", table, {"x": later}), [2, 5, 3])
    fitted = pd.DataFrame(table).assign(n=[1, 2, 3, 4])
    close(cf.PoissonGLM.from_formula("n ~ C(x)", fitted).fit().predict({"x": later}), [1, 3, 2])


def test_a_value_outside_the_bands_has_the_code_of_pandas_only_if_the_fit_had_it():
    term = "pd.cut(x, [17, 30, 80]).cat.codes"
    later = {"x": [20, 40, 101]}
    close(term_values(term, {"x": AGES}, later), [0, 1, NAN])
    close(term_values(term, {"x": [*AGES, 90]}, later), [0, 1, -1])


def test_values_outside_the_bands_can_be_given_a_level():
    term = "pd.cut(x, [0, 30]).cat.add_categories('other').fillna('other')"
    results = cf.PoissonGLM.from_formula(f"n ~ {term}", {"x": [20, 40], "n": [2, 5]}).fit()
    close(results.predict({"x": [99, 1]}), [5, 2])


def test_a_statistic_of_a_subset_of_rows_is_learnt():
    close(term_values("I(x - x[x > 55].mean())", {"x": AGES}, {"x": [72, 20]}), [1, -51])


@pytest.mark.parametrize(("zone", "hours"), [(None, [0, 0]), ("UTC", [23, 22])])
def test_dates_as_text_may_mix_the_utc_offsets_of_winter_and_summer(zone, hours):
    table = {"x": pd.date_range("2020-01-01", periods=3, freq="h", tz=zone)}
    later = {"x": ["2021-02-01 00:00:00+01:00", "2021-07-01 00:00:00+02:00"]}
    close(term_values("x.dt.hour", table, later) + 1, np.add(hours, 1))


def test_one_knot_needs_no_list():
    as_number = fit_term("ns(x, knots=40)", {"x": AGES})
    as_list = fit_term("ns(x, knots=[40])", {"x": AGES})
    close(as_number.predict({"x": AGES}), as_list.predict({"x": AGES}))


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("I(x < 25 | x > 70)", "with brackets"),
        ("min(x, 50)", "np.minimum"),
        ("log(x, 10)", "np.log10"),
        ("ns(x, df=2, Boundary.knots=c(1, 2))", "lower_bound"),
        ("C(x, 'male')", "Treatment"),
    ],
)
def test_the_error_for_a_common_mistake_gives_the_remedy(term, hint):
    with pytest.raises(cf.DataError, match=hint):
        fit_term(term, {"x": AGES})

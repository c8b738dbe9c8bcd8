"""Drawn formulas on drawn column types mean what they do in patsy, in every later use."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import credfit as cf
from tests.helpers import caught, close

BREAKS, SCORE, CAP = [-np.inf, 3, 40, np.inf], {"a": 1.5, "b": 2.0, "c": 4.0}, 45


def portfolio(seed, whole, real):
    rng, n = np.random.default_rng(seed), 48
    return pd.DataFrame(
        {
            "n": rng.poisson(2, n),
            "age": rng.integers(18, 80, n).astype(whole),
            "code": rng.permutation(np.resize([101, 110, 205], n)).astype(whole),
            "x": rng.uniform(0.5, 6, n).round(1).astype(real),
            "flag": rng.permutation(np.resize([True, False], n)),
            "zone": pd.Series(rng.permutation(np.resize(list("abc"), n)), dtype=object),
            "post": pd.Series(
                rng.permutation(np.resize(["0800", "2000", "2010"], n)), dtype=object
            ),
            "grade": pd.Categorical.from_codes(np.arange(n) % 3, ["low", "mid", "high"], True),
            "start": pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )


def forms(*templates, **slots):
    fill = st.fixed_dictionaries(slots)
    return st.builds(lambda text, parts: text.format(**parts), st.sampled_from(templates), fill)


# patsy leaves small integers to overflow, so the drawn arithmetic stays within them.
WHOLE = forms("age", "code", "age // 10", "code % 7", "start.dt.year", "grade.cat.codes")
TEXT = st.recursive(
    forms("zone", "post", "code.astype(str)", "flag.astype(str)", "grade.astype(str)"),
    lambda text: forms(
        *("{a}.str.upper()", "{a}.str[-1]", "{a}.str[:2]", "({a} + '_' + {b})"),
        *("{a}.str.replace('0', 'o')", "{a}.replace({{'a': 'b'}})", "{a}.where(flag, 'other')"),
        a=text,
        b=text,
    ),
    max_leaves=3,
)
NUMBER = st.deferred(
    lambda: (
        forms("x", "(age / 9)", "zone.map(SCORE)", "({w} / 1000)", "flag.astype(int)", w=WHOLE)
        | forms(
            *("({a} + {b})", "({a} * {b})", "({a} - 2)", "({a} ** 2)", "np.log1p(abs({a}))"),
            *("np.minimum({a}, CAP / 20)", "{a}.clip(1, 4)", "{a}.where({c}, {b})", "(-{a})"),
            *("({a} - {a}.mean())", "np.maximum({a}, {a}.quantile(0.3))", "center({a})"),
            *("({a} / {b}.abs().max())", "{a}.fillna(0)", "({a} * {c})", "np.floor(x)"),
            a=NUMBER,
            b=NUMBER,
            c=FLAG,
        )
    )
)
FLAG = st.recursive(
    forms(
        *("flag", "(x > 2.1)", "(x == 3.3)", "(age >= age.median())", "(grade > 'low')"),
        *("{t}.isin(['a', '2000', '110'])", "(post == '0800')", "(start < '2019-02-01')"),
        *("age.between(30, 50)", "post.str.startswith('2')", "((age & 1) == 1)"),
        t=TEXT,
    ),
    lambda flag: forms("(~{a})", "({a} & {b})", "({a} | {b})", a=flag, b=flag),
    max_leaves=2,
)
FACTOR = forms(
    *("I({a})", "I({a})", "I({c})", "I({t})", "C({t})", "C({w})", "C({t}, Sum)", "grade", "flag"),
    *("C(C({t}), Helmert)", "C(grade, Poly)", "C(zone, Treatment('b'))", "C(code, Diff)", "age"),
    *(
        "pd.cut(age, BREAKS[:1] + BREAKS[2:])",
        "pd.qcut(age, 3)",
        "pd.cut(x, 2)",
        "bs(start.dt.day_of_year, df=3)",
    ),
    *("bs(age, df=4)", "bs(x=x, df=3, degree=2)", "cr(age, df=3)", "standardize(age + {a})"),
    *(
        "np.where({c}, {a}, 0)",
        "np.select([{c}, x > 3], [1, 2], 5)",
        "C(zone, levels=zone.unique())",
    ),
    a=NUMBER,
    c=FLAG,
    t=TEXT,
    w=WHOLE,
)
FORMULA = forms(
    *("{a}", "0 + {a}", "{a} + {b}", "{a}:{b}", "{a} * {b}", "{a} + {a}:{b}"), a=FACTOR, b=FACTOR
)
SAME_TYPE = [
    lambda t: t,
    lambda t: t.astype({"age": "Int32", "code": "UInt8", "flag": "boolean", "zone": "string"}),
    lambda t: t.astype(
        {"age": "int16[pyarrow]", "flag": "bool[pyarrow]", "post": "string[pyarrow]"}
    ),
    lambda t: t.astype({"age": object, "flag": object}),
]
OTHER_TYPE = [
    *SAME_TYPE,
    lambda t: t.astype({"age": float, "code": "float32", "flag": int, "post": int}),
    lambda t: t.astype(dict.fromkeys(["age", "code", "x", "flag", "grade", "start"], str)),
    lambda t: t.astype(dict.fromkeys(["age", "code", "zone", "post"], "category")),
    lambda t: t.assign(grade=t["grade"].astype(str).astype("category"), start=t["start"].dt.date),
    lambda t: t.assign(x=[Decimal(x) for x in t["x"].astype(str)]).astype({"start": "M8[ms]"}),
    lambda t: pl.from_pandas(t),
]


@settings(max_examples=150)
@given(
    FORMULA,
    st.integers(0, 9),
    st.sampled_from(["int64", "int32", "int16"]),
    st.sampled_from(["float64", "float32"]),
    st.sampled_from(SAME_TYPE),
    st.sampled_from(OTHER_TYPE),
)
def test_a_formula_means_one_thing(formula, seed, whole, real, at_fit, later):
    table = portfolio(seed, whole, real)
    with np.errstate(all="ignore"):
        design = patsy.dmatrix(formula, table, NA_action=patsy.NAAction(NA_types=[]))
    names, design = design.design_info.column_names, np.asarray(design)
    assume(np.isfinite(design).all() and design.shape[1] and design.shape[1] < 200)
    size = np.abs(design).max(axis=0)
    assume(not ((size > 0) & (size < 1e-4)).any())  # a column of rounding errors
    coefficients = np.random.default_rng(seed).uniform(-1, 1, len(names)) / (size + (size == 0))
    with caught():
        model = cf.PoissonGLM.from_formula(f"n ~ {formula}", at_fit(table))
    assert model.exog_names == names
    results = model.fit(fixed=dict(zip(names, coefficients, strict=True)))
    expected = results.predict(at_fit(table)).to_numpy()
    close(np.log(expected), design @ coefficients, 0, 1e-9 if real == "float64" else 1e-4)

    results.save("model.json")
    rounding = 1e-12 if real == "float64" else 1e-5
    for same in (results, cf.load("model.json"), pickle.loads(pickle.dumps(results))):
        close(same.predict(later(table)), expected, rounding)
    for row in (0, table["age"].argmax(), table["x"].argmin()):
        close(results.predict(later(table.iloc[[row]])), expected[row], rounding)

"""Random formulas on random column types give the same design matrix as in patsy.

Hypothesis draws each formula from the small grammar below. Its predictions must also stay the same
after saving or pickling, for a single row, and when the columns come in other dtypes.
``close(actual, expected, rtol, atol)`` asserts that numbers agree, and ``caught()`` collects the
warnings of a block, which would otherwise be errors.
"""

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

# The formulas take these constants from this module.
BREAKS = [-np.inf, 3, 40, np.inf]
SCORE = {"a": 1.5, "b": 2.0, "c": 4.0}
CAP = 45


def portfolio(seed, integer_dtype, float_dtype):
    """Return a small table with claim counts ``n`` and a rating factor of each common type."""
    rng = np.random.default_rng(seed)
    n = 48
    return pd.DataFrame(
        {
            "n": rng.poisson(2, n),
            "age": rng.integers(18, 80, n).astype(integer_dtype),
            "code": rng.permutation(np.resize([101, 110, 205], n)).astype(integer_dtype),
            "x": rng.uniform(0.5, 6, n).round(1).astype(float_dtype),
            "flag": rng.permutation(np.resize([True, False], n)),
            "zone": pd.Series(rng.permutation(np.resize(list("abc"), n)), dtype=object),
            "post": pd.Series(
                rng.permutation(np.resize(["0800", "2000", "2010"], n)), dtype=object
            ),
            "grade": pd.Categorical.from_codes(np.arange(n) % 3, ["low", "mid", "high"], True),
            "start": pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )


def code_from(*templates, **slots):
    """Return a strategy that picks a template, and fills each ``{slot}`` from its own strategy."""
    fill = st.fixed_dictionaries(slots)
    return st.builds(lambda text, parts: text.format(**parts), st.sampled_from(templates), fill)


# Each strategy draws the code of an expression with one kind of value.
# patsy leaves small integers to overflow, so the drawn arithmetic stays within them.
INTEGER = code_from("age", "code", "age // 10", "code % 7", "start.dt.year", "grade.cat.codes")
TEXT = st.recursive(
    code_from("zone", "post", "code.astype(str)", "flag.astype(str)", "grade.astype(str)"),
    lambda text: code_from(
        *("{a}.str.upper()", "{a}.str[-1]", "{a}.str[:2]", "({a} + '_' + {b})"),
        *("{a}.str.replace('0', 'o')", "{a}.replace({{'a': 'b'}})", "{a}.where(flag, 'other')"),
        a=text,
        b=text,
    ),
    max_leaves=3,
)
NUMBER = st.deferred(
    lambda: (
        code_from(
            "x", "(age / 9)", "zone.map(SCORE)", "({w} / 1000)", "flag.astype(int)", w=INTEGER
        )
        | code_from(
            *("({a} + {b})", "({a} * {b})", "({a} - 2)", "({a} ** 2)", "np.log1p(abs({a}))"),
            *("np.minimum({a}, CAP / 20)", "{a}.clip(1, 4)", "{a}.where({c}, {b})", "(-{a})"),
            *("({a} - {a}.mean())", "np.maximum({a}, {a}.quantile(0.3))", "center({a})"),
            *("({a} / {b}.abs().max())", "{a}.fillna(0)", "({a} * {c})", "np.floor(x)"),
            a=NUMBER,
            b=NUMBER,
            c=BOOLEAN,
        )
    )
)
BOOLEAN = st.recursive(
    code_from(
        *("flag", "(x > 2.1)", "(x == 3.3)", "(age >= age.median())", "(grade > 'low')"),
        *("{t}.isin(['a', '2000', '110'])", "(post == '0800')", "(start < '2019-02-01')"),
        *("age.between(30, 50)", "post.str.startswith('2')", "((age & 1) == 1)"),
        t=TEXT,
    ),
    lambda flag: code_from("(~{a})", "({a} & {b})", "({a} | {b})", a=flag, b=flag),
    max_leaves=2,
)
FACTOR = code_from(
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
    c=BOOLEAN,
    t=TEXT,
    w=INTEGER,
)
FORMULA = code_from(
    *("{a}", "0 + {a}", "{a} + {b}", "{a}:{b}", "{a} * {b}", "{a} + {a}:{b}"), a=FACTOR, b=FACTOR
)
# These conversions keep each column's kind, so a fit on the result must equal patsy's.
EQUIVALENT_DTYPES = [
    lambda t: t,
    lambda t: t.astype({"age": "Int32", "code": "UInt8", "flag": "boolean", "zone": "string"}),
    lambda t: t.astype(
        {"age": "int16[pyarrow]", "flag": "bool[pyarrow]", "post": "string[pyarrow]"}
    ),
    lambda t: t.astype({"age": object, "flag": object}),
]
# These may change a column's kind, which credfit must undo at prediction.
CONVERTIBLE_DTYPES = [
    *EQUIVALENT_DTYPES,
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
    st.sampled_from(EQUIVALENT_DTYPES),
    st.sampled_from(CONVERTIBLE_DTYPES),
)
def test_a_formula_agrees_with_patsy_in_every_use(
    formula, seed, integer_dtype, float_dtype, convert_for_fit, convert_for_prediction
):
    table = portfolio(seed, integer_dtype, float_dtype)
    with np.errstate(all="ignore"):
        design = patsy.dmatrix(formula, table, NA_action=patsy.NAAction(NA_types=[]))
    names = design.design_info.column_names
    design = np.asarray(design)
    assume(np.isfinite(design).all() and design.shape[1] and design.shape[1] < 200)
    column_size = np.abs(design).max(axis=0)
    assume(not ((column_size > 0) & (column_size < 1e-4)).any())  # a column of rounding errors
    # Each column adds at most 1 to the linear predictor, so that its exponential stays finite.
    divisors = np.where(column_size == 0, 1.0, column_size)
    coefficients = np.random.default_rng(seed).uniform(-1, 1, len(names)) / divisors
    with caught():
        model = cf.PoissonGLM.from_formula(f"n ~ {formula}", convert_for_fit(table))
    assert model.exog_names == names
    results = model.fit(fixed=dict(zip(names, coefficients, strict=True)))
    expected = results.predict(convert_for_fit(table)).to_numpy()
    close(np.log(expected), design @ coefficients, 0, 1e-9 if float_dtype == "float64" else 1e-4)

    results.save("model.json")
    tolerance = 1e-12 if float_dtype == "float64" else 1e-5
    for model_copy in (results, cf.load("model.json"), pickle.loads(pickle.dumps(results))):
        close(model_copy.predict(convert_for_prediction(table)), expected, tolerance)
    for row in (0, table["age"].argmax(), table["x"].argmin()):
        close(results.predict(convert_for_prediction(table.iloc[[row]])), expected[row], tolerance)

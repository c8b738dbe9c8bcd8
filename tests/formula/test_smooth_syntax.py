"""How smooths and credibility terms may be written, what they learn, and what is refused."""

import functools

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.formula.penalised import CredibilityTerm, SmoothTerm
from credfit.model_frame.penalised_terms import check_penalised_sizes
from tests.helpers import allowing, close

BANDS = [40, 25, 30]


@functools.cache
def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(18, 61, 400), "x": rng.lognormal(size=400)})
    rows["u"] = rng.random(400)
    rows["sex"] = rng.choice(["f", "m"], 400)
    rows["zone"] = rng.integers(6, size=400)
    rows["day"] = pd.date_range("2020-01-01", periods=400, freq="3D")
    rows["date"] = rows["day"].dt.date
    rows["lag"] = rows["day"] - rows["day"].min()
    rows["n"] = rng.poisson(1 + rows["zone"])
    return rows


def formula_of(terms, rows=None):
    model = cf.PoissonGLM.from_formula(f"n ~ {terms}", table() if rows is None else rows)
    return model._schema.formula


def smooth_of(terms, rows=None):
    (smooth,) = formula_of(terms, rows).penalised
    return smooth


@pytest.mark.parametrize(
    ("terms", "main_effects"),
    [
        ("s(age, by=sex)", ["sex"]),
        ("s(age, by=sex) + sex + s(u, by=C(sex))", ["sex"]),
        ("s(age, by=sex) + C(sex, Treatment('m'))", ["C(sex, Treatment('m'))"]),
        ("s(age, by=zone) + C(zone)", ["C(zone)"]),
        ('s(age, by=I(sex=="m")) + I(sex=="m")', ['I(sex == "m")']),
        ("s(age, by=sex) + C(sex):u", ["C(sex)", "C(sex):u"]),
        ("s(age) + s(age, by=sex)", ["sex"]),
    ],
)
def test_the_main_effect_of_by_is_there_once(terms, main_effects):
    assert [term.name for term in formula_of(terms).terms] == ["Intercept", *main_effects]


def test_a_row_has_its_splines_in_the_columns_of_its_own_level():
    smooth = smooth_of("s(age, by=sex, k=4, shape='increasing')")
    assert (smooth.name, smooth.size, smooth.shape) == ("s(age, by=sex)", 8, "increasing")
    basis = smooth.basis([np.array([[18.0, 18.0, 60.0]]), np.array([1, 0, 1], dtype=np.int8)])
    sixths = [[0, 0, 0, 0, 1, 4, 1, 0], [1, 4, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 4, 1]]
    close(6 * basis.matrix[basis.codes].toarray(), sixths, 0, 1e-14)


def test_quantile_knots_are_the_quantiles():
    close(smooth_of("s(x, knots='quantile', k=7)").knots, table()["x"].quantile(np.r_[:5] / 4))


@pytest.mark.parametrize("tied_quantile", [0.0, 0.5, 1.0])
def test_quantile_knots_spread_over_the_other_rows_if_most_are_tied(tied_quantile):
    tied_value = table()["x"].quantile(tied_quantile)
    rows = table().assign(x=table()["x"].mask(table().index < 240, tied_value))
    knots = smooth_of("s(x, knots='quantile')", rows).knots
    assert knots == smooth_of("s(x, knots='quantile')", rows[::-1]).knots
    counts, _ = np.histogram(rows["x"][240:], knots)
    assert len(knots) == 8 and counts.sum() == 160 and counts.max() <= 160 / 5


def test_there_may_be_more_quantile_knots_than_values():
    knots = smooth_of("s(zone, knots='quantile', k=13)").knots
    assert (len(knots), knots[0], knots[-1]) == (11, 0, 5) and (np.diff(knots) > 0).all()


@pytest.mark.parametrize(
    "arguments",
    ["knots=BANDS", "knots=[18, 25, 30, 30, 40, 60], k=7", "knots=np.r_[0, 10, BANDS, 99]"],
)
def test_listed_knots_are_sorted_and_end_with_the_data(arguments):
    smooth = smooth_of(f"s(age, {arguments})")
    assert (smooth.knots, smooth.k) == ((18, 25, 30, 40, 60), 7)


def test_crowded_knots_are_told_of_quantiles():
    rows = table().assign(x=table()["x"] ** 3)
    with pytest.warns(cf.DataWarning, match='Add knots="quantile"'):
        formula_of("s(x)", rows)
    assert smooth_of("s(x, knots='quantile')", rows).high == (rows["x"].max(),)


def test_the_spellings_of_mgcv_are_our_terms():
    assert smooth_of("te(age, u, k=5)") == smooth_of("s(age, u, k=5)")
    (term,) = formula_of("s(zone, bs='re') + (1 | zone)").penalised
    assert (term.name, term.size) == ("1 | zone", 6)


def test_any_other_te_keeps_its_meaning():
    with pytest.warns(cf.DataWarning, match=r"one column, the product.*write s\(x, y\)"):
        assert formula_of("te(np.log(age), u)").names[1:] == ("te(np.log(age), u)",)

    def te(first, second):
        return first + second

    results = cf.PoissonGLM.from_formula("n ~ te(age, u)", table()).fit()
    close(results.params, cf.PoissonGLM.from_formula("n ~ I(age + u)", table()).fit().params)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(age, shape='decresing')", "Did you mean 'decreasing'"),
        ("s(age, shape=increasing)", 'shape="increasing", with quotes'),
        ("s(age, u, shape='increasing')", "only a curve takes shape="),
        ("s(age, u, knots='quantile')", "only a curve takes knots="),
        ("s(age, knots=5)", "For the number of B-splines, write k="),
        ("s(age, knots='even')", '"quantile" or a list'),
        ("s(age, knots=[30, np.nan])", "finite numbers"),
        ("s(age, knots=c(30, 40))", r"Write a list as \[1, 2\]"),
        ("s(age, knots=[100, 200])", "from 18 to 60, and no knot lies between"),
        ("s(age, knots=[30], k=10)", "give k=5 and not k=10"),
        ("s(age, knots=np.arange(19, 59, 0.5))", "may have 48 at most"),
        ("s(age) + s(age, shape='increasing')", "twice"),
        ("s(age, by=zone)", r"Write by=C\(zone\)"),
        ("s(age, by=age)", "both as an input and in by="),
        ("s(age, by=sex) + (1 | sex)", "comes with by="),
        ("s(age, u, by=sex, k=40)", "3,203 columns"),
        ("sex:s(age)", r"s\(x, by=factor\)"),
        ("s(age, bs='cr')", "leave bs= out"),
        ("s(age, bs='mpd')", 'shape="decreasing"'),
        ("s(age, zone, bs='re')", r"\(1 \| a:b\) for pairs"),
        ("s(age, sp=1)", "fixed="),
        ("te(age, u, k=[5, 5])", r"k must be a whole number.*not \[5, 5\]"),
        ("s(age, xt=1)", "takes k=, by=, shape= and knots="),
        ("ti(age, u)", r"write s\(x, y\)"),
        ("s(lag)", r"Write s\(lag.dt.days\)"),
    ],
)
def test_a_smooth_that_cannot_be_fitted_says_what_to_write(terms, message):
    with pytest.raises(cf.DataError, match=message):
        formula_of(terms)


@pytest.mark.parametrize("column", ["day", "date"])
def test_the_advice_on_a_smooth_of_dates_works(column):
    with pytest.raises(cf.DataError, match="holds dates") as refusal:
        formula_of(f"s({column})")
    advice = str(refusal.value).partition("Write ")[2].partition(" for a trend")[0]
    close(smooth_of(advice).low, [2020 + 1 / 366])


@functools.cache
def fit_with_many_terms():
    terms = "s(age, k=4) + s(age, by=sex, k=4) + s(x, by=sex, k=4) + te(age, u, k=4) + (1 | zone)"
    model = cf.PoissonGLM.from_formula(f"n ~ {terms}", table())
    with allowing("handful of rows"):
        return model.fit(fixed={name: 0.1 for name in model.data.param_names if "var" in name})


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("s(age)", ["age", "s(age, k=4)", 's(age, knots=[1, 2], shape="increasing")']),
        ("s(age, by=sex)", ["age, by=sex", "s(age,k = 4,by = sex)"]),
        ("s(x, by=sex)", ["x", "s(x)"]),
        ("s(age, u)", ["te(age, u, k=4)", "age, u"]),
        ("1 | zone", ["zone", "(1|zone)", 's(zone, bs="re")']),
    ],
)
def test_a_term_is_found_by_any_of_its_spellings(name, spellings):
    results = fit_with_many_terms()
    assert name in results.terms.index
    for spelling in spellings:
        assert results.term_effects(spelling).equals(results.term_effects(name))


@pytest.mark.parametrize("name", ["PoissonGLM", "TweedieGLM"])
def test_a_glm_may_have_a_credibility_term_in_its_groups(name):
    rows = table().assign(copy=table()["zone"])
    own, copied = (
        getattr(cf, name)
        .from_formula(f"n ~ (1 | {column})", rows, groups="zone")
        .fit(fixed={"power": 1.5} if name == "TweedieGLM" else None)
        for column in ("zone", "copy")
    )
    close(own.predict_premium(rows), copied.predict_premium(rows))


def sizes_are_accepted(levels, n_columns):
    smooth = SmoothTerm("s(x)", (0,), 10, (0.0,), (1.0,), is_whole=False)
    terms = [CredibilityTerm("1 | g", (1,), (n,), np.broadcast_to(0, n)) for n in levels]
    try:
        check_penalised_sizes((*terms, smooth), n_columns - smooth.size)
    except cf.DataError:
        return False
    return True


def test_the_limits_on_the_sizes_of_terms():
    assert sizes_are_accepted([2_000_000, 2_000_000], 30)
    assert not sizes_are_accepted([2_000_000, 2_000_000, 1], 30)
    assert not sizes_are_accepted([2_000_001], 11)
    assert sizes_are_accepted([40_000], 3_000)
    assert not sizes_are_accepted([], 3_001)

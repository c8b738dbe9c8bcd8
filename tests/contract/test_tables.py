"""Every model must handle real tables alike: any row order or dtype, gaps, and impossible values.

``MODELS`` has a simulator for each model class, and ``for_models`` runs a test for each class's
``name``. ``tables(name)`` returns five simulated years to fit on and a sixth to price. Their
columns are id, year, region, zone, x, the response y, and v, which is the exposure, claim count or
weight. ``fitted(name)`` is the ordinary fit to the five years. ``filed(name, table, formula)`` is a
quick fit with every parameter fixed, at its true value where it has one. ``close(actual, expected,
rtol, atol)`` is numpy's ``assert_allclose``.

``same_fit`` compares two fits' parameters and likelihoods. ``COUNTS``, ``SEVERITY`` and ``LINEAR``
list the models of claim counts, of claim sizes and of linear credibility. ``MIXED`` lists all that
use a policyholder's experience, which is all but the GLMs.
"""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import (
    COUNTS,
    LINEAR,
    MIXED,
    SEVERITY,
    close,
    filed,
    fitted,
    for_models,
    same_fit,
    tables,
)

CONVERSIONS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda t: t.astype(object),
    "string": lambda t: t.astype({"zone": "string", "id": "Int32"}),
    "category": lambda t: t.astype(
        {
            "zone": pd.CategoricalDtype(["0", "a", "b", "c", "d"]),
            "id": "category",
            "year": "category",
        }
    ),
    "decimal": lambda t: t.assign(
        y=[Decimal(repr(y)) for y in t["y"]], x=[Decimal(repr(x)) for x in t["x"]]
    ),
    "float ids": lambda t: t.astype({"id": float, "year": float}),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
}


@for_models()
def test_row_order_and_index_do_not_matter(name):
    train, test = tables(name)
    shuffled = train.sample(frac=1, random_state=0).set_axis(np.arange(len(train)) % 7)
    before = shuffled.copy()
    results = MODELS[name].build(shuffled).fit()
    same_fit(results, fitted(name), 1e-5)
    pd.testing.assert_frame_equal(shuffled, before)
    renewals = test.iloc[::-1].set_index(["zone", "region"], drop=False)
    premiums = results.predict_premium(renewals)
    assert premiums.index.equals(renewals.index)
    close(premiums, fitted(name).predict_premium(test)[::-1], 1e-5)
    used = shuffled[shuffled["v"] > 0]
    assert results.fittedvalues.index.equals(used.index)
    close(results.fittedvalues + results.resid_response, used["y"], 1e-9, 1e-12)
    assert np.isfinite(results.resid_pearson).all()


@for_models()
def test_a_later_change_to_the_table_does_not_reach_the_model(name):
    train, test = tables(name)
    results = filed(name, train)
    train.loc[:, ["x", "y", "v"]] = 1
    close(results.predict_premium(test), filed(name).predict_premium(test), 1e-13)


@for_models()
def test_a_series_is_aligned_by_index_or_refused(name):
    train = tables(name)[0]
    role = MODELS[name].role  # This is the keyword that takes v, such as "exposure".
    backwards = train["v"].iloc[::-1]
    close(filed(name, **{role: backwards}).llf, filed(name).llf, 1e-13)
    with pytest.raises(cf.DataError, match="index of"):
        filed(name, **{role: backwards.reset_index(drop=True)})
    with pytest.raises(cf.DataError, match="one value for each"):
        filed(name, **{role: [1, 2]})


@for_models()
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_column_types_do_not_change_the_fit_or_the_premiums(name, kind):
    train, test = tables(name)
    results = filed(name, CONVERSIONS[kind](train))
    same_fit(results, filed(name))
    close(
        results.predict_premium(CONVERSIONS[kind](test)), filed(name).predict_premium(test), 1e-12
    )


@for_models()
def test_a_boolean_factor_may_be_nullable_in_the_fit_and_integer_in_pricing(name):
    train, test = (t.assign(big=t["x"] > 0) for t in tables(name))
    formula = "y ~ x + big"
    expected = filed(name, train, formula)
    results = filed(name, train.astype({"big": "boolean"}), formula)
    assert "big[T.True]" in results.params
    close(results.predict_premium(test.astype({"big": int})), expected.predict_premium(test), 1e-13)


@for_models()
def test_missing_values_are_left_out_in_one_warning(name):
    train = tables(name)[0].astype({"id": "Int64", "v": float})
    rows = train.index[train["v"] > 0][[0, 10, 20, 30, 40]]
    broken = train.copy()
    missing_values = {"x": np.inf, "zone": None, "id": pd.NA, "v": np.nan, "y": np.nan}
    for row, (column, value) in zip(rows, missing_values.items(), strict=True):
        broken[column] = broken[column].mask(broken.index == row, value)
    with pytest.warns(cf.DataWarning) as raised:
        results = filed(name, broken)
    assert len(raised) == 1
    assert raised[0].filename.endswith("simulators.py")  # It points at the caller of credfit.
    assert all(f"(index {row})" in str(raised[0].message) for row in rows)
    assert "Left out" in str(results.summary())
    same_fit(results, filed(name, train.drop(rows)))


@for_models()
def test_rows_are_left_out_before_transforms_learn(name):
    train, test = (t.assign(size=t["x"].clip(-1, 1) + 2) for t in tables(name))
    train.loc[train.index[:2], "size"] = [np.nan, -5.0]
    train.loc[train.index[2], ["size", "x"]] = [900.0, np.nan]
    formula = "y ~ x + bs(np.log(size), df=4) + center(size)"
    with pytest.warns(cf.DataWarning, match="bs"):
        results = filed(name, train, formula)
    close(results.predict(test), filed(name, train.iloc[3:], formula).predict(test), 1e-12)


@for_models()
def test_a_missing_value_at_prediction_gives_nan(name):
    test = tables(name)[1].astype({"id": float})
    expected = fitted(name).predict_premium(test)
    test.loc[test.index[0], "x"] = np.nan
    test.loc[test.index[1], "zone"] = None
    with pytest.warns(cf.DataWarning, match="Not priced"):
        premiums = fitted(name).predict_premium(test)
    assert premiums.iloc[:2].isna().all()
    close(premiums.iloc[2:], expected.iloc[2:], 1e-13)
    with pytest.warns(cf.DataWarning, match="Not priced"):
        assert fitted(name).explain_premium(test.iloc[:1]).isna().all(axis=None)
    if name in MIXED:
        test.loc[test.index[2], "id"] = np.nan
        with pytest.warns(cf.DataWarning, match="'id' is missing"):
            assert np.isnan(fitted(name).predict_premium(test).iloc[2])


@for_models(MIXED)
def test_ids_match_between_text_and_numbers(name):
    train, test = tables(name)
    expected = filed(name).predict_premium(test)
    close(filed(name).predict_premium(test.astype({"id": str})), expected, 1e-13)
    close(
        filed(name, train.astype({"id": str})).predict_premium(test.astype({"id": float})),
        expected,
        1e-13,
    )
    with pytest.warns(cf.DataWarning, match="new customer"):
        filed(name).predict_premium(test.assign(id="P" + test["id"].astype(str)))


@for_models(MIXED)
def test_long_ids_stay_exact(name):
    """Ids near 10**17 would merge if they passed through floats, as a missing id invites."""
    train, test = (t.assign(id=t["id"] + 10**17) for t in tables(name))
    results = filed(name, train)
    expected = filed(name).predict_premium(tables(name)[1])
    decimals = test.assign(id=[Decimal(i) for i in test["id"]])
    for table in (decimals, pa.Table.from_pandas(decimals)):
        close(results.predict_premium(table), expected, 1e-13)
    with_missing_id = test.astype({"id": "Int64"}).assign(
        id=lambda t: t["id"].mask(t.index == t.index[0])
    )
    arrow = pa.Table.from_pandas(with_missing_id).replace_schema_metadata()
    for table in (pl.from_pandas(with_missing_id), arrow, with_missing_id.astype({"id": object})):
        with pytest.warns(cf.DataWarning, match="1 row.*missing"):
            close(results.predict_premium(table)[1:], expected[1:], 1e-13)


@for_models([name for name in MIXED if name != "Hierarchical"])
@pytest.mark.parametrize("convert", [pa.array, lambda ids: pa.chunked_array([ids]), pl.Series])
def test_groups_may_be_an_arrow_or_polars_column(name, convert):
    train, _ = tables(name)
    ids = convert(train["id"].map(str).tolist())
    same_fit(filed(name, groups=ids), filed(name))


@for_models(MIXED)
def test_leading_zeros_make_another_id(name):
    """The texts "7" and "007" are two policyholders, so the number 7 is ambiguous in pricing."""
    train, test = tables(name)
    results = filed(name, train.assign(id=train["id"].astype(str).replace("8", "007")))
    assert results.n_groups == filed(name).n_groups
    with pytest.raises(cf.DataError, match="'007'"):
        results.predict_premium(test)


@for_models()
@pytest.mark.parametrize(
    "spell",
    [
        lambda k: pd.Timestamp(2001 + k, 7, 1),
        lambda k: pd.Period("2019-10", "M") + k,
        lambda k: pd.Period("2019-10", "6M") + k,
        lambda k: pd.Period("2019", "2Y") + k,
        lambda k: (pd.Timestamp(2018 + k, 1, 1) - pd.Timestamp("1899-12-30")).days,
        lambda k: str(pd.Period("2019Q3") + k),
        lambda k: int((pd.Period("2019-10", "M") + k).strftime("%Y%m")),
        lambda k: str((pd.Period("2019Q3") + k).end_time.date()),
    ],
)
def test_the_spelling_of_the_periods_does_not_matter(name, spell):
    """``spell(k)`` writes period k as a date, a Period, a spreadsheet's serial number or text."""
    train, test = tables(name)
    spelling = {2015 + k: spell(k) for k in range(6)}
    results = filed(name, train.assign(year=train["year"].map(spelling)))
    same_fit(results, filed(name))
    close(
        results.predict_premium(test.assign(year=test["year"].map(spelling))),
        filed(name).predict_premium(test),
        1e-12,
    )


@for_models()
def test_time_without_an_order_is_refused(name):
    train, _ = tables(name)
    letter_of_year = dict(zip(range(2015, 2020), "vwxyz", strict=True))
    with pytest.raises(cf.DataError, match="time column 'year'"):
        filed(name, train.assign(year=train["year"].map(letter_of_year)))


@for_models(COUNTS)
def test_splitting_a_periods_exposure_over_two_rows_changes_no_premium(name):
    train, test = tables(name)
    split_rows = pd.concat([train.assign(v=train["v"] / 4, y=0), train.assign(v=train["v"] * 0.75)])
    close(filed(name, split_rows).predict_premium(test), filed(name).predict_premium(test), 1e-9)


@for_models(SEVERITY)
def test_dependence_warns_of_several_rows_in_a_period(name):
    train = tables(name)[0]
    with pytest.warns(cf.DataWarning, match="row by row"):
        filed(name, pd.concat([train, train.head(20)]))


@for_models()
def test_histories_with_one_period_gaps_or_late_entry_are_priced(name):
    train, test = tables(name)
    ragged = train.sample(frac=0.45, random_state=1)
    assert (ragged.groupby("id").size() == 1).any()
    assert np.isfinite(filed(name, ragged).predict_premium(test)).all()


@for_models([*COUNTS, *LINEAR])
def test_rows_without_exposure_or_claims_are_left_out(name):
    train, test = tables(name)
    train.loc[train.index[1:4], ["v", "y"]] = 0
    with pytest.warns(cf.DataWarning, match="3 rows.*is 0"):
        same_fit(filed(name, train), filed(name, train.drop(train.index[1:4])))
    if name in COUNTS:
        assert (fitted(name).predict_premium(test.assign(v=0)) == 0).all()


@for_models()
def test_impossible_values_are_refused_with_their_row(name):
    changes = [({"v": -1}, "negative")]
    if name in COUNTS:
        changes += [
            ({"v": 0, "y": 1}, "although there is a claim"),
            ({"y": -1}, "negative"),
            ({"y": 0.5}, "whole"),
        ]
    if name in SEVERITY:
        changes.append(({"v": 1.5}, "whole"))
    for change, message in changes:
        train = tables(name)[0].astype({"v": float, "y": float})
        train.loc[7, list(change)] = list(change.values())
        with pytest.raises(cf.DataError, match=rf"{message}.*index 7"):
            MODELS[name].build(train)


@for_models(SEVERITY)
def test_rows_whose_count_and_amount_disagree_are_left_out(name):
    train = tables(name)[0]
    paid = train.index[train["v"] > 0][:2]
    claim_free = train.index[train["v"] == 0]
    with pytest.warns(cf.DataWarning, match="2 rows.*paid claims only"):
        same_fit(
            filed(name, train.assign(y=train["y"].mask(train.index.isin(paid), -5.0))),
            filed(name, train.drop(paid)),
        )
    with pytest.warns(cf.DataWarning, match="an amount but a count of 0"):
        same_fit(
            filed(name, train.assign(y=train["y"].mask(train.index == claim_free[0], 9.0))),
            filed(name),
        )
    # The 0 / 0 of a claim-free row is no disagreement, and gives no warning.
    same_fit(
        filed(name, train.assign(total=train["y"] * train["v"]), "I(total / v) ~ zone + x"),
        filed(name),
    )


@for_models()
def test_too_little_data_is_refused_unless_all_parameters_are_fixed(name):
    train, test = tables(name)
    case = MODELS[name]
    with pytest.raises(cf.DataError, match="no row"):
        case.build(train.iloc[:0])
    with pytest.raises(cf.DataError, match="cannot be estimated from"):
        case.build(train[train["v"] > 0].query("y != 0").drop_duplicates("zone")).fit()
    if name in COUNTS or name in SEVERITY:
        with pytest.raises(cf.DataError, match="no claim"):
            case.build(train.assign(y=0, v=int(name in COUNTS))).fit()
    if name in MIXED:
        with pytest.raises(cf.DataError, match="One policyholder"):
            case.build(train.assign(id=1, region=1), "y ~ x").fit()
    one_row_fit = filed(name, train[train["v"] > 0].head(1), "y ~ x")
    assert one_row_fit.nobs == 1 and one_row_fit.bse.isna().all()
    assert np.isfinite(one_row_fit.predict_premium(test)).all()


@for_models()
def test_a_misspelt_name_gets_a_suggestion(name):
    train, test = tables(name)
    case = MODELS[name]
    for call, nearest in [
        (lambda: case.build(train, "y ~ zome"), "zone"),
        (lambda: case.build(train, time="yaer"), "year"),
        (lambda: case.build(train, ofset="x"), "offset"),
        (lambda: case.build(train).fit(fixd={}), "fixed"),
        (lambda: case.build(train).fit(fixed={"zone[T.bb]": 0}), r"zone\[T.b\]"),
        (lambda: fitted(name).predict(test, unsen="nan"), "unseen"),
        (lambda: fitted(name).predict(test, unseen="bsae"), "base"),
    ]:
        with pytest.raises(cf.DataError, match=f"Did you mean '{nearest}'"):
            call()


@for_models()
def test_a_covariate_may_be_named_like_a_parameter_or_a_function(name):
    train, test = tables(name)
    names = ["r", "k", "p", "phi", "gamma", "sigma2", "C", "sum insured"]
    train, test = (
        t.assign(**{n: np.sin(t["x"] * (i + 2)) for i, n in enumerate(names)})
        for t in (train, test)
    )
    formula = 'y ~ x + r + k + p + phi + gamma + sigma2 + C + C(zone) + Q("sum insured")'
    results = filed(name, train, formula)
    assert results.params.index.is_unique
    for taken in set(names) & set(results.structural_params.index):
        assert f'Q("{taken}")' in results.fe_params
    assert np.isfinite(results.predict_premium(test)).all()

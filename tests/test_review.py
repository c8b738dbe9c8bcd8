"""The exhibits of a rate review: actual against expected, rate changes, and their charts.

``motor()`` gives the training and the test rows of a simulated motor portfolio, and ``motor_fit``
the named model fitted on the first. ``close`` asserts that numbers agree, within a relative and
an absolute tolerance if these are given.
``tables(name)`` and ``fitted(name)`` give rows drawn from the named model, and its fit to them.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import credfit as cf
from tests.helpers import allowing, close, fitted, motor, motor_fit, tables


def test_actual_against_expected_with_limits_by_policyholder():
    rows = pd.concat(motor()).assign(year=2030)
    results = motor_fit("MVNB")
    table = cf.actual_vs_expected({"new": results, "flat": rows["exposure"]}, rows, by="sex")
    assert table.index.tolist() == [(m, s) for m in ("new", "flat") for s in ("female", "male")]
    for name, premium in {"new": results.predict_premium(rows), "flat": rows["exposure"]}.items():
        for sex, group in rows.assign(premium=premium).groupby("sex"):
            # The log of the ratio is the intercept of a Poisson model with the premium as exposure.
            claims = group["claims"].to_numpy()
            expected = group["premium"].to_numpy()
            model = sm.GLM(claims, np.ones(len(group)), sm.families.Poisson(), exposure=expected)
            clusters = {"groups": group["policy"].to_numpy()}
            fit = model.fit(cov_type="cluster", cov_kwds=clusters, tol=1e-12)
            margin = stats.t.ppf(0.975, group["policy"].nunique() - 1) * fit.bse.item()
            ratios = np.exp(fit.params.item() + np.array([0, -margin, margin]))
            close(
                table.loc[name, sex],
                [*group[["exposure", "claims", "premium"]].sum(), *ratios],
                1e-6,
            )


def test_numbers_are_cut_into_bands_of_equal_volume_and_missing_ones_stand_apart():
    table = pd.DataFrame({"x": [*range(1, 9), np.nan], "w": [3, 1, 1, 1, 1, 1, 1, 3, 5], "y": 2.0})
    result = cf.actual_vs_expected(
        {"m": table["w"]}, table, by="x", bins=3, actual="y", weights="w"
    )
    bands = [(band.left, band.right) for band in result.loc["m"].index[:3]]
    assert bands == [(1, 2), (3, 6), (7, 8)]
    assert np.isnan(result.loc["m"].index[3])
    close(
        result[["volume", "actual", "expected"]].T, [[4, 4, 4, 5], [8, 8, 8, 10], [10, 4, 10, 25]]
    )
    assert result["lower"].isna().tolist() == [False, False, False, True]
    whole = cf.actual_vs_expected({"m": table["w"]}, table, by="x", bins=8, actual="y")
    assert whole.loc["m"].index[:8].tolist() == list(range(1, 9))


def test_claim_sizes_are_weighted_by_their_counts():
    results = motor_fit("MVGP")
    test = motor()[1]
    premium = results.predict_premium(test, counts="claims") * test["claims"]
    expected = test.assign(m=premium).groupby("cover")[["claims", "total", "m"]].sum()
    close(cf.actual_vs_expected({"": results}, test, by="cover").iloc[:, :3], expected)


def test_rate_change_by_band_and_by_label():
    old = pd.Series([100, 100, 200, 50, 0, 0], list("abcdef"))
    new = pd.Series([110, 111, 100, 50, 5, 0], old.index)[::-1]
    table = cf.pricing.rate_change(old, new, bands=[-0.5, 0.1])
    close(table, [[1, 200, 100, -0.5], [3, 150, 160, 1 / 15], [2, 100, 116, 0.16]])
    labels = pd.Series(["y", "y", "x", None, "x", "x"], old.index, name="zone")
    table = cf.pricing.rate_change(old, new, by=labels)
    close(table, [[3, 200, 105, -0.475], [2, 200, 221, 0.105], [1, 50, 50, 0]])
    assert table.index[:2].tolist() == ["x", "y"]
    assert table.index.name == "zone"


def test_the_usual_bands_and_bad_input():
    changes = np.array([-50, -25, -10, -5, 5, 10, 25, 50])
    table = cf.pricing.rate_change(np.full(16, 100), 100 + np.r_[changes, changes + 0.01])
    assert table["policies"].tolist() == [1, *[2] * 7, 1]
    with pytest.warns(cf.DataWarning, match="1 row"):
        assert cf.pricing.rate_change([1, np.nan], [2, 3])["new"].sum() == 2
    for old, bands, cause in (
        ([-1], [0], "negative"),
        ([np.nan], [0], "both"),
        ([1], [1, 1], "rising"),
    ):
        with pytest.raises(cf.DataError, match=cause):
            cf.pricing.rate_change(old, [1], bands=bands)


def test_lapsed_and_new_policies_are_left_out_of_a_rate_change():
    old = pd.Series([50, 100, 200], ["1", "2", "3"])
    new = pd.Series([180, 999, 120], [3, 4, 2])  # the ids as numbers, and in another order
    message = r"1 row \(index '1'\) only in old \(lapsed\); 1 row \(index 4\) only in new"
    with pytest.warns(cf.DataWarning, match=message):
        table = cf.pricing.rate_change(old, new, bands=[0])
    close(table, [[1, 200, 180, -0.1], [1, 100, 120, 0.2]])
    with pytest.warns(cf.DataWarning, match=message):
        ax = cf.plots.rate_change(old, new, by=pd.Series(["c", "b", "a"], old.index))
    close([bar.get_height() for bar in ax.patches], [-0.1, 0.2])
    with pytest.warns(cf.DataWarning, match="lapsed"):
        table = cf.pricing.rate_change(old, new.drop(4), by=["c", "b", "a"])
    close(table["change"][["a", "b"]], [-0.1, 0.2])
    with pytest.warns(cf.DataWarning, match="by lacks 1 row"):
        table = cf.pricing.rate_change(old, 2 * old, by=pd.Series(["a", "a"], ["3", "1"]))
    close(table["old"], [250, 100])
    with pytest.warns(cf.DataWarning, match="in the order of new"):
        table = cf.pricing.rate_change(old, old[::-1], by=["a", "b", "b"])
    close(table["old"], [200, 150])


def test_premiums_that_cannot_be_paired():
    old = pd.Series([1.0, 2.0], ["a", "b"])
    for index, cause in ((["c", "d"], "no label in common"), (["a", "a"], "'a' repeat")):
        with pytest.raises(cf.DataError, match=cause):
            cf.pricing.rate_change(old, old.set_axis(index))
    with pytest.raises(cf.DataError, match="by is an array"), allowing("Left out"):
        cf.pricing.rate_change(old, old.set_axis(["b", "c"]), by=["x", "y"])
    with pytest.raises(cf.DataError, match=r"lacks 1 row \(index 'c'\)"):
        cf.pricing.cap_factors(old, old.set_axis(["b", "c"]), lower=0, upper=2)


def test_todays_premiums_lack_the_new_business():
    table = pd.DataFrame({"y": [10.0, 20.0, 30.0]}, [2, 3, 4])
    today = pd.Series([23.0, 99.0, 11.0], [3, 1, 2])
    with pytest.warns(cf.DataWarning, match=r"1 row \(index 4\) where a premium"):
        scores = cf.validate({"today": today}, table, actual="y")
    close(scores[["nobs", "mae"]], [[2, 2]])
    with pytest.raises(cf.DataError, match="does not match"):  # row numbers are no labels
        cf.validate({"today": today.reset_index(drop=True)}, table, actual="y")


def test_the_charts_show_the_tables():
    results = motor_fit("MVNB")
    test = motor()[1]
    table = cf.actual_vs_expected({"": results}, test, by="driver_age", bins=4)
    points, _, (bars,) = cf.plots.actual_vs_expected(
        results, test, by="driver_age", bins=4
    ).containers[0]
    close(points.get_ydata().astype(float), table["ratio"])
    close(np.array(bars.get_segments())[:, :, 1], table[["lower", "upper"]])
    old = results.predict(test)
    new = results.predict_premium(test)
    for by, column in ((None, "policies"), (test["cover"], "change")):
        heights = [bar.get_height() for bar in cf.plots.rate_change(old, new, by=by).patches]
        close(heights, cf.pricing.rate_change(old, new, by=by)[column])


def test_holding_out_whole_policyholders():
    table = motor()[0]
    train, test = cf.holdout_split(table, groups="policy", seed=1)
    assert test["policy"].nunique() == round(0.2 * table["policy"].nunique())
    assert not {*train["policy"]} & {*test["policy"]}
    pd.testing.assert_frame_equal(pd.concat([train, test]).sort_index(), table)
    assert cf.holdout_split(table[::-1], groups="policy", seed=1)[1][::-1].equals(test)
    assert not cf.holdout_split(table, groups="policy", seed=2)[1].equals(test)
    assert [*map(len, cf.holdout_split(table[:10], share=0.1))] == [9, 1]
    for options in ({"share": 0.01}, {"share": 0.99}, {"periods": 2}):
        with pytest.raises(cf.DataError, match=r"empty|needs time"):
            cf.holdout_split(table[:10], **options)


def test_a_hierarchy_has_a_premium_for_each_level():
    results = fitted("Hierarchical")
    test = tables("Hierarchical")[1]
    parts = results.explain_premium(test)
    close(parts["premium_id"], parts["premium"])
    newcomers = pd.concat([test.assign(id=-test["id"]), test[:1]])
    close(parts["premium_region"], results.predict_premium(newcomers)[:-1])


def test_the_same_name_in_two_branches_of_a_hierarchy_is_two_nodes():
    table = tables("Hierarchical")[0].assign(state=lambda t: t["region"] // 5)
    fits = [
        cf.Hierarchical.from_formula("y ~ 1", rows, groups=["state", "region", "id"])
        for rows in (table, table.assign(region=table["region"] % 5))
    ]
    fixed = {"sigma2": 2, "tau2_state": 1, "tau2_region": 1, "tau2_id": 1}
    close(*(np.sort(model.fit(fixed=fixed).predict_premium()) for model in fits))

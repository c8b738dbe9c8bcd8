"""Edits of a rate table, and what its summary and its chart say about them."""

import re

import numpy as np
import pytest
from scipy import optimize

import credfit as cf
from tests.helpers import close
from tests.rates.portfolios import (
    counts,
    full_rates,
    full_tariff,
    portfolio,
    relativities,
    renewals,
)


def total(rates):
    return rates.predict_premium(renewals()).sum()


def shown_effects(rates):
    return re.findall(r"(?:about )?[+-]\d+\.\d\d%", str(rates.summary().tables[1]))


def test_an_override_sets_exactly_those_rows():
    rates = full_rates()
    edge = rates.tables["value"]["lower"][3]
    changes = {
        "cover": {"fire": 1.1},
        "postcode": {1010: 2.0, "(not listed)": 0.5},
        "value": {-np.inf: 0.3, edge: 0.4},
        "broker": {"007": 3.0, "case": 4.0},
    }
    for name, change in changes.items():
        expected = relativities(rates, name).to_dict() | change
        edited = rates.override(name, change)
        assert relativities(edited, name).to_dict() == expected
        assert edited.base_rate == rates.base_rate
    assert relativities(rates, "cover")["fire"] != 1.1
    table = rates.override("cover, is_fleet", {("fire", True): 2}).tables["cover, is_fleet"]
    assert table.query("relativity == 2").iloc[:, :2].to_numpy().tolist() == [["fire", True]]


def test_changing_a_copy_of_a_table_changes_nothing():
    before = total(full_rates())
    table, experience = full_rates().tables["cover"], full_rates().experience
    table.loc[:, "relativity"] = 9.0
    experience.loc[:] = 9.0
    assert total(full_rates()) == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda r: r.override("covers", {"fire": 1}), "no table 'covers'. Did you mean 'cover'"),
        (lambda r: r.override("cover", {"fires": 1}), "no level 'fires'. Did you mean 'fire'"),
        (lambda r: r.override("postcode", {1: 1}), "no level 1"),
        (lambda r: r.override("value", {20.123: 1}), "named by its lower edge"),
        (lambda r: r.override("cover, is_fleet", {"fire": 1}), "a tuple of 2"),
        (lambda r: r.override("postcode", {1000: 1, "1000": 2}), "given twice"),
        (lambda r: r.override("cover", {"fire": 0}), "must be a positive number"),
        (lambda r: r.override("cover", {"fire": np.nan}), "must be a positive number"),
        (lambda r: r.override("cover", {"fire": "1.1"}), "must be a positive number"),
        (lambda r: r.override("cover", 1.1), "by level"),
        (lambda r: r.monotone("age", "falling"), "direction='falling'"),
        (lambda r: r.monotone("cover, is_fleet", "increasing"), "no single order"),
        (lambda r: r.override("cover", {"fire": 0.01}).rounded(1), "would be rounded to 0"),
        (lambda r: r.rounded(1.5), "whole number"),
        (lambda r: r.rebalance(renewals().assign(exposure=0)), "no total to keep"),
    ],
)
def test_a_bad_edit(edit, message):
    with pytest.raises(cf.DataError, match=message):
        edit(full_rates())


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_is_the_weighted_least_squares_solution(direction, sign):
    before = full_rates().tables["age"]
    # A monotone sequence is a constant, of either sign, plus steps that are not negative.
    steps = sign * np.c_[-np.ones(len(before)), np.tri(len(before))]
    root = np.sqrt(before["exposure"].to_numpy())
    solution, _ = optimize.nnls(steps * root[:, None], before["relativity"] * root)
    close(relativities(full_rates().monotone("age", direction), "age"), steps @ solution, 1e-9)


def test_monotone_by_level_and_without_exposure():
    book = renewals().query("age != 30")
    rates = counts("C(discount) : cover + s(age)").rate_table(book)
    table = rates.monotone("discount, cover", "decreasing").tables["discount, cover"]
    before = rates.tables["discount, cover"]
    for cover, curve in table.groupby("cover"):
        assert curve["relativity"].is_monotonic_decreasing
        old = before[before["cover"] == cover]
        close(curve["relativity"] @ curve["exposure"], old["relativity"] @ old["exposure"], 1e-12)
    assert relativities(rates.monotone("age", "increasing"), "age").is_monotonic_increasing


def test_rounding_and_rebalancing():
    rates = full_rates()
    edited = rates.override("cover", {"fire": 2.0}).rounded(2)
    balanced = edited.rebalance(renewals())
    for name, table in balanced.tables.items():
        if name != "cover":
            close(table["relativity"], rates.tables[name]["relativity"].round(2), 0)
    assert relativities(balanced, "cover")["fire"] == 2.0
    assert balanced.experience.equals(rates.experience)
    close(total(balanced), total(rates), 1e-13)
    close(total(balanced.override("age", {30: 5}).rebalance(renewals())), total(rates), 1e-13)
    part = renewals().query("cover == 'fire'")
    close(edited.rebalance(part).predict_premium(part).sum(), rates.predict_premium(part).sum())


def test_the_summary_has_each_edits_effect_and_the_difference_from_the_model():
    steps = [full_rates()]
    steps.append(steps[-1].override("cover", {"fire": 2.0}))
    steps.append(steps[-1].override("postcode", {1000: 9.0}))
    steps.append(steps[-1].rebalance(renewals()))
    totals = np.array([total(step) for step in steps])
    assert shown_effects(steps[-1]) == [f"{x:+.2%}" for x in totals[1:] / totals[:-1] - 1]

    text = " ".join(str(steps[-1].summary()).split())
    model = full_tariff().predict_premium(renewals())
    for when, rates in (("before", steps[0]), ("after", steps[-1])):
        largest = np.abs(rates.predict_premium(renewals()) / model - 1).max()
        assert f"{when} the edits {100 * largest:.3g}%" in text
    fire_exposure = renewals().query("cover == 'fire'")["exposure"].sum()
    experience = steps[0].experience
    for line in (
        f"Period 2024 Rows in the book 700 Base rate {steps[-1].base_rate:,.6g}",
        "Loading: large losses 1.1000 Loading: expenses 1.2500",
        f"700 policyholders, from {experience.min():.3f} to {experience.max():.3f}",
        f"fire 2.0000 {fire_exposure:.1f}",
    ):
        assert line in text


def test_a_premium_per_unit_of_weight_counts_with_its_weight():
    model = cf.TweedieGLM.from_formula(
        "I(total / exposure) ~ cover", portfolio(), weights="exposure"
    )
    book = renewals().assign(exposure=lambda table: 1 + 9.0 * (table["cover"] == "fire"))
    rates = model.fit(fixed={"power": 1.5}).rate_table(book)
    edited = rates.override("cover", {"fire": 3.0})
    totals = [
        r.predict_premium(book) @ book["exposure"] for r in (rates, edited, edited.rebalance(book))
    ]
    assert shown_effects(edited) == [f"{totals[1] / totals[0] - 1:+.2%}"]
    close(totals[2], totals[0], 1e-13)


def test_after_loading_the_effect_of_one_tables_edits_is_still_right():
    full_rates().save("rates.json")
    loaded, kept = cf.load("rates.json"), full_rates()
    for change in ({"fire": 2.0}, {"basic": 0.2}):
        loaded, kept = loaded.override("cover", change), kept.override("cover", change)
    assert shown_effects(loaded) == [f"about {effect}" for effect in shown_effects(kept)]
    assert "after the edits not measured" in " ".join(str(loaded.summary()).split())


def test_the_summary_keeps_levels_as_text():
    rates = counts("cover").scaled(2, name="<b>").rate_table(renewals())
    assert "&lt;b&gt;" in rates.summary().as_html()
    assert "\n'=1+1," in full_rates().summary().as_csv()


def test_the_chart_of_bands():
    results = counts("np.log(value)")
    rates = results.rate_table(renewals(), bands={"value": [15, 30]})
    ax = cf.plots.rate_table(rates, "value")
    table = rates.tables["value"]
    close(ax.patches[0].get_data().values, table["relativity"])
    assert ax.patches[0].get_data().edges[1:-1].tolist() == [15, 30]
    x, y = ax.lines[0].get_data()
    close(y * rates.base_rate, results.predict({"value": x, "exposure": np.ones(len(x))}), 1e-10)
    close([bar.get_height() for bar in ax.figure.axes[1].patches], table["exposure"])


@pytest.mark.parametrize(("name", "level"), [("cover", "fire"), ("age", 30)])
def test_the_chart_of_levels_shows_the_edit_against_the_model(name, level):
    edited = full_rates().override(name, {level: 3.0})
    ax = cf.plots.rate_table(edited, name)
    close(ax.lines[0].get_ydata(), relativities(edited, name))
    close(ax.lines[1].get_ydata(), relativities(full_rates(), name))
    close([bar.get_height() for bar in ax.figure.axes[1].patches], edited.tables[name]["exposure"])

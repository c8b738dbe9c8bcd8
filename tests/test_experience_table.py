"""From a policy file and a claims file to one table, with every figure worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from benchmarks.review import premium_over_truth
from credfit.cli import main
from credfit.pricing.late_reports import delay_distribution
from tests.helpers import allowing, caught, close

DATES = {"start": "from", "end": "to", "claim_date": "day", "amount": "paid"}


def frame(text):
    names, *rows = (line.split(",") for line in text.split())
    table = pd.DataFrame(rows, columns=names).replace("", None)
    return table.astype({"paid": float}) if "paid" in table else table


FLEET = frame("""
    policy,vehicle,from,to
    A,1,2023-01-01,2024-12-31
    A,2,2023-01-01,2023-12-31
    B,1,2024-01-01,2024-12-31
""")
PAYMENTS = frame("""
    claim,policy,vehicle,peril,day,paid
    c1,A,1,glass,2023-03-01,700
    c1,A,1,glass,2023-03-01,600
    c2,A,2,theft,2023-05-01,5000
    c3,A,1,theft,2024-02-01,400
    c3,A,1,glass,2024-02-01,100
    c4,B,1,glass,2024-06-01,0.3
    c4,B,1,glass,2024-06-01,-0.1
    c4,B,1,glass,2024-06-01,-0.2
    c5,B,1,,2025-01-05,90
""")


def fleet(claims=PAYMENTS, **options):
    defaults = DATES | {"on": ["policy", "vehicle"], "claim_id": "claim", "until": "2024-12-31"}
    return cf.pricing.experience_table(FLEET, claims, **defaults | options)


def test_payments_are_added_up_then_developed_then_capped():
    book = fleet(cap=1000, development={2024: 3.0})
    table = book.table
    assert table[["policy", "vehicle", "period"]].to_numpy().tolist() == [
        ["A", "1", 2023],
        ["A", "1", 2024],
        ["A", "2", 2023],
        ["B", "1", 2024],
    ]
    assert table["claim_count"].tolist() == [1, 1, 1, 0]
    assert table["claim_total"].tolist() == [1000, 1000, 1000, 0]
    assert table["claim_excess"].tolist() == [300, 500, 4000, 0]
    close(book.large_loss_loading, 7800 / 3000)
    assert book.reconciliation.round(6).T.to_dict("list") == {
        "Read": [9, 6890],
        "Claims, with their payments added up": [5, 6890],
        "After the last earned day, left out": [1, 90],
        "Unmatched, left out": [0, 0],
        "Matched": [4, 6800],
        "Nil, left out": [1, 0],
        "Negative, left out": [0, 0],
        "Developed, the increase": [1, 1000],
        "Capped at 1,000, the excess": [3, 4800],
        "Counted": [3, 3000],
    }
    assert book.left_out[["reason", "claim", "paid"]].to_numpy().tolist() == [
        ["nil", "c4", 0],
        ["later", "c5", 90],
    ]


def test_each_peril_has_its_columns_and_its_loading():
    book = fleet(cap=1000, peril="peril")
    assert book.table["claim_count_glass"].tolist() == [1, 1, 0, 0]
    close(book.table["claim_average_theft"], [np.nan, 400, 1000, np.nan])
    assert book.table["claim_count"].tolist() == [1, 2, 1, 0]
    close(book.large_loss_loading[["glass", "theft"]], [1400 / 1100, 5400 / 1400])


@pytest.mark.parametrize(
    ("row", "change", "options", "message"),
    [
        (1, {"policy": "B"}, {}, "claim 'c1' has more than one 'policy'"),
        (1, {"day": "2023-03-02"}, {}, "claim 'c1' has more than one 'day'"),
        (1, {"claim": None}, {}, "'claim' is missing in 1 row"),
        (2, {"peril": None}, {"peril": "peril"}, "'peril' is missing for the claims in 1 row"),
        (2, {"told": "2023-04-30"}, {"report_date": "told"}, "cannot be reported before"),
        (2, {"told": None}, {"report_date": "told"}, "'told' is missing for the claims"),
        (2, {}, {"report_date": "told", "until": None}, "needs the covers' dates and until="),
        (2, {}, {"development": {2023: 1.1}}, "no factor for 2024"),
        (2, {}, {"development": {2030: 1.1}}, "run from 2023 to 2024"),
        (2, {}, {"development": {2024: 0}}, "factor of 2024 must be a positive number"),
        (2, {}, {"cap": -1}, "cap must be a positive number"),
        (2, {}, {"claim_date": None}, "needs its claim_date="),
    ],
)
def test_bad_input(row, change, options, message):
    claims = PAYMENTS.assign(told=PAYMENTS["day"])
    for name, value in change.items():
        claims.loc[row, name] = value
    with pytest.raises(cf.DataError, match=message):
        fleet(claims, **options)


@pytest.mark.parametrize("dated", [False, True])
def test_policies_by_period(dated):
    policies = {"id": [2023, 2023, 7, 7, 9, 9], "year": [2023, 2024] * 3}
    claims = {"id": [2023, 7], "paid": [100.0, 200.0]}
    claims |= {"day": ["2024-02-01", "2023-02-01"]} if dated else {"year": [2024, 2023]}
    options = {"claim_date": "day"} if dated else {}
    book = cf.pricing.experience_table(
        policies, claims, on=["id", "year"], amount="paid", development={2024: 1.5}, **options
    )
    assert book.table["claim_total"].tolist() == [0, 150, 200, 0, 0, 0]


@pytest.mark.parametrize(
    ("ends", "end_inclusive", "days"),
    [
        (["2023-05-10", "2024-01-01"], None, [129, 236]),
        (["2023-05-09", "2023-12-31"], None, [129, 236]),
        (["2023-05-09", "2023-12-31"], False, [128, 235]),
        (["2023-05-09", "2023-05-09"], None, [129]),
    ],
)
def test_whether_the_end_is_covered_is_read_from_the_data(ends, end_inclusive, days):
    policies = {"id": [1, 1], "from": ["2023-01-01", "2023-05-10"], "to": ends}
    claims = {"id": [1], "day": ["2023-02-01"], "paid": [5.0]}
    book = cf.pricing.experience_table(
        policies, claims, on="id", end_inclusive=end_inclusive, **DATES
    )
    close(book.table["exposure"] * 365, days)


def test_earned_exposure_takes_the_convention_too():
    covers = {"from": ["2023-01-01", "2023-03-01"], "to": ["2024-01-01", "2023-03-01"]}
    for end_inclusive, years in ((None, [1, 1 / 365]), (False, [1]), (True, [1, 1 / 366, 1 / 365])):
        earned = cf.pricing.earned_exposure(
            covers, start="from", end="to", end_inclusive=end_inclusive
        )
        close(earned["exposure"], years)


def test_overlaps_and_placeholder_ends_are_pointed_out():
    policies = frame("""
        id,from,to
        1,2023-01-01,2023-12-31
        2,2023-01-01,2023-12-31
        2,2023-02-01,2023-02-28
        2,2023-06-01,2023-06-30
        3,2023-01-01,2099-12-31
    """)
    with caught() as raised:
        cf.pricing.experience_table(policies, frame("id,day,paid 1,2023-02-01,5"), on="id", **DATES)
    assert "as late as 2099-12-31 in 1 row (index 4)" in str(raised[0].message)
    assert "2 rows (index 2, 3) overlap or repeat" in str(raised[1].message)


def test_the_delays_are_the_chain_ladder_on_counts():
    triangle = np.array([[50, 30, 10, 5], [60, 25, 12, 0], [40, 35, 0, 0], [70, 0, 0, 0]])
    origin, delay = np.repeat(np.indices((4, 4)).reshape(2, -1), triangle.ravel(), axis=1)
    link_ratios = [(80 + 85 + 75) / (50 + 60 + 40), (90 + 97) / (80 + 85), 95 / 90]
    expected = [1 / np.prod(link_ratios[i:]) for i in range(4)]
    close(delay_distribution(delay, 3 - origin, 3), expected, 1e-13)


def test_the_reported_share_is_the_mean_over_the_days_of_cover():
    policies = frame("id,from,to 1,2024-01-01,2024-12-31 2,2024-12-28,2024-12-31")
    claims = frame("""
        id,peril,day,told,paid
        1,a,2024-01-10,2024-01-10,1
        1,a,2024-01-10,2024-01-12,1
        1,b,2024-01-10,2024-01-10,1
        1,b,2024-01-10,2024-01-10,1
        1,b,2024-12-10,2025-01-10,1
    """)
    options = {"until": "2024-12-31", "report_date": "told", "peril": "peril"}
    book = cf.pricing.experience_table(policies, claims, on="id", **DATES, **options)
    # Of all claims, a quarter are still unknown on the last two days. Of peril a, half are.
    close(book.table["reported_share"], [365.5 / 366, 3.5 / 4])
    close(book.table["earned_exposure"], [1, 4 / 366])
    close(book.table["exposure"], [365.5 / 366, 3.5 / 366])
    close(book.table["exposure_a"], [365 / 366, 3 / 366])
    close(book.table["exposure_b"], book.table["earned_exposure"])
    assert book.left_out["reason"].tolist() == ["reported later"]


def test_a_tail_of_delays_that_cannot_be_seen_is_warned_of():
    covers, payments, _ = cf.datasets.simulate_files(2000, 2, delay=500)
    options = {"until": "2024-12-31", "report_date": "reported", "claim_date": "occurred"}
    with pytest.warns(cf.DataWarning, match="no delay over 730 days can be seen"):
        cf.pricing.experience_table(covers, payments, on="policy", **DATES | options)


def test_the_simulated_files_have_their_stated_truth():
    covers, payments, renewals = cf.datasets.simulate_files(200_000, 1, inflation=0.1, delay=0)
    # A year later the policyholders are a year older, and their claims 10% larger.
    expected = renewals["expected_cost"].sum() / 1.1 * np.exp(0.01)
    close(payments["paid"].sum(), expected, 0.04)
    assert (
        payments["occurred"].dt.year.unique().tolist()
        == [2024]
        == covers["to"].dt.year.unique().tolist()
    )


def test_next_years_premium_needs_the_report_dates_and_the_trend():
    files = cf.datasets.simulate_files(100_000, 5, seed=1)
    close(premium_over_truth(files, has_report_dates=True, has_trend=True), 1, 0.05)
    with allowing("after the last claim"):
        assert premium_over_truth(files, has_report_dates=False, has_trend=False) < 0.87


def test_the_command_line_has_the_same_options(capsys):
    covers, payments, renewals = cf.datasets.simulate_files(1500, 3)
    covers = covers.assign(fleet=covers["policy"] // 3, to=covers["to"] + pd.Timedelta(days=1))
    payments = payments.assign(fleet=payments["policy"] // 3)
    with pd.ExcelWriter("files.xlsx", engine="openpyxl") as workbook:
        covers.to_excel(workbook, sheet_name="covers", index=False)
        payments.to_excel(workbook, sheet_name="claims", index=False)
    command = """fit files.xlsx --sheet covers --claims-sheet claims --groups fleet --keys policy
        --start from --end to --end-exclusive --until 2024-12-31 --claim-date occurred --amount paid
        --claim-id claim --report-date reported --development 2024=1.3 2023=1.1 --cap 9000
        --frequency claim_count~1 --severity claim_average~1 --frequency-model PoissonGLM
        --severity-model GammaGLM --output model.json"""
    assert main(command.split()) == 0
    options = {"until": "2024-12-31", "report_date": "reported", "claim_date": "occurred"}
    book = cf.pricing.experience_table(
        covers, payments, on="policy", claim_id="claim", **DATES | options
    )
    ultimate = payments["paid"] @ payments["occurred"].dt.year.map({2022: 1, 2023: 1.1, 2024: 1.3})
    premium = cf.load("model.json").predict(renewals[:1])
    close(premium, ultimate / book.table["exposure"].sum(), 1e-7)
    assert f"{payments['claim'].nunique():,}" in capsys.readouterr().out.splitlines()[-3]


def test_claims_on_rows_that_the_fit_drops_are_not_counted(capsys):
    Path("p.csv").write_text("id,area\n1,n\n2,s\n3,\n4,n\n")
    Path("c.csv").write_text("id,paid\n1,500\n2,700\n3,9000\n")
    command = "fit p.csv --groups id --claims c.csv --amount paid --frequency claim_count~area"
    assert main(f"{command} --frequency-model PoissonGLM --output m.json".split()) == 0
    *_, dropped, counted = capsys.readouterr().out.splitlines()
    assert dropped.split()[-4:] == ["left", "out", "1", "9,000.00"]
    assert counted.split() == ["Counted", "2", "1,200.00"]


def test_extracts_that_are_too_short_or_that_overlap_are_pointed_out():
    covers, payments, _ = cf.datasets.simulate_files(1000, 4, seed=1, delay=10)

    def join(claims):
        late = {"claim_date": "occurred", "report_date": "reported", "until": "2024-12-31"}
        return cf.pricing.experience_table(
            covers, claims, on="policy", **DATES | late, claim_id="claim"
        )

    with pytest.warns(cf.DataWarning, match="before the first claim, on 2022-01"):
        join(payments[payments["occurred"] >= "2022"])
    with pytest.warns(cf.DataWarning, match="after the last report, on 2023-12"):
        join(payments[payments["reported"] < "2024"])
    once = payments.drop_duplicates()
    with pytest.warns(cf.DataWarning, match=f"every column, with {once['paid'].sum():,.2f}"):
        join(pd.concat([once, once], ignore_index=True))


def test_a_rising_cap_is_the_given_one_in_the_latest_year():
    policies = pd.DataFrame({"policy": 1, "year": [2021, 2022, 2024]})
    claims = policies.assign(paid=[900, 100, 5000])
    rules = {"on": ["policy", "year"], "amount": "paid", "cap": 800, "cap_inflation": 0.25}
    book = cf.pricing.experience_table(policies, claims, **rules)
    close(book.table["claim_total"], [409.6, 100, 800])
    close(book.large_loss_loading, 6000 / 1309.6)
    close(book.reconciliation.iloc[-2:], [[2, 4690.4], [3, 1309.6]])
    for change, message in (
        ({"cap": None}, "needs cap="),
        ({"cap_inflation": 5}, "as 0.05 does for 5%"),
        ({"on": "policy"}, "calendar years"),
    ):
        with pytest.raises(cf.DataError, match=message):
            cf.pricing.experience_table(policies[:1], claims[:1], **rules | change)


def test_a_payment_without_the_date_of_its_claim_is_named():
    policies = {"policy": [1], "year": [2024]}
    claims = {"policy": [1, 1], "id": [7, 7], "day": ["2024-03-01", None], "paid": [1, 2]}
    with pytest.raises(cf.DataError, match=r"'day' is missing in 1 row \(index 1\), though"):
        cf.pricing.experience_table(
            policies, claims, on=["policy", "year"], amount="paid", claim_id="id", claim_date="day"
        )

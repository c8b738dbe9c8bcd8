"""The exposure that ``earned_exposure`` gives a cover, by hand and by a count of its days."""

import datetime
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import credfit as cf


def earned(start, end, **options):
    """Return one cover's exposure by the name of each period."""
    table = cf.pricing.earned_exposure({"a": [start], "b": [end]}, start="a", end="b", **options)
    return dict(zip(map(str, table["period"]), table["exposure"], strict=True))


@pytest.mark.parametrize(
    ("start", "end", "exposure"),
    [
        ("2020-01-01", "2020-12-31", {"2020": 1}),
        ("2020-01-01", "2021-01-01", {"2020": 1}),
        ("2019-07-01", "2020-06-30", {"2019": 184 / 365, "2020": 182 / 366}),
        ("2020-02-29", "2021-02-28", {"2020": 307 / 366, "2021": 59 / 365}),
        (20210101, 20210131, {"2021": 31 / 365}),
        (44197, 44227.5, {"2021": 31 / 365}),
        ("1-Dec-99", "31-Jan-00", {"1999": 31 / 365, "2000": 31 / 366}),
        ("2021-01-01T23:30:00-05:00", "13/01/2021", {"2021": 13 / 365}),
        ("2021-05-05", "2021-05-05 23:59", {"2021": 1 / 365}),
        (pd.Timestamp("2021-01-01 00:30", tz="Asia/Tokyo"), "2021-01-02", {"2021": 2 / 365}),
    ],
)
def test_leap_years_cancellations_and_both_ways_to_end_a_year(start, end, exposure):
    assert earned(start, end) == pytest.approx(exposure, rel=1e-12)


@given(
    st.dates(datetime.date(1960, 1, 1), datetime.date(2101, 1, 1)),
    st.integers(0, 800),
    st.sampled_from("YQM"),
)
def test_against_a_count_of_days(start, length, period):
    days = pd.date_range(start, periods=length + 1)
    end = days[-1]
    counted = Counter()
    is_renewal = length and (end.month, end.day) == (start.month, start.day)
    days = days[:-1] if is_renewal else days
    for label, is_leap in zip(days.to_period(period).astype(str), days.is_leap_year, strict=True):
        counted[label] += 1 / (365 + is_leap)
    assert earned(start, end, period=period) == pytest.approx(counted, rel=1e-9)


@pytest.mark.parametrize("end", [None, "9999-12-31", 2958465, "2022-05-01"])
def test_nothing_is_earned_after_until(end):
    assert earned("2021-01-01", end, until="2021-01-10") == pytest.approx({"2021": 10 / 365})
    with pytest.warns(cf.DataWarning, match="start after 2020-12-31"):
        assert earned("2021-01-01", end, until="2020-12-31") == {}


def test_a_cover_that_starts_on_the_until_day_earns_that_day():
    assert earned("2021-03-10", "2022-03-09", until="2021-03-10") == pytest.approx(
        {"2021": 1 / 365}
    )


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [
        (None, "2020-01-01", "no start"),
        ("2020-01-03", "2020-01-01", "ends before it starts"),
        ("2020-01-01", None, "no end.*until="),
        ("01/02/2020", "2021-01-01", "'01/02/2020'.*Give dates"),
        ("2021-02-29", "2022-01-01", "'2021-02-29'"),
        ("1/2/20", "1/2/21", "day first or month first"),
        (2020, 2021, "2020"),
        (21915, 22280, "21915"),  # 2020 as SAS counts days
    ],
)
def test_a_cover_that_is_not_clear(start, end, cause):
    with pytest.raises(cf.DataError, match=cause):
        earned(start, end)

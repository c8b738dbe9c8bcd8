"""A time column is read as numbered periods, however its years, quarters or months are written.

``read_periods`` returns the column's calendar, the number of each row's period, and a mask of the
missing rows. ``close`` asserts that numbers agree, to an optional relative tolerance.
"""

import datetime

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.dataframes.periods import read_periods
from tests.helpers import close


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([2018, 2019, 2021], [1, 2]),
        ([201911, 201912, 202001, 202003], [1, 1, 2]),
        ([20194, 20201, 20203], [1, 2]),
        (["2019Q4", "2020Q1", "Q3 2020"], [1, 2]),
        (["2019-12", "2020-01", "2020-05"], [1, 4]),
        (["9", "10", "12"], [1, 2]),
        (["1-Jul-99", "1-Jul-00", "1-Jul-02"], [1, 2]),
        ([20181231, 20191231, 20211231], [1, 2]),
        (pd.to_datetime(["2019-10-01", "2020-01-01", "2020-07-01"]), [1, 2]),
        (pd.PeriodIndex(["2019-11", "2020-01"], freq="M"), [2]),
    ],
)
def test_the_distance_between_periods_is_read_from_any_format(values, steps):
    _, ordinals, _ = read_periods(pd.Series(values), "t")
    assert np.diff(ordinals).tolist() == steps


@pytest.mark.parametrize(
    "values",
    [
        ["spring", "fall"],
        ["1/2/2020", "13/2/2021"],
        [2019.5, 2020.0],
        [201903, 201904, 202001, 202002],  # months or quarters
        [201913, 202001],
    ],
)
def test_ambiguous_times_are_refused_with_the_name_of_the_column(values):
    with pytest.raises(cf.DataError, match="time column 'when'"):
        read_periods(pd.Series(values), "when")


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([2018, 2019], 2020),
        ([2018.0, 2019.0], 2020.0),
        (["08", "09"], "10"),
        ([201911, 201912], 202001),
        ([20193, 20194], 20201),
        (["Q32019", "Q42019"], "Q12020"),
        ([20190630, 20190930], 20191231),
        ([43101, 43466], 43831),  # a spreadsheet's serial numbers for 1 January
        (["2019-08-30", "2019-09-30"], "2019-10-30"),
        (["2019Q3", "2019Q4"], "2020Q1"),
        (["Q3 2019", "Q4 2019"], "Q1 2020"),
        (["2019M11", "2019M12"], "2020M01"),
        (["2018-07-01", "2019-07-01"], "2020-07-01"),
        ([datetime.date(2018, 7, 1), datetime.date(2019, 7, 1)], datetime.date(2020, 7, 1)),
        (pd.to_datetime(["2019-01-31", "2019-02-28"]), pd.Timestamp("2019-03-31")),
        (pd.period_range("2019-01", periods=2, freq="6M"), pd.Period("2020-01", "6M")),
    ],
)
def test_the_following_time_has_the_format_of_the_column(times, following):
    calendar, _, _ = read_periods(pd.Series(times), "t")
    later = calendar.following(pd.Index(times)).tolist()
    assert later == [times[1], following]
    assert type(later[1]) is type(following)


def test_counts_of_days_that_are_read_as_periods_get_a_warning():
    table = {"id": 1, "day": [17532, 17897, 18262], "n": [0, 1, 2]}
    with pytest.warns(cf.DataWarning, match="at least 365 apart"):
        cf.DynamicMVNB.from_formula("n ~ 1", table, groups="id", time="day")


@pytest.mark.parametrize("time", [None, "year", np.array([2018, 2019, 2018, 2019])])
@pytest.mark.parametrize("term", ["C(year)", "C(year - 2000)", "year.astype(str)"])
def test_a_new_year_is_priced_as_the_latest_however_time_is_given(time, term):
    """With unseen="latest", a new year is priced as 2019, and a new level of band is refused.

    The fitted means for 2019 are its 6 claims, divided between the bands in the ratio 5 to 3.
    """
    table = {"id": [1, 1, 2, 2], "year": [2018, 2019] * 2, "n": [1, 4, 1, 2], "band": [1, 1, 2, 2]}
    results = cf.PoissonGLM.from_formula(
        f"n ~ {term} + C(band)", table, groups="id", time=time
    ).fit()
    if time is not None or term == "C(year)":
        close(results.predict({"year": 2022, "band": 1}, unseen="latest"), 3.75)
    if time is not None:
        close(results.predict_premium(unseen="latest"), [3.75, 2.25])
    with pytest.raises(cf.DataError, match="level 3"):
        results.predict({"year": 2019, "band": 3}, unseen="latest")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            pd.to_datetime(["2019-01-01", "2019-07-01", "2020-01-01"]),
            "2 apart, counting each quarter",
        ),
        ([2005, 2010, 2015], "5 apart, counting each year"),
        ([20191, 20192, 20201, 20202], "only the first two"),
    ],
)
def test_rows_that_always_lie_several_periods_apart_get_a_warning(times, message):
    """Only a dynamic model warns, because the spacing does not matter to a static one."""
    table = {"id": 1, "t": times, "n": 1}
    cf.MVNB.from_formula("n ~ 1", table, groups="id", time="t")
    with pytest.warns(cf.DataWarning, match=message):
        cf.DynamicMVNB.from_formula("n ~ 1", table, groups="id", time="t")


def test_the_same_instant_in_another_zone_is_the_same_period():
    years = pd.date_range("2019-01-01", periods=4, freq="YS", tz="Europe/Berlin")
    table = pd.DataFrame({"id": 1, "t": years, "n": [0, 1, 5, 0]})
    model = cf.DynamicMVNB.from_formula("n ~ t.dt.year", table[:2], groups="id", time="t")
    model.fit(fixed={"Intercept": 0, "t.dt.year": 1e-4, "r": 1, "delta": 0.6}).save("model.json")
    results = cf.load("model.json")
    in_utc = table.assign(t=years.tz_convert("UTC"))  # In UTC, each date is in the year before.
    expected = results.update(table[2:3]).predict_premium(table[3:])
    close(results.update(in_utc[2:3]).predict_premium(in_utc[3:]), expected, 0)
    close(results.update(in_utc[2:3]).predict_premium(), expected, 1e-12)

import pandas as pd
import pytest

import credfit as cf
from credfit.data.periods import read_periods


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([2018, 2019, 2021], [1, 2]),
        ([201911, 201912, 202001, 202003], [1, 1, 2]),
        ([20194, 20201, 20203], [1, 2]),
        (["2019Q4", "2020Q1", "Q3 2020"], [1, 2]),
        (["2019-12", "2020-01", "2020-05"], [1, 4]),
        (["9", "10", "12"], [1, 2]),
        ([20181231, 20191231, 20211231], [1, 2]),
        (pd.to_datetime(["2019-10-01", "2020-01-01", "2020-07-01"]), [1, 2]),
        (pd.PeriodIndex(["2019-11", "2020-01"], freq="M"), [2]),
    ],
)
def test_order_and_spacing(values, steps):
    ordinals = read_periods(pd.Series(values), "t")[1]
    assert (ordinals[1:] - ordinals[:-1]).tolist() == steps


@pytest.mark.parametrize(
    "values",
    [["spring", "fall"], [2019.5, 2020.0], [201903, 201904, 202001, 202002], [201913, 202001]],
)
def test_what_cannot_be_told_is_refused_by_name(values):
    with pytest.raises(cf.DataError, match="time column 'when'"):
        read_periods(pd.Series(values), "when")

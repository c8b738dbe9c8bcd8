"""R's NA is a signalling NaN. It must do exactly what numpy's quiet one does."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from tests.helpers import FREQUENCY, SEVERITY, caught, close, filed, for_models, tables

R_NA = np.uint64(0x7FF00000000007A2).view(np.float64)


def with_gaps(table, gap):
    """Each numeric column lacks its value in rows of its own, and one row lacks them all."""
    table = table.copy()
    for i, name in enumerate(["y", "v", "x", "year", "id"], 1):
        if name in table:
            values = table[name].to_numpy(float, copy=True)
            values[0] = values[i::41] = gap
            table[name] = values
    return table


def outcomes(name, gap):
    train, test = (with_gaps(table, gap) for table in tables(name))
    with caught() as raised:  # numpy's RuntimeWarning stays an error
        results = filed(name, train)
        found = [results.llf, results.predict_premium(test), results.get_distribution(test).mean()]
        found += [cf.validate({"": results}, test), results.update(test).predict(test)]
        if name in FREQUENCY + SEVERITY:
            found.append(results.calibrate(train).calibration)
    return found, [str(warning.message) for warning in raised]


@for_models(MODELS)
def test_in_every_column_of_every_model(name):
    (found, said), (expected, expected_words) = outcomes(name, R_NA), outcomes(name, np.nan)
    assert said == expected_words
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 0)


@pytest.mark.parametrize("dtype", ["float64", "float32", "object", "Float64", "arrow"])
def test_in_arrays_of_every_type_and_the_callers_are_kept(dtype):
    counts = np.array([1, 0, 3, 2], "float32" if dtype == "float32" else float)
    counts[1] = np.uint32(0x7F8007A2).view(np.float32) if dtype == "float32" else R_NA
    bits = counts.tobytes()
    if dtype == "Float64":
        given = pd.arrays.FloatingArray(counts, np.zeros(4, bool))
    elif dtype == "arrow":
        given = pd.arrays.ArrowExtensionArray(pa.array(counts))
    else:
        given = counts.astype(dtype, copy=False)
    with pytest.warns(cf.DataWarning, match="Left out: 1 row"):
        results = cf.PoissonGLM(given, np.ones(4)).fit()
    close(results.params, np.log(2))
    assert counts.tobytes() == bits


def test_in_pricing():
    with pytest.warns(cf.DataWarning, match="Left out: 1 row"):
        table = cf.pricing.rate_change(np.array([100, R_NA]), [110, 50], by=np.array([R_NA, 1]))
    close(table, [[1, 100, 110, 0.1]])
    with pytest.raises(cf.DataError, match="prior is missing"):
        cf.pricing.cap_factors(np.array([1, R_NA]), [1, 1], lower=0, upper=2)

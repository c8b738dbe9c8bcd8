import numpy as np
import pandas as pd
import pytest

from credfit.tables.labels import encode


@pytest.mark.parametrize("dtype", ["str", "string[python]", "string[pyarrow]", object])
def test_text_in_runs_gets_the_codes_of_pandas(dtype):
    runs = np.random.default_rng(0).choice(np.array(["a", "b", "", None]), 3000)
    values = pd.Series(np.repeat(runs, 5), dtype=dtype)
    codes, distinct = pd.factorize(values)
    labels = encode(values)
    assert (labels.codes == codes).all() and list(labels.values) == list(distinct)

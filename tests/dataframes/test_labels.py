"""``factorize_labels`` must give the codes of ``pd.factorize``, also where it takes a shortcut.

For long text in which most rows repeat the row before, it hashes only the first row of each run of
equal values. If it is asked for small codes, it also works through such text in chunks.
"""

import numpy as np
import pandas as pd
import pytest

from credfit.dataframes.labels import factorize_labels


@pytest.mark.parametrize("dtype", ["str", "string[python]", "string[pyarrow]", object])
def test_text_in_runs_gets_the_codes_of_pandas(dtype):
    runs = np.random.default_rng(0).choice(np.array(["a", "b", "", None]), 3000)
    values = pd.Series(np.repeat(runs, 5), dtype=dtype)
    codes, distinct = pd.factorize(values)
    labels = factorize_labels(values)
    assert (labels.codes == codes).all()
    assert list(labels.values) == list(distinct)


@pytest.mark.parametrize("dtype", ["string", "string[python]"])
def test_long_text_is_coded_in_chunks(dtype, monkeypatch):
    monkeypatch.setattr("credfit.dataframes.labels._CHUNK_ROWS", 11_000)
    names = np.array([f"zone {i}" for i in range(300)] + [None])
    # The first chunk has only seven names, so that later chunks bring new ones.
    drawn = np.r_[np.arange(3000) % 7, np.random.default_rng(0).integers(301, size=6000)]
    values = pd.Series(names[drawn].repeat(4), dtype=dtype)
    codes, distinct = pd.factorize(values)
    labels = factorize_labels(values, is_small=True)
    assert labels.codes.tolist() == codes.tolist()
    assert list(labels.values) == list(distinct)

"""Set-up for the tests, and for the examples in the docstrings and the docs."""

import os
from pathlib import Path

import pytest

# Each test process takes one core. Set before numpy and matplotlib load.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def data_folder():
    """The real portfolios. Where the folder is named, a missing file is a failure."""
    if not os.environ.get("CREDFIT_DATA"):
        pytest.skip("CREDFIT_DATA does not name the folder of real portfolios")
    return Path(os.environ["CREDFIT_DATA"])


def pytest_configure():
    if os.environ.get("CREDFIT_DATA"):
        os.environ["CREDFIT_DATA"] = str(Path(os.environ["CREDFIT_DATA"]).resolve())


@pytest.fixture
def wisconsin_at_hand(data_folder):
    """So that the Wisconsin data are found, and nothing goes online."""
    assert (data_folder / "lgpif.csv").is_file() and (data_folder / "lgpif_claims.csv").is_file()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(request, tmp_path, monkeypatch):
    if ".fetch_lgpif" in request.node.name:
        request.getfixturevalue("wisconsin_at_hand")
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

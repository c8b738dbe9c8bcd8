import json

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference(data_folder):
    """Results of other software, which lie in a folder beside the portfolios."""
    return lambda name: json.loads((data_folder.parent / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def lgpif(data_folder):
    return pd.read_csv(data_folder / "lgpif.csv")


@pytest.fixture(scope="session")
def fremotor(data_folder):
    return pd.read_csv(data_folder / "fremotor2.csv.gz")

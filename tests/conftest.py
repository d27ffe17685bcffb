import json
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import hcm_pymc as hcm
from tests.oracles import iclv as surveys

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("HCM_REFERENCE_DATA")
    if not folder:
        pytest.skip("HCM_REFERENCE_DATA does not name a folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def references(reference_data):
    return json.loads((reference_data / "references.json").read_text())


@pytest.fixture(scope="session")
def swissmetro():
    return hcm.datasets.load_swissmetro()


@pytest.fixture(scope="session")
def optima():
    return hcm.datasets.load_optima()


@pytest.fixture
def survey():
    return surveys.table()

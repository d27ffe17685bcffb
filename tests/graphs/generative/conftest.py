import pytest

from hcm_pymc.core.parameters.transforms import ParameterTransform


@pytest.fixture
def start_without_a_search(monkeypatch):
    """Classes start at the mode, which these tests never use and which is slow to find."""

    def anywhere(core):
        return [core.parameters.vector(ParameterTransform(core.parameters).inside({}, {}).values)]

    monkeypatch.setattr("hcm_pymc.builders.building.typical_points", anywhere)

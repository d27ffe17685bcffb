"""A loaded fit has the priors that it was fitted under, whatever the defaults are today."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.core.parameters import index_priors
from hcm_pymc.core.parameters.transforms import ParameterTransform
from tests import example_models

SAVED = Path(__file__).parents[1] / "saved"
# Each file's table of priors and its log prior at the estimates, from before the defaults changed.
KNOWN = json.loads((SAVED / "priors.json").read_text())


def assert_has_priors(fit, known):
    assert fit.model.parameters["prior"].to_dict() == known["priors"]
    found = ParameterTransform(fit.model.core.parameters).log_prior(dict(fit.params))
    assert found == pytest.approx(known["log_prior"], rel=1e-9)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[] if "ICLV" in x else [pytest.mark.extended]) for x in KNOWN],
)
def test_an_older_file_keeps_the_defaults_of_its_time(name):
    assert_has_priors(hcm.load(SAVED / name), KNOWN[name])


@pytest.mark.extended
def test_it_keeps_them_when_fitted_and_saved_again(tmp_path):
    saved = hcm.load(SAVED / "format1" / "GHDM.nc")
    again = saved.model.fit("map", progressbar=False, random_seed=0)
    assert_allclose(again.params, saved.params, atol=2e-3)
    assert not example_models.model("GHDM").parameters.equals(saved.model.parameters)
    saved.save(tmp_path / "fit.nc")
    assert_has_priors(hcm.load(tmp_path / "fit.nc"), KNOWN["format1/GHDM.nc"])


def test_a_file_of_today_outlasts_a_change_of_the_defaults(tmp_path, monkeypatch):
    fit = example_models.fitted("ICLV")
    fit.save(tmp_path / "fit.nc")
    assert hcm.load(tmp_path / "fit.nc").model.core.spec.default_priors is None
    monkeypatch.setattr(index_priors, "_NU", 7)
    assert not example_models.model("ICLV").parameters.equals(fit.model.parameters)
    assert hcm.load(tmp_path / "fit.nc").model.parameters.equals(fit.model.parameters)

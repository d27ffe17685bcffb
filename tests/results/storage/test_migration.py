"""Fits that the first release made of doubtful tables open whole, and say what was misread."""

import json
import warnings
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests import doubtful_models

SAVED = Path(__file__).parents[1] / "saved" / "format1"
# What `load` says of each file.
MISREAD = {
    "levels": 'would be refused: Column "id" spells one label in several ways',
    "answers": 'more digits than a float.*missing= of "level" was a dict',
    "ids": 'The ids in "id" made 41 persons where there are 40',
    "ranks": 'In "rank", the alternatives without a rank were put below the worst',
    "placeholders": 'would be refused: Column "mode" spells one label in several ways',
}


def opened(path, name):
    with pytest.warns(hcm.DataWarning, match=f"{MISREAD[name]}.*fitting it again") as said:
        fit = hcm.load(path)
    assert len(said) == 1
    return fit


def assert_as_released(fit, name):
    known = json.loads((SAVED / "doubtful" / f"{name}.json").read_text())
    found = doubtful_models.results(fit, name)
    assert (found["labels"], found["model"]) == (known["labels"], known["model"])
    assert_allclose(found["summary"], known["summary"], rtol=1e-12)
    assert_allclose(found["predict"], known["predict"], atol=1e-9)
    assert_allclose(found["loglik"], known["loglik"], rtol=1e-9)


@pytest.mark.parametrize("name", MISREAD)
def test_a_fit_of_a_doubtful_table_opens_as_the_release_had_it(name):
    fit = opened(SAVED / "doubtful" / f"{name}.nc", name)
    assert_as_released(fit, name)
    assert "first release" in str(fit)


@pytest.mark.extended
@pytest.mark.parametrize("data", ["all", "used"])
@pytest.mark.parametrize("name", MISREAD)
def test_it_survives_being_saved_again(name, data, tmp_path):
    opened(SAVED / "doubtful" / f"{name}.nc", name).save(tmp_path / "fit.nc", data=data)
    assert_as_released(opened(tmp_path / "fit.nc", name), name)


def test_it_reads_new_data_as_it_read_its_own_but_a_new_model_does_not():
    fit = opened(SAVED / "doubtful" / "levels.nc", "levels")
    data, outcomes, person = doubtful_models.levels()
    assert fit.predict(data).equals(fit.predict())
    with pytest.raises(hcm.DataError):
        hcm.ChoiceModel(fit.model.simulate(fit.params), outcomes, person=person)


@pytest.mark.parametrize("name", ["levels", "answers"])
def test_a_new_model_of_the_same_table_is_refused(name):
    opened(SAVED / "doubtful" / f"{name}.nc", name)
    with pytest.raises(hcm.DataError):
        doubtful_models.model(name)


@pytest.mark.extended
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda x: x.stem)
def test_an_ordinary_older_fit_opens_in_silence_and_is_read_as_any_other(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hcm.HCMWarning)
        assert not hcm.load(path).model.core.designer.data.attrs

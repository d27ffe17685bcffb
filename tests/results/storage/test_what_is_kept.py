"""`data="used"`, additions to `fit.idata`, and the reading back of a new file."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.results.storage import additions, file
from hcm_pymc.results.storage.used_columns import used_columns
from tests import example_models
from tests.oracles import iclv

pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")

ATTRIBUTES = {f"{x}_{mode}" for x in ("cost", "time") for mode in example_models.MODES}
CHOICE, ITEMS = {"id", "mode", "male", *ATTRIBUTES}, {"q1", "q2", "q3", "age"}
READ = {
    "ChoiceModel": {*CHOICE, "w"},
    "ICLV": CHOICE | ITEMS,
    "LatentClass": {*CHOICE, "age"},
    "GHDM": CHOICE | ITEMS | {"level", "price"},
    "SpatialGOR": {"id", "level", "age", "male", "price", "x", "y"},
}


def quick_fit(data=None):
    data = example_models.table(40, 2) if data is None else data
    model = hcm.ChoiceModel(data, example_models.choice(), person="id")
    return model.fit("ml", draws=6, progressbar=False)


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.nc", **options)
    return hcm.load(folder / "fit.nc")


@pytest.mark.parametrize("builder", example_models.BUILDERS)
def test_only_the_columns_that_a_builder_reads_are_kept(builder):
    # These have the names of an alternative, an option and an attribute of no alternative.
    data = example_models.data_of(builder).assign(car=1, auto=2, cost_plane=3)
    assert set(used_columns(example_models.model(builder, data).core)) == READ[builder]


def test_availability_named_attributes_and_zones_are_kept():
    data = example_models.table(60, 1).assign(has_car=1, fare=lambda x: x.cost_bus, cost=0.0)
    data = data.rename(columns={"has_car": " has_car "})
    attributes = {"cost": {"bus": "fare", "car": "cost_car"}}
    choice = hcm.Choice("mode", "cost", attributes=attributes, available={"car": "has_car"})
    kept = used_columns(hcm.ChoiceModel(data, choice).core)
    assert set(kept) == {"mode", "fare", "cost_car", " has_car "}
    zoned = hcm.SpatialGOR(data, hcm.Binary("male", "age"), spatial_weights=hcm.SameZone("region"))
    assert set(used_columns(zoned.core)) == {"male", "age", "region"}


def test_each_of_several_tables_is_reduced(tmp_path):
    data = iclv.table(40)
    people = data.groupby("id", as_index=False).first()[["id", "age", "male"]]
    tables = {"people": people, "trips": iclv.to_long(data).drop(columns=["age", "male"])}
    choice = iclv.long_choice(specific={"car": "age"})
    fit = hcm.ChoiceModel(tables, choice, person="id").fit("ml", draws=6, progressbar=False)
    back = reloaded(fit, tmp_path, data="used")
    kept = back.model.simulate(fit.params)
    assert set(kept["people"]) == {"id", "age"} and "q1" not in kept["trips"]
    pd.testing.assert_frame_equal(back.predict(), fit.predict())


def test_a_person_with_no_answer_brings_no_other_column_along(tmp_path):
    data = pd.DataFrame({"secret": list("abcdef"), "owns": [1, 0, np.nan, 1, 1, 0]})
    fit = hcm.ChoiceModel(data, hcm.Binary("owns", "1")).fit("ml", draws=6, progressbar=False)
    back = reloaded(fit, tmp_path, data="used")
    assert "secret" not in back.model.simulate(fit.params) and len(back.predict()) == 6


def test_a_column_that_was_not_kept_says_why(tmp_path):
    fit, data = quick_fit(), example_models.table(40, 2)
    back = reloaded(reloaded(fit, tmp_path, data="used"), tmp_path)
    for ask in (back.shares, back.check, back.model.check_prior):
        with pytest.raises(hcm.DataError, match=r'"region".*saved with data="used"'):
            ask(by="region")
    pd.testing.assert_frame_equal(back.shares(data, by="region"), fit.shares(by="region"))
    with pytest.raises(hcm.SpecificationError, match='"all", "used"'):
        fit.save(tmp_path / "fit.nc", data="some")


def test_groups_and_variables_added_to_idata_come_back(tmp_path):
    fit = quick_fit()
    groups = dict(additions.groups_of(fit.idata))
    posterior, persons = groups["posterior"], groups["observed_data"]["person"]
    ratio = posterior["mode_coef"].isel({posterior["mode_coef"].dims[-1]: 0}, drop=True) * 2
    groups["posterior"] = posterior.assign(ratio=ratio.assign_attrs(unit="CHF"))
    logliks = np.random.default_rng(0).normal(size=(1, 6, 40))
    groups["log_likelihood"] = xarray.Dataset(
        {"answers": (("chain", "draw", "person"), logliks)}, {"person": persons}
    )
    groups["posterior_predictive"] = fit.posterior_predictive(3)
    groups["sample_stats"] = xarray.Dataset({"mine": ("step", [True, False])}, attrs={"a": None})
    days = xarray.Dataset(
        {"n": (("day", "k"), np.eye(2))}, {"day": pd.date_range("2024", periods=2)}
    )
    groups["constant_data"] = days.assign_coords(k=["a", "b"]).stack(both=["day", "k"])
    fit.idata = compat.inference_data(groups)
    back = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert set(compat.group_names(back.idata)) == set(groups)
    for name, group in groups.items():
        xarray.testing.assert_identical(compat.group(back.idata, name), group)
    pd.testing.assert_frame_equal(back.summary(), fit.summary())
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert np.array_equal(tree["log_likelihood"]["answers"], logliks)


def test_thinned_draws_in_idata_leave_those_of_the_fit_whole(tmp_path):
    fit = quick_fit()
    fit.idata = fit.idata.isel(
        draw=[0, 2], **({} if hasattr(fit.idata, "extend") else {"missing_dims": "ignore"})
    )
    back = reloaded(fit, tmp_path)
    assert compat.group(back.idata, "posterior").identical(compat.group(fit.idata, "posterior"))
    pd.testing.assert_frame_equal(back.shares(), fit.shares())


@pytest.mark.extended
def test_the_log_likelihood_that_pymc_adds_comes_back(tmp_path):
    import pymc as pm

    fit = quick_fit()
    options = {"progressbar": False, **compat.interpreted()}
    pm.compute_log_likelihood(fit.idata, model=fit.model.build(), **options)
    back = reloaded(fit, tmp_path)
    xarray.testing.assert_identical(*(compat.group(x.idata, "log_likelihood") for x in (back, fit)))


def test_a_file_that_does_not_read_back_replaces_nothing(tmp_path, monkeypatch):
    fit, path = quick_fit(), tmp_path / "fit.nc"
    fit.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(file.os, "fsync", lambda descriptor: os.ftruncate(descriptor, 3000))
    with pytest.raises(hcm.FileError, match=r"could not be read back.*as it was"):
        fit.save(path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.parametrize("name", ["x" * 300 + ".nc", "x" * 300 + "/fit.nc", "a\0.nc"])
def test_an_impossible_path_is_a_file_error(name, tmp_path):
    with pytest.raises(hcm.FileError):
        quick_fit().save(tmp_path / name)
    with pytest.raises(hcm.FileError):
        hcm.load(tmp_path / name)
    assert not os.listdir(tmp_path)

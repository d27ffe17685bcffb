import datetime
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.results.storage import codec, file
from tests import example_models
from tests.oracles import ghdm, iclv, latent_class, spatial_model
from tests.oracles.iclv import ml

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")


@pytest.fixture
def path(tmp_path):
    example_models.fitted("ICLV").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def rewrite(path, old, new):
    with h5py.File(path, "a") as stored:
        text = stored["hcm_pymc/json"][:].tobytes()
        assert old.encode() in text and len(new) <= len(old)
        changed = text.replace(old.encode(), new.ljust(len(old)).encode())
        stored["hcm_pymc/json"][:] = np.frombuffer(changed, np.uint8)


@pytest.mark.parametrize(
    "saved", sorted(SAVED.glob("*/*.nc")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_files_of_every_format_still_open_whole(saved):
    fit, known = (
        hcm.load(saved),
        pd.read_csv(saved.with_suffix(".csv"), index_col=[0, 1, 2]).iloc[:, 0],
    )
    assert type(fit.model).__name__ == saved.stem
    assert_allclose(fit.summary().to_numpy().ravel(), known["summary"], rtol=1e-12)
    predicted = fit.predict(outcome=example_models.outcome_of(saved.stem)).head(5)
    assert_allclose(predicted.to_numpy().ravel(), known["predict"], atol=1e-4)


def test_there_is_a_file_of_each_builder_in_each_format():
    found = {(x.parent.name, x.stem) for x in SAVED.glob("*/*.nc")}
    assert found == {
        (f"format{k + 1}", x) for k in range(file.FORMAT) for x in example_models.BUILDERS
    }


@pytest.mark.extended
def test_a_new_process_gives_the_same_summary_and_predictions(path):
    script = (
        "import sys, hcm_pymc as h; f = h.load(sys.argv[1]); print(f); print(f.predict().to_csv())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, check=True
    )
    fit = example_models.fitted("ICLV")
    assert done.stdout == f"{fit}\n{fit.predict().to_csv()}\n"


def test_arviz_opens_it(tmp_path):
    fit = example_models.fitted("ICLV", "nuts")
    fit.save(tmp_path / "fit.nc")
    opened = compat.arviz().from_netcdf(str(tmp_path / "fit.nc"))
    assert set(compat.arviz().summary(opened).index) == set(fit.params.index)
    assert opened["sample_stats"]["diverging"].equals(fit.idata["sample_stats"]["diverging"])


def awkward_table():
    data = iclv.table(30)
    n = len(data)
    extra = {
        "when": pd.date_range("2024-03-30", periods=n, freq="h", tz="Europe/Zurich"),
        "plain": pd.date_range("2024", periods=n).where(data.index > 0),
        "took": pd.to_timedelta(np.arange(n), "s"),
        "day": [datetime.date(2024, 1, 2)] * n,
        "band": pd.cut(data.age, 3),
        "grade": pd.Categorical(data.q2, [4, 3, 2, 1, 9], ordered=True),
        "nullable": data.q2.astype("Int64").where(data.q2 > 1),
        "flag": data.male > 0,
        "mixed": pd.Series([1, "é", None, 2.5, np.inf] * n, dtype=object)[:n],
    }
    index = pd.MultiIndex.from_arrays([data.id, data["mode"]], names=["a", None])
    return data.assign(**extra).rename(columns={"day": 7}).set_axis(index)


def test_any_column_and_index_come_back():
    encode, table = codec.Encoder(), awkward_table()
    back = codec.decode(json.loads(json.dumps(encode(table), allow_nan=False)), encode.arrays)
    pd.testing.assert_frame_equal(
        back, table, check_dtype=False, check_index_type=False, check_column_type=False
    )
    assert back.drop(columns="mode").dtypes.tolist() == table.drop(columns="mode").dtypes.tolist()
    with pytest.warns(hcm.DataWarning, match='"odd" is saved as text'):
        encode(table.assign(odd=[{1}] * len(table)))


def models():
    data, places = iclv.table(60), spatial_model.table(60)
    priors = {"y1_sd": hcm.Prior("TruncatedNormal", lower=0.1)}
    yield iclv.model(data, priors=priors, fixed={"y2_sd": 0.8}, tied=[["q1_cut[1]", "q2_cut[1]"]])
    yield hcm.ChoiceModel(awkward_table(), iclv.choice(specific={"car": "band + center(age)"}))
    tables = {
        "people": data.groupby("id", as_index=False).first()[["id", "age"]],
        "trips": iclv.to_long(data).drop(columns="age"),
    }
    yield hcm.ChoiceModel(tables, iclv.long_choice(specific={"car": "age"}), person="id")
    yield ghdm.model(ghdm.survey(80), likelihood="pairwise")
    for name in ("protocols", "ordinal criteria", "any criterion", "choice sets for each task"):
        yield latent_class.simulated(name, 40)[0]
    weights = spatial_model.weights(places)
    for given in (
        weights,
        sparse.csc_matrix(weights),
        libpysal.weights.full2W(weights),
        hcm.DistanceDecay(2),
    ):
        yield spatial_model.model(
            places, spatial_weights=given, pairs=[[0, 1], [2, 5]], godambe="windows"
        )


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::hcm_pymc.HCMWarning")
def test_every_kind_of_description_comes_back(tmp_path):
    for model in models():
        fit = ml(model, "map", starts=1, maxiter=1)
        fit.save(tmp_path / "fit.nc")
        back = hcm.load(str(tmp_path / "fit.nc"))
        assert repr(back) == repr(fit) and back.model.parameters.equals(model.parameters)
        assert back.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-9)
        back.save(tmp_path / "again.nc")


def test_bad_files_get_clear_errors(path):
    whole, other = path.read_bytes(), path.with_name("other.nc")
    for content, message in (
        *((whole[:k], "cut short or damaged") for k in (0, 5, 2000, len(whole) - 100)),
        (b"id,mode\n1,car\n", "not a saved fit"),
    ):
        other.write_bytes(content)
        with pytest.raises(hcm.FileError, match=message):
            hcm.load(other)
    example_models.fitted("ICLV").idata.to_netcdf(str(other), engine="h5netcdf")
    with pytest.raises(hcm.FileError, match="has no model"):
        hcm.load(other)
    with pytest.raises(hcm.FileError, match="No such file"):
        hcm.load(path.with_name("absent.nc"))
    with h5py.File(path, "a") as stored:
        stored["hcm_pymc"].attrs["format"] = file.FORMAT + 1
    with pytest.raises(hcm.FileError, match="pip install --upgrade"):
        hcm.load(path)


def test_a_file_cannot_name_code(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    whole = path.read_bytes()
    rewrite(path, "male + green + green:cost", "np.save('x', male)")
    with pytest.raises(hcm.FileError, match=r"np\.save.* is not allowed in a formula"):
        hcm.load(path)
    assert os.listdir() == ["fit.nc"]
    path.write_bytes(whole)
    rewrite(path, '"type": "ModelSpec"', '"type": "eval"')
    with pytest.raises(hcm.FileError, match="damaged"):
        hcm.load(path)


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('os').getpid() + age)",
        "open('x', 'w')",
        "I(age.to_csv('x'))",
        "I(age.__class__)",
        "I([x for x in age])",
        "I((lambda: age)())",
        "np.lib.stride_tricks.as_strided(age)",
        "I(age.clip(**np))",
        "{eval('age')}",
        "I(age + ('`' == str(print(1)) + '`'))",
    ],
)
def test_formulas_hold_arithmetic_alone(formula, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hcm.HCMError):
        hcm.ChoiceModel(iclv.table(20), hcm.Binary("owns", formula))
    assert not os.listdir() and not capsys.readouterr().out


def test_usual_formulas_are_allowed():
    data = iclv.table().assign(**{"own age": lambda x: x.age})
    formula = "np.log1p(abs(`own age`)) + I(age.clip(0, 1) ** 2) + C(q2, contr.sum)"
    formula += " + np.where(age > 1, 1, 0)"
    assert len(hcm.ChoiceModel(data, hcm.Binary("owns", formula)).parameters) == 7


def test_a_failed_save_loses_nothing(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(hcm.FileError, match=r"No space left.*as it was"):
        example_models.fitted("ChoiceModel").save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == ["fit.nc"]
    for target, message in (
        (path.parent, "it is a folder"),
        (path.parent / "a" / "b.nc", "no folder"),
    ):
        with pytest.raises(hcm.FileError, match=message):
            example_models.fitted("ICLV").save(target)

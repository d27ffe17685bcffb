"""ArviZ and PyTensor get somewhere to write only where the home folder cannot be written."""

import os

from hcm_pymc.inference.cache_folders import provide_cache_folders


def test_only_an_unwritable_home_gets_temporary_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "PYTENSOR_FLAGS": "cxx="})
    provide_cache_folders.__wrapped__()
    assert os.environ == {"HOME": str(tmp_path), "PYTENSOR_FLAGS": "cxx="}
    (tmp_path / "file").touch()
    os.environ["HOME"] = str(tmp_path / "file")
    provide_cache_folders.__wrapped__()
    assert os.path.isdir(folder := os.environ["XDG_CACHE_HOME"])
    assert os.environ["PYTENSOR_FLAGS"] == f"cxx=,base_compiledir={folder}"

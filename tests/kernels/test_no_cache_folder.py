"""Kernels compile and run where no folder can be written for their cache."""

import runpy
import warnings

import numba

from hcm_pymc.kernels import jit


def test_kernels_run_without_a_cache_and_say_once_how_to_keep_one(tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    source.write_text("def one():\n    return 1\n\n\ndef nothing():\n    return None\n")
    # Plain files stand where the folders would be made, since root ignores permissions.
    (blocked := tmp_path / "__pycache__").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(jit, "_HAS_CACHE", {})
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    functions = runpy.run_path(str(source), run_name="__main__")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert jit.entry(functions["one"])() == 1
        assert jit.callback(numba.void(), jit.helper(functions["nothing"])).address
    assert ["NUMBA_CACHE_DIR" in str(x.message) for x in said] == [True]

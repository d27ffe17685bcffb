"""A Numba graph of our Ops is compiled once for all processes, and never runs stale code."""

import gc
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from hcm_pymc.kernels import tape
from hcm_pymc.kernels.mvncd import batch
from hcm_pymc.ops import mvncd, vector
from hcm_pymc.ops.mvncd import MvnLogCdf
from hcm_pymc.ops.vector import CallbackOp, PersonOp, TapeOp


def key(node):
    return numba_funcify_and_cache_key(node.op, node=node)[1]


def rectangle(method="me", differentiate=True, d=None):
    limits = pt.tensor(shape=(d,))
    return MvnLogCdf(method, differentiate).make_node(limits, limits, pt.tensor(shape=(d, d)))


def program():
    return TapeOp(1).make_node(pt.lmatrix(), pt.dvector(), pt.lvector(), pt.dvector())


def scaled(factor, data, x):
    return factor * x, factor * np.eye(len(x))


@pytest.mark.extended
def test_each_option_that_changes_the_code_changes_the_key():
    nodes = [rectangle(), rectangle(differentiate=False), rectangle("ep"), rectangle("exact")]
    nodes += [rectangle("auto"), rectangle("auto", d=2), program()]
    assert len({key(node) for node in nodes} - {None}) == len(nodes)
    assert key(rectangle()) == key(rectangle())


@pytest.mark.parametrize(
    ("module", "make", "source"),
    [
        (mvncd, rectangle, batch),
        (mvncd, rectangle, mvncd),
        (vector, program, tape),
        (vector, program, vector),
    ],
)
def test_an_edit_of_the_source_changes_the_key(module, make, source, monkeypatch):
    before, digest = key(make()), module.source_digest
    monkeypatch.setattr(
        module, "source_digest", lambda path: digest(path) + "edited" * (path == source.__file__)
    )
    assert key(make()) != before


@pytest.mark.extended
def test_callbacks_of_one_kind_do_not_take_each_others_place():
    x = pt.dvector()

    def compiled(factor):
        op = CallbackOp(partial(scaled, factor), 1)
        # Like nutpie, keep the compiled code and let go of the graph.
        return pytensor.function([x], op(0.0, x)[0], mode="NUMBA").vm.jit_fn

    functions = {}
    for factor in (2.0, 3.0, 5.0):
        functions[factor] = compiled(factor)
        if factor == 3.0:
            assert functions.pop(factor)(np.ones(1))[0] == 3
        gc.collect()
    assert [function(np.ones(1))[0] for function in functions.values()] == [2, 5]


def test_one_function_has_one_key_in_all_graphs():
    function, other = partial(scaled, 2), partial(scaled, 3)
    nodes = [
        PersonOp(f).make_node(0.0, pt.dvector(), pt.dmatrix()) for f in (function, function, other)
    ]
    kept = [numba_funcify_and_cache_key(node.op, node=node) for node in nodes]
    assert kept[0][1] == kept[1][1] != kept[2][1]


# It prints how many functions Numba compiled for the graph. The callbacks depend on the argument.
EVERY_OP = """
import sys, warnings
import numpy as np, pytensor, pytensor.tensor as pt
from numba.core.event import install_recorder
import hcm_pymc as hcm
from hcm_pymc.core.parameters.autodiff import Program
from hcm_pymc.ops.vector import CallbackOp, PersonOp, TapeOp
warnings.simplefilter("error")
factor, x, rows = float(sys.argv[1]), pt.dvector(), pt.dmatrix()
square = Program(1, lambda v: [v[0] * v[0]])
outputs = [
    TapeOp(1)(square.code, square.constants, square.outputs, x)[0],
    CallbackOp(lambda _, v, data="a respondent": (factor * v, np.eye(1)), 1)(0.0, x)[0],
    PersonOp(lambda _, v, z: (factor + v, z, z))(0.0, x, rows)[0],
    hcm.ops.mvn_logcdf(x - 3, rows, method="me"),
]
function = pytensor.function([x, rows], outputs, mode="NUMBA")
with install_recorder("numba:compile") as recorder:
    found = function([3.0], [[1.0]])
assert np.allclose(np.hstack(found), [9, 3 * factor, 3 + factor, np.log(0.5)]), found
compiled = [event.data["dispatcher"] for _, event in recorder.buffer if event.is_start]
# Numba makes the few lines that return to Python anew in each process.
print(sum("Lifted" not in type(x).__name__ for x in compiled))
"""


@pytest.mark.extended
def test_the_next_process_compiles_nothing_and_runs_its_own_callbacks(tmp_path):
    def compilations(factor):
        flags = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}", "PYTHONHASHSEED": factor}
        command = [sys.executable, "-c", EVERY_OP, factor]
        done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), sorted(tmp_path.rglob("*.nbc"))

    (first, files), (second, later_files) = compilations("2"), compilations("7")
    assert first > 0 and files
    assert second == 0 and later_files == files
    # The cache holds nothing of a callback, which may have the analyst's data.
    cached = [x.read_bytes() for x in tmp_path.rglob("*.nbc")]
    assert cached and not any(b"a respondent" in x for x in cached)

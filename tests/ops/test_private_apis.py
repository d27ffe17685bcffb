"""One test for each part of PyTensor that the Ops rely on, but that PyTensor may change."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numba
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph

import hcm_pymc
from tests.private_apis import relying_on

INTERNALS = "hcm_pymc.ops.pytensor_internals"
# Importing `hcm_pymc.ops` calls all of these functions, so one broken would fail every test.
internals = SimpleNamespace(
    **runpy.run_path(str(Path(hcm_pymc.__file__).parent / "ops" / "pytensor_internals.py"))
)


def doubling_op(base=Op):
    """Make a new class of Op, with nothing registered for it."""

    class Double(base):
        __props__ = ()

        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, storage):
            storage[0][0] = 2 * inputs[0]

    return Double


def evaluate(x, output, value, mode="FAST_COMPILE"):
    return pytensor.function([x], output, mode=mode)(value).tolist()


def triple(x):
    """Differ from the Op's `perform`, to show which of the two ran."""
    return 3 * x


def test_an_op_is_vectorised_by_its_registered_function():
    x, rows, op_class = pt.dvector(), pt.dmatrix(), doubling_op()
    with relying_on(pytensor, "_vectorize_node", f"{INTERNALS}.register_vectorization"):
        internals.register_vectorization(op_class)(lambda op, node, x: op.make_node(x))
        assert isinstance(vectorize_graph(op_class()(x), {x: rows}).owner.op, op_class)


def test_a_numba_graph_runs_the_registered_code_and_keeps_it_under_its_key():
    x, op_class = pt.dvector(), doubling_op()
    api = "register_funcify_and_cache_key"
    with relying_on(pytensor, api, f"{INTERNALS}.register_cached_numba"):
        from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

        register = internals.register_cached_numba(op_class)
        register(lambda op, node, **_: (numba.njit(triple), "triple"))
        node = op_class()(x).owner
        assert numba_funcify_and_cache_key(node.op, node=node)[1] == "triple"
        assert evaluate(x, op_class()(x), [1.0], "NUMBA") == [3.0]


def test_an_op_performs_outside_a_function():
    with relying_on(pytensor, "Op.perform", f"{INTERNALS}.perform"):
        assert internals.perform(doubling_op()()(pt.dscalar()).owner, [2]) == [4.0]


@pytest.mark.extended
def test_a_jax_graph_runs_the_registered_method():
    pytest.importorskip("jax")
    x, op_class = pt.dscalar(), doubling_op()
    op_class.perform_jax = staticmethod(triple)
    with relying_on(pytensor, "JAXOp", f"{INTERNALS}.register_jax"):
        internals.register_jax(op_class)
        assert evaluate(x, op_class()(x), 1.0, "JAX") == 3.0
    with relying_on(pytensor, "jax_funcify", f"{INTERNALS}.as_jax_function"):
        assert internals.as_jax_function([x], [op_class()(x)])(1.0) == (3.0,)


def test_compiled_code_can_call_what_is_compiled_for_a_graph():
    with relying_on(pytensor, "numba_njit", f"{INTERNALS}.compile_for_graph"):
        compiled = internals.compile_for_graph(triple)
        assert numba.njit(lambda x: compiled(x))(1.0) == 3.0


def test_the_gradient_of_an_op_comes_from_its_vjp():
    x = pt.dvector()
    with relying_on(pytensor, "the method for an Op's gradient", "hcm_pymc.compat.gradient_method"):
        from hcm_pymc.ops.base import KernelOp

        op_class = doubling_op(KernelOp)
        op_class.vjp = lambda op, inputs, outputs, d_outputs: [2 * d_outputs[0]]
        assert evaluate(x, pytensor.grad(op_class()(x).sum(), x), [1.0]) == [2.0]


def test_the_shape_of_an_op_is_inferred_without_running_it():
    x, mode = pt.dvector(), pytensor.compile.mode.Mode(linker="py", optimizer="fast_run")
    with relying_on(pytensor, "Op.infer_shape", "hcm_pymc.ops.base.KernelOp.infer_shape"):
        from hcm_pymc.ops.base import KernelOp

        op_class = doubling_op(KernelOp)
        op_class.shapes = lambda op, input_shapes: [input_shapes[0]]
        op_class.perform = None
        assert evaluate(x, op_class()(x).shape, [1.0, 2.0], mode) == [2]

"""One test for each undocumented feature of Numba and llvmlite that the kernels rely on."""

import runpy
import subprocess
import sys

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from hcm_pymc.kernels import jit, lanes
from hcm_pymc.kernels import numba_internals as internals
from hcm_pymc.kernels.lane_arrays import (
    LANE_ARRAY,
    POINTER,
    call_address,
    pointer,
    symbol_address,
    view,
)
from hcm_pymc.kernels.work_queue import claim
from tests.private_apis import relying_on

INTERNALS = "hcm_pymc.kernels.numba_internals"


def run(result, emit, value):
    """Compile ``emit(context, builder, argument, its type)`` into a function, and call it."""

    @intrinsic
    def emitted(typing, kind):
        return result(kind), lambda context, builder, _, args: emit(context, builder, args[0], kind)

    return numba.njit(lambda x: emitted(x))(value)


def compiled_code(kernel, *argument_types):
    kernel.compile(argument_types)
    return kernel.inspect_llvm(argument_types)


def double(x):
    return 2 * x


def test_the_cache_file_is_named_after_the_digest_of_the_source(tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    source.write_text("def one():\n    return 1\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    with relying_on(numba, "naming caches after __qualname__", "hcm_pymc.kernels.jit._versioned"):
        assert jit.entry(runpy.run_path(str(source), run_name="__main__")["one"])() == 1
        assert list(tmp_path.rglob(f"*one_{jit.source_digest(str(source))}*.nbi"))


def test_a_kernel_keeps_its_python_function():
    with relying_on(numba, "Dispatcher.py_func", "hcm_pymc.kernels.jit.uncompiled"):
        assert jit.uncompiled(numba.njit(double)) is double


def test_a_helper_has_no_wrappers():
    with relying_on(numba, "no_cpython_wrapper or no_cfunc_wrapper", "hcm_pymc.kernels.jit.helper"):
        usual, bare = (compiled_code(x(double), types.float64) for x in (numba.njit, jit.helper))
        for wrapper in ("@_ZN7cpython", "@cfunc."):
            assert wrapper in usual
            assert wrapper not in bare


def test_an_inlined_helper_is_marked_for_inlining():
    with relying_on(numba, "the option forceinline", "hcm_pymc.kernels.jit.inlined"):
        assert "alwaysinline" in compiled_code(jit.inlined(double), types.float64)


def test_a_borrowing_helper_counts_no_references():
    def same(x):
        return x

    with relying_on(numba, "the option _nrt=False", "hcm_pymc.kernels.jit.borrowing"):
        assert "NRT_incref" in compiled_code(jit.inlined(same), types.float64[::1])
        assert "NRT_incref" not in compiled_code(jit.borrowing(same), types.float64[::1])


def test_counting_cores_starts_no_thread_pool():
    script = "import numba\ntry: numba.threading_layer()\nexcept ValueError: print('not started')"
    ours = "hcm_pymc.kernels.threads.available_cores"
    with relying_on(numba, "the ValueError of threading_layer()", ours):
        assert subprocess.check_output([sys.executable, "-c", script], text=True) == "not started\n"


def test_numbers_are_converted():
    def emit(context, builder, value, kind):
        return internals.convert(context, builder, value, kind, types.float64)

    with relying_on(numba, "context.cast", f"{INTERNALS}.convert"):
        assert run(types.float64, emit, 3) == 3.0


def test_none_is_returned():
    with relying_on(numba, "context.get_dummy_value", f"{INTERNALS}.none_value"):
        assert run(types.none, lambda context, *_: internals.none_value(context), 0) is None


def test_the_data_of_an_array_are_found():
    def emit(context, builder, value, kind):
        return builder.ptrtoint(internals.array_data(context, builder, value, kind), ir.IntType(64))

    array = np.zeros(3)
    with relying_on(numba, "context.make_array", f"{INTERNALS}.array_data"):
        assert run(types.int64, emit, array) == array.ctypes.data


def test_a_tuple_is_unpacked():
    def emit(context, builder, value, kind):
        return internals.tuple_items(builder, value)[1]

    with relying_on(numba, "cgutils.unpack_tuple", f"{INTERNALS}.tuple_items"):
        assert run(types.float64, emit, (1, 2.5)) == 2.5


def test_a_struct_is_made():
    def emit(context, builder, value, kind):
        return internals.make_struct(context, builder, types.complex128, imag=value)

    with relying_on(numba, "cgutils.create_struct_proxy or _getvalue", f"{INTERNALS}.make_struct"):
        assert run(types.complex128, emit, 2.0) == 2j


def test_a_struct_is_read():
    def emit(context, builder, value, kind):
        return internals.struct_fields(context, builder, value, kind, "real", "imag")[1]

    with relying_on(numba, "cgutils.create_struct_proxy", f"{INTERNALS}.struct_fields"):
        assert run(types.float64, emit, 1 + 2j) == 2.0


def test_a_function_can_be_declared_twice():
    def emit(context, builder, value, kind):
        signature = ir.FunctionType(value.type, [value.type])
        for _ in range(2):
            function = internals.declare_function(builder, signature, "llvm.sqrt.f64")
            value = builder.call(function, [value])
        return value

    with relying_on(numba, "cgutils.get_or_insert_function", f"{INTERNALS}.declare_function"):
        assert run(types.float64, emit, 16.0) == 2.0


def test_a_pointer_becomes_an_integer():
    def emit(context, builder, value, kind):
        return internals.pointer_as_integer(builder, builder.inttoptr(value, ir.PointerType()))

    with relying_on(numba, "cgutils.intp_t", f"{INTERNALS}.pointer_as_integer"):
        assert run(types.intp, emit, 4096) == 4096


def test_a_pointer_is_stepped_by_the_size_of_its_element():
    def emit(context, builder, value, kind):
        data = internals.array_data(context, builder, value, kind)
        second = internals.element_pointer(builder, data, lanes.VECTOR, ir.IntType(64)(1))
        return builder.extract_element(builder.load(second, align=8), ir.IntType(32)(0))

    with relying_on(llvmlite, "typed pointers", f"{INTERNALS}.element_pointer"):
        assert run(types.float64, emit, np.arange(2.0 * lanes.WIDTH)) == lanes.WIDTH


def test_a_cfunc_is_called_by_address_with_a_tuple_and_a_grid():
    def store(pair, flag, grid):
        grid[1, 0] = pair[0] + pair[1][0] + flag

    def caller(address, array):
        call_address(address, ((len(array), pointer(array)), len(array) > 0, view(array, 0, 2)))

    array = np.ones(3 * lanes.WIDTH)
    signature = types.void(types.Tuple((types.intp, POINTER)), types.boolean, LANE_ARRAY)
    with relying_on(numba, "how a cfunc takes its arguments", f"{INTERNALS}.call_procedure"):
        callee = numba.cfunc(signature)(store)
        numba.njit(caller)(callee.address, array)
        assert ([1, 1, len(array) + 2] == array.reshape(3, -1).T).all()


def test_the_type_of_a_constant_is_made_plain():
    with relying_on(numba, "types.unliteral", f"{INTERNALS}.without_literal"):
        assert internals.without_literal(types.literal(3)) == types.intp


def test_the_linker_finds_a_registered_symbol():
    with relying_on(llvmlite, "how add_symbol reaches the linker", f"{INTERNALS}.register_symbol"):
        internals.register_symbol("hcm_pymc_test", 4096)
        # Asked first, since linking a name that is unknown can abort the process.
        assert binding.address_of_symbol("hcm_pymc_test") == 4096
        assert numba.njit(lambda: symbol_address("hcm_pymc_test"))() == 4096


def test_operators_on_lanes_become_vector_instructions():
    def kernel(array):
        grid = view(array, 0, 1)
        x = grid[0]
        grid[0] = lanes.where(x > 3, lanes.sqrt(x), 1.0 - 2 * x)
        return lanes.total(x)

    x = np.arange(float(lanes.WIDTH))
    array = x.copy()
    with relying_on(llvmlite, "IRBuilder on vectors", "_define and its callers in kernels.lanes"):
        assert numba.njit(kernel)(array) == x.sum()
        assert (array == np.where(x > 3, np.sqrt(x), 1 - 2 * x)).all()


def test_counters_are_added_to_atomically():
    progress = np.array([5, 2], dtype=np.intp)
    with relying_on(llvmlite, "IRBuilder.atomic_rmw", "hcm_pymc.kernels.work_queue._fetch_add"):
        assert numba.njit(lambda x: claim(x, 3))(progress) == 5
        assert progress.tolist() == [6, 5]

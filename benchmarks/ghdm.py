"""The cost of each GHDM case study: of a gradient beside its normal probabilities, and of fits.

Run ``python -m benchmarks.ghdm`` from the root, with nothing else running. Arguments choose among
the fitting methods.
"""

import functools
import json
import sys
import tempfile
from typing import Any
from unittest import mock

import numba

from benchmarks.timing import best_times, on_threads, print_table, run_process
from hcm_pymc.core.likelihoods.gaussian import batching
from hcm_pymc.kernels.lane_arrays import call_address
from hcm_pymc.kernels.mvncd import methods
from models import automated_vehicle_ghdm, optima_ghdm

STUDIES = {"automated vehicles": automated_vehicle_ghdm, "Optima": optima_ghdm}
_RESOLVE = methods.resolve


@functools.cache
def _twice(address: int) -> Any:
    def method(
        call: Any, d: int, differentiate: bool, problem: Any, result: Any, work: Any
    ) -> None:
        for _ in range(2):
            call_address(address, (call, d, differentiate, problem, result, work))

    return numba.cfunc(methods.SIGNATURE)(method)


def _doubled(*arguments: Any) -> methods.Method:
    method = _RESOLVE(*arguments)
    small, limit, large = method.addresses
    return method._replace(addresses=(_twice(small).address, limit, _twice(large).address))


def _gradient(name: str) -> list[str]:
    """Time the normal probabilities as what it adds to solve each of them twice.

    For that they all go to the solver of `hcm.ops.mvn_logcdf`, and none to that of panels.
    """
    model = STUDIES[name].build()
    point = model.fit("map", progressbar=False).params.to_numpy()
    with mock.patch.object(batching, "prefers_panel", lambda units, _: units.n < 0):
        models = model, STUDIES[name].build()
    usual, once = (functools.partial(x.core.likelihood.with_gradient, point) for x in models)

    def twice() -> Any:
        methods.resolve = _doubled
        try:
            return once()
        finally:
            methods.resolve = _RESOLVE

    assert twice()[0] == once()[0]
    whole, single, doubled = best_times([on_threads(1, x) for x in (usual, once, twice)], 4.0)
    return [name, f"{1e3 * whole:.1f} ms", f"{whole / (doubled - single):.2f}"]


def main(fitting: list[str]) -> None:
    """Print a table of gradients, and one of whole processes after a rehearsal."""
    print_table(["Study", "Gradient", "Ratio to its normal probabilities"], map(_gradient, STUDIES))
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for name in STUDIES:
            run_process(folder, "ghdm", name, "map")
            for method in fitting:
                run = run_process(folder, "ghdm", name, method)
                costs = f"{run['seconds']:.0f} s", f"{run['gigabytes']:.2f} GB"
                rows.append([name, method, *costs, run["converged"]])
    print_table(["Study", "Method", "Time", "Memory", "Converged"], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in STUDIES:
        fit = STUDIES[sys.argv[1]].build().fit(sys.argv[2], random_seed=1, progressbar=False)
        print(json.dumps({"converged": fit.converged}))
    else:
        main(sys.argv[1:] or ["ml", "map", "advi", "nuts"])

"""All that differs between PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1.

The heavy libraries are imported only when needed, so that a fit by "ml" never waits for them.
"""

import warnings
from collections.abc import Mapping
from importlib import metadata
from typing import Any


def _major(distribution: str) -> int:
    return int(metadata.version(distribution).split(".")[0])


def arviz() -> Any:
    """Import ArviZ, without the notice of its next major version."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Gather xarray Datasets into the container that the installed ArviZ uses."""
    if _major("arviz") < 1:
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def group(idata: Any, name: str) -> Any:
    """Take a group out of either container, as an xarray Dataset."""
    found = idata[name]
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def group_names(idata: Any) -> list[str]:
    """Name the groups of either container."""
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def smoothed_log_weights(logliks: Any) -> tuple[Any, Any]:
    """Give the Pareto-smoothed log weights that leave out each row of (rows, draws), and its k."""
    if _major("arviz") < 1:
        return tuple(arviz().psislw(-logliks))
    from arviz_stats.base import array_stats

    return tuple(array_stats.psislw(logliks))


def gradient_method() -> str:
    """Name the method by which an Op gives its gradient."""
    return "L_op" if _major("pytensor") < 3 else "pullback"


def interpreted() -> dict[str, Any]:
    """Give the arguments that make PyMC run a graph in Python, where compiling would not pay."""
    from pytensor.compile.mode import Mode

    return {"compile_kwargs": {"mode": Mode(linker="py", optimizer="fast_compile")}}

"""All that differs between PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1.

PyMC 5 comes with PyTensor 2 and keeps draws in an ``arviz.InferenceData``. PyMC 6 comes with
PyTensor 3 and keeps them in an ``xarray.DataTree``. Below, `idata` is either of those containers.

The heavy libraries are imported only when needed, so that a fit by "ml" never waits for them.
"""

import warnings
from collections.abc import Mapping
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Any

from hcm_pymc.arrays import Array

if TYPE_CHECKING:
    import xarray


def _major(distribution: str) -> int:
    """Give the major version of an installed package, without importing it."""
    return int(metadata.version(distribution).split(".")[0])


def arviz() -> ModuleType:
    """Import ArviZ, without the notice of its next major version."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def inference_data(groups: Mapping[str, "xarray.Dataset"]) -> Any:
    """Gather xarray Datasets into the container that the installed ArviZ uses."""
    if _major("arviz") < 1:
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def group(idata: Any, name: str) -> Any:
    """Take a group, such as "posterior", out of an InferenceData or a DataTree, as a Dataset."""
    found = idata[name]
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def group_names(idata: Any) -> list[str]:
    """Name the groups of an InferenceData or a DataTree."""
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def smoothed_log_weights(logliks: Array) -> tuple[Array, Array]:
    """Give the importance weights for leave-one-out cross-validation, by Pareto smoothing.

    `logliks` is (observations, draws). Return the log weights, of that shape, and each
    observation's Pareto shape k, which is large where its weights cannot be trusted.
    """
    if _major("arviz") < 1:
        return tuple(arviz().psislw(-logliks))
    from arviz_stats.base import array_stats

    return tuple(array_stats.psislw(logliks))


def gradient_method() -> str:
    """Name the method by which a PyTensor Op gives its gradient, which PyTensor 3 renamed."""
    return "L_op" if _major("pytensor") < 3 else "pullback"


def interpreted() -> dict[str, Any]:
    """Give the arguments that make PyMC run a graph in Python, where compiling would not pay."""
    from pytensor.compile.mode import Mode

    return {"compile_kwargs": {"mode": Mode(linker="py", optimizer="fast_compile")}}

"""The layout of the file, and writing it so that a failure loses nothing.

The groups are those of `Fit.idata`, and "hcm_pymc": the model's description and data, and the
results that the draws do not give. That is UTF-8 JSON in "json", which points into "arrays".
"""

import json
import os
import uuid
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcm_pymc.errors import FileError, show
from hcm_pymc.results import idata
from hcm_pymc.results.storage.codec import Encoder, decode

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

FORMAT = 1
_GROUP, _ENGINE = "hcm_pymc", "h5netcdf"
_KEPT = ("method", "is_mode", "point", "sd", "problems", "notes", "diagnostics", "shaped")


class Saved(NamedTuple):
    """What a file holds: the decoded JSON, and two of ArviZ's groups."""

    content: dict[str, Any]
    posterior: Any
    sample_stats: dict[str, Any]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FileError(
            f'The path must be the name of a file, such as "fit.nc", not a {type(path).__name__}.'
        )
    return Path(path).expanduser()


def _tree(fit: "Fit") -> Any:
    import xarray

    graph, encode = fit._graph, Encoder()
    content = {
        "builder": next(
            x.__name__ for x in type(fit.model).__mro__ if x.__module__.startswith(_GROUP)
        ),
        "spec": graph.spec,
        "data": graph.designer.data,
        "labels": graph.parameters.labels,
        "estimate": {name: getattr(fit._estimate, name) for name in _KEPT},
        "likelihood": fit.likelihood,
        "checked": fit._checked,
    }
    text = json.dumps(encode(content), allow_nan=False).encode()
    parts = {"json": text, "arrays": bytes(encode.arrays)}
    own = xarray.Dataset({k: (f"{k}_byte", np.frombuffer(x, np.uint8)) for k, x in parts.items()})
    groups = idata.groups(graph, fit._estimate)
    for name, group in groups.items():  # NetCDF takes labels that are all numbers or all text
        odd = {
            k: [str(y) for y in x.values]
            for k, x in group.coords.items()
            if x.dtype.kind not in "iuf"
        }
        groups[name] = group.assign_coords(odd)
    own.attrs = {"format": FORMAT, "written_by": f"hcm-pymc {metadata.version('hcm-pymc')}"}
    return xarray.DataTree.from_dict(groups | {_GROUP: own})


def save(fit: "Fit", path: Any) -> None:
    """Write the fit to one NetCDF file, which `hcm_pymc.load` and ``arviz.from_netcdf`` open.

    The file holds the model's whole table, so share it only where you may share the survey. An
    older file of that name is replaced only once the new one is complete.
    """
    target, tree = _as_path(path).resolve(), _tree(fit)
    if not target.parent.is_dir() or target.is_dir():
        cause = (
            "it is a folder"
            if target.is_dir()
            else f"there is no folder {show(str(target.parent))}"
        )
        raise FileError(
            f'Could not save to {show(str(path))}: {cause}. Name a file, such as "fit.nc".'
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    packing = {f"/{_GROUP}": {name: {"zlib": True} for name in ("json", "arrays")}}
    try:
        # In memory, since HDF5 can take the process down when a disk fills under it.
        written = tree.to_netcdf(None, engine=_ENGINE, encoding=packing)
        with draft.open("wb") as file:
            file.write(written)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise FileError(
            f"Could not save to {show(str(path))}: {error.strerror or error}. Any earlier file is "
            "as it was, and so is the fit. Free some space, or save it elsewhere."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: Any, error: Any) -> FileError:
    """Make the error for a file that cannot be read whole."""
    return FileError(f"{show(str(path))} is cut short or damaged ({error}). Copy or save it again.")


def read(path: Any) -> Saved:
    """Read a file of this format."""
    import xarray

    name, foreign = show(str(path)), "Pass a file that fit.save wrote."
    try:
        with _as_path(path).open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise FileError(f"Could not open {name}: {error.strerror}. Check the path.") from error
    if not b"\x89HDF\r\n\x1a\n".startswith(start):
        raise FileError(f"{name} is not a saved fit: it is no NetCDF-4 file. {foreign}")
    try:
        with xarray.open_datatree(
            _as_path(path), engine=_ENGINE, decode_timedelta=False, phony_dims="sort"
        ) as tree:
            groups = {key: x.to_dataset().load() for key, x in tree.children.items()}
    except Exception as error:  # HDF5 reports damage in many ways
        raise damaged(path, error) from error
    if _GROUP not in groups:
        raise FileError(
            f"{name} is not a saved fit: it has no model, though ArviZ may open it. {foreign}"
        )
    try:
        if (version := int(groups[_GROUP].attrs["format"])) <= FORMAT:
            text, arrays = (groups[_GROUP][x].to_numpy().tobytes() for x in ("json", "arrays"))
            content = decode(json.loads(text), arrays)
            stats = {str(key): x.to_numpy() for key, x in groups.get("sample_stats", {}).items()}
            return Saved(content, groups["posterior"], stats)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise damaged(path, repr(error)) from error
    raise FileError(
        f"{name} has format {version}, from {groups[_GROUP].attrs.get('written_by')}, and this "
        f"version reads up to format {FORMAT}. Run pip install --upgrade hcm-pymc."
    )

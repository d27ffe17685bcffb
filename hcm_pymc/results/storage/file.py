"""Write a fit to a NetCDF file so that a failure loses nothing, and read the file back.

The file has the groups of `Fit.idata`, and the group "hcm_pymc" with the model's description and
data and the results that the draws do not give. That group has two variables of bytes, as `codec`
makes them: "json" is UTF-8 JSON, which points into "arrays" for its numeric arrays.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import uuid
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.design.tables.literal import is_literal
from hcm_pymc.design.tables.table import with_reading
from hcm_pymc.errors import FileError, HCMError, check_option, show, silenced
from hcm_pymc.results import idata
from hcm_pymc.results.state import FitState
from hcm_pymc.results.storage import additions, saved_terms
from hcm_pymc.results.storage.codec import Encoder
from hcm_pymc.results.storage.decoding import decode
from hcm_pymc.results.storage.used_columns import (
    frames_of,
    is_reduced,
    mark_as_reduced,
    used_columns,
)

if TYPE_CHECKING:
    import xarray

# The version of the layout. A file of a later version is refused.
FORMAT = 2
_GROUP = "hcm_pymc"
_ENGINE: Final = "h5netcdf"
# The fields of `Estimate` that go into the JSON. Its draws and sample_stats are ArviZ's groups.
_FIELDS = (
    "method",
    "is_mode",
    "point",
    "sd",
    "problems",
    "notes",
    "diagnostics",
    "shaped",
    "boundaries",
    "standardized_sds",
)


class Saved(NamedTuple):
    """What a file holds: the decoded JSON, two of ArviZ's groups, and those the analyst changed."""

    content: dict[str, Any]
    posterior: xarray.Dataset
    sample_stats: dict[str, NDArray[np.generic]]
    added: dict[str, xarray.Dataset]


def _as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FileError(
            f'The path must be the name of a file, such as "fit.nc", not a {type(path).__name__}.'
        )
    if "\0" in str(path):
        raise FileError(f"The path {path!r} has a null character. Write its backslashes as /.")
    return Path(os.path.expanduser(path))


def _netcdf_groups(
    state: FitState, shown: object
) -> tuple[dict[str, xarray.Dataset], dict[str, additions.GroupRecord]]:
    """Make ArviZ's groups for the file, and a record of each that differs in `shown`."""
    import xarray

    own, groups, records = idata.groups(state.core, state.estimate), {}, {}
    for name, group in own.items():  # NetCDF takes labels that are all numbers or all text
        labels = {k: x for k, x in group.indexes.items() if group[k].dtype.kind not in "iuf"}
        as_text = {k: additions.as_text(x) for k, x in labels.items()}
        groups[name] = group.assign_coords(as_text)
    for name, group in additions.groups_of(shown) if shown is not None else ():
        if name not in own or not group.identical(own[name]):
            stored = groups.get(name, xarray.Dataset())
            records[name], stored = additions.record(name, group, stored)
            if stored.variables:
                groups[name] = stored
    return groups, records


def _tree(
    state: FitState, builder: str, data: str, shown: object
) -> tuple[xarray.DataTree, list[str]]:
    """Make all the groups of the file, and name the columns that could only be kept as text."""
    import xarray

    core, encode = state.core, Encoder()
    groups, records = _netcdf_groups(state, shown)
    content = {
        "builder": builder,
        "spec": core.spec,
        "data": used_columns(core) if data == "used" else core.designer.data,
        "used_only": data == "used" or is_reduced(core.designer.data),
        "literal": any(map(is_literal, frames_of(core.designer.data).values())),
        "labels": core.parameters.labels,
        "default_priors": core.parameters.default_priors,
        "estimate": {name: getattr(state.estimate, name) for name in _FIELDS},
        "sample_stats": list(state.estimate.sample_stats),
        "likelihood": state.likelihood_name,
        "checked": state.checked,
        "added": records,
        "terms": saved_terms.summaries(core, state.estimate.point),
    }
    text = json.dumps(encode(content), allow_nan=False).encode()
    parts = {"json": text, "arrays": bytes(encode.arrays)}
    model = xarray.Dataset({k: (f"{k}_byte", np.frombuffer(x, np.uint8)) for k, x in parts.items()})
    model.attrs = {"format": FORMAT, "written_by": f"hcm-pymc {metadata.version('hcm-pymc')}"}
    return xarray.DataTree.from_dict(groups | {_GROUP: model}), encode.as_text


def save(
    state: FitState, builder: str, path: str | os.PathLike[str], data: str, shown: object
) -> None:
    """Write a fit of the builder of that name; see `Fit.save`.

    `shown` is `Fit.idata` if the analyst has asked for it, and else None. The bytes go to a
    temporary file beside the target, which replaces it only once it has been read back.
    """
    check_option("data", data, ["all", "used"])
    target, failed = Path(os.path.realpath(_as_path(path))), f"Could not save to {show(str(path))}"
    if not os.path.isdir(target.parent) or os.path.isdir(target):
        cause = (
            "it is a folder"
            if os.path.isdir(target)
            else f"there is no folder {show(str(target.parent))}"
        )
        raise FileError(f'{failed}: {cause}. Name a file, such as "fit.nc".')
    tree, as_text = _tree(state, builder, data, shown)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    compression = {
        f"/{_GROUP}": {name: {"zlib": True, "complevel": 2} for name in ("json", "arrays")}
    }
    try:
        # In memory, since HDF5 can take the process down when a disk fills under it.
        written = tree.to_netcdf(None, engine=_ENGINE, encoding=compression)
        with draft.open("wb") as file:
            file.write(written)
            file.flush()
            os.fsync(file.fileno())
        if fault := _fault_on_reading(draft, state, as_text):
            raise FileError(f"{failed}: {fault} Any earlier file is as it was, and so is the fit.")
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        way_out = (
            "Give it a shorter name."
            if error.errno == errno.ENAMETOOLONG
            else "Free some space, or save it elsewhere."
        )
        raise FileError(
            f"{failed}: {error.strerror or error}. Any earlier file is as it was, and so is the "
            f"fit. {way_out}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _fault_on_reading(draft: Path, state: FitState, as_text: list[str]) -> str | None:
    """Read a file back, and say what would keep it from loading as this fit, if anything.

    The encoder has checked that each column comes back as it was, but for those in `as_text`. Only
    if there are any must the model be defined again, which takes longer than all the rest.
    """
    core = state.core
    try:
        saved = read(draft)
        draws = idata.read_draws(core, saved.posterior)
    except HCMError as error:
        return (
            f"the new file could not be read back ({error.__cause__ or error}). Try another disk."
        )
    if not np.array_equal(draws, state.estimate.draws, equal_nan=True):
        return "the draws in the new file are not the fit's. Try another disk."
    if not as_text:
        return None
    try:
        with silenced():
            spec = replace(saved.content["spec"], options=core.spec.options)  # with any code
            again = type(core)(spec, saved.content["data"])
        if again.parameters.labels == core.parameters.labels and all(
            np.array_equal(x.person, again.design.equations[name].person)
            for name, x in core.design.equations.items()
        ):
            return None
    except HCMError:
        pass
    return (
        f"{' and '.join(as_text)} can only be kept as text, and the model would then be another. "
        'Put text or numbers in a column that the model reads. data="used" leaves out the others.'
    )


def damaged(path: str | os.PathLike[str], error: Exception | str) -> FileError:
    """Make the error for a file that cannot be read whole."""
    return FileError(f"{show(str(path))} is cut short or damaged ({error}). Copy or save it again.")


def _saved(content: dict[str, Any], groups: dict[str, xarray.Dataset]) -> Saved:
    """Gather the parts of a file. An older one lacks the keys that have a default here."""
    if content.get("literal"):
        content["data"] = with_reading(content["data"], literal=True)
    if content.get("used_only"):
        mark_as_reduced(content["data"])
    names = content.get("sample_stats", groups.get("sample_stats", ()))
    stats = {str(name): groups["sample_stats"][name].to_numpy() for name in names}
    added = {k: additions.restore(x, groups.get(k)) for k, x in content.get("added", {}).items()}
    return Saved(content, groups["posterior"], stats, added)


def read(path: str | os.PathLike[str]) -> Saved:
    """Read a saved fit. A file that is missing, damaged, foreign or too new raises `FileError`."""
    import xarray

    name, advice = show(str(path)), "Pass a file that fit.save wrote."
    try:
        with _as_path(path).open("rb") as file:
            signature = file.read(8)
    except OSError as error:
        raise FileError(f"Could not open {name}: {error.strerror}. Check the path.") from error
    if not b"\x89HDF\r\n\x1a\n".startswith(signature):
        raise FileError(f"{name} is not a saved fit: it is no NetCDF-4 file. {advice}")
    try:
        with xarray.open_datatree(
            _as_path(path), engine=_ENGINE, decode_timedelta=False, phony_dims="sort"
        ) as tree:
            groups = {key: x.to_dataset().load() for key, x in tree.children.items()}
    except Exception as error:  # HDF5 reports damage in many ways
        raise damaged(path, error) from error
    if _GROUP not in groups:
        raise FileError(
            f"{name} is not a saved fit: it has no model, though ArviZ may open it. {advice}"
        )
    try:
        if (version := int(groups[_GROUP].attrs["format"])) <= FORMAT:
            text, arrays = (groups[_GROUP][x].to_numpy().tobytes() for x in ("json", "arrays"))
            content = decode(json.loads(text), arrays) | {"format": version}
            return _saved(content, groups)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise damaged(path, repr(error)) from error
    raise FileError(
        f"{name} has format {version}, from {groups[_GROUP].attrs.get('written_by')}, and this "
        f"version reads up to format {FORMAT}. Run pip install --upgrade hcm-pymc."
    )

"""Read a model's parameters out of the draws that any sampler made, and check them.

The draws may come from any form of ``model.build()``, alone or inside a larger model. Entries are
found by their coordinates, so their order does not matter. A fixed or tied parameter needs no
draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import check_constraints
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show, suggest
from hcm_pymc.results.idata import SAMPLE_DIMS
from hcm_pymc.results.storage.additions import as_text
from hcm_pymc.spec.parameters import ends_of

if TYPE_CHECKING:
    import xarray

# PyMC puts this between the name of a model and the names of its variables.
_SEPARATOR = "::"
# Two values are equal if they agree as far as single precision, in which JAX may sample.
_TOLERANCE = 1e-6
# For the name of a class that is often passed by mistake, how to get draws from it.
_WAYS_OUT = {
    "str": "Open the file with arviz.from_netcdf, or a saved fit with hcm.load.",
    "PosixPath": "Open the file with arviz.from_netcdf, or a saved fit with hcm.load.",
    "MultiTrace": "Sample with return_inferencedata=True.",
    "MeanField": "Pass approx.sample(1000).",
    "FullRank": "Pass approx.sample(1000).",
}


def groups_in(idata: object, caller: str) -> dict[str, xarray.Dataset]:
    """Give the groups of what was passed to the method `caller`. One of them is "posterior"."""
    import xarray

    groups = {}
    if isinstance(idata, xarray.Dataset):
        groups = {"posterior": idata}
    elif isinstance(idata, xarray.DataTree) and idata.is_leaf and idata.has_data:
        groups = {idata.name or "posterior": idata.to_dataset()}
    elif isinstance(idata, xarray.DataTree) or type(idata).__name__ == "InferenceData":
        groups = {name: compat.group(idata, name) for name in compat.group_names(idata)}
    if "posterior" not in groups:
        kind = type(idata).__name__
        cause = f"has only {listing(groups)}" if groups else "is none"
        raise SpecificationError(
            f'{caller} takes an InferenceData or DataTree with the group "posterior", or that '
            f"group alone, and this {kind} {cause}. "
            + _WAYS_OUT.get(kind, "Pass what pm.sample returns.")
        )
    return groups | {"posterior": _in_chains(groups["posterior"])}


def _in_chains(posterior: xarray.Dataset) -> xarray.Dataset:
    """Give a posterior the dims chain and draw, if it is one chain or ArviZ has stacked them."""
    if "sample" in posterior.dims and "draw" not in posterior.dims:
        index = posterior.indexes.get("sample")
        names = [] if index is None else list(index.names)
        if set(names) == set(SAMPLE_DIMS) and index is not None and index.is_unique:
            counts = (index.get_level_values(x).nunique() for x in names)
            if math.prod(counts) == len(index):
                return posterior.unstack("sample")
        posterior = posterior.drop_vars({"sample", *SAMPLE_DIMS}, errors="ignore")
        posterior = posterior.rename(sample="draw")
    if "draw" in posterior.dims and "chain" not in posterior.dims:
        posterior = posterior.expand_dims("chain")
    if not all(posterior.sizes.get(dim) for dim in SAMPLE_DIMS):
        raise DataError(
            f'The posterior has no draws: it needs the dims "chain" and "draw", and its sizes are '
            f"{dict(posterior.sizes)}. Pass what pm.sample returns."
        )
    return posterior


def prefix_in(parameters: ParameterSet, posterior: xarray.Dataset, name: str | None) -> str:
    """Give what stands before the model's variables, such as "outer::" in a named ``pm.Model``.

    `name` is the name of that model, if the analyst gave it.
    """
    needed = [x.variable for x in parameters.blocks if set(x.labels) & set(parameters.free)]
    counts: dict[str, int] = {}
    for found in map(str, posterior.data_vars):
        for variable in needed:
            if found == variable or found.endswith(_SEPARATOR + variable):
                model = found.removesuffix(variable).removesuffix(_SEPARATOR)
                counts[model] = counts.get(model, 0) + 1
    best = [model for model, count in counts.items() if count == max(counts.values())]
    if name is not None and counts and name not in counts:
        raise SpecificationError(
            f"name={show(name)} is no model with these variables in the posterior. "
            f"{suggest(name, counts)}"
        )
    if name is None and len(best) > 1:
        raise SpecificationError(
            f"The posterior has this model's variables in each of the PyMC models {listing(best)}. "
            f"Say which you mean, as in name={show(best[-1])}."
        )
    chosen = next(iter(best), "") if name is None else name
    return chosen + _SEPARATOR * bool(chosen)


def read_parameters(parameters: ParameterSet, posterior: xarray.Dataset, prefix: str) -> Array:
    """Give the (chains, draws, labels) values. They are finite, and obey fixed values and ties."""
    given: dict[str, Array] = {}
    for block in parameters.blocks:
        if prefix + block.variable in posterior:
            given |= _entries(block, posterior[prefix + block.variable])
    shape = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    values = {label: np.full(shape, value) for label, value in parameters.fixed.items()}
    for label, drawn in given.items():
        _check_finite(label, drawn)
        if label in values and not np.allclose(drawn, values[label], _TOLERANCE, 1e-12):
            tied = [x for x in parameters.group[label] if x != label]
            reason, argument = (
                (f"fixed at {parameters.fixed[label]:g}", "fixed=")
                if label in parameters.fixed
                else (f"tied to {listing(tied)}, whose draws differ", "tied=")
            )
            raise DataError(
                f"The draws of {show(label)} range from {drawn.min():g} to {drawn.max():g}, but "
                f"it is {reason}. Define the model without that {argument}, or pass its own draws."
            )
        for other in parameters.group[label]:
            values.setdefault(other, drawn)
    # A variable is named in place of its labels if it is absent as a whole.
    absent = [
        label if prefix + block.variable in posterior else prefix + block.variable
        for block in parameters.blocks
        for label in block.labels
        if label not in values
    ]
    if absent:
        raise DataError(
            f"The posterior lacks {listing(dict.fromkeys(absent))}. It has "
            f"{listing(posterior.data_vars) or 'no variable'}. Sample all the variables of this "
            "model's build(), and keep them all if you use var_names=."
        )
    for label in parameters.determined:  # such as the last entry of a simplex
        rule = parameters.by_label[label].determined_by
        assert rule
        if not np.allclose(values[label], rule.of(values), 0, _TOLERANCE * 10 * len(rule.labels)):
            raise DataError(
                f"The draws of {show(label)} break the constraint by which it follows from "
                f"{listing(rule.labels, 4)}. Pass draws of this model's build()."
            )
        values[label] = rule.of(values)
    return np.stack([values[label] for label in parameters.labels], axis=-1)


def _entries(block: Block, variable: xarray.DataArray) -> dict[str, Array]:
    """Give the (chains, draws) values of each of a block's labels that a variable has."""
    axes, dims = block.axes, [x for x in variable.dims if x not in SAMPLE_DIMS]
    fault = f"The posterior of {show(variable.name)} is not chains of draws of this model's "
    fault += counted(len(block.labels), "parameter")
    way_out = "Pass what pm.sample returns for this model's build()."
    if variable.dtype.kind not in "fiu":
        raise DataError(f"{fault}: it holds values of type {variable.dtype}. {way_out}")
    if len(dims) != len(axes) or variable.ndim != 2 + len(axes):
        raise DataError(
            f"{fault}: its dims are {listing(variable.dims)}, and should be "
            f"{listing([*SAMPLE_DIMS, *axes])}. {way_out}"
        )
    dims = list(axes) if set(dims) == set(axes) else dims
    # For each axis, the model's position of each entry that the variable has.
    places = []
    for dim, coords in zip(dims, axes.values(), strict=True):
        own, size = as_text(coords), variable.sizes[dim]
        found = as_text(variable.indexes[dim] if dim in variable.indexes else range(size))
        if len(set(found)) == size and set(found) <= set(own):
            places.append([own.index(x) for x in found])
        elif found == as_text(range(len(own))):  # ArviZ numbers a dim that has no coordinates
            places.append(list(range(size)))
        else:
            raise DataError(
                f"{fault}: {show(dim)} has {listing(found)}, and should have {listing(own)}. "
                + way_out
            )
    labels = np.reshape(block.labels, block.shape)[np.ix_(*places)]
    array = variable.transpose(*SAMPLE_DIMS, *dims).to_numpy().astype(float)
    columns = np.moveaxis(array.reshape(*array.shape[:2], labels.size), 2, 0)
    return dict(zip(np.ravel(labels).tolist(), columns, strict=True))


def _check_finite(label: str, drawn: Array) -> None:
    if len(bad := np.argwhere(~np.isfinite(drawn))):
        raise DataError(
            f"{show(label)} is not finite in {counted(len(bad), 'draw')} (first at draw "
            f"{bad[0, 1]} of chain {bad[0, 0]}). If the sampler was interrupted, keep the draws "
            "that all chains finished, as in idata.posterior.isel(draw=slice(500))."
        )


def check_draws(parameters: ParameterSet, draws: Array) -> None:
    """Refuse (chains, draws, labels) values that no model has, such as unordered cut points."""

    def margins(values: Mapping[str, Scalar]) -> Iterator[Scalar]:
        for block in parameters.blocks:
            for k, label in enumerate(block.labels):
                lower, upper, *_ = block.bounds(k, values)
                yield from [] if lower is None else [values[label] - lower]
                yield from [] if upper is None else [upper - values[label]]

    def record(point: Sequence[Scalar]) -> Iterator[Scalar]:
        return margins(dict(zip(parameters.labels, point, strict=True)))

    program = Program(len(parameters.labels), record)
    is_sd = np.array([p.role == "taste sd" for p in parameters])
    lower, upper = np.array(
        [ends_of(parameters.bounds.get(x, (None, None))) for x in parameters.labels]
    ).T
    for chain, draw in np.ndindex(draws.shape[:2]):
        point = draws[chain, draw]
        is_outside = (point[is_sd] < 0).any() or ((point < lower) | (point > upper)).any()
        if is_outside or not (program(point) > 0).all():
            values = dict(zip(parameters.labels, point, strict=True))
            try:
                check_constraints(parameters, values, f"Draw {draw} of chain {chain}")
            except SpecificationError as error:
                raise DataError(
                    f"{error} Whatever replaces it in build(values=) must keep to that."
                ) from None

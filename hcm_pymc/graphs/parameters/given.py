"""Read ``values=`` of ``model.build``: numbers or tensors that take the place of parameters."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from hcm_pymc.core.parameters.autodiff import Scalar, Step
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import check_constraints
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.graphs.parameters.scalars import Recorder


def read_values(
    parameters: ParameterSet, values: Mapping[str, object], recorder: Recorder, model: pm.Model
) -> dict[str, Scalar]:
    """Give the analyst's values by label, with those tied to them, but without the fixed ones.

    A label's own entry takes precedence over that of its variable.
    """
    shapes = {block.variable: (block.labels, block.shape) for block in parameters.blocks}
    shapes |= {k: (x, (len(x),)) for block in parameters.blocks for k, x in block.families.items()}
    by_label: dict[str, Scalar] = {}
    for key in sorted(values, key=lambda key: key not in shapes):
        if key not in shapes and key not in parameters.position:
            raise SpecificationError(
                f"values names {show(key)}, which is no parameter or variable of the model. "
                f"{suggest(key, [*parameters.labels, *shapes])} model.parameters lists the labels."
            )
        labels, shape = shapes.get(key, ([key], ()))
        scalars = _entries(key, values[key], shape, recorder, model)
        by_label |= zip(labels, scalars * (len(labels) // len(scalars)), strict=True)
    given: dict[str, Scalar] = {}
    for label, value in by_label.items():
        if label in parameters.fixed and not _same(value, parameters.fixed[label]):
            raise SpecificationError(
                f"values gives {show(label)}, which is fixed at {parameters.fixed[label]:g}. Take "
                "it out of fixed=, or give the other labels of its variable one by one."
            )
        for other in () if label in parameters.fixed else parameters.group[label]:
            if not _same(given.setdefault(other, value), value):
                raise SpecificationError(
                    f"{listing(parameters.group[label])} are tied, but values gives them different "
                    "values. Name just one of them."
                )
    check_constraints(parameters, parameters.fixed | numbers_among(given), "values")
    return given


def numbers_among(given: Mapping[str, Scalar]) -> dict[str, float]:
    """Pick out the values that are no tensors."""
    return {label: x for label, x in given.items() if not isinstance(x, Step)}


def _same(first: Scalar, second: Scalar) -> bool:
    if isinstance(first, Step) or isinstance(second, Step):
        return first is second
    return bool(np.isclose(first, second, rtol=1e-9, atol=0))


def _entries(
    key: str, value: object, shape: tuple[int, ...], recorder: Recorder, model: pm.Model
) -> list[Scalar]:
    """Give the entries of one value, which has the `shape` of its variable or is one for all."""
    try:
        is_numbers = not isinstance(value, Variable | list | tuple)
        tensor = pt.as_tensor_variable(np.asarray(value) if is_numbers else value)
    except (TypeError, ValueError, NotImplementedError):
        raise SpecificationError(
            f"values gives {show(key)} as {value!r}, which is no number, array or tensor. "
            "A prior goes in priors= of the model."
        ) from None
    found = _shape(tensor)
    fits = len(found) == len(shape) and all(x in (None, y) for x, y in zip(found, shape))  # noqa: B905
    if found and not fits:
        wanted = f"the shape {shape}, or be one number for all" if shape else "no dimension"
        raise SpecificationError(
            f"values gives {show(key)} with the shape {found}, but it must have {wanted}. "
            "model.parameters lists the labels in order."
        )
    if isinstance(tensor, Constant):
        if not np.isfinite(tensor.data).all():
            raise SpecificationError(f"values gives {show(key)} as {value!r}. It must be finite.")
        return [float(x) for x in np.ravel(tensor.data)]
    own = model.root.basic_RVs
    for x in ancestors([tensor], blockers=own):
        op = x.owner and x.owner.op
        if x not in own and isinstance(op, RandomVariable | pm.SymbolicRandomVariable):
            raise SpecificationError(
                f"values gives {show(key)} by a random variable that is not in the PyMC model. "
                "Make it with a name inside `with pm.Model() as outer:`, and pass model=outer."
            )
    tensor = pt.specify_shape(tensor, shape) if None in found else tensor
    return list(recorder.entries(tensor.astype("float64"), int(np.prod(shape)) if found else 1))


def _shape(tensor: TensorVariable) -> tuple[int | None, ...]:
    """Give a tensor's shape, with None for a length that cannot be found."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    try:
        return tuple(int(x) for x in tensor.shape.eval(mode="FAST_COMPILE"))
    except (MissingInputError, NotImplementedError):
        return tuple(tensor.type.shape)

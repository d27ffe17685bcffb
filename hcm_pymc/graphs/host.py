"""The ``pm.Model`` to which a model's variables are added: a new one, or the analyst's own.

PyMC puts the name of a named model before those of its variables, but all the models within one
outer model share their dimensions. So every dimension is registered through `dimension`.
"""

import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import pymc as pm
from pytensor.graph.basic import Variable

from hcm_pymc.errors import SpecificationError, show

# PyMC's messages for a name that is taken, each with that name as its group.
_TAKEN = re.compile(
    r"Variable name (.*) already exists|Dimension name '(.*)' conflicts|"
    r"Variable `(.*)` has the same name|incompatible coordinate: (.*)\."
)


def _clash(name: str) -> SpecificationError:
    return SpecificationError(
        f"The PyMC model would have two things called {show(name)}. Rename your variable, column "
        'or outcome, or build into a named model: with pm.Model("first") as inner: '
        "model.build(model=inner). To use a variable of yours as a parameter, pass it in values=."
    )


def model_for(model: object, values: Iterable[object]) -> pm.Model:
    """Give the model to build in: the one given, or else a new one.

    Tensors among the `values` belong to the model of any ``with`` block around the call, so then it
    is that one.
    """
    if model is None:
        has_tensors = any(isinstance(x, Variable) for x in values)
        current = pm.Model.get_context(error_if_none=False) if has_tensors else None
        return pm.Model(model=None) if current is None else current
    if not isinstance(model, pm.Model):
        raise SpecificationError(
            f"model= takes the pm.Model to add the variables to, not a {type(model).__name__}."
        )
    return model


@contextmanager
def building_in(model: pm.Model) -> Iterator[None]:
    """Make a model the current one. After an error, it has only what it had before."""
    family = [model]
    while family[-1].parent is not None:
        family.append(family[-1].parent)
    before = [(x, dict(vars(x))) for x in family]
    # A model keeps its variables and dimensions in lists and dicts, as do the models around it.
    held = [x for _, own in before for x in own.values()]
    lists = [(x, list(x)) for x in held if isinstance(x, list)]
    dicts = [(x, dict(x)) for x in held if isinstance(x, dict)]
    shared = model.root.named_vars.keys() & model.coords.keys()
    try:
        with model:
            yield
        # PyMC 5 lets a variable have the name of a dimension, and fails only after sampling.
        for name in (model.root.named_vars.keys() & model.coords.keys()) - shared:
            raise _clash(name)
    except Exception as error:
        for items, old in lists:
            list.__setitem__(items, slice(None), old)
        for mapping, entries in [*dicts, *((vars(x), own) for x, own in before)]:
            dict.clear(mapping)
            dict.update(mapping, entries)
        if type(error) is ValueError and (found := _TAKEN.search(str(error))):
            raise _clash(next(filter(None, found.groups()))) from None
        raise


def dimension(name: str, coords: Iterable[Hashable]) -> str:
    """Add a dimension to the current model, unless it has it, and give the name to use for it.

    That is `name`, or `name` after the model's prefix if it already means something else.
    """
    model, coords = pm.modelcontext(None), tuple(coords)
    for dim in (name, model.name_for(name) if model.prefix else name):
        if dim not in model.coords and dim not in model.root.named_vars:
            model.add_coord(dim, coords)
        if model.coords.get(dim) == coords:
            return dim
    raise _clash(name)


def free_name(*names: str) -> str:
    """Give the first name that the current model has not used, or else the last with a number."""
    model = pm.modelcontext(None)
    # PyMC takes neither a slash nor a last colon in a name.
    valid = [name.replace("/", " over ").rstrip(":") for name in names]
    used = {*model.root.named_vars, *model.coords}
    numbered = (f"{valid[-1]}_{k}" for k in range(2, len(used) + 3))
    return next(x for x in (*valid, *numbered) if model.name_for(x) not in used)

"""Add the PyMC variables of a model's ``terms=`` to its parameters, if their names are free.

The names in ``parameters=`` must be free as well, since each becomes a variable.
"""

from collections.abc import Iterator, Sequence

from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.joint import JointPrior, variable_blocks
from hcm_pymc.design.design import Design
from hcm_pymc.design.term_function import TermFunction
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.model import ModelSpec

# The names that ArviZ and the PyMC model of every fit have already.
_RESERVED = ("chain", "draw", "answers", "answer", "person")


def _functions_in(spec: ModelSpec, design: Design) -> list[TermFunction]:
    """List the functions of a model. Without classes, it has none of those in their membership."""
    criteria = design.class_units.criteria if design.class_units and spec.classes else ()
    equations = (*design.equations.values(), *criteria)
    indices = (*design.latents.values(), *(x.index for x in equations))
    found = (offset.function for index in indices for offset in index.offsets)
    return list(dict.fromkeys(x for x in found if isinstance(x, TermFunction)))


def term_blocks(spec: ModelSpec, design: Design, others: Sequence[Block] = ()) -> list[Block]:
    """Make a block for each variable of the terms. `others` are the model's other blocks."""
    if not (functions := _functions_in(spec, design)) and not spec.options.parameters:
        return []
    taken = dict.fromkeys(_RESERVED, "a dimension or variable of every fit")
    taken |= dict.fromkeys(design.latents, "a latent")
    taken |= dict.fromkeys(design.equations, "an outcome")
    taken |= {x.variable: "a parameter of the model" for x in others}
    axes = {dim: list(coords) for block in others for dim, coords in block.axes.items()}
    blocks = {x: variable_blocks(x.records, _prior_of(x)) for x in functions}
    for function, own in blocks.items():
        for dim, coords in _axes_of(own):
            is_variable = dim in taken and dim not in ("person", *design.equations)
            if is_variable or list(map(str, axes.setdefault(dim, coords))) != list(
                map(str, coords)
            ):
                raise SpecificationError(
                    f"{function.title} has the dimension {show(dim)} with {listing(coords, 3)}, "
                    f"and the model has {taken.get(dim, 'another dimension')} of that name. Name "
                    "it otherwise, or read a copy of the column that has another name."
                )
    taken |= dict.fromkeys(axes, "a dimension")
    for name in spec.options.parameters or ():
        if name in taken:
            raise SpecificationError(
                f"parameters= has {show(name)}, which is also the name of {taken[name]}. Give the "
                "parameter another."
            )
        taken[name] = "a parameter in parameters="
    for function in functions:
        for name in (*(x.name for x in function.records), *function.deterministics):
            if name in taken:
                raise SpecificationError(
                    f"{function.title} makes the variable {show(name)}, which is also the name of "
                    f"{taken[name]}. Give it another. To share variables between formulas, name "
                    "one term in all of them."
                )
            taken[name] = f"a variable of {function.title}"
    return [block for own in blocks.values() for block in own]


def _prior_of(function: TermFunction) -> JointPrior | None:
    return function.prior if isinstance(function.prior, JointPrior) else None


def _axes_of(blocks: Sequence[Block]) -> Iterator[tuple[str, list[object]]]:
    return ((dim, list(coords)) for block in blocks for dim, coords in block.axes.items())

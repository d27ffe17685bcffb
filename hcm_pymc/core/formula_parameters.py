"""Make the parameters that formulas use inside their terms, with their units and default priors."""

from collections.abc import Iterator

from hcm_pymc.core.parameters.blocks import FORMULA_ROLE, PRIOR_WIDTH, Block, Parameter
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Index
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.prior import Prior


def formula_blocks(spec: ModelSpec, design: Design) -> list[Block]:
    """Make a block for each name of ``parameters=`` that the model's formulas use."""
    if not (starts := spec.options.starts):
        return []
    criteria = design.class_units.criteria if design.class_units and spec.classes else ()
    indices: list[Index | None] = [*design.latents.values()]
    for x in (*design.equations.values(), *criteria):
        indices += [x.index, x.scale, x.thresholds, *(taste.mean for taste in x.tastes)]
    used = {label for index in indices if index for label in _labels_in(index)}
    prior = Prior("Normal", mu=0, sigma=PRIOR_WIDTH)
    return [
        Block(name, None, [Parameter(name, FORMULA_ROLE, prior, centre=[(start, ())])])
        for name, start in starts.items()
        if name in used
    ]


def _labels_in(index: Index) -> Iterator[str | None]:
    for offset in (*index.offsets, *index.varying):
        yield from offset.function.labels
    for exponent in index.exponents:
        yield from (*exponent.labels, *_labels_in(exponent.index))

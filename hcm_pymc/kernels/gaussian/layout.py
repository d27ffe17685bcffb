"""The size of a block, and what a solver is asked for."""

from typing import Any

from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.mvncd.block import COV

# Under SIGNED, each pair of a pairwise likelihood adds its gradient with an arbitrary sign.
VALUE, GRADIENT, SIGNED = range(3)


@inlined
def part_cells(n: Any, latents: Any) -> Any:
    """Give the size of a part."""
    return (COV + n + latents) * n

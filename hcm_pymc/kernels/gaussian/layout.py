"""The modes in which a solver of `kernels.gaussian` runs, and the size of a part of a block."""

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.mvncd.block import COV

# A solver computes the value alone, or its gradient too. Under SIGNED each pair of a pairwise
# likelihood adds its gradient with a pseudo-random sign, so that the outer product of the result
# estimates the sum of the pairs' outer products.
VALUE, GRADIENT, SIGNED = range(3)


@inlined
def part_size(n: int, latents: int) -> int:
    """Count the elements of a part of n propensities: its limits, covariance and loadings."""
    return (COV + n + latents) * n


def part_sizes(n: Ints, latents: Ints | int) -> Ints:
    """Compute `part_size` for many parts, in NumPy."""
    return (COV + n + latents) * n

"""The log prior of each variable at given values of all the parameters, as ArviZ stores it."""

from collections.abc import Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import ParameterTransform


def log_priors(parameters: ParameterSet, draws: Array) -> dict[str, Array]:
    """Give the (...) log prior of each block with a free label, at (..., labels) draws.

    Each is the density of the block given those before it, so their sum is the joint log prior. A
    ``pm.Potential`` counts with the last variable that it reads.
    """
    free = set(parameters.free)
    blocks = [block for block in parameters.blocks if free.intersection(block.labels)]

    def record(point: Sequence[Scalar]) -> list[Scalar]:
        values = dict(zip(parameters.labels, point, strict=True))
        transforms = (ParameterTransform(parameters, blocks=[block]) for block in blocks)
        return [x.log_density(values, [values[label] for label in x.parents]) for x in transforms]

    program, rows = Program(len(parameters.labels), record), draws.reshape(-1, draws.shape[-1])
    found = np.array([program(row) for row in rows]).reshape(len(rows), len(blocks))
    column = {label: k for k, block in enumerate(blocks) for label in block.labels}
    for joint in parameters.joint_terms():
        terms = np.array([joint.prior.log_densities(row) for row in rows[:, joint.positions]])
        for owner, term in zip(joint.owners, terms.T, strict=False):
            if owner in column:
                found[:, column[owner]] += term
    return {x.variable: found[:, k].reshape(draws.shape[:-1]) for k, x in enumerate(blocks)}

"""Put the analyst's own PyMC variables and densities into the ``pm.Model`` that is being built.

They are those of ``terms=``, and the PyMC distributions of ``priors=``. Every form of the model
uses these functions. In them, `tensor_of` gives the vector of some labels already in the model.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pytensor.graph import vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.joint import JointPrior, MissingPrior, VariableBlock
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.graphs.host import dimension, free_name
from hcm_pymc.graphs.parameters.starts import started
from hcm_pymc.graphs.priors.distribution_parts import is_random, random_inputs
from hcm_pymc.graphs.priors.joint_density import JointDensity, TensorOf


def density_of(prior: JointPrior) -> JointDensity:
    """Give a prior's graphs, or refuse if the fit was loaded without them."""
    if isinstance(prior, MissingPrior):
        raise prior.error()
    assert isinstance(prior, JointDensity)
    return prior


def dims_of(block: Block) -> tuple[str, ...] | None:
    """Add a block's dimensions to the current model, and name them."""
    return tuple(dimension(name, coords) for name, coords in block.axes.items()) or None


def add_own(
    parameters: ParameterSet, block: Block, tensor_of: TensorOf, start: Mapping[str, float]
) -> TensorVariable | None:
    """Add a block as the very variable that the analyst made, with its distribution and transform.

    Give None if it is no such block, or if an entry is fixed, tied, bounded or has another prior.
    """
    if not isinstance(block, VariableBlock) or block.prior is None:
        return None
    varying = [x for x in block.labels if x not in block.constants]
    if any(parameters.joint_priors.get(x) is not block.prior for x in varying):
        return None
    if not parameters.bounds.keys().isdisjoint(block.labels):
        return None
    own = density_of(block.prior).distribution(block.labels[0], tensor_of)
    initial = np.reshape([start[x] for x in block.labels], block.shape)
    return pm.modelcontext(None).register_rv(
        started(own.draw, initial),
        block.variable,
        dims=dims_of(block),
        default_transform=own.transform,
    )


def entries_distribution(
    prior: JointPrior, labels: Sequence[str], shape: tuple[int, ...], tensor_of: TensorOf
) -> TensorVariable | None:
    """Give the distribution of some entries of one variable, in a shape, as ``.dist()`` makes it.

    Give None if it cannot be parted from that of the other entries.
    """
    density = density_of(prior)
    own = density.distribution(labels[0], tensor_of)
    if own.order:
        return None
    if not is_random(own.draw):  # a function of a draw, which PyMC takes as a custom distribution
        parents = density.parents(labels[0])

        def resized(*arguments: TensorVariable) -> TensorVariable:
            *values, size = arguments
            by_label = dict(zip(parents, values, strict=True))
            draw = density.distribution(
                labels[0], lambda x: pt.stack([by_label[y] for y in x])
            ).draw
            if rv_size_is_none(size):
                return draw
            (base,) = random_inputs([draw])
            return vectorize_graph(draw, {base: change_dist_size(base, size)})

        scalars = [tensor_of([x])[0] for x in parents]
        return None if own.draw.ndim else pm.CustomDist.dist(*scalars, dist=resized, shape=shape)
    op = own.draw.owner.op
    if not own.draw.ndim:
        return change_dist_size(own.draw, shape) if shape else own.draw
    if list(labels) == list(own.labels) and shape == own.value.type.shape:
        return own.draw
    if not isinstance(op, RandomVariable) or op.ndim_supp or any(op.ndims_params):
        return None
    entries = pt.constant(np.reshape([own.labels.index(x) for x in labels], shape))
    arguments = (pt.broadcast_to(x, own.value.type.shape) for x in op.dist_params(own.draw.owner))
    rng = own.draw.owner.inputs[0]
    return op.make_node(rng, shape or None, *(x.ravel()[entries] for x in arguments)).outputs[1]


def with_partners(parameters: ParameterSet, labels: Collection[str]) -> set[str]:
    """Add to some labels those with which they share a multivariate density."""
    found = set(labels)
    for joint in parameters.joint_terms():
        terms = joint.prior.terms[: joint.prior.first_potential]
        for term in terms:
            leaders = {parameters.group[x][0] for x in term}
            found |= set() if leaders.isdisjoint(labels) else leaders
    return found


def log_prior_of(
    parameters: ParameterSet, labels: Collection[str], tensor_of: TensorOf
) -> TensorVariable:
    """Give the sum of the densities that PyMC computes for some labels, without any potential."""
    total = pt.constant(np.float64(0))
    for joint in parameters.joint_terms():
        if any(owner in labels for owner in joint.owners):
            density = density_of(joint.prior)
            counted = [x in labels for x in joint.owners[: density.first_potential]]
            total += density.graph_of(counted, tensor_of)
    return total


def add_potentials(parameters: ParameterSet, tensor_of: TensorOf) -> None:
    """Add the potentials of the analyst's terms, once all the parameters are in the model."""
    for joint in parameters.joint_terms():
        density = density_of(joint.prior)
        for k, name in enumerate(density.potential_names, density.first_potential):
            counted = [j == k for j in range(len(joint.owners))]
            pm.Potential(free_name(name), density.graph_of(counted, tensor_of))

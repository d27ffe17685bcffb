"""One block of parameters as a PyMC variable, with our prior and our transform.

PyMC's own distributions cannot express a block in which some entries are fixed or tied, or whose
bounds depend on other blocks. So each block is a ``pm.CustomDist`` that runs the recorded
`ParameterTransform` of that block. Its one argument is the vector of the block's parents: the
parameters of earlier blocks that it depends on. `fused` adds the blocks to a model in order.
A variable that the analyst made in PyMC stays as it is, unless some of it is fixed or tied.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.parameters.blocks import Block, Values
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.graphs.parameters.own_variables import add_own, dims_of, log_prior_of
from hcm_pymc.ops.vector import CallbackOp, TapeOp

# PyMC jitters a start by up to 1 in transformed space. With this many of our standardised units to
# one of its units, the chains start well apart, but agree on the sign of each latent.
_UNIT = 0.2


def _run(program: Program, *vectors: TensorVariable | Array) -> TensorVariable:
    """Give the outputs of a recorded program, whose input is the vectors joined end to end."""
    op = TapeOp(len(program.outputs))
    return op(program.code, program.constants, program.outputs, pt.concatenate(vectors))[0]


def random_vector(
    function: Callable[[Array, np.random.Generator], Array], size: int, parameters: TensorVariable
) -> TensorVariable:
    """Draw `size` numbers by ``function(parameters, rng)``, seeded from PyMC's own stream."""

    def draw(seed: Array, x: Array) -> tuple[Array, Array]:
        return function(x, np.random.default_rng(int(seed))).ravel(), np.zeros((size, 0))

    return CallbackOp(draw, size)(pm.Uniform.dist(0, 2.0**53), parameters)[0]


def parents_among(inputs: Sequence[Variable]) -> TensorVariable:
    """Pick the argument of a ``pm.CustomDist`` out of the inputs that PyMC gives its transform.

    This relies on what PyMC does not document: a transform gets all the inputs of the variable's
    node, and the others (the size and the random generator) are not floats.
    """
    return next(x for x in inputs if getattr(x.type, "dtype", None) == "float64")


class BlockVariable(Transform):
    """A block's prior, and PyMC's transform between the block and its free parameters.

    `forward`, `backward` and `log_jac_det` are those of a ``Transform``, and `logp` and `random`
    are for ``pm.CustomDist``. The transformed vector leaves out fixed and tied entries.
    """

    name = "standardised"

    def __init__(self, core: ModelCore, block: Block, start: Mapping[str, float]) -> None:
        self.transform = transform = ParameterTransform(core.parameters, blocks=[block])
        self._labels, self._start = block.labels, start
        size, free, parents = len(block.labels), len(transform.free), len(transform.parents)
        self._shape = block.shape

        def constrain(x: Sequence[Scalar]) -> list[Scalar]:
            """Map the free parameters, then the parents, to the block, then the log Jacobian."""
            found = transform.constrain([_UNIT * u for u in x[:free]], x[free:])
            return [*map(found.values.get, block.labels), found.log_jacobian + free * np.log(_UNIT)]

        def on_values(function: Callable[[Values, Sequence[Scalar]], list[Scalar]]) -> Program:
            """Record ``function(values, parents)``, on a vector of the block, then the parents."""
            return Program(
                size + parents,
                lambda x: function(dict(zip(block.labels, x, strict=False)), x[size:]),
            )

        self._constrain = Program(free + parents, constrain)
        self._unconstrain = on_values(lambda *x: [u / _UNIT for u in transform.unconstrain(*x)])
        self._log_prior = on_values(lambda *x: [transform.log_prior(*x)])

    def _shaped(self, vector: TensorVariable) -> TensorVariable:
        """Take the block from the start of a vector, in the shape of its variable."""
        if not self._shape:
            return vector[0]
        entries = pt.specify_shape(vector[: len(self._labels)], len(self._labels))
        return entries if len(self._shape) == 1 else entries.reshape(self._shape)

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Map the block to its unconstrained free parameters."""
        return _run(self._unconstrain, value.ravel(), parents_among(inputs))

    def backward(self, value: TensorVariable | Array, *inputs: Variable) -> TensorVariable:
        """Map the unconstrained free parameters to the block."""
        return self._shaped(_run(self._constrain, value, parents_among(inputs)))

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Give the log determinant of the Jacobian of `backward`."""
        return _run(self._constrain, value, parents_among(inputs))[-1]

    def logp(self, value: TensorVariable, parents: TensorVariable) -> TensorVariable:
        """Give the log prior of the block, given its parents."""
        parameters, known = self.transform.parameters, [*self._labels, *self.transform.parents]
        recorded = _run(self._log_prior, value.ravel(), parents)[0]
        if parameters.joint_priors.keys().isdisjoint(self._labels):
            return recorded
        # A label that is neither known nor tied to one is fixed, or is in no term that counts here.
        position = {x: k for k, label in enumerate(known) for x in parameters.group[label]}
        others = [x for x in parameters.labels if x not in position]
        position |= {x: k for k, x in enumerate(others, len(known))}
        vector = pt.concatenate(
            [value.ravel(), parents, np.array([self._start[x] for x in others])]
        )
        return recorded + log_prior_of(
            parameters, set(self._labels), lambda labels: vector[[position[x] for x in labels]]
        )

    def random(self, parents: TensorVariable, size: TensorVariable) -> TensorVariable:
        """Draw the block once from its prior, given its parents. `size` is not used."""
        return self._shaped(random_vector(self._draw, len(self._labels), parents))

    def _draw(self, parents: Array, rng: np.random.Generator) -> Array:
        values = self.transform.draw(rng, parents).values
        return np.array([values[label] for label in self._labels])


def add_block(
    core: ModelCore, block: Block, earlier: Sequence[TensorVariable], start: Mapping[str, float]
) -> TensorVariable:
    """Add a block's variable to the current ``pm.Model``, and return it.

    `earlier` holds the variables of the blocks before it, each as a vector. `start` holds initial
    values by label. A block with no free parameter becomes a ``pm.Deterministic``.
    """
    tensor_of = partial(entries_of, core.parameters.blocks, earlier)
    if (own := add_own(core.parameters, block, tensor_of, start)) is not None:
        return own
    prior, dims = BlockVariable(core, block, start), dims_of(block)
    parents = tensor_of(prior.transform.parents)
    if not prior.transform.free:
        return pm.Deterministic(block.variable, prior.backward(np.zeros(0), parents), dims=dims)
    initial = np.reshape([start[label] for label in block.labels], block.shape)
    return pm.CustomDist(
        block.variable,
        parents,
        dist=prior.random,
        logp=prior.logp,
        support_point=lambda *_: pt.constant(initial, dtype="float64"),
        signature=f"(p)->({','.join(f'n{k}' for k in range(initial.ndim))})",
        class_name="Coefficients" if type(block) is Block else type(block).__name__,
        default_transform=prior,
        dims=dims,
    )


def entries_of(
    blocks: Sequence[Block], vectors: Sequence[TensorVariable], labels: Sequence[str]
) -> TensorVariable:
    """Pick some labels, which are in label order, from the vectors of the first blocks."""
    wanted = set(labels)
    parts = [
        vector[[k for k, label in enumerate(block.labels) if label in wanted]]
        for block, vector in zip(blocks, vectors, strict=False)
        if wanted.intersection(block.labels)
    ]
    return pt.concatenate(parts) if parts else pt.constant(np.zeros(0))
